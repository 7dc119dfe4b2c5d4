import fs from 'node:fs';
import { join } from 'node:path';
import { acquireLock, StatIndex, updateFile } from 'exactfs';
import { describe, expect, test } from 'vitest';
import { tempPathBeside } from '../../lib/io/temp-names.ts';
import { modes } from '../support/modes.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { CLEAN, changes, put, recorded } from './support.js';

const tree = (...paths) => scratch(Object.fromEntries(paths.map((path) => [path, 'x'])));

describe.each(modes)('$name', ({ call }) => {
  const added = async (root, options, paths) =>
    (await call(await call(StatIndex, 'open', root, options), 'status', paths)).added;

  test.each([[undefined], [['*.log']], [() => false]])(
    'repositories and our own files are left out (%o)',
    async (ignore) => {
      const own = ['s/i', 's/i.lock', 's/i.lock.break', 's/i.lock.break.break'];
      const root = tree('.git/HEAD', 'sub/.git', '.hg/x', '.gitignore', 'i', 's/i2', ...own);
      fs.writeFileSync(tempPathBeside(join(root, 'any')), 'x');
      expect(await added(root, { file: join(root, 's/i'), ignore, rebuild: true })).toEqual([
        '.gitignore',
        'i',
        's/i2',
      ]);
    },
  );

  test('an index that is reached through a link is left out under both names', async () => {
    const root = tree('a');
    fs.symlinkSync('real', join(root, '.exactfs-index'));
    const { index } = await recorded(call, root);
    expect([index.paths(), await call(index, 'status')]).toStrictEqual([['a'], CLEAN]);
    expect(fs.lstatSync(join(root, 'real')).isFile()).toBe(true);
  });

  const LINES = ['*.log', '# note', '!keep.log', '/top', 'build/', '', '!.hg'];
  test.each([
    ['a list', LINES],
    ['a text', LINES.join('\n')],
    ['a text with a BOM and CRLF', `\ufeff${LINES.join('\r\n')}\r\n`],
    ['several such texts', ['\ufeff/top\r\nbuild/\r\n', '\ufeff*.log\r\n!keep.log\r', '!.hg']],
  ])('patterns are read as gitignore from %s', async (_, ignore) => {
    const kept = ['...', '.hg/x', 'A.LOG', 'd/build', 'd/keep.log', 'd/top'];
    const left = ['a.log', 'd/line\nbreak.log', 'top', 'build/keep.log'];
    const root = tree(...kept, ...left);
    expect(await added(root, { ignore })).toEqual(kept);
    expect(await added(root, { ignore }, [...kept, ...left])).toEqual(kept);
  });

  test.each([
    [['*', '!*/', '!*.json'], ['d/a.json']],
    [['/*', '!/.*'], []],
    [
      ['!*', '!/.hg/'],
      ['.hg/a.json', 'd/a.json'],
    ],
    [['!**/.hg '], ['.hg/a.json', 'd/.hg/a.json', 'd/a.json']],
    [
      ['!.hg', 'd/.h*'],
      ['.hg/a.json', 'd/a.json'],
    ],
  ])('only a pattern that names a repository folder takes it back (%j)', async (ignore, kept) => {
    const all = ['.git', '.hg', '.exactfs', 'd', 'd/.hg'].map((folder) => `${folder}/a.json`);
    const root = tree(...all);
    expect([await added(root, { ignore }), await added(root, { ignore }, all)]).toEqual([kept, kept]);
  });

  test('a function is asked about files and folders, and about nothing below an ignored folder', async () => {
    const asked = new Set();
    const ignore = (path, isFolder) => {
      asked.add(`${path} ${isFolder}`);
      return path === 'skip';
    };
    const root = tree('d/a', 'skip/in/b');
    expect(await added(root, { ignore })).toEqual(['d/a']);
    expect(await added(root, { ignore }, ['skip/in/b'])).toEqual([]);
    expect([...asked].sort()).toEqual(['d true', 'd/a false', 'skip true']);
  });

  test('a function that throws, or gives a promise, ends the scan', async () => {
    const root = tree('d/a');
    const error = Object.assign(new Error('mine'), { code: 'EACCES' });
    const ignore = (_path, isFolder) => {
      if (!isFolder) throw error;
    };
    await expect(added(root, { ignore })).rejects.toBe(error);
    await expect(added(root, { ignore: async () => false })).rejects.toMatchObject({
      code: 'EXACTFS_INVALID_ARGUMENT',
    });
  });

  test('a recorded file that is now ignored is not reported, and keeps its record', async () => {
    const { root, reopen } = await recorded(call, { 'a.log': '1', 'gone.log': '1', 'out/d/b': '1' });
    put(root, 'a.log', '22');
    fs.rmSync(join(root, 'gone.log'));
    const index = await reopen({ ignore: ['*.log', 'out/'] });
    expect(await call(index, 'record')).toStrictEqual(CLEAN);
    await call(index, 'save');
    expect(await call(await reopen(), 'status')).toStrictEqual(changes({ modified: ['a.log'], removed: ['gone.log'] }));
    expect(await call(index, 'forgetIgnored')).toEqual(['a.log', 'gone.log', 'out/d/b']);
    expect(index.paths()).toEqual([]);
  });

  test('patterns match bytes, as those of git do', async () => {
    runsOn('linux');
    const root = tree('a.txt', 'é.txt', 'é.md', '中.js');
    fs.writeFileSync(Buffer.from(`${root}/\xe9.txt`, 'latin1'), 'x');
    fs.writeFileSync(Buffer.from(`${root}/caf\xe9`, 'latin1'), 'x');
    expect(await added(root, { ignore: ['?.txt', '??.md', '[中].js', 'caf\udce9'] })).toEqual(['é.txt', '中.js']);
  });

  test('a pattern of many stars does not hang a scan', async () => {
    const root = tree('a'.repeat(200));
    expect(await added(root, { ignore: [`${'*a'.repeat(40)}[b]`, `${'**/'.repeat(40)}[b]`] })).toHaveLength(1);
  });

  test.each([{}, { followSymlinks: true }])('held locks are never reported, but yarn.lock is (%o)', async (options) => {
    const root = tree('d/data', 'yarn.lock');
    const locks = [
      await acquireLock(join(root, 'busy')),
      await acquireLock(join(root, 'in-use'), { shared: true }),
      await acquireLock(join(root, 'b.lock'), { protocol: 'heartbeat' }),
    ];
    fs.symlinkSync('elsewhere:1', join(root, 'older.lock'));
    await updateFile(join(root, 'd/data'), async () => {
      expect(fs.readdirSync(join(root, 'd')).length).toBeGreaterThan(1);
      expect(await added(root, options)).toEqual(['d/data', 'yarn.lock']);
      expect(await added(root, options, ['busy', 'in-use', 'yarn.lock'])).toEqual(['yarn.lock']);
    });
    for (const lock of locks) await lock.release();
  });
});
