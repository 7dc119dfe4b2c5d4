// An open file: one version of an object, read by ranges.
import { ExactFsError, invalidArgument, quote } from '../../errors/errors.js';
import { anInteger, checkValue } from '../../errors/options.js';
import { type Head, unquoted } from '../bucket/answers.js';
import type { Bucket } from '../bucket/bucket.js';
import { Download } from '../bucket/download.js';
import { Failure, naming, refusal } from '../bucket/failure.js';
import { S3Stats } from './entries.js';

const DEFAULT_LENGTH = 16_384;

/**
 * A file that is open for reading, shaped like the `FileHandle` of `node:fs/promises`. All its reads give bytes of the
 * version that was opened. If the bucket no longer has that version, they fail with ESTALE.
 */
export class S3FileHandle {
  readonly #bucket: Bucket;
  readonly #key: string;
  readonly #path: string;
  readonly #version: Head;
  readonly #unixMetadata: boolean;
  readonly #reads = new Set<Promise<void>>();
  /** Where the next read without a position begins. */
  #cursor = 0;
  #isClosed = false;

  /** @internal */
  constructor(bucket: Bucket, key: string, path: string, version: Head, unixMetadata: boolean) {
    if (!unquoted(version.etag)) {
      const message = `the server gives no ETag for ${quote(path)}, so two reads could meet two versions; use readFile`;
      throw new ExactFsError('EXACTFS_UNSUPPORTED', message, { path });
    }
    this.#bucket = bucket;
    this.#key = key;
    this.#path = path;
    this.#version = version;
    this.#unixMetadata = unixMetadata;
  }

  /**
   * Puts `length` bytes from `position` into `buffer` at `offset`, with one request. It reads fewer only at the end of the
   * file. Without a position, or with -1, it goes on after the last read that had none.
   */
  read<T extends ArrayBufferView>(
    buffer: T,
    offset?: number | null,
    length?: number | null,
    position?: number | bigint | null,
  ): Promise<{ bytesRead: number; buffer: T }>;
  /** The same, with the arguments by name. */
  read<T extends ArrayBufferView>(
    buffer: T,
    options: { offset?: number | null; length?: number | null; position?: number | bigint | null },
  ): Promise<{ bytesRead: number; buffer: T }>;
  /** The same, with the arguments by name. The default buffer has 16 KiB. */
  read<T extends ArrayBufferView = Buffer>(options?: {
    buffer?: T;
    offset?: number | null;
    length?: number | null;
    position?: number | bigint | null;
  }): Promise<{ bytesRead: number; buffer: T }>;
  async read(...args: unknown[]): Promise<{ bytesRead: number; buffer: ArrayBufferView }> {
    const { buffer, room, position } = readArguments(args);
    const start = position ?? this.#cursor;
    const wanted = room.subarray(0, Math.max(0, this.#version.size - start));
    if (position === undefined) this.#cursor += wanted.length;
    const reading = naming('read', this.#path, () => this.#fill(wanted, start));
    this.#reads.add(reading);
    try {
      await reading;
      return { bytesRead: wanted.length, buffer };
    } catch (error) {
      // So that a caller who tries again skips nothing.
      if (position === undefined) this.#cursor = Math.min(this.#cursor, start);
      throw error;
    } finally {
      this.#reads.delete(reading);
    }
  }

  /** The stats of the version that was opened. It makes no request. */
  stat(): Promise<S3Stats> {
    return naming('fstat', this.#path, async () => {
      if (this.#isClosed) throw refusal('EBADF');
      return new S3Stats(this.#key, this.#version, this.#unixMetadata);
    });
  }

  /** Waits for the reads under way. Later calls fail with EBADF, except `close`. */
  async close(): Promise<void> {
    this.#isClosed = true;
    await Promise.allSettled(this.#reads);
  }

  /** Closes the file at the end of an `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #fill(bytes: Uint8Array, start: number): Promise<void> {
    if (this.#isClosed) throw refusal('EBADF');
    if (bytes.length === 0) return;
    const download = await Download.of(this.#version, this.#bucket, this.#key, {
      start,
      end: start + bytes.length - 1,
    });
    let filled = 0;
    try {
      for await (const chunk of download) {
        bytes.set(chunk, filled);
        filled += chunk.length;
      }
    } finally {
      download.close();
    }
    if (filled < bytes.length) throw new Failure('EIO', `the server sent ${filled} of ${bytes.length} bytes`);
  }
}

/** What the three forms of `read` ask for. `room` is the part of `buffer` that may be filled. */
function readArguments([first, second, ...rest]: unknown[]) {
  const isByName = typeof second === 'object' && second !== null;
  const listed = isByName ? second : { offset: second, length: rest[0], position: rest[1] };
  const given = (ArrayBuffer.isView(first) ? { ...listed, buffer: first } : (first ?? {})) as Record<string, unknown>;
  const buffer = typeof given === 'object' ? (given.buffer ?? Buffer.alloc(DEFAULT_LENGTH)) : given;
  if (!ArrayBuffer.isView(buffer)) throw invalidArgument('buffer', 'a Buffer, a typed array or a DataView', buffer);
  const offset = (given.offset ?? 0) as number;
  checkValue('offset', offset, anInteger(0, buffer.byteLength));
  const length = (given.length ?? buffer.byteLength - offset) as number;
  checkValue('length', length, anInteger(0, buffer.byteLength - offset));
  const position = (typeof given.position === 'bigint' ? Number(given.position) : (given.position ?? -1)) as number;
  checkValue('position', position, anInteger(-1));
  const room = new Uint8Array(buffer.buffer, buffer.byteOffset + offset, length);
  return { buffer, room, position: position === -1 ? undefined : position };
}
