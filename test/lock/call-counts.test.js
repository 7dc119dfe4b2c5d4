// The calls that a lock makes, in order.
import * as exactfs from 'exactfs';
import { describe, expect, test } from 'vitest';
import { failureOf, oneFile } from '../io/support.js';
import { modes } from '../support/modes.js';
import { needs } from '../support/needs.js';
import { intercept, manualClock, recordCalls } from '../support/seam.js';
import { lockIn, onNetworkDisk, started, stuckHolder } from './support.js';

const count = (made, name) => made.filter((each) => each === name).length;

const TAKE = 'lstat statExact open write fstatExact close rename link';
const RELEASE = 'lstatExact lstatExact unlink unlink';

describe.each(modes)('$name', ({ call }) => {
  test.for([
    ['owner', `${TAKE} | ${RELEASE}`],
    ['heartbeat', 'lstat mkdir utimes lstatExact | lstatExact rmdir'],
  ])('a free %s lock is taken and released with no call to spare', async ([protocol, expected]) => {
    const { path } = lockIn();
    onNetworkDisk();
    await exactfs.withLock(path, () => {});
    // While a folder's ctime is still its birth time, a lock takes one more stat.
    await new Promise((resolve) => setTimeout(resolve, 20));
    const made = recordCalls();
    await call(exactfs, 'withLock', path, () => made.push('|'), { protocol });
    expect(made.join(' ')).toBe(expected);
  });

  test('updateFile writes once, and checks its lock and the file just before the rename', async () => {
    const { file } = oneFile();
    onNetworkDisk();
    await exactfs.updateFile(file, () => 'old');
    await new Promise((resolve) => setTimeout(resolve, 20));
    const made = recordCalls();
    await call(exactfs, 'updateFile', file, () => 'new', { fsync: 'file' });
    const read = 'open fstat read close';
    expect(made.join(' ')).toMatch(
      new RegExp(`^lstatExact ${TAKE} ${read} .* lstatExact lstatExact ${read} rename ${RELEASE}$`),
    );
    expect(count(made, 'fsync')).toBe(1);
  });

  test('a waiter tries to make the lock once while the holder lives, and lists the folder once', async (context) => {
    needs(context, 'linux');
    const { root, path } = lockIn();
    await started(stuckHolder(path));
    const advance = manualClock();
    const made = [];
    intercept((name, args, proceed) => {
      if (name === 'lstat') advance(50);
      if (name === 'link' || args[0] === root) made.push(name);
      return proceed();
    });
    await failureOf(call(exactfs, 'acquireLock', path, { timeout: 1050 }));
    // The second link is the last try.
    expect([count(made, 'link'), count(made, 'readdir')]).toEqual([2, 1]);
  });
});

test('callers in one thread make one try each', async () => {
  const { path } = lockIn();
  onNetworkDisk();
  const made = recordCalls();
  await Promise.all(Array.from({ length: 50 }, () => exactfs.withLock(path, () => {})));
  expect([count(made, 'link'), count(made, 'readdir')]).toEqual([50, 0]);
});
