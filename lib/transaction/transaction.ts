import type * as NodeFs from 'node:fs';
import { type Change, changesOf } from '../draft/changes.js';
import type { Draft, EntryStats } from '../draft/draft.js';
import { editsOf } from '../draft/edits.js';
import type { TreeReader } from '../draft/tree-reader.js';
import { checkReadOptions } from '../errors/options.js';
import { type ReadOptions, type ReadTextOptions, readAs } from '../io/fs-options.js';
import type { PathLike } from '../io/paths.js';
import { checkName, nameText } from '../paths/inside.js';
import { type Data, deferErrors, type SyncData } from '../tasks/data.js';
import { isBytes } from '../tasks/runtime.js';
import { runSync, type Task } from '../tasks/task.js';
import { type Operation, TransactionCalls } from './calls.js';
import { patchOf } from './diff/patch.js';
import { ExternalCalls, type ExternalOptions, type Programs } from './external.js';
import { draftFs } from './fs/draft-fs.js';
import { type Displaced, type FileGenerator, Hooks } from './hooks.js';
import { keysOf, type Operations } from './operations.js';

/** How one change in a transaction is made. */
export interface ChangeOptions {
  /** On a ctime collision, make mtime the old mtime plus one second. Default: the store's. */
  checkAmbig?: boolean;
  /** The encoding of strings. Default: UTF-8. */
  encoding?: BufferEncoding;
  /** If it aborts before the data has been taken, the call fails and changes nothing. */
  signal?: AbortSignal;
}

/** The options of `fs.writeFile`, or its bare encoding. */
type PutOptions = BufferEncoding | (ChangeOptions & { mode?: number; flag?: string | number }) | undefined;

/** A file or folder, which need not exist, or a list of them. They are not patterns. */
type ExternalScope = string | Buffer | readonly (string | Buffer)[];

/** What a transaction needs from its store, beside the base of its draft. */
export interface TransactionHost {
  /** The default for every change. */
  readonly checkAmbig: boolean;
  /** The real path of the root, for a store that is on a disk. */
  readonly root?: string;
  /** The tree as it was when the transaction began. */
  before(): Task<TreeReader>;
  /** For a store in which the draft's edits may not be all that has changed. */
  changes?(draft: Draft): Task<Change[]>;
  readonly programs?: Programs;
  /** Given by a store that cannot serve Sync calls. */
  readonly refuseSync?: () => never;
}

/**
 * Changes to a store that land together or not at all. They reach the files at the commit; until then only this object
 * sees them. Operations may run side by side, and those on one path or inside it take effect in the order of the calls.
 * Names are relative to the store's root, and mean what they mean to `fs`.
 */
export class Transaction {
  /** @internal */
  readonly hooks: Hooks;
  /** @internal By this, `configFile` finds the name of its file. */
  readonly root: string | undefined;
  readonly #draft: Draft;
  readonly #host: TransactionHost;
  readonly #operations: Operations;
  readonly #calls: TransactionCalls;
  #fs: object | undefined;
  readonly #external: ExternalCalls;

  /** @internal */
  constructor(draft: Draft, operations: Operations, host: TransactionHost) {
    this.#draft = draft;
    this.#host = host;
    this.#operations = operations;
    this.#calls = new TransactionCalls(draft, operations, host.checkAmbig);
    this.#external = new ExternalCalls(draft, operations, host.programs);
    this.root = host.root;
    this.hooks = new Hooks(operations);
  }

  /**
   * The draft in the shape of `node:fs`, for a library that takes one. Paths are absolute, or relative to the working
   * folder. Outside the root, reads go to the disk and changes fail with `EXACTFS_OUTSIDE_ROOT`. Hard links and watching
   * fail with ENOSYS.
   */
  get fs(): typeof NodeFs {
    this.#fs ??= draftFs(this.#draft, this.#operations, this.#host.root, this.#host.checkAmbig);
    return this.#fs as typeof NodeFs;
  }

  /**
   * The file as this transaction has made it so far, or `undefined` if there is none; with `encoding`, as text. If the
   * commit would replace or remove the file, and another program has changed it since, it fails with `EXACTFS_CHANGED`.
   */
  read(name: string | Buffer, encoding: BufferEncoding): Promise<string | undefined>;
  read(name: string | Buffer, options: ReadTextOptions): Promise<string | undefined>;
  read(name: string | Buffer, options: (ReadOptions & { encoding?: null }) | null): Promise<Buffer | undefined>;
  read(name: string | Buffer, options: ReadOptions | BufferEncoding | undefined): Promise<string | Buffer | undefined>;
  read(name: string | Buffer): Promise<Buffer | undefined>;
  read(name: string | Buffer, options?: ReadOptions | string | null): Promise<string | Buffer | undefined> {
    return this.#operations.start(...this.#read(name, options));
  }

  /** The sync twin of {@link Transaction.read}. */
  readSync(name: string | Buffer, encoding: BufferEncoding): string | undefined;
  readSync(name: string | Buffer, options: ReadTextOptions): string | undefined;
  readSync(name: string | Buffer, options: (ReadOptions & { encoding?: null }) | null): Buffer | undefined;
  readSync(name: string | Buffer, options: ReadOptions | BufferEncoding | undefined): string | Buffer | undefined;
  readSync(name: string | Buffer): Buffer | undefined;
  readSync(name: string | Buffer, options?: ReadOptions | string | null): string | Buffer | undefined {
    return this.#operations.runSync(...this.#read(name, options));
  }

  /** The sorted names in a folder, or none if it is missing. The store's state folder and locks are left out. */
  list(folder?: string | Buffer): Promise<string[]>;
  list(folder: string | Buffer = '.', options?: unknown): Promise<string[]> {
    return this.#operations.start(...this.#list(folder, options));
  }

  /** The sync twin of {@link Transaction.list}. */
  listSync(folder?: string | Buffer): string[];
  listSync(folder: string | Buffer = '.', options?: unknown): string[] {
    return this.#operations.runSync(...this.#list(folder, options));
  }

  /** What is at `name`, following a symlink, or `undefined` if nothing is. */
  stat(name: string | Buffer): Promise<EntryStats | undefined> {
    return this.#operations.start(...this.#calls.look(name, (path) => this.#draft.stat(path, true)));
  }

  /** The sync twin of {@link Transaction.stat}. */
  statSync(name: string | Buffer): EntryStats | undefined {
    return this.#operations.runSync(...this.#calls.look(name, (path) => this.#draft.stat(path, true)));
  }

  /** Like {@link Transaction.stat}, but a symlink stands for itself. */
  lstat(name: string | Buffer): Promise<EntryStats | undefined> {
    return this.#operations.start(...this.#calls.look(name, (path) => this.#draft.stat(path, false)));
  }

  /** The sync twin of {@link Transaction.lstat}. */
  lstatSync(name: string | Buffer): EntryStats | undefined {
    return this.#operations.runSync(...this.#calls.look(name, (path) => this.#draft.stat(path, false)));
  }

  /** The net effect of the operations so far, sorted by path, with what other code has done. Await them first. */
  changes(): Change[] {
    this.#operations.checkIdle(keysOf('.'));
    return runSync(this.#changes());
  }

  /** The net effect of the operations so far, as a patch that `git apply` accepts. It is `''` if nothing has changed. */
  diff(): Promise<string> {
    return this.#operations.start(keysOf('.'), this.#diff());
  }

  /** The sync twin of {@link Transaction.diff}. */
  diffSync(): string {
    return this.#operations.runSync(keysOf('.'), this.#diff());
  }

  /**
   * Replaces or creates a file, and its folders. `mode` is the exact mode to give it; by default the old file's is kept.
   * `flag: 'a'` appends. `flag: 'wx'` fails with EEXIST if the name is taken, and so does the commit if it is by then.
   */
  write(name: string | Buffer, data: Data, options: PutOptions): Promise<void>;
  write(name: string | Buffer, data: Data, options?: ChangeOptions & { mode?: number }): Promise<void>;
  write(name: string | Buffer, data: Data, options?: PutOptions): Promise<void> {
    return this.#startPut(data, this.#calls.put('write', name, data, options));
  }

  /** The sync twin of {@link Transaction.write}. */
  writeSync(name: string | Buffer, data: SyncData, options: PutOptions): void;
  writeSync(name: string | Buffer, data: SyncData, options?: ChangeOptions & { mode?: number }): void;
  writeSync(name: string | Buffer, data: SyncData, options?: PutOptions): void {
    this.#operations.runSync(...this.#calls.put('write', name, data, options));
  }

  /** Adds to a file's end, creating it if need be. The cost does not depend on the file's size. */
  append(name: string | Buffer, data: Data, options: PutOptions): Promise<void>;
  append(name: string | Buffer, data: Data, options?: ChangeOptions): Promise<void>;
  append(name: string | Buffer, data: Data, options?: PutOptions): Promise<void> {
    return this.#startPut(data, this.#calls.put('append', name, data, options));
  }

  /** The sync twin of {@link Transaction.append}. */
  appendSync(name: string | Buffer, data: SyncData, options: PutOptions): void;
  appendSync(name: string | Buffer, data: SyncData, options?: ChangeOptions): void;
  appendSync(name: string | Buffer, data: SyncData, options?: PutOptions): void {
    this.#operations.runSync(...this.#calls.put('append', name, data, options));
  }

  /** Cuts a file to `size` bytes, or fills it up with zeros. */
  truncate(name: string | Buffer, size = 0, options?: ChangeOptions): Promise<void> {
    return this.#operations.start(...this.#calls.truncate(name, size, options));
  }

  /** The sync twin of {@link Transaction.truncate}. */
  truncateSync(name: string | Buffer, size = 0, options?: ChangeOptions): void {
    this.#operations.runSync(...this.#calls.truncate(name, size, options));
  }

  /** Removes a file, a symlink or an empty folder; with `recursive`, any folder. A missing one is no error, unless `force: false`. */
  remove(name: string | Buffer, options?: ChangeOptions & { recursive?: boolean; force?: boolean }): Promise<void> {
    return this.#operations.start(...this.#calls.remove(name, options));
  }

  /** The sync twin of {@link Transaction.remove}. */
  removeSync(name: string | Buffer, options?: ChangeOptions & { recursive?: boolean; force?: boolean }): void {
    this.#operations.runSync(...this.#calls.remove(name, options));
  }

  /** Moves a file, a symlink or a folder as `fs.rename` does, keeping its inode, and makes the folders of `to`. */
  rename(from: string | Buffer, to: string | Buffer, options?: ChangeOptions): Promise<void> {
    return this.#operations.start(...this.#calls.rename(from, to, options));
  }

  /** The sync twin of {@link Transaction.rename}. */
  renameSync(from: string | Buffer, to: string | Buffer, options?: ChangeOptions): void {
    this.#operations.runSync(...this.#calls.rename(from, to, options));
  }

  /**
   * Makes a folder and its missing parents. One that exists is no error. `mode` is the exact mode of a new one.
   * With `recursive: false` it is as strict as `fs.mkdir`.
   */
  mkdir(
    name: string | Buffer,
    options: number | { mode?: number; recursive?: boolean; signal?: AbortSignal },
  ): Promise<void>;
  mkdir(name: string | Buffer, options?: { mode?: number; recursive?: true }): Promise<void>;
  mkdir(name: string | Buffer, ...options: unknown[]): Promise<void> {
    return this.#operations.start(...this.#calls.mkdir(name, options));
  }

  /** The sync twin of {@link Transaction.mkdir}. */
  mkdirSync(
    name: string | Buffer,
    options: number | { mode?: number; recursive?: boolean; signal?: AbortSignal },
  ): void;
  mkdirSync(name: string | Buffer, options?: { mode?: number; recursive?: true }): void;
  mkdirSync(name: string | Buffer, ...options: unknown[]): void {
    this.#operations.runSync(...this.#calls.mkdir(name, options));
  }

  /** Makes `name` a symlink to `target`, which is stored as it is given. */
  symlink(target: string | Buffer, name: string | Buffer): Promise<void>;
  symlink(target: string | Buffer, name: string | Buffer, options?: unknown): Promise<void> {
    return this.#operations.start(...this.#calls.symlink(target, name, options));
  }

  /** The sync twin of {@link Transaction.symlink}. */
  symlinkSync(target: string | Buffer, name: string | Buffer): void;
  symlinkSync(target: string | Buffer, name: string | Buffer, options?: unknown): void {
    this.#operations.runSync(...this.#calls.symlink(target, name, options));
  }

  /** Sets the mode of a file or a folder, following a symlink. */
  chmod(name: string | Buffer, mode: number): Promise<void>;
  chmod(name: string | Buffer, mode: number, options?: unknown): Promise<void> {
    return this.#operations.start(...this.#calls.chmod(name, mode, options));
  }

  /** The sync twin of {@link Transaction.chmod}. */
  chmodSync(name: string | Buffer, mode: number): void;
  chmodSync(name: string | Buffer, mode: number, options?: unknown): void {
    this.#operations.runSync(...this.#calls.chmod(name, mode, options));
  }

  /**
   * Copies what is in the local `folder` into the store's folder `name`, with modes and symlinks. A file that has the
   * content already is left alone, and so is one that `folder` lacks. If it fails halfway, the transaction aborts.
   */
  copyIn(folder: PathLike, name: string | Buffer = '.', options?: { signal?: AbortSignal }): Promise<void> {
    return this.#operations.start(...this.#calls.copyIn(folder, name, options));
  }

  /** The sync twin of {@link Transaction.copyIn}. */
  copyInSync(folder: PathLike, name: string | Buffer = '.', options?: { signal?: AbortSignal }): void {
    this.#operations.runSync(...this.#calls.copyIn(folder, name, options));
  }

  /**
   * Runs `work`, which may change the files and folders of `scope` directly, and gives its result. It first puts what has
   * been staged on disk. What `work` does in the scope becomes part of the transaction, and so is undone by an abort, a
   * crash or a rollback. If `work` throws, the transaction aborts. `.git` and `.hg` are left out, unless they are named.
   */
  external<T>(scope: ExternalScope, work: () => T | PromiseLike<T>, options?: ExternalOptions): Promise<T> {
    return this.#operations.start([], this.#external.run(scope, work, options));
  }

  /** The sync twin of {@link Transaction.external}. */
  externalSync<T>(scope: ExternalScope, work: () => T, options?: ExternalOptions): T {
    return this.#operations.runSync([], this.#external.run(scope, work, options));
  }

  /** Protects files, present or not, that other code may change until the commit. Await it before that code runs. */
  backup(...names: (string | Buffer)[]): Promise<void> {
    return this.#operations.start([], this.#external.backUp(names));
  }

  /** The sync twin of {@link Transaction.backup}. */
  backupSync(...names: (string | Buffer)[]): void {
    this.#operations.runSync([], this.#external.backUp(names));
  }

  /** Has `generate` write `names` just before the commit. A later generator with the same `id` replaces this one. */
  addFileGenerator(
    id: string,
    names: string | Buffer | readonly (string | Buffer)[],
    generate: FileGenerator,
    options?: ChangeOptions,
  ): void {
    this.#operations.checkOpen();
    const list = [names].flat().map(nameText);
    for (const name of list) checkName(name);
    const write = (name: string, data: Data): Task<void> => this.#calls.put('write', name, data, options)[1];
    this.hooks.addGenerator(id, { names: list, generate, encoding: options?.encoding, write });
  }

  /** Has `validate` run after the generators. If it throws or returns `false`, the transaction aborts. */
  addValidator(validate: (tr: Transaction) => unknown): void {
    this.hooks.add(this.hooks.validators, validate, () => validate(this));
  }

  /** Has `callback` run once the commit is durable and the locks are released. */
  afterCommit(callback: () => unknown): void {
    this.hooks.add(this.hooks.afterCommit, callback);
  }

  /** Has `callback` run once an abort or a dry run has ended and the locks are released. */
  afterAbort(callback: () => unknown): void;
  /** The callback is told what undoing has saved, if anything. */
  afterAbort(callback: (displaced?: Displaced) => unknown): void;
  afterAbort(callback: () => unknown): void {
    this.hooks.add(this.hooks.afterAbort, callback);
  }

  *#changes(): Task<Change[]> {
    this.#draft.overlay.isSurveyed = true;
    const changes = this.#host.changes?.(this.#draft);
    return changes
      ? yield* this.#operations.vital('tr.changes', changes)
      : changesOf(editsOf(this.#draft.overlay.top, '').edits);
  }

  *#diff(): Task<string> {
    const changes = yield* this.#changes();
    return yield* patchOf(yield* this.#host.before(), this.#draft.reader(), changes);
  }

  #read(name: string | Buffer, options: Parameters<typeof readAs>[1]): Operation<string | Buffer | undefined> {
    return this.#calls.look(name, (path) => readAs('tr.read', options, this.#draft.read(path)));
  }

  #list(folder: string | Buffer, options: unknown): Operation<string[]> {
    return this.#calls.look(folder, (path) => {
      if (typeof options === 'object') checkReadOptions('tr.list', options, {});
      return this.#draft.list(path);
    });
  }

  #startPut(data: Data, [keys, task]: Operation<void>): Promise<void> {
    const start = (): Promise<void> => this.#operations.start(keys, task);
    if (typeof data === 'string' || isBytes(data) || !this.#operations.isOpen) return start();
    deferErrors(data);
    return this.#operations.inside(start, keys);
  }
}
