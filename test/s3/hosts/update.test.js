import { Readable } from 'node:stream';
import { describe, expect, test, vi } from 'vitest';
import { addOne, hostOf, inMemory, outcome, servers } from '../support/buckets.js';
import { s3Error } from '../support/memory-client.js';

const partSize = 5 << 20;
const LARGE = Buffer.alloc(partSize + 1, 'large');
const cut = () => Object.assign(new Error('socket hang up'), { code: 'ECONNRESET' });

/** Lets the next PUT of `key` land, runs `meanwhile`, and then loses the answer. */
function loseNextAnswer(client, key, meanwhile = () => {}) {
  const stop = client.on('PutObject', async (proceed, { Key }) => {
    if (Key !== key) return proceed();
    stop();
    await proceed();
    await meanwhile();
    throw cut();
  });
}

describe.each(servers)('on $name', ({ name, bucketOf }) => {
  test('eight hosts that each add one ten times leave 80, where a plain read and write loses some', async (context) => {
    const place = await bucketOf(context, { control: '0' });
    async function host(add) {
      const s3 = hostOf(place);
      for (let count = 0; count < 10; count++) await add(s3);
    }
    const onEight = (add) => Promise.all(Array.from({ length: 8 }, () => host(add)));
    await onEight((s3) => s3.updateFile('n', addOne, { timeout: 150_000 }));
    await onEight(async (s3) => s3.writeFile('control', addOne(await s3.readFile('control'))));
    expect(await place.open().readFile('n', 'utf8')).toBe('80');
    expect(Number(await place.open().readFile('control'))).toBeLessThan(80);
    expect(await place.keys()).toEqual(['control', 'n']);
  });

  test('once the bucket is known, an update costs 2 requests, and so does each of a burst', async (context) => {
    const { open, client } = await bucketOf(context, { 'd/n': '0', other: '0' });
    await open().updateFile('other', addOne);
    const s3 = open().chroot('d');
    // MinIO must be asked whether the file is still there.
    const costOf = (count) => ({
      GetObject: count,
      PutObject: count,
      ...(name === 'minio' && { ListObjectsV2: count }),
    });
    expect(await client.cost(() => s3.updateFile('n', addOne))).toEqual(costOf(1));
    const burst = () => Promise.all(Array.from({ length: 10 }, () => s3.updateFile('n', addOne)));
    expect(await client.cost(burst)).toEqual(costOf(10));
    expect(await client.cost(() => s3.updateFile('n', () => undefined))).toEqual({ GetObject: 1 });
  });

  test('it reads past the cache, and starts again if the file is replaced, removed or made', async (context) => {
    const { open, put, remove } = await bucketOf(context);
    const s3 = open();
    await s3.readdir('/');
    await put({ n: '1' });
    const rivals = [() => put({ n: '5' }), () => remove('n'), () => put({ n: '7' })];
    const seen = [];
    await s3.updateFile('n', async (bytes) => {
      seen.push(bytes?.toString());
      await rivals.shift()?.();
      return Readable.from([addOne(bytes)]);
    });
    expect([seen, await s3.readFile('n', 'utf8')]).toEqual([['1', '5', undefined, '7'], '8']);
  });

  test('a write whose answer is lost is known for its own, even after others have followed', async (context) => {
    const place = await bucketOf(context);
    const [s3, other, change] = [place.open(), hostOf(place), vi.fn(addOne)];
    loseNextAnswer(place.client, 'n');
    await s3.writeFile('n', '0', { flag: 'wx' });
    loseNextAnswer(place.client, 'n', () => Promise.all([1, 2, 3].map(() => other.updateFile('n', addOne))));
    await s3.updateFile('n', change);
    expect([await s3.readFile('n', 'utf8'), change.mock.calls.length]).toEqual(['4', 1]);
  });

  test('where a plain write has wiped the evidence, it says that it cannot know', async (context) => {
    const { open, client, put } = await bucketOf(context, { n: '1' });
    const calls = { n: (s3) => s3.updateFile('n', addOne), x: (s3) => s3.writeFile('x', '', { flag: 'wx' }) };
    for (const [key, call] of Object.entries(calls)) {
      loseNextAnswer(client, key, () => put({ [key]: '50' }));
      const unknown = { code: 'EXACTFS_OUTCOME_UNKNOWN', cause: { code: 'ECONNRESET' } };
      await expect(call(open())).rejects.toMatchObject(unknown);
      expect(await open().readFile(key, 'utf8')).toBe('50');
    }
  });

  test("of racing 'wx' writes one wins, also above partSize, and a stream is refused where it could not", async (context) => {
    const place = await bucketOf(context);
    async function race(path, content) {
      const write = () => outcome(hostOf(place, { partSize }).writeFile(path, content, { flag: 'wx' }));
      return (await Promise.all([write(), write(), write()])).sort();
    }
    const oneWins = ['EEXIST', 'EEXIST', 'ok'];
    expect([await race('small', 'x'), await race('large', LARGE)]).toEqual([oneWins, oneWins]);
    expect(await race('stream', [LARGE])).toEqual(name === 'ceph' ? Array(3).fill('EXACTFS_UNSUPPORTED') : oneWins);
    expect(await place.unfinishedUploads()).toBe(0);
  });
});

test('a bucket that ignores conditions is tested once, and refused before anything is changed', async () => {
  const { open, server, client, keys } = await inMemory({ n: '1' });
  server.ignoresConditions = ['PutObject'];
  const change = vi.fn();
  await expect(open().updateFile('n', change)).rejects.toThrow('does not honour conditions');
  expect(await client.cost(() => outcome(open().withLock('lock', change)))).toEqual({});
  expect(await outcome(open().writeFile('x', '', { flag: 'wx' }))).toBe('EXACTFS_UNSUPPORTED');
  expect([await keys(), change.mock.calls]).toEqual([['n'], []]);
});

test("a server that honours only If-None-Match serves 'wx' and refuses an update", async () => {
  const { open, client } = await inMemory();
  client.on('PutObject', (proceed, input) => delete input.IfMatch && proceed());
  expect(await outcome(open().updateFile('n', addOne))).toBe('EXACTFS_UNSUPPORTED');
  expect(await outcome(open().writeFile('x', '', { flag: 'wx' }))).toBe('ok');
});

test('a test of the bucket that fails is made again, and a marker that stays is not listed', async () => {
  const { open, client, keys } = await inMemory();
  const stop = client.fail('PutObject');
  expect(await outcome(open().updateFile('n', addOne))).toBe('EIO');
  stop();
  client.fail('DeleteObject', s3Error('AccessDenied', 403));
  await open().updateFile('n', addOne);
  expect([await keys(), await open().readdir('/')]).toEqual([
    [expect.stringMatching(/^\.exactfs-probe-1-/), 'n'],
    ['n'],
  ]);
});

test('a marker that a killed host left does not keep its folder, and is not moved', async () => {
  const marker = '.exactfs-probe-1-0123456789ab';
  const { open, keys } = await inMemory({ 'd/': '', [`d/${marker}`]: 'x', [`e/${marker}`]: 'x', 'e/f': 'x' });
  await open().rmdir('d');
  expect(await outcome(open().rmdir('e'))).toBe('ENOTEMPTY');
  await open().rename('e', 'g');
  expect(await keys()).toEqual(['g/f']);
});

test('a bucket is not refused because someone removed the marker during its test', async () => {
  const { open, client, remove } = await inMemory();
  const stop = client.on('PutObject', (proceed, { Key }) => stop() && proceed().finally(() => remove(Key)));
  expect(await outcome(open().updateFile('n', addOne))).toBe('ok');
});

test('credentials that may not write the marker are told what to allow', async () => {
  const { open, client } = await inMemory();
  client.fail('PutObject', s3Error('AccessDenied', 403));
  await expect(open().updateFile('d/n', addOne)).rejects.toThrow(/^EACCES.*allow writing 'd\/\.exactfs-probe-1-\*'/);
});

test("'wx' still works for credentials that may write only its own key", async () => {
  const { open, client, keys } = await inMemory();
  client.on('PutObject', (proceed, { Key }) =>
    Key === 'n' ? proceed() : Promise.reject(s3Error('AccessDenied', 403)),
  );
  const create = (name) => outcome(open().writeFile(name, '1', { flag: 'wx' }));
  expect([await create('n'), await create('n'), await create('other'), await keys()]).toEqual([
    'ok',
    'EEXIST',
    'EACCES',
    ['n'],
  ]);
});

test('a bucket whose versioning is suspended is not tested again at every update', async () => {
  const { open, client } = await inMemory({ n: '0' });
  client.on('GetObject', async (proceed) => ({ ...(await proceed()), VersionId: 'null' }));
  await open().updateFile('n', addOne);
  expect(await client.cost(() => open().updateFile('n', addOne))).toEqual({ GetObject: 1, PutObject: 1 });
});

test.for([
  ['a 409 twice', s3Error('ConditionalRequestConflict', 409), 2, 'ok', '2'],
  ['a cut twice', cut(), 2, 'ok', '2'],
  ['500 every time', s3Error('InternalError', 500), Infinity, 'EIO', '1'],
  ['a 403', s3Error('AccessDenied', 403), 1, 'EACCES', '1'],
  ['a cut every time', cut(), Infinity, 'EXACTFS_OUTCOME_UNKNOWN', '1'],
  ['504 every time', s3Error('GatewayTimeout', 504), Infinity, 'EXACTFS_OUTCOME_UNKNOWN', '1'],
])('a conditional write that meets %s', async ([, error, times, code, content]) => {
  const { open, client } = await inMemory({ n: '1' });
  const failures = { n: 0, x: 0 };
  client.on('PutObject', (proceed, { Key }) => (failures[Key]++ < times ? Promise.reject(error) : proceed()));
  const calls = [open().updateFile('n', addOne), open().writeFile('x', '', { flag: 'wx' })];
  expect(await Promise.all(calls.map(outcome))).toEqual([code, code]);
  expect(await open().readFile('n', 'utf8')).toBe(content);
});

test('the history is bounded, fits beside large metadata, and is not believed past its end', async () => {
  const place = await inMemory();
  const [s3, other] = [place.open(), hostOf(place)];
  await s3.writeFile('n', '0', { metadata: { note: 'x'.repeat(1950) } });
  loseNextAnswer(place.client, 'n', () => Promise.all(Array.from({ length: 20 }, () => other.updateFile('n', addOne))));
  expect(await outcome(s3.updateFile('n', addOne))).toBe('EXACTFS_OUTCOME_UNKNOWN');
  expect(await s3.readFile('n', 'utf8')).toBe('21');
});

test('timeout and signal end the tries, and an abort during the write leaves its outcome unknown', async () => {
  const { open, put, client } = await inMemory({ n: '0' });
  const alwaysBeaten = (bytes) => put({ n: addOne(bytes) }).then(() => 'ours');
  for (const timeout of [0, 30]) {
    expect(await outcome(open().updateFile('n', alwaysBeaten, { timeout }))).toBe('EXACTFS_LOCK_TIMEOUT');
  }
  const [before, during, reason] = [new AbortController(), new AbortController(), new Error('enough')];
  await expect(open().updateFile('n', () => before.abort(reason) ?? 'x', before)).rejects.toBe(reason);
  client.on('PutObject', (proceed) => proceed().finally(() => during.abort(reason)));
  await expect(open().updateFile('n', addOne, during)).rejects.toMatchObject({
    code: 'EXACTFS_OUTCOME_UNKNOWN',
    cause: reason,
  });
});

test('bad input, and a change that throws, leave the file as it was', async () => {
  const s3 = (await inMemory({ n: '1', 'd/f': '' })).open();
  const error = new Error('no');
  await expect(s3.updateFile('n', () => Promise.reject(error))).rejects.toBe(error);
  const bad = [
    ['n'],
    ['n', () => ({})],
    ['n', addOne, { timeout: -1 }],
    ['n', addOne, { flag: 'wx' }],
    ['n', addOne, { flag: 'a' }],
  ];
  for (const args of bad) expect(await outcome(s3.updateFile(...args))).toBe('EXACTFS_INVALID_ARGUMENT');
  const misplaced = ['d', '/', 'n/under'].map((path) => outcome(s3.updateFile(path, addOne)));
  expect(await Promise.all(misplaced)).toEqual(['EISDIR', 'EISDIR', 'ENOTDIR']);
  expect(await s3.readFile('n', 'utf8')).toBe('1');
});
