// The owner protocol, which Mercurial follows too: a lock names its holder, and is broken only once that is dead.
import { dirname } from 'node:path';
import { hasCode } from '../../errors/errors.js';
import { ABSENT, call, tolerate } from '../../io/call.js';
import { withSuffix } from '../../io/temp-names.js';
import { attempt, type Task } from '../../tasks/task.js';
import { directly, lockFolder } from '../disk.js';
import { type Hold, type Protocol, Release } from '../hold.js';
import { type Holder, readHolder } from '../holder.js';
import { removeSideFolder, sideFolderOf } from '../side-files.js';
import { create } from './create.js';
import type { Liveness } from './liveness.js';
import { closeGroup } from './reader-group.js';
import { removeWitness } from './witness.js';

/** Each level takes a breaker that died in the middle of breaking the level above. */
const DEEPEST_BREAK = 32;

/**
 * The lock of the one who may remove the lock at `path`. Two that had both seen a dead lock could otherwise both
 * remove it, the second removing the lock that the first has taken since.
 */
export function breakLockOf(path: string): string {
  return withSuffix(path, '.break');
}

/** For the holder of the break lock: removes the lock, unless a reader has joined whose state is not among `states`. */
export function* removeLock(path: string, holder: Holder, states: readonly Liveness[] = ['dead']): Task<boolean> {
  if (holder.group && !(yield* closeGroup(holder.group, states))) return false;
  yield* tolerate(ABSENT, call(holder.protocol === 'heartbeat' ? 'rmdir' : 'unlink', path));
  if (holder.witness) yield* attempt(removeWitness(holder.witness));
  if (holder.group) yield* removeSideFolder(sideFolderOf(path));
  else lockFolder(dirname(path)).hadDeadLock = true;
  return true;
}

/**
 * A sticky folder such as /tmp lets only a dead lock's own user remove it. But no one does that without the break
 * lock, so while the dead lock stands, to hold the break lock is to hold the lock.
 */
function standIn(path: string, { ino, mtimeMs }: Holder, breakLock: Hold): Hold {
  function* stands(): Task<boolean> {
    const stats = yield* call('lstatExact', path);
    return stats?.ino === ino && Number(stats.mtimeMs) === mtimeMs;
  }
  function* isOurs(): Task<boolean> {
    return (yield* stands()) && (yield* breakLock.isOurs());
  }
  function* release(): Task<boolean> {
    const stood = yield* stands();
    return (yield* breakLock.release()) && stood;
  }
  return { isOurs, release };
}

function* removeIfDead(path: string, breakLock: Hold): Task<Hold | undefined> {
  const holder = yield* readHolder(path);
  if (holder?.state !== 'dead') return undefined;
  const removed = yield* attempt(removeLock(path, holder));
  if (removed.ok) return undefined;
  const isClosed = !holder.group || !(yield* call('lstat', holder.group));
  if (isClosed && hasCode(removed.error, 'EPERM', 'EACCES')) return standIn(path, holder, breakLock);
  throw removed.error;
}

/** Removes the lock if it is dead. Gives `false` if another is doing so, and a hold if that is the only way past it. */
export function* breakLock(path: string, depth = 0): Task<Hold | boolean> {
  const hold = depth < DEEPEST_BREAK ? yield* takeExclusive(breakLockOf(path), depth + 1) : undefined;
  if (!hold) return false;
  const outcome = yield* attempt(removeIfDead(path, hold));
  if (outcome.ok && outcome.value) return outcome.value;
  yield* attempt(new Release(hold).run());
  if (!outcome.ok) throw outcome.error;
  return true;
}

/** {@link breakLock} for one who does not want the lock. */
export function* clearIfDead(path: string): Task<boolean> {
  const broken = yield* breakLock(path);
  if (typeof broken === 'object') yield* new Release(broken).run();
  return broken !== false;
}

export function* takeExclusive(path: string, depth = 0): Task<Hold | undefined> {
  const hold = yield* create(path);
  if (hold) return hold;
  const holder = yield* readHolder(path);
  const broken = !holder || (holder.state === 'dead' && (yield* breakLock(path, depth)));
  return broken === true ? yield* create(path) : broken || undefined;
}

/** The holder that a waiter is waiting for: behind a dead lock, that is whoever holds the break lock. */
export function* actualHolder(path: string, depth = 0): Task<Holder | undefined> {
  const holder = yield* readHolder(path);
  const breaker =
    holder?.state === 'dead' && depth < DEEPEST_BREAK && (yield* actualHolder(breakLockOf(path), depth + 1));
  return breaker && breaker.state !== 'dead' ? breaker : holder;
}

export function* isFree(path: string, judge: boolean): Task<boolean> {
  if (!judge) return !(yield* directly(dirname(path), call('lstat', path)));
  const holder = yield* actualHolder(path);
  // Text that cannot be read may be gone, while a network filesystem still remembers the name.
  const isUnread = holder?.protocol === 'owner' && !holder.pid && !holder.isForeign && !holder.isBlank;
  return !holder || holder.state === 'dead' || isUnread;
}

export function exclusiveProtocol(path: string): Protocol {
  return { take: () => takeExclusive(path), isFree: (judge) => isFree(path, judge) };
}
