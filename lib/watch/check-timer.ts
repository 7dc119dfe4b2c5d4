// When a watch looks next. Events and polling only say when; the watch's own check finds what has changed.
import { clock } from '../io/system.js';
import { timers } from '../tasks/runtime.js';

/** How long to wait after an event, since one save gives several. */
export const AFTER_EVENT = 10;

const NEVER = Number.POSITIVE_INFINITY;
const STOPPED = Number.NEGATIVE_INFINITY;

/** Runs `check` when it is due, and never twice at once. */
export class CheckTimer {
  readonly #check: () => Promise<void>;
  #timer: NodeJS.Timeout | undefined;
  #dueAt = NEVER;
  #isChecking = false;
  #isPersistent = true;

  /** `check` must not reject. It asks for the next check itself. */
  constructor(check: () => Promise<void>) {
    this.#check = check;
  }

  /** Brings the next check forward; it is never put off. */
  checkIn(delay: number): void {
    if (clock.monotonic() + delay >= this.#dueAt) return;
    this.#dueAt = clock.monotonic() + delay;
    this.#arm();
  }

  /** Whether waiting keeps the process alive. */
  setPersistent(isPersistent: boolean): void {
    this.#isPersistent = isPersistent;
    this.#arm();
  }

  /** No check begins after this. */
  stop(): void {
    this.#dueAt = STOPPED;
    this.#arm();
  }

  #arm(): void {
    timers.clearTimeout(this.#timer);
    if (this.#isChecking || this.#dueAt === STOPPED) return;
    const delay = Math.min(Math.max(this.#dueAt - clock.monotonic(), 0), 2 ** 31 - 1);
    this.#timer = timers.setTimeout(() => void this.#run(), delay);
    if (!this.#isPersistent) this.#timer.unref();
  }

  async #run(): Promise<void> {
    this.#dueAt = NEVER;
    this.#isChecking = true;
    await this.#check();
    this.#isChecking = false;
    this.#arm();
  }
}
