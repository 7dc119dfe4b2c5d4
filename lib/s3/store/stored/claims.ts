// A claim is a living writer's request to other hosts: that gc spare its uploads, or that busy writers let it have a
// turn. Nothing is lost if a claim is missed or ignored. But without them, a writer that is slower than the others
// would never commit.
import { clock } from '../../../io/system.js';
import { RenewalTimer } from '../../../tasks/renewal-timer.js';
import { pause } from '../../bucket/failure.js';
import { shortId } from './format.js';
import { inParallel, type StoreObjects } from './objects.js';

const CLAIMS = 'claims/';
const ANY_CLAIM = /^(\d+|turn)-[\w-]{12}$/;
const TURN_CLAIM = /^turn-[\w-]{12}$/;
/** Some servers allow one write a second to a key. */
const RENEW_EVERY = 1200;
const STALE_AFTER = 4000;
const WATCH_EVERY = 150;
/** A host that commits without a break of a second looks for claims of a turn this often. */
const LOOK_EVERY = 2000;
const BREAK = 1000;
const LONGEST_TURN = 10_000;

type ClaimWatchOptions = { readonly signal?: AbortSignal; readonly dryRun?: boolean };

export class Claim {
  readonly #objects: StoreObjects;
  readonly #key: string;
  readonly #timer = new RenewalTimer(RENEW_EVERY, () => this.#renew());
  #beats = 0;
  /** Once this has resolved, a gc either sees the claim, or has already begun a new epoch. */
  readonly made: Promise<void>;

  /** Claims a turn, or the objects of an epoch and all later ones. */
  constructor(objects: StoreObjects, what: 'turn' | number) {
    this.#objects = objects;
    this.#key = `${CLAIMS}${what}-${shortId()}`;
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

/** Watches claims until each has been renewed or released. Those that stay as they are, are removed. */
async function livingClaims(
  objects: StoreObjects,
  kind: RegExp,
  { signal, dryRun }: ClaimWatchOptions,
): Promise<string[]> {
  const first = await objects.list(CLAIMS, kind, signal);
  const began = clock.monotonic();
  for (let claims = first; ; claims = await objects.list(CLAIMS, kind, signal)) {
    const silent = [...claims.keys()].filter((name) => claims.get(name)?.etag === first.get(name)?.etag);
    if (silent.length === 0 || clock.monotonic() - began > STALE_AFTER) {
      if (!dryRun) await inParallel(silent, (name) => objects.delete(CLAIMS + name));
      return [...claims.keys()].filter((name) => !silent.includes(name));
    }
    await pause(WATCH_EVERY, signal);
  }
}

/** The earliest epoch that a living writer claims. */
export async function earliestClaim(objects: StoreObjects, options: ClaimWatchOptions): Promise<number> {
  const names = (await livingClaims(objects, ANY_CLAIM, options)).filter((name) => !TURN_CLAIM.test(name));
  return Math.min(...names.map((name) => Number.parseInt(name, 10)));
}

/** How a host that commits all the time lets in one that keeps losing to it. */
export class Courtesy {
  #wroteAt = Number.NEGATIVE_INFINITY;
  #lookedAt = 0;
  #isAsked = false;

  constructor(private readonly objects: StoreObjects) {}

  /** Call it beside each write of the head, so that looking costs no time. It never fails. */
  async whileWriting(): Promise<void> {
    const now = clock.monotonic();
    if (now - this.#wroteAt > BREAK) this.#lookedAt = now;
    this.#wroteAt = now;
    if (now - this.#lookedAt < LOOK_EVERY) return;
    this.#lookedAt = now;
    const [listed] = await Promise.allSettled([this.objects.list(CLAIMS, TURN_CLAIM)]);
    this.#isAsked = listed.status === 'fulfilled' && listed.value.size > 0;
  }

  /** Waits while another host claims a turn, if one has been seen to. A failure to look only ends the wait. */
  async giveWay({ signal, timeout = LONGEST_TURN }: { signal?: AbortSignal; timeout?: number }): Promise<void> {
    const end = clock.monotonic() + Math.min(timeout, LONGEST_TURN);
    while (this.#isAsked && clock.monotonic() < end) {
      const [living] = await Promise.allSettled([livingClaims(this.objects, TURN_CLAIM, { signal })]);
      if (living.status === 'rejected' || living.value.length === 0) break;
    }
    this.#isAsked = false;
  }
}
