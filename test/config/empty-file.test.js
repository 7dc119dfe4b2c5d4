// Another program saves the file by emptying it and then writing to it.
import fs from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { start } from '../support/processes.js';
import { intercept, manualClock } from '../support/seam.js';
import { setUp } from './support.js';

const defaults = { port: 0 };
const setHost = (draft) => void Object.assign(draft, { host: 'h' });
const until = (check) => vi.waitFor(check, { timeout: 30_000, interval: 2 });

/** Empties the file, and fills it once the library has looked at it a few times, however long that takes. */
function saveAround(path, text) {
  manualClock();
  vi.spyOn(Date, 'now').mockReturnValue(Date.now());
  onTestFinished(() => vi.restoreAllMocks());
  fs.truncateSync(path);
  let looks = 0;
  intercept((name, [target], proceed) => {
    if (name === 'stat' && target === path && ++looks === 6) fs.writeFileSync(path, text);
    return proceed();
  });
}

/** A real shell that has emptied the file for `command > file`, and writes when told. The file's age is made long. */
async function slowSave(path, text) {
  const shell = start(['sh', '-c', 'exec 3>"$1"; echo emptied; read go; printf %s "$2" >&3', 'sh', path, text]);
  onTestFinished(() => shell.kill());
  await shell.line();
  fs.utimesSync(path, 1e9, 1e9);
  return () => [shell.child.stdin.end('\n'), shell.ended][1];
}

test.each(['update', 'updateSync'])('%s waits for the save, and changes what was saved', async (update) => {
  const { path, settings, text } = setUp('{ "port": 1 }', { defaults });
  saveAround(path, '{ "port": 2 }');
  const change = vi.fn(setHost);
  await settings[update](change);
  expect([JSON.parse(text()), change.mock.calls.length]).toEqual([{ port: 2, host: 'h' }, 1]);
});

test('updates that wait together keep their order', async () => {
  const { path, settings } = setUp('{}');
  saveAround(path, '{ "list": [0] }');
  await Promise.all([1, 2, 3].map((item) => settings.update((draft) => void draft.list.push(item))));
  expect(await settings.get()).toEqual({ list: [0, 1, 2, 3] });
});

test.each(['get', 'getSync'])('%s gives what was saved, not the defaults', async (get) => {
  const { path, settings } = setUp('{ "port": 1 }', { defaults });
  saveAround(path, '{ "port": 2 }');
  expect(await settings[get]()).toEqual({ port: 2 });
});

test('a watch that starts during a save does not announce the defaults', async () => {
  const { path, settings } = setUp('{ "port": 1 }', { defaults });
  saveAround(path, '{ "port": 2 }');
  const heard = [];
  onTestFinished(
    settings.watch((value) => heard.push(value), { onError: (error) => heard.push(error), pollInterval: 5 }),
  );
  await until(() => expect(heard).toEqual([{ port: 2 }]));
});

test('however long another program takes to write, an update and a watch wait for it', async () => {
  const { path, settings, text } = setUp('{ "port": 1 }', { defaults });
  const heard = [];
  onTestFinished(settings.watch(({ port }) => heard.push(port)));
  await until(() => expect(heard).toEqual([1]));
  const finish = await slowSave(path, '{ "port": 2 }');
  await expect(settings.update(setHost, { timeout: 50 })).rejects.toMatchObject({ code: 'EXACTFS_BUSY', path });
  const updated = settings.update(setHost);
  await delay(300);
  await finish();
  await updated;
  await until(() => expect(heard.at(-1)).toBe(2));
  expect([JSON.parse(text()), heard.includes(0)]).toEqual([{ port: 2, host: 'h' }, false]);
});

test.each([
  ['long ago', -3600],
  ['just now', 0],
  ['by a clock that is ahead', 3600],
])('a file that was emptied %s, and stays so, has the defaults and can be updated', async (_, offset) => {
  const time = Date.now() / 1000 + offset;
  const { path, settings } = setUp('', { defaults });
  fs.utimesSync(path, time, time);
  expect(await settings.get()).toEqual(defaults);
  expect(await settings.update(setHost)).toEqual({ port: 0, host: 'h' });
});
