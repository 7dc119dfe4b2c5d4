// What other programs do less often: to the folders around a scope, to the state folder, and as other users.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { FileStore } from 'exactfs';
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { modes } from '../support/modes.js';
import { needs } from '../support/needs.js';
import { inChild, nodeCommand, start } from '../support/processes.js';
import { RELEASES, released } from '../support/released.js';
import { treeOnDisk } from '../support/tree-on-disk.js';
import { open } from './support/open.js';
import { refusal, refuse, transact, tree } from './support/tree.js';

const sh = (root, script) => () => void execFileSync('sh', ['-ec', script], { cwd: root });

beforeEach(() => {
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
});

describe.each(modes)('$name', ({ sync, call }) => {
  const run = (store, ...steps) => transact(store, sync, steps);
  const abort = (store, ...steps) => expect(run(store, ...steps, refuse)).rejects.toBe(refusal);

  test.each([
    ['removed', 'a', 'rm -r a'],
    ['given another mode', 'a', 'chmod 700 a'],
    ['made', 'new', 'mkdir new; printf 1 >new/x'],
  ])('a folder that is %s between two backups of its files is restored', async (_, folder, script) => {
    const { root, store } = open({ 'a/x': 'old' });
    const before = treeOnDisk(root);
    await abort(store, ['backup', `${folder}/x`], sh(root, script), ['backup', `${folder}/y`]);
    expect(treeOnDisk(root)).toEqual(before);
  });

  test.each([
    ['put aside for a new one', 'mv a old; mkdir -p a/sub; printf new >a/x'],
    ['swapped with another', 'mv a t; mv b a; mv t b'],
  ])('a folder that is %s gets back what was ignored in it', async (_, script) => {
    const { root, store } = open({ 'a/x': 'x', 'a/.git/HEAD': 'git', 'a/sub/.hg/f': 'hg', 'b/y': 'y' });
    const [before, work] = [treeOnDisk(root), ['external', '.', sh(root, script)]];
    await abort(store, work);
    expect(treeOnDisk(root)).toEqual(before);
    await run(store, work);
    const after = treeOnDisk(root);
    expect([await call(store, 'rollback'), treeOnDisk(root)]).toEqual([true, before]);
    expect([await call(store, 'redo'), treeOnDisk(root)]).toEqual([true, after]);
  });

  test('names and link targets that are not UTF-8 are restored', async (context) => {
    needs(context, 'linux');
    const { root, store } = open({ a: '' });
    sh(root, `n=$(printf 'n\\377'); mkdir $n; printf old >$n/$n; ln -s $n link`)();
    const list = () => execFileSync('sh', ['-c', 'ls -R; readlink link; cat n*/*'], { cwd: root, encoding: 'latin1' });
    const before = list();
    await abort(store, ['external', '.', sh(root, 'rm -r *')]);
    expect(list()).toBe(before);
  });

  test('folders that are nested too deep to be named do not stop an undo', async (context) => {
    needs(context, 'linux');
    const { root, store } = open({ a: 'old' });
    const work = sh(root, 'printf new >a; mkdir -p deep/$(for i in $(seq 25); do printf %0200d/ 0; done)');
    try {
      await abort(store, ['external', '.', work]);
      expect(fs.readFileSync(join(root, 'a'), 'utf8')).toBe('old');
    } finally {
      sh(root, 'rm -rf deep')();
    }
  });

  test('a commit that was made after the state folder was deleted is neither undone nor forgotten', async () => {
    const { root, store } = open({ a: 'old' });
    const commit = ({ exactfs }, root) =>
      new exactfs.FileStore(root).transactionSync((tr) => tr.writeSync('b', 'theirs'), { name: 'theirs' });
    const [command, ...args] = nodeCommand(commit, root);
    const work = () => sh(root, 'rm -r .exactfs; printf new >a')() ?? execFileSync(command, args);
    await expect(run(store, ['external', '.', work])).rejects.toMatchObject({ code: 'EXACTFS_LOCK_LOST' });
    expect([tree(root), await call(store, 'history')]).toMatchObject([{ a: 'new', b: 'theirs' }, [{ name: 'theirs' }]]);
  });

  test('a commit lasts though the program has replaced the journal with a copy', async () => {
    const { root, store } = open({ a: 'old' });
    await run(store, ['external', '.', sh(root, 'printf new >a; cd .exactfs; cp journal copy; mv copy journal')]);
    expect([await call(store, 'recover'), tree(root)]).toEqual([false, { a: 'new' }]);
    expect([await call(store, 'rollback'), tree(root)]).toEqual([true, { a: 'old' }]);
  });

  test('a redo does not remove a folder that a person has made under a name that the commit used in passing', async () => {
    const { root, store } = open({ a: 'old' });
    const work = sh(root, 'mkdir temp; touch temp/x; printf new >a');
    await run(store, ['external', '.', work], ['remove', 'temp', { recursive: true }]);
    await call(store, 'rollback');
    sh(root, 'mkdir temp; printf mine >temp/mine')();
    await expect(call(store, 'redo')).rejects.toMatchObject({ code: 'EXACTFS_CHANGED', paths: ['temp'] });
    expect(tree(root)).toEqual({ a: 'old', 'temp/mine': 'mine' });
  });

  test('a redo finds a large new file whose name ends as those of saved files do', async () => {
    const { root, store } = open({ a: '' }, { fsync: false });
    await run(store, ['external', '.', () => fs.writeFileSync(join(root, 'game.saved'), Buffer.alloc(5e6))]);
    expect([await call(store, 'rollback'), await call(store, 'redo')]).toEqual([true, true]);
    expect(fs.statSync(join(root, 'game.saved')).size).toBe(5e6);
  });
});

test('a forced recovery that has no listing keeps the old content', async () => {
  const { root, store } = open({ a: 'the only copy' });
  const program = ({ exactfs, fs }, root) =>
    new exactfs.FileStore(root).transactionSync((tr) =>
      tr.externalSync('.', () => {
        fs.rmSync(`${root}/a`);
        process.kill(process.pid, 'SIGKILL');
      }),
    );
  await start(nodeCommand(program, root)).ended;
  sh(root, 'rm .exactfs/content/*.list')();
  const { saved } = await store.recover({ force: true, details: true });
  expect(saved.map((path) => fs.readFileSync(path, 'utf8'))).toContain('the only copy');
});

test('a file that another user has stored in a pack that we cannot read is stored again', async (context) => {
  needs(context, 'root');
  const { root } = open({ 'private/f': 'old' });
  sh(root, 'chown 4001:4001 . private; chmod 700 private')();
  // So that its stat vouches for it.
  await new Promise((resolve) => setTimeout(resolve, 30));
  new FileStore(root).transactionSync((tr) => tr.externalSync('.', () => {}));
  const program = ({ exactfs, fs }, root) => {
    process.setgid(4001);
    process.setuid(4001);
    const store = new exactfs.FileStore(root);
    store.transactionSync((tr) => tr.externalSync('.', () => fs.rmSync(`${root}/private/f`)));
    return store.rollbackSync();
  };
  expect([await inChild(program, [root]), tree(root)]).toEqual([true, { 'private/f': 'old' }]);
});

test('what was closed to the user of an earlier scan is protected for one who can read it', async (context) => {
  needs(context, 'root');
  const { root } = open({ 'listed/f': 'old', 'away/unlisted/f': 'old' });
  sh(root, 'chown 4001:4001 . away; chmod 700 listed away/unlisted; mkdir mine; chown 4001 mine')();
  const settle = () => new Promise((resolve) => setTimeout(resolve, 30));
  const store = new FileStore(root, { fsync: false });
  await settle();
  store.transactionSync((tr) => tr.externalSync('listed', () => {}));
  const program = ({ exactfs, fs }, root) => {
    process.setgid(4001);
    process.setuid(4001);
    const store = new exactfs.FileStore(root, { fsync: false });
    const run = (scope, work) => store.transactionSync((tr) => tr.externalSync(scope, work));
    // Enough for the listing to be written anew.
    for (let count = 0; count < 34; count++) run('mine', () => fs.writeFileSync(`${root}/mine/f`, `${count}`));
    run('away/come', () => {
      fs.renameSync(`${root}/away/unlisted`, `${root}/away/come`);
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 30);
    });
  };
  await inChild(program, [root]);
  const work = sh(root, 'rm -r listed away/come; false');
  expect(() => store.transactionSync((tr) => tr.externalSync('.', work))).toThrow('Command failed');
  expect(tree(root)).toEqual({ 'listed/f': 'old', 'away/come/f': 'old', 'mine/f': '33' });
});

test.each(RELEASES)(
  'a commit with backups that %s stored has a patch, and can be redone and reverted',
  async (commit) => {
    const files = { written: '1', log: '1', edited: '1', removed: '1', same: '1' };
    const { root, store } = open(files);
    const program = async ({ fs, load }, url, root) => {
      const { FileStore } = await load(url);
      await new FileStore(root).transaction(async (tr) => {
        await tr.write('written', '2');
        await tr.append('log', '2');
        for (const name of ['edited', 'removed', 'same', 'added', 'never']) await tr.backup(name);
        for (const name of ['edited', 'added']) fs.writeFileSync(`${root}/${name}`, '2');
        fs.rmSync(`${root}/removed`);
      });
    };
    await inChild(program, [released(commit).url, root]);
    const [after, patch] = [tree(root), await store.diff()];
    expect(patch.match(/(?<=^diff --git a\/)\w+/gm)).toEqual(['added', 'edited', 'log', 'removed', 'written']);
    expect([await store.rollback(), tree(root)]).toEqual([true, files]);
    expect([await store.redo(), tree(root), await store.diff()]).toEqual([true, after, patch]);
    await store.revert((await store.history())[0].id);
    expect(tree(root)).toEqual(files);
  },
);
