// What writeFileAtomic accepts, and what its options do.
import fs from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { pathToFileURL } from 'node:url';
import * as exactfs from 'exactfs';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { list, modeOf, oneFile, read } from '../io/support.js';
import { modes } from '../support/modes.js';
import { inChild } from '../support/processes.js';
import { runsOn } from '../support/runs-on.js';
import { intercept } from '../support/seam.js';

describe.each(modes)('writeFileAtomic ($name)', ({ call }) => {
  const write = (...args) => call(exactfs, 'writeFileAtomic', ...args);
  const bytes = new TextEncoder().encode('..abcd..');

  test.each([
    ['a string', 'é😀', 'é😀'],
    ['an empty string', '', ''],
    ['part of a Uint8Array', bytes.subarray(2, 6), 'abcd'],
    ['a Uint16Array', new Uint16Array(bytes.buffer, 2, 2), 'abcd'],
    ['a DataView', new DataView(bytes.buffer, 2, 3), 'abc'],
    ['an ArrayBuffer', bytes.buffer, '..abcd..'],
    ['an array of chunks', ['a', Buffer.from('b'), '', 'c'], 'abc'],
    ['an empty iterable', new Set(), ''],
  ])('writes %s', async (_name, data, expected) => {
    const { root, file } = oneFile();
    await write(file, data);
    expect([read(file), list(root)]).toEqual([expected, ['file']]);
  });

  test('writes chunks of any sizes from a source that reuses its buffer', async () => {
    const { file } = oneFile();
    const sizes = fc.array(fc.constantFrom(0, 1, 999, 40_000, 65_535, 65_536, 65_537), { maxLength: 8 });
    await fc.assert(
      fc.asyncProperty(sizes, async (lengths) => {
        const shared = Buffer.alloc(70_000);
        function* source() {
          for (const [index, length] of lengths.entries()) yield shared.fill(index).subarray(0, length);
        }
        await write(file, source(), { fsync: false });
        return fs.readFileSync(file).equals(Buffer.concat(lengths.map((length, index) => Buffer.alloc(length, index))));
      }),
      { numRuns: 40 },
    );
  });

  test('takes a file: URL', async () => {
    const file = join(oneFile().root, 'a b#c');
    await write(pathToFileURL(file), 'new');
    expect(read(file)).toBe('new');
  });

  test.each([
    ['undefined', undefined],
    ['null', null],
    ['a plain object', { a: 1 }],
    ['a promise', Promise.resolve('text')],
    ['a function', () => 'text'],
    ['an array of numbers', [1, 2]],
    ['a bad encoding', 'text', 'utf-9'],
    ['a bad fsync', 'text', { fsync: 'yes' }],
    ['a bad mode', 'text', { mode: 'rw' }],
    ['a bad chown', 'text', { chown: { uid: 'me' } }],
    ['a controller in place of its signal', 'text', { signal: new AbortController() }],
  ])('refuses %s and changes nothing', async (_name, data, options) => {
    const { root, file } = oneFile();
    await expect(write(file, data, options)).rejects.toMatchObject({ code: 'EXACTFS_INVALID_ARGUMENT' });
    expect([read(file), list(root)]).toEqual(['old', ['file']]);
  });

  test.each(['', 'a\0b', undefined, new URL('data:,text')])('refuses the path %j', async (path) => {
    await expect(write(path, 'text')).rejects.toMatchObject({ code: 'EXACTFS_INVALID_ARGUMENT' });
  });

  test('makes missing parents only with mkdir', async () => {
    const path = join(oneFile().root, 'a/b/c');
    await expect(write(path, 'new')).rejects.toMatchObject({ code: 'ENOENT', path });
    await write(path, 'new', { mkdir: true });
    expect(read(path)).toBe('new');
  });

  test('with mkdir, does not replace a file that is in the way', async () => {
    const { file } = oneFile();
    await expect(write(join(file, 'a/b'), 'new', { mkdir: true })).rejects.toMatchObject({ code: 'ENOTDIR' });
    expect(read(file)).toBe('old');
  });

  test.each([
    ['bytes', (text) => text],
    ['an iterable', (text) => [text]],
  ])('with skipUnchanged and %s, writes only if content or mode differs', async (_name, wrap) => {
    runsOn('posix');
    const long = 'x'.repeat(70_000);
    const { root, file } = oneFile(`${long}a`);
    const before = fs.statSync(file, { bigint: true });
    await write(file, wrap(`${long}a`), { skipUnchanged: true, checkAmbig: true });
    expect(fs.statSync(file, { bigint: true })).toMatchObject({ ino: before.ino, ctimeNs: before.ctimeNs });
    await write(file, wrap(`${long}b`), { skipUnchanged: true });
    expect(read(file).at(-1)).toBe('b');
    await write(file, wrap(`${long}b`), { skipUnchanged: true, mode: 0o400 });
    expect([modeOf(file), list(root)]).toEqual([0o400, ['file']]);
  });

  test('Whole: after every call, the file holds the old bytes or the new', async () => {
    const { file } = oneFile();
    const seen = new Set();
    intercept((name, [fd, chunk, at], proceed) => {
      const result = name === 'write' ? proceed(fd, chunk.subarray(0, 2), at) : proceed();
      seen.add(read(file));
      return result;
    });
    await write(file, 'written two bytes at a time');
    expect([...seen]).toEqual(['old', 'written two bytes at a time']);
  });

  test('leaves the old content to other hard links', async () => {
    const { root, file } = oneFile();
    fs.linkSync(file, join(root, 'backup'));
    await write(file, 'new');
    expect([read(file), read(join(root, 'backup'))]).toEqual(['new', 'old']);
  });
});

test.each([
  ['a Node stream', () => Readable.from(['a', 'b'])],
  ['a web stream', () => new Blob(['a', 'b']).stream()],
  ['an async iterable', () => Readable.from(['a', 'b'])[Symbol.asyncIterator]()],
])('%s is written by the async form, and refused by the sync one', async (_name, source) => {
  const { root, file } = oneFile();
  expect(() => exactfs.writeFileAtomicSync(file, source())).toThrow(/use the async form/);
  expect([read(file), list(root)]).toEqual(['old', ['file']]);
  await exactfs.writeFileAtomic(file, source());
  expect(read(file)).toBe('ab');
});

test('a relative path is fixed when the call is made', async () => {
  const { root, file } = oneFile();
  await inChild(
    async ({ exactfs, fs }, root) => {
      process.chdir(root);
      fs.mkdirSync('elsewhere');
      const writing = exactfs.writeFileAtomic('file', 'new');
      process.chdir('elsewhere');
      await writing;
    },
    [root],
  );
  expect(read(file)).toBe('new');
});

test('a stream of 256 MB is written in under 100 MB of memory', async () => {
  const { file } = oneFile();
  const peak = await inChild(
    async ({ exactfs, fs, load }, file) => {
      const chunk = Buffer.alloc(2 ** 16, 1);
      const source = (await load('node:stream')).Readable.from(Array(4096).fill(chunk));
      let most = 0;
      const write = fs.write;
      fs.write = (...args) => {
        most = Math.max(most, process.memoryUsage.rss());
        write(...args);
      };
      await exactfs.writeFileAtomic(file, source, { fsync: false });
      return most;
    },
    [file],
  );
  expect(fs.statSync(file).size).toBe(2 ** 28);
  expect(peak).toBeGreaterThan(0);
  expect(peak).toBeLessThan(100e6);
});
