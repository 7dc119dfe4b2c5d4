// Joining what two processes did to one index. Each entry is true by itself, so any choice keeps `status` exact; the
// rules below decide only whose record stands.

import { forEachYielding } from '../../tasks/long-loops.js';
import type { Task } from '../../tasks/task.js';
import type { Entries } from './entries.js';
import { type FileRecord, sameEntry, sameMeta, sameRecord, sameVersion } from './row.js';

type Side = FileRecord | undefined;

/** Two entries of one version, so that either's stat may go with either's meta. */
function combine(base: Side, ours: FileRecord, theirs: FileRecord): FileRecord {
  const hasNewMeta = !sameVersion(ours, base) || !sameMeta(ours, base);
  const meta = hasNewMeta ? (ours.meta ?? theirs.meta) : theirs.meta;
  return { ...(sameEntry(ours, base) ? theirs : ours), date: Math.max(ours.date, theirs.date), meta };
}

/** `isRedone` tells a version that we recorded again from one that we only left alone. */
function choose(base: Side, ours: Side, theirs: Side, isRedone: boolean): Side {
  if (sameVersion(ours, theirs)) return ours && theirs && combine(base, ours, theirs);
  if (sameRecord(ours, base) && !isRedone) return theirs;
  if (sameRecord(theirs, base)) return ours;
  // Both changed it. A record outlasts a removal, and the later version of the file outlasts the earlier.
  if (!ours || !theirs) return ours ?? theirs;
  return theirs.date > ours.date ? theirs : ours;
}

/** Carries the changes from `base` to `ours` over to `theirs`. */
export function* mergeInto(theirs: Entries, base: Entries, ours: Entries): Task<void> {
  const merge = (path: string): void => {
    const entry = choose(base.get(path), ours.get(path), theirs.get(path), ours.redone.has(path));
    if (entry) theirs.set(path, entry);
    else theirs.delete(path);
  };
  yield* forEachYielding(ours.paths(), merge);
  yield* forEachYielding(base.paths(), (path) => ours.rowOf(path) === undefined && merge(path));
  for (const [folder, listing] of ours.listings) theirs.listings.set(folder, listing);
}
