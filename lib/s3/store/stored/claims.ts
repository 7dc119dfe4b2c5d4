// A claim asks gc to spare what a slow writer has uploaded. Nothing is lost without one: a writer whose objects gc has
// taken sends them again. But under a gc that runs more often than it can finish, it would never commit.
import { clock } from '../../../io/system.js';
import { RenewalTimer } from '../../../tasks/renewal-timer.js';
import { pause } from '../../bucket/failure.js';
import { shortId } from './head.js';
import { inParallel, type StoreObjects } from './objects.js';

const CLAIMS = 'claims/';
const CLAIM_NAME = /^(\d+)-[\w-]{12}$/;
/** Some servers allow one write a second to a key. */
const RENEW_EVERY = 1200;
const STALE_AFTER = 4000;
const LOOK_EVERY = 300;

export class Claim {
  readonly #objects: StoreObjects;
  readonly #key: string;
  readonly #timer = new RenewalTimer(RENEW_EVERY, () => this.#renew());
  #beats = 0;
  /** Once this has resolved, a gc either sees the claim, or has already begun a new epoch. */
  readonly made: Promise<void>;

  /** Claims the objects of `epoch` and later ones. */
  constructor(objects: StoreObjects, epoch: number) {
    this.#objects = objects;
    this.#key = `${CLAIMS}${epoch}-${shortId()}`;
    this.made = this.#renew();
  }

  /** Never fails: gc removes a claim that is left. */
  async release(): Promise<void> {
    await Promise.all([this.made, this.#timer.stop()]);
    await Promise.allSettled([this.#objects.delete(this.#key)]);
  }

  async #renew(): Promise<void> {
    const { bucket, prefix } = this.#objects;
    // It is only advice, so a failure is no reason to stop.
    await Promise.allSettled([bucket.urgent(STALE_AFTER).put(prefix + this.#key, Buffer.from(`${this.#beats++}\n`))]);
  }
}

/** The earliest epoch that a living writer claims. Claims that are not renewed are removed, unless it is a dry run. */
export async function earliestClaim(
  objects: StoreObjects,
  { signal, dryRun }: { signal?: AbortSignal; dryRun?: boolean },
): Promise<number> {
  const first = await objects.list(CLAIMS, CLAIM_NAME, signal);
  const began = clock.monotonic();
  for (let claims = first; ; claims = await objects.list(CLAIMS, CLAIM_NAME, signal)) {
    const silent = [...claims.keys()].filter((name) => claims.get(name)?.etag === first.get(name)?.etag);
    if (silent.length === 0 || clock.monotonic() - began > STALE_AFTER) {
      if (!dryRun) await inParallel(silent, (name) => objects.delete(CLAIMS + name));
      const living = [...claims.keys()].filter((name) => !silent.includes(name));
      return Math.min(...living.map((name) => Number.parseInt(name, 10)));
    }
    await pause(LOOK_EVERY, signal);
  }
}
