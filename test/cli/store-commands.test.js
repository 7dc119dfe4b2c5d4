import fs from 'node:fs';
import { join } from 'node:path';
import { acquireLock, FileStore, LeaseState } from 'exactfs';
import { expect, test } from 'vitest';
import { killInCommit } from '../store/support/kill.js';
import { tree } from '../store/support/tree.js';
import { cli } from '../support/processes.js';
import { scratch } from '../support/scratch.js';
import { committed, json } from './support.js';

test('inspect tells clean, interrupted and damaged apart, and recover mends the second', async () => {
  const root = committed();
  expect(await json('inspect', root)).toMatchObject({
    exit: 0,
    state: 'clean',
    journal: null,
    undo: { name: 'the change', files: ['a'] },
  });
  await killInCommit(root, [['write', 'a', 'newer']], { name: 'killed' });
  expect(await json('inspect', root)).toMatchObject({ exit: 3, state: 'interrupted', journal: { files: ['a'] } });
  expect(await json('recover', root)).toMatchObject({ exit: 0, recovered: true, name: 'killed', files: ['a'] });
  expect([tree(root), (await cli(['recover', root])).stdout]).toEqual([{ a: 'new' }, 'Nothing to recover.\n']);
  fs.writeFileSync(join(root, '.exactfs/journal'), 'something else\n');
  expect(await json('inspect', root)).toMatchObject({ exit: 5, state: 'damaged' });
  expect(await json('recover', root)).toMatchObject({
    exit: 5,
    error: { code: 'EXACTFS_CORRUPT', message: expect.stringContaining('--force') },
  });
  expect(await cli(['recover', root, '--force'])).toMatchObject({ code: 0, stdout: expect.stringMatching(/saved in/) });
  expect([await json('inspect', root), tree(root)]).toMatchObject([{ exit: 0, state: 'clean' }, { a: 'new' }]);
});

/** What a command prints, without what differs from run to run. */
async function said(...args) {
  const { stdout } = await cli(args);
  return stdout
    .replace(/ \(id \w+[^)]*\)/g, '')
    .replace(/ +/g, ' ')
    .split('\n')
    .filter((line) => !/^(Lock|$)/.test(line));
}

test('history shows a rename that replaced a file, and an unfinished transaction', async () => {
  const root = scratch({ a: '1', b: '2' });
  await new FileStore(root).transaction((tr) => tr.rename('a', 'b'), { name: 'first' });
  await killInCommit(root, [['write', 'c', 'new']], { name: 'second' });
  expect(await said('history', root)).toEqual([
    "Unfinished: 'second'; see exactfs inspect",
    "'first'",
    ' moved a -> b (replaced a file)',
  ]);
});

test('after a kill, inspect names both transactions, and rollback stops after the interrupted one', async () => {
  const root = scratch({ a: 'old', b: 'old', 'src/main': '', junk: '' });
  const body = (tr) => [tr.renameSync('src', 'lib'), tr.removeSync('junk'), tr.writeSync('a', 'new')];
  new FileStore(root).transactionSync(body, { name: 'first' });
  await killInCommit(
    root,
    [
      ['write', 'b', 'new'],
      ['write', 'c', 'new'],
    ],
    { name: 'second' },
  );
  expect(await said('inspect', root)).toEqual([
    'State: interrupted; run exactfs recover',
    ...["Unfinished transaction: 'second'. As far as it got, a recovery will:", ' restore b', ' remove c'],
    ...[
      "Transaction to roll back: 'first'. After that, a rollback will:",
      ' restore a',
      ' bring back junk',
      ' move back lib -> src',
    ],
  ]);
  expect(await said('rollback', root)).toEqual([
    ...["Recovered an interrupted transaction: 'second'. As far as it had got:", ' restored b', ' removed c'],
    'That is all; only a further rollback undoes a commit.',
  ]);
  expect(tree(root)).toEqual({ a: 'new', b: 'old', 'lib/main': '' });
  expect(await said('rollback', root)).toEqual([
    "Rolled back: 'first'",
    ' restored a',
    ' brought back junk',
    ' moved back lib -> src',
  ]);
  expect(tree(root)).toEqual({ a: 'old', b: 'old', 'src/main': '', junk: '' });
});

test('a rollback that is refused still tells of the recovery, and a forced one names what it saved', async () => {
  const root = committed({});
  await killInCommit(root, [['write', 'b', 'new']], { name: 'killed' });
  fs.writeFileSync(join(root, 'a'), 'by hand');
  const { undo, journal } = await json('inspect', root);
  expect([journal.refusal, undo.refusal.paths]).toEqual([undefined, ['a']]);
  expect(await cli(['rollback', root, '--id', undo.id])).toMatchObject({
    code: 3,
    stdout: expect.stringMatching(/^Recovered an interrupted transaction: 'killed'/),
    stderr: expect.stringMatching(/'a'.*--force/),
  });
  const saved = (await said('rollback', root, '--force')).at(-1).trim();
  expect([fs.readFileSync(saved, 'utf8'), tree(root)]).toEqual(['by hand', { a: 'old' }]);
});

test('history lists the commits, and --id undoes only the newest', async () => {
  const root = scratch();
  const store = new FileStore(root, { history: 5 });
  for (const name of ['one', 'two', 'three']) store.transactionSync((tr) => tr.writeSync('a', name), { name });
  expect(await said('history', root)).toEqual(["'three'", ' changed a', "'two'", ' changed a', "'one'", ' added a']);
  const [three, two] = (await json('history', root)).history.map(({ id }) => id);
  expect([(await json('rollback', root, '--id', two)).exit, tree(root).a]).toEqual([3, 'three']);
  for (const id of [three, two])
    expect(await json('rollback', root, '--id', id)).toMatchObject({ exit: 0, rollback: { id } });
  expect([tree(root).a, store.historySync().length]).toEqual(['one', 1]);
});

test('in a folder that is no store, the commands say where the nearest is, and make nothing', async () => {
  const root = committed({}, 'src/deep/a');
  for (const command of ['inspect', 'history', 'recover', 'rollback']) {
    expect(await cli([command, join(root, 'src/deep')])).toMatchObject({
      code: 1,
      stdout: `There is no store at ${root}/src/deep; the nearest is ${root}\n`,
    });
  }
  expect(fs.readdirSync(join(root, 'src/deep'))).toEqual(['a']);
  expect(await json('recover', scratch())).toEqual({ exit: 0, recovered: false, state: 'none', nearest: null });
});

test("rollback waits for the store's recorded locks, and refuses a changed file unless forced", async () => {
  const root = committed({ locks: ['wlock'], stateDir: 'state' });
  const rollback = (...flags) => json('rollback', root, '--state-dir', 'state', ...flags);
  const lock = await acquireLock(join(root, 'wlock'));
  expect(await rollback('--timeout', '50')).toMatchObject({
    exit: 4,
    error: { message: expect.stringContaining(`pid ${process.pid}`) },
  });
  await lock.release();
  fs.writeFileSync(join(root, 'a'), 'own');
  expect(await rollback()).toMatchObject({ exit: 3, error: { code: 'EXACTFS_CHANGED', path: 'a' } });
  expect([await rollback('--force'), tree(root).a]).toMatchObject([{ exit: 0, rolledBack: true }, 'old']);
  expect(await rollback()).toMatchObject({ exit: 1, rolledBack: false });
});

test('a store that has a lease is changed only under it, or when told to go without', async () => {
  const [root, place] = [scratch(), scratch()];
  const lease = new LeaseState(place);
  await new FileStore(root, { lease }).transaction((tr) => tr.write('a', 'x'));
  const key = await lease.key();
  expect(await json('rollback', root)).toMatchObject({
    exit: 2,
    error: { message: expect.stringContaining('--lease') },
  });
  expect(await json('recover', root, '--no-lease')).toMatchObject({ exit: 0 });
  expect(await json('rollback', root, '--lease', place)).toMatchObject({ exit: 0 });
  expect(await lease.key()).not.toBe(key);
});

test("a heartbeat is judged by the store's own staleAfter", async () => {
  const root = committed({ protocol: 'heartbeat', staleAfter: 600_000 });
  const lock = join(root, '.exactfs/lock');
  fs.mkdirSync(lock);
  fs.utimesSync(lock, 0, Date.now() / 1000 - 60);
  expect(await json('rollback', root, '--timeout', '50')).toMatchObject({ exit: 4 });
});

test('control characters in names never reach the terminal', async () => {
  const name = 'a\u001b[2J\nb\u009b\u202e';
  const root = committed({}, name, name);
  const { stdout } = await cli(['inspect', root]);
  expect(stdout).toContain(' a\\u001b[2J\\nb\\u009b\\u202e\n');
  const asJson = (await cli(['inspect', root, '--json'])).stdout;
  expect(JSON.parse(asJson).undo).toMatchObject({ name, files: [name] });
  expect((stdout + asJson).replaceAll('\n', '')).not.toMatch(/[\p{Cc}\u202e]/u);
});

test('inspect foresees a refusal, and a conflict names every path', async () => {
  const root = scratch({ a: 'old', b: 'old', c: 'old' });
  new FileStore(root).transactionSync((tr) => ['a', 'b', 'c'].map((name) => tr.writeSync(name, 'new')));
  for (const name of ['a', 'c']) fs.writeFileSync(join(root, name), 'by hand');
  expect((await said('inspect', root)).slice(2)).toEqual([expect.stringMatching(/will be refused: 'a', 'c' changed/)]);
  expect(await json('rollback', root)).toMatchObject({ exit: 3, error: { path: 'a', paths: ['a', 'c'] } });
  expect((await cli(['rollback', root])).stderr).toContain("'a', 'c' changed");
});

test('--dry-run says what would be done, and does none of it', async () => {
  const root = committed();
  expect(await said('rollback', root, '--dry-run')).toEqual(["Would roll back: 'the change'", ' restore a']);
  await killInCommit(root, [['write', 'a', 'newer']], { name: 'killed' });
  const before = tree(root);
  for (const command of ['recover', 'rollback']) {
    expect(await json(command, root, '--dry-run')).toMatchObject({ exit: 0, dryRun: true, recovered: false });
  }
  expect([tree(root), (await json('inspect', root)).state]).toEqual([before, 'interrupted']);
});
