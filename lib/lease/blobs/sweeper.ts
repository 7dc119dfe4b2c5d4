// Keeping a blob cache within `maxAge` and `maxBytes`. Removing a blob is always safe: a reader that has it open reads
// on, and a later one produces it again.

import type { Report } from '../../errors/report.js';
import { clock } from '../../io/system.js';
import { mapTasks, waitFor } from '../../tasks/concurrent.js';
import { attempt, runAsync, settle, unwrap } from '../../tasks/task.js';
import type { Storage } from '../storage/storage.js';
import { roundingOf, StorageClock } from '../storage/storage-clock.js';
import { BLOB_NAME } from './blob-file.js';

/** Other processes fill the cache too, so it is counted afresh this often while we write to it. */
const RECOUNT_AFTER = 60_000;
/** A full cache is taken down to this share, or every miss would need a sweep. */
const LOW_WATER = 0.9;
/** How long a miss waits for the sweep that it started. */
const LONGEST_WAIT = 250;

export interface Swept {
  /** How many blobs were removed. */
  readonly removed: number;
  /** How many are left. */
  readonly blobs: number;
  /** The size of their files. */
  readonly bytes: number;
}

export class Sweeper {
  readonly #clock: StorageClock;
  #sweptAt = Number.NEGATIVE_INFINITY;
  /** What the last sweep left, and what this process has written since that sweep began. */
  #kept = 0;
  #added = 0;
  #running: Promise<void> | undefined;

  constructor(
    private readonly storage: Storage,
    private readonly maxAge: number,
    readonly maxBytes: number,
    private readonly report: Report,
  ) {
    this.#clock = new StorageClock(storage);
  }

  /** A hit should cost no reading of the storage's clock, so this host's says when one is worth taking. */
  async hasExpired(modified: number): Promise<boolean> {
    if (!this.#isOld(modified, this.#clock.guess() ?? clock.wall())) return false;
    return this.#isOld(modified, await this.#clock.read());
  }

  /** Sweeps if it is due. Never rejects. */
  async afterWrite(size: number): Promise<void> {
    this.#added += size;
    if (this.#isOverfull() || clock.monotonic() - this.#sweptAt > Math.min(this.maxAge, RECOUNT_AFTER)) {
      this.#running ??= this.#sweepUntilWithin();
      await waitFor(this.#running, undefined, LONGEST_WAIT);
    }
  }

  /** Removes what has expired and then, if more than `maxBytes` is left, the oldest until `target` is. */
  async sweep(target: number = this.maxBytes): Promise<Swept> {
    const { storage } = this;
    this.#sweptAt = clock.monotonic();
    this.#added = 0;
    await storage.tidy?.().catch(this.report);
    const blobs = (await storage.list('')).filter(({ name }) => BLOB_NAME.test(name));
    blobs.sort((a, b) => b.modified - a.modified);
    // A disk too full for a reading of its clock needs the sweep all the more.
    const now = blobs.length > 0 ? await this.#clock.read().catch(this.report) : undefined;
    const kept = blobs.filter(({ modified }) => now === undefined || !this.#isOld(modified, now));
    let bytes = kept.reduce((sum, { size }) => sum + size, 0);
    if (bytes > this.maxBytes) {
      // The newest may stay above the target: its writer is about to read it.
      while (bytes > (kept.length > 1 ? target : this.maxBytes)) bytes -= kept.pop()?.size ?? 0;
    }
    const spared = new Set(kept);
    const doomed = blobs.filter((blob) => !spared.has(blob));
    this.#kept = bytes;
    // One file that cannot be removed, such as another user's, must not shield the rest.
    (await runAsync(mapTasks(doomed, ({ name }) => attempt(settle(storage.remove(name)))))).forEach(unwrap);
    return { removed: doomed.length, blobs: kept.length, bytes };
  }

  async #sweepUntilWithin(): Promise<void> {
    do await this.sweep(this.maxBytes * LOW_WATER).catch(this.report);
    while (this.#isOverfull());
    this.#running = undefined;
  }

  #isOverfull(): boolean {
    return this.#kept + this.#added > this.maxBytes;
  }

  #isOld(modified: number, now: number): boolean {
    return now - modified > this.maxAge + roundingOf(modified);
  }
}
