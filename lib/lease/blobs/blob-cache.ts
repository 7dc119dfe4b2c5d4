import type { Readable } from 'node:stream';
import { checkFunction, ExactFsError, invalidArgument, quote } from '../../errors/errors.js';
import { aBoolean, aDuration, aFunction, checkOptions, type OptionRules, rule } from '../../errors/options.js';
import { type Report, reporter } from '../../errors/report.js';
import { awaitingOwners, runOwned } from '../../tasks/awaiters.js';
import type { LeaseState } from '../state/lease-state.js';
import { type Place, storageAt } from '../storage/folder-storage.js';
import { blobName, encodeParts, type Parts, TRAILER_LENGTH } from './blob-file.js';
import { BlobStore, SMALL } from './blob-store.js';
import { type ChunkReader, type Produce, produceUpTo, toReadable } from './chunk-reader.js';
import { Sweeper, type Swept } from './sweeper.js';

/** The limits of a {@link BlobCache}. Either may be `Infinity`. */
export interface BlobCacheOptions {
  /** How long a blob is kept after it was written. A host whose clock is behind can serve it longer. Default: one day. */
  maxAge?: number;
  /** The most that the blobs' files may add up to; the oldest go first. Several processes can pass it for a while. Default: 1 GiB. */
  maxBytes?: number;
  /** `false` syncs nothing in a folder. A blob that a power cut damages fails its checksum, and is produced again. */
  fsync?: boolean;
  /** Told of faults that fail no call, such as a full disk or a damaged blob. Default: a process warning. */
  onError?: (error: Error) => unknown;
}

const OPTIONS: OptionRules<BlobCacheOptions> = {
  maxAge: aDuration,
  maxBytes: rule('a number of bytes, 0 or more', aDuration.accepts),
  fsync: aBoolean,
  onError: aFunction,
};

/** What one {@link BlobCache} object has done. Each call is one hit, miss or bypass. */
export interface BlobCacheStats {
  /** Calls served from a stored blob. */
  hits: number;
  /** Calls that found no blob, and produced it or shared another call's fill. */
  misses: number;
  /** Calls that produced their value because the state had no key. */
  bypasses: number;
  /** Faults that were reported. */
  errors: number;
}

type BlobValue = Buffer | ChunkReader;

interface BlobRequest {
  readonly state: LeaseState;
  readonly parts: string;
  readonly produce: Produce;
  readonly isStream: boolean;
}

const LARGEST_BUFFER = 2 ** 31 - 1 - TRAILER_LENGTH;
/** Under a stream of writes every fill is spoilt. A call waits for this many, and then produces for itself. */
const MOST_WAITS = 2;

/**
 * Keeps values derived from the state that a {@link LeaseState} stands for. A value is never older than a write that
 * finished before the call, and none from the middle of a write is stored or shared. Faults of the cache cost speed only.
 */
export class BlobCache {
  readonly #store: BlobStore;
  readonly #sweeper: Sweeper;
  readonly #report: Report;
  readonly #stats: BlobCacheStats = { hits: 0, misses: 0, bypasses: 0, errors: 0 };
  /** By blob, the fill under way. It gives its value only if that is known to belong to the key. */
  readonly #fills = new Map<string, { value?: Promise<Buffer | undefined> }>();
  readonly #lastKeys = new WeakMap<LeaseState, string | undefined>();

  /** `place` is a folder, made when it is first needed, or an `S3Fs`. Any number of states and processes may share it. */
  constructor(place: Place, options: BlobCacheOptions = {}) {
    const { maxAge = 24 * 3600_000, maxBytes = 2 ** 30, fsync, onError } = checkOptions('BlobCache', options, OPTIONS);
    const storage = storageAt(place, fsync);
    const report = reporter(`caching at ${quote(storage.location)} is impaired`, onError, { oncePerCode: true });
    this.#report = (error) => {
      this.#stats.errors++;
      report(error);
    };
    this.#sweeper = new Sweeper(storage, maxAge, maxBytes, this.#report);
    this.#store = new BlobStore(storage, this.#sweeper, this.#report);
  }

  /**
   * The value that `parts` name, for the present state: from the cache, or else from `produce`, which is called at most
   * once. `parts` must hold everything else that the value depends on. The Buffer is the caller's own.
   */
  fetch(state: LeaseState, parts: Parts, produce: Produce): Promise<Buffer>;
  async fetch(state: LeaseState, parts: Parts, produce: Produce, options?: unknown): Promise<Buffer> {
    checkOptions('BlobCache.fetch', Object(options), {});
    const value = await this.#get({ state, parts: encodeParts(parts), produce, isStream: false });
    if (Buffer.isBuffer(value)) return value;
    value.close();
    throw new ExactFsError('EXACTFS_LIMIT', 'produce gave more than the 2 GiB that fetch can hold; use stream');
  }

  /**
   * Like {@link BlobCache.fetch}, in bounded memory. Read the stream to its end, or destroy it. A large value is stored
   * first and then read back, so that a slow reader holds up nobody; if that fails, `produce` is called a second time.
   */
  stream(state: LeaseState, parts: Parts, produce: Produce): Promise<Readable>;
  async stream(state: LeaseState, parts: Parts, produce: Produce, options?: unknown): Promise<Readable> {
    checkOptions('BlobCache.stream', Object(options), {});
    return toReadable(await this.#get({ state, parts: encodeParts(parts), produce, isStream: true }));
  }

  /** Enforces `maxAge` and `maxBytes` now, as misses do from time to time. It removes no file but exactfs's own. */
  sweep(): Promise<Swept>;
  async sweep(options?: unknown): Promise<Swept> {
    checkOptions('BlobCache.sweep', Object(options), {});
    return this.#sweeper.sweep();
  }

  /** A copy of the counts. */
  stats(): BlobCacheStats {
    return { ...this.#stats };
  }

  async #get(request: BlobRequest): Promise<BlobValue> {
    const { state, parts, produce, isStream } = request;
    if (typeof state?.key !== 'function') throw invalidArgument('state', 'a LeaseState', state);
    checkFunction('produce', produce);
    const load = (name: string) => (isStream ? this.#store.open(name) : this.#store.read(name));
    for (let waits = 0; ; waits++) {
      // A blob never changes, so it can be read while its key is checked. It is used only if the key proves the same.
      const lastKey = isStream ? undefined : this.#lastKeys.get(state);
      const lastName = lastKey && blobName(lastKey, parts);
      const ahead = lastName && this.#store.hasServed(lastName) ? load(lastName) : undefined;
      const key = await this.#keyOf(state);
      if (key === undefined) {
        if (waits === 0) this.#stats.bypasses++;
        return begin(request);
      }
      const name = (key === lastKey && lastName) || blobName(key, parts);
      // A fill that ends during the read may have come too late for it.
      const earlier = this.#fills.get(name);
      const found = await ((key === lastKey && ahead) || load(name));
      if (waits === 0) this.#stats[found ? 'hits' : 'misses']++;
      if (found) return found;
      const running = earlier ?? this.#fills.get(name);
      if (!running) return this.#lead(request, key, name);
      if (waits === MOST_WAITS) return begin(request);
      if ((await awaitingOwners()).includes(running)) {
        throw new ExactFsError(
          'EXACTFS_LOCK_DEADLOCK',
          `produce awaits its own value, of the parts ${quote(parts.slice(0, 200))}`,
        );
      }
      const shared = await running.value;
      if (shared) return Buffer.from(shared);
    }
  }

  /** A state that cannot be read has no key to trust. */
  async #keyOf(state: LeaseState): Promise<string | undefined> {
    let key: string | undefined;
    try {
      key = await state.key();
    } catch (error) {
      this.#report(error);
    }
    this.#lastKeys.set(state, key);
    return key;
  }

  /** Runs a fill that other calls wait for. They get its value, or its error, only if no write overlapped it. */
  async #lead(request: BlobRequest, key: string, name: string): Promise<BlobValue> {
    const isCurrent = async (): Promise<boolean> => (await this.#keyOf(request.state)) === key;
    const running: { value?: Promise<Buffer | undefined> } = {};
    const fill = runOwned(running, () => this.#fill(request, name, isCurrent));
    running.value = fill.then(
      ({ shared }) => shared,
      async (error: unknown) => ((await isCurrent()) ? Promise.reject(error) : undefined),
    );
    this.#fills.set(name, running);
    const shared = await running.value.finally(() => this.#fills.delete(name));
    return shared ? Buffer.from(shared) : ((await fill).own ?? begin(request));
  }

  /** `own` is for the call that ran the fill alone. `shared` is only ever copied. */
  async #fill(request: BlobRequest, name: string, isCurrent: () => Promise<boolean>) {
    const value = await begin(request);
    if (Buffer.isBuffer(value)) {
      if (!(await isCurrent())) return { own: value };
      await this.#store.write(name, value);
      return { shared: value };
    }
    const outcome = request.isStream ? await this.#store.writeFrom(name, value, isCurrent) : 'unread';
    if (outcome === 'unread') return { own: value };
    return { own: outcome === 'stored' ? await this.#store.open(name) : undefined };
  }
}

/** Calls `produce`, and reads as much of its value as the request may hold. */
function begin({ produce, isStream }: BlobRequest): Promise<BlobValue> {
  return produceUpTo(produce, isStream ? SMALL : LARGEST_BUFFER);
}
