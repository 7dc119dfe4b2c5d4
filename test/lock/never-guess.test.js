// What is not provably a dead holder's stays, and a wait that is provably for the caller itself fails.
import fs from 'node:fs';
import { join } from 'node:path';
import * as exactfs from 'exactfs';
import { FileStore, updateFile, withLock } from 'exactfs';
import { describe, expect, test } from 'vitest';
import { list, oneFile, read } from '../io/support.js';
import { modes } from '../support/modes.js';
import { scratch } from '../support/scratch.js';
import { leaveDeadLock, lockIn, TIMEOUT } from './support.js';

const DEADLOCK = { code: 'EXACTFS_LOCK_DEADLOCK' };

describe.each(modes)('$name', ({ call }) => {
  test.for([{}, { protocol: 'heartbeat' }, { shared: true }])(
    'an old empty file is left, and named (%o)',
    async (how) => {
      const root = scratch({ deps: 'old', 'deps.lock': '' });
      const path = join(root, 'deps.lock');
      fs.utimesSync(path, 1e9, 1e9);
      const named = {
        ...TIMEOUT,
        message: expect.stringMatching(/deps.lock' is not a lock.*empty file.*exactfs unlock --force/),
      };
      await expect(call(exactfs, 'acquireLock', path, { ...how, timeout: 30 })).rejects.toMatchObject(named);
      await expect(call(exactfs, 'updateFile', join(root, 'deps'), () => 'new', { timeout: 0 })).rejects.toMatchObject(
        named,
      );
      expect([list(root), read(join(root, 'deps'))]).toEqual([['deps', 'deps.lock'], 'old']);
    },
  );

  test.for(['owner', 'heartbeat'])('withLock fails if its %s lock was removed meanwhile', async (protocol) => {
    const { path } = lockIn();
    const lose = () => fs.rmSync(path, { recursive: true });
    await expect(call(exactfs, 'withLock', path, lose, { protocol })).rejects.toMatchObject({
      code: 'EXACTFS_LOCK_LOST',
    });
  });

  test('a later lock removes the witness that a kill has left without its lock', async () => {
    const { root, path } = lockIn();
    await leaveDeadLock(path);
    fs.unlinkSync(path);
    expect(list(root)).toHaveLength(1);
    await call(exactfs, 'withLock', path, () => {});
    expect(list(root)).toEqual([]);
  });

  test("breaking a copy of a shared lock removes its witness, and not another group's", async () => {
    const [{ root, path }, other, copy] = [lockIn(), lockIn(), lockIn()];
    const locks = [path, other.path].map((each) => exactfs.acquireLockSync(each, { shared: true }));
    const witnessIn = (folder) => list(folder).find((name) => name.startsWith('.lock1-'));
    const [own, foreign] = [witnessIn(root), witnessIn(other.root)];
    fs.cpSync(root, copy.root, { recursive: true, filter: (name) => !name.endsWith('.exactfs-sock') });
    fs.copyFileSync(join(other.root, foreign), join(copy.root, foreign));
    expect(list(copy.root)).toContain(own);
    const whileHeld = await call(exactfs, 'withLock', copy.path, () => list(copy.root), { timeout: 0 });
    for (const lock of locks) await lock.release();
    expect([whileHeld.includes(own), whileHeld.includes(foreign)]).toEqual([false, true]);
  });
});

test("another program's empty lock is waited for", async () => {
  const { file } = oneFile();
  fs.writeFileSync(`${file}.lock`, '');
  setTimeout(() => fs.writeFileSync(file, 'theirs') ?? fs.unlinkSync(`${file}.lock`), 200);
  await updateFile(file, (bytes) => `${bytes}!`);
  expect(read(file)).toBe('theirs!');
});

test.for(['withLock', 'updateFile', 'transaction'])(
  'a %s fails if the holder of its lock awaits it, and only then',
  async (kind) => {
    const { root, file } = oneFile();
    const lock = `${file}.lock`;
    let ran = 0;
    const work = () => void ran++;
    const inner = {
      withLock: () => withLock(lock, work),
      updateFile: () => updateFile(file, work),
      transaction: () => new FileStore(root, { locks: ['file.lock'] }).transaction(work),
    }[kind];
    await expect(withLock(lock, async () => void (await inner()))).rejects.toMatchObject(DEADLOCK);
    let started;
    await withLock(lock, async () => {
      started = inner();
      await new Promise((resolve) => setTimeout(resolve, 50));
      expect(ran).toBe(0);
    });
    await started;
    expect(ran).toBe(1);
  },
);
