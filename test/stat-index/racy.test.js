import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { StatIndex } from 'exactfs';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { modes } from '../support/modes.js';
import { scratch } from '../support/scratch.js';
import { failCalls } from '../support/seam.js';
import { before, CLEAN, changes, recorded, simulatedClock } from './support.js';

const DAY = 86_400_000;
const MODIFIED = changes({ modified: ['a'] });

describe.each(modes)('Fresh, $name', ({ call }) => {
  /** `run(method)` does what one process would: open, call, save. It gives the result and the number of reads. */
  function setUp(options) {
    const root = scratch();
    const clock = simulatedClock(root, options);
    const run = async (method) => {
      const index = await call(StatIndex, 'open', root);
      const result = await call(index, method);
      await call(index, 'save', { fsync: false });
      return [result, index.counters.filesRead];
    };
    return { root, clock, run };
  }

  test.each([0, DAY, -DAY])('an edit in the tick of the record is found, with a skew of %d', async (skew) => {
    const { clock, run } = setUp({ skew });
    clock.write('a', 'old');
    const control = clock.key('a');
    await run('record');
    clock.write('a', 'new');
    clock.advance(5000);
    expect(clock.key('a')).toBe(control);
    expect(await run('status')).toStrictEqual([MODIFIED, 1]);
    expect(await run('status')).toStrictEqual([MODIFIED, 0]);
  });

  test('a later save does not launder a racy entry', async () => {
    const { root, clock, run } = setUp();
    clock.write('a', 'old');
    await run('record');
    clock.write('a', 'new');
    clock.advance(5000);
    clock.write('b', 'other');
    clock.advance(5000);
    const index = await call(StatIndex, 'open', root);
    await call(index, 'record', ['b']);
    await call(index, 'save');
    expect(await run('status')).toStrictEqual([MODIFIED, 1]);
  });

  test('a racy entry is read until its time is past, then once more, then never', async () => {
    const { clock, run } = setUp();
    clock.write('a', 'old');
    await run('record');
    clock.advance(900);
    expect(await run('status')).toStrictEqual([CLEAN, 1]);
    clock.advance(100);
    expect(await run('status')).toStrictEqual([CLEAN, 1]);
    expect(await run('status')).toStrictEqual([CLEAN, 0]);
  });

  test('an edit that is undone in its own tick is clean', async () => {
    const { clock, run } = setUp();
    clock.write('a', 'old');
    await run('record');
    clock.write('a', 'new');
    expect(await run('status')).toStrictEqual([MODIFIED, 1]);
    clock.write('a', 'old');
    expect(await run('status')).toStrictEqual([CLEAN, 1]);
  });

  test('a scan that outlasts the tick does not trust what it read within it', async () => {
    const { root, clock, run } = setUp();
    clock.write('a', 'old');
    before('fstat', join(root, 'a'), () => {
      clock.write('a', 'new');
      clock.advance(5000);
    });
    await run('record');
    expect(await run('status')).toStrictEqual([MODIFIED, 1]);
  });

  test.each([
    ['a little ahead is racy', (now) => now + 3000, 1],
    ['far in the future is not read on every run', (now) => now + DAY, 0],
    ['of zero is not read on every run', () => 0, 0],
    ['before 1970 is not read on every run', () => -DAY, 0],
  ])('an mtime %s', async (_, choose, reads) => {
    const { clock, run } = setUp();
    const mtimeMs = choose(clock.now());
    clock.write('a', 'old', { mtimeMs });
    clock.advance(1000);
    await run('record');
    expect(await run('status')).toStrictEqual([CLEAN, reads]);
    clock.write('a', 'new', { mtimeMs });
    expect(await run('status')).toStrictEqual([MODIFIED, 1]);
  });

  test.each([
    ['no probe can be made', { canProbe: false }],
    ['the file is on another device', { skew: -DAY, device: (path) => (path.endsWith('/a') ? 1 : 0) }],
  ])('where %s, a stat is trusted after a read more than a tick later', async (_, options) => {
    const { root, clock } = setUp(options);
    clock.write('a', 'old');
    clock.advance(DAY);
    const index = await call(StatIndex, 'open', root);
    await call(index, 'record');
    const reads = [];
    for (const wait of [2000, 200, 0]) {
      clock.advance(wait);
      expect(await call(index, 'status')).toStrictEqual(CLEAN);
      reads.push(index.counters.filesRead);
    }
    expect(reads).toEqual([2, 3, 3]);
  });

  test('without a probe, a fine tick is waited out, so that the next run reads nothing', async () => {
    const root = scratch({ a: '1' });
    const restore = failCalls('open', 'EROFS', (path) => path.endsWith('.exactfs-tmp'));
    const index = await call(StatIndex, 'open', root);
    await call(index, 'record');
    restore();
    expect([await call(index, 'status'), index.counters.filesRead]).toStrictEqual([CLEAN, 1]);
  });

  test('without a probe, read does not wait a tick for each file, and one later scan settles them all', async () => {
    const names = Array.from({ length: 100 }, (_, at) => `f${at}`);
    const root = scratch(Object.fromEntries(names.map((name) => [name, '1'])));
    failCalls('open', 'EROFS', (path) => path.endsWith('.exactfs-tmp'));
    const index = await call(StatIndex, 'open', root);
    const began = performance.now();
    for (const name of names) await call(index, 'accept', await call(index, 'read', name));
    // A tick for each would be 5 s.
    expect(performance.now() - began).toBeLessThan(4000);
    expect(await call(index, 'status')).toStrictEqual(CLEAN);
    const { filesRead } = index.counters;
    expect([await call(index, 'status'), index.counters.filesRead]).toStrictEqual([CLEAN, filesRead]);
  });

  test('an index outside the tree, on its device, leaves the tree untouched', async () => {
    const root = scratch({ a: '1' });
    const { mtimeMs } = fs.statSync(root);
    const { index } = await recorded(call, root, { file: join(scratch(), 'index') });
    expect([await call(index, 'status'), index.counters.filesRead]).toStrictEqual([CLEAN, 0]);
    expect(fs.statSync(root).mtimeMs).toBe(mtimeMs);
  });

  test('equal stats and no racy flag imply equal content, whatever the clock and the order of events', async () => {
    const path = fc.constantFrom('a', 'b', 'mounted/c');
    const content = fc.constantFrom('00', '01', '10', '', '111');
    const edit = fc.record({ path, content, mtime: fc.constantFrom(0, 0, 0, 1000, -5000, DAY) });
    const step = fc.oneof(
      { weight: 4, arbitrary: fc.record({ edit }) },
      { weight: 2, arbitrary: fc.record({ wait: fc.constantFrom(1, 5, 400, 1000, 2200, DAY) }) },
      { weight: 2, arbitrary: fc.record({ record: fc.subarray(['a', 'b', 'mounted/c'], { minLength: 1 }) }) },
      { weight: 1, arbitrary: fc.record({ accept: path, edit }) },
      { weight: 2, arbitrary: fc.constant({ status: true }) },
      { weight: 1, arbitrary: fc.constant({ reopen: true }) },
    );
    const world = fc.oneof(
      {
        weight: 5,
        arbitrary: fc.record({ tick: fc.constantFrom(1000, 2000), canProbe: fc.boolean(), isSplit: fc.boolean() }),
      },
      { weight: 1, arbitrary: fc.constant({ tick: 10, canProbe: true, isSplit: false }) },
    );
    const tally = { controlWasStale: 0, trustedWithoutRead: 0 };

    async function play({ isSplit, ...options }, skew, steps) {
      const file = join(scratch(), 'index');
      // The index has a device of its own, so that a probe beside it says nothing of the tree.
      const device = (name) => (dirname(name) === dirname(file) ? 2 : Number(isSplit && name.includes('/mounted/')));
      const { root, clock } = setUp({ ...options, skew, device });
      const open = () => call(StatIndex, 'open', root, { file });
      const [present, accepted, keys] = [new Map(), new Map(), new Map()];
      const accept = (name) => {
        accepted.set(name, present.get(name));
        keys.set(name, clock.key(name));
      };
      const write = ({ path, content, mtime }) => {
        clock.write(path, content, { mtimeMs: clock.now() + mtime });
        present.set(path, content);
      };
      try {
        for (const name of ['a', 'b', 'mounted/c']) write({ path: name, content: '00', mtime: 0 });
        let index = await open();
        await call(index, 'record');
        for (const name of present.keys()) accept(name);
        for (const each of [...steps, { wait: 5000 }, { status: true }]) {
          const version = each.accept && (await call(index, 'read', each.accept));
          if (version) accept(each.accept);
          if (each.edit) write(each.edit);
          if (version) await call(index, 'accept', version);
          if (each.wait) clock.advance(each.wait);
          if (each.record) await call(index, 'record', each.record);
          each.record?.forEach(accept);
          if (each.reopen) await call(index, 'save', { fsync: false });
          if (each.reopen) index = await open();
          if (!each.status) continue;
          const modified = [...present.keys()].filter((name) => present.get(name) !== accepted.get(name));
          const reads = index.counters.filesRead;
          expect(await call(index, 'status')).toStrictEqual(changes({ modified }));
          if (modified.some((name) => keys.get(name) === clock.key(name))) tally.controlWasStale++;
          if (index.counters.filesRead === reads) tally.trustedWithoutRead++;
        }
      } finally {
        clock.restore();
      }
    }

    const steps = fc.array(step, { minLength: 5, maxLength: 30, size: 'max' });
    await fc.assert(fc.asyncProperty(world, fc.constantFrom(0, DAY, -DAY), steps, play), { seed: 5, numRuns: 200 });
    expect(tally.controlWasStale).toBeGreaterThan(20);
    expect(tally.trustedWithoutRead).toBeGreaterThan(20);
  });
});
