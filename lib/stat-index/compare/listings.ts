// Not listing a folder again while its stat is unchanged. That stat can be racy just as a file's can, so a listing is
// remembered only after a probe. `save` does that, since a scan that reads no file must not write one.
import { call } from '../../io/call.js';
import { sameStat } from '../../scan/content.js';
import type { Folder } from '../../scan/folders.js';
import type { ScannedTree } from '../../scan/tree.js';
import { mapTasks } from '../../tasks/concurrent.js';
import { attempt, type Task } from '../../tasks/task.js';
import type { Entries } from '../storage/entries.js';

/** Listing fewer folders than this in each run costs less than writing the index for their sake. */
const WORTH_A_SAVE = 64;

export function* namesIn({ listings, listed }: Entries, folder: Folder): Task<readonly string[]> {
  const { path, real, stat, origin } = folder;
  // The root changes with each save of an index that is kept there.
  const mayRemember = path !== '' && folder.filesystem.keepsFolderTimes;
  const known = listings.get(path);
  if (mayRemember && known && sameStat(known.stat, { ...stat, origin })) {
    known.stat = { ...known.stat, dev: stat.dev };
    return known.names;
  }
  listings.delete(path);
  const names = yield* call('readdir', real);
  if (mayRemember) listed.set(path, { real, dev: stat.dev, origin });
  return names;
}

/** Remembers the folders that scans have had to list. Unless the index `hasNews` anyway, only if they are many. */
export function* rememberListings(tree: ScannedTree, entries: Entries, hasNews: boolean): Task<void> {
  const folders = [...entries.listed];
  if (folders.length < (hasNews ? 1 : WORTH_A_SAVE)) return;
  entries.listed.clear();
  const isSettled = yield* tree.racyTest.probeNow([...new Set(folders.map(([, { dev }]) => dev))]);
  let remembered = 0;
  function* remember([path, { real, dev, origin }]: (typeof folders)[number]): Task<void> {
    const stats = yield* call('lstat', real);
    if (!stats?.isDirectory() || stats.dev !== dev || !isSettled(stats)) return;
    const found = yield* call('readdir', real);
    const rows = entries.folders.get(path);
    const others = found.filter((name, at) => rows?.rowOf(name, at) === undefined);
    // The file has no form for a listing that lacks a recorded name.
    if (found.length - others.length < (rows?.size ?? 0)) return;
    // The recorded names are in memory already.
    const names = (rows?.names() ?? []).concat(others);
    const { size, ctimeMs, mtimeMs, ino } = stats;
    entries.listings.set(path, { stat: { size, ctimeMs, mtimeMs, ino, dev, origin }, names });
    remembered++;
  }
  // A folder that cannot be listed now is left to the next scan, which reports it.
  yield* mapTasks(folders, (folder) => attempt(remember(folder)));
  if (remembered >= WORTH_A_SAVE) entries.changed = true;
}
