// scan/ by itself, as a caller that keeps a listing of its own uses it. test/stat-index/ covers it through StatIndex.
import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { nameIn } from '../../lib/paths/names.ts';
import { sameStat } from '../../lib/scan/content.ts';
import { userFilter } from '../../lib/scan/ignore/patterns.ts';
import { ScannedTree } from '../../lib/scan/tree.ts';
import { Walk } from '../../lib/scan/walk.ts';
import { mapTasks } from '../../lib/tasks/concurrent.ts';
import { immediately, runAsync, runSync } from '../../lib/tasks/task.ts';
import { nextTick, put, sha256, simulatedClock } from '../stat-index/support.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';

function treeAt(root, { ignore, gitignore, own = [] } = {}) {
  return new ScannedTree(root, { filter: userFilter(ignore), gitignore, own, probeBeside: [join(root, 'probe')] });
}

/** Lists `scope`, and reads only the files that `earlier` cannot vouch for. */
function* list(tree, scope, earlier = new Map(), overrule = undefined) {
  const found = { files: new Map(), folders: new Map(), leftOut: [], read: {} };
  const toRead = [];
  const walk = new Walk(tree, {
    overrule,
    judge(folder, name, stat) {
      const known = earlier.get(nameIn(folder, name));
      return !known ? 'added' : !known.racy && sameStat(known, stat) ? 'clean' : 'unknown';
    },
    file(folder, name, stat, verdict) {
      const path = nameIn(folder, name);
      if (verdict === 'clean') found.files.set(path, earlier.get(path));
      else toRead.push({ ...stat, path });
    },
    folder: ({ path, stat }) => found.folders.set(path, stat.mode & 0o777),
    leftOut: (folder, name) => found.leftOut.push(nameIn(folder, name)),
  });
  yield* walk.run(new Set(scope));
  yield* tree.racyTest.prepareAndWait(toRead);
  yield* mapTasks(toRead, function* (file) {
    const keep = (chunk) => immediately(() => Object.assign(found.read, { [file.path]: String(chunk) }));
    found.files.set(file.path, { ...file, ...(yield* tree.read(file, 'sha256', keep)) });
  });
  return { ...found, gone: [...earlier.keys()].filter((path) => !found.files.has(path) && walk.isGone(path)) };
}

describe.each([
  { name: 'sync', run: runSync },
  { name: 'async', run: runAsync },
])('$name', ({ run }) => {
  test('a scope of files and folders gives their links, modes and empty folders, and nothing else', async () => {
    runsOn('posix');
    const root = scratch({ 'src/a': 'a', 'lib/one': '1', 'lib/other': '2', outside: '3' });
    fs.mkdirSync(join(root, 'src/empty'), 0o700);
    fs.chmodSync(join(root, 'src/a'), 0o640);
    fs.symlinkSync('../lib', join(root, 'src/link'));
    const { files, folders, read } = await run(list(treeAt(root), ['src', 'lib/one', 'missing/file']));
    expect(read).toEqual({ 'src/a': 'a', 'src/link': '../lib', 'lib/one': '1' });
    expect(files.get('src/a')).toMatchObject({ kind: 'file', mode: 0o100640, hash: sha256('a') });
    expect(files.get('src/link').kind).toBe('symlink');
    expect([[...folders.keys()], folders.get('src/empty')]).toEqual([['src', 'src/empty'], 0o700]);
  });

  test("a nested repository's working files are found, and its history and the caller's own folder are not", async () => {
    const root = scratch({ '.hg/x': '1', 'sub/.git/HEAD': '1', 'sub/a': '1', 'state/x': '1', 'a.log': '1' });
    const tree = treeAt(root, { ignore: '*.log', own: [join(root, 'state')] });
    const { files, leftOut } = await run(list(tree, ['']));
    expect([[...files.keys()], leftOut.sort()]).toEqual([['sub/a'], ['.hg', 'a.log', 'state', 'sub/.git']]);
  });

  test('a second scan reads only what changed, and tells what is gone from what is now left out', async () => {
    const root = scratch({ same: '1', edited: '1', 'd/removed': '1', 'out/hidden': '1' });
    const tree = treeAt(root, { gitignore: true });
    nextTick();
    const { files } = await run(list(tree, ['']));
    put(root, 'edited', '2');
    put(root, '.gitignore', 'out');
    fs.rmSync(join(root, 'd'), { recursive: true });
    const { read, gone } = await run(list(tree, [''], files));
    expect([read, gone]).toEqual([{ edited: '2', '.gitignore': 'out' }, ['d/removed']]);
  });

  test('an edit that keeps a racy stat is read', async () => {
    const root = scratch();
    const clock = simulatedClock(root);
    const tree = treeAt(root);
    clock.write('a', 'old');
    const control = clock.key('a');
    const { files } = await run(list(tree, ['']));
    clock.write('a', 'new');
    expect([clock.key('a'), (await run(list(tree, [''], files))).read]).toEqual([control, { a: 'new' }]);
  });

  test('the caller can overrule the ignore rules either way', async () => {
    const root = scratch({ '.gitignore': 'out', 'out/a': '1', '.env': '1', '.git/hooks/b': '1' });
    const overrule = (path) => ({ out: false, '.git': false, '.env': true })[path];
    const { files } = await run(list(treeAt(root, { gitignore: true }), [''], undefined, overrule));
    expect([...files.keys()].sort()).toEqual(['.git/hooks/b', '.gitignore', 'out/a']);
  });
});
