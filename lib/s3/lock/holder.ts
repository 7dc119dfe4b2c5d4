// One call's writes to a lock: taking it, renewing it and giving it up.
//
// The lock is one line of JSON, which docs/internals/s3.md describes. It is never deleted, since its token must keep
// growing. No two writes have the same content, so an ETag never comes back and a late request never lands. If someone
// deletes it while it is held, a second holder can enter until the first one's next renewal.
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
import { readWhole, type WholeObject } from '../bucket/download.js';
import {
  BUSY_PATIENCE,
  backOff,
  type Failure,
  isFailure,
  isRefusal,
  isTooFrequent,
  whileBusy,
} from '../bucket/failure.js';
import { putIfPresent } from '../bucket/put-if-present.js';
import { conditionOn, mayPass } from '../conditional/conditional-write.js';
import { type ProbeResult, recheck } from '../conditional/probe.js';

const FORMAT = { format: 'exactfs-s3-lock', version: 1 };
/** Shares of `staleAfter`: between renewals; for one request; until the holder is told, which leaves it time to stop. */
const RENEW_AFTER = 0.2;
const REQUEST_TIMEOUT = 0.25;
const LOST_AFTER = 0.8;
const RELEASE_TRIES = 4;
/** The server's times are whole seconds, and its machines may differ by one more. */
const SERVER_ROUNDING = 2000;

export interface LockObject extends WholeObject {
  readonly token: number;
  /** Random, and the same for all writes of one call. */
  readonly owner: string;
  /** Counts the writes of that call. */
  readonly beat: number;
  readonly held: boolean;
  /** The holder's own, since that is what its signal goes by. */
  readonly staleAfter: number;
  /** For messages only. */
  readonly holder: string;
}

function parse(bytes: Buffer): Partial<LockObject & typeof FORMAT> {
  try {
    return Object(JSON.parse(bytes.toString()));
  } catch {
    // What is not JSON is not a lock, which the caller reports.
    return {};
  }
}

/** `undefined` if there is none yet. Throws if the object is not ours to replace. */
export async function readLock(bucket: Bucket, key: string, signal?: AbortSignal): Promise<LockObject | undefined> {
  const found = await readWhole(bucket, key, signal);
  if (!found) return undefined;
  const state = parse(found.bytes);
  const path = `s3://${bucket.name}/${key}`;
  if (state.format === FORMAT.format && state.version !== FORMAT.version) {
    const message = `the lock ${quote(path)} is of a later format than this release knows; upgrade exactfs`;
    throw new ExactFsError('EXACTFS_UNKNOWN_VERSION', message, { path });
  }
  if (state.format !== FORMAT.format || !Number.isSafeInteger(state.token) || !(Number(state.staleAfter) > 0)) {
    const message = `${quote(path)} is not a lock, and was left untouched; give the lock a path of its own`;
    throw new ExactFsError('EXACTFS_CORRUPT', message, { path });
  }
  return { ...(state as LockObject), ...found, etag: found.etag ?? '' };
}

/** Whether the last write to `lock` has surely stood for its `staleAfter`, when the server's clock shows `now`. */
export function isStaleAt(lock: LockObject, now: number): boolean {
  return lock.modified > 0 && now - lock.modified >= lock.staleAfter + SERVER_ROUNDING;
}

export class S3Holder {
  token = 0;
  readonly #lost = new AbortController();
  readonly #owner = randomId();
  readonly #urgent: Bucket;
  #beat = 0;
  /** When each write since the last confirmed one was sent, by its beat. */
  readonly #sentAt = new Map<number, number>();
  #confirmed: { readonly etag?: string; readonly sentAt: number } = { sentAt: -Infinity };
  #renewals: RenewalTimer | undefined;
  #lossTimer: NodeJS.Timeout | undefined;
  #lastFailure: unknown;

  constructor(
    private readonly bucket: Bucket,
    private readonly key: string,
    private readonly path: string,
    private readonly staleAfter: number,
    private readonly finding: ProbeResult,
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
    return clock.monotonic() - this.#confirmed.sentAt;
  }

  /** Whether `found` is this call's own write. If so, it counts as confirmed. */
  recognise(found: LockObject | undefined): boolean {
    if (found?.owner !== this.#owner) return false;
    this.token = found.token;
    this.#confirm(found.beat, found.etag);
    return true;
  }

  /** One try to take the place of `found`. After a failure, only a read can tell whether it worked. */
  take(found: LockObject | undefined, signal?: AbortSignal): Promise<Failure | undefined> {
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
    const outwait = whileBusy(Math.min(this.staleAfter, BUSY_PATIENCE));
    for (let tries = 1; tries <= RELEASE_TRIES; ) {
      try {
        const failure = await this.#write(this.#urgent, this.#confirmed.etag, false);
        if (!failure) return undefined;
        this.#lastFailure = failure;
        mayHaveLanded ||= !isRefusal(failure) && failure.status !== 429;
        if (isTooFrequent(failure) && (await outwait())) continue;
        const found = await readLock(this.#urgent, this.key);
        const isOurs = this.recognise(found);
        // The next holder may have followed a release whose answer was lost, but no one else came before `staleAfter`.
        if (!isOurs && !(mayHaveLanded && wasSafe)) this.#lose('was taken over or removed while it was held');
        if (!isOurs || !found?.held) return undefined;
      } catch (error) {
        this.#lastFailure = error;
        if (!isFailure(error)) return this.#lose('was replaced while it was held');
      }
      await backOff(tries++, 20, 200);
    }
    if (!wasSafe) this.#lose('could not be renewed in time');
    return this.#lastFailure;
  }

  /** Frees the lock if a try that had no answer took it after all. */
  async withdraw(): Promise<void> {
    if (this.#beat > 0 && this.recognise(await readLock(this.#urgent, this.key))) await this.release();
  }

  async #write(bucket: Bucket, over: string | undefined, held: boolean, signal?: AbortSignal) {
    const { token, staleAfter } = this;
    const [beat, holder] = [++this.#beat, `pid ${self().pid} on ${self().hostName.split('/')[0]}`];
    const line = `${JSON.stringify({ ...FORMAT, token, owner: this.#owner, beat, held, staleAfter, holder })}\n`;
    this.#sentAt.set(beat, clock.monotonic());
    try {
      const request = [this.key, Buffer.from(line), conditionOn(over, this.finding), { once: true, signal }] as const;
      // A holder must learn that its lock was removed. For one who takes it, a lock that is gone is as good as a free one.
      const mustExist = this.finding.revives && bucket === this.#urgent;
      const put = await (mustExist ? putIfPresent(bucket, ...request) : bucket.put(...request));
      this.#confirm(beat, put.ETag);
      if (over === undefined) await recheck(this.bucket, this.key, this.finding, put);
      return undefined;
    } catch (error) {
      if (isFailure(error) && (isRefusal(error) || mayPass(error))) return error;
      throw error;
    }
  }

  #confirm(beat: number, etag = ''): void {
    const sentAt = this.#sentAt.get(beat);
    if (sentAt === undefined) return;
    this.#confirmed = { etag, sentAt };
    for (const earlier of this.#sentAt.keys()) if (earlier <= beat) this.#sentAt.delete(earlier);
  }

  async #renew(): Promise<void> {
    try {
      const failure = await this.#write(this.#urgent, this.#confirmed.etag, true);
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
