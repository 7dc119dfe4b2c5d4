// Updates of one file that were called together: they wait as one, for their turn in this thread and then for the lock.
import { dirname } from 'node:path';
import { findTarget } from '../../atomic/replacement.js';
import { firstUpdate, landPendingWrites, QueuedCall, type Updater } from '../../atomic/write-order.js';
import { ExactFsError, hasCode, quote } from '../../errors/errors.js';
import { naming } from '../../io/call.js';
import { makeFolders } from '../../io/folders.js';
import { absolute } from '../../io/paths.js';
import { clock } from '../../io/system.js';
import { withSuffix } from '../../io/temp-names.js';
import { whenAborted } from '../../tasks/concurrent.js';
import { attempt, type Outcome, type Run, runSync, type Task } from '../../tasks/task.js';
import { HeldLock } from '../lock.js';
import { DEFAULT_TIMEOUT, LONGEST_PAUSE } from '../wait/contender.js';
import { ownPurpose } from '../wait/deadlock.js';
import { timedOut } from '../wait/messages.js';
import { ThreadQueue } from '../wait/thread-queue.js';
import { Round, UNWRITABLE, type Update, type UpdateSettings } from './round.js';

/** Updates that have the same path and options, and no write between them. */
export class UpdateBatch implements Updater {
  readonly job: UpdateSettings;
  /** Its place among this thread's writes to the path. A sync batch has none. */
  readonly #call: QueuedCall | undefined;
  readonly #waiting: Update[];
  /** Ends its waits: for the caller's signal, or when no update is left. */
  readonly #giveUp = new AbortController();
  #isOpen = true;
  #round: Round | undefined;

  constructor(job: UpdateSettings, first: Update, isAsync: boolean) {
    this.job = job;
    this.#waiting = [first];
    if (!isAsync) return;
    const ahead = firstUpdate(job.path)?.updater as UpdateBatch | undefined;
    this.#call = new QueuedCall(job.path, { updater: this });
    // Under another lock it is a save, since the update ahead could be waiting for it.
    const hasOtherLock = ahead && (ahead.job.lockPath ?? `${job.path}.lock`) !== (job.lockPath ?? `${job.path}.lock`);
    if (hasOtherLock && (ahead.inCallback || ahead.isBehindOwnHolder())) this.#call.turn.skip();
  }

  /** Gives `false` if it is too late. */
  add(update: Update): boolean {
    return this.#isOpen && this.#waiting.push(update) > 0;
  }

  /** Gives `false` if it is too late. */
  withdraw(update: Update): boolean {
    if (this.#round || !this.#waiting.includes(update)) return false;
    if (this.#waiting.length > 1) this.#waiting.splice(this.#waiting.indexOf(update), 1);
    else {
      this.#isOpen = false;
      this.#giveUp.abort();
    }
    return true;
  }

  get inCallback(): Run | undefined {
    return this.#round?.inCallback;
  }

  writeEarly(): void {
    this.#round?.writeEarly();
  }

  noteSave(): void {
    this.#round?.noteSave();
  }

  isBehindOwnHolder(): boolean {
    if (this.#round || !ThreadQueue.isAnyHeld()) return false;
    const held = runSync(attempt(this.#ownPurpose()));
    return held.ok && held.value !== undefined && held.value !== 'updateFile';
  }

  *#ownPurpose(): Task<string | undefined> {
    return yield* ownPurpose(absolute(yield* this.lockPath()), false);
  }

  /** Each update hears of its own outcome. */
  *run(): Task<void> {
    const { signal } = this.job.locking;
    const abort = (): void => this.#giveUp.abort(signal?.reason);
    if (signal?.aborted) abort();
    const stopListening = signal && whenAborted(signal, abort);
    let previous: Round | undefined;
    try {
      while (this.#waiting.length > 0) {
        const started = yield* attempt(this.#startRound());
        if (!started.ok) this.#fail(started);
        else {
          this.#isOpen = false;
          this.#round = started.value;
          this.#call?.noteMove();
          yield* started.value.run(this.#waiting, previous);
          previous = started.value;
          this.#round = undefined;
          this.#call?.noteMove();
        }
      }
    } finally {
      stopListening?.();
      this.#call?.leave();
    }
  }

  /** When an update's wait began. As with any lock, the default timeout starts again whenever the queue moves. */
  #began({ called }: Update = this.#waiting[0] as Update): number {
    return this.job.locking.timeout === undefined ? Math.max(called, this.#call?.movedAt ?? called) : called;
  }

  #timeLeft(update?: Update): number {
    return this.#began(update) + (this.job.locking.timeout ?? DEFAULT_TIMEOUT) - clock.monotonic();
  }

  /** When the first has run out of time, those that were called later go on waiting. Any other error is everyone's. */
  #fail(failure: Outcome<never> & { ok: false }): void {
    const isLate = hasCode(failure.error, 'EXACTFS_LOCK_TIMEOUT') && this.#timeLeft() <= 0;
    const count = isLate ? this.#waiting.findIndex((update) => this.#timeLeft(update) > 0) : -1;
    for (const update of this.#waiting.splice(0, count < 0 ? this.#waiting.length : count)) update.end(failure);
  }

  /** Two names for one file must meet at one lock. */
  *#paths(): Task<{ target: string; lockPath: string }> {
    const { path, shown, lockPath } = this.job;
    const target = (yield* naming(shown, findTarget(path, shown))).path;
    return { target, lockPath: lockPath ?? withSuffix(target, '.lock') };
  }

  *lockPath(): Task<string> {
    return (yield* this.#paths()).lockPath;
  }

  /**
   * A wait for an earlier update, or for a stream, can run out of time. A write of bytes ends by itself. The default
   * timeout is only for a lock that is held: until then, the earlier update alone knows whether other processes are moving.
   */
  *#waitForTurn(call: QueuedCall): Task<void> {
    const { path, shown, locking } = this.job;
    for (let least = 0; !(yield* call.turn.wait(this.#giveUp.signal, Math.max(least, this.#timeLeft()))); ) {
      least = LONGEST_PAUSE;
      const first = firstUpdate(path)?.updater as UpdateBatch;
      const isHeld = first.#round !== undefined;
      if (this.#timeLeft() > 0 || (locking.timeout === undefined && !isHeld)) continue;
      if (!isHeld && call.isBehindStream) {
        const message = `an earlier write to ${quote(shown)} in this thread is still reading its stream; end that, or raise \`timeout\``;
        throw new ExactFsError('EXACTFS_LOCK_TIMEOUT', message, { path: shown });
      }
      if (first === this) continue;
      const lockPath = yield* this.lockPath();
      const subject = { path: absolute(lockPath), shown: lockPath, purpose: 'updateFile' } as const;
      throw yield* timedOut(subject, clock.monotonic() - this.#began(), isHeld || Boolean(yield* this.#ownPurpose()));
    }
  }

  *#startRound(): Task<Round> {
    const { path, shown, settings, locking } = this.job;
    yield* this.#call ? this.#waitForTurn(this.#call) : landPendingWrites(path);
    const { target, lockPath } = yield* this.#paths();
    for (const folder of settings.mkdir ? new Set([dirname(target), dirname(absolute(lockPath))]) : []) {
      yield* naming(shown, makeFolders(folder, settings.fsync));
    }
    const how = { purpose: 'updateFile', began: this.#began() } as const;
    // A signal is slow to make, and no one can withdraw from a sync batch.
    const options = this.#call ? { ...locking, signal: this.#giveUp.signal } : locking;
    const lock = yield* attempt(HeldLock.acquire(lockPath, options, how));
    // Where no lock can be made, an update that changes nothing can still succeed.
    if (!lock.ok && !hasCode(lock.error, ...UNWRITABLE)) throw lock.error;
    return new Round(this.job, target, lock, this.#call);
  }
}
