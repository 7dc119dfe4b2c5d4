import fs from 'node:fs';
import { join, relative } from 'node:path';
import { pathToFileURL } from 'node:url';
import { LeaseState } from 'exactfs';
import { describe, expect, test, vi } from 'vitest';
import { inChild } from '../support/processes.js';
import { scratch } from '../support/scratch.js';
import { failCalls, intercept, osFailure } from '../support/seam.js';
import { HOUR, hold, namesIn, setUp } from './support/set-up.js';

describe('the key', () => {
  test('stays the same until a write, and is new after each', async () => {
    const { state, stateDir, leases } = setUp();
    const keys = [await state.key()];
    expect(keys[0]).toMatch(/^[0-9a-f]{32}$/);
    expect(await new LeaseState(pathToFileURL(stateDir)).key()).toBe(keys[0]);
    for (const result of [1, 2, 3]) {
      expect(await state.withLease(() => result)).toBe(result);
      keys.push(await state.key());
    }
    expect(new Set(keys).size).toBe(4);
    expect([namesIn(stateDir), leases()]).toEqual([['key', 'pending'], []]);
  });

  test('is undefined until the last of several leases has ended', async () => {
    const { state, stateDir, leases } = setUp();
    const other = new LeaseState(stateDir);
    const ends = [await hold(state), await hold(state), await hold(other)];
    expect(leases()).toHaveLength(3);
    for (const end of ends) {
      expect([await state.key(), await other.key()]).toEqual([undefined, undefined]);
      await end();
    }
    expect(await other.key()).toBeTypeOf('string');
  });

  test('is the same for all who race to make it, in one process or several', async () => {
    const stateDir = join(scratch(), 'not', 'yet', 'made');
    const read = ({ exactfs }, folder) =>
      Promise.all(Array.from({ length: 10 }, () => new exactfs.LeaseState(folder).key()));
    const keys = await Promise.all([1, 2, 3].map(() => inChild(read, [stateDir])));
    expect([...new Set(keys.flat())]).toEqual([await new LeaseState(stateDir).key()]);
    expect(namesIn(stateDir)).toEqual(['key']);
  });

  test('is made on a filesystem without hard links too', async () => {
    const { state, stateDir } = setUp();
    failCalls('link', 'EPERM');
    expect(await state.key()).toBeTypeOf('string');
    expect(namesIn(stateDir)).toEqual(['key']);
  });

  test('is new after the whole folder was deleted, even during a write', async () => {
    const { state, stateDir, faults } = setUp();
    const before = await state.key();
    const inGap = await state.withLease(() => {
      fs.rmSync(stateDir, { recursive: true });
      return state.key();
    });
    expect(new Set([before, inGap, await state.key()]).size).toBe(3);
    expect(faults).toMatchObject([{ code: 'EXACTFS_LEASE_LOST' }]);
  });

  test('is read again when NFS says that it was replaced under the reader', async () => {
    const { state } = setUp();
    const key = await state.key();
    let failures = 2;
    failCalls('read', 'ESTALE', () => failures-- > 0);
    expect(await state.key()).toBe(key);
  });

  test('is refused, not guessed, when the leases cannot be listed', async () => {
    const { state, stateDir } = setUp();
    await state.key();
    failCalls('readdir', 'EIO');
    await expect(state.key()).rejects.toMatchObject({ code: 'EIO', path: join(stateDir, 'pending') });
  });
});

describe('a writer', () => {
  test('whose work throws still changes the key, and gets its own error', async () => {
    const { state, leases } = setUp();
    const before = await state.key();
    const failure = new Error('no');
    await expect(state.withLease(() => Promise.reject(failure))).rejects.toBe(failure);
    expect([undefined, before]).not.toContain(await state.key());
    expect(leases()).toEqual([]);
  });

  test.each([
    ['mkdir', 'EROFS'],
    ['fsync', 'EIO'],
  ])('does not run, and leaves no lease, if %s fails with %s', async (name, code) => {
    const { state, leases } = setUp();
    const key = await state.key();
    const work = vi.fn();
    failCalls(name, code);
    await expect(state.withLease(work)).rejects.toMatchObject({ code });
    expect(work).not.toHaveBeenCalled();
    expect([leases(), await state.key()]).toEqual([[], key]);
  });

  test('Durable: syncs its lease before the work, and the new key before the lease goes', async () => {
    const { state, stateDir } = setUp();
    await state.withLease(() => {});
    const [events, paths] = [[], new Map()];
    const short = (path) =>
      relative(stateDir, path)
        .replace(/^\.key.*/, 'temp')
        .replace(/[0-9a-f]{32}/, 'lease') || '.';
    intercept((name, args, proceed) => {
      const result = proceed();
      if (name === 'open') paths.set(result, args[0]);
      if (name === 'fsync') events.push(`fsync ${short(paths.get(args[0]))}`);
      if (name === 'rename' || name === 'unlink') events.push(`${name} ${short(args.at(-1))}`);
      return result;
    });
    await state.withLease(() => events.push('work'));
    expect(events).toEqual([
      'fsync pending/lease',
      'fsync pending',
      'work',
      'fsync temp',
      'rename key',
      'fsync .',
      'unlink pending/lease',
    ]);
  });

  test('that cannot change the key keeps its lease, and says that the work was done', async () => {
    const { state, leases, faults } = setUp();
    const before = await state.key();
    const restore = failCalls('rename', 'ENOSPC');
    await expect(state.withLease(() => {})).rejects.toMatchObject({
      code: 'EXACTFS_AFTER_COMMIT',
      committed: true,
      cause: { code: 'ENOSPC' },
    });
    await expect(state.withLease(() => Promise.reject(new Error('mine')))).rejects.toThrow('mine');
    restore();
    expect(faults).toMatchObject([{ code: 'ENOSPC' }]);
    expect([leases().length, await state.key()]).toEqual([2, undefined]);
    await state.clear();
    expect([undefined, before]).not.toContain(await state.key());
  });

  test('that cannot remove its lease succeeds, and reports it', async () => {
    const { state, faults } = setUp();
    failCalls('unlink', 'EIO');
    expect(await state.withLease(() => 'done')).toBe('done');
    expect(faults).toMatchObject([{ code: 'EIO' }]);
  });

  test('Fresh: whichever one call fails, work that ran never leaves the old key in use', async () => {
    let failed = true;
    let runs = 0;
    for (let doomed = 0; failed; doomed++) {
      const { state } = setUp();
      const before = await state.key();
      let count = 0;
      failed = false;
      const restore = intercept((name, _args, proceed) => {
        if (name === 'close' || count++ !== doomed) return proceed();
        failed = true;
        throw osFailure('EIO', name);
      });
      const work = vi.fn();
      await Promise.allSettled([state.withLease(work)]);
      restore();
      runs += work.mock.calls.length;
      expect((await state.key()) === before).toBe(work.mock.calls.length === 0);
    }
    expect(runs).toBeGreaterThan(8);
  });

  test('A good guest: its renewals do not keep the process alive', async () => {
    const stateDir = scratch();
    const leave = ({ exactfs }, folder) =>
      new Promise((resolve) => {
        new exactfs.LeaseState(folder).withLease(() => new Promise(() => resolve('left')));
      });
    expect(await inChild(leave, [stateDir])).toBe('left');
    expect(namesIn(join(stateDir, 'pending'))).toHaveLength(1);
  });
});

describe('clear', () => {
  test('changes the key and removes leases of any age, and nothing else', async () => {
    const { state, stateDir, abandonLease, leases } = setUp();
    const before = await state.key();
    abandonLease(0, 'young');
    abandonLease(2 * HOUR, 'old');
    const foreign = { 'pending/notes': 'mine', 'pending/.keep': '', 'pending/a.txt': '', other: 'mine' };
    for (const [name, content] of Object.entries(foreign)) fs.writeFileSync(join(stateDir, name), content);
    fs.mkdirSync(join(stateDir, 'pending', 'folder'));
    await state.clear();
    expect([undefined, before]).not.toContain(await state.key());
    expect(leases()).toEqual(['.keep', 'a.txt', 'folder', 'notes']);
    expect(namesIn(stateDir)).toEqual(['key', 'other', 'pending']);
  });

  test('says that the key has changed if a lease then cannot be removed', async () => {
    const { state, abandonLease } = setUp();
    abandonLease();
    failCalls('unlink', 'EIO');
    await expect(state.clear()).rejects.toMatchObject({ code: 'EIO', committed: true });
  });

  test('keeps the leases if it cannot change the key', async () => {
    const { state, abandonLease, leases } = setUp();
    abandonLease();
    failCalls('rename', 'EIO');
    await expect(state.clear()).rejects.toMatchObject({ code: 'EIO' });
    expect(leases()).toHaveLength(1);
  });
});

test.each([
  [() => new LeaseState(), /place must be a folder's path or an S3Fs/],
  [() => new LeaseState({}), /place must be/],
  [() => new LeaseState(''), /place must be a non-empty string/],
  [() => new LeaseState('s3://bucket/state'), /for a bucket an S3Fs/],
  [() => new LeaseState('x', 5), /options must be an object/],
  [() => new LeaseState('x', { staleAfter: 0 }), /staleAfter must be .* more than 0/],
  [() => new LeaseState('x', { staleAfter: '1h' }), /staleAfter/],
  [() => new LeaseState('x', { staleAfter: Number.NaN }), /staleAfter/],
  [() => new LeaseState('x', { onError: true }), /onError must be a function/],
  [() => new LeaseState('x').withLease(), /fn must be a function/],
])('bad input %# is refused with its cause', async (call, message) => {
  await expect(async () => call()).rejects.toMatchObject({
    code: 'EXACTFS_INVALID_ARGUMENT',
    message: expect.stringMatching(message),
  });
});
