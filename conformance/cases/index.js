import { StatIndex } from 'exactfs';
import { assert, fs, test } from '../harness/test.js';

const CLEAN = { added: [], modified: [], removed: [] };
const open = async (t, options) => t.use(await t.use(StatIndex).open('.', options));

test('a saved index reports what was added, modified and removed', async (t) => {
  t.files({ same: '1', edited: '1', 'd/gone': '1', 'x.log': '' });
  const first = await open(t, { ignore: ['*.log'] });
  assert.deepEqual(await first.record(), { ...CLEAN, added: ['d/gone', 'edited', 'same'] });
  await first.save({ timeout: 2000 });
  t.files({ edited: '2', 'd/é new': '' });
  fs.unlinkSync('d/gone');
  const second = await open(t, { ignore: ['*.log'] });
  assert.deepEqual(await second.status(), { added: ['d/é new'], modified: ['edited'], removed: ['d/gone'] });
});

test('a same-size edit in one tick is found', async (t) => {
  const index = await open(t);
  const stats = new Set();
  t.files({ f: '00' });
  for (let n = 10; n < 20; n++) {
    await index.record();
    fs.writeFileSync('f', `${n}`);
    const { mtimeMs, ctimeMs } = fs.statSync('f');
    stats.add(`${mtimeMs} ${ctimeMs}`);
    assert.deepEqual(await index.status(), { ...CLEAN, modified: ['f'] });
  }
  if (!t.can.fineTimes) assert.ok(stats.size < 10, 'a plain stat index would have missed an edit');
});

test('only the version that was read is accepted', async (t) => {
  t.files({ f: 'one' });
  const index = await open(t);
  const version = await index.read('f');
  t.files({ f: 'two' });
  await index.accept(version);
  assert.deepEqual(await index.status(), { ...CLEAN, modified: ['f'] });
  t.files({ f: 'one' });
  assert.deepEqual(await index.status(), CLEAN);
});

test('two saves keep the records of both', async (t) => {
  t.files({ a: '1', b: '2' });
  const [one, other] = [await open(t), await open(t)];
  await one.record('a');
  await other.record('b');
  await one.save({ timeout: 2000 });
  await other.save({ timeout: 2000 });
  assert.deepEqual((await open(t)).paths(), ['a', 'b']);
});

test('a file that is added to a folder right after a save is found', async (t) => {
  t.files({ 'd/first': '1', 'd/name': '1' });
  await t.sleep(50);
  const first = await open(t);
  await first.record();
  await first.save();
  t.files({ 'd/second': '2' });
  fs.renameSync('d/name', 'd/moved');
  const expected = { ...CLEAN, added: ['d/moved', 'd/second'], removed: ['d/name'] };
  assert.deepEqual(await (await open(t)).status(), expected);
});

test("git's ignore rules hold in nested folders, and an edit to them at the next scan", async (t) => {
  t.files({ '.git/HEAD': 'ref: refs/heads/main', '.git/info/exclude': 'secret', '.gitignore': '?.log\r\n' });
  t.files({ secret: '', 'a.log': '', 'é.log': '', 'd/.gitignore': '!a.log\n/out/', 'd/a.log': '', 'd/out/f': '' });
  const index = await open(t, { gitignore: true, ignore: ['.gitignore'] });
  assert.deepEqual((await index.status()).added, ['d/a.log', 'é.log']);
  t.files({ 'd/.gitignore': '' });
  assert.deepEqual((await index.status()).added, ['d/out/f', 'é.log']);
  assert.deepEqual(await index.status(['typo', 'secret']), { ...CLEAN, unknown: ['typo'] });
});

test('a file that git tracks, or that is included, is listed although a rule matches it', async (t) => {
  // Git's index in version 2, with one entry: zeros but for its mode, the length of its name, and the name.
  const gitIndex = Buffer.alloc(12 + 72 + 20);
  gitIndex.write('DIRC\0\0\0\x02\0\0\0\x01');
  gitIndex.writeUInt32BE(0o100644, 12 + 24);
  gitIndex.write('\0\x08out/kept', 12 + 60);
  t.files({ '.git/HEAD': 'ref: refs/heads/main', '.git/index': gitIndex, '.git/info/exclude': 'out\n.env' });
  t.files({ 'out/kept': '', 'out/named': '', 'out/other': '', '.env': '' });
  const index = await open(t, { gitignore: true, include: ['.env', 'out/named'] });
  assert.deepEqual((await index.record()).added, ['.env', 'out/kept', 'out/named']);
  assert.deepEqual(await index.record('typo'), { ...CLEAN, unknown: ['typo'] });
});

test('meta is kept with its version, under one key', async (t) => {
  t.files({ f: 'one' });
  const first = await open(t, { key: 'v1' });
  await first.accept(await first.read('f'), { meta: { problems: ['é'] } });
  await first.save();
  const second = await open(t, { key: 'v1' });
  assert.deepEqual(second.entry('f').meta, { problems: ['é'] });
  t.files({ f: 'two' });
  await second.record();
  assert.equal(second.entry('f').meta, undefined);
  assert.deepEqual((await open(t, { key: 'v2' })).paths(), []);
});

test('an edit behind a followed link is found, and a loop ends', async (t) => {
  t.files({ 'd/f': 'one' });
  if (t.can.symlinks)
    for (const [target, path] of [
      ['d', 'link'],
      ['.', 'd/here'],
    ])
      fs.symlinkSync(target, path);
  const index = await open(t, { followSymlinks: true });
  await index.record();
  t.files({ 'd/f': 'two' });
  assert.deepEqual(await index.status(), { ...CLEAN, modified: t.can.symlinks ? ['d/f', 'link/f'] : ['d/f'] });
  assert.deepEqual(await (await open(t)).status('link/f'), { ...CLEAN, unknown: ['link/f'] });
});

test('a watched index reports each write at once, and calls onChange', async (t) => {
  t.files({ 'd/f': '0' });
  const index = await StatIndex.open('.');
  await index.record();
  let heard;
  const watcher = await index.watch({
    onChange: (report) => {
      heard = report;
    },
  });
  try {
    for (let n = 1; n <= 5; n++) {
      t.files({ 'd/f': `${n % 2}` });
      assert.deepEqual(await t.use(index).status(), { ...CLEAN, modified: n % 2 ? ['d/f'] : [] });
    }
    t.files({ 'e/new': '' });
    await t.until(() => heard?.added.includes('e/new'));
  } finally {
    watcher.close();
  }
});

test('a held lock is not a file of the tree', async (t) => {
  const index = await open(t);
  for (const [name, shared] of [
    ['f.lock', false],
    ['in-use', true],
  ]) {
    const lock = t.use(await t.exactfs.acquireLock(name, { shared }));
    assert.deepEqual(await index.status(), CLEAN);
    await lock.release();
  }
});
