import { BlobCache, LeaseState } from 'exactfs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { scratch } from '../support/scratch.js';
import { intercept, recordCalls } from '../support/seam.js';
import { hold, namesIn, setUp, until } from './support/set-up.js';

test('an unknown option gives a warning that names the nearest one', () => {
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  new LeaseState('state', { staleAftre: 5, onError() {} });
  new BlobCache('cache', { maxbytes: 5, maxAge: 5 });
  expect(warn.mock.calls.map(([text]) => text)).toEqual([
    expect.stringMatching(/LeaseState .*'staleAftre'.*'staleAfter'/),
    expect.stringMatching(/BlobCache .*'maxbytes'.*'maxBytes'/),
  ]);
});

test.each([{ dryRun: true }, { readOnly: true }, { ifMatch: 'key' }])(
  '%o is refused, and changes nothing',
  async (options) => {
    const { state, cache, stateDir, cacheDir, blobs } = setUp();
    await cache.fetch(state, [], () => 'value');
    const [before, work] = [[await state.key(), blobs()], vi.fn()];
    const calls = [
      () => new LeaseState(stateDir, options),
      () => new BlobCache(cacheDir, options),
      () => state.withLease(work, options),
      () => state.clear(options),
      () => cache.fetch(state, [1], work, options),
      () => cache.stream(state, [1], work, options),
      () => new BlobCache(cacheDir, { maxBytes: 0 }).sweep(options),
    ];
    for (const call of calls) await expect(async () => call()).rejects.toThrow('cannot honour the option');
    expect([await state.key(), blobs()]).toEqual(before);
    expect(work).not.toHaveBeenCalled();
  },
);

test('a place may be a Buffer, with a name that is not UTF-8', async () => {
  const place = Buffer.concat([Buffer.from(`${scratch()}/caf`), Buffer.from([0xe9])]);
  const [state, cache] = [new LeaseState(place), new BlobCache(place)];
  await state.withLease(() => {});
  await cache.fetch(state, [], () => 'first');
  expect(String(await cache.fetch(state, [], () => 'second'))).toBe('first');
  expect(namesIn(place)).toContain('key');
});

test('a lease is renewed where truncating an empty file moves no time, and under fake timers', async () => {
  const { state, faults } = setUp({ staleAfter: 40 });
  const stamps = [];
  intercept((name, args, proceed) => {
    if (name === 'futimes') stamps.push(args[2]);
    return name === 'ftruncate' ? undefined : proceed();
  });
  vi.useFakeTimers({ toFake: ['setTimeout'] });
  const end = await hold(state).finally(() => vi.useRealTimers());
  await until(() => new Set(stamps).size >= 2);
  await end();
  expect(faults).toEqual([]);
});

test('with fsync: false nothing is synced, for a sandbox that forbids it', async () => {
  const names = recordCalls();
  async function syncs(options) {
    const [state, cache] = [
      new LeaseState(`${scratch()}/state`, options),
      new BlobCache(`${scratch()}/cache`, options),
    ];
    await cache.fetch(state, [], () => 'value');
    await state.withLease(() => {});
    return names.splice(0).includes('fsync');
  }
  expect([await syncs({ fsync: false }), await syncs({})]).toEqual([false, true]);
});
