// diff, redo and revert.
import { ExactFsError } from '../errors/errors.js';
import { FileStore, type Recovery } from '../store/index.js';
import { type Command, EXIT, type Flag, type Flags, type Output } from './command.js';
import { CHANGE_FLAGS, onStore, STORE_FLAGS, storeToChange } from './open-store.js';
import { withTicker } from './progress.js';
import { describeInterrupted, listChanges, titleOf } from './store-text.js';

async function diff(folder: string, flags: Flags): Promise<Output> {
  const store = new FileStore(folder, { stateDir: flags['state-dir'] as string | undefined });
  const patch = await withTicker('Making the patch', () => store.diff(flags.id as string | undefined));
  return { lines: [], patch, json: { patch } };
}

/** Runs `change` on the store. A recovery that comes first has changed files whatever becomes of that, so it is told. */
async function* afterRecovery(
  label: string,
  folder: string,
  flags: Flags,
  change: (store: FileStore, dryRun: boolean) => Promise<Output>,
): AsyncIterable<Output> {
  const recoveries: Recovery[] = [];
  const dryRun = flags['dry-run'] === true;
  const store = await storeToChange(folder, flags, (found) => recoveries.push(found), false);
  const [outcome] = await Promise.allSettled([withTicker(label, () => change(store, dryRun))]);
  const [recovery] = recoveries;
  if (recovery && !flags.json) yield { lines: describeInterrupted(recovery, true), json: {} };
  if (outcome.status === 'rejected') throw outcome.reason;
  yield { ...outcome.value, json: { ...outcome.value.json, ...(dryRun && { dryRun }), recovery } };
}

async function redo(store: FileStore, dryRun: boolean): Promise<Output> {
  const commit = await store.redo({ dryRun, details: true });
  if (!commit) return { lines: ['Nothing to redo.'], json: { redone: false }, exit: EXIT.failed };
  const { id, name, changes } = commit;
  const title = `${dryRun ? 'Would redo' : 'Redid'}: ${titleOf(commit)}`;
  return { lines: [title, ...listChanges(changes, 'did')], json: { redone: !dryRun, id, name, changes } };
}

function revert(folder: string, flags: Flags): AsyncIterable<Output> {
  const { id } = flags;
  if (typeof id !== 'string')
    throw new ExactFsError('EXACTFS_INVALID_ARGUMENT', 'revert needs --id ID; exactfs history lists the ids');
  return afterRecovery('Reverting', folder, flags, async (store, dryRun) => {
    const changes = await store.revert(id, { dryRun });
    const title =
      changes.length === 0
        ? `The files are already as they were before ${id}.`
        : `${dryRun ? 'Would revert' : 'Reverted'} ${id}, as a new commit:`;
    return { lines: [title, ...listChanges(changes, 'did')], json: { reverted: !dryRun, id, changes } };
  });
}

export const historyCommands: readonly Command[] = [
  {
    name: 'redo',
    summary: 'bring back the commit that the last rollback undid',
    flags: CHANGE_FLAGS,
    run: onStore({ json: { redone: false }, exit: EXIT.failed }, (...args) => afterRecovery('Redoing', ...args, redo)),
  },
  {
    name: 'revert',
    summary: 'undo an older commit, as a new commit',
    flags: { id: { type: 'string', value: 'ID', help: 'the commit, as history lists it' }, ...CHANGE_FLAGS },
    run: onStore({ json: { reverted: false }, exit: EXIT.failed }, revert),
  },
  {
    name: 'diff',
    summary: 'print the patch of a commit',
    flags: {
      id: { type: 'string', value: 'ID', help: 'the commit (default: the newest)' },
      'state-dir': STORE_FLAGS['state-dir'] as Flag,
    },
    run: onStore({ json: { patch: '' }, exit: EXIT.failed }, diff),
  },
];
