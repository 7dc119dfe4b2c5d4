// Transactions that overlap, stream and wait.
import fs from 'node:fs';
import { join } from 'node:path';
import { PassThrough, Readable } from 'node:stream';
import { setTimeout as delay } from 'node:timers/promises';
import { acquireLock, FileStore, LeaseState } from 'exactfs';
import { expect, test, vi } from 'vitest';
import { clock } from '../../lib/io/system.ts';
import { open } from '../store/support/open.js';
import { dropCommitMark, forUndo, OWN_FILES } from '../store/support/state.js';
import { refusal, refuse, tree } from '../store/support/tree.js';
import { inChild } from '../support/processes.js';
import { scratch } from '../support/scratch.js';
import { override } from '../support/seam.js';

const increment = (store) =>
  store.transaction(async (tr) => tr.write('count', String(Number((await tr.read('count')) ?? 0) + 1)));

test('independent transactions in one process queue, and one started after the commit is its own', async () => {
  const { root, store } = open({}, { fsync: false });
  let late;
  await store.transaction(() => {
    late = delay(20).then(() => increment(store));
  });
  await Promise.all([late, ...Array.from({ length: 100 }, () => increment(new FileStore(root, { fsync: false })))]);
  expect(tree(root)).toEqual({ count: '101' });
});

test('processes lose no update, whichever locks each was opened with', async () => {
  const root = scratch();
  const add = ({ exactfs }, root, options) => {
    const store = new exactfs.FileStore(root, { ...options, fsync: false });
    for (let count = 0; count < 50; count++)
      store.transactionSync((tr) => tr.writeSync('count', String(Number(tr.readSync('count') ?? 0) + 1)));
  };
  await Promise.all(
    [{}, { locks: ['wlock'] }, { locks: ['a/lock', 'wlock'] }, { protocol: 'heartbeat' }].map((options) =>
      inChild(add, [root, options]),
    ),
  );
  expect(tree(root).count).toBe('200');
});

test('unawaited chains and nested transactions are waited for, and a caught failure is no abort', async () => {
  const { root, store } = open();
  await store.transaction(async (tr) => {
    tr.write('a', '1').then(() => tr.write('b', '2'));
    store.transaction((inner) => delay(20).then(() => inner.write('c', '3')));
    await expect(tr.truncate('missing')).rejects.toMatchObject({ code: 'ENOENT', path: 'missing' });
  });
  expect(tree(root)).toEqual({ a: '1', b: '2', c: '3' });
});

test('streams are taken whole, a failing one aborts, and a stalled one does not hold up an abort', async () => {
  const { root, store } = open({ log: '0' });
  const large = Buffer.alloc(65 * 2 ** 20, 'x');
  await store.transaction((tr) =>
    Promise.all([tr.append('log', Readable.from(['1', '2'])), tr.append('log', '3'), tr.write('large', large)]),
  );
  expect(fs.readFileSync(join(root, 'large')).equals(large)).toBe(true);
  await expect(store.transaction((tr) => tr.write('log', new PassThrough().destroy(refusal)))).rejects.toBe(refusal);
  const stalled = new PassThrough();
  await expect(store.transaction((tr) => void tr.write('log', stalled) || delay(20).then(refuse))).rejects.toBe(
    refusal,
  );
  expect([tree(root).log, stalled.destroyed, forUndo(root)]).toEqual(['0123', true, OWN_FILES]);
});

test('a failure at the start of an unawaited chain fails the transaction', async () => {
  const root = scratch();
  const outcome = await inChild(
    async ({ exactfs }, root) => {
      process.on('unhandledRejection', () => {});
      const body = (tr) => void [tr.write('a', 'x'), tr.truncate('missing').then(Boolean).finally(Boolean)];
      return new exactfs.FileStore(root).transaction(body).catch((error) => error.code);
    },
    [root],
  );
  expect([outcome, tree(root)]).toEqual(['ENOENT', {}]);
});

test('the source of a write may read the file that it replaces, and a signal ends one that stalls', async () => {
  const { root, store } = open({ a: 'old' });
  async function* shout(tr) {
    await delay(1);
    yield `${await tr.read('a')}!`;
  }
  await store.transaction((tr) => tr.write('a', shout(tr)));
  const stalling = store.transaction((tr) => tr.write('a', new PassThrough()), { signal: AbortSignal.timeout(50) });
  await expect(stalling).rejects.toMatchObject({ name: 'TimeoutError' });
  expect(tree(root)).toEqual({ a: 'old!' });
});

test('what could never finish is refused at once', async () => {
  const { root, store } = open();
  expect(() => store.transactionSync(async (tr) => tr.write('a', 'x'))).toThrow(/returned a promise/);
  await store.transaction(() => expect(store.rollback()).rejects.toMatchObject({ code: 'EXACTFS_LOCK_DEADLOCK' }));
  expect(tree(root)).toEqual({});
});

test("the store's locks are waited for within timeout and signal", async () => {
  const { root, store } = open({}, { locks: ['wlock'] });
  const lock = await acquireLock(join(root, 'wlock'));
  const body = vi.fn();
  await expect(store.transaction(body, { timeout: 20 })).rejects.toMatchObject({ code: 'EXACTFS_LOCK_TIMEOUT' });
  await expect(store.transaction(body, { signal: AbortSignal.timeout(20) })).rejects.toMatchObject({
    name: 'TimeoutError',
  });
  await lock.release();
  expect(body).not.toHaveBeenCalled();
});

test('with a lease, transactions, rollbacks and recoveries each change its key', async () => {
  const lease = new LeaseState(scratch());
  const { root, store } = open({}, { lease });
  const keys = [await lease.key()];
  const write = async (tr) => {
    expect(await lease.key()).toBeUndefined();
    await tr.write('a', 'x');
  };
  const recover = () => {
    dropCommitMark(root);
    return store.recover();
  };
  for (const step of [
    () => store.transaction(write),
    () => store.rollback(),
    () => store.transaction(write),
    recover,
  ]) {
    await step();
    keys.push(await lease.key());
  }
  expect(new Set(keys.filter(Boolean)).size).toBe(5);
  expect(() => store.transactionSync(() => {})).toThrow(/lease/);
});

test('operations that wait for a turn of the event loop are each woken once', async () => {
  const { store } = open({}, { fsync: false });
  let readings = 0;
  await store.transaction(async (tr) => {
    // Every call seems to take a millisecond, so only a few fit into one turn.
    const start = clock.monotonic();
    const restore = override(clock, { monotonic: () => start + ++readings });
    await Promise.all(Array.from({ length: 300 }, (_, index) => tr.stat(`${index}`)));
    restore();
  });
  expect(readings).toBeLessThan(300 * 4);
});
