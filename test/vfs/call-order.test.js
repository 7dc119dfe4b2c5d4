import { PassThrough, Readable } from 'node:stream';
import { Vfs } from 'exactfs';
import { expect, test } from 'vitest';
import { oneFile, read } from '../io/support.js';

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
  expect(await Promise.all([vfs.write('file', stream), vfs.read('file', 'utf8')])).toEqual([undefined, 'new']);
});
