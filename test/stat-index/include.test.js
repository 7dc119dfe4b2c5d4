// Named inputs, and what an index says of those that it cannot see.
import fs from 'node:fs';
import { join } from 'node:path';
import { StatIndex } from 'exactfs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { modes } from '../support/modes.js';
import { scratch } from '../support/scratch.js';
import { CLEAN, changes, put } from './support.js';

const RULES = '.env*\nout/\n.gitignore\n';
const NAMES = [
  'a',
  '.env',
  '.env.local',
  'd/.env',
  'out/a',
  'out/[id].js',
  'out/d/b.js',
  'out/d/c',
  'out/d/.hg/x',
  '.hg/branch',
  '.hg/x',
];
const tree = () => scratch({ '.gitignore': RULES, ...Object.fromEntries(NAMES.map((name) => [name, '1'])) });

function warnings() {
  const spy = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => spy.mockRestore());
  return () => spy.mock.calls.splice(0).map(([message]) => message);
}

describe.each([{ gitignore: true }, { ignore: RULES }])('under %j', (rules) => {
  test.for([
    [['.env', 'missing'], ['.env']],
    ['./out/d/', ['out/d/b.js', 'out/d/c']],
    [['out/d/c'], ['out/d/c']],
    [['out/[id].js'], ['out/[id].js']],
    [['.env*'], ['.env', '.env.local']],
    [['**/*.js'], ['out/[id].js', 'out/d/b.js']],
    [['o*/*/c'], ['out/d/c']],
    [['.hg/branch'], ['.hg/branch']],
  ])('include %j adds just that', ([include, added]) => {
    const index = StatIndex.openSync(tree(), { ...rules, include });
    expect(index.statusSync().added).toEqual(['a', ...added].sort());
    expect(index.statusSync(added).added).toEqual(added);
  });

  test('edits, additions and removals of included files are reported, also while watched', async () => {
    const root = tree();
    const index = await StatIndex.open(root, { ...rules, include: ['.env', 'out/d/c', 'out/new/f'] });
    await index.record();
    const watcher = await index.watch();
    onTestFinished(() => watcher.close());
    for (const path of ['.env', 'out/new/f', 'out/new/other', 'out/a']) put(root, path, '2');
    fs.rmSync(join(root, 'out/d'), { recursive: true });
    const expected = { added: ['out/new/f'], modified: ['.env'], removed: ['out/d/c'] };
    expect([await index.status(), await index.forgetIgnored(), await index.record()]).toEqual([expected, [], expected]);
  });

  test.for(['.env', 'out/d/c'])('naming the ignored %s in a scan gives one warning', (path) => {
    const said = warnings();
    const index = StatIndex.openSync(tree(), rules);
    index.recordSync(['a', 'typo/b']);
    expect(said()).toEqual([]);
    expect([index.recordSync(path), index.statusSync(path)]).toEqual([CLEAN, CLEAN]);
    expect(said()).toEqual([expect.stringMatching(/is ignored.*`include`/)]);
  });
});

test('an index that can see nothing says why, unless there is nothing', () => {
  const said = warnings();
  const empty = StatIndex.openSync(scratch({ '.hg/x': '' }));
  empty.saveSync();
  expect([empty.statusSync(), said()]).toEqual([CLEAN, []]);
  StatIndex.openSync(scratch({ '.gitignore': '*', a: '' }), { gitignore: true }).statusSync();
  expect(said()).toEqual([expect.stringContaining("all that is there is ignored, such as '.gitignore'")]);
});

test('an include behind a link that is not followed gives a warning, and one outside the root an error', () => {
  const said = warnings();
  const root = scratch();
  fs.symlinkSync(scratch({ f: '' }), join(root, 'link'));
  const added = (options) =>
    StatIndex.openSync(root, { ignore: '*', include: 'link/f', ...options }).statusSync().added;
  expect([added(), said()]).toEqual([['link'], [expect.stringContaining('followSymlinks')]]);
  expect([added({ followSymlinks: true }), said()]).toEqual([['link/f'], []]);
  expect(() => added({ include: '../f' })).toThrow(/outside/);
  expect(() => added({ include: 1 })).toThrow(/include must be/);
});

test.each(modes)('record reports a mistyped path, and not one whose removal it accepts ($name)', async ({ call }) => {
  const root = scratch({ a: '1', 'd/e/b': '1' });
  const index = await call(StatIndex, 'open', root);
  expect(await call(index, 'record', ['a', 'd', 'typo'])).toStrictEqual(
    changes({ added: ['a', 'd/e/b'], unknown: ['typo'] }),
  );
  for (const path of ['a', 'd']) fs.rmSync(join(root, path), { recursive: true });
  expect(await call(index, 'record', ['a', 'd'])).toStrictEqual(changes({ removed: ['a', 'd/e/b'] }));
});
