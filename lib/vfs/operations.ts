// What each operation of a Vfs does.
import type { BigIntStats } from 'node:fs';
import { basename, dirname } from 'node:path';
import { AtomicTempFile } from '../atomic/atomic-temp-file.js';
import { modeOf } from '../atomic/attributes.js';
import { type WriteSettings, writeSettings } from '../atomic/options.js';
import { replaceFile } from '../atomic/write-file.js';
import { invalidArgument, isCommitted, osError } from '../errors/errors.js';
import { ABSENT, call, naming, succeeds, tolerate } from '../io/call.js';
import { checkRegular, close, open, READ, readFile } from '../io/files.js';
import { makeFolders, syncFolder } from '../io/folders.js';
import { type Confined, confine } from '../paths/confine.js';
import { type Name, nameText, notAFolder, wantsFolder } from '../paths/inside.js';
import { advancedMtime, setMtime } from '../stat/ambiguity.js';
import { CacheStat } from '../stat/cache-stat.js';
import { addTombstone, tombstoneOf } from '../stat/tombstones.js';
import { mapTasks, throttled } from '../tasks/concurrent.js';
import { type Data, toContent } from '../tasks/data.js';
import { afterCommit, attempt, type Task, withCleanUp } from '../tasks/task.js';
import { contentOf, isSameFile } from './stage.js';
import { checkSize, VfsFile } from './vfs-file.js';

/** A place, with the name by which the caller asked for it. */
interface NamedPlace extends Confined {
  readonly given: string;
}

function* locate(root: string, name: Name, follow = true): Task<NamedPlace> {
  const given = nameText(name);
  return { ...(yield* naming(given, confine(root, given, follow))), given };
}

/** Whether the name asks for a folder, and something else is there. */
function isMisnamed({ given, stats }: NamedPlace): boolean {
  return stats !== undefined && !stats.isDirectory() && wantsFolder(given);
}

/** A file that must be there. */
function* locateFile(root: string, name: Name): Task<NamedPlace> {
  const place = yield* locate(root, name);
  if (!place.stats) throw osError('ENOENT', 'no such file or directory', 'open', place.given);
  if (isMisnamed(place)) throw notAFolder(place.given);
  checkRegular(place.given, place.stats);
  return place;
}

/** A file that is made if it is not there. To `'wx'`, a symlink is something that is there, wherever it leads. */
function* locateOutput(root: string, name: Name, { flag }: WriteSettings): Task<NamedPlace> {
  const place = yield* locate(root, name, flag !== 'wx');
  if (wantsFolder(place.given)) throw osError('EISDIR', 'only a folder can have this name', 'open', place.given);
  if (place.stats && flag !== 'wx') checkRegular(place.given, place.stats);
  return place;
}

/** An entry to move or remove. A symlink stands for itself. */
function* locateEntry(root: string, name: Name, syscall: string): Task<NamedPlace> {
  const place = yield* locate(root, name, false);
  if (place.name === '') throw invalidArgument(`the path to ${syscall}`, 'inside the root', place.given);
  if (isMisnamed(place)) throw notAFolder(place.given, syscall);
  if (/^\.\.?$/.test(basename(place.given))) throw osError('EINVAL', "it ends in '.' or '..'", syscall, place.given);
  return place;
}

function* syncFolders(name: string, { fsync }: WriteSettings, ...files: Confined[]): Task<void> {
  if (fsync === true) yield* naming(name, mapTasks([...new Set(files.map(({ path }) => dirname(path)))], syncFolder));
}

export function* read(root: string, name: Name): Task<Buffer | undefined> {
  const place = yield* locate(root, name);
  if (!place.stats || isMisnamed(place)) return undefined;
  checkRegular(place.given, place.stats);
  return yield* naming(place.given, throttled(readFile(place.path)));
}

export function* stat(root: string, name: Name): Task<CacheStat> {
  const place = yield* locate(root, name);
  return CacheStat.from(isMisnamed(place) ? undefined : place.stats);
}

export function* list(root: string, name: Name): Task<string[]> {
  const { path, given } = yield* locate(root, name);
  return ((yield* naming(given, tolerate(['ENOENT'], call('readdir', path)))) ?? []).sort();
}

export function* write(root: string, name: Name, data: Data, settings: WriteSettings): Task<void> {
  const content = toContent(data, settings.encoding);
  const { path, given } = yield* locateOutput(root, name, settings);
  yield* replaceFile(path, given, content, settings);
}

export function* copy(root: string, from: Name, to: Name, settings: WriteSettings): Task<void> {
  const source = yield* locateFile(root, from);
  const { path, given } = yield* locateOutput(root, to, settings);
  yield* replaceFile(path, given, contentOf(source.path), { ...settings, mode: source.stats && modeOf(source.stats) });
}

export function* openAtomic(root: string, name: Name, settings: WriteSettings): Task<AtomicTempFile> {
  return yield* AtomicTempFile.opening((yield* locateOutput(root, name, settings)).path, settings);
}

/** The other name of a hard link may be a backup, or a clone's copy: it must keep the bytes that it has. */
function* unshare(path: string, name: string, settings: WriteSettings): Task<BigIntStats | undefined> {
  const { checkAmbig, fsync, xattrs } = settings;
  try {
    yield* replaceFile(path, name, contentOf(path), writeSettings({ checkAmbig, fsync, xattrs }));
  } catch (error) {
    // The copy is not the change that the caller asked for.
    if (isCommitted(error)) Reflect.deleteProperty(error as object, 'committed');
    throw error;
  }
  return yield* naming(name, call('lstatExact', path));
}

export function* openInPlace(root: string, asked: Name, how: 'r' | 'r+' | 'a', settings: WriteSettings): Task<VfsFile> {
  if (!['r', 'r+', 'a'].includes(how)) throw invalidArgument('the way to open', "'r', 'r+', 'a' or 'w'", how);
  const place = yield* how === 'a' ? locateOutput(root, asked, settings) : locateFile(root, asked);
  const { path, given: name } = place;
  let { stats } = place;
  if (how !== 'r' && stats && stats.nlink > 1n) stats = yield* unshare(path, name, settings);
  if (!stats) yield* naming(name, makeFolders(dirname(path), settings.fsync));
  const fd = yield* naming(name, open(path, { r: READ, 'r+': 'r+', a: 'a+' }[how]));
  const made = stats ? undefined : yield* attempt(syncFolders(name, settings, place));
  if (made && !made.ok) {
    yield* attempt(close(fd));
    throw made.error;
  }
  const old = settings.checkAmbig ? (stats ?? tombstoneOf(path)) : undefined;
  return new VfsFile(fd, name, { encoding: settings.encoding, fsync: settings.fsync !== false, old, path });
}

export function* append(root: string, name: Name, data: Data, settings: WriteSettings): Task<void> {
  const content = toContent(data, settings.encoding);
  const file = yield* openInPlace(root, name, 'a', settings);
  yield* withCleanUp(file.writing(content), () => file.closing());
}

export function* truncate(root: string, name: Name, size: number, settings: WriteSettings): Task<void> {
  checkSize('size', size);
  const file = yield* openInPlace(root, name, 'r+', settings);
  yield* withCleanUp(file.truncating(size), () => file.closing());
}

export function* remove(root: string, asked: Name, settings: WriteSettings): Task<void> {
  const place = yield* locateEntry(root, asked, 'remove');
  const name = place.given;
  if (!place.stats) return;
  yield* naming(name, succeeds(ABSENT, call(place.stats.isDirectory() ? 'rmdir' : 'unlink', place.path)));
  if (settings.checkAmbig) addTombstone(place.path, place.stats);
  yield* afterCommit(syncFolders(name, settings, place));
}

/** Whether two paths to one file are two entries. On a disk that folds case they may be two spellings of one. */
function* areTwoEntries(a: string, b: string): Task<boolean> {
  const [first, second] = yield* mapTasks([a, b], (path) => call('statExact', dirname(path)));
  if (first?.ino !== second?.ino) return true;
  const names = yield* call('readdir', dirname(a));
  return names.filter((name) => name === basename(a) || name === basename(b)).length === 2;
}

export function* rename(root: string, fromName: Name, toName: Name, settings: WriteSettings): Task<void> {
  const source = yield* locateEntry(root, fromName, 'rename');
  const target = yield* locateEntry(root, toName, 'rename');
  const { stats, given: from } = source;
  const to = target.given;
  if (!stats) throw osError('ENOENT', 'no such file or directory', 'rename', from);
  if (!stats.isDirectory() && wantsFolder(to)) throw notAFolder(to, 'rename');
  if (source.path === target.path) return;
  if (!target.stats) yield* naming(to, makeFolders(dirname(target.path), settings.fsync));
  const old = settings.checkAmbig && stats.isFile() ? (target.stats ?? tombstoneOf(target.path)) : undefined;
  // Setting the mtime that it has moves its ctime, which tells the filesystem's time. The stamp precedes the rename.
  if (old && (yield* naming(from, setMtime(source.path, stats.mtimeNs, stats.atimeNs)))) {
    const mtime = advancedMtime((yield* naming(from, call('lstatExact', source.path))) ?? stats, old);
    if (mtime !== undefined) yield* naming(from, setMtime(source.path, mtime, stats.atimeNs));
  }
  yield* naming(to, call('rename', source.path, target.path));
  yield* afterCommit(finishRename(source, target, stats, settings));
}

function* finishRename(
  source: NamedPlace,
  target: NamedPlace,
  stats: BigIntStats,
  settings: WriteSettings,
): Task<void> {
  // Between two links to one file, a rename succeeds and does nothing.
  if (isSameFile(stats, target.stats) && (yield* naming(source.given, areTwoEntries(source.path, target.path)))) {
    yield* naming(source.given, succeeds(ABSENT, call('unlink', source.path)));
  }
  if (settings.checkAmbig) addTombstone(source.path, stats);
  yield* syncFolders(target.given, settings, source, target);
}
