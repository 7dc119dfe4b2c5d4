// `tr.fs`: a draft in the shape of `node:fs`. Each operation is written once, as a task; its three forms are made here.
//
// As with `fs`, a read or a Sync call does not wait for async calls that are still under way: libraries mix them freely.
// The draft allows that, since each operation changes it in one step, after its last wait.
import type { Dirent } from 'node:fs';
import { resolve } from 'node:path';
import type { Draft } from '../../draft/draft.js';
import { isPathLike } from '../../io/paths.js';
import { nodeFs } from '../../io/system.js';
import { nameInside } from '../../paths/inside.js';
import type { Task } from '../../tasks/task.js';
import { keysOf, type Operations } from '../operations.js';
import { pathText, wrongType } from './arguments.js';
import { COPIES } from './copies.js';
import { fsError, labelling } from './failures.js';
import { type AnyCall, type CallTable, callBack, Dir, fileHandle } from './handles.js';
import { Mount } from './mount.js';
import { Descriptors, descriptorOf, type FsState } from './open-files.js';
import { READS } from './reads.js';
import { readStream, writeStream } from './streams.js';
import { WRITES } from './writes.js';

type FsOperation = (state: FsState, ...args: unknown[]) => Task<unknown>;

const OPERATIONS: Readonly<Record<string, FsOperation>> = { ...READS, ...WRITES, ...COPIES };
/** What an error calls an operation, where that is not its name. */
const SYSCALLS: Readonly<Record<string, string>> = {
  appendFile: 'open',
  copyFile: 'copyfile',
  futimes: 'futime',
  lutimes: 'lutime',
  readdir: 'scandir',
  readFile: 'open',
  readv: 'read',
  rm: 'lstat',
  truncate: 'open',
  utimes: 'utime',
  writeFile: 'open',
  writev: 'write',
};
const TWO_PATHS = ['rename', 'symlink', 'copyFile', 'cp'];
/** These give back their buffer beside a count. In a promise, the two have these names. */
const TRANSFERS: Readonly<Record<string, readonly [string, string]>> = {
  read: ['bytesRead', 'buffer'],
  readv: ['bytesRead', 'buffers'],
  write: ['bytesWritten', 'buffer'],
  writev: ['bytesWritten', 'buffers'],
};
const PROMISIFIED = Symbol.for('nodejs.util.promisify.custom');

function pathArguments(name: string, args: readonly unknown[]): unknown[] {
  return args.slice(0, TWO_PATHS.includes(name) ? 2 : 1);
}

function* run(state: FsState, name: string, args: unknown[]): Task<unknown> {
  // `exists` has an answer even for what is no path.
  const paths = name === 'exists' ? [] : pathArguments(name, args).filter(isPathLike).map(pathText);
  const result = yield* labelling(SYSCALLS[name] ?? name, paths, (OPERATIONS[name] as FsOperation)(state, ...args));
  return name === 'opendir' ? new Dir(args[0], result as Dirent[]) : result;
}

/** Changes take their turn among those of `tr`. Reads do not, since a change may be waiting for a stream that reads. */
function keysFor({ mount, descriptors }: FsState, name: string, args: readonly unknown[]): string[] {
  const file = descriptors.files.get(descriptorOf(args[0]));
  const isRead = name === 'open' ? [undefined, null, 0, 'r', 'rs'].includes(args[1] as string) : name in READS;
  if (file ? !file.how.writes : isRead) return [];
  const texts = file ? [file.path] : pathArguments(name, args);
  // Paths that are not spelt as names in the root share one key.
  const nameOf = (path: unknown) => typeof path === 'string' && nameInside(mount.root, resolve(mount.absolute(path)));
  return keysOf(...texts.map((path) => nameOf(path) || '\0elsewhere'));
}

/** An async `read` may be given no buffer, or one among its options. */
function withBuffer([fd, given, ...rest]: unknown[]): unknown[] {
  if (ArrayBuffer.isView(given)) return [fd, given, ...rest];
  return [fd, (given as { buffer?: unknown } | undefined)?.buffer ?? Buffer.alloc(16_384), given];
}

/** For the functions of `fs` that a draft has no answer for. None may fall through to the disk. */
function addRefusals(to: Record<string, unknown>, model: object, isPromised: boolean): void {
  for (const name of Object.keys(model)) {
    if (name in to || !/^[a-z]/.test(name) || typeof Reflect.get(model, name) !== 'function') continue;
    to[name] = (...args: unknown[]): unknown => {
      const error = fsError('ENOSYS', name.replace(/Sync$/, ''), [], 'a transaction has no such call');
      const callback = args.at(-1);
      if (/Sync$|watch|^glob$/.test(name) && (isPromised || name !== 'glob')) throw error;
      return typeof callback === 'function' ? process.nextTick(callback, error) : Promise.reject(error);
    };
  }
}

/** Starts an async call. The caller's code that it runs, a filter or a source of data, may use `tr` without waiting for it. */
function start(state: FsState, operations: Operations, name: string, args: unknown[]): Promise<unknown> {
  const keys = keysFor(state, name, args);
  const task = run(state, name, args);
  const begin = (): Promise<unknown> => operations.start(keys, keys.length > 0 ? task : operations.unordered(task));
  const hasSource = /File$/.test(name) && typeof args[1] === 'object' && !ArrayBuffer.isView(args[1]);
  return operations.isOpen && (name === 'cp' || hasSource) ? operations.inside(begin, keys) : begin();
}

/** The three forms of one operation. */
function formsOf(
  state: FsState,
  operations: Operations,
  name: string,
): Record<'sync' | 'callback' | 'promise', AnyCall> {
  // Whoever cleans up after the transaction has ended does no harm.
  const isNeedless = (): boolean => name === 'close' && !operations.isOpen;
  const begin = (args: unknown[]) => (isNeedless() ? Promise.resolve() : start(state, operations, name, args));
  const complete = (args: unknown[]): unknown[] => (name === 'read' ? withBuffer(args) : args);
  const transfer = TRANSFERS[name];
  const sync: AnyCall = (...args) =>
    isNeedless() ? undefined : operations.runSync([], operations.unordered(run(state, name, args)));
  const promise: AnyCall = (...given) => {
    const args = complete(given);
    return transfer ? begin(args).then((count) => ({ [transfer[0]]: count, [transfer[1]]: args[1] })) : begin(args);
  };
  const callback: AnyCall = (...given) => {
    const at = given.findLastIndex((each) => typeof each === 'function');
    if (at < 0 && name === 'close') return void begin(given);
    if (at < 0) throw wrongType('cb', 'a function');
    const [args, done] = [complete(given.slice(0, at)), given[at] as AnyCall];
    if (name === 'exists')
      return callBack(
        begin(args).catch(() => false),
        done,
        (value) => [value],
      );
    return callBack(begin(args), done, (value) =>
      transfer ? [null, value, args[1]] : value === undefined ? [null] : [null, value],
    );
  };
  if (transfer || name === 'exists') Object.assign(callback, { [PROMISIFIED]: promise });
  return { sync, callback, promise };
}

/** `root` is where the draft's base is on disk, if it is. */
export function draftFs(draft: Draft, operations: Operations, root: string | undefined, checkAmbig: boolean): object {
  const state: FsState = {
    mount: new Mount(draft, root),
    descriptors: new Descriptors(),
    signalWith: (own) => operations.signalWith(own),
    checkAmbig,
  };
  const [fs, promised]: [CallTable, CallTable] = [{}, {}];
  for (const name of Object.keys(OPERATIONS)) {
    const { sync, callback, promise } = formsOf(state, operations, name);
    [fs[`${name}Sync`], fs[name], promised[name]] = [sync, callback, promise];
  }
  for (const realpath of [fs.realpath, fs.realpathSync]) Object.assign(realpath as AnyCall, { native: realpath });

  for (const [kind, make] of [
    ['ReadStream', readStream],
    ['WriteStream', writeStream],
  ] as const) {
    // Not an arrow, since it may be called with `new`.
    function create(path: unknown, options: unknown): unknown {
      operations.checkOpen();
      return make(fs, operations, path, options);
    }
    fs[kind] = fs[`create${kind}`] = Object.assign(create, { prototype: nodeFs[kind].prototype });
  }

  const { constants, Stats, Dirent } = nodeFs;
  const promises: Record<string, unknown> = { constants };
  for (const name of Object.keys(nodeFs.promises)) if (name in promised) promises[name] = promised[name];
  const open = promised.open as (...args: unknown[]) => Promise<number>;
  promises.open = (...args: unknown[]) => open(...args).then((fd) => fileHandle(fs, promised, fd));
  addRefusals(promises, nodeFs.promises, true);
  addRefusals(fs, nodeFs, false);
  const { F_OK, R_OK, W_OK, X_OK } = constants;
  return Object.assign(fs, { promises, constants, Stats, Dirent, Dir, F_OK, R_OK, W_OK, X_OK });
}
