// Whether a wait for a lock is a wait for the caller itself.
import { basename, dirname } from 'node:path';
import { ExactFsError, quote } from '../../errors/errors.js';
import { call } from '../../io/call.js';
import { self } from '../../io/identity.js';
import { absolute, realPath } from '../../io/paths.js';
import { clock } from '../../io/system.js';
import { awaiters, RAREST_LOOK } from '../../tasks/awaiters.js';
import { waitFor } from '../../tasks/concurrent.js';
import { attempt, settle, type Task } from '../../tasks/task.js';
import { type Holder, readHolder } from '../holder.js';
import { type LockPurpose, type OwnHold, ThreadQueue } from './thread-queue.js';

export function deadlock(shown: string, isSync: boolean): ExactFsError {
  const why = isSync
    ? `is held, or being taken, by this same thread (pid ${self().pid}), so a sync wait for it could never end; use the async form`
    : 'is held by a callback that awaits this call, so the wait could never end. Locks are not reentrant: leave out the outer lock';
  return new ExactFsError('EXACTFS_LOCK_DEADLOCK', `lock ${quote(shown)} ${why}, or release it first`, { path: shown });
}

/** For two paths whose last names differ at most in what some disks fold. */
function* isSameLock(a: string, b: string): Task<boolean> {
  if (a === b) return true;
  if ((yield* realPath(dirname(a))) !== (yield* realPath(dirname(b)))) return false;
  if (basename(a) === basename(b)) return true;
  const names = yield* call('readdir', dirname(a));
  const isListedOnce = !names.includes(basename(a)) || !names.includes(basename(b));
  return isListedOnce && Boolean((yield* call('lstat', a)) && (yield* call('lstat', b)));
}

/** Whether a try of this thread's that has yet to finish may have taken the lock, or the break lock. */
function mayBeOurs(holder: Holder | undefined): boolean {
  if (!holder || holder.group) return holder?.state === 'dead';
  if (holder.protocol === 'heartbeat' || holder.state === 'dead') return true;
  const { hostName, pid, thread } = self();
  return holder.hostName === hostName && holder.pid === pid && (holder.thread ?? thread) === thread;
}

/** What this thread holds the lock for, under any name for it. */
export function* ownPurpose(path: string, orIsTaking: boolean): Task<LockPurpose | undefined> {
  for (const queue of ThreadQueue.like(path)) {
    if (!(yield* isSameLock(queue.path, path))) continue;
    const purpose = yield* queue.heldFor();
    if (purpose) return purpose;
    if (orIsTaking && queue.isTrying && mayBeOurs(yield* readHolder(path))) return 'writing';
  }
  return undefined;
}

/** For an async wait: looks whether the holder awaits it. A callback may begin to at any time, so it looks again and again. */
export class DeadlockWatch {
  readonly #path: string;
  readonly #began: number;
  #nextLook = 0;

  constructor(path: string, began: number) {
    this.#path = path;
    this.#began = began;
  }

  /** Only one that was there before the wait can have made the call. */
  #suspects(): OwnHold[] {
    const holds = ThreadQueue.like(this.#path).flatMap((queue) => [...queue.holds]);
    return holds.filter(({ run, since }) => run && since <= this.#began);
  }

  /** How long to sleep, at most, before the next `look`. */
  get pause(): number {
    if (this.#nextLook === 0 && this.#suspects().length === 0) this.#nextLook = Number.POSITIVE_INFINITY;
    return Math.max(1, this.#nextLook - clock.monotonic());
  }

  /** What the holder that awaits the calling task has the lock for, if there is one. */
  *look(): Task<LockPurpose | undefined> {
    const now = clock.monotonic();
    if (now < this.#nextLook) return undefined;
    const suspects = this.#suspects();
    this.#nextLook = now + (suspects.length > 0 ? Math.min(now - this.#began, RAREST_LOOK) : Number.POSITIVE_INFINITY);
    const runs = suspects.length > 0 ? yield* awaiters() : [];
    for (const { run, hold, path, purpose } of suspects) {
      if (run && runs.includes(run) && (yield* isSameLock(path, this.#path)) && (yield* hold.isOurs())) return purpose;
    }
    return undefined;
  }
}

/**
 * `settle`, for a caller who has left to another task its work under the lock that `findLock` gives. If the lock's holder
 * awaits the caller, it fails with `EXACTFS_LOCK_DEADLOCK`, provided that `withdraw` can still call the work off.
 */
export function* settleBehindLock<T>(work: Promise<T>, findLock: () => Task<string>, withdraw: () => boolean): Task<T> {
  // Nearly always the thread holds no lock.
  if (!ThreadQueue.isAnyHeld()) return yield* settle(work);
  const [began, ended] = [clock.monotonic(), Promise.all([work])];
  const early = yield* settle(waitFor(ended, undefined, 1));
  // A fault in the path is the work's to report.
  const found = early ? undefined : yield* attempt(findLock());
  if (!found?.ok) return yield* settle(work);
  for (const watch = new DeadlockWatch(absolute(found.value), began); ; ) {
    if ((yield* watch.look()) && withdraw()) throw deadlock(found.value, false);
    const result = yield* settle(waitFor(ended, undefined, watch.pause));
    if (result) return result[0];
  }
}
