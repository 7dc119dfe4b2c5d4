// Real processes on one bucket: holders that are killed or stopped, and the released version beside this one.
import { BlobCache, LeaseState } from 'exactfs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { inChild, projectRoot, start } from '../../support/processes.js';
import { released } from '../../support/released.js';
import { onServer, serverEndpoint } from '../support/buckets.js';

const STALE_AFTER = 2000;

async function heldByChild(context) {
  const place = await onServer(context);
  const script = 'test/s3/support/lock-holder.js';
  const holder = start([process.execPath, script, await serverEndpoint(context), place.bucket, String(STALE_AFTER)]);
  onTestFinished(() => holder.kill());
  // MinIO keeps the key locked for 30 s if the holder is stopped in the middle of a renewal.
  return { s3: place.open({ requestTimeout: 60_000 }), holder, first: Number(await holder.line()) };
}

test('a holder that is killed is replaced, with a greater token', async (context) => {
  const { s3, holder, first } = await heldByChild(context);
  await holder.kill();
  const began = performance.now();
  const [token, waited] = await s3.withLock('lock', (lock) => [lock.token, performance.now() - began]);
  expect(token).toBe(first + 1);
  expect(waited).toBeGreaterThanOrEqual(STALE_AFTER);
});

test("inspectLock calls a killed holder dead, by the server's clock", async (context) => {
  const { s3, holder } = await heldByChild(context);
  await holder.kill();
  const dead = { state: 'dead', alive: false, pid: holder.child.pid };
  await vi.waitFor(async () => expect(await s3.inspectLock('lock')).toMatchObject(dead), {
    timeout: 60_000,
    interval: 250,
  });
  expect(await s3.withLock('lock', () => 'ran', { timeout: 0 })).toBe('ran');
});

test('a holder that is stopped is replaced; when it wakes it is told, and its token is refused', async (context) => {
  const { s3, holder, first } = await heldByChild(context);
  holder.child.kill('SIGSTOP');
  await s3.withLock(
    'lock',
    async ({ token }) => {
      await s3.writeFile('fenced', String(token));
      holder.child.kill('SIGCONT');
      expect(await holder.line()).toBe('EXACTFS_LOCK_LOST');
    },
    { timeout: 150_000 },
  );
  expect(Number(await s3.readFile('fenced'))).toBe(first + 1);
});

test('the released version and this one share a lease state and its blobs', async (context) => {
  const place = await onServer(context);
  const s3 = place.open();
  const [state, blobs] = [new LeaseState(s3.chroot('state')), new BlobCache(s3.chroot('blobs'))];
  async function fetchInRelease({ load }, { url, s3Url }, script, endpoint, bucket, writes) {
    const [old, { S3Fs }, { localClient }] = await Promise.all([url, s3Url, script].map(load));
    const root = new S3Fs({ client: localClient(endpoint), bucket });
    const theirs = new old.LeaseState(root.chroot('state'));
    if (writes) await theirs.withLease(() => {});
    return String(await new old.BlobCache(root.chroot('blobs')).fetch(theirs, [], () => 'by the release'));
  }
  const given = [released(), `${projectRoot}scripts/s3-server.js`, await serverEndpoint(context), place.bucket];
  const fetch = () => blobs.fetch(state, [], () => 'by this one').then(String);
  expect(await fetch()).toBe('by this one');
  expect(await inChild(fetchInRelease, [...given, false])).toBe('by this one');
  expect(await state.withLease(() => inChild(fetchInRelease, [...given, false]))).toBe('by the release');
  await fetch();
  await inChild(fetchInRelease, [...given, true]);
  expect(await fetch()).toBe('by the release');
});
