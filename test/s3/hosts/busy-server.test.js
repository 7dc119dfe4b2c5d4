// A server that takes one write a second on each key and answers 429 to more, as R2's documentation says it does.
import { LeaseState } from 'exactfs';
import { expect, test } from 'vitest';
import { manualClock } from '../../support/seam.js';
import { addOne, inMemory, outcome, Spy } from '../support/buckets.js';
import { s3Error } from '../support/memory-client.js';
import { warnings } from '../support/warnings.js';

const ANSWERS = { 429: s3Error('TooManyRequests', 429), 503: s3Error('SlowDown', 503) };

/** Each refusal moves the clock by 250 ms, so that a second takes four tries and little real time. */
async function busyBucket(objects, answer = ANSWERS[429]) {
  const place = await inMemory(objects);
  const advance = manualClock();
  const [lastWrites, limit] = [new Map(), { interval: 1000, refusals: 0 }];
  function throttle(proceed, { Key }) {
    const now = limit.refusals * 250;
    if (Key.includes('probe') || now - (lastWrites.get(Key) ?? -Infinity) >= limit.interval)
      return lastWrites.set(Key, now) && proceed();
    limit.refusals++;
    advance(250);
    return Promise.reject(answer);
  }
  function host() {
    const client = new Spy(place.server);
    for (const operation of ['PutObject', 'DeleteObject', 'CopyObject']) client.on(operation, throttle);
    return place.open({ client });
  }
  return { ...place, host, limit, advance };
}

test('plain writes, copies and deletes wait their turn', async () => {
  const { host, keys, limit } = await busyBucket({ source: 'x' });
  const s3 = host();
  await s3.writeFile('f', '1');
  await s3.rename('source', 'f');
  await s3.unlink('f');
  expect([await keys(), limit.refusals]).toEqual([[], 8]);
});

test.for(Object.keys(ANSWERS))('updates that meet a %s are all applied, once', async (status) => {
  const { host, limit } = await busyBucket({}, ANSWERS[status]);
  limit.interval = 1500;
  await Promise.all([host(), host(), host()].map((s3) => s3.updateFile('n', addOne)));
  expect(await host().readFile('n', 'utf8')).toBe('3');
});

test.for(Object.keys(ANSWERS))('a lock that meets a %s is freed, and can be taken again', async (status) => {
  const { host, limit } = await busyBucket({}, ANSWERS[status]);
  const warned = warnings();
  limit.interval = 1500;
  for (const s3 of [host(), host()]) {
    expect(await s3.withLock('lock', () => 'ran')).toBe('ran');
    expect(await s3.inspectLock('lock')).toBeUndefined();
  }
  expect(warned).toEqual([]);
});

test('leases that follow each other all replace the key', async () => {
  const { host, keys } = await busyBucket();
  const state = new LeaseState(host());
  const seen = new Set();
  for (let count = 0; count < 2; count++) seen.add(await state.withLease(() => {}).then(() => state.key()));
  expect([seen.size, seen.has(undefined), await keys()]).toEqual([2, false, ['key']]);
});

test('a server that stays busy ends each call, by its timeout or its signal, and nothing is changed', async () => {
  const { open, client } = await inMemory({ n: '1' });
  const s3 = open();
  await s3.updateFile('n', () => undefined);
  const advance = manualClock();
  client.on('PutObject', () => advance(8000) ?? Promise.reject(ANSWERS[429]));
  await expect(s3.writeFile('n', '2')).rejects.toThrow(/^EIO.*429/);
  await expect(s3.writeFile('new', '2', { flag: 'wx' })).rejects.toThrow(/^EIO.*429/);
  expect(await outcome(s3.updateFile('n', addOne))).toBe('EXACTFS_LOCK_TIMEOUT');
  expect(await outcome(s3.withLock('lock', () => {}))).toBe('EXACTFS_LOCK_TIMEOUT');
  client.fail('PutObject', ANSWERS[429]);
  await expect(s3.writeFile('n', '2', { signal: AbortSignal.timeout(50) })).rejects.toThrow('timeout');
  expect(await s3.readFile('n', 'utf8')).toBe('1');
});
