// Work side by side, and waiting. Under the sync driver, everything here runs in order.

import { timers } from './runtime.js';
import { inSyncTask, perform, runAsync, settle, type Task } from './task.js';

/** Enough to keep Node's thread pool busy, and few enough for a descriptor limit of 128. */
const WIDTH = 16;

interface Mapping<I, R> {
  readonly items: readonly I[];
  readonly work: (item: I, index: number) => Task<R>;
  readonly results: R[];
  next: number;
  failure: { readonly error: unknown } | undefined;
}

function* workThrough<I, R>(mapping: Mapping<I, R>): Task<void> {
  while (mapping.next < mapping.items.length && !mapping.failure) {
    const index = mapping.next++;
    try {
      mapping.results[index] = yield* mapping.work(mapping.items[index] as I, index);
    } catch (error) {
      mapping.failure ??= { error };
    }
  }
}

/** Maps `items`, `width` at a time. After a failure it starts no more, and throws once the running ones have ended. */
export function* mapTasks<I, R>(
  items: readonly I[],
  work: (item: I, index: number) => Task<R>,
  width: number = WIDTH,
): Task<R[]> {
  const mapping: Mapping<I, R> = { items, work, results: new Array<R>(items.length), next: 0, failure: undefined };
  const count = inSyncTask() ? 1 : Math.min(width, items.length);
  if (count <= 1) yield* workThrough(mapping);
  else {
    const workers: Promise<void>[] = [];
    while (workers.length < count) workers.push(runAsync(workThrough(mapping)));
    yield* settle(Promise.all(workers));
  }
  if (mapping.failure) throw mapping.failure.error;
  return mapping.results;
}

/** Runs independent tasks side by side. */
export function together<T extends unknown[]>(...tasks: { [K in keyof T]: Task<T[K]> }): Task<T> {
  return mapTasks(tasks as Task<unknown>[], (task) => task) as Task<T>;
}

function blockFor(milliseconds: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
}

export function sleep(milliseconds: number): Task<void> {
  return perform({
    sync: () => blockFor(milliseconds),
    async: (done) => void timers.setTimeout(done, milliseconds),
  });
}

const abortListeners = new WeakMap<AbortSignal, Set<() => void>>();

function tellListeners(this: AbortSignal): void {
  for (const listener of abortListeners.get(this) ?? []) listener();
}

/** Listens until the returned function is called. All share one listener, since Node warns of a leak at eleven. */
export function whenAborted(signal: AbortSignal, listener: () => void): () => void {
  const listeners = abortListeners.get(signal) ?? new Set();
  abortListeners.set(signal, listeners);
  if (listeners.size === 0) signal.addEventListener('abort', tellListeners);
  listeners.add(listener);
  return () => {
    listeners.delete(listener);
    if (listeners.size === 0) signal.removeEventListener('abort', tellListeners);
  };
}

/** Waits for `promise`, but no longer than `milliseconds` (then it gives `undefined`) or until `signal` aborts. */
export function waitFor<T>(
  promise: PromiseLike<T>,
  signal?: AbortSignal,
  milliseconds: number = Number.POSITIVE_INFINITY,
): Promise<T | undefined> {
  let timer: NodeJS.Timeout | undefined;
  let stopListening: (() => void) | undefined;
  return new Promise<T | undefined>((resolve, reject) => {
    promise.then(resolve, reject);
    if (signal?.aborted) reject(signal.reason);
    else if (signal) stopListening = whenAborted(signal, () => reject(signal.reason));
    if (milliseconds < 2 ** 31) timer = timers.setTimeout(resolve, milliseconds, undefined);
  }).finally(() => {
    timers.clearTimeout(timer);
    stopListening?.();
  });
}

let admitted = 0;
const waiting = new Set<() => void>();

/**
 * Keeps a burst of calls from using up the process's descriptors. `task` must not wait for the caller's code, nor for
 * another throttled task: either could be waiting behind it.
 */
export function* throttled<T>(task: Task<T>): Task<T> {
  if (inSyncTask()) return yield* task;
  if (admitted < 2 * WIDTH) admitted++;
  else yield* settle(new Promise<void>((resolve) => waiting.add(resolve)));
  try {
    return yield* task;
  } finally {
    if (!wakeFirst(waiting)) admitted--;
  }
}

export function wakeFirst(sleepers: Set<() => void>): boolean {
  for (const wake of sleepers) {
    sleepers.delete(wake);
    wake();
    return true;
  }
  return false;
}
