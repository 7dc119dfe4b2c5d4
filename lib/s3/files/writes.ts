// Writing one file: the checks that node:fs would make, then the upload.
import { Writable } from 'node:stream';
import { quote } from '../../errors/errors.js';
import { clock } from '../../io/system.js';
import { waitFor } from '../../tasks/concurrent.js';
import { type Content, closeSource, type Data, toContent } from '../../tasks/data.js';
import { isBytes } from '../../tasks/runtime.js';
import type { Head } from '../bucket/answers.js';
import type { Bucket, Patience, PutDetails } from '../bucket/bucket.js';
import { readWhole } from '../bucket/download.js';
import { isFailure, naming, refusal, unless } from '../bucket/failure.js';
import { checkLength, keyOf, prefixesOver, prefixOf, type S3Path } from '../bucket/keys.js';
import { Upload, type UploadPlan, upload } from '../bucket/upload.js';
import { conditionally } from '../conditional/conditional-write.js';
import { Contention } from '../conditional/contention.js';
import { type Ability, demand, recheck, UNTESTED } from '../conditional/probe.js';
import type { ListingCache } from '../listing/listing-cache.js';
import { liveView, missingFolders } from '../listing/view.js';
import { toMetadata, type UnixAttributes } from './metadata.js';
import { keepingProperties, notingAcl } from './properties.js';
import { withOwnSignal } from './reads.js';

/** What an `S3Fs` shares with its chroots. */
export interface S3Mount {
  readonly bucket: Bucket;
  readonly cache: ListingCache | undefined;
  readonly unixMetadata: boolean;
  readonly partSize: number;
}

export interface S3Write extends UnixAttributes {
  /** As the caller gave it, for errors. */
  readonly path: string;
  readonly target: S3Path;
  readonly exclusive: boolean;
  /** The properties that the caller set. */
  readonly details: PutDetails;
  readonly encoding?: BufferEncoding | null;
  readonly signal?: AbortSignal;
}

const LONGEST_PAUSE = 1000;
/** The most bytes that an exclusive write sends in one PUT. */
const LARGEST_PUT = 2 ** 31;

/** Asks all its questions at once. Credentials that may write but not list are common, and the write will judge them. */
async function checkPlace(bucket: Bucket, target: S3Path): Promise<void> {
  const view = liveView(bucket);
  const isFile = (key: string) => unless('EACCES', view.file(key));
  const folders = prefixesOver(target.key).filter((prefix) => prefix.length > target.root.length);
  const [isFolder, ...filesOver] = await Promise.all([
    unless('EACCES', view.hasFolder(prefixOf(target.key))),
    ...folders.map((prefix) => isFile(keyOf(prefix))),
  ]);
  // Where another tool has left a file and a folder of one name, both stay writable.
  if (filesOver.some(Boolean)) await missingFolders(view, target);
  if (isFolder && !(await isFile(target.key))) throw refusal('EISDIR');
}

/** S3 would let a file hide a folder, or lie under another file. This refuses both, but never on a cached answer. */
export async function checkWritable({ bucket, cache }: S3Mount, target: S3Path, signal?: AbortSignal): Promise<void> {
  // The cache may be of another release.
  if (cache?.hasRoomFor?.(bucket, target)) return;
  await waitFor(Promise.all([checkPlace(bucket, target), cache?.survey?.(bucket, target)]), signal);
}

/** The upload that takes the place of `old`. */
function planOver(old: Head | undefined, mount: S3Mount, write: S3Write, given = write.details): UploadPlan {
  const { bucket, partSize, unixMetadata } = mount;
  const Metadata = unixMetadata ? { ...given.Metadata, ...toMetadata(write, old?.metadata) } : given.Metadata;
  return { bucket, key: write.target.key, partSize, details: notingAcl({ ...given, Metadata }), signal: write.signal };
}

/** `to`, with its last request put in order among the other changes to its file. */
function publishingInOrder(to: UploadPlan, patience: Patience): UploadPlan {
  return { ...to, publish: (send) => to.bucket.inOrder([to.key], () => to.publish?.(send) ?? send(), patience) };
}

async function prepare(mount: S3Mount, write: S3Write): Promise<UploadPlan> {
  const { bucket, unixMetadata } = mount;
  const { target, exclusive, signal } = write;
  signal?.throwIfAborted();
  checkLength(target.key);
  if (target.folderOnly) throw refusal('EISDIR');
  const checks = Promise.all([
    // For an exclusive write this saves a futile upload.
    exclusive || unixMetadata ? unless('EACCES', bucket.head(target.key)) : undefined,
    checkWritable(mount, target).catch((error) => {
      throw exclusive && error.code === 'EISDIR' ? refusal('EEXIST') : error;
    }),
  ]);
  const old = (await waitFor(checks, signal))?.[0];
  if (!exclusive) return planOver(old, mount, write);
  if (old) throw refusal('EEXIST');
  // Where no marker may be written to test the bucket, the condition is taken on trust.
  const test = (ability: Ability) => unless('EACCES', demand(bucket, target.key, ability, signal));
  const to = conditionally(planOver(old, mount, write), undefined, (await test('create')) ?? UNTESTED);
  // Like any other write, and unlike an update, one that is aborted on its way rejects with the reason.
  const rethrow = (error: unknown) =>
    Promise.reject(signal?.aborted && !Object(error).committed ? signal.reason : error);
  return {
    ...to,
    beforeParts: () => test('createInParts'),
    publish: async (send) => to.publish?.(send).catch(rethrow),
  };
}

/** A stream holds up later changes only while it publishes: its source may be waiting for one of them. */
async function prepareStream(mount: S3Mount, write: S3Write): Promise<UploadPlan> {
  return publishingInOrder(await mount.bucket.inOrder([write.target.key], () => prepare(mount, write), write), write);
}

export async function writeFile(mount: S3Mount, write: S3Write, content: Content): Promise<void> {
  if (!isBytes(content)) return upload(await prepareStream(mount, write), content, write.encoding);
  // More servers honour a condition on one PUT than on an upload in parts.
  const partSize = write.exclusive && content.length <= LARGEST_PUT ? LARGEST_PUT : mount.partSize;
  const send = async () => upload({ ...(await prepare(mount, write)), partSize }, content);
  return mount.bucket.inOrder([write.target.key], send, write);
}

/** A stream that emits `finish` once the object is in place, and leaves the old one if it is destroyed first. */
export function writeStream(mount: S3Mount, request: S3Write, highWaterMark?: number): Writable {
  const report = (done: (error?: Error) => void, work: () => Promise<unknown>) =>
    void naming('open', request.path, work).then(() => done(), done);
  let sending: Upload | undefined;
  const make = (signal?: AbortSignal) =>
    new Writable({
      highWaterMark,
      signal,
      defaultEncoding: request.encoding ?? undefined,
      construct: (done) => report(done, async () => (sending = new Upload(await prepareStream(mount, request)))),
      write: (chunk, _encoding, done) => report(done, () => (sending as Upload).write(chunk)),
      final: (done) => report(done, () => (sending as Upload).finish()),
      destroy(error, done) {
        const aborted = sending?.abort(error ?? new Error('the stream was destroyed before its end'));
        void Promise.resolve(aborted).then(() => done(error));
      },
    });
  return withOwnSignal(request.signal, make);
}

/** Compare and swap: reads the file, makes the next content, and writes that only if nobody came between. */
export async function updateFile(
  mount: S3Mount,
  write: S3Write,
  change: (current: Buffer | undefined) => Data | undefined | PromiseLike<Data | undefined>,
  timeout: number | undefined,
): Promise<void> {
  const { bucket } = mount;
  const { path, target, encoding, signal } = write;
  const { key } = target;
  checkLength(key);
  if (target.folderOnly) throw refusal('EISDIR');
  const describe = () => `${quote(path)} was being changed by others, or the server was too busy, at every try`;
  const contention = new Contention(bucket, `update ${key}`, path, { timeout, signal }, describe);
  // Other changes wait only for the server, so they are never stuck, and the default timeout is not for them.
  const patience = timeout === undefined ? write : contention;

  await contention.inQueue(async () => {
    for (;;) {
      const known = await demand(bucket, key, 'replace', signal);
      const began = clock.monotonic();
      const old = await bucket.inOrder([key], () => readWhole(bucket, key, signal), patience);
      const finding = await recheck(bucket, key, known, old?.answer);
      if (!old) await checkWritable(mount, target, signal);
      const next = await change(old?.bytes);
      if (next === undefined) return;
      try {
        const content = toContent(next, encoding);
        const details = old && (await keepingProperties(bucket, key, old.answer, write.details, signal));
        // A stream is read to its end first: every attempt needs the same bytes, in one request.
        const plan = { ...planOver(old, mount, write, details), partSize: Infinity, mustExist: old && finding.revives };
        const to = conditionally(plan, old, finding);
        return await upload(publishingInOrder(to, patience), content, encoding);
      } catch (error) {
        closeSource(next);
        if (!isFailure(error, 'EEXIST', 'ENOENT')) throw error;
      }
      // Rivals collide for as long as a try takes, so that is the unit of the pause.
      const took = clock.monotonic() - began;
      await contention.pause(Math.max(took, 2), Math.max(LONGEST_PAUSE, 4 * took));
    }
  });
}
