// Writers, readers and gc side by side in simulated time, under kills and every kind of bad answer.
import { expect, test } from 'vitest';
import { override } from '../../support/seam.js';
import { outcome } from '../support/buckets.js';
import { s3Error } from '../support/memory-client.js';
import { audit, openBank, TOTAL, transfer } from './bank.js';
import { Network, reachedKeys } from './network.js';
import { noise, put, textOf } from './support.js';

const RUNS = Number(process.env.EXACTFS_MODEL_RUNS ?? 2);
const times = (count, work) => Promise.all(Array.from({ length: count }, (_, index) => work(index)));

/** Runs `work` again and again until `stop` is called, which waits for the last run. */
function repeating(work) {
  let isStopped = false;
  const running = (async () => {
    while (!isStopped) await work();
  })();
  running.catch(() => {});
  return () => {
    isStopped = true;
    return running;
  };
}

test.each(Array.from({ length: RUNS }, (_, seed) => seed))(
  'no commit is lost, doubled or torn (seed %i)',
  async (seed) => {
    const network = await Network.start(seed);
    const { random } = network;
    const options = { history: seed % 3, timeout: 600_000 };
    await network.run(openBank(network.host(options)));
    network.faultRate = [0.05, 0.2][seed % 2];

    /** A process that is killed at any moment, one time in five. Another takes its place. */
    function mortal() {
      let store = network.host(options);
      return async (work) => {
        const death = random() < 0.2 ? [network.sleep(random() * 300).then(() => 'killed')] : [];
        const result = await Promise.race([outcome(work(store)), ...death]);
        if (result !== 'killed') return result;
        store.kill();
        store = network.host(options);
        return result;
      };
    }
    const results = new Map();
    async function writer(host) {
      const run = mortal();
      for (let count = 0; count < 8; count++) {
        const id = `${host}-${count}`;
        results.set(id, await run((store) => transfer(store, id, random)));
      }
    }
    const [reader, audits, collections] = [network.host(options), [], []];
    const stops = [
      repeating(async () => audits.push(await audit(reader))),
      ...[mortal(), mortal()].map((run) =>
        repeating(async () => {
          collections.push(await run((store) => store.gc()));
          await network.sleep(random() * 300);
        }),
      ),
    ];
    await network.run(times(4, writer).then(() => Promise.all(stops.map((stop) => stop()))));
    network.faultRate = 0;
    // For the last requests to land.
    await network.run(network.sleep(30_000));

    const last = await network.run(audit(network.host()));
    for (const { total, logged, receipts } of [...audits, last]) expect([total, logged]).toEqual([TOTAL, receipts]);
    expect([...results.values(), ...collections].filter((result) => result !== 'ok' && result !== 'killed')).toEqual(
      [],
    );
    expect(last.logged).toEqual(expect.arrayContaining([...results.keys()].filter((id) => results.get(id) === 'ok')));
    expect(last.logged.length).toBeGreaterThan(15);
    expect(collections).toContain('ok');

    await network.run(network.host().gc());
    expect([...network.dangling]).toEqual([]);
    const left = [...network.stored.keys()].filter((key) => key !== 'head' && !key.includes('probe'));
    expect(left.sort()).toEqual([...reachedKeys(network.stored)].sort());
  },
);

test('the check for dangling objects notices one', async () => {
  const network = await Network.start(0);
  const store = network.host();
  await network.run(put(store, { a: noise(0, 2000) }));
  network.stored.delete([...reachedKeys(network.stored)][0]);
  await network.run(put(store, { b: '' }));
  expect(network.dangling.size).toBe(1);
});

test('8 hosts on separate files run no body twice, and take turns', async () => {
  const network = await Network.start(1);
  const [order, longest] = [[], { wait: 0 }];
  let runs = 0;
  async function host(index) {
    const store = network.host({}, () => 10);
    for (let count = 0; count < 20; count++) {
      const began = network.now;
      await store.transaction(async (tr) => {
        runs++;
        await tr.write(`hosts/${index}`, String(Number((await tr.read(`hosts/${index}`)) ?? 0) + 1));
      });
      order.push(index);
      longest.wait = Math.max(longest.wait, network.now - began);
    }
  }
  await network.run(times(8, host));
  expect(runs).toBe(160);
  expect(await network.run(times(8, (index) => textOf(network.host(), `hosts/${index}`)))).toEqual(Array(8).fill('20'));
  expect(new Set(order.slice(0, 100)).size).toBe(8);
  expect(longest.wait).toBeLessThan(6000);
});

test.for([
  ['over a slow link', 100, 0],
  ['with a slow body, on the same file', 5, 1500],
])('a host %s gets its turn among busy ones', async ([, latency, thinking]) => {
  const network = await Network.start(4);
  const count = (store, name, milliseconds) =>
    store.transaction(async (tr) => {
      const old = Number((await tr.read(name)) ?? 0);
      await network.sleep(milliseconds);
      await tr.write(name, String(old + 1));
    });
  const stops = [0, 1].map(() => network.host({}, () => 15)).map((store) => repeating(() => count(store, 'busy', 0)));
  const slow = network.host({}, () => latency);
  const ending = outcome(count(slow, thinking ? 'busy' : 'slow', thinking));
  expect(await network.run(ending.finally(() => Promise.all(stops.map((stop) => stop()))))).toBe('ok');
  // Left to chance, it would lose until its time was up.
  expect(network.now).toBeGreaterThan(2000);
  expect([...network.stored.keys()].filter((key) => key.startsWith('claims/'))).toEqual([]);
});

test('a slow stream commits at its first try, under a gc that never rests', async () => {
  const network = await Network.start(2);
  const [writer, collector] = [network.host(), network.host()];
  await network.run(put(writer, { first: '' }));
  const stop = repeating(() => collector.gc());
  async function* slowly() {
    for (let index = 0; index < 10; index++) yield await network.sleep(2000).then(() => noise(index, 3 * 2 ** 20));
  }
  let runs = 0;
  await network.run(writer.transaction((tr) => tr.write('large', slowly(++runs))).then(stop));
  expect([runs, network.dangling.size]).toEqual([1, 0]);
  expect([...network.stored.keys()].filter((key) => key.startsWith('claims/'))).toEqual([]);
});

test('a lost answer is settled however many commits follow, unless 128 other hosts have made them', async () => {
  const network = await Network.start(5);
  const [ours, busy] = [network.host(), network.host()];
  await network.run(put(ours, { log: '' }));
  const calls = [];
  async function loseAnswerDuring(others) {
    ours.host.onCommit = () => others().then(() => Promise.reject(Object.assign(new Error(), { code: 'ECONNRESET' })));
    return network.run(
      outcome(
        ours.transaction((tr) => {
          tr.afterAbort(() => calls.push('aborted'));
          return tr.append('log', 'x');
        }),
      ),
    );
  }
  const commits = (hostFor) => async () => {
    for (let index = 0; index < 130; index++) await put(hostFor(), { other: `${index}` });
  };
  expect(await loseAnswerDuring(commits(() => busy))).toBe('ok');
  expect(await loseAnswerDuring(commits(() => network.host({}, () => 1)))).toBe('EXACTFS_OUTCOME_UNKNOWN');
  expect([await network.run(textOf(busy, 'log')), calls]).toEqual(['xx', []]);
});

test.for([
  ['answers each write with a 500', s3Error('InternalError', 500), 'EIO'],
  ['answers each write with a 429', s3Error('TooManyRequests', 429), 'EXACTFS_LOCK_TIMEOUT'],
  ['denies the write', s3Error('AccessDenied', 403), 'EACCES'],
  ['cuts off each write', Object.assign(new Error(), { code: 'ECONNRESET' }), 'EXACTFS_OUTCOME_UNKNOWN'],
])('a commit ends with an error if the server %s', async ([, error, code]) => {
  const network = await Network.start(6);
  const store = network.host();
  await network.run(put(store, { a: 'old' }));
  override(network.place.server, { PutObject: () => Promise.reject(error) });
  expect(await network.run(outcome(put(store, { a: 'new' })))).toBe(code);
  expect(await network.run(textOf(store, 'a'))).toBe('old');
});

test('one gc frees the upload and the claim of a killed host', async () => {
  const network = await Network.start(3);
  const writer = network.host();
  await network.run(
    new Promise((resolve) =>
      writer.transaction(async (tr) => {
        await tr.write('large', [noise(0, 20 * 2 ** 20)]);
        resolve(writer.kill());
        await new Promise(() => {});
      }),
    ),
  );
  expect(network.stored.size).toBe(7);
  expect(await network.run(network.host().gc())).toEqual({ objects: 5, bytes: 20 * 2 ** 20 });
  expect([...network.stored.keys()]).toEqual(['head']);
});
