// Files as deployments have them: mounted, in closed folders, with ACLs, and beside writers that were killed.
import { AtomicTempFile, cleanUpOnSignals } from 'exactfs';
import writeFileAtomic from 'exactfs/write-file-atomic';
import { assert, fs, test } from '../harness/test.js';

const IN_PLACE = { inPlace: 'fallback' };

test('a bind-mounted file is written in place, on request only', async (t) => {
  await t.shell('printf "the old text" > outside; : > f; mount --bind outside f');
  await t.fails(() => t.exactfs.writeFileAtomic('f', 'new'), ['EBUSY', 'EXDEV', 'EPERM'], /inPlace/);
  assert.equal(t.text('f'), 'the old text');
  await t.exactfs.writeFileAtomic('f', 'new', IN_PLACE);
  await t.exactfs.updateFile('f', (bytes) => `${bytes} and longer than ever`, { ...IN_PLACE, timeout: 2000 });
  assert.deepEqual(t.tree(), { f: 'new and longer than ever', outside: 'new and longer than ever' });
});

test('so is one in a read-only folder, and a full disk leaves its old bytes', async (t) => {
  await t.shell(`mkdir small d; mount -t tmpfs -o size=64k none small; printf old > small/f
    : > d/f; mount --bind -o ro d d; mount --bind small/f d/f`);
  await assert.rejects(async () => t.exactfs.writeFileAtomic('d/f', 'new'), /folder .*inPlace/);
  await t.fails(() => t.exactfs.writeFileAtomic('d/f', Buffer.alloc(100_000), IN_PLACE), 'ENOSPC');
  assert.equal(t.text('d/f'), 'old');
  await t.exactfs.writeFileAtomic('d/f', 'new', IN_PLACE);
  assert.equal(t.text('small/f'), 'new');
});

test('on a full disk the old file stays, with no litter', async (t) => {
  await t.shell('mkdir small; mount -t tmpfs -o size=64k none small; printf old > small/f');
  await t.fails(() => t.exactfs.writeFileAtomic('small/f', Buffer.alloc(100_000), IN_PLACE), 'ENOSPC');
  assert.deepEqual(t.tree('small'), { f: 'old' });
});

test('xattrs keeps an ACL, or says what it needs', async (t) => {
  t.files({ f: 'old' });
  // Deno's sandbox forbids native code, and the package does not reach Windows' ACLs.
  if (t.place.name === 'deno' || process.platform === 'win32') {
    const write = () => t.exactfs.writeFileAtomic('f', 'new', { xattrs: true });
    await t.fails(write, 'EXACTFS_UNSUPPORTED', process.platform === 'win32' ? /Windows/ : /@napi-rs\/xattr/);
    return assert.equal(t.text('f'), 'old');
  }
  const keepsThem = !['exfat', 'sshfs'].includes(t.place.name) && !t.place.isNetwork;
  if (keepsThem) await t.shell('chmod 600 f; setfacl -m u:1000:rw f; setfattr -n user.tag -v kept f');
  const attributes = () => t.shell(keepsThem ? 'getfacl f; getfattr -d f' : 'getfacl f');
  const before = await attributes();
  await t.exactfs.writeFileAtomic('f', 'new', { xattrs: true });
  assert.deepEqual([t.text('f'), await attributes()], ['new', before]);
  if (keepsThem) assert.match(before, /user:[^:]+:rw-\ngroup::---.*user\.tag="kept"/s);
});

test("flag 'wx' makes only a new file, and 'a' is refused", async (t) => {
  await t.exactfs.writeFileAtomic('f', 'one', { flag: 'wx' });
  await t.fails(() => t.exactfs.writeFileAtomic('f', 'two', { flag: 'wx' }), 'EEXIST');
  await t.fails(() => t.exactfs.writeFileAtomic('f', 'two', { flag: 'a' }), 'EXACTFS_INVALID_ARGUMENT');
  const late = t.use(await t.use(AtomicTempFile).open('g', { flag: 'wx' }));
  t.files({ g: 'first' });
  await t.fails(() => late.commit(), 'EEXIST');
  assert.deepEqual(t.tree(), { f: 'one', g: 'first' });
});

test('an unknown option gives one warning', async (t) => {
  const warnings = [];
  const listener = ({ message }) => warnings.push(message);
  const option = t.sync ? 'fsnyc' : 'fsinc';
  process.on('warning', listener);
  for (const text of ['one', 'two']) await t.exactfs.writeFileAtomic('f', text, { [option]: false });
  await t.sleep(1);
  process.off('warning', listener);
  assert.deepEqual([t.text('f'), warnings.length], ['two', 1]);
  assert.match(warnings[0], new RegExp(`'${option}'.*'fsync'`));
});

export async function leaveTempFiles(t) {
  for (const name of ['a', 'b']) await t.use(AtomicTempFile).open(name);
  t.freeze();
}

test("the first write to a folder clears dead writers' temp files", async (t) => {
  const writer = t.start(leaveTempFiles);
  await writer.heard('frozen');
  await writer.kill();
  assert.equal(fs.readdirSync('.').length, 2);
  await t.exactfs.writeFileAtomic('f', 'new');
  // Deno's sandbox does not let us ask whether a process is alive, and what may be in use is kept.
  assert.equal(fs.readdirSync('.').length, t.place.name === 'deno' ? 3 : 1);
});

export async function waitForSignal(t) {
  cleanUpOnSignals();
  await t.exactfs.acquireLock('lock');
  await t.use(AtomicTempFile).open('f');
  // Only a console can send a signal on Windows, so there the handler is called as Node would call it.
  if (process.platform === 'win32') setTimeout(() => process.emit('SIGINT', 'SIGINT'));
  await t.idle();
}

test('cleanUpOnSignals tidies, and the process then dies of the signal', async (t) => {
  const other = t.start(waitForSignal);
  await other.heard('idle');
  const { signal, code, output } = await (process.platform === 'win32' ? other.ended() : other.kill('SIGTERM'));
  assert.deepEqual([t.tree(), output], [{}, '']);
  if (process.platform === 'win32') assert.notEqual(code, 0);
  // Deno's sandbox does not let a process signal itself, so it gives the status that a shell would report.
  else assert.ok(signal === 'SIGTERM' || (t.place.name === 'deno' && code === 143), `${signal} ${code}`);
});

test('the write-file-atomic entry has its forms and its coercion', async (t) => {
  const write = t.sync ? writeFileAtomic.sync : writeFileAtomic;
  await write('number', 5);
  await write('empty', undefined);
  await write('hex', '6869', 'hex');
  assert.ifError(await new Promise((done) => writeFileAtomic('callback', 'called', done)));
  assert.deepEqual(t.tree(), { number: '5', empty: '', hex: 'hi', callback: 'called' });
});
