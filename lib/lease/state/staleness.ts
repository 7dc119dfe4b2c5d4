// Which leases have gone `staleAfter` without a renewal. No host's wall clock takes part.
import { clock } from '../../io/system.js';
import type { Entry } from '../storage/storage.js';
import { roundingOf, StorageClock } from '../storage/storage-clock.js';
import { type LeaseSettings, listLeases } from './lease.js';

const stampOf = ({ name, modified }: Entry): string => `${name} ${modified}`;

export class Staleness {
  readonly #clock: StorageClock;
  /** When, by this process's monotonic clock, each lease was first seen with its present stamp. */
  #seenSince = new Map<string, number>();

  constructor(private readonly settings: LeaseSettings) {
    this.#clock = new StorageClock(settings.storage);
  }

  /**
   * Lists the leases, and among them the stale ones: those whose stamp is old by the storage's own clock, which a
   * process that has just started can tell, and those that this process has watched stand still, which also catches a
   * stamp from the future.
   */
  async survey(): Promise<{ leases: Entry[]; stale: Entry[] }> {
    const { storage, report } = this.settings;
    const first = await listLeases(storage);
    if (first.length === 0) return { leases: first, stale: [] };
    const seen = clock.monotonic();
    this.#seenSince = new Map(first.map(stampOf).map((stamp) => [stamp, this.#seenSince.get(stamp) ?? seen]));
    const guess = this.#clock.guess() ?? Infinity;
    if (!first.some((lease) => this.#isStale(lease, guess, seen))) return { leases: first, stale: [] };
    // The clocks are read before the listing that is judged. However long this process stalls, no age is overstated.
    const now = (await this.#clock.read().catch(report)) ?? -Infinity;
    const began = clock.monotonic();
    const leases = await listLeases(storage);
    return { leases, stale: leases.filter((lease) => this.#isStale(lease, now, began)) };
  }

  #isStale(lease: Entry, storageTime: number, ownTime: number): boolean {
    const watched = ownTime - (this.#seenSince.get(stampOf(lease)) ?? ownTime);
    return Math.max(storageTime - lease.modified, watched) > this.settings.staleAfter + roundingOf(lease.modified);
  }
}
