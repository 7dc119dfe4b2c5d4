// Waiting for one's chance at a key: behind earlier calls on the same S3Fs, which need no requests to take turns, and
// then against other hosts.
import { ExactFsError, quote } from '../../errors/errors.js';
import { clock } from '../../io/system.js';
import { awaitingOwners, runOwned } from '../../tasks/awaiters.js';
import { BoundedMap } from '../../tasks/bounded-map.js';
import { KeyedQueue, type Turn } from '../../tasks/keyed-queue.js';
import { runAsync } from '../../tasks/task.js';
import type { Bucket } from '../bucket/bucket.js';
import { perClient } from '../bucket/exchange.js';
import { backOff } from '../bucket/failure.js';

const DEFAULT_TIMEOUT = 30_000;
/** A callback may begin to await a call at any time, so one that waits looks for that again and again. */
const RAREST_LOOK = 1000;

/** How long a call waits for its rivals. */
export interface S3WaitOptions {
  /** How long to keep trying, in milliseconds. Default: 30 s. With 0 there is one try. */
  timeout?: number;
  /** Aborting it ends the wait. */
  signal?: AbortSignal;
}

/** For each `Bucket`, the calls that wait, and by name when one last ended. */
const queueOf = perClient(() => ({ calls: new KeyedQueue(), movedAt: new BoundedMap<string, number>() }));

export class Contention {
  readonly #began = clock.monotonic();
  #failures = 0;

  /** Calls of one `name` take turns. `describe` says what this one was waiting for, when it gives up. */
  constructor(
    private readonly bucket: Bucket,
    private readonly name: `${'lock' | 'update'} ${string}`,
    private readonly path: string,
    private readonly options: S3WaitOptions,
    private readonly describe: () => string,
  ) {}

  get timeLeft(): number {
    const { timeout } = this.options;
    // The default timeout is for a call that is stuck, not for one in a long queue that moves.
    const movedAt = timeout === undefined ? queueOf(this.bucket).movedAt.peek(this.name) : undefined;
    return Math.max(this.#began, movedAt ?? -Infinity) + (timeout ?? DEFAULT_TIMEOUT) - clock.monotonic();
  }

  /** Runs `work` once the earlier calls have ended. */
  async inQueue<T>(work: () => Promise<T>): Promise<T> {
    this.options.signal?.throwIfAborted();
    const { calls, movedAt } = queueOf(this.bucket);
    const turn = calls.join([this.name]);
    const run = () => runOwned(this, work).finally(() => movedAt.set(this.name, clock.monotonic()));
    return this.wait(turn)
      .then(run)
      .finally(() => turn.leave());
  }

  /** Waits for `turn`. Fails if the time is up first. */
  async wait(turn: Turn): Promise<void> {
    const pause = () => Math.max(0, Math.min(this.timeLeft, clock.monotonic() - this.#began, RAREST_LOOK));
    while (!(await runAsync(turn.wait(this.options.signal, pause())))) await this.#checkHope();
  }

  /** Pauses before the next try, for at most `longest`. Fails if the time is up. */
  async pause(first: number, longest: number): Promise<void> {
    await this.#checkHope();
    await backOff(++this.#failures, first, Math.min(longest, this.timeLeft), this.options.signal);
  }

  /** Whether this call cannot go on while `other` runs. An update through another `S3Fs` can: it only races. */
  #isBehind(other: unknown): boolean {
    if (!(other instanceof Contention) || other === this || other.name !== this.name) return false;
    const isSameBucket = other.bucket.client === this.bucket.client && other.bucket.name === this.bucket.name;
    return other.bucket === this.bucket || (isSameBucket && this.name.startsWith('lock '));
  }

  /** Fails if the time is up, or if the wait could never end. */
  async #checkHope(): Promise<void> {
    const { path } = this;
    if (this.timeLeft <= 0) {
      const message = `${this.describe()}; waited ${Math.round(clock.monotonic() - this.#began)} ms. Raise \`timeout\``;
      throw new ExactFsError('EXACTFS_LOCK_TIMEOUT', message, { path });
    }
    if ((await awaitingOwners()).some((other) => this.#isBehind(other))) {
      const message = `${quote(path)} is held by a callback that awaits this call, so the wait could never end; do not nest them`;
      throw new ExactFsError('EXACTFS_LOCK_DEADLOCK', message, { path });
    }
  }
}
