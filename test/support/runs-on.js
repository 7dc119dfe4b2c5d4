import { TestRunner } from 'vitest';
import { needs } from './needs.js';

/**
 * Skips the running test on a system that it has no meaning on. `'posix'` is for modes, signals, FIFOs and shells, and
 * `'linux'` for /proc and for names that are not UTF-8. Unlike `needs`, it also serves a `test.each`.
 */
export function runsOn(system) {
  needs(TestRunner.getCurrentTest().context, system);
}
