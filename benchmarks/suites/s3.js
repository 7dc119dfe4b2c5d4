// Requests and time of the listing cache and the safe writers. The server is on loopback, so a request is as cheap as it gets.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { fileURLToPath } from 'node:url';
import { GetObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3';
import { LeaseState } from 'exactfs';
import { ListingCache, S3Fs } from 'exactfs/s3';
import { defaultServer, localClient, obstacleTo, startLocalBucket } from '../../scripts/s3-server.js';
import { compare, figure } from '../compare.js';

const FILES = 20;
const LIVE = 'sees every write';

async function* gitLog(place, gitdir) {
  execFileSync('npm', ['run', '--silent', 'build:examples'], { cwd: fileURLToPath(new URL('../..', import.meta.url)) });
  const { readLog } = await import('../../build/examples/s3-git/log.js');
  const { makePackedRepository, upload } = await import('../../build/examples/s3-git/repository.js');
  const history = makePackedRepository(gitdir);
  await upload(gitdir, new S3Fs(place));
  const requests = {};
  const contender = (name, guarantee, options) => ({
    name,
    guarantee,
    run: () => readLog(place, options),
    check(log) {
      assert.deepEqual(log.ids, history);
      requests[name] = log.requests;
    },
  });
  const title = `isomorphic-git log of ${history.length} packed commits on S3`;
  const contenders = [contender('cached', 'starts with an empty cache'), contender('uncached', LIVE, { ttl: 0 })];
  yield await compare({ title, contenders, rounds: 3 });
  yield figure(`${title}, uncached`, requests.uncached, 'requests');
  yield figure(`${title}, cached`, requests.cached, 'requests', Math.floor(requests.uncached / 10));
}

async function* stats(place) {
  const names = Array.from({ length: 2 * FILES }, (_, index) => `folder/${index}`);
  for (const name of names.slice(0, FILES)) await new S3Fs(place).writeFile(name, 'x');
  const requests = new Map();
  function contender(name, guarantee, { ttl, leased }) {
    const cache = new ListingCache({ ttl });
    const s3 = new S3Fs({ ...place, cache });
    const state = new LeaseState(s3.chroot('.state'));
    const sent = () => Object.values(cache.stats().requests).reduce((sum, count) => sum + count);
    async function run() {
      const before = sent();
      if (leased) await s3.revalidate(state);
      const found = [];
      for (const path of names)
        found.push(
          await s3.stat(path).then(
            ({ size }) => size,
            ({ code }) => code,
          ),
        );
      requests.set(name, sent() - before);
      return found;
    }
    const expected = names.map((_, index) => (index < FILES ? 1 : 'ENOENT'));
    return { name, guarantee, run, check: (found) => assert.deepEqual(found, expected) };
  }
  const title = `${names.length} stats in one folder on S3, half of missing files`;
  const contenders = [
    contender('cached, after revalidate', 'sees every leased write', { leased: true }),
    contender('cached', "sees other hosts' writes within ttl", {}),
    contender('uncached', LIVE, { ttl: 0 }),
  ];
  yield await compare({ title, contenders, rounds: 5 });
  for (const { name } of contenders) yield figure(`${title}, ${name}`, requests.get(name), 'requests');
}

/** Counts what `client` sends from now on: requests, and the bytes of the answers. */
function meter(client) {
  const totals = { requests: 0, bytes: 0 };
  const counting = (next) => async (args) => {
    totals.requests++;
    const result = await next(args);
    if (args.request.method === 'GET') totals.bytes += Number(result.response.headers['content-length'] ?? 0);
    return result;
  };
  client.middlewareStack.add(counting, { step: 'deserialize', priority: 'low' });
  return totals;
}

async function* writes({ endpoint, bucket }) {
  const client = localClient(endpoint);
  const [totals, requests] = [meter(client), {}];
  const names = Array.from({ length: 2 * FILES }, (_, index) => `written/folder/${index}`);
  const contender = (name, guarantee, open) => ({
    name,
    guarantee,
    async run() {
      const [write, before] = [open(), totals.requests];
      for (const path of names) await write(path);
      requests[name] = (totals.requests - before) / names.length;
    },
    check: async () =>
      assert.equal((await new S3Fs({ client, bucket }).readdir('written/folder')).length, names.length),
  });
  const writer = (cache) => {
    const s3 = new S3Fs({ client, bucket, cache });
    return (path) => s3.writeFile(path, 'x');
  };
  const title = `${names.length} small writes into one folder on S3`;
  const contenders = [
    contender('cached', 'hides no folder, by a cache that starts empty', () => writer(new ListingCache())),
    contender('uncached', 'hides no folder', () => writer()),
    contender(
      'PUT',
      'checks nothing',
      () => (Key) => client.send(new PutObjectCommand({ Bucket: bucket, Key, Body: 'x' })),
    ),
  ];
  yield await compare({ title, contenders, rounds: 3 });
  yield figure(`${title}, cached`, requests.cached, 'requests each', 1.25);
  yield figure(`${title}, uncached`, requests.uncached, 'requests each');
  client.destroy();
}

async function* rangedReads({ endpoint, bucket }) {
  const client = localClient(endpoint);
  const s3 = new S3Fs({ client, bucket });
  const [content, length] = [randomBytes(32 << 20), 4096];
  await s3.writeFile('pack', content);
  const positions = Array.from({ length: 10 }, (_, index) => index * 3_000_001);
  const partsOf = (bytes) => positions.map((position) => bytes.subarray(position, position + length));
  async function readParts() {
    const file = await s3.open('pack');
    const parts = [];
    for (const position of positions) parts.push((await file.read(Buffer.alloc(length), { position })).buffer);
    await file.close();
    return parts;
  }
  const shared = { guarantee: 'reads one version', check: (parts) => assert.deepEqual(parts, partsOf(content)) };
  const title = `${positions.length} reads of 4 KiB from a file of 32 MiB on S3`;
  const contenders = [
    { ...shared, name: 'open and read', run: readParts },
    { ...shared, name: 'readFile', run: () => s3.readFile('pack').then(partsOf) },
  ];
  yield await compare({ title, contenders, rounds: 3 });
  const totals = meter(client);
  await readParts();
  yield figure(`${title}, open and read`, totals.bytes / 1024, 'KiB received', (positions.length * length) / 1024);
  client.destroy();
}

const addOne = (bytes) => String(Number(bytes) + 1);

/** Each adds one to the file `key`. `host` has a `client`, and an `s3` over it. */
const writers = {
  updateFile: ({ s3 }, key) => s3.updateFile(key, addOne),
  withLock: ({ s3, plain }, key) => s3.withLock(`${key}.lock`, () => plain(key)),
  'GET and PUT': ({ plain }, key) => plain(key),
};

/** Hosts are clients of their own in this one process. */
async function* safeWriters({ name: server, endpoint, bucket }, count) {
  let sent = 0;
  const hosts = Array.from({ length: count }, () => {
    const client = localClient(endpoint);
    const counting = (next) => (args) => {
      sent++;
      return next(args);
    };
    client.middlewareStack.add(counting, { step: 'deserialize' });
    async function plain(Key) {
      const { Body } = await client.send(new GetObjectCommand({ Bucket: bucket, Key }));
      await client.send(new PutObjectCommand({ Bucket: bucket, Key, Body: addOne(await Body.transformToString()) }));
    }
    return { client, plain, s3: new S3Fs({ client, bucket }) };
  });
  const each = count === 1 ? 40 : 10;
  const requests = {};
  const [{ s3 }] = hosts;
  function contender([name, write], index) {
    const key = `counter-${count}-${index}`;
    const isSafe = name !== 'GET and PUT';
    async function host(self) {
      for (let done = 0; done < each; done++) await write(self, key);
    }
    return {
      name,
      guarantee: isSafe ? 'loses no update' : 'loses updates between hosts',
      before: () => s3.writeFile(key, '0'),
      async run() {
        sent = 0;
        await Promise.all(hosts.map(host));
        requests[name] = sent / (count * each);
      },
      async check() {
        const total = Number(await s3.readFile(key));
        assert.ok(isSafe || count === 1 ? total === count * each : total > 0);
      },
    };
  }
  const title = `${count * each} increments of one file on S3, from ${count} ${count === 1 ? 'host' : 'hosts'}`;
  yield await compare({ title, contenders: Object.entries(writers).map(contender), rounds: 3 });
  const alone = server === 'minio' ? 3 : 2;
  yield figure(`${title}, updateFile`, requests.updateFile, 'requests each', count === 1 ? alone : undefined);
  yield figure(`${title}, withLock around a GET and a PUT`, requests.withLock, 'requests each');
  for (const { client } of hosts) client.destroy();
}

export default async function* ({ folder }) {
  const obstacle = obstacleTo(defaultServer());
  if (obstacle) {
    console.error(`The s3 suite is skipped. ${obstacle}`);
    return;
  }
  const { name, stop, endpoint, client, bucket } = await startLocalBucket();
  const place = { client, bucket };
  try {
    yield* gitLog({ ...place, prefix: 'project.git' }, await folder());
    yield* stats({ ...place, prefix: 'files' });
    yield* writes({ endpoint, bucket });
    yield* rangedReads({ endpoint, bucket });
    // Garage and rclone have no conditional writes.
    if (!['garage', 'rclone'].includes(name))
      for (const hosts of [1, 8]) yield* safeWriters({ name, endpoint, bucket }, hosts);
  } finally {
    await stop();
  }
}
