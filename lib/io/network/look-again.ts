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

/** Looks at one name, in a folder that has just been looked at. A failure is left for the caller's own call to meet. */
function* lookAtName(protocol: NetworkProtocol, path: string, isOnTheWay: boolean): Task<Sighting> {
  yield* doubtName(path);
  const stats = yield* cachedStat(path);
  // SMB sends whole paths to the server, so a folder on the way need not be asked about. Opening one would ask nothing.
  const isSmbFolder = protocol === 'smb' && stats?.isDirectory();
  if (!stats || !(stats.isFile() || stats.isDirectory()) || (isSmbFolder && isOnTheWay)) return stats;
  const asked = yield* attempt<unknown>(isSmbFolder ? plainCall('readdirUpTo', path, 1) : reopen(path));
  return !asked.ok && protocol === 'smb' && hasCode(asked.error, 'ENOENT') ? 'ghost' : stats;
}

/** Looks at each name from the folder `top` down to `path`, and where symlinks lead. A final one only if it `follows`. */
export function* lookAgain(
  protocol: NetworkProtocol,
  top: string,
  path: string,
  follows: boolean,
  links = 0,
): Task<Sighting> {
  const names = path.slice(top.length).split('/').filter(Boolean);
  if (names.length === 0) return yield* lookAtName(protocol, top, false);
  if (protocol === 'nfs') yield* lookAtName(protocol, top, true);
  let reached = top;
  let found: Sighting;
  for (const [at, name] of names.entries()) {
    const isOnTheWay = at < names.length - 1;
    reached = child(reached, name);
    found = yield* lookAtName(protocol, reached, isOnTheWay);
    if (typeof found === 'object' && found.isSymbolicLink() && (follows || isOnTheWay) && links < MOST_LINKS) {
      const text = yield* attempt(plainCall('readlink', reached));
      if (text.ok) found = yield* lookAgain(protocol, '/', absolute(text.value, dirname(reached)), true, links + 1);
    }
    if (typeof found !== 'object') break;
  }
  return found;
}

/** Makes the SMB client forget a ghost, whose name it would refuse to make. A file is forgotten once a link from it has failed. */
export function* forgetGhost(path: string): Task<void> {
  const spare = tempPathBeside(path);
  if ((yield* attempt(plainCall('link', path, spare))).ok) return void (yield* attempt(plainCall('unlink', spare)));
  for (let waited = 0; waited < GHOST_LIFE && (yield* cachedStat(path)); waited += 50) yield* sleep(50);
}
