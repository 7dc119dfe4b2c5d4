// The cache's memory: one entry for each thing listed or looked up, with the rules for its age and size.
import { clock } from '../../io/system.js';
import { BoundedMap } from '../../tasks/bounded-map.js';
import type { Head } from '../bucket/answers.js';
import type { Bucket } from '../bucket/bucket.js';
import { prefixesOver, type S3Path } from '../bucket/keys.js';
import { type Loader, PrefixScan } from './view.js';

/** A `survey` is the listing of a small folder, made for the checks of writes. No read uses it. */
type ValueOf = { listing: PrefixScan; subtree: PrefixScan; survey: PrefixScan; head: Head };
const SCANS = ['listing', 'subtree', 'survey'] as const;

export interface TableEntry<V = PrefixScan | Head> {
  readonly kind: keyof ValueOf;
  readonly bucket: Bucket;
  readonly key: string;
  load: Loader<V>;
  /** `written` has the keys that we have written under it since, and their folders. With any, it serves only writes. */
  held?: { readonly value: V; readonly began: number; readonly written?: Set<string> };
  /** A write takes this away, and only the fill that is still here when it ends is kept. */
  filling?: { readonly result: Promise<V | undefined>; readonly began: number };
  usedAt: number;
  /** Outlives writes, each of which would otherwise be followed by another scan in vain. */
  tooLargeAt?: number;
}

/** For how many `ttl`s a prefix is remembered as too large. */
const TOO_LARGE_FOR = 10;
/** An empty entry takes about as much memory as this many names. */
const ENTRY_SIZE = 5;

const address = (bucket: string, kind: string, key: string) => `${kind}\0${bucket}\0${key}`;
const sizeOf = (value?: PrefixScan | Head): number => ENTRY_SIZE + (value instanceof PrefixScan ? value.size : 0);

/** What one scan says of a file at `key`. `undefined` if that depends on a folder that it has not listed. */
function showsRoom({ held, key: top }: TableEntry<PrefixScan>, { key, root }: S3Path): boolean | undefined {
  const exists = (prefix: string) => !held?.value.listing(prefix).isMissing || (prefix === root && prefix === top);
  const nearest = prefixesOver(key).find(exists);
  if (!held || nearest === undefined) return undefined;
  const { files, folders } = held.value.listing(nearest);
  const [name = '', below] = key.slice(nearest.length).split('/');
  const isFolder = folders.has(name) || held.written?.has(`${nearest}${name}/`);
  if (below === undefined) return !isFolder;
  if (files.has(name) || held.written?.has(nearest + name)) return false;
  return isFolder ? undefined : true;
}

export class CacheTable {
  /**
   * Two clients may mean different servers by one bucket name, or have different rights, so they share no entry. They
   * may as well mean the same bucket, so a change through one outdates the entries of all.
   */
  readonly #index = new Map<string, Map<object, TableEntry>>();
  readonly #recent: BoundedMap<TableEntry, true>;

  constructor(
    private readonly ttl: number,
    private readonly capacity: number,
  ) {
    this.#recent = new BoundedMap(capacity, (entry) => this.drop(entry));
  }

  /** The value held, if it is still good. */
  peek<K extends keyof ValueOf>(bucket: Bucket, kind: K, key: string): ValueOf[K] | undefined {
    const entry = this.#find(bucket, kind, key);
    const isGood = entry && this.#isFresh(entry.held?.began) && !entry.held?.written;
    return isGood ? (this.#use(entry).held?.value as ValueOf[K]) : undefined;
  }

  /** Whether the scans held, with our writes since, show that `key` is no folder and lies under no file. */
  hasRoomFor(bucket: Bucket, target: S3Path): boolean {
    const verdicts = prefixesOver(target.key)
      .flatMap((prefix) => SCANS.flatMap((kind) => this.#find(bucket, kind, prefix) ?? []))
      .filter((entry) => this.#isFresh(entry.held?.began))
      .map((entry) => showsRoom(this.#use(entry) as TableEntry<PrefixScan>, target));
    return verdicts.includes(true) && !verdicts.includes(false);
  }

  isTooLarge(bucket: Bucket, kind: keyof ValueOf, key: string): boolean {
    const entry = this.#find(bucket, kind, key);
    return Boolean(entry && this.#isFresh(entry.tooLargeAt, TOO_LARGE_FOR) && this.#use(entry));
  }

  /** Runs `load` and keeps its result, or joins a fill that began since the last write. */
  fill<K extends keyof ValueOf>(bucket: Bucket, kind: K, key: string, load: Loader<ValueOf[K]>) {
    let entry = this.#find(bucket, kind, key);
    if (!entry) {
      entry = { kind, bucket, key, load, usedAt: 0 };
      const name = address(bucket.name, kind, key);
      this.#index.set(name, (this.#index.get(name) ?? new Map()).set(bucket.client, entry));
      this.#recent.set(entry, true, Math.min(ENTRY_SIZE, this.capacity));
    }
    entry.load = load;
    return this.refill(this.#use(entry)) as Promise<ValueOf[K] | undefined>;
  }

  refill(entry: TableEntry, signal?: AbortSignal): Promise<PrefixScan | Head | undefined> {
    if (entry.filling && this.#isFresh(entry.filling.began)) return entry.filling.result;
    // The answer may describe any moment after the request left, so its age counts from here.
    const began = clock.monotonic();
    const keep = (value: PrefixScan | Head | undefined) => {
      const fits = value !== undefined && sizeOf(value) <= this.capacity;
      if (entry.kind !== 'head') entry.tooLargeAt = fits ? undefined : began;
      if (entry.filling?.result === result) this.#hold(entry, fits ? { value, began } : undefined);
      return value;
    };
    const end = (): void => {
      if (entry.filling?.result === result) entry.filling = undefined;
    };
    const result: Promise<PrefixScan | Head | undefined> = entry.load(signal).then(keep).finally(end);
    entry.filling = { result, began };
    return result;
  }

  /** Outdates all that a change to `key` can affect: its head, and the scans of every prefix over it. */
  outdate(bucket: string, key: string, isWrite = false): void {
    const scans = prefixesOver(key).flatMap((over) => SCANS.map((kind) => address(bucket, kind, over)));
    for (const name of [address(bucket, 'head', key), ...scans]) {
      for (const entry of this.#index.get(name)?.values() ?? []) this.#outdate(entry, isWrite ? key : undefined);
    }
  }

  /** Outdates all that a change anywhere under `prefix` can affect. */
  outdateTree(bucket: string, prefix: string): void {
    this.outdate(bucket, prefix);
    for (const entry of this.all())
      if (entry.bucket.name === bucket && entry.key.startsWith(prefix)) this.#outdate(entry);
  }

  /** Frees what has expired, and the entries that nobody has used for `idle`. */
  sweep(idle: number): void {
    for (const entry of this.all()) {
      if (clock.monotonic() - entry.usedAt >= idle) this.drop(entry);
      else if (!this.#isFresh(entry.held?.began)) this.#hold(entry, undefined);
    }
  }

  all(): TableEntry[] {
    return [...this.#index.values()].flatMap((byClient) => [...byClient.values()]);
  }

  has(entry: TableEntry): boolean {
    return this.#recent.peek(entry) === true;
  }

  drop(entry: TableEntry): void {
    const name = address(entry.bucket.name, entry.kind, entry.key);
    this.#recent.delete(entry);
    this.#index.get(name)?.delete(entry.bucket.client);
    if (this.#index.get(name)?.size === 0) this.#index.delete(name);
  }

  #isFresh(since: number | undefined, ttls = 1): boolean {
    return since !== undefined && clock.monotonic() - since < ttls * this.ttl;
  }

  #find(bucket: Bucket, kind: string, key: string): TableEntry | undefined {
    return this.#index.get(address(bucket.name, kind, key))?.get(bucket.client);
  }

  #use(entry: TableEntry): TableEntry {
    entry.usedAt = clock.monotonic();
    this.#recent.get(entry);
    return entry;
  }

  #hold(entry: TableEntry, held: TableEntry['held']): void {
    // An entry that has been evicted hears of no more writes, so it must never come back.
    if (!this.has(entry) || held === entry.held) return;
    entry.held = held;
    this.#recent.set(entry, true, sizeOf(held?.value) + (held?.written?.size ?? 0));
  }

  #outdate(entry: TableEntry, writtenKey?: string): void {
    entry.filling = undefined;
    const { held, kind } = entry;
    if (!held || kind === 'head' || writtenKey === undefined) {
      this.#hold(entry, undefined);
      return;
    }
    const written = held.written ?? new Set();
    // From the outside in. A listing of one folder needs only its own child.
    const paths = [writtenKey, ...prefixesOver(writtenKey)].filter((path) => path.length > entry.key.length).reverse();
    for (const path of kind === 'subtree' ? paths : paths.slice(0, 1)) written.add(path);
    this.#hold(entry, sizeOf(held.value) + written.size <= this.capacity ? { ...held, written } : undefined);
  }
}
