// The new objects of one call, from memory to the bucket. It decides the name under which a head may refer to each.
import { sha256 } from '../../../io/hash.js';
import { Claim } from '../stored/claims.js';
import { chunksOf, type ObjectRef, objectName, type StoredEntry, type StoreHead } from '../stored/format.js';
import type { FetchedHead, HeadObject } from '../stored/head.js';
import { inParallel, MissingObject, OBJECTS } from '../stored/objects.js';

/** Some bytes of a file, by their hash. One without an epoch is new, and only {@link Uploads} knows where it is. */
export type Piece = Omit<ObjectRef, 'epoch'> & { readonly epoch?: number };

/** gc has taken content that was sent early, and is no longer in memory. */
export class LostUpload extends Error {}

export class Uploads {
  /** All three are by hash. */
  readonly #held = new Map<string, Uint8Array>();
  /** Objects that have existed. Those of the floor's epoch or a later one still do. */
  readonly #stored = new Map<string, ObjectRef>();
  readonly #lost = new Set<string>();
  #heldBytes = 0;
  #hasSent = false;
  #claim: Claim | undefined;
  #claiming: Promise<FetchedHead> | undefined;
  #spilling: Promise<unknown> | undefined;

  /** `ready` gives a head that exists, from which objects may be named. */
  constructor(
    private readonly heads: HeadObject,
    private readonly ready: () => Promise<FetchedHead>,
    private readonly signal: AbortSignal | undefined,
  ) {}

  /** Keeps `bytes`, which must not change. */
  hold(bytes: Uint8Array): Piece {
    const hash = sha256(bytes);
    if (!this.#held.has(hash)) {
      this.#held.set(hash, bytes);
      this.#heldBytes += bytes.length;
    }
    this.#lost.delete(hash);
    return { hash, size: bytes.length };
  }

  /** Content that is in the store already need not be sent. */
  learn(entry: StoredEntry | undefined): void {
    for (const chunk of chunksOf(entry)) if (!this.#stored.has(chunk.hash)) this.#stored.set(chunk.hash, chunk);
  }

  isLost({ hash }: Piece): boolean {
    return this.#lost.has(hash);
  }

  /** If more than `limit` bytes are held, sends them now and lets go of them. */
  async spill(limit: number): Promise<void> {
    while (this.#heldBytes > limit) {
      this.#spilling ??= this.#sendHeld().finally(() => {
        this.#spilling = undefined;
      });
      await this.#spilling;
    }
  }

  async read(piece: Piece): Promise<Uint8Array> {
    const { hash, epoch } = piece;
    const held = this.#held.get(hash);
    if (held) return held;
    if (epoch !== undefined) return this.heads.objects.get({ ...piece, epoch }, this.signal);
    const ref = this.#stored.get(hash);
    try {
      if (ref) return await this.heads.objects.get(ref, this.signal);
    } catch (error) {
      if (!(error instanceof MissingObject)) throw error;
    }
    this.#stored.delete(hash);
    this.#lost.add(hash);
    throw new LostUpload();
  }

  /** The object with this content that no gc can have taken before `head`, if there is one. */
  safeUnder({ floor }: StoreHead, { hash }: Piece): ObjectRef | undefined {
    const ref = this.#stored.get(hash);
    return ref && ref.epoch >= floor ? ref : undefined;
  }

  async send(ref: ObjectRef): Promise<void> {
    const bytes = await this.read({ hash: ref.hash, size: ref.size });
    await this.heads.objects.put(OBJECTS + objectName(ref), bytes, this.signal);
    this.#stored.set(ref.hash, ref);
    this.#hasSent = true;
  }

  /** Whether a claim is in order: the call has sent objects, which it would have to send again after each gc. */
  get isExposed(): boolean {
    return this.#hasSent && !this.#claim;
  }

  /** Gives a head from after the claim was made. What is named by its epoch is spared for as long as we live. */
  claim(): Promise<FetchedHead> {
    this.#claiming ??= this.ready()
      .then(({ epoch }) => {
        this.#claim ??= new Claim(this.heads.objects, epoch);
        return this.#claim.made;
      })
      .then(() => this.heads.read(this.signal));
    return this.#claiming;
  }

  async close(): Promise<void> {
    await Promise.allSettled([this.#spilling, this.#claiming]);
    await this.#claim?.release();
  }

  async #sendHeld(): Promise<void> {
    await inParallel(this.#held, async ([hash, { length: size }]) => {
      if (!this.#stored.has(hash)) await this.send({ hash, epoch: this.heads.latest(await this.claim()).epoch, size });
      this.#held.delete(hash);
      this.#heldBytes -= size;
    });
  }
}

/**
 * The objects for one try at following `head`. The rule that makes gc safe is kept here: a new head refers only to
 * objects that `head` reaches, and to those of its floor's epoch or a later one.
 */
export class UploadBatch {
  /** The earliest epoch among the objects that `head` is not known to reach. */
  #oldest = Number.POSITIVE_INFINITY;
  readonly #reached = new Map<string, ObjectRef>();
  readonly #unsent = new Map<string, ObjectRef>();

  constructor(
    readonly uploads: Uploads,
    private readonly head: StoreHead,
  ) {}

  /** `entry` is one of `head`'s. */
  reach(entry: StoredEntry | undefined): void {
    for (const chunk of chunksOf(entry)) this.#reached.set(chunk.hash, chunk);
  }

  /** The name for `piece`. It is good once `send` has ended. */
  place(piece: Piece): ObjectRef {
    const { hash, size } = piece;
    const reached = this.#reached.get(hash);
    if (reached) return reached;
    const safe = this.uploads.safeUnder(this.head, piece);
    const ref = safe ?? { hash, epoch: this.head.epoch, size };
    if (!safe) this.#unsent.set(hash, ref);
    this.#oldest = Math.min(this.#oldest, ref.epoch);
    return ref;
  }

  /** Whether the objects that the batch has brought are there, and no gc can have taken them before `later`. */
  isSafeUnder(later: StoreHead): boolean {
    return this.#unsent.size === 0 && this.#oldest >= later.floor;
  }

  async send(): Promise<void> {
    const refs = [...this.#unsent.values()];
    // Large ones may have to be read back first, so fewer of them go at once.
    const width = refs.some(({ size }) => size > 2 ** 20) ? 8 : undefined;
    await inParallel(refs, (ref) => this.uploads.send(ref), width);
    this.#unsent.clear();
  }
}
