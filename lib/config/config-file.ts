import type { StandardSchemaV1 } from '@standard-schema/spec';
import { type WatchOptions, watchValue } from '../cache/watch.js';
import { checkFunction, invalidArgument, quote } from '../errors/errors.js';
import { checkOptions, checkReadOptions } from '../errors/options.js';
import { reporter } from '../errors/report.js';
import { type PathLike, toPath } from '../io/paths.js';
import { UPDATE_OPTIONS } from '../lock/update/update-file.js';
import { isThenable, runAsync, runSync, settle, type Task } from '../tasks/task.js';
import { toKeys } from './keys.js';
import { isOutdated, Layer, prepareRetry, type Stack } from './layer.js';
import type { Revision } from './settings.js';
import type {
  ConfigFile,
  ConfigOptions,
  ConfigTransaction,
  ConfigUpdateOptions,
  Defaults,
  Editable,
  InTransaction,
  SchemaDraft,
} from './types.js';
import { copy, dropUndefined, isPlain, isSame, isSameKind, type PlainObject, valueAt } from './values.js';

/** A loop of `await get()` must let timers and I/O run, so every so many calls go through the thread pool. */
const MOST_QUICK_GETS = 256;

const { encoding, flag, mkdir, skipUnchanged, ...FOR_UPDATES } = UPDATE_OPTIONS;
const FOR_FILES = {
  ...FOR_UPDATES,
  defaults: true,
  schema: true,
  format: true,
  encoding: true,
  migrations: true,
  versionKey: true,
} as const;
const FOR_CHANGES = { ...FOR_UPDATES, transaction: true } as const;

/** Where a `ConfigFile` keeps its layer, for a file that has it as its defaults. */
const LAYER = Symbol.for('exactfs.config-layer');

/** Checks `given`, and gives those of them that are for `updateFile`. */
function updateOptionsIn(caller: string, given: object | undefined, rules: typeof FOR_UPDATES): ConfigUpdateOptions {
  // Left out of an update, it would be a change outside the transaction.
  if (!('transaction' in rules) && (given as InTransaction | undefined)?.transaction) {
    throw invalidArgument(
      `the option 'transaction' of ${caller}`,
      'given to get, update, set or unset instead',
      (given as InTransaction).transaction,
    );
  }
  const options = Object.entries(checkOptions(caller, given, rules));
  return Object.fromEntries(options.filter(([name, value]) => name in FOR_UPDATES && value !== undefined));
}

/** `names.map(settings.get)` passes other things than options. */
function transactionIn(caller: string, given: unknown): ConfigTransaction | undefined {
  checkNotTransaction(given);
  return isPlain(given) ? checkReadOptions<InTransaction>(caller, given, { transaction: true }).transaction : undefined;
}

function checkNotTransaction(options: unknown): void {
  if (typeof (options as PlainObject | undefined)?.afterCommit === 'function')
    throw invalidArgument('options', '{ transaction: tr }', options);
}

/** A shell expands `~`, and a URL is no path. Either would become a folder of that name. */
function checkPath(path: string): string {
  if (/^~[\\/]/.test(path))
    throw invalidArgument('path', "one without '~', which only a shell expands; start it with os.homedir()", path);
  if (!/^[a-z][a-z\d+.-]+:\/\//i.test(path)) return path;
  throw invalidArgument(
    'path',
    "a file's path, not a URL; for a file in an S3Store, give its name there and { transaction }",
    path,
  );
}

function layerOf(given: PathLike, options: ConfigOptions<unknown>): Layer {
  const path = checkPath(toPath(given));
  const usual = updateOptionsIn('configFile', options, FOR_FILES);
  const below = (options.defaults as { [LAYER]?: Layer } | null | undefined)?.[LAYER];
  if (below || options.defaults === undefined) return new Layer(path, options, usual, below, undefined);
  if (!isSameKind(options.defaults, options.defaults)) {
    throw invalidArgument('defaults', 'a plain object, an array or another configFile', options.defaults);
  }
  const defaults = copy(options.defaults, path);
  dropUndefined(defaults);
  return new Layer(path, options, usual, undefined, defaults);
}

function* origin(layer: Layer, key: unknown, options: unknown): Task<string | undefined> {
  const keys = toKeys(key);
  const top = yield* layer.read(transactionIn('origin', options));
  // A value that takes the place of an object, or of an array, hides what the files below have in it.
  if (valueAt(top.input, top.spell?.(keys) ?? keys) === undefined) return undefined;
  let stack: Stack | undefined = top;
  while (stack && valueAt(stack.stored, stack.spell?.(keys) ?? keys) === undefined) stack = stack.below;
  return stack?.path;
}

function* change(
  layer: Layer,
  caller: string,
  edit: () => Revision,
  options: InTransaction | undefined,
): Task<unknown> {
  checkNotTransaction(options);
  return yield* layer.change(edit(), updateOptionsIn(caller, options, FOR_CHANGES), options?.transaction);
}

function* reset(layer: Layer, options: object | undefined): Task<string | undefined> {
  return yield* layer.reset(updateOptionsIn('reset', options, FOR_UPDATES));
}

function watch(layer: Layer, listener: (value: unknown) => unknown, options: WatchOptions | undefined): () => void {
  checkFunction('the listener', listener);
  if (options?.onError) checkFunction('onError', options.onError);
  const complain = reporter(`while watching ${quote(layer.path)}`, options?.onError);
  const onError = (thrown: unknown): unknown =>
    isOutdated(thrown) ? runAsync(thrown.migrate()).catch(complain) : complain(thrown);
  const isSameValue = (a: Stack, b: Stack): boolean => isSame(a.value, b.value);
  return watchValue(layer.cache, (stack) => listener(stack.value), { ...options, onError }, isSameValue);
}

/**
 * Opens a settings file, which need not exist. Reads are never stale, no process's update is lost, and an update changes
 * only what it must of the file's text. Here its `defaults` are another settings file, whose types it has.
 */
export function configFile<Value, Draft>(
  path: PathLike,
  options: ConfigOptions<ConfigFile<Value, Draft>> & { defaults: ConfigFile<Value, Draft>; schema?: undefined },
): ConfigFile<Value, Editable<Value>>;
/** The value's type follows from `defaults`, and nothing checks that the file agrees. */
export function configFile<Value extends object = Record<string, unknown>>(
  path: PathLike,
  options?: ConfigOptions<Value> & { schema?: undefined },
): ConfigFile<Editable<Value>, Editable<Value>>;
/** With a `schema` and another file for `defaults`, the schema checks what the files give together. */
export function configFile<Schema extends StandardSchemaV1>(
  path: PathLike,
  options: ConfigOptions<Pick<ConfigFile<unknown>, 'path' | 'origin'>> & { schema: Schema },
): ConfigFile<
  StandardSchemaV1.InferOutput<Schema>,
  SchemaDraft<StandardSchemaV1.InferInput<Schema>, StandardSchemaV1.InferOutput<Schema>>
>;
/** With a `schema`, every value is checked, and its type follows from the schema. */
export function configFile<Schema extends StandardSchemaV1>(
  path: PathLike,
  options: ConfigOptions<Defaults<StandardSchemaV1.InferInput<Schema>>> & { schema: Schema },
): ConfigFile<
  StandardSchemaV1.InferOutput<Schema>,
  SchemaDraft<StandardSchemaV1.InferInput<Schema>, StandardSchemaV1.InferOutput<Schema>>
>;
export function configFile(given: PathLike, options: ConfigOptions<unknown> = {}): ConfigFile<unknown, PlainObject> {
  const layer = layerOf(given, options);
  const { cache, path } = layer;
  let gets = 0;

  function update(edit: (draft: PlainObject) => unknown, own?: InTransaction): Task<unknown> {
    const checked = (): Revision => {
      checkFunction('change', edit);
      return edit;
    };
    return change(layer, 'update', checked, own);
  }
  function set(key: unknown, value: unknown, own?: InTransaction): Task<unknown> {
    const edit = (): Revision => {
      if (value === undefined) throw invalidArgument('the value', 'defined; to remove a key, use unset', value);
      return { keys: toKeys(key), value };
    };
    return change(layer, 'set', edit, own);
  }
  function unset(key: unknown, own?: InTransaction): Task<unknown> {
    return change(layer, 'unset', () => ({ keys: toKeys(key), value: undefined }), own);
  }

  const file: ConfigFile<unknown, PlainObject> = {
    path,
    async get(own?: unknown) {
      const tr = own === undefined ? undefined : transactionIn('get', own);
      if (tr !== undefined) return (await runAsync(layer.read(tr))).value;
      for (;;) {
        try {
          // On a local disk, a stat takes less time than handing it to the thread pool does.
          const stack = ++gets % MOST_QUICK_GETS !== 0 && cache.isQuickToCheck ? cache.getSync() : cache.get();
          return (isThenable(stack) ? await stack : stack).value;
        } catch (thrown) {
          await runAsync(prepareRetry(thrown));
        }
      }
    },
    getSync(own?: unknown) {
      const tr = own === undefined ? undefined : transactionIn('get', own);
      if (tr !== undefined) return runSync(layer.read(tr)).value;
      for (;;) {
        try {
          const stack = cache.getSync();
          return (isThenable(stack) ? runSync(settle<Stack>(stack, 'the schema')) : stack).value;
        } catch (thrown) {
          runSync(prepareRetry(thrown));
        }
      }
    },
    update: (edit: (draft: PlainObject) => unknown, own?: object) => runAsync(update(edit, own)),
    updateSync: (edit: (draft: PlainObject) => unknown, own?: object) => runSync(update(edit, own)),
    set: (key, value, own) => runAsync(set(key, value, own)),
    setSync: (key, value, own) => runSync(set(key, value, own)),
    unset: (key, own) => runAsync(unset(key, own)),
    unsetSync: (key, own) => runSync(unset(key, own)),
    origin: (key, own) => runAsync(origin(layer, key, own)),
    originSync: (key, own) => runSync(origin(layer, key, own)),
    reset: (own) => runAsync(reset(layer, own)),
    resetSync: (own) => runSync(reset(layer, own)),
    watch: (listener, own) => watch(layer, listener, own),
  };
  return Object.assign(file, { [LAYER]: layer });
}
