// Servers that keep a tree of real folders: SeaweedFS and rclone.
import { expect, test } from 'vitest';
import { addOne, onServer, outcome, serverClient, testOn } from '../support/buckets.js';

test('a folder is never read as a file, also by a client that has yet to meet the server', async (context) => {
  const place = await onServer(context, { 'implied/f': 'x', empty: '' });
  await place.open().mkdir('made');
  for (const path of ['implied', 'made']) {
    const s3 = place.open({ client: await serverClient(context), cache: false });
    expect(await outcome(s3.readFile(path))).toBe('EISDIR');
    expect(await outcome(s3.createReadStream(path).toArray())).toBe('EISDIR');
    expect(await s3.readFile('empty', 'utf8')).toBe('');
  }
});

test('an empty folder that mkdir made can be filled, emptied, moved and removed', async (context) => {
  const place = await onServer(context);
  const s3 = place.open({ client: await serverClient(context) });
  await s3.mkdir('a/b', { recursive: true });
  await s3.writeFile('a/b/f', 'x');
  await s3.unlink('a/b/f');
  await s3.rename('a', 'c');
  expect(await s3.readdir('/', { recursive: true })).toEqual(['c', 'c/b']);
  expect(await outcome(s3.rmdir('c'))).toBe('ENOTEMPTY');
  await s3.rmdir('c/b');
  await s3.rmdir('c');
  expect([await s3.readdir('/'), await place.keys()]).toEqual([[], []]);
});

test('rm and rename leave no folder behind, so that a file can take its name', async (context) => {
  const s3 = (await onServer(context, { 'a/deep/er/f': 'x', 'b/deep/f': 'x' })).open();
  await s3.rm('a', { recursive: true });
  await s3.rename('b', 'c');
  expect(await s3.readdir('/')).toEqual(['c']);
  await Promise.all(['a', 'b'].map((path) => s3.writeFile(path, 'file')));
  expect(await s3.readdir('/')).toEqual(['a', 'b', 'c']);
});

testOn('seaweedfs')('a folder that outlasts its files is a folder to every call', async (context) => {
  const place = await onServer(context, { 'refs/d/e/f': 'x', 'refs/d.txt': 'x' });
  await place.remove('refs/d/e/f');
  for (const cache of [false, {}]) {
    const s3 = place.open({ client: await serverClient(context), cache });
    expect((await s3.stat('refs/d/e')).isDirectory()).toBe(true);
    expect(await s3.readdir('refs', { recursive: true })).toEqual(['d', 'd.txt', 'd/e']);
    const calls = [s3.writeFile('refs/d', 'x'), s3.updateFile('refs/d', addOne), s3.withLock('refs/d', () => {})];
    expect(await Promise.all([...calls, s3.rmdir('refs/d')].map(outcome))).toEqual([
      ...Array(3).fill('EISDIR'),
      'ENOTEMPTY',
    ]);
  }
  await place.open().rename('refs/d/e', 'moved');
  await place.open().rmdir('refs/d');
  expect(await place.open().readdir('/', { recursive: true })).toEqual(['moved', 'refs', 'refs/d.txt']);
});

testOn('seaweedfs')('a backslash, which the server reads as a slash, reaches no other file', async (context) => {
  const place = await onServer(context, { secret: 'x', 'root/a/b': 'x' });
  for (const path of ['..\\secret', 'a\\b']) {
    const calls = [(s3) => s3.readFile(path), (s3) => s3.writeFile(path, 'y'), (s3) => s3.unlink(path)];
    for (const call of calls) {
      const s3 = place.open({ client: await serverClient(context), cache: false, prefix: 'root' });
      expect(await outcome(call(s3))).toBe('EINVAL');
    }
  }
  expect(await place.keys()).toEqual(['root/a/b', 'secret']);
});
