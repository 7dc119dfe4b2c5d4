// A prefix of a bucket as the place of a LeaseState or a BlobCache. Nothing here reads through the listing cache.
import type { Entry, Opened, Storage, Stored } from '../lease/storage/storage.js';
import { toHead, unquoted } from './bucket/answers.js';
import type { Bucket } from './bucket/bucket.js';
import { Download, readWhole, WHOLE } from './bucket/download.js';
import { Failure, hasStatus, isFailure, naming } from './bucket/failure.js';
import { checkLength, nameOf, prefixOf } from './bucket/keys.js';
import { putIfPresent } from './bucket/put-if-present.js';
import { upload } from './bucket/upload.js';
import { findOut, tryCondition } from './conditional/probe.js';

const EMPTY = new Uint8Array();
/** A renewal gets at least this long, which the 2 s that readers allow for whole seconds make up for. */
const LEAST_TIMEOUT = 1000;
const MOST_VALUES = 5;
/** It is replaced unseen, so its name must be nobody else's. */
const CLOCK = '.exactfs-clock';

export class BucketStorage implements Storage {
  readonly location: string;
  /** The SDK sends a request again if it loses the answer. */
  readonly repeatsWrites = true;

  constructor(
    private readonly bucket: Bucket,
    private readonly root: string,
    private readonly partSize: number,
  ) {
    this.location = `s3://${bucket.name}/${root}`.slice(0, -1);
  }

  list(folder: string): Promise<Entry[]> {
    return this.#at('scandir', prefixOf(folder), async (prefix) => {
      const entries: Entry[] = [];
      for await (const { objects } of this.bucket.pages(prefix)) {
        entries.push(
          ...objects.filter(({ key }) => key !== prefix).map((each) => ({ ...each, name: nameOf(each.key) })),
        );
      }
      return entries;
    });
  }

  read(name: string): Promise<Stored | undefined> {
    return this.#at('open', name, (key) => readWhole(this.bucket, key));
  }

  open(name: string): Promise<Opened | undefined> {
    return this.#at('open', name, async (key) => {
      const download = await Download.open(this.bucket, key, WHOLE);
      if (!download) return undefined;
      const next = () => this.#at('read', name, () => download.next());
      async function* chunks(): AsyncGenerator<Uint8Array> {
        for (let chunk = await next(); chunk; chunk = await next()) yield chunk;
      }
      return { ...toHead(download.answer), chunks: chunks(), close: async () => download.close() };
    });
  }

  write(name: string, data: Uint8Array | AsyncIterable<Uint8Array>): Promise<void> {
    return this.#at('write', name, (key) => upload({ bucket: this.bucket, key, partSize: this.partSize }, data));
  }

  writeOnce(name: string, make: () => Uint8Array): Promise<void> {
    return this.#at('write', name, async (key) => {
      // An attempt that the SDK gave up on may land at any time. With a value that nobody has used, that does no harm.
      for (let values = 0; values < MOST_VALUES; values++)
        if ((await this.bucket.put(key, make())).attempts === 1) return;
    });
  }

  create(name: string, bytes: Uint8Array): Promise<boolean> {
    return this.#at('write', name, async (key) => {
      if (!(await findOut(this.bucket, key, 'create')).isHonoured) return false;
      // Whose write made the file does not matter, so neither does it how often the SDK sends this one.
      return (await tryCondition(() => this.bucket.put(key, bytes, { IfNoneMatch: '*' }))) !== 'unknown condition';
    });
  }

  renew(name: string, timeout: number): Promise<boolean> {
    return this.#at('write', name, async (key) => {
      const bucket = this.bucket.urgent(Math.max(timeout, LEAST_TIMEOUT));
      for (const isConditional of [true, false]) {
        const head = await bucket.head(key);
        if (!head) return false;
        try {
          // With the condition, a request that arrives after the file was removed cannot make it again.
          const condition = isConditional ? { IfMatch: unquoted(head.etag) } : {};
          await (isConditional && bucket.server === 'minio'
            ? putIfPresent(bucket, key, EMPTY, condition)
            : bucket.put(key, EMPTY, condition));
          break;
        } catch (error) {
          // The file has just gone, or this server refuses the condition. The second look tells which.
          const isDeclined = isFailure(error, 'ENOENT') || hasStatus(error, 400, 409, 412, 501);
          if (!isConditional || !isDeclined) throw error;
        }
      }
      return true;
    });
  }

  remove(name: string): Promise<void> {
    return this.#at('unlink', name, (key) => this.bucket.delete(key));
  }

  now(): Promise<number> {
    return this.#at('write', CLOCK, async (key) => {
      await this.bucket.put(key, EMPTY);
      const head = await this.bucket.head(key);
      if (!head) throw new Failure('EIO', "the object that reads the server's clock was removed at once");
      return head.modified;
    });
  }

  #at<T>(syscall: string, name: string, work: (key: string) => Promise<T>): Promise<T> {
    return naming(syscall, `${this.location}/${name}`, () => {
      checkLength(this.root + name);
      return work(this.root + name);
    });
  }
}
