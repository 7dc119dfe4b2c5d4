// Looking at a lock without taking it.
import type { Bucket } from '../bucket/bucket.js';
import { refusal } from '../bucket/failure.js';
import type { S3Path } from '../bucket/keys.js';
import { isStaleAt, readLock } from './holder.js';

/** Who holds a lock in a bucket. `state`, `alive`, `pid` and `host` mean what they do for a lock on a disk. */
export interface S3LockInfo {
  /** `'dead'` once the server's clock shows that renewals have stopped for `staleAfter`. The next caller then takes it. */
  readonly state: 'dead' | 'unknown';
  /** `false` if `state` is `'dead'`. */
  readonly alive: false | undefined;
  /** The holder's pid, as its own container numbers it. */
  readonly pid: number | undefined;
  /** The name of the holder's host. */
  readonly host: string | undefined;
  /** The token that the holder was given. */
  readonly token: number;
  /** The holder's own, in milliseconds. */
  readonly staleAfter: number;
  /** When it was taken or last renewed, in whole seconds of the server's clock. */
  readonly renewedAt: Date;
}

export async function inspectLock(bucket: Bucket, target: S3Path): Promise<S3LockInfo | undefined> {
  if (target.folderOnly) throw refusal('EISDIR');
  const lock = await readLock(bucket, target.key);
  if (!lock?.held) return undefined;
  const isDead = isStaleAt(lock, lock.answer.exchange.answeredAt);
  const [, pid, host] = /^pid (\d+) on (.*)$/s.exec(lock.holder) ?? [];
  return {
    state: isDead ? 'dead' : 'unknown',
    alive: isDead ? false : undefined,
    pid: pid === undefined ? undefined : Number(pid),
    host,
    token: lock.token,
    staleAfter: lock.staleAfter,
    renewedAt: new Date(lock.modified),
  };
}
