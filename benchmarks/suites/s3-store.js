// What an S3Store's commits cost when each request takes 20 ms more than it does on loopback.
import assert from 'node:assert/strict';
import { randomBytes, randomInt } from 'node:crypto';
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { S3Fs, S3Store } from 'exactfs/s3';
import { defaultServer, obstacleTo, startLocalBucket } from '../../scripts/s3-server.js';
import { compare, figure } from '../compare.js';

const DELAY = 20;
const MIB = 2 ** 20;
const COMMITS = 40;
const HOSTS = 8;

/** A store on a host of its own. `cost(work)` gives the bytes that it sends, and its longest chain of requests. */
async function hostOf({ client, bucket }, prefix, delay = DELAY) {
  let [answered, bytes] = [0, 0];
  async function send(command, options) {
    const depth = answered + 1;
    bytes += command.input.Body?.length ?? 0;
    await sleep(delay);
    return client.send(command, options).finally(() => {
      answered = Math.max(answered, depth);
    });
  }
  async function cost(work) {
    [answered, bytes] = [0, 0];
    await work();
    return { trips: answered, bytes };
  }
  const store = new S3Store(new S3Fs({ client: { send, config: client.config }, bucket, prefix }));
  // A client's first transaction tests the server.
  await store.transaction(() => {});
  return Object.assign(store, { cost });
}

const nameOf = (index) => `folder-${Math.floor(index / 100)}/file-${index}.json`;

async function* smallCommits(place) {
  const contenders = [];
  for (const size of [100_000, 100]) {
    const store = await hostOf(place, `of-${size}`);
    await store.transaction(async (tr) => {
      for (let index = 0; index < size; index++) await tr.write(nameOf(index), JSON.stringify({ index }));
    });
    async function commit(host) {
      const [names, text] = [[0, 1, 2].map(() => nameOf(randomInt(size))), randomBytes(50).toString('hex')];
      await host.transaction((tr) => Promise.all(names.map((name) => tr.write(name, text))));
      return [names[0], text];
    }
    const costs = [];
    while (costs.length < COMMITS) costs.push(await store.cost(() => commit(store)));
    const title = `A commit of 3 small files to an S3Store of ${size.toLocaleString('en')}`;
    const most = Math.max(...costs.map(({ trips }) => trips));
    yield figure(`${title}, the worst of ${COMMITS}`, most, 'round trips in a row', 3);
    yield figure(`${title}, on average`, costs.reduce((sum, { bytes }) => sum + bytes, 0) / COMMITS / 1024, 'KiB sent');
    const cold = await hostOf(place, `of-${size}`);
    yield figure(`${title}, with no page cached`, (await cold.cost(() => commit(cold))).trips, 'round trips in a row');
    contenders.push({
      name: `${size.toLocaleString('en')} files`,
      guarantee: 'serializable',
      run: () => commit(store),
      check: async ([name, text]) => assert.equal(await store.snapshot((view) => view.read(name, 'utf8')), text),
    });
  }
  const title = `A commit of 3 small files to an S3Store, with ${DELAY} ms for each request`;
  yield await compare({ title, contenders, targets: { '100 files': 2 }, rounds: 3, batch: 15 });
}

async function* rivals(place) {
  const hosts = await Promise.all(Array.from({ length: HOSTS }, () => hostOf(place, 'rivals')));
  const each = 15;
  let [runs, longest] = [0, 0];
  const began = performance.now();
  async function work(store, host) {
    for (let count = 0; count < each; count++) {
      const asked = performance.now();
      const old = await store.transaction(async (tr) => {
        runs++;
        const text = await tr.read(`hosts/${host}`, 'utf8');
        await tr.write(`hosts/${host}`, `${count + 1}`);
        return Number(text ?? 0);
      });
      assert.equal(old, count);
      longest = Math.max(longest, performance.now() - asked);
    }
  }
  await Promise.all(hosts.map(work));
  const title = `${HOSTS} hosts commit to separate files of an S3Store, with ${DELAY} ms for each request`;
  yield figure(title, (HOSTS * each * 1000) / (performance.now() - began), 'commits a second');
  yield figure(`${title}, bodies that ran again`, runs - HOSTS * each, 'runs', 0);
  yield figure(`${title}, the longest commit`, longest, 'ms', 5000);
}

async function* largeFile(place, folder) {
  const store = await hostOf(place, 'large', 0);
  const size = 512;
  function* content() {
    for (let count = 0; count < size; count++) yield randomBytes(MIB);
  }
  const before = process.memoryUsage.rss();
  let peak = before;
  const watch = setInterval(() => {
    peak = Math.max(peak, process.memoryUsage.rss());
  }, 10);
  await store.transaction((tr) => tr.write('large', content()));
  await store.snapshot((view) => view.copyOut('.', folder));
  clearInterval(watch);
  assert.equal(fs.statSync(`${folder}/large`).size, size * MIB);
  yield figure(`Streaming ${size} MiB into an S3Store and out again`, (peak - before) / MIB, 'MiB more memory', 200);
}

export default async function* ({ folder }) {
  const obstacle = obstacleTo(defaultServer());
  if (obstacle) {
    console.error(`The s3-store suite is skipped. ${obstacle}`);
    return;
  }
  const { stop, ...place } = await startLocalBucket();
  try {
    yield* largeFile(place, await folder());
    yield* smallCommits(place);
    yield* rivals(place);
  } finally {
    await stop();
  }
}
