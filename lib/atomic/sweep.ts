// Removing the temp files of dead writers: on request, and at a process's first write to a folder.
//
// A large folder takes too long to list. So a write there also leaves a marker, under one of a few fixed names, that
// names its temp file, and the first write reads those. A marker is only a hint: losing one leaves litter, no more.
import { basename } from 'node:path';
import { checkOptions } from '../errors/options.js';
import { NO_SYMLINKS } from '../io/abilities.js';
import { ABSENT, call, naming, succeeds, tolerate } from '../io/call.js';
import { readFile, removeFile, withFile, writeAll } from '../io/files.js';
import { hasEnded } from '../io/identity.js';
import { child, type PathLike, toPath } from '../io/paths.js';
import { host } from '../io/system.js';
import { lockTagOf, markerName, tempOwner, witnessedTag } from '../io/temp-names.js';
import { BoundedMap } from '../tasks/bounded-map.js';
import { mapTasks } from '../tasks/concurrent.js';
import { perProcess } from '../tasks/runtime.js';
import { attempt, runAsync, runSync, type Task } from '../tasks/task.js';

/** Gone already, or another user's in a sticky folder. */
const NOT_OURS_TO_REMOVE = ['ENOENT', 'EPERM'];
/** Listing so many entries takes about as long as one synced write. */
const MOST_LISTED = 1000;
const MARKERS = 32;

/** The folders that this process has written to, and whether each was too large to list. */
const visited = perProcess(() => new BoundedMap<string, boolean>(10_000));
/** The markers of this thread's running writes. */
const marked = new Set<string>();

function isAbandoned(name: string): boolean {
  const owner = tempOwner(name);
  return owner !== undefined && name === basename(name) && hasEnded(owner);
}

function* removeAbandoned(folder: string, names: readonly string[]): Task<string[]> {
  const removed: string[] = [];
  const abandoned = names.filter(isAbandoned);
  // `names` may be only a part of the folder, and may be from before a witness's maker took its lock and died.
  const entries = abandoned.some(witnessedTag) ? yield* tolerate(ABSENT, call('readdir', folder)) : undefined;
  const tags = new Set<string | undefined>(entries?.map(lockTagOf));
  for (const name of abandoned) {
    const path = child(folder, name);
    // A lock's witness is the proof that its holder is dead, and goes when the lock is broken. Its name says which lock
    // that is. One of release 0.1 shows only by its second link.
    if (tags.has(witnessedTag(name)) || (yield* call('lstat', path))?.nlink !== 1) continue;
    if (yield* succeeds(NOT_OURS_TO_REMOVE, call('unlink', path))) removed.push(path);
  }
  return removed;
}

function* followMarker(folder: string, marker: string): Task<void> {
  const stats = yield* call('lstat', marker);
  if (!stats || stats.size > 1024) return;
  const name = stats.isFile() ? String(yield* readFile(marker)) : yield* call('readlink', marker);
  if (name !== '' && !isAbandoned(name)) return;
  yield* removeAbandoned(folder, [name]);
  yield* removeFile(marker);
}

function* followMarkers(folder: string, listed?: readonly string[]): Task<void> {
  const names = Array.from({ length: MARKERS }, (_, index) => markerName(index));
  const present = listed ? listed.filter((name) => name[0] === '.' && names.includes(name)) : names;
  yield* mapTasks(present, (name) => attempt(followMarker(folder, child(folder, name))));
}

export function* sweep(given: PathLike, options?: unknown): Task<string[]> {
  if (typeof options === 'object') checkOptions('sweepTempFiles', options, {});
  const folder = toPath(given, 'folder');
  const names = (yield* naming(folder, tolerate(ABSENT, call('readdir', folder)))) ?? [];
  const removed = yield* removeAbandoned(folder, names);
  yield* followMarkers(folder, names);
  return removed;
}

function* sweepOnFirstWrite(folder: string): Task<void> {
  visited().set(folder, false);
  const names = yield* call('readdirUpTo', folder, MOST_LISTED);
  const isLarge = names.length >= MOST_LISTED;
  visited().set(folder, isLarge);
  yield* removeAbandoned(folder, names);
  yield* followMarkers(folder, isLarge ? undefined : names);
}

function* createMarker(marker: string, name: string): Task<void> {
  if (host.platform !== 'win32' && (yield* succeeds(NO_SYMLINKS, call('symlink', name, marker)))) return;
  yield* withFile(marker, 'wx', (fd) => writeAll(fd, Buffer.from(name)));
}

function* mark(folder: string, tempPath: string): Task<string | undefined> {
  for (let index = 0; index < MARKERS; index++) {
    const marker = child(folder, markerName(index));
    if (marked.has(marker)) continue;
    marked.add(marker);
    const outcome = yield* attempt(succeeds(['EEXIST'], createMarker(marker, basename(tempPath))));
    if (outcome.ok && outcome.value) return marker;
    marked.delete(marker);
    if (!outcome.ok) break;
  }
  return undefined;
}

/** Whether a write to `folder` must call `beforeWrite`. Nearly always it need not. */
export function needsSweep(folder: string): boolean {
  return visited().peek(folder) !== false;
}

/** Gives the marker to pass to `afterWrite`, if one was made. Tidying never fails a write. */
export function* beforeWrite(folder: string, tempPath: string): Task<string | undefined> {
  if (visited().peek(folder) === undefined) yield* attempt(sweepOnFirstWrite(folder));
  return visited().peek(folder) ? yield* mark(folder, tempPath) : undefined;
}

export function* afterWrite(marker: string): Task<void> {
  yield* attempt(removeFile(marker));
  marked.delete(marker);
}

/**
 * Removes the temp files that killed writers left in `folder` (not below it), and gives their paths. A file is kept
 * unless its writer is known to be dead, so those of other hosts and pid namespaces stay.
 */
export function sweepTempFiles(folder: PathLike): Promise<string[]>;
export function sweepTempFiles(folder: PathLike, options?: unknown): Promise<string[]> {
  return runAsync(sweep(folder, options));
}

/** The sync twin of {@link sweepTempFiles}. */
export function sweepTempFilesSync(folder: PathLike): string[];
export function sweepTempFilesSync(folder: PathLike, options?: unknown): string[] {
  return runSync(sweep(folder, options));
}
