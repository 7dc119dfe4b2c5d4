// Random work on a real disk, by tr and by other code in turn. Whatever it comes to, every way back and forth must agree.
import fs from 'node:fs';
import { join } from 'node:path';
import { FileStore } from 'exactfs';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { needs } from '../support/needs.js';
import { scratch } from '../support/scratch.js';
import { gitApply, treeOnDisk } from '../support/tree-on-disk.js';

const RUNS = Number(process.env.EXACTFS_MODEL_RUNS ?? 60);
const FILES = { a: 'a\n', 'b/a': 'ba\n', 'b/b/a': 'bba\n', 'b/b/c': '', 'c/c': 'cc\n' };

const name = fc
  .array(fc.constantFrom('a', 'b', 'c', 'd'), { minLength: 1, maxLength: 3 })
  .map((parts) => parts.join('/'));
const text = fc.constantFrom('a\n', 'ba\n', 'new\n', '');
const action = fc.oneof(
  fc.tuple(fc.constantFrom('write', 'append'), name, text),
  fc.tuple(fc.constant('rename'), name, name),
  fc.tuple(
    fc.constant('rename'),
    fc.constantFrom('a', 'b', 'c', 'b/b', 'b/a'),
    fc.constantFrom('a', 'b', 'c', 'd', 'c/d', 'd/a'),
  ),
  fc.tuple(fc.constantFrom('remove', 'mkdir', 'symlink'), name),
  fc.tuple(fc.constant('chmod'), name, fc.constantFrom(0o755, 0o700)),
);
const turns = fc.array(fc.tuple(fc.boolean(), fc.array(action, { minLength: 1, maxLength: 6 })), {
  minLength: 1,
  maxLength: 4,
});

function act(disk, root, [what, first, second]) {
  const path = join(root, first);
  const ways = {
    write: () => disk.writeFileSync(path, second),
    append: () => disk.appendFileSync(path, second),
    rename: () => disk.renameSync(path, join(root, second)),
    remove: () => disk.rmSync(path, { recursive: true }),
    mkdir: () => disk.mkdirSync(path, { recursive: true }),
    symlink: () => disk.symlinkSync('/nowhere/at/all', path),
    chmod: () => disk.chmodSync(path, second),
  };
  try {
    ways[what]();
  } catch (error) {
    // A draw need not fit the tree.
    if (!/^(E[A-Z]+|EXACTFS_OUTSIDE_ROOT)$/.test(error.code)) throw error;
  }
}

function play(tr, root, all, meanwhile = () => {}) {
  for (const [isOthers, actions] of all) {
    const each = (disk) => {
      for (const one of actions) act(disk, root, one);
      meanwhile();
    };
    if (isOthers) tr.externalSync('.', () => each(fs));
    else each(tr.fs);
  }
}

function seenBy(view, folder = '.') {
  return view.listSync(folder).flatMap((last) => {
    const name = join(folder, last);
    const { type, mode } = view.statSync(name);
    return [
      `${name} ${mode} ${type === 'file' ? view.readSync(name) : ''}`,
      ...(type === 'folder' ? seenBy(view, name) : []),
    ];
  });
}

test('aborts, snapshots, patches, rollbacks, redos and reverts agree with the trees before and after', (context) => {
  needs(context, 'git');
  const warn = vi.spyOn(process, 'emitWarning');
  onTestFinished(() => warn.mockRestore());
  const property = fc.property(turns, (all) => {
    const [root, patched] = [scratch(FILES), scratch(FILES)];
    const store = new FileStore(root, { fsync: false, history: 3 });
    const [before, viewed] = [treeOnDisk(root), store.snapshotSync(seenBy)];
    const abort = (tr) => {
      play(tr, root, all, () => expect(store.snapshotSync(seenBy)).toEqual(viewed));
      throw new RangeError('abort');
    };
    expect(() => store.transactionSync(abort)).toThrow(RangeError);
    expect(treeOnDisk(root)).toEqual(before);

    const [changes, patch] = store.transactionSync((tr) => play(tr, root, all) ?? [tr.changes(), tr.diffSync()]);
    const [after, [commit]] = [treeOnDisk(root), store.historySync()];
    expect(commit === undefined).toBe(changes.length === 0);
    gitApply(patched, patch);
    expect(treeOnDisk(patched, { asGitSees: true })).toEqual(treeOnDisk(root, { asGitSees: true }));
    if (!commit) return void expect(after).toEqual(before);
    expect(store.diffSync()).toBe(patch);
    const { rolledBack } = store.rollbackSync({ details: true });
    expect([treeOnDisk(root), rolledBack.changes, rolledBack.unrestored]).toEqual([before, changes, undefined]);
    expect([store.redoSync(), treeOnDisk(root)]).toEqual([true, after]);
    store.rollbackSync();
    store.transactionSync((tr) => play(tr, root, all));
    store.revertSync(store.historySync()[0].id);
    expect(treeOnDisk(root)).toEqual(before);
  });
  fc.assert(property, { seed: Number(process.env.EXACTFS_MODEL_SEED ?? 21), numRuns: RUNS });
  expect(warn).not.toHaveBeenCalled();
});
