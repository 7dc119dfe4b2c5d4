// This thread's callers for one lock path. Only the first goes to the disk, and a release wakes it at once.

import { basename } from 'node:path';
import { clock } from '../../io/system.js';
import { nameRun } from '../../tasks/awaiters.js';
import { waitFor } from '../../tasks/concurrent.js';
import { type Run, settle, type Task } from '../../tasks/task.js';
import type { Hold } from '../hold.js';

/** One async caller. */
export class Caller {
  readonly isReader: boolean;
  /** It has found the lock held. */
  isBlocked = false;
  #hasNews = false;
  #wake: (() => void) | undefined;

  constructor(isReader: boolean) {
    this.isReader = isReader;
  }

  wake(): void {
    this.#hasNews = true;
    this.#wake?.();
  }

  /** Sleeps until woken, for at most `milliseconds`. News that came while the caller was busy ends it at once. */
  *sleep(milliseconds: number, signal: AbortSignal | undefined): Task<void> {
    if (!this.#hasNews) {
      const woken = new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
      yield* settle(waitFor(woken, signal, milliseconds));
    }
    this.#hasNews = false;
    signal?.throwIfAborted();
  }
}

/** What a lock is held for. */
export type LockPurpose = 'reading' | 'writing' | 'updateFile';

/** One of this thread's holds. */
export interface OwnHold {
  readonly path: string;
  readonly hold: Hold;
  readonly purpose: LockPurpose;
  /** The async task that took it. */
  readonly run: Run | undefined;
  /** When it was taken, by the monotonic clock. */
  readonly since: number;
}

const foldedName = (path: string): string => basename(path).normalize().toLowerCase();
const queues = new Map<string, ThreadQueue>();

/** It exists while someone in this thread holds the lock, or waits for it asynchronously. */
export class ThreadQueue {
  readonly path: string;
  /** Whether the first caller is in the middle of a try. */
  isTrying = false;
  /** When this thread last released the lock. */
  handedOver: number = Number.NEGATIVE_INFINITY;
  /** More than one for readers, and if a lock was lost and has not been released yet. */
  readonly holds: Set<OwnHold> = new Set();
  readonly #callers = new Set<Caller>();
  readonly #name: string;

  private constructor(path: string) {
    this.path = path;
    this.#name = foldedName(path);
    queues.set(path, this);
  }

  /** Follow this with `join` or `add`. */
  static of(path: string): ThreadQueue {
    return queues.get(path) ?? new ThreadQueue(path);
  }

  static isAnyHeld(): boolean {
    for (const queue of queues.values()) if (queue.holds.size > 0) return true;
    return false;
  }

  /** The queues of all paths that may be spellings of `path`. */
  static like(path: string): ThreadQueue[] {
    const name = foldedName(path);
    return [...queues.values()].filter((queue) => queue.#name === name);
  }

  join(isReader: boolean): Caller {
    const caller = new Caller(isReader);
    this.#callers.add(caller);
    return caller;
  }

  isFirst(caller: Caller): boolean {
    return this.#first() === caller;
  }

  /** Whether `caller` and all who are ahead of it are readers, none of whom has been turned away. */
  isBehindBusyReaders(caller: Caller): boolean {
    for (const other of this.#callers) {
      if (!other.isReader || other.isBlocked) return false;
      if (other === caller) break;
    }
    return true;
  }

  leave(caller: Caller): void {
    const wasFirst = this.isFirst(caller);
    this.#callers.delete(caller);
    if (!wasFirst) return;
    this.isTrying = false;
    this.#moveOn();
  }

  /** Asks the disk, so that a holder who has lost the lock keeps no one waiting. */
  *heldFor(): Task<LockPurpose | undefined> {
    for (const { hold, purpose } of this.holds) if (yield* hold.isOurs()) return purpose;
    return undefined;
  }

  /** Notes that this thread has the lock, until the hold that this returns is released. Its `isOurs` renews. */
  add(hold: Hold, purpose: LockPurpose, afterRelease?: () => Task<void>): Hold {
    const own = { path: this.path, hold, purpose, run: nameRun(), since: clock.monotonic() };
    this.holds.add(own);
    const renew = (): Task<boolean> => hold.renew?.() ?? hold.isOurs();
    return { isOurs: renew, release: () => this.#release(own, afterRelease) };
  }

  *#release(own: OwnHold, afterRelease: (() => Task<void>) | undefined): Task<boolean> {
    const wasOurs = yield* own.hold.release();
    if (afterRelease) yield* afterRelease();
    this.holds.delete(own);
    this.handedOver = clock.monotonic();
    this.#moveOn();
    return wasOurs;
  }

  #first(): Caller | undefined {
    return this.#callers.values().next().value;
  }

  #moveOn(): void {
    if (this.#callers.size > 0) this.#first()?.wake();
    else if (this.holds.size === 0) queues.delete(this.path);
  }
}
