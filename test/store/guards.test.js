// Single checks and syncs of the commit and the undo, each in the one situation in which a user's bytes depend on it.
import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { wavesOf } from '../../lib/store/apply/commit/plan.ts';
import { modes } from '../support/modes.js';
import { failCalls, intercept, osFailure } from '../support/seam.js';
import { oneLongSecond } from './support/clock.js';
import { open } from './support/open.js';
import { Simulation } from './support/simulation.js';
import { backups, dropCommitMark, interruptAt } from './support/state.js';
import { record, sweep } from './support/sweep.js';
import { exactStat, transact, tree } from './support/tree.js';

const CHANGED = { code: 'EXACTFS_CHANGED' };
const CORRUPT = { code: 'EXACTFS_CORRUPT' };
const texts = (paths = []) => paths.map((path) => fs.readFileSync(path, 'utf8')).sort();

/** Gives `path` this content in a new inode, as an editor's save does. */
function saveByRename(path, content) {
  fs.writeFileSync(`${path}~`, content);
  fs.renameSync(`${path}~`, path);
}

describe.each(modes)('$name', ({ sync, call }) => {
  const run = (store, ...steps) => transact(store, sync, steps);
  const force = async (store) => (await call(store, 'rollback', { force: true, details: true })).rolledBack;

  /** A store of `files` that has committed `steps`. */
  async function committed(files, ...steps) {
    const opened = open(files);
    await run(opened.store, ...steps);
    return { ...opened, at: (name) => join(opened.root, name) };
  }

  describe('a commit', () => {
    test('does not replace a file that is saved after its backup with the same size and time', async () => {
      oneLongSecond();
      const { root, store } = open({ a: 'one' });
      const restore = interruptAt('plan', () => {
        restore();
        saveByRename(join(root, 'a'), 'two');
      });
      await expect(run(store, ['write', 'a', 'ours'])).rejects.toMatchObject(CHANGED);
      expect(tree(root)).toEqual({ a: 'two' });
    });

    test('does not replace a file that it read and that is edited while a new file is made', async () => {
      oneLongSecond();
      const { root, store } = open({ a: 'one' });
      intercept((name, args, proceed) => {
        if (name === 'write' && `${Buffer.from(args[1])}` === 'fresh') fs.writeFileSync(join(root, 'a'), 'two');
        return proceed();
      });
      const committing = run(store, ['read', 'a'], ['write', 'a', 'ours'], ['write', 'new', 'fresh']);
      await expect(committing).rejects.toMatchObject(CHANGED);
      expect(tree(root)).toEqual({ a: 'two' });
    });

    test('gives a new file and a replaced one the mode that was asked for', async () => {
      const secret = (name) => ['write', name, 'secret', { mode: 0o600 }];
      const { root } = await committed({ a: 'old' }, secret('a'), secret('b'));
      expect(['a', 'b'].map((name) => exactStat(root, name).mode & 0o777n)).toEqual([0o600n, 0o600n]);
    });

    test('leaves the file that takes the name of its symlink at the last instant', async () => {
      const { root, store } = open({ a: 'one' });
      intercept((name, args, proceed) => {
        if (name === 'symlink' && args[1] === join(root, 'link')) fs.writeFileSync(args[1], 'theirs');
        return proceed();
      });
      await expect(run(store, ['symlink', 'a', 'link'])).rejects.toMatchObject(CHANGED);
      expect(tree(root)).toEqual({ a: 'one', link: 'theirs' });
    });

    test('that takes a file out of a folder and removes the folder can be rolled back', async () => {
      const files = { 'd/a': 'one', 'd/b': 'two' };
      const { root, store } = await committed(files, ['rename', 'd/a', 'a'], ['remove', 'd', { recursive: true }]);
      expect(tree(root)).toEqual({ a: 'one' });
      await call(store, 'rollback');
      expect(tree(root)).toEqual(files);
    });
  });

  describe('a rollback', () => {
    test('refuses when one file is edited and the backup of another is gone', async () => {
      const { root, store, at } = await committed({ a: 'old' }, ['write', 'a', 'new'], ['write', 'b', 'new']);
      fs.rmSync(at(backups(root)[0]));
      fs.writeFileSync(at('b'), 'theirs');
      await expect(call(store, 'rollback')).rejects.toMatchObject(CORRUPT);
      expect(tree(root)).toEqual({ a: 'new', b: 'theirs' });
    });

    test('refuses when a file has been made private since', async () => {
      const { root, store, at } = await committed({ a: 'old' }, ['write', 'a', 'new']);
      fs.chmodSync(at('a'), 0o400);
      await expect(call(store, 'rollback')).rejects.toMatchObject(CHANGED);
      expect(tree(root)).toEqual({ a: 'new' });
    });

    test('does not take a symlink to the same bytes for the file that it made', async () => {
      const { store, at } = await committed({}, ['write', 'a', 'new']);
      fs.renameSync(at('a'), at('b'));
      fs.symlinkSync('b', at('a'));
      await expect(call(store, 'rollback')).rejects.toMatchObject(CHANGED);
      expect(fs.readlinkSync(at('a'))).toBe('b');
    });

    test('with force brings back what a logger has added to a replaced file', async () => {
      const { root, store } = open({ log: 'one ' });
      const fd = fs.openSync(join(root, 'log'), 'a');
      await run(store, ['write', 'log', 'new']);
      fs.writeSync(fd, 'two');
      fs.closeSync(fd);
      await force(store);
      expect(tree(root)).toEqual({ log: 'one two' });
    });

    test('cuts a log in place, so that a logger which has it open goes on writing to it', async () => {
      const { root, store, at } = await committed({ log: 'one ' }, ['append', 'log', 'two ']);
      const fd = fs.openSync(at('log'), 'a');
      await call(store, 'rollback');
      fs.writeSync(fd, 'three');
      fs.closeSync(fd);
      expect(tree(root)).toEqual({ log: 'one three' });
    });

    test('ends though the disk has no room for the whole of its last record', async () => {
      const { root, store } = await committed({ a: 'old' }, ['write', 'a', 'new']);
      const restore = interruptAt('end', () => {
        restore();
        throw osFailure('ENOSPC', 'write');
      });
      await call(store, 'rollback');
      expect([tree(root), await call(store, 'history'), await call(store, 'recover')]).toEqual([
        { a: 'old' },
        [],
        false,
      ]);
    });

    test('with force saves a backup that has been cut short, and leaves its file', async () => {
      const { root, store, at } = await committed({ a: 'old text' }, ['write', 'a', 'new']);
      fs.truncateSync(at(backups(root)[0]), 3);
      const { saved, unrestored } = await force(store);
      expect([tree(root), texts(saved), unrestored]).toMatchObject([{ a: 'new' }, ['old'], [{ path: 'a' }]]);
    });

    test('refuses a backup that was too large to hash, once it has been written to', async () => {
      const { root, store } = open({ big: '' });
      const fd = fs.openSync(join(root, 'big'), 'r+');
      fs.ftruncateSync(fd, 129 * 2 ** 20);
      fs.futimesSync(fd, 1, 1);
      await run(store, ['write', 'big', 'small']);
      fs.writeSync(fd, 'late');
      fs.closeSync(fd);
      await expect(call(store, 'rollback')).rejects.toMatchObject(CHANGED);
      expect(tree(root)).toEqual({ big: 'small' });
    });

    test.each([
      ['file', 'write', CHANGED],
      ['log', 'append', CORRUPT],
    ])('refuses when a %s has been removed since', async (_, method, error) => {
      const { root, store, at } = await committed({ a: 'old' }, [method, 'a', 'new'], ['write', 'b', 'new']);
      fs.rmSync(at('a'));
      await expect(call(store, 'rollback')).rejects.toMatchObject(error);
      expect(tree(root)).toEqual({ b: 'new' });
    });

    test('with force does not take an edit with the old size and time for the old file', async () => {
      oneLongSecond();
      const { root, store, at } = await committed({ a: 'old' }, ['write', 'a', 'newer']);
      fs.writeFileSync(at('a'), 'OLD');
      expect([texts((await force(store)).saved), tree(root)]).toEqual([['OLD'], { a: 'old' }]);
    });

    test('with force gives a private file its mode back, though its old content is there already', async () => {
      const { root, store } = open({ a: 'old' });
      fs.chmodSync(join(root, 'a'), 0o600);
      await run(store, ['write', 'a', 'new']);
      fs.writeFileSync(join(root, 'a'), 'old');
      fs.chmodSync(join(root, 'a'), 0o644);
      await expect(call(store, 'rollback')).rejects.toMatchObject(CHANGED);
      await force(store);
      expect(exactStat(root, 'a').mode & 0o777n).toBe(0o600n);
    });

    test('that fails at its end gives a log back what it had cut', async () => {
      const { root, store } = await committed({ log: 'one ' }, ['append', 'log', 'two']);
      interruptAt('end', () => {
        throw osFailure('EIO', 'write');
      });
      await expect(call(store, 'rollback')).rejects.toMatchObject({ code: 'EIO' });
      expect([tree(root), (await call(store, 'history')).length]).toEqual([{ log: 'one two' }, 1]);
    });

    test('does not follow a symlink into the state folder, even with force', async () => {
      const { store, at } = await committed({ 'd/other': '' }, ['write', 'd/journal', 'new']);
      fs.rmSync(at('d'), { recursive: true });
      fs.symlinkSync('.exactfs', at('d'));
      await expect(call(store, 'rollback')).rejects.toMatchObject(CORRUPT);
      const { saved, unrestored } = await force(store);
      expect([texts(saved), unrestored]).toMatchObject([[], [{ path: 'd/journal' }]]);
    });

    test("with force saves another program's end of a log, though nothing can be moved into `saved`", async () => {
      const { root, store, at } = await committed({ log: 'one ' }, ['append', 'log', 'two ']);
      fs.appendFileSync(at('log'), 'theirs');
      failCalls('rename', 'EPERM', (_from, to) => to.includes('/saved/'));
      const files = (await force(store)).saved.filter((path) => fs.statSync(path).isFile());
      expect([tree(root), texts(files)]).toEqual([{ log: 'one ' }, ['two theirs']]);
    });
  });

  test('an abort saves a symlink that other code made', async () => {
    const { root, store } = open({ a: '' });
    const aborting = run(store, ['external', '.', () => fs.symlinkSync('a', join(root, 'link'))], () => {
      throw new Error('refused');
    });
    const { saved } = await aborting.catch((error) => error);
    expect([tree(root), saved.map((path) => fs.readlinkSync(path))]).toEqual([{ a: '' }, ['a']]);
  });

  describe('a recovery', () => {
    test('refuses to cut a log that is longer than the commit would have made it', async () => {
      const { root, store, at } = await committed({ log: 'one ' }, ['append', 'log', 'two ']);
      dropCommitMark(root);
      fs.appendFileSync(at('log'), 'theirs');
      await expect(call(store, 'recover')).rejects.toMatchObject(CHANGED);
      expect(tree(root)).toEqual({ log: 'one two theirs' });
    });

    test('does not take a new file for one that an earlier wave removed, and whose backup is gone', async () => {
      const { root, store, at } = await committed({ a: 'old', b: '' }, ['remove', 'a'], ['rename', 'b', 'd/b']);
      dropCommitMark(root);
      fs.rmSync(at(backups(root)[0]));
      fs.writeFileSync(at('a'), 'theirs');
      await expect(call(store, 'recover')).rejects.toMatchObject(CORRUPT);
      expect(tree(root)).toEqual({ a: 'theirs', 'd/b': '' });
    });

    test('does not take a new file at the old name for a sign that a rename was never made', async () => {
      const { root, store, at } = await committed({ a: 'one' }, ['rename', 'a', 'b']);
      dropCommitMark(root);
      fs.writeFileSync(at('a'), 'theirs');
      saveByRename(at('b'), 'one');
      await expect(call(store, 'recover')).rejects.toMatchObject(CHANGED);
      expect(tree(root)).toEqual({ a: 'theirs', b: 'one' });
    });

    test.each([
      ['replaced', ['write', 'd/a', 'newer'], 0o755],
      ['removed', ['remove', 'd/a'], 0o700],
    ])('goes through if a power cut kept the plan, but the file was never %s', async (_, step, folderMode) => {
      const { root, store } = open({ 'd/a': 'old' });
      fs.chmodSync(join(root, 'd/a'), 0o644);
      fs.chmodSync(join(root, 'd'), folderMode);
      await run(store, step);
      dropCommitMark(root);
      fs.renameSync(join(root, backups(root)[0]), join(root, 'd/a'));
      await call(store, 'recover');
      expect([tree(root), exactStat(root, 'd/a').mode & 0o777n]).toEqual([{ 'd/a': 'old' }, 0o644n]);
    });
  });
});

test('a commit looks again at a file that it read, removed and wrote anew, just before its own rename', async () => {
  oneLongSecond();
  const names = [...'abcdefghijkl'];
  const { root, store } = open(Object.fromEntries(names.map((name) => [name, 'old'])), { fsync: false });
  let isEdited = false;
  intercept((name, args, proceed) => {
    if (name === 'rename' && args[1] === join(root, 'a') && !isEdited) {
      isEdited = true;
      fs.writeFileSync(join(root, 'l'), 'OLD');
    }
    return proceed();
  });
  const steps = names.flatMap((name) => [
    ['read', name],
    ['remove', name],
    ['write', name, 'newer'],
  ]);
  await expect(transact(store, true, steps)).rejects.toMatchObject(CHANGED);
  expect(tree(root)).toMatchObject({ a: 'old', l: 'OLD' });
});

test.each([
  ['replaces', (tr) => tr.writeSync('a', 'new')],
  ['appends to', (tr) => tr.appendSync('a', 'new')],
  ['renames over another', (tr) => tr.renameSync('a', 'b')],
])('a commit that %s a file which its writer never synced can be rolled back after a power cut', (_, body) => {
  const simulation = new Simulation();
  for (const name of ['a', 'b']) simulation.put(name, 'synced');
  simulation.disk.syncAll();
  simulation.put('a', 'not synced');
  simulation.store.transactionSync(body);
  simulation.use(simulation.disk.afterPowerCut(() => 0)).store.rollbackSync();
  expect(simulation.textsOf('a', 'b')).toEqual(['not synced', 'synced']);
});

/** A store whose last commit wrote `a`, which another program has then saved. */
function editedAfterCommit() {
  const simulation = new Simulation();
  simulation.put('a', 'old');
  simulation.store.transactionSync((tr) => tr.writeSync('a', 'new'));
  simulation.put('a', 'theirs');
  simulation.disk.syncAll();
  return simulation;
}

test('what a rollback has saved outlasts a power cut', () => {
  const simulation = editedAfterCommit();
  simulation.store.rollbackSync({ force: true });
  simulation.use(simulation.disk.afterPowerCut(() => 0, { splitRenames: true }));
  expect([simulation.textsOf('a'), simulation.holds('theirs')]).toEqual([['old'], true]);
});

test('a rollback with force that is killed at any call is finished without force, and keeps the edit', async () => {
  const simulation = editedAfterCommit();
  const { moments } = await record(simulation, () => simulation.store.rollbackSync({ force: true }));
  const outcomes = new Set();
  for (const disk of moments) {
    simulation.use(disk).store.recoverSync();
    outcomes.add(`${simulation.textsOf('a')} ${simulation.holds('theirs')}`);
  }
  expect([...outcomes]).toEqual(['theirs true', 'old true']);
});

test.each([
  ['changes only the case of a name', { foldsCase: true }, (tr) => tr.renameSync('a', 'A')],
  ['takes several waves', {}, (tr) => [tr.renameSync('a', 'd/a'), tr.renameSync('b', 'a'), tr.removeSync('c')]],
])('a commit that %s survives a crash at any call', async (_, disk, body) => {
  const prepare = (simulation) => {
    for (const name of ['a', 'b', 'c']) simulation.put(name, `text of ${name}`);
    simulation.disk.syncAll();
  };
  const act = ({ store }) => store.transactionSync(body);
  const { before, after, outcomes } = await sweep(new Simulation(), { disk, prepare, act }, { cuts: 0 });
  expect([outcomes, before === after]).toEqual([new Set([before, after]), false]);
});

const step = (verb, path, more) => ({ do: verb, path, ...more });

test.each([
  ['a new file shares the wave of its new folder', [[step('mkdir', 'd'), step('write', 'd/a')]]],
  ['an old file waits for its new folder', [[step('mkdir', 'd')], [step('move', 'd/a', { from: 'a' })]]],
  ['a new file waits for its folder to be moved', [[step('move', 'd', { from: 'e' })], [step('write', 'd/a')]]],
  ['a folder waits for what leaves it', [[step('move', 'a', { from: 'd/a' })], [step('remove', 'd')]]],
  ['a name is filled after it is vacated, in any case', [[step('remove', 'a')], [step('write', 'A')]]],
])('steps of which a power cut may keep any are independent: %s', (_, waves) => {
  expect(wavesOf(waves.flat())).toEqual(waves);
});
