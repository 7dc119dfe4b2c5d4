// The seam: every file call and every clock reading of the library is looked up here when it is made.
// A plain import, so that a test which mocks `node:fs` gets every call.
import fs from 'node:fs';
import { hasCode } from '../errors/errors.js';
import type { Done } from '../tasks/task.js';
import { decodeName, encodeName, hasEscapedBytes, mayBeLossy } from './raw-names.js';

/** A path. A string may hold bytes that are not valid UTF-8, in the form of raw-names.ts. */
export type RawPath = string | Buffer;

export interface SystemCall<A extends unknown[], R> {
  sync(...args: A): R;
  async(done: Done<R>, ...args: A): void;
}

function define<A extends unknown[], R>(
  sync: (...args: A) => R,
  async: (done: Done<NoInfer<R>>, ...args: NoInfer<A>) => void,
): SystemCall<A, R> {
  return { sync, async };
}

const orMissing =
  <R>(done: Done<R | undefined>): Done<R> =>
  (error, result) =>
    (error as NodeJS.ErrnoException | null)?.code === 'ENOENT' ? done(null, undefined) : done(error, result);

const QUIET = { throwIfNoEntry: false } as const;
const EXACT = { bigint: true } as const;
const QUIET_EXACT = { ...QUIET, ...EXACT } as const;

export const flags = fs.constants;

/** For `tr.fs`, which takes its classes and the names of its calls from here. No file is touched through it. */
export const nodeFs: typeof fs = fs;

/** Windows keeps names in UTF-16, where a lone surrogate stands for itself. */
function raw(path: RawPath): RawPath {
  return typeof path === 'string' && hasEscapedBytes(path) && process.platform !== 'win32' ? encodeName(path) : path;
}

/** A function of `node:fs` and its `Sync` twin, given our arguments and then `fixed`. Not for the calls of every write. */
function passedOn<A extends unknown[], R = void>(name: keyof typeof fs, ...fixed: unknown[]): SystemCall<A, R> {
  const [functions, twin] = [fs as unknown as Record<string, CallableFunction>, `${name}Sync`];
  return define(
    (...args: A) => (functions[twin] as CallableFunction)(...(args as RawPath[]).map(raw), ...fixed),
    (done, ...args) => (functions[name] as CallableFunction)(...(args as RawPath[]).map(raw), ...fixed, done),
  );
}

/** A call that gives names as strings, and is made again for their bytes in the rare case that decoding lost some. */
function lossless<Text, Bytes>(
  asText: SystemCall<[RawPath], Text>,
  isLossy: (text: Text) => boolean,
  asBytes: SystemCall<[RawPath], Bytes>,
  decode: (bytes: Bytes) => Text,
): SystemCall<[path: RawPath], Text> {
  return define(
    (path: RawPath) => {
      const text = asText.sync(path);
      return isLossy(text) ? decode(asBytes.sync(path)) : text;
    },
    (done, path) =>
      asText.async((error, text) => {
        if (error || !isLossy(text as Text)) done(error, text);
        else asBytes.async((again, bytes) => (again ? done(again) : done(null, decode(bytes as Bytes))), path);
      }, path),
  );
}

/** How the system's own `realpath` fails on a Windows RAM disk or virtual drive, where Node's walk of the path works. */
const NO_NATIVE_REALPATH = ['EISDIR', 'UNKNOWN', 'ENOSYS'];

function realpathIn<R>(encoding: 'utf8' | 'buffer'): SystemCall<[RawPath], R> {
  const options = { encoding } as fs.EncodingOption;
  return define(
    (path: RawPath) => {
      try {
        return (fs.realpathSync.native ?? fs.realpathSync)(raw(path), options) as R;
      } catch (error) {
        if (!hasCode(error, ...NO_NATIVE_REALPATH)) throw error;
        return fs.realpathSync(raw(path), options) as R;
      }
    },
    (done, path) =>
      (fs.realpath.native ?? fs.realpath)(raw(path), options, (error, real) => {
        if (hasCode(error, ...NO_NATIVE_REALPATH)) fs.realpath(raw(path), options, done as Done<unknown>);
        else done(error, real as R);
      }),
  );
}

const realpath = lossless(realpathIn<string>('utf8'), mayBeLossy, realpathIn<Buffer>('buffer'), decodeName);

/** The first `most` names of a folder, however many it holds. Names that are not UTF-8 come out changed. */
function listSync(path: RawPath, most: number): string[] {
  const folder = fs.opendirSync(raw(path), { bufferSize: 256 });
  const names: string[] = [];
  try {
    for (let entry = folder.readSync(); entry && names.length < most; entry = folder.readSync()) names.push(entry.name);
  } finally {
    folder.closeSync();
  }
  return names;
}

async function list(path: RawPath, most: number): Promise<string[]> {
  const names: string[] = [];
  for await (const { name } of await fs.promises.opendir(raw(path), { bufferSize: 256 })) {
    if (names.push(name) >= most) break;
  }
  return names;
}

const readlinkBytes = passedOn<[path: RawPath], Buffer>('readlink', 'buffer');

/** The `…Exact` stats have nanoseconds; the others are cheaper. A stat of a missing path gives `undefined`. */
export const calls = {
  stat: define(
    (path: RawPath) => fs.statSync(raw(path), QUIET),
    (done, path) => fs.stat(raw(path), orMissing(done)),
  ),
  lstat: define(
    (path: RawPath) => fs.lstatSync(raw(path), QUIET),
    (done, path) => fs.lstat(raw(path), orMissing(done)),
  ),
  fstat: passedOn<[fd: number], fs.Stats>('fstat'),
  statExact: define(
    (path: RawPath) => fs.statSync(raw(path), QUIET_EXACT),
    (done, path) => fs.stat(raw(path), EXACT, orMissing(done)),
  ),
  lstatExact: define(
    (path: RawPath) => fs.lstatSync(raw(path), QUIET_EXACT),
    (done, path) => fs.lstat(raw(path), EXACT, orMissing(done)),
  ),
  access: passedOn<[path: RawPath, mode: number]>('access'),
  fstatExact: define(
    (fd: number) => fs.fstatSync(fd, EXACT),
    (done, fd) => fs.fstat(fd, EXACT, done),
  ),
  open: define(
    (path: RawPath, how: string | number, mode: number) => fs.openSync(raw(path), how, mode),
    (done, path, how, mode) => fs.open(raw(path), how, mode, done),
  ),
  close: define(
    (fd: number) => fs.closeSync(fd),
    (done, fd) => fs.close(fd, done),
  ),
  read: define(
    (fd: number, into: Uint8Array, position: number | null) => fs.readSync(fd, into, 0, into.length, position),
    (done, fd, into, position) => fs.read(fd, into, 0, into.length, position, done),
  ),
  write: define(
    (fd: number, bytes: Uint8Array, position: number | null) => fs.writeSync(fd, bytes, 0, bytes.length, position),
    (done, fd, bytes, position) => fs.write(fd, bytes, 0, bytes.length, position, done),
  ),
  fsync: define(
    (fd: number) => fs.fsyncSync(fd),
    (done, fd) => fs.fsync(fd, done),
  ),
  fdatasync: passedOn<[fd: number]>('fdatasync'),
  ftruncate: passedOn<[fd: number, size: number]>('ftruncate'),
  fchmod: passedOn<[fd: number, mode: number]>('fchmod'),
  fchown: passedOn<[fd: number, uid: number, gid: number]>('fchown'),
  /** Times are seconds. Node 20 passes them on with microsecond precision. */
  futimes: passedOn<[fd: number, atime: number, mtime: number]>('futimes'),
  utimes: passedOn<[path: RawPath, atime: number, mtime: number]>('utimes'),
  chmod: passedOn<[path: RawPath, mode: number]>('chmod'),
  lchown: passedOn<[path: RawPath, uid: number, gid: number]>('lchown'),
  /** A mocked `fs` may not have it. */
  statfs: define(
    (path: RawPath): fs.StatsFs | undefined => fs.statfsSync?.(raw(path)),
    (done, path) => (fs.statfs ? fs.statfs(raw(path), done) : void Promise.resolve().then(() => done(null))),
  ),
  rename: define(
    (from: RawPath, to: RawPath) => fs.renameSync(raw(from), raw(to)),
    (done, from, to) => fs.rename(raw(from), raw(to), done),
  ),
  link: define(
    (from: RawPath, to: RawPath) => fs.linkSync(raw(from), raw(to)),
    (done, from, to) => fs.link(raw(from), raw(to), done),
  ),
  /** A copy that shares the blocks of its source. It fails where the filesystem cannot make one. */
  clone: passedOn<[from: RawPath, to: RawPath]>('copyFile', flags?.COPYFILE_EXCL | flags?.COPYFILE_FICLONE_FORCE),
  symlink: passedOn<[text: string, path: RawPath]>('symlink'),
  unlink: define(
    (path: RawPath) => fs.unlinkSync(raw(path)),
    (done, path) => fs.unlink(raw(path), done),
  ),
  mkdir: passedOn<[path: RawPath, mode?: number], unknown>('mkdir'),
  rmdir: passedOn<[path: RawPath]>('rmdir'),
  readdir: lossless(
    passedOn<[path: RawPath], string[]>('readdir'),
    (names) => names.some(mayBeLossy),
    passedOn<[path: RawPath], Buffer[]>('readdir', 'buffer'),
    (names) => names.map(decodeName),
  ),
  readdirUpTo: define(listSync, (done, path, most) => void list(path, most).then((names) => done(null, names), done)),
  readlink: lossless(passedOn<[path: RawPath], string>('readlink'), mayBeLossy, readlinkBytes, decodeName),
  readlinkBytes,
  realpath,
};

export const clock = {
  /** Milliseconds that never run backwards, from an arbitrary start. Fake timers stop `hrtime`, but not this. */
  monotonic: (): number => process.uptime() * 1000,
  /** Milliseconds since 1970 by this host. Never compare it with a file's time. */
  wall: (): number => Date.now(),
};

export const host = {
  platform: process.platform as string,
  pid: (): number => process.pid,
  /**
   * The working folder as the kernel knows it now: `process.cwd()` keeps its old name after a rename. Gives `'.'` if it
   * has no name that we can use, since it was removed or lies under a folder that is closed to us.
   */
  cwd(): string {
    if (process.platform === 'win32') return process.cwd();
    try {
      const name = realpath.sync('.');
      fs.accessSync(raw(name));
      return name;
    } catch {
      // A mocked `fs` or a sandbox does not know the folder at all.
      return fs.existsSync('.') ? '.' : process.cwd();
    }
  },
  name: (): string => process.getBuiltinModule('node:os').hostname(),
  /** Who owns what this process makes. Windows has no such ids, and Deno's sandbox may keep them to itself. */
  user(): { uid: number; gid: number } | undefined {
    try {
      return process.geteuid && process.getegid && { uid: process.geteuid(), gid: process.getegid() };
    } catch (error) {
      if ((error as Error).name === 'NotCapable') return undefined;
      throw error;
    }
  },
  /** When this thread began, in milliseconds since 1970. Fake timers replace only the global `performance`. */
  started: (): number => process.getBuiltinModule('node:perf_hooks').performance.timeOrigin,
  programs: (): typeof import('node:child_process') => process.getBuiltinModule('node:child_process'),
  /** Sends signal 0, which fails if there is no such process. */
  probe: (pid: number): void => void process.kill(pid, 0),
  /**
   * Starts `fs.watch` on a folder, without keeping the process alive. `name` is missing where the system does not say
   * which entry changed.
   */
  watch: (path: string, recursive: boolean, listener: (type: string, name?: string) => void): fs.FSWatcher =>
    fs.watch(raw(path), { persistent: false, recursive, encoding: 'buffer' }, (type, name) =>
      listener(type, name ? decodeName(Buffer.from(name)) : undefined),
    ),
  /** These read /proc, which is in memory, so async callers use them too. */
  procText: (name: string): string => fs.readFileSync(`/proc/${name}`, 'latin1'),
  procLink: (name: string): string => fs.readlinkSync(`/proc/${name}`),
};
