// One cached value, and when to load it again.
import type { Channel } from 'node:diagnostics_channel';
import { checkReadOptions, type OptionRules, oneOf } from '../errors/options.js';
import { isInside } from '../io/paths.js';
import { channel, type TransactionEvent } from '../stat/channels.js';
import { waitFor } from '../tasks/concurrent.js';
import {
  attempt,
  inSyncTask,
  isThenable,
  type Outcome,
  runAsync,
  runSync,
  settle,
  type Task,
  unwrap,
} from '../tasks/task.js';
import { type Difference, firstDifference, type Miss } from './dependency.js';
import { currentLoad, Load } from './load.js';

/** When a cached value is checked against its files. */
export interface CacheOptions {
  /** `'always'` (the default): at every access. `'manual'`: only at the first access after `invalidate`. */
  validate?: 'always' | 'manual';
}

/** A message on the `exactfs:cache` channel. */
export type CacheEvent = { readonly paths: readonly string[] } & (
  | { readonly outcome: 'hit' }
  | {
      readonly outcome: 'miss';
      /**
       * `empty`: nothing was cached. `content`: a file changed and its stat did not. `raced`: a file changed while it
       * was being loaded, or a cache that the loader used failed. `transaction`: one in this thread changed a file, or was undone.
       */
      readonly reason: Difference | 'empty' | 'raced' | 'transaction';
      /** The file that differed. */
      readonly path?: string;
    }
);

/** What one load gave. */
export interface Loaded<T> {
  /** The value is a promise if the loader is async. */
  readonly outcome: Outcome<T>;
  /** When the load began, by the count of `CachedValue.#clock`. */
  readonly began: number;
  readonly load: Load;
}

/** A loader that asks for its own value may not be waiting for it, so the call fails only if it has not ended by then. */
const CYCLE_TIMEOUT = 500;
const CACHE_OPTIONS: OptionRules<CacheOptions> = { validate: oneOf('always', 'manual') };

export function checkCacheOptions(caller: string, options: CacheOptions | undefined): CacheOptions {
  return { validate: checkReadOptions(caller, options, CACHE_OPTIONS).validate };
}

const everyValue = new Set<WeakRef<CachedValue<unknown>>>();
/** Not a FinalizationRegistry, which crashes Node if it has work left while a start-up snapshot is made. */
let sweepAt = 64;

/**
 * Tells `value` of this thread's transactions, without keeping it alive. A program changes a cached value in memory and
 * then writes it out; if the write does not last, the file looks unchanged and the value is wrong.
 */
function followTransactions(value: CachedValue<unknown>): void {
  if (everyValue.size === 0) {
    channel('exactfs:transaction').subscribe((event) => {
      for (const reference of everyValue) reference.deref()?.onTransaction(event as TransactionEvent);
    });
  }
  if (everyValue.add(new WeakRef(value)).size < sweepAt) return;
  for (const reference of everyValue) if (!reference.deref()) everyValue.delete(reference);
  sweepAt = 2 * everyValue.size + 64;
}

function* runLoader<T>(load: Load, paths: readonly string[], loader: (load: Load) => T): Task<T> {
  yield* load.observe(paths);
  return load.run(loader);
}

function* finishLater(result: unknown, load: Load): Task<unknown> {
  const outcome = yield* attempt(settle(result));
  yield* load.finish(!outcome.ok);
  return unwrap(outcome);
}

export class CachedValue<T> {
  readonly paths: readonly string[];
  readonly sizeLimit: number | undefined;
  readonly #loader: (load: Load) => T;
  readonly #isManual: boolean;
  readonly #events: Channel = channel('exactfs:cache');
  #entry: Loaded<T> | undefined;
  /** Counts calls, loads and invalidations, to tell which came first. */
  #clock = 0;
  #invalidated = 0;
  #validated = 0;
  /** Settles when the async load that is reading its files has called its loader. */
  #starting: Promise<Loaded<T>> | undefined;

  constructor(paths: readonly string[], loader: (load: Load) => T, options: CacheOptions & { sizeLimit?: number }) {
    this.paths = paths;
    this.sizeLimit = options.sizeLimit;
    this.#loader = loader;
    this.#isManual = options.validate === 'manual';
    followTransactions(this);
  }

  /** Whether a check would be one stat of each file, answered by this kernel alone. */
  get isQuickToCheck(): boolean {
    for (const dependency of this.#entry?.load.files.values() ?? [undefined]) if (!dependency?.isQuick) return false;
    return true;
  }

  invalidate(): void {
    this.#invalidated = ++this.#clock;
  }

  /**
   * For a loader, the files are checked and become its own in one synchronous step. Otherwise a call that joins that
   * loader's load in between would miss a write to them.
   */
  async get(): Promise<Awaited<T>> {
    // A loader may ask for its own value and not wait for it, through an event that it emits, say. Only time tells.
    const user = currentLoad();
    if (user?.routeFrom(this)) await waitFor(user.whenReturned(), undefined, CYCLE_TIMEOUT);
    return await (currentLoad() ? this.getSync() : unwrap((await runAsync(this.freshEntry())).outcome));
  }

  /** A loader that uses another cached value is stale whenever that one is. */
  getSync(): T {
    const user = currentLoad();
    user?.checkMayUse(this);
    const entry = this.entryAtRest() ?? runSync(this.freshEntry(user));
    user?.use(entry.load);
    return unwrap(entry.outcome);
  }

  /** The hot path. Gives the entry if one synchronous stat of each file shows it to be fresh. */
  entryAtRest(): Loaded<T> | undefined {
    const entry = this.#entry;
    if (!entry || entry.load.isRunning || entry.load.expiry) return undefined;
    if (this.#needsCheck()) {
      for (const dependency of entry.load.files.values()) if (!dependency?.isAtRestSync()) return undefined;
      this.#validated = this.#clock;
    }
    return this.#hit(entry);
  }

  /** Gives an entry that has seen every write before this call. A load's failure is in the entry, not thrown. */
  *freshEntry(user?: Load): Task<Loaded<T>> {
    const called = ++this.#clock;
    for (;;) {
      const entry = this.#entry;
      // A load that began after this call did has seen every write that this call must see.
      if (entry && entry.began > called) return this.#hit(entry);
      let miss: Miss | undefined = entry ? entry.load.expiry : { reason: 'empty' };
      if (entry && !miss) {
        if (!this.#needsCheck()) return this.#hit(entry);
        // While a loader runs, a file that has changed and changed back may have been read in between.
        miss = (yield* firstDifference(entry.load.files.values(), entry.load.isRunning)) ?? entry.load.expiry;
        if (this.#entry !== entry) continue;
        if (!miss) {
          this.#validated = Math.max(this.#validated, called);
          return this.#hit(entry);
        }
      }
      if (inSyncTask()) return yield* this.#load(miss as Miss, user);
      if (!this.#starting) return yield* settle(this.#share(miss as Miss));
      yield* settle(this.#starting);
    }
  }

  /** Without a list of files, anything under the root may have changed: a link that a path leads through, too. */
  onTransaction({ root, outcome, files }: TransactionEvent): void {
    const load = this.#entry?.load;
    for (const dependency of load?.files.values() ?? []) {
      if (!dependency) continue;
      const { path, realPath, digest = 'none' } = dependency;
      const isOutdated =
        outcome === 'commit' && files
          ? files.has(realPath) && files.get(realPath) !== digest
          : isInside(root, realPath) || isInside(root, path);
      if (isOutdated) load?.expire({ reason: 'transaction', path });
    }
  }

  #needsCheck(): boolean {
    return !this.#isManual || this.#validated < this.#invalidated;
  }

  #hit(entry: Loaded<T>): Loaded<T> {
    if (this.#events.hasSubscribers) this.#events.publish({ outcome: 'hit', paths: this.paths } satisfies CacheEvent);
    return entry;
  }

  #share(miss: Miss): Promise<Loaded<T>> {
    this.#starting = runAsync(this.#load(miss)).finally(() => {
      this.#starting = undefined;
    });
    return this.#starting;
  }

  *#load(miss: Miss, user?: Load): Task<Loaded<T>> {
    this.#events.publish({ outcome: 'miss', paths: this.paths, ...miss } satisfies CacheEvent);
    this.#entry = undefined;
    const began = ++this.#clock;
    const load = new Load(this, user);
    // While an async load reads its files, a sync access may load something newer.
    const newer = (): Loaded<T> | undefined => ((this.#entry?.began ?? 0) > began ? this.#entry : undefined);
    let outcome = yield* attempt(runLoader(load, this.paths, () => (newer() ? (undefined as T) : this.#loader(load))));
    const result = outcome.ok ? outcome.value : undefined;
    if (isThenable(result)) outcome = { ok: true, value: runAsync(finishLater(result, load)) as T };
    const entry = newer() ?? { outcome, began, load };
    this.#entry = entry;
    this.#validated = Math.max(this.#validated, began);
    if (!isThenable(result)) yield* load.finish(!outcome.ok);
    return entry;
  }
}
