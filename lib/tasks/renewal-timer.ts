import { timers } from './runtime.js';

/** Node runs a timer with a longer delay at once. */
const LONGEST_DELAY = 2 ** 31 - 1;

/**
 * Calls `renew` until it is stopped, never twice at once, and without holding the process open. The interval counts
 * from when a renewal began, so one that took longer is followed by the next at once.
 */
export class RenewalTimer {
  readonly #interval: number;
  readonly #renew: () => Promise<unknown>;
  #timer: NodeJS.Timeout | undefined;
  #running: Promise<void> | undefined;
  #state: 'waiting' | 'due' | 'stopped' = 'waiting';

  /** `renew` deals with its own failures, and must not reject. */
  constructor(interval: number, renew: () => Promise<unknown>) {
    this.#interval = interval;
    this.#renew = renew;
    this.renewIn(interval);
  }

  /** Moves the next renewal, as after one that failed. Those after it keep the interval. */
  renewIn(milliseconds: number): void {
    if (this.#state === 'stopped') return;
    timers.clearTimeout(this.#timer);
    this.#state = 'waiting';
    const fallDue = (): void => {
      this.#state = 'due';
      this.#renewIfDue();
    };
    this.#timer = timers.setTimeout(fallDue, Math.min(Math.max(0, milliseconds), LONGEST_DELAY)).unref();
  }

  /** Starts no more. Gives the renewal under way, which a release must wait for: landing later, it would undo that. */
  stop(): Promise<void> | undefined {
    this.#state = 'stopped';
    timers.clearTimeout(this.#timer);
    return this.#running;
  }

  #renewIfDue(): void {
    if (this.#state !== 'due' || this.#running) return;
    this.renewIn(this.#interval);
    this.#running = this.#renew().then(() => {
      this.#running = undefined;
      this.#renewIfDue();
    });
  }
}
