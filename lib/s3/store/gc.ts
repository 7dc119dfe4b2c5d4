// Freeing the objects that the head no longer reaches.
//
// A new head refers only to objects that the head before it reaches, and to those of that head's floor or a later epoch
// (see `UploadBatch`). The floor never falls. So an object below a head's floor that this head does not reach is never reached
// again, and may be deleted at any later time, however long a gc is paused or a request is on its way.
import { readRecord } from './changes/records.js';
import { type HeadWriter, writing } from './changes/writer.js';
import { earliestClaim } from './stored/claims.js';
import {
  chunksOf,
  HISTORY,
  type ObjectRef,
  objectName,
  type StoredEntry,
  type StoreHead,
  splitKey,
} from './stored/format.js';
import type { FetchedHead, HeadObject } from './stored/head.js';
import { scan } from './stored/manifest.js';
import { inParallel, OBJECT_NAME, OBJECTS, type StoreObjects } from './stored/objects.js';

/** How `S3Store.gc` is run. */
export interface GcOptions {
  /** Change nothing, and report what would be freed. */
  dryRun?: boolean;
  /** How long to keep trying while other hosts commit first, in milliseconds. Default: the store's. */
  timeout?: number;
  /** Aborting it stops the work, which is safe at any point. */
  signal?: AbortSignal;
}

/** What `S3Store.gc` has freed. */
export interface GcReport {
  readonly objects: number;
  readonly bytes: number;
}

/** Each is held in memory whole. */
const RECORDS_AT_ONCE = 4;

/** The names of all objects that `head` reaches: its pages, its files, and both sides of each kept commit. */
async function reachedFrom(objects: StoreObjects, head: StoreHead): Promise<Set<string>> {
  const names = new Set<string>();
  const markObject = (ref: ObjectRef) => void names.add(objectName(ref));
  const markEntry = (entry: StoredEntry | undefined) => chunksOf(entry).forEach(markObject);
  const records: StoredEntry[] = [];
  const onEntry = (key: string, entry: StoredEntry): void => {
    markEntry(entry);
    if (splitKey(key)[0] === HISTORY) records.push(entry);
  };
  await scan(objects, head, '', onEntry, markObject);
  const markRecord = async (entry: StoredEntry) => {
    for (const { before, after } of (await readRecord(objects, entry)).changes) [before, after].forEach(markEntry);
  };
  await inParallel(records, markRecord, RECORDS_AT_ONCE);
  return names;
}

/** Begins a new epoch, and raises the floor to it, or as far as living writers let it. */
async function raiseFloor(writer: HeadWriter, options: GcOptions): Promise<FetchedHead> {
  let next = 0;
  await writer.publish(async ({ epoch }) => {
    next = epoch + 1;
    return { epoch: next };
  });
  // A writer whose claim comes too late for this listing will read the new epoch, which the floor does not pass.
  const floor = Math.min(next, await earliestClaim(writer.heads.objects, options));
  return writer.publish(async (head) => (head.floor < floor ? { floor } : undefined));
}

export function collectGarbage(heads: HeadObject, options: GcOptions): Promise<GcReport> {
  const { objects } = heads;
  const { dryRun, signal } = options;
  return writing(heads, options, async (writer, start) => {
    if (start.serial === 0) return { objects: 0, bytes: 0 };
    const raised = dryRun ? undefined : await raiseFloor(writer, options);
    const floor = raised?.floor ?? Math.max(start.floor, await earliestClaim(objects, options));
    const listed = await objects.list(OBJECTS, OBJECT_NAME, signal);
    // Any head from now on has this floor or a higher one, so it will do.
    const { reached, store } = await heads.reading(
      async (head) => ({ reached: await reachedFrom(objects, head), store: head.store }),
      signal,
    );
    const isGarbage = (name: string) =>
      store === start.store && !reached.has(name) && Number(OBJECT_NAME.exec(name)?.[1]) < floor;
    const garbage = [...listed].filter(([name]) => isGarbage(name));
    await inParallel(dryRun ? [] : garbage, async ([name]) => {
      signal?.throwIfAborted();
      await objects.delete(OBJECTS + name);
    });
    return { objects: garbage.length, bytes: garbage.reduce((sum, [, { size }]) => sum + size, 0) };
  });
}
