// What the store keeps is hidden from other tools, and never comes back altered without a word.
import { execFileSync, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { FileStore } from 'exactfs';
import { describe, expect, test, vi } from 'vitest';
import { modes } from '../support/modes.js';
import { scratch } from '../support/scratch.js';
import { failCalls, osFailure, recordCalls } from '../support/seam.js';
import { open } from './support/open.js';
import { backups, dropCommitMark, interruptAt } from './support/state.js';
import { exactStat, transact, tree } from './support/tree.js';

const LONG = `pkg/${'n'.repeat(250)}.md`;
const PROJECT = {
  'pkg/package.json': '{}',
  'pkg/.git/HEAD': 'ref',
  'pkg/test/a.test.js': 'process.exit(1)',
  'pkg/a,b.c': 'commas',
  file: 'one',
  gone: 'one',
};
const CHANGES = [
  ['remove', 'pkg', { recursive: true }],
  ['write', 'file', 'two'],
  ['remove', 'gone'],
];

const inState = (root) => fs.readdirSync(join(root, '.exactfs'), { recursive: true });
const forTools = (root) => inState(root).filter((name) => /\.js(on)?$|(^|\/)(\.git|test)$/.test(name));
const holding = (root, text) =>
  inState(root)
    .map((name) => join(root, '.exactfs', name))
    .filter((path) => fs.lstatSync(path).isFile() && fs.readFileSync(path, 'utf8') === text);

/** In place, with the same size and the same mtime. */
function tamper(path) {
  const model = join(scratch({ model: '' }), 'model');
  execFileSync('touch', ['-r', path, model]);
  const fd = fs.openSync(path, 'r+');
  fs.writeSync(fd, 'X');
  fs.closeSync(fd);
  execFileSync('touch', ['-r', model, path]);
}

const ALTERATIONS = [
  ['a file in a folder is edited', ['pkg'], (root) => tamper(holding(root, 'commas')[0])],
  ['a file in a folder is deleted', ['pkg'], (root) => fs.rmSync(holding(root, 'commas')[0])],
  ['a file is added to a folder', ['pkg'], (root) => fs.writeFileSync(join(holding(root, '{}')[0], '../new'), '')],
  ['single files are edited', ['file', 'gone'], (root) => holding(root, 'one').forEach(tamper)],
  [
    'sed replaces single files',
    ['file', 'gone'],
    (root) => execFileSync('sed', ['-i', 's/o/O/', ...holding(root, 'one')]),
  ],
];

describe.each(modes)('$name', ({ sync, call }) => {
  const run = (store, ...steps) => transact(store, sync, steps);
  async function committed(files = PROJECT) {
    const opened = open(files, { fsync: false });
    await run(opened.store, ...CHANGES);
    return opened;
  }

  test('nothing in a removed folder has a name that a tool looks for, and a rollback gives names and times back', async () => {
    const { root, store } = open({ ...PROJECT, [LONG]: 'too long to mask' }, { fsync: false });
    fs.utimesSync(join(root, 'pkg/test'), 1000, 1000);
    const { ino } = exactStat(root, 'pkg/package.json');
    await run(store, ...CHANGES);
    expect(forTools(root)).toEqual([]);
    expect(await call(store, 'rollback')).toBe(true);
    expect(tree(root)).toEqual({ ...PROJECT, [LONG]: 'too long to mask' });
    expect([exactStat(root, 'pkg/package.json').ino, exactStat(root, 'pkg/test').mtimeMs]).toEqual([ino, 1_000_000n]);
  });

  test('names stay masked after a rollback that fails', async () => {
    const { root, store } = await committed();
    const stop = failCalls('rename', 'EACCES', (_from, to) => to === join(root, 'pkg'));
    await expect(call(store, 'rollback')).rejects.toMatchObject({ code: 'EACCES' });
    expect(forTools(root)).toEqual([]);
    stop();
    expect([await call(store, 'rollback'), tree(root)]).toEqual([true, PROJECT]);
  });

  test('masking that was cut off is finished by the next process that commits', async () => {
    const { root, store } = open(PROJECT, { fsync: false, history: 2 });
    const stop = failCalls('rename', 'EIO', (from) => from.endsWith('.old/package.json'));
    await run(store, ...CHANGES);
    stop();
    expect(forTools(root)).not.toEqual([]);
    process.execArgv = [...process.execArgv];
    await run(store, ['write', 'other', '']);
    expect(forTools(root)).toEqual([]);
  });

  describe.each(['rollback', 'recover'])('%s', (method) => {
    test.each(ALTERATIONS)('refuses when %s, and says so when forced', async (what, paths, alter) => {
      const { root, store } = await committed();
      if (method === 'recover') dropCommitMark(root);
      alter(root);
      // A power cut can do the same to a removed file that was never synced, so that alone stops no recovery.
      const refused = method === 'recover' && what === 'single files are edited' ? ['file'] : paths;
      await expect(call(store, method)).rejects.toMatchObject({ code: 'EXACTFS_CHANGED', paths: refused });
      expect(tree(root)).toEqual({ file: 'two' });
      const report = await call(store, method, { force: true, details: true });
      expect((report.rolledBack ?? report).unrestored.map(({ path }) => path)).toEqual(paths);
      expect(tree(root)).not.toEqual(PROJECT);
    });
  });

  test('an abort warns of a backup that was written to during the commit', async () => {
    const { root, store } = open(PROJECT, { fsync: false });
    const fds = ['file', 'pkg/package.json'].map((name) => fs.openSync(join(root, name), 'r+'));
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const stop = interruptAt('commit', () => {
      for (const fd of fds) fs.writeSync(fd, 'X');
      stop();
      throw osFailure('EIO', 'write');
    });
    await expect(run(store, ...CHANGES)).rejects.toMatchObject({ code: 'EIO' });
    const warned = warn.mock.calls.join();
    warn.mockRestore();
    fds.forEach((fd) => void fs.closeSync(fd));
    expect(tree(root)).toEqual({ ...PROJECT, file: 'Xne', 'pkg/package.json': 'X}' });
    for (const name of ['file', 'pkg']) expect(warned).toContain(`could not restore '${name}'`);
  });

  test('an edit through another hard link is noticed', async () => {
    const { root, store } = open(PROJECT);
    const other = join(scratch(), 'other');
    fs.linkSync(join(root, 'pkg/package.json'), other);
    await run(store, ...CHANGES);
    tamper(other);
    await expect(call(store, 'rollback')).rejects.toMatchObject({ paths: ['pkg'] });
  });

  test('an edit from before the commit is no alteration, though size and mtime hide it', async () => {
    const { root, store } = open({ file: '' });
    await run(store, ['write', 'file', 'one']);
    tamper(join(root, 'file'));
    await run(store, ['write', 'file', 'two']);
    expect([await call(store, 'rollback'), tree(root)]).toEqual([true, { file: 'Xne' }]);
  });

  test.each([
    ['in place, with its mtime put back', tamper],
    ['in its mtime', (path) => fs.utimesSync(path, 1, 1)],
    ['in its size', (path) => fs.truncateSync(path, 1)],
  ])('a file that is too large to read is not read, and a change %s is noticed', async (_, alter) => {
    const { root, store } = open({ 'pkg/large': '' }, { fsync: false });
    fs.truncateSync(join(root, 'pkg/large'), 2 ** 30);
    const calls = recordCalls();
    await run(store, CHANGES[0]);
    expect(calls.filter((name) => name === 'read').length).toBeLessThan(20);
    expect(await call(store, 'rollback', { dryRun: true })).toMatchObject({ rolledBack: { files: ['pkg'] } });
    const folder = join(root, backups(root)[0]);
    // A coarse clock must have ticked.
    await new Promise((resolve) => setTimeout(resolve, 20));
    alter(join(folder, fs.readdirSync(folder)[0]));
    await expect(call(store, 'rollback')).rejects.toMatchObject({ paths: ['pkg'] });
  });

  test.each(['cp -r "$0"/. "$1"', 'cp -al "$0"/. "$1"', 'tar -C "$0" -c . | tar -C "$1" -x'])(
    'after %s both stores roll back',
    async (script) => {
      const { root, store } = await committed();
      const copy = scratch();
      execFileSync('sh', ['-c', script, root, copy]);
      for (const each of [new FileStore(copy), store])
        expect([await call(each, 'rollback'), tree(each.root)]).toEqual([true, PROJECT]);
    },
  );

  test('what is saved has a suffix, also inside a folder, and a second save overwrites nothing', async () => {
    const { root, store } = await committed();
    fs.mkdirSync(join(root, 'pkg'));
    for (const name of ['b.test.js', 'b.test.js.saved']) fs.writeFileSync(join(root, 'pkg', name), name);
    const { savedIn } = (await call(store, 'rollback', { force: true, details: true })).rolledBack;
    expect(tree(savedIn)).toEqual({
      'pkg/b.test.js.saved': 'b.test.js.saved',
      'pkg/b.test.js.saved.saved': 'b.test.js',
    });
  });
});

test('`node --test` does not run a test that was removed', () => {
  const { root, store } = open(PROJECT, { fsync: false, stateDir: 'state' });
  const status = () => spawnSync(process.execPath, ['--test'], { cwd: root }).status;
  expect(status()).toBe(1);
  store.transactionSync((tr) => tr.removeSync('pkg', { recursive: true }));
  expect(status()).toBe(0);
});
