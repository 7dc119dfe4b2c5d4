import type { StandardSchemaV1 } from '@standard-schema/spec';
import { CachedValue } from '../cache/cached-value.js';
import { checkSize } from '../cache/dependency.js';
import { BEING_SAVED, emptinessOf } from '../cache/empty-files.js';
import { watchValue } from '../cache/watch.js';
import { checkFunction, ExactFsError, quote } from '../errors/errors.js';
import { checkOptions } from '../errors/options.js';
import { call } from '../io/call.js';
import { absolute, type PathLike, toPath } from '../io/paths.js';
import { clock } from '../io/system.js';
import { UPDATE_OPTIONS, type UpdateOptions, updating } from '../lock/update/update-file.js';
import { DEFAULT_TIMEOUT } from '../lock/wait/contender.js';
import { sleep } from '../tasks/concurrent.js';
import { attempt, inSyncTask, isThenable, runAsync, runSync, settle, type Task } from '../tasks/task.js';
import { LARGEST_FILE, Settings } from './settings.js';
import type { ConfigFile, ConfigOptions, ConfigUpdateOptions, Defaults, Editable, SchemaDraft } from './types.js';
import { isSame, type Plain } from './values.js';

/** A loop of `await get()` must let timers and I/O run, so every so many calls go through the thread pool. */
const MOST_QUICK_GETS = 256;

/** Milliseconds between looks at a file that is being saved. */
const SAVE_POLL = 20;

/** Checks `given`, and gives those of them that are for `updateFile`. */
function updateOptionsIn(caller: string, given: object | undefined, others: Record<string, true> = {}): UpdateOptions {
  const { encoding, flag, mkdir, skipUnchanged, ...known } = UPDATE_OPTIONS;
  const options = checkOptions(caller, given, { ...known, ...others });
  return Object.fromEntries(Object.entries(options).filter(([name, value]) => name in known && value !== undefined));
}

/** Throws the error of a load, unless it only says to look again soon. */
function pauseForSave(error: unknown): Task<void> {
  if (error !== BEING_SAVED) throw error;
  return sleep(SAVE_POLL);
}

/** Waits while an empty file may be another program's save. Gives whether it has stayed empty. */
function* staysEmpty(path: string, { timeout = DEFAULT_TIMEOUT, signal }: UpdateOptions): Task<boolean> {
  const deadline = clock.monotonic() + timeout;
  for (;;) {
    const emptiness = yield* emptinessOf(path, true);
    if (emptiness !== 'saving') return emptiness === 'lasting';
    signal?.throwIfAborted();
    if (clock.monotonic() >= deadline) {
      const message = `${quote(path)} is empty, and another program may still be saving it; nothing was written, so try again`;
      throw new ExactFsError('EXACTFS_BUSY', message, { path });
    }
    yield* sleep(SAVE_POLL);
  }
}

/**
 * Opens a settings file, which need not exist. Reads are never stale, no process's update is lost, and an update changes
 * only what it must of the file's text. The value's type follows from `defaults`, and nothing checks that the file agrees.
 */
export function configFile<Value extends object = Record<string, unknown>>(
  path: PathLike,
  options?: ConfigOptions<Value> & { schema?: undefined },
): ConfigFile<Editable<Value>, Editable<Value>>;
/** With a `schema`, every value is checked, and its type follows from the schema. */
export function configFile<Schema extends StandardSchemaV1>(
  path: PathLike,
  options: ConfigOptions<Defaults<StandardSchemaV1.InferInput<Schema>>> & { schema: Schema },
): ConfigFile<
  StandardSchemaV1.InferOutput<Schema>,
  SchemaDraft<StandardSchemaV1.InferInput<Schema>, StandardSchemaV1.InferOutput<Schema>>
>;
export function configFile(given: PathLike, options: ConfigOptions<unknown> = {}): ConfigFile<unknown, Plain> {
  const path = absolute(toPath(given));
  const usual = updateOptionsIn('configFile', options, { defaults: true, schema: true, format: true, encoding: true });
  const settings = new Settings(path, options);
  const cache = new CachedValue(
    [path],
    (load) => {
      const file = load.file(path);
      const bytes = file.exists ? file.bytes() : undefined;
      if (bytes?.length === 0 && runSync(emptinessOf(path, false)) !== 'lasting') throw BEING_SAVED;
      return settings.read(bytes);
    },
    { sizeLimit: LARGEST_FILE },
  );
  let gets = 0;

  function* update(edit: (draft: Plain) => unknown, own: ConfigUpdateOptions = {}): Task<unknown> {
    checkFunction('change', edit);
    const chosen = { ...usual, ...updateOptionsIn('update', own), mkdir: true };
    // Not awaited, so that updates keep the order of their calls. Any error is met again below.
    const stat = runSync(attempt(call('stat', path)));
    checkSize(path, (stat.ok && stat.value?.size) || 0, LARGEST_FILE);
    let changed: { value: unknown; bytes?: Buffer } | undefined;
    function* change(old: Buffer | undefined): Task<Buffer | undefined> {
      // Under the lock, so that the updates behind this one keep their order.
      if (old?.length === 0 && !(yield* staysEmpty(path, chosen))) return undefined;
      changed = yield* settings.change(old, edit);
      return changed.bytes;
    }
    const run = inSyncTask() ? runSync : runAsync;
    while (!changed) yield* updating(path, (old) => run(change(old)), chosen);
    return changed.value;
  }

  return {
    path,
    async get() {
      for (;;) {
        try {
          // On a local disk, a stat takes less time than handing it to the thread pool does.
          return ++gets % MOST_QUICK_GETS !== 0 && cache.isQuickToCheck ? cache.getSync() : await cache.get();
        } catch (error) {
          await runAsync(pauseForSave(error));
        }
      }
    },
    getSync() {
      for (;;) {
        try {
          const value = cache.getSync();
          return isThenable(value) ? runSync(settle(value, 'the schema')) : value;
        } catch (error) {
          runSync(pauseForSave(error));
        }
      }
    },
    update: (edit, own) => runAsync(update(edit, own)),
    updateSync: (edit, own) => runSync(update(edit, own)),
    watch: (listener, watchOptions) => watchValue(cache, listener, watchOptions, isSame),
  };
}
