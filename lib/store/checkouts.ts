// Which state is a checkout's own. Several roots may be given one `stateDir`, and none must undo another's work. So a
// journal names its checkout, and each further checkout gets a state folder inside the first.
import { relative } from 'node:path';
import { tolerate } from '../io/call.js';
import { isInside } from '../io/paths.js';
import { lookAt } from '../paths/spelling.js';
import { attempt, type Task } from '../tasks/task.js';
import { readJournal } from './journal/reader.js';
import type { Home } from './journal/state.js';
import type { StateFolder } from './journal/state-folder.js';
import { inodeOf } from './journal/steps.js';

/** The two have been moved or copied together, if at all. */
function isPlacedAlike(a: Omit<Home, 'inode'>, b: Home | undefined): boolean {
  return b !== undefined && (a.root === b.root || relative(a.state, a.root) === relative(b.state, b.root));
}

/** A state that names no checkout, has been moved or copied away from it, or has outlived it, goes to whoever comes. */
function* isUnclaimed(home: Home | undefined, state: string): Task<boolean> {
  if (home?.state !== state) return true;
  const looking = yield* attempt(lookAt(home.root));
  return looking.ok && !looking.value;
}

/**
 * Gives the state folder for the checkout at `root`, which may have yet to be made, and what its journal is to name.
 * `shared` is the folder that the store was opened with, `state` its real path, and `first` what its journal names.
 */
export function* stateOfCheckout(
  shared: StateFolder,
  { root, state }: Omit<Home, 'inode'>,
  first: Home | undefined,
): Task<{ readonly folder: StateFolder; readonly home: Home }> {
  const isUsual = isInside(root, state) && isPlacedAlike({ root, state }, first);
  if (isUsual && first?.root === root) return { folder: shared, home: first };
  const stats = yield* lookAt(root);
  const home = { root, state, inode: stats ? inodeOf(stats) : 'none' };
  if (isUsual || first?.inode === home.inode) return { folder: shared, home };
  const all = [{ folder: shared, named: first }];
  let next = shared.guest(2);
  // A run under `sudo` that was killed as it made the folder has left it closed to us, and empty.
  for (; yield* tolerate(['EACCES'], lookAt(next.path)); next = shared.guest(all.length + 1))
    all.push({ folder: next, named: (yield* readJournal(next, false)).state.home });
  let own = all.find(({ named }) => named?.inode === home.inode) ?? all.find(({ named }) => isPlacedAlike(home, named));
  for (const each of all) if (!own && (yield* isUnclaimed(each.named, state))) own = each;
  return { folder: own?.folder ?? next, home };
}
