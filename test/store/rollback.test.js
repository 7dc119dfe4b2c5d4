// Rollback, and invariant 6 (Never rewound), with the sequences of sections 7.7 to 7.9 of Mercurial's plan.

import fs from 'node:fs';
import { join } from 'node:path';
import { FileStore } from 'exactfs';
import { describe, expect, test } from 'vitest';
import { clock } from '../../lib/io/system.ts';
import { modes } from '../support/modes.js';
import { needs } from '../support/needs.js';
import { inChild, projectRoot } from '../support/processes.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { failCalls, intercept, osFailure, override } from '../support/seam.js';
import { oneLongSecond } from './support/clock.js';
import { backups, forUndo, interruptAt, OWN_FILES } from './support/state.js';
import { exactStat, refusal, refuse, stateFiles, transact, tree } from './support/tree.js';

const SECOND = 1_000_000_000n;

describe.each(modes)('$name', ({ sync, call }) => {
  const run = (store, ...steps) => transact(store, sync, steps);
  const BEFORE = { a: 'one', log: '1', gone: 'back', 'kept/file': '' };

  async function committed() {
    const root = scratch(BEFORE);
    const store = new FileStore(root);
    fs.chmodSync(join(root, 'gone'), 0o700);
    await run(
      store,
      ['write', 'a', 'two', { mode: 0o600 }],
      ['append', 'log', '2'],
      ['remove', 'gone'],
      ['write', 'kept/x/y/new', 'n'],
    );
    return { root, store };
  }

  test('a rollback restores content and mode, removes what was made, and goes back one step only', async () => {
    runsOn('posix');
    const { root, store } = await committed();
    await run(store, ['read', 'a']);
    await expect(run(store, ['backup', 'a'], () => fs.writeFileSync(join(root, 'a'), '?'), refuse)).rejects.toBe(
      refusal,
    );
    expect(await call(store, 'rollback')).toBe(true);
    expect(tree(root)).toEqual(BEFORE);
    expect(['a', 'gone'].map((name) => exactStat(root, name).mode)).toEqual([exactStat(root, 'log').mode, 0o100700n]);
    expect([await call(store, 'rollback'), forUndo(root)]).toEqual([
      false,
      ['.gitignore', 'content', 'generation', 'journal', 'saved'],
    ]);
  });

  test('with nothing to undo, nothing is created', async () => {
    const root = scratch();
    expect([
      await call(new FileStore(root), 'rollback'),
      await call(new FileStore(root), 'recover'),
      fs.readdirSync(root),
    ]).toEqual([false, false, []]);
  });

  test.each([
    ['a', 'TWO'],
    ['log', '123'],
    ['log', '1X'],
    ['gone', 'again'],
    ['kept/x/y/new', 'N'],
  ])('it refuses when %s has become %j, though no time has moved, unless forced', async (name, content) => {
    oneLongSecond();
    const { root, store } = await committed();
    fs.writeFileSync(join(root, name), content);
    const changed = tree(root);
    await expect(call(store, 'rollback')).rejects.toMatchObject({
      code: 'EXACTFS_CHANGED',
      message: expect.stringContaining(`'${name}'`),
    });
    expect(tree(root)).toEqual(changed);
    const { saved } = (await call(store, 'rollback', { force: true, details: true })).rolledBack;
    expect(tree(root)).toEqual(BEFORE);
    expect(saved.map((path) => fs.readFileSync(path, 'utf8'))).toEqual([name === 'log' ? content.slice(1) : content]);
  });

  test('a log whose old part has been rewritten cannot be restored, so force leaves it and says so', async () => {
    const { root, store } = await committed();
    fs.writeFileSync(join(root, 'log'), 'X2');
    await expect(call(store, 'rollback')).rejects.toMatchObject({ code: 'EXACTFS_CHANGED', path: 'log' });
    const { rolledBack } = await call(store, 'rollback', { force: true, details: true });
    expect(rolledBack.unrestored).toEqual([{ path: 'log', reason: expect.stringContaining('rewritten') }]);
    expect(tree(root)).toEqual({ ...BEFORE, log: 'X2' });
  });

  test('it refuses a backup that was written through a descriptor from before the commit', async () => {
    const root = scratch({ a: 'one' });
    fs.utimesSync(join(root, 'a'), 1000, 1000);
    const fd = fs.openSync(join(root, 'a'), 'r+');
    await run(new FileStore(root), ['write', 'a', 'two']);
    fs.writeSync(fd, 'X');
    fs.closeSync(fd);
    await expect(call(new FileStore(root), 'rollback')).rejects.toMatchObject({ code: 'EXACTFS_CHANGED', path: 'a' });
  });

  test.each([0, 5000])(
    'making the backup does not give the old version the stat of the new, with a host %i ms off',
    async (skew) => {
      const root = scratch({ a: 'one' });
      const path = join(root, 'a');
      // The old version is from 5 s ago, and was advanced to the present. Linking it moves its ctime there too.
      const look = oneLongSecond();
      const now = BigInt(look(path).split(' ')[1]);
      fs.utimesSync(path, 0, Number(now / SECOND));
      override(clock, { wall: () => Number(now / 1_000_000n) - skew });
      let linked;
      intercept((name, args, proceed) => {
        const result = proceed();
        if (name === 'link' && args[0] === path) linked = look(path);
        if (name === 'lstatExact' && args[0] === path && !linked) result.ctimeNs -= 5n * SECOND;
        return result;
      });
      await run(new FileStore(root), ['write', 'a', 'two', { checkAmbig: true }]);
      // With a true clock the backup is a copy, and the mtime can come back to the present.
      expect([linked, look(path)]).toEqual(
        skew ? [`3 ${now} ${now}`, `3 ${now} ${now + SECOND}`] : [undefined, `3 ${now} ${now}`],
      );
    },
  );

  test('a folder that has been put to another use stays', async () => {
    const { root, store } = await committed();
    fs.writeFileSync(join(root, 'kept/x/other'), 'o');
    await call(store, 'rollback');
    expect(tree(root)).toEqual({ ...BEFORE, 'kept/x/other': 'o' });
  });

  test('the state folder does not grow', async () => {
    const root = scratch({ a: '' });
    for (let count = 0; count < 20; count++)
      await run(new FileStore(root, { fsync: false }), ['write', 'a', `${count}`]);
    expect([backups(root).length, stateFiles(root).length]).toEqual([1, OWN_FILES.length + 2]);
  });

  describe.each(['own', "another user's"])('with %s backup', (whose) => {
    test.each([0, 3600])('the restored mtime is a second past one that is %i s ahead', async (ahead) => {
      oneLongSecond();
      const root = scratch({ a: 'one' });
      fs.utimesSync(join(root, 'a'), 1000, 1000);
      const store = new FileStore(root);
      await run(store, ['write', 'a', 'two']);
      fs.utimesSync(join(root, 'a'), 0, Math.floor(Date.now() / 1000) + ahead);
      const replaced = exactStat(root, 'a');
      const backup = exactStat(root, backups(root)[0]);
      if (whose !== 'own')
        failCalls('utimes', 'EPERM', (path) => fs.statSync(path, { bigint: true }).ino === backup.ino);
      await call(store, 'rollback');
      expect(tree(root)).toEqual({ a: 'one' });
      expect(exactStat(root, 'a').mtimeNs / SECOND).toBeGreaterThanOrEqual(
        replaced.mtimeNs / SECOND + (ahead ? 1n : 0n),
      );
      expect(exactStat(root, 'a').ino === backup.ino).toBe(whose === 'own');
    });
  });

  /** The stats that a whole-second reader sees after each of `steps`. */
  async function statsAfter(look, path, steps) {
    const seen = [];
    for (const step of steps) {
      await step();
      seen.push(look(path));
    }
    return seen;
  }

  test('append, roll back, append as much again: no stat repeats, where a plain truncation gives the first again', async () => {
    const look = oneLongSecond();
    const root = scratch({ log: '0', plain: '0' });
    const store = new FileStore(root);
    const plain = join(root, 'plain');
    const control = await statsAfter(look, plain, [
      () => fs.appendFileSync(plain, 'a'),
      () => fs.truncateSync(plain, 1),
      () => fs.appendFileSync(plain, 'b'),
    ]);
    expect(control[2]).toBe(control[0]);
    const round = (text) => [() => run(store, ['append', 'log', text]), () => call(store, 'rollback')];
    expect(
      new Set(await statsAfter(look, join(root, 'log'), [() => {}, ...round('a'), ...round('b'), ...round('c')])).size,
    ).toBe(7);
  });

  test('the truncation of an abort is told apart too', async () => {
    const look = oneLongSecond();
    const root = scratch({ log: '0' });
    const store = new FileStore(root);
    let aborted;
    const stop = interruptAt('commit', () => {
      aborted = look(join(root, 'log'));
      throw osFailure('EIO', 'write');
    });
    await expect(run(store, ['append', 'log', 'a'])).rejects.toMatchObject({ code: 'EIO' });
    stop();
    await run(store, ['append', 'log', 'b']);
    expect(tree(root).log).toBe('0b');
    expect(look(join(root, 'log'))).not.toBe(aborted);
  });

  test('with checkAmbig no stat repeats through writes, rollbacks, truncations and removals; without it one does', async () => {
    const look = oneLongSecond();
    const history = async (checkAmbig) => {
      const root = scratch({ a: '0' });
      const change =
        (...step) =>
        () =>
          run(new FileStore(root, { checkAmbig }), step);
      const rollback = () => call(new FileStore(root), 'rollback');
      const steps = [
        change('write', 'a', '1'),
        change('write', 'a', '2'),
        rollback,
        change('truncate', 'a'),
        change('append', 'a', '3'),
        change('remove', 'a'),
        change('write', 'a', '4'),
      ];
      return new Set(await statsAfter(look, join(root, 'a'), [() => {}, ...steps])).size;
    };
    expect(await history(true)).toBe(8);
    expect(await history(false)).toBeLessThan(8);
  });

  test('where a large log cannot be stamped it is not copied, and the generation file tells', async () => {
    const look = oneLongSecond();
    const root = scratch({ log: 'x'.repeat(100_000) });
    const store = new FileStore(root);
    const { ino } = exactStat(root, 'log');
    failCalls('futimes', 'EPERM', (fd) => fs.fstatSync(fd, { bigint: true }).ino === ino);
    const both = (path) => [look(path), look(join(root, '.exactfs/generation'))];
    const append = (text) => () => run(store, ['append', 'log', text]);
    const seen = await statsAfter(both, join(root, 'log'), [append('a'), () => call(store, 'rollback'), append('b')]);
    expect(seen[2][0]).toBe(seen[0][0]);
    expect(new Set(seen.map(([, generation]) => generation)).size).toBe(3);
    expect(exactStat(root, 'log').ino).toBe(ino);
  });

  test("one real user rolls back another's transaction, and no mtime goes back", async (context) => {
    needs(context, 'root');
    const root = scratch();
    fs.chownSync(root, 0, 4000);
    fs.chmodSync(root, 0o2775);
    const as = (uid, action) =>
      inChild(
        async ({ exactfs, fs }, root, uid, action, suffix) => {
          process.setgroups([4000]);
          process.setgid(uid);
          process.setuid(uid);
          process.umask(0o002);
          const store = new exactfs.FileStore(root, { checkAmbig: true });
          if (action === 'rollback')
            return [
              await store[`rollback${suffix}`](),
              await fs.promises.utimes(`${root}/large`, 1, 1).catch((error) => error.code),
            ];
          await store[`transaction${suffix}`]((tr) => {
            tr.writeSync('a', action);
            tr.appendSync('small', action);
            tr.appendSync('large', action.repeat(100_000));
          });
        },
        [root, uid, action, sync ? 'Sync' : ''],
      );
    await as(4001, '1');
    await as(4001, '2');
    const later = Math.floor(Date.now() / 1000) + 100;
    for (const name of ['a', 'small']) fs.utimesSync(join(root, name), later, later);
    const [large, generation] = [exactStat(root, 'large'), exactStat(root, '.exactfs/generation')];
    expect(await as(4002, 'rollback')).toEqual([true, 'EPERM']);
    expect(tree(root)).toEqual({ a: '1', small: '1', large: '1'.repeat(100_000) });
    for (const name of ['a', 'small']) {
      expect(exactStat(root, name)).toMatchObject({ uid: 4002n, gid: 4000n });
      expect(exactStat(root, name).mtimeNs).toBeGreaterThanOrEqual(BigInt(later) * SECOND);
    }
    expect(exactStat(root, 'large').ino).toBe(large.ino);
    const inSeconds = ({ ctimeNs, mtimeNs }) => [ctimeNs / SECOND, mtimeNs / SECOND];
    expect(inSeconds(exactStat(root, '.exactfs/generation'))).not.toEqual(inSeconds(generation));
    // Appending to a log that is not one's own cannot advance its mtime, and succeeds all the same.
    await as(4002, '3');
    await as(4001, '4');
    expect(tree(root).small).toBe('134');
  });
});

test('on whole-second ext4, a file that one process removes and another makes again gets a new stat', async (context) => {
  needs(context, 'images');
  const root = join(scratch(), 'mnt');
  const copy = scratch();
  for (const name of ['dist', 'package.json'])
    fs.cpSync(join(projectRoot, name), join(copy, name), { recursive: true });
  const counts = await inChild(
    async ({ exactfs, fs, load }, root, copy) => {
      // A second copy of the package shares no memory with the first.
      const other = await load(`${copy}/dist/index.js`);
      return [true, false].map((checkAmbig) => {
        const seen = new Set();
        for (let round = 0; round < 50; round++) {
          new exactfs.FileStore(root, { checkAmbig, fsync: false }).transactionSync((tr) =>
            tr.writeSync(`${checkAmbig}`, 'x'),
          );
          const { ctimeMs, mtimeMs } = fs.statSync(`${root}/${checkAmbig}`);
          seen.add(`${ctimeMs} ${mtimeMs}`);
          new other.FileStore(root, { checkAmbig, fsync: false }).transactionSync((tr) =>
            tr.removeSync(`${checkAmbig}`),
          );
        }
        return seen.size;
      });
    },
    [root, copy],
    { mount: ['whole-second ext4', root] },
  );
  expect(counts[0]).toBe(50);
  expect(counts[1]).toBeLessThan(50);
});
