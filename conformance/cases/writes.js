import { Readable } from 'node:stream';
import { AtomicTempFile, CacheStat } from 'exactfs';
import { assert, fs, test } from '../harness/test.js';

test('a write makes a file, replaces it, and leaves nothing else', async (t) => {
  await t.exactfs.writeFileAtomic('f', 'one');
  assert.deepEqual(t.tree(), { f: 'one' });
  await t.exactfs.writeFileAtomic('f', ['t', Buffer.from('w'), new Uint8Array([0x6f]).buffer]);
  assert.deepEqual(t.tree(), { f: 'two' });
});

test('a stream is written', { modes: ['async'] }, async (t) => {
  await t.exactfs.writeFileAtomic('node', Readable.from(['a', 'b']));
  await t.exactfs.writeFileAtomic('web', new Blob(['c', 'd']).stream());
  assert.deepEqual(t.tree(), { node: 'ab', web: 'cd' });
});

test('the last of many writes at once wins', { modes: ['async'] }, async (t) => {
  await Promise.all(Array.from({ length: 50 }, (_, n) => t.exactfs.writeFileAtomic('f', `${n}`)));
  assert.deepEqual(t.tree(), { f: '49' });
});

test('missing folders are made only on request', async (t) => {
  await t.fails(() => t.exactfs.writeFileAtomic('a/b/f', 'x'), 'ENOENT');
  await t.exactfs.writeFileAtomic('a/b/f', 'x', { mkdir: true });
  assert.deepEqual(t.tree(), { 'a/b/f': 'x' });
});

test('a write that fails half way leaves the old file', async (t) => {
  t.files({ f: 'old' });
  function* broken() {
    yield 'half';
    throw t.systemError('EBROKEN');
  }
  await t.fails(() => t.exactfs.writeFileAtomic('f', broken()), 'EBROKEN');
  assert.deepEqual(t.tree(), { f: 'old' });
});

test('data that is not understood is refused', async (t) => {
  t.files({ f: 'old' });
  for (const data of [undefined, null, {}, [{}]]) {
    await t.fails(() => t.exactfs.writeFileAtomic('f', data), 'EXACTFS_INVALID_ARGUMENT');
  }
  assert.deepEqual(t.tree(), { f: 'old' });
});

test('a folder is not replaced', async (t) => {
  t.files({ 'd/f': 'x' });
  await t.fails(() => t.exactfs.writeFileAtomic('d', 'x'), 'EISDIR');
  assert.deepEqual(t.tree(), { 'd/f': 'x' });
});

test('the file is synced before the rename', async (t) => {
  const calls = [];
  t.intercept(['fsync', 'fdatasync', 'rename'], (name) => calls.push(name === 'rename' ? name : 'sync'));
  await t.exactfs.writeFileAtomic('f', 'x');
  assert.deepEqual(calls, process.platform === 'win32' ? ['sync', 'rename'] : ['sync', 'rename', 'sync']);
});

test('the mode is kept, and asking for one does no harm where there are none', async (t) => {
  await t.exactfs.writeFileAtomic('f', 'one', { mode: 0o640 });
  const { mode } = fs.statSync('f');
  if (t.can.modes) assert.equal(mode & 0o777, 0o640);
  await t.exactfs.writeFileAtomic('f', 'two');
  assert.deepEqual([t.text('f'), fs.statSync('f').mode], ['two', mode]);
});

test('a read-only file is replaced, and stays read-only', async (t) => {
  await t.exactfs.writeFileAtomic('f', 'one', { mode: 0o444 });
  const { mode } = fs.statSync('f');
  await t.exactfs.writeFileAtomic('f', 'two');
  assert.deepEqual([t.tree(), fs.statSync('f').mode], [{ f: 'two' }, mode]);
});

test('a file that is open is replaced, or on Windows written in place on request', async (t) => {
  if (t.place.name === 'smb') t.doesNotApply('SMB refuses that');
  t.files({ f: 'old' });
  const fd = fs.openSync('f', 'r');
  await t.exactfs.writeFileAtomic('f', 'new', { inPlace: process.platform === 'win32' && 'fallback' });
  const seen = fs.readFileSync(fd, 'utf8');
  fs.closeSync(fd);
  assert.equal(t.text('f'), 'new');
  if (process.platform !== 'win32') assert.equal(seen, 'old');
});

test('on SMB a file that is open is refused and kept, where a plain rename loses it', async (t) => {
  if (t.place.name !== 'smb') t.doesNotApply('it is about SMB');
  t.files({ f: 'old', plain: 'old', next: 'new' });
  const fds = ['f', 'plain'].map((name) => fs.openSync(name, 'r'));
  await t.fails(() => t.exactfs.writeFileAtomic('f', 'new'), 'EBUSY', /SMB cannot replace/);
  await t.fails(() => fs.renameSync('next', 'plain'), 'EACCES');
  for (const fd of fds) fs.closeSync(fd);
  await t.until(() => fs.readdirSync('.').length < 3);
  assert.deepEqual(t.tree(), { f: 'old', next: 'new' });
});

test('a symlink stays, and its target is written', async (t) => {
  if (!t.can.symlinks) t.doesNotApply('no symlink can be here');
  t.files({ 'd/real': 'old' });
  fs.symlinkSync('d/real', 'link');
  await t.exactfs.writeFileAtomic('link', 'new');
  assert.equal(t.text('d/real'), 'new');
  assert.ok(fs.lstatSync('link').isSymbolicLink());
});

test('a name in another case means what it means to fs', async (t) => {
  t.files({ readme: 'old' });
  await t.exactfs.writeFileAtomic('README', 'new');
  assert.deepEqual([t.text('README'), t.text('readme')], ['new', t.can.foldCase ? 'new' : 'old']);
  assert.equal(fs.readdirSync('.').length, t.can.foldCase ? 1 : 2);
});

test('skipUnchanged leaves the same content alone', async (t) => {
  t.files({ f: 'same' });
  let renames = 0;
  t.intercept('rename', () => renames++);
  await t.exactfs.writeFileAtomic('f', 'same', { skipUnchanged: true });
  assert.equal(renames, 0);
  await t.exactfs.writeFileAtomic('f', 'diff', { skipUnchanged: true });
  assert.deepEqual([t.tree(), renames], [{ f: 'diff' }, 1]);
});

test('checkAmbig gives each version a stat of its own', async (t) => {
  const seen = [];
  for (const text of ['a', 'b', 'c', 'd']) {
    await t.exactfs.writeFileAtomic('f', text, { checkAmbig: true });
    const { ctimeNs, mtimeNs } = await t.use(CacheStat).of('f');
    seen.push(`${ctimeNs} ${mtimeNs}`);
  }
  assert.equal(new Set(seen).size, 4);
});

test('a handle shows nothing until it commits', async (t) => {
  t.files({ f: 'old' });
  const dropped = t.use(await t.use(AtomicTempFile).open('f'));
  await dropped.write('lost');
  await dropped.discard();
  const file = t.use(await t.use(AtomicTempFile).open('f'));
  await file.write('new');
  assert.equal(t.text('f'), 'old');
  await file.commit();
  assert.deepEqual(t.tree(), { f: 'new' });
});

export async function writeUntilRename(t) {
  t.intercept('rename', () => t.freeze());
  await t.exactfs.writeFileAtomic('f', 'new');
}

test('a killed writer leaves the old file', async (t) => {
  t.files({ f: 'old' });
  const writer = t.start(writeUntilRename);
  await writer.heard('frozen');
  assert.deepEqual(await t.exactfs.sweepTempFiles('.'), [], 'a live writer keeps its temp file');
  await writer.kill();
  assert.equal(t.text('f'), 'old');
  await t.exactfs.writeFileAtomic('f', 'next');
  assert.equal(t.text('f'), 'next');
});

export async function exitWithOpenHandle(t) {
  await t.use(await t.use(AtomicTempFile).open('f')).write('unfinished');
}

test('a normal exit removes temp files', async (t) => {
  await t.start(exitWithOpenHandle).result();
  assert.deepEqual(t.tree(), {});
});
