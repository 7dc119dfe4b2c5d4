import { resolve } from 'node:path';
import { assert, fs, test } from '../harness/test.js';

const addOne = (bytes) => `${Number(bytes ?? 0) + 1}`;

for (const protocol of ['owner', 'heartbeat']) {
  test(`${protocol}: a lock is released, and can be taken again`, async (t) => {
    for (const round of [1, 2]) {
      assert.equal(await t.exactfs.withLock('lock', () => round, { protocol, timeout: 0 }), round);
    }
    assert.deepEqual(t.tree(), {});
  });

  test(`${protocol}: a live holder keeps others out`, async (t) => {
    await t.start(hold, { protocol, staleAfter: 600_000 }).heard('held');
    const options = { protocol, staleAfter: 600_000, timeout: 100 };
    await t.fails(() => t.exactfs.acquireLock('lock', options), 'EXACTFS_LOCK_TIMEOUT');
  });
}

export async function hold(t, options) {
  await t.exactfs.acquireLock('lock', options);
  t.freeze('held');
}

test("a killed holder's lock is taken over", async (t) => {
  const holder = t.start(hold);
  await holder.heard('held');
  await holder.kill();
  assert.equal(await t.exactfs.withLock('lock', () => 'in', { timeout: 5000 }), 'in');
});

export async function holdInFolder(t, options) {
  await t.exactfs.acquireLock('a/lock', options);
  t.freeze('held');
}

for (const shared of [false, true]) {
  test(`a copy of a live holder's lock is taken over, or its error gives a command (shared: ${shared})`, async (t) => {
    fs.mkdirSync('a');
    await t.start(holdInFolder, { shared }).heard('held');
    fs.cpSync(resolve('a'), resolve('b'), { recursive: true, filter: (path) => !path.endsWith('.exactfs-sock') });
    assert.equal((await t.exactfs.inspectLock('a/lock')).state, 'alive');
    const take = () => t.exactfs.withLock('b/lock', () => 'in', { timeout: 3000 });
    if ((await t.exactfs.inspectLock('b/lock')).state !== 'unknown') assert.equal(await take(), 'in');
    else await t.fails(take, 'EXACTFS_LOCK_TIMEOUT', /exactfs unlock --force/);
  });
}

test('an exit releases the lock', async (t) => {
  await t.start(takeAndExit).result();
  assert.deepEqual(t.tree(), {});
});

export async function takeAndExit(t) {
  await t.exactfs.acquireLock('lock');
}

test('an update sees the file, and a callback that throws changes nothing', async (t) => {
  await t.exactfs.updateFile('count', addOne, { timeout: 2000 });
  await t.exactfs.updateFile('count', addOne, { timeout: 2000 });
  const broken = () => {
    throw t.systemError('EBROKEN');
  };
  await t.fails(() => t.exactfs.updateFile('count', broken, { timeout: 2000 }), 'EBROKEN');
  assert.deepEqual(t.tree(), { count: '2' });
});

export async function count(t, times) {
  t.say('ready');
  await t.until(() => fs.readdirSync('.').includes('go'));
  for (let n = 0; n < times; n++) await t.exactfs.updateFile('count', addOne, { timeout: 300_000 });
}

test('three processes lose no update', async (t) => {
  const others = [t.start(count, 10), t.start(count, 10)];
  for (const other of others) await other.heard('ready');
  t.files({ go: '' });
  await count(t, 10);
  for (const other of others) await other.result();
  assert.equal(t.text('count'), '30');
});

export async function read(t) {
  await t.exactfs.acquireLock('lock', { shared: true });
  t.freeze('held');
}

test('readers go in together and keep a writer out, until the last has left or died', async (t) => {
  const other = t.start(read);
  await other.heard('held');
  const mine = t.use(await t.exactfs.acquireLock('lock', { shared: true, timeout: 0 }));
  await other.kill();
  await t.fails(
    () => t.exactfs.acquireLock('lock', { timeout: 50 }),
    t.sync ? 'EXACTFS_LOCK_DEADLOCK' : 'EXACTFS_LOCK_TIMEOUT',
  );
  await mine.release();
  assert.equal(await t.exactfs.withLock('lock', () => 'in', { timeout: 5000 }), 'in');
  assert.deepEqual(
    fs.readdirSync('.').filter((name) => name.includes('lock')),
    [],
  );
});

test('inspectLock tells a free lock from a live holder and a dead one', async (t) => {
  assert.equal(await t.exactfs.inspectLock('lock'), undefined);
  const holder = t.start(hold);
  await holder.heard('held');
  assert.equal((await t.exactfs.inspectLock('lock')).state, 'alive');
  await holder.kill();
  assert.equal((await t.exactfs.inspectLock('lock')).state, 'dead');
});

test('every entry of a folder with a held lock can be statted', async (t) => {
  await t.exactfs.withLock('lock', () => {
    for (const name of fs.readdirSync('.')) fs.statSync(name);
    assert.ok(fs.statSync('lock').isFile());
  });
});

test("an empty file at a lock's path is left alone, however old", async (t) => {
  t.files({ lock: '' });
  fs.utimesSync('lock', 1e9, 1e9);
  await t.fails(() => t.exactfs.withLock('lock', () => 'in', { timeout: 0 }), 'EXACTFS_LOCK_TIMEOUT', /empty file/);
  assert.deepEqual(t.tree(), { lock: '' });
});

test('withLock fails if its lock was removed meanwhile', async (t) => {
  await t.fails(() => t.exactfs.withLock('lock', () => fs.unlinkSync('lock')), 'EXACTFS_LOCK_LOST');
});

test('a callback can write the file that it updates', { modes: ['async'] }, async (t) => {
  await t.exactfs.updateFile('f', () => t.exactfs.writeFileAtomic('f', 'own'));
  assert.deepEqual(t.tree(), { f: 'own' });
});

test('an update leaves a file that was saved meanwhile', async (t) => {
  t.files({ f: 'old' });
  const change = () => fs.writeFileSync('f', 'own') ?? 'new';
  await t.fails(() => t.exactfs.updateFile('f', change), 'EXACTFS_CHANGED');
  assert.deepEqual(t.tree(), { f: 'own' });
});

test('a write and updates take effect in the order of their calls', { modes: ['async'] }, async (t) => {
  await Promise.all([
    t.exactfs.writeFileAtomic('f', '10'),
    t.exactfs.updateFile('f', addOne),
    t.exactfs.updateFile('f', addOne),
  ]);
  assert.deepEqual(t.tree(), { f: '12' });
});

test('a slow update keeps its place among later updates and writes', { modes: ['async'] }, async (t) => {
  const slow = (bytes) => t.sleep(1200).then(() => addOne(bytes));
  const options = () => ({ signal: new AbortController().signal });
  await Promise.all([t.exactfs.updateFile('f', slow), t.exactfs.updateFile('f', addOne, options())]);
  await Promise.all([t.exactfs.updateFile('g', slow), t.exactfs.writeFileAtomic('g', '10')]);
  assert.deepEqual(t.tree(), { f: '2', g: '10' });
});

test("heartbeat locks are still their holder's after a beat", { modes: ['async'] }, async (t) => {
  if (t.place.isNetwork) t.doesNotApply('an emulated machine cannot keep so short a beat');
  const locks = [];
  while (locks.length < 20)
    locks.push(await t.exactfs.acquireLock(`${locks.length}`, { protocol: 'heartbeat', staleAfter: 2000 }));
  await t.sleep(1200);
  for (const lock of locks) await lock.release();
  assert.deepEqual([locks.filter(({ signal }) => signal.aborted), fs.readdirSync('.')], [[], []]);
});

const locksByLink = (t) => t.can.hardLinks && t.place.name !== 'smb';

export async function stopWhileTaking(t) {
  // Without hard links the lock is made empty, and the second write gives it its text.
  let writes = 0;
  if (locksByLink(t)) t.intercept('link', (_name, from) => from !== '/' && t.freeze());
  else t.intercept('write', () => ++writes === 2 && t.freeze());
  await t.exactfs.acquireLock('lock');
}

test('a lock that is half made is kept while its maker lives, and blocks no one after a kill', async (t) => {
  const maker = t.start(stopWhileTaking);
  await maker.heard('frozen');
  if (!locksByLink(t)) {
    assert.equal(t.text('lock'), '');
    await t.fails(() => t.exactfs.acquireLock('lock', { timeout: 2500 }), 'EXACTFS_LOCK_TIMEOUT');
  }
  await maker.kill();
  assert.equal(await t.exactfs.withLock('lock', () => 'in', { timeout: 0 }), 'in');
});
