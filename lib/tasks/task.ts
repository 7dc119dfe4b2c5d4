// An algorithm is a generator that yields steps. `runSync` and `runAsync` are the two ways to carry it out.
//
// On a hot path, declare generators at the top level or as methods: V8 gives a `function*` inside another function a
// new prototype at every call, which costs about as much as a stat.
import { ExactFsError, markCommitted } from '../errors/errors.js';

export type Done<R> = (error: unknown, result?: R) => void;

/** One thing to wait for. `async` calls `done` once, and never before it has returned. */
export interface AsyncStep<T> {
  async(done: Done<T>, fail: (error: unknown) => void): void;
}

export interface TwinStep<T> extends AsyncStep<T> {
  sync(): T;
}

export type Task<T> = Generator<AsyncStep<unknown>, T, unknown>;

/** Whether the innermost driver that is running now is `runSync`. */
let isBlocking = false;

/** Inside a task: whether it runs under `runSync`, where a step may as well be made on the spot as be yielded. */
export function inSyncTask(): boolean {
  return isBlocking;
}

/** One task under `runAsync`. Only awaiters.ts has a use for it. */
export interface Run {
  /** What ends its promise. */
  resolve(value: unknown): void;
  reject(error: unknown): void;
  /** If set, `settle` awaits through it. */
  await?: (value: PromiseLike<unknown>, done: Done<unknown>, fail: Done<never>) => void;
}

let running: Run | undefined;

export function currentRun(): Run | undefined {
  return isBlocking ? undefined : running;
}

export function* perform<T>(step: TwinStep<T>): Task<T> {
  return isBlocking ? step.sync() : ((yield step) as T);
}

/** A task that waits for nothing. */
// biome-ignore lint/correctness/useYield: it stands where a task is expected
export function* immediately<T>(work: () => T): Task<T> {
  return work();
}

export function isSync(): Task<boolean> {
  return immediately(inSyncTask);
}

/** Every step is made where it is asked for, so the task runs to its end without once being suspended. */
export function runSync<T>(task: Task<T>): T {
  const outer = isBlocking;
  isBlocking = true;
  try {
    const end = task.next();
    if (!end.done) throw new Error('a step was yielded without `perform`');
    return end.value;
  } finally {
    isBlocking = outer;
  }
}

/** Starts the task at once. Callbacks drive it, since a promise for each step would cost more than some steps do. */
export function runAsync<T>(task: Task<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const run: Run = { resolve, reject, await: undefined };
    const fail = (error: unknown): void => advance(true, error);
    const done: Done<unknown> = (error, result) => (error ? fail(error) : advance(false, result));
    function advance(failed: boolean, value: unknown): void {
      const outer = isBlocking;
      const outerRun = running;
      let next: IteratorResult<AsyncStep<unknown>, T>;
      isBlocking = false;
      running = run;
      try {
        next = failed ? task.throw(value) : task.next(value);
      } catch (error) {
        run.reject(error);
        return;
      } finally {
        running = outerRun;
        isBlocking = outer;
      }
      try {
        if (next.done) run.resolve(next.value);
        else next.value.async(done, fail);
      } catch (error) {
        fail(error);
      }
    }
    advance(false, undefined);
  });
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as { then?: unknown } | null | undefined)?.then === 'function';
}

/** Awaits what `source` (a callback, say) returned. Sync code cannot, so there a promise is an error. */
export function* settle<T>(value: T | PromiseLike<T>, source = 'the callback'): Task<T> {
  if (!isThenable(value)) return value;
  const through = running?.await;
  return yield* perform<T>({
    sync() {
      // The error below reports the mistake; whatever the promise does later must not also crash the process.
      value.then(undefined, () => {});
      throw new ExactFsError('EXACTFS_NOT_SYNC', `${source} returned a promise in a Sync call; use the async form`);
    },
    async(done, fail) {
      if (through) through(value, done as Done<unknown>, fail);
      else Promise.resolve(value).then((result) => done(null, result as T), fail);
    },
  });
}

/** Runs `task`, then `cleanUp`. If both fail, the first error is the one that the caller needs. */
export function* withCleanUp<T>(task: Task<T>, cleanUp: () => Task<unknown>): Task<T> {
  let result: T;
  try {
    result = yield* task;
  } catch (error) {
    yield* attempt(cleanUp());
    throw error;
  }
  yield* cleanUp();
  return result;
}

/** Runs what is left to do after a commit point. Its errors carry `committed: true`. */
export function* afterCommit<T>(task: Task<T>): Task<T> {
  try {
    return yield* task;
  } catch (error) {
    throw markCommitted(error);
  }
}

export type Outcome<T> = { ok: true; value: T } | { ok: false; error: unknown };

export function* attempt<T>(task: Task<T>): Task<Outcome<T>> {
  try {
    return { ok: true, value: yield* task };
  } catch (error) {
    return { ok: false, error };
  }
}

export function unwrap<T>(outcome: Outcome<T>): T {
  if (!outcome.ok) throw outcome.error;
  return outcome.value;
}
