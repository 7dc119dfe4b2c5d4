import fs from 'node:fs';
import { userInfo } from 'node:os';
import { join, relative } from 'node:path';
import fc from 'fast-check';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { encodeName } from '../../lib/io/raw-names.ts';
import { inChild } from '../support/processes.js';
import { scratch } from '../support/scratch.js';
import { GITS, open, useGit } from './git-oracle.js';
import { put } from './support.js';

const NAMES = [
  'a',
  'b',
  'ab',
  'A',
  'a.b',
  'é',
  '\udce9',
  'a b',
  'b ',
  '#',
  '!a',
  '[a]',
  '-',
  ']',
  '\\',
  '*',
  '1',
  'a\r',
];
const PARTS = [
  ...[
    'a',
    'a',
    'b',
    'b',
    'A',
    'é',
    '\udce9',
    '\udcc3',
    '.',
    ' ',
    '\\ ',
    '#',
    '\\#',
    '!',
    '\\!',
    '\\',
    '\\*',
    '\\A',
    '\r',
    '\0',
  ],
  ...['/', '/', '/', '\\/', '*', '*', '*', '**', '**/', '/**', '/**/', '***', '?', '??'],
  ...[
    '[',
    ']',
    '[ab]',
    '[!a]',
    '[^b]',
    '[a-b]',
    '[b-a]',
    '[A-B]',
    '[A]',
    '[]a]',
    '[a-]',
    '[-a]',
    '[é]',
    '[\\]]',
    '[a/]',
    '[+-\\]]',
  ],
  ...['[[:alpha:]]', '[[:upper:]]', '[[:punct:]1]', '[[:no:]]', '[[:a]', '[[:]', '[[:digit:]-b]'],
];

describe.each(GITS)('$name', (oracle) => {
  const { git, listed, repository } = useGit(oracle);
  const untracked = (root, how = '--exclude-standard') => listed(root, '-o', how);
  let home;
  beforeEach(() => {
    home = process.env.HOME;
  });

  test('over generated trees and rules, the same files are left out', async () => {
    const root = repository();
    const folders = ['', 'a/', 'b/', 'a/a/', 'a/b/', 'é/', 'a/b/A/', 'ab/', 'ab/b/'];
    for (const folder of folders) fs.mkdirSync(join(root, folder), { recursive: true });
    for (const folder of folders) {
      for (const name of NAMES) {
        if (!folders.includes(`${folder}${name}/`)) fs.writeFileSync(encodeName(`${root}/${folder}${name}`), '');
      }
    }
    const all = untracked(root);
    const line = fc
      .tuple(fc.constantFrom('', '', '!'), fc.array(fc.constantFrom(...PARTS), { minLength: 1, maxLength: 4 }))
      .map(([sign, parts]) => sign + parts.join(''))
      // Git 2.39 lets a double star span folders if it comes right after the plain start of a pattern.
      .filter((text) => oracle.isCurrent || !/^[^*?[\\]*[^*?[\\/]\*\*/.test(text.replace(/^!/, '')));
    const text = fc
      .tuple(fc.constantFrom('', '', '\ufeff'), fc.array(line, { maxLength: 8 }), fc.constantFrom('\n', '\r\n'))
      .map(([mark, lines, end]) => mark + lines.join(end));
    const sources = ['.gitignore', 'a/.gitignore', 'a/b/.gitignore', '.git/info/exclude'].map((path) =>
      join(root, path),
    );
    put(home, '.config/git/ignore', '');
    sources.push(join(home, '.config/git/ignore'));
    const index = open(root);
    const sizes = new Set();
    async function check(texts, ignoreCase, start, some) {
      for (const [at, path] of sources.entries()) fs.writeFileSync(path, encodeName(texts[at]));
      put(home, '.gitconfig', `[core]\nignoreCase = ${ignoreCase}\n`);
      const expected = untracked(root);
      sizes.add(expected.length);
      expect(index.statusSync().added).toEqual(expected);
      expect((await index.status(some)).added).toEqual(expected.filter((path) => some.includes(path)));
      const below = () => open(join(root, start)).statusSync().added;
      const ignoredFolders = listed(root, '-oi', '--directory', '--exclude-standard');
      try {
        expect(below()).toEqual(untracked(join(root, start)));
      } catch (error) {
        if (error.code !== 'EXACTFS_INVALID_ARGUMENT') throw error;
        expect(ignoredFolders.filter((folder) => start.startsWith(folder))).not.toEqual([]);
      }
      if (ignoreCase) return;
      const byOption = open(root, { gitignore: false, ignore: texts[0] }).statusSync().added;
      expect(byOption).toEqual(untracked(root, '--exclude-from=.gitignore'));
    }
    const inputs = [fc.tuple(...sources.map(() => text)), fc.boolean(), fc.constantFrom(...folders), fc.subarray(all)];
    await fc.assert(fc.asyncProperty(...inputs, check), { seed: 5, numRuns: Number(process.env.EXACTFS_RUNS ?? 80) });
    expect(sizes.size).toBeGreaterThan(30);
  }, 300_000);

  const USE = '[core]\nexcludesFile = ~/rules\n';

  test.for(
    Object.entries({
      'the system file': () => put(home, 'system', USE),
      XDG_CONFIG_HOME: () => [vi.stubEnv('XDG_CONFIG_HOME', join(home, 'x')), put(home, 'x/git/ignore', 'a')],
      'the XDG config': () => put(home, '.config/git/config', USE),
      GIT_CONFIG_GLOBAL: () => [vi.stubEnv('GIT_CONFIG_GLOBAL', join(home, 'g')), put(home, 'g', USE)],
      'the repository, over the user': (root) => [
        put(home, '.gitconfig', '[core]excludesfile=x'),
        git(root, 'config', 'core.excludesFile', '~/rules'),
      ],
      'a relative path': (root) => [put(root, '.git/r', 'a'), git(root, 'config', 'core.excludesFile', '.git/r')],
      'quotes, comments and CRLF': () => [
        put(home, 'a #b', 'a'),
        put(
          home,
          '.gitconfig',
          '\ufeff; c\r\n[a "]\\""]\r\n\tb\r\n[CORE] # c\r\n excludesfile = ~/a" #"\\\r\nb ; c\r\n',
        ),
      ],
      'the home of a named user': () => {
        const { username, homedir } = userInfo();
        put(home, '.gitconfig', `[core]\nexcludesFile = ~${username}/${relative(homedir, home)}/rules`);
      },
      ...(oracle.isCurrent && {
        'an optional file': () => put(home, '.gitconfig', '[core]\nexcludesFile = :(optional)~/rules'),
        'the default, for an optional file that is missing': () => [
          put(home, '.gitconfig', '[core]\nexcludesFile = b\nexcludesFile = :(optional)~/none'),
          put(home, '.config/git/ignore', 'a'),
        ],
        'worktree:': () => [
          put(home, '.gitconfig', '[includeIf "worktree:exactfs*"]\npath = yes'),
          put(home, 'yes', USE),
        ],
      }),
      'an include': () => [put(home, '.gitconfig', '[include]\npath = d/more'), put(home, 'd/more', USE)],
      ...Object.fromEntries(
        ['gitdir:exactfs*/', 'gitdir/i:EXACTFS*/.git', 'onbranch:work/', 'hasconfig:remote.*.url:/srv/**'].map(
          (condition) => [
            condition,
            (root) => {
              git(root, 'remote', 'add', 'origin', '/srv/some/where');
              put(
                home,
                '.gitconfig',
                `[includeIf "${condition}"]\npath = yes\n[includeIf "${condition}no"]\npath = no`,
              );
              put(home, 'yes', USE);
              put(home, 'no', '[core]\nexcludesFile = none');
            },
          ],
        ),
      ),
      ...Object.fromEntries(
        ['~', '.'].map((base) => [
          `gitdir:${base}/ in a home that is a link`,
          (root) => {
            const link = join(scratch(), 'home');
            fs.symlinkSync(home, link);
            vi.stubEnv('HOME', link);
            git(root, 'init', '--quiet', '--separate-git-dir', join(home, 'apart'));
            put(home, '.gitconfig', `[includeIf "gitdir:${base}/apart"]\npath = yes`);
            put(home, 'yes', USE);
          },
        ]),
      ),
      'the settings of a worktree': (root) => [
        git(root, 'config', 'extensions.worktreeConfig', 'true'),
        put(root, '.git/config.worktree', USE),
      ],
      GIT_CONFIG_COUNT: () =>
        Object.entries({ COUNT: '1', KEY_0: 'core.excludesFile', VALUE_0: '~/rules' }).map(([name, value]) =>
          vi.stubEnv(`GIT_CONFIG_${name}`, value),
        ),
      'git -c': () => vi.stubEnv('GIT_CONFIG_PARAMETERS', "'x.y'='it'\\''s' 'core.excludesFile'='~/rules'"),
      GIT_DIR: (root) => {
        fs.renameSync(join(root, '.git'), join(home, 'apart'));
        put(home, 'apart/info/exclude', 'a');
        vi.stubEnv('GIT_DIR', join(home, 'apart'));
        vi.stubEnv('GIT_WORK_TREE', root);
      },
    }),
  )('rules are found through %s', ([, setUp]) => {
    const root = repository({ a: '', b: '' });
    put(home, 'rules', 'a');
    setUp(root);
    expect([untracked(root), open(root).statusSync().added]).toEqual([['b'], ['b']]);
  });

  test('GIT_DIR alone makes the working folder the top, unless it names the repository that is there anyway', async () => {
    const root = repository({ '.gitignore': 'c', 'd/a': '', 'd/b': '', 'd/c': '' });
    const [other, cwd] = [repository(), join(root, 'd')];
    put(other, '.git/info/exclude', 'a');
    const added = ({ exactfs: { StatIndex } }, folder) => {
      process.chdir(folder);
      return StatIndex.openSync('.', { gitignore: true }).statusSync().added;
    };
    const usual = untracked(cwd);
    vi.stubEnv('GIT_DIR', join(other, '.git'));
    expect([untracked(cwd), await inChild(added, [cwd])]).toEqual(Array(2).fill(['b', 'c']));
    vi.stubEnv('GIT_DIR', join(root, '.git'));
    expect([usual, await inChild(added, [cwd])]).toEqual(Array(2).fill(['a', 'b']));
  });

  test('a linked worktree and a nested repository have their own rules, and a linked .gitignore has none', () => {
    const root = repository({ '.gitignore': 'b\n', 'l/a': '', rules: 'a' });
    fs.symlinkSync('../rules', join(root, 'l/.gitignore'));
    put(root, '.git/info/exclude', 'c');
    git(root, 'commit', '--allow-empty', '-m', 'first');
    git(root, 'worktree', 'add', 'linked');
    git(root, 'init', 'nested');
    for (const folder of ['linked', 'nested']) for (const name of ['b', 'c']) put(root, `${folder}/${name}`, '');
    const expected = untracked(root).flatMap((path) =>
      path.endsWith('/') ? untracked(join(root, path)).map((name) => path + name) : path,
    );
    expect(expected).toEqual(['.gitignore', 'l/.gitignore', 'l/a', 'linked/b', 'nested/b', 'nested/c', 'rules']);
    expect([open(root).statusSync().added, open(root).statusSync(expected).added]).toEqual([expected, expected]);
  });

  if (!oracle.isCurrent) return;

  test.for(['sha1', 'sha256'])('onbranch follows HEAD in reftables, with %s', (hash) => {
    const root = repository({ a: '', b: '' }, '--ref-format=reftable', `--object-format=${hash}`);
    put(home, '.gitconfig', '[includeIf "onbranch:work/"]\npath = yes');
    put(home, 'yes', USE);
    put(home, 'rules', 'a');
    const steps = [
      ['commit', '--allow-empty', '-m', 'one'],
      ['switch', '-c', 'other'],
      ['update-ref', 'AUTO_MERGE', 'HEAD'],
      ['switch', 'work/one'],
      ['update-ref', 'AUTO_MERGE', 'HEAD'],
      ['pack-refs'],
      ['switch', '--detach'],
    ];
    const seen = steps.map((step) => {
      git(root, ...step);
      expect(open(root).statusSync().added).toEqual(untracked(root));
      return untracked(root).join('');
    });
    expect(seen).toEqual(['b', 'ab', 'ab', 'b', 'b', 'b', 'ab']);
  });

  test('a double star within a name is a single one', () => {
    const root = repository({ '.gitignore': 'foo**/bar', foobar: '', 'foo/bar': '', 'foox/bar': '', 'foo/d/bar': '' });
    expect([untracked(root), open(root).statusSync().added]).toEqual(
      Array(2).fill(['.gitignore', 'foo/d/bar', 'foobar']),
    );
  });
});
