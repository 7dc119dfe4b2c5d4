// The objects that `node:fs` hands out: `FileHandle` and `Dir`. They are made from the calls of `tr.fs` alone.
import type { Dirent } from 'node:fs';
import { nodeError } from './failures.js';

export type AnyCall = (...args: unknown[]) => unknown;
export type CallTable = Record<string, AnyCall>;

/** Gives `callback` the end of `promise`. What it throws is an uncaught exception, as with `fs`. */
export function callBack(promise: Promise<unknown>, callback: AnyCall, resultsOf: (value: unknown) => unknown[]): void {
  const tell = (args: unknown[]): void => {
    try {
      callback(...args);
    } catch (error) {
      process.nextTick(() => {
        throw error;
      });
    }
  };
  promise.then(
    (value) => tell(resultsOf(value)),
    (error) => tell([error]),
  );
}

/** The methods of a `FileHandle`, and the calls that they stand for. */
const HANDLE_CALLS = {
  appendFile: 'appendFile',
  chmod: 'fchmod',
  chown: 'fchown',
  datasync: 'fdatasync',
  read: 'read',
  readFile: 'readFile',
  readv: 'readv',
  stat: 'fstat',
  sync: 'fsync',
  truncate: 'ftruncate',
  utimes: 'futimes',
  write: 'write',
  writeFile: 'writeFile',
  writev: 'writev',
};

/** `promised` has every call, those on descriptors too, in the form that gives a promise. */
export function fileHandle(fs: CallTable, promised: CallTable, fd: number): object {
  const { EventEmitter } = process.getBuiltinModule('node:events');
  const handle = Object.assign(new EventEmitter(), { fd }) as unknown as CallTable & { fd: number };
  const stream = (create: string, options: unknown): NodeJS.ReadableStream =>
    fs[create]?.('', { ...Object(options), fd: handle }) as NodeJS.ReadableStream;
  let closing: unknown;
  const close = (): unknown => {
    if (!closing) {
      [closing, handle.fd] = [promised.close?.(fd), -1];
      handle.emit?.('close');
    }
    return closing;
  };
  for (const [method, name] of Object.entries(HANDLE_CALLS))
    handle[method] = (...args) => promised[name]?.(handle.fd, ...args);
  return Object.assign(handle, {
    close,
    [Symbol.asyncDispose]: close,
    createReadStream: (options: unknown) => stream('createReadStream', options),
    createWriteStream: (options: unknown) => stream('createWriteStream', options),
    readableWebStream: () =>
      process.getBuiltinModule('node:stream').Readable.toWeb(stream('createReadStream', { autoClose: false }) as never),
    readLines: (options: unknown) =>
      process
        .getBuiltinModule('node:readline')
        .createInterface({ input: stream('createReadStream', options), crlfDelay: Number.POSITIVE_INFINITY }),
  });
}

/** A folder's entries as they were when it was opened. */
export class Dir {
  readonly path: unknown;
  #entries: Iterator<Dirent, undefined> | undefined;

  constructor(path: unknown, entries: readonly Dirent[]) {
    this.path = path;
    this.#entries = entries.values();
  }

  readSync(): Dirent | null {
    if (!this.#entries) throw nodeError('ERR_DIR_CLOSED', 'Directory handle was closed');
    return this.#entries.next().value ?? null;
  }

  closeSync(): void {
    this.readSync();
    this.#entries = undefined;
  }

  read(callback?: AnyCall): unknown {
    return later(() => this.readSync(), callback);
  }

  close(callback?: AnyCall): unknown {
    return later(() => this.closeSync(), callback);
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Dirent> {
    try {
      for (let entry = this.readSync(); entry; entry = this.readSync()) yield entry;
    } finally {
      this.#entries = undefined;
    }
  }
}

function later(work: () => unknown, callback: AnyCall | undefined): Promise<unknown> | undefined {
  const promise = new Promise((resolve) => resolve(work()));
  return callback ? void callBack(promise, callback, (value) => [null, value]) : promise;
}
