// The three reasons to undo: an abort, an interrupted transaction, a rollback.
import { dirname } from 'node:path';
import { changesOf, filesOf } from '../draft/changes.js';
import { ExactFsError, quote } from '../errors/errors.js';
import { succeeds } from '../io/call.js';
import { randomId } from '../io/hash.js';
import { isInside } from '../io/paths.js';
import { lookAt } from '../paths/spelling.js';
import { mapTasks } from '../tasks/concurrent.js';
import { attempt, settle, type Task } from '../tasks/task.js';
import { advisingForce } from './advice.js';
import type { Commit } from './apply/commit/commit.js';
import { backupNames, maintain } from './apply/sweep.js';
import { removeTree } from './apply/transfer.js';
import { Saved } from './apply/undo/saved.js';
import { survey } from './apply/undo/survey.js';
import { finish, Undo, type UndoOptions } from './apply/undo/undo.js';
import { type Damage, problemOf } from './journal/lines.js';
import type { Committed, Unfinished } from './journal/state.js';
import type { Session } from './session.js';
import type { Recovery } from './settings.js';

/** What a rollback did. */
export interface RollbackReport {
  /** An interrupted transaction that had to be undone first. */
  readonly recovered?: Recovery;
  /** The commit that was undone, if there was one. */
  readonly rolledBack?: Recovery;
}

/** Ends a transaction that has not committed. With `keep`, it also shortens the history. */
export function* abortCommit(session: Session, commit: Commit, hasTemps: boolean, keep?: number): Task<void> {
  const { journal, state } = session;
  const transaction = journal.state.unfinished as Unfinished;
  // Without its locks, the journal and the files may be another transaction's by now. The next holder recovers.
  yield* session.verifyLocks();
  if (transaction.waves.some((wave) => wave.length > 0)) {
    const undo = new Undo(session, transaction, { forward: commit.forward });
    yield* undo.run(transaction.at);
    const notes = [
      ...(yield* undo.saved.list()).map((path) => `kept ${quote(path)}`),
      ...undo.unrestored.map(({ path, reason }) => `left ${quote(path)}, since ${reason}`),
    ];
    if (notes.length > 0)
      process.emitWarning(`an abort met another program's changes, and ${notes.join(', ')}`, 'ExactFsWarning');
  } else if (keep !== undefined && keep < journal.state.history.length) yield* finish(session, new Map(), keep);
  else {
    const own = hasTemps ? (yield* state.list()).filter(({ id }) => id === transaction.id) : [];
    yield* attempt(mapTasks(own, ({ path }) => removeTree(path)));
    yield* journal.note({ is: 'end' });
  }
}

function* describe(
  kind: Recovery['kind'],
  { id, name, waves }: Committed,
  undo: Pick<Undo, 'saved' | 'unrestored'>,
): Task<Recovery> {
  const changes = changesOf(waves.flat());
  const saved = yield* undo.saved.list();
  const { folder } = undo.saved;
  const unrestored = undo.unrestored.toSorted((a, b) => (a.path < b.path ? -1 : 1));
  return {
    ...{ kind, id, name, files: filesOf(changes), changes },
    ...(saved.length > 0 && {
      saved,
      savedIn: saved.every((path) => isInside(folder, path)) ? folder : dirname(dirname(folder)),
    }),
    ...(unrestored.length > 0 && { unrestored }),
  };
}

/** Puts a damaged journal aside, with the backups that no sound record accounts for. The next record starts a new one. */
function* salvage(session: Session, { error, doubtful }: Damage): Task<Pick<Undo, 'saved' | 'unrestored'>> {
  const { journal, state } = session;
  const { history, unfinished } = journal.state;
  const saved = new Saved(session, (unfinished ?? doubtful)?.id ?? randomId().slice(-16));
  const sound = backupNames(unfinished ? [...history, unfinished] : history);
  const names = new Map(doubtful?.waves.flat().map(({ n, path }) => [state.backup(doubtful.id, n), path]));
  yield* session.verifyLocks();
  for (const { kind, name, path } of yield* state.list()) {
    if (kind === 'tmp') yield* attempt(removeTree(path));
    else if (kind !== 'force' && !sound.has(name) && (kind === 'old' || history.length === 0))
      yield* saved.take(names.get(path) ?? name, path);
  }
  const stats = yield* lookAt(state.journal);
  const isCopied =
    stats?.isFile() && (yield* succeeds(['EACCES'], saved.copy('journal.damaged', state.journal, stats)));
  if (stats && !isCopied) yield* saved.take('journal.damaged', state.journal);
  yield* journal.prepare();
  yield* session.syncFolders([state.path]);
  const reason = problemOf(error);
  const paths = doubtful ? filesOf(changesOf(doubtful.waves.flat())) : [];
  return { saved, unrestored: (paths.length > 0 ? paths : ['.']).map((path) => ({ path, reason })) };
}

/** Gives `undefined` if no transaction was interrupted. */
export function* recover(session: Session, force: boolean, onRolledBack?: () => void): Task<Recovery | undefined> {
  const { journal, settings, state } = session;
  const { damage } = journal.journal;
  if (damage && !force && !damage.isHistoryOnly) throw damage.error;
  const salvaged = damage && force ? yield* salvage(session, damage) : undefined;
  const { unfinished } = journal.state;
  let recovery: Recovery;
  if (unfinished) {
    const options: UndoOptions = { force, mustFinish: force, digests: new Map() };
    if (!force && !unfinished.isForced)
      yield* advisingForce(survey(session, unfinished, settings.onConflict === 'save', options.digests ?? new Map()));
    // On a full disk, its temp files are the room that the repairs need.
    for (const { kind, path } of yield* state.list()) if (kind === 'tmp') yield* attempt(removeTree(path));
    const undo = new Undo(session, unfinished, options);
    undo.unrestored.push(...(salvaged?.unrestored ?? []));
    try {
      yield* force ? undo.run(unfinished.at) : advisingForce(undo.run(unfinished.at));
      if (unfinished.isRollback) onRolledBack?.();
    } finally {
      session.publish({ name: unfinished.name, outcome: 'recover' });
    }
    recovery = yield* describe(unfinished.isRollback ? 'rollback' : 'recovery', unfinished, undo);
  } else if (salvaged)
    recovery = yield* describe('recovery', damage?.doubtful ?? { id: salvaged.saved.id, time: 0, waves: [] }, salvaged);
  else return undefined;
  yield* attempt(maintain(session));
  yield* settle(settings.onRecover?.(recovery), 'onRecover');
  return recovery;
}

function notNewest(id: string, newest: Committed | undefined): ExactFsError {
  const found = newest
    ? `the newest is ${quote(newest.id)}${newest.name ? ` (${quote(newest.name)})` : ''}`
    : 'the history is empty';
  return new ExactFsError(
    'EXACTFS_CHANGED',
    `${quote(id)} is not the newest commit, so nothing was rolled back; ${found}`,
  );
}

/** `session` is missing where there is no store. `onDone` is called as soon as a commit has been undone for good. */
export function* rollback(
  session: Session | undefined,
  force: boolean,
  id: string | undefined,
  onDone: () => void,
): Task<RollbackReport> {
  const recovered = session && (yield* recover(session, force, onDone));
  // Finishing a rollback that was interrupted is all that was asked.
  if (recovered?.kind === 'rollback' && (id ?? recovered.id) === recovered.id) return { rolledBack: recovered };
  const report = recovered ? { recovered } : {};
  if (session?.journal.journal.damage) throw session.journal.journal.damage.error;
  const newest = session?.journal.state.history.at(-1);
  if (id !== undefined && id !== newest?.id) throw notNewest(id, newest);
  if (!session || !newest) return report;
  const digests = new Map();
  if (!force) yield* survey(session, { ...newest, at: newest.waves.length }, false, digests);
  const undo = new Undo(session, newest, { isRollback: true, force, digests });
  try {
    yield* undo.run(newest.waves.length - 1);
    onDone();
  } finally {
    session.publish({ name: newest.name, outcome: 'rollback' });
  }
  yield* attempt(maintain(session));
  const rolledBack = yield* describe('rollback', newest, undo);
  if (rolledBack.saved || rolledBack.unrestored) yield* settle(session.settings.onRecover?.(rolledBack), 'onRecover');
  return { ...report, rolledBack };
}
