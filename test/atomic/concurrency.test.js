import fs from 'node:fs';
import { basename, join } from 'node:path';
import { PassThrough } from 'node:stream';
import { AtomicTempFile, writeFileAtomic, writeFileAtomicSync } from 'exactfs';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { host } from '../../lib/io/system.ts';
import { failureOf, holdCall, list, oneFile, read, until } from '../io/support.js';
import { inChild, projectRoot } from '../support/processes.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { failCalls, override } from '../support/seam.js';

describe('in one thread the last call wins', () => {
  test('in any mix of sync, async, streamed and skipped writes', async () => {
    const { root, file } = oneFile();
    const kinds = {
      async: (text) => writeFileAtomic(file, text, { fsync: false }),
      other: (text) => writeFileAtomic(`${root}/./file`, text, { fsync: false, checkAmbig: true }),
      chunks: (text) => writeFileAtomic(file, [text], { fsync: false }),
      skip: (text) => writeFileAtomic(file, text, { fsync: false, skipUnchanged: true }),
      sync: (text) => writeFileAtomicSync(file, text, { fsync: false }),
      syncSkip: (text) => writeFileAtomicSync(file, text, { fsync: false, skipUnchanged: true }),
    };
    const step = fc.tuple(fc.constantFrom(...Object.keys(kinds)), fc.constantFrom('a', 'b', 'c'), fc.nat(7));
    await fc.assert(
      fc.asyncProperty(fc.array(step, { minLength: 1, maxLength: 6 }), async (steps) => {
        const writes = [];
        for (const [kind, text, turns] of steps) {
          writes.push(kinds[kind](text));
          for (let turn = 0; turn < turns; turn++) await fs.promises.stat(root);
        }
        await Promise.all(writes);
        expect([read(file), list(root)]).toEqual([steps.at(-1)[1], ['file']]);
      }),
      { numRuns: 200 },
    );
  });

  test.each(
    ['lstatExact', 'open', 'write', 'fsync', 'rename'].flatMap((name) => [
      [name, false],
      [name, true],
    ]),
  )('a sync write beats an async one that is at its %s (made: %s)', async (name, made) => {
    for (const [text, options] of [['sync'], ['old', { skipUnchanged: true }]]) {
      const { root, file } = oneFile();
      const held = holdCall(name, { made });
      const earlier = writeFileAtomic(file, 'async');
      await held.reached;
      writeFileAtomicSync(file, text, options);
      held.resume();
      await earlier;
      expect([read(file), list(root)]).toEqual([text, ['file']]);
    }
  });

  test.each(['write', 'rename'])('a sync write that fails does not stop an async one at its %s', async (name) => {
    const { file } = oneFile();
    const held = holdCall(name);
    const earlier = writeFileAtomic(file, 'async');
    await held.reached;
    expect(() => writeFileAtomicSync(file, ['half', 5])).toThrow(/chunk/);
    held.resume();
    await earlier;
    expect(read(file)).toBe('async');
  });

  test('an async rename that simulated Windows keeps refusing cannot land after a sync write', async () => {
    const { root, file } = oneFile();
    override(host, { platform: 'win32' });
    let refused;
    const allow = failCalls('rename', 'EPERM', (from) => {
      refused ??= from;
      return from === refused;
    });
    const earlier = failureOf(writeFileAtomic(file, 'async'));
    await until(() => refused);
    writeFileAtomicSync(file, 'sync');
    allow();
    expect(await earlier).toMatchObject({ code: 'EPERM', path: file });
    expect([read(file), list(root)]).toEqual(['sync', ['file']]);
  });

  test('an aborted write leaves the line at once, and the others keep their order', async () => {
    const { file } = oneFile();
    const slow = new PassThrough();
    const controller = new AbortController();
    const first = writeFileAtomic(file, slow);
    const second = failureOf(writeFileAtomic(file, 'second', { signal: controller.signal }));
    const third = writeFileAtomic(file, 'third');
    controller.abort('stop');
    expect(await second).toBe('stop');
    await writeFileAtomic(`${file}.other`, 'time for the third to jump the line');
    slow.end('first');
    await Promise.all([first, third]);
    expect(read(file)).toBe('third');
  });

  test('a write that was replaced while it waited fails if its replacement does', async () => {
    const { file } = oneFile();
    let renames = 0;
    failCalls('rename', 'EIO', () => ++renames > 1);
    const outcomes = await Promise.allSettled(['a', 'b', 'c'].map((text) => writeFileAtomic(file, text)));
    expect([outcomes.map(({ status }) => status), read(file)]).toEqual([['fulfilled', 'rejected', 'rejected'], 'a']);
  });

  test('a waiting write with other options is not replaced', async () => {
    runsOn('posix');
    const { file } = oneFile();
    await Promise.all([
      writeFileAtomic(file, 'a'),
      writeFileAtomic(file, 'b', { mode: 0o600 }),
      writeFileAtomic(file, 'c'),
    ]);
    expect([read(file), fs.statSync(file).mode & 0o777]).toEqual(['c', 0o600]);
  });

  test('a handle takes its place when it commits', async () => {
    const { file } = oneFile();
    const handle = await AtomicTempFile.open(file);
    await handle.write('handle');
    await Promise.all([writeFileAtomic(file, Buffer.alloc(1e6)), handle.commit()]);
    expect(read(file)).toBe('handle');
  });
});

test.each(['bytes', 'iterables', 'handles', 'updates'])(
  '2,000 writes of %s at once succeed under ulimit -n 128',
  async (kind) => {
    const root = scratch();
    await inChild(
      async ({ exactfs }, root, kind) => {
        const options = { fsync: kind === 'bytes', signal: new AbortController().signal };
        process.on('warning', () => process.exit(1));
        const write = {
          bytes: (path) => exactfs.writeFileAtomic(path, 'new', options),
          iterables: (path) => exactfs.writeFileAtomic(path, ['ne', 'w'], options),
          updates: (path) => exactfs.updateFile(path, () => 'new', options),
          async handles(path) {
            const handle = await exactfs.AtomicTempFile.open(path, options);
            await handle.write('new');
            await handle.commit();
          },
        }[kind];
        await Promise.all(Array.from({ length: 2000 }, (_, index) => write(`${root}/${index}`)));
      },
      [root, kind],
      { shell: 'ulimit -n 128' },
    );
    expect(list(root).map((name) => read(join(root, name)))).toEqual(Array(2000).fill('new'));
  },
);

test('processes and their worker threads write one file under temp names that never collide', async () => {
  const { root, file } = oneFile('a'.repeat(50_000));
  const race = async ({ load }, file, library) => {
    const { Worker } = await load('node:worker_threads');
    const { once } = await load('node:events');
    const source = `
      const { parentPort, workerData: { file, library, letter } } = require('node:worker_threads');
      const exactfs = require(library);
      (async () => {
        const names = [];
        for (let count = 0; count < 50; count++) {
          const write = count % 2 ? exactfs.writeFileAtomic : exactfs.writeFileAtomicSync;
          await write(file, letter.repeat(50000), { fsync: false, tmpfileCreated: (path) => names.push(path) });
          if (!/^(.)\\1{49999}$/.test(require('node:fs').readFileSync(file, 'utf8'))) throw new Error('torn');
        }
        parentPort.postMessage(names);
      })();`;
    const run = (letter) => new Worker(source, { eval: true, execArgv: [], workerData: { file, library, letter } });
    return Promise.all([...'xyz'].map((letter) => once(run(letter), 'message')));
  };
  const names = await Promise.all([1, 2].map(() => inChild(race, [file, `${projectRoot}dist/index.js`])));
  expect(new Set(names.flat(3).map((name) => basename(name))).size).toBe(300);
  expect(list(root)).toEqual(['file']);
});
