// `tr.diff()`, against real `git apply`.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { FileStore } from 'exactfs';
import fc from 'fast-check';
import { beforeEach, expect, test } from 'vitest';
import { modes } from '../support/modes.js';
import { needs } from '../support/needs.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { gitApply, treeOnDisk } from '../support/tree-on-disk.js';

beforeEach((context) => needs(context, 'git'));

const numbered = (count, text = 'line') => Array.from({ length: count }, (_, at) => `${text} ${at}\n`).join('');
const FILES = { a: numbered(20), b: 'b', empty: '', 'd/a': 'da\n', 'd/e/bin': Buffer.of(0, 1, 255) };
const seen = (root) => treeOnDisk(root, { asGitSees: true });

function startingTree(files) {
  const root = scratch(files);
  fs.symlinkSync('d', join(root, 'link'));
  return root;
}

/** Commits `operations` in one tree, and applies their patch to its twin. */
async function checkPatch(operations, { files = FILES, call = modes[0].call, mayFail = false } = {}) {
  const [root, twin] = [startingTree(files), startingTree(files)];
  const patch = await new FileStore(root, { fsync: false }).transaction(async (tr) => {
    for (const operation of operations) await call(tr, ...operation).catch((error) => mayFail || Promise.reject(error));
    return call(tr, 'diff');
  });
  gitApply(twin, patch);
  expect(seen(twin), patch.slice(0, 2000)).toEqual(seen(root));
  return { patch, twin };
}

test.each(modes)('a patch reads as one of git does ($name)', async ({ call }) => {
  runsOn('posix');
  const edited = numbered(20).replace('line 9\n', 'nine\n');
  const { patch } = await checkPatch(
    [
      ['rename', 'a', 'new name'],
      ['write', 'new name', edited],
      ['chmod', 'b', 0o755],
    ],
    { call },
  );
  expect(patch.replace(/^index \w{7}\.\.\w{7}/m, 'index')).toBe(
    'diff --git a/b b/b\nold mode 100644\nnew mode 100755\n' +
      'diff --git a/a b/new name\nrename from a\nrename to new name\nindex 100644\n--- a/a\n+++ b/new name\t\n' +
      '@@ -7,7 +7,7 @@\n line 6\n line 7\n line 8\n-line 9\n+nine\n line 10\n line 11\n line 12\n',
  );
});

const ODD_NAMES = ['a b', ' lead', 'trail ', 'q"uote', 'back\\slash', 'tab\t', 'new\nline', 'é', '\x1b[2J', 'x\udcff'];
// biome-ignore format: a table
const CASES = {
  'a swap': [['rename', 'a', 't'], ['rename', 'b', 'a'], ['rename', 't', 'b']],
  'a chain': [['rename', 'b', 'c'], ['rename', 'a', 'b'], ['write', 'a', 'new\n']],
  'a rename over a file': [['rename', 'a', 'b']],
  'a renamed folder with changes in it': [['rename', 'd', 'x'], ['append', 'x/a', 'more'], ['remove', 'x/e/bin'], ['write', 'x/n', '']],
  'a removed folder': [['remove', 'd', { recursive: true }]],
  'a file in the place of a folder': [['remove', 'd', { recursive: true }], ['write', 'd', 'file']],
  'a folder in the place of a file': [['rename', 'a', 't'], ['rename', 't', 'a/inner']],
  'a folder in the place of a symlink': [['rename', 'link', 'moved'], ['write', 'link/a', 'x']],
  'a symlink in the place of a file': [['remove', 'a'], ['symlink', 'b', 'a']],
  'a symlink with a new target': [['remove', 'link'], ['symlink', 'x\udcff', 'link']],
  'empty files': [['remove', 'empty'], ['write', 'void', ''], ['write', 'a', '']],
  'binary files': [['write', 'd/e/bin', randomBytes(1000)], ['write', 'a', Buffer.of(0)], ['write', 'n', Buffer.alloc(53)]],
  'text that is not UTF-8': [['write', 'a', Buffer.from('café\n', 'latin1')], ['write', 'n', Buffer.from('\ufeffhi', 'utf16le')]],
  'line ends': [['write', 'a', numbered(20).replaceAll('\n', '\r\n')], ['append', 'b', '\n'], ['write', 'd/a', '\ufeffd\ra\r']],
  'odd names': ODD_NAMES.flatMap((name) => [['write', name, 'x\n'], ['write', `empty ${name}`, ''], ['write', `bin ${name}`, '\0']]),
  'renames to odd names': [['rename', 'a', 'x b/é'], ['rename', 'b', 'b b/b']],
};

test.each(Object.entries(CASES))('git applies the patch of %s', async (_, operations) => {
  expect((await checkPatch(operations)).patch).toMatch(/^diff --git /);
});

test('a binary patch can be applied in reverse', async () => {
  const { patch, twin } = await checkPatch(CASES['binary files']);
  gitApply(twin, patch, '--reverse');
  expect(seen(twin)).toEqual(seen(startingTree(FILES)));
});

test('git applies the patch of any operations', async () => {
  runsOn('posix');
  const name = fc.constantFrom('a', 'b', 'c c', 'd', 'link', 'empty', 'a/b', 'd/a', 'd/e', 'd/e/bin', 'é/a');
  const lines = fc.array(fc.constantFrom('x\n', 'y\r\n', '\n', 'line 3\n', '-- a\n', '\\ z', '\0'), { maxLength: 9 });
  const operation = fc.oneof(
    { weight: 2, arbitrary: fc.tuple(fc.constantFrom('write', 'append'), name, lines) },
    { weight: 4, arbitrary: fc.tuple(fc.constant('rename'), name, name) },
    fc.tuple(fc.constant('symlink'), fc.constantFrom('a', 'd'), name),
    fc.tuple(fc.constant('remove'), name, fc.constant({ recursive: true })),
    fc.tuple(fc.constant('chmod'), name, fc.constantFrom(0o700, 0o755)),
    fc.tuple(fc.constant('truncate'), name, fc.nat(30)),
  );
  const property = fc.asyncProperty(fc.array(operation, { maxLength: 12, size: 'max' }), async (operations) => {
    await checkPatch(operations, { mayFail: true });
  });
  await fc.assert(property, { seed: 21, numRuns: Number(process.env.EXACTFS_MODEL_RUNS ?? 40) });
});

test('a long file keeps a short patch, and one too tangled to search is replaced whole', async () => {
  const long = numbered(150_000);
  const files = { few: long, other: long, reversed: numbered(20_000) };
  const few = await checkPatch([['write', 'few', long.replace('line 70000\n', numbered(5000, 'new'))]], { files });
  expect(few.patch.split('\n').length).toBeLessThan(5020);
  const operations = [
    ['write', 'other', numbered(150_000, 'other')],
    ['write', 'reversed', files.reversed.split('\n').reverse().join('\n')],
  ];
  expect((await checkPatch(operations, { files })).patch).toContain('@@ -1,20000 +1,20001 @@');
});

test('a file of more than 64 MiB may be renamed in a patch, but not changed', async () => {
  const root = scratch({ big: '' });
  fs.truncateSync(join(root, 'big'), 2 ** 26 + 1);
  const body = async (tr) => {
    await tr.rename('big', 'moved');
    expect(await tr.diff()).toBe('diff --git a/big b/moved\nrename from big\nrename to moved\n');
    await tr.append('moved', 'x');
    await expect(tr.diff()).rejects.toMatchObject({ code: 'EXACTFS_LIMIT', path: 'moved' });
  };
  await new FileStore(root).transaction(body, { dryRun: true });
});

test('a diff waits for earlier calls, and what it reads does not count as read by the body', async () => {
  const root = scratch({ 'd/a': 'old\n', b: 'old\n' });
  await new FileStore(root).transaction(async (tr) => {
    expect(await tr.diff()).toBe('');
    void tr.write('b', 'mine!\n');
    void tr.rename('d', 'e');
    expect(await tr.diff()).toContain('+mine!');
    fs.writeFileSync(join(root, 'b'), 'theirs\n');
    fs.writeFileSync(join(root, 'd/late'), '');
    await tr.remove('e', { recursive: true });
  });
  expect(seen(root)).toEqual({ b: '- mine!\n' });
});
