// What a forced recovery does about a damaged journal.
import { filesOf } from '../draft/changes.js';
import { succeeds } from '../io/call.js';
import { randomId } from '../io/hash.js';
import { lookAt } from '../paths/spelling.js';
import { attempt, type Task } from '../tasks/task.js';
import { unmask } from './apply/masking.js';
import { backupNames } from './apply/sweep.js';
import { removeTree } from './apply/transfer.js';
import type { Saved } from './apply/undo/saved.js';
import type { Workspace } from './apply/workspace.js';
import { changesIn } from './history/net-changes.js';
import { type Damage, problemOf } from './journal/lines.js';
import type { Committed, Unfinished } from './journal/state.js';
import type { Unrestored } from './settings.js';

/** The names of its open scope, as a report shows them. */
export const scopeOf = ({ protection }: Unfinished): string[] => protection?.names.map((name) => name || '.') ?? [];

/** What no sound record accounts for, as a transaction, and what a report says of it. */
export function lostTo({ error, doubtful }: Damage): [Committed, Unrestored[]] {
  const paths = doubtful ? [...filesOf(changesIn(doubtful)), ...scopeOf(doubtful)] : [];
  const { id = randomId().slice(-16), name, time = 0, waves = [] } = doubtful ?? {};
  return [
    { id, name, time, waves },
    (paths.length > 0 ? paths : ['.']).map((path) => ({ path, reason: problemOf(error) })),
  ];
}

/** Puts a damaged journal aside, with the backups that no sound record accounts for. The next record starts a new one. */
export function* salvage(space: Workspace, saved: Saved, doubtful: Committed): Task<void> {
  const { journal, state } = space;
  const { history, unfinished } = journal.state;
  const sound = backupNames(unfinished ? [...history, unfinished] : history);
  const names = new Map(doubtful.waves.flat().map(({ n, path }) => [state.backup(doubtful.id, n), path]));
  yield* space.verifyLocks();
  for (const { id, kind, name, path } of yield* state.list()) {
    if (kind === 'tmp' || kind === 'copy') yield* attempt(removeTree(path));
    else if (!sound.has(name) && (kind === 'old' || (kind === 'undo' && history.length === 0))) {
      yield* attempt(unmask(space, id, path));
      yield* saved.take(names.get(path) ?? name, path);
    }
  }
  const stats = yield* lookAt(state.journal);
  const isCopied =
    stats?.isFile() && (yield* succeeds(['EACCES'], saved.copy('journal.damaged', state.journal, stats)));
  if (stats && !isCopied) yield* saved.take('journal.damaged', state.journal);
  yield* journal.prepare();
  yield* space.syncFolders([state.path]);
}
