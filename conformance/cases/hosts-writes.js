// Two hosts that lock and change the same files.
import { FileStore } from 'exactfs';
import { assert, fs, test } from '../harness/test.js';

const PATIENT = { timeout: 300_000 };
const ON_SECOND = { onSecondHost: true };
const CLI = new URL('../node_modules/exactfs/dist/cli/main.js', import.meta.url);

const open = (t, options) => t.use(new FileStore('.', { ...PATIENT, history: 5, ...options }));
const addOne = (bytes) => `${Number(bytes ?? 0) + 1}`;

export async function update(t, times) {
  for (let n = 0; n < times; n++) await t.exactfs.updateFile('count', addOne, PATIENT);
}

export async function countBoth(t, { times = 1, ...options } = {}) {
  for (let n = 0; n < times; n++) {
    await open(t, options).transaction(function* (tr) {
      for (const name of ['a', 'd/b']) yield tr.write(name, addOne(yield tr.read(name)));
      yield tr.append('log', '.');
    });
  }
}

export function readBoth(t) {
  return open(t).snapshot(function* (view) {
    const [a, b, log] = [yield view.read('a'), yield view.read('d/b'), yield view.read('log')];
    return [Number(a ?? 0), Number(b ?? 0), log?.length ?? 0];
  });
}

export const rollBack = (t) => open(t).rollback();

test('updates of two hosts, in turns and at once, are all kept', async (t) => {
  const second = t.secondHost();
  await update(t, 1);
  await second(update, 1);
  await Promise.all([second(update, 3), update(t, 3)]);
  await t.exactfs.updateFile('count', (bytes) => assert.equal(String(bytes), '8'));
});

test('transactions of two hosts, in turns and at once, are all kept', async (t) => {
  const second = t.secondHost();
  await countBoth(t);
  // This leaves the names in this host's cache, and their files live on as the other host's backups.
  assert.equal(t.text('a'), t.text('d/b'));
  await second(countBoth);
  await countBoth(t);
  await Promise.all([second(countBoth, { times: 2 }), countBoth(t, { times: 2 })]);
  assert.deepEqual(await readBoth(t), [7, 7, 7]);
  assert.deepEqual(await second(readBoth), [7, 7, 7]);
});

test("a rollback undoes the other host's commit", async (t) => {
  const second = t.secondHost();
  await countBoth(t);
  await second(countBoth);
  await countBoth(t);
  assert.equal(await second(rollBack), true);
  assert.deepEqual(await readBoth(t), [2, 2, 2]);
  assert.equal(await rollBack(t), true);
  assert.deepEqual(await second(readBoth), [1, 1, 1]);
});

export async function restructure(t, [from, to]) {
  await open(t).transaction(function* (tr) {
    yield tr.rename(from, to);
    yield tr.write(`${from}/f`, addOne(yield tr.read(`${to}/f`)));
    return yield tr.list('.');
  });
}

test('a transaction finds the folders where the other host has moved them', async (t) => {
  const second = t.secondHost();
  t.files({ 'd/f': '1' });
  await restructure(t, ['d', 'one']);
  await second(restructure, ['d', 'two']);
  await restructure(t, ['d', 'three']);
  assert.deepEqual(t.tree(), { 'one/f': '1', 'two/f': '2', 'three/f': '3', 'd/f': '4' });
});

for (const fsync of [true, false]) {
  test(`a snapshot is whole while the other host commits (fsync: ${fsync})`, async (t) => {
    const second = t.secondHost();
    await countBoth(t);
    let isWriting = true;
    const writing = second(countBoth, { times: 2, fsync }).finally(() => {
      isWriting = false;
    });
    for (let last = 1; isWriting; await t.sleep(250)) {
      const seen = await readBoth(t);
      assert.deepEqual(seen, [seen[0], seen[0], seen[0]]);
      assert.ok(seen[0] >= last, `${seen[0]} came after ${last}`);
      [last] = seen;
    }
    await writing;
    assert.deepEqual(await readBoth(t), [3, 3, 3]);
  });
}

/** Runs the command that a lock's error gives, as the `exactfs` program would be run. */
export async function runCommand(_t, words) {
  process.argv.splice(2, Number.POSITIVE_INFINITY, ...words);
  await import(CLI);
}

async function followAdvice(t, attempt) {
  const { message } = await t.fails(attempt, 'EXACTFS_LOCK_TIMEOUT', /on second.*another machine/);
  const [, command] = /`exactfs (unlock --force [^`]+)`/.exec(message);
  const { code, output } = await t.start(runCommand, command.split(' ')).ended();
  assert.equal(code, 0, output);
}

export async function commitHalfWay(t) {
  let renames = 0;
  t.intercept('rename', (_name, _from, to) => /\/(a|b)$/.test(to) && ++renames === 2 && t.freeze());
  await countBoth(t, { fsync: false });
}

test("recovery undoes a killed host's half of a commit, and no finished one", async (t) => {
  const second = t.secondHost();
  await second(countBoth);
  await countBoth(t);
  const killed = t.start(commitHalfWay, undefined, ON_SECOND);
  await killed.heard('frozen');
  assert.deepEqual(await readBoth(t), [2, 2, 2]);
  await killed.kill();
  await followAdvice(t, () => open(t, { timeout: 200 }).recover());
  assert.equal(await open(t).recover(), true);
  assert.deepEqual(t.tree(), { a: '2', 'd/b': '2', log: '..' });
  await second(countBoth);
  assert.deepEqual(await readBoth(t), [3, 3, 3]);
});

export async function hold(t, options) {
  await t.exactfs.acquireLock('lock', options);
  await t.idle('held');
}

for (const shared of [false, true]) {
  test(`the other host's lock keeps us out, and after a kill one command clears it (shared: ${shared})`, async (t) => {
    const take = () => t.exactfs.withLock('lock', () => 'in', { timeout: 200 });
    assert.equal(await take(), 'in');
    const holder = t.start(hold, { shared }, ON_SECOND);
    await holder.heard('held');
    await t.fails(take, 'EXACTFS_LOCK_TIMEOUT');
    await holder.kill();
    await followAdvice(t, take);
    assert.equal(await take(), 'in');
  });
}

test("the other host's heartbeat lock is kept while it beats, and taken over after a kill", {
  modes: ['async'],
}, async (t) => {
  const options = { protocol: 'heartbeat', staleAfter: 8000 };
  const holder = t.start(hold, options, ON_SECOND);
  await holder.heard('held');
  await t.fails(() => t.exactfs.acquireLock('lock', { ...options, timeout: 12_000 }), 'EXACTFS_LOCK_TIMEOUT');
  await holder.kill();
  assert.equal(await t.exactfs.withLock('lock', () => 'in', { ...options, ...PATIENT }), 'in');
});

test('files that are open while they are removed fail no commit, and no rollback', async (t) => {
  if (!t.place.name.startsWith('nfs')) t.doesNotApply('only NFS gives such files a hidden name');
  t.files({ 'd/read': 'old', 'd/gone': 'old' });
  const fds = ['d/read', 'd/gone'].map((path) => fs.openSync(path, 'r'));
  const listed = await open(t).transaction(function* (tr) {
    const names = yield tr.list('d');
    yield tr.write('d/read', 'new');
    yield tr.write('made/f', 'new');
    return names;
  });
  fs.unlinkSync('d/gone');
  assert.ok(fs.readdirSync('d').some((name) => name.startsWith('.nfs')));
  await open(t).transaction(function* (tr) {
    assert.deepEqual([listed, yield tr.list('d')], [['gone', 'read'], ['read']]);
    yield tr.remove('d/read');
    yield tr.remove('d');
  });
  fds.push(fs.openSync('made/f', 'r'));
  assert.deepEqual([await rollBack(t), await rollBack(t)], [true, true]);
  for (const fd of fds) fs.closeSync(fd);
  await t.until(() => !Object.keys(t.tree()).some((name) => name.includes('.nfs')));
  assert.deepEqual(t.tree(), { 'd/read': 'old' });
});

test('probe says what holds across hosts', { modes: ['async'] }, async (t) => {
  const { code, output } = await t.start(runCommand, ['probe', '.'], ON_SECOND).ended();
  assert.equal(code, 0, output);
  assert.match(output, /is fresh: yes \(across hosts: each check asks the (NFS|SMB) server/);
});
