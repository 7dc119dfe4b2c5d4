// What each operation costs, to the request.
import { ListingCache } from 'exactfs/s3';
import { describe, expect, test } from 'vitest';
import { manualClock } from '../../support/seam.js';
import { numbered, outcome, servers } from '../support/buckets.js';

const LIST = (count) => ({ ListObjectsV2: count });
const NOTHING = {};
const FOLDER = { 'd/a': 'A', 'd/b': 'BB', 'd/sub/c': 'C' };
const REFS = { 'refs/heads/main': 'm', 'refs/heads/topic/one': 'o', 'refs/tags/v1': 'v' };

const absent = async (promise) => expect(await outcome(promise)).toBe('ENOENT');

describe.each(servers)('on $name', ({ bucketOf }) => {
  test('the first miss lists its folder; then an absent sibling is free, and a present one is a HEAD', async (context) => {
    const { open, client } = await bucketOf(context, FOLDER);
    const s3 = open({ cache: { seedHeads: false } });
    expect(await client.cost(() => absent(s3.stat('d/x')))).toEqual(LIST(1));
    expect(await client.cost(() => absent(s3.stat('d/y')))).toEqual(NOTHING);
    expect(await client.cost(() => s3.stat('d/a'))).toEqual({ HeadObject: 1 });
    expect(await client.cost(() => s3.stat('d/a'))).toEqual(NOTHING);
  });

  test('after readdir, absent children and sub-folders are free, and a file is one GET', async (context) => {
    const { open, client } = await bucketOf(context, FOLDER);
    const s3 = open();
    expect(await client.cost(() => s3.readdir('d'))).toEqual(LIST(1));
    await absent(s3.stat('d/x'));
    await absent(s3.readFile('d/x'));
    await absent(s3.createReadStream('d/x').toArray());
    expect((await s3.stat('d/sub')).isDirectory()).toBe(true);
    expect(await outcome(s3.readFile('d/sub'))).toBe('EISDIR');
    expect(await s3.readdir('d')).toEqual(['a', 'b', 'sub']);
    expect(client.take()).toEqual(NOTHING);
    expect(await client.cost(() => s3.readFile('d/a'))).toEqual({ GetObject: 1 });
  });

  test('everything beneath a folder known to be absent is free', async (context) => {
    const { open, client } = await bucketOf(context, FOLDER);
    const s3 = open();
    expect(await client.cost(() => absent(s3.readFile('d/00/x')))).toEqual(LIST(2));
    for (const path of ['d/00/y', 'd/00/deep/er', 'd/01/x', 'd/02/deep/er']) {
      await absent(s3.stat(path));
      await absent(s3.readdir(path));
    }
    expect(await outcome(s3.stat('d/a/under/a/file'))).toBe('ENOTDIR');
    expect(client.take()).toEqual(NOTHING);
  });

  const writes = {
    writeFile: [(s3) => s3.writeFile('d/new', 'x'), { PutObject: 1 }, ['a', 'b', 'new', 'sub']],
    createWriteStream: [
      (s3) => new Promise((resolve) => s3.createWriteStream('d/new').end('x', resolve)),
      { PutObject: 1 },
      ['a', 'b', 'new', 'sub'],
    ],
    rename: [
      (s3) => s3.rename('d/a', 'd/z'),
      { HeadObject: 1, GetObjectAcl: 1, CopyObject: 1, DeleteObject: 1 },
      ['b', 'sub', 'z'],
    ],
    unlink: [(s3) => s3.unlink('d/a'), { HeadObject: 1, DeleteObject: 1 }, ['b', 'sub']],
    mkdir: [(s3) => s3.mkdir('d/new'), { HeadObject: 1, ...LIST(2), PutObject: 1 }, ['a', 'b', 'new', 'sub']],
  };
  test.for(Object.keys(writes))('after %s, the next read lists again and sees it', async (name, context) => {
    const [write, cost, names] = writes[name];
    const { open, client } = await bucketOf(context, { ...FOLDER, 'other/x': '' });
    const s3 = open();
    for (const folder of ['d', 'd/sub', 'other']) await s3.readdir(folder);
    expect(await client.cost(() => write(s3))).toEqual(cost);
    expect(await s3.readdir('d')).toEqual(names);
    expect(client.take()).toEqual(LIST(1));
    for (const folder of ['d', 'd/sub', 'other']) await s3.readdir(folder);
    expect(client.take()).toEqual(NOTHING);
  });

  test("a listing serves for ttl, and then another host's write shows", async (context) => {
    const { open, client, put } = await bucketOf(context, FOLDER);
    const advance = manualClock();
    const s3 = open();
    await s3.readdir('d');
    await put({ 'd/theirs': 'x' });
    advance(59_999);
    expect(await client.cost(() => absent(s3.stat('d/theirs')))).toEqual(NOTHING);
    advance(2);
    expect(await client.cost(() => s3.stat('d/theirs'))).toEqual(LIST(1));
  });

  test('a ttl of 0 makes the same requests as no cache', async (context) => {
    const { open, client } = await bucketOf(context, FOLDER);
    for (const s3 of [open({ cache: { ttl: 0 } }), open({ cache: false })]) {
      for (let round = 0; round < 2; round++) {
        expect(await client.cost(() => s3.stat('d/a'))).toEqual({ HeadObject: 1 });
        expect(await client.cost(() => s3.stat('d/sub'))).toEqual({ HeadObject: 1, ...LIST(1) });
        expect(await client.cost(() => absent(s3.stat('d/x')))).toEqual({ HeadObject: 1, ...LIST(2) });
        expect(await client.cost(() => s3.readFile('d/a'))).toEqual({ GetObject: 1 });
        expect(await client.cost(() => s3.readdir('d'))).toEqual(LIST(1));
      }
    }
  });

  test('chroots and prefixes share listings, and outdate them for each other', async (context) => {
    const { open, client } = await bucketOf(context, FOLDER);
    const cache = new ListingCache();
    const s3 = open({ cache });
    await s3.readdir('d');
    expect(await client.cost(() => absent(s3.chroot('d').stat('x')))).toEqual(NOTHING);
    expect(await client.cost(() => open({ cache, prefix: '/d//' }).stat('a'))).toEqual(NOTHING);
    await s3.chroot('d').chroot('new').writeFile('f', '');
    expect(await s3.readdir('d')).toEqual(['a', 'b', 'new', 'sub']);
  });

  test('one listing seeds the head of every file', async (context) => {
    const { open, client } = await bucketOf(context, FOLDER);
    const s3 = open();
    expect([(await s3.stat('d/a')).size, (await s3.stat('d/b')).size]).toEqual([1, 2]);
    expect(client.take()).toEqual(LIST(1));
  });

  test('unix metadata takes one real HEAD for a stat, and none for a read', async (context) => {
    const { open, client } = await bucketOf(context, FOLDER);
    const s3 = open({ unixMetadata: true });
    expect(await client.cost(() => s3.readFile('d/a'))).toEqual({ ...LIST(1), GetObject: 1 });
    expect(await client.cost(() => Promise.all([s3.stat('d/a'), s3.stat('d/a')]))).toEqual({ HeadObject: 1 });
    expect(await client.cost(() => s3.stat('d/a'))).toEqual(NOTHING);
  });

  test('one scan of refs/ answers for every folder and file beneath it', async (context) => {
    const { open, client } = await bucketOf(context, REFS);
    const s3 = open();
    expect(await client.cost(() => s3.readdir('refs/heads'))).toEqual(LIST(1));
    expect(await s3.readdir('refs')).toEqual(['heads', 'tags']);
    expect(await s3.readdir('refs/heads/topic')).toEqual(['one']);
    expect((await s3.stat('refs/tags/v1')).size).toBe(1);
    await absent(s3.stat('refs/remotes/origin/main'));
    expect(client.take()).toEqual(NOTHING);

    await s3.writeFile('refs/tags/v2', 'v');
    expect(await client.cost(() => s3.readdir('refs/heads'))).toEqual(LIST(1));
    expect(await s3.readdir('refs/tags')).toEqual(['v1', 'v2']);
    expect(client.take()).toEqual(NOTHING);
  });

  test('recursive prefixes are relative to each chroot, and can be changed or turned off', async (context) => {
    const objects = Object.fromEntries(Object.entries(REFS).map(([key, value]) => [`repo.git/${key}`, value]));
    const { open, client } = await bucketOf(context, objects);
    const walk = (s3) => client.cost(() => s3.readdir('refs', { recursive: true }));
    expect(await walk(open().chroot('repo.git'))).toEqual(LIST(1));
    expect(await walk(open({ prefix: 'repo.git' }))).toEqual(LIST(1));
    expect(await walk(open({ prefix: 'repo.git', cache: { recursivePrefixes: [] } }))).toEqual(LIST(4));
    expect(await walk(open({ prefix: 'repo.git', cache: { recursivePrefixes: ['/refs/heads'] } }))).toEqual(LIST(3));
    expect(await walk(open({ prefix: 'repo.git', cache: { recursivePrefixes: ['/'] } }))).toEqual(LIST(1));
  });

  test('a subtree past maxSubtreeKeys falls back to folders, and is not scanned again after a write', async (context) => {
    const { open, client } = await bucketOf(context, REFS);
    expect(await client.cost(() => open({ cache: { maxSubtreeKeys: 3 } }).readdir('refs/tags'))).toEqual(LIST(1));
    const s3 = open({ cache: { maxSubtreeKeys: 2 } });
    expect(await s3.readdir('refs/tags')).toEqual(['v1']);
    expect(client.take()).toEqual(LIST(2));
    expect(await s3.readdir('refs/heads')).toEqual(['main', 'topic']);
    expect(client.take()).toEqual(LIST(1));
    await s3.writeFile('refs/tags/v2', 'v');
    expect(await client.cost(() => s3.stat('refs/tags/v2'))).toEqual(LIST(1));
  });

  test('a lookup gives up on a folder past maxFolderKeys, until a readdir has listed it', async (context) => {
    const { open, client } = await bucketOf(context, numbered('big/', 12));
    const s3 = open({ cache: { maxFolderKeys: 5 } });
    expect(await client.cost(() => s3.stat('big/00011'))).toEqual({ ...LIST(1), HeadObject: 1 });
    expect(await client.cost(() => s3.stat('big/00011'))).toEqual(NOTHING);
    expect(await client.cost(() => s3.stat('big/00001'))).toEqual({ HeadObject: 1 });
    expect(await s3.readdir('big')).toHaveLength(12);
    expect(await client.cost(() => absent(s3.stat('big/x')))).toEqual(NOTHING);
  });

  test('identical fills are shared', async (context) => {
    const { open, client } = await bucketOf(context, { ...FOLDER, ...REFS });
    const s3 = open();
    const reads = Array.from({ length: 20 }, (_, index) => [
      absent(s3.stat(`d/${index}`)),
      s3.chroot('d').readdir('/'),
      s3.readdir(index % 2 ? 'refs/tags' : 'refs/heads'),
    ]);
    await Promise.all(reads.flat());
    expect(client.take()).toEqual(LIST(2));
  });

  test('stats() counts hits, misses, items and requests', async (context) => {
    const { open } = await bucketOf(context, { ...FOLDER, ...REFS });
    const cache = new ListingCache();
    const s3 = open({ cache });
    const before = cache.stats();
    await s3.stat('d/a');
    await s3.readFile('d/b');
    await absent(s3.stat('d/x'));
    await s3.readdir('refs');
    expect(cache.stats()).toEqual({
      hits: 2,
      misses: 2,
      failures: 0,
      items: { listing: 1, subtree: 1, head: 5 },
      requests: { ListObjectsV2: 2, GetObject: 1, HeadObject: 0, PutObject: 0, CopyObject: 0, DeleteObject: 0 },
    });
    expect(before.requests.ListObjectsV2).toBe(0);
    cache.clear();
    expect(cache.stats()).toMatchObject({ hits: 2, items: { listing: 0, subtree: 0, head: 0 } });
  });
});
