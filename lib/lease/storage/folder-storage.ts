// Storage in a folder, local or shared.
import { dirname } from 'node:path';
import { writeSettings } from '../../atomic/options.js';
import { replaceFile } from '../../atomic/write-file.js';
import { hasCode, invalidArgument } from '../../errors/errors.js';
import { NO_HARD_LINKS, NO_TIMES } from '../../io/abilities.js';
import { ABSENT, call, naming, succeeds, tolerate } from '../../io/call.js';
import * as files from '../../io/files.js';
import { makeFolders, syncFolder } from '../../io/folders.js';
import { hasEnded, self } from '../../io/identity.js';
import { noticeNetwork } from '../../io/network/network-folders.js';
import { absolute, child, isPathLike, type PathLike, toPath } from '../../io/paths.js';
import { flags } from '../../io/system.js';
import { tempOwner, tempPathBeside } from '../../io/temp-names.js';
import { mapTasks, throttled } from '../../tasks/concurrent.js';
import { isBytes } from '../../tasks/runtime.js';
import { attempt, immediately, runAsync, type Task, unwrap, withCleanUp } from '../../tasks/task.js';
import { type Entry, type Opened, STORAGE, type Storage, type StorageProvider, type Stored } from './storage.js';

/** A folder's path or `file:` URL, or an `S3Fs`. */
export type Place = PathLike | StorageProvider;

const CHUNK = 256 * 1024;
/** On NFS, ESTALE means that another host has just removed or replaced the file. */
const GONE = [...ABSENT, 'ESTALE'];

/** The temp files of blobs, keys and clock readings, as opposed to those of other writes to the same folder. */
const OUR_TEMP = /^\.([0-9a-f]{64}\.exactfs|key|clock)\.[^.]+\.exactfs-tmp$/;
/** Whether a writer on another host lives cannot be known. After a day without a byte, its file is given up. */
const ABANDONED_AFTER = 24 * 3600_000;

const DURABLE = writeSettings({ mkdir: true });
// The sync of the file keeps a power cut from leaving a blob's name without its bytes.
const EXPENDABLE = writeSettings({ mkdir: true, fsync: 'file' });
const UNSYNCED = writeSettings({ mkdir: true, fsync: false });

function* listFiles(folder: string, pattern?: RegExp): Task<Entry[]> {
  const names = (yield* tolerate(ABSENT, call('readdir', folder)))?.filter((name) => pattern?.test(name) ?? true);
  if (!names?.length) return [];
  const entries = yield* mapTasks(names, function* (name) {
    const stats = yield* tolerate(GONE, call('lstat', child(folder, name)));
    return stats?.isFile() ? [{ name, size: stats.size, modified: stats.mtimeMs }] : [];
  });
  return entries.flat();
}

function* statRegular(fd: number, path: string): Task<{ size: number; mtimeMs: number }> {
  const stats = yield* call('fstat', fd);
  files.checkRegular(path, stats);
  return stats;
}

/** Gives what `use` reads from the file, or `undefined` if there is none. */
function* reading<T>(path: string, use: (fd: number) => Task<T>): Task<T | undefined> {
  for (let tries = 1; ; tries++) {
    let fd: number | undefined;
    try {
      fd = yield* files.open(path, files.READ);
      return yield* use(fd);
    } catch (error) {
      if (hasCode(error, ...ABSENT)) return undefined;
      if (!hasCode(error, 'ESTALE') || tries === 3) throw error;
    } finally {
      // Nothing was written, so a hit need not wait to hear how the close went.
      if (fd !== undefined) void runAsync(attempt(files.close(fd)));
    }
  }
}

function* readWhole(fd: number, path: string): Task<Stored> {
  const { size, mtimeMs } = yield* statRegular(fd, path);
  return { bytes: yield* files.readToEnd(fd, path, size), modified: mtimeMs };
}

function* readStart(fd: number, length: number): Task<Buffer> {
  const buffer = Buffer.allocUnsafe(length);
  return buffer.subarray(0, yield* call('read', fd, buffer, 0));
}

function* openForReading(path: string): Task<Opened | undefined> {
  const fd = yield* tolerate(GONE, files.open(path, files.READ));
  if (fd === undefined) return undefined;
  const stats = yield* attempt(statRegular(fd, path));
  if (!stats.ok) yield* attempt(files.close(fd));
  const { size, mtimeMs } = unwrap(stats);
  let lastRead: Promise<Buffer> | undefined;
  let isClosed = false;
  const slice = (start: number, length: number): Promise<Buffer> => {
    lastRead = runAsync(naming(path, files.readInto(fd, Buffer.allocUnsafe(Math.min(length, size - start)), start)));
    return lastRead;
  };
  async function* chunks(): AsyncGenerator<Buffer> {
    for (let start = 0; start < size && !isClosed; start += CHUNK) yield await slice(start, CHUNK);
  }
  return {
    size,
    modified: mtimeMs,
    chunks: chunks(),
    tail: (length) => slice(Math.max(0, size - length), length),
    async close() {
      isClosed = true;
      // A read still in the thread pool must not find its descriptor given to another file.
      await Promise.allSettled([lastRead]);
      await runAsync(files.close(fd));
    },
  };
}

/** Runs `work`, and again after making the folder of `path` if that was missing. */
function* makingFolder<T>(path: string, fsync: boolean, work: () => Task<T>): Task<T> {
  try {
    return yield* work();
  } catch (error) {
    if (!hasCode(error, 'ENOENT')) throw error;
    yield* makeFolders(dirname(path), fsync);
    return yield* work();
  }
}

/** Makes a temp file beside `path`, lets `use` have it, and removes it. */
function withTemp<T>(path: string, fsync: boolean, use: (fd: number, temp: string) => Task<T>): Task<T> {
  const temp = tempPathBeside(path);
  const work = makingFolder(path, fsync, () => files.withFile(temp, 'wx', (fd) => use(fd, temp)));
  return withCleanUp(work, () => files.removeFile(temp));
}

function readClock(folder: string): Task<number> {
  return withTemp(child(folder, 'clock'), false, function* (fd) {
    return (yield* call('fstat', fd)).mtimeMs;
  });
}

/** Moves the mtime of an empty file by the clock of the filesystem that holds `folder`, never by this host's. */
function* restamp(path: string, folder: string): Task<void> {
  const before = (yield* call('lstat', path))?.mtimeMs;
  yield* files.withFile(path, flags.O_RDWR, function* (fd) {
    yield* call('ftruncate', fd, 0);
    if ((yield* call('fstat', fd)).mtimeMs !== before) return;
    // Some filesystems, such as exFAT, take the truncation of an empty file for no change.
    const seconds = (yield* readClock(folder)) / 1000;
    yield* tolerate(NO_TIMES, call('futimes', fd, seconds, seconds));
  });
}

class FolderStorage implements Storage {
  readonly repeatsWrites = false;
  #isAnchored = false;

  constructor(
    readonly location: string,
    private readonly fsync: boolean,
  ) {}

  list(folder: string): Promise<Entry[]> {
    return this.#run(folder, listFiles);
  }

  read(name: string): Promise<Stored | undefined> {
    return this.#run(name, (path) => throttled(reading(path, (fd) => readWhole(fd, path))));
  }

  peek(name: string, length: number): Promise<Buffer | undefined> {
    return this.#run(name, (path) => throttled(reading(path, (fd) => readStart(fd, length))));
  }

  open(name: string): Promise<Opened | undefined> {
    return this.#run(name, openForReading);
  }

  write(name: string, data: Uint8Array | AsyncIterable<Uint8Array>, options?: { expendable?: boolean }): Promise<void> {
    if (isBytes(data) && data.length === 0) return this.#run(name, (path) => this.#makeEmpty(path));
    const synced = options?.expendable ? EXPENDABLE : DURABLE;
    return this.#run(name, (path) => replaceFile(path, path, data, this.fsync ? synced : UNSYNCED));
  }

  create(name: string, bytes: Uint8Array): Promise<boolean> {
    const { fsync } = this;
    return this.#run(name, (path) =>
      withTemp(path, fsync, function* (fd, temp) {
        yield* files.writeAll(fd, bytes);
        // Without this, a power cut could keep the name and lose the content.
        if (fsync) yield* call('fsync', fd);
        const isSettled = yield* succeeds(NO_HARD_LINKS, tolerate(['EEXIST'], call('link', temp, path)));
        if (fsync) yield* syncFolder(dirname(path));
        return isSettled;
      }),
    );
  }

  renew(name: string): Promise<boolean> {
    return this.#run(name, (path) => succeeds(GONE, restamp(path, this.location)));
  }

  remove(name: string): Promise<void> {
    return this.#run(name, files.removeFile);
  }

  now(): Promise<number> {
    return this.#run('', readClock);
  }

  async tidy(): Promise<void> {
    for (const { name, modified } of await this.#run('', (folder) => listFiles(folder, OUR_TEMP))) {
      const owner = tempOwner(name);
      const isGivenUp = async () => owner?.place !== self().place && (await this.now()) - modified > ABANDONED_AFTER;
      if (owner && (hasEnded(owner) || (await isGivenUp()))) await this.remove(name);
    }
  }

  /** An empty file is whole from the start, so it needs no rename, during which a listing could miss it. */
  *#makeEmpty(path: string): Task<void> {
    // Without the syncs, a power cut could keep half of a write and lose the lease that tells of it.
    const { fsync } = this;
    const sync = (fd: number) => (fsync ? call('fsync', fd) : immediately(() => {}));
    yield* throttled(makingFolder(path, fsync, () => files.withFile(path, 'w', sync)));
    if (!fsync) return;
    yield* syncFolder(dirname(path));
    if (this.#isAnchored) return;
    // Another process may have made these folders a moment ago, and not have synced them yet.
    yield* mapTasks([this.location, dirname(this.location)], syncFolder);
    this.#isAnchored = true;
  }

  #run<T>(name: string, work: (path: string) => Task<T>): Promise<T> {
    const path = name === '' ? this.location : child(this.location, name);
    return runAsync(naming(path, this.#afterOtherHosts(work(path))));
  }

  *#afterOtherHosts<T>(work: Task<T>): Task<T> {
    yield* noticeNetwork(this.location);
    return yield* work;
  }
}

/** The storage of `place`. Nothing is touched yet. */
export function storageAt(place: Place, fsync = true): Storage {
  if (typeof place === 'string' && /^(?!file:)[a-z][a-z0-9+]+:\/\//i.test(place)) {
    throw invalidArgument('place', 'a folder, or for a bucket an S3Fs, not its address', place);
  }
  if (isPathLike(place)) return new FolderStorage(absolute(toPath(place, 'place')), fsync);
  if (typeof place?.[STORAGE] !== 'function') throw invalidArgument('place', "a folder's path or an S3Fs", place);
  return place[STORAGE]();
}
