// The head: the one object of a store that is replaced, and so the one place where hosts are put in order.
import { ExactFsError, markCommitted, messageOf, printable, quote } from '../../../errors/errors.js';
import { clock } from '../../../io/system.js';
import { BoundedMap } from '../../../tasks/bounded-map.js';
import { readWhole } from '../../bucket/download.js';
import { backOff, hasStatus, isFailure, isRefusal, isTooFrequent, naming } from '../../bucket/failure.js';
import { conditionOn, leavesDoubt, mayPass } from '../../conditional/conditional-write.js';
import { demand, forgetFindings, type ProbeResult, recheck } from '../../conditional/probe.js';
import { Courtesy } from './claims.js';
import { damaged, decodeHead, encodeHead, NO_STORE, type StoreHead, shortId } from './format.js';
import { MissingObject, OBJECT_NAME, OBJECTS, type StoreObjects } from './objects.js';

export const HEAD = 'head';
const MOST_WRITES = 128;
/** Of one write, while the head stays as it was. */
const MOST_ATTEMPTS = 12;
/** Each costs a whole timeout. */
const MOST_SILENCES = 3;

/** A head as the bucket has it. There is no ETag where there is no store. */
export type FetchedHead = StoreHead & { readonly etag?: string };

export class HeadObject {
  /** How long the last request for the head took, in milliseconds. */
  roundTrip = 0;
  readonly courtesy: Courtesy;
  #newest: FetchedHead = NO_STORE;
  /** Our writes that we know to have landed. The head need not go on listing them. */
  readonly #confirmed = new BoundedMap<string, true>(MOST_WRITES);
  /** For an object that was missing: the serial of a head that was read afterwards. */
  readonly #missingAt = new BoundedMap<string, number>();

  constructor(readonly objects: StoreObjects) {
    this.courtesy = new Courtesy(objects);
  }

  /** Refuses a server that would ignore the condition of a write. */
  checkServer(signal?: AbortSignal): Promise<ProbeResult> {
    return this.objects.request(HEAD, (key) => demand(this.objects.bucket, key, 'replace', signal), signal);
  }

  /** `head`, or a later one that another call has met since. */
  latest(head: FetchedHead): FetchedHead {
    const newest = this.#newest;
    return newest.serial > head.serial && (newest.store === head.store || head.serial === 0) ? newest : head;
  }

  async read(signal?: AbortSignal): Promise<FetchedHead> {
    const head = await this.#fetch(signal);
    if (head) return head;
    // A head is made before any other object, and never deleted. A new one here would hand all that is left to gc.
    const listed = await this.objects.request(OBJECTS, (key) => this.objects.bucket.first(key, 20, signal), signal);
    const skipped = this.objects.prefix.length + OBJECTS.length;
    if (!listed.some(({ key }) => OBJECT_NAME.test(key.slice(skipped)))) return this.#note(NO_STORE);
    const madeSince = await this.#fetch(signal);
    if (!madeSince) throw damaged(this.objects.url(HEAD), "is missing, although the store's other objects are there");
    return madeSince;
  }

  /** Gives the head to go on from after `error`, which came while `used` was read. Any other error is thrown again. */
  async after(error: unknown, used: StoreHead, signal?: AbortSignal): Promise<FetchedHead> {
    if (!(error instanceof MissingObject)) throw error;
    const head = await this.read(signal);
    // No head reaches an object that gc has deleted. So if a head from after the loss does, it was not gc.
    const name = `${head.store} ${error.key}`;
    const since = this.#missingAt.peek(name) ?? this.#missingAt.set(name, head.serial);
    if (used.store === head.store && used.serial >= since) throw damaged(this.objects.url(error.key), 'is missing');
    return head;
  }

  /** Runs `look` on the present state, and on a later one if gc takes that away meanwhile. */
  async reading<T>(look: (head: FetchedHead) => Promise<T>, signal?: AbortSignal): Promise<T> {
    for (let head = await this.read(signal); ; ) {
      try {
        return await look(head);
      } catch (error) {
        head = await this.after(error, head, signal);
      }
    }
  }

  /**
   * Writes `state` if the head is still `base`, at most once, and gives the head that follows. If another write came
   * first, ours never will land. The head is then read after a random pause of up to `jitter` milliseconds.
   */
  async replace(
    base: FetchedHead,
    state: StoreHead,
    { signal, jitter = 0 }: { signal?: AbortSignal; jitter?: number },
  ): Promise<{ hasLanded: boolean; head: FetchedHead }> {
    const { bucket, prefix } = this.objects;
    const finding = await this.checkServer(signal);
    const id = shortId();
    const next = this.#listing(id, base, state);
    const [bytes, details] = [
      encodeHead(next),
      { ...conditionOn(base.etag, finding), ContentType: 'application/json' },
    ];
    /** The first failure after which an attempt may have landed, and whether one may have landed unseen, or may still. */
    let [doubt, isOpen]: [unknown, boolean] = [undefined, false];
    signal?.throwIfAborted();
    for (let attempt = 1, silences = 0; ; attempt++) {
      // The signal is kept from the request: cutting it off would only make its outcome unknown.
      const [answer] = await Promise.allSettled([bucket.put(prefix + HEAD, bytes, details, { once: true })]);
      if (answer.status === 'fulfilled') {
        this.#confirmed.set(id, true);
        await recheck(bucket, prefix + HEAD, finding, answer.value).catch((error) => {
          if (!isFailure(error)) throw markCommitted(error);
        });
        return { hasLanded: true, head: this.#note({ ...next, etag: answer.value.ETag }) };
      }
      const failure = answer.reason;
      if (!isFailure(failure)) throw doubt ? this.#unknown(failure) : failure;
      const fail = () => (isOpen ? Promise.reject(this.#unknown(doubt)) : this.#named(failure));
      const isRefused = isRefusal(failure);
      if (!isRefused && !mayPass(failure)) return fail();
      if (leavesDoubt(failure)) {
        doubt ??= failure;
        isOpen ||= !hasStatus(failure, 500, 503);
      }
      if (failure.code === 'ETIMEDOUT') silences++;

      await (isRefused ? backOff(1, jitter, jitter) : backOff(attempt, 20, 2000));
      // Also after a plain refusal: something on the way may have sent the request twice.
      const [fetched] = await Promise.allSettled([this.read()]);
      const isLast = attempt === MOST_ATTEMPTS || silences === MOST_SILENCES || signal?.aborted;
      if (fetched.status === 'rejected') {
        if (!doubt) throw fetched.reason;
        isOpen = true;
        if (isLast) return fail();
        continue;
      }
      const head = fetched.value;
      if (head.writes.some(([each]) => each === id)) {
        this.#confirmed.set(id, true);
        return { hasLanded: true, head };
      }
      if (head.serial !== base.serial || head.store !== base.store) {
        const isLater = head.serial > base.serial && (head.store === base.store || base.serial === 0);
        if (doubt && !(isLater && head.forgotten < next.serial)) throw this.#unknown(doubt);
        return { hasLanded: false, head };
      }
      // The head is as it was, so the same bytes are sent again. Of all their copies, at most one can land.
      if (isRefused) {
        // On Ceph this is the only sign that versioning has been turned on.
        forgetFindings(bucket);
        await this.checkServer().catch((error) => Promise.reject(isOpen ? this.#unknown(doubt) : error));
        if (!isOpen) return { hasLanded: false, head };
      }
      if (!isLast) continue;
      if (!isOpen) signal?.throwIfAborted();
      // A server that limits the writes to a key is no different from rivals: the caller's timeout applies.
      if (!isOpen && isTooFrequent(failure) && base.serial > 0) return { hasLanded: false, head };
      return fail();
    }
  }

  /** `state` as the write `id` over `base`. A busy host takes up one place in the list, however often it writes. */
  #listing(id: string, base: StoreHead, state: StoreHead): StoreHead {
    const serial = base.serial + 1;
    const writes = [...base.writes.filter(([each]) => !this.#confirmed.peek(each)), [id, serial] as const];
    const dropped = writes.splice(0, Math.max(0, writes.length - MOST_WRITES));
    return {
      ...state,
      store: base.store || shortId(),
      serial,
      writes,
      forgotten: dropped.at(-1)?.[1] ?? base.forgotten,
    };
  }

  async #fetch(signal: AbortSignal | undefined): Promise<FetchedHead | undefined> {
    const began = clock.monotonic();
    const object = await this.objects.request(HEAD, (key) => readWhole(this.objects.bucket, key, signal), signal);
    this.roundTrip = clock.monotonic() - began;
    return object && this.#note({ ...decodeHead(object.bytes, this.objects.url(HEAD)), etag: object.etag ?? '' });
  }

  #note(head: FetchedHead): FetchedHead {
    if (head.store !== this.#newest.store || head.serial > this.#newest.serial) this.#newest = head;
    return head;
  }

  #named(failure: unknown): Promise<never> {
    return naming('open', this.objects.url(HEAD), () => Promise.reject(failure));
  }

  #unknown(cause: unknown): ExactFsError {
    const path = this.objects.url();
    const message =
      `it cannot be known whether the change to ${quote(path)} has landed or still will ` +
      `(${printable(messageOf(cause))}); read the store before you repeat it`;
    return new ExactFsError('EXACTFS_OUTCOME_UNKNOWN', message, { path, cause });
  }
}
