// Random calls on `tr.fs` and on the real `fs`, in twin trees. Every answer, every error and the end must be the same.
import fs from 'node:fs';
import { promisify } from 'node:util';
import { FileStore } from 'exactfs';
import fc from 'fast-check';
import { beforeEach, expect, test } from 'vitest';
import { needs } from '../../support/needs.js';
import { scratch } from '../../support/scratch.js';
import { treeOnDisk } from '../../support/tree-on-disk.js';

// Other systems give other codes for some mistakes. `tr.fs` gives those of Linux.
beforeEach((context) => needs(context, 'linux'));

const RUNS = Number(process.env.EXACTFS_MODEL_RUNS ?? 30);
const NAMES = ['a', 'b', 'd', 'e', 'link', 'd/a', 'd/e', 'd/e/a', 'e/a', 'a/b', 'link/a', 'link/e', 'x/y/z'];
const ODD_NAMES = ['a/', 'd/', 'b/', 'link/', 'link/e/../a', 'd/../b', '../root/b', '../back/a', 'up/root/d/a'];
const inRoot = (name) => ({ inRoot: name });
const plain = fc.constantFrom(...NAMES).map(inRoot);
const path = fc.oneof({ weight: 4, arbitrary: plain }, fc.constantFrom(...ODD_NAMES).map(inRoot));
const anywhere = fc.oneof(
  { weight: 5, arbitrary: path },
  fc.constantFrom('d/.', 'd/e/..', 'up', 'up/other', 'up/other/', '../other', '../none', 'up/back').map(inRoot),
);
const text = fc.constantFrom('', 'x', 'bbbb', 'a longer text');
const fd = fc.nat(2).map((index) => ({ descriptor: index }));
const position = fc.option(fc.nat(8));
const flag = fc.constantFrom('r+', 'w', 'w+', 'wx', 'a', 'a+', 'ax');
const mode = fc.constantFrom(0o700, 0o755, 0o777);
const call = (names, ...args) => fc.tuple(fc.constantFrom(...names.split(' ')), ...args);
const some = (weight, arbitrary) => ({ weight, arbitrary });
const operation = fc.oneof(
  some(4, call('stat lstat readFile readlink realpath readdir access', anywhere)),
  call('readdir', path, fc.constant({ withFileTypes: true })),
  some(3, call('writeFile appendFile', path, text, fc.record({ flag, mode }, { requiredKeys: [] }))),
  some(2, call('mkdir', path, fc.record({ recursive: fc.boolean(), mode }, { requiredKeys: [] }))),
  some(2, call('unlink rmdir', path)),
  some(2, call('rm', plain, fc.record({ recursive: fc.boolean(), force: fc.boolean() }))),
  some(4, call('rename copyFile', path, path)),
  call('symlink', fc.constantFrom('a', 'd', 'd/e', 'link', '../b'), path),
  call('truncate', path, fc.nat(6)),
  call('chmod', path, mode),
  some(3, call('open', path, fc.oneof(flag, fc.constantFrom('r', 'r+')))),
  some(3, call('write', fd, text, position)),
  some(2, call('read', fd, fc.constant({ buffer: 5 }), fc.constant(1), fc.nat(4), position)),
  call('ftruncate', fd, fc.nat(6)),
  call('fstat close', fd),
);

const FORMS = {
  sync: async (on, name, args) => on[`${name}Sync`](...args),
  callback: (on, name, args) => promisify(on[name])(...args),
  promise: (on, name, args) =>
    on.promises[name] && name !== 'open' ? on.promises[name](...args) : FORMS.callback(on, name, args),
};

function startingTree() {
  const top = scratch({ 'root/b': 'bbbb', 'root/d/a': 'da', 'root/d/e/a': 'dea', other: 'outside' });
  for (const [name, target] of [
    ['root/link', 'd'],
    ['root/up', '..'],
    ['back', 'root/d'],
  ])
    fs.symlinkSync(target, `${top}/${name}`);
  return top;
}

function shown(value) {
  if (Array.isArray(value)) return value.filter((each) => (each.name ?? each) !== '.exactfs').map(shown);
  if (value instanceof fs.Dirent) return [value.name, value.parentPath, value.isFile(), value.isDirectory()];
  if (value instanceof fs.Stats) return [value.mode, value.isDirectory() || value.size, value.isSymbolicLink()];
  return value;
}

const isFolder = (on, path) => on.existsSync(path) && on.statSync(path).isDirectory();

/** Gives a function that makes one call, and describes its end in words that do not depend on the tree's place. */
function caller(on, top, form, descriptors) {
  return async ([name, ...given]) => {
    const at = given[0].descriptor % descriptors.length;
    if ('descriptor' in Object(given[0]) && !descriptors[at]) return 'nothing is open';
    const args = given.map((arg) => {
      if (arg?.inRoot) return `${top}/root/${arg.inRoot}`;
      return arg?.buffer ? Buffer.alloc(arg.buffer) : arg?.descriptor >= 0 ? descriptors[at] : arg;
    });
    // Given a folder to copy, the real one removes the file at the destination before it fails.
    if (name === 'copyFile' && isFolder(on, args[0])) return 'skipped';
    if (name === 'close') descriptors.splice(at, 1);
    const end = await form(name === 'realpath' ? withNativeRealpath(on) : on, name, args).then(
      (value) => (name === 'open' ? descriptors.push(value) : [shown(value), args.find(Buffer.isBuffer)]),
      // Versions of Node differ in what they say beside the code for these.
      ({ code, syscall, path, dest, errno }) =>
        /^(rm|mkdir)$/.test(name) ? code : { code, syscall, path, dest, errno },
    );
    return JSON.stringify(end).replaceAll(top, '');
  };
}

const withNativeRealpath = (on) => ({
  promises: on.promises,
  realpath: on.realpath.native,
  realpathSync: on.realpathSync.native,
});

test.each(Object.keys(FORMS))('tr.fs does what fs does (%s)', async (form) => {
  const property = fc.asyncProperty(fc.array(operation, { maxLength: 40, size: 'max' }), async (operations) => {
    const [real, drafted, descriptors] = [startingTree(), startingTree(), []];
    const before = treeOnDisk(drafted);
    await new FileStore(`${drafted}/root`, { fsync: false })
      .transaction(async (tr) => {
        const [expected, actual] = [
          caller(fs, real, FORMS[form], descriptors),
          caller(tr.fs, drafted, FORMS[form], []),
        ];
        for (const each of operations) {
          const answer = await actual(each);
          // A symlink has led out of the root, where `fs` would go on.
          if (!answer.includes('EXACTFS_OUTSIDE_ROOT')) expect(answer, JSON.stringify(each)).toBe(await expected(each));
        }
        expect(treeOnDisk(drafted)).toEqual(before);
      })
      .finally(() => descriptors.forEach((each) => void fs.closeSync(each)));
    expect(treeOnDisk(drafted)).toEqual(treeOnDisk(real));
  });
  await fc.assert(property, { seed: form.length + Number(process.env.EXACTFS_SEED ?? 0), numRuns: RUNS });
});
