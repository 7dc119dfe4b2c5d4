import type { BigIntStats } from 'node:fs';
import { ExactFsError, invalidArgument, quote } from '../errors/errors.js';
import { call, naming } from '../io/call.js';
import { close, readInto, writeAll } from '../io/files.js';
import { advancedMtime, type Times } from '../stat/ambiguity.js';
import { consuming, type Data, deferErrors, pump, type SyncData, toContent } from '../tasks/data.js';
import { Sequence } from '../tasks/keyed-queue.js';
import { afterCommit, type Task, withCleanUp } from '../tasks/task.js';
import { finishFile } from './stage.js';

export function checkSize(name: string, size: number): void {
  if (!Number.isSafeInteger(size) || size < 0) throw invalidArgument(name, 'a whole number of bytes, 0 or more', size);
}

export interface InPlace {
  readonly path: string;
  readonly encoding?: BufferEncoding | null;
  readonly fsync: boolean;
  /** With `checkAmbig`, the version that this one must be told from. */
  readonly old: Times | undefined;
}

/** An open file of a {@link Vfs}, read or changed in place. Calls take effect in the order in which they were made. */
export class VfsFile implements AsyncDisposable, Disposable {
  readonly #name: string;
  readonly #settings: InPlace;
  readonly #calls = new Sequence();
  #fd: number | undefined;
  #changed = false;

  /** @internal */
  constructor(fd: number, name: string, settings: InPlace) {
    this.#fd = fd;
    this.#name = name;
    this.#settings = settings;
  }

  /** Up to `length` bytes from `position`; fewer only at the file's end. */
  read(position: number, length: number): Promise<Buffer> {
    return this.#calls.run(this.#reading(position, length));
  }

  /** The sync twin of {@link VfsFile.read}. */
  readSync(position: number, length: number): Buffer {
    return this.#calls.runSync(this.#reading(position, length));
  }

  /** Writes at `position`, or after the last such write. A file opened with `'a'` is always written at its end. */
  write(data: Data, position?: number): Promise<void> {
    deferErrors(data);
    return this.#calls.run(this.writing(data, position));
  }

  /** The sync twin of {@link VfsFile.write}. */
  writeSync(data: SyncData, position?: number): void {
    this.#calls.runSync(this.writing(data, position));
  }

  /** Cuts the file to `size` bytes, or fills it up with zeros. */
  truncate(size: number): Promise<void> {
    return this.#calls.run(this.truncating(size));
  }

  /** The sync twin of {@link VfsFile.truncate}. */
  truncateSync(size: number): void {
    this.#calls.runSync(this.truncating(size));
  }

  /** Applies `checkAmbig` and `fsync` if the file was changed, and closes it. A second call does nothing. */
  close(): Promise<void> {
    return this.#calls.run(this.closing());
  }

  /** The sync twin of {@link VfsFile.close}. */
  closeSync(): void {
    this.#calls.runSync(this.closing());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  [Symbol.dispose](): void {
    this.closeSync();
  }

  /** @internal */
  writing(data: Data, position?: number): Task<void> {
    return consuming(data, this.#pumping(data, position));
  }

  *#pumping(data: Data, position?: number): Task<void> {
    if (position !== undefined) checkSize('position', position);
    const fd = this.#descriptor();
    let next = position ?? null;
    const sink = (bytes: Uint8Array): Task<void> => {
      this.#changed = true;
      const at = next;
      if (next !== null) next += bytes.length;
      return writeAll(fd, bytes, at);
    };
    yield* naming(this.#name, pump(toContent(data, this.#settings.encoding), sink, this.#settings));
  }

  /** @internal */
  *truncating(size: number): Task<void> {
    checkSize('size', size);
    yield* naming(this.#name, call('ftruncate', this.#descriptor(), size));
    this.#changed = true;
  }

  /** @internal */
  *closing(): Task<void> {
    const fd = this.#fd;
    if (fd === undefined) return;
    this.#fd = undefined;
    const { old, fsync, path } = this.#settings;
    const mtime = old && ((fresh: BigIntStats) => advancedMtime(fresh, old));
    if (!this.#changed) return yield* naming(this.#name, close(fd));
    const finishing = withCleanUp(finishFile(fd, { attributes: {}, mtime, fsync, path }), () => close(fd));
    yield* afterCommit(naming(this.#name, finishing));
  }

  *#reading(position: number, length: number): Task<Buffer> {
    checkSize('position', position);
    checkSize('length', length);
    return yield* naming(this.#name, readInto(this.#descriptor(), Buffer.alloc(length), position));
  }

  #descriptor(): number {
    if (this.#fd !== undefined) return this.#fd;
    throw new ExactFsError('EXACTFS_CLOSED', `${quote(this.#name)} is closed; open it again`, { path: this.#name });
  }
}
