// Calls that wait for other calls of the same process.
import { PassThrough } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { describe, expect, test, vi } from 'vitest';
import { gate, until } from '../../lease/support/set-up.js';
import { manualClock } from '../../support/seam.js';
import { addOne, inMemory, outcome, servers } from '../support/buckets.js';

const FOR_EVER = { timeout: Infinity };
const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

describe.each(servers)('on $name', ({ bucketOf }) => {
  test('a source may read, or change, the file that it is written to', async (context) => {
    const s3 = (await bucketOf(context, { n: '1' })).open();
    async function* source() {
      await s3.updateFile('n', addOne);
      yield* [await s3.readFile('n'), '0'];
    }
    await s3.writeFile('n', s3.createReadStream('n'));
    await s3.updateFile('n', () => s3.createReadStream('n'));
    await s3.writeFile('n', source());
    await pipeline(source, s3.createWriteStream('n'));
    expect(await s3.readFile('n', 'utf8')).toBe('210');
  });

  test('a lock or an update that its own holder awaits fails at once, and the holder can go on', async (context) => {
    const s3 = (await bucketOf(context, { 'd/n': '1' })).open();
    const work = vi.fn();
    const nested = [
      () => s3.withLock('d/lock', () => s3.withLock('/d/./lock', work, FOR_EVER)),
      () => s3.withLock('d/lock', () => s3.chroot('d').withLock('lock', work, FOR_EVER)),
      () =>
        s3.withLock('d/lock', () => s3.withLock('other', () => Promise.all([s3.withLock('d/lock', work, FOR_EVER)]))),
      () => s3.updateFile('d/n', () => s3.updateFile('d/n', work, FOR_EVER)),
      () =>
        s3.withLock('d/lock', async () => {
          const later = s3.withLock('d/lock', work, FOR_EVER);
          await sleep(20);
          await later;
        }),
    ];
    for (const call of nested) expect(await outcome(call()), `${call}`).toBe('EXACTFS_LOCK_DEADLOCK');
    expect(await s3.withLock('d/lock', () => outcome(s3.withLock('d/lock', work)))).toBe('EXACTFS_LOCK_DEADLOCK');
    expect([work.mock.calls, await s3.readFile('d/n', 'utf8')]).toEqual([[], '1']);
  });

  test('one that the holder only starts gets its turn afterwards', async (context) => {
    const s3 = (await bucketOf(context, { n: '1' })).open();
    const started = [];
    await s3.withLock('lock', async () => {
      started.push(...[s3, s3.chroot('/')].map((each) => each.withLock('lock', () => 'ran')));
      await s3.updateFile('n', async (bytes) => {
        started.push(s3.updateFile('n', addOne));
        await sleep(50);
        return addOne(bytes);
      });
    });
    expect([await Promise.all(started), await s3.readFile('n', 'utf8')]).toEqual([['ran', 'ran', undefined], '3']);
  });
});

test('a stalled stream holds up no update, and an update with one holds up others only until their timeout', async () => {
  const s3 = (await inMemory({ n: '1' })).open();
  const [first, second] = [new PassThrough(), new PassThrough()];
  const writing = s3.writeFile('n', first);
  await s3.updateFile('n', addOne);
  const updating = s3.updateFile('n', () => second);
  expect(await outcome(s3.updateFile('n', addOne, { timeout: 20 }))).toBe('EXACTFS_LOCK_TIMEOUT');
  await Promise.all([second.end('5') && updating.then(() => first.end('7')), writing]);
  expect(await s3.readFile('n', 'utf8')).toBe('7');
});

test('timeout ends the wait behind a stalled write, before the read or after it, and nothing lands later', async () => {
  const { open, client } = await inMemory({ n: '0' });
  const s3 = open({ requestTimeout: Infinity });
  await s3.updateFile('n', addOne);
  for (const isBefore of [true, false]) {
    const [held, writes] = [client.hold('PutObject'), []];
    const stall = () => writes.push(s3.writeFile('n', '1')) && held.answered.then(() => 'ours');
    if (isBefore) await stall();
    expect(await outcome(s3.updateFile('n', stall, { timeout: 50 }))).toBe('EXACTFS_LOCK_TIMEOUT');
    held.release();
    await Promise.all([...writes, s3.updateFile('n', () => undefined)]);
    expect(await s3.readFile('n', 'utf8')).toBe('1');
  }
});

test('the default timeout counts from when the queue last moved', async () => {
  const s3 = (await inMemory({ n: '0' })).open();
  const advance = manualClock();
  const slow = (bytes) => advance(20_000) ?? sleep(5).then(() => addOne(bytes));
  await Promise.all([1, 2, 3, 4].map(() => s3.updateFile('n', slow)));
  const stuck = gate();
  const [first, second] = [s3.updateFile('n', () => stuck), vi.fn()];
  outcome(s3.updateFile('n', addOne)).then(second);
  advance(30_001);
  await until(() => second.mock.calls.length > 0);
  await (stuck.open() ?? first);
  expect([second.mock.calls, await s3.readFile('n', 'utf8')]).toEqual([[['EXACTFS_LOCK_TIMEOUT']], '4']);
});
