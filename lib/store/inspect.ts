// What is known of a store, read without a lock and without changing it.

import { type Change, filesOf } from '../draft/changes.js';
import { hasCode, messageOf } from '../errors/errors.js';
import type { Task } from '../tasks/task.js';
import { changesIn } from './history/net-changes.js';
import { readJournal } from './journal/reader.js';
import type { Committed, Locking } from './journal/state.js';
import { findStore } from './session.js';
import type { StoreSettings } from './settings.js';

/** A commit that can be undone. */
export interface HistoryEntry {
  /** For `rollback({ id })`. */
  readonly id: string;
  /** The name that its transaction was given. */
  readonly name: string | undefined;
  /** When its transaction began, in milliseconds since 1970. */
  readonly time: number;
  /** What it changed, relative to the root and sorted. A rename gives both names. */
  readonly files: readonly string[];
}

export interface Summary extends HistoryEntry {
  readonly changes: readonly Change[];
}

export interface Inspection {
  /** `undefined` if there is no store, or one of a later release. */
  readonly format: 1 | 2 | 3 | undefined;
  readonly damaged?: string;
  readonly unfinished?: Summary & { readonly isRollback: boolean };
  /** Newest first. */
  readonly history: readonly Summary[];
  /** The locks that the store was last changed under, if it ever was. */
  readonly locking?: Locking;
}

export function summarize(commit: Committed): Summary {
  const [{ id, name, time }, changes] = [commit, changesIn(commit)];
  return { id, name, time, files: filesOf(changes), changes };
}

export function* inspect(settings: StoreSettings): Task<Inspection> {
  try {
    const { format, damage, state } = yield* readJournal((yield* findStore(settings)).state, true);
    // To another user, the store may be sound.
    if (hasCode(damage?.error, 'EACCES')) throw damage?.error;
    const { unfinished, history, locking } = state;
    return {
      format,
      damaged: damage?.error.message,
      unfinished: unfinished && { ...summarize(unfinished), isRollback: unfinished.isRollback === true },
      history: history.map(summarize).reverse(),
      locking,
    };
  } catch (error) {
    if (!hasCode(error, 'EXACTFS_UNKNOWN_VERSION')) throw error;
    return { format: undefined, damaged: messageOf(error), history: [] };
  }
}

export function* historyOf(settings: StoreSettings): Task<HistoryEntry[]> {
  const { damage, state } = yield* readJournal((yield* findStore(settings)).state, true);
  if (damage) throw damage.error;
  return state.history
    .map(summarize)
    .map(({ changes, ...entry }) => entry)
    .reverse();
}
