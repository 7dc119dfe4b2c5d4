// `tr.fs`, `tr.diff`, and writing a folder again.
import { resolve } from 'node:path';
import { FileStore } from 'exactfs';
import { assert, fs, test } from '../harness/test.js';
import { twins } from '../harness/twins.js';

const open = (t) => t.use(new FileStore('.', { timeout: 5000, history: 3 }));

test('tr.fs reads and writes the draft, and the disk has it after the commit', async (t) => {
  t.files({ 'src/a': 'old', gone: '' });
  await t.use(new FileStore('.')).transaction(function* (tr) {
    const drafted = t.sync ? twins(tr.fs, true) : tr.fs.promises;
    const before = yield drafted.stat('src/a');
    yield drafted.rename('src', resolve('lib'));
    yield drafted.writeFile('lib/a', 'new');
    yield drafted.mkdir('x/y', { recursive: true });
    yield drafted.copyFile('lib/a', 'x/y/copy');
    yield drafted.unlink('gone');
    const after = yield drafted.stat('lib/a');
    assert.ok(after instanceof fs.Stats && after.isFile() && after.ino !== before.ino);
    const entries = yield drafted.readdir('.', { withFileTypes: true });
    assert.deepEqual(
      entries.map((entry) => `${entry.name} ${entry.isDirectory()}`),
      ['lib true', 'x true'],
    );
    assert.throws(() => tr.fs.readFileSync('src/a'), { code: 'ENOENT', syscall: 'open', path: 'src/a' });
    assert.throws(() => tr.fs.writeFileSync('../outside', ''), { code: 'EXACTFS_OUTSIDE_ROOT' });
    assert.equal(t.text('src/a'), 'old');
  });
  assert.deepEqual(t.tree(), { 'lib/a': 'new', 'x/y/copy': 'new' });
});

test('the commit waits for a stream of tr.fs', async (t) => {
  t.files({ a: 'text' });
  await new FileStore('.').transaction(async (tr) => {
    const stream = tr.fs.createWriteStream('b');
    for await (const chunk of tr.fs.createReadStream('a', { start: 1 })) stream.write(chunk);
    stream.end('!');
  });
  assert.deepEqual(t.tree(), { a: 'text', b: 'ext!' });
});

test('a folder that is written again changes only where it differs, and the patch shows that', async (t) => {
  t.files({ 'out/same': 'same\n', 'out/deep/other': 'old\n' });
  const rewriting = (text) =>
    function* (tr) {
      yield tr.remove('out', { recursive: true });
      yield tr.write('out/same', 'same\n');
      yield tr.write('out/deep/other', text);
      return [tr.changes(), yield tr.diff()];
    };
  assert.deepEqual(await open(t).transaction(rewriting('old\n')), [[], '']);
  assert.deepEqual(await open(t).history(), []);
  const [changes, patch] = await open(t).transaction(rewriting('new\n'));
  assert.deepEqual(changes, [{ path: 'out/deep/other', type: 'modified' }]);
  assert.match(patch, /^diff --git a\/out\/deep\/other b\/out\/deep\/other\n.*\n.*\n.*\n@@ -1 \+1 @@\n-old\n\+new\n$/);
});
