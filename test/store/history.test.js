// Seeing and moving through the history: patches, redo and revert.
import fs from 'node:fs';
import { join } from 'node:path';
import { FileStore } from 'exactfs';
import { describe, expect, test } from 'vitest';
import { modes } from '../support/modes.js';
import { needs } from '../support/needs.js';
import { scratch } from '../support/scratch.js';
import { gitApply, treeOnDisk } from '../support/tree-on-disk.js';
import { open } from './support/open.js';
import { stateFiles, transact, tree } from './support/tree.js';

const FILES = { a: 'one\n', log: '1\n', gone: 'gone\n', run: '', 'src/m.js': 'm\n', 'junk/deep/f.js': 'f\n' };
const STEPS = [
  ['write', 'a', 'two\r\nno end'],
  ['append', 'log', '2\n'],
  ['remove', 'gone'],
  ['chmod', 'run', 0o755],
  ['rename', 'src', 'lib'],
  ['remove', 'junk', { recursive: true }],
  ['write', 'new/binary', Buffer.from([0, 255, 1]), { mode: 0o700 }],
  ['symlink', 'a', 'link'],
];
const CHANGED = { code: 'EXACTFS_CHANGED' };
const put = (root, files) => {
  for (const [name, text] of Object.entries(files)) fs.writeFileSync(join(root, name), text);
};

describe.each(modes)('$name', ({ sync, call }) => {
  const run = (store, ...steps) => transact(store, sync, steps);
  const ids = async (store) => (await call(store, 'history')).map(({ id }) => id);

  async function committed() {
    const { root, store } = open(FILES, { history: 5 });
    const before = treeOnDisk(root);
    await transact(store, sync, STEPS, { name: 'first' });
    return { root, store, before, after: treeOnDisk(root), id: (await ids(store))[0] };
  }

  test('a patch turns the tree before into the tree after, and stays the same through later work', async (context) => {
    needs(context, 'git');
    const { root, store, id } = await committed();
    const [patch, other] = [await call(store, 'diff'), scratch(FILES)];
    gitApply(other, patch);
    expect(treeOnDisk(other, { asGitSees: true })).toEqual(treeOnDisk(root, { asGitSees: true }));
    put(root, { a: 'by hand', 'new/binary': 'by hand', 'new/other': 'by hand' });
    fs.appendFileSync(join(root, 'log'), 'by hand');
    await run(store, ['rename', 'lib', 'far/away'], ['write', 'far/away/later', ''], ['write', 'gone', 'again']);
    await run(store, ['remove', 'far', { recursive: true }], ['remove', 'run']);
    expect(await call(store, 'diff', id)).toBe(patch);
  });

  test('a patch is refused for an unknown id, an altered backup, and content that is nowhere', async () => {
    const { root, store } = open({ a: 'one' });
    expect([await call(store, 'diff'), fs.readdirSync(root)]).toEqual(['', ['a']]);
    await run(store, ['write', 'a', 'two']);
    await expect(call(store, 'diff', 'nothing')).rejects.toMatchObject({ code: 'EXACTFS_INVALID_ARGUMENT' });
    const spoil = (suffix) =>
      put(root, { [`.exactfs/${stateFiles(root).find((name) => name.endsWith(suffix))}`]: 'bad' });
    spoil('.copy');
    expect(await call(store, 'diff')).toContain('+two');
    put(root, { a: 'six' });
    await expect(call(store, 'diff')).rejects.toMatchObject({ ...CHANGED, paths: ['a'] });
    spoil('.old');
    await expect(call(store, 'diff')).rejects.toMatchObject({ code: 'EXACTFS_CORRUPT' });
  });

  test('redo brings back each rollback in turn, with its id and name, until the next commit', async () => {
    const { root, store, before, after } = await committed();
    await run(store, ['write', 'a', 'three']);
    const [history, last] = [await call(store, 'history'), treeOnDisk(root)];
    expect(await call(store, 'redo')).toBe(false);
    for (let round = 0; round < 2; round++) {
      while (await call(store, 'rollback'));
      await run(store, ['read', 'a']);
      expect(await call(store, 'redo', { dryRun: true })).toMatchObject({ name: 'first', id: history[1].id });
      expect(treeOnDisk(root)).toEqual(before);
      expect([await call(store, 'redo'), treeOnDisk(root)]).toEqual([true, after]);
      expect([await call(new FileStore(root), 'redo'), treeOnDisk(root)]).toEqual([true, last]);
      expect([await call(store, 'redo'), await call(store, 'history')]).toEqual([false, history]);
    }
    await call(store, 'rollback');
    await run(store, ['write', 'other', '']);
    expect([await call(store, 'redo'), stateFiles(root).filter((name) => name.startsWith(history[0].id))]).toEqual([
      false,
      [],
    ]);
  });

  test('redo brings back a file that is too large to have been copied', async () => {
    const { root, store } = open({ a: 'old' });
    const large = Buffer.alloc(5 * 2 ** 20, 'x');
    await run(store, ['write', 'a', large], ['write', 'b', large]);
    await call(store, 'rollback');
    await call(store, 'redo');
    expect(['a', 'b'].map((name) => fs.readFileSync(join(root, name)).equals(large))).toEqual([true, true]);
  });

  test('redo refuses, with every path, if files have changed since the rollback', async () => {
    const { root, store } = await committed();
    await call(store, 'rollback');
    put(root, { a: 'ONE\n', log: '9\n', gone: 'GONE\n', 'junk/deep/mine': '', link: '' });
    const before = treeOnDisk(root);
    await expect(call(store, 'redo')).rejects.toMatchObject({
      ...CHANGED,
      paths: ['a', 'gone', 'junk', 'link', 'log'],
    });
    expect(treeOnDisk(root)).toEqual(before);
  });

  test('revert undoes an older commit as a new one, and leaves later work', async () => {
    const { root, store, before, id } = await committed();
    await run(store, ['write', 'new/later', 'later']);
    const last = treeOnDisk(root);
    const foreseen = await call(store, 'revert', id, { dryRun: true });
    expect(treeOnDisk(root)).toEqual(last);
    expect(await call(store, 'revert', id)).toEqual(foreseen);
    expect(treeOnDisk(root)).toEqual({ ...before, 'new/': '755', 'new/later': '644 later' });
    expect((await call(store, 'history')).map(({ name }) => name)).toEqual(['revert first', undefined, 'first']);
    expect([await call(store, 'rollback'), treeOnDisk(root)]).toEqual([true, last]);
  });

  test('revert refuses, with every path, if a later commit or a person has touched its files', async () => {
    const { root, store, id } = await committed();
    await run(store, ['write', 'a', 'later'], ['write', 'lib/m.js', 'later'], ['write', 'gone', 'later']);
    put(root, { 'new/binary': 'abc' });
    const before = treeOnDisk(root);
    const paths = ['a', 'gone', 'lib/m.js', 'new/binary'];
    await expect(call(store, 'revert', id)).rejects.toMatchObject({ ...CHANGED, paths });
    await expect(call(store, 'revert')).rejects.toMatchObject({ code: 'EXACTFS_INVALID_ARGUMENT' });
    expect([treeOnDisk(root), (await ids(store)).length]).toEqual([before, 2]);
  });

  test('a rollback passes files that already have the bytes to be restored', async () => {
    const { root, store, before } = await committed();
    put(root, { a: FILES.a, log: FILES.log, gone: FILES.gone });
    for (const name of ['new/binary', 'link']) fs.rmSync(join(root, name));
    const { rolledBack } = await call(store, 'rollback', { details: true });
    expect([treeOnDisk(root), rolledBack.saved]).toEqual([before, undefined]);
  });

  test('a view lists and stats as tr does', async () => {
    const { store } = await committed();
    const names = ['.', 'a', 'run', 'lib', 'link', 'missing', 'a/b'];
    const look = (each) =>
      JSON.stringify([names.map(each.statSync, each), each.listSync(), each.listSync('lib'), each.listSync('missing')]);
    expect(await call(store, 'snapshot', look)).toBe(store.transactionSync(look));
    await expect(call(store, 'snapshot', (view) => view.listSync('a'))).rejects.toMatchObject({ code: 'ENOTDIR' });
  });
});

test('a snapshot starts again if a folder that it has listed gains a name', async () => {
  const { store } = open({ 'd/a': '', count: '1' });
  let runs = 0;
  const seen = await store.snapshot(async (view) => {
    const count = await view.read('count', 'utf8');
    if (runs++ === 0) await store.transaction((tr) => Promise.all([tr.write('d/b', ''), tr.write('count', '2')]));
    return [count, (await view.list('d')).length];
  });
  expect([seen, tree(store.root).count]).toEqual([['2', 2], '2']);
});
