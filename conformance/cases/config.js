import { FileStore } from 'exactfs';
import { configFile } from 'exactfs/config';
import { assert, fs, test } from '../harness/test.js';

const set = (values) => (draft) => void Object.assign(draft, values);

test('an update changes only what it must, and a hand edit is seen at once', async (t) => {
  const settings = t.use(configFile('d/s.json', { defaults: { port: 80, host: 'h' } }));
  assert.deepEqual(await settings.update(set({ port: 81 })), { port: 81, host: 'h' });
  assert.equal(t.text('d/s.json'), '{\n  "port": 81\n}\n');
  for (const port of [82, 83]) {
    t.files({ 'd/s.json': `\ufeff{\r\n\t"port": ${port} // why\r\n}` });
    assert.equal((await settings.get()).port, port);
    // Only a second read of the same content can make the stat trusted.
    assert.equal((await settings.get()).port, port);
  }
  await settings.update(set({ host: 'é' }));
  assert.equal(t.text('d/s.json'), '\ufeff{\r\n\t"port": 83, // why\r\n\t"host": "é"\r\n}');
});

test('a broken settings file is never replaced', async (t) => {
  t.files({ s: '{\n"a": }' });
  await t.fails(() => t.use(configFile('s')).update(set({ a: 1 })), 'EXACTFS_SYNTAX', /s:2:6/);
  assert.deepEqual(t.tree(), { s: '{\n"a": }' });
});

test('a file in a code page stays in it', async (t) => {
  fs.writeFileSync('s', Buffer.from('{"a":"\x80"}', 'latin1'));
  await t.fails(() => t.use(configFile('s')).get(), 'EXACTFS_NOT_TEXT');
  assert.deepEqual(await t.use(configFile('s', { encoding: 'windows-1252' })).update(set({ b: '“' })), {
    a: '€',
    b: '“',
  });
  assert.equal(fs.readFileSync('s', 'latin1'), '{"a":"\x80","b":"\x93"}');
});

test('two processes keep all of their keys', async (t) => {
  await Promise.all(['a', 'b'].map((name) => t.start(setKeys, name).result()));
  assert.equal(Object.keys(JSON.parse(t.text('s'))).length, 30);
});

export async function setKeys(t, name) {
  const settings = t.use(configFile('s', { fsync: false }));
  for (let n = 0; n < 15; n++) await settings.update(set({ [name + n]: n }));
}

test("an update in the middle of another program's save keeps that program's settings", async (t) => {
  t.files({ s: '{ "a": 1 }' });
  const saver = t.start(saveSlowly);
  while (t.text('s') === '{ "a": 1 }') await new Promise((resolve) => setTimeout(resolve, 2));
  assert.deepEqual(await t.use(configFile('s')).update(set({ b: 3 })), { a: 2, b: 3 });
  await saver.result();
});

export async function saveSlowly() {
  const fd = fs.openSync('s', 'w');
  await new Promise((resolve) => setTimeout(resolve, 300));
  fs.writeSync(fd, '{ "a": 2 }');
  fs.closeSync(fd);
}

test('layers in three formats are edited in place, and none is stale', async (t) => {
  t.files({ hgrc: '[ui]\r\ncolor = no\r\n', 'u.toml': '[ui]\npager = "less" # why\n', 'p.yaml': 'name: x # ours\n' });
  const system = configFile('hgrc', { format: 'ini', defaults: { ui: { color: true } } });
  const user = configFile('u.toml', { format: 'toml', defaults: system });
  const project = t.use(configFile('p.yaml', { format: 'yaml', defaults: user }));
  // The `yaml` package reads the environment, which Deno's sandbox forbids.
  if (process.versions.deno) {
    await assert.rejects(async () => project.get(), /--allow-env/);
    return assert.deepEqual((await t.use(user).set(['ui', 'pager'], 'more')).ui, { color: false, pager: 'more' });
  }
  assert.deepEqual(await project.get(), { ui: { color: false, pager: 'less' }, name: 'x' });
  await t.use(user).set(['ui', 'pager'], 'more');
  t.files({ hgrc: '[ui]\r\ncolor = on\r\n' });
  assert.deepEqual((await project.get()).ui, { color: true, pager: 'more' });
  await project.set(['ui', 'pager'], 'no');
  assert.equal(t.text('p.yaml'), 'name: x # ours\nui:\n  pager: "no"\n');
  await project.unset(['ui', 'pager']);
  assert.equal(await project.origin(['ui', 'pager']), user.path);
  assert.deepEqual([t.text('u.toml'), t.text('p.yaml')], ['[ui]\npager = "more" # why\n', 'name: x # ours\n']);
});

test('a migration runs once, and a file of NUL bytes is set aside', async (t) => {
  t.files({ s: '{"runs":0}' });
  const open = () => t.use(configFile('s', { migrations: { 1: (draft) => draft.runs++ } }));
  for (const settings of [open(), open()]) assert.deepEqual(await settings.get(), { runs: 1, version: 1 });
  t.files({ s: '\0'.repeat(8) });
  await t.fails(() => open().get(), 'EXACTFS_SYNTAX', /NUL bytes/);
  await open().reset();
  assert.deepEqual([await open().get(), t.text('s.1.bak')], [{ version: 1 }, '\0'.repeat(8)]);
});

test('settings files change together in a transaction, and are rolled back together', async (t) => {
  t.files({ 'repo/a/s': '{"v":1}', 'repo/b/s': '{ "v": 1 }' });
  const store = new FileStore('repo');
  const files = ['repo/a/s', 'repo/b/s'].map((path) => t.use(configFile(path)));
  await store.transaction((transaction) => Promise.all(files.map((file) => file.set('v', 2, { transaction }))));
  assert.deepEqual([t.text('repo/a/s'), t.text('repo/b/s')], ['{"v":2}', '{ "v": 2 }']);
  await store.rollback();
  for (const file of files) assert.deepEqual(await file.get(), { v: 1 });
});
