// What a transaction's body can do.
import fs from 'node:fs';
import { join } from 'node:path';
import { FileStore } from 'exactfs';
import { describe, expect, test, vi } from 'vitest';
import { open } from '../store/support/open.js';
import { OWN_FILES } from '../store/support/state.js';
import { refusal, refuse, stateFiles, transact, tree } from '../store/support/tree.js';
import { modes } from '../support/modes.js';
import { scratch } from '../support/scratch.js';

describe.each(modes)('$name', ({ sync, call }) => {
  const run = (store, ...steps) => transact(store, sync, steps);

  test('a transaction reads its own writes, which others see only once it commits', async () => {
    const { root, store } = open({ a: 'old', log: '1' });
    const results = await run(
      store,
      ['write', 'a', 'new'],
      ['append', 'log', '2'],
      ['read', 'a'],
      ['read', 'log'],
      ['read', 'none'],
      () => tree(root),
    );
    expect(results.slice(2)).toEqual([Buffer.from('new'), Buffer.from('12'), undefined, { a: 'old', log: '1' }]);
    expect(tree(root)).toEqual({ a: 'new', log: '12' });
  });

  test("a throw restores what other code changed after a backup, and is the caller's own error", async () => {
    const files = { edited: 'one', removed: 'two' };
    const { root, store } = open(files);
    const meddle = () => {
      fs.writeFileSync(join(root, 'edited'), 'ONE');
      fs.rmSync(join(root, 'removed'));
      fs.mkdirSync(join(root, 'sub'));
      fs.writeFileSync(join(root, 'sub/made'), '');
    };
    await expect(
      run(store, ['backup', 'edited', 'removed', 'sub/made'], meddle, ['write', 'x/y', 'z'], refuse),
    ).rejects.toBe(refusal);
    expect(tree(root)).toEqual(files);
    expect(stateFiles(root)).toEqual([...OWN_FILES, 'content', 'saved'].sort());
  });

  test('generators run once at the commit, the last of an id, and validators see their files', async () => {
    const { root, store } = open();
    const replaced = vi.fn();
    const seen = [];
    await run(store, (tr) => {
      tr.addValidator(() => void seen.push(tr.readSync('a').toString()));
      tr.addFileGenerator('pair', ['a'], replaced);
      tr.addFileGenerator('pair', ['a', 'b'], (a, b) => [a.write('1'), b.write('2'), a.write('3')]);
      tr.addFileGenerator('returned', ['c', 'd'], () => ['4', Buffer.from('5')]);
    });
    expect([tree(root), seen, replaced.mock.calls]).toEqual([{ a: '13', b: '2', c: '4', d: '5' }, ['13'], []]);
  });

  test('a validator vetoes by throwing or by returning false', async () => {
    const { root, store } = open({ a: 'old' });
    await expect(run(store, ['write', 'a', 'new'], (tr) => tr.addValidator(refuse))).rejects.toBe(refusal);
    await expect(run(store, ['write', 'a', 'new'], (tr) => tr.addValidator(() => false))).rejects.toMatchObject({
      code: 'EXACTFS_VETOED',
    });
    expect(tree(root)).toEqual({ a: 'old' });
  });

  test('callbacks run for their outcome alone, after the locks are released', async () => {
    const { root, store } = open({ a: 'old' });
    const heard = [];
    const listen = (tr) => {
      tr.afterCommit(() => heard.push(['commit', tree(root).a, stateFiles(root).includes('lock')]));
      tr.afterAbort(() => heard.push(['abort', tree(root).a, stateFiles(root).includes('lock')]));
    };
    await expect(run(store, listen, ['write', 'a', 'new'], refuse)).rejects.toBe(refusal);
    await run(store, listen, ['write', 'a', 'new']);
    expect(heard).toEqual([
      ['abort', 'old', false],
      ['commit', 'new', false],
    ]);
  });

  test('a failing callback stops no other, and cannot pass for an abort or hide its cause', async () => {
    const { root, store } = open();
    const later = vi.fn();
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const failing = run(
      store,
      ['write', 'a', 'new'],
      (tr) => tr.afterCommit(refuse),
      (tr) => tr.afterCommit(later),
    );
    await expect(failing).rejects.toMatchObject({ code: 'EXACTFS_AFTER_COMMIT', cause: refusal });
    await expect(run(store, (tr) => tr.afterAbort(() => JSON.parse('{')), refuse)).rejects.toBe(refusal);
    expect([tree(root), later.mock.calls.length, warn.mock.calls.length]).toEqual([{ a: 'new' }, 1, 1]);
    warn.mockRestore();
  });

  test('a nested transaction joins the outer one, also through another FileStore and another path', async () => {
    const { root, store } = open();
    const alias = join(scratch(), 'alias');
    fs.symlinkSync(root, alias);
    const nest = () =>
      new FileStore(alias)[sync ? 'transactionSync' : 'transaction']((tr) => tr.writeSync('inner', 'x'));
    await expect(run(store, nest, refuse)).rejects.toBe(refusal);
    expect(tree(root)).toEqual({});
    await run(store, nest, ['write', 'outer', 'y']);
    await call(store, 'rollback');
    expect(tree(root)).toEqual({});
  });

  test('a nested transaction that throws aborts the outer one, even if that catches it', async () => {
    const { root, store } = open();
    const swallow = () =>
      expect(() => store.transactionSync((tr) => [tr.writeSync('half', 'done'), refuse()])).toThrow(refusal);
    await expect(run(store, swallow)).rejects.toMatchObject({ code: 'EXACTFS_ABORTED', cause: refusal });
    expect(tree(root)).toEqual({});
  });

  test('a finished tr refuses use', async () => {
    const { root, store } = open();
    const [tr] = await run(store, (given) => given);
    for (const method of ['read', 'write', 'append', 'truncate', 'remove', 'rename', 'backup']) {
      await expect(call(tr, method, 'a', 'b')).rejects.toMatchObject({ code: 'EXACTFS_CLOSED' });
    }
    expect(() => tr.afterCommit(() => {})).toThrow(/has finished/);
    expect(tree(root)).toEqual({});
  });

  test('operations left unawaited all land, in order, and a failed one fails the transaction', async () => {
    const { root, store } = open();
    await call(store, 'transaction', (tr) => {
      for (const digit of '0123456789') tr.append('log', digit);
      tr.rename('log', 'moved');
    });
    await expect(
      call(store, 'transaction', (tr) => void [tr.write('a', 'x'), tr.truncate('missing')]),
    ).rejects.toMatchObject({ code: 'ENOENT' });
    expect(tree(root)).toEqual({ moved: '0123456789' });
  });

  test.each([
    [['write', '../x', ''], 'EXACTFS_OUTSIDE_ROOT'],
    [['write', '.exactfs/journal', ''], 'EXACTFS_OUTSIDE_ROOT'],
    [['remove', 'wlock'], 'EXACTFS_OUTSIDE_ROOT'],
    [['write', './wlock', ''], 'EXACTFS_OUTSIDE_ROOT'],
    [['write', 'folder', ''], 'EISDIR'],
    [['write', 'file/below', ''], 'ENOTDIR'],
    [['write', 'fresh/below', ''], 'ENOTDIR'],
    [['write', 'planned', ''], 'EISDIR'],
    [['write', `new/${'n'.repeat(256)}`, ''], 'ENAMETOOLONG'],
    [['rename', 'missing', 'file'], 'ENOENT'],
    [['truncate', 'file', -1], 'EXACTFS_INVALID_ARGUMENT'],
    [['write', 'file', undefined], 'EXACTFS_INVALID_ARGUMENT'],
  ])('%j is refused with %s', async (step, code) => {
    const files = { file: 'x', 'folder/file': 'y' };
    const { root, store } = open(files, { locks: ['wlock'] });
    await expect(run(store, ['write', 'fresh', ''], ['write', 'planned/file', ''], step)).rejects.toMatchObject({
      code,
    });
    expect(tree(root)).toEqual(files);
  });
});
