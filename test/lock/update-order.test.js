// updateFile among other writers: people, this thread's writes, and other updates that share its write.
import { AsyncLocalStorage } from 'node:async_hooks';
import fs from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import * as exactfs from 'exactfs';
import { updateFile, updateFileSync, withLock, writeFileAtomic, writeFileAtomicSync } from 'exactfs';
import { describe, expect, test } from 'vitest';
import { timers } from '../../lib/tasks/runtime.ts';
import { failureOf, holdCall, list, oneFile, read } from '../io/support.js';
import { modes } from '../support/modes.js';
import { scratch } from '../support/scratch.js';
import { coarseClock, failCalls, manualClock, override, recordCalls } from '../support/seam.js';
import { TIMEOUT } from './support.js';

const CHANGED = { code: 'EXACTFS_CHANGED' };
const addOne = (bytes) => String(Number(bytes) + 1);
const append = (text) => (bytes) => `${bytes}${text}`;
const codesOf = async (calls) =>
  (await Promise.allSettled(calls)).map(({ reason }) => reason && (reason.code ?? reason.name ?? reason));

describe.each(modes)('$name', ({ call }) => {
  const update = (...args) => call(exactfs, 'updateFile', ...args);

  test('an edit of the same size, in the same tick, is found and left', async () => {
    const { root, file } = oneFile('old');
    const stat = coarseClock({ tick: 1e12 });
    const before = stat(file);
    await expect(update(file, () => fs.writeFileSync(file, 'own') ?? 'new')).rejects.toMatchObject({
      ...CHANGED,
      path: file,
    });
    // The control: a stat shows nothing.
    expect(stat(file)).toMatchObject({
      size: before.size,
      ino: before.ino,
      mtimeMs: before.mtimeMs,
      ctimeMs: before.ctimeMs,
    });
    expect([read(file), list(root)]).toEqual(['own', ['file']]);
  });

  test('so is a file that is removed, or made, meanwhile; a callback may change its own bytes', async () => {
    const { file } = oneFile();
    await expect(update(file, () => fs.unlinkSync(file) ?? 'new')).rejects.toMatchObject(CHANGED);
    await expect(update(file, () => writeFileAtomicSync(file, 'own') ?? 'new')).rejects.toMatchObject(CHANGED);
    await update(file, (bytes) => bytes.reverse());
    expect(read(file)).toBe('nwo');
  });

  test('so is a symlink that is replaced by a file', async () => {
    const { root, file } = oneFile('old');
    const link = join(root, 'link');
    fs.symlinkSync('file', link);
    const save = () => fs.unlinkSync(link) ?? fs.writeFileSync(link, 'own') ?? 'new';
    await expect(update(link, save)).rejects.toMatchObject(CHANGED);
    expect([read(link), read(file)]).toEqual(['own', 'old']);
  });

  test('where nothing can be written, only an update that changes something fails', async () => {
    const { root, file } = oneFile('old');
    failCalls('open', 'EROFS', (_path, how) => how === 'wx');
    for (const change of [() => undefined, (bytes) => bytes, () => ['o', 'ld']]) await update(file, change);
    await expect(update(file, () => 'new')).rejects.toMatchObject({
      code: 'EROFS',
      message: expect.stringContaining('`lockPath`'),
    });
    expect([read(file), list(root)]).toEqual(['old', ['file']]);
  });

  test('and so it is with the lock in a folder that can be', async () => {
    const { root, file } = oneFile('old');
    const options = { lockPath: join(scratch(), 'lock') };
    failCalls('open', 'EROFS', (path, how) => how === 'wx' && path.startsWith(root));
    await update(file, (bytes) => bytes, options);
    await expect(update(file, () => 'new', options)).rejects.toMatchObject({ code: 'EROFS' });
  });

  test('errors name a file that is no lock, and a missing folder', async () => {
    const root = scratch({ Gemfile: 'gem', 'Gemfile.lock': 'GEM\n' });
    const { message } = await failureOf(update(join(root, 'Gemfile'), () => 'new', { timeout: 10 }));
    expect(message).toMatch(/Gemfile.lock' is not a lock.*`lockPath`/);
    expect(message).not.toMatch(/remove|unlock/);
    await expect(update(join(root, 'no/file'), () => 'new')).rejects.toThrow(
      /ENOENT.*folder '.*\/no' does not exist.*mkdir/,
    );
    await update(join(root, 'a/file'), () => 'new', { mkdir: true, lockPath: join(root, 'b/lock') });
  });

  test('it sees a write that was called before it and not awaited', async () => {
    const { file } = oneFile('0');
    await Promise.all([writeFileAtomic(file, '10'), update(file, addOne)]);
    expect(read(file)).toBe('11');
  });
});

test('updates and writes take effect in the order of their calls', async () => {
  const { file } = oneFile('');
  const seen = [];
  const note = (text) => (bytes) => `${seen[seen.push(`${bytes}`) - 1]}${text}`;
  await Promise.all([
    updateFile(file, note('a')),
    writeFileAtomic(file, 'W'),
    updateFile(file, note('b')),
    updateFile(file, note('c'), { fsync: false }),
    updateFile(file, note('d')),
  ]);
  expect([seen, read(file)]).toEqual([['', 'W', 'Wb', 'Wbc'], 'Wbcd']);
  const passed = updateFile(file, append('!'));
  writeFileAtomicSync(file, 'last');
  await passed;
  expect(read(file)).toBe('last');
});

test('a sync update builds on a pending write that can be aborted, and runs ahead of a stream', async () => {
  const { file } = oneFile('0');
  const after = async (...writes) => {
    updateFileSync(file, addOne);
    await Promise.allSettled(writes);
    return read(file);
  };
  const controller = new AbortController();
  const { signal } = controller;
  expect([
    await after(writeFileAtomic(file, '10', { signal })),
    await after(writeFileAtomic(file, '20'), writeFileAtomic(file, '30', { signal }), controller.abort()),
    await after(writeFileAtomic(file, Readable.from(['40']))),
  ]).toEqual(['11', '21', '40']);
});

test('a sync update that passes an async one loses neither', async () => {
  const { file } = oneFile('0');
  const first = updateFile(file, addOne);
  updateFileSync(file, addOne);
  await first;
  expect(read(file)).toBe('2');
});

test('waiting updates share one write, fail alone, and resolve only once it is on disk', async () => {
  const { file } = oneFile('');
  manualClock();
  const made = recordCalls();
  const held = holdCall('fsync');
  const broken = () =>
    Readable.from(
      (function* () {
        yield 'x';
        JSON.parse('{');
      })(),
    );
  const changes = [
    append('a'),
    (bytes) => JSON.parse(bytes.fill('?')),
    () => undefined,
    broken,
    async (bytes) => Readable.from([bytes, 'b']),
    append('c'),
  ];
  let resolved = 0;
  const calls = codesOf(changes.map((change) => updateFile(file, change, { fsync: 'file' }).then(() => resolved++)));
  await held.reached;
  expect(resolved).toBe(0);
  held.resume();
  expect(await calls).toEqual([undefined, 'SyntaxError', undefined, 'SyntaxError', undefined, undefined]);
  expect([read(file), made.filter((name) => /^(link|fsync)$/.test(name))]).toEqual(['abc', ['link', 'fsync']]);
});

test('a failed write fails all that saw its bytes, and none before them', async () => {
  const { file } = oneFile();
  failCalls('fsync', 'EIO');
  const calls = [() => undefined, append('a'), () => undefined].map((change) => updateFile(file, change));
  expect([await codesOf(calls), read(file)]).toEqual([[undefined, 'EIO', 'EIO'], 'old']);
});

test("each callback has its own caller's context, signal and timeout", async () => {
  const { file } = oneFile('');
  const storage = new AsyncLocalStorage();
  await Promise.all(
    ['a', 'b'].map((name) => storage.run(name, updateFile, file, (bytes) => `${bytes}${storage.getStore()}`)),
  );
  const lock = await exactfs.acquireLock(`${file}.lock`);
  const controller = new AbortController();
  const quitters = codesOf(
    [{ signal: controller.signal }, { timeout: 10 }].map((options) => updateFile(file, append('x'), options)),
  );
  const patient = updateFile(file, append('c'));
  controller.abort('stop');
  expect(await quitters).toEqual(['stop', TIMEOUT.code]);
  await lock.release();
  await patient;
  expect(read(file)).toBe('abc');
});

test('by default, a file that is no lock is not waited for long', async () => {
  const root = scratch({ Gemfile: 'gem', 'Gemfile.lock': 'GEM\n' });
  const advance = manualClock();
  let waited = 0;
  const setTimeout = (wake) => {
    waited += 100;
    setImmediate(wake, advance(100));
  };
  override(timers, { setTimeout });
  await expect(updateFile(join(root, 'Gemfile'), () => 'new')).rejects.toThrow(/is not a lock/);
  expect(waited).toBeLessThan(3000);
});

test('a holder of the lock can write the file while an update waits for it', async () => {
  const { file } = oneFile('0');
  let waiting;
  await withLock(`${file}.lock`, async () => {
    waiting = updateFile(file, addOne);
    await writeFileAtomic(file, '10');
  });
  await waiting;
  expect(read(file)).toBe('11');
});

test('a callback that waits for an earlier update, or for a later call, does not hang', async () => {
  const { file } = oneFile('0');
  const first = updateFile(file, addOne);
  await updateFile(file, (bytes) => first.then(() => addOne(bytes)));
  expect(read(file)).toBe('2');
  await expect(updateFile(file, () => writeFileAtomic(file, 'own').then(() => 'new'))).rejects.toMatchObject(CHANGED);
  const nested = updateFile(file, () => updateFile(file, () => 'inner'));
  expect([await failureOf(nested), read(file)]).toMatchObject([{ code: 'EXACTFS_LOCK_DEADLOCK' }, 'own']);
});
