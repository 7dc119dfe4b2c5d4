import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { FileStore } from 'exactfs';
import { compare } from '../compare.js';

const ATOMIC = 'all or nothing, durable';
const contentOf = (serial) => Buffer.alloc(4096, `${serial} `);
const namesOf = (count) => Array.from({ length: count }, (_, index) => `file-${index}`);

/** A contender that writes `count` files of 4 KB in a new folder under `base`, by `write(root, names, bytes)`. */
function writer(base, name, guarantee, count, write) {
  const root = fs.mkdtempSync(join(base, 'store'));
  const names = namesOf(count);
  const check = (_, serial) => {
    const expected = contentOf(serial);
    for (const each of names) assert.ok(fs.readFileSync(join(root, each)).equals(expected));
  };
  return { name, guarantee, check, run: (serial) => write(root, names, contentOf(serial)) };
}

const transact = (root, names, bytes) =>
  new FileStore(root).transaction((tr) => Promise.all(names.map((name) => tr.write(name, bytes))));

const readFile = promisify(fs.readFile);

/** Run in a child, under a descriptor limit. */
export function scaling(base) {
  return compare({
    title: 'transaction of 10,000 files against 1,000, under ulimit -n 256, disk',
    contenders: [10_000, 1000].map((count) => writer(base, `${count} files`, ATOMIC, count, transact)),
    targets: { '1000 files': 12 },
    rounds: 3,
  });
}

function logOfSize(base, name, size) {
  const store = new FileStore(fs.mkdtempSync(join(base, 'log')));
  const path = join(store.root, 'log');
  const block = Buffer.alloc(Math.min(size, 2 ** 24), 'x');
  for (let written = 0; written < size; written += block.length) fs.appendFileSync(path, block, { flush: true });
  return {
    name,
    guarantee: ATOMIC,
    async run() {
      await store.transaction((tr) => tr.append('log', 'entry\n'));
      return [fs.statSync(path).size, await store.rollback()];
    },
    check: (result) => assert.deepEqual([...result, fs.statSync(path).size], [size + 6, true, size]),
  };
}

/** A contender that reads `count` files of 4 KB, one after another, by `read(store, names)`. */
function reader(store, name, guarantee, count, read) {
  const names = namesOf(count);
  const check = (files) => assert.ok(files.length === count && files.every((bytes) => bytes.equals(contentOf(0))));
  return { name, guarantee, check, run: () => read(store, names) };
}

async function inOrder(names, read) {
  const files = [];
  for (const name of names) files.push(await read(name));
  return files;
}

const READS = {
  async: {
    snapshot: (store, names) => store.snapshot((view) => inOrder(names, (name) => view.read(name))),
    plain: ({ root }, names) => inOrder(names, (name) => readFile(join(root, name))),
  },
  sync: {
    snapshot: (store, names) => store.snapshotSync((view) => names.map((name) => view.readSync(name))),
    plain: ({ root }, names) => names.map((name) => fs.readFileSync(join(root, name))),
  },
};

async function* snapshots(base) {
  const store = new FileStore(fs.mkdtempSync(join(base, 'read')));
  await transact(store.root, namesOf(3000), contentOf(0));
  for (const [mode, { snapshot, plain }] of Object.entries(READS)) {
    yield compare({
      title: `snapshot that reads 3,000 files, ${mode}, disk`,
      contenders: [
        reader(store, 'exactfs', 'one committed state', 3000, snapshot),
        reader(store, 'plain reads', 'may see half a commit', 3000, plain),
        reader(store, 'snapshot of 300 files', 'one committed state', 300, snapshot),
      ],
      targets: { 'plain reads': 2, 'snapshot of 300 files': 12 },
      rounds: 7,
    });
  }
}

/** A contender whose store has had `age` commits at the start of each batch; an old one only grows older. */
function storeOfAge(base, age) {
  let root;
  const names = namesOf(3);
  return {
    name: `after ${age} commits`,
    guarantee: ATOMIC,
    before() {
      if (root && age > 100) return;
      root = fs.mkdtempSync(join(base, 'aged'));
      for (let count = 0; count < age; count++) {
        new FileStore(root, { fsync: age - count <= 10 }).transactionSync((tr) => {
          for (const name of names) tr.writeSync(name, `${count}`);
        });
      }
    },
    run: (serial) => transact(root, names, contentOf(serial)),
    check: (_, serial) => assert.ok(fs.readFileSync(join(root, names[0])).equals(contentOf(serial))),
  };
}

export default async function* ({ folder }) {
  const base = await folder();
  yield* snapshots(base);
  yield compare({
    title: 'the 10,000th commit of a store against the 10th, disk',
    contenders: [storeOfAge(base, 10_000), storeOfAge(base, 10)],
    targets: { 'after 10 commits': 1.2 },
    batch: 10,
  });
  const script = 'console.log(JSON.stringify(await (await import(process.argv[1])).scaling(process.argv[2])))';
  const node = [process.execPath, '--input-type=module', '-e', script, '--', import.meta.url, base];
  yield JSON.parse(
    execFileSync('sh', ['-c', 'ulimit -n 256; exec "$@"', 'sh', ...node], {
      cwd: fileURLToPath(new URL('.', import.meta.url)),
    }),
  );
  yield compare({
    title: 'append to a log and roll back, disk',
    contenders: [logOfSize(base, '1 GB log', 2 ** 30), logOfSize(base, '1 KB log', 1024)],
    targets: { '1 KB log': 1.2 },
    batch: 10,
  });
}
