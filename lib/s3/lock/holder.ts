// One call's writes to a lock: taking it, renewing it and giving it up.
//
// A rival takes over only once a write has stood for `staleAfter`, and a write cannot be seen before it was sent. So
// the lock is ours for `staleAfter` from the sending of our last confirmed write, by our own monotonic clock.
import { ExactFsError, quote } from '../../errors/errors.js';
import { randomId } from '../../io/hash.js';
import { self } from '../../io/identity.js';
import { clock } from '../../io/system.js';
import { RenewalTimer } from '../../tasks/renewal-timer.js';
import { timers } from '../../tasks/runtime.js';
import type { Bucket } from '../bucket/bucket.js';
import { type Failure, isFailure } from '../bucket/failure.js';
import { backOff, pause } from '../bucket/waiting.js';
import { conditionOn, isRefusal, mayPass, recheck } from '../conditional/conditional-write.js';
import type { Finding } from '../conditional/probe.js';
import { encodeLock, type FoundLock, readLock } from './lock-object.js';

/** Shares of `staleAfter`: between renewals; for one request; until the holder is told, which leaves it time to stop. */
const RENEW_AFTER = 0.2;
const REQUEST_TIMEOUT = 0.25;
const LOST_AFTER = 0.8;
const RELEASE_TRIES = 4;

export class Holder {
  token = 0;
  readonly #lost = new AbortController();
  readonly #owner = randomId();
  readonly #urgent: Bucket;
  #beat = 0;
  /** When each write since the last confirmed one was sent, by its beat. */
  readonly #sentAt = new Map<number, number>();
  #confirmed: { readonly etag: string; readonly sentAt: number } | undefined;
  #renewals: RenewalTimer | undefined;
  #lossTimer: NodeJS.Timeout | undefined;
  #lastFailure: unknown;

  constructor(
    private readonly bucket: Bucket,
    private readonly key: string,
    private readonly path: string,
    private readonly staleAfter: number,
    private readonly finding: Finding,
  ) {
    this.#urgent = bucket.urgent(staleAfter * REQUEST_TIMEOUT);
  }

  get signal(): AbortSignal {
    return this.#lost.signal;
  }

  /** Whether the last confirmed write is young enough to start work on. */
  get isFresh(): boolean {
    return this.#age < this.staleAfter * LOST_AFTER * 0.5;
  }

  get #age(): number {
    return clock.monotonic() - (this.#confirmed?.sentAt ?? Number.NEGATIVE_INFINITY);
  }

  /** Whether `found` is this call's own write. If so, it counts as confirmed. */
  recognise(found: FoundLock | undefined): boolean {
    if (found?.owner !== this.#owner) return false;
    this.token = found.token;
    this.#confirm(found.beat, found.etag);
    return true;
  }

  /** One try to take the place of `found`. After a failure, only a read can tell whether it worked. */
  take(found: FoundLock | undefined, signal?: AbortSignal): Promise<Failure | undefined> {
    // Starting at the time keeps the token growing even if the object was deleted.
    if (found?.owner !== this.#owner) this.token = found ? found.token + 1 : Math.floor(clock.wall());
    return this.#write(this.bucket, found?.etag, true, signal);
  }

  /** Renews the lock until `release`, and aborts `signal` in good time if that stops working. */
  keep(): void {
    const interval = this.staleAfter * RENEW_AFTER;
    this.#renewals = new RenewalTimer(interval, () => this.#renew());
    this.#renewals.renewIn(interval - this.#age);
    this.#watchAge();
  }

  /** Frees the lock if it is still ours. Gives the failure, if it had to be left to go stale. */
  async release(): Promise<unknown> {
    const wasSafe = this.#age < this.staleAfter;
    timers.clearTimeout(this.#lossTimer);
    await this.#renewals?.stop();
    let mayHaveLanded = false;
    for (let tries = 1; tries <= RELEASE_TRIES; tries++) {
      try {
        const failure = await this.#write(this.#urgent, this.#confirmed?.etag, false);
        if (!failure) return undefined;
        mayHaveLanded ||= !isRefusal(failure);
        this.#lastFailure = failure;
        const found = await readLock(this.#urgent, this.key);
        const isOurs = this.recognise(found);
        // The next holder may have followed a release whose answer was lost, but no one else came before `staleAfter`.
        if (!isOurs && !(mayHaveLanded && wasSafe)) this.#lose('was taken over or removed while it was held');
        if (!isOurs || !found?.held) return undefined;
      } catch (error) {
        this.#lastFailure = error;
        if (!isFailure(error)) return this.#lose('was replaced while it was held');
      }
      await pause(backOff(tries, 20, 200));
    }
    if (!wasSafe) this.#lose('could not be renewed in time');
    return this.#lastFailure;
  }

  /** Frees the lock if a try that had no answer took it after all. */
  async withdraw(): Promise<void> {
    if (this.#beat > 0 && this.recognise(await readLock(this.#urgent, this.key))) await this.release();
  }

  async #write(bucket: Bucket, over: string | undefined, held: boolean, signal?: AbortSignal) {
    const { hostName, pid } = self();
    const [beat, holder] = [++this.#beat, `pid ${pid} on ${hostName.split('/')[0]}`];
    const bytes = encodeLock({
      token: this.token,
      owner: this.#owner,
      beat,
      held,
      staleAfter: this.staleAfter,
      holder,
    });
    this.#sentAt.set(beat, clock.monotonic());
    try {
      const put = await bucket.put(this.key, bytes, conditionOn(over, this.finding), { once: true, signal });
      this.#confirm(beat, put.etag ?? '');
      if (over === undefined) await recheck(this.bucket, this.key, this.finding, put.isVersioned);
      return undefined;
    } catch (error) {
      if (isFailure(error) && (isRefusal(error) || mayPass(error))) return error;
      throw error;
    }
  }

  #confirm(beat: number, etag: string): void {
    const sentAt = this.#sentAt.get(beat);
    if (sentAt === undefined) return;
    this.#confirmed = { etag, sentAt };
    for (const earlier of this.#sentAt.keys()) if (earlier <= beat) this.#sentAt.delete(earlier);
  }

  async #renew(): Promise<void> {
    try {
      const failure = await this.#write(this.#urgent, this.#confirmed?.etag, true);
      this.#lastFailure = failure;
      if (failure && !this.recognise(await readLock(this.#urgent, this.key))) {
        this.#lose('was taken over or removed while it was held');
      }
    } catch (error) {
      // The next renewal may work. If none does, this is the cause of the loss.
      this.#lastFailure = error;
      if (!isFailure(error)) this.#lose('was replaced while it was held');
    }
  }

  #watchAge(): void {
    const left = this.staleAfter * LOST_AFTER - this.#age;
    if (left <= 0) this.#lose('could not be renewed in time, so another host may take it');
    else this.#lossTimer = timers.setTimeout(() => this.#watchAge(), left).unref();
  }

  #lose(what: string): void {
    void this.#renewals?.stop();
    const message = `lock ${quote(this.path)} ${what}; check the work, and raise \`staleAfter\` if this host stalled`;
    this.#lost.abort(new ExactFsError('EXACTFS_LOCK_LOST', message, { path: this.path, cause: this.#lastFailure }));
  }
}
