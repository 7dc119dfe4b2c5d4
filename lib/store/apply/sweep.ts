// Clearing the state folder of what the journal no longer needs.

import { removeFile } from '../../io/files.js';
import { mapTasks } from '../../tasks/concurrent.js';
import { attempt, settle, type Task } from '../../tasks/task.js';
import type { Committed } from '../journal/state.js';
import { hasBackup } from '../journal/steps.js';
import { removeTree } from './transfer.js';
import type { Workspace } from './workspace.js';

/** The lists of commits after which this thread left the state folder clean. Then it need not be read. */
const tidy = new WeakSet<readonly Committed[]>();

export function isTidy({ journal }: Workspace): boolean {
  return tidy.has(journal.state.history);
}

/** The names of the files that these transactions need. Those that were undone have `new` in place of `old`. */
export function backupNames(transactions: readonly Committed[], kind: 'old' | 'new' = 'old'): Set<string> {
  return new Set(
    transactions.flatMap(({ id, waves }) => [`${id}.0.copy`, ...waves.flat().map(({ n }) => `${id}.${n}.${kind}`)]),
  );
}

/**
 * What will be waste once only `kept` are in the history. List it while the locks are known to be held: later on, some
 * of the files could be the next holder's.
 */
export function* listWaste(
  { state, journal }: Workspace,
  kept: readonly Committed[],
  undone: readonly Committed[] = journal.state.undone,
): Task<Task<void>[]> {
  const needed = new Set([...backupNames(kept), ...backupNames(undone, 'new')]);
  return (yield* state.list()).filter(({ name }) => !needed.has(name)).map(({ path }) => removeTree(path));
}

/** The backups of commits that leave the history. */
export function backupsOf({ state }: Workspace, commits: readonly Committed[]): Task<void>[] {
  return commits.flatMap(({ id, waves }) => [
    removeFile(state.copy(id)),
    ...waves
      .flat()
      .filter(hasBackup)
      .map((step) => (step.do === 'remove' ? removeTree : removeFile)(state.backup(id, step.n))),
  ]);
}

/** The store is whole without this, so it cannot fail: what stays, a later commit removes. */
export function* clear({ journal }: Workspace, waste: readonly Task<void>[]): Task<void> {
  const outcomes = yield* mapTasks(waste, attempt);
  if (outcomes.every(({ ok }) => ok)) tidy.add(journal.state.history);
}

/** Between transactions, with the locks held. */
export function* maintain(space: Workspace): Task<void> {
  if (!space.journal.isShortOfRoom) return;
  // On a full disk, it frees the room.
  yield* settle(space.background);
  yield* space.verifyLocks();
  yield* space.journal.maintain();
}
