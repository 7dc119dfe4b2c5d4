// An option that asks a call to hold back is honoured or refused, and a failure after the commit point says so.
import { constants } from 'node:fs';
import { finished } from 'node:stream/promises';
import { ListingCache } from 'exactfs/s3';
import { describe, expect, test, vi } from 'vitest';
import { linkOf } from '../../../lib/s3/bucket/exchange.ts';
import { addOne, inMemory, outcome, servers } from '../support/buckets.js';

const { O_WRONLY, O_CREAT, O_EXCL, O_TRUNC, O_APPEND } = constants;
const CONDITIONS = [{ ifMatch: '"0"' }, { IfMatch: '"0"' }, { ifNoneMatch: '*' }, { IfUnmodifiedSince: new Date(0) }];

/** Whether `promise` rejects, with which code, and whether after its commit point. */
const failure = (promise) => promise.catch(({ code, committed }) => [code, committed]);

test.for([...CONDITIONS, { dryRun: true }, { errorOnExist: true }, { overwrite: false }, { flags: 'a' }])(
  'every call that could change something refuses %o before any request',
  async (options) => {
    const { open, client } = await inMemory({ f: 'precious', g: 'too', 'd/': '' });
    const [s3, work] = [open(), vi.fn()];
    const calls = [
      () => open(options),
      () => s3.chroot('d', options),
      () => s3.writeFile('f', 'x', options),
      () => s3.createWriteStream('f', options),
      () => s3.updateFile('f', work, options),
      () => s3.withLock('lock', work, options),
      () => s3.rename('g', 'f', options),
      () => s3.unlink('f', options),
      () => s3.mkdir('new', options),
      () => s3.rmdir('d', options),
      () => s3.rm('f', options),
      () => new ListingCache(options),
      () => new ListingCache().clear(options),
    ];
    for (const call of calls) expect(await outcome((async () => call())()), `${call}`).toBe('EXACTFS_INVALID_ARGUMENT');
    expect([client.take(), work.mock.calls]).toEqual([{}, []]);
  },
);

test('force: false, which keeps a file in fs.cp, is refused where a file would be replaced', async () => {
  const { open, client } = await inMemory({ f: 'precious', g: 'too' });
  const [s3, options] = [open(), { force: false }];
  const calls = [s3.writeFile('f', 'x', options), s3.rename('g', 'f', options), s3.updateFile('f', addOne, options)];
  expect(await Promise.all(calls.map(outcome))).toEqual(Array(3).fill('EXACTFS_INVALID_ARGUMENT'));
  expect(() => s3.createWriteStream('f', options)).toThrow('force must be');
  expect(client.take()).toEqual({});
});

test.for(CONDITIONS)('a read refuses %o', async (options) => {
  const s3 = (await inMemory({ f: 'x' })).open();
  for (const name of ['stat', 'readFile', 'readdir', 'createReadStream']) {
    await expect(async () => s3[name]('f', options)).rejects.toThrow('cannot honour');
  }
});

test('the index that `map` passes is not taken for options', async () => {
  const { open, keys } = await inMemory({ a: '', b: '' });
  for (const call of [open().promises.stat, open().promises.unlink]) await Promise.all(['a', 'b'].map(call));
  expect(await keys()).toEqual([]);
});

describe.each(servers)('on $name', ({ bucketOf }) => {
  test('each spelling of an exclusive write keeps the file, and each of a plain one replaces it', async (context) => {
    const s3 = (await bucketOf(context, { f: 'precious' })).open();
    const write = (flag) =>
      [{ flag }, { flags: flag }].flatMap((options) => [
        outcome(s3.writeFile('f', 'new', options)),
        outcome((async () => finished(s3.createWriteStream('f', options).end('new')))()),
      ]);
    const codes = async (...flags) => [...new Set(await Promise.all(flags.flatMap(write)))];
    expect(await codes('wx', 'wx+', 'xw', O_WRONLY | O_CREAT | O_EXCL)).toEqual(['EEXIST']);
    const partial = ['a', 'r+', O_WRONLY | O_CREAT, O_WRONLY | O_TRUNC, O_WRONLY | O_CREAT | O_TRUNC | O_APPEND];
    expect(await codes(...partial)).toEqual(['EXACTFS_INVALID_ARGUMENT']);
    expect(await s3.readFile('f', 'utf8')).toBe('precious');
    expect(await codes('w', 'w+', O_WRONLY | O_CREAT | O_TRUNC)).toEqual(['ok']);
  });

  test('a mode may be octal text', async (context) => {
    const s3 = (await bucketOf(context)).open({ unixMetadata: true });
    await s3.writeFile('f', '', { mode: '600' });
    expect((await s3.stat('f')).mode).toBe(0o100600);
  });

  test("a user's file that is named much like a probe is listed, moved, and keeps its folder", async (context) => {
    const { open, keys } = await bucketOf(context, { 'd/.exactfs-probe-1-notes': 'mine' });
    expect([await open().readdir('d'), await outcome(open().rmdir('d'))]).toEqual([
      ['.exactfs-probe-1-notes'],
      'ENOTEMPTY',
    ]);
    await open().rename('d', 'e');
    expect(await keys()).toEqual(['e/.exactfs-probe-1-notes']);
  });

  test('a rename is committed once all is copied', async (context) => {
    const { open, client, keys } = await bucketOf(context, { f: 'x' });
    const stop = client.fail('CopyObject');
    expect([await failure(open().rename('f', 'g')), await keys()]).toEqual([['EIO', undefined], ['f']]);
    stop();
    client.fail('DeleteObject');
    expect(await failure(open().rename('f', 'g'))).toEqual(['EIO', true]);
    expect(await keys()).toEqual(['f', 'g']);
  });

  test('a lock that is lost is committed only if its work ran to the end', async (context) => {
    const { open, remove } = await bucketOf(context);
    const lose = (then) => failure(open().withLock('lock', () => remove('lock').then(then)));
    expect(await lose()).toEqual(['EXACTFS_LOCK_LOST', true]);
    expect(await lose(() => Promise.reject({ code: 'MINE' }))).toEqual(['MINE', undefined]);
  });
});

test('a write in parts whose tags cannot be set afterwards is committed', async () => {
  const { open, client } = await inMemory();
  linkOf(client).server = 'ceph';
  client.fail('PutObjectTagging');
  const [s3, bytes, options] = [open({ partSize: 5 << 20 }), Buffer.alloc(6 << 20), { tags: { a: 'b' } }];
  expect(await failure(s3.writeFile('f', bytes, options))).toEqual(['EIO', true]);
  expect(await failure(finished(s3.createWriteStream('g', options).end(bytes)))).toEqual(['EIO', true]);
  expect(await s3.readdir('/')).toEqual(['f', 'g']);
});

test.for([
  ['an update', (s3) => s3.updateFile('n', addOne)],
  ["'wx'", (s3) => s3.writeFile('n', '1', { flag: 'wx' })],
])('%s that lands just as versioning turns conditions off is committed', async ([, write]) => {
  const { open, client, server } = await inMemory();
  await open().updateFile('other', addOne);
  server.ignoresConditions = ['PutObject'];
  client.on('PutObject', async (proceed) => ({ ...(await proceed()), VersionId: 'v1' }));
  expect([await failure(write(open())), await open().readFile('n', 'utf8')]).toEqual([
    ['EXACTFS_UNSUPPORTED', true],
    '1',
  ]);
});

test("'wx' that is known to have landed succeeds, although its signal aborts afterwards", async () => {
  const { open, client } = await inMemory();
  const controller = new AbortController();
  // A version in the answer has the bucket tested again.
  client.on('PutObject', async (proceed, { Key }) => {
    if (Key === 'n') client.on('DeleteObject', (go) => controller.abort() ?? go());
    return { ...(await proceed()), VersionId: Key === 'n' ? 'v1' : undefined };
  });
  await open().writeFile('n', '1', { flag: 'wx', signal: controller.signal });
  expect(controller.signal.aborted).toBe(true);
});
