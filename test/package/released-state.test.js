// What a release stored opens whole. scripts/freeze-state.js had the release write it; nothing here is made by hand.
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { CreateBucketCommand, HeadObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3';
import * as exactfs from 'exactfs';
import { FileStore, inspectLock, StatIndex } from 'exactfs';
import { S3Fs } from 'exactfs/s3';
import { describe, expect, test } from 'vitest';
import { MemoryClient } from '../s3/support/memory-client.js';
import { freeze, picture, thaw } from '../support/frozen.js';
import { modes } from '../support/modes.js';
import { RELEASES } from '../support/released.js';
import { scratch } from '../support/scratch.js';

// The first release's state is in the folders named for a format, such as store-v1.
describe.each(RELEASES.slice(1))('of %s', (commit) => {
  const fixture = (name) => JSON.parse(fs.readFileSync(new URL(`../fixtures/${commit}/${name}.json`, import.meta.url)));
  const { trees, states } = fixture('stores');

  describe.each(Object.entries(states))('a store with %s', (_, { entries, isInterrupted, history }) => {
    const open = () => new FileStore(thaw(entries, scratch()), { fsync: false });

    /** The present tree, and those that one rollback after another leads to. */
    async function unwind(store, call) {
      const seen = [];
      do seen.push(picture(store.root));
      while (await call(store, 'rollback'));
      return seen;
    }
    const expected = trees.slice(0, history.length + 1).reverse();

    test('is read as its last commit left it, and not changed by that', async () => {
      const store = open();
      const before = freeze(store.root);
      const files = Object.entries(expected[0]).filter(([, what]) => !/^->|\(folder\)$/.test(what));
      const texts = await store.snapshot((view) => Promise.all(files.map(([name]) => view.read(name))));
      expect(texts.map(String)).toEqual(files.map(([, what]) => what.slice(4)));
      expect(await store.history()).toMatchObject(history);
      expect(freeze(store.root)).toEqual(before);
    });

    test.each(modes)('is recovered, and rolled back to its beginning ($name)', async ({ call }) => {
      const store = open();
      expect(await call(store, 'recover')).toBe(isInterrupted);
      expect(await unwind(store, call)).toEqual(expected);
    });

    test('keeps its history under a new commit', async () => {
      const store = new FileStore(open().root, { fsync: false, history: 5 });
      await store.transaction((tr) => tr.write('config', 'new'));
      expect((await store.history()).slice(1)).toMatchObject(history);
      expect((await unwind(store, modes[0].call)).slice(1)).toEqual(expected);
    });
  });

  describe.each(modes)('$name', ({ call }) => {
    test.each(Object.entries(fixture('indexes')))('a %s index keeps every record', async (_, state) => {
      const root = thaw(state.entries, scratch());
      const recordsOf = (index) => index.paths().map((path) => index.entry(path));
      const index = await call(StatIndex, 'open', root, state.options);
      expect(recordsOf(index)).toEqual(state.recorded);
      fs.writeFileSync(join(root, 'recent'), 'JUST WRITTEN');
      expect(await call(index, 'status')).toEqual({ added: [], modified: ['recent'], removed: [] });
      await call(index, 'forget', 'recent');
      await call(index, 'save');
      expect(recordsOf(await call(StatIndex, 'open', root, state.options))).toEqual(
        state.recorded.filter(({ path }) => path !== 'recent'),
      );
    });

    test.each(Object.entries(fixture('locks')))('%s, whose processes died, is taken over', async (_, state) => {
      const { name, protocol, shared, pids, entries } = state;
      const path = join(thaw(entries, scratch()), name);
      // A heartbeat lock's age is all that tells, and this machine's clock may be behind the one that made it.
      if (protocol === 'heartbeat') fs.utimesSync(path, 1e9, 1e9);
      const holder = protocol === 'owner' && !shared && { pid: pids[0] };
      expect(await inspectLock(path)).toMatchObject({ protocol, shared, state: 'dead', ...holder });
      expect(await call(exactfs, 'withLock', path, () => 'held', { protocol, timeout: 20_000 })).toBe('held');
      expect(fs.readdirSync(dirname(path))).not.toContain(name.split('/').at(-1));
    });
  });

  describe('on S3', () => {
    const objects = fixture('s3');
    const at = { Bucket: 'bucket', Key: 'object' };

    async function bucketWith(object) {
      const client = new MemoryClient();
      await client.send(new CreateBucketCommand({ Bucket: at.Bucket }));
      await client.send(new PutObjectCommand({ ...at, ...object }));
      return { client, s3: new S3Fs({ client, bucket: at.Bucket }) };
    }

    test('a free lock is taken at once, with a greater token', async () => {
      const { s3 } = await bucketWith(objects.free);
      const token = await s3.withLock(at.Key, (lock) => lock.token, { timeout: 0 });
      expect(token).toBeGreaterThan(JSON.parse(objects.free.Body).token);
    });

    test('a held lock is taken only once it is stale, with a greater token', async () => {
      const { s3 } = await bucketWith(objects.held);
      await expect(s3.withLock(at.Key, () => {}, { timeout: 0 })).rejects.toMatchObject({
        code: 'EXACTFS_LOCK_TIMEOUT',
      });
      expect(await s3.withLock(at.Key, (lock) => lock.token)).toBeGreaterThan(JSON.parse(objects.held.Body).token);
    });

    test('an update keeps the ids of earlier writes, by which their writers learn that they landed', async () => {
      const { client, s3 } = await bucketWith(objects.updated);
      await s3.updateFile(at.Key, (old) => `${old} three`);
      const idsOf = ({ Metadata }) => Metadata['exactfs-writes'].split(' ').slice(1);
      expect(idsOf(await client.send(new HeadObjectCommand(at))).slice(1)).toEqual(idsOf(objects.updated));
      expect(await s3.readFile(at.Key, 'utf8')).toBe('two three');
    });
  });
});
