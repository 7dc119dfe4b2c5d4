// What libuv does on macOS and Windows, played on this system, and writes that give no event.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { cachedFile, StatIndex } from 'exactfs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { host } from '../../lib/io/system.ts';
import { modes } from '../support/modes.js';
import { needs } from '../support/needs.js';
import { scratch } from '../support/scratch.js';
import { intercept, manualClock, osFailure, override, recordCalls } from '../support/seam.js';
import { CLEAN, changes, nextTick, put } from './support.js';

const until = (check) => vi.waitFor(check, { timeout: 30_000, interval: 5 });

/** Gives the list of the watches that are opened. */
function play(platform) {
  const watches = [];
  const watch = (path, recursive, send) => {
    const handle = { on: () => handle, close() {} };
    watches.push({ path, recursive, send });
    return handle;
  };
  override(host, { platform, watch });
  return watches;
}

async function watch(index, options) {
  const watcher = await index.watch(options);
  onTestFinished(() => watcher.close());
  return watcher;
}

test.each(['darwin', 'win32'])('on %s, a watched index has one recursive watch', async (platform) => {
  const root = scratch({ 'a/b/f': '1', 'c/f': '1' });
  const watches = play(platform);
  await watch(await StatIndex.open(root));
  expect(watches).toMatchObject([{ path: root, recursive: true }]);
});

test('on Windows, no watch is opened on a path with a short name', async () => {
  const top = scratch({ 'long name/f': '', 'NO_TWI~1/f': '' });
  fs.symlinkSync('long name', join(top, 'LONGNA~1'));
  const watches = play('win32');
  for (const name of ['LONGNA~1', 'NO_TWI~1']) await watch(await StatIndex.open(join(top, name)));
  expect(watches.map(({ path }) => path)).toEqual([join(top, 'long name')]);
});

test("on Windows, a cache's watch holds no folder open, and needs no poll to hear of a change", async () => {
  const root = scratch({ 'd/f': 'one' });
  const watches = play('win32');
  let last;
  const file = cachedFile(join(root, 'd/f'), (source) => source.exists && source.text());
  onTestFinished(file.watch((value) => (last = value), { pollInterval: Number.POSITIVE_INFINITY }));
  await until(() => expect(last).toBe('one'));
  put(root, 'd/f', 'other');
  await until(() => expect(last).toBe('other'));
  fs.renameSync(join(root, 'd'), join(root, 'e'));
  await until(() => expect(last).toBe(false));
  expect(watches).toEqual([]);
});

describe.each(modes)('$name', ({ call }) => {
  test('on Windows, stat and fstat may give different devices', async () => {
    const root = scratch({ a: '1' });
    nextTick();
    play('win32');
    const advance = manualClock();
    intercept((name, _args, proceed) => (name === 'fstat' ? Object.assign(proceed(), { dev: 12345 }) : proceed()));
    const index = await call(StatIndex, 'open', root);
    expect(await call(index, 'record')).toStrictEqual(changes({ added: ['a'] }));
    expect([await call(index, 'status'), index.counters.filesRead]).toStrictEqual([CLEAN, 1]);
    const file = cachedFile(join(root, 'a'), (source) => source.text());
    await call(file, 'get');
    advance(3000);
    await call(file, 'get');
    const made = recordCalls();
    expect([await call(file, 'get'), made]).toEqual(['1', ['stat']]);
  });

  test('on Windows, a scan waits once for all the files that other programs hold', async () => {
    const held = Array.from({ length: 40 }, (_, at) => `held-${at + 10}`);
    const root = scratch(Object.fromEntries(['brief', ...held].map((name) => [name, '1'])));
    play('win32');
    const tries = new Map();
    intercept((name, [path], proceed) => {
      // Like the page file, every other one refuses even a stat.
      const isHeld = name === (/[02468]$/.test(path) ? 'lstat' : 'open') && /held-\d+$/.test(path);
      if (!isHeld && !(name === 'lstat' && path.endsWith('brief'))) return proceed();
      tries.set(path, (tries.get(path) ?? 0) + 1);
      if (isHeld || tries.get(path) < 3) throw osFailure('EBUSY', name);
      return proceed();
    });
    const index = await call(StatIndex, 'open', root);
    expect(await call(index, 'record')).toStrictEqual(changes({ added: ['brief'], unreadable: held }));
    expect([...tries.values()].filter((count) => count > 3)).toHaveLength(1);
  });

  test('a watched index finds a write through mmap, which gives no event, after a while', async (context) => {
    needs(context, 'linux', 'python3');
    const root = scratch({ a: 'old' });
    const advance = manualClock();
    const index = await StatIndex.open(root);
    nextTick();
    await index.record();
    const { isLive } = await watch(index);
    const write = "import mmap; f = open('a', 'r+b'); m = mmap.mmap(f.fileno(), 0); m[:] = b'new'; m.flush()";
    execFileSync('python3', ['-c', write], { cwd: root });
    expect([isLive, await call(index, 'status')]).toStrictEqual([true, CLEAN]);
    advance(10_000);
    expect(await call(index, 'status')).toStrictEqual(changes({ modified: ['a'] }));
  });
});
