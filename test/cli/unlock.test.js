import fs from 'node:fs';
import { join } from 'node:path';
import { acquireLock } from 'exactfs';
import { expect, onTestFinished, test } from 'vitest';
import { tree } from '../store/support/tree.js';
import { nodeCommand, start } from '../support/processes.js';
import { scratch } from '../support/scratch.js';
import { committed, json } from './support.js';

async function holder(root, protocol) {
  const hold = ({ exactfs }, root, protocol) =>
    new exactfs.FileStore(root, { locks: ['wlock'], protocol, staleAfter: 2000 }).transaction(() => {
      console.log('holding');
      return new Promise((resolve) => setTimeout(resolve, 170_000));
    });
  const child = start(nodeCommand(hold, root, protocol));
  onTestFinished(() => child.kill());
  await child.line();
  return child;
}

test.each(['owner', 'heartbeat'])(
  'unlock refuses a live %s holder even with --force, and removes a dead one',
  async (protocol) => {
    const root = scratch();
    const child = await holder(root, protocol);
    expect(await json('inspect', root)).toMatchObject({
      exit: 0,
      state: 'running',
      locks: [{ protocol }, { protocol }],
    });
    expect(await json('unlock', root, '--force')).toMatchObject({
      exit: 4,
      error: { message: expect.stringContaining('is running') },
    });
    await child.kill();
    expect((await json('unlock', root, ...(protocol === 'owner' ? [] : ['--force']))).removed).toHaveLength(2);
    expect(fs.readdirSync(root, { recursive: true }).filter((name) => name.includes('lock'))).toEqual([]);
  },
);

test("unlock needs --force for another host's lock", async () => {
  const root = committed();
  fs.symlinkSync('elsewhere:12', join(root, 'wlock'));
  expect(await json('unlock', root)).toMatchObject({
    exit: 4,
    error: { message: expect.stringMatching(/pid 12 on elsewhere.*--force/) },
  });
  expect(await json('unlock', root, '--force')).toMatchObject({ exit: 0, removed: [{ host: 'elsewhere', pid: 12 }] });
  expect(tree(root)).toEqual({ a: 'new' });
});

test('unlock does not take an ordinary file for a lock', async () => {
  const root = committed();
  expect(await json('unlock', root, '--force', '--lock', 'a')).toMatchObject({
    exit: 4,
    error: { message: expect.stringContaining('not a lock') },
  });
  expect(tree(root)).toEqual({ a: 'new' });
});

test("unlock takes a lock's own path, and clears a break lock that is in its way", async () => {
  const root = scratch({ 'Gemfile.lock': 'GEM\n', lock: 'elsewhere:12', 'lock.break': 'elsewhere:13' });
  const path = join(root, 'lock');
  expect(await json('unlock', path)).toMatchObject({ exit: 4 });
  expect(await json('unlock', path, '--force')).toMatchObject({ exit: 0, removed: [{ path, pid: 12 }] });
  expect(await json('unlock', join(root, 'Gemfile.lock'), '--force')).toMatchObject({ exit: 4 });
  expect(await json('unlock', path)).toMatchObject({ exit: 0, removed: [] });
  expect(fs.readdirSync(root)).toEqual(['Gemfile.lock']);
});

test('unlock takes the path of a heartbeat lock', async () => {
  const path = join(scratch(), 'data.lock');
  fs.mkdirSync(path);
  fs.utimesSync(path, 1, 1);
  expect(await json('unlock', path, '--stale-after', '2000')).toMatchObject({
    exit: 0,
    removed: [{ protocol: 'heartbeat' }],
  });
  expect(fs.existsSync(path)).toBe(false);
});

test.each([
  ['a file', { app: 'text' }, 'owner'],
  ['a folder', { 'app/file': '' }, 'owner'],
  ['a name with nothing there', {}, 'heartbeat'],
])('inspect and unlock find the lock of %s by either path', async (_, files, protocol) => {
  const app = join(scratch(files), 'app');
  const lock = await acquireLock(`${app}.lock`, { protocol, staleAfter: 2000 });
  for (const path of [app, lock.path]) {
    expect(await json('inspect', path)).toMatchObject({ exit: 0, locks: [{ path: lock.path, protocol }] });
  }
  expect(await json('unlock', app, '--stale-after', '2000')).toMatchObject({ exit: 4, error: { path: lock.path } });
  await lock.release();
  expect(await json('inspect', lock.path)).toMatchObject({ exit: 0, locks: [] });
  expect(await json('inspect', `${app}-typo`)).toMatchObject({ exit: 1, error: { code: 'ENOENT' } });
});
