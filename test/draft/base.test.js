// A draft knows its base only through the interface, so it works over memory as it does over a disk.
import { Readable } from 'node:stream';
import { FileStore } from 'exactfs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { runAsync } from '../../lib/tasks/task.ts';
import { begin, runBody } from '../../lib/transaction/lifecycle.ts';
import { scratch } from '../support/scratch.js';
import { intercept } from '../support/seam.js';
import { memoryBase } from './memory-base.js';

function inMemory(files, body) {
  const scope = begin(memoryBase(files), { checkAmbig: false }, { outer: [], isDryRun: true });
  return runAsync(runBody(scope, body));
}

test('a transaction over memory makes no system call', async () => {
  const calls = [];
  intercept((method, _, proceed) => {
    calls.push(method);
    return proceed();
  });
  const files = { 'src/a': 'one', 'src/same': 'same', log: '1', link: { target: 'lib/a' }, out: { target: '../x' } };
  const seen = await inMemory(files, async (tr) => {
    await tr.rename('src', 'lib');
    await tr.write('link', Readable.from(['t', 'wo']));
    await tr.write('lib/same', 'same');
    await tr.append('log', '2');
    await tr.truncate('log', 3);
    await expect(tr.read('out')).rejects.toMatchObject({ code: 'EXACTFS_OUTSIDE_ROOT' });
    return [await tr.read('lib/a', 'utf8'), await tr.read('log', 'utf8'), await tr.list(), tr.changes()];
  });
  expect(seen).toEqual([
    'two',
    '12\0',
    ['lib', 'link', 'log', 'out'],
    [
      { type: 'renamed', path: 'lib', from: 'src' },
      { type: 'modified', path: 'lib/a' },
      { type: 'modified', path: 'log' },
    ],
  ]);
  expect(calls).toEqual([]);
});

test('any operations give the same answers and changes over memory as over a disk', async () => {
  const files = { b: 'b', 'd/a': 'da', 'd/e/a': 'dea' };
  const store = new FileStore(scratch(files), { fsync: false });
  const name = fc.constantFrom('a', 'b', 'd', 'd/a', 'd/e', 'd/e/a', 'e/a');
  const operation = fc.oneof(
    fc.tuple(fc.constantFrom('write', 'append'), name, fc.constantFrom('', 'b', 'da', ['x', 'y'])),
    fc.tuple(fc.constantFrom('rename', 'symlink'), name, name),
    fc.tuple(fc.constant('remove'), name, fc.record({ recursive: fc.boolean() })),
    fc.tuple(fc.constant('truncate'), name, fc.nat(4)),
    fc.tuple(fc.constantFrom('read', 'list', 'mkdir'), name),
  );
  const property = fc.asyncProperty(fc.array(operation, { maxLength: 15, size: 'max' }), async (operations) => {
    const body = async (tr) => {
      const answers = [];
      for (const [method, ...args] of operations) answers.push(await tr[method](...args).catch(({ code }) => code));
      return [answers, tr.changes()];
    };
    expect(await inMemory(files, body)).toEqual(await store.transaction(body, { dryRun: true }));
  });
  await fc.assert(property, { seed: 7, numRuns: 100 });
});
