// The generation file, whose stat and first bytes change before every step that changes a store's files.
//
// It also tells recovery how much of the journal had been synced. It is never synced itself: without it, only these
// hints are lost.
import type { BigIntStats } from 'node:fs';
import { NO_SPACE } from '../../io/abilities.js';
import { ABSENT, call, plainCall, succeeds, tolerate } from '../../io/call.js';
import { close, open, readFile, readFrom, withFile, writeAll } from '../../io/files.js';
import { isBlockDevice } from '../../io/filesystems.js';
import { randomId } from '../../io/hash.js';
import { clock, flags, host } from '../../io/system.js';
import { setMtime } from '../../stat/ambiguity.js';
import { together } from '../../tasks/concurrent.js';
import type { Task } from '../../tasks/task.js';
import { CHECKSUM, FORMAT, isZeros, type Journal, parseFields, UNREADABLE, unknownVersion } from './lines.js';
import type { StateFolder } from './state-folder.js';
import type { Fields } from './validation.js';

const SHORTEST = 160;
const LONGEST = 512;
const SECOND = 1_000_000_000n;

/** Opens one of the store's own files to change it in place. Gives `undefined` if it is missing, or not ours to write. */
export function openOwn(path: string): Task<number | undefined> {
  return tolerate(
    [...ABSENT, 'EACCES', 'EPERM', 'ELOOP', 'EISDIR'],
    open(path, flags.O_RDWR | (flags.O_NOFOLLOW ?? 0)),
  );
}

function fieldsOf(bytes: Buffer | undefined, path: string): Fields {
  const fields = parseFields(bytes?.toString() ?? '');
  if (Number(fields.version) > FORMAT) throw unknownVersion(path, fields.version);
  return fields;
}

export function* readGeneration(path: string): Task<Fields> {
  return fieldsOf(yield* tolerate(UNREADABLE, readFile(path)), path);
}

function* readStart(fd: number, length: number): Task<Buffer> {
  const bytes = Buffer.allocUnsafe(length);
  return bytes.subarray(0, yield* call('read', fd, bytes, 0));
}

/** Text that differs after every step, in any format. Only on a local disk will its stat do: a network caches those. */
export function* readMark(path: string): Task<string> {
  const stats = host.platform === 'linux' ? yield* tolerate(ABSENT, plainCall('lstat', path)) : undefined;
  // One without blocks may have been blanked.
  if (stats?.blocks && isBlockDevice(stats.dev)) return `${stats.ino} ${stats.size} ${stats.mtimeMs}`;
  const bytes = yield* readFrom(path, (fd) => readStart(fd, SHORTEST));
  return bytes && isZeros(bytes) ? randomId() : (bytes?.toString('latin1') ?? '');
}

function* makeHole(fd: number, size: number): Task<void> {
  yield* call('ftruncate', fd, 0);
  yield* call('ftruncate', fd, size);
}

/** The generation file, as the holder of the store's locks has it. */
export class Generation {
  readonly #folder: StateFolder;
  #fd: number | undefined;
  #size = 0;
  #mtimeNs = 0n;
  /** The filesystem's time at the step before this session's. */
  lastStepNs = 0n;

  constructor(folder: StateFolder) {
    this.#folder = folder;
  }

  *open(): Task<Fields> {
    const path = this.#folder.generation;
    const fd = yield* openOwn(path);
    this.#fd = fd;
    const [stats, bytes]: [BigIntStats | undefined, Buffer | undefined] =
      fd === undefined
        ? [yield* call('lstatExact', path), undefined]
        : yield* together(call('fstatExact', fd), readStart(fd, LONGEST));
    if (!stats) return {};
    [this.#size, this.#mtimeNs, this.lastStepNs] = [Number(stats.size), stats.mtimeNs, stats.ctimeNs];
    // Through a hard link, it is the file of a copy of this store too.
    if (stats.nlink > 1n) yield* this.close();
    return bytes?.length === this.#size ? fieldsOf(bytes, path) : stats.isFile() ? yield* readGeneration(path) : {};
  }

  /** `journal` is synced. Size and mtime both move on, so that a reader of whole seconds sees it on any filesystem. */
  *advance({ state, end }: Journal, head: string): Task<void> {
    const size = this.#size >= SHORTEST && this.#size < LONGEST ? this.#size + 1 : SHORTEST;
    const text = JSON.stringify({ version: FORMAT, serial: state.serial, head: head.slice(0, CHECKSUM), synced: end });
    const bytes = Buffer.from(`${text.padEnd(size - 1)}\n`);
    const now = BigInt(Math.floor(clock.wall() / 1000)) * SECOND;
    const mtimeNs = this.#mtimeNs + SECOND > now ? this.#mtimeNs + SECOND : now;
    const mustShrink = size < this.#size;
    [this.#size, this.#mtimeNs] = [size, mtimeNs];
    if (this.#fd !== undefined) {
      if (mustShrink) yield* call('ftruncate', this.#fd, size);
      if (!(yield* succeeds(NO_SPACE, writeAll(this.#fd, bytes, 0)))) yield* this.blank();
      if (yield* setMtime(this.#fd, mtimeNs, mtimeNs)) return;
    }
    // It is missing, or another user's, whose times we may not set.
    yield* this.close();
    const temp = this.#folder.temp();
    yield* withFile(temp, 'wx', function* (fd) {
      if (!(yield* succeeds(NO_SPACE, writeAll(fd, bytes)))) yield* makeHole(fd, size);
    });
    yield* setMtime(temp, mtimeNs, mtimeNs);
    yield* this.#folder.share(temp);
    yield* call('rename', temp, this.#folder.generation);
  }

  /** For a full disk: makes the file a hole, which takes no block. Readers then go by the journal alone. */
  *blank(): Task<void> {
    if (this.#fd !== undefined) yield* makeHole(this.#fd, this.#size);
  }

  /** Whether `advance` needs no free space. */
  get isInPlace(): boolean {
    return this.#fd !== undefined;
  }

  *close(): Task<void> {
    const fd = this.#fd;
    this.#fd = undefined;
    if (fd !== undefined) yield* close(fd);
  }
}
