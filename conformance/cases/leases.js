import { BlobCache, LeaseState } from 'exactfs';
import { assert, test } from '../harness/test.js';

const ASYNC = { modes: ['async'] };

function open(t, staleAfter) {
  const faults = [];
  const onError = (error) => faults.push(error);
  const state = new LeaseState('state', { staleAfter, onError });
  const cache = new BlobCache('cache', { onError });
  return { state, cache, faults, fetch: async () => String(await cache.fetch(state, ['data'], () => t.text('data'))) };
}

test('a value is cached until the next lease', ASYNC, async (t) => {
  const { state, cache, faults, fetch } = open(t);
  await state.withLease(() => t.files({ data: 'one' }));
  assert.deepEqual([await fetch(), await fetch()], ['one', 'one']);
  await state.withLease(() => t.files({ data: 'two' }));
  assert.equal(await fetch(), 'two');
  assert.deepEqual(faults, []);
  assert.deepEqual(cache.stats(), { hits: 1, misses: 2, bypasses: 0, errors: 0 });
});

export async function writeForever(t) {
  await open(t).state.withLease(() => {
    t.files({ data: 'half' });
    t.freeze();
  });
}

test("a killed writer's lease turns the cache off until it is reaped", ASYNC, async (t) => {
  const { cache, faults, fetch } = open(t);
  t.files({ data: 'one' });
  assert.equal(await fetch(), 'one');
  const writer = t.start(writeForever);
  await writer.heard('frozen');
  await writer.kill();
  assert.deepEqual([await fetch(), cache.stats().bypasses], ['half', 1]);
  const impatient = open(t, 1000).state;
  await t.until(() => impatient.key());
  assert.deepEqual([await fetch(), await fetch(), cache.stats().hits, faults], ['half', 'half', 1, []]);
});

test('a lease that is renewed outlasts staleAfter', ASYNC, async (t) => {
  if (t.place.isNetwork) t.doesNotApply('an emulated machine cannot keep so short a beat');
  const [writer, reader] = [open(t, 1500), open(t, 1500)];
  await writer.state.withLease(async () => {
    // Longer than staleAfter and the 2 s that readers allow where times are whole seconds.
    for (let waited = 0; waited < 4000; waited += 500) {
      await t.sleep(500);
      assert.equal(await reader.state.key(), undefined);
    }
  });
  assert.deepEqual([writer.faults, reader.faults], [[], []]);
});

test('a large blob is streamed and swept, in a place given as a Buffer', ASYNC, async (t) => {
  const { state, faults } = open(t);
  const cache = new BlobCache(Buffer.from('cache'), { onError: (error) => faults.push(error) });
  for (const _ of ['miss', 'hit']) {
    let length = 0;
    for await (const chunk of await cache.stream(state, [], () => ['a'.repeat(2e6), 'b'])) length += chunk.length;
    assert.equal(length, 2e6 + 1);
  }
  assert.equal((await new BlobCache('cache', { maxBytes: 1 }).sweep()).removed, 1);
  assert.deepEqual([cache.stats().hits, faults], [1, []]);
});

test("a user's empty file among the leases is never removed, and a dry run is refused", ASYNC, async (t) => {
  const { state, cache, fetch } = open(t);
  t.files({ data: 'one', 'state/pending/job-42': '' });
  await state.clear();
  assert.deepEqual([t.text('state/pending/job-42'), await fetch(), cache.stats().bypasses], ['', 'one', 1]);
  await assert.rejects(cache.sweep({ dryRun: true }), { code: 'EXACTFS_INVALID_ARGUMENT' });
});
