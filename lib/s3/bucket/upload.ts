// Content of unknown length on its way to one key: a single PUT if it proves small, else a multipart upload. Either
// way the object changes only in the last request, so it changes whole or not at all.
import events from 'node:events';
import { PassThrough } from 'node:stream';
import { AbortMultipartUploadCommand, PutObjectTaggingCommand, type S3Client } from '@aws-sdk/client-s3';
import { ExactFsError, markCommitted } from '../../errors/errors.js';
import { waitFor, whenAborted } from '../../tasks/concurrent.js';
import { type Content, deferErrors, pump } from '../../tasks/data.js';
import { isBytes } from '../../tasks/runtime.js';
import { runAsync, settle } from '../../tasks/task.js';
import type { Bucket, PutDetails } from './bucket.js';
import type { S3Command } from './exchange.js';
import { putIfPresent } from './put-if-present.js';

const MOST_PARTS = 10_000;
/** Large chunks are copied a slice at a time, to bound memory. */
const SLICE = 1024 * 1024;
/** How long a call whose signal has aborted waits for its parts to be discarded. That goes on without it. */
const GRACE_PERIOD = 1000;

/** Sends the request that publishes an object. With `once` it makes one attempt, for a caller who does the retries. */
export type Publish = (once?: boolean) => Promise<object>;

export interface UploadPlan {
  readonly bucket: Bucket;
  readonly key: string;
  readonly partSize: number;
  readonly details?: PutDetails;
  readonly signal?: AbortSignal;
  /** For a single PUT with `If-Match`, on a server that would carry it out although the object is gone. */
  readonly mustExist?: boolean;
  /** Called before the first part is sent. It may refuse an upload in parts. */
  readonly beforeParts?: () => Promise<unknown>;
  /** Wraps the request that publishes the object. */
  readonly publish?: (request: Publish) => Promise<unknown>;
}

/** Call one method at a time, except `abort`. End with `finish` or `abort`. */
export class Upload {
  readonly #failure = new AbortController();
  #chunks: Buffer[] = [];
  #size = 0;
  /** The id of the multipart upload, until its abort has been tried. */
  #unaborted: string | undefined;
  #multipart: { readonly input: PassThrough; readonly done: Promise<unknown> } | undefined;

  constructor(private readonly to: UploadPlan) {}

  /** Does not keep `bytes`. */
  async write(bytes: Uint8Array): Promise<void> {
    const { partSize } = this.to;
    if (this.#size + bytes.length > MOST_PARTS * partSize) {
      throw new ExactFsError('EXACTFS_LIMIT', `an upload is at most 10,000 parts of ${partSize} bytes; raise partSize`);
    }
    for (let start = 0; start < bytes.length; start += SLICE) {
      this.#check();
      const slice = Buffer.from(bytes.subarray(start, start + SLICE));
      this.#chunks.push(slice);
      this.#size += slice.length;
      if (this.#size <= partSize) continue;
      if (!this.#multipart) await this.to.beforeParts?.();
      this.#check();
      this.#multipart ??= this.#startMultipart();
      const { input } = this.#multipart;
      for (const each of this.#chunks.splice(0)) input.write(each);
      if (input.writableNeedDrain) await events.once(input, 'drain');
    }
  }

  async finish(): Promise<void> {
    const { bucket, key, details, signal } = this.to;
    this.#check();
    if (!this.#multipart) return putWhole(this.to, Buffer.concat(this.#chunks.splice(0)), this.#failure.signal);
    this.#multipart.input.end();
    await waitFor(this.#multipart.done, signal);
    this.#failure.signal.throwIfAborted();
    if (!details?.Tagging || bucket.server !== 'ceph') return;
    // Ceph 16 drops the tags of an upload in parts.
    const TagSet = [...new URLSearchParams(details.Tagging)].map(([Key, Value]) => ({ Key, Value }));
    const tagging = new PutObjectTaggingCommand({ Bucket: bucket.name, Key: key, Tagging: { TagSet } });
    await bucket.send('PutObjectTagging', tagging).catch((error) => Promise.reject(markCommitted(error)));
  }

  /** Resolves once the server has been told to discard the parts. */
  async abort(reason: unknown): Promise<void> {
    this.#fail(reason);
    const done = this.#multipart?.done;
    if (done) await waitFor(done, this.to.signal).catch(() => waitFor(done, undefined, GRACE_PERIOD));
  }

  #check(): void {
    this.to.signal?.throwIfAborted();
    this.#failure.signal.throwIfAborted();
  }

  /** Keeps the first reason: a failure to discard the parts must not hide why they were discarded. */
  #fail(reason: unknown): void {
    this.#failure.abort(reason);
    this.#multipart?.input.destroy(this.#failure.signal.reason || new Error('the upload was abandoned'));
  }

  #startMultipart(): { input: PassThrough; done: Promise<unknown> } {
    const { bucket, key, partSize, details, signal } = this.to;
    const stopListening = signal && whenAborted(signal, () => this.#fail(signal.reason));
    const input = new PassThrough();
    deferErrors(input);
    const config = bucket.client.config ?? { requestChecksumCalculation: () => 'WHEN_REQUIRED' };
    const client = { config, send: (command: S3Command) => this.#send(command) } as unknown as S3Client;
    const params = { ...details, Bucket: bucket.name, Key: key, Body: input };
    const done = import('@aws-sdk/lib-storage')
      .then((storage) => new storage.Upload({ client, params, partSize }).done())
      .catch(async (error) => {
        this.#fail(error);
        // Older releases of lib-storage keep the parts if it is the last request that fails.
        const UploadId = this.#unaborted;
        const abort = new AbortMultipartUploadCommand({ Bucket: bucket.name, Key: key, UploadId });
        if (UploadId) await Promise.allSettled([this.#send(abort)]);
      })
      .finally(stopListening);
    return { input, done };
  }

  /** Stands in for the client, so that the requests of lib-storage are counted, ordered and cancelled like ours. */
  async #send(command: S3Command): Promise<unknown> {
    const { bucket, signal } = this.to;
    const operation = operationOf(command.input);
    try {
      if (operation === 'UploadPart') return await bucket.send(operation, command, { signal });
      if (operation === 'CompleteMultipartUpload') {
        const complete: Publish = (once) => bucket.send(operation, command, { signal, once, workBytes: this.#size });
        await publish(this.to, complete, this.#failure.signal);
        return {};
      }
      // Never cancelled: without its answer an upload could not be aborted, and without the abort its parts would stay.
      this.#unaborted = undefined;
      const answer = await bucket.send(operation, command as S3Command<{ UploadId?: string }>);
      if (operation === 'CreateMultipartUpload') this.#unaborted = answer.UploadId;
      return answer;
    } catch (error) {
      // lib-storage aborts only after its input has ended, which a stalled source would put off for ever.
      this.#fail(error);
      throw error;
    }
  }
}

/** By the input, since a minifier may rename the command's class. */
function operationOf(input: object): string {
  if ('PartNumber' in input) return 'UploadPart';
  if ('MultipartUpload' in input) return 'CompleteMultipartUpload';
  return 'UploadId' in input ? 'AbortMultipartUpload' : 'CreateMultipartUpload';
}

/** `failed` may abort while the request waits for its turn, or between its attempts. */
async function publish(to: UploadPlan, request: Publish, failed?: AbortSignal): Promise<void> {
  const checked: Publish = async (once) => {
    failed?.throwIfAborted();
    return request(once);
  };
  await (to.publish ? to.publish(checked) : checked());
}

function putWhole(to: UploadPlan, bytes: Uint8Array, failed?: AbortSignal): Promise<void> {
  const { bucket, key, details, signal, mustExist } = to;
  const put: Publish = (once) =>
    mustExist
      ? putIfPresent(bucket, key, bytes, details, { signal, once })
      : bucket.put(key, bytes, details, { signal, once });
  return publish(to, put, failed);
}

/** Sends all of `content`. If that fails, the old object stays and no parts are left. */
export async function upload(to: UploadPlan, content: Content, encoding?: BufferEncoding | null): Promise<void> {
  if (isBytes(content) && content.length <= to.partSize) return putWhole(to, content);
  const sending = new Upload(to);
  try {
    await runAsync(pump(content, (bytes) => settle(sending.write(bytes)), { encoding, signal: to.signal }));
    await sending.finish();
  } catch (error) {
    await sending.abort(error);
    throw error;
  }
}
