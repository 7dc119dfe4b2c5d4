// Updates that wait for the caller's own code: others may pass them, but the order and the results stay right.
import fs from 'node:fs';
import { join } from 'node:path';
import { PassThrough, Readable } from 'node:stream';
import { updateFile, updateFileSync, withLock, withLockSync, writeFileAtomic, writeFileAtomicSync } from 'exactfs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { holdCall, oneFile, read } from '../io/support.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { failCalls, manualClock, recordCalls } from '../support/seam.js';
import { TIMEOUT } from './support.js';

const append = (text) => (bytes) => `${bytes}${text}`;
/** Updates with different signals share no write. */
const apart = () => ({ signal: new AbortController().signal });

const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

test("a slow update's write does not wait for the updates behind it", async () => {
  const { file } = oneFile('');
  const stalled = pause(30);
  const slow = updateFile(file, (bytes) => stalled.then(() => `${bytes}a`));
  await Promise.all([slow, ...[...'bcd'].map((text) => updateFile(file, append(text), apart()))]);
  expect(read(file)).toBe('abcd');
});

test('a callback can write the file, however many updates wait behind it, and none is lost', async () => {
  const { file } = oneFile('');
  const first = updateFile(file, () => writeFileAtomic(file, 'own'));
  await Promise.all([first, ...[...'abc'].map((text) => updateFile(file, append(text), apart()))]);
  expect(read(file)).toBe('ownabc');
});

test.for([{}, { skipUnchanged: true }])(
  'a write that was called after a slow update replaces it (%o)',
  async (options) => {
    const { file } = oneFile('old');
    let write;
    const slow = updateFile(file, () => write.then(() => 'slow'));
    write = writeFileAtomic(file, 'old', options);
    await Promise.all([slow, updateFile(file, append('!'))]);
    expect(read(file)).toBe('old!');
  },
);

test('a slow update does not rename while a write that has passed it is under way', async () => {
  const { file } = oneFile('old');
  const stalled = pause(30);
  const held = holdCall('rename', { when: (_from, to) => to === file });
  const slow = updateFile(file, () => stalled.then(() => held.reached).then(() => 'slow'));
  const write = writeFileAtomic(file, 'last');
  await held.reached;
  await new Promise((resolve) => setTimeout(resolve, 100));
  expect(read(file)).toBe('old');
  held.resume();
  await Promise.all([slow, write]);
  expect(read(file)).toBe('last');
});

test("a sync write replaces a waiting update, unless it is made under that update's lock", async () => {
  const { root, file } = oneFile('');
  const after = async (write) => {
    const waiting = updateFile(file, append('!'));
    write();
    await waiting;
    return read(file);
  };
  expect([
    await after(() => withLockSync(join(root, 'other'), () => writeFileAtomicSync(file, 'a'))),
    await after(() => withLockSync(`${file}.lock`, () => writeFileAtomicSync(file, 'b'))),
    await after(() => updateFileSync(file, () => 'c', { lockPath: join(root, 'other') })),
  ]).toEqual(['a', 'b!', 'c!']);
});

test('an update that joins others late has a default timeout of its own', async () => {
  const { file } = oneFile('');
  fs.writeFileSync(`${file}.lock`, 'elsewhere:1');
  const advance = manualClock();
  const early = updateFile(file, append('a'));
  await pause(50);
  advance(20_000);
  const late = updateFile(file, append('b'));
  advance(15_000);
  await expect(early).rejects.toMatchObject(TIMEOUT);
  fs.unlinkSync(`${file}.lock`);
  await late;
  expect(read(file)).toBe('b');
});

test('where no lock can be made, an update that asks for another mode is not reported done', async () => {
  runsOn('posix');
  const { file } = oneFile();
  fs.chmodSync(file, 0o644);
  failCalls('open', 'EROFS', (_path, how) => how === 'wx');
  await updateFile(file, (bytes) => bytes, { mode: 0o644 });
  await expect(updateFile(file, (bytes) => bytes, { mode: 0o600 })).rejects.toMatchObject({ code: 'EROFS' });
});

test('where the file cannot be written, updates that change nothing succeed beside one that does', async () => {
  const { root, file } = oneFile('old');
  const options = { lockPath: join(scratch(), 'lock') };
  failCalls('open', 'EROFS', (path, how) => how === 'wx' && path.startsWith(root));
  const ends = await Promise.allSettled(['', '!'].map((text) => updateFile(file, append(text), options)));
  expect(ends.map(({ reason }) => reason?.code)).toEqual([undefined, 'EROFS']);
});

test("an update's stream can wait for a later write", async () => {
  const { file } = oneFile('old');
  await updateFile(file, async function* () {
    yield 'streamed';
    await writeFileAtomic(file, 'later');
  });
  expect(read(file)).toBe('later');
});

test('a holder of the lock can update the file under another lock, while an update waits for the first', async () => {
  const { root, file } = oneFile('');
  let waiting;
  await withLock(`${file}.lock`, async () => {
    waiting = updateFile(file, append('b'));
    await updateFile(file, append('a'), { lockPath: join(root, 'inner') });
  });
  await waiting;
  expect(read(file)).toBe('ab');
});

test('updates that share no write still wait side by side, and not one timeout after another', async () => {
  const { file } = oneFile('');
  fs.writeFileSync(`${file}.lock`, 'elsewhere:1');
  const advance = manualClock();
  const calls = Promise.allSettled([...'abc'].map((text) => updateFile(file, append(text), apart())));
  advance(30_000);
  expect((await calls).map(({ reason }) => reason.code)).toEqual(Array(3).fill(TIMEOUT.code));
});

test('many slow callbacks do not keep the lock, or their results, to the very end', async () => {
  const { file } = oneFile('');
  const advance = manualClock();
  const onDisk = [];
  const slow = (bytes) => {
    onDisk.push(read(file));
    advance(600);
    return `${bytes}x`;
  };
  await Promise.all(Array.from({ length: 5 }, () => updateFile(file, slow)));
  expect([onDisk, read(file)]).toEqual([['', '', 'xx', 'xx', 'xxxx'], 'xxxxx']);
});

test.for([0, 1100])('a write that is called %i ms into a callback has the same result', async (milliseconds) => {
  const during = async (write) => {
    const { file } = oneFile('');
    let [entered, finish] = [];
    const reached = new Promise((resolve) => (entered = resolve));
    const gate = new Promise((resolve) => (finish = resolve));
    const updates = Promise.allSettled([
      updateFile(file, append('a')),
      updateFile(file, (bytes) => entered() ?? gate.then(() => `${bytes}b`)),
    ]);
    await reached;
    await pause(milliseconds);
    // It does not wait for the callback, which in turn waits for it.
    await write(file);
    finish();
    return [...(await updates).map(({ reason }) => reason?.code), read(file)];
  };
  const own = async () => {
    const { file } = oneFile('');
    const change = async () => {
      await pause(milliseconds);
      await writeFileAtomic(file, 'own');
      return 'new';
    };
    const ends = await Promise.allSettled([updateFile(file, append('a')), updateFile(file, change)]);
    return [...ends.map(({ reason }) => reason?.code), read(file)];
  };
  const results = [
    during((file) => writeFileAtomic(file, 'bytes')),
    during((file) => writeFileAtomic(file, Readable.from(['streamed']))),
    own(),
  ];
  expect(await Promise.all(results)).toEqual([
    [undefined, undefined, 'bytes'],
    [undefined, 'EXACTFS_CHANGED', 'streamed'],
    [undefined, 'EXACTFS_CHANGED', 'own'],
  ]);
});

test.for([
  ['before it waits', undefined],
  ['while they are being written', 'fsync'],
  ['once they are written', 'earlier'],
])('a Sync save in a callback, %s, fails that update and none beside it', async ([, after]) => {
  const { file } = oneFile('');
  const held = after === 'fsync' && holdCall('fsync');
  const earlier = updateFile(file, append('a'));
  const saving = updateFile(file, async () => {
    if (after) await (held ? held.reached : earlier);
    writeFileAtomicSync(file, 'saved', { fsync: false });
    if (held) held.resume();
    return 'lost';
  });
  const ends = await Promise.allSettled([earlier, saving, updateFile(file, append('!'))]);
  expect([...ends.map(({ reason }) => reason?.code), read(file)]).toEqual([
    undefined,
    'EXACTFS_CHANGED',
    undefined,
    'saved!',
  ]);
});

test('the write of earlier results begins as soon as a callback waits', async () => {
  const { file } = oneFile('');
  const made = recordCalls();
  let hasBegun;
  const waiting = async (bytes) => {
    made.length = 0;
    // Under `recordCalls`, a call takes one turn of the event loop.
    for (let turn = 0; turn < 20; turn++) await new Promise(setImmediate);
    hasBegun = made.includes('open');
    return `${bytes}b`;
  };
  await Promise.all([updateFile(file, append('a')), updateFile(file, waiting)]);
  expect([hasBegun, read(file)]).toEqual([true, 'ab']);
});

test('no callback sees a write that was called after it, however long those before it take', async () => {
  const { file } = oneFile('');
  const advance = manualClock();
  const seen = [];
  const slow = async (bytes) => {
    seen.push(`${bytes}`);
    await pause(30);
    advance(2000);
    return `${bytes}x`;
  };
  const update = () => updateFile(file, slow);
  await Promise.all([update(), update(), writeFileAtomic(file, 'A'), update(), writeFileAtomic(file, 'B')]);
  expect([seen, read(file)]).toEqual([['', 'x', 'A'], 'B']);
});

test('an update keeps to its timeout behind a stalled stream, and waits for a write of bytes', async () => {
  const { file } = oneFile('old');
  const stream = new PassThrough();
  const write = writeFileAtomic(file, stream);
  await expect(updateFile(file, append('!'), { timeout: 20 })).rejects.toMatchObject(TIMEOUT);
  stream.end('streamed');
  await write;
  expect(read(file)).toBe('streamed');
  await Promise.all([writeFileAtomic(file, 'bytes'), updateFile(file, append('!'), { timeout: 0 })]);
  expect(read(file)).toBe('bytes!');
});

test('any mix of writes and quick, slow and failing updates ends as if they had run one by one', async () => {
  const calls = {
    write: (file, text) => writeFileAtomic(file, text, { fsync: false }),
    streamed: (file, text) => writeFileAtomic(file, [text], { fsync: false }),
    sync: (file, text) => writeFileAtomicSync(file, text, { fsync: false }),
    quick: (file, text, options) => updateFile(file, append(text), options),
    slow: (file, text, options) => updateFile(file, (bytes) => pause(10).then(() => `${bytes}${text}`), options),
    failing: (file, _text, options) =>
      expect(updateFile(file, () => pause(10).then(() => Promise.reject('own')), options)).rejects.toBe('own'),
  };
  const step = fc.tuple(fc.constantFrom(...Object.keys(calls)), fc.boolean());
  const property = fc.asyncProperty(fc.array(step, { maxLength: 7, size: 'max' }), async (steps) => {
    const { file } = oneFile('');
    let expected = '';
    const made = steps.map(([kind, isApart], index) => {
      if (kind !== 'failing') expected = `${kind === 'quick' || kind === 'slow' ? expected : ''}${index}`;
      return calls[kind](file, `${index}`, { fsync: false, ...(isApart && apart()) });
    });
    await Promise.all(made);
    expect(read(file)).toBe(expected);
  });
  await fc.assert(property, { seed: 1, numRuns: Number(process.env.EXACTFS_MODEL_RUNS ?? 40) });
});
