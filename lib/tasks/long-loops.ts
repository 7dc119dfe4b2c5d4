// Long computations in an async call, cut up so that the event loop keeps turning.
import { timers } from './runtime.js';
import { perform, type Task } from './task.js';

/** A few milliseconds' worth of entries. */
const STRIDE = 4096;

export function yieldToEventLoop(): Task<void> {
  return perform({ sync() {}, async: (done) => void timers.setImmediate(done) });
}

/** Visits every item. `visit` gives the number of entries that it dealt with, if that is not one. */
export function* forEachYielding<T>(items: Iterable<T>, visit: (item: T) => unknown): Task<void> {
  let work = 0;
  for (const item of items) {
    const weight = visit(item);
    work += typeof weight === 'number' ? weight : 1;
    if (work < STRIDE) continue;
    work = 0;
    yield* yieldToEventLoop();
  }
}

/** Sorts in place. The last pass finds runs that are in order already, and has only to merge them. */
export function* sortYielding(paths: string[]): Task<void> {
  for (let start = 0; start + STRIDE < paths.length; start += STRIDE) {
    paths.splice(start, STRIDE, ...paths.slice(start, start + STRIDE).sort());
    yield* yieldToEventLoop();
  }
  paths.sort();
}
