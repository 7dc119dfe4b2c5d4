import fs from 'node:fs';
import { join } from 'node:path';
import { BlobCache, LeaseState } from 'exactfs';
import { vi } from 'vitest';
import { timers } from '../../../lib/tasks/runtime.ts';
import { scratch } from '../../support/scratch.js';
import { manualClock, override } from '../../support/seam.js';

export const HOUR = 3600_000;

/** The name that exactfs would give a lease, made from a word. */
export const leaseName = (word) => Buffer.from(word).toString('hex').padEnd(32, '0');

export const namesIn = (folder) => (fs.existsSync(folder) ? fs.readdirSync(folder).sort() : []);

export function backdate(path, milliseconds) {
  const time = new Date(Date.now() - milliseconds);
  fs.utimesSync(path, time, time);
}

/** A state and a cache in a scratch folder. What they report is collected in `faults`. */
export function setUp({ staleAfter, ...limits } = {}) {
  const root = scratch();
  const [stateDir, cacheDir] = [join(root, 'state'), join(root, 'cache')];
  const faults = [];
  const onError = (error) => void faults.push(error);
  return {
    root,
    stateDir,
    cacheDir,
    faults,
    state: new LeaseState(stateDir, { staleAfter, onError }),
    cache: new BlobCache(cacheDir, { ...limits, onError }),
    leases: () => namesIn(join(stateDir, 'pending')),
    /** Temp files too, but for a clock reading: on a busy machine a sweep can outlast the miss that began it. */
    blobs: () =>
      namesIn(cacheDir)
        .filter((name) => !name.startsWith('.clock.'))
        .map((name) => join(cacheDir, name)),
    /** What a killed writer leaves. */
    abandonLease(age = 0, word = 'lease') {
      const name = leaseName(word);
      fs.mkdirSync(join(stateDir, 'pending'), { recursive: true });
      fs.writeFileSync(join(stateDir, 'pending', name), '');
      backdate(join(stateDir, 'pending', name), age);
    },
  };
}

/** A promise, with `open` to fulfil it. */
export function gate() {
  let open;
  const promise = new Promise((resolve) => {
    open = resolve;
  });
  return Object.assign(promise, { open });
}

/** Takes a lease, and gives the function that ends it. */
export async function hold(state) {
  const [taken, ending] = [gate(), gate()];
  const done = state.withLease(() => {
    taken.open();
    return ending;
  });
  await Promise.race([taken, done]);
  return () => {
    ending.open();
    return done;
  };
}

export const nextTurn = () => new Promise((resolve) => setImmediate(resolve));

export const until = (condition) => vi.waitUntil(condition, { timeout: 60_000, interval: 2 });

export const notCalled = () => {
  throw new Error('produce was called');
};

/** Simulated time. `pass` moves the clocks alone, as a stall does; `fire` runs the timers that are set. */
export function simulatedTime() {
  const advance = manualClock();
  const pending = new Set();
  override(timers, {
    setTimeout(run) {
      const timer = { run, unref: () => timer };
      pending.add(timer);
      return timer;
    },
    clearTimeout: (timer) => pending.delete(timer),
  });
  return {
    pass(disk, milliseconds) {
      disk.time += milliseconds;
      advance(milliseconds);
    },
    forgetTimers: () => pending.clear(),
    async fire() {
      for (const timer of [...pending]) if (pending.delete(timer)) timer.run();
      await nextTurn();
    },
  };
}
