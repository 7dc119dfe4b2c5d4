// Making ordinary steps of what other code has done. Their backups are taken out of the packs, so that from then on an
// abort, a rollback, a recovery and a snapshot treat them like any others.
import { ExactFsError, quote, quoteSome } from '../../errors/errors.js';
import { NO_MODES } from '../../io/abilities.js';
import { call, naming, succeeds, tolerate } from '../../io/call.js';
import { child } from '../../io/paths.js';
import { lastPartOf, parentOf, withParents } from '../../paths/names.js';
import { lookAt, NOTHING_THERE } from '../../paths/spelling.js';
import { mapTasks, together } from '../../tasks/concurrent.js';
import type { Task } from '../../tasks/task.js';
import { wavesOf } from '../apply/commit/plan.js';
import { Allowance, fingerprintOf } from '../apply/fingerprint.js';
import { narrowedBy } from '../apply/private-modes.js';
import { removeTree } from '../apply/transfer.js';
import type { Workspace } from '../apply/workspace.js';
import type { Listing, Row, Updates } from '../content/listing.js';
import { unpack } from '../content/packs.js';
import { nextStepOf, type Unfinished } from '../journal/state.js';
import type { Step, Version } from '../journal/steps.js';
import type { Unrestored } from '../settings.js';
import { type Deed, deedsOf, type RemovedTree } from './difference.js';

const nanoseconds = (milliseconds: number): bigint => BigInt(Math.round(milliseconds * 1000)) * 1000n;

function versionOfRow({ size, mode, ino, ctimeMs, mtimeMs, content }: Row): Version {
  const [ctimeNs, mtimeNs] = [`${nanoseconds(ctimeMs)}`, `${nanoseconds(mtimeMs)}`];
  return { size, mode, ino: `${BigInt(ino)}`, ctimeNs, mtimeNs, sha256: content };
}

/** The step for a deed, less what only its backup can tell. */
export function stepOf(deed: Deed, n: number): Step {
  const base = { path: deed.path, n, byOthers: true } as const;
  if (deed.do === 'remove') return { do: 'remove', ...base, type: 'removed' };
  if (deed.do === 'chmod')
    return { do: 'chmod', ...base, type: deed.isShown ? 'modified' : undefined, old: deed.old, new: deed.now };
  const { kind, size, mode, content, ino } = deed.now;
  if (deed.do === 'move')
    return {
      do: 'move',
      ...base,
      type: deed.origin === undefined ? undefined : 'renamed',
      from: deed.from,
      origin: deed.origin,
      ino: `${BigInt(ino)}`,
    };
  if (kind === 'folder') return { do: 'mkdir', ...base, type: 'added', mode: mode | 0o700 };
  if (kind === 'symlink') return { do: 'symlink', ...base, type: 'added', target: content };
  const old = deed.do === 'write' ? versionOfRow(deed.old) : undefined;
  return { do: 'write', ...base, type: old ? 'modified' : 'added', old, new: { size, from: 0, sha256: content, mode } };
}

class Recorder {
  readonly lost: Unrestored[] = [];
  readonly #space: Workspace;
  readonly #id: string;
  readonly #before: Listing;
  readonly #allowance = new Allowance();

  constructor(space: Workspace, id: string, before: Listing) {
    this.#space = space;
    this.#id = id;
    this.#before = before;
  }

  *stepFor(deed: Deed, n: number): Task<Step> {
    const space = this.#space;
    const byProgram = space.journal.state.unfinished?.protection?.isProgram;
    const step: Step = { ...stepOf(deed, n), byProgram, keepsTime: space.settings.keepTimes ? true : undefined };
    if (deed.do !== 'write' && deed.do !== 'remove') return step;
    const taken = deed.do === 'write' ? { origin: deed.origin, row: deed.old, inside: [] } : deed.taken;
    const path = space.state.backup(this.#id, n);
    const masks = withParents(parentOf(taken.origin)).map((name) => narrowedBy(this.#before.get(name)?.mode ?? 0));
    const mode = masks.reduce((all, mask) => all & mask, taken.row.mode);
    // An earlier try may have been cut off.
    yield* removeTree(path);
    yield* this.#remake(taken, path, mode);
    const stats = step.do === 'remove' ? yield* lookAt(path) : undefined;
    if (step.do !== 'remove' || !stats) return step;
    const fingerprint = yield* fingerprintOf(space, this.#id, { path, stats }, this.#allowance);
    return {
      ...step,
      fingerprint,
      mode: mode === taken.row.mode || stats.isSymbolicLink() ? undefined : taken.row.mode,
    };
  }

  /** Synced before the record that names it, as any backup is. */
  *#remake({ origin, row, inside }: RemovedTree, path: string, mode: number): Task<void> {
    const space = this.#space;
    const { kind, uid, gid } = row;
    if (kind === 'file') {
      const mtime = space.settings.keepTimes ? () => nanoseconds(row.mtimeMs) : undefined;
      if (yield* unpack(space, row, path, { attributes: { mode, uid, gid }, mtime, fsync: space.syncsFiles })) return;
      return void this.lost.push({
        path: origin,
        reason: 'the copy that was kept of it is missing or has been altered',
      });
    }
    if (kind === 'symlink') yield* call('symlink', row.content, path);
    else yield* call('mkdir', path, 0o700);
    const remake = (inner: RemovedTree): Task<void> =>
      this.#remake(inner, child(path, lastPartOf(inner.origin)), inner.row.mode);
    yield* mapTasks(inside.filter(isFile), remake);
    for (const inner of inside) if (!isFile(inner)) yield* remake(inner);
    yield* succeeds(NO_MODES, call('lchown', path, uid, gid));
    if (kind === 'symlink') return;
    yield* succeeds(NO_MODES, call('chmod', path, mode));
    yield* space.syncFolders([path]);
  }
}

const isFile = ({ row }: RemovedTree): boolean => row.kind === 'file';

/** Also what was written again with the same bytes, or changed back, may be in memory only. */
function* syncUpdated(space: Workspace, updates: Updates): Task<void> {
  const changed = [...updates].filter(([, row]) => row?.kind !== 'ignored');
  const named = (kind: Row['kind']): string[] => changed.flatMap(([name, row]) => (row?.kind === kind ? name : []));
  const folders = [...named('folder'), ...changed.map(([name]) => parentOf(name))];
  yield* together(
    mapTasks(named('file'), (name) => tolerate(NOTHING_THERE, space.syncFile(space.pathOf(name)))),
    space.syncFolders(folders.map((name) => space.pathOf(name))),
  );
}

/** A scope as it was, and the rows that differ now. */
export interface ScopeChanges {
  readonly before: Listing;
  readonly updates: Updates;
}

/**
 * Gives the steps, and what could not be backed up. All that they call done is synced, and so are their backups, but for
 * their names in the state folder.
 */
export function* recordChanges(
  space: Workspace,
  { before, updates }: ScopeChanges,
): Task<{ steps: Step[]; lost: Unrestored[] }> {
  const unfinished = space.journal.state.unfinished as Unfinished;
  const [recorder, first] = [new Recorder(space, unfinished.id, before), nextStepOf(unfinished)];
  const [steps] = yield* together(
    mapTasks(
      deedsOf(before, updates, unfinished.id),
      (deed, index) => naming(deed.path, recorder.stepFor(deed, first + index)),
      8,
    ),
    syncUpdated(space, updates),
  );
  return { steps, lost: recorder.lost };
}

/** Ends the open scope of a transaction that is about to be undone. Gives what cannot be restored, if it `mayLose`. */
export function* recordForUndo(
  space: Workspace,
  changes: ScopeChanges | undefined,
  mayLose: boolean,
): Task<Unrestored[]> {
  yield* space.verifyLocks();
  // A `done` record whose sync failed may be on disk. It must go before the backups that it names are made anew.
  yield* space.journal.prepare();
  const { steps = [], lost = [] } = changes ? yield* recordChanges(space, changes) : {};
  if (lost.length > 0 && !mayLose) throw cannotUndo(space.state.content, lost);
  yield* space.verifyLocks();
  yield* space.syncFolders([space.state.path]);
  // If there is nothing to undo, no synced record follows, and a power cut must not open the scope again.
  yield* space.journal.append({ is: 'done', waves: wavesOf(steps) });
  return lost;
}

export function cannotUndo(folder: string, lost: readonly Unrestored[]): ExactFsError {
  const paths = lost.map(({ path }) => path).sort();
  const message = `the copy of ${quoteSome(paths)} in ${quote(folder)} is missing or has been altered, so what another program did to it cannot be undone`;
  return new ExactFsError('EXACTFS_CORRUPT', message, { path: folder, paths });
}
