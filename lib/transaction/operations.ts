// The operations of one transaction that are under way. None is lost: the commit waits for each, and one that failed
// with no one listening fails the transaction.

import { normalize, sep } from 'node:path';
import { ExactFsError, messageOf } from '../errors/errors.js';
import { decodeName } from '../io/raw-names.js';
import { folded, isWithin, withParents } from '../paths/names.js';
import { KeyedQueue } from '../tasks/keyed-queue.js';
import { isBytes, timers } from '../tasks/runtime.js';
import { attempt, inSyncTask, runSync, settle, type Task, unwrap } from '../tasks/task.js';

/** The keys that order operations, the same for all spellings of a path. A bad path gets its error from the operation. */
export function keysOf(...names: readonly unknown[]): string[] {
  return names.map((name) => {
    const text = isBytes(name) ? decodeName(Buffer.from(name)) : typeof name === 'string' ? name : '';
    return folded(
      normalize(text)
        .replaceAll(sep, '/')
        .replace(/^\.$|^\.?\/+|\/$/g, ''),
    );
  });
}

/** The keys of the folders that a key is in, with the root's. */
function foldersOf(key: string): string[] {
  return key === '' ? [] : [...withParents(key).slice(1), ''];
}

const EVERYTHING = [''];

function notSync(): ExactFsError {
  const message =
    '`tr.changes()` and Sync calls cannot wait for an async call on the same files. Is an `await` missing?';
  return new ExactFsError('EXACTFS_NOT_SYNC', message);
}

function* inTurn<T>(queue: KeyedQueue, keys: readonly string[], task: Task<T>): Task<T> {
  if (inSyncTask() && queue.before(keys).length > 0) throw notSync();
  const turn = queue.join(keys);
  try {
    yield* turn.wait();
    return yield* task;
  } finally {
    turn.leave();
  }
}

/** A promise that knows whether anyone listens for its failure. `await` does, through `then`, since this is a subclass. */
class WatchedPromise<T> extends Promise<T> {
  static override readonly [Symbol.species] = Promise;
  watch = { isHandled: false };

  // biome-ignore lint/suspicious/noThenProperty: it is a promise
  override then<A = T, B = never>(
    onValue?: ((value: T) => A | PromiseLike<A>) | null,
    onError?: ((reason: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    const next = super.then(onValue, onError);
    if (!onError) return this.#passOn(next);
    this.watch.isHandled = true;
    return next;
  }

  override finally(onEnd?: (() => void) | null): Promise<T> {
    return this.#passOn(super.then().finally(onEnd));
  }

  /** A link in a chain that does not catch leaves the question to the next. */
  #passOn<R>(next: Promise<R>): Promise<R> {
    return Object.assign(new WatchedPromise<R>((resolve) => resolve(next)), { watch: this.watch });
  }
}

/** How the user's code is called, so that a `transaction` within it joins this one. */
export interface BodyContext {
  /** `feeding`: the keys of the write whose source the callback starts to read. */
  inside<T>(callback: () => T, feeding?: readonly string[]): T;
  /** Those keys, for the code that is running now. */
  feeding(): readonly string[];
  /** Given by a store that cannot serve Sync calls. */
  readonly refuseSync?: () => never;
}

export class Operations {
  /** In a sync transaction nothing can be waited for, so even async calls are carried out at once. */
  readonly isSync: boolean;
  readonly #callersSignal: AbortSignal | undefined;
  readonly #order = new KeyedQueue(foldersOf);
  /** Keeps the operations that take no turn in `#order` apart from a task that runs alone. */
  readonly #unordered = new KeyedQueue(foldersOf);
  #unorderedCount = 0;
  readonly #running = new Map<Promise<unknown>, { isNested: boolean }>();
  readonly #failures: { error: unknown; watch: { isHandled: boolean } }[] = [];
  readonly #beforeCommit = new Set<() => Task<void>>();
  #doom: { error: unknown } | undefined;
  #stopper: AbortController | undefined;
  #isOpen = true;
  readonly #context: BodyContext;
  readonly inside: BodyContext['inside'];
  /** For the error that a late operation gets. */
  ending: 'begun to commit' | 'committed' | 'aborted' | 'ended its dry run' = 'aborted';

  constructor(isSync: boolean, context: BodyContext, signal: AbortSignal | undefined) {
    this.#callersSignal = signal;
    this.isSync = isSync;
    this.#context = context;
    this.inside = context.inside;
  }

  get isOpen(): boolean {
    return this.#isOpen;
  }

  /** Aborts with `own`, and when the transaction has failed, so that a stalled stream cannot hold up the abort. */
  signalWith(own: AbortSignal | undefined): AbortSignal {
    this.#stopper ??= new AbortController();
    if (!this.#isOpen) this.#stopper.abort(finished(this.ending));
    const others = [this.#callersSignal, own].filter((signal) => !!signal);
    return others.length > 0 ? AbortSignal.any([this.#stopper.signal, ...others]) : this.#stopper.signal;
  }

  checkOpen(): void {
    if (!this.#isOpen) throw finished(this.ending);
  }

  /** Starts `task` after the earlier operations that share one of `keys`. */
  start<T>(keys: readonly string[], task: Task<T>, isNested = false): Promise<T> {
    if (!this.#isOpen) return Promise.reject(finished(this.ending));
    let fail!: (error: unknown) => void;
    let succeed!: (value: T) => void;
    const promise = new WatchedPromise<T>((resolve, reject) => {
      succeed = resolve;
      fail = (error) => {
        this.#failures.push({ error, watch: promise.watch });
        reject(error);
      };
    });
    Promise.prototype.then.call(promise, undefined, () => {});
    if (this.isSync) {
      const outcome = runSync(attempt(task));
      if (outcome.ok) succeed(outcome.value);
      else fail(outcome.error);
      return promise;
    }
    const ended: Promise<unknown> = this.#order
      .run(keys, this.#whileOpen(task))
      .then(succeed, fail)
      .then(() => this.#running.delete(ended));
    this.#running.set(ended, { isNested });
    return promise;
  }

  /** Leaves out the keys that would make the source of a write wait for that write. */
  withoutFed(keys: readonly string[]): readonly string[] {
    const fed = this.#context.feeding();
    return keys.filter((key) => !fed.some((written) => isWithin(key, written)));
  }

  checkIdle(keys: readonly string[]): void {
    this.checkOpen();
    if (this.#order.before(keys).length > 0) throw notSync();
  }

  runSync<T>(keys: readonly string[], task: Task<T>): T {
    this.#context.refuseSync?.();
    this.checkIdle(keys);
    return runSync(task);
  }

  /** For a part of an operation: runs `task` after all that were started before it, and before all that are started later. */
  *alone<T>(task: Task<T>): Task<T> {
    if (inSyncTask()) this.checkOpen();
    return yield* inTurn(this.#order, EVERYTHING, inTurn(this.#unordered, EVERYTHING, task));
  }

  /** For an operation that waits for no other, but must not meet a task that runs alone. It must not wait for the caller's code. */
  unordered<T>(task: Task<T>): Task<T> {
    return inTurn(this.#unordered, [`${this.#unorderedCount++}`], task);
  }

  /** Throws what must stop the commit. */
  checkFit(): void {
    const failure = this.#failures.find(({ watch }) => !watch.isHandled) ?? this.#doom;
    if (failure) throw failure.error;
  }

  /** Runs a task whose failure leaves the transaction unfit to commit, even if the caller catches it. */
  *vital<T>(what: string, task: Task<T>): Task<T> {
    const outcome = yield* attempt(task);
    if (!outcome.ok) {
      const message = `the transaction was aborted, because ${what} failed: ${messageOf(outcome.error)}`;
      this.#doom ??= { error: new ExactFsError('EXACTFS_ABORTED', message, { cause: outcome.error }) };
    }
    return unwrap(outcome);
  }

  /** Calls `prepare` when the body has ended, and runs its task when no operation is under way. Gives a way to cancel. */
  beforeCommit(prepare: () => Task<void>): () => void {
    this.#beforeCommit.add(prepare);
    return () => void this.#beforeCommit.delete(prepare);
  }

  /** Waits for every operation, and throws what must stop the commit. */
  *drain(): Task<void> {
    const tasks: Task<void>[] = [];
    while (this.#running.size + this.#beforeCommit.size + tasks.length > 0) {
      for (const prepare of this.#beforeCommit) tasks.push(prepare());
      this.#beforeCommit.clear();
      if (!this.isSync) {
        yield* settle(Promise.all(this.#running.keys()));
        // Whoever waited for one of them may be about to start another.
        yield* settle(new Promise((resolve) => timers.setImmediate(resolve)));
      }
      if (this.#running.size === 0) yield* tasks.shift() ?? [];
    }
    this.checkFit();
  }

  /** Refuses new operations, and waits until none touches the disk. */
  *close(): Task<void> {
    this.#isOpen = false;
    this.#stopper?.abort(finished(this.ending));
    const running = [...this.#running].filter(([, { isNested }]) => !isNested);
    if (running.length > 0) yield* settle(Promise.all(running.map(([ended]) => ended)));
  }

  *#whileOpen<T>(task: Task<T>): Task<T> {
    this.checkOpen();
    return yield* task;
  }
}

function finished(ending: string): ExactFsError {
  const message = `this transaction has finished: it had ${ending} before this call, which did nothing. Is an \`await\` missing? Use \`tr\` only inside its callback`;
  return new ExactFsError('EXACTFS_CLOSED', message);
}
