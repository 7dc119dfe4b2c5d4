// Whether a lock's folder is on a disk of this machine, where calls are quick and inodes and sockets can be believed.

import type { BigIntStats } from 'node:fs';
import { filesystemOf, isBlockDevice } from '../io/filesystems.js';
import { self } from '../io/identity.js';
import { host } from '../io/system.js';
import { immediately, runSync, type Task } from '../tasks/task.js';

export interface Disk {
  readonly dev: bigint;
  readonly ino: bigint;
  readonly isLocal: boolean;
  /** An overlay numbers its folders and devices in its own way, and its sockets cannot be reached from underneath. */
  readonly isOverlay: boolean;
  /** A holder from another pid namespace has been seen in the folder. */
  hasContainers: boolean;
}

const MOST_REMEMBERED = 1000;
const known = new Map<string, Disk>();

/** Asks afresh. Where the kernel is not known, as under a mocked `fs`, no disk counts as local. */
export function* examineDisk(folder: string, stats: BigIntStats): Task<Disk> {
  const { isLocal = false, isOverlay = false } = self().boot === '0' ? {} : yield* filesystemOf(folder, stats.dev);
  const hasContainers = known.get(folder)?.hasContainers ?? false;
  const disk = { dev: stats.dev, ino: stats.ino, isLocal, isOverlay, hasContainers };
  if (known.size >= MOST_REMEMBERED) known.clear();
  known.set(folder, disk);
  return disk;
}

/** Asks once for each folder, and again if another has taken its path. */
export function* diskOf(folder: string, stats: BigIntStats): Task<Disk> {
  const disk = known.get(folder);
  return disk?.dev === stats.dev && disk.ino === stats.ino ? disk : yield* examineDisk(folder, stats);
}

export function isKnownLocal(folder: string): boolean {
  return known.get(folder)?.isLocal === true;
}

/**
 * On a local disk, makes the calls of `task` directly, for an async caller too: each takes a few microseconds, and a
 * trip through the thread pool takes ten times that. `task` must wait for nothing else.
 */
export function directly<T>(folder: string, task: Task<T>): Task<T> {
  return isKnownLocal(folder) ? immediately(() => runSync(task)) : task;
}

/** Network and virtual filesystems have the major number 0. Only Linux is known to keep to that. */
export function isOnBlockDevice({ dev }: BigIntStats): boolean {
  return host.platform === 'linux' && isBlockDevice(dev);
}
