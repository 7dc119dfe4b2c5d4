// `redo` and `revert`: transactions whose drafts come from the history. So they are as safe as any other.
import { type Change, changesOf } from '../../draft/changes.js';
import type { Draft } from '../../draft/draft.js';
import { editsOf } from '../../draft/edits.js';
import { ExactFsError, quoteSome } from '../../errors/errors.js';
import { lookAt } from '../../paths/spelling.js';
import { immediately, type Task } from '../../tasks/task.js';
import { revertName } from '../../transaction/options.js';
import { clear, listWaste } from '../apply/sweep.js';
import type { Workspace } from '../apply/workspace.js';
import { summarize } from '../inspect.js';
import type { Committed } from '../journal/state.js';
import { namesOf, overlapping } from '../journal/steps.js';
import type { Recovery, StoreSettings } from '../settings.js';
import { type Errand, runErrand, type TransactionOptions } from '../transact.js';
import { notInHistory, stepsOver } from './patch.js';
import { Replay } from './replay.js';
import { changedSinceRollback } from './restored.js';

function refuseIfAny(conflicts: Iterable<string>, since: string, advice: string): void {
  const paths = [...new Set(conflicts)].sort();
  if (paths.length === 0) return;
  const message = `${quoteSome(paths)} changed after ${since}, and ${advice}. No file was touched`;
  throw new ExactFsError('EXACTFS_CHANGED', message, { paths });
}

/** Gives the report of the rollback that it has taken back, if there was one. */
export function* redo(settings: StoreSettings, options: TransactionOptions): Task<Recovery | undefined> {
  if (!(yield* lookAt(settings.state.path))) return undefined;
  function* choose(space: Workspace): Task<Errand<Recovery | undefined>> {
    const { history, undone } = space.journal.state;
    const commit = undone.at(-1);
    // It gets its own id again, so no backup of its last time may be left.
    if (commit && !options.dryRun) yield* clear(space, yield* listWaste(space, history));
    function* fill(draft: Draft): Task<Recovery | undefined> {
      if (!commit) return undefined;
      const replay = new Replay(space, draft, false);
      yield* replay.forward(commit, commit.restored.digests);
      refuseIfAny(
        [...replay.conflicts, ...(yield* changedSinceRollback(space, commit))],
        'the rollback',
        'a redo would displace that',
      );
      const { time, ...summary } = summarize(commit);
      return { kind: 'rollback', ...summary };
    }
    return { again: commit, fill };
  }
  return yield* runErrand(settings, options, choose);
}

/** What was moved goes back whole, so its content cannot tell whether a later commit has built on it. */
function movedAndChanged(commit: Committed, later: readonly Committed[]): string[] {
  const moves = commit.waves.flat().filter((step) => step.do === 'move');
  const isInside = overlapping(moves.map(({ path }) => path));
  const steps = stepsOver({ ...commit, waves: [moves] }, later).flat();
  return steps.flatMap((step) => (step.type && step.do !== 'chmod' ? namesOf(step).filter(isInside) : []));
}

export function* revert(settings: StoreSettings, id: string, options: TransactionOptions): Task<Change[]> {
  if (!(yield* lookAt(settings.state.path))) throw notInHistory(id);
  function choose(space: Workspace): Errand<Change[]> {
    const { history } = space.journal.state;
    const index = history.findIndex((commit) => commit.id === id);
    const commit = history[index];
    if (!commit) throw notInHistory(id);
    function* fill(draft: Draft): Task<Change[]> {
      const replay = new Replay(space, draft, false);
      yield* replay.backward(commit as Committed);
      const conflicts = [...replay.conflicts, ...movedAndChanged(commit as Committed, history.slice(index + 1))];
      refuseIfAny(conflicts, `commit ${id}`, 'reverting it would displace that');
      return changesOf(editsOf(draft.overlay.top, '').edits);
    }
    return { name: options.name ?? revertName(commit), fill };
  }
  return yield* runErrand(settings, options, (space) => immediately(() => choose(space)));
}
