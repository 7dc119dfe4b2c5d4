// A commit as it is kept, by key, and as users know it, by path.
import { type Change, changesOf, type Effect } from '../../../draft/changes.js';
import { nameIn } from '../../../paths/names.js';
import {
  type Delta,
  damaged,
  type EntryChange,
  type EntryUpdates,
  folderIdOf,
  isAlike,
  ROOT,
  splitKey,
} from '../stored/format.js';

type DeltaSide = 'before' | 'after';

/** What turns the state after `delta` into the one before it. */
export function reversed({ changes, folders }: Delta): Delta {
  const destinations = new Map(changes.map(({ key, from }) => [from, key]));
  const turn = ({ key, before, after }: EntryChange) => ({
    key,
    before: after,
    after: before,
    from: destinations.get(key),
  });
  return { changes: changes.map(turn), folders };
}

export function updatesOf({ changes }: Delta): EntryUpdates {
  return new Map(changes.map(({ key, after }) => [key, after ?? null]));
}

/** The ids of the folders that exist on this side alone. */
export function foldersOnly({ changes }: Delta, side: DeltaSide): Set<string> {
  const idsOn = (each: DeltaSide) => changes.flatMap((change) => folderIdOf(change[each]) ?? []);
  const others = new Set(idsOn(side === 'before' ? 'after' : 'before'));
  return new Set(idsOn(side).filter((id) => !others.has(id)));
}

/** Gives the path that a key had on one side of `delta`. `url` is the store's. */
export function pathsOn({ changes, folders }: Delta, side: DeltaSide, url: string): (key: string) => string {
  const keys = new Map<string | undefined, string>(folders.map(([key, id]) => [id, key]));
  for (const change of changes) keys.set(folderIdOf(change[side]), change.key);
  const paths = new Map([[ROOT, '']]);
  return function pathOf(key): string {
    const [id, name] = splitKey(key);
    if (!paths.has(id)) {
      const folderKey = keys.get(id);
      // Taken out, so that a circle ends here too.
      if (!keys.delete(id)) throw damaged(url, 'has a commit in its history that names an unknown folder');
      paths.set(id, pathOf(folderKey as string));
    }
    return nameIn(paths.get(id) as string, name);
  };
}

/** The same list as `tr.changes()` gives. */
export function changesIn(delta: Delta, url: string): Change[] {
  const [oldPath, newPath] = [pathsOn(delta, 'before', url), pathsOn(delta, 'after', url)];
  const olds = new Map(delta.changes.map(({ key, before }) => [key, before]));
  const sources = new Set(delta.changes.map(({ from }) => from));
  const removedFolders = foldersOnly(delta, 'before');
  const effects: Effect[] = [];
  for (const { key, before, after, from } of delta.changes) {
    const displaced = sources.has(key) ? undefined : before;
    const isFileOverFile = displaced?.kind === 'file' && after?.kind === 'file';
    const isSameFolder = displaced?.kind === 'folder' && displaced.id === folderIdOf(after);
    if (from !== undefined) {
      const [origin, path] = [oldPath(from), newPath(key)];
      if (origin !== path) effects.push({ path, type: 'renamed', origin, over: isFileOverFile || undefined });
      if (!isAlike(olds.get(from), after)) effects.push({ path, type: 'modified' });
    } else if (after) effects.push({ path: newPath(key), type: isFileOverFile || isSameFolder ? 'modified' : 'added' });
    if (displaced && !isFileOverFile && !isSameFolder && !removedFolders.has(splitKey(key)[0])) {
      effects.push({ path: oldPath(key), type: 'removed' });
    }
  }
  return changesOf(effects);
}
