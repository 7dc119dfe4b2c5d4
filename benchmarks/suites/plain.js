// What the guarantees cost: a write, an update and a commit, beside plain `fs`, the bare system calls, the peers and SQLite.
import assert from 'node:assert/strict';
import { execFileSync, spawn, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import * as atomically from 'atomically';
import { FileStore, updateFile, writeFileAtomic } from 'exactfs';
import lockfile from 'proper-lockfile';
import theirWrite from 'write-file-atomic';
import { bareCommit, bareUpdate, bareWrite } from '../bare.js';
import { compare } from '../compare.js';

const SLOW_SYNC_MS = 5;
const PAIR = 'proper-lockfile + write-file-atomic';
const ATOMIC = 'all or nothing; survives a power cut';

const isInstalled = (program, flag) => spawnSync(program, [flag]).status === 0;
const contentOf = (serial) => Buffer.alloc(4096, `${serial} `);
const eachPath = (root, names, work) => Promise.all(names.map((name) => work(join(root, name))));

/** `write(root, names, bytes)` is to give each of `count` files those bytes. */
function writer(base, count, [name, guarantee, write]) {
  const root = fs.mkdtempSync(join(base, 'row'));
  const names = Array.from({ length: count }, (_, index) => `file-${index}`);
  for (const each of names) fs.writeFileSync(join(root, each), '');
  const check = (_, serial) => {
    for (const each of names) assert.ok(fs.readFileSync(join(root, each)).equals(contentOf(serial)), name);
  };
  return { name, guarantee, root, check, run: (serial) => write(root, names, contentOf(serial)) };
}

async function locked(path, work) {
  const release = await lockfile.lock(path);
  await work();
  await release();
}

const ofOne = (write) => (root, names, bytes) => write(join(root, names[0]), bytes);
const readThen = (write) => (path, bytes) => fs.promises.readFile(path).then(() => write(path, bytes));

const WRITES = [
  ['exactfs', 'whole; survives a power cut', ofOne(writeFileAtomic)],
  ['plain fs', 'can be torn; nothing is synced', ofOne(fs.promises.writeFile)],
  ['bare system calls', 'whole; survives a power cut', ofOne(bareWrite)],
  ['write-file-atomic', 'whole; the folder is not synced', ofOne(theirWrite)],
  ['atomically', 'whole; the folder is not synced', ofOne(atomically.writeFile)],
];

const UPDATES = [
  ['exactfs', 'loses no update; survives a power cut', ofOne((path, bytes) => updateFile(path, () => bytes))],
  ['plain fs', 'can lose updates, and be torn', ofOne(readThen(fs.promises.writeFile))],
  [
    'bare system calls',
    'as exactfs, but a crash leaves it locked',
    ofOne((path, bytes) => bareUpdate(path, () => bytes)),
  ],
  [
    PAIR,
    'a stalled holder is robbed; the folder is not synced',
    ofOne((path, bytes) => locked(path, () => readThen(theirWrite)(path, bytes))),
  ],
];

const COMMITS = [
  [
    'exactfs',
    `${ATOMIC}; can be rolled back`,
    (root, names, bytes) =>
      new FileStore(root).transaction((tr) => Promise.all(names.map((name) => tr.write(name, bytes)))),
  ],
  [
    'plain fs',
    'each file can be torn; nothing is synced',
    (root, names, bytes) => eachPath(root, names, (path) => fs.promises.writeFile(path, bytes)),
  ],
  ['bare system calls', ATOMIC, bareCommit],
  [
    PAIR,
    'each file whole, but a kill leaves a mix',
    (root, names, bytes) => locked(root, () => eachPath(root, names, (path) => theirWrite(path, bytes))),
  ],
];

/** The same bytes as rows of one table, through a pipe to SQLite's own shell, which stays open. */
async function sqlite(base, count) {
  const root = fs.mkdtempSync(join(base, 'row'));
  const shell = spawn('sqlite3', ['-batch', '-bail', join(root, 'db')], { stdio: ['pipe', 'pipe', 'inherit'] });
  const lines = createInterface({ input: shell.stdout })[Symbol.asyncIterator]();
  const ask = (sql) => shell.stdin.write(`${sql}\n`) !== undefined && lines.next().then(({ value }) => value);
  assert.equal(await ask('PRAGMA journal_mode = WAL;'), 'wal');
  assert.equal(
    await ask('PRAGMA synchronous = FULL; CREATE TABLE files (name PRIMARY KEY, bytes); PRAGMA synchronous;'),
    '2',
  );
  const rows = (serial) => `SELECT value, '${contentOf(serial)}' FROM generate_series(1, ${count})`;
  return {
    name: 'SQLite, WAL, synchronous=FULL',
    guarantee: `${ATOMIC}; not plain files`,
    root,
    run: (serial) => ask(`REPLACE INTO files ${rows(serial)}; SELECT 1;`),
    check: async (_, serial) =>
      assert.equal(await ask(`SELECT count(*) FROM files WHERE bytes = '${contentOf(serial)}';`), `${count}`),
    close: () => shell.stdin.end(),
  };
}

async function committers(base, count) {
  const others = isInstalled('sqlite3', '-version') ? [await sqlite(base, count)] : [];
  return [...COMMITS.map((each) => writer(base, count, each)), ...others];
}

export async function commits(base, disk = 'disk') {
  const rows = [];
  for (const count of [3, 100]) {
    const contenders = await committers(base, count);
    const effort = disk === 'disk' ? { batch: count === 3 ? 30 : 2 } : { batch: count === 3 ? 5 : 1, rounds: 7 };
    const targets = { [PAIR]: count === 3 ? 0.6 : 0.5 };
    rows.push(await compare({ title: `commit of ${count} files, ${disk}`, contenders, targets, ...effort }));
    for (const { close } of contenders) close?.();
  }
  return rows;
}

/** Run under strace. It looks for a missing file before and after each contender's fourth commit, as a mark. */
export async function marked(base) {
  for (const count of [3, 100]) {
    for (const { name, root, run, close } of await committers(base, count)) {
      for (const serial of [1, 2, 3]) await run(serial);
      fs.existsSync(`/begin/${count}/${encodeURIComponent(name)}${root}`);
      await run(4);
      fs.existsSync('/end/');
      close?.();
    }
  }
  return 'done';
}

function underStrace(flags, name, ...args) {
  const script = `console.log(JSON.stringify(await (await import(process.argv[1])).${name}(...process.argv.slice(2))))`;
  const node = [process.execPath, '--input-type=module', '-e', script, '--', import.meta.url, ...args];
  const cwd = fileURLToPath(new URL('.', import.meta.url));
  return JSON.parse(execFileSync('strace', ['-f', '-qq', ...flags, ...node], { cwd }));
}

const slowSyncs = (milliseconds) => ['-e', `inject=fsync,fdatasync:delay_exit=${milliseconds}ms`];

/** Adds to each contender of `rows` what one commit asks of the system. Syncs that overlap count as one wait. */
function countCalls(base, rows) {
  const log = join(base, 'calls');
  underStrace(['-y', '-ttt', '-T', '-s', '0', '-o', log, ...slowSyncs(40)], 'marked', base);
  const parts = fs
    .readFileSync(log, 'utf8')
    .matchAll(/^\d+ +(\S+) \S+"\/begin\/(\d+)\/([^/]+)([^"]+)"(.*?)"\/end\//gms);
  for (const [, , count, name, root, text] of parts) {
    const calls = [...text.matchAll(/^\d+ +(\S+) (\w+)\((.*)/gm)].filter((call) => call[3].includes(root));
    const syncs = calls.filter((call) => call[2].endsWith('sync')).map((call) => 1000 * call[1]);
    let [waits, until] = [0, 0];
    for (const time of syncs) if (time >= until) [waits, until] = [waits + 1, time + 40];
    const { contenders } = rows.find(({ title }) => title.startsWith(`commit of ${count} `));
    const counts = { calls: calls.length, syncs: syncs.length, waits };
    Object.assign(
      contenders.find((each) => each.name === decodeURIComponent(name)),
      { counts },
    );
  }
}

export default async function* ({ folder }) {
  const base = await folder();
  for (const [title, entries, targets] of [
    ['write', WRITES, { 'bare system calls': 1.1, atomically: 0.9 }],
    ['update', UPDATES],
  ]) {
    const contenders = entries.map((each) => writer(base, 1, each));
    yield compare({ title: `${title}, disk`, contenders, targets, rounds: 31, batch: 20 });
  }
  const rows = await commits(base);
  if (!isInstalled('strace', '-V')) return yield* rows;
  countCalls(base, rows);
  yield* rows;
  const slow = ['--seccomp-bpf', '-o', '/dev/null', '-e', 'trace=fsync,fdatasync', ...slowSyncs(SLOW_SYNC_MS)];
  yield* underStrace(slow, 'commits', base, 'slow disk');
}
