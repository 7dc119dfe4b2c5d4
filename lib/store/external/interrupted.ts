// A transaction that was interrupted while other code had its scope.
import type { Task } from '../../tasks/task.js';
import { wavesOf } from '../apply/commit/plan.js';
import type { StorePaths } from '../apply/workspace.js';
import { Listing } from '../content/listing.js';
import { scanScope } from '../content/scan.js';
import { nextStepOf, type Protection, type State, type Unfinished } from '../journal/state.js';
import type { Wave } from '../journal/steps.js';
import { deedsOf } from './difference.js';
import { changedSinceDeath } from './life.js';
import { type ScopeChanges, stepOf } from './record.js';

/** What has become of the scope. */
export interface Aftermath extends ScopeChanges {
  /** As they would be recorded, but without their backups. */
  readonly waves: readonly Wave[];
  /** The names that have changed since the process died, and so not by its doing. */
  readonly late: readonly string[];
}

/** Gives nothing if the listing is missing or has been altered. */
export function* aftermathOf(paths: StorePaths, state: State, isLookOnly: boolean): Task<Aftermath | undefined> {
  const unfinished = state.unfinished as Unfinished;
  const before = state.listing === undefined ? undefined : yield* Listing.read(paths.state, state.listing);
  if (!before) return undefined;
  const updates = yield* scanScope(paths, before, unfinished.protection as Protection, { isAfter: true, isLookOnly });
  const [deeds, first] = [deedsOf(before, updates, unfinished.id), nextStepOf(unfinished)];
  const isLate = yield* changedSinceDeath(paths.state, unfinished.id);
  // Bringing back what is gone displaces nothing, and a folder's times move with any name in it.
  const late = deeds.filter(({ do: what, path }) => {
    const row = updates.get(path);
    return what !== 'remove' && row && (row.kind !== 'folder' || what === 'move') && isLate(row);
  });
  const waves = wavesOf(deeds.map((deed, index) => stepOf(deed, first + index)));
  return { before, updates, waves, late: [...new Set(late.map(({ path }) => path))] };
}
