// Which other tasks cannot go on until this one has ended.
//
// An async context cannot tell: a call that is merely started in a callback has the same context as one that the
// callback awaits. But V8 follows the chain of awaits to write an async stack trace. So a task that may be asked for
// awaits under a function name of its own, and the asker looks for such names in a trace. Nothing is paid until someone
// asks. The chain ends at a promise with two listeners, and on an engine without such traces: then no one is found.
import { currentRun, type Done, type Run, runAsync, settle, type Task } from './task.js';

/** The named runs that are awaiting a promise now. */
const awaiting = new Map<string, Run>();
const owners = new WeakMap<Run, object>();
let lastName = 0;

/** Milliseconds between two looks of a long wait. */
export const RAREST_LOOK = 1000;

/** Lets {@link awaiters} find the task that calls this, whenever it is in `settle`. A sync task awaits nothing. */
export function nameRun(): Run | undefined {
  const run = currentRun();
  if (!run || run.await) return run;
  // Many runs never await anything, and naming a function is not cheap.
  run.await = (value, done, fail) => {
    run.await = namedAwait(run);
    run.await(value, done, fail);
  };
  return run;
}

function namedAwait(run: Run): NonNullable<Run['await']> {
  const name = `exactfs_awaiter_${++lastName}`;
  const named = async (value: PromiseLike<unknown>, done: Done<unknown>, fail: Done<never>): Promise<void> => {
    awaiting.set(name, run);
    let result: unknown;
    try {
      result = await value;
    } catch (error) {
      return fail(error);
    } finally {
      awaiting.delete(name);
    }
    done(null, result);
  };
  return Object.defineProperty(named, 'name', { value: name });
}

function namesOnStack(): unknown[] {
  const { stackTraceLimit, prepareStackTrace } = Error;
  // `Reflect.set` does not throw where `Error` is frozen.
  Reflect.set(Error, 'stackTraceLimit', 200);
  Reflect.set(Error, 'prepareStackTrace', (_: Error, sites: NodeJS.CallSite[]) =>
    sites.map((s) => s.getFunctionName()),
  );
  const names: unknown = new Error().stack;
  Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
  Reflect.set(Error, 'prepareStackTrace', prepareStackTrace);
  return Array.isArray(names) ? names : [];
}

/** A trace goes on to those who await the running function, so the run's promise is first made to follow one. */
function awaiterOf(run: Run): Promise<Run | undefined> {
  return new Promise((answer) => {
    const { resolve } = run;
    const rest = new Promise((resolve, reject) => Object.assign(run, { resolve, reject }));
    async function look(): Promise<unknown> {
      // V8 links the two promises in a microtask. A longer wait could leave an error of the run's unhandled.
      await undefined;
      await undefined;
      const names = namesOnStack();
      // `Promise.any` can go on without us.
      answer(names.includes('any') ? undefined : awaiting.get(names.at(-1) as string));
      return rest;
    }
    resolve(look());
  });
}

/** The named runs that are awaiting the task that calls this, or one that awaits it. */
export function* awaiters(): Task<Run[]> {
  const found: Run[] = [];
  for (let run = currentRun(); run; ) {
    run = yield* settle(awaiterOf(run));
    if (!run || found.includes(run)) break;
    found.push(run);
  }
  return found;
}

/**
 * Whether one of `suspects` awaits the calling task. It may begin to at any time, so this looks again and again, until
 * none is left or `wait` gives `true` within the milliseconds that it is given.
 */
export function* isAwaitedBy(
  suspects: () => (Run | undefined)[],
  wait: (milliseconds: number) => Task<boolean>,
): Task<boolean> {
  for (let pause = 1; suspects().length > 0; pause = Math.min(2 * pause, RAREST_LOOK)) {
    if ((yield* awaiters()).some((run) => suspects().includes(run))) return true;
    if (yield* wait(pause)) break;
  }
  return false;
}

function* owned<T>(owner: object, work: () => Promise<T>): Task<T> {
  owners.set(nameRun() as Run, owner);
  return yield* settle(work());
}

/** For code that is written with promises: runs `work`, so that all that it awaits finds `owner` in {@link awaitingOwners}. */
export function runOwned<T>(owner: object, work: () => Promise<T>): Promise<T> {
  return runAsync(owned(owner, work));
}

/** The owners of the work that cannot go on until the caller has ended. */
export async function awaitingOwners(): Promise<unknown[]> {
  return (await runAsync(awaiters())).map((run) => owners.get(run));
}
