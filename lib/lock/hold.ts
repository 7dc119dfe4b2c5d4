// What every protocol gives, and giving it back.
import { timers } from '../tasks/runtime.js';
import { attempt, runAsync, type Task } from '../tasks/task.js';

/** A lock that a protocol has taken. */
export interface Hold {
  /** Looks at the disk: is the lock there still this one? */
  isOurs(): Task<boolean>;
  /** For a lock that can go stale: `isOurs`, which also keeps it from doing so for a while. */
  renew?(): Task<boolean>;
  /** Removes the lock, unless it is another's by now. Gives whether it was still ours. */
  release(): Task<boolean>;
}

/** One caller's way of taking one lock. */
export interface Protocol {
  /** One try, which replaces a dead holder. */
  take(): Task<Hold | undefined>;
  /** Whether no one holds the lock. It changes nothing. Only with `judge`, which costs more, is a dead holder no one. */
  isFree(judge: boolean): Task<boolean>;
  /** For a reader: whether other readers hold the lock. */
  isShared?(): Task<boolean>;
}

const LONGEST_PAUSE = 2000;
const failed = new Set<Release>();

/**
 * The release of one hold. A lock whose release failed is still on disk in the name of a live process, so no one else can
 * clear it. It is therefore tried again until it succeeds, and never twice at once.
 */
export class Release {
  #hold: Hold | undefined;
  readonly #onDone: (() => void) | undefined;
  #pause = 10;
  #timer: NodeJS.Timeout | undefined;

  constructor(hold: Hold, onDone?: () => void) {
    this.#hold = hold;
    this.#onDone = onDone;
  }

  /** Gives `false` if it finds that the lock was lost. */
  *run(): Task<boolean> {
    const hold = this.#hold;
    if (!hold) return true;
    this.#hold = undefined;
    if (failed.delete(this)) timers.clearTimeout(this.#timer);
    try {
      const wasOurs = yield* hold.release();
      this.#onDone?.();
      return wasOurs;
    } catch (error) {
      this.#hold = hold;
      this.#pause = Math.min(2 * this.#pause, LONGEST_PAUSE);
      this.#timer = timers.setTimeout(() => runAsync(attempt(this.run())), this.#pause).unref();
      failed.add(this);
      throw error;
    }
  }
}

/** Whoever is about to wait for a lock calls this, since no timer runs during sync code. */
export function* retryReleases(): Task<void> {
  for (const release of [...failed]) yield* attempt(release.run());
}
