// Making Linux's NFS and SMB clients ask the server about a path, where they would answer from memory.
// docs/internals/network.md says what each of them remembers.

import type { Stats } from 'node:fs';
import { dirname } from 'node:path';
import { hasCode } from '../../errors/errors.js';
import { sleep } from '../../tasks/concurrent.js';
import { attempt, type Task } from '../../tasks/task.js';
import { plainCall } from '../call.js';
import { READ } from '../files.js';
import type { NetworkProtocol } from '../filesystems.js';
import { absolute, child, MOST_LINKS } from '../paths.js';
import { tempPathBeside } from '../temp-names.js';

/** What the server has under a name. It is a `ghost` if there is nothing, and the client goes on saying otherwise. */
export type Sighting = Stats | 'ghost' | undefined;

/** What a call needs of its path. */
export interface Look {
  /** Whether a final symlink stands for its target. */
  readonly follows?: boolean;
  /** Whether the entry's size and times must be current too, and not only which entry it is. */
  readonly needsStat?: boolean;
}

/** Longer than the second for which the SMB client keeps a name by default. */
const GHOST_LIFE = 1500;

function* cachedStat(path: string): Task<Stats | undefined> {
  const found = yield* attempt(plainCall('lstat', path));
  return found.ok ? found.value : undefined;
}

/** On NFS this also drops the names in a folder, if that has changed. */
function* reopen(path: string): Task<void> {
  const fd = yield* plainCall('open', path, READ, 0);
  yield* plainCall('close', fd);
}

/**
 * Before a client makes a name, it stops believing what it knows of it: NFS that it is there, and SMB that it is not.
 * The root cannot be linked, so nothing is made. NFSv3 needs this when a folder changes twice in one tick of its clock.
 */
function* doubtName(path: string): Task<void> {
  yield* attempt(plainCall('link', '/', path));
}

/** For a name that a call only passes through. SMB sends whole paths to the server, so a folder there need only be known of. */
function* passThrough(protocol: NetworkProtocol, path: string): Task<Stats | undefined> {
  const stats = yield* cachedStat(path);
  if (stats?.isDirectory() && (protocol === 'smb' || (yield* attempt(reopen(path))).ok)) return stats;
  yield* doubtName(path);
  return yield* cachedStat(path);
}

/** For the name that a call works on. A failure is left for that call to meet. */
function* lookAtName(protocol: NetworkProtocol, path: string, { needsStat }: Look): Task<Sighting> {
  yield* doubtName(path);
  const stats = yield* cachedStat(path);
  if (!stats || !(stats.isFile() || stats.isDirectory()) || (protocol === 'nfs' && !needsStat)) return stats;
  // To open a folder asks an SMB server nothing.
  const isSmbFolder = protocol === 'smb' && stats.isDirectory();
  const asked = yield* attempt<unknown>(isSmbFolder ? plainCall('readdirUpTo', path, 1) : reopen(path));
  return !asked.ok && protocol === 'smb' && hasCode(asked.error, 'ENOENT') ? 'ghost' : stats;
}

/** Looks at each name from the folder `top` down to `path`, and where symlinks lead. */
export function* lookAgain(
  protocol: NetworkProtocol,
  top: string,
  path: string,
  look: Look = {},
  links = 0,
): Task<Sighting> {
  const names = path.slice(top.length).split('/').filter(Boolean);
  let reached = top;
  for (;;) {
    const isOnTheWay = names.length > 0;
    let found = yield* isOnTheWay ? passThrough(protocol, reached) : lookAtName(protocol, reached, look);
    if (typeof found === 'object' && found.isSymbolicLink() && (look.follows || isOnTheWay) && links < MOST_LINKS) {
      const text = yield* attempt(plainCall('readlink', reached));
      const further = isOnTheWay ? { follows: true, needsStat: true } : look;
      if (text.ok) found = yield* lookAgain(protocol, '/', absolute(text.value, dirname(reached)), further, links + 1);
    }
    if (!isOnTheWay || typeof found !== 'object') return found;
    reached = child(reached, names.shift() as string);
  }
}

/** Makes the SMB client forget a ghost, whose name it would refuse to make. A file is forgotten once a link from it has failed. */
export function* forgetGhost(path: string): Task<void> {
  const spare = tempPathBeside(path);
  if ((yield* attempt(plainCall('link', path, spare))).ok) return void (yield* attempt(plainCall('unlink', spare)));
  for (let waited = 0; waited < GHOST_LIFE && (yield* cachedStat(path)); waited += 50) yield* sleep(50);
}
