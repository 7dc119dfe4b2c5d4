// One caller's tries at a lock on disk, and how long it sleeps between them.
import { dirname } from 'node:path';
import { networkFolderOf } from '../../io/network/network-folders.js';
import { clock } from '../../io/system.js';
import type { Task } from '../../tasks/task.js';
import { directly, isKnownLocal } from '../disk.js';
import type { Hold, Protocol } from '../hold.js';
import { readHolder } from '../holder.js';
import type { Subject } from './messages.js';
import { ThreadQueue } from './thread-queue.js';
import { Waiter } from './tickets.js';

/** How long a caller waits by default while the queue stands still. */
export const DEFAULT_TIMEOUT = 30_000;
/** By default, a file that is no lock is waited for only as long as it may be another program's brief one. */
const FOREIGN_TIMEOUT = 2000;
const SHORTEST_PAUSE = 0.2;
export const LONGEST_PAUSE = 25;
/** A queue that has stood still for so long is looked into: is the holder dead, or the first waiter stopped? */
const STANDSTILL = 25;
const RAREST_JUDGING = 250;

export interface Wait extends Subject {
  readonly timeout: number | undefined;
  readonly signal: AbortSignal | undefined;
  /** When the wait began, by the monotonic clock. */
  readonly began: number;
}

/** One caller's tries at the disk. */
export class Contender {
  readonly #wait: Wait;
  readonly #protocol: Protocol;
  readonly #folder: string;
  readonly #waiter: Waiter;
  #tries = 0;
  /** How many tickets are ahead of this caller's. */
  #position = 0;
  #listedAt = 0;
  #triedAt = 0;
  /** How long the last turn took. */
  #turnTime = 1;
  /** When this caller last moved up in the queue. */
  #movedAt: number;
  #judgedAt: number;
  #foreign: { readonly mtimeMs: number; readonly since: number } | undefined;

  constructor(wait: Wait, protocol: Protocol) {
    this.#wait = wait;
    this.#protocol = protocol;
    this.#folder = dirname(wait.path);
    this.#waiter = new Waiter(wait.path, wait.purpose === 'reading');
    this.#movedAt = this.#judgedAt = wait.began;
  }

  /** A long queue that keeps moving is not a stuck lock, so the default patience starts again at each move. */
  timeLeft(handedOver = Number.NEGATIVE_INFINITY): number {
    const { timeout, began } = this.#wait;
    if (timeout !== undefined) return began + timeout - clock.monotonic();
    const deadline = Math.max(this.#movedAt, handedOver) + DEFAULT_TIMEOUT;
    return Math.min(deadline, (this.#foreign?.since ?? deadline) + FOREIGN_TIMEOUT) - clock.monotonic();
  }

  /** The next two in the queue look often. Others sleep through half of the turns ahead, and a long wait costs little. */
  get pause(): number {
    const backOff = (clock.monotonic() - this.#movedAt) / (this.#position === 0 ? 400 : 50);
    const least = Math.max(isKnownLocal(this.#folder) ? SHORTEST_PAUSE : 1, backOff);
    const turnsAhead = Math.max(0, this.#position - 1);
    const pause = Math.min(LONGEST_PAUSE, least + turnsAhead * Math.max(least, this.#turnTime / 2));
    // Each look is work for a server, which the holder needs more.
    return networkFolderOf(this.#folder)
      ? Math.max(pause, Math.min(1000, 4 * (clock.monotonic() - this.#triedAt)))
      : pause;
  }

  /** The first waiter need not list the queue at every look. */
  *#isStillHeld(): Task<boolean> {
    const isFresh = this.#position === 0 && this.#waiter.hasTicket && clock.monotonic() - this.#listedAt < STANDSTILL;
    return isFresh && !this.#protocol.isShared && !(yield* this.#protocol.isFree(false));
  }

  /** The last try passes those ahead if the lock is free, so that no one times out for a waiter that is stopped. */
  *try(isLast: boolean): Task<Hold | undefined> {
    const isFirst = this.#tries++ === 0;
    this.#triedAt = clock.monotonic();
    if (!isFirst && !isLast && (yield* this.#isStillHeld())) return undefined;
    let ahead = yield* directly(this.#folder, this.#waiter.ahead(!isFirst && !isLast));
    if (isFirst && ahead.length === 0) return yield* this.#protocol.take();
    if (isLast) {
      ahead = yield* this.#waiter.dropDead(ahead);
      return ahead.length === 0 || (yield* this.#protocol.isFree(true)) ? yield* this.#protocol.take() : undefined;
    }
    const now = clock.monotonic();
    if (ahead.length < this.#position) this.#turnTime = (now - this.#movedAt) / (this.#position - ahead.length);
    if (isFirst || ahead.length < this.#position) this.#movedAt = this.#judgedAt = now;
    this.#position = ahead.length;
    this.#listedAt = now;
    const stillFor = now - this.#movedAt;
    if (ahead.length > 0 && stillFor < STANDSTILL) return undefined;
    const judge = now - this.#judgedAt >= Math.min(RAREST_JUDGING, Math.max(STANDSTILL, stillFor / 4));
    if (judge) this.#judgedAt = now;
    const isFree = yield* this.#protocol.isFree(judge);
    if (isFree || (this.#protocol.isShared && (yield* this.#protocol.isShared()))) {
      if (ahead.length === 0) return yield* this.#protocol.take();
      yield* directly(this.#folder, this.#waiter.evictIdle(ahead, isFree ? 'free' : 'shared'));
    } else if (judge && stillFor > RAREST_JUDGING && this.#wait.timeout === undefined) yield* this.#noteForeign(now);
    return undefined;
  }

  *#noteForeign(now: number): Task<void> {
    const holder = yield* readHolder(this.#wait.path);
    if (!holder?.isForeign) this.#foreign = undefined;
    else if (holder.mtimeMs !== this.#foreign?.mtimeMs) this.#foreign = { mtimeMs: holder.mtimeMs, since: now };
  }

  /** Whether the next try should follow at once, since it will take a ticket. */
  get isNew(): boolean {
    return this.#tries === 1;
  }

  *enter(hold: Hold): Task<Hold> {
    const waiter = this.#waiter;
    const tidy = waiter.sawQueue ? () => directly(this.#folder, waiter.leave(true)) : undefined;
    const held = ThreadQueue.of(this.#wait.path).add(hold, this.#wait.purpose, tidy);
    if (waiter.hasTicket) yield* directly(this.#folder, waiter.leave(false));
    return held;
  }

  giveUp(): Task<void> {
    return directly(this.#folder, this.#waiter.leave(true));
  }
}
