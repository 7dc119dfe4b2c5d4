// Running a program, and knowing when it and all that it has started have ended.
//
// Node can give a child a process group of its own only by taking its terminal away, and with that its password prompts
// and job control. So where there is a terminal, the program shares our group, and its processes are told from the
// others there by their descent. A daemon that leaves the group has asked not to be waited for.
import type { ChildProcess, SpawnOptions } from 'node:child_process';
import { hasCode } from '../errors/errors.js';
import { call } from '../io/call.js';
import { withFile } from '../io/files.js';
import { randomId } from '../io/hash.js';
import { clock, host } from '../io/system.js';
import { sleep } from '../tasks/concurrent.js';
import { attempt, immediately, runAsync, runSync } from '../tasks/task.js';

/** How long processes have to obey a signal, before they get a harder one. */
const GRACE_PERIOD = 5000;
const LOOK_EVERY = 50;
/** If we are killed, its input ends. The program must not go on changing files that no one protects. */
const WATCHDOG = 'read _; kill -s TERM -- "$0" && sleep 1 && kill -s KILL -- "$0"';

interface ProcessRow {
  readonly pid: number;
  readonly parent: number;
  readonly group: number;
}

/** How a program ended: with a code, by a signal, or without starting. */
export interface ProgramEnd {
  readonly code?: number;
  readonly signal?: NodeJS.Signals;
  readonly error?: Error;
}

const childProcess = (): typeof import('node:child_process') => process.getBuiltinModule('node:child_process');

/** Gives nothing if the process has ended or is closed to us, or if there is no /proc. */
function procText(name: string): string | undefined {
  const read = runSync(attempt(immediately(() => host.procText(name))));
  return read.ok ? read.value : undefined;
}

/** Lines of a pid, a state, the parent and the group. */
function processLines(): string[] {
  if (host.platform !== 'linux') {
    const columns = ['pid=', 'stat=', 'ppid=', 'pgid='].flatMap((name) => ['-o', name]);
    const { stdout, pid } = childProcess().spawnSync('ps', ['-A', ...columns], { encoding: 'utf8' });
    return (stdout ?? '').split('\n').filter((line) => Number.parseInt(line, 10) !== pid);
  }
  const pids = runSync(call('readdir', '/proc')).filter((name) => /^\d+$/.test(name));
  return pids.map((pid) => procText(`${pid}/stat`)?.replace(/\(.*\)/s, '') ?? '');
}

/** Without the dead that no one has collected, as happens in a container. */
function livingProcesses(): ProcessRow[] {
  return processLines().flatMap((line) => {
    const [pid, state = 'Z', parent, group] = line.trim().split(/\s+/);
    return /^[ZX]/.test(state) ? [] : { pid: Number(pid), parent: Number(parent), group: Number(group) };
  });
}

function hasTerminal(): boolean {
  return runSync(attempt(withFile('/dev/tty', 'r', () => immediately(Boolean)))).ok;
}

export class ProcessGroup {
  readonly #child: ChildProcess;
  readonly #hasGroups = host.platform !== 'win32';
  /** If the group is shared: the processes that were in it before. */
  readonly #earlier: ReadonlySet<number> | undefined;
  readonly #group: number | undefined;
  /** If others share the group too: a variable of the environment that tells the program's orphans from theirs. */
  readonly #mark: string | undefined;
  #end: ProgramEnd | undefined;
  /** The signals that are still to be sent, if it is to be stopped, and when the next is due. */
  #stopping: { readonly signals: NodeJS.Signals[]; due: number } | undefined;

  constructor([program, ...args]: readonly string[], options: SpawnOptions) {
    const all = this.#hasGroups && hasTerminal() ? livingProcesses() : [];
    const shared = all.find(({ pid }) => pid === process.pid)?.group;
    if (shared !== undefined) this.#earlier = new Set(all.map(({ pid }) => pid));
    if (all.some(({ pid, group }) => group === shared && pid !== process.pid)) this.#mark = `EXACTFS_RUN_${randomId()}`;
    const env = { ...options.env, ...(this.#mark && { [this.#mark]: '1' }) };
    this.#child = childProcess().spawn(program as string, args, {
      ...options,
      env,
      detached: this.#hasGroups && !this.#earlier,
    });
    this.#group = shared ?? this.#child.pid;
  }

  /** Passes on a signal that we have got. Those who outlast it are ended, and at once if another comes. */
  interrupt(signal: NodeJS.Signals): void {
    // A terminal sends these to the whole group by itself.
    const isDelivered = (this.#earlier || !this.#hasGroups) && (signal === 'SIGINT' || signal === 'SIGQUIT');
    if (this.#stopping) this.#stopping = { signals: ['SIGKILL'], due: 0 };
    else {
      if (!isDelivered) this.#send(signal);
      this.#stopping = { signals: ['SIGTERM', 'SIGKILL'], due: this.#end ? 0 : clock.monotonic() + GRACE_PERIOD };
    }
  }

  /** Waits for all. If the program has failed, the rest are ended; if not, `onLinger` hears that there are some. */
  async ended(onLinger: (pids: readonly number[]) => void): Promise<ProgramEnd> {
    const watchdog = this.#startWatchdog();
    const timer = setInterval(() => this.#escalate(), LOOK_EVERY);
    try {
      this.#end = await new Promise<ProgramEnd>((resolve) => {
        this.#child.on('error', (error) => this.#child.pid === undefined && resolve({ error }));
        this.#child.on('exit', (code, signal) => resolve(signal ? { signal } : { code: code ?? 0 }));
      });
      if (this.#end.code !== 0) this.#stopping ??= { signals: ['SIGTERM', 'SIGKILL'], due: 0 };
      if (this.#stopping?.signals[0] === 'SIGTERM') this.#stopping.due = 0;
      // Twice, since a process may start another and end while the list is being read.
      for (let empty = 0; empty < 2; ) {
        const pids = this.#members();
        empty = pids.length === 0 ? empty + 1 : 0;
        if (empty > 0) continue;
        if (!this.#stopping) onLinger(pids);
        await runAsync(sleep(this.#stopping ? LOOK_EVERY : 4 * LOOK_EVERY));
      }
      return this.#end;
    } finally {
      clearInterval(timer);
      watchdog?.kill('SIGKILL');
    }
  }

  #startWatchdog(): ChildProcess | undefined {
    const { pid } = this.#child;
    if (!this.#hasGroups || pid === undefined) return undefined;
    const args = ['-c', WATCHDOG, `${this.#earlier ? pid : -pid}`];
    // Where there is no shell, a recovery still notices what the program has gone on to do.
    return childProcess()
      .spawn('/bin/sh', args, { detached: true, stdio: ['pipe', 'ignore', 'ignore'] })
      .on('error', () => {});
  }

  #escalate(): void {
    const stopping = this.#stopping;
    if (!stopping || clock.monotonic() < stopping.due) return;
    const signal = stopping.signals.shift();
    this.#send(signal ?? 'SIGKILL');
    stopping.due = signal === 'SIGTERM' ? clock.monotonic() + GRACE_PERIOD : 0;
  }

  #members(): number[] {
    if (!this.#hasGroups) return this.#end || this.#child.pid === undefined ? [] : [this.#child.pid];
    const inGroup = new Map(livingProcesses().flatMap((row) => (row.group === this.#group ? [[row.pid, row]] : [])));
    const isOurs = ({ pid, parent }: ProcessRow): boolean => {
      if (this.#earlier?.has(pid)) return false;
      if (parent === process.pid || !this.#mark) return true;
      const above = inGroup.get(parent);
      if (above && isOurs(above)) return true;
      // Without /proc, an orphan is taken for ours.
      return procText(`${pid}/environ`)?.includes(this.#mark) ?? (!above && host.platform !== 'linux');
    };
    return [...inGroup.values()].filter(isOurs).map(({ pid }) => pid);
  }

  #send(signal: NodeJS.Signals): void {
    for (const pid of this.#members()) {
      try {
        process.kill(pid, this.#hasGroups ? signal : 'SIGKILL');
      } catch (error) {
        // It has ended, or it runs as another user and can only be waited for.
        if (!hasCode(error, 'ESRCH', 'EPERM')) throw error;
      }
    }
  }
}
