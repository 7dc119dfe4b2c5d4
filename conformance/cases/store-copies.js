import { FileStore } from 'exactfs';
import { assert, fs, test } from '../harness/test.js';

const open = (t, root = 'store') => t.use(new FileStore(root, { timeout: 5000 }));

const copyingIn = (folder, name) =>
  function* (tr) {
    yield tr.copyIn(folder, name);
    return tr.changes();
  };

const copyingOut = (name, folder) =>
  function* (view) {
    yield view.copyOut(name, folder);
  };

test('a folder is copied into a store and out again, and a second copy changes nothing', async (t) => {
  const large = 'large'.repeat(300_000);
  t.files({ 'in/a': 'a', 'in/d/large': large, 'out/d/mine': 'mine', 'out/a': 'old' });
  await open(t).transaction(copyingIn('in', 'site'));
  assert.deepEqual(await open(t).transaction(copyingIn('in', 'site')), []);
  await open(t).snapshot(copyingOut('site', 'out'));
  await open(t).snapshot(copyingOut('site', 'out'));
  assert.deepEqual([fs.readdirSync('out').sort(), t.text('out/a'), t.text('out/d/mine')], [['a', 'd'], 'a', 'mine']);
  assert.equal(t.text('out/d/large'), large);
});

test('a copy out replaces no file of another spelling, and no folder', async (t) => {
  t.files({ 'store/a': 'new', 'store/readme': 'theirs', 'out/README': 'mine', 'blocked/readme/kept': 'kept' });
  const copy = (folder) => () => open(t).snapshot(copyingOut('.', folder));
  await (t.can.foldCase ? t.fails(copy('out'), 'EEXIST') : copy('out')());
  assert.equal(t.text('out/README'), 'mine');
  await t.fails(copy('blocked'), 'EISDIR');
  assert.deepEqual([fs.readdirSync('blocked'), t.text('blocked/readme/kept')], [['readme'], 'kept']);
});
