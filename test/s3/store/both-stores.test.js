// One suite for both stores. Only the line that makes the store differs.
import fs from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { FileStore } from 'exactfs';
import { S3Store } from 'exactfs/s3';
import { describe, expect, test } from 'vitest';
import { scratch } from '../../support/scratch.js';
import { gitApply, treeOnDisk } from '../../support/tree-on-disk.js';
import { outcome, servers } from '../support/buckets.js';
import { noise, put, textOf, treeOf } from './support.js';

/** `await placeOf(context)` gives a function that opens one new, empty store. */
const kinds = [
  ...servers.map(({ name, bucketOf }) => ({
    name: `an S3Store on ${name}`,
    async placeOf(context) {
      const s3 = (await bucketOf(context)).open({ prefix: 'the store' });
      return (options) => new S3Store(s3, options);
    },
  })),
  ...(servers[0].name === 'memory'
    ? [
        {
          name: 'a FileStore',
          placeOf:
            async (_, root = scratch()) =>
            (options) =>
              new FileStore(root, options),
        },
      ]
    : []),
];

const namesIn = async (store) => (await store.history()).map(({ name }) => name);
const failing = () => Promise.reject(new Error('on purpose'));

describe.each(kinds)('$name', ({ placeOf }) => {
  const storeOf = async (context, options) => (await placeOf(context))(options);

  test('is empty at first', async (context) => {
    const store = await storeOf(context);
    expect(await store.snapshot((view) => Promise.all([view.list(), view.read('a'), view.stat('a')]))).toEqual([
      [],
      undefined,
      undefined,
    ]);
    expect([await store.history(), await store.rollback(), await store.redo(), await store.diff()]).toEqual([
      [],
      false,
      false,
      '',
    ]);
  });

  test('commits all of a transaction, and gives its result', async (context) => {
    const open = await placeOf(context);
    const large = noise(0, 5 * 2 ** 20);
    const result = await open().transaction(async (tr) => {
      await tr.write('a/b/text', 'one');
      await tr.append('a/b/text', ' two');
      await tr.write('large', Readable.from([large]), { mode: 0o600 });
      await tr.mkdir('empty');
      await tr.symlink('a/b', 'link');
      await tr.write(Buffer.from([0xff, 0x0a, 0x25]), 'odd');
      return tr.read('link/text', 'utf8');
    });
    expect(result).toBe('one two');
    await open().snapshot(async (view) => {
      expect(await view.list()).toEqual(['a', 'empty', 'large', 'link', '\udcff\n%']);
      expect(await view.list('link')).toEqual(['text']);
      expect(await view.read('link/text', 'utf8')).toBe('one two');
      expect(await view.read(Buffer.from([0xff, 0x0a, 0x25]), 'utf8')).toBe('odd');
      expect((await view.read('large')).equals(large)).toBe(true);
      expect(await view.stat('large')).toMatchObject({ type: 'file', size: large.length, mode: 0o600 });
      expect((await view.stat('empty')).isDirectory()).toBe(true);
    });
  });

  test('changes nothing if the body throws, a validator refuses, a failure is not awaited, or in a dry run', async (context) => {
    const store = await storeOf(context);
    await put(store, { a: 'old' });
    const writing = (more, options) =>
      outcome(store.transaction((tr) => tr.write('a', 'new').then(() => more(tr)), options));
    expect(await writing(failing)).toEqual(new Error('on purpose'));
    expect(await writing((tr) => tr.addValidator(() => false))).toBe('EXACTFS_VETOED');
    expect(await writing((tr) => void tr.write('a/b', ''))).toBe('ENOTDIR');
    expect(await writing(() => {}, { dryRun: true })).toBe('ok');
    const stop = new AbortController();
    expect(await writing(() => stop.abort('stopped'), { signal: stop.signal })).toBe('stopped');
    expect([await textOf(store, 'a'), (await store.history()).length]).toEqual(['old', 1]);
  });

  test('runs generators, validators and callbacks in their order', async (context) => {
    const store = await storeOf(context);
    const calls = [];
    const body = (tr) => {
      tr.afterCommit(async () => calls.push(`committed ${await textOf(store, 'made')}`));
      tr.afterAbort(() => calls.push('aborted'));
      tr.addValidator(async () => calls.push(`checked ${await tr.read('made')}`));
      tr.addFileGenerator('id', 'made', () => 'late');
    };
    await store.transaction(body, { dryRun: true });
    await store.transaction(body);
    expect(calls).toEqual(['checked late', 'aborted', 'checked late', 'committed late']);
    const late = store.transaction((tr) => tr.write('b', 'kept').then(() => tr.afterCommit(failing)));
    await expect(late).rejects.toMatchObject({ code: 'EXACTFS_AFTER_COMMIT', committed: true });
    expect(await textOf(store, 'b')).toBe('kept');
  });

  test('joins a nested transaction, also of another object for the same store', async (context) => {
    const open = await placeOf(context);
    const store = open({ history: 5 });
    await store.transaction(async (tr) => {
      await tr.write('a', '1');
      await open().transaction(async (inner) => inner.write('b', await inner.read('a')));
      expect(await outcome(store.rollback())).toBe('EXACTFS_LOCK_DEADLOCK');
    });
    expect((await store.history()).map(({ files }) => files)).toEqual([['a', 'b']]);
    const caught = store.transaction((tr) => tr.write('a', '2').then(() => store.transaction(failing).catch(() => {})));
    expect(await outcome(caught)).toBe('EXACTFS_ABORTED');
    const dry = store.transaction(() => store.transaction(() => {}, { dryRun: true }));
    expect(await outcome(dry)).toBe('EXACTFS_INVALID_ARGUMENT');
    expect(await textOf(store, 'a')).toBe('1');
  });

  test('loses no update of transactions that start together', async (context) => {
    const open = await placeOf(context);
    const add = (store) =>
      store.transaction(async (tr) => tr.write('n', String(Number((await tr.read('n')) ?? 0) + 1)));
    await Promise.all([open(), open()].flatMap((store) => Array.from({ length: 6 }, () => add(store))));
    expect(await textOf(open(), 'n')).toBe('12');
  });

  test('refuses names outside the root, and `tr` and `view` after their end', async (context) => {
    const store = await storeOf(context);
    const kept = await store.transaction(async (tr) => {
      await tr.symlink('..', 'up');
      const names = ['../a', '/a', 'up/a', '.exactfs/a'];
      for (const name of names) expect(await outcome(tr.write(name, ''))).toBe('EXACTFS_OUTSIDE_ROOT');
      return [tr];
    });
    expect(await outcome(kept[0].write('a', ''))).toBe('EXACTFS_CLOSED');
    const [view] = await store.snapshot((given) => [given]);
    expect(await outcome(view.read('a'))).toBe('EXACTFS_CLOSED');
  });

  test('shows a snapshot one state, whatever commits meanwhile', async (context) => {
    const open = await placeOf(context);
    await put(open(), { a: '1', b: '1' });
    let isFirst = true;
    const seen = await open().snapshot(async (view) => {
      const a = await view.read('a', 'utf8');
      if (isFirst) await put(open(), { a: '2', b: '2', c: '2' });
      isFirst = false;
      return [a, await view.read('b', 'utf8'), (await view.list()).length];
    });
    expect([
      ['1', '1', 2],
      ['2', '2', 3],
    ]).toContainEqual(seen);
  });

  test('keeps as many commits as a writer last asked for', async (context) => {
    const open = await placeOf(context);
    for (const name of 'abc') await put(open({ history: 2 }), { [name]: '' }, { name });
    await put(open(), { d: '' }, { name: 'd' });
    await put(open(), { d: '' }, { name: 'changes nothing' });
    expect(await open().history()).toEqual(
      ['d', 'c'].map((name) => ({ id: expect.any(String), name, time: expect.any(Number), files: [name] })),
    );
    await open({ history: 0 }).transaction(() => {});
    expect([await open().history(), await open().rollback()]).toEqual([[], false]);
  });

  test('rolls back and brings back several commits, until there is a new one', async (context) => {
    const store = await storeOf(context, { history: 5 });
    const trees = [{}];
    const bodies = {
      first: (tr) => Promise.all([tr.write('d/a', noise(1, 3000)), tr.write('d/e/b', 'b')]),
      second: (tr) => tr.rename('d', 'f').then(() => tr.append('f/a', 'more')),
      third: (tr) => tr.remove('f', { recursive: true }),
    };
    for (const [name, body] of Object.entries(bodies)) {
      await store.transaction(body, { name });
      trees.push(await treeOf(store));
    }
    const history = await store.history();
    expect(await outcome(store.rollback({ id: history[1].id }))).toBe('EXACTFS_CHANGED');
    const report = {
      kind: 'rollback',
      id: history[0].id,
      name: 'third',
      files: ['f'],
      changes: [{ path: 'f', type: 'removed' }],
    };
    expect(await store.rollback({ dryRun: true })).toEqual({ rolledBack: report });
    for (const tree of trees.slice(0, -1).reverse())
      expect([await store.rollback(), await treeOf(store)]).toEqual([true, tree]);
    expect(await store.redo({ dryRun: true })).toMatchObject({ id: history[2].id, name: 'first' });
    for (const tree of trees.slice(1)) expect([await store.redo(), await treeOf(store)]).toEqual([true, tree]);
    expect([await store.redo(), await namesIn(store)]).toEqual([false, ['third', 'second', 'first']]);
    expect((await store.history()).map(({ id }) => id)).toEqual(history.map(({ id }) => id));
    await store.rollback();
    await put(store, { other: '' }, { name: 'new' });
    expect([await store.redo(), await namesIn(store)]).toEqual([false, ['new', 'second', 'first']]);
  });

  test('reverts an earlier commit, unless later ones have touched its files', async (context) => {
    const store = await storeOf(context, { history: 10 });
    await put(store, { a: 'a', b: 'b', c: 'c', 'd/e': 'e' });
    const before = await treeOf(store);
    await store.transaction((tr) =>
      Promise.all([tr.write('a', 'A'), tr.remove('b'), tr.rename('d', 'f'), tr.write('g/h', '')]),
    );
    const [{ id }] = await store.history();
    await put(store, { a: 'later', b: 'again', 'g/i': '' });
    await expect(store.revert(id)).rejects.toMatchObject({
      code: 'EXACTFS_CHANGED',
      paths: expect.arrayContaining(['a', 'b']),
    });
    await store.rollback();
    await put(store, { c: 'C' });
    const changes = [
      { path: 'a', type: 'modified' },
      { path: 'b', type: 'added' },
      { path: 'd', type: 'renamed', from: 'f' },
      { path: 'g', type: 'removed' },
    ];
    expect([await store.revert(id, { dryRun: true }), await textOf(store, 'a')]).toEqual([changes, 'A']);
    expect(await store.revert(id, { name: 'undone' })).toEqual(changes);
    expect(await treeOf(store)).toEqual({ ...before, c: before.c.replace(' c', ' C') });
    expect((await namesIn(store))[0]).toBe('undone');
    expect(await outcome(store.revert('no such id'))).toBe('EXACTFS_INVALID_ARGUMENT');
  });

  test('shows each kept commit as a patch that git applies', async (context) => {
    const store = await storeOf(context, { history: 5 });
    await put(store, { 'd/text': 'one\n', binary: noise(2, 2000) });
    await store.transaction((tr) =>
      Promise.all([tr.rename('d', 'e'), tr.append('e/text', 'two\n'), tr.remove('binary')]),
    );
    await put(store, { 'e/text': 'three\n' });
    const root = scratch();
    for (const { id } of (await store.history()).reverse()) gitApply(root, await store.diff(id));
    expect(treeOnDisk(root, { asGitSees: true })).toEqual({ 'e/text': '- three\n' });
    expect(await store.diff()).toContain('-one\n-two\n+three\n');
  });

  test('copies a tree in and out, with modes, symlinks, empty folders and odd names', async (context) => {
    const store = await storeOf(context);
    const from = scratch({ 'a/b/c': 'c', 'run me': '#!', large: noise(3, 2 ** 20 + 5), empty: '' });
    fs.chmodSync(join(from, 'run me'), 0o750);
    fs.mkdirSync(join(from, 'nothing'), 0o700);
    fs.symlinkSync('../elsewhere', join(from, 'link'));
    fs.writeFileSync(Buffer.concat([Buffer.from(`${from}/`), Buffer.from([0xe9])]), 'latin1');
    await store.transaction((tr) => tr.copyIn(from, 'site/v1'));
    const to = join(scratch(), 'new/out');
    await store.snapshot((view) => view.copyOut('site/v1', to));
    expect(treeOnDisk(to)).toEqual(treeOnDisk(from));
  });

  test('copies only what differs, and leaves what the other side lacks', async (context) => {
    const store = await storeOf(context);
    const [from, to] = [
      scratch({ same: noise(4, 2 ** 21), 'd/changed': 'old', 'd/gone': '' }),
      scratch({ 'd/mine': 'mine' }),
    ];
    const copyIn = (first) =>
      store.transaction(async (tr) => [await first?.(tr), await tr.copyIn(from, 'site'), tr.changes()][2]);
    await copyIn();
    await store.snapshot((view) => view.copyOut('site', to));
    const { ino } = fs.statSync(join(to, 'same'));
    fs.writeFileSync(join(from, 'd/changed'), 'new');
    fs.rmSync(join(from, 'd/gone'));
    expect(await copyIn()).toEqual([{ path: 'site/d/changed', type: 'modified' }]);
    expect(await copyIn((tr) => tr.remove('site', { recursive: true }))).toEqual([
      { path: 'site/d/gone', type: 'removed' },
    ]);
    await store.snapshot((view) => view.copyOut('site', to));
    expect(fs.statSync(join(to, 'same')).ino).toBe(ino);
    expect(fs.readdirSync(to, { recursive: true }).sort()).toEqual(['d', 'd/changed', 'd/gone', 'd/mine', 'same']);
    expect(fs.readFileSync(join(to, 'd/changed'), 'utf8')).toBe('new');
  });

  test('is not led out of the local folder by a symlink, and changes nothing when it refuses', async (context) => {
    const store = await storeOf(context, { history: 5 });
    const [outside, to] = [scratch({ secret: 'secret' }), scratch()];
    const copyOut = () => outcome(store.snapshot((view) => view.copyOut('.', to)));
    await store.transaction((tr) => Promise.all([tr.symlink(outside, 'd'), tr.symlink(join(outside, 'secret'), 'f')]));
    expect(await copyOut()).toBe('ok');
    await store.transaction(async (tr) => {
      await Promise.all([tr.remove('d'), tr.remove('f')]);
      await Promise.all([tr.write('d/secret', 'through a folder'), tr.write('f', 'through a file')]);
    });
    const before = treeOnDisk(to);
    expect([await copyOut(), treeOnDisk(to)]).toEqual(['EXACTFS_OUTSIDE_ROOT', before]);
    fs.rmSync(join(to, 'd'));
    expect(await copyOut()).toBe('ok');
    expect([fs.readFileSync(join(outside, 'secret'), 'utf8'), fs.lstatSync(join(to, 'f')).isFile()]).toEqual([
      'secret',
      true,
    ]);
  });
});
