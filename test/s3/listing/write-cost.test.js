// What the checks before a write cost, and that they still refuse what they must.
import { randomUUID } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { manualClock } from '../../support/seam.js';
import { outcome, serverHas, servers, testIf } from '../support/buckets.js';

const FOLDER = { 'd/a': 'A', 'd/sub/c': 'C' };

describe.each(servers)('on $name', ({ bucketOf }) => {
  test('writes into a folder that the cache knows are one request each, also one after another', async (context) => {
    const { open, client } = await bucketOf(context, FOLDER);
    for (const learn of [(s3) => s3.readdir('d'), (s3) => s3.writeFile('d/first', 'x')]) {
      const s3 = open();
      await learn(s3);
      const paths = ['d/a', 'd/new', 'd/new', `d/${randomUUID()}/deep/f`, 'd/other'];
      for (const path of paths)
        expect(await client.cost(() => s3.writeFile(path, 'x')), path).toEqual({ PutObject: 1 });
      const refused = ['d/sub', 'd/new/under', paths[3].slice(0, -2), paths[3].slice(0, -7)];
      const codes = await Promise.all(refused.map((path) => outcome(s3.writeFile(path, 'x'))));
      expect(codes).toEqual(['EISDIR', 'ENOTDIR', 'EISDIR', 'EISDIR']);
    }
  });

  test('any other write asks all that it needs in one round trip', async (context) => {
    const { open, client } = await bucketOf(context, FOLDER);
    await open().stat('d');
    let [rounds, running] = [0, 0];
    function count(proceed) {
      if (running++ === 0) rounds++;
      return proceed().finally(() => running--);
    }
    for (const operation of ['ListObjectsV2', 'HeadObject', 'PutObject']) client.on(operation, count);
    for (const cache of [false, {}]) {
      for (const path of ['top', 'd/a', 'd/sub/new', `${randomUUID()}/b/c/d/e`]) {
        rounds = 0;
        await open({ cache }).writeFile(path, 'x');
        expect(rounds, path).toBe(2);
      }
    }
    if (serverHas('real folders')) return;
    expect(await client.cost(() => open({ cache: false }).writeFile('d/new', 'x'))).toEqual({
      ListObjectsV2: 1,
      HeadObject: 1,
      PutObject: 1,
    });
  });

  test('what the cache knows for writes lasts for ttl, and no read uses it', async (context) => {
    const { open, put } = await bucketOf(context, FOLDER);
    const advance = manualClock();
    const s3 = open();
    await s3.writeFile('d/first', 'x');
    await put({ 'd/theirs/f': 'x' });
    expect(await s3.readdir('d/theirs')).toEqual(['f']);
    advance(60_001);
    expect(await outcome(s3.writeFile('d/theirs', 'x'))).toBe('EISDIR');
  });

  testIf(!serverHas('real folders'))(
    'a file that takes the place of a cached folder has nothing written under it',
    async (context) => {
      const { open, remove } = await bucketOf(context, FOLDER);
      const s3 = open();
      await s3.readdir('d', { recursive: true });
      await remove('d/sub/c');
      await s3.writeFile('d/sub', 'x');
      expect(await outcome(s3.writeFile('d/sub/c', 'x'))).toBe('ENOTDIR');
    },
  );
});
