// Finding the records that scans pass over, since their files are now left out.

import { nameIn } from '../../paths/names.js';
import { Folders } from '../../scan/folders.js';
import { isUnreadable, type ScannedTree } from '../../scan/tree.js';
import { attempt, type Task } from '../../tasks/task.js';
import type { Entries } from '../storage/entries.js';

/** In no order. */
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
