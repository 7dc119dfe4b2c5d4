// Dry runs, and what else a store must leave alone: other writers' history, other checkouts, and good commits.
import fs from 'node:fs';
import { join } from 'node:path';
import { FileStore } from 'exactfs';
import { describe, expect, test, vi } from 'vitest';
import { modes } from '../support/modes.js';
import { scratch } from '../support/scratch.js';
import { failCalls } from '../support/seam.js';
import { open } from './support/open.js';
import { dropCommitMark, interruptAt } from './support/state.js';
import { refusal, refuse, transact, tree } from './support/tree.js';

const withState = (root) => [tree(root), tree(join(root, '.exactfs'))];

describe.each(modes)('$name', ({ sync, call }) => {
  const run = (store, ...steps) => transact(store, sync, steps);
  const dryRun = (store, ...steps) => transact(store, sync, steps, { dryRun: true });
  const put = (root, files) =>
    Object.entries(files).forEach(([name, text]) => void fs.writeFileSync(join(root, name), text));
  async function twice(options) {
    const opened = open({ a: '0', b: '0', 'd/x': 'x' }, { history: 5, fsync: false, ...options });
    await run(opened.store, ['write', 'a', '1']);
    await run(opened.store, ['write', 'a', '2'], ['write', 'b', '2'], ['remove', 'd', { recursive: true }]);
    return opened;
  }

  describe.each([
    ['rollback', 'a commit', () => {}, {}],
    ['rollback', 'a crash', dropCommitMark, {}],
    ['recover', 'a crash', dropCommitMark, {}],
    ['rollback', 'later edits', (root) => put(root, { a: 'mine', b: 'mine' }), { force: true }],
  ])('a dry %s after %s', (method, _, happen, options) => {
    test('changes nothing, calls nobody, and gives the report of the real one', async () => {
      const onRecover = vi.fn();
      const { root, store } = await twice({ onRecover });
      happen(root);
      const before = withState(root);
      const foreseen = await call(store, method, { ...options, dryRun: true });
      expect([withState(root), onRecover.mock.calls]).toEqual([before, []]);
      expect(foreseen).toEqual(await call(store, method, { ...options, details: true }));
      expect(tree(root)).toEqual({ a: '1', b: '0', 'd/x': 'x' });
    });
  });

  test('a dry rollback gives the refusal of the real one, which names every path', async () => {
    const { root, store } = await twice();
    put(root, { a: 'mine', b: 'mine', d: 'mine' });
    for (const options of [{ dryRun: true }, {}]) {
      await expect(call(store, 'rollback', options)).rejects.toMatchObject({
        code: 'EXACTFS_CHANGED',
        paths: ['a', 'b', 'd'],
        message: expect.stringContaining("'a', 'b', 'd'"),
      });
    }
  });

  test('after a crash a rollback spares the good commit, unless `id` names it', async () => {
    for (const byId of [false, true]) {
      const { root, store } = await twice();
      dropCommitMark(root);
      const options = { id: byId ? store.historySync()[0].id : undefined, details: true };
      const foreseen = await call(store, 'rollback', { ...options, dryRun: true });
      expect(await call(store, 'rollback', options)).toEqual(foreseen);
      expect([Object.keys(foreseen), tree(root).a]).toEqual(
        byId ? [['recovered', 'rolledBack'], '0'] : [['recovered'], '1'],
      );
    }
  });

  test('options that ask to hold back, and mean nothing here, are refused', async () => {
    const { root, store } = await twice();
    const before = withState(root);
    for (const args of [
      ['rollback', { dry: true }],
      ['recover', { ifMatch: 'x' }],
      ['transaction', () => {}, { readOnly: true }],
      ['snapshot', () => {}, { ifMatch: 'x' }],
    ])
      await expect(call(store, ...args)).rejects.toMatchObject({ code: 'EXACTFS_INVALID_ARGUMENT' });
    expect(() => new FileStore(root, { dryRun: true })).toThrow(/cannot honour/);
    expect(withState(root)).toEqual(before);
  });

  test.each([{}, { locks: ['locks/one'] }, { stateDir: '../../state' }])(
    'with %j, nothing that only looks or tries makes a folder',
    async (options) => {
      const base = scratch();
      const store = new FileStore(join(base, 'new/root'), options);
      await dryRun(store, ['write', 'a', ['a stream']]);
      await dryRun(store, ['write', 'c', ''], ['backup', 'b'], ['external', '.', () => {}]);
      await expect(dryRun(store, refuse)).rejects.toBe(refusal);
      for (const args of [
        ['history'],
        ['recover'],
        ['rollback'],
        ['rollback', { dryRun: true }],
        ['snapshot', (view) => view.readSync('a')],
      ])
        await call(store, ...args);
      expect(fs.readdirSync(base)).toEqual([]);
    },
  );

  test('a dry run leaves the state folder as it was', async () => {
    const { root, store } = await twice();
    const before = withState(root);
    await dryRun(store, ['write', 'a', ['3']]);
    expect(withState(root)).toEqual(before);
  });

  test.each([
    ['read', (name) => ['read', name]],
    ['appended to', (name) => ['append', name, '!']],
  ])('a commit names every file that has changed since it was %s', async (how, look) => {
    const { root, store } = open({ a: '0', b: '0', c: '0', d: '0' });
    const meddle = () =>
      how === 'read' ? put(root, { a: 'x', c: 'x' }) : ['a', 'c'].map((name) => fs.rmSync(join(root, name)));
    const writes = how === 'read' ? [...'abc'].map((name) => ['write', name, '1']) : [];
    const steps = [
      ...[...'abc'].map(look),
      ['read', 'd'],
      ['remove', 'd'],
      ...writes,
      meddle,
      () => put(root, { d: 'x' }),
    ];
    await expect(run(store, ...steps)).rejects.toMatchObject({
      code: 'EXACTFS_CHANGED',
      path: 'a',
      paths: ['a', 'c', 'd'],
    });
  });

  test('a commit names every file that is saved after its backup was made', async () => {
    const { root, store } = open({ a: '0', b: '0', c: '0' });
    interruptAt('plan', () => put(root, { a: 'mine', c: 'mine', new: 'mine' }));
    const writes = ['a', 'b', 'c', 'new'].map((name) => ['write', name, '1']);
    await expect(run(store, ...writes)).rejects.toMatchObject({ paths: ['a', 'c', 'new'] });
  });

  test('only a writer that passes `history` changes how much is kept', async () => {
    const { root, store } = await twice();
    const lengths = [];
    for (const options of [{}, {}, {}, {}, { history: 2 }, {}, { history: 0 }, {}, {}]) {
      await run(new FileStore(root, { fsync: false, ...options }), ['append', 'a', '!']);
      lengths.push(store.historySync().length);
    }
    expect(lengths).toEqual([3, 4, 5, 5, 2, 2, 0, 1, 1]);
  });

  test('an error carries `committed` only if it comes after the commit point', async () => {
    const failure = (promise) => promise.then(undefined, (error) => error.committed ?? false);
    const { root, store } = await twice();
    const failing = new FileStore(root, { onRecover: () => JSON.parse('') });
    expect(await failure(run(store, ['write', 'a', '3'], (tr) => tr.afterCommit(refuse)))).toBe(true);
    dropCommitMark(root);
    expect(await failure(run(failing, ['write', 'a', '4']))).toBe(false);
    for (const method of ['recover', 'rollback']) {
      await run(store, ['write', 'a', '3']);
      dropCommitMark(root);
      expect(await failure(call(failing, method))).toBe(true);
    }
    for (const [act, isCommitted] of [
      [(other) => run(other, ['write', 'a', '5']), true],
      [(other) => call(other, 'rollback'), true],
      [(other) => call(other, 'rollback', { dryRun: true }), false],
    ]) {
      const { store: other } = await twice();
      const stop = failCalls('unlink', 'EIO', (path) => path === join(other.root, '.exactfs/lock'));
      expect(await failure(act(other))).toBe(isCommitted);
      stop();
    }
  });

  describe('checkouts that share a `stateDir`', () => {
    async function shared() {
      const base = scratch({ 'one/a': '0', 'two/a': '1' });
      const storeAt = (name, state = 'state') =>
        new FileStore(join(base, name), { stateDir: join(base, state), fsync: false });
      await run(storeAt('one'), ['write', 'a', '1']);
      return { base, storeAt, text: (name) => tree(join(base, name)).a };
    }

    test('each have a history of their own', async () => {
      const { storeAt, text } = await shared();
      expect([await call(storeAt('two'), 'history'), await call(storeAt('two'), 'rollback'), text('two')]).toEqual([
        [],
        false,
        '1',
      ]);
      await run(storeAt('two'), ['write', 'a', '2']);
      expect([await call(storeAt('one'), 'rollback'), text('one'), text('two')]).toEqual([true, '0', '2']);
      expect([await call(storeAt('two'), 'rollback'), text('one'), text('two')]).toEqual([true, '0', '1']);
    });

    test("neither recover nor see each other's interrupted transaction", async () => {
      const { base, storeAt, text } = await shared();
      fs.symlinkSync('state', join(base, '.exactfs'));
      dropCommitMark(base);
      expect(await call(storeAt('two'), 'snapshot', (view) => String(view.readSync('a')))).toBe('1');
      await run(storeAt('two'), ['write', 'b', '']);
      expect([await call(storeAt('two'), 'recover'), text('two')]).toEqual([false, '1']);
      expect([await call(storeAt('one'), 'recover'), text('one')]).toEqual([true, '0']);
    });

    const copy = (from, to) => fs.cpSync(from, to, { recursive: true });
    test.each([
      ['renamed', 'state', (at) => fs.renameSync(at('one'), at('new'))],
      [
        'renamed, and another takes its place',
        'state',
        (at) => [fs.renameSync(at('one'), at('new')), copy(at('two'), at('one'))],
      ],
      [
        'moved to another disk',
        'state',
        (at) => [copy(at('one'), at('new')), fs.rmSync(at('one'), { recursive: true })],
      ],
      ['copied with the state', 'other', (at) => [copy(at('one'), at('new')), copy(at('state'), at('other'))]],
    ])('keep their history when one is %s', async (_, state, move) => {
      const { base, storeAt, text } = await shared();
      await run(storeAt('two'), ['write', 'a', '2']);
      move((name) => join(base, name));
      expect([await call(storeAt('two'), 'rollback'), text('two')]).toEqual([true, '1']);
      expect([await call(storeAt('new', state), 'rollback'), text('new')]).toEqual([true, '0']);
    });
  });
});
