// The interface of the package write-file-atomic, version 7, on exactfs's writes.
import type { WriteOptions } from '../atomic/options.js';
import { writeFile as writeTask } from '../atomic/write-file.js';
import { checkFunction } from '../errors/errors.js';
import type { PathLike } from '../io/paths.js';
import { tidyOnSignals } from '../process/signals.js';
import type { Data } from '../tasks/data.js';
import { isArrayBuffer } from '../tasks/runtime.js';
import { runAsync, runSync, type Task } from '../tasks/task.js';

/** The options of write-file-atomic. Those that exactfs adds to a write work too. */
export interface Options extends Omit<WriteOptions, 'fsync'> {
  /** Unless it is `false`, the file is synced. Its folder is not. */
  fsync?: boolean;
}

/** Gets the error, or nothing once the file is replaced. */
export type Callback = (error?: Error) => void;

type GivenOptions = Options | BufferEncoding | null | undefined;

/** The signals that commonly end a Node program, among those that write-file-atomic tidies up on. */
const SIGNALS: readonly NodeJS.Signals[] = ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT', 'SIGALRM', 'SIGUSR2'];

/** As write-file-atomic does it, except that a stream or an `ArrayBuffer` gives its content, not the name of its class. */
function coerce(data: unknown, encoding: unknown): Data {
  if (data === undefined || data === null) return '';
  if (ArrayBuffer.isView(data) || isArrayBuffer(data) || Symbol.asyncIterator in Object(data)) return data as Data;
  return Buffer.from(String(data), Buffer.isEncoding(String(encoding)) ? (String(encoding) as BufferEncoding) : 'utf8');
}

function optionsOf(given: GivenOptions): Options {
  return typeof given === 'string' ? { encoding: given } : (given ?? {});
}

function writing(path: PathLike, data: unknown, options: Options): Task<void> {
  const fsync = options.fsync === false ? false : 'file';
  return writeTask(
    path,
    coerce(data, options.encoding),
    { ...options, encoding: undefined, fsync },
    'write-file-atomic',
  );
}

async function writeAsync(path: PathLike, data: unknown, options: GivenOptions): Promise<void> {
  const stop = tidyOnSignals(SIGNALS);
  try {
    await runAsync(writing(path, data, optionsOf(options)));
  } finally {
    stop();
  }
}

/** Replaces a file's content, whole or not at all. A signal that ends the process meanwhile leaves no temp file. */
export function writeFile(path: PathLike, data: unknown, options?: Options | BufferEncoding | null): Promise<void>;
export function writeFile(path: PathLike, data: unknown, callback: Callback): void;
export function writeFile(
  path: PathLike,
  data: unknown,
  options: Options | BufferEncoding | null | undefined,
  callback: Callback,
): void;
export async function writeFile(
  path: PathLike,
  data: unknown,
  options?: GivenOptions | Callback,
  callback?: Callback,
): Promise<void> {
  const [given, done] = typeof options === 'function' ? [undefined, options] : [options, callback];
  if (!done) return writeAsync(path, data, given);
  checkFunction('callback', done);
  return writeAsync(path, data, given).then(() => done(undefined), done);
}

/** The sync twin of {@link writeFile}. No handler can run during it, so it installs none. */
export function sync(path: PathLike, data: unknown, options?: Options | BufferEncoding | null): void {
  const { mode, chown, tmpfileCreated, ...rest } = optionsOf(options);
  runSync(
    writing(path, data, {
      ...rest,
      // In write-file-atomic's sync form, `false` and 0 keep the old file's too, and nothing is waited for.
      mode: mode || undefined,
      chown: chown || undefined,
      tmpfileCreated: tmpfileCreated && ((name) => void tmpfileCreated(name)),
    }),
  );
}

writeFile.sync = sync;
