// Single answers that go wrong, between the real SDK and a real server.
import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import { buffer, text } from 'node:stream/consumers';
import { HeadObjectCommand, PutBucketPolicyCommand, PutBucketVersioningCommand } from '@aws-sdk/client-s3';
import { LeaseState } from 'exactfs';
import { S3Fs } from 'exactfs/s3';
import { expect, onTestFinished, test, vi } from 'vitest';
import { localClient } from '../../../scripts/s3-server.js';
import { hold, until } from '../../lease/support/set-up.js';
import {
  addOne,
  behindProxy,
  hostOf,
  onServer,
  outcome,
  serverClient,
  serverHas,
  serverName,
  testIf,
  testOn,
} from '../support/buckets.js';
import { delayed, faults, firstOnly, passing } from '../support/proxy.js';
import { warnings } from '../support/warnings.js';

const partSize = 5 << 20;
const BIG = randomBytes(3 << 20);
const LARGE = randomBytes(partSize + 1000);
const isGet = ({ method, url }) => method === 'GET' && !url.includes('list-type');
const isPutOf = (key) => (request) => request.method === 'PUT' && request.url.includes(`/${key}`);
const versioned = ({ send }) => send(PutBucketVersioningCommand, { VersioningConfiguration: { Status: 'Enabled' } });

test.for(['200 with an error', '200 with nothing', '200 with a web page'])(
  'rename keeps the source if every copy answers %s',
  async (fault, context) => {
    const { s3, proxy, keys } = await behindProxy(context, { f: 'only copy' });
    proxy.spoil = ({ headers }) => (headers['x-amz-copy-source'] ? faults[fault] : undefined);
    expect(await outcome(s3.rename('f', 'g'))).toBe('EIO');
    expect(await keys()).toEqual(['f']);
  },
);

test('a download with a checksum that is cut again and again goes on where it stopped', async (context) => {
  const { s3, proxy } = await behindProxy(context, { f: BIG }, { requestTimeout: Infinity });
  const ranges = [];
  const checksum = { 'x-amz-checksum-sha256': createHash('sha256').update(BIG).digest('base64') };
  proxy.spoil = (request) => {
    if (!isGet(request) || ranges.push(request.headers.range) > 4) return undefined;
    const withChecksum = (answer) => ({ ...answer, headers: { ...answer.headers, ...checksum } });
    const spoil = faults['cut in the body'];
    return request.headers.range ? spoil : (forward, response) => spoil(() => forward().then(withChecksum), response);
  };
  for (const read of [() => s3.readFile('f'), () => buffer(s3.createReadStream('f'))]) {
    ranges.length = 0;
    expect((await read()).equals(BIG)).toBe(true);
    expect(ranges.at(-1)).toMatch(/^bytes=[1-9]\d*-/);
  }
});

test('a download never joins two versions, even if the server ignores If-Match', async (context) => {
  const place = await behindProxy(context, { f: BIG });
  const { s3, proxy, put } = place;
  const NEW = Buffer.alloc(BIG.length, 'new');
  async function replacedDuring(read) {
    await put({ f: BIG });
    const replace = (forward) => forward().finally(() => put({ f: NEW }));
    const cut = firstOnly(isGet, (forward, response) => faults['cut in the body'](() => replace(forward), response));
    const unpinned = async (_forward, response) => response.writeHead(200, { etag: '"other"' }).end(NEW);
    proxy.spoil = (request) => cut(request) ?? (request.headers['if-match'] ? unpinned : undefined);
    return read();
  }
  expect((await replacedDuring(() => s3.readFile('f'))).equals(NEW)).toBe(true);
  expect(await outcome(replacedDuring(() => buffer(s3.createReadStream('f'))))).toBe('ESTALE');
  await versioned(place);
  expect((await replacedDuring(() => buffer(s3.createReadStream('f')))).equals(BIG)).toBe(true);
});

test('a server that ignores Range gives the same bytes as one that honours it', async (context) => {
  const { s3, proxy } = await behindProxy(context, { f: '0123456789' });
  const whole = async (_forward, response) =>
    response.writeHead(200, { etag: '"e"', 'content-length': 10 }).end('0123456789');
  proxy.spoil = (request) => (isGet(request) ? whole : undefined);
  const ranges = [{ start: 2, end: 4 }, { start: 8 }, { end: 0 }, { start: 10 }, { start: 99 }, { start: 8, end: 99 }];
  const read = (range) => text(s3.createReadStream('f', range));
  expect(await Promise.all(ranges.map(read))).toEqual(['234', '89', '0', '', '', '89']);
});

test('read streams that nobody reads hold up no other request, and can be read later', async (context) => {
  const place = await onServer(context, { f: BIG });
  const client = await serverClient(context, { requestHandler: { httpAgent: { maxSockets: 3 } } });
  const s3 = place.open({ client, cache: false, requestTimeout: Infinity });
  const streams = Array.from({ length: 7 }, () => s3.createReadStream('f'));
  await Promise.all(streams.map((stream) => once(stream, 'readable')));
  await new LeaseState(s3.chroot('state')).withLease(() => s3.writeFile('g', 'x'));
  for (const stream of streams) expect((await buffer(stream)).equals(BIG)).toBe(true);
});

test('a stalled listing holds up the readers of its folder only until the timeout', async (context) => {
  const { s3, proxy } = await behindProxy(context, { 'd/f': 'x' }, { requestTimeout: 500 });
  proxy.spoil = firstOnly(() => true, faults['stalled before']);
  expect(await Promise.all([s3.readdir('d'), s3.readFile('d/f', 'utf8')])).toEqual([['f'], 'x']);
});

test.for([
  ['ours', { requestTimeout: 50 }],
  [
    "the client's",
    { clientOptions: { maxAttempts: 1, requestHandler: { requestTimeout: 50, throwOnRequestTimeout: true } } },
  ],
])('a timeout of %s is ETIMEDOUT', async ([, options], context) => {
  const { s3, proxy } = await behindProxy(context, { f: 'x' }, { cache: false, ...options });
  proxy.spoil = () => faults['stalled before'];
  expect(await outcome(s3.stat('f'))).toBe('ETIMEDOUT');
});

test.for(['uploads', 'partNumber=1', 'Complete', 'everything after the first part'])(
  'a signal ends a write in parts that is stalled at %s',
  async (step, context) => {
    const { s3, proxy, open } = await behindProxy(context, { f: 'old' }, { partSize, requestTimeout: Infinity });
    const controller = new AbortController();
    const reason = new Error('enough');
    proxy.spoil = ({ method, url }) => {
      const isComplete = method === 'POST' && url.includes('uploadId');
      const stalls = { Complete: isComplete, 'everything after the first part': url.includes('uploadId') };
      return (stalls[step] ?? url.includes(step)) ? () => controller.abort(reason) : undefined;
    };
    await expect(s3.writeFile('f', LARGE, { signal: controller.signal })).rejects.toBe(reason);
    expect(await open().readFile('f', 'utf8')).toBe('old');
  },
);

test('a stalled renewal is reported, and the next one keeps the lease', async (context) => {
  const { s3, proxy } = await behindProxy(context);
  const codes = [];
  const end = await hold(new LeaseState(s3, { staleAfter: 800, onError: ({ code }) => codes.push(code) }));
  let renewals = 0;
  proxy.spoil = (request) => (isPutOf('pending')(request) && ++renewals === 1 ? faults['stalled before'] : undefined);
  await until(() => renewals > 2);
  await end();
  expect(new Set(codes)).toEqual(new Set(['ETIMEDOUT']));
});

// The proxy takes in a whole request before it passes it on, which is more than MinIO can be guarded against.
testIf(serverName() !== 'minio')(
  'a renewal that arrives after the release does not bring the lease back',
  async (context) => {
    const { s3, proxy, keys } = await behindProxy(context);
    const end = await hold(new LeaseState(s3, { staleAfter: 400, onError() {} }));
    const late = delayed();
    proxy.spoil = firstOnly(isPutOf('pending'), late);
    await until(() => late.land);
    await end();
    await late.land();
    expect(await keys()).toEqual(['key']);
  },
);

testIf(serverHas('conditional deletes')).for([
  ['unlink', (s3) => s3.unlink('d/f')],
  ['rename', (s3) => s3.rename('d/f', 'g')],
  ['rm', (s3) => s3.rm('d', { recursive: true })],
])('a DELETE of %s that arrives late does not destroy the next write', async ([, remove], context) => {
  const { s3, proxy, open } = await behindProxy(context, { 'd/f': 'old' });
  const late = delayed();
  proxy.spoil = firstOnly(({ method }) => method === 'DELETE', late);
  await remove(s3);
  await s3.writeFile('d/f', 'new');
  expect((await late.land()).status).toBe(412);
  expect(await open().readFile('d/f', 'utf8')).toBe('new');
});

test('an update whose answer is lost is not applied again, even if the old content has come back', async (context) => {
  const place = await behindProxy(context, { n: '1' });
  const undo = (forward) => forward().finally(() => hostOf(place).updateFile('n', () => '1'));
  place.proxy.spoil = firstOnly(isPutOf('n?'), (forward, response) =>
    faults['cut after'](() => undo(forward), response),
  );
  await place.s3.updateFile('n', addOne);
  expect(await place.open().readFile('n', 'utf8')).toBe('1');
});

test('an update that arrives after its own second attempt changes nothing', async (context) => {
  const { s3, proxy, open } = await behindProxy(context, { n: '1' });
  const late = delayed();
  proxy.spoil = firstOnly(isPutOf('n?'), late);
  await s3.updateFile('n', addOne);
  await s3.updateFile('n', addOne);
  await late.land();
  expect(await open().readFile('n', 'utf8')).toBe('3');
});

test('nor does one that arrives after a rival has written the same bytes again', async (context) => {
  const place = await behindProxy(context, { n: '1' });
  const late = delayed();
  const lose = (forward, response) =>
    hostOf(place)
      .updateFile('n', String)
      .then(() => late(forward, response));
  const overtake = (forward, response) => late.land().then(() => passing(forward, response));
  const steps = [lose, overtake];
  place.proxy.spoil = (request) => (isPutOf('n?')(request) ? steps.shift() : undefined);
  await place.s3.updateFile('n', addOne);
  expect(await place.open().readFile('n', 'utf8')).toBe('2');
});

test('a write that is refused before its body is sent gives its socket back', async () => {
  const refuse = (_request, response) => response.writeHead(403, { 'content-length': 0 }).end();
  const server = http.createServer({ keepAliveTimeout: 0 }, refuse).on('checkContinue', (_request, response) => {
    response.socket.write('HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n');
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const options = { requestHandler: { httpAgent: { maxSockets: 1 } } };
  const s3 = new S3Fs({ client: localClient(`http://127.0.0.1:${server.address().port}`, options), bucket: 'any' });
  for (let count = 0; count < 3; count++) expect(await outcome(s3.writeFile('f', BIG))).toBe('EACCES');
});

test("a read whose body is not the object's is never handed to an update", async (context) => {
  const { s3, proxy, open } = await behindProxy(context, { n: '41' });
  const garble = (answer) => ({ ...answer, body: Buffer.from('00') });
  proxy.spoil = firstOnly(isGet, (forward, response) => passing(() => forward().then(garble), response));
  await s3.updateFile('n', addOne);
  expect(await open().readFile('n', 'utf8')).toBe('42');
});

testOn('ceph')(
  'a versioned bucket on Ceph is refused, also if versioning begins later, and its leases work',
  async (context) => {
    const place = await onServer(context, { n: '1' });
    const early = hostOf(place);
    await early.updateFile('n', addOne);
    await versioned(place);
    await place.put({ n: '5' });
    const [s3, work] = [hostOf(place), vi.fn()];
    const calls = [early.updateFile('n', work), s3.updateFile('n', work), s3.withLock('lock', work)];
    calls.push(s3.writeFile('x', '', { flag: 'wx' }));
    expect(await Promise.all(calls.map(outcome))).toEqual(Array(4).fill('EXACTFS_UNSUPPORTED'));
    await expect(calls[1]).rejects.toThrow('use a bucket without versioning');
    expect([await place.keys(), work.mock.calls]).toEqual([['n'], []]);
    expect(await new LeaseState(s3.chroot('state')).key()).toEqual(expect.any(String));
  },
);

testOn('ceph')('versioning that begins later is also noticed on files from before it', async (context) => {
  const place = await onServer(context, { n: '1' });
  const [updater, locker, creator] = [hostOf(place), hostOf(place), hostOf(place)];
  for (const s3 of [updater, locker, creator]) await s3.withLock('lock', () => {});
  await versioned(place);
  const calls = [updater.updateFile('n', addOne), locker.withLock('lock', () => {})];
  calls.push(creator.writeFile('x', '', { flag: 'wx' }));
  expect(await Promise.all(calls.map(outcome))).toEqual(Array(3).fill('EXACTFS_UNSUPPORTED'));
});

testOn('minio', 'seaweedfs')(
  'updates and locks work in a versioned bucket, and a delete marker is absence',
  async (context) => {
    const place = await onServer(context);
    await versioned(place);
    await place.put({ n: '1' });
    const s3 = place.open();
    await s3.withLock('lock', () => s3.updateFile('n', addOne));
    await s3.updateFile('n', async (bytes) => (bytes ? place.remove('n').then(() => 'brought back') : 'new'));
    expect(await s3.readFile('n', 'utf8')).toBe('new');
  },
);

test('an update keeps, escaped, the UTF-8 that another tool stored in headers', async (context) => {
  const { s3, proxy, send } = await behindProxy(context, { n: '1' });
  const raw = (value) => Buffer.from(value).toString('latin1');
  const stored = { 'x-amz-meta-author': raw('Zoë'), 'content-type': raw('text/plain; name="é"') };
  const withUtf8 = (answer) => ({ ...answer, headers: { ...answer.headers, ...stored } });
  proxy.spoil = firstOnly(isGet, (forward, response) => passing(() => forward().then(withUtf8), response));
  await s3.updateFile('n', addOne);
  expect(await send(HeadObjectCommand, { Key: 'n' })).toMatchObject({
    Metadata: { author: '=?UTF-8?B?Wm/Dqw==?=' },
    ContentType: 'text/plain; name="%C3%A9"',
  });
});

testOn('ceph')('everything works for a user who may list only under a prefix', async (context) => {
  const place = await onServer(context, { 'team/d/f': 'x', secret: 'x' });
  const allow = { Effect: 'Allow', Principal: { AWS: ['arn:aws:iam:::user/stranger'] } };
  const Resource = `arn:aws:s3:::${place.bucket}`;
  const Statement = [
    { ...allow, Action: 's3:ListBucket', Resource, Condition: { StringLike: { 's3:prefix': 'team/*' } } },
    { ...allow, Action: 's3:*', Resource: `${Resource}/team/*` },
  ];
  // Ceph never answers the `Expect` that old releases of the SDK send with a policy.
  place.server.middlewareStack.remove('addExpectContinueMiddleware');
  await place.send(PutBucketPolicyCommand, { Policy: JSON.stringify({ Version: '2012-10-17', Statement }) });
  const client = await serverClient(context, { user: 'stranger' });
  for (const [index, cache] of [false, {}].entries()) {
    const s3 = place.open({ client, cache });
    const refused = [s3.stat('team/x'), s3.readFile('team/x'), s3.writeFile('team/d', ''), s3.writeFile('team', '')];
    refused.push(s3.readFile('secret'));
    expect(await Promise.all(refused.map(outcome))).toEqual(['ENOENT', 'ENOENT', 'EISDIR', 'EISDIR', 'EACCES']);
    await s3.mkdir(`team/new${index}/sub`, { recursive: true });
    const state = new LeaseState(s3.chroot('team/state'));
    await state.withLease(() => s3.withLock('team/lock', () => s3.updateFile('team/n', addOne)));
    expect(await state.key()).toEqual(expect.any(String));
  }
  expect(await place.open({ client }).readFile('team/n', 'utf8')).toBe('2');
});

testOn('minio')(
  'with the real SDK and a real limit of one write a second, a lock, an update and a lease end well',
  async (context) => {
    const { s3, proxy } = await behindProxy(context, { n: '0' });
    const [lastWrites, warned] = [new Map(), warnings()];
    proxy.spoil = ({ method, url }) => {
      const [key] = url.split('?');
      if (method !== 'PUT' && method !== 'DELETE') return undefined;
      if (Date.now() - (lastWrites.get(key) ?? 0) < 1000) return (_forward, response) => response.writeHead(429).end();
      lastWrites.set(key, Date.now());
    };
    const state = new LeaseState(s3.chroot('state'));
    const twice = (work) => work().then(work);
    await Promise.all([
      twice(() => s3.withLock('lock', () => {}, { staleAfter: 60_000, timeout: 150_000 })),
      twice(() => s3.updateFile('n', addOne, { timeout: 150_000 })),
      twice(() => state.withLease(() => {})),
    ]);
    expect([await s3.readFile('n', 'utf8'), await s3.inspectLock('lock'), warned]).toEqual(['2', undefined, []]);
    expect(await state.key()).toEqual(expect.any(String));
  },
);
