// Libraries that take an `fs`, as they are published, working on a draft.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { FileStore } from 'exactfs';
import glob from 'fast-glob';
import git from 'isomorphic-git';
import { expect, test } from 'vitest';
import { needs } from '../../support/needs.js';
import { scratch } from '../../support/scratch.js';
import { treeOnDisk } from '../../support/tree-on-disk.js';

test('fast-glob finds what the draft has, in each of its forms', async () => {
  const root = scratch({ 'lib/a.ts': '', 'lib/gone.ts': '', 'lib/deep/b.ts': '', 'readme.md': '' });
  await new FileStore(root).transaction(async (tr) => {
    await tr.rename('lib', 'src');
    await tr.remove('src/gone.ts');
    await tr.write('src/new.ts', 'four');
    await tr.symlink('src/deep', 'link');
    const options = { cwd: root, fs: tr.fs, dot: true };
    const all = ['link/b.ts', 'readme.md', 'src/a.ts', 'src/deep/b.ts', 'src/new.ts'];
    expect((await glob('**', options)).sort()).toEqual(all);
    expect(glob.sync('**', options).sort()).toEqual(all);
    expect((await glob.stream('**', options).toArray()).sort()).toEqual(all);
    const found = await glob(['src/new.ts', 'lib/a.ts'], { ...options, stats: true });
    expect(found).toMatchObject([{ path: 'src/new.ts', stats: { size: 4 } }]);
  });
});

const author = { name: 'test', email: 'test@example.com' };

async function commitTwice(tr, dir) {
  const repo = { fs: tr.fs, dir };
  await git.init({ ...repo, defaultBranch: 'main' });
  await git.add({ ...repo, filepath: '.' });
  await git.commit({ ...repo, author, message: 'first' });
  await git.branch({ ...repo, ref: 'old' });
  // Of the same size and in the same second, so only the inode number tells.
  for (const text of ['two', 'TWO']) {
    await tr.write('a', text);
    expect(await git.status({ ...repo, filepath: 'a' })).toBe('*modified');
    await git.add({ ...repo, filepath: 'a' });
  }
  await git.commit({ ...repo, author, message: 'second' });
  await git.checkout({ ...repo, ref: 'old' });
  expect(await tr.read('a', 'utf8')).toBe('one');
  await git.checkout({ ...repo, ref: 'main' });
}

test('isomorphic-git makes a repository that git accepts, or none', async (context) => {
  needs(context, 'git');
  const root = scratch({ a: 'one', 'd/b': 'b' });
  fs.symlinkSync('a', join(root, 'link'));
  const [store, before] = [new FileStore(root, { fsync: false }), treeOnDisk(root)];
  await store.transaction((tr) => commitTwice(tr, root), { dryRun: true });
  expect(treeOnDisk(root)).toEqual(before);
  await store.transaction((tr) => commitTwice(tr, root));
  const run = (...args) => execFileSync('git', args, { cwd: root, encoding: 'utf8' });
  expect(run('log', '--format=%s')).toBe('second\nfirst\n');
  expect(run('status', '--porcelain') + run('fsck', '--strict', '--no-dangling')).toBe('');
  expect(run('show', 'HEAD:a')).toBe('TWO');
});

/** The compiler as it is published, loaded so that its `require('fs')` gives `given`. */
function typescriptOn(given) {
  const require = process.getBuiltinModule('node:module').createRequire(import.meta.url);
  const path = require.resolve('typescript-5');
  const module = { exports: {} };
  const load = new Function('module', 'require', '__filename', '__dirname', fs.readFileSync(path, 'utf8'));
  load(module, (name) => (name === 'fs' ? given : require(name)), path, join(path, '..'));
  return module.exports;
}

test("the TypeScript compiler's host checks a draft and emits into it", async () => {
  const compilerOptions = { outDir: 'out', strict: true, types: [], lib: ['es5'], skipLibCheck: true };
  const root = scratch({
    'tsconfig.json': JSON.stringify({ compilerOptions, include: ['src'] }),
    'src/main.ts': "import { n } from './n';\nexport const fixed: string = n.toFixed();\n",
    'src/broken.ts': 'export const = ;',
  });
  await new FileStore(root).transaction(async (tr) => {
    const ts = typescriptOn(tr.fs);
    const compile = () => {
      const { config } = ts.readConfigFile(join(root, 'tsconfig.json'), ts.sys.readFile);
      const { fileNames, options } = ts.parseJsonConfigFileContent(config, ts.sys, root);
      return ts.createProgram(fileNames, options, ts.createCompilerHost(options));
    };
    const problems = (program) => ts.getPreEmitDiagnostics(program).map(({ code }) => code);
    await tr.remove('src/broken.ts');
    expect(problems(compile())).toEqual([2307]);
    await tr.write('src/n.ts', 'export const n = 1;\n');
    const program = compile();
    expect(problems(program)).toEqual([]);
    program.emit();
    expect(fs.existsSync(join(root, 'out'))).toBe(false);
  });
  expect(fs.readdirSync(join(root, 'out'))).toEqual(['main.js', 'n.js']);
  expect(fs.readFileSync(join(root, 'out/n.js'), 'utf8')).toContain('exports.n = 1');
});
