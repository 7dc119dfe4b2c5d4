import { constants } from 'node:fs';
import { HeadObjectCommand } from '@aws-sdk/client-s3';
import { describe, expect, test } from 'vitest';
import { hostOf, inMemory, outcome, serverHas, servers, testIf } from '../support/buckets.js';

const { COPYFILE_EXCL, COPYFILE_FICLONE, COPYFILE_FICLONE_FORCE } = constants;

describe.each(servers)('on $name', ({ bucketOf }) => {
  test('copyFile makes or replaces a file inside the server, and the cache sees it', async (context) => {
    const { open, client } = await bucketOf(context, { 'a b+é': 'content', old: 'old', empty: '' });
    const s3 = open();
    await s3.readdir('/');
    for (const to of ['old', 'new/deep']) await s3.copyFile('a b+é', to, COPYFILE_FICLONE);
    await s3.copyFile('empty', 'empty too');
    await s3.copyFile('old', './old');
    expect(client.take()).not.toHaveProperty('GetObject');
    const contents = ['a b+é', 'old', 'new/deep', 'empty too'].map((path) => s3.readFile(path, 'utf8'));
    expect(await Promise.all(contents)).toEqual(['content', 'content', 'content', '']);
  });

  for (const mode of serverHas('conditions') ? [0, COPYFILE_EXCL] : [0]) {
    test(`with mode ${mode}, a wrong path gives the error of node:fs and changes nothing`, async (context) => {
      const { open, keys } = await bucketOf(context, { 'd/f': 'x', f: 'x' });
      const copy = (from, to) => open({ cache: false }).copyFile(from, to, mode);
      await expect(copy('missing', 'g')).rejects.toMatchObject({ code: 'ENOENT', syscall: 'copyfile', dest: 'g' });
      const calls = [copy('d', 'g'), copy('f', 'd'), copy('f', 'g/'), copy('f', 'd/f/under'), copy('f/', 'g')];
      const overFolder = mode ? 'EEXIST' : 'EISDIR';
      expect(await Promise.all(calls.map(outcome))).toEqual(['EISDIR', overFolder, 'EISDIR', 'ENOTDIR', 'ENOTDIR']);
      expect(await keys()).toEqual(['d/f', 'f']);
    });

    test(`with mode ${mode}, the copy has the properties of its source`, async (context) => {
      const { open, send } = await bucketOf(context);
      const s3 = open({ unixMetadata: true });
      await s3.writeFile('f', 'x', { mode: 0o750, contentType: 'text/x-note', metadata: { author: 'tool' } });
      await s3.copyFile('f', 'g', mode);
      expect((await s3.stat('g')).mode).toBe(0o100750);
      expect(await send(HeadObjectCommand, { Key: 'g' })).toMatchObject({
        ContentType: 'text/x-note',
        Metadata: { author: 'tool' },
      });
    });
  }

  testIf(serverHas('conditions'))('of hosts that race with COPYFILE_EXCL, one wins', async (context) => {
    const place = await bucketOf(context, { a: 'a', b: 'b', c: 'c' });
    const names = ['a', 'b', 'c'];
    const codes = await Promise.all(names.map((name) => outcome(hostOf(place).copyFile(name, 'won', COPYFILE_EXCL))));
    expect(codes.toSorted()).toEqual(['EEXIST', 'EEXIST', 'ok']);
    expect(await place.open().readFile('won', 'utf8')).toBe(names[codes.indexOf('ok')]);
    expect(await outcome(place.open().copyFile('a', 'a', COPYFILE_EXCL))).toBe('EEXIST');
  });
});

test('a file that is too large for a copy inside the server is streamed', async () => {
  const { open, client } = await inMemory({ huge: 'content' });
  const stop = client.on(
    'HeadObject',
    async (proceed) => stop() && { ...(await proceed()), ContentLength: 6 * 2 ** 30 },
  );
  expect(await client.cost(() => open().copyFile('huge', 'copy'))).not.toHaveProperty('CopyObject');
  expect(await open().readFile('copy', 'utf8')).toBe('content');
});

test('a mode that cannot be honoured is refused before any request', async () => {
  const { open, client } = await inMemory({ f: 'x' });
  for (const mode of [COPYFILE_FICLONE_FORCE, 'wx', { force: false }, -1]) {
    expect(await outcome(open().copyFile('f', 'g', mode))).toBe('EXACTFS_INVALID_ARGUMENT');
  }
  expect(client.take()).toEqual({});
});
