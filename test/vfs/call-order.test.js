import { statSync } from 'node:fs';
import { PassThrough, Readable } from 'node:stream';
import { updateFile, Vfs, writeFileAtomic } from 'exactfs';
import { describe, expect, test } from 'vitest';
import { oneFile, read } from '../io/support.js';
import { runsOn } from '../support/runs-on.js';

const shapes = {
  'a generator': (chunks) => chunks,
  'a stream': (chunks) => Readable.from(chunks),
  'a pipe': (chunks) => Readable.from(chunks).pipe(new PassThrough()),
  'a web stream': (chunks) => Readable.toWeb(Readable.from(chunks, { objectMode: false })),
};

test.for(Object.entries(shapes))(
  '%s can read the file that it replaces, as earlier calls leave it',
  async ([, shape]) => {
    const { root, file } = oneFile();
    const vfs = new Vfs(root);
    async function* chunks() {
      yield await vfs.read('file');
      await vfs.copy('file', 'backup');
      yield `${(await vfs.stat('./file')).size}`;
    }
    // From a timer, a pipe begins to flow before any promise is heard of.
    const calls = () => [vfs.write('file', 'first'), vfs.write('file', shape(chunks())), vfs.append('file', '!')];
    await Promise.all(await new Promise((resolve) => setTimeout(() => resolve(calls()))));
    expect([read(file), read(`${root}/backup`)]).toEqual(['first5!', 'first']);
  },
);

test('a read that is called together with the write of a stream waits for it', async () => {
  const vfs = new Vfs(oneFile().root);
  const stream = new PassThrough();
  setTimeout(() => stream.end('new'), 20);
  const calls = [vfs.write('file', stream), vfs.read('file', 'utf8'), vfs.write('file', 'later')];
  expect(await Promise.all(calls)).toEqual([undefined, 'new', undefined]);
});

const DEADLOCK = { code: 'EXACTFS_LOCK_DEADLOCK' };
const writers = {
  'vfs.write': (vfs, data) => vfs.write('file', data),
  writeFileAtomic: (vfs, data, options) => writeFileAtomic(`${vfs.root}/file`, data, options),
};

test.for([
  ['vfs.write', 'write', (vfs) => vfs.write('file', 'x')],
  ['vfs.write', 'append', (vfs) => vfs.append('./file', 'x')],
  ['vfs.write', 'rename', (vfs) => vfs.rename('other', 'file')],
  ['vfs.write', 'writeFileAtomic', (_vfs, file) => writeFileAtomic(file, 'x')],
  ['writeFileAtomic', 'write', (_vfs, file) => writeFileAtomic(file, 'x')],
  ['writeFileAtomic', 'write of a stream', (_vfs, file) => writeFileAtomic(file, Readable.from(['x']))],
  ['writeFileAtomic', 'update', (_vfs, file) => updateFile(file, () => 'x')],
  ['writeFileAtomic', 'vfs.write', (vfs) => vfs.write('file', 'x')],
  [
    'writeFileAtomic',
    'update that it began earlier',
    async (_vfs, file) => {
      const update = updateFile(file, () => 'x');
      await new Promise((resolve) => setTimeout(resolve, 10));
      await update;
    },
  ],
])('a generator of %s that awaits a %s of its own file fails, and changes nothing', async ([outer, , change]) => {
  const { root, file } = oneFile('old');
  const vfs = new Vfs(root);
  async function* chunks() {
    yield 'new';
    await change(vfs, file);
  }
  await expect(writers[outer](vfs, chunks(), { signal: new AbortController().signal })).rejects.toMatchObject(DEADLOCK);
  await vfs.append('file', '!');
  expect([read(file), await vfs.list()]).toEqual(['old!', ['file']]);
});

describe.each(Object.keys(writers))('%s', (name) => {
  const write = writers[name];

  test.for(Object.entries(shapes).slice(1))('later writes that %s awaits replace it', async ([, shape]) => {
    const { root, file } = oneFile('old');
    const vfs = new Vfs(root);
    async function* chunks() {
      yield 'streamed';
      await write(vfs, 'later');
      await write(vfs, 'last');
    }
    await write(vfs, shape(chunks()));
    expect([read(file), await vfs.list()]).toEqual(['last', ['file']]);
  });
});

test('a change that a generator only starts comes after it', async () => {
  const { root, file } = oneFile('old');
  const vfs = new Vfs(root);
  let started;
  async function* chunks() {
    started = vfs.append('file', '!');
    await new Promise((resolve) => setTimeout(resolve, 10));
    yield 'new';
  }
  await vfs.write('file', chunks());
  await started;
  expect(read(file)).toBe('new!');
});

test('a write keeps the mode that an earlier, stalled stream asked for', async () => {
  runsOn('posix');
  const { file } = oneFile('old');
  const stream = new PassThrough();
  setTimeout(() => stream.end('new'), 20);
  await Promise.all([writeFileAtomic(file, stream, { mode: 0o400 }), writeFileAtomic(file, 'last')]);
  expect([read(file), statSync(file).mode & 0o777]).toEqual(['last', 0o400]);
});

test('options are read at the call, and a bad one throws there', async () => {
  const { root, file } = oneFile();
  const vfs = new Vfs(root);
  const options = { encoding: 'utf8' };
  const calls = [vfs.write('file', 'a'), vfs.append('file', '62', options)];
  options.encoding = 'hex';
  await Promise.all(calls);
  const bad = { fsync: 'sometimes' };
  for (const [method, ...args] of [
    ['write', 'x'],
    ['append', 'x'],
    ['open', 'w'],
    ['copy', 'to'],
    ['rename', 'to'],
    ['truncate', 0],
    ['remove'],
  ]) {
    expect(() => vfs[method]('file', ...args, bad)).toThrow(/fsync/);
  }
  await expect(writeFileAtomic(file, 'x', bad)).rejects.toThrow(/fsync/);
  expect(read(file)).toBe('a62');
});
