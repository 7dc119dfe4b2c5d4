import type { StandardSchemaV1 } from '@standard-schema/spec';
import type { WatchOptions } from '../cache/watch.js';
import type { UpdateOptions } from '../lock/update/update-file.js';
import type { ConfigKey } from './keys.js';
import type { ConfigFormat } from './syntax.js';

/** What the types below leave as it is. */
type Leaf =
  | string
  | number
  | boolean
  | bigint
  | symbol
  | null
  | undefined
  | Date
  | RegExp
  | URL
  | ((...args: never[]) => unknown)
  | ReadonlyMap<unknown, unknown>
  | ReadonlySet<unknown>;

/** `T`, read-only at every level. */
export type Frozen<T> = T extends Leaf ? T : T extends object ? { readonly [Key in keyof T]: Frozen<T[Key]> } : T;

/** `T`, changeable at every level. The `[]` of a default says nothing of its items. */
export type Editable<T> = T extends Leaf
  ? T
  : T extends readonly never[]
    ? unknown[]
    : T extends object
      ? { -readonly [Key in keyof T]: Editable<T[Key]> }
      : T;

/** Any part of `T`. An array is given whole. */
export type Defaults<T> = T extends Leaf | readonly unknown[]
  ? Frozen<T>
  : T extends object
    ? { readonly [Key in keyof T]?: Defaults<T[Key]> }
    : T;

/** What an update changes: values in the form that the schema takes, with every key that the schema fills in. */
export type SchemaDraft<Input, Output> = [Input] extends [never]
  ? never
  : unknown extends Input
    ? Editable<Output>
    : [Output] extends [Input]
      ? Editable<Output>
      : DraftOfParts<Exclude<Input, undefined extends Output ? never : undefined>, NonNullable<Output>>;

type DraftOfParts<Input, Output> = Input extends Leaf
  ? Input
  : Input extends readonly (infer Item)[]
    ? (Output extends readonly (infer Made)[] ? SchemaDraft<Item, Made> : Editable<Item>)[]
    : Output extends Leaf
      ? Editable<Input>
      : {
          -readonly [Key in keyof Output as Key & keyof Input]: SchemaDraft<Input[Key & keyof Input], Output[Key]>;
        } & Editable<Omit<Input, keyof Output>>;

/** How a settings file is locked and written, as in `updateFile`. */
export type ConfigUpdateOptions = Omit<UpdateOptions, 'encoding' | 'flag' | 'mkdir' | 'skipUnchanged'>;

/** The `tr` of a `FileStore` or an `S3Store`, as far as a settings file uses it. */
export interface ConfigTransaction {
  /** As `tr.read`. */
  read(name: string): Promise<Buffer | undefined>;
  /** As `tr.write`. */
  write(
    name: string,
    data: Buffer,
    options?: { mode?: number; checkAmbig?: boolean; signal?: AbortSignal },
  ): Promise<void>;
}

/** Makes a call a part of a transaction. */
export interface InTransaction {
  /** The file is read as this transaction has it, and a change lands with its commit or not at all. */
  transaction?: ConfigTransaction;
}

/** How a settings file is read. The options of an update may be given here too, for all updates. */
export interface ConfigOptions<Given = Record<string, unknown>> extends ConfigUpdateOptions {
  /** Values for the keys that the file lacks. Objects are merged at every level; arrays are not. It may be another `configFile`. */
  defaults?: Given;
  /** Any Standard Schema, such as one of zod or valibot. It gets the file's value with the defaults merged in. */
  schema?: StandardSchemaV1;
  /**
   * Default: JSON, with comments and trailing commas allowed. `'ini'` tells Mercurial's dialect from git's by the file's
   * name or text; `'hgrc'` and `'gitconfig'` name one. A format of your own without `stringify` can only be read.
   */
  format?: 'json' | 'yaml' | 'toml' | 'ini' | 'hgrc' | 'gitconfig' | ConfigFormat | Pick<ConfigFormat, 'parse'>;
  /** By number from 1, changes that each file gets once, in order and under its lock. A draft has only what the file holds. */
  // biome-ignore lint/suspicious/noExplicitAny: no type describes what earlier versions of a program have written
  migrations?: Readonly<Record<number, (draft: any) => unknown>>;
  /** Where the file keeps the number of its last migration. Default: `'version'`. */
  versionKey?: ConfigKey;
  /** The legacy code page of a file that is not UTF-8 or UTF-16, such as `'windows-1252'`. */
  encoding?: string;
}

/** A settings file that people and any number of processes may read and change at once. */
export interface ConfigFile<Value, Draft = Editable<Value>> {
  /** The absolute path. */
  readonly path: string;
  /** The settings as a transaction has them. */
  get(options: InTransaction | undefined): Promise<Frozen<Value>>;
  /** The settings, deeply frozen, and never older than a write that finished before this call. */
  get(): Promise<Frozen<Value>>;
  /** The sync twin of `get` in a transaction. */
  getSync(options: InTransaction | undefined): Frozen<Value>;
  /** The sync twin of `get`. */
  getSync(): Frozen<Value>;
  /** An update that lands with a transaction, or not at all. */
  update(change: (draft: Draft) => unknown, options: ConfigUpdateOptions & InTransaction): Promise<Frozen<Value>>;
  /**
   * Locks and reads the file, lets `change` edit a draft, validates that, and atomically writes what has changed and
   * nothing else. Gives the new settings. If anything fails, the file stays as it was.
   */
  update(change: (draft: Draft) => unknown, options?: ConfigUpdateOptions): Promise<Frozen<Value>>;
  /** The sync twin of `update` in a transaction. */
  updateSync<Result>(
    change: (draft: Draft) => Result extends PromiseLike<unknown> ? never : Result,
    options: ConfigUpdateOptions & InTransaction,
  ): Frozen<Value>;
  /** The sync twin of `update`. */
  updateSync<Result>(
    change: (draft: Draft) => Result extends PromiseLike<unknown> ? never : Result,
    options?: ConfigUpdateOptions,
  ): Frozen<Value>;
  /** An update that stores `value` in this file, even if it equals the default, and makes the objects on the way to it. */
  set(key: ConfigKey, value: unknown, options?: ConfigUpdateOptions & InTransaction): Promise<Frozen<Value>>;
  /** The sync twin of {@link ConfigFile.set}. */
  setSync(key: ConfigKey, value: unknown, options?: ConfigUpdateOptions & InTransaction): Frozen<Value>;
  /** An update that removes `key` from this file, with its comments, so that its default applies. It need not be there. */
  unset(key: ConfigKey, options?: ConfigUpdateOptions & InTransaction): Promise<Frozen<Value>>;
  /** The sync twin of {@link ConfigFile.unset}. */
  unsetSync(key: ConfigKey, options?: ConfigUpdateOptions & InTransaction): Frozen<Value>;
  /** The path of the file that gives `key` its value: this one or one below. `undefined` for a plain default, or no value. */
  origin(key: ConfigKey, options?: InTransaction): Promise<string | undefined>;
  /** The sync twin of {@link ConfigFile.origin}. */
  originSync(key: ConfigKey, options?: InTransaction): string | undefined;
  /** Saves a copy of the file beside it, however broken, and then empties it of settings. Gives the copy's path, if there was a file. */
  reset(options?: ConfigUpdateOptions): Promise<string | undefined>;
  /** The sync twin of {@link ConfigFile.reset}. */
  resetSync(options?: ConfigUpdateOptions): string | undefined;
  /**
   * Calls `listener` soon with the present settings, and again when they change. It may skip versions, but always ends
   * on the newest. Gives a function that stops the watch.
   */
  watch(listener: (value: Frozen<Value>) => unknown, options?: WatchOptions): () => void;
}
