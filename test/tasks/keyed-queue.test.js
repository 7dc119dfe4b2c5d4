import { expect, test } from 'vitest';
import { KeyedQueue } from '../../lib/tasks/keyed-queue.ts';
import { immediately, runAsync } from '../../lib/tasks/task.ts';

const hasCome = (turn) => runAsync(turn.wait(undefined, 0));

test('a call waits for those on its key, above it and below it, and for no others', async () => {
  const queue = new KeyedQueue((key) => (key.includes('/') ? [key.split('/')[0]] : []));
  const turns = ['a/1', 'a/2', 'b', 'a', 'a/3'].map((key) => queue.join([key]));
  expect(await Promise.all(turns.map(hasCome))).toEqual([true, true, true, false, false]);
  turns[0].leave();
  turns[0].leave();
  expect(await hasCome(turns[3])).toBe(false);
  turns[1].leave();
  expect(await Promise.all(turns.slice(3).map(hasCome))).toEqual([true, false]);
  for (const turn of turns) turn.leave();
  expect(queue.before(['a', 'b'])).toEqual([]);
});

test('calls that give up do not run, and let no later call overtake', async () => {
  const queue = new KeyedQueue();
  const ran = [];
  const note = (name) => immediately(() => ran.push(name));
  const first = queue.join(['a']);
  const controller = new AbortController();
  const quitters = Array.from({ length: 20_000 }, () => queue.run(['a'], note('quitter'), controller.signal));
  const last = queue.run(['a'], note('last'));
  controller.abort('stop');
  expect(new Set((await Promise.allSettled(quitters)).map(({ reason }) => reason))).toEqual(new Set(['stop']));
  expect(ran).toEqual([]);
  first.leave();
  await last;
  expect([ran, queue.before(['a'])]).toEqual([['last'], []]);
});
