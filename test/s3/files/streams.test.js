import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { Readable } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import { finished, pipeline } from 'node:stream/promises';
import { describe, expect, test, vi } from 'vitest';
import { inMemory, makeBucket, outcome, serverClient, servers, setUps, testOnServer } from '../support/buckets.js';
import { s3Error } from '../support/memory-client.js';

const partSize = 5 * 1024 * 1024;
const LARGE = randomBytes(2 * partSize + 12_345);
const never = new Promise(() => {});

/** Gives `bytes` through one buffer, which it overwrites each time. */
function* reusing(bytes, size = 100_000) {
  const shared = Buffer.alloc(size);
  for (let start = 0; start < bytes.length; start += size) yield shared.subarray(0, bytes.copy(shared, 0, start));
}

describe.each(setUps())('on $name', ({ setUp }) => {
  test('large content goes up in parts and comes back the same', async (context) => {
    const { s3, client } = await setUp(context, {}, { partSize, unixMetadata: true });
    const ways = [
      (path) => s3.writeFile(path, LARGE, { mode: 0o600 }),
      (path) => s3.writeFile(path, reusing(LARGE), { mode: 0o600 }),
      (path) => pipeline(Readable.from([LARGE]), s3.createWriteStream(path, { mode: 0o600 })),
    ];
    for (const write of ways) {
      expect(await outcome(s3.stat('big'))).toBe('ENOENT');
      const cost = await client.cost(() => write('big'));
      expect(cost).toMatchObject({ CreateMultipartUpload: 1, UploadPart: 3, CompleteMultipartUpload: 1 });
      expect(await s3.stat('big')).toMatchObject({ size: LARGE.length, mode: 0o100600 });
      expect((await buffer(s3.createReadStream('big'))).equals(LARGE)).toBe(true);
      await s3.unlink('big');
    }
  });

  test('a small stream is one PUT, and nothing shows before its end', async (context) => {
    const { s3, client } = await setUp(context, { f: 'old' });
    const stream = s3.createWriteStream('f', 'hex');
    await new Promise((resolve) => stream.write('6e6577', resolve));
    expect(await s3.readFile('f', 'utf8')).toBe('old');
    expect(await client.cost(() => finished(stream.end('21')))).toEqual({ PutObject: 1 });
    expect(await s3.readFile('f', 'utf8')).toBe('new!');
    await finished(s3.createWriteStream('f').end());
    expect((await s3.stat('f')).size).toBe(0);
  });

  test('a read stream takes start and end as node:fs does', async (context) => {
    const { s3 } = await setUp(context, { f: '0123456789', empty: '' });
    const read = (options, path = 'f') => text(s3.createReadStream(path, options));
    expect(await read({ start: 2, end: 4 })).toBe('234');
    expect(await read({ start: 8 })).toBe('89');
    expect(await read({ end: 0 })).toBe('0');
    expect(await read({ start: 8, end: 99 })).toBe('89');
    expect(await read({ start: 10 })).toBe('');
    expect(await read({ end: 5 }, 'empty')).toBe('');
    expect(await read('hex')).toBe('30313233343536373839');
  });

  test('streams report what is wrong with their path as an error event', async (context) => {
    const { s3 } = await setUp(context, { 'dir/f': 'x' });
    const errorOf = async (stream) => (await once(stream, 'error'))[0];
    expect(await errorOf(s3.createReadStream('missing').resume())).toMatchObject({ code: 'ENOENT', path: 'missing' });
    expect((await errorOf(s3.createReadStream('dir').resume())).code).toBe('EISDIR');
    expect((await errorOf(s3.createWriteStream('dir'))).code).toBe('EISDIR');
    expect((await errorOf(s3.createWriteStream('dir/f', { flags: 'wx' }))).code).toBe('EEXIST');
  });
});

describe.each(servers)('Whole, on $name: a failed upload leaves the old file and no parts', ({ bucketOf }) => {
  async function afterFailure(context, fail) {
    const place = await bucketOf(context, { f: 'old' });
    const s3 = place.open({ partSize });
    const partSent = new Promise((resolve) => place.client.on('UploadPart', (proceed) => proceed().finally(resolve)));
    await fail({ ...place, s3, partSent });
    expect(place.client.take()).toMatchObject({ CreateMultipartUpload: 1, AbortMultipartUpload: 1 });
    expect(await place.unfinishedUploads()).toBe(0);
    expect(await s3.readFile('f', 'utf8')).toBe('old');
  }

  test('when the source throws', (context) =>
    afterFailure(context, async ({ s3, partSent }) => {
      const error = new Error('the source broke');
      async function* source() {
        yield LARGE;
        await partSent;
        throw error;
      }
      await expect(s3.writeFile('f', source())).rejects.toBe(error);
    }));

  test('when the stream is destroyed', (context) =>
    afterFailure(context, async ({ s3, partSent }) => {
      const stream = s3.createWriteStream('f');
      stream.write(LARGE);
      await partSent;
      await once(stream.destroy(), 'close');
    }));

  test('when the signal aborts while the source is stalled', (context) =>
    afterFailure(context, async ({ s3, client }) => {
      const controller = new AbortController();
      let parts = 0;
      client.on('UploadPart', (proceed) => proceed().finally(() => ++parts === 2 && controller.abort()));
      async function* source() {
        yield LARGE;
        await never;
      }
      const discarded = new Promise((resolve) => client.on('AbortMultipartUpload', (go) => go().finally(resolve)));
      await expect(s3.writeFile('f', source(), { signal: controller.signal })).rejects.toThrow('aborted');
      await discarded;
    }));

  test.for(['UploadPart', 'CompleteMultipartUpload'])('when %s fails', (operation, context) =>
    afterFailure(context, async ({ s3, client }) => {
      client.fail(operation);
      await expect(s3.writeFile('f', LARGE)).rejects.toMatchObject({ code: 'EIO', path: 'f' });
    }),
  );

  test('when a part fails while the writer is idle', (context) =>
    afterFailure(context, async ({ s3, client }) => {
      client.fail('UploadPart');
      const aborted = new Promise((resolve) => client.on('AbortMultipartUpload', (go) => go().finally(resolve)));
      const stream = s3.createWriteStream('f');
      const result = outcome(finished(stream));
      stream.write(LARGE.subarray(0, partSize + 1));
      await aborted;
      stream.end();
      expect(await result).toBe('EIO');
    }));
});

test('a failure to discard the parts does not hide why the upload failed', async () => {
  const { open, client } = await inMemory();
  client.fail('UploadPart', s3Error('QuotaExceeded', 507));
  client.fail('AbortMultipartUpload');
  await expect(open({ partSize }).writeFile('f', LARGE)).rejects.toThrow('QuotaExceeded');
});

test('an upload stops reading its source while the server is behind', async () => {
  const { open, client } = await inMemory();
  let waiting = 0;
  let release;
  const released = new Promise((_, reject) => {
    release = reject;
  });
  client.on('UploadPart', () => {
    waiting++;
    return released;
  });
  let pulled = 0;
  function* endless() {
    for (; ; pulled += 1 << 20) yield Buffer.alloc(1 << 20);
  }
  const writing = outcome(open({ partSize }).writeFile('f', endless()));
  await vi.waitFor(() => expect(waiting).toBe(4), 60_000);
  await new Promise((resolve) => setTimeout(resolve, 50));
  expect(pulled).toBeLessThan(6 * partSize);
  release(s3Error('InternalError', 500));
  expect(await writing).toBe('EIO');
});

test('a source is closed if its write is refused', async () => {
  const s3 = (await inMemory({ 'dir/f': '' })).open();
  for (const path of ['dir', '..']) {
    const source = Readable.from(['x']);
    expect(await outcome(s3.writeFile(path, source))).not.toBe('ok');
    expect(source.destroyed).toBe(true);
  }
});

testOnServer('a read stream that is dropped gives its connection back', async (context) => {
  const client = await serverClient(context, { requestHandler: { httpAgent: { maxSockets: 1 } } });
  const s3 = (await makeBucket(client, { big: LARGE })).open();
  for (let round = 0; round < 3; round++) {
    const stream = s3.createReadStream('big');
    await once(stream, 'readable');
    stream.destroy();
    s3.createReadStream('big').resume().destroy();
  }
  expect((await s3.readFile('big')).length).toBe(LARGE.length);
});
