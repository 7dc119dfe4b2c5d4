// Servers that ignore conditions: Garage and rclone.
import { constants } from 'node:fs';
import { BlobCache, LeaseState } from 'exactfs';
import { S3Store } from 'exactfs/s3';
import { expect, test, vi } from 'vitest';
import { hostOf, onServer } from '../support/buckets.js';

test('every call that needs a condition is refused, with the reason, before anything is changed', async (context) => {
  const { open, keys } = await onServer(context, { 'd/n': '1' });
  const [s3, work] = [open(), vi.fn()];
  const calls = [
    () => new S3Store(s3).transaction(work),
    () => s3.updateFile('d/n', work),
    () => s3.withLock('lock', work),
    () => s3.writeFile('new', 'x', { flag: 'wx' }),
    () => s3.writeFile('new', ['x'], { flag: 'wx' }),
    () => s3.copyFile('d/n', 'new', constants.COPYFILE_EXCL),
  ];
  const message = expect.stringMatching(/does not honour conditions.*server that supports conditional writes/);
  for (const call of calls) await expect(call()).rejects.toMatchObject({ code: 'EXACTFS_UNSUPPORTED', message });
  expect([await keys(), await s3.readFile('d/n', 'utf8'), work.mock.calls]).toEqual([['d/n'], '1', []]);
});

test('leases and blobs, which need none, work', async (context) => {
  const place = await onServer(context);
  const [one, two] = [hostOf(place), hostOf(place)];
  const stateOf = (s3) => new LeaseState(s3.chroot('state'));
  const fetch = (s3, value) => new BlobCache(s3.chroot('blobs')).fetch(stateOf(s3), ['k'], () => value).then(String);
  expect([await fetch(one, 'first'), await fetch(two, 'unused')]).toEqual(['first', 'first']);
  await stateOf(one).withLease(async () => expect(await stateOf(two).key()).toBeUndefined());
  expect(await fetch(two, 'second')).toBe('second');
});
