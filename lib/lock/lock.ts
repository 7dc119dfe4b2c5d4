import { checkFunction, ExactFsError, invalidArgument, quote } from '../errors/errors.js';
import { aDuration, aSignal, checkOptions, type OptionRules, oneOf, rule } from '../errors/options.js';
import { callsAreRunning, naming } from '../io/call.js';
import { absolute, type PathLike, toPath } from '../io/paths.js';
import { clock } from '../io/system.js';
import { atExit } from '../process/exit.js';
import { attempt, runAsync, runSync, settle, type Task, withCleanUp } from '../tasks/task.js';
import { heartbeatProtocol } from './heartbeat/heartbeat.js';
import { type Hold, Release } from './hold.js';
import { tidyBeside } from './leftovers.js';
import { exclusiveProtocol } from './owner/exclusive.js';
import { sharedProtocol } from './owner/shared.js';
import type { Wait } from './wait/contender.js';
import { explainFolder } from './wait/messages.js';
import { waitForLock } from './wait/waiting.js';

/** How a lock is taken. */
export interface LockOptions {
  /**
   * `'owner'` (the default) names its holder, which is never robbed while it lives; Mercurial honours it.
   * `'heartbeat'` is proper-lockfile's, for machines that share a network folder.
   */
  protocol?: 'owner' | 'heartbeat';
  /** How long to wait. Default: 30 s. With 0 there is one try. */
  timeout?: number;
  /** Aborting it ends the wait. */
  signal?: AbortSignal;
  /** For `heartbeat`: how long a lock may go without a beat before it is taken over. Default: 10 s; at least 2 s. */
  staleAfter?: number;
}

export const LOCK_RULES: OptionRules<LockOptions> = {
  protocol: oneOf('owner', 'heartbeat'),
  timeout: aDuration,
  signal: aSignal,
  staleAfter: rule('from 2000 milliseconds to 24 days', (ms) => typeof ms === 'number' && ms >= 2000 && ms < 2 ** 31),
};

/** How {@link acquireLock} and {@link withLock} take a lock. */
export interface AcquireOptions extends LockOptions {
  /** Take it as a reader: together with other readers, and never together with anyone else. Not for `heartbeat`. */
  shared?: boolean;
}

export const DEFAULT_STALE_AFTER = 10_000;

/** A lock that is held. */
export interface Lock extends AsyncDisposable, Disposable {
  /** The lock's path, as it was given. */
  readonly path: string;
  /** Aborts, with an `EXACTFS_LOCK_LOST` error, when the lock is found to have been taken or removed. */
  readonly signal: AbortSignal;
  /** Gives the lock up. It never removes another holder's lock, and a second call does nothing. */
  release(): Promise<void>;
  /** The sync twin of {@link Lock.release}. */
  releaseSync(): void;
}

/** For a caller whose options hold those of a lock among others. */
export function checkLockOptions(options: LockOptions): void {
  if (typeof options !== 'object' || options === null) throw invalidArgument('options', 'an object', options);
  const { protocol, timeout, signal, staleAfter } = options;
  checkOptions('lock', { protocol, timeout, signal, staleAfter }, LOCK_RULES);
}

export class HeldLock implements Lock {
  readonly path: string;
  #hold: Hold | undefined;
  #release: Release | undefined;
  #controller: AbortController | undefined;
  #tidy: (() => Task<void>) | undefined;

  private constructor(path: string) {
    this.path = path;
  }

  /** Takes the lock alone, unless `how` says otherwise. */
  static *acquire(
    given: PathLike,
    options: LockOptions = {},
    how?: Partial<Pick<Wait, 'purpose' | 'began'>>,
  ): Task<HeldLock> {
    const shown = toPath(given);
    const path = absolute(shown);
    const { timeout, signal, staleAfter = DEFAULT_STALE_AFTER } = options;
    const lock = new HeldLock(shown);
    const { purpose = 'writing', began = clock.monotonic() } = how ?? {};
    const wait: Wait = { path, shown, timeout, signal, purpose, began };
    const protocol =
      options.protocol === 'heartbeat'
        ? heartbeatProtocol(path, { staleAfter, onLost: (cause) => lock.#lose(cause) })
        : (wait.purpose === 'reading' ? sharedProtocol : exclusiveProtocol)(path);
    try {
      lock.#hold = yield* naming(shown, waitForLock(wait, protocol));
    } catch (error) {
      throw signal?.aborted ? error : explainFolder(error, wait);
    }
    lock.#tidy = () => tidyBeside(path, staleAfter);
    lock.#release = new Release(
      lock.#hold,
      atExit(() => lock.#releaseAtExit()),
    );
    return lock;
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    return this.#controller.signal;
  }

  release(): Promise<void> {
    return runAsync(this.releasing());
  }

  releaseSync(): void {
    runSync(this.releasing());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.release();
  }

  [Symbol.dispose](): void {
    this.releaseSync();
  }

  *releasing(): Task<void> {
    this.#hold = undefined;
    if (this.#release && !(yield* naming(this.path, this.#release.run()))) this.#lose(undefined);
    const tidy = this.#tidy;
    this.#tidy = undefined;
    if (tidy) yield* attempt(tidy());
  }

  /** Throws unless the lock on disk is still this one. An overdue heartbeat is made up for first. */
  *verify(): Task<void> {
    const hold = this.#hold;
    if (!hold || !(yield* naming(this.path, hold.isOurs()))) this.#lose(undefined);
    this.throwIfLost();
  }

  throwIfLost(): void {
    this.#controller?.signal.throwIfAborted();
  }

  #lose(cause: unknown): void {
    const message = `lock ${quote(this.path)} was taken over or removed while it was held; try the work again`;
    this.#controller ??= new AbortController();
    this.#controller.abort(new ExactFsError('EXACTFS_LOCK_LOST', message, { path: this.path, cause }));
  }

  /** While a call is in the thread pool, the next holder could still be overwritten; then the lock dies with us. */
  *#releaseAtExit(): Task<void> {
    if (!callsAreRunning()) yield* this.releasing();
  }
}

/** Runs `work` with the lock at `path` held. */
export function* holding<T>(
  path: PathLike,
  options: LockOptions | undefined,
  work: (lock: HeldLock) => Task<T>,
): Task<T> {
  const lock = yield* HeldLock.acquire(path, options);
  return yield* withCleanUp(work(lock), () => lock.releasing());
}

const ACQUIRE_RULES: OptionRules<AcquireOptions> = { ...LOCK_RULES, shared: oneOf(true, false, null) };

function* acquire(caller: string, path: PathLike, given: AcquireOptions | undefined): Task<HeldLock> {
  const options = checkOptions(caller, given, ACQUIRE_RULES);
  const { shared } = options;
  if (shared && options.protocol === 'heartbeat')
    throw invalidArgument('protocol', "'owner' for a shared lock", 'heartbeat');
  return yield* HeldLock.acquire(path, options, { purpose: shared ? 'reading' : 'writing' });
}

function* callWith<T>(fn: (lock: Lock) => T | PromiseLike<T>, lock: Lock): Task<T> {
  return yield* settle(fn(lock));
}

function* callLocked<T>(path: PathLike, fn: (lock: Lock) => T | PromiseLike<T>, options?: AcquireOptions): Task<T> {
  checkFunction('fn', fn);
  const lock = yield* acquire('withLock', path, options);
  const result = yield* withCleanUp(callWith(fn, lock), () => lock.releasing());
  lock.throwIfLost();
  return result;
}

/**
 * Takes the lock at `path` (the lock itself, such as `.hg/wlock`), which has one holder at a time, or any number of
 * `shared` ones. Waiters are served in the order of their arrival.
 */
export function acquireLock(path: PathLike, options?: AcquireOptions): Promise<Lock> {
  return runAsync(acquire('acquireLock', path, options));
}

/** The sync twin of {@link acquireLock}. It fails at once if it would have to wait for this same thread. */
export function acquireLockSync(path: PathLike, options?: AcquireOptions): Lock {
  return runSync(acquire('acquireLock', path, options));
}

/**
 * Runs `fn` with the lock held, and releases it whether `fn` returns or throws. If `fn` returns but the lock was removed
 * or taken over meanwhile, the call fails with `EXACTFS_LOCK_LOST`.
 */
export function withLock<T>(
  path: PathLike,
  fn: (lock: Lock) => T | PromiseLike<T>,
  options?: AcquireOptions,
): Promise<T> {
  return runAsync(callLocked(path, fn, options));
}

/** The sync twin of {@link withLock}. */
export function withLockSync<T>(path: PathLike, fn: (lock: Lock) => T, options?: AcquireOptions): T {
  return runSync(callLocked(path, fn, options));
}
