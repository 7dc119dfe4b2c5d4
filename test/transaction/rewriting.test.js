// A folder that is removed and written again changes only where it differs.
import fs from 'node:fs';
import { join } from 'node:path';
import { FileStore } from 'exactfs';
import { expect, test } from 'vitest';
import { modes } from '../support/modes.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { treeOnDisk } from '../support/tree-on-disk.js';

const FILES = { a: 'one', b: 'two', 'deep/er/c': 'three' };

function start() {
  const root = scratch(Object.fromEntries(Object.entries(FILES).map(([name, text]) => [`out/${name}`, text])));
  fs.symlinkSync('a', join(root, 'out/link'));
  fs.mkdirSync(join(root, 'out/empty'));
  return { root, store: new FileStore(root, { history: 5 }) };
}

function stamps(root) {
  const stampOf = ({ ino, ctimeNs }) => `${ino} ${ctimeNs}`;
  return Object.keys(treeOnDisk(root)).map((name) => stampOf(fs.lstatSync(join(root, name), { bigint: true })));
}

const build = (tr, call, folder, files = FILES) =>
  Promise.all([
    ...Object.entries(files).map(([name, text]) => call(tr, 'write', `${folder}/${name}`, text)),
    call(tr, 'symlink', 'a', `${folder}/link`),
    call(tr, 'mkdir', `${folder}/empty`),
  ]);

const WAYS = {
  async 'removed first'(tr, call, files) {
    await call(tr, 'remove', 'out', { recursive: true });
    await build(tr, call, 'out', files);
  },
  async 'built beside it'(tr, call, files) {
    await build(tr, call, 'next', files);
    await call(tr, 'remove', 'out', { recursive: true });
    await call(tr, 'rename', 'next', 'out');
  },
  async 'moved aside first'(tr, call, files) {
    await call(tr, 'rename', 'out', 'old');
    await build(tr, call, 'out', files);
    await call(tr, 'remove', 'old', { recursive: true });
  },
};
const ways = modes.flatMap(({ name, call }) => Object.entries(WAYS).map(([way, run]) => ({ name, call, way, run })));

test.each(ways)('the same content is no change: $way ($name)', async ({ call, run }) => {
  const { root, store } = start();
  const before = stamps(root);
  expect(await store.transaction((tr) => run(tr, call, FILES).then(() => tr.changes()))).toEqual([]);
  expect(stamps(root)).toEqual(before);
  expect(await store.history()).toEqual([]);
});

test.each(ways)('only what differs is a change: $way ($name)', async ({ call, run }) => {
  const { root, store } = start();
  const before = treeOnDisk(root);
  const files = { a: 'one', b: 'TWO', 'deep/d': 'new' };
  expect(await store.transaction((tr) => run(tr, call, files).then(() => tr.changes()))).toEqual([
    { type: 'modified', path: 'out/b' },
    { type: 'added', path: 'out/deep/d' },
    { type: 'removed', path: 'out/deep/er' },
  ]);
  expect(fs.readdirSync(join(root, 'out/deep'))).toEqual(['d']);
  await store.rollback();
  expect(treeOnDisk(root)).toEqual(before);
});

test('a folder that is made again has the mode of a new one', async () => {
  runsOn('posix');
  const { root, store } = start();
  const usual = fs.statSync(join(root, 'out')).mode;
  fs.chmodSync(join(root, 'out'), 0o711);
  const changes = await store.transaction((tr) => WAYS['removed first'](tr, modes[0].call).then(() => tr.changes()));
  expect(changes).toEqual([{ type: 'modified', path: 'out' }]);
  expect(fs.statSync(join(root, 'out')).mode).toBe(usual);
});

test('a file that someone adds after the body has listed the folder is not removed with it', async () => {
  const { root, store } = start();
  const running = store.transaction(async (tr) => {
    await tr.list('out');
    fs.writeFileSync(join(root, 'out/theirs'), 'keep');
    await WAYS['removed first'](tr, modes[0].call);
  });
  await expect(running).rejects.toMatchObject({ code: 'EXACTFS_CHANGED', paths: ['out/theirs'] });
  expect(fs.readFileSync(join(root, 'out/theirs'), 'utf8')).toBe('keep');
});

test('a file can be read, moved aside and written anew', async () => {
  const root = scratch({ config: 'old' });
  await new FileStore(root).transaction(async (tr) => {
    const text = await tr.read('config', 'utf8');
    await tr.rename('config', 'config.bak');
    await tr.write('config', `${text} and new`);
  });
  expect(['config', 'config.bak'].map((name) => fs.readFileSync(join(root, name), 'utf8'))).toEqual([
    'old and new',
    'old',
  ]);
});
