// The bank on a real server: through a proxy that spoils requests, and from real processes that are killed.
import { S3Fs, S3Store } from 'exactfs/s3';
import { expect, onTestFinished, test } from 'vitest';
import { localClient } from '../../../scripts/s3-server.js';
import { nodeCommand, projectRoot, start } from '../../support/processes.js';
import { behindProxy, onServer, outcome, serverEndpoint } from '../support/buckets.js';
import { faults } from '../support/proxy.js';
import { audit, openBank, TOTAL, transfer } from './bank.js';
import { hostOn, put, seeded } from './support.js';

async function checkBooks(place, confirmed) {
  await hostOn(place).gc();
  const { total, logged, receipts } = await audit(hostOn(place));
  expect([total, logged]).toEqual([TOTAL, receipts]);
  expect(logged).toEqual(expect.arrayContaining(confirmed));
}

test('no commit is lost, doubled or torn under cut connections, 500s and 429s, beside gc and a reader', async (context) => {
  const place = await behindProxy(context);
  const { proxy, bucket } = place;
  const random = seeded('proxy');
  const stores = Array.from({ length: 5 }, () => {
    const client = localClient(proxy.endpoint);
    onTestFinished(() => client.destroy());
    return new S3Store(new S3Fs({ client, bucket }), { history: 1, timeout: 120_000 });
  });
  await openBank(stores[0]);
  for (const store of stores) await put(store, {});
  const tooMany = (_forward, response) => response.writeHead(429).end();
  const kinds = [tooMany, ...['cut before', 'cut after', '500', '500 after', '503'].map((name) => faults[name])];
  let spoiled = 0;
  proxy.spoil = ({ method, url }) => {
    const isCommit = method === 'PUT' && /\/head(\?|$)/.test(url);
    return random() < (isCommit ? 0.3 : 0.05) ? kinds[spoiled++ % kinds.length] : undefined;
  };

  const [collector, reader, ...writers] = stores;
  const ids = writers.map((_, host) => Array.from({ length: 6 }, (_, count) => `${host}-${count}`));
  let isWriting = true;
  const writing = Promise.all(
    writers.map(async (store, host) => {
      for (const id of ids[host]) await transfer(store, id, random);
    }),
  ).finally(() => {
    isWriting = false;
  });
  const meanwhile = async (work) => {
    while (isWriting) await work();
  };
  await Promise.all([
    writing,
    meanwhile(() => collector.gc()),
    meanwhile(async () => expect((await audit(reader)).total).toBe(TOTAL)),
  ]);
  expect(spoiled).toBeGreaterThan(kinds.length);
  await checkBooks(place, ids.flat());
});

test('processes that are killed while they commit hold up nobody, and tear nothing', async (context) => {
  const place = await onServer(context);
  await openBank(hostOn(place));
  async function keepTransferring({ load }, root, endpoint, bucket, host) {
    const modules = ['exactfs/s3', `${root}scripts/s3-server.js`, `${root}test/s3/store/bank.js`];
    const [{ S3Fs, S3Store }, { localClient }, { transfer }] = await Promise.all(modules.map(load));
    const store = new S3Store(new S3Fs({ client: localClient(endpoint), bucket }), { timeout: 120_000 });
    for (let count = 0; ; count++) {
      await transfer(store, `${host}-${count}`, Math.random);
      console.log(`${host}-${count}`);
    }
  }
  const endpoint = await serverEndpoint(context);
  async function killOne(host) {
    const writer = start(nodeCommand(keepTransferring, projectRoot, endpoint, place.bucket, host));
    onTestFinished(() => writer.kill());
    for (let count = 0; count <= host; count++) await writer.line();
    await new Promise((resolve) => setTimeout(resolve, 15 * host));
    return (await writer.kill()).stdout.match(/\S+/g);
  }
  const confirmed = (await Promise.all([0, 1, 2].map(killOne))).flat();
  expect(await outcome(transfer(hostOn(place), 'after', Math.random))).toBe('ok');
  await checkBooks(place, [...confirmed, 'after']);
});
