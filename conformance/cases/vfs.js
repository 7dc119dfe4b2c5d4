import { Vfs } from 'exactfs';
import { assert, fs, test } from '../harness/test.js';

test('a Vfs takes a final slash to mean a folder', async (t) => {
  t.files({ a: 'a', 'dir/f': 'f' });
  const vfs = t.use(new Vfs('.'));
  await t.fails(() => vfs.rename('a', 'd/'), 'ENOTDIR');
  await t.fails(() => vfs.write('d/', ''), 'EISDIR');
  await vfs.rename('dir/', 'moved/');
  assert.deepEqual(t.tree(), { a: 'a', 'moved/f': 'f' });
});

test('a Vfs keeps a file whose name changes only in case, with a hard link or without', async (t) => {
  t.files({ 'ours/readme.md': 'text', 'plain/readme.md': 'text' });
  if (t.can.hardLinks) for (const folder of ['ours', 'plain']) fs.linkSync(`${folder}/readme.md`, `${folder}/twin`);
  await t.use(new Vfs('ours')).rename('readme.md', 'README.md');
  fs.renameSync('plain/readme.md', 'plain/README.md');
  assert.deepEqual([fs.readdirSync('ours').sort(), t.text('ours/README.md')], [fs.readdirSync('plain').sort(), 'text']);
});

test('the filesystem decides how long a name in a Vfs may be', async (t) => {
  const name = '文'.repeat(90);
  const vfs = t.use(new Vfs('.'));
  try {
    fs.writeFileSync(name, 'old');
  } catch {
    return assert.rejects(async () => vfs.write(name, 'new'));
  }
  await vfs.write(name, 'new');
  assert.deepEqual([t.text(name), fs.readdirSync('.').length], ['new', 1]);
});

test('the stream of a write can read the file that it replaces', { modes: ['async'] }, async (t) => {
  t.files({ f: 'old' });
  const vfs = new Vfs('.');
  async function* source() {
    yield `${await vfs.read('f', 'utf8')}er`;
  }
  await vfs.write('f', source());
  assert.deepEqual(t.tree(), { f: 'older' });
});
