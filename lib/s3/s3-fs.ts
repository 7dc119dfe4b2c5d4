import { posix } from 'node:path';
import type { Readable, Writable } from 'node:stream';
import { checkFunction, invalidArgument } from '../errors/errors.js';
import { anInteger, checkOptions, checkReadOptions, checkValue } from '../errors/options.js';
import { STORAGE, type Storage } from '../lease/storage/storage.js';
import { waitFor } from '../tasks/concurrent.js';
import { closeSource, type Data, toContent } from '../tasks/data.js';
import { Bucket } from './bucket/bucket.js';
import { Download, readWhole } from './bucket/download.js';
import { naming, refusal } from './bucket/failure.js';
import { checkLength, fits, locate, prefixOf, type S3Path } from './bucket/keys.js';
import { BucketStorage } from './bucket-storage.js';
import * as changes from './files/changes.js';
import { copyFile } from './files/copy-file.js';
import { S3Dirent, S3Stats } from './files/entries.js';
import { S3FileHandle } from './files/file-handle.js';
import { checkAttributes } from './files/metadata.js';
import { toDetails } from './files/properties.js';
import { openFile, readFolder, readStream } from './files/reads.js';
import { type S3Mount, type S3Write, updateFile, writeFile, writeStream } from './files/writes.js';
import { type BucketView, find, liveView } from './listing/view.js';
import { inspectLock, type S3LockInfo } from './lock/inspect.js';
import { type S3Lock, type S3LockOptions, withLock } from './lock/with-lock.js';
import type {
  S3FsOptions,
  S3ReadStreamOptions,
  S3UpdateOptions,
  S3WriteOptions,
  S3WriteStreamOptions,
} from './s3-fs-options.js';
import { aReadingFlag, plainFlag, RULES } from './s3-fs-options.js';
import { STORE_PLACE, type StorePlace } from './store/place.js';

const PROMISES = [
  ...['stat', 'lstat', 'readdir', 'readFile', 'readlink'],
  ...['writeFile', 'rename', 'unlink', 'mkdir', 'rmdir', 'rm', 'symlink'],
] as const;

/**
 * Files and folders in a bucket, with the results and error codes of `node:fs/promises`. A file is replaced whole or not
 * at all. Paths use `/` and start at the root, which `..` cannot leave. A write needs no `mkdir` before it.
 */
export class S3Fs {
  /** The methods that return promises, bound. isomorphic-git looks for them here. */
  readonly promises: Pick<S3Fs, (typeof PROMISES)[number]>;
  readonly #mount: S3Mount;
  readonly #root: string;

  /** Makes no request. */
  constructor(options: S3FsOptions) {
    const given = checkOptions('S3Fs', options, RULES.S3Fs);
    const { client, bucket, prefix = '', cache, unixMetadata = false, partSize = 8 * 2 ** 20 } = given;
    if (typeof client?.send !== 'function') throw invalidArgument('client', 'an S3Client', client);
    // Wide enough for old names and for Ceph's `tenant:bucket`. A slash would change what a CopySource means.
    if (typeof bucket !== 'string' || !/^\w[\w.:-]*$/.test(bucket)) {
      throw invalidArgument('bucket', 'the name of a bucket, without a scheme or a path', bucket);
    }
    const timeout = given.requestTimeout ?? 10_000;
    this.#mount = { bucket: new Bucket(client, bucket, cache?.observer, timeout), cache, unixMetadata, partSize };
    this.#root = prefixOf(locate('', prefix, 'prefix').key);
    if (!fits(this.#root)) throw invalidArgument('prefix', 'shorter than 1,024 bytes', prefix);
    this.promises = Object.fromEntries(PROMISES.map((name) => [name, this[name].bind(this)])) as never;
  }

  /** An `S3Fs` confined to the folder `path`, which need not exist. It shares this one's cache and options. */
  chroot(path: string): S3Fs;
  chroot(path: string, options?: unknown): S3Fs {
    checkOptions('S3Fs.chroot', Object(options), {});
    const { bucket, ...rest } = this.#mount;
    const { client, name, timeout } = bucket;
    return new S3Fs({ ...rest, client, bucket: name, requestTimeout: timeout, prefix: locate(this.#root, path).key });
  }

  /**
   * Ties the cache to a `LeaseState` that every writer under this root holds. Call it at the start of an operation:
   * reads after it see every leased write, by any host, that finished before it. If no write has begun since the last
   * call it keeps all that is cached, and gives `true`. If one is under way, reads go uncached until the next call.
   */
  async revalidate(state: { key(): Promise<string | undefined> }): Promise<boolean> {
    if (typeof state?.key !== 'function') throw invalidArgument('state', 'a LeaseState', state);
    const { bucket, cache } = this.#mount;
    let key: string | undefined;
    try {
      key = await state.key();
    } catch (error) {
      cache?.reconcile(bucket, this.#root, undefined);
      throw error;
    }
    return cache?.reconcile(bucket, this.#root, key) ?? false;
  }

  /** A file wins over a folder of the same name. */
  stat(path: string, options?: { bigint?: false }): Promise<S3Stats> {
    return this.#stat('stat', path, options);
  }

  /** The same as `stat`, since there are no links. */
  lstat(path: string, options?: { bigint?: false }): Promise<S3Stats> {
    return this.#stat('lstat', path, options);
  }

  /** The children of a folder, sorted by name, however many pages they take. */
  readdir(path: string, options: { withFileTypes: true; recursive?: boolean; encoding?: 'utf8' }): Promise<S3Dirent[]>;
  readdir(
    path: string,
    options?: 'utf8' | { withFileTypes?: false; recursive?: boolean; encoding?: 'utf8' },
  ): Promise<string[]>;
  async readdir(path: string, options?: string | object): Promise<S3Dirent[] | string[]> {
    type Options = { withFileTypes?: boolean; recursive?: boolean };
    const { withFileTypes, recursive } = checkReadOptions<Options>('S3Fs.readdir', options, RULES.readdir);
    const children = await this.#read('scandir', path, (view, target) =>
      readFolder(this.#mount.bucket, view, target, Boolean(recursive)),
    );
    if (!withFileTypes) return children.map(({ within, name }) => within + name);
    const folder = (within: string) => (within ? posix.join(path, within.slice(0, -1)) : path);
    return children.map(({ within, name, isFolder }) => new S3Dirent(name, folder(within), isFolder));
  }

  /** One version of the file, whole. Content is never cached. */
  readFile(path: string, options?: { encoding?: null; signal?: AbortSignal } | null): Promise<Buffer>;
  readFile(path: string, options: BufferEncoding | { encoding: BufferEncoding; signal?: AbortSignal }): Promise<string>;
  async readFile(path: string, options?: string | object | null): Promise<Buffer | string> {
    type Options = { encoding?: BufferEncoding | 'buffer'; signal?: AbortSignal };
    const { encoding, signal } = checkReadOptions<Options>('S3Fs.readFile', options, RULES.readFile);
    signal?.throwIfAborted();
    const reading = this.#read('open', path, (view, target) =>
      openFile(view, target, () => readWhole(this.#mount.bucket, target.key, signal)),
    );
    // A listing may be shared with other reads, so the signal ends only this wait for it.
    const { bytes } = (await waitFor(reading, signal)) as Awaited<typeof reading>;
    return encoding && encoding !== 'buffer' ? bytes.toString(encoding) : bytes;
  }

  /**
   * One version of the file, in bounded memory. A download that is cut goes on where it stopped, or ends in an error.
   * Like a write stream, it emits no `open` or `ready`.
   */
  createReadStream(path: string, options?: BufferEncoding | S3ReadStreamOptions): Readable {
    const given = checkReadOptions<S3ReadStreamOptions>('S3Fs.createReadStream', options, RULES.createReadStream);
    const { encoding, highWaterMark, signal, start = 0, end = Infinity } = given;
    if (end !== Infinity) checkValue('end', end, anInteger(start));
    const target = locate(this.#root, path);
    const open = (ended: AbortSignal) =>
      this.#view(target, (view) =>
        openFile(view, target, () => Download.open(this.#mount.bucket, target.key, { start, end }, ended)),
      );
    return readStream(path, open, { encoding, highWaterMark, signal });
  }

  /** Opens one version of a file, to read parts of it. The handle holds no connection. Only the flag `'r'` is allowed. */
  async open(path: string, flags?: string | number): Promise<S3FileHandle> {
    checkValue('flags', flags ?? 'r', aReadingFlag);
    const { bucket, unixMetadata } = this.#mount;
    return this.#read('open', path, async (view, target) => {
      const version = await openFile(view, target, () => bucket.head(target.key));
      return new S3FileHandle(bucket, target.key, path, version, unixMetadata);
    });
  }

  /** Makes or replaces a file, whole or not at all. Streams and iterables go up in bounded memory. */
  async writeFile(path: string, data: Data, options?: BufferEncoding | S3WriteOptions | null): Promise<void> {
    try {
      const write = this.#write(path, checkOptions<S3WriteOptions>('S3Fs.writeFile', options, RULES.writeFile));
      const content = toContent(data, write.encoding);
      await naming('open', path, () => writeFile(this.#mount, write, content));
    } catch (error) {
      closeSource(data);
      throw error;
    }
  }

  /**
   * Changes a file so that no host's update is lost, and none is applied twice. `change` gets the present bytes, or
   * `undefined` if there is no file, and runs again whenever another writer came between. If it returns `undefined` or
   * throws, nothing is written. Rejects with `EXACTFS_OUTCOME_UNKNOWN` if it cannot tell whether its write landed.
   */
  async updateFile(
    path: string,
    change: (current: Buffer | undefined) => Data | undefined | PromiseLike<Data | undefined>,
    options?: S3UpdateOptions,
  ): Promise<void> {
    checkFunction('change', change);
    const given = checkOptions('S3Fs.updateFile', options, RULES.updateFile);
    const write = this.#write(path, given);
    if (write.exclusive) throw invalidArgument('flag', 'left out, since `change` sees whether the file exists', 'wx');
    return naming('open', path, () => updateFile(this.#mount, write, change, given.timeout));
  }

  /**
   * Runs `fn` while no other host holds the lock at `path`, an object of its own that stays. The lock is renewed while
   * it is held. If it was lost meanwhile, the call rejects with `EXACTFS_LOCK_LOST` once `fn` has ended.
   */
  async withLock<T>(path: string, fn: (lock: S3Lock) => T | PromiseLike<T>, options?: S3LockOptions): Promise<T> {
    checkFunction('fn', fn);
    const given = checkOptions('S3Fs.withLock', options, RULES.withLock);
    return naming('open', path, () => withLock(this.#mount, this.#locate(path), path, fn, given));
  }

  /** Tells who holds the lock at `path`, or gives `undefined` if it is free. It costs one request, and changes nothing. */
  inspectLock(path: string): Promise<S3LockInfo | undefined> {
    return naming('open', path, () => inspectLock(this.#mount.bucket, this.#locate(path)));
  }

  /** The file changes just before `finish`. If the stream fails or is destroyed first, its parts are discarded. */
  createWriteStream(path: string, options?: BufferEncoding | S3WriteStreamOptions): Writable {
    const given = checkOptions<S3WriteStreamOptions>('S3Fs.createWriteStream', options, RULES.createWriteStream);
    return writeStream(this.#mount, this.#write(path, given), given.highWaterMark);
  }

  /**
   * A copy and then a delete, for each object of a folder: **not atomic**. Nothing is deleted until all is copied, so a
   * failure may leave a file under both names, but never under neither. One after the last copy has `committed: true`.
   */
  rename(from: string, to: string): Promise<void>;
  async rename(from: string, to: string, options?: unknown): Promise<void> {
    checkOptions('S3Fs.rename', Object(options), RULES.rename);
    const move = () => {
      const [source, destination] = [this.#locate(from), this.#locate(to)];
      const work = () => changes.rename(this.#mount, source, destination);
      return this.#mount.bucket.inOrder([source.key, destination.key], work);
    };
    return naming('rename', from, move, to);
  }

  /**
   * Copies one version of a file, with its properties. `to` changes whole or not at all. With `COPYFILE_EXCL` in `mode`,
   * it fails with EEXIST if `to` exists, and of several hosts one wins.
   */
  async copyFile(from: string, to: string, mode?: number): Promise<void> {
    return naming(
      'copyfile',
      from,
      () => copyFile(this.#mount, this.#locate(from), this.#locate(to), to, mode ?? 0),
      to,
    );
  }

  /** Removes a file. */
  unlink(path: string): Promise<void>;
  async unlink(path: string, options?: unknown): Promise<void> {
    checkOptions('S3Fs.unlink', Object(options), {});
    return this.#change('unlink', path, changes.unlink);
  }

  /** Makes a folder that lasts while empty. With `recursive`, gives the path of the first one that it made. */
  async mkdir(
    path: string,
    options?: { recursive?: boolean; mode?: number | string } | number | string,
  ): Promise<string | undefined> {
    const { recursive = false } = typeof options === 'object' ? checkOptions('S3Fs.mkdir', options, RULES.mkdir) : {};
    const made = await this.#change('mkdir', path, (bucket, target) => changes.mkdir(bucket, target, recursive));
    if (!recursive || made === undefined) return undefined;
    return (path.startsWith('/') ? '/' : '') + made.slice(this.#root.length);
  }

  /** Removes an empty folder. */
  rmdir(path: string): Promise<void>;
  async rmdir(path: string, options?: unknown): Promise<void> {
    checkOptions('S3Fs.rmdir', Object(options), {});
    return this.#change('rmdir', path, changes.rmdir);
  }

  /** Removes a file, or with `recursive` a folder and all in it, one object at a time. `force` forgives absence. */
  async rm(path: string, options?: { recursive?: boolean; force?: boolean }): Promise<void> {
    const { recursive = false, force = false } = checkOptions('S3Fs.rm', options, RULES.rm);
    return this.#change('rm', path, (bucket, target) => changes.rm(bucket, target, recursive, force));
  }

  /** Always rejects, as nothing is a link: with EINVAL if the path exists. */
  readlink(path: string): Promise<never> {
    return this.#read('readlink', path, async (view, target) => {
      await find(view, target);
      throw refusal('EINVAL');
    });
  }

  /** Always rejects with ENOTSUP. */
  symlink(_target: string, path: string): Promise<never> {
    return this.#change('symlink', path, () => Promise.reject(refusal('ENOTSUP')));
  }

  /** Lets a `LeaseState` or a `BlobCache` take this as its place. Not for other callers. */
  [STORAGE](): Storage {
    return new BucketStorage(this.#mount.bucket, this.#root, this.#mount.partSize);
  }

  /** @internal Where an `S3Store` keeps its objects. */
  [STORE_PLACE](): StorePlace {
    return { bucket: this.#mount.bucket, prefix: this.#root };
  }

  #locate(path: string): S3Path {
    const target = locate(this.#root, path);
    checkLength(target.key);
    return target;
  }

  #view<T>(target: S3Path, work: (view: BucketView, target: S3Path) => Promise<T>): Promise<T> {
    const { bucket, cache } = this.#mount;
    checkLength(target.key);
    return cache ? cache.read(bucket, target, (view) => work(view, target)) : work(liveView(bucket), target);
  }

  #read<T>(syscall: string, path: string, work: (view: BucketView, target: S3Path) => Promise<T>): Promise<T> {
    return naming(syscall, path, () => this.#view(locate(this.#root, path), work));
  }

  async #stat(syscall: string, path: string, options?: { bigint?: boolean }): Promise<S3Stats> {
    checkReadOptions(`S3Fs.${syscall}`, Object(options), RULES.stat);
    const { unixMetadata } = this.#mount;
    return this.#read(syscall, path, async (view, target) => {
      return new S3Stats(target.key, await find(view, target, unixMetadata), unixMetadata);
    });
  }

  /** node:fs spells the flag `flags` for a stream and `flag` otherwise. Either forbids replacing a file, in any call. */
  #write(path: string, options: S3WriteOptions & { flags?: unknown }): S3Write {
    const { flag, flags, encoding, signal } = options;
    const exclusive = [flag, flags].map(plainFlag).includes('wx');
    const attributes = checkAttributes(options, this.#mount.unixMetadata);
    const target = locate(this.#root, path);
    return { ...attributes, details: toDetails(options), path, target, exclusive, encoding, signal };
  }

  #change<T>(syscall: string, path: string, work: (bucket: Bucket, target: S3Path) => Promise<T>): Promise<T> {
    const { bucket } = this.#mount;
    return naming(syscall, path, () => {
      const target = this.#locate(path);
      return bucket.inOrder([target.key], () => work(bucket, target));
    });
  }
}
