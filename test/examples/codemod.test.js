import fs from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { tree } from '../store/support/tree.js';
import { projectRoot, start } from '../support/processes.js';
import { scratch } from '../support/scratch.js';

const codemod = (...args) => start([process.execPath, 'build/examples/codemod/main.js', ...args]).ended;

/** A copy of proper-lockfile that can be loaded, with a source map and a file that is not UTF-8 added. */
function realPackage() {
  const root = scratch({
    'lib/lockfile.js.map': '{}',
    'test/old.js': Buffer.from("// caf\xe9\r\nrequire('../lib/adapter');", 'latin1'),
  });
  fs.cpSync(join(projectRoot, 'node_modules/proper-lockfile/'), root, { recursive: true });
  fs.rmSync(join(root, 'node_modules'), { recursive: true, force: true });
  fs.symlinkSync(join(projectRoot, 'node_modules'), join(root, 'node_modules'));
  return root;
}

test('a dry run shows what a real one does, the package still works, and each undo goes back one run', async () => {
  const root = realPackage();
  const original = tree(root);
  const planned = await codemod(root, 'lib', 'src', '--dry-run');
  expect(planned.stdout.trimEnd().split('\n')).toEqual([
    'modified "index.js"',
    'removed "lib/lockfile.js.map"',
    'renamed "src"',
    'modified "test/old.js"',
  ]);
  expect(tree(root)).toEqual(original);
  expect(await codemod(root, 'lib', 'src')).toEqual(planned);
  const moved = tree(root);
  expect([fs.existsSync(join(root, 'lib')), moved['test/old.js']]).toEqual([
    false,
    "// caf\xe9\r\nrequire('../src/adapter');",
  ]);
  expect(createRequire(import.meta.url)(root).checkSync(join(root, 'index.js'))).toBe(false);
  await codemod(root, 'src', 'source');
  expect([(await codemod(root, 'undo')).stdout, tree(root)]).toEqual(['undid: move src to source\n', moved]);
  expect([(await codemod(root, 'undo')).stdout, tree(root)]).toEqual(['undid: move lib to src\n', original]);
  expect((await codemod(root, 'undo')).stdout).toBe('nothing to undo\n');
});

test('a path is mended in a file of any encoding, and no other byte changes', async () => {
  const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le');
  const encodings = [Buffer.from, (text) => Buffer.from(text, 'latin1'), utf16, (text) => utf16(text).swap16()];
  const files = (folder) => encodings.map((encode) => encode(`// caf\xe9\r\nimport './${folder}/a.js';`));
  const root = scratch({ 'lib/a.js': '', ...Object.fromEntries(files('lib').map((bytes, at) => [`${at}.js`, bytes])) });
  await codemod(root, 'lib', 'src');
  expect(encodings.map((_, at) => fs.readFileSync(join(root, `${at}.js`)))).toEqual(files('src'));
});

test('a mistake changes nothing, and undo spares a later edit', async () => {
  const root = realPackage();
  const original = tree(root);
  for (const args of [
    ['lib', 'test'],
    ['none', 'src'],
    ['lib', 'src', '--dryrun'],
    ['lib', 'a/b'],
  ]) {
    expect((await codemod(root, ...args)).code).not.toBe(0);
  }
  expect(tree(root)).toEqual(original);
  await codemod(root, 'lib', 'src');
  fs.appendFileSync(join(root, 'index.js'), '// by hand');
  const edited = tree(root);
  expect([(await codemod(root, 'undo')).stderr, tree(root)]).toEqual([
    expect.stringContaining('EXACTFS_CHANGED'),
    edited,
  ]);
});
