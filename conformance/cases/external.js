import { FileStore } from 'exactfs';
import { assert, fs, test } from '../harness/test.js';

const open = (t, options) => t.use(new FileStore('.', { timeout: 5000, history: 3, ...options }));

const BEFORE = { edited: 'one', removed: 'gone', 'src/main': 'main', 'junk/deep/f': 'junk', name: 'case' };
const AFTER = { edited: 'two', 'lib/main': 'main', 'new/file': 'new', 'empty/': '', NAME: 'case', staged: 'staged' };

/** The edit keeps the file's size, and on a coarse clock its times too. */
function work() {
  fs.writeFileSync('edited', 'two');
  fs.unlinkSync('removed');
  fs.renameSync('src', 'lib');
  fs.renameSync('name', 'other');
  fs.renameSync('other', 'NAME');
  fs.rmSync('junk', { recursive: true });
  for (const name of ['new', 'empty']) fs.mkdirSync(name);
  fs.writeFileSync('new/file', 'new');
}

const running = (afterwards = () => {}) =>
  function* (tr) {
    yield tr.write('staged', 'staged');
    yield tr.external('.', () => work() ?? afterwards());
    return yield tr.read('edited', 'utf8');
  };

test("a program's work is committed, shown as a patch, rolled back, redone and reverted", async (t) => {
  t.files(BEFORE);
  assert.equal(await open(t).transaction(running()), 'two');
  assert.deepEqual(t.tree(), AFTER);
  assert.match(await open(t).diff(), /^-one\n.*\n\+two\n/m);
  await open(t).rollback();
  assert.deepEqual(t.tree(), BEFORE);
  assert.equal(await open(t).redo(), true);
  assert.deepEqual(t.tree(), AFTER);
  await open(t).revert((await open(t).history())[0].id);
  assert.deepEqual(t.tree(), BEFORE);
});

test('work that throws is undone, and what it wrote is saved', async (t) => {
  t.files(BEFORE);
  const fail = () => {
    throw Object.assign(new Error('failed'), { code: 'FAILED' });
  };
  const { saved } = await t.fails(() => open(t).transaction(running(fail)), 'FAILED');
  assert.deepEqual(t.tree(), BEFORE);
  for (const text of ['two', 'new']) assert.ok(saved.map(t.text).includes(text));
});

test('while a program works a snapshot gives the state before, and after a kill the next transaction restores it', async (t) => {
  t.files(BEFORE);
  const writer = t.start(workAndFreeze);
  await writer.heard('frozen');
  const seen = await open(t).snapshot(function* (view) {
    return [yield view.list(), yield view.read('edited', 'utf8'), yield view.read('junk/deep/f', 'utf8')];
  });
  assert.deepEqual(seen, [['edited', 'junk', 'name', 'removed', 'src'], 'one', 'junk']);
  await writer.kill();
  await open(t, { onConflict: 'save', timeout: 30_000 }).transaction(() => {});
  assert.deepEqual(t.tree(), BEFORE);
});

export async function workAndFreeze(t) {
  await open(t).transaction(running(() => t.freeze()));
}
