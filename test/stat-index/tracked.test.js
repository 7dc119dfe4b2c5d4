// No ignore rule hides a file that git tracks: `gitignore: true` lists what `git ls-files -co --exclude-standard` does.
import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { host } from '../../lib/io/system.ts';
import { readObject } from '../../lib/scan/git/objects.ts';
import { runSync } from '../../lib/tasks/task.ts';
import { scratch } from '../support/scratch.js';
import { override } from '../support/seam.js';
import { GITS, open, useGit } from './git-oracle.js';
import { CLEAN, changes, put } from './support.js';

const FILES = {
  '.gitignore': '*.log\nout/\n',
  'a.log': '1',
  'b.log': '1',
  'out/d/é': '1',
  'out/d/no': '1',
  'out/e/no': '1',
  'src/a': '1',
};
const KEPT = ['.gitignore', 'a.log', 'out/d/é', 'src/a'];

describe.each(GITS)('$name', (oracle) => {
  const { git, listed, repository } = useGit(oracle);
  function tracking(...flags) {
    const root = repository(FILES, ...flags);
    git(root, 'add', '-f', ...KEPT);
    return root;
  }
  /** Gives the files on disk that git lists, once the index has been found to agree. */
  function agreed(root) {
    const found = open(root).statusSync().added;
    expect(found).toEqual(listed(root, '-co', '--exclude-standard').filter((path) => fs.existsSync(join(root, path))));
    return found;
  }

  test.for([
    ['2', 'sha1'],
    ['3', 'sha1'],
    ['4', 'sha1'],
    ['2', 'sha256'],
    ['4', 'sha256'],
  ])('in an index of version %s with %s, whole or split', ([version, hash]) => {
    const root = tracking(`--object-format=${hash}`);
    const many = Array.from({ length: 200 }, (_, at) => `many/${at + 100}.log`);
    for (const path of many) put(root, path, '');
    git(root, 'add', '-f', 'many');
    if (version === '3') git(root, 'add', '-fN', 'b.log');
    git(root, 'config', 'splitIndex.maxPercentChange', '100');
    git(root, 'update-index', '--index-version', version);
    expect(fs.readFileSync(join(root, '.git/index')).readUInt32BE(4)).toBe(Number(version));
    expect(agreed(root)).toEqual(expect.arrayContaining(KEPT));
    git(root, 'update-index', '--split-index');
    git(root, 'rm', '-q', '--cached', ...many.slice(10, 150), many[170]);
    put(root, 'a.log', '2');
    git(root, 'add', '-f', 'a.log', 'out/e/no');
    expect(fs.readFileSync(join(root, '.git/index')).includes('link')).toBe(true);
    expect(agreed(root).filter((path) => many.includes(path))).toHaveLength(59);
  });

  test('edits and removals are reported, and a watched index follows what git begins to track', async () => {
    const root = tracking();
    const index = open(root);
    index.recordSync();
    const watcher = await index.watch();
    onTestFinished(() => watcher.close());
    put(root, 'out/d/é', '2');
    git(root, 'rm', '-qf', 'a.log');
    git(root, 'add', '-f', 'out/e/no');
    const expected = { added: ['out/e/no'], modified: ['out/d/é'], removed: ['a.log'] };
    expect([watcher.isLive, await index.status(), await index.record()]).toEqual([true, expected, expected]);
    git(root, 'rm', '-qrf', '--cached', 'out');
    expect(await index.status()).toEqual(CLEAN);
    fs.rmSync(join(root, 'out/e'), { recursive: true });
    expect(await index.status()).toEqual(changes({ removed: ['out/e/no'] }));
    expect(await index.forgetIgnored()).toEqual(['out/d/é', 'out/e/no']);
  });

  test('a root that is ignored shows what git tracks in it, and says why if that is nothing', () => {
    const root = tracking();
    expect(agreed(join(root, 'out'))).toEqual(['d/é']);
    for (const scan of ['statusSync', 'recordSync']) {
      expect(() => open(join(root, 'out/e'))[scan]()).toThrow(`repository at '${root}' ignores '${root}/out/e'`);
    }
    expect(open(join(root, 'out/e'), { include: 'no' }).statusSync().added).toEqual(['no']);
  });

  test('a submodule in an ignored folder is entered, and any other repository there is not', () => {
    const root = tracking();
    for (const folder of ['out/e', 'out/other']) {
      put(root, `${folder}/file`, '');
      git(join(root, folder), 'init', '-q');
      git(join(root, folder), 'commit', '--allow-empty', '-m', 'one');
    }
    git(root, 'add', '-f', 'out/e');
    expect(open(root).statusSync('out').added).toEqual(['out/d/é', 'out/e/file', 'out/e/no']);
  });

  test("a hook's own index counts, and so does folded case", () => {
    const root = tracking();
    vi.stubEnv('GIT_INDEX_FILE', '.git/next');
    git(root, 'add', '-f', 'b.log');
    expect(agreed(root)).toEqual(['.gitignore', 'b.log', 'src/a']);
    git(root, 'config', 'core.ignoreCase', 'true');
    fs.renameSync(join(root, 'b.log'), join(root, 'B.log'));
    expect(open(root).statusSync().added).toContain('B.log');
  });

  test.for(['--no-sparse-index', '--sparse-index'])('a .gitignore that is not checked out still holds (%s)', (flag) => {
    const root = repository({ 'in/a': '', 'far/.gitignore': '*.log', 'far/d/.gitignore': 'x', 'far/d/a.log': '' });
    git(root, 'add', '-f', '.');
    git(root, 'commit', '-m', 'one');
    git(root, 'sparse-checkout', 'set', '--cone', flag, 'in');
    expect(fs.readFileSync(join(root, '.git/index')).includes('sdir')).toBe(flag === '--sparse-index');
    for (const name of ['a.log', 'b.log', 'x', 'y']) put(root, `far/d/${name}`, '');
    expect(agreed(root)).toEqual(['far/d/a.log', 'far/d/y', 'in/a']);
    git(root, 'gc', '-q');
    expect(open(join(root, 'far/d')).statusSync().added).toEqual(['a.log', 'y']);
  });

  test.for(['true', 'false'])(
    'objects are read from chains of deltas, and from alternates (by offset: %s)',
    (byOffset) => {
      const root = repository();
      const texts = [1, 2, 3, 4, 5].map((n) =>
        Array.from({ length: 9000 }, (_, at) => (at % 999 < n ? `edit ${n}` : `line ${at}`)).join('\n'),
      );
      texts.forEach((text, at) => void put(root, `${at}`, text));
      git(root, 'add', '.');
      git(root, 'commit', '-m', 'one');
      git(root, '-c', `repack.useDeltaBaseOffset=${byOffset}`, 'repack', '-adq');
      expect(String(git(root, 'cat-file', '--batch-all-objects', '--batch-check=%(deltabase)'))).toMatch(/[1-9]/);
      const borrower = scratch({ 'info/alternates': `${root}/.git/objects\n` });
      const ids = String(git(root, 'hash-object', '0', '1', '2', '3', '4'))
        .trim()
        .split('\n');
      expect(ids.map((id) => String(runSync(readObject(borrower, id))))).toEqual(texts);
      expect(runSync(readObject(borrower, '1'.repeat(40)))).toBeUndefined();
    },
  );
});

describe('with any git', () => {
  const { git, repository } = useGit(GITS[0]);

  test('an index that is cut short or of a later version is refused, and never passes for an empty one', () => {
    const root = repository(FILES);
    git(root, 'add', '-f', ...KEPT);
    const whole = fs.readFileSync(join(root, '.git/index'));
    const statusWith = (bytes) => () => [put(root, '.git/index', bytes), open(root).statusSync()];
    for (let length = 0; length < whole.length; length += 7)
      expect(statusWith(whole.subarray(0, length))).toThrow(/is damaged/);
    expect(statusWith(Buffer.from(whole).fill(5, 7, 8))).toThrow(/has version 5/);
  });

  test('on macOS alone, core.precomposeUnicode composes the names on disk', () => {
    const name = 'é'.normalize('NFD');
    const root = repository({ '.gitignore': 'é', [name]: '' });
    git(root, 'config', 'core.precomposeUnicode', 'true');
    expect(open(root).statusSync().added).toEqual(['.gitignore', name]);
    override(host, { platform: 'darwin' });
    expect(open(root).statusSync().added).toEqual(['.gitignore']);
  });

  test('an edited .gitignore holds at the next scan, and what it now hides keeps its record', () => {
    const root = repository({ 'd/.gitignore': 'x', 'd/a': '1', 'd/x': '1' });
    const index = open(root);
    index.recordSync();
    put(root, 'd/.gitignore', 'a');
    put(root, 'd/a', '2');
    expect(index.recordSync()).toStrictEqual(changes({ added: ['d/x'], modified: ['d/.gitignore'] }));
    expect([index.statusSync(), index.paths().length, index.forgetIgnoredSync()]).toStrictEqual([CLEAN, 3, ['d/a']]);
  });
});
