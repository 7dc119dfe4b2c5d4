// Copying a local folder into a draft. The draft leaves alone each file that already has the content.
import { modeOf } from '../atomic/attributes.js';
import { changedMeanwhile } from '../draft/content.js';
import type { Draft, EditOptions } from '../draft/draft.js';
import { osError } from '../errors/errors.js';
import { call, naming } from '../io/call.js';
import { checkRegular, READ, readInto, readToEnd, withFile } from '../io/files.js';
import { flags } from '../io/system.js';
import { tempOwner } from '../io/temp-names.js';
import { notAFolder } from '../paths/inside.js';
import { folded, lastPartOf, nameIn, parentOf, pathOf } from '../paths/names.js';
import { type Kind, kindOf } from '../paths/walk.js';
import { mapTasks } from '../tasks/concurrent.js';
import type { Content } from '../tasks/data.js';
import { inSyncTask, runAsync, runSync, type Task } from '../tasks/task.js';
import type { Operations } from './operations.js';

/** A larger file is streamed, this much at a time. */
const SLICE = 2 ** 20;
const FILES_AT_ONCE = 8;
/** Set-id bits do not travel: the copy has another owner. */
const PERMISSIONS = 0o777;

/** `name` is relative to the folder that is copied. */
interface LocalEntry {
  readonly name: string;
  readonly kind: Kind;
  readonly mode: number;
}

/** All that is in the folder at `root`, by depth. Symlinks are not followed. A store's state and our temp files are left out. */
function* survey(root: string): Task<LocalEntry[][]> {
  const levels: LocalEntry[][] = [];
  for (let folders = ['']; folders.length > 0; ) {
    const listed = yield* mapTasks(folders, function* (folder) {
      const path = pathOf(root, folder);
      const names = (yield* naming(path, call('readdir', path))).filter((name) => !tempOwner(name));
      return names.map((name) => nameIn(folder, name)).filter((name) => name !== '.exactfs');
    });
    const level = yield* mapTasks(listed.flat(), function* (name) {
      const stats = yield* call('lstatExact', pathOf(root, name));
      if (!stats) throw changedMeanwhile(pathOf(root, name));
      if (kindOf(stats) === 'other') checkRegular(pathOf(root, name), stats);
      return { name, kind: kindOf(stats), mode: modeOf(stats) & PERMISSIONS };
    });
    levels.push(level);
    folders = level.filter(({ kind }) => kind === 'folder').map(({ name }) => name);
  }
  return levels;
}

/** The bytes of an open file, as the kind of iterable that the running task can read. */
function slicesOf(fd: number): Content {
  let position = 0;
  function* next(): Task<IteratorResult<Buffer>> {
    const value = yield* readInto(fd, Buffer.allocUnsafe(SLICE), position);
    position += value.length;
    return { value, done: value.length === 0 } as IteratorResult<Buffer>;
  }
  return inSyncTask()
    ? { [Symbol.iterator]: () => ({ next: () => runSync(next()) }) }
    : { [Symbol.asyncIterator]: () => ({ next: () => runAsync(next()) }) };
}

function copyFile(draft: Draft, path: string, name: string, options: EditOptions): Task<void> {
  return withFile(path, READ | (flags.O_NOFOLLOW ?? 0), function* (fd) {
    const before = yield* call('fstatExact', fd);
    checkRegular(path, before);
    const size = Number(before.size);
    yield* draft.write(name, size > SLICE ? slicesOf(fd) : yield* readToEnd(fd, path, size), options, false);
    const after = yield* call('fstatExact', fd);
    if (after.size !== before.size || after.mtimeNs !== before.mtimeNs) throw changedMeanwhile(path);
  });
}

function* copyEntry(draft: Draft, path: string, name: string, entry: LocalEntry, options: EditOptions): Task<void> {
  options.signal?.throwIfAborted();
  const { kind, mode } = entry;
  const old = yield* draft.stat(name, false);
  if (kind === 'folder') {
    if (!old) return yield* draft.mkdir(name, { mode });
    if (old.type !== 'folder') throw notAFolder(name, 'mkdir');
    return old.mode === mode ? undefined : yield* draft.chmod(name, mode);
  }
  if (old?.type === 'folder') throw osError('EISDIR', 'a folder is there', 'open', name);
  if (old?.type === 'other') checkRegular(name, old);
  const target = kind === 'symlink' ? yield* call('readlink', path) : undefined;
  // A symlink is replaced itself. A write through it would change a file that was not asked for.
  if (old && old.target !== target) yield* draft.remove(name, false, options);
  if (target === undefined) yield* copyFile(draft, path, name, { ...options, mode });
  else if (old?.target !== target) yield* draft.symlink(target, name);
}

/** A store on a disk that ignores case would make one entry of two names that differ only in that. */
function* checkTwins(draft: Draft, top: string, level: readonly LocalEntry[]): Task<void> {
  const counts = new Map<string, number>();
  for (const { name } of level) counts.set(folded(name), (counts.get(folded(name)) ?? 0) + 1);
  for (const { name } of level.filter((entry) => counts.get(folded(entry.name)) !== 1)) {
    if ((yield* draft.list(nameIn(top, parentOf(name)))).includes(lastPartOf(name))) continue;
    throw osError('EEXIST', 'this disk takes another name for the same one', 'open', nameIn(top, name));
  }
}

function* copyLevels(
  draft: Draft,
  root: string,
  levels: LocalEntry[][],
  name: string,
  options: EditOptions,
): Task<void> {
  const copy = (entry: LocalEntry) => {
    const path = pathOf(root, entry.name);
    return naming(path, copyEntry(draft, path, nameIn(name, entry.name), entry, options));
  };
  for (const level of levels) {
    yield* mapTasks(level, copy, FILES_AT_ONCE);
    yield* checkTwins(draft, name, level);
  }
}

/** Copies the folder at the absolute path `root` into the draft's folder `name`. Half a tree is never committed. */
export function* copyIn(
  draft: Draft,
  operations: Operations,
  root: string,
  name: string,
  options: EditOptions,
): Task<void> {
  const levels = yield* survey(root);
  yield* draft.mkdir(name, {});
  yield* operations.vital('a copyIn', copyLevels(draft, root, levels, name.replace(/\/+$/, ''), options));
}
