// Finds out which conditions a bucket honours. Many servers accept a condition and then ignore it.
import {
  AbortMultipartUploadCommand,
  CompleteMultipartUploadCommand,
  CreateMultipartUploadCommand,
  UploadPartCommand,
} from '@aws-sdk/client-s3';
import { ExactFsError, quote } from '../../errors/errors.js';
import { randomId } from '../../io/hash.js';
import { waitFor } from '../../tasks/concurrent.js';
import { hasVersion, unquoted } from '../bucket/answers.js';
import type { Bucket, PutDetails } from '../bucket/bucket.js';
import { perClient } from '../bucket/exchange.js';
import { backOff, Failure, isFailure, isRefusal, unless } from '../bucket/failure.js';
import { PROBE, parentOf } from '../bucket/keys.js';

const CONTENT = Buffer.from('exactfs-probe 1\n');
const NO_SUCH_ETAG = `"${'0'.repeat(32)}"`;
const MOST_TRIES = 3;

/** `If-None-Match` on a PUT; that and `If-Match` on a PUT; `If-None-Match` at the end of a multipart upload. */
export type Ability = 'create' | 'replace' | 'createInParts';

/** For a condition that is taken on trust. It is called versioned, so that a version in an answer asks for no test. */
export const UNTESTED: ProbeResult = { isHonoured: true, isVersioned: true, spell: (etag) => etag };

export interface ProbeResult {
  readonly isHonoured: boolean;
  readonly isVersioned: boolean;
  /** Whether a PUT with `If-Match` is carried out if the object is missing. `putIfPresent` makes up for that. */
  readonly revives?: boolean;
  /** Writes an ETag as this server wants it in `If-Match`. */
  readonly spell: (etag: string) => string;
}

const asGiven = UNTESTED.spell;

/** Whether a request was carried out, was refused for its condition, or has a condition that the server lacks. */
export async function tryCondition(request: () => Promise<unknown>): Promise<'done' | 'refused' | 'unknown condition'> {
  for (let tries = 1; ; tries++) {
    try {
      await request();
      return 'done';
    } catch (error) {
      if (!isFailure(error)) throw error;
      if (isRefusal(error)) return 'refused';
      if (error.status === 501) return 'unknown condition';
      if (error.status !== 409 || tries === MOST_TRIES) throw error;
    }
    await backOff(tries, 50, 200);
  }
}

async function completesDespiteMarker(bucket: Bucket, Key: string): Promise<boolean> {
  const object = { Bucket: bucket.name, Key };
  const { UploadId } = await bucket.send('CreateMultipartUpload', new CreateMultipartUploadCommand(object));
  const upload = { ...object, UploadId };
  try {
    const part = new UploadPartCommand({ ...upload, PartNumber: 1, Body: CONTENT });
    const Parts = [{ PartNumber: 1, ETag: (await bucket.send('UploadPart', part)).ETag }];
    const complete = new CompleteMultipartUploadCommand({ ...upload, MultipartUpload: { Parts }, IfNoneMatch: '*' });
    return (await tryCondition(() => bucket.send('CompleteMultipartUpload', complete))) !== 'refused';
  } finally {
    await Promise.allSettled([bucket.send('AbortMultipartUpload', new AbortMultipartUploadCommand(upload))]);
  }
}

/** Lets `use` have a key beside `key`, where the caller's rights are likely to reach, and deletes its object. */
async function withMarker<T>(bucket: Bucket, key: string, use: (marker: string) => Promise<T>): Promise<T> {
  const marker = `${parentOf(key)}${PROBE}${randomId().slice(0, 12)}`;
  try {
    return await use(marker);
  } catch (error) {
    if (!isFailure(error, 'EACCES')) throw error;
    const remedy = `the bucket must be tested first, so allow writing ${quote(`${parentOf(key)}${PROBE}*`)}`;
    throw new Failure(error.code, `${error.message}; ${remedy}`, error.status, error.cause);
  } finally {
    // Credentials that may not delete leave it. It is small, and `readdir` does not show it.
    await Promise.allSettled([bucket.delete(marker)]);
  }
}

/** Every PUT has the same content, so it does not matter how often the SDK sends it. */
async function probe(bucket: Bucket, marker: string, ability: Ability): Promise<ProbeResult> {
  let stored: { ETag?: string; VersionId?: string } = {};
  const put = (condition: PutDetails) =>
    tryCondition(async () => (stored = await bucket.put(marker, CONTENT, condition)));
  async function find(): Promise<ProbeResult['spell'] | undefined> {
    if ((await put({ IfNoneMatch: '*' })) === 'unknown condition') return undefined;
    if (ability === 'createInParts') return (await completesDespiteMarker(bucket, marker)) ? undefined : asGiven;
    if ((await put({ IfNoneMatch: '*' })) !== 'refused') return undefined;
    if (ability === 'create') return asGiven;
    const etag = stored.ETag ?? (await bucket.head(marker))?.etag ?? '';
    for (const spell of [asGiven, unquoted]) {
      if ((await put({ IfMatch: spell(etag) })) !== 'done') continue;
      return (await put({ IfMatch: spell(NO_SUCH_ETAG) })) === 'refused' ? spell : undefined;
    }
    if (!(await bucket.head(marker))) throw new Failure('EIO', 'the object that tests the bucket was removed at once');
    return undefined;
  }
  async function makesMarker(): Promise<boolean> {
    const condition = { IfMatch: NO_SUCH_ETAG };
    const putOnce = async () => (stored = await bucket.put(marker, CONTENT, condition, { once: true }));
    const outcome = await tryCondition(putOnce).catch(() => 'failed');
    if (outcome !== 'failed') return outcome === 'done';
    // From here on a refusal may mean that an earlier attempt has made the marker.
    return (await put(condition)) === 'done' || (await unless('EACCES', bucket.head(marker))) !== undefined;
  }
  const revives = ability === 'replace' && (await makesMarker());
  const spell = await find();
  return { isHonoured: spell !== undefined, revives, isVersioned: hasVersion(stored), spell: spell ?? asGiven };
}

/** By client, then by bucket and ability. A probe that failed is not kept. */
const findings = perClient(() => new Map<string, Promise<ProbeResult>>());

/** What the bucket does with a condition. The first call for a client and a bucket finds out, beside `key`. */
export function findOut(bucket: Bucket, key: string, ability: Ability, signal?: AbortSignal): Promise<ProbeResult> {
  const known = findings(bucket.client);
  const name = `${bucket.name}/${ability}`;
  if (!known.has(name)) {
    const runOnce = () => withMarker(bucket, key, (marker) => probe(bucket, marker, ability));
    // A refusal lasts as long as the client, so it must not rest on one bad answer, or on a marker that someone removed.
    const run = () => runOnce().then((first) => (first.isHonoured ? first : runOnce()));
    const wider = ability === 'create' ? known.get(`${bucket.name}/replace`) : undefined;
    const finding = wider?.then((found) => (found.isHonoured ? found : run()), run) ?? run();
    known.set(name, finding);
    finding.catch(() => known.delete(name));
  }
  return waitFor(known.get(name) as Promise<ProbeResult>, signal) as Promise<ProbeResult>;
}

/** Makes the next call find out afresh, after a sign that the bucket's settings have changed. */
export function forgetFindings(bucket: Bucket): void {
  const known = findings(bucket.client);
  for (const name of known.keys()) if (name.startsWith(`${bucket.name}/`)) known.delete(name);
}

/** Like {@link findOut}, but refuses where the condition would be ignored. */
export async function demand(
  bucket: Bucket,
  key: string,
  ability: Ability,
  signal?: AbortSignal,
): Promise<ProbeResult> {
  const finding = await findOut(bucket, key, ability, signal);
  if (finding.isHonoured) return finding;
  const remedy =
    ability === 'createInParts'
      ? 'pass the content as bytes, or raise `partSize` above its size'
      : `use a ${finding.isVersioned ? 'bucket without versioning, or a ' : ''}server that supports conditional writes`;
  const request = ability === 'createInParts' ? 'an upload in parts' : 'a write';
  const message =
    `bucket ${quote(bucket.name)} does not honour conditions on ${request}, so two writers of ${quote(key)} could ` +
    `both succeed; ${remedy}`;
  throw new ExactFsError('EXACTFS_UNSUPPORTED', message);
}

/** Versioning turns conditions off on some servers, so a bucket that has begun to keep versions is tested again. */
export async function recheck(
  bucket: Bucket,
  key: string,
  finding: ProbeResult,
  answer?: object,
): Promise<ProbeResult> {
  if (!hasVersion(answer) || finding.isVersioned) return finding;
  forgetFindings(bucket);
  return demand(bucket, key, 'replace');
}

/** The time, in whole seconds, by the clock that stamps the bucket's objects. */
export function serverTime(bucket: Bucket, key: string): Promise<number | undefined> {
  return withMarker(bucket, key, async (marker) => {
    await tryCondition(() => bucket.put(marker, CONTENT, { IfNoneMatch: '*' }));
    return (await bucket.head(marker))?.modified;
  });
}
