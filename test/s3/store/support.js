import { createHash } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import { GetObjectCommand, ListObjectsV2Command } from '@aws-sdk/client-s3';
import { S3Store } from 'exactfs/s3';
import { Spy } from '../support/buckets.js';

/** Another host: a store with a client and a cache of its own, which is its `spy`. */
export function hostOn({ open, server }, options) {
  const spy = new Spy(server);
  return Object.assign(new S3Store(open({ client: spy, cache: false }), options), { spy });
}

/** `size` bytes that depend on `seed` alone, and do not repeat. */
export const noise = (seed, size) => createHash('shake128', { outputLength: size }).update(String(seed)).digest();

/** Numbers from 0 up to 1. */
export function seeded(seed) {
  let state = noise(seed, 4).readUInt32BE();
  const random = () => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return (Math.imul(state ^ (state >>> 16), 0x45d9f3b) >>> 0) / 2 ** 32;
  };
  return Object.assign(random, { pick: (items) => items[Math.floor(random() * items.length)] });
}

export const put = (store, files, options) =>
  store.transaction((tr) => Promise.all(Object.entries(files).map(([name, data]) => tr.write(name, data))), options);

export const textOf = (store, name) => store.snapshot((view) => view.read(name, 'utf8'));

/** Long content stands as its size and hash. */
const shown = (bytes) =>
  bytes.length <= 64 ? bytes.toString() : `${bytes.length} ${createHash('md5').update(bytes).digest('hex')}`;

async function describeFolder(tr, folder, tree) {
  for (const last of await tr.list(folder || '.')) {
    const name = folder + last;
    const { type, mode, target } = await tr.lstat(name);
    if (type === 'folder')
      await describeFolder(tr, `${name}/`, Object.assign(tree, { [`${name}/`]: mode.toString(8) }));
    else tree[name] = type === 'symlink' ? `-> ${target}` : `${mode.toString(8)} ${shown(await tr.read(name))}`;
  }
  return tree;
}

/** All that is in a store of either kind, as `{ name: 'mode content' }`. */
export const treeOf = (store) => store.transaction((tr) => describeFolder(tr, '', {}), { dryRun: true });

/** The size of each object under `objects/`, by key. */
export async function objectsIn({ send }) {
  const { Contents = [] } = await send(ListObjectsV2Command, { Prefix: 'objects/' });
  return new Map(Contents.map(({ Key, Size }) => [Key, Size]));
}

export const bytesIn = async (place) => [...(await objectsIn(place)).values()].reduce((sum, size) => sum + size, 0);

export async function objectAt({ send }, Key) {
  return buffer((await send(GetObjectCommand, { Key })).Body);
}

/** The bytes that `work` sends from `host`, and those that it receives. */
export async function traffic({ spy }, work) {
  const bytes = { sent: 0, received: 0 };
  const stops = [
    spy.on('PutObject', (proceed, { Body }) => {
      bytes.sent += Body.length;
      return proceed();
    }),
    spy.on('GetObject', async (proceed) => {
      const answer = await proceed();
      bytes.received += answer.ContentLength;
      return answer;
    }),
  ];
  await work();
  for (const stop of stops) stop();
  return bytes;
}

/** Runs `body` in a transaction of `store`, and `between` after its first run. Gives how often it ran, and its result. */
export async function overtaken(store, body, between, options) {
  let runs = 0;
  const result = await store.transaction(async (tr) => {
    const value = await body(tr);
    if (++runs === 1) await between();
    return value;
  }, options);
  return { runs, result };
}

/** Runs `action` once, just before `host` next sends a head. */
export function beforeCommit({ spy }, action) {
  const stop = spy.on('PutObject', async (proceed, { Key }) => {
    if (Key === 'head') {
      stop();
      await action();
    }
    return proceed();
  });
}
