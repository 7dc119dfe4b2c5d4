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
