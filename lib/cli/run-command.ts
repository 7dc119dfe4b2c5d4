// run: any program, as one transaction.
import { hasCode, printable, quote } from '../errors/errors.js';
import type { ScanProgress } from '../scan/tree.js';
import type { Change, FileStore, Transaction } from '../store/index.js';
import type { ExternalOptions } from '../transaction/external.js';
import type { Displaced } from '../transaction/hooks.js';
import type { Command, Flags, Output } from './command.js';
import { CHANGE_FLAGS, storeToChange } from './open-store.js';
import { ProcessGroup, type ProgramEnd } from './process-group.js';
import { describeScan, type Show, ticking, withProgress } from './progress.js';
import { describeInterrupted } from './store-text.js';

const SIGNALS: readonly NodeJS.Signals[] = ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT'];
const LONGEST_NAME = 200;
/** What a shell gives for a program that it cannot run, and for one that it cannot find. */
const [CANNOT_RUN, NOT_FOUND] = [126, 127];

/** The program's failure, or an interruption: the reason to undo it. */
class ProgramFailure extends Error {
  readonly exit: number;

  constructor(program: string, { code = 1, signal, error }: ProgramEnd, isInterruption = false) {
    const isMissing = hasCode(error, 'ENOENT');
    const why = isMissing ? 'there is no such program, and no shell is used' : error?.message;
    if (error) super(`${quote(program)} could not be started: ${why}`);
    else if (signal) super(`${quote(program)} was ${isInterruption ? 'interrupted' : 'ended'} by ${signal}`);
    else super(`${quote(program)} failed with exit code ${code}`);
    const signalCode = signal && 128 + process.getBuiltinModule('node:os').constants.signals[signal];
    this.exit = error ? (isMissing ? NOT_FOUND : CANNOT_RUN) : (signalCode ?? code);
  }
}

/** Our own words go to stderr, since stdout is the program's. */
function tell(...lines: readonly string[]): void {
  process.stderr.write(lines.map((line, at) => `${at === 0 ? 'exactfs: ' : ''}${printable(line)}\n`).join(''));
}

class ProgramRun {
  /** The first signal that we have got. */
  interruption: NodeJS.Signals | undefined;
  displaced: Displaced | undefined;
  /** Whether the program has been started. */
  hasStarted = false;
  readonly #stopper = new AbortController();
  readonly #command: readonly string[];
  readonly #flags: Flags;
  #group: ProcessGroup | undefined;

  constructor(command: readonly string[], flags: Flags) {
    this.#command = command;
    this.#flags = flags;
  }

  /** A commit or an undoing that has begun is not stopped. */
  readonly onSignal = (signal: NodeJS.Signals): void => {
    this.interruption ??= signal;
    this.#stopper.abort(new ProgramFailure(this.#command[0] as string, { signal }, true));
    this.#group?.interrupt(signal);
  };

  transact(store: FileStore, show: Show): Promise<{ changes: Change[]; patch?: string }> {
    const dryRun = this.#flags['dry-run'] === true;
    const name = (this.#flags.name as string | undefined) ?? this.#command.join(' ').slice(0, LONGEST_NAME);
    const { signal } = this.#stopper;
    let scan: ScanProgress | undefined;
    const begin = (label: string): void => {
      scan = undefined;
      show(ticking(() => (scan ? `${label}: ${describeScan(scan)}` : label)));
    };
    const options: ExternalOptions = {
      gitignore: this.#flags.gitignore === true,
      ignore: this.#flags.ignore as string[] | undefined,
      signal,
      onProgress: (progress) => {
        scan = progress;
      },
    };
    const body = async (tr: Transaction): Promise<{ changes: Change[]; patch?: string }> => {
      tr.afterAbort((displaced?: Displaced) => {
        this.displaced = displaced;
      });
      begin('Protecting the folder');
      try {
        await tr.external(
          '.',
          () => this.#runProgram(store.root, show).then(() => begin('Finding the changes')),
          options,
        );
        begin(dryRun ? 'Making the patch' : 'Committing');
        const result = { changes: tr.changes(), patch: dryRun ? await tr.diff() : undefined };
        if (dryRun) begin('Undoing');
        return result;
      } catch (error) {
        begin('Undoing');
        throw error;
      }
    };
    begin('Waiting for the store');
    return store.transaction(body, { name, dryRun, signal });
  }

  async #runProgram(root: string, show: Show): Promise<void> {
    show();
    // A patch or JSON has stdout to itself.
    const stdout = this.#flags['dry-run'] || this.#flags.json ? 2 : 1;
    this.#group = new ProcessGroup(this.#command, {
      cwd: root,
      env: { ...process.env, PWD: root },
      stdio: [0, stdout, 2],
    });
    let [left, isTold]: [(() => string) | undefined, boolean] = [undefined, false];
    const end = await this.#group.ended((pids) => {
      left ??= ticking(
        () => `waiting for what it has left running (pid ${pids.join(', ')}); Ctrl-C ends that and undoes`,
      );
      if (isTold || !left()) return;
      isTold = true;
      tell(left());
    });
    [this.#group, this.hasStarted] = [undefined, !end.error];
    this.#stopper.signal.throwIfAborted();
    if (end.code !== 0) throw new ProgramFailure(this.#command[0] as string, end);
  }
}

async function run(folder: string, flags: Flags, command: readonly string[]): Promise<Output> {
  const running = new ProgramRun(command, flags);
  // A terminal that has been closed must not stop the undoing.
  process.stderr.on('error', () => {});
  const dryRun = flags['dry-run'] === true;
  const [outcome] = await Promise.allSettled([
    withProgress(async (show) => {
      const store = await storeToChange(
        folder,
        flags,
        (recovery) => {
          show();
          tell(...describeInterrupted(recovery, true));
        },
        false,
      );
      for (const signal of SIGNALS) process.on(signal, running.onSignal);
      return running.transact(store, show);
    }),
  ]);
  for (const signal of SIGNALS) process.off(signal, running.onSignal);
  const { displaced, interruption: signal, hasStarted } = running;
  const saved = displaced ? [`What was written meanwhile is saved in ${displaced.savedIn}`] : [];
  if (outcome.status === 'rejected') {
    const failure: unknown = outcome.reason;
    if (!(failure instanceof ProgramFailure)) {
      if (displaced) tell(...saved);
      throw failure;
    }
    tell(`${failure.message}. ${hasStarted ? 'Its changes were undone.' : 'Nothing was run.'}`, ...saved);
    return { lines: [], json: { committed: false, exitCode: failure.exit, ...displaced }, exit: failure.exit, signal };
  }
  const { changes, patch } = outcome.value;
  const count = changes.length === 1 ? '1 change' : `${changes.length || 'no'} changes`;
  if (dryRun) tell(`a dry run: ${count} made and undone`, ...saved);
  else if (signal) tell(`${signal} came after the commit had begun; committed ${count}`);
  else if (process.stderr.isTTY)
    tell(`committed ${count}${changes.length > 0 ? '; see exactfs diff and exactfs rollback' : ''}`);
  const json = { committed: !dryRun, exitCode: 0, changes, patch, ...displaced };
  // To die of the signal after a commit would say that it was undone.
  return { lines: [], patch, json, signal: dryRun ? signal : undefined };
}

export const runCommand: Command = {
  name: 'run',
  summary: 'run a command in DIR as one transaction: if it fails or is interrupted, its changes there are undone',
  operands: '-- COMMAND...',
  flags: {
    gitignore: { type: 'boolean', help: 'neither protect nor undo what git ignores' },
    ignore: { type: 'string', multiple: true, value: 'PATTERN', help: 'nor what matches this gitignore pattern' },
    name: { type: 'string', value: 'TEXT', help: 'what the history calls it (default: the command)' },
    history: { type: 'string', value: 'N', help: 'how many commits to keep from now on (at first: 1)' },
    ...CHANGE_FLAGS,
    'dry-run': { type: 'boolean', help: 'really run it, then print the patch and undo its changes' },
  },
  run,
};
