// Reading what a network client remembers of one name, and the two ways to make it ask again.

import type { Stats } from 'node:fs';
import { attempt, type Task } from '../../tasks/task.js';
import { plainCall } from '../call.js';

export function* cachedStat(path: string): Task<Stats | undefined> {
  const found = yield* attempt(plainCall('lstat', path));
  return found.ok ? found.value : undefined;
}

/** On NFS this renews the stat, and drops the names in a folder if that has changed. */
export function* reopen(path: string, how: number): Task<void> {
  yield* plainCall('close', yield* plainCall('open', path, how, 0));
}

/**
 * Before a client makes a name, it stops believing what it knows of it: NFS that it is there, and SMB that it is not.
 * The root cannot be linked, so nothing is made. NFSv3 needs this when a folder changes twice in one tick of its clock.
 */
export function* doubtName(path: string): Task<void> {
  yield* attempt(plainCall('link', '/', path));
}
