// What updates do under one hold of the lock: one read, their callbacks in order, and one write.
//
// No result is kept back while a later callback waits, since that may be waiting for the result's caller. So a callback
// that outlasts its turn of the event loop is the last of its round, and the results before it are written at once.
import type { WriteSettings } from '../../atomic/options.js';
import { alreadyHolds, findTarget } from '../../atomic/replacement.js';
import { replaceFile } from '../../atomic/write-file.js';
import { ALONE, type QueuedCall, type Slot } from '../../atomic/write-order.js';
import { ExactFsError, hasCode, isCommitted, markCommitted, quote } from '../../errors/errors.js';
import { NO_SPACE, NOT_WRITABLE } from '../../io/abilities.js';
import { naming } from '../../io/call.js';
import { readFile } from '../../io/files.js';
import { clock } from '../../io/system.js';
import { nameRun } from '../../tasks/awaiters.js';
import { throttled } from '../../tasks/concurrent.js';
import { type Content, closeSource, consuming, pump, toContent } from '../../tasks/data.js';
import { isBytes, timers } from '../../tasks/runtime.js';
import { attempt, immediately, type Outcome, type Run, runAsync, settle, type Task, unwrap } from '../../tasks/task.js';
import type { HeldLock, LockOptions } from '../lock.js';

/** The caller's callback. */
export type UpdateCallback = (current: Buffer | undefined) => unknown;

/** One call of `updateFile`. */
export interface Update {
  change: UpdateCallback;
  /** When it was called, by the monotonic clock. */
  readonly called: number;
  end(outcome: Outcome<void>): void;
}

/** All but the callback of an update. */
export interface UpdateSettings {
  /** Absolute, with its symlinks. */
  readonly path: string;
  readonly shown: string;
  readonly settings: WriteSettings;
  readonly locking: LockOptions;
  readonly lockPath: string | undefined;
}

/** After so many milliseconds of callbacks that only compute, other processes get their turn at the lock. */
const LONGEST_ROUND = 1000;

/** The errors that an update survives if it changes nothing. */
export const UNWRITABLE: readonly string[] = [...NOT_WRITABLE, ...NO_SPACE, 'EBUSY', 'EXDEV'];

/** Thrown by a callback of ours that has found its bytes out of date. It keeps its place, and is called in the next round. */
export const READ_AGAIN: unique symbol = Symbol('read again');

const DONE: Outcome<void> = { ok: true, value: undefined };

function isSame(a: Uint8Array | undefined, b: Uint8Array | undefined): boolean {
  return a && b ? Buffer.compare(a, b) === 0 : a === b;
}

/** One hold of the lock. */
export class Round {
  /** The task that is running or awaiting a callback, or reading its result into memory. */
  inCallback: Run | undefined;
  readonly #job: UpdateSettings;
  readonly #target: string;
  /** The lock, or why none could be made. */
  readonly #lock: Outcome<HeldLock>;
  readonly #call: QueuedCall | undefined;
  /** When it stops calling callbacks, so that other processes get the lock and the results so far are written. */
  #deadline = clock.monotonic() + LONGEST_ROUND;
  #onDisk: Buffer | undefined;
  #next: Content | undefined;
  /** Those whose outcome rests on `#next` being written, and how many at their head left the bytes as they were. */
  readonly #unwritten: Update[] = [];
  #unchanged = 0;
  readonly #ended: [Update, Outcome<void>][] = [];
  #earlyWrite: Promise<Outcome<void>> | undefined;
  #hasWritten = false;
  /** A save has taken the place of the results before the running callback. */
  #isSavedOver = false;

  constructor(job: UpdateSettings, target: string, lock: Outcome<HeldLock>, call: QueuedCall | undefined) {
    this.#job = job;
    this.#target = target;
    this.#lock = lock;
    this.#call = call;
  }

  /** Takes updates from the front of `waiting`, releases the lock, and then tells each its outcome. */
  *run(waiting: Update[], previous: Round | undefined): Task<void> {
    const read = yield* attempt(this.#read(previous));
    let count = 0;
    for (const update of waiting) {
      if (!read.ok) this.#ended.push([update, read]);
      else if (!(yield* this.#apply(update, waiting.length === 1 && this.#lock.ok))) break;
      count++;
      // Without a lock nothing will be written, so none may see the result of another.
      if (read.ok && (!this.#lock.ok || clock.monotonic() >= this.#deadline)) break;
    }
    waiting.splice(0, count);
    yield* this.#flush();
    const released = this.#lock.ok ? yield* attempt(this.#lock.value.releasing()) : DONE;
    if (!released.ok && this.#hasWritten) markCommitted(released.error);
    this.#report(released);
  }

  /** During a callback, writes the results before it and tells their callers, for whom it may be waiting. */
  writeEarly(): void {
    if (!this.inCallback || this.#earlyWrite) return;
    this.#deadline = 0;
    this.#earlyWrite = runAsync(this.#flush()).finally(() => this.#report(DONE));
  }

  /** A Sync save cannot wait for the early write. It replaces those results, as if they had been written. */
  noteSave(): void {
    if (!this.inCallback) return;
    this.#isSavedOver = true;
    this.writeEarly();
  }

  get #isReplaced(): boolean {
    return this.#isSavedOver || Boolean(this.#call?.isOvertaken);
  }

  #report(released: Outcome<void>): void {
    for (const [update, outcome] of this.#ended.splice(0)) update.end(outcome.ok ? released : outcome);
  }

  *#read(previous: Round | undefined): Task<void> {
    try {
      if (this.#call) yield* this.#call.takeFile(this.#job.locking.signal);
      // The callbacks that are left must not see a write that was called after them.
      if (previous && this.#call?.isOvertaken) this.#onDisk = previous.#onDisk;
      else this.#onDisk = yield* naming(this.#job.shown, throttled(readFile(this.#target)));
    } finally {
      this.#call?.leaveFile();
    }
  }

  /** Gives `false` if the update is to stay among the waiting. */
  *#apply(update: Update, mayStream: boolean): Task<boolean> {
    this.inCallback = nameRun();
    let made = yield* attempt(this.#resultOf(update, mayStream));
    this.inCallback = undefined;
    const early = this.#earlyWrite ? yield* settle(this.#earlyWrite) : DONE;
    this.#isSavedOver = false;
    if (!made.ok && made.error === READ_AGAIN) {
      if (!this.#isReplaced) return false;
      // The next round would be given the same bytes.
      made = { ok: true, value: undefined };
    }
    // The callback has built on bytes that never reached the file.
    if (made.ok && !early.ok && !isCommitted(early.error)) made = early;
    if (made.ok && made.value) this.#next = made.value;
    if (!made.ok || !this.#next) {
      this.#ended.push([update, made.ok ? DONE : made]);
      return true;
    }
    const isUnchanged = this.#unchanged === this.#unwritten.length && isBytes(this.#next);
    if (isUnchanged && isSame(this.#next as Uint8Array, this.#onDisk)) this.#unchanged++;
    this.#unwritten.push(update);
    return true;
  }

  *#resultOf(update: Update, mayStream: boolean): Task<Content | undefined> {
    const current = (this.#next as Uint8Array | undefined) ?? this.#onDisk;
    // Each callback gets bytes of its own, which it may change or keep.
    const result = update.change(current && Buffer.from(current));
    const making = this.#contentOf(result, mayStream);
    if (Object(result) !== result || isBytes(result) || !this.#call) return yield* making;
    const nextTurn = timers.setImmediate(() => this.writeEarly());
    this.#call.setStalled(true);
    try {
      return yield* making;
    } finally {
      timers.clearImmediate(nextTurn);
      this.#call.setStalled(false);
    }
  }

  *#contentOf(returned: unknown, mayStream: boolean): Task<Content | undefined> {
    const { settings } = this.#job;
    const result = yield* settle(returned);
    if (result === undefined) return undefined;
    try {
      const content = toContent(result, settings.encoding);
      if (mayStream) return content;
      const parts: Buffer[] = [];
      yield* pump(content, (bytes) => immediately(() => void parts.push(Buffer.from(bytes))), settings);
      return Buffer.concat(parts);
    } catch (error) {
      closeSource(result);
      throw error;
    }
  }

  /** Writes the results so far, and notes the outcomes that rest on them. */
  *#flush(): Task<Outcome<void>> {
    const next = this.#next;
    if (!next) return DONE;
    const written = yield* attempt(consuming(next, this.#write(next)));
    this.#hasWritten ||= written.ok;
    const isRefused =
      !written.ok && !isCommitted(written.error) && this.#unchanged > 0 && hasCode(written.error, ...UNWRITABLE);
    const asked = isRefused ? yield* attempt(this.#isAsAsked()) : undefined;
    for (const [index, update] of this.#unwritten.splice(0).entries()) {
      this.#ended.push([update, asked?.ok && asked.value && index < this.#unchanged ? DONE : written]);
    }
    if (isBytes(next)) this.#onDisk = Buffer.from(next.buffer, next.byteOffset, next.length);
    this.#next = undefined;
    this.#unchanged = 0;
    return written;
  }

  /** Whether the file has the bytes that were read, and the mode and owner that a write would give it. */
  *#isAsAsked(): Task<boolean> {
    const { shown, settings } = this.#job;
    const bytes = this.#onDisk as Buffer;
    // A read-only filesystem may refuse a sync, too.
    return yield* alreadyHolds(yield* findTarget(this.#target, shown), bytes, bytes.length, {
      ...settings,
      fsync: false,
    });
  }

  *#write(next: Content): Task<void> {
    const { shown, settings } = this.#job;
    const [lock, call] = [unwrap(this.#lock), this.#call];
    if (this.#isReplaced) return closeSource(next);
    const place = call ?? ALONE;
    const slot: Slot = {
      stall: (task, _mayBeOvertaken, signal) => place.stall(task, true, signal),
      publish: (tempPath, rename) => (this.#isReplaced ? immediately(() => {}) : place.publish(tempPath, rename)),
    };
    try {
      // Before the write is throttled, or it could keep out the very write that it is waiting for.
      if (call) yield* call.takeFile(settings.signal);
      yield* replaceFile(this.#target, shown, next, { ...settings, slot, beforeRename: () => this.#check(lock) });
    } finally {
      call?.leaveFile();
    }
  }

  /** By content, since a stat cannot tell an edit of the same size within one tick. */
  *#check(lock: HeldLock): Task<void> {
    yield* lock.verify();
    const { path, shown } = this.#job;
    // An editor may have replaced a symlink, and left the file that it led to alone.
    const leadsThere = path === this.#target || (yield* findTarget(path, shown)).path === this.#target;
    const isAsRead = leadsThere && isSame(yield* readFile(this.#target), this.#onDisk);
    if (isAsRead || this.#isReplaced) return;
    const message = `${quote(shown)} was changed during the update by someone who did not take its lock; it was left as they saved it, so run the update again`;
    throw new ExactFsError('EXACTFS_CHANGED', message, { path: shown });
  }
}
