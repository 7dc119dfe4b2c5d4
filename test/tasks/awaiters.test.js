import { setTimeout as delay } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { awaiters, nameRun } from '../../lib/tasks/awaiters.ts';
import { sleep } from '../../lib/tasks/concurrent.ts';
import { runAsync, runSync, settle } from '../../lib/tasks/task.ts';

function* holding(body, runs = []) {
  runs.push(nameRun());
  return yield* settle(body());
}

/** Whether a call that `use` makes finds the task whose callback `use` is. It asks twice, as a waiter does. */
async function isFound(use) {
  const runs = [];
  const answer = {};
  const answered = new Promise((resolve) => Object.assign(answer, { resolve }));
  function* ask() {
    yield* sleep(1);
    yield* awaiters();
    yield* sleep(1);
    answer.resolve((yield* awaiters()).includes(runs[0]));
  }
  await runAsync(holding(() => use(() => runAsync(ask()), answered), runs));
  return answered;
}

test.each([
  ['returns', (call) => call()],
  ['awaits', async (call) => void (await call())],
  ['awaits through then, catch and finally', (call) => call().then(String).catch(String).finally(String)],
  ['awaits with Promise.all', (call) => Promise.all([call(), delay(1)])],
  ['awaits with Promise.allSettled', (call) => Promise.allSettled([call()])],
  ['awaits through another named task', (call) => runAsync(holding(call))],
])('a task is found by a call that its callback %s', async (_name, use) => {
  expect(await isFound(use)).toBe(true);
});

test.each([
  ['only starts', (call, answered) => void call() ?? answered],
  ['only listens to', (call, answered) => void call().then(String) ?? answered],
  ['leaves to another function to await', (call, answered) => void (async () => await call())() ?? answered],
  ['can do without', (call, answered) => Promise.any([call(), answered])],
])('a task is not found by a call that its callback %s', async (_name, use) => {
  expect(await isFound(use)).toBe(false);
});

test("asking changes neither a task's outcome nor the settings of Error", async () => {
  const before = [Error.stackTraceLimit, Error.prepareStackTrace];
  function* ask(end) {
    yield* awaiters();
    return end();
  }
  expect(await runAsync(holding(() => runAsync(ask(() => 7))))).toBe(7);
  await expect(runAsync(holding(() => runAsync(ask(() => JSON.parse('{')))))).rejects.toThrow(SyntaxError);
  expect([Error.stackTraceLimit, Error.prepareStackTrace, runSync(awaiters())]).toEqual([...before, []]);
});
