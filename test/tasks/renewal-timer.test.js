import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { RenewalTimer } from '../../lib/tasks/renewal-timer.js';
import { timers } from '../../lib/tasks/runtime.js';

const real = { ...timers };

beforeEach(() => {
  vi.useFakeTimers({ now: 0 });
  Object.assign(timers, { setTimeout, clearTimeout });
});

afterEach(() => {
  Object.assign(timers, real);
  vi.useRealTimers();
});

/** A timer whose renewals take `durations`, one each, and the times at which they began. */
function renewing(interval, ...durations) {
  const began = [];
  const timer = new RenewalTimer(interval, () => {
    began.push(Date.now());
    return new Promise((resolve) => setTimeout(resolve, durations.shift() ?? 1));
  });
  return { timer, began };
}

test('the interval counts from when a renewal began, and a slow one is followed at once, never overlapped', async () => {
  const { began } = renewing(100, 30, 250);
  await vi.advanceTimersByTimeAsync(600);
  expect(began).toEqual([100, 200, 450, 550]);
});

test('a moved renewal is followed by the usual interval', async () => {
  const { timer, began } = renewing(100);
  timer.renewIn(10);
  await vi.advanceTimersByTimeAsync(250);
  expect(began).toEqual([10, 110, 210]);
});

test('stopping gives the renewal under way, and nothing starts another', async () => {
  const { timer, began } = renewing(100, 250);
  await vi.advanceTimersByTimeAsync(300);
  const ended = timer.stop().then(() => Date.now());
  timer.renewIn(1);
  await vi.advanceTimersByTimeAsync(1000);
  expect(await ended).toBe(350);
  expect(began).toEqual([100]);
  expect(timer.stop()).toBeUndefined();
});

test('an interval too long for a timer does not make it fire at once', async () => {
  const { began } = renewing(Infinity);
  await vi.advanceTimersByTimeAsync(1000);
  expect(began).toEqual([]);
});
