// The objects of a store in its bucket: where they are, and reading and writing those that never change.
import { sha256 } from '../../../io/hash.js';
import { BoundedMap } from '../../../tasks/bounded-map.js';
import { mapTasks } from '../../../tasks/concurrent.js';
import { runAsync, settle } from '../../../tasks/task.js';
import type { ListedObject } from '../../bucket/answers.js';
import type { Bucket } from '../../bucket/bucket.js';
import { readWhole } from '../../bucket/download.js';
import { backOff, isFailure, naming } from '../../bucket/failure.js';
import { mayPass } from '../../conditional/conditional-write.js';
import { damaged, decodePage, type ManifestPage, type ObjectRef, objectName } from './format.js';

/** Below the client's 50 sockets, and above the pages of a fold, which then go out together. */
const WIDTH = 46;
const MOST_TRIES = 6;
const CACHED_BYTES = 64 * 2 ** 20;

export const OBJECTS = 'objects/';
/** Gives the epoch. Nothing else in that folder is ours. */
export const OBJECT_NAME = /^[0-9a-f]{64}-(\d+)$/;

/** Maps `items` side by side. After a failure it starts no more, and throws once the running ones have ended. */
export function inParallel<I, R>(items: Iterable<I>, work: (item: I) => Promise<R>, width = WIDTH): Promise<R[]> {
  return runAsync(mapTasks([...items], (item) => settle(work(item)), width));
}

/** Either gc has deleted it, because the store has moved on, or the store is damaged. Only a newer head can tell. */
export class MissingObject extends Error {
  constructor(readonly key: string) {
    super(`${key} is missing`);
  }
}

export class StoreObjects {
  /** By hash. A page never changes, so what is cached is never stale. */
  readonly #pages = new BoundedMap<string, ManifestPage>(CACHED_BYTES);
  readonly #loading = new Map<string, Promise<ManifestPage>>();

  constructor(
    readonly bucket: Bucket,
    readonly prefix: string,
  ) {}

  /** Here and below, `key` starts at the store's prefix. */
  url(key = ''): string {
    return `s3://${this.bucket.name}/${this.prefix}${key}`;
  }

  /** Makes a request that may safely be repeated, again while its failure is of a kind that passes. */
  request<T>(key: string, send: (wholeKey: string) => Promise<T>, signal?: AbortSignal): Promise<T> {
    return naming('open', this.url(key), async () => {
      for (let tries = 1; ; tries++) {
        try {
          return await send(this.prefix + key);
        } catch (error) {
          if (!isFailure(error) || !mayPass(error) || tries === MOST_TRIES) throw error;
          // The bucket has been patient with these already.
          if (error.code === 'ETIMEDOUT' || error.status === 429) throw error;
        }
        await backOff(tries, 50, 1000, signal);
      }
    });
  }

  /** Gives only bytes that have the hash. */
  async get(ref: ObjectRef, signal?: AbortSignal): Promise<Buffer> {
    const key = OBJECTS + objectName(ref);
    const object = await this.request(key, (whole) => readWhole(this.bucket, whole, signal), signal);
    if (!object) throw new MissingObject(key);
    const { bytes } = object;
    if (bytes.length !== ref.size || sha256(bytes) !== ref.hash)
      throw damaged(this.url(key), 'does not match its hash');
    return bytes;
  }

  async put(key: string, bytes: Uint8Array, signal?: AbortSignal): Promise<void> {
    await this.request(key, (whole) => this.bucket.put(whole, bytes, undefined, { signal }), signal);
  }

  delete(key: string): Promise<void> {
    return this.request(key, (whole) => this.bucket.delete(whole));
  }

  /** The objects directly in `folder` whose names match `pattern`, by name. */
  list(folder: string, pattern: RegExp, signal?: AbortSignal): Promise<Map<string, ListedObject>> {
    const listing = async (prefix: string) => {
      const found = new Map<string, ListedObject>();
      for await (const { objects } of this.bucket.pages(prefix, { signal })) {
        for (const object of objects) {
          const name = object.key.slice(prefix.length);
          if (pattern.test(name)) found.set(name, object);
        }
      }
      return found;
    };
    return this.request(folder, listing, signal);
  }

  async page(ref: ObjectRef): Promise<ManifestPage> {
    const cached = this.#pages.get(ref.hash);
    if (cached) return cached;
    const name = objectName(ref);
    if (!this.#loading.has(name)) {
      const loading = this.get(ref).then((bytes) => this.remember(ref, decodePage(bytes, this.url(OBJECTS + name))));
      this.#loading.set(
        name,
        loading.finally(() => this.#loading.delete(name)),
      );
    }
    return this.#loading.get(name) as Promise<ManifestPage>;
  }

  remember({ hash, size }: ObjectRef, page: ManifestPage): ManifestPage {
    return this.#pages.set(hash, page, size);
  }
}
