// A lock across hosts, made of conditional writes to one object.
import { markCommitted, messageOf, printable, quote } from '../../errors/errors.js';
import { warn } from '../../errors/report.js';
import { clock } from '../../io/system.js';
import { BoundedMap } from '../../tasks/bounded-map.js';
import { perClient } from '../bucket/exchange.js';
import { backOff, type Failure, isRefusal, isTooFrequent, pause, refusal } from '../bucket/failure.js';
import type { S3Path } from '../bucket/keys.js';
import { Contention, type S3WaitOptions } from '../conditional/contention.js';
import { demand, forgetFindings, recheck, serverTime } from '../conditional/probe.js';
import { checkWritable, type S3Mount } from '../files/writes.js';
import { isStaleAt, type LockObject, readLock, S3Holder } from './holder.js';

/** Options of `S3Fs.withLock`. */
export interface S3LockOptions extends S3WaitOptions {
  /** How long this holder may go without a renewal before another host takes over. Default: 10 s; at least 100 ms. */
  staleAfter?: number;
}

/** A lock in a bucket, while it is held. */
export interface S3Lock {
  /** Aborts, with an `EXACTFS_LOCK_LOST` error, before another host may take over. A frozen process learns it late. */
  readonly signal: AbortSignal;
  /** Greater than that of every earlier holder. Whatever keeps the greatest that it has seen can refuse a stale one. */
  readonly token: number;
}

const FIRST_PAUSE = 20;
/** In a row, other than by losing a race or by coming too soon after another write. */
const MOST_FAILURES = 5;
/** The longest that a waiter goes without looking at the lock. */
const POLL_INTERVAL = 400;
/** How long a host keeps taking a lock again if it has met no rival. The pause then costs a lone host a tenth. */
const LONGEST_STREAK = 10 * POLL_INTERVAL;

/**
 * A host that frees a lock and takes it again at once is always ahead of those who poll, and would starve them. It cannot
 * see them, so it ends each such streak of holds by leaving the lock free for one polling interval.
 */
const streaksOf = perClient(() => new BoundedMap<string, { mustEndAt: number; releasedAt: number }>());

export async function withLock<T>(
  mount: S3Mount,
  target: S3Path,
  path: string,
  fn: (lock: S3Lock) => T | PromiseLike<T>,
  { timeout, signal, staleAfter = 10_000 }: S3LockOptions,
): Promise<T> {
  if (target.folderOnly) throw refusal('EISDIR');
  const { bucket } = mount;
  const { key } = target;
  /** The last write that was seen; when it was first seen; and whether it followed another, so that its holder lives. */
  let seen: { readonly lock: LockObject; readonly since: number; readonly hasMoved: boolean } | undefined;
  const contention = new Contention(bucket, `lock ${key}`, path, { timeout, signal }, () => {
    if (!seen) return `lock ${quote(path)} was held, or the server was too slow, at every try`;
    return `lock ${quote(path)} is held by ${printable(String(seen.lock.holder).slice(0, 200))}`;
  });

  /** `askedAt` is when the read that gave `lock` began, so however slow that was, no age is overstated. */
  async function isStale(lock: LockObject, askedAt: number): Promise<boolean> {
    if (!seen || seen.lock.etag !== lock.etag) seen = { lock, since: clock.monotonic(), hasMoved: seen !== undefined };
    if (askedAt - seen.since >= lock.staleAfter) return true;
    if (contention.timeLeft > 0 || seen.hasMoved) return false;
    // A caller who never waits for `staleAfter` would be kept out for good. The server can tell the age by its own clock.
    return isStaleAt(lock, (await serverTime(bucket, key)) ?? 0);
  }

  /** Takes the lock. Gives whether another host held it meanwhile, or won a race for it. */
  async function contend(holder: S3Holder, firstPause: number): Promise<boolean> {
    /** The last try, unless the lock has been seen in other hands since. */
    let tried: { readonly over: string | undefined; readonly failure: Failure | undefined } | undefined;
    for (let failures = 0, hasMetRival = false; ; ) {
      const askedAt = clock.monotonic();
      const found = await readLock(bucket, key, signal);
      const isUnchanged = tried?.over === found?.etag;
      // A refusal although the object is unchanged is the only sign of versioning that an old object gives on Ceph.
      if (found && isUnchanged && tried?.failure && isRefusal(tried.failure)) forgetFindings(bucket);
      await recheck(bucket, key, await demand(bucket, key, 'replace', signal), found?.answer);
      const isOurs = holder.recognise(found);
      if (isOurs && holder.isFresh) return hasMetRival;
      // Whatever the try was answered: Ceph gives most losers of a race a 500.
      const wasBeaten = tried !== undefined && !isOurs && !isUnchanged;
      const isTaken = found?.held && !isOurs && !(await isStale(found, askedAt));
      if (wasBeaten || isTaken) [failures, hasMetRival] = [0, true];
      if (isTaken) {
        tried = undefined;
        await contention.pause(firstPause, Math.min(POLL_INTERVAL, found.staleAfter / 4));
        continue;
      }
      if (failures === MOST_FAILURES) throw tried?.failure;
      if (failures > 0) await backOff(failures, FIRST_PAUSE, POLL_INTERVAL, signal);
      else if (tried) await contention.pause(FIRST_PAUSE, isTooFrequent(tried.failure) ? POLL_INTERVAL : FIRST_PAUSE);
      if (!found) await checkWritable(mount, target, signal);
      const failure = await holder.take(found, signal);
      if (!failure && holder.isFresh) return hasMetRival;
      tried = { over: found?.etag, failure };
      failures = failure && !isRefusal(failure) && !isTooFrequent(failure) ? failures + 1 : 0;
    }
  }

  return contention.inQueue(async () => {
    const streaks = streaksOf(bucket.client);
    const last = streaks.get(`${bucket.name}/${key}`) ?? { mustEndAt: 0, releasedAt: -Infinity };
    const gapLeft = last.releasedAt + POLL_INTERVAL - clock.monotonic();
    const makesWay = gapLeft > 0 && last.releasedAt >= last.mustEndAt;
    if (makesWay && contention.timeLeft > 0) await pause(Math.min(gapLeft, contention.timeLeft), signal);
    const holder = new S3Holder(bucket, key, path, staleAfter, await demand(bucket, key, 'replace', signal));
    // One who has just had a turn must not poll faster than those who have waited long.
    const hasMetRival = await contend(holder, makesWay ? POLL_INTERVAL : FIRST_PAUSE).catch((error) => {
      // Not awaited, since the server may be why this failed. If it does not work, the lock goes stale.
      void Promise.allSettled([holder.withdraw()]);
      throw error;
    });
    const goesOn = gapLeft > 0 && !makesWay && !hasMetRival;
    const mustEndAt = goesOn ? last.mustEndAt : clock.monotonic() + (hasMetRival ? POLL_INTERVAL : LONGEST_STREAK);
    holder.keep();
    let result: T;
    try {
      // The last holder's writes came from another host, so the cache has not heard of them.
      mount.cache?.forget(bucket);
      result = await fn({ signal: holder.signal, token: holder.token });
    } finally {
      const failure = await holder.release();
      streaks.set(`${bucket.name}/${key}`, { mustEndAt, releasedAt: clock.monotonic() });
      if (failure && !holder.signal.aborted) {
        warn(`lock ${quote(path)} stays taken until it is stale: ${printable(messageOf(failure))}`);
      }
    }
    if (holder.signal.aborted) throw markCommitted(holder.signal.reason);
    return result;
  });
}
