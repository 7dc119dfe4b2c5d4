// Random histories of trees, against a model that applies each operation at once with plain system calls.
import fs from 'node:fs';
import { join } from 'node:path';
import { FileStore } from 'exactfs';
import fc from 'fast-check';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { Disk } from '../store/support/disk.js';
import { dump, model, UNDEFINED } from '../store/support/model.js';
import { refusal, refuse, transact } from '../store/support/tree.js';
import { modes } from '../support/modes.js';
import { scratch } from '../support/scratch.js';
import { intercept, osFailure } from '../support/seam.js';

// A killed process cannot release its lock, and is warned of that.
beforeAll(() => void vi.spyOn(process, 'emitWarning').mockImplementation(() => {}));

const RUNS = Number(process.env.EXACTFS_MODEL_RUNS ?? 60);
const HISTORY = 3;
const NAMES = ['a', 'A', 'b', 'd', 'D', 'e', 'a/b', 'd/a', 'D/A', 'd/e', 'e/a', 'e/d', 'd/e/a'];
const name = fc.constantFrom(...NAMES);
const text = fc.constantFrom('', 'x', 'y', 'long');
const operation = fc.oneof(
  { weight: 3, arbitrary: fc.tuple(fc.constantFrom('write', 'append'), name, fc.oneof(text, fc.array(text))) },
  { weight: 4, arbitrary: fc.tuple(fc.constant('rename'), name, name) },
  { weight: 2, arbitrary: fc.tuple(fc.constant('remove'), name, fc.record({ recursive: fc.boolean() })) },
  { weight: 2, arbitrary: fc.tuple(fc.constantFrom('read', 'list', 'stat', 'mkdir'), name) },
  fc.tuple(fc.constant('truncate'), name, fc.nat(5)),
  fc.tuple(fc.constant('chmod'), name, fc.constantFrom(0o700, 0o755)),
  fc.tuple(fc.constant('symlink'), fc.constantFrom('a', 'd', 'd/e'), name),
);
const operations = fc.array(operation, { maxLength: 14, size: 'max' });
const action = fc.oneof(
  { weight: 5, arbitrary: fc.tuple(fc.constantFrom('commit', 'commit', 'commit', 'abort', 'dry run'), operations) },
  { weight: 2, arbitrary: fc.tuple(fc.constant('commit'), operations, fc.nat(40)) },
  {
    weight: 2,
    arbitrary: fc.tuple(fc.constant('rollback'), fc.constant([]), fc.option(fc.nat(20), { nil: undefined, freq: 2 })),
  },
);

function startingTree(options) {
  const disk = new Disk(options);
  disk.mkdir('/repo');
  for (const each of ['b', 'd/a', 'd/e/a']) model.write(disk, each, each);
  return disk;
}

const places = {
  'a real filesystem'() {
    const root = scratch({ b: 'b', 'd/a': 'd/a', 'd/e/a': 'd/e/a' });
    const look = () => {
      const copy = new Disk();
      copy.load(root, '/repo');
      return dump(copy);
    };
    return { root, look, unlock: () => fs.rmSync(join(root, '.exactfs/lock'), { force: true }) };
  },
  'a disk that folds case': () => simulated({ foldsCase: true }),
  'a disk that folds case and has no hard links': () => simulated({ foldsCase: true, hasLinks: false }),
};

function simulated(options) {
  const disk = startingTree(options);
  const unlock = () => disk.lstat('/repo/.exactfs/lock') && disk.unlink('/repo/.exactfs/lock');
  return { root: '/repo', disk, look: () => dump(disk), unlock };
}

/** Gives the disk after the operations, and the steps that check `tr` against each of them. */
function interpret(start, list, sync) {
  let disk = start;
  const steps = list.flatMap(([method, ...args]) => {
    const [next, expected] = [disk.afterKill(), {}];
    try {
      expected.value = model[method](next, ...args);
      disk = next;
    } catch (error) {
      if (error === UNDEFINED) return [];
      expected.failed = Boolean(error.code);
    }
    const check = (actual) =>
      expect(
        { failed: actual.failed, value: actual.value },
        `${method} ${JSON.stringify(args)}: ${actual.error}`,
      ).toMatchObject({
        failed: undefined,
        value: undefined,
        ...expected,
      });
    const failure = (error) => (error.code === 'EKILLED' ? refuse() : { failed: true, error });
    if (!sync)
      return (tr) =>
        tr[method](...args)
          .then((value) => ({ value }), failure)
          .then(check);
    return (tr) => {
      let actual;
      try {
        actual = { value: tr[`${method}Sync`](...args) };
      } catch (error) {
        actual = failure(error);
      }
      check(actual);
    };
  });
  return { disk, steps };
}

/** Every path that differs is at or under one that `changes` names. */
function checkChanges(changes, before, after) {
  const named = changes.flatMap(({ path, from }) => (from ? [path, from] : [path]));
  const differing = Object.keys({ ...before, ...after }).filter((path) => before[path] !== after[path]);
  expect(differing.filter((path) => !named.some((each) => `${path}/`.startsWith(`${each}/`)))).toEqual([]);
  expect(changes.map(({ path }) => path)).toEqual(changes.map(({ path }) => path).sort());
  for (const { type, path, from } of changes) {
    expect(type === 'removed' ? before : after, `${type} ${path}`).toHaveProperty([path]);
    if (type === 'renamed') expect(before).toHaveProperty([from]);
  }
}

const orCode = (look) => {
  try {
    return look();
  } catch (error) {
    return error.code;
  }
};

describe.each(Object.entries(places))('on %s', (_, makePlace) => {
  test.each(modes)(
    'a store follows the model through commits, aborts, kills and rollbacks ($name)',
    async ({ sync, call }) => {
      let [place, changesLeft] = [undefined, Number.POSITIVE_INFINITY];
      intercept((method, args, proceed) => {
        if (/^(write|rename|link|symlink|unlink|mkdir|rmdir|f?chmod|ftruncate)$/.test(method)) changesLeft--;
        if (changesLeft < 0 && method !== 'close') throw osFailure('EKILLED', method);
        return place.disk ? place.disk[method](...args) : proceed();
      });
      const seen = new Set();
      const property = fc.asyncProperty(fc.array(action, { maxLength: 10, size: 'max' }), async (actions) => {
        [place, changesLeft] = [makePlace(), Number.POSITIVE_INFINITY];
        const open = () => new FileStore(place.root, { fsync: false, history: HISTORY });
        let present = startingTree({ foldsCase: place.disk?.foldsCase });
        let undo = [];
        for (const [kind, list, killAt] of actions) {
          const { disk, steps } = interpret(present, list, sync);
          const newest = open().historySync()[0]?.id;
          changesLeft = killAt ?? Number.POSITIVE_INFINITY;
          const all = [
            ...steps,
            (tr) => checkChanges(tr.changes(), dump(present), dump(disk)),
            ...(kind === 'abort' ? [refuse] : []),
          ];
          const running =
            kind === 'rollback'
              ? call(open(), 'rollback')
              : transact(open(), sync, all, { dryRun: kind === 'dry run' });
          const result = await running.catch((error) =>
            changesLeft < 0 || error === refusal ? error : Promise.reject(error),
          );
          const wasKilled = changesLeft < 0;
          changesLeft = Number.POSITIVE_INFINITY;
          if (wasKilled) {
            place.unlock();
            process.execArgv = [...process.execArgv];
          }
          const snapshot = open().snapshotSync((view) => NAMES.map((each) => orCode(() => view.readSync(each))));
          if (await call(open(), 'recover')) seen.add(`recovered a ${kind}`);
          const hasMoved = open().historySync()[0]?.id !== newest;
          if (!wasKilled && kind === 'rollback') expect([result, hasMoved]).toEqual([undo.length > 0, undo.length > 0]);
          if (!wasKilled && kind === 'commit' && !hasMoved) expect(dump(disk)).toEqual(dump(present));
          if (hasMoved && kind === 'commit') [present, undo] = [disk, [present, ...undo].slice(0, HISTORY)];
          else if (hasMoved) {
            expect(kind).toBe('rollback');
            if (undo.length > 1) seen.add('went back with more to undo');
            [present, ...undo] = undo;
          }
          expect(place.look()).toEqual(dump(present));
          expect(open().historySync()).toHaveLength(undo.length);
          expect(snapshot).toEqual(NAMES.map((each) => orCode(() => model.read(present, each))));
        }
        for (const earlier of undo)
          expect([await call(open(), 'rollback'), place.look()]).toEqual([true, dump(earlier)]);
      });
      await fc.assert(property, { seed: sync ? 41 : 42, numRuns: RUNS, includeErrorInReport: true });
      expect([...seen].sort()).toEqual(['recovered a commit', 'recovered a rollback', 'went back with more to undo']);
    },
  );
});
