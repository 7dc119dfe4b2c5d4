// What this thread remembers of locks and of the folders that they are in.
import type { BigIntStats } from 'node:fs';
import { type Filesystem, filesystemOf, isBlockDevice } from '../io/filesystems.js';
import { self } from '../io/identity.js';
import { noticeNetwork } from '../io/network/network-folders.js';
import { clock, host } from '../io/system.js';
import { BoundedMap } from '../tasks/bounded-map.js';
import { immediately, inSyncTask, runSync, type Task } from '../tasks/task.js';

export interface LockFolder {
  /** Its stats just before our last try at an `owner` lock in it, and its filesystem. */
  stats?: BigIntStats;
  disk?: Filesystem;
  /** A holder from another pid namespace has been seen in it. */
  hasContainers?: boolean;
  /** We have broken a lock in it, and not yet looked for what else the dead have left. */
  hadDeadLock?: boolean;
  /** When we last released a lock in it, by the wall clock. */
  leftAt?: number;
}

const folders = new BoundedMap<string, LockFolder>();

export function lockFolder(path: string): LockFolder {
  return folders.peek(path) ?? folders.set(path, {});
}

/** Asks afresh. Where the kernel is not known, as under a mocked `fs`, it cannot be told. */
export function* diskOf(folder: string, stats: BigIntStats): Task<Filesystem | undefined> {
  const disk = self().boot === '0' ? undefined : yield* filesystemOf(folder, stats.dev);
  lockFolder(folder).disk = disk;
  // It may have been mounted since the folder was first asked.
  if (!disk?.isLocal) yield* noticeNetwork(folder, stats.dev);
  return disk;
}

/** Notes a try at a lock in `path`. Its filesystem is asked for once, and again if another folder has taken the path. */
export function* visit(path: string, stats: BigIntStats): Task<LockFolder> {
  const folder = lockFolder(path);
  if (folder.stats?.dev !== stats.dev || folder.stats.ino !== stats.ino) yield* diskOf(path, stats);
  folder.stats = stats;
  return folder;
}

/** On a local disk calls are quick, and inodes and sockets can be believed. */
export function isKnownLocal(folder: string): boolean {
  return folders.peek(folder)?.disk?.isLocal === true;
}

/** On a local disk, makes the calls of `task` directly, for an async caller too. It must wait for nothing else. */
export function directly<T>(folder: string, task: Task<T>): Task<T> {
  return !inSyncTask() && isKnownLocal(folder) ? immediately(() => runSync(task)) : task;
}

/** macOS keeps the major number in the top byte, and gives higher ones than a disk's to its network filesystems. */
export function isOnBlockDevice({ dev }: BigIntStats): boolean {
  return host.platform === 'darwin' ? dev > 0n && dev >> 24n <= 1n : host.platform === 'linux' && isBlockDevice(dev);
}

const looks = new BoundedMap<string, { readonly look: string; readonly since: number }>();

/** Milliseconds since the lock at `path` was first seen with this `look`, which any new holder or beat must change. */
export function unchangedFor(path: string, look: string): number {
  const before = looks.get(path);
  if (before?.look === look) return clock.monotonic() - before.since;
  looks.set(path, { look, since: clock.monotonic() });
  return 0;
}
