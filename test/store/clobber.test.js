// Invariant 9 (Never clobbered): what other programs and people write is kept.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { FileStore } from 'exactfs';
import { describe, expect, test, vi } from 'vitest';
import { modes } from '../support/modes.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { intercept } from '../support/seam.js';
import { oneLongSecond } from './support/clock.js';
import { open } from './support/open.js';
import { dropCommitMark, interruptAt, OWN_FILES } from './support/state.js';
import { exactStat, stateFiles, transact, tree } from './support/tree.js';

const texts = (paths) => paths.map((path) => fs.readFileSync(path, 'utf8'));

describe.each(modes)('$name', ({ sync, call }) => {
  const run = (store, ...steps) => transact(store, sync, steps);

  test.each([
    ['d/a', ['read', 'd/a'], ['write', 'd/a', 'ours']],
    ['d/a', ['read', 'd/a'], ['remove', 'd/a']],
    ['d/a', ['read', 'd/a'], ['remove', 'd', { recursive: true }]],
    ['d/a', ['read', 'd/a'], ['rename', 'other', 'd/a']],
    ['d/new', ['read', 'd/new'], ['write', 'd/new', 'ours']],
    ['d/new', ['stat', 'd/new'], ['rename', 'other', 'd/new']],
    ['d/new', ['list', 'd'], ['remove', 'd', { recursive: true }]],
    ['d/new', ['list', 'd'], ['write', 'd/new', 'ours']],
    ['made/deep/new', ['read', 'made/deep/new'], ['write', 'made/deep/new', 'ours']],
  ])('a save of %s after %j stops %j, though no time has moved', async (name, look, change) => {
    oneLongSecond();
    const files = { 'd/a': 'one', other: 'x', first: '' };
    for (const isLate of [false, true]) {
      const { root, store } = open(files, { fsync: false });
      const save = () => {
        fs.mkdirSync(dirname(join(root, name)), { recursive: true });
        fs.writeFileSync(join(root, name), 'two');
      };
      const steps = isLate ? [change, save] : [save, change];
      const { ino } = exactStat(root, 'first');
      await expect(run(store, ['write', 'first', 'ours'], look, ...steps)).rejects.toMatchObject({
        code: 'EXACTFS_CHANGED',
        path: name,
      });
      expect([tree(root), stateFiles(root), exactStat(root, 'first').ino]).toEqual([
        { ...files, [name]: 'two' },
        OWN_FILES,
        ino,
      ]);
    }
  });

  test('a save after the backup has been made stops even a write that read nothing', async () => {
    const { root, store } = open({ a: 'one' });
    const stop = interruptAt('plan', () => {
      fs.writeFileSync(join(root, 'a~'), 'two');
      fs.renameSync(join(root, 'a~'), join(root, 'a'));
    });
    await expect(run(store, ['write', 'a', 'ours'])).rejects.toMatchObject({ code: 'EXACTFS_CHANGED', path: 'a' });
    stop();
    expect(tree(root)).toEqual({ a: 'two' });
  });

  test('folders that other code makes meanwhile are used, and stay after a rollback', async () => {
    const { root, store } = open();
    await run(store, ['write', 'a/b/ours', 'x'], () => fs.mkdirSync(join(root, 'a/b'), { recursive: true }));
    await call(store, 'rollback');
    expect(tree(root)).toEqual({ 'a/b/': true });
  });

  test('files that were given to backup, only read or only appended to may change meanwhile', async () => {
    const { root, store } = open({ a: '1', b: '1', log: '1' });
    const reads = ['a', 'b', 'log'].map((name) => ['read', name]);
    const meddle = () => ['a', 'b', 'log'].map((name) => fs.appendFileSync(join(root, name), '2'));
    await run(store, ['backup', 'a'], ...reads, meddle, ['write', 'a', '3'], ['append', 'log', '3']);
    expect(tree(root)).toEqual({ a: '3', b: '12', log: '123' });
    await call(store, 'rollback');
    expect(tree(root)).toEqual({ a: '1', b: '12', log: '12' });
  });

  test('a recovery saves what it finds in files that were given to backup', async () => {
    const onRecover = vi.fn();
    const { root, store } = open({ conf: 'old' }, { onRecover });
    const crashed = scratch();
    await run(store, ['backup', 'conf', 'notes'], () =>
      fs.cpSync(root, crashed, { recursive: true, filter: (path) => !/lock/.test(path.slice(root.length)) }),
    );
    fs.writeFileSync(join(crashed, 'conf'), 'edited');
    fs.writeFileSync(join(crashed, 'notes'), 'made');
    const recovery = await call(new FileStore(crashed, { onRecover }), 'recover', { details: true });
    expect([tree(crashed), tree(recovery.savedIn)]).toEqual([{ conf: 'old' }, { conf: 'edited', notes: 'made' }]);
    expect([texts(recovery.saved), onRecover.mock.calls]).toEqual([['edited', 'made'], [[recovery]]]);
  });

  test("a recovery refuses to displace other changes, unless `onConflict` is 'save'", async () => {
    const { root, store } = open({ a: 'old', b: 'B', 'gone/x': 'x' });
    await run(store, ['write', 'a', 'new'], ['rename', 'b', 'c'], ['remove', 'gone', { recursive: true }]);
    dropCommitMark(root);
    for (const name of ['a', 'b', 'gone']) fs.writeFileSync(join(root, name), `their ${name}`);
    const found = tree(root);
    await expect(call(store, 'recover')).rejects.toThrow(/'a', 'b', 'gone' changed/);
    expect(tree(root)).toEqual(found);
    const onRecover = vi.fn();
    await run(new FileStore(root, { onConflict: 'save', onRecover }), ['append', 'a', '!']);
    expect(tree(root)).toEqual({ a: 'old!', b: 'B', 'gone/x': 'x' });
    expect(texts(onRecover.mock.calls[0][0].saved)).toEqual(['their a', 'their b', 'their gone']);
  });

  test('a rollback refuses when a new folder, in the place of a file, has been put to another use', async () => {
    const { root, store } = open({ a: 'file' });
    await run(store, ['remove', 'a'], ['write', 'a/ours', '']);
    fs.writeFileSync(join(root, 'a/theirs'), 'keep');
    await expect(call(store, 'rollback')).rejects.toMatchObject({ code: 'EXACTFS_CHANGED', path: 'a' });
    const { rolledBack } = await call(store, 'rollback', { force: true, details: true });
    expect([tree(root), tree(rolledBack.savedIn)]).toEqual([{ a: 'file' }, { 'a/theirs': 'keep' }]);
  });

  test('a logger that has the file open follows it through a rename and its rollback', async () => {
    const { root, store } = open({ log: '1', 'log.1': 'older' });
    const fd = fs.openSync(join(root, 'log'), 'a');
    await run(store, ['rename', 'log', 'log.1'], ['write', 'log', '']);
    fs.writeSync(fd, '2');
    expect(tree(root)).toEqual({ log: '', 'log.1': '12' });
    await call(store, 'rollback');
    fs.writeSync(fd, '3');
    fs.closeSync(fd);
    expect(tree(root)).toEqual({ log: '123', 'log.1': 'older' });
  });

  test('the name of a file that a rename replaces is never empty', async () => {
    const { root, store } = open({ next: 'new', current: 'old' });
    const seen = new Set();
    intercept((_name, _args, proceed) => seen.add(tree(root).current) && proceed());
    await run(store, ['rename', 'next', 'current']);
    expect([...seen]).toEqual(['old', 'new']);
  });
});

const increment = (store, options) =>
  store.transaction(async (tr) => {
    const count = Number((await tr.read('count', 'utf8')) ?? 0);
    await delay(1);
    await tr.write('count', `${count + 1}`);
  }, options);
const times = (count, work) => Promise.all(Array.from({ length: count }, work));

test('nested transactions run one after another, at every depth, and commit as one', async () => {
  const { root, store } = open();
  await store.transaction(() => times(10, () => increment(store)));
  await store.transaction(() => times(3, () => store.transaction(() => void times(3, () => increment(store)))));
  expect(tree(root).count).toBe('19');
  await store.rollback();
  expect(tree(root).count).toBe('10');
});

test('with `join: false`, a transaction that a body starts is its own, and outlives an abort', async () => {
  const { root, store } = open();
  let later;
  const failing = store.transaction(async (tr) => {
    later = increment(store, { join: false });
    await tr.write('count', '100');
    await delay(10);
    throw new Error('refused');
  });
  await expect(failing).rejects.toThrow('refused');
  await later;
  expect(tree(root)).toEqual({ count: '1' });
});

test('a call that comes too late says how the transaction ended', async () => {
  const { store } = open();
  const committed = await store.transaction((tr) => ({ tr }));
  const aborted = await store.transaction((tr) => Promise.reject({ tr })).catch((thrown) => thrown);
  await expect(committed.tr.write('a', '')).rejects.toThrow(/had committed.*`await` missing/);
  await expect(aborted.tr.write('a', '')).rejects.toThrow(/had aborted/);
});

test('a copy made of hard links does not share its journal with the original', async () => {
  runsOn('posix');
  const { root, store } = open({ a: '0' });
  await store.transaction((tr) => tr.write('a', '1'));
  const copy = join(scratch(), 'copy');
  execFileSync('cp', ['-al', root, copy]);
  await new FileStore(copy).transaction((tr) => tr.write('b', '2'));
  await store.rollback();
  expect([tree(root), tree(copy)]).toEqual([{ a: '0' }, { a: '1', b: '2' }]);
});

test('git ignores the state folder, and with it the old content of an ignored file', async () => {
  const { root, store } = open({ '.env': 'secret', '.gitignore': '.env\n' });
  await store.transaction((tr) => tr.write('.env', 'new secret'));
  const git = (...args) =>
    execFileSync('git', ['-c', 'init.defaultBranch=main', ...args], { cwd: root, encoding: 'utf8' });
  git('init');
  git('add', '-A');
  expect(git('ls-files')).toBe('.gitignore\n');
});
