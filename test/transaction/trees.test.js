// Folders, symlinks and modes in a transaction, its list of changes, dry runs, and the history.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { FileStore } from 'exactfs';
import { describe, expect, test, vi } from 'vitest';
import { open } from '../store/support/open.js';
import { backups, dropCommitMark, forUndo, OWN_FILES } from '../store/support/state.js';
import { exactStat, refusal, refuse, stateFiles, transact, tree } from '../store/support/tree.js';
import { modes } from '../support/modes.js';
import { needs } from '../support/needs.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { failCalls, intercept, osFailure, recordCalls } from '../support/seam.js';

/** Every entry with its mode, and its content or target. */
function everything(root, folder = '') {
  return fs.readdirSync(join(root, folder)).flatMap((last) => {
    if (last === '.exactfs') return [];
    const [name, path] = [join(folder, last), join(root, folder, last)];
    const stats = fs.lstatSync(path);
    const line = `${name} ${stats.mode.toString(8)}`;
    if (stats.isDirectory()) return [line, ...everything(root, name)];
    return `${line} ${stats.isFile() ? fs.readFileSync(path) : fs.readlinkSync(path)}`;
  });
}

const PROJECT = {
  'src/main.js': 'main',
  'src/deep/x': 'x',
  'old/a/b': 'b',
  run: '#!',
  note: 'n',
  a: 'A',
  b: 'B',
  log: '1',
};
const CODEMOD = [
  ['rename', 'src', 'lib'],
  ['write', 'lib/main.js', 'edited'],
  ['rename', 'lib/deep/x', 'x'],
  ['remove', 'old', { recursive: true }],
  ['mkdir', 'out/empty'],
  ['symlink', 'lib/main.js', 'link'],
  ['chmod', 'run', 0o755],
  ['remove', 'note'],
  ['write', 'note/inside', 'i'],
  ['rename', 'a', 'swap'],
  ['rename', 'b', 'a'],
  ['rename', 'swap', 'b'],
  ['append', 'log', '2'],
];
const CHANGES = [
  { path: 'a', type: 'renamed', from: 'b' },
  { path: 'b', type: 'renamed', from: 'a' },
  { path: 'lib', type: 'renamed', from: 'src' },
  { path: 'lib/main.js', type: 'modified' },
  { path: 'link', type: 'added' },
  { path: 'log', type: 'modified' },
  { path: 'note', type: 'removed' },
  { path: 'note', type: 'added' },
  { path: 'note/inside', type: 'added' },
  { path: 'old', type: 'removed' },
  { path: 'out', type: 'added' },
  { path: 'out/empty', type: 'added' },
  { path: 'run', type: 'modified' },
  { path: 'x', type: 'renamed', from: 'src/deep/x' },
];

describe.each(modes)('$name', ({ sync, call }) => {
  const run = (store, ...steps) => transact(store, sync, steps);
  const project = (options) => {
    const opened = open(PROJECT, { fsync: false, ...options });
    return { ...opened, before: everything(opened.root) };
  };

  test('a codemod commits as a whole, and a rollback restores names, content, modes and folders', async () => {
    runsOn('posix');
    const { root, store, before } = project();
    const results = await run(
      store,
      ...CODEMOD,
      ['list', '.'],
      ['read', 'link', 'utf8'],
      ['stat', 'link'],
      ['lstat', 'link'],
      ['stat', 'src'],
      (tr) => tr.changes(),
    );
    expect(results.slice(CODEMOD.length)).toMatchObject([
      ['a', 'b', 'lib', 'link', 'log', 'note', 'out', 'run', 'x'],
      'edited',
      { type: 'file', size: 6, mode: fs.statSync(join(root, 'link')).mode & 0o777 },
      { type: 'symlink', target: 'lib/main.js' },
      undefined,
      CHANGES,
    ]);
    expect(tree(root)).toEqual({
      ...{ a: 'B', b: 'A', 'lib/main.js': 'edited', 'lib/deep/': true, link: 'not a file', log: '12' },
      ...{ 'note/inside': 'i', 'out/empty/': true, run: '#!', x: 'x' },
    });
    expect(exactStat(root, 'run').mode).toBe(0o100755n);
    await call(store, 'rollback');
    expect([everything(root), forUndo(root)]).toEqual([before, OWN_FILES]);
  });

  test('a snapshot sees the tree from before an interrupted codemod, and a recovery names each change', async () => {
    const { root, store, before } = project();
    await run(store, ...CODEMOD);
    dropCommitMark(root);
    const names = [...Object.keys(PROJECT), 'lib/main.js', 'link', 'x'];
    const seen = store.snapshotSync((view) => names.map((name) => view.readSync(name)?.toString()));
    expect(seen).toEqual(names.map((name) => PROJECT[name]));
    expect(await call(store, 'recover', { details: true })).toMatchObject({ kind: 'recovery', changes: CHANGES });
    expect(everything(root)).toEqual(before);
  });

  test('a dry run gives the changes, runs the validators and leaves even the times alone', async () => {
    const { root, store, before } = project();
    await run(store, ['write', 'a', 'first'], ['write', 'a', 'A']);
    const { mtimeNs } = exactStat(root, '.');
    const [validate, committed] = [vi.fn(), vi.fn()];
    const hooks = (tr) => [tr.addValidator(validate), tr.afterCommit(committed)];
    const results = await transact(
      store,
      sync,
      [...CODEMOD, ['write', 'a', ['from a stream']], hooks, (tr) => tr.changes()],
      { dryRun: true },
    );
    expect(results.at(-1)).toEqual([CHANGES[0], { path: 'a', type: 'modified' }, ...CHANGES.slice(1)]);
    expect([everything(root), exactStat(root, '.').mtimeNs, stateFiles(root)]).toEqual([before, mtimeNs, OWN_FILES]);
    expect([validate.mock.calls.length, committed.mock.calls.length]).toEqual([1, 0]);
  });

  test('a dry run does not join a transaction that would commit it', async () => {
    const { root, store } = open();
    const nest = () => call(store, 'transaction', (tr) => tr.writeSync('a', 'x'), { dryRun: true });
    await expect(store.transaction(nest)).rejects.toThrow(/dry run/);
    expect(tree(root)).toEqual({});
  });

  test('renaming a folder makes the same calls whatever it holds, and keeps the inodes; removing one writes nothing', async () => {
    const count = async (size) => {
      const files = Array.from({ length: size }, (_, index) => [`a/${index}`, `b/${index}`]).flat();
      const { root, store } = open(Object.fromEntries(files.map((name) => [name, 'x'])), { fsync: false });
      const { ino } = exactStat(root, 'a/0');
      await run(store, ['write', 'first', '']);
      const calls = recordCalls();
      await run(store, ['rename', 'a', 'c']);
      expect(exactStat(root, 'c/0').ino).toBe(ino);
      const renaming = calls.splice(0).length;
      await run(store, ['remove', 'b', { recursive: true }]);
      return [renaming, calls.filter((name) => /^(write|unlink)$/.test(name)).length];
    };
    expect(await count(40)).toEqual(await count(1));
  });

  test('where the system cannot rename a folder, it is copied, also on the way back', async () => {
    const { root, store, before } = project();
    failCalls('rename', 'EXDEV', (from) => fs.lstatSync(from).isDirectory() && !/\.tmp$/.test(from));
    await run(store, ...CODEMOD);
    expect(tree(root)).toMatchObject({ 'lib/main.js': 'edited', x: 'x' });
    await call(store, 'rollback');
    expect(everything(root)).toEqual(before);
  });

  test('a rollback that meets an obstacle at any rename leaves the tree as it found it, and can be tried again', async () => {
    const { root, store, before } = project();
    await run(store, ...CODEMOD);
    const committed = everything(root);
    let [left, failures] = [0, 0];
    intercept((name, _args, proceed) => {
      if (name === 'rename' && --left === 0) throw osFailure('EACCES', name);
      return proceed();
    });
    for (left = 1; !(await call(store, 'rollback').catch(() => false)); left = ++failures + 1) {
      expect([everything(root), store.historySync().length]).toEqual([committed, 1]);
      expect(failures).toBeLessThan(30);
    }
    expect(failures).toBeGreaterThan(8);
    expect(everything(root)).toEqual(before);
  });

  test.each([
    [['rename', 'file', 'none/'], 'ENOTDIR'],
    [['rename', 'file/', 'other'], 'ENOTDIR'],
    [['rename', 'file', 'folder'], 'EISDIR'],
    [['rename', 'folder', 'file'], 'ENOTDIR'],
    [['rename', 'folder', 'full'], 'ENOTEMPTY'],
    [['rename', 'folder', 'folder/inside'], 'EINVAL'],
    [['rename', 'folder/.', 'other'], 'EINVAL'],
    [['rename', 'locks', 'other'], 'EXACTFS_OUTSIDE_ROOT'],
    [['remove', '.', { recursive: true }], 'EINVAL'],
    [['remove', 'folder'], 'EISDIR'],
    [['remove', 'file/'], 'ENOTDIR'],
    [['write', 'none/', ''], 'EISDIR'],
    [['write', 'none/../file', ''], 'ENOENT'],
    [['write', 'out/x', ''], 'EXACTFS_OUTSIDE_ROOT'],
    [['write', `new/${'é'.repeat(200)}/x`, ''], 'ENAMETOOLONG'],
    [['rename', 'file', `new/${'é'.repeat(200)}`], 'ENAMETOOLONG'],
    [['read', 'loop'], 'ELOOP'],
    [['mkdir', 'file'], 'EEXIST'],
    [['symlink', 'x', 'file'], 'EEXIST'],
    [['chmod', 'none', 0o600], 'ENOENT'],
    [['list', 'file'], 'ENOTDIR'],
  ])('%j is refused with %s', async (step, code) => {
    runsOn('posix');
    const files = { file: 'x', 'folder/file': 'y', 'full/file': 'z', 'locks/other': '' };
    const { root, store } = open(files, { locks: ['locks/lock'], fsync: false });
    await expect(run(store, ['symlink', '..', 'out'], ['symlink', 'loop', 'loop'], step)).rejects.toMatchObject({
      code,
    });
    expect(tree(root)).toEqual(files);
  });

  test('`..` after a symlink, an absolute symlink and a name that is not UTF-8 mean what they mean to fs', async () => {
    const { root, store } = open({ 'a/b/file': '' });
    fs.symlinkSync('a/b', join(root, 'link'));
    fs.symlinkSync(join(root, 'a'), join(root, 'absolute'));
    const raw = Buffer.from([0x66, 0xff]);
    await run(store, ['write', 'link/../x', '1'], ['append', 'absolute/x', '2'], ['write', raw, '3']);
    expect(fs.readFileSync(join(root, 'a/x'), 'utf8')).toBe('12');
    expect(fs.readFileSync(Buffer.concat([Buffer.from(`${root}/`), raw]), 'utf8')).toBe('3');
    await call(store, 'rollback');
    expect(fs.readdirSync(root).sort()).toEqual(['.exactfs', 'a', 'absolute', 'link']);
  });

  test("a new file gets its folder's default ACL and group, and with `xattrs` a replaced one keeps its own", async (context) => {
    needs(context, 'root', 'setfacl');
    const { root, store } = open({ 'shared/old': '0' }, { xattrs: true });
    const acl = (name) => execFileSync('getfacl', ['-n', name], { cwd: root, encoding: 'utf8' }).replace(/^.*\n/, '');
    fs.chownSync(join(root, 'shared'), 0, 4000);
    fs.chmodSync(join(root, 'shared'), 0o2775);
    execFileSync('setfacl', ['-m', 'd:u:4001:rwx', join(root, 'shared')]);
    execFileSync('setfacl', ['-m', 'u:4002:rw', join(root, 'shared/old')]);
    fs.writeFileSync(join(root, 'shared/plain'), '');
    const before = acl('shared/old');
    await run(new FileStore(root), ['write', 'shared/new', ''], ['write', 'shared/made/stream', ['x']]);
    expect(acl('shared/plain')).toMatch(/group: 4000.*user:4001/s);
    expect([acl('shared/new'), acl('shared/made/stream')]).toEqual([acl('shared/plain'), acl('shared/plain')]);
    failCalls('link', 'EPERM');
    await run(store, ['write', 'shared/old', ['1']]);
    expect(acl('shared/old')).toBe(before);
    await call(store, 'rollback');
    expect([acl('shared/old'), tree(root)['shared/old']]).toEqual([before, '0']);
  });

  test('each rollback undoes one more commit, up to `history`, and `id` guards against undoing the wrong one', async () => {
    const { root, store } = open({ a: '0' }, { history: 3, fsync: false });
    for (const name of '12345') await transact(store, sync, [['write', 'a', name]], { name });
    const history = await call(store, 'history');
    expect(history).toEqual(
      [...'543'].map((name) => ({ id: expect.any(String), name, time: expect.any(Number), files: ['a'] })),
    );
    expect(backups(root)).toHaveLength(3);
    await expect(call(store, 'rollback', { id: history[1].id })).rejects.toMatchObject({ code: 'EXACTFS_CHANGED' });
    const seen = [];
    for (const { id } of history) seen.push((await call(store, 'rollback', { id })) && tree(root).a);
    expect([seen, await call(store, 'rollback'), forUndo(root)]).toEqual([[...'432'], false, OWN_FILES]);
  });

  test('a commit that fails, or that changes nothing, costs no earlier undo', async () => {
    const { root, store } = open({ a: '0', b: 'b' });
    await run(store, ['write', 'a', '1']);
    const { ino } = exactStat(root, 'a');
    await run(store, ['write', 'a', '1'], ['rename', 'b', 'c'], ['rename', 'c', 'b'], ['backup', 'b']);
    await run(store, ['remove', 'a'], ['write', 'a', ['1']]);
    expect(exactStat(root, 'a').ino).toBe(ino);
    await expect(run(store, ['write', 'a', '2'], refuse)).rejects.toBe(refusal);
    failCalls('rename', 'EACCES', (_from, to) => to === join(root, 'b'));
    await expect(run(store, ['write', 'a', '2'], ['write', 'b', '2'])).rejects.toMatchObject({ code: 'EACCES' });
    await call(store, 'rollback');
    expect(tree(root)).toEqual({ a: '0', b: 'b' });
  });

  test('`history: 0` keeps nothing, and gives the space of earlier commits back', async () => {
    const { root, store } = open({ 'large/file': 'x', other: 'y' });
    await run(store, ['remove', 'large', { recursive: true }]);
    await run(new FileStore(root, { history: 0 }));
    expect(stateFiles(root)).toEqual(OWN_FILES);
    await run(new FileStore(root, { history: 0 }), ['remove', 'other']);
    expect([stateFiles(root), await call(store, 'rollback')]).toEqual([OWN_FILES, false]);
  });
});

test('operations that are not awaited take effect in order where one path is inside another', async () => {
  const { root, store } = open({ 'a/x': '1' });
  await store.transaction((tr) => void [tr.append('a/x', ['2']), tr.rename('a', 'b'), tr.append('b/x', '3')]);
  expect(tree(root)).toEqual({ 'b/x': '123' });
  await expect(store.transaction((tr) => [tr.remove('b/x'), tr.changes()])).rejects.toThrow(
    /tr.changes.*`await` missing/,
  );
});

test('the journal stays small through many commits, and keeps the history', () => {
  const store = new FileStore(scratch(), { history: 2, fsync: false });
  for (let count = 0; count < 400; count++) store.transactionSync((tr) => tr.writeSync('a', `${count}`));
  expect(exactStat(store.root, '.exactfs/journal').size).toBeLessThan(80_000n);
  expect([store.rollbackSync(), store.rollbackSync(), store.rollbackSync(), tree(store.root)]).toEqual([
    true,
    true,
    false,
    { a: '397' },
  ]);
});

test('stores that are never closed hold no descriptor', async () => {
  runsOn('linux');
  const root = scratch();
  const count = () => fs.readdirSync('/proc/self/fd').length;
  await new FileStore(root).transaction((tr) => tr.write('a', ''));
  const before = count();
  for (let index = 0; index < 30; index++)
    await new FileStore(join(root, `${index}`), { fsync: false }).transaction((tr) => tr.write('a', ''));
  expect(count()).toBeLessThanOrEqual(before);
});

test('unknown options are warned of, and bad values refused', async () => {
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  const store = new FileStore(scratch(), { histroy: 2 });
  await store.transaction((tr) => tr.remove('a', { recursiv: true }), { nmae: 'n' });
  await Promise.all([
    store.rollback({ forse: true }),
    store.recover({ forse: true }),
    store.snapshot(() => {}, { timeOut: 1 }),
  ]);
  const hints = warn.mock.calls.map(([message]) => message.split(' ').at(-1));
  warn.mockRestore();
  expect(hints).toEqual(["'history'", "'name'", "'recursive'", "'force'", "'force'", "'timeout'"]);
  for (const options of [{ history: -1 }, { history: 1.5 }, { onConflict: 'keep' }]) {
    expect(() => new FileStore(store.root, options)).toThrow(/must be/);
  }
});
