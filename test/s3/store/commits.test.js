// What is particular to a store in a bucket: rivals, costs, bad answers and gc.
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { S3Store } from 'exactfs/s3';
import { describe, expect, test } from 'vitest';
import { scratch } from '../../support/scratch.js';
import { outcome, servers } from '../support/buckets.js';
import { s3Error } from '../support/memory-client.js';
import { beforeCommit, bytesIn, hostOn, noise, overtaken, put, textOf, traffic } from './support.js';

const MIB = 2 ** 20;
const reset = () => Object.assign(new Error('socket hang up'), { code: 'ECONNRESET' });
const many = (count, prefix = 'many') =>
  Object.fromEntries(Array.from({ length: count }, (_, index) => [`${prefix}/${index}`, `${index}`]));
const bytesOf = (store, name) => store.snapshot((view) => view.read(name));

/** Sends the next head of `host` through `handler(proceed)`. */
function spoilCommit({ spy }, handler) {
  const stop = spy.on('PutObject', (proceed, { Key }) => (Key === 'head' && stop() ? handler(proceed) : proceed()));
}

describe.each(servers)('on $name', ({ bucketOf }) => {
  /** Two hosts, of a store that has `files`. */
  async function twoHosts(context, files = { first: '' }, options = undefined) {
    const place = await bucketOf(context);
    const [ours, theirs] = [hostOn(place, options), hostOn(place, options)];
    await put(ours, files);
    return { place, ours, theirs };
  }

  test.for([
    ['reads another file', 1, (tr) => tr.read('d/b'), { 'd/a': '2' }],
    ['lists a folder whose file gets new content', 1, (tr) => tr.list('d'), { 'd/a': '2' }],
    ['misses a file in a folder that the other makes', 1, (tr) => tr.read('e/b'), { 'e/a': '' }],
    ['writes in a folder that the other makes too', 1, (tr) => tr.write('e/f/b', ''), { 'e/f/a': '' }],
    ['only writes the same file', 1, (tr) => tr.write('d/a', '3'), { 'd/a': '2' }],
    ['reads the same file', 2, (tr) => tr.read('d/a'), { 'd/a': '2' }],
    [
      'reads and writes the same file',
      2,
      (tr) => tr.read('d/a').then((old) => tr.write('d/a', `${old}0`)),
      { 'd/a': '2' },
    ],
    ['gives a mode to what an append makes', 2, (tr) => tr.append('e', '', { mode: 0o600 }), { e: '' }],
    ['stats the same file', 2, (tr) => tr.stat('d/a'), { 'd/a': '22' }],
    ['misses a file that the other makes', 2, (tr) => tr.read('e/a'), { 'e/a': '' }],
    ['lists a folder that gets a file', 2, (tr) => tr.list('d'), { 'd/c': '' }],
    ['lists a folder that the other makes', 2, (tr) => tr.list('e'), { 'e/a': '' }],
    [
      'fails to write in a folder that the other makes',
      2,
      (tr) => outcome(tr.fs.promises.writeFile('e/b', '')),
      { 'e/a': '' },
    ],
    ['takes a name that the other takes', 2, (tr) => outcome(tr.write('e/a', '', { flag: 'wx' })), { 'e/a': '' }],
    ['is told that it adds what the other adds', 2, (tr) => tr.write('e', '').then(() => tr.changes()), { e: '2' }],
  ])('an overtaken body that %s runs %i times', async ([, expected, body, files], context) => {
    const { ours, theirs } = await twoHosts(context, { 'd/a': '1', 'd/b': '1' });
    const { runs } = await overtaken(
      ours,
      (tr) => body(tr).then(() => tr.write('ours', 'done')),
      () => put(theirs, files),
    );
    expect([runs, await textOf(theirs, 'ours')]).toEqual([expected, 'done']);
  });

  test("an append lands after the other host's, and each run of a body gets one kind of callback", async (context) => {
    const { ours, theirs } = await twoHosts(context, { log: 'a' });
    const append = (store, text) => store.transaction((tr) => tr.append('log', text));
    expect(
      (
        await overtaken(
          ours,
          (tr) => tr.append('log', 'c'),
          () => append(theirs, 'b'),
        )
      ).runs,
    ).toBe(1);
    const calls = [];
    async function body(tr) {
      const log = await tr.read('log', 'utf8');
      tr.afterAbort(() => calls.push(`aborted ${log}`));
      tr.afterCommit(() => calls.push(`committed ${log}`));
      await tr.write('copy', log);
    }
    await overtaken(ours, body, () => append(theirs, 'd'));
    expect(calls).toEqual(['aborted abc', 'committed abcd']);
  });

  test('a stream from outside the body keeps its content when the body runs again', async (context) => {
    const { ours, theirs } = await twoHosts(context);
    const stream = Readable.from([noise(0, 5000)]);
    const body = (tr) => Promise.all([tr.read('first'), tr.write('streamed', stream)]);
    expect((await overtaken(ours, body, () => put(theirs, { first: '2' }))).runs).toBe(2);
    expect(await bytesOf(theirs, 'streamed')).toEqual(noise(0, 5000));
  });

  test('a body that is always overtaken ends with a timeout', async (context) => {
    const { ours, theirs } = await twoHosts(context);
    const body = async (tr) => {
      await tr.write('ours', await tr.read('first'));
      await put(theirs, { first: String(Math.random()) });
    };
    expect(await outcome(ours.transaction(body, { timeout: 0 }))).toBe('EXACTFS_LOCK_TIMEOUT');
    expect(await textOf(ours, 'ours')).toBeUndefined();
  });

  test('a small commit is two requests, and renaming a folder or appending sends no old content', async (context) => {
    const { place, ours } = await twoHosts(context, { ...many(2000), 'd/large': noise(0, 5 * MIB) });
    expect(await ours.spy.cost(() => put(ours, many(3, 'new')))).toEqual({ GetObject: 1, PutObject: 1 });
    const cold = hostOn(place);
    const moved = await traffic(cold, () =>
      cold.transaction((tr) => Promise.all([tr.rename('d', 'e'), tr.rename('many', 'e/many')])),
    );
    expect(moved.sent).toBeLessThan(5000);
    const appended = await traffic(cold, () => cold.transaction((tr) => tr.append('e/large', 'more')));
    expect(appended.sent + appended.received).toBeLessThan(100_000);
    expect((await bytesOf(ours, 'e/large')).equals(Buffer.concat([noise(0, 5 * MIB), Buffer.from('more')]))).toBe(true);
    expect(await textOf(ours, 'e/many/1999')).toBe('1999');
  });

  test('tr.fs reads a part of a large file, or streams it, and fetches each piece once', async (context) => {
    const content = noise(0, 9 * MIB);
    const { theirs } = await twoHosts(context, { large: content });
    const reading = (range) => async () => {
      const bytes = await theirs.transaction((tr) => buffer(tr.fs.createReadStream('/large', range)));
      expect(bytes.equals(content.subarray(range?.start))).toBe(true);
    };
    expect((await traffic(theirs, reading({ start: 8 * MIB + 5 }))).received).toBeLessThan(1.1 * MIB);
    expect((await traffic(theirs, reading())).received).toBeLessThan(9.1 * MIB);
  });

  test('a copy in or out moves only the content that differs', async (context) => {
    const { place, ours } = await twoHosts(context);
    const [from, to] = [scratch({ large: noise(0, 18 * MIB), small: noise(1, 9000) }), scratch()];
    await ours.transaction((tr) => tr.copyIn(from, 'site'));
    await ours.snapshot((view) => view.copyOut('site', to));
    const [again, cold] = [scratch({ large: noise(0, 18 * MIB), small: noise(2, 9000) }), hostOn(place)];
    const { sent, received } = await traffic(cold, async () => {
      await cold.transaction((tr) => tr.copyIn(again, 'site'));
      await cold.snapshot((view) => view.copyOut('site', to));
    });
    expect([sent, received].map((bytes) => bytes > 9000 && bytes < 20_000)).toEqual([true, true]);
  });

  test.for([
    ['is lost', (proceed) => proceed().then(() => Promise.reject(reset()))],
    ['is a 500 after it has landed', (proceed) => proceed().then(() => Promise.reject(s3Error('InternalError', 500)))],
    ['is a 500', () => Promise.reject(s3Error('InternalError', 500))],
    ['is a 429', () => Promise.reject(s3Error('TooManyRequests', 429))],
    ['is that of a second copy', (proceed) => proceed().then(() => Promise.reject(s3Error('PreconditionFailed', 412)))],
  ])('a commit or a rollback whose answer %s is applied once', async ([, fault], context) => {
    const { ours, theirs } = await twoHosts(context, { log: '' }, { history: 9 });
    const append = (store, text) => store.transaction((tr) => tr.append('log', text));
    spoilCommit(ours, fault);
    await append(ours, 'a');
    spoilCommit(ours, (proceed) => fault(proceed).finally(() => append(theirs, 'b')));
    await append(ours, 'b');
    await append(ours, 'c');
    spoilCommit(ours, fault);
    await ours.rollback();
    expect(await textOf(theirs, 'log')).toBe('abb');
  });

  test('gc frees what has left the history, and nothing else in the bucket', async (context) => {
    const { place, ours } = await twoHosts(context, { a: noise(0, 2000) }, { history: 2 });
    await place.put({ 'objects/notes.txt': 'mine', 'claims/mine': 'mine', other: 'mine' });
    for (const seed of [1, 2, 3]) await put(ours, { a: noise(seed, 2000) });
    await ours.rollback();
    const keys = await place.keys();
    expect([await ours.gc({ dryRun: true }), await place.keys()]).toEqual([{ objects: 1, bytes: 2000 }, keys]);
    expect(await ours.gc()).toEqual({ objects: 1, bytes: 2000 });
    expect(await ours.gc()).toEqual({ objects: 0, bytes: 0 });
    expect([await ours.rollback(), await bytesOf(ours, 'a')]).toEqual([true, noise(1, 2000)]);
    expect([await ours.redo(), await ours.redo(), await bytesOf(ours, 'a')]).toEqual([true, true, noise(3, 2000)]);
    await hostOn(place, { history: 0 }).transaction((tr) => tr.remove('a'));
    await ours.gc();
    expect(await place.keys()).toEqual(['claims/mine', 'head', 'objects/notes.txt', 'other']);
  });

  test('a writer whose objects gc takes just before its commit sends them again', async (context) => {
    const { place, ours, theirs } = await twoHosts(context);
    const freed = [];
    beforeCommit(ours, async () => freed.push((await theirs.gc()).objects));
    const { runs } = await overtaken(
      ours,
      (tr) =>
        Promise.all(Object.entries({ a: noise(0, 2000), ...many(50) }).map(([name, data]) => tr.write(name, data))),
      () => {},
    );
    expect([runs, freed]).toEqual([1, [2]]);
    expect([await bytesOf(hostOn(place), 'a'), await textOf(hostOn(place), 'many/49')]).toEqual([noise(0, 2000), '49']);
    expect((await place.keys()).filter((key) => key.startsWith('claims/'))).toEqual([]);
  });

  test('a delete that arrives late does not take content that has been written again', async (context) => {
    const { place, ours, theirs } = await twoHosts(context, { a: noise(0, 2000) }, { history: 0 });
    await put(ours, { a: '' });
    const stop = theirs.spy.on('DeleteObject', async (proceed, { Key }) => {
      if (Key.startsWith('objects/') && stop()) await put(ours, { b: noise(0, 2000) });
      return proceed();
    });
    expect((await theirs.gc()).objects).toBe(1);
    expect([await bytesOf(hostOn(place), 'b'), await bytesIn(place)]).toEqual([noise(0, 2000), 2000]);
  });

  test('a reader whose content gc has freed starts again, even if it caught the error', async (context) => {
    const { ours, theirs } = await twoHosts(context, { a: noise(0, 2000), b: noise(1, 2000) }, { history: 0 });
    let runs = 0;
    const contents = await ours.snapshot(async (view) => {
      const a = await view.read('a');
      if (++runs === 1) await put(theirs, { a: noise(2, 2000), b: noise(3, 2000) }).then(() => theirs.gc());
      return [a, await view.read('b').catch(() => 'caught')];
    });
    expect([runs, ...contents]).toEqual([2, noise(2, 2000), noise(3, 2000)]);
  });

  test('a reader whose pages gc has freed goes on in the new state, if what it has read is the same there', async (context) => {
    const { place, ours } = await twoHosts(context, { a: 'old', ...many(50) }, { history: 0 });
    await put(ours, { a: 'read' });
    let runs = 0;
    const contents = await hostOn(place).snapshot(async (view) => {
      const a = await view.read('a', 'utf8');
      if (++runs === 1) await put(ours, { b: 'new', ...many(50, 'more') }).then(() => ours.gc());
      return [a, await view.read('b', 'utf8')];
    });
    expect([runs, ...contents]).toEqual([1, 'read', 'new']);
  });

  test('a file that grows by small appends stays in few objects', async (context) => {
    const { place, ours } = await twoHosts(context, { log: '' }, { history: 0 });
    const parts = Array.from({ length: 32 }, (_, index) => noise(index, 40_000));
    const { sent } = await traffic(ours, async () => {
      for (const part of parts) await ours.transaction((tr) => tr.append('log', part));
    });
    await ours.gc();
    expect((await bytesOf(ours, 'log')).equals(Buffer.concat(parts))).toBe(true);
    expect((await place.keys()).length).toBeLessThan(6);
    // Sending the whole file each time would be 16 times its size.
    expect(sent).toBeLessThan(7 * 32 * 40_000);
  });

  test('a dry run, and a transaction that fails or changes nothing, write no object', async (context) => {
    const place = await bucketOf(context);
    const store = hostOn(place);
    await store.transaction((tr) => tr.write('a', Readable.from([noise(0, 17 * MIB)])), { dryRun: true });
    await outcome(store.transaction((tr) => tr.write('a', noise(0, 2000)).then(() => tr.write('a/b', ''))));
    await store.transaction((tr) => tr.read('a'));
    expect([await store.gc(), await store.rollback(), await place.keys()]).toEqual([
      { objects: 0, bytes: 0 },
      false,
      [],
    ]);
  });

  test('refuses what needs a local disk', async (context) => {
    const { ours } = await twoHosts(context);
    await ours.transaction(async (tr) => {
      expect(() => tr.readSync('first')).toThrow(/a Sync call needs a store on a local disk/);
      expect(() => tr.fs.readFileSync('first')).toThrow(/a Sync call needs a store on a local disk/);
      expect(await outcome(tr.external('.', () => expect.unreachable()))).toBe('EXACTFS_UNSUPPORTED');
      expect(await outcome(tr.backup('first'))).toBe('EXACTFS_UNSUPPORTED');
    });
    expect(await outcome(ours.snapshot((view) => view.listSync()))).toBe('EXACTFS_UNSUPPORTED');
    expect(() => new S3Store('folder')).toThrow(/must be an S3Fs/);
  });
});
