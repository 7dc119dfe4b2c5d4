// Writes test/fixtures/s3-store-v1/store.json with the built package. It is run once for each format, never again.
import fs from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { CreateBucketCommand, GetObjectCommand, ListObjectsV2Command } from '@aws-sdk/client-s3';
import { S3Fs, S3Store } from 'exactfs/s3';
import { MemoryClient } from '../test/s3/support/memory-client.js';

const [client, Bucket] = [new MemoryClient(), 'sample'];
await client.send(new CreateBucketCommand({ Bucket }));
const store = new S3Store(new S3Fs({ client, bucket: Bucket }), { history: 3 });
const commits = {
  async first(tr) {
    for (let index = 0; index < 50; index++) await tr.write(`many/${index}`, `${index}`.padEnd(1000));
    await tr.write('log', 'line\n'.repeat(14_000), { mode: 0o600 });
    await tr.write('gone', 'gone'.repeat(300));
    await tr.mkdir('empty', { mode: 0o700 });
  },
  second: (tr) => Promise.all([tr.append('log', 'last\n'), tr.symlink('many/7', 'link'), tr.write('é\udcff', 'odd')]),
  third: (tr) => Promise.all([tr.rename('many', 'moved'), tr.remove('gone')]),
  undone: (tr) => tr.write('moved/0', 'later'),
};
for (const [name, body] of Object.entries(commits)) {
  await store.transaction(body, { name });
  await store.gc();
}
await store.rollback();

const objects = {};
for (const { Key } of (await client.send(new ListObjectsV2Command({ Bucket }))).Contents) {
  objects[Key] = String(await buffer((await client.send(new GetObjectCommand({ Bucket, Key }))).Body));
}
const folder = new URL('../test/fixtures/s3-store-v1/', import.meta.url);
fs.mkdirSync(folder, { recursive: true });
fs.writeFileSync(new URL('store.json', folder), `${JSON.stringify(objects, null, 2)}\n`, { flag: 'wx' });
