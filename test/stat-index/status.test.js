import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { StatIndex } from 'exactfs';
import { describe, expect, test, vi } from 'vitest';
import { modes } from '../support/modes.js';
import { needs } from '../support/needs.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { recordCalls } from '../support/seam.js';
import { CLEAN, changes, nextTick, put, recorded, sha256 } from './support.js';

describe.each(modes)('$name', ({ call, sync }) => {
  test('everything is added until it is recorded, and looking writes nothing', async () => {
    const root = scratch({ b: '1', 'a/z': '2', 'a.txt': '3' });
    const index = await call(StatIndex, 'open', root);
    const all = changes({ added: ['a.txt', 'a/z', 'b'] });
    expect(await call(index, 'status')).toStrictEqual(all);
    expect(index.counters.filesRead).toBe(0);
    expect(await call(index, 'record')).toStrictEqual(all);
    expect(await call(index, 'status')).toStrictEqual(CLEAN);
    expect(fs.readdirSync(root).sort()).toEqual(['a', 'a.txt', 'b']);
    expect(index.paths()).toEqual(all.added);
    expect(index.entry('a/z')).toStrictEqual({ path: 'a/z', kind: 'file', size: 1, hash: sha256('2') });
    expect(index.entry('a')).toBeUndefined();
  });

  test('a change is reported, across saves, until record accepts it', async () => {
    const { root, index, reopen } = await recorded(call, { same: 'old', gone: 'x', 'deep/er/gone': 'x' });
    put(root, 'same', 'new');
    put(root, 'fresh', 'x');
    fs.rmSync(join(root, 'gone'));
    fs.rmSync(join(root, 'deep'), { recursive: true });
    const expected = { added: ['fresh'], modified: ['same'], removed: ['deep/er/gone', 'gone'] };
    expect(await call(index, 'status')).toStrictEqual(expected);
    await call(index, 'save');
    const next = await reopen();
    expect(await call(next, 'status')).toStrictEqual(expected);
    expect(next.entry('same').hash).toBe(sha256('old'));
    expect(await call(next, 'record')).toStrictEqual(expected);
    expect(await call(next, 'status')).toStrictEqual(CLEAN);
    expect(next.entry('same').hash).toBe(sha256('new'));
  });

  test('a clean tree costs one readdir of the root and one lstat a name, and saving it one stat', async () => {
    const { reopen } = await recorded(call, { a: '1', 'd/b': '2', 'd/c': '3' });
    const index = await reopen();
    const names = recordCalls();
    expect(await call(index, 'status')).toStrictEqual(CLEAN);
    expect(names.splice(0)).toEqual(['stat', 'statfs', 'readdir', ...Array(5).fill('lstat')]);
    await call(index, 'save');
    expect(names).toEqual(['stat']);
  });

  test('a small file costs four calls to hash, after one probe for the whole scan', async () => {
    const index = await call(StatIndex, 'open', scratch({ a: '1', b: '2', c: '3' }));
    const names = recordCalls();
    await call(index, 'record');
    expect(names.slice(6, 12)).toEqual(['open', 'fstat', 'ftruncate', 'fstat', 'close', 'unlink']);
    expect(names.slice(12).sort()).toEqual(['close', 'fstat', 'open', 'read'].flatMap((name) => [name, name, name]));
    expect(index.counters).toEqual({ filesRead: 3, bytesRead: 3 });
  });

  test.each([
    ['touched', 'old', CLEAN],
    ['edited to the same size', 'new', changes({ modified: ['a'] })],
  ])('a file that was %s is read once, and not again after a save', async (_, content, expected) => {
    const { root, index, reopen } = await recorded(call, { a: 'old', b: 'other' });
    put(root, 'a', content);
    nextTick();
    expect([await call(index, 'status'), index.counters.filesRead]).toStrictEqual([expected, 1]);
    await call(index, 'save');
    const next = await reopen();
    expect([await call(next, 'status'), next.counters.filesRead]).toStrictEqual([expected, 0]);
  });

  test('an edit that is undone is clean again', async () => {
    const { root, index } = await recorded(call, { a: 'old' });
    put(root, 'a', 'new');
    nextTick();
    expect((await call(index, 'status')).modified).toEqual(['a']);
    put(root, 'a', 'old');
    expect(await call(index, 'status')).toStrictEqual(CLEAN);
  });

  test('an edit that puts the old mtime back is found', async () => {
    const root = scratch({ a: 'old' });
    fs.utimesSync(join(root, 'a'), 1e9, 1e9);
    const { index } = await recorded(call, root);
    put(root, 'a', 'new');
    fs.utimesSync(join(root, 'a'), 1e9, 1e9);
    expect((await call(index, 'status')).modified).toEqual(['a']);
  });

  test('a changed size, an executable bit and an empty file need no read', async () => {
    runsOn('posix');
    const { root, index } = await recorded(call, { grown: '1', emptied: '1', filled: '', empty: '', run: '1' });
    put(root, 'grown', '12');
    put(root, 'emptied', '');
    put(root, 'filled', '1');
    put(root, 'empty', '');
    fs.chmodSync(join(root, 'run'), 0o755);
    expect(await call(index, 'status')).toStrictEqual(changes({ modified: ['emptied', 'filled', 'grown', 'run'] }));
    expect(index.counters.filesRead).toBe(0);
    await call(index, 'record');
    expect([index.entry('run').kind, index.entry('emptied').hash]).toEqual(['executable', sha256('')]);
  });

  test('other mode bits are no change', async () => {
    runsOn('posix');
    const { root, index } = await recorded(call, { a: '1' });
    fs.chmodSync(join(root, 'a'), 0o600);
    expect(await call(index, 'status')).toStrictEqual(CLEAN);
  });

  test('a moved tree needs no read, and a copied one a single read of each file', async () => {
    const { root } = await recorded(call, { 'in/a': '1', 'in/b': '2' });
    const place = scratch();
    fs.cpSync(root, join(place, 'copied'), { recursive: true });
    fs.renameSync(root, join(place, 'moved'));
    nextTick();
    const reads = [];
    for (const name of ['moved', 'copied', 'copied']) {
      const index = await call(StatIndex, 'open', join(place, name));
      expect(await call(index, 'status')).toStrictEqual(CLEAN);
      await call(index, 'save');
      reads.push(index.counters.filesRead);
    }
    expect(reads).toEqual([0, 2, 0]);
  });

  test('symlinks are recorded by their text and never followed', async () => {
    const root = scratch({ 'd/a': '1', plain: 'd/a' });
    const link = (text, name) => {
      fs.rmSync(join(root, name), { force: true });
      fs.symlinkSync(text, join(root, name));
    };
    link('d', 'folder');
    link('d/a', 'file');
    link('nowhere', 'dangling');
    link('loop', 'loop');
    const { index } = await recorded(call, root);
    expect(index.paths()).toEqual(['d/a', 'dangling', 'file', 'folder', 'loop', 'plain']);
    expect(index.entry('file')).toEqual({ path: 'file', kind: 'symlink', size: 3, hash: sha256('d/a') });
    put(root, 'd/a', '2');
    link('NOWHERE', 'dangling');
    link('d/a', 'plain');
    expect((await call(index, 'status')).modified).toEqual(['d/a', 'dangling', 'plain']);
    expect(await call(index, 'record', ['folder/a', 'loop/a/b'])).toStrictEqual(
      changes({ unknown: ['folder/a', 'loop/a/b'] }),
    );
  });

  test.each([[undefined], [['x', 'y']]])(
    'a file may become a folder, and a folder a file (paths: %j)',
    async (paths) => {
      const { root, index } = await recorded(call, { x: '1', 'y/in': '2' });
      fs.rmSync(join(root, 'x'));
      fs.rmSync(join(root, 'y'), { recursive: true });
      put(root, 'x/in', '1');
      put(root, 'y', '2');
      expect(await call(index, 'record', paths)).toStrictEqual(
        changes({ added: ['x/in', 'y'], removed: ['x', 'y/in'] }),
      );
      expect(index.paths()).toEqual(['x/in', 'y']);
    },
  );

  test('a FIFO is skipped, and a file that becomes one is removed', async (context) => {
    runsOn('posix');
    needs(context, 'mkfifo');
    const { root, index } = await recorded(call, { a: '1' });
    fs.rmSync(join(root, 'a'));
    execFileSync('mkfifo', ['a', 'pipe'], { cwd: root });
    expect(await call(index, 'record')).toStrictEqual(changes({ removed: ['a'] }));
    await expect(call(index, 'read', 'pipe')).rejects.toMatchObject({ code: 'EXACTFS_NOT_A_FILE' });
  });

  test('odd names survive a save, and bytes that are not UTF-8 stay apart', async (context) => {
    needs(context, 'linux');
    const names = ['line\nbreak', '__proto__', '\ufeffbom', '\ufffd', 'back\\slash', '...', ' ', '💾', 'file:x'];
    const root = scratch(Object.fromEntries(names.map((name) => [name, 'x'])));
    const raw = (latin1) => Buffer.from(`${root}/${latin1}`, 'latin1');
    fs.mkdirSync(raw('d\xe9'));
    for (const name of ['\xff', '\xfe', 'd\xe9/\xc3\xa9\xc3', '\xed\xb3\xbf']) fs.writeFileSync(raw(name), 'x');
    const { index } = await recorded(call, root);
    const escaped = ['\udcff', '\udcfe', 'd\udce9/é\udcc3', '\udced\udcb3\udcbf'];
    expect(index.paths()).toEqual([...names, ...escaped].sort());
    expect([await call(index, 'status'), index.counters.filesRead]).toStrictEqual([CLEAN, 0]);
    fs.writeFileSync(raw('\xfe'), 'y');
    expect(await call(index, 'status')).toStrictEqual(changes({ modified: ['\udcfe'] }));
    expect(String((await call(index, 'read', '\udcfe')).content)).toBe('y');
    expect(await call(index, 'record', ['\udcfe'])).toStrictEqual(changes({ modified: ['\udcfe'] }));
  });

  test('given paths are checked without a walk', async () => {
    const { root, index } = await recorded(call, { 'd/a': '1', 'd/b': '1', 'd/c': '1', 'e/f': '1' });
    for (const path of ['d/a', 'd/b', 'd/new']) put(root, path, 'longer');
    fs.rmSync(join(root, 'd/c'));
    fs.rmSync(join(root, 'e'), { recursive: true });
    const names = recordCalls();
    const found = await call(index, 'status', ['d/a', 'd/c', 'd/new', 'e/f']);
    expect(found).toStrictEqual({ added: ['d/new'], modified: ['d/a'], removed: ['d/c', 'e/f'] });
    expect(names.sort()).toEqual([...Array(5).fill('lstat'), 'stat', 'statfs']);
  });

  test('a given path that is neither on disk nor recorded is listed, and only then is there such a key', async () => {
    const { root, index } = await recorded(call, { a: '1', 'd/e/gone': '1', 'x.log': '1' }, { ignore: ['*.log'] });
    fs.rmSync(join(root, 'd'), { recursive: true });
    fs.mkdirSync(join(root, 'empty'));
    const known = ['a', 'd', 'd/e/gone', 'empty', 'x.log', '.'];
    const unknown = ['*.js', 'a/below', 'd/typo', 'y.log'];
    const removed = ['d/e/gone'];
    expect(await call(index, 'status', known)).toStrictEqual(changes({ removed }));
    expect(await call(index, 'status', [...known, ...unknown])).toStrictEqual(changes({ removed, unknown }));
    expect(await call(index, 'record', unknown)).toStrictEqual(changes({ unknown: unknown.toSorted() }));
  });

  test('every spelling of a path names the same entry', async () => {
    runsOn('linux');
    const { root, index } = await recorded(call, { 'd/é': '1', a: '1' });
    const spellings = ['d/é', './d/é', 'd//é', 'd/./é', 'd/é/', 'x/../d/é', 'd/\udcc3\udca9', join(root, 'd/é')];
    expect(spellings.map((path) => index.entry(path)?.path)).toEqual(spellings.map(() => 'd/é'));
    expect(() => index.entry('/a')).toThrow('outside');
  });

  test('paths may be Buffers, and an unknown option gives a warning', async () => {
    const root = scratch({ a: '1', b: '2' });
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const [open, accept, save] = ['gitIgnore', 'metta', 'fsnyc'].map((name) => ({ [name + Number(sync)]: true }));
    const index = await call(StatIndex, 'open', Buffer.from(root), open);
    await call(index, 'accept', await call(index, 'read', Buffer.from('a')), accept);
    await call(index, 'save', save);
    expect(await call(index, 'status', Buffer.from('b'))).toStrictEqual(changes({ added: ['b'] }));
    expect(warn.mock.calls.map(([text]) => text.split(' ').at(-1))).toEqual(["'gitignore'", "'meta'", "'fsync'"]);
    warn.mockRestore();
  });

  test('record of some paths leaves the others reported', async () => {
    const { root, index } = await recorded(call, { 'd/a': '1', 'd/gone': '1', da: '1' });
    for (const path of ['d/a', 'd/e/new', 'da']) put(root, path, '2');
    fs.rmSync(join(root, 'd/gone'));
    expect(await call(index, 'record', [])).toStrictEqual(CLEAN);
    const accepted = await call(index, 'record', new Set(['d/', 'd/a', './d/e/../e']));
    expect(accepted).toStrictEqual({ added: ['d/e/new'], modified: ['d/a'], removed: ['d/gone'] });
    expect(await call(index, 'status')).toStrictEqual(changes({ modified: ['da'] }));
  });

  test('a path may be absolute or a URL, also through a link to the root', async () => {
    const root = scratch({ a: '1', b: '2', c: '3' });
    const alias = join(scratch(), 'alias');
    fs.symlinkSync(root, alias);
    const index = await call(StatIndex, 'open', pathToFileURL(alias));
    await call(index, 'record', [join(root, 'a'), join(alias, 'b')]);
    await call(index, 'record', pathToFileURL(join(alias, 'c')));
    expect(index.paths()).toEqual(['a', 'b', 'c']);
  });

  test('forget drops files and folders, which are then added', async () => {
    const { index, reopen } = await recorded(call, { a: '1', 'd/b': '2', 'd/e/c': '3', dd: '4' });
    await call(index, 'forget', ['a', 'd', 'never']);
    await call(index, 'save');
    expect(await call(await reopen(), 'status')).toStrictEqual(changes({ added: ['a', 'd/b', 'd/e/c'] }));
    await call(index, 'forget', '.');
    expect(index.paths()).toEqual([]);
  });

  test('a root that has gone is an error, not the removal of every file', async () => {
    const { root, index } = await recorded(call, { a: '1' });
    fs.rmSync(root, { recursive: true });
    await expect(call(index, 'record')).rejects.toMatchObject({ code: 'ENOENT', path: root });
    await expect(call(index, 'record', 'a')).rejects.toMatchObject({ code: 'ENOENT', path: root });
    fs.writeFileSync(root, '');
    await expect(call(index, 'record')).rejects.toMatchObject({ code: 'ENOTDIR', path: root });
    await expect(call(index, 'record', 'a')).rejects.toMatchObject({ code: 'ENOTDIR', path: root });
    expect(index.paths()).toEqual(['a']);
  });

  test('bad arguments are named, and record nothing', async () => {
    const root = scratch({ a: '1' });
    const refuses = (promise, code, text) =>
      expect(promise).rejects.toMatchObject({ code, message: expect.stringContaining(text) });
    const INVALID = 'EXACTFS_INVALID_ARGUMENT';
    await refuses(call(StatIndex, 'open', join(root, 'missing')), 'ENOENT', 'missing');
    await refuses(call(StatIndex, 'open', join(root, 'a')), 'ENOTDIR', join(root, 'a'));
    await refuses(call(StatIndex, 'open', root, { file: root }), 'EISDIR', root);
    await refuses(call(StatIndex, 'open', undefined), INVALID, 'root');
    await refuses(call(StatIndex, 'open', root, 'git'), INVALID, 'options');
    for (const [name, value] of Object.entries({
      hash: 'md5',
      ignore: [/x/],
      file: '',
      rebuild: 'no',
      key: 1,
      gitignore: 'yes',
      followSymlinks: 1,
    })) {
      await refuses(call(StatIndex, 'open', root, { [name]: value }), INVALID, name);
    }
    const index = await call(StatIndex, 'open', root);
    for (const paths of [null, 7, [7], '', ['a\0'], { paths: ['a'] }, Promise.resolve(['a']), /a/, Buffer.alloc(0)]) {
      await refuses(call(index, 'record', paths), INVALID, 'path');
    }
    await refuses(call(index, 'record', { onProgress: 1 }), INVALID, 'onProgress');
    await refuses(call(index, 'record', { signal: 1 }), INVALID, 'signal');
    await refuses(call(index, 'record', ['a', '../b']), 'EXACTFS_OUTSIDE_ROOT', '../b');
    await refuses(call(index, 'record', `${root}-sibling`), 'EXACTFS_OUTSIDE_ROOT', 'sibling');
    await refuses(call(index, 'record', 'a/'.repeat(3000)), 'EXACTFS_LIMIT', '2048');
    await refuses(call(index, 'forget'), INVALID, 'paths');
    await refuses(call(index, 'save', { fsync: 'yes' }), INVALID, 'fsync');
    expect([index.paths(), fs.readdirSync(root)]).toEqual([[], ['a']]);
  });
});

test('async calls on one index run in the order in which they were made', async () => {
  const index = await StatIndex.open(scratch({ a: '1', b: '2' }));
  const pending = Promise.all([index.record(), index.forget('a'), index.status()]);
  expect(() => index.statusSync()).toThrow(expect.objectContaining({ code: 'EXACTFS_NOT_SYNC' }));
  expect((await pending)[2]).toStrictEqual(changes({ added: ['a'] }));
});

test.each(modes)('thousands of files are all found, in order and each with its own hash ($name)', async ({ call }) => {
  const paths = Array.from({ length: 4500 }, (_, at) => `${['b', 'a-z', 'a'][at % 3]}/${at}`);
  const index = await call(StatIndex, 'open', scratch(Object.fromEntries(paths.map((path) => [path, path]))));
  expect((await call(index, 'record')).added).toEqual(paths.sort());
  expect(paths.map((path) => index.entry(path).hash)).toEqual(paths.map(sha256));
});
