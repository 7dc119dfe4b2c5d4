import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { StatIndex } from 'exactfs';
import { describe, expect, test } from 'vitest';
import { calls } from '../../lib/io/system.ts';
import { modes } from '../support/modes.js';
import { needs } from '../support/needs.js';
import { inChild } from '../support/processes.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { failCalls, intercept, override } from '../support/seam.js';
import { before, CLEAN, changes, nextTick, put, recorded, sha256, simulatedClock } from './support.js';

const LARGE = Buffer.alloc(1_000_000, 'a');
const many = (count) => Object.fromEntries(Array.from({ length: count }, (_, at) => [`d${at % 3}/${at}`, `${at}`]));

describe.each(modes)('$name', ({ call, sync }) => {
  test.each([
    ['is rewritten', (path) => fs.writeFileSync(path, Buffer.alloc(LARGE.length, 'b'))],
    ['grows', (path) => fs.appendFileSync(path, 'b')],
    ['shrinks', (path) => fs.truncateSync(path, 10)],
  ])('a file that %s while it is hashed is not recorded', async (_, change) => {
    const root = scratch({ a: LARGE, b: '1' });
    nextTick();
    const index = await call(StatIndex, 'open', root);
    before('read', join(root, 'a'), () => change(join(root, 'a')), 2);
    expect(await call(index, 'record')).toStrictEqual(changes({ added: ['b'], unsettled: ['a'] }));
    expect(await call(index, 'status')).toStrictEqual(changes({ added: ['a'] }));
  });

  test('a file that changes after status has read it is modified', async () => {
    const { root, index } = await recorded(call, { a: 'old' });
    put(root, 'a', 'old');
    nextTick();
    before('fstat', join(root, 'a'), () => put(root, 'a', 'new'));
    expect(await call(index, 'status')).toStrictEqual(changes({ modified: ['a'] }));
  });

  test('a torn read that no stat shows is not clean afterwards', async () => {
    const root = scratch();
    const clock = simulatedClock(root);
    clock.write('a', LARGE);
    const control = clock.key('a');
    const index = await call(StatIndex, 'open', root);
    before('read', join(root, 'a'), () => clock.write('a', Buffer.alloc(LARGE.length, 'b')), 2);
    await call(index, 'record');
    clock.advance(5000);
    expect(clock.key('a')).toBe(control);
    expect(await call(index, 'status')).toStrictEqual(changes({ modified: ['a'] }));
  });

  test.each([
    ['lstat', 'd/a'],
    ['open', 'd/a'],
    ['readdir', 'd'],
  ])('what vanishes just before its %s is removed, or was never added', async (name, path) => {
    const { root, index } = await recorded(call, { 'd/a': 'old', b: '1' });
    for (const expected of [changes({ removed: ['d/a'] }), CLEAN]) {
      put(root, 'd/a', 'new');
      fs.utimesSync(join(root, 'd'), 1, 1);
      before(name, join(root, path), () => fs.rmSync(join(root, path), { recursive: true }));
      expect(await call(index, 'record')).toStrictEqual(expected);
    }
  });

  test.for([
    ['FIFO', (path) => execFileSync('mkfifo', [path])],
    ['folder', (path) => fs.mkdirSync(path)],
    ['symlink', (path) => fs.symlinkSync('b', path)],
  ])('a %s that takes the place of a file as it is opened is not read as that file', async ([, make], context) => {
    runsOn('posix');
    needs(context, 'mkfifo');
    const root = scratch({ a: '1', b: '2' });
    const index = await call(StatIndex, 'open', root);
    before('open', join(root, 'a'), () => {
      fs.rmSync(join(root, 'a'));
      make(join(root, 'a'));
    });
    expect(await call(index, 'record')).toStrictEqual(changes({ added: ['b'], unsettled: ['a'] }));
  });

  test.each([
    ['open', 'EACCES', 'd/a', undefined, 'd/a'],
    ['lstat', 'EIO', 'd/a', undefined, 'd/a'],
    ['lstat', 'EACCES', 'd', undefined, 'd'],
    ['readdir', 'EACCES', 'd', undefined, 'd'],
    ['readdir', 'EACCES', 'd', ['d'], 'd'],
    ['lstat', 'EACCES', 'd', ['d/a'], 'd/a'],
  ])(
    '%s failing with %s on %s (paths: %j) is reported, and loses no record',
    async (name, code, path, paths, shown) => {
      const { root, index } = await recorded(call, { 'd/a': 'old', 'd/e/b': '1' });
      put(root, 'd/a', 'new');
      // As a change of its mode would, this has the folder listed again.
      fs.utimesSync(join(root, 'd'), 1, 1);
      failCalls(name, code, (target) => target === join(root, path));
      for (const method of ['status', 'record']) {
        expect(await call(index, method, paths)).toStrictEqual(changes({ unreadable: [shown] }));
      }
      expect([index.paths(), index.entry('d/a').hash]).toEqual([['d/a', 'd/e/b'], sha256('old')]);
    },
  );

  test('real permissions make files unreadable, never removed', async () => {
    runsOn('posix');
    const root = scratch({ secret: '1', 'shut/a': '1', 'listed/a': '1', fine: '1' });
    fs.chmodSync(root, 0o755);
    const result = await inChild(
      async ({ exactfs: { StatIndex }, fs }, root, sync) => {
        const index = await StatIndex.open(root);
        await index.record();
        const modes = { secret: 0, shut: 0, listed: 0o444 };
        for (const [name, mode] of Object.entries(modes)) fs.chmodSync(`${root}/${name}`, mode);
        if (process.getuid() === 0) process.seteuid(65534);
        const found = await (sync ? index.recordSync() : index.record());
        const cause = await index.inspect('secret').catch((error) => error.code);
        process.seteuid(process.getuid());
        for (const name of Object.keys(modes)) fs.chmodSync(`${root}/${name}`, 0o755);
        return [found, cause, index.paths().length];
      },
      [root, sync],
    );
    expect(result).toEqual([changes({ unreadable: ['listed/a', 'secret', 'shut'] }), 'EACCES', 4]);
  });

  test('a failure that is not about one file ends the scan, and records nothing', async () => {
    const root = scratch({ a: '1', b: '2' });
    const index = await call(StatIndex, 'open', root);
    failCalls('open', 'ENOMEM', (path) => path === join(root, 'b'));
    await expect(call(index, 'record')).rejects.toMatchObject({ code: 'ENOMEM', path: join(root, 'b') });
    expect([index.paths(), fs.readdirSync(root).sort()]).toEqual([[], ['a', 'b']]);
  });

  test('progress counts up to the totals, also within one large file', async () => {
    const index = await call(StatIndex, 'open', scratch({ a: LARGE, b: '1', empty: '' }));
    const seen = [];
    await call(index, 'record', { onProgress: (progress) => seen.push(progress) });
    expect(seen[0]).toEqual({ filesSeen: 3, filesToRead: 0, filesRead: 0, bytesRead: 0 });
    expect(seen.at(-1)).toEqual({ filesSeen: 3, filesToRead: 2, filesRead: 2, bytesRead: LARGE.length + 1 });
    expect(seen.some(({ bytesRead }) => bytesRead > 1 && bytesRead < LARGE.length)).toBe(true);
    expect(index.entry('a').hash).toBe(sha256(LARGE));
  });

  test.each([
    ['in the walk', ({ filesSeen }) => filesSeen > 0],
    ['within a file', ({ bytesRead }) => bytesRead > 1000],
  ])('an abort %s stops at once, and leaves the index as it was', async (_, when) => {
    const { root, index } = await recorded(call, { gone: '1', 'd/a': '1' });
    fs.rmSync(join(root, 'gone'));
    put(root, 'd/a', '2');
    put(root, 'd/large', LARGE);
    const controller = new AbortController();
    const reason = new Error('enough');
    const options = { signal: controller.signal, onProgress: (progress) => when(progress) && controller.abort(reason) };
    await expect(call(index, 'record', '.', options)).rejects.toBe(reason);
    expect(index.counters.bytesRead).toBeLessThan(LARGE.length);
    await expect(call(index, 'status', [], options)).rejects.toBe(reason);
    expect(await call(index, 'status')).toStrictEqual({ added: ['d/large'], modified: ['d/a'], removed: ['gone'] });
  });

  test('reads are small, and few files are open at once', async () => {
    const index = await call(StatIndex, 'open', scratch({ ...many(900), large: LARGE }));
    const most = { open: 0, read: 0 };
    let open = 0;
    intercept((name, args, proceed) => {
      open += Number(name === 'open') - Number(name === 'close');
      most.open = Math.max(most.open, open);
      if (name === 'read') most.read = Math.max(most.read, args[1].length);
      return proceed();
    });
    expect((await call(index, 'record')).added).toHaveLength(901);
    expect([open, most]).toEqual([0, { open: sync ? 1 : 16, read: 256 * 1024 }]);
  });
});

test('async calls make no blocking system call', async () => {
  const root = scratch(many(30));
  const blocking = [];
  // On a disk that is known to be local, the lock of `save` makes its few calls directly.
  override(calls.statfs, { async: (done) => setImmediate(done, null, undefined) });
  for (const [name, call] of Object.entries(calls)) override(call, { sync: () => blocking.push(name) });
  const index = await StatIndex.open(root);
  await index.record();
  await index.accept(await index.read('d0/0'));
  await index.save({ fsync: 'file' });
  expect([await (await StatIndex.open(root)).status(), blocking]).toStrictEqual([CLEAN, []]);
});

test('a burst of reads shares its probes, and leaves descriptors for the rest of the program', async () => {
  const root = scratch(many(300));
  nextTick();
  const index = await StatIndex.open(root);
  const { added } = await index.status();
  let [open, most, probes] = [0, 0, 0];
  intercept((name, [path], proceed) => {
    if (name === 'open') most = Math.max(most, ++open);
    if (name === 'open' && path.endsWith('.exactfs-tmp')) probes++;
    if (name === 'close') open--;
    return proceed();
  });
  await Promise.all(added.map((path) => index.read(path)));
  expect(most).toBeLessThanOrEqual(32);
  expect(probes).toBeLessThan(100);
});

test('many indexes and reads at once fit in 128 descriptors', async () => {
  runsOn('posix');
  const counts = await inChild(
    async ({ exactfs: { StatIndex } }, root) => {
      const indexes = await Promise.all(Array.from({ length: 12 }, () => StatIndex.open(root)));
      const added = await Promise.all(indexes.map(async (index) => (await index.record()).added));
      const versions = await Promise.all(added[0].map((path) => indexes[0].read(path)));
      return [added.flat().length, versions.filter(Boolean).length];
    },
    [scratch(many(300))],
    { shell: 'ulimit -n 128' },
  );
  expect(counts).toEqual([3600, 300]);
});
