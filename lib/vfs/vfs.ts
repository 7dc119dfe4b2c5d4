import type { AtomicTempFile } from '../atomic/atomic-temp-file.js';
import { WRITE_OPTIONS, type WriteOptions, type WriteSettings, writeSettings } from '../atomic/options.js';
import { checkOptions, type OptionRules, oneOf } from '../errors/options.js';
import type { FsyncMode } from '../io/folders.js';
import { type ReadOptions, type ReadTextOptions, readAs } from '../io/fs-options.js';
import { absolute, type PathLike, toPath } from '../io/paths.js';
import { flags } from '../io/system.js';
import type { Name } from '../paths/inside.js';
import type { CacheStat } from '../stat/cache-stat.js';
import { consuming, type Data, type SyncData } from '../tasks/data.js';
import { runSync, type Task } from '../tasks/task.js';
import { CallOrder } from './call-order.js';
import * as tasks from './operations.js';
import type { VfsFile } from './vfs-file.js';

type How = 'r' | 'r+' | 'a' | 'w';

/** How a {@link Vfs} changes files: its defaults, or one call's. */
export interface VfsOptions {
  /** On a ctime collision, make mtime the old mtime plus one second. Default: `false`. */
  checkAmbig?: boolean;
  /** `true` (the default) syncs the file and then its folder, `'file'` the file alone, `false` nothing. */
  fsync?: FsyncMode;
  /** Keep the ACL and extended attributes of a file that is replaced. It needs the package `@napi-rs/xattr`. */
  xattrs?: boolean;
  /** `'fallback'`: where no rename can replace a file, write over its bytes. That is not atomic. */
  inPlace?: WriteOptions['inPlace'];
}

/** {@link VfsOptions} for a call that makes a whole file. */
export interface VfsCopyOptions extends VfsOptions {
  /** `'wx'` fails with EEXIST if anything is at the path. A flag that would append or keep old bytes is refused. */
  flag?: WriteOptions['flag'];
}

/** {@link VfsOptions} for a call that writes data. */
export interface VfsWriteOptions extends VfsOptions {
  /** The encoding of strings. Default: UTF-8. */
  encoding?: BufferEncoding;
}

/** {@link VfsWriteOptions} for a call that replaces a whole file. */
export interface VfsReplaceOptions extends VfsWriteOptions, VfsCopyOptions {
  /** The exact mode. By default the old file's is kept. */
  mode?: number;
}

const { fsync, inPlace } = WRITE_OPTIONS;
const CHANGE_RULES: OptionRules<VfsOptions> = { checkAmbig: true, fsync, xattrs: true, inPlace };
const IN_PLACE_RULES: OptionRules<VfsWriteOptions> = { ...CHANGE_RULES, encoding: true };
const REPLACE_RULES: OptionRules<VfsReplaceOptions> = { ...IN_PLACE_RULES, flag: true, mode: true };
/** `fs.appendFile` and `fs.cp` take these two. Only the values that ask for what we do anyway are let through. */
const APPEND_RULES = { ...IN_PLACE_RULES, flag: oneOf('a', 'a+', 'as', 'as+', null) };
const COPY_RULES = { ...CHANGE_RULES, flag: true, force: oneOf(true, null) } as const;

/**
 * File operations confined to a root: a path that leaves it, by `..`, as an absolute path or through a symlink, is
 * refused. Parent folders are created, and a hard link is broken before a file is changed in place.
 */
export class Vfs {
  /** The root, as an absolute path. */
  readonly root: string;
  readonly #defaults: VfsOptions;
  readonly #order = new CallOrder();

  constructor(root: PathLike, options: VfsOptions = {}) {
    const { checkAmbig, fsync, xattrs, inPlace } = checkOptions('Vfs', options, CHANGE_RULES);
    this.root = absolute(toPath(root, 'root'));
    this.#defaults = writeSettings({ checkAmbig, fsync, xattrs, inPlace });
  }

  /** The file's text, or `undefined` if there is none. */
  read(name: string | Buffer, options: BufferEncoding | ReadTextOptions): Promise<string | undefined>;
  /** The file's bytes, or `undefined` if there is none. */
  read(name: string | Buffer, options: ReadOptions | null | undefined): Promise<Buffer | undefined>;
  /** The file's bytes, or `undefined` if there is none. */
  read(name: string | Buffer): Promise<Buffer | undefined>;
  read(name: string | Buffer, options?: ReadOptions | string | null): Promise<string | Buffer | undefined> {
    return this.#order.run({ reads: name }, () => readAs('Vfs.read', options, tasks.read(this.root, name)));
  }

  /** The sync twin of {@link Vfs.read}. */
  readSync(name: string | Buffer, options: BufferEncoding | ReadTextOptions): string | undefined;
  /** The sync twin of {@link Vfs.read}. */
  readSync(name: string | Buffer, options: ReadOptions | null | undefined): Buffer | undefined;
  /** The sync twin of {@link Vfs.read}. */
  readSync(name: string | Buffer): Buffer | undefined;
  readSync(name: string | Buffer, options?: ReadOptions | string | null): string | Buffer | undefined {
    return runSync(readAs('Vfs.read', options, tasks.read(this.root, name)));
  }

  /** Replaces the file atomically, as `writeFileAtomic` does. `mode` is the exact mode to give it. */
  write(name: string | Buffer, data: Data, options?: VfsReplaceOptions): Promise<void> {
    return this.#order.run({ changes: [name], source: data, replaces: true }, (onWriting) =>
      consuming(data, this.#write(name, data, options, onWriting)),
    );
  }

  /** The sync twin of {@link Vfs.write}. */
  writeSync(name: string | Buffer, data: SyncData, options?: VfsReplaceOptions): void {
    runSync(this.#write(name, data, options));
  }

  /** Adds to the file's end, in place. It is not atomic; in a transaction it is. */
  append(name: string | Buffer, data: Data, options?: VfsWriteOptions): Promise<void> {
    return this.#order.run({ changes: [name], source: data }, () => consuming(data, this.#append(name, data, options)));
  }

  /** The sync twin of {@link Vfs.append}. */
  appendSync(name: string | Buffer, data: SyncData, options?: VfsWriteOptions): void {
    runSync(this.#append(name, data, options));
  }

  /** Opens a file: `'w'` to replace it atomically, `'r'` to read, `'r+'` to change it in place, `'a'` to append. */
  open(name: string | Buffer, how: 'w', options?: VfsReplaceOptions): Promise<AtomicTempFile>;
  open(name: string | Buffer, how?: 'r' | 'r+' | 'a', options?: VfsWriteOptions): Promise<VfsFile>;
  open(name: string | Buffer, how: How = 'r', options?: VfsWriteOptions): Promise<AtomicTempFile | VfsFile> {
    return this.#order.run(how === 'r' ? { reads: name } : { changes: [name] }, () => this.#open(name, how, options));
  }

  /** The sync twin of {@link Vfs.open}. */
  openSync(name: string | Buffer, how: 'w', options?: VfsReplaceOptions): AtomicTempFile;
  openSync(name: string | Buffer, how?: 'r' | 'r+' | 'a', options?: VfsWriteOptions): VfsFile;
  openSync(name: string | Buffer, how: How = 'r', options?: VfsWriteOptions): AtomicTempFile | VfsFile {
    return runSync(this.#open(name, how, options));
  }

  /** Replaces `to` atomically with the content and mode of `from`. */
  copy(from: string | Buffer, to: string | Buffer, options?: VfsCopyOptions): Promise<void> {
    return this.#order.run({ reads: from, changes: [to] }, () => this.#copy(from, to, options));
  }

  /** The sync twin of {@link Vfs.copy}. */
  copySync(from: string | Buffer, to: string | Buffer, options?: VfsCopyOptions): void {
    runSync(this.#copy(from, to, options));
  }

  /** Moves a file, symlink or folder, replacing a file at `to`. */
  rename(from: string | Buffer, to: string | Buffer, options?: VfsOptions): Promise<void> {
    return this.#order.run({ changes: [from, to] }, () =>
      tasks.rename(this.root, from, to, this.#settings('rename', CHANGE_RULES, options)),
    );
  }

  /** The sync twin of {@link Vfs.rename}. */
  renameSync(from: string | Buffer, to: string | Buffer, options?: VfsOptions): void {
    runSync(tasks.rename(this.root, from, to, this.#settings('rename', CHANGE_RULES, options)));
  }

  /** Cuts the file to `size` bytes, or fills it up with zeros, in place. */
  truncate(name: string | Buffer, size = 0, options?: VfsOptions): Promise<void> {
    return this.#order.run({ changes: [name] }, () =>
      tasks.truncate(this.root, name, size, this.#settings('truncate', CHANGE_RULES, options)),
    );
  }

  /** The sync twin of {@link Vfs.truncate}. */
  truncateSync(name: string | Buffer, size = 0, options?: VfsOptions): void {
    runSync(tasks.truncate(this.root, name, size, this.#settings('truncate', CHANGE_RULES, options)));
  }

  /** Removes a file, a symlink or an empty folder. A missing one is no error. */
  remove(name: string | Buffer, options?: VfsOptions): Promise<void> {
    return this.#order.run({ changes: [name] }, () =>
      tasks.remove(this.root, name, this.#settings('remove', CHANGE_RULES, options)),
    );
  }

  /** The sync twin of {@link Vfs.remove}. */
  removeSync(name: string | Buffer, options?: VfsOptions): void {
    runSync(tasks.remove(this.root, name, this.#settings('remove', CHANGE_RULES, options)));
  }

  /** The stat of what `name` leads to. */
  stat(name: string | Buffer): Promise<CacheStat> {
    return this.#order.run({ reads: name }, () => tasks.stat(this.root, name));
  }

  /** The sync twin of {@link Vfs.stat}. */
  statSync(name: string | Buffer): CacheStat {
    return runSync(tasks.stat(this.root, name));
  }

  /** The sorted names in a folder; none if it is missing. */
  list(name: string | Buffer = '.'): Promise<string[]> {
    return this.#order.run({ reads: name }, () => tasks.list(this.root, name));
  }

  /** The sync twin of {@link Vfs.list}. */
  listSync(name: string | Buffer = '.'): string[] {
    return runSync(tasks.list(this.root, name));
  }

  #write(name: Name, data: Data, options: unknown, tmpfileCreated?: () => void): Task<void> {
    return tasks.write(this.root, name, data, this.#settings('write', REPLACE_RULES, options, { tmpfileCreated }));
  }

  #append(name: Name, data: Data, options: unknown): Task<void> {
    return tasks.append(this.root, name, data, this.#settings('append', APPEND_RULES, options, { flag: undefined }));
  }

  #open(name: Name, how: How | 'wx', options: unknown): Task<AtomicTempFile | VfsFile> {
    if (how !== 'w' && how !== 'wx') {
      return tasks.openInPlace(this.root, name, how, this.#settings('open', IN_PLACE_RULES, options));
    }
    const settings = this.#settings('open', REPLACE_RULES, options, how === 'wx' ? { flag: how } : {});
    return tasks.openAtomic(this.root, name, settings);
  }

  #copy(from: Name, to: Name, options: unknown): Task<void> {
    const isExclusive = typeof options === 'number' && options & flags.COPYFILE_EXCL;
    return tasks.copy(this.root, from, to, this.#settings('copy', COPY_RULES, isExclusive ? { flag: 'wx' } : options));
  }

  /**
   * Made at the call, not in its turn: the caller may change the options afterwards, and a bad one throws at once.
   * `names.map(vfs.remove, vfs)` passes an index, which asks for nothing.
   */
  #settings(method: string, rules: typeof CHANGE_RULES, given: unknown, fixed?: WriteOptions): WriteSettings {
    const options = checkOptions(`Vfs.${method}`, typeof given === 'number' ? null : (given as object), rules);
    const known = Object.entries(options).filter(([name, value]) => Object.hasOwn(rules, name) && value != null);
    return writeSettings({ ...this.#defaults, ...Object.fromEntries(known), ...fixed, mkdir: true });
  }
}
