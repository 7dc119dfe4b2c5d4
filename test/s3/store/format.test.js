// What is in the bucket: a frozen sample of format 1, and objects that are damaged, forged or from a later release.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { scratch } from '../../support/scratch.js';
import { inMemory, outcome } from '../support/buckets.js';
import { beforeCommit, hostOn, noise, objectAt, objectsIn, put, textOf, treeOf } from './support.js';

const sample = JSON.parse(fs.readFileSync(new URL('../../fixtures/s3-store-v1/store.json', import.meta.url)));
const sha256 = (text) => createHash('sha256').update(text).digest('hex');

/** The sample, with `change` made to the state in its head, and the checksum to match. */
function forged(change) {
  const head = JSON.parse(sample.head);
  change(head.state);
  return inMemory({ ...sample, head: JSON.stringify({ ...head, sha256: sha256(JSON.stringify(head.state)) }) });
}

/** The codes with which each kind of call ends. None may have changed the bucket. */
async function outcomesOn(place) {
  const contents = async () => Promise.all((await place.keys()).map((key) => objectAt(place, key).then(String)));
  const [store, before] = [hostOn(place), await contents()];
  const codes = new Set();
  for (const call of [() => treeOf(store), () => put(store, { a: '' }), () => store.rollback(), () => store.gc()]) {
    codes.add(await outcome(call()));
  }
  expect(await contents()).toEqual(before);
  return [...codes];
}

test('format 1 opens whole, with its history, and takes new commits', async () => {
  const store = hostOn(await inMemory(sample));
  expect(await store.gc()).toEqual({ objects: 0, bytes: 0 });
  const tree = await treeOf(store);
  expect(Object.keys(tree)).toHaveLength(55);
  expect(tree).toMatchObject({
    'empty/': '700',
    link: '-> many/7',
    'é\udcff': '644 odd',
    log: expect.stringMatching(/^600 /),
  });
  expect(await textOf(store, 'log')).toBe(`${'line\n'.repeat(14_000)}last\n`);
  expect(await textOf(store, 'moved/49')).toBe('49'.padEnd(1000));
  expect(await store.history()).toMatchObject([
    { name: 'third', files: ['gone', 'many', 'moved'] },
    { name: 'second', files: ['link', 'log', 'é\udcff'] },
  ]);
  expect([await store.redo(), await textOf(store, 'moved/0')]).toEqual([true, 'later']);
  while (await store.rollback());
  expect([await textOf(store, 'gone'), await textOf(store, 'log')]).toEqual([
    'gone'.repeat(300),
    'line\n'.repeat(14_000),
  ]);
  await put(store, { 'many/0': 'new' });
  expect(await textOf(store, 'many/0')).toBe('new');
});

test.for([
  ['of a later format', sample.head.replace('"version":1', '"version":2'), 'EXACTFS_UNKNOWN_VERSION'],
  ['with one character changed', sample.head.replace('"keep":3', '"keep":4'), 'EXACTFS_CORRUPT'],
  ['that is cut short', sample.head.slice(0, 500), 'EXACTFS_CORRUPT'],
  ["that is another program's file", 'ref: refs/heads/main\n', 'EXACTFS_CORRUPT'],
])('a head %s is refused, and nothing is written', async ([, head, code]) => {
  expect(await outcomesOn(await inMemory({ ...sample, head }))).toEqual([code]);
});

test('a store that has lost its head is not taken for an empty one', async () => {
  const place = await inMemory(sample);
  await place.remove('head');
  expect(await outcomesOn(place)).toEqual(['EXACTFS_CORRUPT']);
});

test.for(['/..', '/.', '/a/../../b', '/', '/a\0b'])('a forged name %j is damage, and reaches no disk', async (key) => {
  const place = await forged(({ recent }) => recent.push([key, { kind: 'file', mode: 0o644, bytes: '' }]));
  const root = scratch();
  expect(await outcome(hostOn(place).snapshot((view) => view.copyOut('.', `${root}/out`)))).toBe('EXACTFS_CORRUPT');
  expect(fs.readdirSync(root)).toEqual([]);
});

test('a copy of a folder that is forged to hold itself ends, and sets no set-id bit', async () => {
  const circle = { kind: 'folder', mode: 0o755, id: 'circle' };
  const place = await forged(({ recent }) =>
    recent.push(
      ['/c', circle],
      [`circle/${'c'.repeat(200)}`, circle],
      ['/s', { kind: 'folder', mode: 0o755, id: 's' }],
      ['s/run', { kind: 'file', mode: 0o6755, bytes: '' }],
    ),
  );
  const root = scratch();
  expect(await outcome(hostOn(place).snapshot((view) => view.copyOut('c', root)))).toBe('ENAMETOOLONG');
  await hostOn(place).snapshot((view) => view.copyOut('s', root));
  expect([fs.readdirSync(root), fs.statSync(`${root}/run`).mode & 0o7777]).toEqual([['run'], 0o755]);
});

test.for([
  ['changed', (place, key, text) => place.put({ [key]: `${text.slice(0, -2)}#${text.at(-1)}` })],
  ['removed', (place, key) => place.remove(key)],
])('any object that is %s gives an error or the right files, and gc then frees nothing', async ([, spoil]) => {
  const whole = await treeOf(hostOn(await inMemory(sample)));
  const results = new Set();
  for (const [key, text] of Object.entries(sample).filter(([name]) => name !== 'head')) {
    const place = await inMemory(sample);
    await spoil(place, key, text);
    results.add(await outcome(treeOf(hostOn(place)).then((tree) => expect(tree).toEqual(whole))));
    const left = await objectsIn(place);
    results.add(await outcome(hostOn(place).gc()));
    expect(await objectsIn(place)).toEqual(left);
  }
  expect([...results].sort()).toEqual(['EXACTFS_CORRUPT', 'ok']);
});

test('a store that is deleted during a commit is not written to', async () => {
  const place = await inMemory(sample);
  const store = hostOn(place);
  beforeCommit(store, async () => Promise.all((await place.keys()).map(place.remove)));
  expect([await outcome(put(store, { a: noise(0, 2000) })), await place.keys()]).toEqual(['EXACTFS_CHANGED', []]);
});

test('a server that ignores conditions is refused before the body runs, and can still be read', async () => {
  const place = await inMemory(sample);
  place.server.ignoresConditions = ['PutObject'];
  const store = hostOn(place);
  expect(await outcome(store.transaction(() => expect.unreachable()))).toBe('EXACTFS_UNSUPPORTED');
  expect(await outcomesOn(place)).toEqual(['ok', 'EXACTFS_UNSUPPORTED']);
});
