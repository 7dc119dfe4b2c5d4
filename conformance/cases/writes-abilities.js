// Writes where the system refuses something, for good or for a moment.
import { cachedFile } from 'exactfs';
import { assert, fs, test } from '../harness/test.js';

const refuse = (t, names, code) =>
  t.intercept(names, (name) => {
    throw t.systemError(code, name);
  });

test("writes and locks work with Android's and VirtualBox's answers to links", async (t) => {
  refuse(t, 'link', 'EACCES');
  refuse(t, 'symlink', 'EPROTO');
  await t.exactfs.writeFileAtomic('f', 'one', { flag: 'wx' });
  await t.exactfs.updateFile('f', (bytes) => `${bytes} two`, { timeout: 2000 });
  assert.deepEqual(t.tree(), { f: 'one two' });
});

test('a write works where times, modes and owners cannot be set', async (t) => {
  t.files({ f: 'old' });
  refuse(t, ['futimes', 'fchmod', 'fchown'], 'ENOTSUP');
  await t.exactfs.writeFileAtomic('f', 'new', { checkAmbig: true });
  assert.deepEqual(t.tree(), { f: 'new' });
  const asked = () => t.exactfs.writeFileAtomic('f', 'newer', { mode: 0o666, chown: { uid: 7, gid: 7 } });
  // Deno's sandbox keeps the user's id to itself, so the library cannot know of root there.
  const isRoot = t.place.name !== 'deno' && process.geteuid?.() === 0;
  await (isRoot ? t.fails(asked, 'ENOTSUP') : asked());
  assert.deepEqual(t.tree(), { f: isRoot ? 'new' : 'newer' });
});

test('a failed sync leaves the old file', async (t) => {
  t.files({ f: 'old' });
  refuse(t, ['fsync', 'fdatasync'], 'EIO');
  await t.fails(() => t.exactfs.writeFileAtomic('f', 'new'), 'EIO', /'f'/);
  assert.deepEqual(t.tree(), { f: 'old' });
});

test('a full quota is named, also where Node has no name for it', async (t) => {
  if (process.platform !== 'linux') t.doesNotApply("the error's number is Linux's");
  t.intercept('fsync', () => {
    throw Object.assign(t.systemError('Unknown system error -122', 'fsync'), { errno: -122 });
  });
  await t.fails(() => t.exactfs.writeFileAtomic('f', 'new'), 'EDQUOT');
});

test("a virus scanner's passing refusals are waited out on Windows, and are final elsewhere", async (t) => {
  const refused = new Set();
  t.intercept(['lstat', 'mkdir', 'rename', 'unlink'], (name) => {
    if (refused.size < refused.add(name).size) throw t.systemError('EPERM', name);
  });
  const write = () => t.exactfs.writeFileAtomic('d/f', 'new', { mkdir: true });
  if (process.platform !== 'win32') return void (await t.fails(write, 'EPERM'));
  await write();
  await t.exactfs.writeFileAtomic('d/f', ['new'], { skipUnchanged: true });
  assert.deepEqual([refused.size, t.tree()], [4, { 'd/f': 'new' }]);
});

test("a read waits for another program's lease on the file", async (t) => {
  t.files({ f: 'text' });
  let refusals = 2;
  t.intercept('open', () => {
    if (refusals-- > 0) throw t.systemError(process.platform === 'win32' ? 'EBUSY' : 'EAGAIN', 'open');
  });
  assert.equal(await t.use(cachedFile('f', (file) => file.text())).get(), 'text');
  assert.ok(refusals < 0);
});

test('skipUnchanged accepts a read-only file', async (t) => {
  fs.writeFileSync('f', 'same', { mode: 0o444 });
  const { mode } = fs.statSync('f');
  refuse(t, 'rename', 'EIO');
  await t.exactfs.writeFileAtomic('f', 'same', { skipUnchanged: true });
  assert.deepEqual([t.tree(), fs.statSync('f').mode], [{ f: 'same' }, mode]);
});

test('on squashfs nothing need be written, and twin images are told apart', async (t) => {
  await t.shell(`for v in 1 2; do
    mkdir source$v; printf $v > source$v/f
    mksquashfs source$v image$v -quiet -no-progress -all-time 1000000 -processors 1
  done
  mkdir current; mount -o loop,ro image1 current`);
  await t.exactfs.writeFileAtomic('current/f', '1', { skipUnchanged: true });
  if (t.place.name === 'wine') return; // Wine gives every mount under one drive the same device number.

  const plainStat = () => ['size', 'mtimeMs', 'ctimeMs', 'ino'].map((key) => fs.statSync('current/f')[key]);
  const before = plainStat();
  const cache = t.use(cachedFile('current/f', (file) => file.text()));
  await cache.get();
  await t.sleep(2200); // Only now is a whole-second stat trusted.
  assert.equal(await cache.get(), '1');
  await t.shell('mount -o loop,ro image2 current');
  assert.deepEqual(plainStat(), before);
  assert.equal(await cache.get(), '2');
});

test('a file of /proc is read whole and afresh', async (t) => {
  const expected = await t.shell(': > max; mount --bind /proc/sys/kernel/pid_max max; cat max');
  await t.shell(': > uuid; mount --bind /proc/sys/kernel/random/uuid uuid');
  assert.equal(await t.use(cachedFile('max', (file) => file.text())).get(), expected);
  const uuid = t.use(cachedFile('uuid', (file) => file.text()));
  const seen = [await uuid.get(), await t.sleep(60), await uuid.get(), await uuid.get()];
  assert.equal(new Set(seen).size, 4);
});

export const writeNew = (t, options) => t.exactfs.writeFileAtomic('f', 'new', options);

test("without CAP_FOWNER, another user's file keeps its mode and owner", async (t) => {
  t.files({ f: 'old' });
  if (t.can.modes) await t.shell('chown 1000:1000 f; chmod 640 f');
  const attributes = () => ['mode', 'uid', 'gid'].map((key) => fs.statSync('f')[key]);
  const before = attributes();
  await t.start(writeNew, { checkAmbig: true }, { under: ['setpriv', '--bounding-set=-fowner'] }).result();
  assert.deepEqual([t.tree(), attributes()], [{ f: 'new' }, before]);
});
