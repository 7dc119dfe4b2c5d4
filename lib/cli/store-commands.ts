// history, recover and rollback.
import { ExactFsError } from '../errors/errors.js';
import type { Recovery } from '../store/index.js';
import { runAsync, type Task } from '../tasks/task.js';
import { type Command, EXIT, type Flag, type Flags, type Output } from './command.js';
import { CHANGE_FLAGS, onStore, openStore, STORE_FLAGS, storeToChange } from './open-store.js';
import { withTicker } from './progress.js';
import { describeInterrupted, describeRecovery, listChanges, summaryJson, titleOf } from './store-text.js';

const RESTORE_FLAGS: Record<string, Flag> = {
  ...CHANGE_FLAGS,
  force: { type: 'boolean', help: 'go on past later edits and damage; what is in the way is saved' },
};

function* listHistory(folder: string, flags: Flags): Task<Output> {
  const { damaged, history, unfinished } = yield* openStore(folder, flags);
  if (damaged) throw new ExactFsError('EXACTFS_CORRUPT', damaged, { path: folder });
  const lines = history.flatMap((commit) => [titleOf(commit), ...listChanges(commit.changes, 'did')]);
  if (unfinished) lines.unshift(`Unfinished: ${titleOf(unfinished)}; see exactfs inspect`);
  return { lines: lines.length > 0 ? lines : ['Nothing to roll back.'], json: { history: history.map(summaryJson) } };
}

async function recover(folder: string, flags: Flags): Promise<Output> {
  const [force, dryRun] = [flags.force === true, flags['dry-run'] === true];
  const store = await storeToChange(folder, flags);
  const recovery = await withTicker('Recovering', () => store.recover({ force, dryRun, details: true }));
  const lines = recovery ? describeInterrupted(recovery, !dryRun) : ['Nothing to recover.'];
  return { lines, json: { recovered: recovery !== undefined && !dryRun, ...(dryRun && { dryRun }), ...recovery } };
}

async function* rollBack(folder: string, flags: Flags): AsyncIterable<Output> {
  const recoveries: Recovery[] = [];
  const store = await storeToChange(folder, flags, (found) => recoveries.push(found));
  const [force, dryRun, id] = [flags.force === true, flags['dry-run'] === true, flags.id as string | undefined];
  try {
    const { recovered, rolledBack } = await withTicker('Rolling back', () =>
      store.rollback({ force, dryRun, id, details: true }),
    );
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
