// LeaseState and BlobCache in a bucket, and a listing cache tied to a lease.
import { randomBytes } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import { BlobCache, LeaseState } from 'exactfs';
import { ListingCache } from 'exactfs/s3';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { start } from '../../support/processes.js';
import { scratch } from '../../support/scratch.js';
import {
  inMemory,
  onServer,
  outcome,
  Spy,
  serverEndpoint,
  serverHas,
  servers,
  testOn,
  testOnServer,
} from '../support/buckets.js';
import { s3Error } from '../support/memory-client.js';

/** A host with its own client, cache and LeaseState. */
function hostOn({ open, server }, stateOptions) {
  const client = new Spy(server);
  const cache = new ListingCache({ ttl: Infinity });
  const root = open({ client, cache });
  return { client, cache, root, s3: root.chroot('data'), state: new LeaseState(root.chroot('state'), stateOptions) };
}

/** Reads `counter` 1,000 times, with `write(size)` before every `period`th read. Counts the stale results. */
async function staleReads(place, write, period) {
  const { s3, state } = hostOn(place);
  const control = hostOn(place).s3;
  await control.stat('counter');
  const stale = { tied: 0, control: 0 };
  for (let read = 0, size = 0; read < 1000; read++) {
    if (read % period === 0) await write(++size);
    await s3.revalidate(state);
    if ((await s3.stat('counter')).size !== size) stale.tied++;
    if ((await control.stat('counter')).size !== size) stale.control++;
  }
  return stale;
}

testOn('memory')('Fresh: two hosts tied by a lease get 0 stale reads in 1,000', async () => {
  const place = await inMemory({ 'data/counter': '' });
  const { s3, state } = hostOn(place);
  const write = (size) => state.withLease(() => s3.writeFile('counter', 'x'.repeat(size)));
  expect(await staleReads(place, write, 1)).toEqual({ tied: 0, control: 1000 });
});

testOn('ceph')(
  'Fresh: two processes on one bucket get 0 stale reads in 1,000',
  { timeout: 400_000 },
  async (context) => {
    const place = await onServer(context, { 'data/counter': '' });
    const writer = start([
      process.execPath,
      'test/s3/support/leased-writer.js',
      await serverEndpoint(context),
      place.bucket,
    ]);
    onTestFinished(() => writer.kill());
    async function write(size) {
      writer.child.stdin.write(`${size}\n`);
      expect(await writer.line()).toBe(String(size));
    }
    expect(await staleReads(place, write, 5)).toEqual({ tied: 0, control: 1000 });
  },
);

describe.each(servers)('on $name', ({ bucketOf }) => {
  test('a check keeps everything until a write, and then drops only what is under its root', async (context) => {
    const place = await bucketOf(context, { 'data/d/f': '', 'data/refs/heads/main': '', 'data2/f': '' });
    const [reader, writer] = [hostOn(place), hostOn(place)];
    const readAll = () => Promise.all(['d', 'refs/heads'].map((folder) => reader.s3.readdir(folder)));
    expect(await reader.s3.revalidate(reader.state)).toBe(false);
    await readAll();
    await reader.root.readdir('data2');

    reader.client.take();
    expect(await reader.s3.revalidate(reader.state)).toBe(true);
    await readAll();
    expect(reader.client.take()).toEqual({ ListObjectsV2: 1, GetObject: 1 });

    await writer.state.withLease(() => writer.s3.rename('d/f', 'refs/heads/new'));
    expect(await reader.s3.readdir('d')).toEqual(['f']);
    expect(await reader.s3.revalidate(reader.state)).toBe(false);
    expect(await reader.s3.readdir('d').catch(({ code }) => code)).toEqual(serverHas('real folders') ? [] : 'ENOENT');
    expect(await reader.s3.readdir('refs/heads')).toEqual(['main', 'new']);
    expect(await reader.client.cost(() => reader.root.readdir('data2'))).toEqual({});
  });

  test('while a lease is held, reads go uncached', async (context) => {
    const place = await bucketOf(context, { 'data/a': '' });
    const [reader, writer] = [hostOn(place), hostOn(place)];
    await writer.state.withLease(async () => {
      expect(await reader.s3.revalidate(reader.state)).toBe(false);
      expect(await reader.s3.readdir('/')).toEqual(['a']);
      await writer.s3.writeFile('b', '');
      expect(await reader.s3.readdir('/')).toEqual(['a', 'b']);
      expect(reader.cache.stats().items.listing).toBe(0);
    });
    await reader.s3.revalidate(reader.state);
    await reader.s3.readdir('/');
    expect(await reader.client.cost(() => reader.s3.readdir('/'))).toEqual({});
  });

  test('a fill that was on its way at the check is not kept', async (context) => {
    const place = await bucketOf(context, { 'data/a': '' });
    const [reader, writer] = [hostOn(place), hostOn(place)];
    await reader.s3.revalidate(reader.state);
    const gate = reader.client.hold('ListObjectsV2');
    const early = reader.s3.readdir('/');
    await gate.answered;
    await writer.state.withLease(() => writer.s3.writeFile('b', ''));
    await reader.s3.revalidate(reader.state);
    gate.release();
    expect(await early).toEqual(['a']);
    expect(await reader.s3.readdir('/')).toEqual(['a', 'b']);
  });

  test("a LeaseState does not read through its S3Fs's cache", async (context) => {
    const place = await bucketOf(context);
    const [reader, writer] = [hostOn(place), hostOn(place)];
    const before = await reader.state.key();
    const listed = await reader.root.readdir('state', { recursive: true });
    await writer.state.withLease(async () => {
      // The control: the cache has not seen the lease.
      expect(await reader.root.readdir('state', { recursive: true })).toEqual(listed);
      expect(await reader.state.key()).toBeUndefined();
    });
    expect([before, undefined]).not.toContain(await reader.state.key());
  });

  test('hosts that race to make the key agree on it afterwards', async (context) => {
    const place = await bucketOf(context);
    const states = Array.from({ length: 5 }, () => hostOn(place).state);
    await Promise.all(states.map((state) => state.key()));
    const keys = await Promise.all(states.map((state) => state.key()));
    expect(keys).toEqual(Array(5).fill(expect.any(String)));
    expect(new Set(keys).size).toBe(1);
  });

  test("a dead writer's lease is reaped, and the key changes", async (context) => {
    const place = await bucketOf(context);
    const [reader, writer] = [hostOn(place, { staleAfter: 500 }), hostOn(place, { onError: () => {} })];
    const before = await reader.state.key();
    const dying = writer.state.withLease(() => {
      for (const operation of ['PutObject', 'DeleteObject']) writer.client.fail(operation);
    });
    expect(await outcome(dying)).toBe('EXACTFS_AFTER_COMMIT');
    expect((await place.keys()).filter((key) => key.startsWith('state/pending/'))).toHaveLength(1);
    const reaped = async () => expect([before, undefined]).not.toContain(await reader.state.key());
    await vi.waitFor(reaped, { timeout: 60_000, interval: 200 });
    expect((await place.keys()).filter((key) => key.startsWith('state/pending/'))).toEqual([]);
  });

  test('a BlobCache shares blobs between hosts until a write, and sweeps them', async (context) => {
    const place = await bucketOf(context);
    const [one, two] = [hostOn(place), hostOn(place)];
    const fetch = ({ root, state }, value) =>
      new BlobCache(root.chroot('blobs')).fetch(state, ['k'], () => value).then(String);
    expect(await fetch(one, 'first')).toBe('first');
    expect(await fetch(two, 'unused')).toBe('first');
    await one.state.withLease(() => {});
    expect(await fetch(two, 'second')).toBe('second');
    expect(await fetch(one, 'unused')).toBe('second');
    await new BlobCache(one.root.chroot('blobs'), { maxBytes: 1 }).sweep();
    expect(await fetch(one, 'third')).toBe('third');
  });

  test('a BlobCache streams a blob of several parts', async (context) => {
    const { root, state, client } = hostOn(await bucketOf(context));
    const blobs = new BlobCache(root.chroot('blobs'));
    const bytes = randomBytes(9 << 20);
    const produce = vi.fn(() => [bytes.subarray(0, 1000), bytes.subarray(1000)]);
    for (let round = 0; round < 2; round++) {
      expect((await buffer(await blobs.stream(state, ['big'], produce))).equals(bytes)).toBe(true);
    }
    expect(produce).toHaveBeenCalledOnce();
    expect(client.take()).toMatchObject({ CompleteMultipartUpload: 1 });
  });
});

test('the lease may live in a folder while the files live in a bucket', async () => {
  const { open, put } = await inMemory();
  const [s3, state] = [open(), new LeaseState(scratch())];
  await s3.revalidate(state);
  expect(await s3.readdir('/')).toEqual([]);
  await state.withLease(() => put({ theirs: '' }));
  await s3.revalidate(state);
  expect(await s3.readdir('/')).toEqual(['theirs']);
});

test('a check that fails rejects, and leaves nothing cached to go stale', async () => {
  const place = await inMemory({ 'data/a': '' });
  const { s3, state, client } = hostOn(place);
  await s3.revalidate(state);
  await s3.readdir('/');
  await place.put({ 'data/b': '' });
  client.fail('GetObject', s3Error('AccessDenied', 403));
  await expect(s3.revalidate(state)).rejects.toMatchObject({ code: 'EACCES', path: `s3://${place.bucket}/state/key` });
  expect(await s3.readdir('/')).toEqual(['a', 'b']);
});

test('in a missing bucket there is no key, and the work does not run', async () => {
  const state = new LeaseState((await inMemory()).open({ bucket: 'missing' }));
  const work = vi.fn();
  expect(await Promise.all([state.key(), state.withLease(work)].map(outcome))).toEqual(['ENODEV', 'ENODEV']);
  expect(work).not.toHaveBeenCalled();
});

test.for([
  ['answers a conditional write with a conflict at first', s3Error('ConditionalRequestConflict', 409), 2],
  ['has no conditional write', s3Error('NotImplemented', 501), Infinity],
])('a key is made on a server that %s', async ([, error, times]) => {
  const { client, state } = hostOn(await inMemory());
  let refused = 0;
  client.on('PutObject', (go, { IfNoneMatch }) => (IfNoneMatch && refused++ < times ? Promise.reject(error) : go()));
  expect(await state.key()).toEqual(expect.any(String));
  expect(refused).toBeGreaterThan(0);
});

test('a BlobCache that may not write still gives the value, and reports the fault', async () => {
  const { root, state, client } = hostOn(await inMemory());
  await state.key();
  client.fail('PutObject', s3Error('AccessDenied', 403));
  const onError = vi.fn();
  expect(String(await new BlobCache(root.chroot('blobs'), { onError }).fetch(state, ['k'], () => 'value'))).toBe(
    'value',
  );
  expect(onError).toHaveBeenCalledWith(expect.objectContaining({ code: 'EACCES' }));
});

test("reading the server's clock destroys no file that shares the place", async () => {
  const s3 = (await inMemory({ clock: 'not ours' })).open();
  const [state, blobs] = [new LeaseState(s3), new BlobCache(s3)];
  await blobs.fetch(state, ['k'], () => 'value');
  await blobs.sweep();
  await state.withLease(() => state.key());
  expect(await s3.readFile('clock', 'utf8')).toBe('not ours');
});

/** Two writes, the first of which leaves a request for its key on the way. `land` lets that reach the server. */
async function expectFreshDespite(land, s3) {
  const [state, blobs] = [new LeaseState(s3.chroot('state')), new BlobCache(s3.chroot('blobs'))];
  const read = () => blobs.fetch(state, ['f'], () => s3.readFile('f')).then(String);
  await state.withLease(() => s3.writeFile('f', 'first'));
  expect(await read()).toBe('first');
  await state.withLease(() => s3.writeFile('f', 'second'));
  await land();
  expect(await read()).toBe('second');
}

test('Fresh: a request that was sent again and lands late brings back no key', async () => {
  const { open, client } = await inMemory();
  let late;
  client.on('PutObject', async (proceed, { Key }) => {
    if (late || Key !== 'state/key') return proceed();
    late = proceed;
    return { ...(await proceed()), $metadata: { attempts: 2 } };
  });
  await expectFreshDespite(() => late(), open());
});

testOnServer("Fresh: nor does one that the SDK's own retry left behind", async (context) => {
  const { open, server } = await onServer(context);
  let late;
  const delayFirst = (next) => (args) => {
    if (late || !args.input.Body || args.input.Key !== 'state/key') return next(args);
    late = () => next(args);
    throw Object.assign(new Error('timed out'), { name: 'TimeoutError' });
  };
  server.middlewareStack.add(delayFirst, { step: 'deserialize' });
  await expectFreshDespite(() => late(), open());
});

test('a writer ends even if every request needs a second attempt', async () => {
  const { client, state } = hostOn(await inMemory());
  client.on('PutObject', async (proceed) => ({ ...(await proceed()), $metadata: { attempts: 2 } }));
  await state.withLease(() => {});
  expect(await state.key()).toEqual(expect.any(String));
});

test.for([
  ['inside produce is fresh', true, 'a,b'],
  ['before the fetch is not: the control', false, 'a'],
])('a blob made from cached listings with a check %s', async ([, isInside, expected]) => {
  const place = await inMemory({ 'data/a': '' });
  const [{ root, s3, state }, writer] = [hostOn(place), hostOn(place)];
  await s3.revalidate(state);
  await s3.readdir('/');
  await writer.state.withLease(() => writer.s3.writeFile('b', ''));
  const names = await new BlobCache(root.chroot('blobs')).fetch(state, ['names'], async () => {
    if (isInside) await s3.revalidate(state);
    return String(await s3.readdir('/'));
  });
  expect(String(names)).toBe(expected);
});
