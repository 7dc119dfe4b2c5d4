// Opening, reading and writing, with the loops that short reads and short writes need.
import { ExactFsError, hasCode, osError, quote } from '../errors/errors.js';
import { waitFor, wakeFirst } from '../tasks/concurrent.js';
import { inSyncTask, settle, type Task, withCleanUp } from '../tasks/task.js';
import { NO_DESCRIPTORS } from './abilities.js';
import { ABSENT, call, tolerate } from './call.js';
import { flags, type RawPath } from './system.js';

const CHUNK = 256 * 1024;
const UNKNOWN_SIZE = 16 * 1024;
/** Node refuses one read or write of 2 GiB. */
const LARGEST_CALL = 2 ** 30;
const LARGEST_READ = 2 ** 31 - 1;
const DESCRIPTOR_PATIENCE = 2000;
const MOST_STALE_READS = 50;

/** Without O_NONBLOCK, opening a FIFO that has taken a file's place would wait for ever. */
export const READ: number = flags.O_RDONLY | (flags.O_NONBLOCK ?? 0);

let closed = 0;
const needDescriptor = new Set<() => void>();

/** Runs what needs a descriptor. Out of them, an async call waits for as long as others of ours keep closing. */
export function* withDescriptor<T>(work: () => Task<T>): Task<T> {
  for (;;) {
    const before = closed;
    try {
      return yield* work();
    } catch (error) {
      if (!hasCode(error, ...NO_DESCRIPTORS) || inSyncTask()) throw error;
      let wake!: () => void;
      const freed = new Promise<void>((resolve) => {
        wake = resolve;
      });
      needDescriptor.add(wake);
      yield* settle(waitFor(freed, undefined, closed === before ? DESCRIPTOR_PATIENCE : 20 + 200 * Math.random()));
      needDescriptor.delete(wake);
      if (closed === before) throw error;
    }
  }
}

export function open(path: RawPath, how: string | number, mode = 0o666): Task<number> {
  return inSyncTask() ? call('open', path, how, mode) : withDescriptor(() => call('open', path, how, mode));
}

/** Never call this twice for one descriptor: even a failed close frees the number for someone else. */
export function* close(fd: number): Task<void> {
  try {
    yield* call('close', fd);
  } finally {
    closed++;
    wakeFirst(needDescriptor);
  }
}

export function* withFile<T>(
  path: RawPath,
  how: string | number,
  use: (fd: number) => Task<T>,
  mode?: number,
): Task<T> {
  const fd = yield* open(path, how, mode);
  return yield* withCleanUp(use(fd), () => close(fd));
}

/** Runs a read, and again if another host has replaced its file meanwhile, which over NFS makes the descriptor useless. */
export function* againIfStale<T>(read: () => Task<T>): Task<T> {
  for (let tries = 1; ; tries++) {
    try {
      return yield* read();
    } catch (error) {
      if (!hasCode(error, 'ESTALE') || tries === MOST_STALE_READS) throw error;
    }
  }
}

/** Gives what `read` makes of the file at `path`, or `undefined` if there is none. `read` may be called again. */
export function readFrom<T>(path: RawPath, read: (fd: number) => Task<T>): Task<T | undefined> {
  return tolerate(
    ABSENT,
    againIfStale(() => withFile(path, READ, read)),
  );
}

/** Writes every byte. A short write is followed by another, which reports the cause (a full disk, say). */
export function* writeAll(fd: number, bytes: Uint8Array, position: number | null = null): Task<void> {
  for (let done = 0; done < bytes.length; ) {
    const rest = done === 0 && bytes.length <= LARGEST_CALL ? bytes : bytes.subarray(done, done + LARGEST_CALL);
    const count = yield* call('write', fd, rest, position === null ? null : position + done);
    if (count === 0) throw osError('EIO', 'the filesystem took no bytes', 'write', `descriptor ${fd}`);
    done += count;
  }
}

/** Fills `into` from `position`, and gives the part that was filled before the file ended. */
export function* readInto(fd: number, into: Buffer, position: number): Task<Buffer> {
  let done = 0;
  while (done < into.length) {
    const count = yield* call('read', fd, into.subarray(done, done + LARGEST_CALL), position + done);
    if (count === 0) break;
    done += count;
  }
  return into.subarray(0, done);
}

/** Hands over the bytes from `start` to `end` or the file's end, in one reused buffer. Gives their count. */
export function* readChunks(
  fd: number,
  take: (chunk: Buffer) => Task<void> | undefined,
  start = 0,
  end: number = Number.POSITIVE_INFINITY,
): Task<number> {
  const buffer = Buffer.allocUnsafe(Math.max(0, Math.min(CHUNK, end - start)));
  let position = start;
  while (position < end) {
    const count = yield* call('read', fd, buffer.subarray(0, Math.min(buffer.length, end - position)), position);
    if (count === 0) break;
    const taking = take(buffer.subarray(0, count));
    if (taking) yield* taking;
    position += count;
  }
  return position - start;
}

export function checkReadable(path: RawPath, size: number): void {
  if (size <= LARGEST_READ) return;
  const message = `${quote(String(path))} has ${size} bytes, and at most 2 GiB can be read at once; stream it`;
  throw new ExactFsError('EXACTFS_LIMIT', message, { path: String(path) });
}

export function checkRegular(path: string, stats: { isFile(): boolean; isDirectory(): boolean }): void {
  if (stats.isFile()) return;
  if (stats.isDirectory()) throw osError('EISDIR', 'a folder is here, not a file', 'open', path);
  const message = `${quote(path)} is not a regular file (a link, FIFO, socket or device); it was left untouched`;
  throw new ExactFsError('EXACTFS_NOT_A_FILE', message, { path });
}

/** Reads an open file to its end. `size` is from its stat, which a growing file or one in /proc exceeds. */
export function* readToEnd(fd: number, path: RawPath, size: number): Task<Buffer> {
  checkReadable(path, size);
  // A file in /proc has no size, and may give its content only to the first read.
  const buffer = Buffer.allocUnsafe(size === 0 ? UNKNOWN_SIZE : size + 1);
  const first = yield* call('read', fd, buffer.subarray(0, LARGEST_CALL), 0);
  if (first === size) return size === 0 ? Buffer.alloc(0) : buffer.subarray(0, size);
  const filled = first + (yield* readInto(fd, buffer.subarray(first), first)).length;
  if (filled < buffer.length) return buffer.subarray(0, filled);
  const parts = [buffer];
  yield* readChunks(fd, (chunk) => void parts.push(Buffer.from(chunk)), filled, LARGEST_READ);
  return Buffer.concat(parts);
}

function* readRegular(fd: number, path: RawPath): Task<Buffer> {
  const stats = yield* call('fstat', fd);
  checkRegular(String(path), stats);
  return yield* readToEnd(fd, path, stats.size);
}

/** The bytes of a regular file, or `undefined` if there is none. */
export function readFile(path: RawPath): Task<Buffer | undefined> {
  return readFrom(path, (fd) => readRegular(fd, path));
}

export function removeFile(path: RawPath): Task<void> {
  return tolerate(ABSENT, call('unlink', path));
}
