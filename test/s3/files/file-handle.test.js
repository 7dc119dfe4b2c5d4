import { randomBytes } from 'node:crypto';
import fs from 'node:fs/promises';
import { PutBucketVersioningCommand } from '@aws-sdk/client-s3';
import { describe, expect, test } from 'vitest';
import { scratch } from '../../support/scratch.js';
import { behindProxy, inMemory, outcome, serverHas, servers, testIf, testOnServer } from '../support/buckets.js';
import { faults, firstOnly } from '../support/proxy.js';

const DIGITS = '0123456789';
const textAt = async (file, position, length) => {
  const { buffer, bytesRead } = await file.read(Buffer.alloc(length), 0, length, position);
  return buffer.toString('utf8', 0, bytesRead);
};

describe.each(servers)('on $name', ({ bucketOf }) => {
  test('each form of read gives what node:fs gives', async (context) => {
    const s3 = (await bucketOf(context, { f: DIGITS })).open();
    const room = (size) => Buffer.alloc(size, '.');
    const calls = [
      () => [room(6), 1, 3, 4],
      () => [room(6), 0, 6, 8],
      () => [room(2), 0, 2, 10],
      () => [room(2), 0, 2, 99],
      () => [room(2), 0, 0, 0],
      () => [room(2), 0, 2, null],
      () => [room(2), 0, 2, 7],
      () => [room(2), 0, 2, -1],
      () => [room(4), { offset: 1, position: 2 }],
      () => [{ buffer: room(3), length: 2 }],
      () => [new Uint16Array(new ArrayBuffer(12), 4, 3), 1, 4, 1],
      () => [room(1)],
      () => [],
      () => [room(1)],
    ];
    const [ours, theirs] = [await s3.open('f'), await fs.open(`${scratch({ f: DIGITS })}/f`)];
    for (const call of calls) expect(await ours.read(...call()), String(call)).toEqual(await theirs.read(...call()));
    expect(await textAt(ours, 3n, 2)).toBe('34');
    await Promise.all([ours.close(), theirs.close()]);
  });

  test('a read is one request for its own bytes, and stat is none', async (context) => {
    const bytes = randomBytes(1 << 20);
    const { open, client } = await bucketOf(context, { 'd/pack': bytes });
    const s3 = open({ cache: false });
    const file = await s3.open('d/pack', 'r');
    let received = 0;
    client.on('GetObject', async (proceed) => {
      const answer = await proceed();
      received += answer.ContentLength;
      return answer;
    });
    const positions = [0, 5000, 700_001, bytes.length - 100];
    const reads = await Promise.all(positions.map((position) => file.read(Buffer.alloc(100), { position })));
    expect(reads.map(({ buffer }) => buffer)).toEqual(positions.map((at) => bytes.subarray(at, at + 100)));
    const stats = await file.stat();
    expect([received, client.take()]).toEqual([400, { HeadObject: 1, GetObject: 4 }]);
    expect(stats).toEqual(await s3.stat('d/pack'));
  });

  test('it never mixes two versions', async (context) => {
    const { open, put, remove } = await bucketOf(context, { f: DIGITS });
    const file = await open().open('f');
    expect(await textAt(file, 0, 2)).toBe('01');
    for (const change of [() => put({ f: 'abcdefghij' }), () => put({ f: 'a' }), () => remove('f')]) {
      await change();
      await expect(textAt(file, 2, 2)).rejects.toMatchObject({ code: 'ESTALE', syscall: 'read', path: 'f' });
    }
    expect((await file.stat()).size).toBe(10);
  });

  test('it opens the present version, although an older one is cached', async (context) => {
    const { open, put } = await bucketOf(context, { f: 'old' });
    const s3 = open();
    await s3.stat('f');
    await put({ f: DIGITS });
    expect(await textAt(await s3.open('f'), 0, 20)).toBe(DIGITS);
  });

  testIf(serverHas('versions'))('a versioned bucket goes on serving the version that was opened', async (context) => {
    const { open, put, remove, send } = await bucketOf(context);
    await send(PutBucketVersioningCommand, { VersioningConfiguration: { Status: 'Enabled' } });
    await put({ f: DIGITS });
    const file = await open().open('f');
    await put({ f: 'newer' });
    expect(await textAt(file, 2, 2)).toBe('23');
    await remove('f');
    expect(await textAt(file, 8, 2)).toBe('89');
  });

  test('only a file can be opened, and an empty one reads as empty', async (context) => {
    const place = await bucketOf(context, { 'd/f': 'x', empty: '' });
    for (const cache of [false, {}]) {
      const s3 = place.open({ cache });
      const codes = await Promise.all(['missing', 'd', '/', 'd/f/under', 'd/f/'].map((path) => outcome(s3.open(path))));
      expect(codes).toEqual(['ENOENT', 'EISDIR', 'EISDIR', 'ENOTDIR', 'ENOTDIR']);
      expect(await textAt(await s3.open('empty'), 0, 5)).toBe('');
    }
  });
});

testOnServer('a read that is cut goes on where it stopped', async (context) => {
  const bytes = randomBytes(200_000);
  const { s3, proxy } = await behindProxy(context, { f: bytes });
  const file = await s3.open('f');
  proxy.spoil = firstOnly(({ headers }) => headers.range, faults['cut in the body']);
  const { buffer } = await file.read(Buffer.alloc(150_000), 0, 150_000, 1000);
  expect(buffer.equals(bytes.subarray(1000, 151_000))).toBe(true);
});

test('close waits for the reads under way, and later calls fail', async () => {
  const { open, client } = await inMemory({ f: DIGITS });
  const file = await open().open('f');
  const gate = client.hold('GetObject');
  const order = [];
  const reading = textAt(file, 1, 2).then((text) => order.push(text));
  const closing = file[Symbol.asyncDispose]().then(() => order.push('closed'));
  await gate.answered;
  expect(order).toEqual([]);
  gate.release();
  await Promise.all([reading, closing]);
  expect(order.sort()).toEqual(['12', 'closed']);
  expect(await Promise.all([file.read(), file.stat(), file.close()].map(outcome))).toEqual(['EBADF', 'EBADF', 'ok']);
});

test('a read without a position that fails skips nothing', async () => {
  const { open, client } = await inMemory({ f: DIGITS });
  const file = await open().open('f');
  expect(await Promise.all([textAt(file, null, 2), textAt(file, null, 2)])).toEqual(['01', '23']);
  const stop = client.fail('GetObject');
  expect(await outcome(textAt(file, null, 2))).toBe('EIO');
  stop();
  expect(await textAt(file, null, 2)).toBe('45');
});

test('flags that write, bad arguments, and a server without ETags are refused', async () => {
  const { open, client } = await inMemory({ f: DIGITS });
  const [s3, room] = [open(), Buffer.alloc(4)];
  const file = await s3.open('f', fs.constants.O_RDONLY);
  const calls = ['w', 'r+', 'a', fs.constants.O_RDWR, {}].map((flags) => s3.open('f', flags));
  const bad = [['text'], [room, 5], [room, 1, 4], [room, 0, -1], [room, 0, 1, -2], [room, 0, 1, 0.5], [{ buffer: 1 }]];
  for (const call of [...calls, ...bad.map((args) => file.read(...args))].map(outcome)) {
    expect(await call).toBe('EXACTFS_INVALID_ARGUMENT');
  }
  client.on('HeadObject', async (proceed) => ({ ...(await proceed()), ETag: '""' }));
  expect(await outcome(s3.open('f'))).toBe('EXACTFS_UNSUPPORTED');
});
