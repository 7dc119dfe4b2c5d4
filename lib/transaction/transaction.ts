import { checkMode } from '../atomic/options.js';
import { type Change, changesOf } from '../draft/changes.js';
import type { Draft, EditOptions, EntryStats } from '../draft/draft.js';
import { editsOf } from '../draft/edits.js';
import { invalidArgument } from '../errors/errors.js';
import { type OptionNames, warnOfUnknownOptions } from '../errors/unknown-options.js';
import { naming } from '../io/call.js';
import { checkName, nameText } from '../paths/inside.js';
import { consuming, type Data, deferErrors, type SyncData, toContent } from '../tasks/data.js';
import { isBytes } from '../tasks/runtime.js';
import type { Task } from '../tasks/task.js';
import { checkSize } from '../vfs/vfs-file.js';
import { type FileGenerator, Hooks } from './hooks.js';
import { keysOf, type Operations } from './operations.js';

/** How one change in a transaction is made. */
export interface ChangeOptions {
  /** On a ctime collision, make mtime the old mtime plus one second. Default: the store's. */
  checkAmbig?: boolean;
  /** The encoding of strings. Default: UTF-8. */
  encoding?: BufferEncoding;
}

type AllOptions = ChangeOptions & { mode?: number; recursive?: boolean };

const CHANGE_OPTIONS: OptionNames<ChangeOptions> = { checkAmbig: true, encoding: true };
const KNOWN: Readonly<Record<string, Record<string, true>>> = {
  write: { ...CHANGE_OPTIONS, mode: true },
  append: { ...CHANGE_OPTIONS, mode: true },
  remove: { ...CHANGE_OPTIONS, recursive: true },
  mkdir: { mode: true, recursive: true },
};

/** What a transaction needs from its store, beside the base of its draft. */
export interface TransactionHost {
  /** The default for every change. */
  readonly checkAmbig: boolean;
  /** Protects files that other code is about to change. */
  backUp(names: readonly string[], operations: Operations): Task<void>;
}

/** No path has this key. Backups share the journal, so they run one at a time. */
const JOURNAL = '\0';

/** The keys that order an operation, and its work. */
type Operation<T> = readonly [readonly string[], Task<T>];

function* withName<T>(given: string | Buffer, work: (name: string) => Task<T>): Task<T> {
  const name = nameText(given);
  return yield* naming(name, work(name));
}

function on<T>(name: string | Buffer, work: (name: string) => Task<T>, ...others: (string | Buffer)[]): Operation<T> {
  return [keysOf(name, ...others), withName(name, work)];
}

function* decoded(
  reading: Task<Buffer | undefined>,
  encoding: BufferEncoding | undefined,
): Task<string | Buffer | undefined> {
  if (encoding && !Buffer.isEncoding(encoding)) throw invalidArgument('encoding', 'one that Buffer knows', encoding);
  const bytes = yield* reading;
  return encoding ? bytes?.toString(encoding) : bytes;
}

/**
 * Changes to a store that land together or not at all. They reach the files at the commit; until then only this object
 * sees them. Operations may run side by side, and those on one path or inside it take effect in the order of the calls.
 * Names are relative to the store's root, and mean what they mean to `fs`.
 */
export class Transaction {
  /** @internal */
  readonly hooks: Hooks;
  readonly #draft: Draft;
  readonly #host: TransactionHost;
  readonly #operations: Operations;

  /** @internal */
  constructor(draft: Draft, operations: Operations, host: TransactionHost) {
    this.#draft = draft;
    this.#host = host;
    this.#operations = operations;
    this.hooks = new Hooks(operations);
  }

  /**
   * The file as this transaction has made it so far, or `undefined` if there is none; with `encoding`, as text. If the
   * commit would replace or remove the file, and another program has changed it since, it fails with `EXACTFS_CHANGED`.
   */
  read(name: string | Buffer, encoding: BufferEncoding): Promise<string | undefined>;
  read(name: string | Buffer): Promise<Buffer | undefined>;
  read(name: string | Buffer, encoding?: BufferEncoding): Promise<string | Buffer | undefined> {
    return this.#operations.start(...this.#read(name, encoding));
  }

  /** The sync twin of {@link Transaction.read}. */
  readSync(name: string | Buffer, encoding: BufferEncoding): string | undefined;
  readSync(name: string | Buffer): Buffer | undefined;
  readSync(name: string | Buffer, encoding?: BufferEncoding): string | Buffer | undefined {
    return this.#operations.runSync(...this.#read(name, encoding));
  }

  /** The sorted names in a folder, or none if it is missing. The store's state folder and locks are left out. */
  list(folder: string | Buffer = '.'): Promise<string[]> {
    return this.#operations.start(...this.#look(folder, (path) => this.#draft.list(path)));
  }

  /** The sync twin of {@link Transaction.list}. */
  listSync(folder: string | Buffer = '.'): string[] {
    return this.#operations.runSync(...this.#look(folder, (path) => this.#draft.list(path)));
  }

  /** What is at `name`, following a symlink, or `undefined` if nothing is. */
  stat(name: string | Buffer): Promise<EntryStats | undefined> {
    return this.#operations.start(...this.#look(name, (path) => this.#draft.stat(path, true)));
  }

  /** The sync twin of {@link Transaction.stat}. */
  statSync(name: string | Buffer): EntryStats | undefined {
    return this.#operations.runSync(...this.#look(name, (path) => this.#draft.stat(path, true)));
  }

  /** Like {@link Transaction.stat}, but a symlink stands for itself. */
  lstat(name: string | Buffer): Promise<EntryStats | undefined> {
    return this.#operations.start(...this.#look(name, (path) => this.#draft.stat(path, false)));
  }

  /** The sync twin of {@link Transaction.lstat}. */
  lstatSync(name: string | Buffer): EntryStats | undefined {
    return this.#operations.runSync(...this.#look(name, (path) => this.#draft.stat(path, false)));
  }

  /** The net effect of the operations so far, sorted by path. Await them first. Files given to `backup` are left out. */
  changes(): Change[] {
    this.#operations.checkIdle(keysOf('.'));
    return changesOf(editsOf(this.#draft.overlay.top, '').edits);
  }

  /** Replaces or creates a file, and its folders. `mode` is the exact mode to give it; by default the old file's is kept. */
  write(name: string | Buffer, data: Data, options?: ChangeOptions & { mode?: number }): Promise<void> {
    return this.#startPut(data, this.#put('write', name, data, options));
  }

  /** The sync twin of {@link Transaction.write}. */
  writeSync(name: string | Buffer, data: SyncData, options?: ChangeOptions & { mode?: number }): void {
    this.#operations.runSync(...this.#put('write', name, data, options));
  }

  /** Adds to a file's end, creating it if need be. The cost does not depend on the file's size. */
  append(name: string | Buffer, data: Data, options?: ChangeOptions): Promise<void> {
    return this.#startPut(data, this.#put('append', name, data, options));
  }

  /** The sync twin of {@link Transaction.append}. */
  appendSync(name: string | Buffer, data: SyncData, options?: ChangeOptions): void {
    this.#operations.runSync(...this.#put('append', name, data, options));
  }

  /** Cuts a file to `size` bytes, or fills it up with zeros. */
  truncate(name: string | Buffer, size = 0, options?: ChangeOptions): Promise<void> {
    return this.#operations.start(...this.#truncate(name, size, options));
  }

  /** The sync twin of {@link Transaction.truncate}. */
  truncateSync(name: string | Buffer, size = 0, options?: ChangeOptions): void {
    this.#operations.runSync(...this.#truncate(name, size, options));
  }

  /** Removes a file, a symlink or an empty folder; with `recursive`, any folder. A missing one is no error. */
  remove(name: string | Buffer, options?: ChangeOptions & { recursive?: boolean }): Promise<void> {
    return this.#operations.start(...this.#remove(name, options));
  }

  /** The sync twin of {@link Transaction.remove}. */
  removeSync(name: string | Buffer, options?: ChangeOptions & { recursive?: boolean }): void {
    this.#operations.runSync(...this.#remove(name, options));
  }

  /** Moves a file, a symlink or a folder as `fs.rename` does, keeping its inode, and makes the folders of `to`. */
  rename(from: string | Buffer, to: string | Buffer, options?: ChangeOptions): Promise<void> {
    return this.#operations.start(...this.#rename(from, to, options));
  }

  /** The sync twin of {@link Transaction.rename}. */
  renameSync(from: string | Buffer, to: string | Buffer, options?: ChangeOptions): void {
    this.#operations.runSync(...this.#rename(from, to, options));
  }

  /** Makes a folder and its missing parents. One that exists is no error. `mode` is the exact mode of a new one. */
  mkdir(name: string | Buffer, options?: { mode?: number; recursive?: true }): Promise<void> {
    return this.#operations.start(...on(name, (path) => this.#draft.mkdir(path, this.#options('mkdir', options).mode)));
  }

  /** The sync twin of {@link Transaction.mkdir}. */
  mkdirSync(name: string | Buffer, options?: { mode?: number; recursive?: true }): void {
    this.#operations.runSync(...on(name, (path) => this.#draft.mkdir(path, this.#options('mkdir', options).mode)));
  }

  /** Makes `name` a symlink to `target`, which is stored as it is given. */
  symlink(target: string | Buffer, name: string | Buffer): Promise<void> {
    return this.#operations.start(...this.#symlink(target, name));
  }

  /** The sync twin of {@link Transaction.symlink}. */
  symlinkSync(target: string | Buffer, name: string | Buffer): void {
    this.#operations.runSync(...this.#symlink(target, name));
  }

  /** Sets the mode of a file or a folder, following a symlink. */
  chmod(name: string | Buffer, mode: number): Promise<void> {
    return this.#operations.start(...this.#chmod(name, mode));
  }

  /** The sync twin of {@link Transaction.chmod}. */
  chmodSync(name: string | Buffer, mode: number): void {
    this.#operations.runSync(...this.#chmod(name, mode));
  }

  /** Protects files, present or not, that other code is about to change. Await it before that code runs. */
  backup(...names: (string | Buffer)[]): Promise<void> {
    return this.#operations.start([JOURNAL, ...keysOf(...names)], this.#backUp(names));
  }

  /** The sync twin of {@link Transaction.backup}. */
  backupSync(...names: (string | Buffer)[]): void {
    this.#operations.runSync([JOURNAL, ...keysOf(...names)], this.#backUp(names));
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
    const write = (name: string, data: Data): Task<void> => this.#put('write', name, data, options)[1];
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
  afterAbort(callback: () => unknown): void {
    this.hooks.add(this.hooks.afterAbort, callback);
  }

  #options(call: string, options: AllOptions | undefined): EditOptions {
    warnOfUnknownOptions(`tr.${call}`, options, KNOWN[call] ?? CHANGE_OPTIONS);
    const mode = checkMode(options?.mode);
    return {
      checkAmbig: options?.checkAmbig ?? this.#host.checkAmbig,
      encoding: options?.encoding,
      mode: mode === false ? undefined : mode,
    };
  }

  /** The source of a write may look at the file that it replaces, and must not wait for that write. */
  #look<T>(name: string | Buffer, work: (name: string) => Task<T>): Operation<T> {
    const [keys, task] = on(name, work);
    return [this.#operations.withoutFed(keys), task];
  }

  /** `names.map(tr.read, tr)` passes an index, which is no encoding. */
  #read(name: string | Buffer, encoding: unknown): Operation<string | Buffer | undefined> {
    const wanted = (typeof encoding === 'string' ? encoding : undefined) as BufferEncoding | undefined;
    return this.#look(name, (path) => decoded(this.#draft.read(path), wanted));
  }

  #startPut(data: Data, [keys, task]: Operation<void>): Promise<void> {
    const start = (): Promise<void> => this.#operations.start(keys, task);
    if (typeof data === 'string' || isBytes(data) || !this.#operations.isOpen) return start();
    deferErrors(data);
    return this.#operations.inside(start, keys);
  }

  #put(call: 'write' | 'append', name: string | Buffer, data: Data, given: AllOptions | undefined): Operation<void> {
    const [keys, task] = on(name, (path) => {
      const options = this.#options(call, given);
      const content = toContent(data, options.encoding);
      const signal = isBytes(content) ? undefined : this.#operations.signal;
      return this.#draft.write(path, content, { ...options, signal }, call === 'append');
    });
    return [keys, consuming(data, task)];
  }

  #truncate(name: string | Buffer, size: number, options: ChangeOptions | undefined): Operation<void> {
    return on(name, (path) => {
      checkSize('size', size);
      return this.#draft.truncate(path, size, this.#options('truncate', options));
    });
  }

  #remove(name: string | Buffer, options: AllOptions | undefined): Operation<void> {
    return on(name, (path) => this.#draft.remove(path, options?.recursive === true, this.#options('remove', options)));
  }

  #rename(from: string | Buffer, to: string | Buffer, options: ChangeOptions | undefined): Operation<void> {
    return on(from, (path) => this.#draft.rename(path, nameText(to), this.#options('rename', options)), to);
  }

  #symlink(target: string | Buffer, name: string | Buffer): Operation<void> {
    return on(name, (path) => {
      const text = nameText(target);
      if (text === '' || text.includes('\0'))
        throw invalidArgument("a symlink's target", 'a non-empty path without NUL', text);
      return this.#draft.symlink(text, path);
    });
  }

  #chmod(name: string | Buffer, mode: number): Operation<void> {
    return on(name, (path) => {
      const checked = checkMode(mode);
      if (typeof checked !== 'number') throw invalidArgument('mode', 'a file mode such as 0o644', mode);
      return this.#draft.chmod(path, checked);
    });
  }

  *#backUp(names: readonly (string | Buffer)[]): Task<void> {
    yield* this.#host.backUp(names.map(nameText), this.#operations);
  }
}
