// Telling a listener of each new version of a cached value. Events only say when to look; the cache's own check decides.
import { checkFunction, messageOf, quote } from '../errors/errors.js';
import { aFunction, aSignal, checkReadOptions, type OptionRules, rule } from '../errors/options.js';
import { type Report, reporter } from '../errors/report.js';
import { sha256 } from '../io/hash.js';
import { clock } from '../io/system.js';
import { whenAborted } from '../tasks/concurrent.js';
import { attempt, type Outcome, runAsync, settle, type Task, unwrap } from '../tasks/task.js';
import { AFTER_EVENT, CheckTimer } from '../watch/check-timer.js';
import { PathWatcher } from '../watch/path-watcher.js';
import type { CachedValue, Loaded } from './cached-value.js';
import { BEING_SAVED, emptinessOf } from './empty-files.js';

/** How a value is watched. */
export interface WatchOptions {
  /** Gets the error of a load that failed, and whatever the listener throws. Default: a process warning. */
  onError?: (error: Error) => unknown;
  /** Aborting it stops the watch. */
  signal?: AbortSignal;
  /** The time between checks while no event comes. Default: 1 s. */
  pollInterval?: number;
  /** Whether the watch keeps the process alive. Default: `true`. */
  persistent?: boolean;
}

const WATCH_OPTIONS: OptionRules<WatchOptions> = {
  onError: aFunction,
  signal: aSignal,
  pollInterval: rule('a number of milliseconds above 0', (value) => typeof value === 'number' && value > 0),
  persistent: true,
};
/** An editor may move a file away before it writes the new one, so a file is believed gone only after this time. */
const SAVE_DELAY = 100;

function* resultOf<T>({ outcome }: Loaded<T>): Task<Awaited<T>> {
  return (yield* settle(unwrap(outcome))) as Awaited<T>;
}

/** What the listener, or `onError`, is told. */
interface News<T> {
  readonly entry: Loaded<T>;
  readonly result: Outcome<Awaited<T>>;
  /** Equal for two loads of the same content. `undefined` if a file changed under the loader. */
  readonly version: string | undefined;
}

function versionOf({ load }: Loaded<unknown>, result: Outcome<unknown>): string | undefined {
  if (load.expiry?.reason === 'raced' && load.expiry.path) return undefined;
  const digests = [...load.files].map(([path, dependency]) => `${path}\0${dependency?.digest}`).sort();
  return [result.ok ? load.expiry?.reason === 'raced' : messageOf(result.error), ...digests].join('\0');
}

/** The files that had content for `before` and have this `digest` for `after`. */
function lostTo(digest: string | undefined, before: Loaded<unknown>, after: Loaded<unknown>): string[] {
  const hadContent = (path: string): boolean => ![undefined, sha256('')].includes(before.load.files.get(path)?.digest);
  return [...after.load.files]
    .filter(([path, now]) => now?.digest === digest && hadContent(path))
    .map(([path]) => path);
}

class Watch<T> {
  readonly #value: CachedValue<T>;
  readonly #listener: (value: Awaited<T>) => unknown;
  readonly #pollInterval: number;
  readonly #isSame: ((a: Awaited<T>, b: Awaited<T>) => boolean) | undefined;
  readonly #complain: Report;
  readonly #watcher = new PathWatcher(() => this.#timer.checkIn(AFTER_EVENT));
  readonly #forgetSignal: (() => void) | undefined;
  readonly #timer = new CheckTimer(() => runAsync(this.#check()));
  #isTelling = false;
  #isStopped = false;
  /** The entry of the last check, whose loader may still be running. */
  #awaited: Loaded<T> | undefined;
  #newest: News<T> | undefined;
  #told: News<T> | undefined;
  #goneSince: number | undefined;

  constructor(
    value: CachedValue<T>,
    listener: (value: Awaited<T>) => unknown,
    options: WatchOptions,
    isSame: ((a: Awaited<T>, b: Awaited<T>) => boolean) | undefined,
  ) {
    this.#value = value;
    this.#listener = listener;
    this.#pollInterval = options.pollInterval ?? 1000;
    this.#timer.setPersistent(options.persistent !== false);
    this.#isSame = isSame;
    this.#complain = reporter(`while watching ${quote(value.paths[0] ?? '')}`, options.onError);
    this.#forgetSignal = options.signal ? whenAborted(options.signal, this.stop) : undefined;
    this.#timer.checkIn(0);
  }

  readonly stop = (): void => {
    if (this.#isStopped) return;
    this.#isStopped = true;
    this.#timer.stop();
    this.#watcher.close();
    this.#forgetSignal?.();
  };

  /** It does not wait for an async loader, so that a slow load of an old version cannot hold up the newest. */
  *#check(): Task<void> {
    this.#timer.checkIn(this.#pollInterval);
    this.#value.invalidate();
    const entry = yield* this.#value.freshEntry();
    const isNew = entry !== this.#awaited;
    this.#awaited = entry;
    if (isNew) runAsync(this.#receive(entry));
    // A loader that is still running may yet ask for the files that the last one did.
    const earlier = entry.load.isRunning ? (this.#newest?.entry.load.files.keys() ?? []) : [];
    if (yield* this.#watcher.follow(new Set([...entry.load.files.keys(), ...earlier]))) this.#timer.checkIn(0);
  }

  *#receive(entry: Loaded<T>): Task<void> {
    const fileCount = entry.load.files.size;
    const result = yield* attempt(resultOf(entry));
    const isSaving = (!result.ok && result.error === BEING_SAVED) || (yield* this.#isBeingSaved(entry));
    if (entry.began < (this.#newest?.entry.began ?? 0)) return;
    // Files that an async loader has included since the check are not watched yet.
    if (entry.load.files.size > fileCount) this.#timer.checkIn(0);
    if (isSaving) {
      this.#awaited = undefined;
      return this.#timer.checkIn(SAVE_DELAY);
    }
    this.#goneSince = undefined;
    this.#newest = { entry, result, version: versionOf(entry, result) };
    if (!this.#isTelling) yield* this.#tell();
  }

  /** Whether `entry` shows the middle of another program's save, which is no news. */
  *#isBeingSaved(entry: Loaded<T>): Task<boolean> {
    const before = this.#newest?.entry;
    if (!before) return false;
    if (lostTo(undefined, before, entry).length > 0) {
      this.#goneSince ??= clock.monotonic();
      if (clock.monotonic() - this.#goneSince < SAVE_DELAY) return true;
    }
    for (const path of lostTo(sha256(''), before, entry)) {
      const emptiness = yield* attempt(emptinessOf(path, true));
      if (emptiness.ok && emptiness.value !== 'lasting') return true;
    }
    return false;
  }

  /** An async listener is not called again until it has finished, so the last to finish has the newest value. */
  *#tell(): Task<void> {
    this.#isTelling = true;
    while (!this.#isStopped && this.#newest && this.#newest !== this.#told) {
      const [before, now] = [this.#told, this.#newest];
      this.#told = now;
      if (now.version !== undefined && now.version === before?.version) continue;
      if (now.result.ok && before?.result.ok && this.#isSame?.(before.result.value, now.result.value)) continue;
      try {
        yield* settle(this.#listener(unwrap(now.result)));
      } catch (error) {
        this.#complain(error);
      }
    }
    this.#isTelling = false;
  }
}

/** Starts a watch, and gives the function that stops it. `isSame` holds back a value that is no news to the listener. */
export function watchValue<T>(
  value: CachedValue<T>,
  listener: (value: Awaited<T>) => unknown,
  options: WatchOptions | undefined,
  isSame?: (a: Awaited<T>, b: Awaited<T>) => boolean,
): () => void {
  checkFunction('the listener', listener);
  const checked = checkReadOptions('watch', options, WATCH_OPTIONS);
  return checked.signal?.aborted ? () => {} : new Watch(value, listener, checked, isSame).stop;
}
