// Bad input, and sizes past what is sensible.
import { ListingCache, S3Fs } from 'exactfs/s3';
import { expect, test } from 'vitest';
import { upload } from '../../../lib/s3/bucket/upload.ts';
import { manualClock } from '../../support/seam.js';
import { inMemory, numbered, outcome } from '../support/buckets.js';

/** Makes `prefix` list as a million keys. */
function pretendHuge(client, prefix) {
  client.on('ListObjectsV2', (proceed, { Prefix, MaxKeys, ContinuationToken = '0' }) => {
    if (Prefix !== prefix) return proceed();
    const start = Number(ContinuationToken);
    const Contents = Array.from({ length: MaxKeys }, (_, index) => ({ Key: `${prefix}${start + index}`, Size: 1 }));
    return { Contents, IsTruncated: start + MaxKeys < 1e6, NextContinuationToken: String(start + MaxKeys) };
  });
}

test('one stat in a folder of a million keys lists five pages, and later ones list none', async () => {
  const { open, client } = await inMemory({ 'huge/a': 'x', 'huge/b': 'x' });
  pretendHuge(client, 'huge/');
  const advance = manualClock();
  const s3 = open();
  expect(await client.cost(() => s3.stat('huge/a'))).toEqual({ ListObjectsV2: 5, HeadObject: 1 });
  await s3.writeFile('huge/c', 'x');
  advance(61_000);
  expect(await client.cost(() => s3.stat('huge/b'))).toEqual({ HeadObject: 1 });
  advance(600_000);
  expect(await client.cost(() => s3.stat('huge/b'))).toEqual({ ListObjectsV2: 5, HeadObject: 1 });
});

test('a subtree scan stops at 50,000 keys', async () => {
  const { open, client } = await inMemory({ 'refs/heads/main': 'x' });
  pretendHuge(client, 'refs/');
  expect(await client.cost(() => open().stat('refs/heads/main'))).toEqual({ ListObjectsV2: 50 + 1 });
});

test('without a warmer, the cache keeps within maxEntries and keeps what is in use', async () => {
  const folders = Array.from({ length: 50 }, (_, index) => `d${index}`);
  const { open, client } = await inMemory(Object.assign({}, ...folders.map((name) => numbered(`${name}/`, 5))));
  const cache = new ListingCache({ maxEntries: 40 });
  const s3 = open({ cache });
  for (const folder of folders) await Promise.all([s3.readdir(folder), s3.readdir('d0')]);
  expect(client.take()).toEqual({ ListObjectsV2: 50 });
  expect(cache.stats().items).toEqual({ listing: 4, subtree: 0, head: 20 });

  // A listing that is larger than the whole cache is served, and only the note that it is too large is kept.
  expect(await s3.readdir('/')).toHaveLength(50);
  expect(cache.stats().items.listing).toBe(3);
});

test('a rename that cannot be finished is refused before its first copy', async () => {
  const { open, client } = await inMemory({ 'huge/a': 'x', big: 'x' });
  const s3 = open();
  pretendHuge(client, 'huge/');
  await expect(s3.rename('huge', 'moved')).rejects.toThrow('more than 50,000 objects');
  client.on('HeadObject', async (proceed) => ({ ...(await proceed()), ContentLength: 6 * 2 ** 30 }));
  await expect(s3.rename('big', 'moved')).rejects.toThrow('over 5 GiB');
  expect(Object.keys(client.take()).sort()).toEqual(['HeadObject', 'ListObjectsV2']);
});

test('readFile refuses a file that no buffer should hold, and drops the download', async () => {
  const { open, client } = await inMemory({ big: 'x' });
  let answer;
  client.on('GetObject', async (proceed) => {
    answer = { ...(await proceed()), ContentLength: 2 ** 31 };
    return answer;
  });
  expect(await outcome(open().readFile('big'))).toBe('EXACTFS_LIMIT');
  expect(answer.Body.destroyed).toBe(true);
});

test('an upload that would need more than 10,000 parts is refused', async () => {
  const to = { key: 'f', partSize: 1 };
  await expect(upload(to, Buffer.alloc(10_001))).rejects.toMatchObject({ code: 'EXACTFS_LIMIT' });
});

test('a signal ends a call that the server, or an earlier write, is holding up', async () => {
  const { open, client } = await inMemory({ f: 'old' });
  const reason = new Error('enough');
  async function abortDuring(operation, call) {
    const gate = client.hold(operation);
    const controller = new AbortController();
    const pending = call(open(), { signal: controller.signal });
    await gate.answered;
    controller.abort(reason);
    await expect(pending).rejects.toBe(reason);
    gate.release();
  }
  await abortDuring('ListObjectsV2', (s3, options) => s3.readFile('f', options));
  await abortDuring('ListObjectsV2', (s3, options) => s3.writeFile('f', 'aborted', options));
  expect(await open().readFile('f', 'utf8')).toBe('old');
  await abortDuring('PutObject', (s3, options) =>
    Promise.all([s3.writeFile('f', 'first'), s3.writeFile('f', 'x', options)]),
  );
  await open().rename('f', 'g');
  expect(await open().readFile('g', 'utf8')).toBe('first');
});

test('bad options are refused by name', async () => {
  const { client } = await inMemory();
  const cases = [
    [() => new S3Fs(), 'client must be'],
    [() => new S3Fs({ client }), 'bucket must be'],
    [() => new S3Fs({ client, bucket: 's3://b/p' }), 'bucket must be'],
    [() => new S3Fs({ client, bucket: 'b', prefix: 5 }), 'prefix must be'],
    [() => new S3Fs({ client, bucket: 'b', prefix: '../p' }), 'leaves the root'],
    [() => new S3Fs({ client, bucket: 'b', prefix: 'p'.repeat(1024) }), 'prefix must be'],
    [() => new S3Fs({ client, bucket: 'b', cache: { ttl: 1 } }), 'cache must be a ListingCache'],
    [() => new S3Fs({ client, bucket: 'b', partSize: 1024 }), 'partSize must be'],
    [() => new ListingCache(60), 'options must be'],
    [() => new ListingCache({ ttl: -1 }), 'ttl must be'],
    [() => new ListingCache({ ttl: Number.NaN }), 'ttl must be'],
    [() => new ListingCache({ maxEntries: 0 }), 'maxEntries must be'],
    [() => new ListingCache({ maxSubtreeKeys: 1.5 }), 'maxSubtreeKeys must be'],
    [() => new ListingCache({ recursivePrefixes: 'refs/' }), 'recursivePrefixes must be'],
    [() => new ListingCache().startWarmer({ refresh: '30s' }), 'refresh must be'],
    [() => new ListingCache().startWarmer(AbortSignal.abort()), 'such as { signal }'],
  ];
  for (const [make, message] of cases) expect(make).toThrow(message);
});

test('a call that cannot be honoured is refused before any request', async () => {
  const { open, client } = await inMemory({ f: 'precious' });
  const s3 = open();
  const calls = [
    s3.promises.readFile(),
    s3.stat(new URL('file:///f')),
    s3.stat('a\0b'),
    s3.stat('f', { bigint: true }),
    s3.writeFile('lone \ud800', ''),
    s3.writeFile('f'),
    s3.writeFile('f', { an: 'object' }),
    s3.writeFile('f', 'more', { flag: 'a' }),
    s3.writeFile('f', 'x', 'no such encoding'),
    s3.writeFile('f', 'x', { uid: 1 }),
    s3.writeFile('f', 'x', { signal: 'stop' }),
    open({ unixMetadata: true }).writeFile('f', 'x', { mode: 'rw' }),
    s3.readdir('/', 'buffer'),
    s3.rename('f'),
    s3.rm('f', { recursive: 'no' }),
    s3.revalidate('state'),
  ];
  expect(await Promise.all(calls.map(outcome))).toEqual(calls.map(() => 'EXACTFS_INVALID_ARGUMENT'));
  expect(() => s3.createWriteStream('f', { flags: 'a' })).toThrow('replace an object whole');
  expect(() => s3.createWriteStream('f', { start: 3 })).toThrow('replace an object whole');
  expect(() => s3.createReadStream('f', { start: 3, end: 2 })).toThrow('end must be');
  expect(await outcome(s3.symlink('f', 'link'))).toBe('ENOTSUP');
  expect(client.take()).toEqual({});
});
