// One bucket through one client. Every request crosses `open`, which counts it, limits its time, checks its answer
// and reports what it may have changed.
import {
  CopyObjectCommand,
  DeleteObjectCommand,
  HeadObjectCommand,
  ListObjectsV2Command,
  PutObjectCommand,
  type PutObjectCommandInput,
  type PutObjectCommandOutput,
} from '@aws-sdk/client-s3';
import { hasCode, quote } from '../../errors/errors.js';
import { KeyedQueue, type Turn } from '../../tasks/keyed-queue.js';
import { runAsync } from '../../tasks/task.js';
import { type Head, isGenuine, type ListedObject, type ListingPage, toHead, toPage, unquoted } from './answers.js';
import { type Client, Exchange, linkOf, NO_ANSWER, perClient, type S3Command, type SendOptions } from './exchange.js';
import { BUSY_PATIENCE, Failure, hasStatus, isFailure, pause, requestFailure, unless, whileBusy } from './failure.js';
import { fits, prefixesOver, prefixOf } from './keys.js';
import type { ServerName } from './servers.js';

export interface RequestObserver {
  requested(operation: string): void;
  /** `isWrite` says that the request cannot have removed anything. */
  changed(bucket: string, key: string, isWrite?: boolean): void;
}

/** What a PUT carries besides its bytes. */
export type PutDetails = Omit<PutObjectCommandInput, 'Bucket' | 'Key' | 'Body'>;

/** `attempts` counts the times that the request was sent and not turned away. With more than one, a copy may still be on its way. */
export type Answered<Output> = Output & { readonly attempts: number; readonly exchange: Exchange };

/** What ends a wait behind earlier changes: a signal, or a way of its own to wait. */
export type Patience = { readonly signal?: AbortSignal; wait?(turn: Turn): Promise<void> };

const CHANGING = new Set(['PutObject', 'CopyObject', 'DeleteObject', 'CompleteMultipartUpload']);
/** A server gets one more timeout for each this many bytes of its own work. */
const WORK_PER_TIMEOUT = 50 * 2 ** 20;
export const PAGE = 1000;

const changesOf = perClient(() => new KeyedQueue((prefix) => prefixesOver(prefix).slice(1)));

/** How many of the SDK's attempts, which ended in `outcome`, may have had an effect. */
function attemptsOf(outcome: unknown, exchange: Exchange): number {
  return (Object(outcome).$metadata?.attempts ?? 1) - exchange.turnedAway;
}

export class Bucket {
  constructor(
    readonly client: Client,
    readonly name: string,
    private readonly observer: RequestObserver | undefined,
    /** For how long the server may be silent. */
    readonly timeout: number,
    /** Set for renewals, which go ahead of other requests and are never repeated here. */
    private readonly isUrgent = false,
  ) {}

  /** Known from the client's first answer on. */
  get server(): ServerName | undefined {
    return linkOf(this.client).server;
  }

  /** Whether a folder is more than a part of its files' keys, and so can be empty without a marker. */
  get hasRealFolders(): boolean {
    return this.server === 'seaweedfs' || this.server === 'rclone';
  }

  /** Whether a request may have a `heldBody`. */
  get canHoldBodyBack(): boolean {
    const { isNodeHttp, sockets } = linkOf(this.client);
    return Boolean(isNodeHttp) && sockets.limit > 1;
  }

  /** The same bucket, for requests that are of no use after `timeout`. */
  urgent(timeout: number): Bucket {
    return new Bucket(this.client, this.name, this.observer, Math.min(timeout, this.timeout), true);
  }

  /**
   * Runs `work` after this client's earlier changes to `keys`, and to all over or under them. A rename is several
   * requests: without this, a write between its copy and its delete would be lost, and two opposite renames would
   * delete both files.
   */
  inOrder<T>(keys: readonly string[], work: () => Promise<T>, patience: Patience = {}): Promise<T> {
    const turn = changesOf(this.client).join(keys.map((key) => `${this.name}/${prefixOf(key)}`));
    const waiting = patience.wait?.(turn) ?? runAsync(turn.wait(patience.signal));
    return waiting.then(work).finally(() => turn.leave());
  }

  /**
   * Sends a request, and leaves its exchange for the caller to close. The SDK repeats what fails; this repeats once,
   * with twice the patience, what the SDK does not know to have failed. It also outwaits a server that says it is
   * busy, for longer than the SDK does.
   */
  async open<T>(operation: string, command: S3Command<T>, request: SendOptions = {}): Promise<Answered<T>> {
    const { signal, once, workBytes = 0 } = request;
    signal?.throwIfAborted();
    const { Key, Prefix } = command.input as { Key?: string; Prefix?: string };
    if ((Key ?? Prefix)?.includes('\\')) await this.#checkBackslash(Key ?? Prefix);
    this.observer?.requested(operation);
    const outwait = whileBusy(this.isUrgent ? this.timeout : BUSY_PATIENCE, signal);
    for (let round = 1, attempts = 0; ; ) {
      const timeout = round * this.timeout * (1 + workBytes / WORK_PER_TIMEOUT);
      const exchange = new Exchange(this.client, timeout, this.isUrgent);
      let isWorthRepeating = false;
      try {
        const answer = await exchange.send(command as S3Command, request);
        if (!isGenuine(operation, answer)) {
          isWorthRepeating = true;
          throw Object.assign(new Error('the answer is not what S3 gives for a success'), answer, { name: '' });
        }
        return { ...(answer as T), attempts: attempts + attemptsOf(answer, exchange), exchange };
      } catch (error) {
        const failure = requestFailure(operation, this.name, error);
        // After a whole answer the connection can serve again.
        if ((failure.status ?? 0) >= 300) exchange.close();
        else exchange.abort();
        signal?.throwIfAborted();
        attempts += attemptsOf(error, exchange);
        if (!once && failure.status === 429 && (await outwait())) continue;
        isWorthRepeating ||= Object(error).name === NO_ANSWER;
        if (!isWorthRepeating || round++ > 1 || once || this.isUrgent) throw failure;
      } finally {
        // Also after a failure: a request whose answer was lost may have taken effect.
        if (CHANGING.has(operation)) {
          this.observer?.changed(this.name, Key as string, operation !== 'DeleteObject');
        }
      }
    }
  }

  /** SeaweedFS reads a backslash as a slash, so that `a\b` would be the file `a/b`, and `..\b` would leave the root. */
  async #checkBackslash(key = ''): Promise<void> {
    // Any answer tells which server this is.
    const hasAnswered = linkOf(this.client).isNodeHttp !== undefined;
    if (!hasAnswered) await unless('EACCES', this.first(key.slice(0, key.indexOf('\\')), 1));
    if (this.server === 'seaweedfs') throw new Failure('EINVAL', 'SeaweedFS cannot store a name with a backslash');
  }

  /** For a request whose answer has no body to read. */
  async send<T>(operation: string, command: S3Command<T>, request?: SendOptions): Promise<Answered<T>> {
    const answer = await this.open(operation, command, request);
    answer.exchange.close();
    return answer;
  }

  /** Gives `undefined` if `request` fails because `key` is missing. */
  async orMissing<T>(key: string, request: () => Promise<T>, signal?: AbortSignal): Promise<T | undefined> {
    for (let wasListed = false; ; wasListed = true) {
      try {
        return await unless('ENOENT', request());
      } catch (error) {
        // A server hides absence from those who may not list the whole bucket. They may be allowed to list this key.
        const listed = hasCode(error, 'EACCES') && (await unless('EACCES', this.first(key, 1, signal)));
        if (!listed) throw error;
        if (listed[0]?.key !== key) return undefined;
        // Another host may have made it after the request, so a refusal counts only between two listings that have it.
        if (wasListed) throw error;
      }
    }
  }

  /** `undefined` if the key is missing, or the whole bucket. */
  async head(key: string, signal?: AbortSignal): Promise<Head | undefined> {
    const request = () => this.send('HeadObject', new HeadObjectCommand({ Bucket: this.name, Key: key }), { signal });
    const answer = await this.orMissing(key, request, signal);
    return answer && toHead(answer);
  }

  put(
    key: string,
    bytes: Uint8Array,
    details?: PutDetails,
    how?: SendOptions,
  ): Promise<Answered<PutObjectCommandOutput>> {
    const Body = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
    return this.send('PutObject', new PutObjectCommand({ ...details, Bucket: this.name, Key: key, Body }), how);
  }

  /** Resolves only once the server has confirmed the copy. */
  async copy(from: ListedObject, to: string, details?: PutDetails): Promise<void> {
    const CopySource = `${this.name}/${from.key.split('/').map(encodeURIComponent).join('/')}`;
    const command = new CopyObjectCommand({ ...details, Bucket: this.name, Key: to, CopySource });
    await this.send('CopyObject', command, { workBytes: from.size });
  }

  /**
   * Deletes `key`. If the server can tell that the object is no longer the one that was `seen`, the newer one stays. So
   * a copy of the request that arrives late does not destroy the next write.
   */
  async delete(key: string, seen?: Head): Promise<void> {
    // Ceph ignores `If-Match` here, but compares times, in whole seconds.
    const time = this.server === 'ceph' && seen?.modified;
    const headers = time ? { 'x-amz-delete-if-unmodified-since': new Date(time).toISOString() } : undefined;
    const command = new DeleteObjectCommand({ Bucket: this.name, Key: key, IfMatch: seen?.etag });
    const isStillThere = async (): Promise<boolean> => {
      const now = await this.head(key);
      return !!now && (!seen || (unquoted(now.etag) === unquoted(seen.etag) && now.modified <= seen.modified));
    };
    let mayComeAgain = true;
    try {
      const { $metadata, attempts } = await this.send('DeleteObject', command, { headers });
      mayComeAgain = attempts > 1;
      // S3 answers 204. A 200 may be a proxy's own page.
      if ($metadata?.httpStatusCode === 200 && (await isStillThere())) {
        throw new Failure('EIO', `bucket ${quote(this.name)} answered a DELETE with a success, but kept the object`);
      }
    } catch (error) {
      if (isFailure(error) && (error.status ?? 500) < 500) mayComeAgain = false;
      if (isFailure(error, 'ENOENT')) return;
      // A server may have no conditions, want the right to read as well, or refuse every one. A refusal counts only if
      // the object really has changed.
      if (!seen || !hasStatus(error, 400, 403, 501, 409, 412)) throw error;
      if (!hasStatus(error, 409, 412) || (await isStillThere())) await this.delete(key);
    } finally {
      // So that the next write falls into a later second than the object that a late request may delete.
      if (time && mayComeAgain) await pause(1000);
    }
  }

  /** The keys under `prefix`: all of them if `deep`, else one level. A page may be short, or empty, before the last. */
  async *pages(
    prefix: string,
    { deep = false, size = PAGE, signal }: { deep?: boolean; size?: number; signal?: AbortSignal } = {},
  ): AsyncGenerator<ListingPage> {
    if (!fits(prefix)) return;
    for (let token: string | undefined; ; ) {
      const command: ListObjectsV2Command = new ListObjectsV2Command({
        Bucket: this.name,
        Prefix: prefix,
        Delimiter: deep ? undefined : '/',
        MaxKeys: size,
        ContinuationToken: token,
        // XML cannot carry every character that a key can.
        EncodingType: 'url',
      });
      const answer = await this.send('ListObjectsV2', command, { signal });
      yield toPage(answer);
      if (!answer.IsTruncated) return;
      if (!answer.NextContinuationToken || answer.NextContinuationToken === token) {
        throw new Failure('EIO', `bucket ${quote(this.name)} cut a listing short and gave no way to continue it`);
      }
      token = answer.NextContinuationToken;
    }
  }

  /** The first `count` keys under `prefix`, at any depth. */
  async first(prefix: string, count: number, signal?: AbortSignal): Promise<ListedObject[]> {
    const found: ListedObject[] = [];
    for await (const { objects } of this.pages(prefix, { deep: true, size: Math.min(count, PAGE), signal })) {
      if (found.push(...objects) >= count) break;
    }
    return found.slice(0, count);
  }
}
