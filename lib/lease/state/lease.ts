// One writer's lease: an empty file in `pending/`, kept young until the key has been replaced.
import { ExactFsError, quote } from '../../errors/errors.js';
import type { Report } from '../../errors/report.js';
import { randomId } from '../../io/hash.js';
import { clock } from '../../io/system.js';
import { RenewalTimer } from '../../tasks/renewal-timer.js';
import type { Entry, Storage } from '../storage/storage.js';
import { replaceKey } from './key-file.js';

const EMPTY = new Uint8Array(0);
/** Also under a long `staleAfter`: other hosts may have a shorter one, and `clear()` may have taken the lease. */
const LONGEST_PAUSE = 10_000;

export interface LeaseSettings {
  readonly storage: Storage;
  readonly staleAfter: number;
  readonly report: Report;
}

export const leasePath = (name: string): string => `pending/${name}`;

/** All that may be a lease. A file with content, or a name like `.keep` or `.nfs0001`, is none. */
export async function listLeases(storage: Storage): Promise<Entry[]> {
  return (await storage.list('pending')).filter(({ name, size }) => size === 0 && /^[\w-]+$/.test(name));
}

/** Whether exactfs made this lease. Any other empty file may as well be a user's, and is never removed. */
export function isOwnLease({ name }: Entry): boolean {
  return /^[0-9a-f]{32}$/.test(name);
}

/** Takes a lease, and gives the function that ends it. If that cannot replace the key, it rejects and the lease stays. */
export async function takeLease({ storage, staleAfter, report }: LeaseSettings): Promise<() => Promise<void>> {
  const interval = Math.min(staleAfter / 4, LONGEST_PAUSE);
  /** Every file that this lease may have made, and the one of them that is renewed. */
  const paths: string[] = [];
  let path = '';
  /** When the last successful write of that file began. */
  let stamped = 0;

  async function stampNewFile(): Promise<void> {
    path = leasePath(randomId());
    paths.push(path);
    const began = clock.monotonic();
    await storage.write(path, EMPTY);
    stamped = began;
  }

  /** What readers cached in the gap is hidden while the new file is pending, and outdated when it goes. */
  function retake(): Promise<void> {
    const message =
      `a lease in ${quote(storage.location)} was reaped or cleared while its writer ran, so unfinished work may have ` +
      'been served from a cache for a time; if clear() was not called, raise `staleAfter`';
    report(new ExactFsError('EXACTFS_LEASE_LOST', message, { path: storage.location }));
    return stampNewFile();
  }

  async function renew(): Promise<void> {
    const [previous, began] = [stamped, clock.monotonic()];
    if (!(await (storage.renew?.(path, interval) ?? storage.read(path)))) return retake();
    // An `S3Fs` of an earlier release has no `renew`.
    if (!storage.renew) await storage.write(path, EMPTY);
    stamped = began;
    // This came so late that a reader may have judged the file stale, and be about to remove it. That reader does not
    // know the new name.
    if (clock.monotonic() - previous >= staleAfter) await stampNewFile();
  }

  async function removeFiles(): Promise<void> {
    for (const each of paths) await storage.remove(each);
  }

  await stampNewFile().catch(async (error: unknown) => {
    // The file may be there all the same. Nothing was written under it, so the key can stay.
    await Promise.allSettled([removeFiles()]);
    throw error;
  });
  const renewals = new RenewalTimer(interval, () => renew().catch(report));
  return async () => {
    await renewals.stop();
    await storage.read(path).then((file) => (file ? undefined : retake().catch(report)), report);
    await replaceKey(storage);
    await removeFiles().catch(report);
  };
}
