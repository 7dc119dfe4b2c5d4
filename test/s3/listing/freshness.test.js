// Races and faults, under which a cache could come to hold something untrue.
import { ListingCache, S3Fs } from 'exactfs/s3';
import { describe, expect, test } from 'vitest';
import { manualClock } from '../../support/seam.js';
import {
  inMemory,
  makeBucket,
  numbered,
  onServer,
  outcome,
  Spy,
  serverClient,
  serverHas,
  servers,
  testOnServer,
} from '../support/buckets.js';
import { s3Error } from '../support/memory-client.js';

describe.each(servers)('Fresh, on $name', ({ bucketOf }) => {
  test.for(['d', 'refs'])(
    'a read after a write never gets a fill of %s that began before it',
    async (folder, context) => {
      const { open, client, put } = await bucketOf(context, { [`${folder}/old`]: 'x' });
      async function race(name, write) {
        const s3 = open();
        const gate = client.hold('ListObjectsV2');
        const early = s3.readdir(folder);
        await gate.answered;
        await write(s3, `${folder}/${name}`);
        const during = s3.readdir(folder);
        gate.release();
        await early;
        return [(await during).includes(name), (await s3.readdir(folder)).includes(name)];
      }
      expect(await race('ours', (s3, path) => s3.writeFile(path, 'x'))).toEqual([true, true]);
      // The control: a write that the cache is not told of.
      expect(await race('theirs', (_s3, path) => put({ [path]: 'x' }))).toEqual([false, false]);
    },
  );

  test('an old fill that ends last does not replace a newer one', async (context) => {
    const { open, client } = await bucketOf(context, { f: 'old' });
    for (const operation of ['ListObjectsV2', 'HeadObject']) {
      const s3 = open({ cache: { seedHeads: operation === 'ListObjectsV2' } });
      const gate = client.hold(operation);
      const early = s3.stat('f');
      await gate.answered;
      await s3.writeFile('f', operation);
      expect((await s3.stat('f')).size).toBe(operation.length);
      gate.release();
      expect((await early).size).not.toBe(operation.length);
      expect((await s3.stat('f')).size).toBe(operation.length);
    }
  });

  test('a listing made while a write is on its way does not outlive the write', async (context) => {
    const { open, client } = await bucketOf(context);
    const s3 = open();
    client.on('PutObject', async (proceed) => {
      expect(await s3.readdir('/')).toEqual([]);
      return proceed();
    });
    await s3.writeFile('f', 'x');
    expect(await s3.readdir('/')).toEqual(['f']);
  });

  const writes = {
    PutObject: [(s3) => s3.writeFile('d/new', 'x'), ['f', 'new']],
    CopyObject: [(s3) => s3.rename('d/f', 'd/new'), ['f', 'new']],
    DeleteObject: [(s3) => s3.rename('d/f', 'd/new'), ['new']],
    CompleteMultipartUpload: [(s3) => s3.writeFile('d/new', Buffer.alloc(9 << 20)), ['f', 'new']],
  };
  test.for(Object.keys(writes))('a %s that lands and then times out is seen', async (operation, context) => {
    const [write, names] = writes[operation];
    const { open, client } = await bucketOf(context, { 'd/f': 'x' });
    const [s3, control] = [open(), open()];
    await Promise.all([s3.readdir('d'), control.readdir('d')]);
    client.loseAnswers(operation);
    expect(await outcome(write(s3))).toBe('ETIMEDOUT');
    expect(await s3.readdir('d')).toEqual(names);
    expect(await control.readdir('d')).toEqual(['f']);
  });

  test('a write shows in every ancestor, also where they were known to be absent', async (context) => {
    const s3 = (await bucketOf(context, { top: '' })).open();
    expect(await outcome(s3.stat('a/b/c/f'))).toBe('ENOENT');
    await s3.writeFile('a/b/c/f', '');
    expect(await s3.readdir('/', { recursive: true })).toEqual(['a', 'top', 'a/b', 'a/b/c', 'a/b/c/f']);
    await (serverHas('real folders') ? s3.rm('a', { recursive: true }) : s3.unlink('a/b/c/f'));
    expect(await s3.readdir('/', { recursive: true })).toEqual(['top']);
  });

  test('a listed file that another host has removed is ENOENT, and corrects the listing', async (context) => {
    const { open, remove } = await bucketOf(context, { a: 'x', b: 'x' });
    const s3 = open({ unixMetadata: true });
    await s3.readdir('/');
    await remove('a');
    expect(await outcome(s3.readFile('a'))).toBe('ENOENT');
    expect(await s3.readdir('/')).toEqual(['b']);
    await remove('b');
    expect(await outcome(s3.stat('b'))).toBe('ENOENT');
    expect(await s3.readdir('/')).toEqual([]);
  });

  test('a stale listing decides no removal and no refusal', async (context) => {
    const { open, put, remove, keys } = await bucketOf(context, { 'empty/': '', 'from/a': 'x', 'was-folder/f': 'x' });
    const s3 = open();
    await s3.readdir('/', { recursive: true });
    await put({ 'empty/theirs': 'x', 'from/b': 'x' });
    await remove('was-folder/f');
    await remove('was-folder/');
    expect(await outcome(s3.rmdir('empty'))).toBe('ENOTEMPTY');
    expect(await outcome(s3.rename('from', 'empty'))).toBe('ENOTEMPTY');
    await s3.writeFile('was-folder', 'x');
    await s3.rename('from', 'to');
    expect(await keys()).toEqual(['empty/', 'empty/theirs', 'to/a', 'to/b', 'was-folder']);
  });
});

test('the ttl runs from when a fill began, and an expired fill is not joined', async () => {
  const { open, client, put } = await inMemory({ a: '' });
  const advance = manualClock();
  const s3 = open({ cache: { ttl: 1000 } });
  let gate = client.hold('ListObjectsV2');
  const slow = s3.readdir('/');
  await gate.answered;
  advance(900);
  gate.release();
  await slow;
  await put({ b: '' });
  expect(await s3.readdir('/')).toEqual(['a']);
  advance(101);

  gate = client.hold('ListObjectsV2');
  const hung = s3.readdir('/');
  await gate.answered;
  await put({ c: '' });
  advance(1001);
  expect(await s3.readdir('/')).toEqual(['a', 'b', 'c']);
  gate.release();
  expect(await hung).toEqual(['a', 'b']);
  expect(await s3.readdir('/')).toEqual(['a', 'b', 'c']);
});

test('a fill that was evicted or cleared on its way is not kept', async () => {
  const { open, client } = await inMemory({ 'd/old': '', ...numbered('other/', 4) });
  const cache = new ListingCache({ maxEntries: 9 });
  const s3 = open({ cache });
  for (const [name, forget] of Object.entries({ a: () => s3.readdir('other'), b: () => cache.clear() })) {
    cache.clear();
    const gate = client.hold('ListObjectsV2');
    const early = s3.readdir('d');
    await gate.answered;
    await forget();
    await s3.writeFile(`d/${name}`, '');
    gate.release();
    expect(await early).not.toContain(name);
    expect(await s3.readdir('d')).toContain(name);
  }
});

test('a failed fill falls back to the live request', async () => {
  const { open, client } = await inMemory({ 'd/f': 'x' });
  const cache = new ListingCache();
  const s3 = open({ cache });
  const stop = client.fail('ListObjectsV2');
  expect(await client.cost(() => s3.stat('d/f'))).toEqual({ ListObjectsV2: 1, HeadObject: 1 });
  expect(await client.cost(() => s3.readFile('d/f'))).toEqual({ ListObjectsV2: 1, GetObject: 1 });
  client.on('ListObjectsV2', () => stop() && Promise.reject(s3Error('SlowDown', 503)));
  expect(await s3.readdir('d')).toEqual(['f']);
  expect(cache.stats()).toMatchObject({ hits: 0, misses: 3, failures: 3 });
});

test.for([
  ['a 403', s3Error('AccessDenied', 403), 'EACCES'],
  ['a 500', s3Error('InternalError', 500), 'EIO'],
  ['a 503', s3Error('SlowDown', 503), 'EIO'],
  ['a 404 from something that is not S3', s3Error('NotFound', 404), 'EIO'],
  ['a refused connection', Object.assign(new Error('refused'), { code: 'ECONNREFUSED' }), 'ECONNREFUSED'],
  ["the client's own missing file", Object.assign(new Error('no token file'), { code: 'ENOENT' }), 'EIO'],
])('%s is neither reported nor cached as absence', async ([, cause, code]) => {
  const { open, client } = await inMemory({ 'd/f': 'x', 'refs/r': 'x' });
  const s3 = open();
  const stops = ['ListObjectsV2', 'HeadObject', 'GetObject'].map((operation) => client.fail(operation, cause));
  for (const read of [() => s3.stat('d/f'), () => s3.readFile('refs/r'), () => s3.readdir('d')]) {
    await expect(read()).rejects.toMatchObject({ code, cause });
  }
  for (const stop of stops) stop();
  expect([(await s3.stat('d/f')).size, (await s3.stat('refs/r')).size]).toEqual([1, 1]);
});

test('a listing that fails on a later page, or cannot be continued, is not kept in part', async () => {
  const { open, client, server } = await inMemory(numbered('d/', 5));
  const s3 = open();
  server.pageSize = () => 2;
  client.on('ListObjectsV2', (go, input) =>
    input.ContinuationToken ? Promise.reject(s3Error('SlowDown', 503)) : go(),
  );
  expect(await outcome(s3.readdir('d'))).toBe('EIO');
  const stop = client.on('ListObjectsV2', async (go) => ({ ...(await go()), NextContinuationToken: undefined }));
  await expect(s3.readdir('d')).rejects.toThrow('no way to continue');
  stop();
  expect(await s3.readdir('d')).toHaveLength(5);
});

test('one cache keeps apart buckets, and servers that use one bucket name', async () => {
  const cache = new ListingCache();
  const first = await inMemory({ 'd/first': '' }, 'shared');
  const places = [
    first,
    await inMemory({ 'd/second': '' }, 'shared'),
    await makeBucket(first.server, { 'd/third': '' }),
  ];
  const views = [first.open({ cache }), places[1].open({ cache }), places[2].open({ cache, client: first.client })];
  for (let round = 0; round < 2; round++) {
    expect(await Promise.all(views.map((s3) => s3.readdir('d')))).toEqual([['first'], ['second'], ['third']]);
  }
  expect(cache.stats().requests.ListObjectsV2).toBe(3);
});

test('a write through one client shows through another that shares the cache', async () => {
  const { open, server } = await inMemory();
  const cache = new ListingCache();
  const reader = open({ cache });
  expect(await reader.readdir('/')).toEqual([]);
  await open({ cache, client: new Spy(server) }).writeFile('f', '');
  expect(await reader.readdir('/')).toEqual(['f']);
});

testOnServer("a user without rights gets EACCES, not the owner's cached listing", async (context) => {
  const { open, bucket } = await onServer(context, { 'd/f': 'x' });
  const cache = new ListingCache();
  await open({ cache }).readdir('d');
  const s3 = new S3Fs({ client: await serverClient(context, { user: 'stranger' }), bucket, cache });
  const calls = [s3.readdir('d'), s3.stat('d/f'), s3.stat('d/x'), s3.readFile('d/f'), s3.writeFile('d/f', '')];
  expect(await Promise.all(calls.map(outcome))).toEqual(Array(5).fill('EACCES'));
});
