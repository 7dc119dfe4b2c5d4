// What a commit does to files, beside other code and on awkward filesystems.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { FileStore } from 'exactfs';
import { describe, expect, test } from 'vitest';
import { modes } from '../support/modes.js';
import { needs } from '../support/needs.js';
import { inChild, projectRoot } from '../support/processes.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { failCalls, manualClock, recordCalls } from '../support/seam.js';
import { open } from './support/open.js';
import { backups, interruptAt } from './support/state.js';
import { exactStat, stateFiles, transact, tree } from './support/tree.js';

describe.each(modes)('$name', ({ sync, call }) => {
  const run = (store, ...steps) => transact(store, sync, steps);

  test('an append keeps the inode and makes no backup; a replaced file is kept by a hard link', async () => {
    const { root, store } = open({ log: 'x'.repeat(100_000), a: 'old' });
    const [log, a] = [exactStat(root, 'log'), exactStat(root, 'a')];
    await run(store, ['append', 'log', 'y'], ['write', 'a', 'new']);
    expect(exactStat(root, 'log').ino).toBe(log.ino);
    expect(backups(root).map((name) => exactStat(root, name).ino)).toEqual([a.ino]);
  });

  test('without hard links, backups are copies', async () => {
    runsOn('posix');
    const { root, store } = open({ a: 'old' });
    fs.chmodSync(join(root, 'a'), 0o640);
    failCalls('link', 'EPERM');
    await run(store, ['write', 'a', 'new', { mode: 0o600 }]);
    await call(store, 'rollback');
    expect([tree(root), exactStat(root, 'a').mode & 0o777n]).toEqual([{ a: 'old' }, 0o640n]);
  });

  test('a file that has another name is never changed in place, nor is that name a backup', async () => {
    const { root, store } = open({ log: '1', a: 'old' });
    fs.linkSync(join(root, 'log'), join(root, 'log-clone'));
    fs.linkSync(join(root, 'a'), join(root, 'a-clone'));
    await run(store, ['append', 'log', '2'], ['write', 'a', 'new']);
    fs.writeFileSync(join(root, 'a-clone'), 'own');
    expect(tree(root)).toEqual({ log: '12', 'log-clone': '1', a: 'new', 'a-clone': 'own' });
    await call(store, 'rollback');
    expect(tree(root)).toEqual({ log: '1', 'log-clone': '1', a: 'old', 'a-clone': 'own' });
  });

  test('modes are kept through writes, streams and renames, and a symlink stays one', async () => {
    runsOn('posix');
    const { root, store } = open({ a: '', b: '', c: 'c', target: '' });
    for (const name of ['a', 'b', 'c']) fs.chmodSync(join(root, name), 0o750);
    fs.symlinkSync('target', join(root, 'link'));
    await run(
      store,
      ['write', 'a', 'x'],
      ['write', 'b', ['x']],
      ['rename', 'c', 'd'],
      ['write', 'link', 'through'],
      ['write', 'fresh', ['x']],
    );
    const modeOf = (name) => Number(exactStat(root, name).mode) & 0o777;
    expect(['a', 'b', 'd', 'fresh'].map(modeOf)).toEqual([0o750, 0o750, 0o750, modeOf('target')]);
    expect(tree(root)).toMatchObject({ link: 'not a file', target: 'through' });
  });

  test('bytes that other code appends meanwhile are kept, and a source that it changes is not built on', async () => {
    const { root, store } = open({ log: '1', a: 'abc' });
    await run(store, ['append', 'log', '3'], () => fs.appendFileSync(join(root, 'log'), '2'));
    await call(store, 'rollback');
    const cutting = run(store, ['truncate', 'a', 1], () => fs.appendFileSync(join(root, 'a'), 'd'));
    await expect(cutting).rejects.toMatchObject({ code: 'EXACTFS_CHANGED', path: 'a' });
    expect(tree(root)).toEqual({ log: '12', a: 'abcd' });
  });

  test.each(['owner', 'heartbeat'])('a transaction that has lost its %s lock does not commit', async (protocol) => {
    const { root, store } = open({ a: 'old' }, { locks: ['wlock'], protocol });
    const rob = () => fs.rmSync(join(root, 'wlock'), { recursive: true });
    await expect(run(store, ['write', 'a', 'new'], rob)).rejects.toMatchObject({ code: 'EXACTFS_LOCK_LOST' });
    expect(tree(root)).toEqual({ a: 'old' });
    await run(store, ['append', 'a', '!']);
    expect(tree(root)).toEqual({ a: 'old!' });
  });

  test('a transaction whose lock was removed does not write over the records of the next', async () => {
    const { root, store } = open({ a: 'old' });
    const overtake = () => {
      fs.rmSync(join(root, '.exactfs/lock'));
      const script = `new (require('exactfs').FileStore)(process.argv[1]).transactionSync((tr) => tr.writeSync('b', 'theirs'))`;
      execFileSync(process.execPath, ['-e', script, root], { cwd: projectRoot });
    };
    // The check that is made every half second must not be the one to notice.
    manualClock();
    await expect(run(store, ['write', 'a', 'new'], overtake)).rejects.toMatchObject({ code: 'EXACTFS_LOCK_LOST' });
    expect([tree(root), store.historySync().map(({ files }) => files)]).toEqual([{ a: 'old', b: 'theirs' }, [['b']]]);
  });

  test('an append to a file that other code makes meanwhile follows its bytes', async () => {
    const { root, store } = open();
    await run(store, ['append', 'log', '2'], () => fs.writeFileSync(join(root, 'log'), '1'));
    expect(tree(root)).toEqual({ log: '12' });
  });

  test('a renamed file keeps its mtime', async () => {
    const { root, store } = open({ a: 'x' });
    fs.utimesSync(join(root, 'a'), 1000, 1000);
    await run(store, ['rename', 'a', 'b']);
    expect(exactStat(root, 'b').mtimeMs).toBe(1_000_000n);
  });

  test('the backup of a file in a private folder is private', async () => {
    runsOn('posix');
    const { root, store } = open({ 'private/deep/a': 'secret' });
    fs.chmodSync(join(root, 'private'), 0o700);
    fs.chmodSync(join(root, 'private/deep/a'), 0o644);
    await run(store, ['remove', 'private/deep/a']);
    expect(exactStat(root, backups(root)[0]).mode).toBe(0o100600n);
    await call(store, 'rollback');
    expect(exactStat(root, 'private/deep/a').mode).toBe(0o100644n);
  });

  test('many small appends past the memory limit share one temp file', async () => {
    const { root, store } = open({}, { fsync: false });
    const appends = Array.from({ length: 50 }, (_, index) => ['append', 'log', `${index % 10}`]);
    const results = await run(store, ['write', 'large', Buffer.alloc(64 * 2 ** 20)], ...appends, () =>
      stateFiles(root),
    );
    expect(results.at(-1).filter((name) => /^\w+\.\w+\.tmp$/.test(name))).toHaveLength(1);
    expect(fs.readFileSync(join(root, 'log'), 'utf8')).toBe('0123456789'.repeat(5));
  });

  test('a store with other locks cannot join a transaction that does not hold them', async () => {
    const { root, store } = open();
    const nest = () => call(new FileStore(root, { locks: ['wlock'] }), 'transaction', (tr) => tr.writeSync('a', 'x'));
    await expect(store.transaction(nest)).rejects.toThrow(/does not have its locks/);
    expect(tree(root)).toEqual({});
  });

  test("a writer that stalls and loses its lock touches neither the store's files nor the next holder's", async () => {
    const advance = manualClock();
    for (const moment of ['plan', 'commit']) {
      const { root, store } = open({ a: 'old', log: '' });
      const theirs = join(root, '.exactfs', `${'f'.repeat(16)}.0.old`);
      const stop = interruptAt(moment, () => {
        advance(20_000);
        fs.rmSync(join(root, '.exactfs/lock'));
        fs.writeFileSync(theirs, '');
      });
      const code = await run(store, ['remove', 'a'], ['append', 'log', '1']).then(
        () => 'committed',
        (error) => error.code,
      );
      stop();
      const expected = moment === 'commit' ? ['committed', { log: '1' }] : ['EXACTFS_LOCK_LOST', { a: 'old', log: '' }];
      expect([code, tree(root), fs.existsSync(theirs)]).toEqual([...expected, true]);
    }
  });

  test('a durable transaction of three files makes a fixed, small number of calls', async () => {
    const { store } = open();
    const three = (text) => ['a', 'b', 'c'].map((name) => ['write', name, text]);
    for (const text of 'xy') await run(store, ...three(text));
    const calls = recordCalls();
    await run(store, ...three('z'));
    // The three files, the journal twice, the state folder and the root.
    expect(calls.filter((name) => /^f(data)?sync$/.test(name))).toHaveLength(7);
    // Four are for the copy of the new content, which a patch needs.
    expect(calls.length).toBeLessThanOrEqual(76 + 4);
  });

  test('a state folder on another filesystem works through copies', async (context) => {
    needs(context, 'mounts');
    const base = scratch({ 'root/a': 'old' });
    const result = await inChild(
      async ({ exactfs, fs }, base, suffix) => {
        const store = new exactfs.FileStore(`${base}/root`, { stateDir: `${base}/mnt/state` });
        const look = () => [fs.readdirSync(store.root), fs.readFileSync(`${store.root}/a`, 'utf8')];
        await store[`transaction${suffix}`]((tr) => tr.writeSync('a', 'new'));
        const after = look();
        await store[`rollback${suffix}`]();
        return [after, look()];
      },
      [base, sync ? 'Sync' : ''],
      { mount: ['ramfs', join(base, 'mnt')] },
    );
    expect(result).toEqual([
      [['a'], 'new'],
      [['a'], 'old'],
    ]);
  });

  test('on a disk that really fills, the transaction is undone and the store works on', async (context) => {
    needs(context, 'mounts');
    const root = join(scratch(), 'mnt');
    const result = await inChild(
      async ({ exactfs, fs }, root, suffix) => {
        const store = new exactfs.FileStore(root);
        const change = async (text) =>
          store[`transaction${suffix}`]((tr) => void [tr.writeSync('a', text[0]), tr.appendSync('log', text)]);
        await change('1');
        const { code, path } = await change('2'.repeat(100_000)).catch((error) => error);
        const left = fs.readFileSync(`${root}/a`, 'utf8');
        await change('3');
        return [code, path, left, fs.readFileSync(`${root}/log`, 'utf8')];
      },
      [root, sync ? 'Sync' : ''],
      { mount: ['small tmpfs', root] },
    );
    expect(result).toEqual(['ENOSPC', 'log', '1', '13']);
  });
});
