import { FileStore } from 'exactfs';
import { assert, fs, test } from '../harness/test.js';

const BEFORE = { a: 'old a', log: 'one\n', gone: 'bye', from: 'moving' };
const AFTER = { a: 'new a', log: 'one\ntwo\n', 'd/new': 'made', to: 'moving' };

function* change(tr) {
  yield tr.write('a', 'new a');
  yield tr.append('log', 'two\n');
  yield tr.write('d/new', 'made');
  yield tr.remove('gone');
  yield tr.rename('from', 'to');
}

const open = (t) => t.use(new FileStore('.', { timeout: 5000 }));

test('a transaction commits, and a rollback undoes it', async (t) => {
  t.files(BEFORE);
  await open(t).transaction(change);
  assert.deepEqual(t.tree(), AFTER);
  assert.equal(await open(t).rollback(), true);
  assert.deepEqual(t.tree(), BEFORE);
  assert.equal(await open(t).rollback(), false);
});

test('a body that throws changes nothing', async (t) => {
  t.files(BEFORE);
  function* broken(tr) {
    yield* change(tr);
    assert.equal(String(yield tr.read('a')), 'new a');
    throw t.systemError('EBROKEN');
  }
  await t.fails(() => open(t).transaction(broken), 'EBROKEN');
  assert.deepEqual(t.tree(), BEFORE);
});

test('a read-only file is changed and rolled back', async (t) => {
  fs.writeFileSync('a', 'old', { mode: 0o444 });
  const { mode } = fs.statSync('a');
  await open(t).transaction(function* (tr) {
    yield tr.write('a', 'new');
  });
  assert.deepEqual([t.tree(), fs.statSync('a').mode], [{ a: 'new' }, mode]);
  await open(t).rollback();
  assert.deepEqual([t.tree(), fs.statSync('a').mode], [{ a: 'old' }, mode]);
});

test('a rollback does not undo an edit that came later', async (t) => {
  t.files(BEFORE);
  await open(t).transaction(change);
  fs.writeFileSync('a', 'edits');
  await t.fails(() => open(t).rollback(), 'EXACTFS_CHANGED');
  assert.deepEqual(t.tree(), { ...AFTER, a: 'edits' });
});

test('a rename that changes only case keeps the file', async (t) => {
  t.files({ 'readme.md': 'text' });
  await open(t).transaction(function* (tr) {
    yield tr.rename('readme.md', 'README.md');
  });
  assert.deepEqual(t.tree(), { 'README.md': 'text' });
  await open(t).rollback();
  assert.deepEqual(t.tree(), { 'readme.md': 'text' });
});

test('a snapshot reads the committed state', async (t) => {
  t.files(BEFORE);
  await open(t).transaction(change);
  const seen = await open(t).snapshot(function* (view) {
    return [String(yield view.read('a')), yield view.read('gone')];
  });
  assert.deepEqual(seen, ['new a', undefined]);
});

export async function commitHalfWay(t) {
  const changed = () => ['to', 'd/new'].some(fs.existsSync) || !['gone', 'from'].every(fs.existsSync);
  t.intercept(['rename', 'link', 'unlink', 'fsync', 'fdatasync'], () => changed() && t.freeze());
  await open(t).transaction(change);
}

test('a commit that is killed half way is undone', async (t) => {
  t.files(BEFORE);
  const writer = t.start(commitHalfWay);
  await writer.heard('frozen');
  await writer.kill();
  assert.notDeepEqual(t.tree(), BEFORE);
  assert.equal(await open(t).recover(), true);
  assert.deepEqual(t.tree(), BEFORE);
  await open(t).transaction(change);
  assert.deepEqual(t.tree(), AFTER);
});

export async function countTwice(t, times) {
  for (let n = 0; n < times; n++) {
    await t.use(new FileStore('.', { timeout: 300_000 })).transaction(function* (tr) {
      for (const name of ['a', 'b']) yield tr.write(name, `${Number((yield tr.read(name)) ?? 0) + 1}`);
    });
    if (n === 0) t.say('begun');
  }
}

test('transactions of two processes take turns', async (t) => {
  const other = t.start(countTwice, 8);
  await other.heard('begun');
  await countTwice(t, 8);
  await other.result();
  assert.deepEqual(t.tree(), { a: '16', b: '16' });
});
