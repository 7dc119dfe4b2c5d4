// Drawn transactions, with a FileStore as the model of what they mean.
import { FileStore } from 'exactfs';
import { expect, onTestFinished, test } from 'vitest';
import { scratch } from '../../support/scratch.js';
import { inMemory, outcome } from '../support/buckets.js';
import { hostOn, noise, overtaken, put, seeded, treeOf } from './support.js';

const RUNS = Number(process.env.EXACTFS_MODEL_RUNS ?? 4);
const NAMES = ['a', 'b', 'd', 'd/a', 'd/b', 'd/e', 'd/e/a', 'e', 'e/a', 'd/../b', 'a/'];
const CONTENTS = ['', 'x', 'y', noise(1, 1500), noise(2, 1500), noise(3, 70_000)];

function drawCall(random, names, writeShare) {
  const [name, other, content] = [random.pick(names), random.pick(names), random.pick(CONTENTS)];
  const writes = [
    ['write', name, content],
    ['write', name, content, { mode: 0o600 }],
    ['append', name, content],
    ['append', name, content, { mode: 0o640 }],
    ['mkdir', name],
    ['mkdir', name, { mode: 0o700 }],
  ];
  const others = [
    ['write', name, content, { flag: 'wx' }],
    ['mkdir', name, { recursive: false }],
    ['truncate', name, random.pick([0, 1, 1200, 80_000])],
    ['remove', name],
    ['remove', name, { recursive: true }],
    ['rename', name, other],
    ['rename', other, name],
    ['symlink', random.pick(['a', 'd', 'e/a', 'missing']), name],
    ['chmod', name, random.pick([0o700, 0o755])],
    ['read', name, 'base64'],
    ['list', name],
    ['stat', name],
    ['lstat', name],
  ];
  return random.pick(random() < writeShare ? writes : others);
}

const drawCalls = (random, most, names = NAMES, writeShare = 0.35) =>
  Array.from({ length: 1 + Math.floor(random() * most) }, () => drawCall(random, names, writeShare));

/** A body that makes the calls, and gives all that it has learnt. */
const making = (calls) => async (tr) => {
  const results = [];
  for (const [method, ...args] of calls)
    results.push(await tr[method](...args).then(JSON.stringify, ({ code }) => code));
  return results;
};

const filesIn = async (store) => (await store.history()).map(({ files }) => files);

test.each(Array.from({ length: RUNS }, (_, seed) => seed))('both stores do the same (seed %i)', async (seed) => {
  const umask = process.umask(0o022);
  onTestFinished(() => process.umask(umask));
  const random = seeded(seed);
  const place = await inMemory();
  const [local, remote] = [new FileStore(scratch(), { history: 20, fsync: false }), hostOn(place, { history: 20 })];
  const trees = [{}];
  for (let round = 0; round < 12; round++) {
    const body = making(drawCalls(random, 7));
    const withChanges = async (tr) => [await body(tr), tr.changes(), await tr.diff()];
    const kept = (await remote.history()).length;
    const expected = await local.transaction(withChanges);
    expect(await remote.transaction(withChanges)).toEqual(expected);
    const tree = await treeOf(local);
    expect(await treeOf(hostOn(place))).toEqual(tree);
    if ((await remote.history()).length > kept) {
      trees.push(tree);
      expect((await remote.rollback({ dryRun: true })).rolledBack.changes).toEqual(expected[1]);
      expect(await remote.diff()).toBe(expected[2]);
    } else expect(tree).toEqual(trees.at(-1));
    if (random() < 0.3) await remote.gc();
  }
  expect((await filesIn(remote)).length).toBe(trees.length - 1);

  for (const tree of trees.slice(0, -1).reverse()) {
    await remote.rollback();
    await remote.gc();
    expect(await treeOf(remote)).toEqual(tree);
  }
  for (const tree of trees.slice(1)) {
    await remote.redo();
    expect(await treeOf(remote)).toEqual(tree);
  }
  const reverter = hostOn(place, { history: 100 });
  for (const [back, { id }] of (await remote.history()).entries()) {
    expect(await outcome(reverter.revert(id))).toBe('ok');
    expect(await treeOf(remote)).toEqual(trees.at(-2 - back));
  }
});

test('a transaction that is overtaken ends as if it had run second, mostly without running again', {
  timeout: 900_000,
}, async () => {
  let reruns = 0;
  const count = RUNS * 25;
  for (let seed = 0; seed < count; seed++) {
    const random = seeded(seed);
    // With few names, the two meet.
    const names = [0, 1, 2].map(() => random.pick(NAMES));
    const [first, theirs, ours] = [2, 2, 4].map((most) => making(drawCalls(random, most, names, 0.6)));
    // Also where the other commit has made new pages, and gc has taken the old ones.
    const filler = Object.fromEntries(Array.from({ length: seed % 4 ? 0 : 50 }, (_, index) => [`z/${index}`, 'z']));
    // Something of ours always changes: a body that changes nothing may count as the first.
    const body = async (tr) => [await ours(tr), await tr.write('ours', '')];
    const [racing, serial] = [await inMemory(), await inMemory()];
    const other = async (place) => {
      await hostOn(place).transaction(theirs);
      await put(hostOn(place), filler);
      if (seed % 2 === 0) await hostOn(place, { history: 0 }).gc();
    };
    for (const place of [racing, serial]) await hostOn(place).transaction(first);
    const { runs, result } = await overtaken(hostOn(racing), body, () => other(racing));
    await other(serial);
    expect(result, `seed ${seed}`).toEqual(await hostOn(serial).transaction(body));
    expect(await treeOf(hostOn(racing)), `seed ${seed}`).toEqual(await treeOf(hostOn(serial)));
    reruns += runs - 1;
  }
  expect(reruns).toBeGreaterThan(count / 10);
  expect(reruns).toBeLessThan(count * 0.6);
});

test('a manifest of many pages agrees with a map, through changes of every size', async () => {
  const random = seeded('pages');
  const place = await inMemory();
  const store = hostOn(place, { history: 3 });
  const model = new Map();
  // Long names and content make a tree of three levels out of a few thousand files.
  const nameOf = (index) => `${'abc'[index % 3]}/${String(index).padStart(250, '0')}`;
  for (const [size, removing] of [
    [12_000, 0],
    [3, 0.5],
    [30, 0.5],
    [30, 0.5],
    [500, 0.5],
    [30_000, 1],
    [5, 0],
  ]) {
    const names = new Set(Array.from({ length: size }, () => nameOf(Math.floor(random() * 12_000))));
    await store.transaction(async (tr) => {
      for (const name of names) {
        if (random() < removing) model.delete(name);
        else model.set(name, String(random()).repeat(50));
        await (model.has(name) ? tr.write(name, model.get(name)) : tr.remove(name));
      }
    });
    await store.gc();
    await hostOn(place).snapshot(async (view) => {
      const listed = await Promise.all([...'abc'].map(async (top) => (await view.list(top)).map((n) => `${top}/${n}`)));
      expect(listed.flat()).toEqual([...model.keys()].sort());
      for (const name of [...names].slice(0, 100)) expect(await view.read(name, 'utf8')).toBe(model.get(name));
    });
  }
});
