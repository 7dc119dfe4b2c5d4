// One suite for every server, with the cache on and off.
import fs from 'node:fs/promises';
import { join } from 'node:path';
import { CreateBucketCommand, PutObjectCommand } from '@aws-sdk/client-s3';
import { describe, expect, test } from 'vitest';
import { scratch } from '../../support/scratch.js';
import { numbered, outcome, serverHas, serverName, setUps, testIf } from '../support/buckets.js';
import { s3Error } from '../support/memory-client.js';
import { warnings } from '../support/warnings.js';

const TREE = { file: 'content', 'dir/inner': 'x', 'dir/sub/deep': 'y' };
const PATHS = [
  ...['file', 'file/', 'file/under', 'file/under/that', 'dir', 'dir/', 'dir/inner', 'dir/sub', 'dir/missing'],
  ...['empty', 'missing', 'missing/', 'missing/under', './dir//inner'],
];

const markerOf = (folder) => `${folder}/${serverHas('markers') ? '' : '.exactfs-folder-1'}`;

describe.each(setUps())('on $name', ({ name, setUp }) => {
  test('reads give the results and error codes of node:fs', async (context) => {
    const { s3 } = await setUp(context, { ...TREE, [markerOf('empty')]: '' });
    const root = scratch(TREE);
    await fs.mkdir(join(root, 'empty'));
    const reads = {
      stat: (on, path) => on.stat(path).then((stats) => [stats.isDirectory(), stats.isFile() && stats.size]),
      lstat: (on, path) => on.lstat(path).then((stats) => stats.isSymbolicLink()),
      readFile: (on, path) => on.readFile(path, 'hex'),
      readdir: (on, path) => on.readdir(path).then((names) => names.sort()),
      recursive: (on, path) => on.readdir(path, { recursive: true }).then((names) => names.sort()),
      readlink: (on, path) => on.readlink(path),
    };
    for (const [name, read] of Object.entries(reads)) {
      for (const path of PATHS) {
        const expected = await read(fs, `${root}/${path}`).catch((error) => error.code);
        expect(await read(s3, path).catch((error) => error.code), `${name} ${path}`).toEqual(expected);
      }
    }
  });

  test('an error names the call and the path as given', async (context) => {
    const { s3 } = await setUp(context, {}, { prefix: 'hidden' });
    await expect(s3.stat('/a/b')).rejects.toMatchObject({
      code: 'ENOENT',
      syscall: 'stat',
      path: '/a/b',
      message: "ENOENT: no such file or directory, stat '/a/b'",
    });
    await expect(s3.rename('a', 'b')).rejects.toMatchObject({ code: 'ENOENT', path: 'a', dest: 'b' });
  });

  test('writeFile takes text, bytes and iterables, and needs no mkdir', async (context) => {
    const { s3, keys } = await setUp(context);
    const bytes = new Uint8Array([9, 1, 2, 3]);
    const cases = [
      ['é', undefined, 'c3a9'],
      ['ff00', 'hex', 'ff00'],
      ['', undefined, ''],
      [bytes.subarray(1), undefined, '010203'],
      [new DataView(bytes.buffer, 2), undefined, '0203'],
      [['61', bytes], { encoding: 'hex' }, '6109010203'],
      [[], undefined, ''],
    ];
    for (const [data, options, hex] of cases) {
      await s3.writeFile('a/b/c', data, options);
      expect(await s3.readFile('a/b/c')).toEqual(Buffer.from(hex, 'hex'));
      expect((await s3.stat('a/b/c')).size).toBe(hex.length / 2);
    }
    expect(await keys()).toEqual(['a/b/c']);
  });

  test('a write cannot hide a folder or go under a file', async (context) => {
    const { s3, keys } = await setUp(context, TREE);
    for (const warm of [false, true]) {
      if (warm) await s3.readdir('/', { recursive: true });
      const paths = ['dir', 'dir/sub', '/', 'new/', 'file/under', 'file/under/that'];
      const codes = await Promise.all(paths.map((path) => outcome(s3.writeFile(path, 'x'))));
      expect(codes).toEqual(['EISDIR', 'EISDIR', 'EISDIR', 'EISDIR', 'ENOTDIR', 'ENOTDIR']);
    }
    expect(await keys()).toEqual(Object.keys(TREE).sort());
  });

  testIf(serverHas('conditions'))(
    "flag 'wx' loses to a file that exists, even one that appears at the last moment",
    async (context) => {
      const { s3, client, put } = await setUp(context, TREE);
      expect(await outcome(s3.writeFile('file', 'x', { flag: 'wx' }))).toBe('EEXIST');
      expect(await outcome(s3.writeFile('dir', 'x', { flag: 'wx' }))).toBe('EEXIST');
      expect(await outcome(s3.writeFile('new', 'x', { flag: 'wx' }))).toBe('ok');
      client.on('PutObject', (proceed) => put({ raced: 'theirs' }).then(proceed));
      expect(await outcome(s3.writeFile('raced', 'ours', { flag: 'wx' }))).toBe('EEXIST');
      expect(await s3.readFile('raced', 'utf8')).toBe('theirs');
    },
  );

  test('mkdir makes folders that last while empty, and says which came first', async (context) => {
    const { s3, keys } = await setUp(context, {}, { prefix: 'p' });
    expect(await outcome(s3.mkdir('a/b'))).toBe('ENOENT');
    expect(await s3.mkdir('a')).toBeUndefined();
    expect(await s3.mkdir('/a/b/c', { recursive: true })).toBe('/a/b');
    expect(await s3.mkdir('a/b', { recursive: true })).toBeUndefined();
    await s3.rmdir('a/b/c');
    expect(await s3.readdir('a/b')).toEqual([]);
    expect(await keys()).toEqual(['p/a', 'p/a/b'].map(markerOf));
  });

  test('a folder without a marker goes with its last file, but the root stays', async (context) => {
    const { s3 } = await setUp(context, { 'p/dir/only': 'x' }, { prefix: '/p/' });
    await s3.unlink('dir/only');
    // SeaweedFS removes it some minutes later.
    if (serverName() === 'seaweedfs') await s3.rmdir('dir');
    expect(await outcome(s3.stat('dir'))).toBe('ENOENT');
    for (const root of ['', '.', '/']) {
      expect(await s3.readdir(root)).toEqual([]);
      expect((await s3.stat(root)).isDirectory()).toBe(true);
      const changes = [s3.rmdir(root), s3.rm(root, { recursive: true }), s3.rename(root, 'x')];
      expect(await Promise.all(changes.map(outcome))).toEqual(['EBUSY', 'EBUSY', 'EBUSY']);
    }
  });

  test('a path that ends in . or .. is neither moved nor removed', async (context) => {
    const { s3, keys } = await setUp(context, { ...TREE, [markerOf('empty')]: '' });
    const before = await keys();
    for (const path of ['dir/.', 'dir/sub/..', 'dir/missing/..', 'dir/sub/..//', 'empty/.']) {
      const changes = [s3.rm(path, { recursive: true, force: true }), s3.rmdir(path)];
      changes.push(s3.rename(path, 'moved'), s3.rename('dir/sub', path));
      expect(await Promise.all(changes.map(outcome)), path).toEqual(Array(4).fill('EINVAL'));
    }
    expect(await keys()).toEqual(before);
  });

  test('mkdir takes a mode in either form of node:fs', async (context) => {
    const { s3, keys } = await setUp(context);
    await Promise.all([s3.mkdir('a', 0o755), s3.mkdir('b', '755')]);
    expect(await keys()).toEqual(['a', 'b'].map(markerOf));
  });

  testIf(serverHas('any key'))(
    'a file wins over a folder of the same name, whose contents stay within reach',
    async (context) => {
      const { s3 } = await setUp(context, { a: 'file', 'a/b': 'under', 'refs/a': 'file', 'refs/a/b': 'under' });
      for (const folder of ['', 'refs/']) {
        expect((await s3.stat(`${folder}a`)).isFile()).toBe(true);
        const entries = (await s3.readdir(folder, { withFileTypes: true })).filter(({ name }) => name === 'a');
        expect(entries.map((entry) => entry.isFile())).toEqual([true]);
        expect(await s3.readFile(`${folder}a/b`, 'utf8')).toBe('under');
        await s3.writeFile(`${folder}a`, 'replaced');
        await s3.rm(`${folder}a`, { recursive: true });
        expect(await s3.readdir(`${folder}a`)).toEqual(['b']);
      }
    },
  );

  test('names stay text through a write, a listing and a rename', async (context) => {
    const { s3 } = await setUp(context);
    const names = ['a b', 'a+b', '%20', '100%', 'q?versionId=1#f', '<&>"', 'é', '\uffee', '😀', '\r\n\u0001'];
    names.push('__proto__', ' ', '...', ...(serverName() === 'seaweedfs' ? [] : ['back\\slash']));
    // To rclone this and 'é' are one name.
    if (serverName() !== 'rclone') names.push('e\u0301');
    await Promise.all(names.map((name) => s3.writeFile(`${name}/${name}`, name)));
    expect(await s3.readdir('/')).toEqual(names.toSorted());
    for (const name of names) await s3.rename(`${name}/${name}`, `refs/${name}`);
    expect(await s3.readdir('refs')).toEqual(names.toSorted());
    for (const name of names) expect(await s3.readFile(`refs/${name}`, 'utf8')).toBe(name);
  });

  testIf(serverHas('any key'))(
    'keys that no path can reach are named in a warning, and are never destroyed unseen',
    async (context) => {
      const objects = { 'a//b': 'x', 'dots/../up': 'x', 'marker/': 'has content' };
      const { s3, keys, bucket } = await setUp(context, objects);
      const warned = warnings();
      expect(await s3.readdir('/', { recursive: true })).toEqual(['a', 'dots', 'marker']);
      const named = ['a//', 'dots/../', 'marker/'].map((key) => expect.stringContaining(`'s3://${bucket}/${key}'`));
      expect(warned).toEqual(named);
      for (const folder of ['a', 'dots', 'marker']) {
        expect(await s3.readdir(folder)).toEqual([]);
        expect(await outcome(s3.rmdir(folder))).toBe('ENOTEMPTY');
      }
      expect(warned).toHaveLength(3);
      expect(await outcome(s3.rename('dots', 'moved'))).toBe('EINVAL');
      expect(await outcome(s3.rm('dots', { recursive: true }))).toBe('EINVAL');
      await s3.rename('a', 'c');
      expect(await keys()).toEqual(['c//b', 'dots/../up', 'marker/']);
    },
  );

  testIf(!serverHas('any key') && serverName() !== 'rclone')(
    'a name that is too long for the server is refused as such',
    async (context) => {
      const { s3 } = await setUp(context);
      expect(['ENAMETOOLONG', 'EINVAL']).toContain(await outcome(s3.writeFile('n'.repeat(300), 'x')));
    },
  );

  testIf(serverHas('any key'))('a key may be 1,024 bytes and no more', async (context) => {
    const { s3 } = await setUp(context, { 'd/long-name': 'x' }, { prefix: '' });
    const longest = 'é'.repeat(512);
    await s3.writeFile(longest, 'x');
    expect((await s3.stat(longest)).size).toBe(1);
    expect(await outcome(s3.stat('e'.repeat(1024)))).toBe('ENOENT');
    const tooLong = [s3.writeFile(`${longest}x`, ''), s3.stat(`${longest}x`), s3.rename('d', 'x'.repeat(1020))];
    expect(await Promise.all(tooLong.map(outcome))).toEqual(Array(3).fill('ENAMETOOLONG'));
    expect(await s3.readdir('/')).toEqual(['d', longest]);
  });

  test('.. cannot leave a chroot', async (context) => {
    const { s3, keys } = await setUp(context, { secret: 'x', 'jail/cell/in': 'y', 'jail2/other': 'z' });
    const jail = s3.chroot('jail');
    expect(await jail.chroot('/cell').readFile('/a/../in', 'utf8')).toBe('y');
    expect(await jail.readdir('/')).toEqual(['cell']);
    for (const path of ['..', '../secret', '/../secret', 'cell/../../secret', '../jail2/other', '../jail/cell/in']) {
      const calls = [jail.readFile(path), jail.writeFile(path, ''), jail.rename('cell/in', path), jail.unlink(path)];
      expect(await Promise.all(calls.map(outcome))).toEqual(Array(4).fill('EXACTFS_OUTSIDE_ROOT'));
      for (const method of ['chroot', 'createReadStream', 'createWriteStream']) {
        expect(() => jail[method](path)).toThrow('leaves the root');
      }
    }
    expect(await keys()).toEqual(['jail/cell/in', 'jail2/other', 'secret']);
  });

  test('a folder of more than 1,000 keys is listed whole', async (context) => {
    const objects = numbered('refs/', 1003);
    const { s3, client } = await setUp(context, { ...objects, 'refs/zz/last': 'x', 'refs2/other': 'x' });
    expect(await s3.readdir('refs')).toEqual([...Object.keys(objects).map((key) => key.slice(5)), 'zz']);
    // The scan of the whole subtree is given up once its answer has shown that the server has real folders.
    expect(client.take()).toEqual({ ListObjectsV2: serverHas('real folders') && name.endsWith('on') ? 3 : 2 });
    expect((await s3.stat('refs/01002')).size).toBe(1);
    expect((await s3.chroot('refs').stat('zz')).isDirectory()).toBe(true);
  });

  test('a folder of several pages is moved and removed whole', async (context) => {
    const { s3, client, keys } = await setUp(context, {
      ...numbered('d/', 7),
      [markerOf('d/sub')]: '',
      'd2/stays': 'x',
    });
    client.on('ListObjectsV2', (proceed, input) => Object.assign(input, { MaxKeys: 3 }) && proceed());
    await s3.rename('d', 'moved');
    expect(await keys()).toEqual(['d2/stays', ...Object.keys(numbered('moved/', 7)), markerOf('moved/sub')]);
    await s3.rm('moved', { recursive: true });
    expect(await keys()).toEqual(['d2/stays']);
  });

  test('stat is the same from a listing as from a HEAD, and shows a same-size rewrite', async (context) => {
    const { s3, open } = await setUp(context, { 'd/f': 'one' });
    const before = await s3.stat('d/f');
    expect(before).toEqual(await open({ cache: false }).stat('d/f'));
    expect(before).toMatchObject({ mode: 0o100644, size: 3, mtime: new Date(before.mtimeMs) });
    expect(Math.abs(before.mtimeMs - Date.now())).toBeLessThan(600_000);
    await s3.writeFile('d/f', 'two');
    expect((await s3.stat('d/f')).ino).not.toBe(before.ino);
    const entries = await s3.readdir('/', { withFileTypes: true, recursive: true });
    expect(entries.map((each) => [each.parentPath, each.name, each.isDirectory()])).toEqual([
      ['/', 'd', true],
      ['/d', 'f', false],
    ]);
  });

  test('unix metadata is stored, and survives a rewrite and a rename', async (context) => {
    const { s3, open, send } = await setUp(context, {}, { unixMetadata: true });
    const mtime = new Date('2001-02-03T04:05:06.789Z');
    await s3.writeFile('a', 'x', { mode: 0o750, uid: 12, gid: 34, mtime });
    expect(await s3.stat('a')).toMatchObject({ mode: 0o100750, uid: 12, gid: 34, mtime });
    await s3.writeFile('a', ['streamed']);
    await s3.rename('a', 'b');
    expect(await s3.stat('b')).toMatchObject({ mode: 0o100750, uid: 12, gid: 34, size: 8 });
    expect((await s3.stat('b')).mtime).not.toEqual(mtime);
    expect(await open().stat('b')).toMatchObject({ mode: 0o100644, uid: 0 });

    const Metadata = { mode: 'rwx', uid: '-1', mtime: '9'.repeat(30) };
    await send(PutObjectCommand, { Key: 'other/junk', Body: Buffer.from('x'), Metadata });
    const junk = await open({ unixMetadata: true }).stat('other/junk');
    expect(junk).toMatchObject({ mode: 0o100644, uid: 0, mtimeMs: junk.ctimeMs });
  });

  test('a rename that fails at any request leaves every file under at least one name', async (context) => {
    const { s3, client } = await setUp(context);
    for (const operation of ['CopyObject', 'DeleteObject']) {
      for (const name of ['a', 'b', 'c']) await s3.writeFile(`${operation}/from/${name}`, name);
      const stop = client.on(operation, (proceed, { Key }) =>
        Key.endsWith('b') ? Promise.reject(s3Error('InternalError', 500)) : proceed(),
      );
      expect(await outcome(s3.rename(`${operation}/from`, `${operation}/to`))).toBe('EIO');
      stop();
    }
    expect(await s3.readdir('CopyObject/from')).toEqual(['a', 'b', 'c']);
    expect(await s3.readdir('DeleteObject/to')).toEqual(['a', 'b', 'c']);
  });

  test('changes to one path take effect in the order of their calls, so renames lose nothing', async (context) => {
    const { s3, keys } = await setUp(context, { a: 'A', b: 'B', 'd/f': 'old' });
    await Promise.all([s3.rename('a', 'b'), s3.chroot('/').rename('b', 'a')]);
    await Promise.all([s3.rename('a', 'c'), s3.writeFile('a', 'new')]);
    await Promise.all([s3.writeFile('d/g', 'before'), s3.rename('d', 'e'), s3.writeFile('d/f', 'after')]);
    await Promise.all(['1', '2', '3'].map((text) => s3.writeFile('n', text)));
    const contents = await Promise.all((await keys()).map(async (key) => [key, await s3.readFile(key, 'utf8')]));
    expect(Object.fromEntries(contents)).toEqual({
      a: 'new',
      c: 'A',
      'd/f': 'after',
      'e/f': 'old',
      'e/g': 'before',
      n: '3',
    });
  });

  test('a missing bucket is never a missing file', async (context) => {
    const { s3, send } = await setUp(context, {}, { bucket: `later-${Math.random().toString(36).slice(2)}` });
    const error = await s3.stat('a').catch((thrown) => thrown);
    expect(error).toMatchObject({ code: 'ENODEV', cause: { name: 'NoSuchBucket' } });
    const calls = ['readFile', 'readdir', 'unlink', 'mkdir', 'rmdir'].map((method) => s3[method]('a'));
    calls.push(s3.writeFile('b', ''), s3.rm('c', { force: true }));
    expect(await Promise.all(calls.map(outcome))).toEqual(Array(7).fill('ENODEV'));

    const [, Bucket] = /no bucket '(.*?)'/.exec(error.message);
    await send(CreateBucketCommand, { Bucket });
    await send(PutObjectCommand, { Bucket, Key: 'a', Body: Buffer.from('x') });
    expect((await s3.stat('a')).size).toBe(1);
  });

  test('credentials that cannot list can still write, stat and read', async (context) => {
    const { s3, client } = await setUp(context);
    client.fail('ListObjectsV2', s3Error('AccessDenied', 403));
    await s3.writeFile('a/b', 'x');
    expect((await s3.stat('a/b')).size).toBe(1);
    expect(await s3.readFile('a/b', 'utf8')).toBe('x');
    expect(await outcome(s3.readdir('a'))).toBe('EACCES');
  });
});
