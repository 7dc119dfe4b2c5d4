// Paths that no scan reaches, and that must not pass for clean: mistyped ones, and records that are now ignored.
import { hasCode } from '../../errors/errors.js';
import { ABSENT, call } from '../../io/call.js';
import { child } from '../../io/paths.js';
import { nameIn, parentOf, withParents } from '../../paths/names.js';
import { Folders } from '../../scan/folders.js';
import { isUnreadable, type ScannedTree } from '../../scan/tree.js';
import { mapTasks } from '../../tasks/concurrent.js';
import { attempt, type Outcome, type Task } from '../../tasks/task.js';
import type { Entries } from '../storage/entries.js';
import type { IndexChanges } from '../types.js';

/** What lies behind a link that is not followed is not in the tree either, since no scan would look at it. */
export function* absentAmong(tree: ScannedTree, paths: readonly string[]): Task<Set<string>> {
  const folders = new Folders(tree);
  const unreached = new Set<string>();
  for (const folder of new Set(paths.map(parentOf))) {
    if (folder !== '' && isNothing(yield* attempt(folders.reach(folder)))) unreached.add(folder);
  }
  const found = yield* mapTasks(paths, (path) => attempt(call('lstat', child(tree.root, path))));
  return new Set(paths.filter((path, at) => unreached.has(parentOf(path)) || isNothing(found[at] as Outcome<unknown>)));
}

function isNothing(found: Outcome<unknown>): boolean {
  return found.ok ? !found.value : hasCode(found.error, ...ABSENT, 'ELOOP');
}

/** Adds the list of those `paths` that are neither in the tree nor recorded, if there are any. */
export function* withUnknownPaths(
  changes: IndexChanges,
  paths: ReadonlySet<string>,
  tree: ScannedTree,
  entries: Entries,
): Task<IndexChanges> {
  const doubtful = new Set([...paths].filter((path) => path !== '' && entries.rowOf(path) === undefined));
  if (doubtful.size > 0) for (const path of changes.added) doubtful.delete(path);
  if (doubtful.size > 0) for (const path of changes.removed.flatMap(withParents)) doubtful.delete(path);
  const unknown = yield* absentAmong(tree, [...doubtful]);
  for (const folder of unknown.size > 0 ? entries.folders.keys() : []) {
    for (let rest = folder; rest !== ''; rest = parentOf(rest)) unknown.delete(rest);
  }
  return unknown.size > 0 ? { ...changes, unknown: [...unknown].sort() } : changes;
}

/** The records that scans pass over, since their files are now left out. In no order. */
export function* ignoredRecords(tree: ScannedTree, entries: Entries): Task<string[]> {
  const folders = new Folders(tree, {});
  const ignored: string[] = [];
  yield* folders.reach('');
  for (const [folder, rows] of entries.folders) {
    // This reads the rules on the way. Those that cannot be read might have taken a file back.
    const reached = yield* attempt(folders.reach(folder));
    if (!reached.ok && !isUnreadable(reached.error)) throw reached.error;
    for (const name of reached.ok ? rows.names() : []) {
      if (!folders.isKept(nameIn(folder, name), false)) ignored.push(nameIn(folder, name));
    }
  }
  return ignored;
}
