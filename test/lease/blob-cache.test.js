import fs from 'node:fs';
import { Readable } from 'node:stream';
import { BlobCache, LeaseState } from 'exactfs';
import { describe, expect, test, vi } from 'vitest';
import { inChild, nodeCommand, start } from '../support/processes.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { failCalls, recordCalls } from '../support/seam.js';
import { backdate, gate, hold, nextTurn, notCalled, setUp, simulatedTime, until } from './support/set-up.js';

test('Fresh: a value is produced once for each state, whoever asks, and never cached during a write', async () => {
  const { state, cache, stateDir, cacheDir, blobs } = setUp();
  const read = async (now) => String(await cache.fetch(state, ['refs'], () => now));
  expect([await read('one'), await read('unused')]).toEqual(['one', 'one']);
  const other = new LeaseState(stateDir);
  expect(String(await new BlobCache(cacheDir).fetch(other, ['refs'], notCalled))).toBe('one');
  const end = await hold(other);
  expect([await read('half'), await read('more'), blobs().length]).toEqual(['half', 'more', 1]);
  await end();
  expect([await read('two'), await read('unused'), await read('unused')]).toEqual(['two', 'two', 'two']);
  await other.withLease(() => {});
  expect(await read('three')).toBe('three');
  expect(cache.stats()).toEqual({ hits: 3, misses: 3, bypasses: 2, errors: 0 });
});

test('different parts, and different states, never share a blob', async () => {
  const { state, cache, blobs } = setUp();
  const lists = [
    ...[['ab', 'c'], ['a', 'bc'], ['abc'], ['a","bc'], ['a\0bc'], [], [''], ['', ''], ['\ud800'], ['\ud801']],
    ...[[1], ['1'], ['61'], ['a'], [Buffer.from('a')], ['../../escape'], ['x'.repeat(100_000)]],
  ];
  for (const [index, parts] of lists.entries()) await cache.fetch(state, parts, () => `${index}`);
  for (const [index, parts] of lists.entries())
    expect(`${await cache.fetch(state, parts, notCalled)}`).toBe(`${index}`);
  expect(blobs()).toHaveLength(lists.length);
  expect(String(await cache.fetch(setUp().state, ['a'], () => 'other'))).toBe('other');
});

test.each([
  ['text', () => 'né', 'né'],
  ['nothing', () => '', ''],
  ['a promise', async () => Buffer.from('ab'), 'ab'],
  ['part of a typed array', () => new Uint8Array([0, 97, 98, 0]).subarray(1, 3), 'ab'],
  ['an ArrayBuffer', () => new Uint8Array([97, 98]).buffer, 'ab'],
  ['an iterable', () => ['a', '', Buffer.from('b')], 'ab'],
  ['a Node stream', () => Readable.from(['a', 'b']), 'ab'],
  ['a web stream', () => new Blob(['ab']).stream(), 'ab'],
])('produce may give %s', async (_name, produce, expected) => {
  const { state, cache } = setUp();
  expect(await cache.fetch(state, [], produce)).toStrictEqual(Buffer.from(expected));
  expect(await cache.fetch(state, [], notCalled)).toStrictEqual(Buffer.from(expected));
});

test('a hit makes one listing and reads two files', async () => {
  const { state, cache } = setUp();
  // So that the miss waits for the whole of its sweep.
  simulatedTime();
  await state.withLease(() => {});
  await cache.fetch(state, [], () => Buffer.alloc(700_000));
  const calls = recordCalls();
  for (const _ of ['first', 'later']) {
    await cache.fetch(state, [], notCalled);
    await nextTurn();
    expect(calls.splice(0).sort()).toEqual(['close', 'close', 'fstat', 'open', 'open', 'read', 'read', 'readdir']);
  }
});

describe('a fill', () => {
  test('is not stored if a write finished, or began, while it ran', async () => {
    const { state, cache, blobs } = setUp();
    expect(String(await cache.fetch(state, [], () => state.withLease(() => 'old')))).toBe('old');
    let end;
    await cache.fetch(state, [], async () => {
      end = await hold(state);
      return 'half';
    });
    await end();
    expect(blobs()).toEqual([]);
  });

  test('is shared by concurrent misses, each of which gets a Buffer of its own', async () => {
    const { state, cache } = setUp();
    const [ready, source] = [gate(), Buffer.from('value')];
    const produce = vi.fn(() => ready);
    const calls = Array.from({ length: 50 }, async () => {
      const bytes = await cache.fetch(state, [], produce);
      const text = String(bytes);
      bytes.fill(0);
      return text;
    });
    await until(() => cache.stats().misses === 50);
    ready.open(source);
    await nextTurn();
    source.fill(1);
    expect(new Set(await Promise.all(calls))).toEqual(new Set(['value']));
    expect(produce).toHaveBeenCalledOnce();
    (await cache.fetch(state, [], notCalled)).fill(0);
    expect(String(await cache.fetch(state, [], notCalled))).toBe('value');
  });

  test('that awaits its own value fails at once, and one that only starts such a call shares its value', async () => {
    const { state, cache } = setUp();
    const fetch = (name, produce) => cache.fetch(state, [name], produce);
    const circle = fetch('a', () => fetch('b', () => fetch('a', notCalled)));
    await expect(circle).rejects.toMatchObject({ code: 'EXACTFS_LOCK_DEADLOCK' });
    let started;
    await fetch('a', async () => {
      started = fetch('a', notCalled);
      await until(() => cache.stats().misses === 5);
      await nextTurn();
      return 'value';
    });
    expect(String(await started)).toBe('value');
  });

  test('is not joined by a call made after a write, or during one', async () => {
    const { state, cache } = setUp();
    const slow = gate();
    const first = cache.fetch(state, [], () => slow);
    await until(() => cache.stats().misses === 1);
    const end = await hold(state);
    expect(String(await cache.fetch(state, [], () => 'half'))).toBe('half');
    await end();
    expect(String(await cache.fetch(state, [], () => 'new'))).toBe('new');
    slow.open('old');
    expect([String(await first), String(await cache.fetch(state, [], notCalled))]).toEqual(['old', 'new']);
  });

  test('that a write overlapped is not handed to those who waited for it', async () => {
    const { state, cache } = setUp();
    const slow = gate();
    const first = cache.fetch(state, [], () => slow);
    await until(() => cache.stats().misses === 1);
    const produce = vi.fn(() => 'new');
    const others = [1, 2, 3].map(() => cache.fetch(state, [], produce));
    await until(() => cache.stats().misses === 4);
    await state.withLease(() => {});
    slow.open('half');
    expect((await Promise.all([first, ...others])).map(String)).toEqual(['half', 'new', 'new', 'new']);
    expect(produce).toHaveBeenCalledOnce();
    expect(cache.stats()).toMatchObject({ hits: 0, misses: 4 });
  });

  test('that fails part way fails all who shared it, stores nothing, and is tried again', async () => {
    const { state, cache, blobs } = setUp();
    const ready = gate();
    async function* produce() {
      yield 'part';
      await ready;
      throw new Error('broke');
    }
    const calls = Promise.allSettled([1, 2, 3].map(() => cache.fetch(state, [], produce)));
    await until(() => cache.stats().misses === 3);
    ready.open();
    expect((await calls).map(({ reason }) => reason.message)).toEqual(['broke', 'broke', 'broke']);
    expect(blobs()).toEqual([]);
    expect(String(await cache.fetch(state, [], () => 'whole'))).toBe('whole');
  });
});

describe('a fault of the cache', () => {
  test('a blob cut short at any length, or with any byte changed, is reported and produced again', async () => {
    const { state, cache, blobs, faults } = setUp();
    await cache.fetch(state, [], () => 'value');
    const whole = fs.readFileSync(blobs()[0]);
    const spoilt = [...whole.keys()].flatMap((at) => [whole.subarray(0, at), whole.with(at, whole[at] ^ 1)]);
    for (const bytes of [...spoilt, Buffer.alloc(whole.length), Buffer.concat([whole, whole])]) {
      expect(String(await cache.fetch(state, [], notCalled))).toBe('value');
      fs.writeFileSync(blobs()[0], bytes);
      backdate(blobs()[0], 5000);
      expect(String(await cache.fetch(state, [], () => 'value'))).toBe('value');
      expect(faults.splice(0)).toMatchObject([{ code: 'EXACTFS_CORRUPT', path: blobs()[0] }]);
    }
  });

  test.each([
    ['mkdir', 'EROFS'],
    ['write', 'ENOSPC'],
    ['fsync', 'EIO'],
    ['rename', 'EACCES'],
  ])('%s failing with %s costs the caller nothing, and leaves no litter', async (name, code) => {
    const { state, cache, blobs, faults } = setUp();
    await state.key();
    failCalls(name, code);
    expect(String(await cache.fetch(state, [], () => 'value'))).toBe('value');
    expect([blobs(), faults, cache.stats().errors]).toMatchObject([[], [{ code }], 1]);
  });

  test('a state that cannot be read bypasses the cache', async () => {
    const { state, cache, faults } = setUp();
    for (const _ of [1, 2]) await cache.fetch(state, [], () => 'old');
    failCalls('readdir', 'EIO');
    expect(String(await cache.fetch(state, [], () => 'new'))).toBe('new');
    expect([cache.stats().bypasses, faults]).toMatchObject([1, [{ code: 'EIO' }]]);
  });

  test('without a working onError, each kind of fault is one warning, with its path made safe', async () => {
    const root = scratch({ 'file\x1b[2J': '' });
    async function run({ exactfs }, folder) {
      const state = new exactfs.LeaseState(`${folder}/state`);
      const values = [];
      for (const onError of [undefined, () => Promise.reject(new Error('mine'))]) {
        const cache = new exactfs.BlobCache(`${folder}/file\x1b[2J/cache`, { onError });
        for (const value of 'ab') values.push(String(await cache.fetch(state, [], () => value)));
      }
      return values.join('');
    }
    const { code, stdout, stderr } = await start(nodeCommand(run, root)).ended;
    expect([code, JSON.parse(stdout)]).toEqual([0, 'abab']);
    expect(stderr.match(/ExactFsWarning: caching at .* ENOTDIR/g)).toHaveLength(2);
    expect(stderr).not.toContain('\x1b[2J');
  });
});

test('2,000 calls at once fit in 128 descriptors', async () => {
  runsOn('posix');
  async function burst({ exactfs }, root) {
    const [state, cache] = [new exactfs.LeaseState(`${root}/state`), new exactfs.BlobCache(`${root}/cache`)];
    const call = async (_, index) =>
      `${await cache.fetch(state, [index % 200], () => `${index % 200}`)}` === `${index % 200}`;
    const round = async () => (await Promise.all(Array.from({ length: 2000 }, call))).every(Boolean);
    return [await round(), await round(), cache.stats().errors];
  }
  expect(await inChild(burst, [scratch()], { shell: 'ulimit -n 128' })).toEqual([true, true, 0]);
});

test.each([
  [() => new BlobCache(5), /place must be/],
  [() => new BlobCache('x', { maxAge: -1 }), /maxAge must be/],
  [() => new BlobCache('x', { maxBytes: '1G' }), /maxBytes must be/],
  [({ cache }) => cache.fetch('key', [], notCalled), /state must be a LeaseState/],
  [({ cache, state }) => cache.fetch(state, 'refs', notCalled), /parts must be an array/],
  [({ cache, state }) => cache.fetch(state, ['a', undefined], notCalled), /parts\[1\] must be/],
  [({ cache, state }) => cache.fetch(state, [{}], notCalled), /parts\[0\] must be/],
  [({ cache, state }) => cache.stream(state, [], 'value'), /produce must be a function/],
  [({ cache, state }) => cache.fetch(state, [], () => {}), /result of produce must be .*; got undefined/],
  [({ cache, state }) => cache.fetch(state, [], () => ({ a: 1 })), /result of produce must be/],
  [({ cache, state }) => cache.fetch(state, [], () => [1, 2]), /a chunk from produce must be/],
])('bad input %# is refused with its cause, and nothing is stored', async (call, message) => {
  const given = setUp();
  await expect(async () => call(given)).rejects.toMatchObject({
    code: 'EXACTFS_INVALID_ARGUMENT',
    message: expect.stringMatching(message),
  });
  expect(given.blobs()).toEqual([]);
});

test('an error from the middle of a write is not shared', async () => {
  const { state, cache } = setUp();
  const [started, ending] = [gate(), gate()];
  const error = new Error('half-written');
  const first = cache.fetch(state, [], () => {
    started.open();
    return ending.then(() => Promise.reject(error));
  });
  await started;
  const second = cache.fetch(state, [], () => 'whole').then(String);
  await until(() => cache.stats().misses === 2);
  await state.withLease(() => {});
  ending.open();
  expect(await Promise.allSettled([first, second])).toEqual([
    { status: 'rejected', reason: error },
    { status: 'fulfilled', value: 'whole' },
  ]);
});
