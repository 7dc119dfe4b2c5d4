// Making Linux's NFS and SMB clients ask the server about a path, where they would answer from memory.
// docs/internals/network.md says what each of them remembers.

import type { Stats } from 'node:fs';
import { dirname } from 'node:path';
import { attempt, type Task } from '../../tasks/task.js';
import { plainCall } from '../call.js';
import { READ } from '../files.js';
import type { NetworkProtocol } from '../filesystems.js';
import { absolute, child, MOST_LINKS } from '../paths.js';
import { cachedStat, doubtName, reopen } from './client-cache.js';
import { isOnSmbServer } from './smb.js';

/** What the server has under a name. It is a `ghost` if there is nothing, and the client goes on saying otherwise. */
export type Sighting = Stats | 'ghost' | undefined;

export interface Look {
  /** What must be current: that the client knows of the `name` at all, which `entry` has it, or that entry's `stat` too. */
  readonly at: 'name' | 'entry' | 'stat';
  /** Whether a final symlink stands for its target. */
  readonly follows?: boolean;
}

/** SMB sends whole paths to the server, so a folder on the way need only be known of. */
function* passThrough(protocol: NetworkProtocol, path: string): Task<Stats | undefined> {
  const stats = yield* cachedStat(path);
  if (stats?.isDirectory() && (protocol === 'smb' || (yield* attempt(reopen(path, READ))).ok)) return stats;
  yield* doubtName(path);
  return yield* cachedStat(path);
}

/** A failure is left for the caller's own call to meet. */
function* lookAtName(protocol: NetworkProtocol, path: string, { at }: Look): Task<Sighting> {
  const known = at === 'name' ? yield* cachedStat(path) : undefined;
  if (known) return known;
  yield* doubtName(path);
  const stats = yield* cachedStat(path);
  if (at === 'name' || !stats || !(stats.isFile() || stats.isDirectory())) return stats;
  if (protocol === 'smb') return (yield* isOnSmbServer(path, stats)) ? stats : 'ghost';
  if (at === 'stat') yield* attempt(reopen(path, READ));
  return stats;
}

/** Looks at each name from the folder `top` down to `path`, and where symlinks lead. */
export function* lookAgain(
  protocol: NetworkProtocol,
  top: string,
  path: string,
  look: Look,
  links = 0,
): Task<Sighting> {
  const names = path.slice(top.length).split('/').filter(Boolean);
  for (let reached = top; ; reached = child(reached, names.shift() as string)) {
    const isOnTheWay = names.length > 0;
    let found = yield* isOnTheWay ? passThrough(protocol, reached) : lookAtName(protocol, reached, look);
    if (typeof found === 'object' && found.isSymbolicLink() && (look.follows || isOnTheWay) && links < MOST_LINKS) {
      const text = yield* attempt(plainCall('readlink', reached));
      const further: Look = isOnTheWay ? { at: 'stat', follows: true } : look;
      if (text.ok) found = yield* lookAgain(protocol, '/', absolute(text.value, dirname(reached)), further, links + 1);
    }
    if (!isOnTheWay || typeof found !== 'object') return found;
  }
}
