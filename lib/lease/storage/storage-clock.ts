// The time by the clock that stamps a storage's files. Hosts' own clocks may be hours apart; this one they share.
import { clock } from '../../io/system.js';
import type { Storage } from './storage.js';

/** A reading costs a write, so it is reused for this long. */
const USEFUL_FOR = 60_000;
/** FAT rounds down to twos of seconds, S3 and old filesystems to ones. */
const COARSEST_TICK = 2000;

/** How much later than `modified` the file may really have been written. */
export function roundingOf(modified: number): number {
  return modified % 1000 === 0 ? COARSEST_TICK : 0;
}

export class StorageClock {
  #last = { time: 0, at: -Infinity };
  #reading: Promise<number> | undefined;

  constructor(private readonly storage: Storage) {}

  /** A time that the storage's clock has reached. Callers at the same moment share a reading. */
  async read(): Promise<number> {
    this.#reading ??= this.storage.now().finally(() => (this.#reading = undefined));
    const time = await this.#reading;
    this.#last = { time, at: clock.monotonic() };
    return time;
  }

  /** A free guess from a recent reading, if there is one. It may prompt a `read`, but never decides anything. */
  guess(): number | undefined {
    const elapsed = clock.monotonic() - this.#last.at;
    return elapsed < USEFUL_FOR ? this.#last.time + elapsed : undefined;
  }
}
