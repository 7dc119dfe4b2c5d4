import fs from 'node:fs';
import { join } from 'node:path';
import { FileStore } from 'exactfs';
import { expect, test } from 'vitest';
import { cli } from '../support/processes.js';
import { scratch } from '../support/scratch.js';
import { json } from './support.js';

/** A store whose commits, the oldest first, each write one of `writes`. */
function withHistory(...writes) {
  const root = scratch({ a: 'old\n' });
  const store = new FileStore(root, { history: 5, fsync: false });
  for (const [name, text] of writes) store.transactionSync((tr) => tr.writeSync(name, text), { name: `write ${name}` });
  const ids = store
    .historySync()
    .map(({ id }) => id)
    .reverse();
  return { root, store, ids, a: () => fs.readFileSync(join(root, 'a'), 'utf8') };
}

test('diff prints the patch of a commit byte for byte', async () => {
  const { root, store, ids } = withHistory(['a', 'n\x1bew\r\n'], ['b', 'b']);
  expect(await cli(['diff', root])).toMatchObject({ code: 0, stdout: store.diffSync() });
  expect((await cli(['diff', root, '--id', ids[0]])).stdout).toMatch(/^diff --git a\/a b\/a\n.*-old\n\+n.ew\r\n$/s);
  expect(await json('diff', root, '--id', ids[0])).toEqual({ exit: 0, patch: store.diffSync(ids[0]) });
  expect(await json('diff', root, '--id', 'none')).toMatchObject({
    exit: 2,
    error: { code: 'EXACTFS_INVALID_ARGUMENT' },
  });
});

test('redo brings back what rollback undid, once', async () => {
  const { root, store, ids, a } = withHistory(['a', 'new\n']);
  store.rollbackSync();
  expect((await cli(['redo', root, '--dry-run'])).stdout).toMatch(/^Would redo: 'write a' .*\n {2}changed +a\n$/);
  expect(a()).toBe('old\n');
  expect(await json('redo', root)).toMatchObject({ exit: 0, redone: true, id: ids[0] });
  expect(a()).toBe('new\n');
  expect(await cli(['redo', root])).toMatchObject({ code: 1, stdout: 'Nothing to redo.\n' });
});

test('revert undoes an older commit as a new one, and names what is in its way', async () => {
  const { root, store, ids, a } = withHistory(['a', 'new\n'], ['b', 'one'], ['b', 'two']);
  expect(await json('revert', root, '--id', ids[0], '--dry-run')).toMatchObject({
    reverted: false,
    changes: [{ path: 'a' }],
  });
  expect(a()).toBe('new\n');
  expect((await cli(['revert', root, '--id', ids[0]])).stdout).toMatch(
    /^Reverted \w+, as a new commit:\n {2}changed +a\n$/,
  );
  expect([a(), store.historySync().length]).toEqual(['old\n', 4]);
  expect(await json('revert', root, '--id', ids[1])).toMatchObject({ exit: 3, error: { paths: ['b'] } });
  expect(await cli(['revert', root])).toMatchObject({ code: 2, stderr: expect.stringContaining('--id') });
});

test.each(['diff', 'redo', 'revert'])('%s makes no store where there is none', async (command) => {
  const root = scratch();
  expect(await cli([command, root])).toMatchObject({ code: 1, stdout: expect.stringContaining('There is no store') });
  expect(fs.readdirSync(root)).toEqual([]);
});
