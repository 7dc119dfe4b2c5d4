// `tr.external` beside a hidden git repository, which takes a checkpoint before and after the work.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { FileStore } from 'exactfs';
import { compare, figure } from '../compare.js';

const FILES = 20_000;
const GIT = 'a hidden git repository';
const OURS = { name: 'exactfs', guarantee: 'undone after a throw, a kill or a power cut; durable' };
const THEIRS = { name: GIT, guarantee: 'undone when asked; nothing is synced' };

const nameOf = (index) => `${Math.floor(index / 1000)}/${Math.floor(index / 40) % 25}/${index}.js`;
const contentOf = (index, serial) => `export const value${index} = ${serial};\n`.repeat(60);
const edited = Array.from({ length: 10 }, (_, at) => at * 1999);

function makeTree(root, count) {
  for (let index = 0; index < count; index++) {
    if (index % 40 === 0) fs.mkdirSync(join(root, nameOf(index), '..'), { recursive: true });
    fs.writeFileSync(join(root, nameOf(index)), contentOf(index, 0));
  }
  execFileSync('sync', ['-f', root]);
  return root;
}

function edit(root, serial) {
  for (const index of edited) fs.writeFileSync(join(root, nameOf(index)), contentOf(index, serial));
}

const holds = (root, serial) =>
  assert.ok(edited.every((index) => fs.readFileSync(join(root, nameOf(index)), 'utf8') === contentOf(index, serial)));

const protect = (store, serial) =>
  store.transaction(async (tr) => {
    await tr.external('.', () => edit(store.root, serial));
    return tr.changes().length;
  });

function hiddenGit(root, folder) {
  const identity = { GIT_AUTHOR_NAME: 'x', GIT_AUTHOR_EMAIL: 'x', GIT_COMMITTER_NAME: 'x', GIT_COMMITTER_EMAIL: 'x' };
  const env = { PATH: process.env.PATH, GIT_CONFIG_NOSYSTEM: '1', GIT_DIR: folder, GIT_WORK_TREE: root, ...identity };
  const git = (...args) => execFileSync('git', args, { cwd: root, env, encoding: 'utf8' }).trim();
  const checkpoint = () => git('add', '-A') + git('write-tree');
  const protect = (serial) => [checkpoint(), edit(root, serial), checkpoint()];
  const renew = () => {
    fs.rmSync(folder, { recursive: true, force: true });
    git('init', '-q');
  };
  return { git, checkpoint, protect, renew };
}

/** Run in a child, whose peak memory is its own. */
export async function alone(root, isOneFile) {
  const store = new FileStore(root);
  const began = performance.now();
  if (isOneFile) {
    const work = () => fs.writeFileSync(join(root, 'large'), 'edited', { flag: 'r+' });
    await store.transaction((tr) => tr.external('.', work));
    assert.ok(await store.rollback());
  } else for (const serial of [1, 2]) assert.equal(await protect(store, -serial), 10);
  return { milliseconds: performance.now() - began, megabytes: process.resourceUsage().maxRSS / 1024 };
}

function inChild(root, isOneFile = false) {
  const source = `console.log(JSON.stringify(await (await import(${JSON.stringify(import.meta.url)})).alone(process.argv[1], ${isOneFile})))`;
  const cwd = fileURLToPath(new URL('../..', import.meta.url));
  return JSON.parse(
    execFileSync(process.execPath, ['--input-type=module', '-e', source, root], { cwd, encoding: 'utf8' }),
  );
}

export default async function* ({ folder }) {
  const [ours, theirs] = [makeTree(await folder(), FILES), makeTree(await folder(), FILES)];
  const [store, hidden] = [new FileStore(ours), hiddenGit(theirs, join(await folder(), 'git'))];
  const forget = () => fs.rmSync(join(ours, '.exactfs'), { recursive: true, force: true });
  const pair = (beforeOurs, beforeTheirs) => [
    { ...OURS, before: beforeOurs, run: (serial) => protect(store, serial), check: (count) => assert.equal(count, 10) },
    { ...THEIRS, before: beforeTheirs, run: hidden.protect, check: ([first, , last]) => assert.notEqual(first, last) },
  ];
  const title = (what) => `${what}, 10 of 20,000 files changed`;
  yield await compare({
    title: title('first tr.external'),
    contenders: pair(forget, hidden.renew),
    targets: { [GIT]: 0.5 },
    rounds: 3,
  });
  yield await compare({ title: title('later tr.external'), contenders: pair(), targets: { [GIT]: 1 }, rounds: 21 });

  await protect(store, 0);
  const base = hidden.git('commit-tree', '-m', 'base', hidden.protect(0)[2]);
  yield await compare({
    title: title('undoing a program'),
    contenders: [
      { ...OURS, before: () => protect(store, -1), run: () => store.rollback(), check: () => holds(ours, 0) },
      {
        ...THEIRS,
        before: () => hidden.protect(-1),
        run: () => hidden.git('reset', '-q', '--hard', base) + hidden.git('clean', '-qfd'),
        check: () => holds(theirs, 0),
      },
    ],
    targets: { [GIT]: 1 },
  });
  if (!process.env.EXACTFS_BENCH_LARGE) return;

  forget();
  const [small, large] = [inChild(ours), inChild(makeTree(await folder(), 10 * FILES))];
  yield figure('tr.external on 200,000 files over 20,000, time', large.milliseconds / small.milliseconds, 'times', 10);
  yield figure('tr.external on 200,000 files over 20,000, peak memory', large.megabytes / small.megabytes, 'times', 10);
  const root = await folder();
  const block = Buffer.alloc(2 ** 24, 'x');
  for (let size = 0; size < 2 ** 31; size += block.length) fs.appendFileSync(join(root, 'large'), block);
  yield figure('tr.external and rollback of a 2 GB file, peak RSS', inChild(root, true).megabytes, 'MB', 150);
}
