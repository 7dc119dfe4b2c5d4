// Other programs inside a transaction, against real kills, users, disks and sizes.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { FileStore } from 'exactfs';
import { describe, expect, test } from 'vitest';
import { modes } from '../support/modes.js';
import { needs } from '../support/needs.js';
import { inChild, nodeCommand, start } from '../support/processes.js';
import { scratch } from '../support/scratch.js';
import { tree } from './support/tree.js';

const FILES = { a: 'old', b: 'old', gone: 'old' };
const texts = (paths) => paths.map((path) => fs.readFileSync(path, 'utf8')).sort();

/** Its event loop is blocked throughout, and it changes files both at once and after `pause`. */
async function killDuringWork(root, sync, pause) {
  const program = ({ exactfs, fs }, root, sync, pause) => {
    const work = () => {
      fs.rmSync(`${root}/gone`);
      fs.writeFileSync(`${root}/new`, 'program');
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, pause);
      fs.writeFileSync(`${root}/a`, 'program');
      process.kill(process.pid, 'SIGKILL');
    };
    const suffix = sync ? 'Sync' : '';
    return new exactfs.FileStore(root)[`transaction${suffix}`]((tr) => {
      tr.writeSync('staged', 'staged');
      return tr[`external${suffix}`]('.', work);
    });
  };
  expect((await start(nodeCommand(program, root, sync, pause)).ended).signal).toBe('SIGKILL');
}

describe.each(modes)('$name', ({ sync, call }) => {
  test('after a kill late in long work, the next transaction recovers by itself, in a copy of the store too', async () => {
    const root = scratch(FILES);
    await killDuringWork(root, sync, 3500);
    await delay(2500);
    const copy = join(scratch(), 'copy');
    execFileSync('cp', ['-a', root, copy]);
    for (const each of [root, copy]) {
      let recovery;
      const store = new FileStore(each, { onRecover: (report) => (recovery = report) });
      expect(store.snapshotSync((view) => [view.listSync(), view.readSync('a', 'utf8')])).toEqual([
        ['a', 'b', 'gone'],
        'old',
      ]);
      const foreseen = await call(store, 'recover', { dryRun: true });
      await call(store, 'transaction', () => {});
      expect([tree(each), texts(recovery.saved), recovery]).toEqual([FILES, ['program', 'program'], foreseen]);
    }
  });

  test('an edit seconds after the kill stops the next transaction, and stays until it is saved', async () => {
    const root = scratch(FILES);
    await killDuringWork(root, sync, 0);
    await delay(2500);
    for (const name of ['a', 'b', 'mine']) fs.writeFileSync(join(root, name), `my ${name}`);
    const [store, edited] = [new FileStore(root), tree(root)];
    await expect(call(store, 'transaction', () => {})).rejects.toMatchObject({
      code: 'EXACTFS_CHANGED',
      paths: ['a', 'b', 'mine'],
    });
    expect(tree(root)).toEqual(edited);
    const { saved } = await call(store, 'recover', { force: true, details: true });
    expect([tree(root), texts(saved)]).toEqual([FILES, ['my a', 'my b', 'my mine', 'program']]);
  });

  test('without its listing, a recovery refuses, and a forced one says what it left', async () => {
    const root = scratch(FILES);
    await killDuringWork(root, sync, 0);
    fs.rmSync(join(root, '.exactfs/content'), { recursive: true });
    const store = new FileStore(root);
    await expect(call(store, 'recover')).rejects.toMatchObject({ code: 'EXACTFS_CORRUPT' });
    const { unrestored } = await call(store, 'recover', { force: true, details: true });
    expect([unrestored.map(({ path }) => path), tree(root)]).toEqual([
      ['.'],
      { a: 'program', b: 'old', new: 'program' },
    ]);
    await call(store, 'transaction', (tr) => tr.externalSync('.', () => {}));
  });

  test('what a program closes to its own user is undone, and what was closed before is refused', async (context) => {
    needs(context, 'root');
    const root = scratch({ a: 'old', 'open/f': 'old', 'fixed/f': 'old' });
    execFileSync('sh', ['-ec', 'chmod 555 fixed; chown -R 4001:4001 .'], { cwd: root });
    const program = async ({ exactfs, fs, load }, root, sync) => {
      const { execSync } = await load('node:child_process');
      process.setgid(4001);
      process.setuid(4001);
      const sh = (script) => execSync(script, { cwd: root, encoding: 'utf8' });
      const list = () => sh('find . -name .exactfs -prune -o -printf "%p %m\\n" | sort; cat a open/f fixed/f');
      const [store, suffix, before] = [new exactfs.FileStore(root), sync ? 'Sync' : '', list()];
      const run = async (script) =>
        store[`transaction${suffix}`]((tr) => tr[`external${suffix}`]('.', () => sh(script)));
      const script = `printf new >a; chmod 0 a; printf new >open/f; chmod 0 open; mkdir -p new/in; touch new/in/f; chmod -R a-w new
        chmod u+w fixed; touch fixed/g; printf new >fixed/f; chmod u-w fixed`;
      await run(`${script}; false`).catch((error) => error.status || Promise.reject(error));
      const aborted = list();
      await run(script.replace('chmod 0 a;', ''));
      store.rollbackSync();
      const rolledBack = list();
      sh('chmod 0 a');
      return [
        aborted === before,
        rolledBack === before,
        await run('touch ran').catch((error) => error.message),
        fs.existsSync(`${root}/ran`),
      ];
    };
    expect(await inChild(program, [root, sync])).toEqual([
      true,
      true,
      expect.stringMatching(/EACCES.*`ignore`.*'a'/),
      false,
    ]);
  });

  test('on a disk that is too full for the copy, the work does not start, and nothing is lost', async (context) => {
    needs(context, 'mounts');
    const root = join(scratch(), 'mount');
    const program = async ({ exactfs, fs }, root, sync) => {
      const [store, suffix, bytes] = [new exactfs.FileStore(root), sync ? 'Sync' : '', Buffer.alloc(20_000, 'x')];
      store.transactionSync((tr) => tr.writeSync('a', 'one'));
      fs.writeFileSync(`${root}/large`, bytes);
      const body = (tr) => tr[`external${suffix}`]('.', () => fs.rmSync(`${root}/large`));
      const code = await (async () => store[`transaction${suffix}`](body))().catch((error) => error.code);
      return [code, fs.readFileSync(`${root}/large`).equals(bytes), store.rollbackSync(), fs.readdirSync(root).sort()];
    };
    expect(await inChild(program, [root, sync], { mount: ['small tmpfs', root] })).toEqual([
      'ENOSPC',
      true,
      true,
      ['.exactfs', 'large'],
    ]);
  });

  test('a large file is cloned where the filesystem can, so that it fits where two copies would not', async (context) => {
    needs(context, 'images', 'mkfs.btrfs');
    const root = join(scratch(), 'mount');
    const program = async ({ exactfs, fs, load }, root, sync) => {
      const [store, suffix] = [new exactfs.FileStore(root), sync ? 'Sync' : ''];
      const bytes = (await load('node:crypto')).randomBytes(26 * 2 ** 20);
      fs.writeFileSync(`${root}/large`, bytes, { flush: true });
      const edit = () => fs.writeFileSync(`${root}/large`, 'edited', { flag: 'r+' });
      await store[`transaction${suffix}`]((tr) => tr[`external${suffix}`]('.', edit));
      return store.rollbackSync() && fs.readFileSync(`${root}/large`).equals(bytes);
    };
    expect(await inChild(program, [root, sync], { mount: ['btrfs', root] })).toBe(true);
  });

  test('with xattrs, a file that the program has replaced gets its attributes back', async (context) => {
    needs(context, 'setfattr');
    const root = scratch({ a: 'old' });
    const sh = (script) => execFileSync('sh', ['-ec', script], { cwd: root, encoding: 'utf8' });
    sh('setfattr -n user.note -v kept a');
    const store = new FileStore(root, { xattrs: true });
    await call(store, 'transaction', (tr) => void tr.externalSync('.', () => sh('rm a; printf new >a')));
    await call(store, 'rollback');
    expect(sh('cat a; getfattr --only-values -n user.note a')).toBe('oldkept');
  });
});

test('thousands of files, large ones among them, fit in 128 descriptors', async () => {
  const root = scratch();
  const program = async ({ exactfs, fs }, root) => {
    const names = Array.from({ length: 2000 }, (_, index) => `${root}/${index}`);
    const fill = (text) =>
      names.map((name, index) => fs.writeFileSync(name, `${text} ${index}`.padEnd(index < 3 ? 5e6 : 0)));
    fill('old');
    const store = new exactfs.FileStore(root, { fsync: false });
    await store.transaction((tr) => tr.external('.', () => fill('new')));
    await store.rollback();
    return names.every((name, index) => fs.readFileSync(name, 'utf8').trim() === `old ${index}`);
  };
  expect(await inChild(program, [root], { shell: 'ulimit -n 128' })).toBe(true);
});
