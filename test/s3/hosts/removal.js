// A conditional write never brings back what another host has removed, although MinIO would let it.
import { HeadObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3';
import { LeaseState } from 'exactfs';
import { expect, test } from 'vitest';
import { gate } from '../../lease/support/set-up.js';
import { addOne, behindProxy, hostOf, onServer, outcome, Spy, serverClient, testOn } from '../support/buckets.js';
import { s3Error } from '../support/memory-client.js';

/** Runs `act` after every check that could come before the next PUT of `key`, just as that is sent. */
function beforeNextPut(client, key, act) {
  const stop = client.on('PutObject', async (proceed, { Key }) => {
    if (Key.startsWith(key) && stop()) await act(Key);
    return proceed();
  });
}

/** An update that changes only a file that is there. */
const ifThere = (content) => (bytes) => bytes && content;

testOn('minio')('the control: the server takes If-Match on a missing key as met', async (context) => {
  const { send, keys } = await onServer(context);
  await send(PutObjectCommand, { Key: 'f', Body: Buffer.from('x'), IfMatch: `"${'0'.repeat(32)}"` });
  expect(await keys()).toEqual(['f']);
});

test.for([
  ['text', 'new'],
  ['nothing', Buffer.alloc(0)],
  ['megabytes', Buffer.alloc(3 << 20, 'large')],
])(
  'an update to %s lands on a file, and not on one that is renamed at the last moment',
  async ([, content], context) => {
    const place = await onServer(context, { f: 'old', g: 'old' });
    const s3 = place.open();
    await s3.updateFile('g', ifThere(content));
    expect((await s3.readFile('g')).equals(Buffer.from(content))).toBe(true);
    beforeNextPut(place.client, 'f', () => hostOf(place).rename('f', 'moved'));
    await s3.updateFile('f', ifThere(content));
    expect(await place.keys()).toEqual(['g', 'moved']);
  },
);

testOn('minio').for(['new', ''])(
  'a DELETE that comes after the look of an update to %o waits for it',
  async (content, context) => {
    const { open, client, remove, keys } = await onServer(context, { f: 'old' });
    let deleting;
    client.on('ListObjectsV2', async (proceed) => {
      const answer = await proceed();
      deleting ??= remove('f');
      // Ample for a DELETE that nothing holds up. The PUT would then bring the file back.
      await Promise.race([deleting, new Promise((resolve) => setTimeout(resolve, 500))]);
      return answer;
    });
    await open().updateFile('f', ifThere(Buffer.from(content)));
    await deleting;
    expect([deleting === undefined, await keys()]).toEqual([false, []]);
  },
);

testOn('minio').for(['WHEN_REQUIRED', 'WHEN_SUPPORTED'])(
  'an update keeps its properties, with checksums %s',
  async (checksums, context) => {
    const place = await onServer(context);
    const s3 = place.open({ client: await serverClient(context, { requestChecksumCalculation: checksums }) });
    for (const ContentEncoding of [undefined, 'gzip']) {
      await s3.writeFile('f', 'old', { contentEncoding: ContentEncoding });
      for (const content of ['new', '']) {
        await s3.updateFile('f', () => content);
        const head = await place.send(HeadObjectCommand, { Key: 'f' });
        expect([head.ContentLength, head.ContentEncoding]).toEqual([content.length, ContentEncoding]);
      }
    }
  },
);

testOn('minio')('a write that was refused does not cut the next request', async (context) => {
  const place = await onServer(context, { f: 'x' });
  const s3 = place.open({ client: await serverClient(context, { maxAttempts: 1 }), cache: false });
  for (let round = 0; round < 20; round++) {
    const rivals = [() => place.put({ f: `theirs ${round}` })];
    await s3.updateFile('f', () => Promise.resolve(rivals.shift()?.()).then(() => 'ours'));
  }
  expect(await s3.readFile('f', 'utf8')).toBe('ours');
});

test('a holder is told that its lock was removed, at a renewal or at the release, and it stays removed', async (context) => {
  const { open, client, remove, keys } = await onServer(context);
  for (const staleAfter of [5000, 600_000]) {
    async function work({ signal }) {
      const told = gate();
      signal.addEventListener('abort', () => told.open());
      beforeNextPut(client, 'lock', remove);
      if (staleAfter === 5000) await told;
    }
    await expect(open().withLock('lock', work, { staleAfter })).rejects.toMatchObject({ code: 'EXACTFS_LOCK_LOST' });
    expect(await keys()).toEqual([]);
  }
});

test('a writer is told that its lease was removed just before a renewal', async (context) => {
  const { open, client, remove, keys } = await onServer(context);
  const told = gate();
  const state = new LeaseState(open(), {
    staleAfter: 4000,
    onError: ({ code }) => code === 'EXACTFS_LEASE_LOST' && told.open(code),
  });
  expect(await state.withLease(() => beforeNextPut(client, 'pending/', remove) ?? told)).toBe('EXACTFS_LEASE_LOST');
  expect(await keys()).toEqual(['key']);
});

test.for([1, 2, 3])('many updates at once all end, through %i sockets', async (maxSockets, context) => {
  const names = ['a', 'b', 'c', 'd', 'e', 'f'];
  const place = await onServer(context, Object.fromEntries(names.map((name) => [name, '0'])));
  const client = await serverClient(context, { requestHandler: { httpAgent: { maxSockets } } });
  const s3 = place.open({ client, requestTimeout: Infinity });
  await Promise.all(
    names.flatMap((name) => [s3.updateFile(name, addOne), s3.readFile(name), s3.updateFile(name, addOne)]),
  );
  expect(await Promise.all(names.map((name) => s3.readFile(name, 'utf8')))).toEqual(Array(6).fill('2'));
});

test('behind a proxy that buffers, or without the right to list, a removal during `change` is still seen', async (context) => {
  const place = await behindProxy(context);
  const unlisting = new Spy(await serverClient(context));
  unlisting.fail('ListObjectsV2', s3Error('AccessDenied', 403));
  for (const s3 of [place.s3, place.open({ client: unlisting })]) {
    await place.put({ f: '1' });
    await s3.updateFile('f', addOne);
    const seen = [];
    const change = (bytes) => seen.push(bytes?.toString()) && bytes && place.remove('f').then(() => 'brought back');
    expect([await outcome(s3.updateFile('f', change)), seen, await place.keys()]).toEqual(['ok', ['2', undefined], []]);
  }
});
