// Invariants 9 (Never clobbered) and 10 (Never stuck), where the tree is not as a step expects it.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { FileStore } from 'exactfs';
import { describe, expect, test } from 'vitest';
import { modes } from '../support/modes.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { intercept, osFailure } from '../support/seam.js';
import { open } from './support/open.js';
import { backups, dropCommitMark, OWN_FILES } from './support/state.js';
import { stateFiles, transact, tree } from './support/tree.js';

/** Has the store's moves fail with EXDEV. `meddle` runs once, before the first call that `isDue`. */
function mustCopy(isDue, meddle) {
  let hasRun = false;
  intercept((name, args, proceed) => {
    const isInTree = (path) => !path.includes('/.exactfs/');
    const isMove = name === 'rename' && args.some(isInTree) && !args[0].includes('/.exactfs-');
    if (isMove) throw osFailure('EXDEV', name);
    if (!hasRun && isDue(name, String(args[0]))) {
      hasRun = true;
      meddle();
    }
    return proceed();
  });
}

const FOLDER = { 'd/a': 'a', 'd/ro/b': 'b', 'd/ro/c': 'c', 'd/z': 'z' };
const whenCopied = (name, path) => name === 'rename' && /\.tmp$/.test(path);

describe.each(modes)('$name', ({ sync, call }) => {
  const run = (store, ...steps) => transact(store, sync, steps);

  describe.each([[['rename', 'd', 'e']], [['remove', 'd', { recursive: true }]]])('%j that has to copy', (step) => {
    test.each([
      ['an edit', 'd/ro/c'],
      ['a new file', 'd/ro/new'],
    ])('keeps %s from during the copy, and changes nothing', async (_, path) => {
      runsOn('posix');
      const { root, store } = open(FOLDER);
      await run(store);
      fs.chmodSync(join(root, 'd/ro'), 0o555);
      mustCopy(whenCopied, () => {
        fs.chmodSync(join(root, 'd/ro'), 0o755);
        fs.writeFileSync(join(root, path), 'X');
        fs.chmodSync(join(root, 'd/ro'), 0o555);
      });
      await expect(run(store, step)).rejects.toMatchObject({ code: 'EXACTFS_CHANGED', path });
      expect([tree(root), stateFiles(root)]).toEqual([{ ...FOLDER, [path]: 'X' }, OWN_FILES]);
      expect(fs.statSync(join(root, 'd/ro')).mode & 0o777).toBe(0o555);
      fs.chmodSync(join(root, 'd/ro'), 0o755);
    });

    test('leaves the folder whole, and the store usable, if one of its files cannot be removed', async () => {
      const { root, store } = open(FOLDER);
      await run(store);
      mustCopy(() => false);
      intercept((name, args, proceed) => {
        if (name === 'unlink' && args[0] === join(root, 'd/z')) throw osFailure('EPERM', name);
        return proceed();
      });
      await expect(run(store, step)).rejects.toMatchObject({ code: 'EPERM' });
      expect([tree(root), stateFiles(root), await call(store, 'recover')]).toEqual([FOLDER, OWN_FILES, false]);
    });
  });

  test('a rename that has to copy keeps what is written at the new place before the old one has gone', async () => {
    const { root, store } = open(FOLDER);
    await run(store);
    mustCopy(
      () => fs.existsSync(join(root, 'e')),
      () => fs.writeFileSync(join(root, 'e/ro/c'), 'by hand'),
    );
    await expect(run(store, ['rename', 'd', 'e'])).rejects.toMatchObject({ code: 'EXACTFS_CHANGED' });
    expect(tree(root)).toEqual({ ...FOLDER, 'e/ro/c': 'by hand' });
  });

  test('a write that has to copy does not replace a file that is saved during the copy', async () => {
    const { root, store } = open({ a: 'old' });
    await run(store);
    mustCopy(
      (name, path) => name === 'open' && path.includes('/.exactfs-'),
      () => fs.writeFileSync(join(root, 'a'), 'by hand'),
    );
    await expect(run(store, ['write', 'a', 'new'])).rejects.toMatchObject({ code: 'EXACTFS_CHANGED', path: 'a' });
    expect(tree(root)).toEqual({ a: 'by hand' });
  });

  describe.each([
    ['a file', (path) => fs.writeFileSync(path, 'theirs'), 'isFile'],
    ['a symlink out of the root', (path, outside) => fs.symlinkSync(outside, path), 'isSymbolicLink'],
    ['a symlink to nothing', (path) => fs.symlinkSync('nothing', path), 'isSymbolicLink'],
  ])('a folder that %s has replaced', (_, replace, is) => {
    const files = { 'd/sub/a': 'a', 'd/b': 'b', 'd/c': 'c', other: 'old' };
    const steps = [
      ['write', 'd/sub/a', 'new'],
      ['remove', 'd/b'],
      ['rename', 'd/c', 'c'],
      ['write', 'other', 'new'],
    ];
    function swap(root) {
      const outside = scratch({ 'sub/a': 'outside', b: 'outside' });
      fs.rmSync(join(root, 'd'), { recursive: true });
      replace(join(root, 'd'), outside);
      return () => expect(tree(outside)).toEqual({ 'sub/a': 'outside', b: 'outside' });
    }

    test.each(['rollback', 'recover'])('stops a %s, until that may save it', async (method) => {
      const { root, store } = open(files);
      await run(store, ...steps);
      if (method === 'recover') dropCommitMark(root);
      const checkOutside = swap(root);
      await expect(call(store, method)).rejects.toMatchObject({ code: 'EXACTFS_CHANGED' });
      let report;
      const onRecover = (found) => {
        report = found;
      };
      await call(new FileStore(root, { onConflict: 'save', onRecover }), method, { force: method === 'rollback' });
      expect([tree(root), report.saved, report.unrestored]).toEqual([files, [join(report.savedIn, 'd')], undefined]);
      expect(fs.lstatSync(report.saved[0])[is]()).toBe(true);
      checkOutside();
    });

    test.each([...steps.slice(0, 3), ['write', 'd/new', ''], ['append', 'd/b', '!'], ['chmod', 'd/b', 0o600]])(
      'during the body stops a %s of %s',
      async (...step) => {
        const { root, store } = open(files);
        let checkOutside;
        const meddle = () => {
          checkOutside = swap(root);
        };
        await expect(run(store, ['write', 'other', 'new'], step, meddle)).rejects.toMatchObject({
          code: 'EXACTFS_CHANGED',
        });
        expect([tree(root).other, stateFiles(root)]).toEqual(['old', OWN_FILES]);
        checkOutside();
      },
    );
  });

  test('a folder that is removed during the body is made again for a new file', async () => {
    const { root, store } = open({ 'd/sub/a': '' });
    await run(store, ['write', 'd/sub/new', 'new'], () => fs.rmSync(join(root, 'd'), { recursive: true }));
    expect(tree(root)).toEqual({ 'd/sub/new': 'new' });
    await call(store, 'rollback');
    expect(tree(root)).toEqual({});
  });

  test('a state folder that is a symlink is out of the reach of a transaction', async () => {
    const { root, store } = open({ a: 'old' });
    fs.symlinkSync(scratch(), join(root, '.exactfs'));
    expect(await run(store, ['list', '.'], ['write', 'a', 'new'])).toEqual([['a'], undefined]);
    for (const step of [
      ['remove', '.exactfs'],
      ['rename', '.exactfs', 'b'],
      ['rename', 'a', '.exactfs'],
    ])
      await expect(run(store, step)).rejects.toMatchObject({ code: 'EXACTFS_OUTSIDE_ROOT' });
    expect([await call(store, 'rollback'), tree(root)]).toEqual([true, { a: 'old' }]);
  });

  test.each([
    ["the user's own stays", '*\n!saved\n', '*\n!saved\n'],
    ['even a short one stays', 'x\n', 'x\n'],
    ['one that a crash has left without its bytes is mended', '\0\0', '*\n'],
  ])('of a .gitignore in the state folder, %s', async (_, found, left) => {
    const { root, store } = open({ '.exactfs/.gitignore': found });
    await run(store, ['write', 'a', '']);
    expect(fs.readFileSync(join(root, '.exactfs/.gitignore'), 'utf8')).toBe(left);
  });

  test.each([
    ['tar', 'tar -C "$0" -c . | tar -C "$1" -x'],
    ['cp', 'cp -r "$0"/. "$1"'],
  ])('a store that %s has restored rolls back, though a backup has its old inode number', async (_, script) => {
    runsOn('posix');
    const { root, store } = open({ a: 'old' });
    fs.utimesSync(join(root, 'a'), 1e9, 1e9 + 0.5);
    const { ino, ctimeNs } = fs.statSync(join(root, 'a'), { bigint: true });
    await run(store, ['write', 'a', 'new']);
    const copy = scratch();
    execFileSync('sh', ['-c', script, root, copy], { stdio: 'pipe' });
    const backup = join(copy, backups(copy)[0]);
    // What tar restores is told by its mtime alone, for filesystems without birth times.
    const coincidence = { ino, birthtimeNs: script.startsWith('cp') ? ctimeNs + 1n : 0n };
    intercept((name, [path], proceed) => {
      const result = proceed();
      return result && name === 'lstatExact' && path === backup ? Object.assign(result, coincidence) : result;
    });
    expect([await call(new FileStore(copy), 'rollback'), tree(copy)]).toEqual([true, { a: 'old' }]);
  });
});
