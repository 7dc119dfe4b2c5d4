// Stores that the releases wrote. What a release makes of its own is the reference.
import { execFileSync, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { FileStore } from 'exactfs';
import { describe, expect, test } from 'vitest';
import { modes } from '../support/modes.js';
import { cli, inChild, projectRoot } from '../support/processes.js';
import { RELEASES, released } from '../support/released.js';
import { scratch } from '../support/scratch.js';
import { NAMES, runSteps } from './support/changes.js';
import { Disk } from './support/disk.js';
import { dump } from './support/model.js';
import { Simulation } from './support/simulation.js';
import { sweep } from './support/sweep.js';

const releases = await Promise.all(
  RELEASES.map(async (commit, at) => {
    const { url } = released(commit);
    // The first release has no folders or history, so it makes only two of the writer's commits.
    return { commit, url, Store: (await import(url)).FileStore, commits: at === 0 ? 2 : 3 };
  }),
);
const [{ url, Store: OldStore }] = releases;

/** A store that the released version was killed in before call `killAt` of `work`; `undefined` if it finished first. */
function written(work, killAt = -1, { url, commits } = releases[0]) {
  const root = scratch({ config: 'config 0' });
  fs.chmodSync(join(root, 'config'), 0o600);
  const writer = join(projectRoot, 'test/store/support/released-writer.js');
  const { signal, stderr } = spawnSync(process.execPath, [writer, url, root, work, killAt, commits], {
    encoding: 'utf8',
  });
  expect(stderr).toBe('');
  return signal || killAt < 0 ? root : undefined;
}

function loaded(root) {
  const disk = new Disk();
  disk.load(root, '/repo');
  return disk;
}
const look = (root) => dump(loaded(root));
const everything = (root) =>
  loaded(root)
    .walk()
    .map(([path, { data, mode, ino }]) => `${path} ${ino} ${mode} ${data}`);
const format = (root) => /^exactfs journal (\d)/.exec(fs.readFileSync(join(root, '.exactfs/journal'), 'latin1'))?.[1];
const readAll = (store) => store.snapshotSync((view) => NAMES.map((name) => view.readSync(name)?.toString()));

function copyOf(root) {
  const copy = join(scratch(), 'copy');
  execFileSync('cp', ['-a', root, copy]);
  return copy;
}

/** The trees that a recovery, and then each rollback, lead to. */
async function unwind(store, call) {
  const trees = [readAll(store)];
  await call(store, 'recover');
  do trees.push(look(store.root));
  while (await call(store, 'rollback'));
  return trees;
}

test.each(releases.flatMap((release) => ['commit', 'rollback'].map((work) => [work, release.commit, release])))(
  'a %s of %s that was killed at any call is recovered and rolled back as that release would',
  async (work, _, release) => {
    const outcomes = new Set();
    let killAt = 0;
    for (let root = written(work, killAt, release); root; root = written(work, ++killAt, release)) {
      const [copy, later] = [copyOf(root), copyOf(root)];
      const { call } = modes[killAt % 2];
      const expected = await unwind(new release.Store(copyOf(root), { fsync: false }), call);
      outcomes.add(JSON.stringify(expected));
      for (const each of [root, copy]) {
        expect(await unwind(new FileStore(each, { fsync: false }), call), `killed at ${killAt}`).toEqual(expected);
      }
      // A commit is the first thing that the new version does here, and the old undo lies under it.
      const store = new FileStore(later, { fsync: false, history: 5 });
      store.transactionSync((tr) => tr.writeSync('fresh', ''));
      expect((await unwind(store, call)).slice(2), `killed at ${killAt}`).toEqual(expected.slice(1));
      expect(fs.readdirSync(join(later, '.exactfs')).filter((name) => /^undo$|\.(old|tmp|force)$/.test(name))).toEqual(
        [],
      );
    }
    expect([killAt > 15, outcomes.size > 1]).toEqual([true, true]);
  },
);

/** The first kill that leaves `config` as `text`, in the middle of the work. */
function killedWith(work, text, release) {
  for (let killAt = work === 'commit' ? 15 : 3; ; killAt += 3) {
    const root = written(work, killAt, { ...release, commits: 2 });
    if (fs.readFileSync(join(root, 'config'), 'utf8') === text) return root;
  }
}

const starts = releases.flatMap((release) =>
  Object.entries({
    'a commit to undo': () => written('commit', -1, release),
    'a commit undone': () => written('rollback', -1, release),
    'an interrupted commit': () => killedWith('commit', 'config 2', release),
    'an interrupted rollback': () => killedWith('rollback', 'config 1', release),
  }).map(([kind, start]) => [release.commit, kind, start, release]),
);

describe.each(starts)('a store of %s with %s', (_, kind, start, { Store }) => {
  test('is not migrated, or changed at all, by reading it', async () => {
    const root = start();
    const before = everything(root);
    const store = new FileStore(root);
    expect(readAll(store)).toEqual(readAll(new Store(root)));
    const listed = (await store.history()).map(({ name }) => name);
    const kept = Store === OldStore ? ['second'] : ['third', 'second', 'first'];
    if (!kind.includes('interrupted')) expect(listed).toEqual(kept.slice(kind === 'a commit to undo' ? 0 : 1));
    expect((await cli(['inspect', root])).code).toBe(kind.includes('interrupted') ? 3 : 0);
    expect((await cli(['history', root])).code).toBe(0);
    expect(everything(root)).toEqual(before);
  });

  test('is migrated so that a power cut at any call loses nothing', async () => {
    const root = start();
    const prepare = (simulation) => {
      simulation.disk.load(root, '/repo');
      simulation.use(simulation.disk).disk.syncAll();
    };
    const acts = [
      ({ store }) => runSteps(store, true, (act) => [act('write', 'config', 'config 3'), act('append', 'log', '!')]),
      ...(kind === 'a commit to undo' ? [({ store }) => store.rollback()] : []),
    ];
    const simulation = new Simulation();
    for (const act of acts) {
      const { before, after, outcomes } = await sweep(simulation, { prepare, act }, { cuts: 3 });
      expect([outcomes, before === after]).toEqual([new Set([before, after]), false]);
    }
  });
});

test('a transaction that only reads, a dry run and an idle recovery leave a store to the release', async () => {
  const root = written('commit');
  const store = new FileStore(root);
  await store.transaction((tr) => tr.read('config'));
  await store.transaction((tr) => tr.write('config', 'dry'), { dryRun: true });
  expect(await store.recover()).toBe(false);
  expect([await new OldStore(root).rollback(), look(root).config]).toEqual([true, 'file 600 config 1']);
});

test('the release refuses a migrated store, and touches nothing', async () => {
  const root = written('commit');
  const old = new OldStore(root);
  await old.transaction((tr) => tr.write('config', 'by the release'));
  await new FileStore(root).transaction((tr) => tr.write('config', 'by this version'));
  const before = everything(root);
  for (const [method, argument] of [
    ['transaction', (tr) => tr.write('config', 'lost')],
    ['rollback', { force: true }],
    ['recover', { force: true }],
    ['snapshot', (view) => view.read('config')],
  ]) {
    await expect(old[method](argument)).rejects.toMatchObject({ code: 'EXACTFS_UNKNOWN_VERSION' });
  }
  expect([format(root), everything(root)]).toEqual(['3', before]);
});

test('old processes beside new ones lose no update, and see no torn state', async () => {
  const root = scratch({ a: '0', b: '0' });
  // Gives how often it added one. The new version waits until the old has done some work.
  const count = async ({ exactfs, fs, load }, root, url, role) => {
    const store = new (url ? await load(url) : exactfs).FileStore(root, { fsync: false });
    while (!url && Number(fs.readFileSync(`${root}/a`, 'utf8')) < 30) await new Promise((go) => setTimeout(go, 2));
    let done = 0;
    try {
      while (url || done < 30) {
        const [a, b] = await store.snapshot(async (view) => [
          String(await view.read('a')),
          String(await view.read('b')),
        ]);
        if (a !== b) throw new Error(`torn: ${a} and ${b}`);
        if (role === 'reader') continue;
        await store.transaction(async (tr) => {
          for (const name of ['a', 'b']) await tr.write(name, String(Number(await tr.read(name)) + 1));
        });
        done++;
      }
    } catch (error) {
      if (!url || error.code !== 'EXACTFS_UNKNOWN_VERSION') throw error;
    }
    return done;
  };
  const roles = [
    [url, 'writer'],
    [url, 'writer'],
    [url, 'reader'],
    ['', 'writer'],
    ['', 'writer'],
  ];
  const total = (await Promise.all(roles.map((role) => inChild(count, [root, ...role])))).reduce((a, b) => a + b);
  expect(total).toBeGreaterThanOrEqual(90);
  expect(look(root)).toEqual({ a: `file 644 ${total}`, b: `file 644 ${total}` });
});
