// One call's way to a new head: prepare it over the present one, send its objects, replace the head on the condition
// that it has not moved, and if it has, do so again.
import { ExactFsError, quote } from '../../../errors/errors.js';
import { clock } from '../../../io/system.js';
import { Contention, type S3WaitOptions } from '../../conditional/contention.js';
import { Claim } from '../stored/claims.js';
import { type EntryUpdates, isSame, type ObjectRef, type StoreHead } from '../stored/format.js';
import { type FetchedHead, HEAD, type HeadObject } from '../stored/head.js';
import { fold } from '../stored/manifest.js';
import { UploadBatch, Uploads } from './uploads.js';

/** Past either of these, the head's recent changes go into pages. */
const MOST_RECENT = 32;
const MOST_RECENT_BYTES = 32 * 1024;
/** Rivals that lost together spread out over this many round trips. The pause does not grow, or losers would starve. */
const JITTER = 2;
const LONGEST_JITTER = 1000;
/** A call that has lost so often, over so many milliseconds, claims a turn. */
const LOSSES_BEFORE_TURN = 3;
const WAIT_BEFORE_TURN = 2000;

export type HeadUpdate = Partial<Pick<StoreHead, 'history' | 'epoch' | 'floor'>> & { readonly entries?: EntryUpdates };

/** Gives `undefined` if there is nothing to write. New content goes into `batch`. */
export type Prepare = (head: FetchedHead, batch: UploadBatch) => Promise<HeadUpdate | undefined>;

/** The pages of `from` with `updates` in them. They stay of use for as long as no other host makes new pages. */
interface Fold {
  readonly from: ObjectRef | null;
  readonly updates: EntryUpdates;
  readonly tree: ObjectRef | null;
  readonly batch: UploadBatch;
}

function fitsHead(recent: EntryUpdates): boolean {
  return recent.size <= MOST_RECENT && Buffer.byteLength(JSON.stringify([...recent])) <= MOST_RECENT_BYTES;
}

export class HeadWriter {
  readonly uploads: Uploads;
  /** The latest head that this call has met. */
  #head: FetchedHead;
  #fold: Fold | undefined;
  #losses = 0;
  #firstLossAt: number | undefined;
  #turn: Claim | undefined;

  constructor(
    readonly heads: HeadObject,
    start: FetchedHead,
    readonly options: S3WaitOptions,
  ) {
    this.#head = start;
    this.uploads = new Uploads(heads, () => this.#existingHead(), options.signal);
  }

  /** The longest pause after a loss, in milliseconds. */
  get jitter(): number {
    return Math.min(JITTER * this.heads.roundTrip, LONGEST_JITTER);
  }

  /** A new clock for a wait behind other writers. */
  contention(): Contention {
    const { objects } = this.heads;
    const describe = () => `other writers kept changing ${quote(objects.url())} first, so nothing was changed`;
    return new Contention(objects.bucket, `update ${objects.prefix}${HEAD}`, objects.url(), this.options, describe);
  }

  /** Call it each time that another host has come first. */
  noteLoss(): void {
    this.#firstLossAt ??= clock.monotonic();
    if (++this.#losses < LOSSES_BEFORE_TURN || clock.monotonic() - this.#firstLossAt < WAIT_BEFORE_TURN) return;
    this.#turn ??= new Claim(this.heads.objects, 'turn');
  }

  /** Gives up what the call has claimed. */
  async close(): Promise<void> {
    await Promise.all([this.uploads.close(), this.#turn?.release()]);
  }

  /** The head as it is now. */
  async refresh(): Promise<FetchedHead> {
    return this.#moveTo(await this.heads.read(this.options.signal));
  }

  /** Gives a head from which on the update is in place. */
  async publish(prepare: Prepare): Promise<FetchedHead> {
    const { heads, uploads } = this;
    const { signal } = this.options;
    let contention: Contention | undefined;
    for (;;) {
      signal?.throwIfAborted();
      const head = await this.#existingHead();
      try {
        const batch = new UploadBatch(uploads, head);
        const update = await prepare(head, batch);
        if (!update) return head;
        const state = await this.#stateAfter(head, update, batch);
        await batch.send();
        const replacing = heads.replace(head, state, { signal, jitter: contention && this.jitter });
        const [outcome] = await Promise.all([replacing, heads.courtesy.whileWriting()]);
        if (outcome.hasLanded) return outcome.head;
        this.#moveTo(outcome.head);
      } catch (error) {
        this.#moveTo(await heads.after(error, head, signal));
      }
      this.noteLoss();
      if (this.#head.floor > head.floor && uploads.isExposed) await uploads.claim();
      // The time counts from the first loss, so that it is not used up by a long upload.
      if (contention && contention.timeLeft <= 0) await contention.pause(0, 0);
      contention ??= this.contention();
    }
  }

  /** The first write to a store makes an empty head, so that no object is ever there without one. */
  async #existingHead(): Promise<FetchedHead> {
    for (this.#moveTo(this.heads.latest(this.#head)); this.#head.serial === 0; ) {
      const { head, hasLanded } = await this.heads.replace(this.#head, this.#head, this.options);
      if (!hasLanded && head.serial === 0) throw this.#removed();
      this.#moveTo(head);
    }
    return this.#head;
  }

  #moveTo(head: FetchedHead): FetchedHead {
    if (this.#head.serial > 0 && head.store !== this.#head.store) throw this.#removed();
    this.#head = head;
    return head;
  }

  #removed(): ExactFsError {
    const path = this.heads.objects.url();
    const message = `the store ${quote(path)} was removed while it was being changed, so nothing was changed`;
    return new ExactFsError('EXACTFS_CHANGED', message, { path });
  }

  async #stateAfter(
    head: StoreHead,
    { entries = new Map(), ...rest }: HeadUpdate,
    batch: UploadBatch,
  ): Promise<StoreHead> {
    const updates = new Map([...head.recent, ...entries]);
    if (fitsHead(updates)) return { ...head, ...rest, recent: updates };
    const earlier = this.#fold;
    const isUsable =
      earlier?.batch.isSafeUnder(head) &&
      isSame(earlier.from, head.tree) &&
      [...earlier.updates.keys()].every((key) => updates.has(key));
    if (earlier && isUsable) {
      const recent = new Map([...updates].filter(([key, entry]) => !isSame(entry, earlier.updates.get(key))));
      if (fitsHead(recent)) return { ...head, ...rest, tree: earlier.tree, recent };
    }
    const place = (bytes: Buffer) => batch.place(this.uploads.hold(bytes));
    const tree = await fold(this.heads.objects, head.tree, updates, place);
    this.#fold = { from: head.tree, updates, tree, batch };
    return { ...head, ...rest, tree, recent: new Map() };
  }
}

/** Runs `work`, and then gives up what the writer has claimed. */
export async function writing<T>(
  heads: HeadObject,
  options: S3WaitOptions,
  work: (writer: HeadWriter, head: FetchedHead) => Promise<T>,
): Promise<T> {
  await heads.courtesy.giveWay(options);
  const head = await heads.read(options.signal);
  const writer = new HeadWriter(heads, head, options);
  try {
    return await work(writer, head);
  } finally {
    await writer.close();
  }
}
