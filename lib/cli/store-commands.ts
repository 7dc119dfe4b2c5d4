// history, recover and rollback.
import { ExactFsError, invalidArgument } from '../errors/errors.js';
import { LeaseState } from '../lease/index.js';
import { FileStore, type Recovery } from '../store/index.js';
import { runAsync, type Task } from '../tasks/task.js';
import { type Command, EXIT, type Flag, type Flags, type Output } from './command.js';
import { openStore, reportNoStore, STORE_FLAGS } from './open-store.js';
import { describeRecovery, listChanges, summaryJson, titleOf } from './store-text.js';

const RESTORE_FLAGS: Record<string, Flag> = {
  ...STORE_FLAGS,
  'dry-run': { type: 'boolean', help: 'change nothing, and say what would be done' },
  force: { type: 'boolean', help: 'go on past later edits and damage; what is in the way is saved' },
  lease: { type: 'string', value: 'FOLDER', help: "the place of the store's LeaseState, if it has one" },
  'no-lease': { type: 'boolean', help: "go on without the store's lease; clear that afterwards" },
  timeout: { type: 'string', value: 'MS', help: 'how long to wait for the locks (default: 30000)' },
};

function* listHistory(folder: string, flags: Flags): Task<Output> {
  const { damaged, history, unfinished } = yield* openStore(folder, flags);
  if (damaged) throw new ExactFsError('EXACTFS_CORRUPT', damaged, { path: folder });
  const lines = history.flatMap((commit) => [titleOf(commit), ...listChanges(commit.changes, 'did')]);
  if (unfinished) lines.unshift(`Unfinished: ${titleOf(unfinished)}; see exactfs inspect`);
  return { lines: lines.length > 0 ? lines : ['Nothing to roll back.'], json: { history: history.map(summaryJson) } };
}

/** The store, with the locks and the lease that its own program uses. */
async function storeToChange(folder: string, flags: Flags, onRecover?: (found: Recovery) => void): Promise<FileStore> {
  const { options, locking } = await runAsync(openStore(folder, flags));
  const lease = flags.lease === undefined ? undefined : new LeaseState(flags.lease as string);
  if (locking?.leased && !lease && !flags['no-lease'] && !flags['dry-run']) {
    const message = 'this store is changed under a lease, so that caches notice; give --lease FOLDER, or --no-lease';
    throw new ExactFsError('EXACTFS_INVALID_ARGUMENT', message, { path: folder });
  }
  const timeout = flags.timeout === undefined ? undefined : Number(flags.timeout);
  return new FileStore(folder, { ...options, lease, timeout, onRecover });
}

function describeInterrupted(recovery: Recovery, isDone: boolean): string[] {
  const label =
    recovery.kind === 'rollback'
      ? `${isDone ? 'Finished' : 'Would finish'} an interrupted rollback of`
      : `${isDone ? 'Recovered' : 'Would recover'} an interrupted transaction`;
  // The journal has its whole plan, and not which of the steps were made.
  return describeRecovery(label, recovery, isDone, '. As far as it had got:');
}

async function recover(folder: string, flags: Flags): Promise<Output> {
  const [force, dryRun] = [flags.force === true, flags['dry-run'] === true];
  const recovery = await (await storeToChange(folder, flags)).recover({ force, dryRun, details: true });
  const lines = recovery ? describeInterrupted(recovery, !dryRun) : ['Nothing to recover.'];
  return { lines, json: { recovered: recovery !== undefined && !dryRun, ...(dryRun && { dryRun }), ...recovery } };
}

async function* rollBack(folder: string, flags: Flags): AsyncIterable<Output> {
  const recoveries: Recovery[] = [];
  const store = await storeToChange(folder, flags, (found) => recoveries.push(found));
  const [force, dryRun, id] = [flags.force === true, flags['dry-run'] === true, flags.id as string | undefined];
  try {
    const { recovered, rolledBack } = await store.rollback({ force, dryRun, id, details: true });
    const lines = recovered ? describeInterrupted(recovered, !dryRun) : [];
    if (rolledBack) lines.push(...describeRecovery(dryRun ? 'Would roll back' : 'Rolled back', rolledBack, !dryRun));
    else lines.push(recovered ? 'That is all; only a further rollback undoes a commit.' : 'Nothing to roll back.');
    const hasWork = Boolean(recovered ?? rolledBack);
    const done = { rolledBack: hasWork && !dryRun, recovered: recovered !== undefined && !dryRun };
    const json = { ...done, ...(dryRun && { dryRun }), recovery: recovered, rollback: rolledBack };
    yield { lines, json, exit: hasWork ? EXIT.ok : EXIT.failed };
  } catch (error) {
    // With --id, a recovery has changed files whatever became of the rollback. JSON output stays one object.
    if (!flags.json) yield { lines: recoveries.flatMap((recovery) => describeInterrupted(recovery, true)), json: {} };
    throw error;
  }
}

/** Runs a command on a folder that is a store. In any other it makes no state folder. */
function onStore(
  nothing: Omit<Output, 'lines'>,
  run: (folder: string, flags: Flags) => ReturnType<Command['run']>,
): Command['run'] {
  return async function* (folder, flags) {
    if (flags.timeout !== undefined && !/^\d+$/.test(String(flags.timeout))) {
      throw invalidArgument('--timeout', 'a number of milliseconds', flags.timeout);
    }
    const result = (await runAsync(reportNoStore(folder, flags, nothing))) ?? run(folder, flags);
    yield* Symbol.asyncIterator in result ? result : [await result];
  };
}

export const storeCommands: readonly Command[] = [
  {
    name: 'history',
    summary: 'list the commits that can be rolled back, newest first',
    flags: { 'state-dir': STORE_FLAGS['state-dir'] as Flag },
    run: onStore({ json: { history: [] } }, (...args) => runAsync(listHistory(...args))),
  },
  {
    name: 'recover',
    summary: 'undo an interrupted transaction',
    flags: RESTORE_FLAGS,
    run: onStore({ json: { recovered: false } }, recover),
  },
  {
    name: 'rollback',
    summary: 'undo the newest commit, or only an interrupted transaction if there is one; each run undoes one more',
    flags: { id: { type: 'string', value: 'ID', help: 'refuse unless this commit is the newest' }, ...RESTORE_FLAGS },
    run: onStore({ json: { rolledBack: false, recovered: false }, exit: EXIT.failed }, rollBack),
  },
];
