// Moving, copying and removing whole entries: files, symlinks, and folders with all that they hold.
import type { BigIntStats } from 'node:fs';
import { dirname } from 'node:path';
import { type Attributes, applyAttributes, attributesOf, creationMode, modeOf } from '../../atomic/attributes.js';
import { renameOver } from '../../atomic/rename.js';
import { copyXattrs } from '../../atomic/xattrs.js';
import { changedMeanwhile } from '../../draft/content.js';
import { NO_MODES } from '../../io/abilities.js';
import { ABSENT, call, succeeds, tolerate } from '../../io/call.js';
import { sameContent } from '../../io/compare.js';
import { checkRegular, removeFile, withFile, writeAll } from '../../io/files.js';
import { child, isInside } from '../../io/paths.js';
import { host } from '../../io/system.js';
import { nameOf } from '../../paths/names.js';
import { lookAt } from '../../paths/spelling.js';
import { kindOf } from '../../paths/walk.js';
import { mapTasks } from '../../tasks/concurrent.js';
import { attempt, immediately, type Task, withCleanUp } from '../../tasks/task.js';
import { contentOf, type Fill, type Finish, finishFile, stage } from '../../vfs/stage.js';
import { looksLike, versionOf } from '../journal/steps.js';
import type { Workspace } from './workspace.js';

/** Windows makes a read-only file writable to remove one of its names, and with that the others. */
export function mayBeLinked(stats: BigIntStats): boolean {
  return host.platform !== 'win32' || (modeOf(stats) & 0o200) !== 0;
}

function* fillLike(fd: number, path: string, fill: Fill, finish: Finish, model: string): Task<void> {
  yield* fill((bytes) => writeAll(fd, bytes));
  // Copying attributes needs the right to write.
  yield* applyAttributes(fd, yield* call('fstatExact', fd), { mode: 0o600, gid: finish.attributes.gid }, path);
  yield* copyXattrs(model, path, model);
  yield* finishFile(fd, { ...finish, path });
}

/** Makes a file that stands for the file `model`, whose extended attributes it gets if the store keeps those. */
export function stageLike(
  space: Workspace,
  path: string,
  fill: Fill,
  finish: Finish,
  model: string | undefined,
): Task<void> {
  if (model === undefined || !space.settings.xattrs) return stage(path, fill, finish);
  return withFile(path, 'wx', (fd) => fillLike(fd, path, fill, finish, model), creationMode({ mode: 0o600 }));
}

/** Copies `size` bytes of a file, or all, and syncs the copy. */
export function copyFile(
  space: Workspace,
  from: string,
  to: string,
  attributes: Attributes,
  mtimeNs?: bigint,
  size?: number,
): Task<void> {
  return stageLike(
    space,
    to,
    contentOf(from, size),
    { attributes, mtime: () => mtimeNs, fsync: space.syncsFiles },
    from,
  );
}

/** Runs `task`, which changes what a folder holds, also if that is read-only. The folder keeps its mode. */
function* whileOpen(path: string, stats: BigIntStats, task: Task<unknown>): Task<void> {
  const mode = modeOf(stats);
  const isOpened = (~mode & 0o700) !== 0 && (yield* succeeds(NO_MODES, call('chmod', path, mode | 0o700)));
  yield* isOpened ? withCleanUp(task, () => call('chmod', path, mode)) : task;
}

type Copier = (from: string, to: string, stats: BigIntStats) => Task<void>;

function* copyEntries(space: Workspace, from: string, to: string, copy: Copier): Task<void> {
  for (const name of yield* call('readdir', from)) yield* copyMissing(space, child(from, name), child(to, name), copy);
}

/** Copies what `from` has and `to` lacks. `copy` makes each file. */
function* copyMissing(space: Workspace, from: string, to: string, copy: Copier): Task<void> {
  const [stats, there] = [yield* lookAt(from), yield* lookAt(to)];
  if (!stats || (there && !(there.isDirectory() && stats.isDirectory()))) return;
  if (there) yield* whileOpen(to, there, copyEntries(space, from, to, copy));
  else if (stats.isSymbolicLink()) yield* call('symlink', yield* call('readlink', from), to);
  else if (stats.isDirectory()) {
    yield* call('mkdir', to, 0o700);
    yield* copyEntries(space, from, to, copy);
    yield* succeeds(NO_MODES, call('chmod', to, modeOf(stats)));
  } else {
    checkRegular(from, stats);
    return yield* copy(from, to, stats);
  }
  if (!there) yield* succeeds(NO_MODES, call('lchown', to, Number(stats.uid), Number(stats.gid)));
  if (stats.isDirectory()) yield* space.syncFolders([to]);
}

type Removable = (path: string, stats: BigIntStats) => Task<boolean>;

/** Removes whatever is at `path`, or as much as `mayGo`, read-only folders too. It leaves what is mounted inside alone. */
export function* removeTree(path: string, mayGo?: Removable, device?: bigint): Task<void> {
  const stats = yield* lookAt(path);
  if (!stats || (mayGo && !(yield* mayGo(path, stats)))) return;
  if (!stats.isDirectory()) return yield* removeFile(path);
  if (stats.dev === (device ?? stats.dev)) yield* whileOpen(path, stats, removeEntries(path, mayGo, stats.dev, device));
  yield* tolerate(mayGo ? [...ABSENT, 'ENOTEMPTY', 'EEXIST'] : ABSENT, call('rmdir', path));
}

function* removeEntries(path: string, mayGo: Removable | undefined, device: bigint, outer?: bigint): Task<void> {
  // It holds no descriptor, and the outermost level is wide enough to keep the thread pool busy.
  const width = outer === undefined ? 4 : 2;
  yield* mapTasks(yield* call('readdir', path), (name) => removeTree(child(path, name), mayGo, device), width);
}

function isAsBefore(before: BigIntStats | undefined, now: BigIntStats | undefined): boolean {
  return before ? before.ino === now?.ino && looksLike(versionOf(before), now) : !now;
}

function changedAt({ root }: Workspace, path: string): Error {
  return changedMeanwhile(isInside(root, path) ? nameOf(root, path) : path);
}

/** Removes `from`, and throws at the first thing in it that its copy `to` does not hold. */
function* removeCopied(space: Workspace, from: string, to: string): Task<void> {
  yield* removeTree(from, function* (path, stats) {
    const copy = to + path.slice(from.length);
    const isCopied = stats.isDirectory()
      ? (yield* lookAt(copy))?.isDirectory()
      : (yield* isContained(path, copy)) && isAsBefore(stats, yield* lookAt(path));
    if (!isCopied) throw changedAt(space, path);
    return true;
  });
  if (yield* lookAt(from)) throw changedAt(space, from);
}

/**
 * Renames `from` to `to`, for step `n` of transaction `id`. Where the system cannot (between filesystems, or a folder of
 * a container's image), it copies, so that `to` appears whole and is on disk before `from` begins to go.
 *
 * A copy takes time, in which either end may be edited, and a part of `from` may refuse to go. Then `from` is made whole
 * again, the copy goes, and this throws.
 */
export function* transfer(space: Workspace, from: string, to: string, id: string, n = -1): Task<void> {
  if (yield* succeeds(['EXDEV'], space.directly(renameOver(from, to)))) return;
  const copy: Copier = (source, path, stats) => copyFile(space, source, path, attributesOf(stats), stats.mtimeNs);
  const [temp, replaced] = [space.tempBeside(to, id, n), yield* lookAt(to)];
  const made = new Map<string, BigIntStats | undefined>();
  yield* removeTree(temp);
  yield* copyMissing(space, from, temp, function* (source, path, stats) {
    yield* copy(source, path, stats);
    made.set(to + path.slice(temp.length), yield* lookAt(path));
  });
  if (!isAsBefore(replaced, yield* lookAt(to))) {
    yield* removeTree(temp);
    throw changedAt(space, to);
  }
  yield* renameOver(temp, to);
  yield* space.syncFolders([dirname(to)]);
  // What stays in the state folder is waste, which a later commit removes.
  if (isInside(space.state.path, from)) return void (yield* attempt(removeTree(from)));
  const outcome = yield* attempt(removeCopied(space, from, to));
  if (outcome.ok) return;
  // Each file comes back whole, so that after a crash `from` still holds nothing that `to` lacks.
  const spare = space.tempBeside(from, id, n);
  yield* copyMissing(space, to, from, function* (source, path, stats) {
    yield* copy(source, spare, stats);
    yield* renameOver(spare, path);
  });
  yield* removeTree(to, (path, stats) =>
    immediately(() => {
      const ours = made.get(path);
      return !stats.isFile() || (ours !== undefined && looksLike(versionOf(ours), stats));
    }),
  );
  throw outcome.error;
}

/** Whether all that is at `part` is also at `whole`, as when a copying `transfer` was cut off. */
export function* isContained(part: string, whole: string): Task<boolean> {
  const [a, b] = [yield* lookAt(part), yield* lookAt(whole)];
  if (!a || !b || kindOf(a) !== kindOf(b)) return false;
  if (a.isSymbolicLink()) return (yield* call('readlink', part)) === (yield* call('readlink', whole));
  if (!a.isDirectory()) return a.isFile() && a.size === b.size && (yield* sameContent(part, whole));
  for (const name of yield* call('readdir', part))
    if (!(yield* isContained(child(part, name), child(whole, name)))) return false;
  return true;
}
