// The calls that a write makes, in order. Their number is its speed, and their order its safety.
import fs from 'node:fs';
import { join } from 'node:path';
import * as exactfs from 'exactfs';
import { describe, expect, test } from 'vitest';
import { oneFile, read } from '../io/support.js';
import { modes } from '../support/modes.js';
import { intercept, recordCalls } from '../support/seam.js';

const count = (made, name) => made.filter((each) => each === name).length;

describe.each(modes)('$name', ({ call }) => {
  async function callsOf(options, { name = 'file', data = 'new' } = {}) {
    const { root, file } = oneFile();
    fs.chmodSync(file, 0o600);
    // The first write to a folder also looks for dead writers' temp files.
    await call(exactfs, 'writeFileAtomic', file, 'old', { fsync: false });
    const made = recordCalls();
    await call(exactfs, 'writeFileAtomic', join(root, name), data, options);
    return made.join(' ');
  }

  test.each([
    [false, 'lstatExact open fstatExact write close rename'],
    ['file', 'lstatExact open fstatExact write fsync close rename'],
    [true, 'lstatExact open fstatExact write fsync close rename open fsync close'],
  ])('a replacement with fsync %s makes no chmod, chown, stamp or further stat', async (fsync, expected) => {
    expect(await callsOf({ fsync })).toBe(expected);
  });

  test('a new file needs no second stat', async () => {
    expect(await callsOf({ fsync: false }, { name: 'new' })).toBe('lstatExact open write close rename');
  });

  test.each([
    ['a collision adds one stamp, before the fsync', 2n ** 62n, 'futimes '],
    ['no collision adds nothing', 1n, ''],
  ])('with checkAmbig, %s', async (_name, ctimeNs, stamp) => {
    intercept((name, _args, proceed) => (name === 'lstatExact' ? Object.assign(proceed(), { ctimeNs }) : proceed()));
    expect(await callsOf({ fsync: 'file', checkAmbig: true })).toBe(
      `lstatExact open fstatExact write ${stamp}fsync close rename`,
    );
  });

  test.each([
    [false, 1],
    [true, 2],
  ])('a handle with checkAmbig %s looks at its target %i times', async (checkAmbig, stats) => {
    const { file } = oneFile();
    const made = recordCalls();
    await call(await call(exactfs.AtomicTempFile, 'open', file, { checkAmbig }), 'commit');
    expect([count(made, 'lstatExact'), count(made, 'fstatExact')]).toEqual([stats, 1]);
  });

  test('1,000 small chunks are joined into one write', async () => {
    expect(count((await callsOf({}, { data: Array(1000).fill('line\n') })).split(' '), 'write')).toBe(1);
  });

  test('an unchanged file is not written, but is still made durable', async () => {
    const made = (await callsOf({ skipUnchanged: true }, { data: 'old' })).split(' ');
    expect(['write', 'rename', 'fsync'].map((name) => count(made, name))).toEqual([0, 0, 2]);
  });
});

test('300 writes to one path at once make two replacements', async () => {
  const { file } = oneFile();
  const made = recordCalls();
  await Promise.all(Array.from({ length: 300 }, (_, index) => exactfs.writeFileAtomic(file, String(index))));
  expect([count(made, 'rename'), read(file)]).toEqual([2, '299']);
});
