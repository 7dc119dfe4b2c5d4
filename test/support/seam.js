// Fault injection, call counts and simulated clocks, all put in at lib/io/system.ts for the running test.
import fs from 'node:fs';
import { onTestFinished } from 'vitest';
import { calls, clock } from '../../lib/io/system.ts';

/** Replaces properties of `object` until the returned function is called, or the test ends. */
export function override(object, replacements) {
  const originals = Object.fromEntries(Object.keys(replacements).map((key) => [key, object[key]]));
  Object.assign(object, replacements);
  let active = true;
  const restore = () => {
    if (active) Object.assign(object, originals);
    active = false;
  };
  onTestFinished(restore);
  return restore;
}

/**
 * Sends every system call through `handler(name, args, proceed)`, which is synchronous and gives the call's result.
 * `proceed()` makes the real call, or `proceed(...otherArgs)` another. An async call runs `turnsFor(name)` turns of the
 * event loop later.
 */
export function intercept(handler, turnsFor = () => 1) {
  const after = (turns, run) => setImmediate(turns > 1 ? () => after(turns - 1, run) : run);
  const wrapped = Object.entries(calls).map(([name, real]) => {
    const sync = (...args) => handler(name, args, (...other) => real.sync(...(other.length > 0 ? other : args)));
    const async = (done, ...args) =>
      after(turnsFor(name), () => {
        let result;
        try {
          result = sync(...args);
        } catch (error) {
          return done(error);
        }
        done(null, result);
      });
    return [name, { sync, async }];
  });
  return override(calls, Object.fromEntries(wrapped));
}

export function osFailure(code, syscall) {
  return Object.assign(new Error(`${code}: injected, ${syscall}`), { code, syscall });
}

/** Makes calls of this name fail with `code` whenever `when(...args)` says so. */
export function failCalls(target, code, when = () => true) {
  return intercept((name, args, proceed) => {
    if (name !== target || !when(...args)) return proceed();
    // A failed close frees the descriptor all the same.
    if (name === 'close') proceed();
    throw osFailure(code, name);
  });
}

/** The names of the calls made from now on. */
export function recordCalls() {
  const names = [];
  intercept((name, _args, proceed) => {
    names.push(name);
    return proceed();
  });
  return names;
}

/** Rounds a stat's times down to `tick` milliseconds, after shifting them by `skew`. */
export function coarsen(stats, tick = 1000, skew = 0) {
  for (const field of stats ? ['ctime', 'mtime'] : []) {
    const time = Math.floor((Number(stats[`${field}Ms`]) + skew) / tick) * tick;
    if (typeof stats.size !== 'bigint') stats[`${field}Ms`] = time;
    else Object.assign(stats, { [`${field}Ms`]: BigInt(time), [`${field}Ns`]: BigInt(time) * 1_000_000n });
  }
  // Filesystems reuse inode numbers at once, so nothing may lean on a new one.
  if (stats?.isFile()) stats.ino = typeof stats.ino === 'bigint' ? 1n : 1;
  return stats;
}

/** Makes the filesystem's clock coarse (and skewed) for the library. Gives a `stat` that sees the same, for controls. */
export function coarseClock({ tick = 1000, skew = 0 } = {}) {
  intercept((name, _args, proceed) => (/^[lf]?stat(Exact)?$/.test(name) ? coarsen(proceed(), tick, skew) : proceed()));
  return (path) => coarsen(fs.statSync(path, { throwIfNoEntry: false }), tick, skew);
}

/** Stops the library's monotonic clock. Gives a function that moves it on by some milliseconds. */
export function manualClock() {
  let now = clock.monotonic();
  override(clock, { monotonic: () => now });
  return (milliseconds) => {
    now += milliseconds;
  };
}
