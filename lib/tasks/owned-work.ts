// awaiters.ts for code that is written with promises.
import { awaiters, nameRun } from './awaiters.js';
import { type Run, runAsync, settle, type Task } from './task.js';

const owners = new WeakMap<Run, object>();

function* owned<T>(owner: object, work: () => Promise<T>): Task<T> {
  owners.set(nameRun() as Run, owner);
  return yield* settle(work());
}

/** Runs `work`, so that all that it awaits finds `owner` among its {@link awaitingOwners}. */
export function runOwned<T>(owner: object, work: () => Promise<T>): Promise<T> {
  return runAsync(owned(owner, work));
}

/** The owners of the work that cannot go on until the caller has ended. */
export async function awaitingOwners(): Promise<unknown[]> {
  return (await runAsync(awaiters())).map((run) => owners.get(run));
}
