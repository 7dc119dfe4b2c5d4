// The content of one version of an object. If its connection is cut, stalls, or is needed by others while nobody reads,
// the download goes on later from the same byte of the same version.
import { createHash, getFips, type Hash } from 'node:crypto';
import { GetObjectCommand, type GetObjectCommandOutput } from '@aws-sdk/client-s3';
import { checkReadable } from '../../io/files.js';
import { closeSource, deferErrors } from '../../tasks/data.js';
import { timers } from '../../tasks/runtime.js';
import { type Head, toHead, unquoted } from './answers.js';
import type { Answered, Bucket } from './bucket.js';
import { perClient } from './exchange.js';
import { Failure, hasStatus, isFailure, requestFailure } from './failure.js';

/** The offsets of the first and the last byte. `end` may be `Infinity`. */
export type ByteRange = { readonly start: number; readonly end: number };

/** One version of an object, and the headers that came with it. */
export type WholeObject = Head & { readonly answer: Answered<GetObjectCommandOutput>; readonly bytes: Buffer };

export const WHOLE: ByteRange = { start: 0, end: Infinity };
/** In a row, with no byte gained. */
const MOST_FAILURES = 3;
/** After this long without a read, the connection is given to any request that waits for one. */
const IDLE_AFTER = 250;

/** In what it gives, `offset` is the place of the next byte in the object, and `size` that of the whole object. */
async function connect(bucket: Bucket, Key: string, { start, end }: ByteRange, signal?: AbortSignal, pin?: object) {
  const Range = start === 0 && end === Infinity ? undefined : `bytes=${start}-${end === Infinity ? '' : end}`;
  const command = new GetObjectCommand({ ...pin, Bucket: bucket.name, Key, Range });
  const answer = await bucket.open('GetObject', command, { signal });
  deferErrors(answer.Body);
  // A server that ignores the range answers 200, with the object from its first byte.
  const [, first, total] = /^bytes (\d+)-\d*\/?(\d+)?/.exec(answer.ContentRange ?? '') ?? [];
  const offset = Number(first ?? (answer.$metadata?.httpStatusCode === 200 ? 0 : start));
  // A server may also send less than the range that was asked.
  const size = Number(total ?? offset + (answer.ContentLength ?? Infinity));
  return { ...answer, offset, size, chunks: chunksOf(answer.Body) };
}

type OpenRange = Awaited<ReturnType<typeof connect>>;

/** Fails with ESTALE if the bucket no longer has that version. */
async function connectTo(version: Head, bucket: Bucket, key: string, range: ByteRange, signal?: AbortSignal) {
  const { etag, versionId } = version;
  // Asking for a version takes a right of its own, so it comes second.
  for (const pin of [{ IfMatch: etag }, ...(versionId ? [{ VersionId: versionId }] : [])]) {
    const connection = await connect(bucket, key, range, signal, pin).catch((error) => {
      if (!hasStatus(error, 403, 404, 412, 416)) throw error;
    });
    // Not every server honours the condition.
    if (connection && unquoted(connection.ETag) === unquoted(etag)) return connection;
    connection?.exchange.abort();
  }
  throw new Failure('ESTALE', 'the file has been replaced or removed since it was opened');
}

/** Node's handler gives a stream. The one built on fetch may give a Blob. */
async function* chunksOf(body: GetObjectCommandOutput['Body']): AsyncGenerator<Uint8Array, undefined> {
  if (body && Symbol.asyncIterator in body) yield* body as AsyncIterable<Uint8Array>;
  else if (body) yield await body.transformToByteArray();
}

/** The buckets whose ETags have proved to be no MD5, although they look like one. */
const withOtherEtags = perClient(() => new Set<string>());

/** The ETag of an object that was stored in one request, without a key of the user's, is as a rule its MD5. */
function hasMd5Etag({ client, name }: Bucket, answer: GetObjectCommandOutput): boolean {
  if (withOtherEtags(client).has(name) || getFips?.()) return false;
  const hasOwnKey = answer.SSECustomerAlgorithm || answer.ServerSideEncryption?.startsWith('aws:kms');
  return !hasOwnKey && /^[0-9a-f]{32}$/.test(unquoted(answer.ETag));
}

/** To be read to its end, or closed. */
export class Download {
  /** The first answer, for its headers. */
  readonly answer: Answered<GetObjectCommandOutput>;
  /** Whether the content has turned out not to be that of the ETag. */
  isGarbled = false;
  #connection: OpenRange | undefined;
  /** Of the bytes given so far, if they are to be compared with the ETag. */
  #md5: Hash | undefined;
  /** The offsets of the next byte to give, and of the first one not to give. */
  #position: number;
  readonly #stop: number;
  #isClosed = false;
  #stopIdling: (() => void) | undefined;

  private constructor(
    private readonly bucket: Bucket,
    private readonly key: string,
    range: ByteRange,
    first: OpenRange,
    private readonly signal?: AbortSignal,
  ) {
    this.answer = first;
    this.#connection = first;
    this.#position = range.start;
    this.#stop = Math.min(range.end + 1, first.size);
    if (range.start === 0 && range.end === Infinity && hasMd5Etag(bucket, first)) this.#md5 = createHash('md5');
    this.#idle();
  }

  /** `undefined` if there is no such object. */
  static async open(
    bucket: Bucket,
    key: string,
    range: ByteRange,
    signal?: AbortSignal,
  ): Promise<Download | undefined> {
    const first = await bucket.orMissing(key, () => connect(bucket, key, range, signal), signal);
    const download = first && new Download(bucket, key, range, first, signal);
    if (first?.size !== 0 || (bucket.server !== 'seaweedfs' && first.ETag !== '""')) return download;
    // SeaweedFS gives a folder as an empty file, but not to a HEAD. That may find no file, or a newer one.
    await download?.next();
    const head = await bucket.head(key, signal);
    return head && (head.size === 0 ? download : Download.open(bucket, key, range, signal));
  }

  /** A range of the object that a HEAD gave as `version`. Fails with ESTALE if the bucket no longer has that. */
  static async of(version: Head, bucket: Bucket, key: string, range: ByteRange): Promise<Download> {
    return new Download(bucket, key, range, await connectTo(version, bucket, key, range));
  }

  /** The next bytes, or `undefined` at the end. Call it once at a time. */
  async next(): Promise<Uint8Array | undefined> {
    const chunk = await this.#receive();
    if (chunk) this.#md5?.update(chunk);
    else await this.#verify();
    return chunk;
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Uint8Array> {
    for (let chunk = await this.next(); chunk; chunk = await this.next()) yield chunk;
  }

  /** Frees the connection. */
  close(): void {
    this.#md5 = undefined;
    this.#isClosed = true;
    this.#stopIdling?.();
    this.#disconnect();
  }

  async #verify(): Promise<void> {
    const { bucket, key, signal } = this;
    const digest = this.#md5?.digest('hex');
    this.close();
    if (digest === undefined || digest === unquoted(this.answer.ETag)) return;
    const again = await Download.open(bucket, key, WHOLE, signal);
    const second = createHash('md5');
    if (again) for (let chunk = await again.#receive(); chunk; chunk = await again.#receive()) second.update(chunk);
    again?.close();
    // The same bytes twice, and a HEAD of that size: then it is the rule that does not hold here.
    this.isGarbled = second.digest('hex') !== digest || (await bucket.head(key, signal))?.size !== this.#position;
    if (this.isGarbled) throw new Failure('EIO', 'the content that the server sent does not match its ETag');
    withOtherEtags(bucket.client).add(bucket.name);
  }

  async #receive(): Promise<Uint8Array | undefined> {
    this.#stopIdling?.();
    for (let failures = 1; !this.#isClosed && (this.#connection || this.#position < this.#stop); failures++) {
      this.#connection ??= await this.#resume();
      if (this.#isClosed) break;
      try {
        return await this.#read(this.#connection);
      } catch (error) {
        this.#disconnect();
        this.signal?.throwIfAborted();
        // An error after the last byte is the SDK's verdict on the checksum, which no further byte can change.
        if (failures === MOST_FAILURES || this.#position >= this.#stop || !this.answer.ETag) {
          throw isFailure(error) ? error : requestFailure('GetObject', this.bucket.name, error);
        }
      }
    }
    return undefined;
  }

  async #read(connection: OpenRange): Promise<Uint8Array | undefined> {
    const { exchange, chunks } = connection;
    while (connection.offset <= this.#stop) {
      if (connection.offset > this.#position) throw new Failure('EIO', 'the server sent another range than was asked');
      const { value } = await exchange.wait(chunks.next());
      if (!value) {
        if (this.#position < this.#stop && this.answer.ContentLength !== undefined) {
          throw new Failure('EIO', `the download ended at ${this.#position} of ${this.#stop} bytes`);
        }
        exchange.close();
        this.#connection = undefined;
        break;
      }
      const wanted = value.subarray(this.#position - connection.offset, this.#stop - connection.offset);
      connection.offset += value.length;
      this.#position += wanted.length;
      if (wanted.length === 0) continue;
      this.#idle();
      return wanted;
    }
    return undefined;
  }

  #resume(): Promise<OpenRange> {
    const range = { start: this.#position, end: this.#stop - 1 };
    return connectTo(toHead(this.answer), this.bucket, this.key, range, this.signal);
  }

  #disconnect(): void {
    closeSource(this.#connection?.Body);
    this.#connection?.exchange.abort();
    this.#connection = undefined;
  }

  #idle(): void {
    const timer = timers.setTimeout(() => {
      this.#stopIdling = this.#connection?.exchange.sockets.whenNeeded(() => this.#disconnect());
    }, IDLE_AFTER);
    timer.unref();
    this.#stopIdling = () => timers.clearTimeout(timer);
  }
}

/** One version of an object, or `undefined` if there is none. */
export async function readWhole(bucket: Bucket, key: string, signal?: AbortSignal): Promise<WholeObject | undefined> {
  for (let tries = 1; ; tries++) {
    const download = await Download.open(bucket, key, WHOLE, signal);
    if (!download) return undefined;
    const head = toHead(download.answer);
    try {
      checkReadable(key, head.size);
      const chunks: Uint8Array[] = [];
      for await (const chunk of download) chunks.push(chunk);
      return { ...head, answer: download.answer, bytes: Buffer.concat(chunks) };
    } catch (error) {
      download.close();
      // Nothing has been handed out, so a file that was replaced or garbled can be read again from its start.
      if (!(isFailure(error, 'ESTALE') || download.isGarbled) || tries > MOST_FAILURES) throw error;
    }
  }
}
