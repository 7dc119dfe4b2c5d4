// All that LeaseState and BlobCache ask of the place where they keep things: a folder, or a prefix in a bucket.

/** The method by which a place that is not a path, such as an `S3Fs`, hands over its {@link Storage}. */
export const STORAGE: unique symbol = Symbol.for('exactfs.storage');

/** A place that brings its own storage. */
export interface StorageProvider {
  [STORAGE](): Storage;
}

/** Times are milliseconds since 1970 by the storage's own clock. They may be rounded down to whole seconds. */
export interface Entry {
  /** The last component alone. */
  readonly name: string;
  readonly size: number;
  readonly modified: number;
}

/** One version of a file, in memory. */
export interface Stored {
  /** The caller's to keep and to change. */
  readonly bytes: Buffer;
  readonly modified: number;
}

/** One version of a file, to be read once in bounded memory, whatever happens to its name meanwhile. */
export interface Opened {
  readonly size: number;
  readonly modified: number;
  /** Each chunk is the caller's to keep. */
  readonly chunks: AsyncIterable<Uint8Array>;
  /** The last `length` bytes, or all if there are fewer. Needed only where a crash can cut a file short. */
  tail?(length: number): Promise<Buffer>;
  /** Always called, once, whether `chunks` was read or not. */
  close(): Promise<void>;
}

/** Where the file `name` is, for messages. */
export function pathIn({ location }: Storage, name: string): string {
  return `${location.replace(/\/$/, '')}/${name}`;
}

/**
 * Names are relative to the place, with `/` between components: `key`, `pending/5f3a…`. Folders need no making.
 *
 * Nothing is cached or shared: a call sees every change, by any host, that finished before the call began. Absence is
 * reported only when it is certain; a refusal, a failure or a missing bucket rejects. A change that rejects may have
 * taken effect all the same.
 */
export interface Storage {
  /** The place, for messages: a path, or `s3://bucket/prefix`. */
  readonly location: string;

  /** Whether one `write` can take effect twice, as when a client sends a request again after losing the answer. */
  readonly repeatsWrites: boolean;

  /**
   * The files directly in `folder` (`''` is the place itself), in any order; none if it is missing. A file that is
   * there throughout the call is never left out, even if it is being written again.
   */
  list(folder: string): Promise<Entry[]>;

  /** `undefined` if there is no such file. */
  read(name: string): Promise<Stored | undefined>;

  /** The first `length` bytes of a small file, where that is cheaper than `read`. */
  peek?(name: string, length: number): Promise<Buffer | undefined>;

  /** `undefined` if there is no such file. */
  open(name: string): Promise<Opened | undefined>;

  /**
   * Makes or replaces a file, whole or not at all, and moves its `modified` to now. If `data` throws, nothing is
   * published and the call rejects. Chunks may be kept. The file survives a power cut, unless it is `expendable`: then
   * it may vanish.
   */
  write(name: string, data: Uint8Array | AsyncIterable<Uint8Array>, options?: { expendable?: boolean }): Promise<void>;

  /**
   * Like `write`, for a value that must never come back once it has been replaced. If a copy of the request may still be
   * on its way, the value is written over with another from `make`. Needed only with `repeatsWrites`.
   */
  writeOnce?(name: string, make: () => Uint8Array): Promise<void>;

  /**
   * Like `write`, but a file that is there already, or that a rival makes first, stays (`If-None-Match: *`). Gives
   * `true` in either case, and `false`, having written nothing, if this storage has no conditional write.
   */
  create(name: string, bytes: Uint8Array): Promise<boolean>;

  /**
   * Moves the `modified` of an empty file to now, or gives `false` if it is missing. Unlike `write` it does not make the
   * file, however late it takes effect. A server that is silent for `timeout` milliseconds makes it reject.
   */
  renew?(name: string, timeout: number): Promise<boolean>;

  /** A missing file is no error. */
  remove(name: string): Promise<void>;

  /**
   * A reading, taken during the call, of the clock that stamps `modified`; never this host's. It may be rounded down.
   * On S3: the time of an empty object, put for the purpose.
   */
  now(): Promise<number>;

  /** Removes what killed writers left half written, where the storage leaves such things. */
  tidy?(): Promise<void>;
}
