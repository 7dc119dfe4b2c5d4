// Timeouts, the order of requests, and the conditions of a DELETE, against the in-memory server.
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { finished } from 'node:stream/promises';
import { ListingCache, S3Fs } from 'exactfs/s3';
import { expect, test, vi } from 'vitest';
import { gate, until } from '../../lease/support/set-up.js';
import { addOne, inMemory, outcome } from '../support/buckets.js';
import { s3Error } from '../support/memory-client.js';
import { warnings } from '../support/warnings.js';

test('a silent server is asked twice, and then the call fails', async () => {
  const { open, client } = await inMemory({ f: 'x' });
  client.on('HeadObject', () => gate());
  const s3 = open({ cache: false, requestTimeout: 10 }).chroot('/');
  await expect(s3.stat('f')).rejects.toThrow('ETIMEDOUT: HeadObject on bucket');
  expect(client.take()).toEqual({ HeadObject: 2 });
});

test('a download that keeps ending early is an error, never a short file', async () => {
  const { open, client } = await inMemory({ f: 'all of it' });
  const s3 = open();
  client.on('GetObject', async (proceed, { Range }) => ({
    ...(await proceed()),
    Body: Readable.from(Range ? [] : [Buffer.from('all')]),
  }));
  await expect(s3.readFile('f')).rejects.toThrow('EIO: the download ended at 3 of 9 bytes');
  expect(await outcome(text(s3.createReadStream('f')))).toBe('EIO');
});

test('a stream whose answer is whole but not the file ends in an error', async () => {
  const { open, client } = await inMemory({ f: '0123456789' });
  for (const body of ['01234', '', 'not a file']) {
    const stop = client.on('GetObject', async (proceed) => {
      stop();
      return { ...(await proceed()), ContentLength: body.length, Body: Readable.from([Buffer.from(body)]) };
    });
    await expect(text(open().createReadStream('f'))).rejects.toThrow('does not match its ETag');
  }
});

test('a server whose ETags only look like an MD5 is believed, after one second look', async () => {
  const { open, client } = await inMemory({ f: 'x' });
  client.on('GetObject', async (proceed) => ({ ...(await proceed()), ETag: `"${'a'.repeat(32)}"` }));
  const read = async () => expect(await text(open({ cache: false }).createReadStream('f'))).toBe('x');
  expect([await client.cost(read), await client.cost(read)]).toEqual([
    { GetObject: 2, HeadObject: 1 },
    { GetObject: 1 },
  ]);
});

test('a server that sends less than the range is asked for the rest', async () => {
  const { open, client } = await inMemory({ f: '0123456789' });
  client.on('GetObject', (proceed, input) => {
    input.Range = input.Range.replace(/(\d+)-.*/, (_, first) => `${first}-${Number(first) + 1}`);
    return proceed();
  });
  expect(await text(open().createReadStream('f', { start: 1 }))).toBe('123456789');
});

test('where a missing file gives 403, one that is made just then is read', async () => {
  const { open, client, put } = await inMemory({ secret: 'x' });
  const hideAbsence = (proceed, { Key }) =>
    proceed().catch(async () => {
      await put({ [Key]: '1' });
      throw s3Error('AccessDenied', 403);
    });
  for (const operation of ['GetObject', 'HeadObject']) client.on(operation, hideAbsence);
  const s3 = open({ cache: false });
  await s3.updateFile('n', addOne);
  expect([await s3.readFile('n', 'utf8'), (await s3.stat('other')).size]).toEqual(['2', 1]);
  client.fail('GetObject', s3Error('AccessDenied', 403));
  expect(await outcome(s3.readFile('secret'))).toBe('EACCES');
});

test("a lock's renewals go ahead while other requests use up the sockets", async () => {
  const { open, client } = await inMemory({ f: 'x' });
  const [s3, stalled] = [open({ cache: false, requestTimeout: Infinity }), gate()];
  client.on('HeadObject', (proceed) => stalled.then(proceed));
  let stats;
  async function work() {
    client.take();
    stats = Array.from({ length: 200 }, () => s3.stat('f'));
    let renewals = 0;
    client.on('PutObject', (proceed) => proceed().finally(() => renewals++));
    await until(() => renewals > 0);
    expect(client.take().HeadObject).toBe(48);
    stalled.open();
  }
  await s3.withLock('lock', work, { staleAfter: 3000 });
  await Promise.all(stats);
});

test('a DELETE that arrives late leaves the next write, where the server honours its condition', async () => {
  async function survives(ignoresConditions) {
    const { open, client, server, keys } = await inMemory({ f: 'old' });
    server.ignoresConditions = ignoresConditions;
    let late;
    client.on('DeleteObject', (proceed) => {
      late = proceed;
      return proceed();
    });
    await open().unlink('f');
    await open().writeFile('f', 'new');
    await outcome(late());
    return (await keys()).length === 1;
  }
  expect([await survives([]), await survives(['DeleteObject'])]).toEqual([true, false]);
});

test.for([400, 403, 412, 501])(
  'a server that answers any condition on a DELETE with %i still deletes',
  async (status) => {
    const { open, client, keys } = await inMemory({ f: 'x' });
    client.on('DeleteObject', (proceed, { IfMatch }) => (IfMatch ? Promise.reject(s3Error('No', status)) : proceed()));
    await open().unlink('f');
    expect(await keys()).toEqual([]);
  },
);

test('what another host writes to the source during a rename stays', async () => {
  const { open, client, put } = await inMemory({ f: 'old' });
  client.on('CopyObject', (proceed) => proceed().finally(() => put({ f: 'theirs' })));
  await open().rename('f', 'g');
  expect([await open().readFile('f', 'utf8'), await open().readFile('g', 'utf8')]).toEqual(['theirs', 'old']);
});

test('any number of calls share one listener on their signal', async () => {
  const { open } = await inMemory({ f: 'x' });
  const [s3, { signal }] = [open(), new AbortController()];
  const [added, removed] = [vi.spyOn(signal, 'addEventListener'), vi.spyOn(signal, 'removeEventListener')];
  const calls = Array.from({ length: 20 }, (_, index) => [
    s3.readFile('f', { signal }),
    text(s3.createReadStream('f', { signal })),
    finished(s3.createWriteStream(`g${index}`, { signal }).end('x')),
  ]);
  expect(added).toHaveBeenCalledOnce();
  await Promise.all(calls.flat());
  await until(() => removed.mock.calls.length === added.mock.calls.length);
});

test('every call warns of an unknown option, and none of those of node:fs', async () => {
  const { open } = await inMemory({ f: '1' });
  const seen = warnings();
  const s3 = open({ prefx: 'a', cache: new ListingCache({ tll: 5 }) });
  await s3.writeFile('g', '', { mode: 0o644, flush: true, encoding: 'utf8' });
  expect(seen.splice(0)).toEqual([expect.stringMatching(/'tll'.*'ttl'/), expect.stringMatching(/'prefx'.*'prefix'/)]);
  const odd = { odd: true };
  new ListingCache().startWarmer({ ...odd, refresh: 0 });
  for (const name of ['stat', 'lstat', 'readFile', 'rm']) await s3[name]('g', odd);
  for (const name of ['mkdir', 'readdir']) await s3[name]('d', odd);
  await s3.writeFile('g', '', odd);
  await s3.updateFile('f', addOne, odd);
  await s3.withLock('lock', () => {}, odd);
  for (const name of ['createReadStream', 'createWriteStream']) s3[name]('f', odd).destroy();
  expect(seen).toEqual(Array(12).fill(expect.stringContaining("'odd'")));
});

test('a ListingCache of another copy of exactfs serves as well', async () => {
  const { client, bucket } = await inMemory({ 'd/f': 'x' });
  vi.resetModules();
  const other = await import('exactfs/s3');
  expect(other.ListingCache).not.toBe(ListingCache);
  const s3 = new S3Fs({ client, bucket, cache: new other.ListingCache() });
  const calls = [s3.readdir('missing'), s3.stat('d/f/under'), s3.writeFile('d', ''), s3.withLock('lock', () => {})];
  expect(await Promise.all(calls.map(outcome))).toEqual(['ENOENT', 'ENOTDIR', 'EISDIR', 'ok']);
  client.fail('ListObjectsV2');
  await expect(s3.readdir('d')).rejects.toMatchObject({ code: 'EIO', path: 'd' });
});
