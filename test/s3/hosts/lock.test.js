import { once } from 'node:events';
import { hostname } from 'node:os';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { clock } from '../../../lib/io/system.ts';
import { gate, until } from '../../lease/support/set-up.js';
import { manualClock, override } from '../../support/seam.js';
import { addOne, hostOf, inMemory, outcome, Spy, servers } from '../support/buckets.js';
import { s3Error } from '../support/memory-client.js';

const PATIENT = { timeout: 150_000, staleAfter: 60_000 };
const lockObject = (fields) =>
  `${JSON.stringify({ format: 'exactfs-s3-lock', version: 1, token: 7, owner: 'a', beat: 1, held: true, staleAfter: 100, holder: 'pid 1 on elsewhere', ...fields })}\n`;

/** Takes the lock. Gives what `fn` got, and `end()`. */
async function hold(s3, options) {
  const [taken, ending] = [gate(), gate()];
  const done = s3.withLock('lock', (lock) => taken.open(lock) ?? ending, options);
  return { ...(await Promise.race([taken, done])), end: () => ending.open() ?? done };
}

describe.each(servers)('on $name', ({ name, bucketOf }) => {
  test('eight hosts hold it one at a time, with growing tokens, and see past their caches', async (context) => {
    const place = await bucketOf(context);
    const tokens = [];
    async function host(s3) {
      await s3.readdir('/');
      async function work({ token }) {
        tokens.push(token);
        await s3.writeFile('n', addOne(await s3.readFile('n').catch(() => 0)));
      }
      for (let count = 0; count < 3; count++) await s3.withLock('lock', work, PATIENT);
    }
    await Promise.all(Array.from({ length: 8 }, () => host(hostOf(place))));
    expect(await place.open().readFile('n', 'utf8')).toBe('24');
    expect(tokens).toEqual([...new Set(tokens)].sort((a, b) => a - b));
  });

  test('it costs 3 requests, gives the result, and is free again after a throw', async (context) => {
    const { open, client } = await bucketOf(context);
    const [s3, error] = [open(), new Error('no')];
    await expect(s3.withLock('lock', () => Promise.reject(error))).rejects.toBe(error);
    client.take();
    expect(await s3.withLock('lock', () => 'result', { ...PATIENT, timeout: 0 })).toBe('result');
    expect(client.take()).toEqual({ GetObject: 1, PutObject: 2, ...(name === 'minio' && { ListObjectsV2: 1 }) });
  });

  test('a wait ends at its timeout or signal, and names the holder', async (context) => {
    const place = await bucketOf(context);
    const [s3, work] = [hostOf(place), vi.fn()];
    const { end } = await hold(s3, PATIENT);
    // The holder's staleAfter counts, not the waiter's.
    const rival = hostOf(place).withLock('lock', work, { timeout: 250, staleAfter: 100 });
    await expect(rival).rejects.toThrow(`is held by pid ${process.pid} on`);
    for (const each of [s3, hostOf(place)]) {
      expect(await outcome(each.withLock('lock', work, { timeout: 0 }))).toBe('EXACTFS_LOCK_TIMEOUT');
      await expect(each.withLock('lock', work, { signal: AbortSignal.timeout(10) })).rejects.toThrow('timeout');
    }
    await end();
    expect([work.mock.calls, await place.keys()]).toEqual([[], ['lock']]);
  });

  test('inspectLock names the holder with one request, and changes nothing', async (context) => {
    const { open, client, put, keys } = await bucketOf(context, { data: 'not a lock' });
    const s3 = open();
    expect([await s3.inspectLock('lock'), await keys()]).toEqual([undefined, ['data']]);
    const { end, token } = await hold(s3, PATIENT);
    client.take();
    const held = await s3.inspectLock('lock');
    expect(client.take()).toEqual({ GetObject: 1 });
    expect(held).toMatchObject({
      state: 'unknown',
      alive: undefined,
      pid: process.pid,
      host: hostname(),
      token,
      staleAfter: 60_000,
    });
    expect(Math.abs(held.renewedAt - Date.now())).toBeLessThan(600_000);
    await end();
    expect(await s3.inspectLock('lock')).toBeUndefined();
    await put({ later: lockObject({ version: 2 }) });
    const codes = await Promise.all(['data', 'later', '/'].map((path) => outcome(s3.inspectLock(path))));
    expect(codes).toEqual(['EXACTFS_CORRUPT', 'EXACTFS_UNKNOWN_VERSION', 'EISDIR']);
  });

  test('it is taken and freed although the answer to every write is lost', async (context) => {
    const place = await bucketOf(context);
    await place.open().withLock('lock', () => {});
    place.client.loseAnswers('PutObject');
    expect(await place.open().withLock('lock', () => 'ran', { ...PATIENT, timeout: 0 })).toBe('ran');
    await hostOf(place).withLock('lock', () => {}, { timeout: 0 });
  });
});

test('a holder that renews is never replaced, however long it takes', async () => {
  const place = await inMemory();
  const advance = manualClock();
  const { end, signal } = await hold(place.open(), { staleAfter: 200 });
  const work = vi.fn();
  const rival = hostOf(place).withLock('lock', work);
  let renewals = 0;
  place.client.on('PutObject', (proceed) => proceed().finally(() => advance(40) ?? renewals++));
  await until(() => renewals > 15);
  expect([work.mock.calls.length, signal.aborted]).toEqual([0, false]);
  await Promise.all([end(), rival]);
});

test('a host that keeps taking the lock again does not starve one that waits', async () => {
  const place = await inMemory();
  const advance = manualClock();
  const [busy, rivalClient] = [place.open(), new Spy(place.server)];
  let [polls, hasHadTurn, rival] = [0, false];
  rivalClient.on('GetObject', (proceed) => proceed().finally(() => polls++));
  // Each hold outlasts the rival's next look, as nearly every one does when holds are long.
  async function work() {
    rival ??= place.open({ client: rivalClient }).withLock('lock', () => (hasHadTurn = true), PATIENT);
    const before = polls;
    await until(() => hasHadTurn || polls > before);
    advance(2000);
  }
  for (let holds = 0; holds < 8 && !hasHadTurn; holds++) await busy.withLock('lock', work, PATIENT);
  expect(hasHadTurn).toBe(true);
  await rival;
});

test('losing many races in a row is no failure, even if each is answered with a 500, as on Ceph', async () => {
  const place = await inMemory();
  let races = 0;
  place.client.on('PutObject', async (proceed, { Key }) => {
    if (Key !== 'lock' || ++races > 8) return proceed();
    await hostOf(place).withLock('lock', () => {});
    throw s3Error('UnknownError', 500);
  });
  expect(await place.open().withLock('lock', () => 'ran', PATIENT)).toBe('ran');
  place.client.fail('PutObject');
  expect(await outcome(place.open().withLock('lock', () => {}, PATIENT))).toBe('EIO');
});

test('a holder that is cut off is told before another takes over, and frees nothing that is not its own', async () => {
  const place = await inMemory();
  const advance = manualClock();
  const first = await hold(place.open(), { staleAfter: 200 });
  const late = [];
  const stop = place.client.on('PutObject', (proceed) => late.push(proceed) && gate());
  let hasTaken = false;
  const next = hold(hostOf(place), PATIENT).finally(() => (hasTaken = true));
  await until(() => late.length > 0);
  advance(199);
  await once(first.signal, 'abort');
  expect([hasTaken, first.signal.reason.code]).toEqual([false, 'EXACTFS_LOCK_LOST']);
  await until(() => advance(100) ?? hasTaken);
  stop();
  const second = await next;
  expect(second.token).toBe(first.token + 1);
  expect(await Promise.all(late.map((land) => outcome(land())))).not.toContain('ok');
  expect(await outcome(first.end())).toBe('EXACTFS_LOCK_LOST');
  expect(await outcome(hostOf(place).withLock('lock', () => {}, { timeout: 0 }))).toBe('EXACTFS_LOCK_TIMEOUT');
  await second.end();
});

test("a dead holder is replaced even by callers who never wait, whatever this host's clock says", async () => {
  const { open, server, put } = await inMemory();
  let now = 1_000_000_000_000;
  server.now = () => now;
  await put({ lock: lockObject({ staleAfter: 10_000 }) });
  const tryOnce = () => open().withLock('lock', ({ token }) => token, { timeout: 0 });
  now += 10_000;
  await expect(tryOnce()).rejects.toThrow('held by pid 1 on elsewhere');
  now += 2000;
  override(clock, { wall: () => 0 });
  expect(await tryOnce()).toBe(8);
});

test('a lock that is deleted is lost, and the next token is greater all the same', async () => {
  const { open, remove } = await inMemory();
  const first = await hold(open(), PATIENT);
  await remove('lock');
  expect(await outcome(first.end())).toBe('EXACTFS_LOCK_LOST');
  await until(() => Date.now() > first.token);
  expect(await open().withLock('lock', ({ token }) => token)).toBeGreaterThan(first.token);
});

test('work that is done counts, with a warning, if the lock cannot be freed', async () => {
  const { open, client } = await inMemory();
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  expect(await open().withLock('lock', () => client.fail('PutObject') && 'done', PATIENT)).toBe('done');
  expect(warn.mock.calls[0][0]).toContain('stays taken until it is stale');
});

test('a call that is aborted while it takes the lock gives it back', async () => {
  const place = await inMemory();
  const controller = new AbortController();
  place.client.on('PutObject', (proceed, { Key }) => proceed().finally(() => Key === 'lock' && controller.abort()));
  const work = vi.fn();
  await expect(place.open().withLock('lock', work, { staleAfter: 1e9, signal: controller.signal })).rejects.toThrow();
  await hostOf(place).withLock('lock', () => {}, PATIENT);
  expect(work).not.toHaveBeenCalled();
});

test('what is not a lock of this release is left untouched', async () => {
  const objects = { data: '{"token":1}', empty: '', later: lockObject({ version: 2 }), 'd/f': 'x' };
  const s3 = (await inMemory(objects)).open();
  const codes = await Promise.all(
    ['data', 'empty', 'later', 'd', '/'].map((path) => outcome(s3.withLock(path, vi.fn()))),
  );
  expect(codes).toEqual(['EXACTFS_CORRUPT', 'EXACTFS_CORRUPT', 'EXACTFS_UNKNOWN_VERSION', 'EISDIR', 'EISDIR']);
  for (const [path, text] of Object.entries(objects)) expect(await s3.readFile(path, 'utf8')).toBe(text);
  for (const args of [[], [vi.fn(), { staleAfter: 5 }], [vi.fn(), { timeout: 'long' }], [vi.fn(), { signal: 1 }]]) {
    expect(await outcome(s3.withLock('lock', ...args))).toBe('EXACTFS_INVALID_ARGUMENT');
  }
});
