import { invalidArgument } from '../../errors/errors.js';
import { aBoolean, aDuration, anInteger, aSignal, checkOptions, type OptionRules, rule } from '../../errors/options.js';
import { BoundedMap } from '../../tasks/bounded-map.js';
import { whenAborted } from '../../tasks/concurrent.js';
import { RenewalTimer } from '../../tasks/renewal-timer.js';
import { timers } from '../../tasks/runtime.js';
import { type Bucket, PAGE, type RequestObserver } from '../bucket/bucket.js';
import { locate, parentOf, prefixesOver, prefixOf, type S3Path } from '../bucket/keys.js';
import { CacheTable, type TableEntry } from './cache-table.js';
import { CachedView, type ListingPolicy } from './cached-view.js';
import { type BucketView, liveView, PrefixScan, scanner } from './view.js';

/** Durations are milliseconds. */
export interface ListingCacheOptions {
  /**
   * How long an answer may be used, counted from when its request began. Default 60,000; 0 turns the cache off. It can
   * be `Infinity` if every writer holds a lease and every reader calls `revalidate`.
   */
  ttl?: number;
  /** Whether `stat` may take a file's size and time from a listing, in place of a HEAD. Default `true`. */
  seedHeads?: boolean;
  /** Folders, relative to each chroot, whose whole subtree is listed at once. Default `['refs/']`. */
  recursivePrefixes?: readonly string[];
  /** A subtree of more keys is listed folder by folder. Default 50,000. */
  maxSubtreeKeys?: number;
  /** A lookup stops listing its folder after this many names, and asks for its one key. Default 5,000. */
  maxFolderKeys?: number;
  /** The most names held, each listing counting as five more. The least recently used go first. Default 250,000. */
  maxEntries?: number;
}

/** Durations are milliseconds. */
export interface WarmerOptions {
  /** Stops the warmer. */
  signal?: AbortSignal;
  /** The time between rounds. Default 30,000; 0 starts no warmer. */
  refresh?: number;
  /** A listing that nobody has read for this long is dropped. Default 600,000. */
  idle?: number;
}

/** Counts since the cache was made, except `items`. */
export interface ListingCacheStats {
  /** Reads that needed no request, other than for a file's content. */
  hits: number;
  /** All other reads, also those made while the cache was off or bypassed. */
  misses: number;
  /** Reads and refreshes whose listing failed. */
  failures: number;
  /** What is held now. `head` includes the heads that listings supply. */
  items: { listing: number; subtree: number; head: number };
  /** Requests sent by every `S3Fs` that uses this cache, by operation, such as `HeadObject`. Retries count as one. */
  requests: Record<string, number>;
}

const OPTIONS: OptionRules<ListingCacheOptions> = {
  ttl: aDuration,
  seedHeads: aBoolean,
  recursivePrefixes: rule('an array of paths', Array.isArray),
  maxSubtreeKeys: anInteger(1),
  maxFolderKeys: anInteger(1),
  maxEntries: anInteger(1),
};
const WARMER_OPTIONS: OptionRules<WarmerOptions> = { signal: aSignal, refresh: aDuration, idle: aDuration };
const WARMER_WIDTH = 4;
const WARMED = ['listing', 'subtree'];

/** Marks a cache of any copy of exactfs whose internal methods are those below. */
export const LISTING_CACHE: symbol = Symbol.for('exactfs.ListingCache.1');

/** Forgetting a lease key costs one needless drop, never a stale read. */
const MOST_LEASES = 10_000;
const USUAL_OPERATIONS = ['ListObjectsV2', 'HeadObject', 'GetObject', 'PutObject', 'CopyObject', 'DeleteObject'];

/**
 * Folder listings for any number of `S3Fs` objects, chroots and buckets. A read never misses a write that finished
 * earlier through this cache. Other writes show within `ttl`, or at once after `S3Fs.revalidate`. Clients
 * share no entries, so reuse one client.
 */
export class ListingCache {
  readonly #table: CacheTable;
  readonly #policy: ListingPolicy;
  readonly #enabled: boolean;
  readonly #counts = { hits: 0, misses: 0, failures: 0 };
  readonly #requests: Record<string, number> = Object.fromEntries(USUAL_OPERATIONS.map((name) => [name, 0]));
  /**
   * By bucket and prefix, the lease key at the last check, or `null` if a lease was pending. All that is held there was
   * requested after that check.
   */
  readonly #leaseKeys = new BoundedMap<string, string | null>(MOST_LEASES);
  #hasMetLease = false;

  constructor(options: ListingCacheOptions = {}) {
    const {
      ttl = 60_000,
      seedHeads = true,
      recursivePrefixes = ['refs/'],
      maxSubtreeKeys = 50_000,
      maxFolderKeys = 5000,
      maxEntries = 250_000,
    } = checkOptions('ListingCache', options, OPTIONS);
    const subtrees = recursivePrefixes.map((path) => prefixOf(locate('', path, 'a recursive prefix').key));
    this.#policy = { seedHeads, maxSubtreeKeys, maxFolderKeys, subtrees: subtrees.sort((a, b) => b.length - a.length) };
    this.#table = new CacheTable(ttl, maxEntries);
    this.#enabled = ttl > 0;
    Object.defineProperty(this, LISTING_CACHE, { value: true });
  }

  /** A copy of the counters. */
  stats(): ListingCacheStats {
    const items = { listing: 0, subtree: 0, head: 0 };
    for (const { kind, held } of this.#table.all()) {
      if (!held || held.written || kind === 'survey') continue;
      items[kind]++;
      if (held.value instanceof PrefixScan && this.#policy.seedHeads) items.head += held.value.files;
    }
    return { ...this.#counts, items, requests: { ...this.#requests } };
  }

  /** Forgets all that is held or on its way, so that every later read asks the bucket. The counters stay. */
  clear(): void;
  clear(options?: unknown): void {
    checkOptions('ListingCache.clear', Object(options), {});
    for (const entry of this.#table.all()) this.#table.drop(entry);
  }

  /** Refreshes recently read listings in the background until `signal` aborts. Its timer never holds the process open. */
  startWarmer(options: WarmerOptions = {}): void {
    if ('aborted' in Object(options)) throw invalidArgument('options', 'an object such as { signal }', options);
    const { signal, refresh = 30_000, idle = 600_000 } = checkOptions('startWarmer', options, WARMER_OPTIONS);
    if (!this.#enabled || refresh === 0 || signal?.aborted) return;
    let due: TableEntry[] = [];
    const rounds = new RenewalTimer(refresh, async () => {
      this.#table.sweep(idle);
      // A new round takes over from one that is slow, so a request that hangs stops nothing else.
      due.length = 0;
      due = this.#table.all().filter(({ kind, tooLargeAt }) => WARMED.includes(kind) && tooLargeAt === undefined);
      // Least recently used first, since a refill counts as a use when the cache chooses what to evict.
      due.sort((a, b) => b.usedAt - a.usedAt);
      for (let lane = 0; lane < WARMER_WIDTH; lane++) void this.#refresh(due, signal);
    });
    if (signal) whenAborted(signal, () => rounds.stop());
  }

  /** @internal */
  readonly observer: RequestObserver = {
    requested: (operation) => {
      this.#requests[operation] = (this.#requests[operation] ?? 0) + 1;
    },
    changed: (bucket, key, isWrite) => this.#table.outdate(bucket, key, isWrite),
  };

  /** @internal Runs one read. */
  async read<T>(bucket: Bucket, target: S3Path, work: (view: BucketView) => Promise<T>): Promise<T> {
    const view = this.#view(bucket, target);
    try {
      return await work(view ?? liveView(bucket));
    } finally {
      this.#counts[view && !view.missed ? 'hits' : 'misses']++;
      if (view?.failed) this.#counts.failures++;
    }
  }

  /** @internal Whether what is held shows that a file may be written at `target`. */
  hasRoomFor(bucket: Bucket, target: S3Path): boolean {
    return this.#serves(bucket, target) && this.#table.hasRoomFor(bucket, target);
  }

  /** @internal Lists the folder of `target`, if one page will do, so that later writes in it need no check. */
  async survey(bucket: Bucket, target: S3Path): Promise<void> {
    const folder = parentOf(target.key);
    if (!this.#serves(bucket, target) || this.#table.isTooLarge(bucket, 'survey', folder)) return;
    const load = scanner(bucket, folder, false, Math.min(PAGE - 1, this.#policy.maxFolderKeys));
    // The write makes its own check, which reports any fault that matters.
    await Promise.allSettled([this.#table.fill(bucket, 'survey', folder, load)]);
  }

  /** @internal An `S3Fs` of an earlier release asks for this before a write. Without a view, it asks the bucket. */
  held(): undefined {
    return undefined;
  }

  /** @internal Outdates all that is held of `bucket`. */
  forget(bucket: Bucket): void {
    this.#table.outdateTree(bucket.name, '');
  }

  /** @internal Takes note of the lease key that guards `prefix`. Gives whether what was held there is still good. */
  reconcile(bucket: Bucket, prefix: string, key: string | undefined): boolean {
    const scope = `${bucket.name}\0${prefix}`;
    if (key !== undefined && this.#leaseKeys.get(scope) === key) return true;
    this.#table.outdateTree(bucket.name, prefix);
    this.#leaseKeys.set(scope, key ?? null);
    this.#hasMetLease ||= key === undefined;
    return false;
  }

  async #refresh(due: TableEntry[], signal: AbortSignal | undefined): Promise<void> {
    for (let entry = due.pop(); entry && !signal?.aborted; entry = due.pop()) {
      if (!this.#table.has(entry)) continue;
      // What the entry holds stays until it expires, and the read that then finds it empty reports the fault.
      await this.#table.refill(entry, signal).catch(() => signal?.aborted || this.#counts.failures++);
      // A request holds the process open. Without this gap, so would the whole round.
      await new Promise((resolve) => timers.setTimeout(resolve, 0).unref());
    }
  }

  #serves(bucket: Bucket, { key }: S3Path): boolean {
    const isPending = (prefix: string) => this.#leaseKeys.peek(`${bucket.name}\0${prefix}`) === null;
    return this.#enabled && !(this.#hasMetLease && prefixesOver(prefixOf(key)).some(isPending));
  }

  #view(bucket: Bucket, target: S3Path): CachedView | undefined {
    if (!this.#serves(bucket, target)) return undefined;
    const subtrees = this.#policy.subtrees.map((relative) => target.root + relative);
    return new CachedView(this.#table, bucket, { ...this.#policy, subtrees });
  }
}
