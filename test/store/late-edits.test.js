// Invariant 9 (Never clobbered), against edits that come after the store has looked, and undos that find a name in other use.
import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { modes } from '../support/modes.js';
import { runsOn } from '../support/runs-on.js';
import { failCalls, intercept, osFailure } from '../support/seam.js';
import { oneLongSecond } from './support/clock.js';
import { open } from './support/open.js';
import { marksOn, Outsider } from './support/outsider.js';
import { Simulation } from './support/simulation.js';
import { backups } from './support/state.js';
import { exactStat, transact, tree } from './support/tree.js';

const CHANGED = { code: 'EXACTFS_CHANGED' };
const texts = (paths = []) => paths.map((path) => fs.readFileSync(path, 'utf8')).sort();

/** Runs `edit` just before the first call for which `when(name, ...args)` holds. Gives whether it has run. */
function before(when, edit) {
  let hasRun = false;
  intercept((name, args, proceed) => {
    if (!hasRun && when(name, ...args)) {
      hasRun = true;
      edit();
    }
    return proceed();
  });
  return () => hasRun;
}

test.each([
  ['in place', 'written'],
  ['by a rename', 'written'],
  ['in place', 'removed'],
  ['in place', 'moved'],
])('a save %s of a %s file, during any sync of its rollback, is kept', (how, name) => {
  const simulation = new Simulation();
  for (const each of ['written', 'removed', 'moved']) simulation.put(each, 'old..');
  simulation.store.transactionSync((tr) => {
    tr.writeSync('written', 'new..');
    tr.removeSync('removed');
    tr.renameSync('moved', 'elsewhere');
  });
  const committed = simulation.disk;
  let saves = 0;
  for (let at = 1, syncs = 1; at <= syncs; at++) {
    let mark;
    syncs = 0;
    simulation.use(committed.afterKill()).around = (call, _args, proceed) => {
      if (call.endsWith('sync') && ++syncs === at) mark = new Outsider().edit(simulation.disk, [how, name]);
      return proceed();
    };
    const { rolledBack } = simulation.store.rollbackSync({ details: true });
    if (mark) expect([...marksOn(simulation.disk)], `sync ${at}`).toEqual([mark]);
    if (rolledBack.saved) saves++;
  }
  expect(saves).toBeGreaterThan(1);
});

test('a file that was read is looked at again just before its own rename, though no time has moved', () => {
  oneLongSecond();
  const files = Object.fromEntries([...'abcdefghijkl'].map((name) => [name, 'old']));
  const { root, store } = open(files, { fsync: false });
  before(
    (name, _, to) => name === 'rename' && to === join(root, 'a'),
    () => fs.writeFileSync(join(root, 'l'), 'OLD'),
  );
  const body = (tr) => {
    for (const name of Object.keys(files)) tr.writeSync(name, `${tr.readSync(name)}er`);
  };
  expect(() => store.transactionSync(body)).toThrow(expect.objectContaining({ ...CHANGED, path: 'l' }));
  expect(tree(root)).toEqual({ ...files, l: 'OLD' });
});

describe.each(modes)('$name', ({ sync, call }) => {
  const run = (store, ...steps) => transact(store, sync, steps);

  test('a write of what a file held fails if the file has been saved since', async () => {
    const { root, store } = open({ a: 'one' });
    const save = () => fs.writeFileSync(join(root, 'a'), 'two');
    await expect(run(store, ['read', 'a'], ['write', 'a', 'one'], ['write', 'b', ''], save)).rejects.toMatchObject(
      CHANGED,
    );
    expect(tree(root)).toEqual({ a: 'two' });
  });

  test.each([
    ['d/a', ['read', 'd/a'], 'd/a'],
    ['d/a', ['read', 'd/a'], 'd'],
    ['d/new', ['list', 'd'], 'd'],
  ])('a save of %s after %j, in the instant before %s is removed, stops the commit', async (name, look, removed) => {
    const { root, store } = open({ 'd/a': 'one' });
    before(
      (name, from) => name === 'rename' && from === join(root, removed),
      () => fs.writeFileSync(join(root, name), 'two'),
    );
    await expect(run(store, look, ['remove', removed, { recursive: true }])).rejects.toMatchObject(CHANGED);
    expect(tree(root)).toEqual({ 'd/a': 'one', [name]: 'two' });
  });

  test('a log that grows just before a rollback cuts it is left whole', async () => {
    const { root, store } = open({ log: 'one ' });
    await run(store, ['append', 'log', 'two ']);
    before(
      (name, path, how) => name === 'open' && path === join(root, 'log') && how === 'r+',
      () => fs.appendFileSync(join(root, 'log'), 'theirs'),
    );
    await expect(call(store, 'rollback')).rejects.toMatchObject(CHANGED);
    expect([tree(root), (await call(store, 'history')).length]).toEqual([{ log: 'one two theirs' }, 1]);
  });

  test('a rollback does not cut a log under a second name that it has been given', async () => {
    const { root, store } = open({ log: 'one ' });
    await run(store, ['append', 'log', 'two']);
    fs.linkSync(join(root, 'log'), join(root, 'archive'));
    await call(store, 'rollback');
    expect(tree(root)).toEqual({ log: 'one ', archive: 'one two' });
  });

  test.each([
    ['half of its own bytes', 'ou', []],
    ['as many bytes of another program', 'TH', ['TH']],
  ])('an append that fails and leaves %s is cut, and only what is not its own is saved', async (_, left, saved) => {
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const { root, store } = open({ log: 'one ' });
    before(
      (name, _fd, bytes) => name === 'write' && `${Buffer.from(bytes)}` === 'ours',
      () => {
        fs.appendFileSync(join(root, 'log'), left);
        throw osFailure('EIO', 'write');
      },
    );
    await expect(run(store, ['append', 'log', 'ours'])).rejects.toMatchObject({ code: 'EIO' });
    const kept = Object.entries(tree(join(root, '.exactfs'))).filter(([name]) => name.startsWith('saved'));
    expect([tree(root), kept.map(([, text]) => text)]).toEqual([{ log: 'one ' }, saved]);
    expect(warn).toHaveBeenCalledTimes(saved.length);
    warn.mockRestore();
  });

  test('the rollback of a chmod does not follow a symlink that has taken the name', async () => {
    runsOn('posix');
    const { root, store } = open({ a: '', other: '' });
    fs.chmodSync(join(root, 'other'), 0o600);
    await run(store, ['chmod', 'a', 0o600]);
    fs.rmSync(join(root, 'a'));
    fs.symlinkSync('other', join(root, 'a'));
    await expect(call(store, 'rollback')).rejects.toMatchObject(CHANGED);
    await call(store, 'rollback', { force: true });
    expect(exactStat(root, 'other').mode & 0o777n).toBe(0o600n);
  });

  test('a new file of the same name does not pass for a removed one whose backup is gone', async () => {
    const { root, store } = open({ a: 'old' });
    await run(store, ['remove', 'a']);
    for (const name of backups(root)) fs.rmSync(join(root, name));
    fs.writeFileSync(join(root, 'a'), 'new');
    await expect(call(store, 'rollback')).rejects.toMatchObject({ code: 'EXACTFS_CORRUPT' });
    const { rolledBack } = await call(store, 'rollback', { force: true, details: true });
    expect([rolledBack.unrestored, tree(root)]).toMatchObject([[{ path: 'a' }], { a: 'new' }]);
  });

  test.each([
    ['a file of that name', (id) => `saved/${id}/d/a`],
    ['a file where its folder would go', (id) => `saved/${id}/d`],
    ['a file where all that is saved would go', () => 'saved'],
  ])('what is saved does not displace %s', async (_, nameFor) => {
    const { root, store } = open({ 'd/a': 'old' });
    await run(store, ['write', 'd/a', 'ours']);
    fs.writeFileSync(join(root, 'd/a'), 'theirs');
    const earlier = join(root, '.exactfs', nameFor((await call(store, 'history'))[0].id));
    fs.mkdirSync(join(earlier, '..'), { recursive: true });
    fs.writeFileSync(earlier, 'saved earlier');
    const { rolledBack } = await call(store, 'rollback', { force: true, details: true });
    expect([tree(root), texts([earlier])]).toEqual([{ 'd/a': 'old' }, ['saved earlier']]);
    expect(texts(rolledBack.saved)).toContain('theirs');
  });

  test('a symlink that the filesystem refuses, or only pretends to make, fails the commit', async () => {
    const { root, store } = open({ a: 'one' });
    for (const refuse of [
      () => failCalls('symlink', 'EPERM'),
      () => intercept((name, _, go) => name === 'symlink' || go()),
    ]) {
      const restore = refuse();
      const committing = run(store, ['write', 'a', 'two'], ['symlink', 'a', 'link']);
      await expect(committing).rejects.toMatchObject({ code: 'EXACTFS_UNSUPPORTED', path: 'link' });
      restore();
      expect(tree(root)).toEqual({ a: 'one' });
    }
  });

  test.each([true, false])(
    'a file that is renamed over its like gets a new stat only with checkAmbig (%s)',
    async (checkAmbig) => {
      const stat = oneLongSecond();
      const { root, store } = open({ a: 'one', b: 'two' }, { checkAmbig });
      const seen = stat(join(root, 'b'));
      await run(store, ['rename', 'a', 'b']);
      expect(stat(join(root, 'b')) !== seen).toBe(checkAmbig);
    },
  );
});
