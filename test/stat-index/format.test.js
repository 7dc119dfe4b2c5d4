import fs from 'node:fs';
import { join } from 'node:path';
import { StatIndex } from 'exactfs';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { decodeName, encodeName } from '../../lib/io/raw-names.ts';
import { Entries } from '../../lib/stat-index/storage/entries.ts';
import { decode, encode, NO_KEY } from '../../lib/stat-index/storage/format.ts';
import { runAsync, runSync } from '../../lib/tasks/task.ts';
import { modes } from '../support/modes.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { CLEAN, changes, put, recorded, resealed, sha256 } from './support.js';

const fixture = (hash) => fs.readFileSync(new URL(`../fixtures/index-v1/${hash}`, import.meta.url));
const OLD = fixture('sha256');
const GOOD = fs.readFileSync(new URL('../fixtures/index-v2/sha256', import.meta.url));

function edited(change) {
  const bytes = Buffer.from(GOOD);
  change(bytes);
  return bytes;
}
const renamed = (from, to) => resealed(edited((bytes) => bytes.write(to, bytes.lastIndexOf(from))));

describe.each(modes)('$name', ({ call }) => {
  test.each([
    ['sha256', sha256('hello\n')],
    ['git', 'ce013625030ba8dba906f756967f9e9ca394464a'],
  ])('an index of format 1 with %s hashes still opens', async (hash, hello) => {
    runsOn('linux');
    const root = scratch({
      '.exactfs-index': fixture(hash),
      'docs/a.txt': 'hello\n',
      'docs/b.txt': 'OTHER\n',
      empty: '',
    });
    put(root, 'bin/run', '#!/bin/sh\n');
    fs.chmodSync(join(root, 'bin/run'), 0o755);
    fs.symlinkSync('docs/a.txt', join(root, 'link'));
    const index = await call(StatIndex, 'open', root);
    expect(index.entry('docs/a.txt')).toEqual({ path: 'docs/a.txt', kind: 'file', size: 6, hash: hello });
    const expected = changes({ modified: ['docs/b.txt'], removed: ['caf\udce9', 'two\nlines é'] });
    expect(await call(index, 'status')).toStrictEqual(expected);
  });

  test.each([
    ['no bytes', Buffer.alloc(0), 'cut short'],
    ['half of its bytes', GOOD.subarray(0, GOOD.length / 2), 'checksum'],
    ['a flipped bit', edited((bytes) => bytes.writeUInt8(bytes[60] ^ 1, 60)), 'checksum'],
    ['other content', Buffer.from('{"files":[]}'), 'not an exactfs index'],
    ['a count of four billion', resealed(edited((bytes) => bytes.fill(255, 12, 16))), 'fewer entries'],
    ['a folder that leads out', renamed('docs', '../x'), 'impossible folder'],
    ['a name with a slash', renamed('b.txt', '../bb'), 'impossible entry'],
    ['a repeated name', renamed('b.txt', 'a.txt'), 'twice'],
    ['a later format', resealed(edited((bytes) => bytes.writeUInt16LE(3, 8))), 'format 3', 'EXACTFS_UNKNOWN_VERSION'],
  ])(
    'an index with %s is refused untouched, or rebuilt on request',
    async (_, bytes, problem, code = 'EXACTFS_CORRUPT') => {
      const root = scratch({ '.exactfs-index': bytes, a: '1' });
      const path = join(root, '.exactfs-index');
      const message = expect.stringMatching(`${problem}.*rebuild: true`);
      await expect(call(StatIndex, 'open', root)).rejects.toMatchObject({ code, path, message });
      expect((await call(StatIndex, 'open', root, { rebuild: true })).paths()).toEqual([]);
      expect(fs.readFileSync(path)).toEqual(bytes);
      const { reopen } = await recorded(call, root, { rebuild: true });
      expect(await call(await reopen({ rebuild: false }), 'status')).toStrictEqual(CLEAN);
    },
  );

  test('a file past the size limit is refused without being read', async () => {
    const root = scratch({ '.exactfs-index': '' });
    fs.truncateSync(join(root, '.exactfs-index'), 2 ** 31);
    await expect(call(StatIndex, 'open', root)).rejects.toMatchObject({ code: 'EXACTFS_LIMIT' });
  });
});

test('format 2 is written as it was, and holds meta and listings', () => {
  const stored = runSync(decode(GOOD, 'i'));
  expect(runSync(encode(stored, 'i'))).toEqual(GOOD);
  expect(String(stored.entries.get('docs/a.txt').meta)).toBe('{"words":1}');
  expect(stored.entries.listings.get('docs').names).toEqual(['a.txt', 'b.txt', 'empty-folder']);
});

test('every truncation and every changed byte is noticed', () => {
  const corrupt = expect.objectContaining({ code: 'EXACTFS_CORRUPT' });
  for (let at = 0; at < GOOD.length; at++) {
    const flipped = edited((bytes) => bytes.writeUInt8(bytes[at] ^ (1 << (at % 8)), at));
    for (const bytes of [GOOD.subarray(0, at), flipped]) expect(() => runSync(decode(bytes, 'i'))).toThrow(corrupt);
  }
});

test.for([1, 2])('fuzzed under a matching checksum, format %d gives its own error or sound entries', (format) => {
  const good = format === 1 ? OLD : GOOD;
  const byte = fc.oneof(fc.nat(255), fc.constantFrom(0, 1, 46, 47, 255));
  const at = fc.oneof(fc.nat(good.length), fc.integer({ min: good.length - 230, max: good.length }), fc.nat(16));
  const splice = fc.record({
    at,
    bytes: fc.array(byte, { maxLength: 4 }),
    shift: fc.constantFrom(0, 0, 0, 0, 1, -1, 65),
  });
  const outcomes = new Set();
  const check = (splices) => {
    const mutant = [...good];
    for (const { at, bytes, shift } of splices) mutant.splice(at, Math.max(0, bytes.length + shift), ...bytes);
    let stored;
    try {
      stored = runSync(decode(resealed(Buffer.from(mutant)), 'i'));
    } catch (error) {
      expect(['EXACTFS_CORRUPT', 'EXACTFS_UNKNOWN_VERSION']).toContain(error.code);
      return void outcomes.add(error.code);
    }
    outcomes.add('read');
    const { entries } = stored;
    for (const { names } of entries.listings.values())
      expect(names.filter((name) => /^\.{0,2}$|\//.test(name))).toEqual([]);
    for (const path of entries.paths()) {
      expect(path).not.toMatch(/(^|\/)\.{0,2}(\/|$)/);
      expect(entries.get(path)).toMatchObject({
        kind: expect.any(String),
        hash: expect.stringMatching(/^[\da-f]{64}$/),
      });
    }
    expect([...runSync(decode(runSync(encode(stored, 'i')), 'i')).entries.paths()].sort()).toEqual(
      [...entries.paths()].sort(),
    );
  };
  fc.assert(fc.property(fc.array(splice, { minLength: 1, maxLength: 3 }), check), { seed: 5, numRuns: 1500 });
  expect(outcomes.size).toBe(3);
});

test('any bytes make a name that gives the same bytes back, and valid UTF-8 is left alone', () => {
  const piece = fc.oneof(fc.uint8Array({ maxLength: 3 }), fc.string({ unit: 'binary', maxLength: 2 }));
  const check = (pieces, text) => {
    const bytes = Buffer.concat(pieces.map((each) => Buffer.from(each)));
    expect(encodeName(decodeName(bytes))).toEqual(bytes);
    expect(decodeName(Buffer.from(`${text}\ufffd`))).toBe(`${text}\ufffd`);
  };
  fc.assert(fc.property(fc.array(piece), fc.string({ unit: 'binary' }), check), { seed: 5, numRuns: 2000 });
});

test('the event loop turns while a large index is written and read', async () => {
  const entries = new Entries('sha256');
  const entry = {
    size: 1,
    ctimeMs: 1,
    mtimeMs: 1,
    ino: 1,
    kind: 'file',
    hash: sha256(''),
    racy: false,
    differs: false,
    origin: 0,
    date: 1,
  };
  for (let at = 0; at < 50_000; at++) entries.set(`d${at % 500}/${at}`, entry);
  let turns = 0;
  let timer = setImmediate(function turn() {
    turns++;
    timer = setImmediate(turn);
  });
  const copy = await runAsync(decode(await runAsync(encode({ entries, key: NO_KEY }, 'i')), 'i'));
  clearImmediate(timer);
  expect(copy.entries.get('d499/49999')).toEqual(entry);
  expect(turns).toBeGreaterThanOrEqual(15);
});
