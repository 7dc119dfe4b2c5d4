import { checkFunction, ExactFsError, markCommitted, messageOf, printable, quote } from '../../errors/errors.js';
import { aBoolean, aFunction, checkOptions, type OptionRules, rule } from '../../errors/options.js';
import { reporter } from '../../errors/report.js';
import { type Place, storageAt } from '../storage/folder-storage.js';
import { type Entry, pathIn } from '../storage/storage.js';
import { createKey, readKey, replaceKey } from './key-file.js';
import { isOwnLease, type LeaseSettings, leasePath, listLeases, takeLease } from './lease.js';
import { Staleness } from './staleness.js';

/** How a {@link LeaseState} treats its leases. */
export interface LeaseStateOptions {
  /**
   * How long a lease may go without a renewal before readers take its writer for dead. Default: one hour. Writers renew
   * four times in that span, and at least every 10 s, so it need only outlast their longest stall.
   */
  staleAfter?: number;
  /** `false` syncs nothing in a folder, for a sandbox that forbids it. Then call `clear()` after a power cut. */
  fsync?: boolean;
  /** Told of faults that fail no call, such as a failed renewal or a lost lease. Default: a process warning. */
  onError?: (error: Error) => unknown;
}

const OPTIONS: OptionRules<LeaseStateOptions> = {
  staleAfter: rule('a number of milliseconds, more than 0', (value) => typeof value === 'number' && value > 0),
  fsync: aBoolean,
  onError: aFunction,
};

/** Enough to reap, then make a key, then read it. */
const MOST_LOOKS = 4;

/**
 * One random key that stands for the present state of something large, such as a repository, and is shared by every
 * process and host that can reach `place`. All writers must work inside {@link LeaseState.withLease}.
 */
export class LeaseState {
  readonly #settings: LeaseSettings;
  readonly #staleness: Staleness;
  #repair: Promise<void> | undefined;

  /** `place` is a folder, made when it is first needed, or an `S3Fs`. */
  constructor(place: Place, options: LeaseStateOptions = {}) {
    const { staleAfter = 3600_000, fsync, onError } = checkOptions('LeaseState', options, OPTIONS);
    const storage = storageAt(place, fsync);
    const report = reporter(`caching at ${quote(storage.location)} is impaired`, onError, { oncePerCode: true });
    this.#settings = { storage, staleAfter, report };
    this.#staleness = new Staleness(this.#settings);
  }

  /**
   * Runs `fn` under a lease, and changes the key afterwards, also if `fn` throws. If the lease cannot be taken, `fn`
   * does not run. A lease is not a lock: any number can be held at once.
   */
  withLease<T>(fn: () => T | PromiseLike<T>): Promise<T>;
  async withLease<T>(fn: () => T | PromiseLike<T>, options?: unknown): Promise<T> {
    checkOptions('LeaseState.withLease', Object(options), {});
    checkFunction('fn', fn);
    const { storage, report } = this.#settings;
    // A key that we may not replace has to stop the work before it starts.
    await readKey(storage);
    const release = await takeLease(this.#settings);
    let result: T;
    try {
      result = await fn();
    } catch (error) {
      await release().catch(report);
      throw error;
    }
    await release().catch((cause: unknown) => {
      const message =
        `the work was done, but the key in ${quote(storage.location)} could not be changed ` +
        `(${printable(messageOf(cause))}); caches are bypassed until its lease is reaped or clear() is called`;
      throw markCommitted(new ExactFsError('EXACTFS_AFTER_COMMIT', message, { path: storage.location, cause }));
    });
    return result;
  }

  /**
   * The key, or `undefined` while a writer holds a lease. If two calls give the same key, nothing was written between
   * them. Reaps stale leases, and makes the key if it is missing.
   */
  async key(): Promise<string | undefined> {
    const { storage, report } = this.#settings;
    for (let looks = 0; looks < MOST_LOOKS; looks++) {
      // Leases first. The other way round, a writer could change the key and leave between the two, unseen by both.
      const { leases, stale } = await this.#staleness.survey();
      if (leases.length === 0) {
        const key = await readKey(storage);
        if (key) return key;
        await this.#oneRepair(async () => {
          if (key === null || !(await createKey(storage))) await this.#rotate();
        });
      } else if (stale.length === 0) break;
      else if (!(await this.#oneRepair(() => this.#reap(stale)).then(() => true, report))) break;
    }
    return undefined;
  }

  /**
   * The housekeeping reset: changes the key, which outdates all that was cached, and removes every lease. A writer that
   * still runs takes a new one at its next renewal.
   */
  clear(): Promise<void>;
  async clear(options?: unknown): Promise<void> {
    checkOptions('LeaseState.clear', Object(options), {});
    await this.#reap((await listLeases(this.#settings.storage)).filter(isOwnLease));
  }

  /** The key changes first: a crash between the two steps must not uncover the old one. */
  async #reap(leases: readonly Entry[]): Promise<void> {
    const { storage, report } = this.#settings;
    if (leases[0] && !leases.some(isOwnLease)) {
      const path = pathIn(storage, leasePath(leases[0].name));
      const message = `${quote(path)} looks like a stale lease, but exactfs did not make it; move it away, then call clear()`;
      throw new ExactFsError('EXACTFS_CORRUPT', message, { path });
    }
    await readKey(storage);
    await this.#rotate();
    for (const { name } of leases.filter(isOwnLease)) {
      await storage.remove(leasePath(name)).catch((error: unknown) => Promise.reject(markCommitted(error)));
    }
    await storage.tidy?.().catch(report);
  }

  /**
   * A write that lands twice would bring its key back after a writer had replaced it. Under a lease of its own, nobody
   * has seen that key until it has landed for the last time.
   */
  async #rotate(): Promise<void> {
    const { storage } = this.#settings;
    if (storage.repeatsWrites) await takeLease(this.#settings).then((release) => release());
    else await replaceKey(storage);
  }

  /** Callers who find something amiss wait for the repair under way, if there is one, and then look again. */
  #oneRepair(repair: () => Promise<void>): Promise<void> {
    this.#repair ??= repair().finally(() => (this.#repair = undefined));
    return this.#repair;
  }
}
