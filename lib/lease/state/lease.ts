// One writer's lease: an empty file in `pending/`, kept young until the key has been replaced.
import { ExactFsError, quote } from '../../errors/errors.js';
import { randomId } from '../../io/hash.js';
import { clock } from '../../io/system.js';
import { RenewalTimer } from '../../tasks/renewal-timer.js';
import type { Report } from '../storage/faults.js';
import type { Entry, Storage } from '../storage/storage.js';
import { replaceKey } from './key-file.js';

const FOLDER = 'pending';
const EMPTY = new Uint8Array(0);
/** Also under a long `staleAfter`: other hosts may have a shorter one, and `clear()` may have taken the lease. */
const LONGEST_PAUSE = 10_000;

export interface LeaseSettings {
  readonly storage: Storage;
  readonly staleAfter: number;
  readonly report: Report;
}

/** The pending leases. A file with content, or a name like `.keep` or `.nfs0001`, is not ours. */
export async function listLeases(storage: Storage): Promise<Entry[]> {
  return (await storage.list(FOLDER)).filter(({ name, size }) => size === 0 && /^[\w-]+$/.test(name));
}

/** Only after the key has been replaced. */
export function removeLease(storage: Storage, name: string): Promise<void> {
  return storage.remove(`${FOLDER}/${name}`);
}

export class Lease {
  readonly #settings: LeaseSettings;
  /** Every file that this lease may have made. The last is the one that is renewed. */
  readonly #names: string[] = [];
  /** When the last successful write of the file began. */
  #stamped = 0;
  #timer: RenewalTimer | undefined;

  private constructor(settings: LeaseSettings) {
    this.#settings = settings;
  }

  static async take(settings: LeaseSettings): Promise<Lease> {
    const lease = new Lease(settings);
    try {
      await lease.#stampNewFile();
    } catch (error) {
      // The file may be there all the same. Nothing was written under it, so the key can stay.
      await Promise.allSettled([lease.#removeFiles()]);
      throw error;
    }
    lease.#timer = new RenewalTimer(lease.#interval, () => lease.#renew().catch(settings.report));
    return lease;
  }

  /** Rejects if the key could not be replaced. Then the lease stays, and keeps readers from the old key. */
  async release(): Promise<void> {
    const { storage, report } = this.#settings;
    await this.#timer?.stop();
    await this.#check().catch(report);
    await replaceKey(storage);
    await this.#removeFiles().catch(report);
  }

  get #path(): string {
    return `${FOLDER}/${this.#names.at(-1)}`;
  }

  get #interval(): number {
    return Math.min(this.#settings.staleAfter / 4, LONGEST_PAUSE);
  }

  async #renew(): Promise<void> {
    const { storage, staleAfter } = this.#settings;
    const [previous, began] = [this.#stamped, clock.monotonic()];
    const wasThere = await (storage.renew?.(this.#path, this.#interval) ?? this.#rewrite());
    if (!wasThere) return this.#retake();
    this.#stamped = began;
    // This came so late that a reader may have judged the file stale, and be about to remove it. That reader does not
    // know the new name.
    if (clock.monotonic() - previous >= staleAfter) await this.#stampNewFile();
  }

  /** The renewal on a storage that has no `renew`, such as an `S3Fs` of an earlier release. */
  async #rewrite(): Promise<boolean> {
    const { storage } = this.#settings;
    if (!(await storage.read(this.#path))) return false;
    await storage.write(this.#path, EMPTY);
    return true;
  }

  async #check(): Promise<void> {
    if (!(await this.#settings.storage.read(this.#path))) await this.#retake();
  }

  /** What readers cached in the gap is hidden while the new file is pending, and outdated when it goes. */
  #retake(): Promise<void> {
    const { storage, report } = this.#settings;
    const message =
      `a lease in ${quote(storage.location)} was reaped or cleared while its writer ran, so unfinished work may have ` +
      'been served from a cache for a time; if clear() was not called, raise `staleAfter`';
    report(new ExactFsError('EXACTFS_LEASE_LOST', message, { path: storage.location }));
    return this.#stampNewFile();
  }

  async #stampNewFile(): Promise<void> {
    this.#names.push(randomId());
    const began = clock.monotonic();
    await this.#settings.storage.write(this.#path, EMPTY);
    this.#stamped = began;
  }

  async #removeFiles(): Promise<void> {
    for (const name of this.#names) await removeLease(this.#settings.storage, name);
  }
}
