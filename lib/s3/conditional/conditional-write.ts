// A write that lands only on the version that it was made for, and at most once. It stores a history with its object, so
// that a writer whose answer was lost can tell whether its write landed, even after others have followed.
// docs/internals/s3.md has the format.
import { randomBytes } from 'node:crypto';
import { ExactFsError, markCommitted, messageOf, printable, quote } from '../../errors/errors.js';
import { sha256 } from '../../io/hash.js';
import { type Head, type ObjectMetadata, unquoted } from '../bucket/answers.js';
import type { PutDetails } from '../bucket/bucket.js';
import {
  BUSY_PATIENCE,
  backOff,
  type Failure,
  hasStatus,
  isFailure,
  isRefusal,
  isTooFrequent,
  refusal,
  whileBusy,
} from '../bucket/failure.js';
import type { Publish, UploadPlan } from '../bucket/upload.js';
import { forgetFindings, type ProbeResult, recheck } from './probe.js';

const NAME = 'exactfs-writes';
const VERSION = '1';
const MOST_IDS = 128;
const ID_LENGTH = 8;
/** What AWS allows for the names and values of an object's metadata. */
const METADATA_BYTES = 2048;
const MOST_ATTEMPTS = 5;
/** Each silence costs a whole timeout. */
const MOST_SILENCES = 2;
/** After this long, a replacement that is turned away as too frequent counts as beaten. Its caller has a timeout. */
const BUSY_TURN = 3000;

/** The ids of an object's versions, newest first. One that another kind of write made is known by its ETag alone. */
function historyOf(object: Head | undefined): string[] {
  if (!object) return ['none'];
  const [version, ...ids] = object.metadata?.[NAME]?.split(' ') ?? [];
  return version === VERSION && ids.length > 0 ? ids : [sha256(unquoted(object.etag)).slice(0, ID_LENGTH)];
}

/** `metadata` with the history of the write `id` over `base`, as much of it as there is room for. */
function withHistory(metadata: ObjectMetadata | undefined, id: string, base: Head | undefined): ObjectMetadata {
  const result = { ...metadata, [NAME]: VERSION };
  const room = METADATA_BYTES - Buffer.byteLength(Object.entries(result).flat().join(''));
  const count = Math.max(1, Math.min(MOST_IDS, Math.floor(room / (ID_LENGTH + 1))));
  return { ...result, [NAME]: [VERSION, ...[id, ...historyOf(base)].slice(0, count)].join(' ') };
}

/** What the object as it is `now` says of the write `id` over `base`. */
function fateOf(id: string, base: Head | undefined, now: Head | undefined) {
  const history = historyOf(now);
  if (history.includes(id)) return 'landed';
  const versionsSince = history.indexOf(historyOf(base)[0] as string);
  // While the content is the same, whoever wrote it, an attempt that is still on its way can land.
  if (versionsSince >= 0 && now?.etag === base?.etag) return 'not yet';
  return versionsSince > 0 ? 'beaten' : 'unknown';
}

/** Whether the request may have taken effect despite this failure, or may still. */
export function leavesDoubt({ status, code }: Failure): boolean {
  if (status === undefined) return !['ECONNREFUSED', 'ENOTFOUND', 'EAI_AGAIN'].includes(code);
  return status < 300 || (status >= 500 && status !== 501);
}

/** Whether the same request may fare better a moment later: it may have timed out, met a rival's, or come too fast. */
export function mayPass(failure: Failure): boolean {
  return leavesDoubt(failure) || hasStatus(failure, 408, 409, 429) || Object(failure.cause).name === 'RequestTimeout';
}

export function conditionOn(etag: string | undefined, { spell }: ProbeResult): PutDetails {
  return etag === undefined ? { IfNoneMatch: '*' } : { IfMatch: spell(etag) };
}

/** Makes one attempt after another, until it is known whether the write has landed or never will. */
async function land({ bucket, key, signal }: UploadPlan, id: string, base: Head | undefined, send: Publish) {
  const unknown = (cause: unknown): ExactFsError => {
    const path = `s3://${bucket.name}/${key}`;
    const message =
      `it cannot be known whether the write to ${quote(path)} has landed or still will ` +
      `(${printable(messageOf(cause))}); read the file before you repeat the change`;
    return new ExactFsError('EXACTFS_OUTCOME_UNKNOWN', message, { path, cause });
  };
  /** The first failure after which an attempt may have landed. */
  let doubt: unknown;
  /** Whether an attempt had no answer from S3 itself, and so may land later. */
  let isInFlight = false;
  const outwait = whileBusy(base ? BUSY_TURN : BUSY_PATIENCE, signal);
  for (let attempt = 1, silences = 0; ; ) {
    signal?.throwIfAborted();
    let failure: Failure;
    try {
      return await send(true);
    } catch (error) {
      if (!isFailure(error)) throw signal?.aborted || doubt ? unknown(error) : error;
      failure = error;
    }
    const isRefused = isRefusal(failure);
    if (!doubt && !isRefused && !mayPass(failure)) throw failure;
    if (leavesDoubt(failure)) {
      doubt ??= failure;
      isInFlight ||= !hasStatus(failure, 500, 503);
    }
    if (isTooFrequent(failure) && (await outwait().catch(() => false))) continue;
    if (failure.code === 'ETIMEDOUT') silences++;
    // Also after a plain refusal: something on the way may have sent the request twice.
    const fate = await (isRefused ? Promise.resolve() : backOff(attempt, 20, 500, signal))
      .then(async () => fateOf(id, base, await bucket.head(key, signal)))
      .catch((error) => (doubt || isRefused ? 'unknown' : Promise.reject(error)));
    if (fate === 'landed') return undefined;
    // A refusal although the object is unchanged is the only sign of versioning that an old object gives on Ceph.
    if (isRefused && base && fate === 'not yet') forgetFindings(bucket);
    if (fate === 'unknown' && doubt) throw unknown(doubt);
    if (fate !== 'not yet' || (isRefused && !isInFlight)) throw refusal('EEXIST');
    const isSpent = attempt++ === MOST_ATTEMPTS || silences === MOST_SILENCES || isTooFrequent(failure);
    if (isSpent || signal?.aborted || !mayPass(failure)) {
      if (isInFlight) throw unknown(doubt);
      signal?.throwIfAborted();
      throw base && (failure.status === 409 || isTooFrequent(failure)) ? refusal('EEXIST') : failure;
    }
  }
}

/** The upload `to`, made to replace only `base`, or nothing if that is `undefined`. If it is beaten it fails with EEXIST. */
export function conditionally(to: UploadPlan, base: Head | undefined, finding: ProbeResult): UploadPlan {
  const id = randomBytes((ID_LENGTH * 3) / 4).toString('base64url');
  const Metadata = withHistory(to.details?.Metadata, id, base);
  async function publish(send: Publish): Promise<void> {
    // If versioning has just turned conditions off, this write may not be the only winner.
    await recheck(to.bucket, to.key, finding, await land(to, id, base, send)).catch((error) => {
      if (!isFailure(error)) throw markCommitted(error);
    });
  }
  return { ...to, details: { ...to.details, ...conditionOn(base && (base.etag ?? ''), finding), Metadata }, publish };
}
