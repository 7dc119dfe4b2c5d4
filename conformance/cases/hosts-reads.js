// What one host reads after another has finished a write. Plain `fs` is the control: it must give the old answer.
import { cachedFile, StatIndex } from 'exactfs';
import { configFile } from 'exactfs/config';
import { assert, fs, test } from '../harness/test.js';

const ASYNC = { modes: ['async'] };
const CLEAN = { added: [], modified: [], removed: [] };
const textOf = (file) => (file.exists ? file.text() : null);

/** Each leaves the old file in being, if there is one, since a client soon notices a file that has ceased to be. */
const CHANGES = {
  create: ({ path, text }) => fs.writeFileSync(path, text),
  rewrite: ({ path, text }) => fs.writeFileSync(path, text),
  replace({ path, text }) {
    fs.renameSync(path, `${path}.old`);
    fs.writeFileSync(path, text);
  },
  'replace its folder'({ path, text }) {
    const [folder] = path.split('/');
    fs.renameSync(folder, `${folder}.old`);
    fs.mkdirSync(folder);
    fs.writeFileSync(path, text);
  },
  remove: ({ path }) => fs.renameSync(path, `${path}.gone`),
};

export function change(_t, { how, ...what }) {
  CHANGES[how](what);
}

/**
 * Makes every kind of change on the second host, and calls `look(path, text)` before and after each. A client forgets
 * by itself after a second or more, so on a slow machine it goes round again until the control has been stale.
 */
async function faceChanges(t, look) {
  const second = t.secondHost();
  const plainStat = (path) => fs.statSync(path, { throwIfNoEntry: false })?.mtimeMs;
  for (let round = 0, wasStale = false; !wasStale; round++) {
    assert.ok(round < 5, 'a plain stat never went stale, so the case shows nothing');
    const path = `d${round}/f`;
    fs.mkdirSync(`d${round}`);
    let text = null;
    for (const [n, how] of Object.keys(CHANGES).entries()) {
      await t.sleep(100); // Only a later look at the same content can make a stat trusted.
      await look(path, text, `before: ${how}`);
      const before = plainStat(path);
      text = how === 'remove' ? null : `{"n":${n}}`;
      await second(change, { how, path, text });
      wasStale ||= plainStat(path) === before;
      await look(path, text, how);
    }
  }
}

test("a cache sees the other host's writes at once", async (t) => {
  const caches = {};
  await faceChanges(t, async (path, text, how) => {
    caches[path] ??= t.use(cachedFile(path, textOf));
    assert.equal(await caches[path].get(), text, how);
  });
});

test("a settings file shows the other host's writes at once", async (t) => {
  const files = {};
  await faceChanges(t, async (path, text, how) => {
    files[path] ??= t.use(configFile(path));
    assert.deepEqual(await files[path].get(), JSON.parse(text) ?? {}, how);
  });
});

test("an index sees the other host's writes at once", async (t) => {
  t.files({ other: '' });
  const index = t.use(await t.use(StatIndex).open('.', { ignore: ['*.old', '*.gone'] }));
  await index.record();
  const recorded = {};
  await faceChanges(t, async (path, text, how) => {
    const before = recorded[path] ?? null;
    const kind = before === null ? 'added' : text === null ? 'removed' : 'modified';
    assert.deepEqual(await index.status(), text === before ? CLEAN : { ...CLEAN, [kind]: [path] }, how);
    // An SMB server stamps a file once more when its writer's client lets go of it.
    if (text !== before) await t.until(async () => !(await index.record()).unsettled);
    recorded[path] = text;
  });
});

test("a write that skips what is unchanged goes by the other host's version", async (t) => {
  const second = t.secondHost();
  t.files({ f: 'ours' });
  assert.equal(t.text('f'), 'ours');
  await second(change, { how: 'replace', path: 'f', text: 'next' });
  await t.exactfs.writeFileAtomic('f', 'ours', { skipUnchanged: true });
  assert.equal(await second(readCached, 'f'), 'ours');
});

export const readCached = (t, path) => t.use(cachedFile(path, textOf)).get();

test("watches end on the other host's last write, though no event comes", ASYNC, async (t) => {
  const second = t.secondHost();
  t.files({ 'd/f': 'first' });
  const index = await StatIndex.open('.', { ignore: ['*.old'] });
  await index.record();
  const seen = { events: 0 };
  const plain = fs.watch('d', (_type, name) => name === 'f' && seen.events++);
  const stop = cachedFile('d/f', textOf).watch((text) => Object.assign(seen, { text }));
  const watcher = await index.watch({ onChange: (report) => Object.assign(seen, { report }) });
  try {
    await t.until(() => seen.text === 'first');
    for (const text of ['one', 'two']) await second(change, { how: 'rewrite', path: 'd/f', text });
    await t.until(() => seen.text === 'two' && seen.report?.modified.includes('d/f'));
    await second(change, { how: 'create', path: 'd/new', text: '' });
    assert.deepEqual(await index.status(), { ...CLEAN, added: ['d/new'], modified: ['d/f'] });
    assert.equal(seen.events, 0);
  } finally {
    stop();
    watcher.close();
    plain.close();
  }
});

export async function replaceOften(t, times) {
  for (let n = 1; n <= times; n++) await t.exactfs.writeFileAtomic('f', `${n}`.padEnd(70_000), { fsync: false });
}

test('a cache and an index read on while the other host keeps replacing the file', async (t) => {
  const second = t.secondHost();
  t.files({ f: '0' });
  const cache = t.use(cachedFile('f', (file) => Number(file.text())));
  const index = t.use(await t.use(StatIndex).open('.'));
  let isWriting = true;
  const writing = second(replaceOften, 8).finally(() => {
    isWriting = false;
  });
  for (let last = 0; isWriting; await t.sleep(250)) {
    const now = await cache.get();
    assert.ok(now >= last, `${now} came after ${last}`);
    last = now;
    assert.equal((await index.record()).unreadable, undefined);
  }
  await writing;
  assert.equal(await cache.get(), 8);
});
