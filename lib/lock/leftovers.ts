// Clearing what killed holders, breakers and waiters have left beside their locks. None of it keeps anyone out.
import { basename, dirname } from 'node:path';
import { call } from '../io/call.js';
import { hasEnded, self } from '../io/identity.js';
import { child } from '../io/paths.js';
import { clock } from '../io/system.js';
import { lockTagOf } from '../io/temp-names.js';
import { isListening } from '../process/signs-of-life.js';
import { attempt, type Task } from '../tasks/task.js';
import { directly, isKnownLocal, lockFolder } from './disk.js';
import { clearStaleBreaker } from './heartbeat/heartbeat.js';
import { readHolder } from './holder.js';
import { clearIfDead } from './owner/exclusive.js';
import { livenessOf } from './owner/liveness.js';
import { closeGroup, groupsIn } from './owner/reader-group.js';
import { idOf, parseWitness, removeWitness } from './owner/witness.js';
import { isSideFile, removeSideFolder } from './side-files.js';
import { removeDeadTickets } from './wait/tickets.js';

/** A folder with more entries is listed only after a dead lock was found in it. */
const MOST_LISTED = 1000;
/** Milliseconds within which a change to the folder is put down to the callers that are taking turns in it. */
const HAND_OVER = 20;

/** Whether the entry is a temp file, a witness or a socket whose maker is known to be dead. */
function* isOfTheDead(folder: string, name: string): Task<boolean> {
  if (name.endsWith('.exactfs-sock'))
    return isKnownLocal(folder) && (yield* isListening(child(folder, name))) === false;
  const maker = parseWitness(folder, name);
  const { place, pid, thread, birth } = self();
  if (!maker || name.includes(`.${place}-${pid}-${thread}-${birth}-`)) return false;
  const stats = maker.origin && (yield* call('lstatExact', maker.path));
  return stats ? (yield* livenessOf(maker, stats)) === 'dead' : hasEnded(maker);
}

/** `names` must be the whole folder, as listed since the maker's death: until then it could still make its lock. */
function* removeUnlessEvidence(folder: string, dead: string, names: readonly string[]): Task<void> {
  // An unfinished witness says too little to be judged, but its socket speaks for it.
  const name = names.find((each) => each.endsWith(`.${idOf(dead)}.exactfs-tmp`)) ?? dead;
  const origin = parseWitness(folder, name)?.origin;
  if (name !== dead && origin) return;
  // A witness is the proof that a dead lock may be broken. One of release 0.1 shows only by its second link.
  if (name.endsWith('-tmp') && (yield* call('lstat', child(folder, name)))?.nlink !== 1) return;
  for (const lock of origin ? names.filter((each) => lockTagOf(each) === origin.lockTag) : []) {
    const holder = yield* readHolder(child(folder, lock));
    if (holder?.state === 'dead' || holder?.witness === child(folder, name)) return;
  }
  yield* removeWitness(child(folder, name));
}

function* clearSideEntry(path: string): Task<void> {
  if (path.endsWith('.break') && (yield* readHolder(path))?.state === 'dead') yield* clearIfDead(path);
  if (!path.endsWith('.exactfs-lock') || !(yield* call('lstat', path))?.isDirectory()) return;
  yield* removeDeadTickets(path);
  for (const group of yield* groupsIn(path)) yield* closeGroup(group, ['dead']);
  yield* removeSideFolder(path);
}

/** Clears those of `names` in `folder` that are provably leftovers. Each is tried, whatever becomes of the others. */
function* clearLeftovers(folder: string, names: readonly string[]): Task<void> {
  const dead = [];
  for (const name of names.filter((each) => isSideFile(each) || each.endsWith('.break'))) {
    yield* attempt(clearSideEntry(child(folder, name)));
    const judged = yield* attempt(isOfTheDead(folder, name));
    if (judged.ok && judged.value) dead.push(name);
  }
  const all = dead.length > 0 ? yield* call('readdir', folder) : [];
  for (const name of dead) yield* attempt(removeUnlessEvidence(folder, name, all));
}

/**
 * After the release of the lock at `path`. Leftovers have no fixed names, so finding them takes a listing. That is made
 * at this thread's first lock in a folder, and whenever others have changed the folder since its last.
 */
export function* tidyBeside(path: string, staleAfter: number): Task<void> {
  const folder = dirname(path);
  const known = lockFolder(folder);
  const { stats, leftAt, hadDeadLock } = known;
  known.hadDeadLock = false;
  known.leftAt = leftAt === Number.POSITIVE_INFINITY ? leftAt : clock.wall();
  if (!hadDeadLock && leftAt !== undefined && !(stats && stats.mtimeMs > leftAt + HAND_OVER)) return;
  const names = yield* hadDeadLock
    ? call('readdir', folder)
    : directly(folder, call('readdirUpTo', folder, MOST_LISTED));
  if (names.includes(`${basename(path)}.stale`)) yield* attempt(clearStaleBreaker(path, staleAfter));
  yield* clearLeftovers(folder, names);
  known.leftAt = names.length < MOST_LISTED ? clock.wall() : Number.POSITIVE_INFINITY;
}
