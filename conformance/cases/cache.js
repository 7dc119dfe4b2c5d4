import { cachedFile } from 'exactfs';
import { assert, fs, test } from '../harness/test.js';

const textOf = (file) => (file.exists ? file.text() : null);

test('a cache follows a file that is made, replaced and removed', async (t) => {
  const cache = t.use(cachedFile('f', textOf));
  assert.equal(await cache.get(), null);
  fs.writeFileSync('f', 'one');
  assert.equal(await cache.get(), 'one');
  await t.exactfs.writeFileAtomic('f', 'two');
  assert.equal(await cache.get(), 'two');
  fs.unlinkSync('f');
  assert.equal(await cache.get(), null);
});

test('the same content gives the same object', async (t) => {
  t.files({ f: '{}' });
  const cache = t.use(cachedFile('f', (file) => JSON.parse(file.text())));
  const first = await cache.get();
  t.files({ f: '{}' });
  assert.equal(await cache.get(), first);
});

test('a same-size edit in one tick is seen', async (t) => {
  const cache = t.use(cachedFile('f', textOf));
  const stats = new Set();
  for (let n = 10; n < 40; n++) {
    fs.writeFileSync('f', `${n}`);
    const { mtimeMs, ctimeMs, ino } = fs.statSync('f');
    stats.add(`${mtimeMs} ${ctimeMs} ${ino}`);
    assert.equal(await cache.get(), `${n}`);
    // Only a second read of the same content can make the stat trusted.
    assert.equal(await cache.get(), `${n}`);
  }
  if (!t.can.fineTimes) assert.ok(stats.size < 30, 'a plain stat cache would have gone stale');
});

test('an included file is a dependency', async (t) => {
  t.files({ main: 'part', part: 'one' });
  const cache = t.use(cachedFile('main', (file) => file.include(file.text()).text()));
  assert.equal(await cache.get(), 'one');
  t.files({ part: 'two' });
  assert.equal(await cache.get(), 'two');
});

test('a loader follows a cache that it uses after an await, and cannot wait for itself', {
  modes: ['async'],
}, async (t) => {
  const inner = cachedFile('inner', textOf);
  const outer = cachedFile('outer', () => t.sleep(1).then(inner.get));
  for (const text of ['one', 'two', 'six']) {
    t.files({ inner: text });
    assert.equal(await outer.get(), text);
  }
  const selfish = cachedFile('outer', () => t.sleep(1).then(selfish.get));
  await t.fails(selfish.get, 'EXACTFS_CYCLE');
});

test('a watch ends on the newest value, in a folder that comes, goes and comes again', {
  modes: ['async'],
}, async (t) => {
  let last;
  const stop = cachedFile('d/f', textOf).watch(
    (value) => {
      last = value;
    },
    { pollInterval: 200 },
  );
  try {
    for (const round of ['a', 'b']) {
      await t.until(() => last === null);
      for (let n = 0; n < 10; n++) t.files({ 'd/f': round + n });
      await t.until(() => last === `${round}9`);
      await t.exactfs.writeFileAtomic('d/f', 'zz');
      await t.until(() => last === 'zz');
      fs.rmSync('d', { recursive: true });
    }
  } finally {
    stop();
  }
});

test('the folders above a watched file can be renamed', { modes: ['async'] }, async (t) => {
  t.files({ 'd/e/f': 'one' });
  let last;
  const stop = cachedFile('d/e/f', textOf).watch((value) => {
    last = value;
  });
  try {
    await t.until(() => last === 'one');
    fs.renameSync('d', 'moved');
    await t.until(() => last === null);
  } finally {
    stop();
  }
});
