import { runInNewContext } from 'node:vm';
import { GetObjectAclCommand, GetObjectTaggingCommand, HeadObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3';
import { describe, expect, test } from 'vitest';
import { inMemory, outcome, serverHas, serverName, servers, testOn } from '../support/buckets.js';
import { s3Error } from '../support/memory-client.js';

const PROPERTIES = {
  contentType: 'text/x-note; charset=utf-8',
  cacheControl: 'max-age=5',
  metadata: { author: 'tool 2' },
  // MinIO takes only ASCII in a tag.
  tags: { 'a b': serverName() === 'minio' ? 'c+d=e' : 'c+d=é' },
  acl: serverHas('access lists') ? 'public-read' : 'private',
};
const { acl, ...OF_ANY_WRITER } = PROPERTIES;

async function propertiesOf({ send }, Key) {
  const commands = [HeadObjectCommand, GetObjectTaggingCommand, GetObjectAclCommand];
  const [head, { TagSet = [] }, { Grants }] = await Promise.all(commands.map((Command) => send(Command, { Key })));
  return {
    contentType: head.ContentType,
    cacheControl: head.CacheControl,
    metadata: Object.fromEntries(Object.entries(head.Metadata).filter(([name]) => !name.startsWith('exactfs-'))),
    tags: Object.fromEntries(TagSet.map((tag) => [tag.Key, tag.Value])),
    acl: Grants.some(({ Grantee }) => Grantee.URI?.endsWith('AllUsers')) ? 'public-read' : 'private',
  };
}

describe.each(servers)('on $name', ({ bucketOf }) => {
  test('a write sets properties, updateFile and rename keep them, and writeFile starts afresh', async (context) => {
    const place = await bucketOf(context);
    const s3 = place.open({ partSize: 5 << 20 });
    for (const content of ['small', Buffer.alloc(6 << 20)]) {
      await s3.writeFile('d/f', content, PROPERTIES);
      expect(await propertiesOf(place, 'd/f')).toEqual(PROPERTIES);
      for (const text of ['once', 'twice']) await s3.updateFile('d/f', () => text);
      await s3.rename('d/f', 'd/g');
      await s3.rename('d', 'e');
      await s3.updateFile('e/g', () => 'thrice');
      expect(await propertiesOf(place, 'e/g')).toEqual(PROPERTIES);
      await s3.updateFile('e/g', () => 'x', { cacheControl: 'no-store', tags: {}, acl: 'private' });
      const changed = { cacheControl: 'no-store', tags: {}, acl: 'private' };
      expect(await propertiesOf(place, 'e/g')).toEqual({ ...PROPERTIES, ...changed });
      await s3.writeFile('e/g', 'y');
      expect(await propertiesOf(place, 'e/g')).toMatchObject({ cacheControl: undefined, metadata: {} });
      await s3.unlink('e/g');
    }
  });

  test("another tool's properties are kept, but not its record of the old content", async (context) => {
    const place = await bucketOf(context);
    await place.send(PutObjectCommand, {
      ...{ Key: 'f', Body: Buffer.from('x'), ContentType: PROPERTIES.contentType, CacheControl: 'max-age=5', ACL: acl },
      Metadata: { author: 'tool 2', mtime: '1000.5' },
      Tagging: `a%20b=${encodeURIComponent(PROPERTIES.tags['a b'])}`,
    });
    await place.open().rename('f', 'g');
    expect((await propertiesOf(place, 'g')).acl).toBe(acl);
    await place.open().updateFile('g', () => 'y');
    expect(await propertiesOf(place, 'g')).toEqual({ ...OF_ANY_WRITER, acl: 'private' });
  });
});

test('a rename works without the right to read access lists, and stops if the server fails to give one', async () => {
  const { open, client } = await inMemory({ f: 'x' });
  client.fail('GetObjectAcl');
  expect(await outcome(open().rename('f', 'g'))).toBe('EIO');
  client.fail('GetObjectAcl', s3Error('AccessDenied', 403));
  expect(await outcome(open().rename('f', 'g'))).toBe('ok');
});

testOn('memory')(
  'a rename stops if the access list is withheld for a moment, and works without the right to set one',
  async () => {
    const place = await inMemory();
    const { open, client } = place;
    await open().writeFile('f', 'x', { acl });
    const stop = client.fail('GetObjectAcl', s3Error('SlowDown', 503));
    expect(await outcome(open().rename('f', 'g'))).toBe('EIO');
    stop();
    client.on('CopyObject', (proceed, input) =>
      input.GrantRead ? Promise.reject(s3Error('AccessDenied', 403)) : proceed(),
    );
    await open().rename('f', 'g');
    expect([await place.keys(), (await propertiesOf(place, 'g')).acl]).toEqual([['g'], 'private']);
  },
);

test.for([
  ['100644', 0o644],
  ['0100755', 0o755],
  ['0600', 0o600],
  ['33188', 0o644],
  ['420', 0o644],
])('a stored mode of %s is read as its writer meant it', async ([mode, expected]) => {
  const { open, send } = await inMemory();
  await send(PutObjectCommand, { Key: 'f', Body: Buffer.from('x'), Metadata: { mode } });
  expect((await open({ unixMetadata: true }).stat('f')).mode).toBe(0o100000 | expected);
});

test("an update keeps the mode, and takes another realm's Date", async () => {
  const s3 = (await inMemory()).open({ unixMetadata: true });
  await s3.writeFile('f', 'x', { mode: 0o600 });
  await s3.updateFile('f', () => 'y', { mtime: runInNewContext('new Date(5000)') });
  expect(await s3.stat('f')).toMatchObject({ mode: 0o100600, mtimeMs: 5000 });
});

test('text that cannot be a header is refused before any request', async () => {
  const { open, client } = await inMemory();
  const bad = [
    ...[{ contentType: 'a\r\nx-amz-acl: public-read' }, { cacheControl: 5 }, { tags: ['a'] }, { tags: { a: 1 } }],
    ...[{ 'a b': 'x' }, { a: 'é' }, { 'exactfs-writes': '1' }, 'text'].map((metadata) => ({ metadata })),
  ];
  for (const options of bad) expect(await outcome(open().writeFile('f', '', options))).toBe('EXACTFS_INVALID_ARGUMENT');
  expect(client.take()).toEqual({});
});
