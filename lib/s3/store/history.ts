// What can be done with the kept commits: list, show, roll back, bring back and revert them.
import { type Change, filesOf } from '../../draft/changes.js';
import { baseReader } from '../../draft/tree-reader.js';
import { ExactFsError, quote, quoteSome } from '../../errors/errors.js';
import type { HistoryEntry } from '../../store/inspect.js';
import type { Recovery } from '../../store/settings.js';
import { runAsync } from '../../tasks/task.js';
import { patchOf } from '../../transaction/diff/patch.js';
import { revertName } from '../../transaction/options.js';
import type { S3WaitOptions } from '../conditional/contention.js';
import { changesIn, foldersOnly, pathsOn, reversed, updatesOf } from './changes/delta.js';
import { newLabel, prepareCommit, recordAt, withCommit } from './changes/records.js';
import { type Prepare, writing } from './changes/writer.js';
import { ManifestBase } from './manifest-base.js';
import { type CommitRecord, type Delta, folderIdOf, isAlike, type StoreHead, splitKey } from './stored/format.js';
import type { FetchedHead, HeadObject } from './stored/head.js';
import { entriesIn, entryAt } from './stored/manifest.js';
import { inParallel, type StoreObjects } from './stored/objects.js';
import { StateReader } from './stored/state-reader.js';

type HistoryChangeOptions = S3WaitOptions & { readonly dryRun?: boolean };

/** Each is held in memory whole. */
const RECORDS_AT_ONCE = 8;

function reportOn(objects: StoreObjects, record: CommitRecord): Recovery {
  const changes = changesIn(record, objects.url());
  return { kind: 'rollback', id: record.id, name: record.name, files: filesOf(changes), changes };
}

/** The commit `id`, or else the newest, and after it all later ones in their order. */
async function commitsFrom(objects: StoreObjects, head: StoreHead, id: string | undefined): Promise<CommitRecord[]> {
  const found: CommitRecord[] = [];
  for (let index = head.history.end - 1; index >= head.history.start; index--) {
    found.unshift(await recordAt(objects, head, index));
    if (id === undefined || found[0]?.id === id) return found;
  }
  if (id === undefined) return [];
  const message = `${quote(id)} is not in the history of ${quote(objects.url())}; give the id of an entry of history()`;
  throw new ExactFsError('EXACTFS_INVALID_ARGUMENT', message, { path: objects.url() });
}

/** Runs `look` on the present head and, unless it is a dry run, writes the update that it gives. */
function changing<T>(
  heads: HeadObject,
  options: HistoryChangeOptions,
  look: (head: FetchedHead) => Promise<{ result: T; prepare?: Prepare }>,
): Promise<T> {
  if (options.dryRun) return heads.reading(async (head) => (await look(head)).result, options.signal);
  return writing(heads, options, async (writer, start) => {
    if (start.serial === 0) return (await look(start)).result;
    let last!: T;
    await writer.contention().inQueue(() =>
      writer.publish(async (head, batch) => {
        const { result, prepare } = await look(head);
        last = result;
        return prepare?.(head, batch);
      }),
    );
    return last;
  });
}

export function historyOf(heads: HeadObject): Promise<HistoryEntry[]> {
  return heads.reading((head) => {
    const { start, end } = head.history;
    const summarize = async (index: number): Promise<HistoryEntry> => {
      const record = await recordAt(heads.objects, head, index);
      return { id: record.id, name: record.name, time: record.time, files: reportOn(heads.objects, record).files };
    };
    const newestFirst = Array.from({ length: end - start }, (_, back) => end - 1 - back);
    return inParallel(newestFirst, summarize, RECORDS_AT_ONCE);
  });
}

export function diffOf(heads: HeadObject, id: string | undefined): Promise<string> {
  return heads.reading(async (head) => {
    const commits = await commitsFrom(heads.objects, head, id);
    if (!commits[0]) return '';
    const without = (undone: readonly Delta[]) => {
      const recent = new Map(
        [head.recent, ...undone.map(reversed).map(updatesOf).reverse()].flatMap((each) => [...each]),
      );
      return baseReader(new ManifestBase(new StateReader(heads, { ...head, recent })));
    };
    return runAsync(patchOf(without(commits), without(commits.slice(1)), changesIn(commits[0], heads.objects.url())));
  });
}

export function rollBack(
  heads: HeadObject,
  options: HistoryChangeOptions & { id?: string },
): Promise<Recovery | undefined> {
  const { objects } = heads;
  return changing(heads, options, async (head) => {
    const [newest] = await commitsFrom(objects, head, undefined);
    if (options.id !== undefined && options.id !== newest?.id) {
      const found = newest ? `the newest is ${quote(newest.id)}` : 'the history is empty';
      const message = `${quote(options.id)} is not the newest commit, so nothing was rolled back; ${found}`;
      throw new ExactFsError('EXACTFS_CHANGED', message, { path: objects.url() });
    }
    if (!newest) return { result: undefined };
    const history = { ...head.history, end: head.history.end - 1, undone: head.history.undone + 1 };
    return {
      result: reportOn(objects, newest),
      prepare: async () => ({ entries: updatesOf(reversed(newest)), history }),
    };
  });
}

export function redo(heads: HeadObject, options: HistoryChangeOptions): Promise<Recovery | undefined> {
  return changing(heads, options, async (head) => {
    const { end, undone } = head.history;
    if (undone === 0) return { result: undefined };
    const record = await recordAt(heads.objects, head, end);
    const history = { ...head.history, end: end + 1, undone: undone - 1 };
    return { result: reportOn(heads.objects, record), prepare: async () => ({ entries: updatesOf(record), history }) };
  });
}

/** The paths at which `later` commits stand in the way of undoing `commit` in `head`. */
async function inTheWay(objects: StoreObjects, head: StoreHead, commit: Delta, later: readonly Delta[]) {
  const [oldPath, newPath] = [pathsOn(commit, 'before', objects.url()), pathsOn(commit, 'after', objects.url())];
  const removed = foldersOnly(commit, 'before');
  // A folder that an earlier revert has brought back may have been moved since, and must not come to be in two places.
  const isBack = new Set<string>();
  for (const delta of later) {
    for (const id of foldersOnly(delta, 'after')) isBack.add(id);
    for (const id of foldersOnly(delta, 'before')) isBack.delete(id);
  }
  const paths = new Set<string>();
  await inParallel(commit.changes, async ({ key, before, after }) => {
    const id = folderIdOf(before) ?? '';
    if (!isAlike(await entryAt(objects, head, key), after) || (removed.has(id) && isBack.has(id))) {
      paths.add(removed.has(splitKey(key)[0]) ? oldPath(key) : newPath(key));
    }
  });
  await inParallel(commit.folders, async ([key, id]) => {
    if (folderIdOf(await entryAt(objects, head, key)) !== id) paths.add(newPath(key));
  });
  const keys = new Set(commit.changes.map(({ key }) => key));
  await inParallel(foldersOnly(commit, 'after'), async (id) => {
    for (const key of (await entriesIn(objects, head, id)).keys()) if (!keys.has(key)) paths.add(newPath(key));
  });
  return [...paths].sort();
}

export function revert(
  heads: HeadObject,
  id: string,
  options: HistoryChangeOptions & { name?: string; history: number | undefined },
): Promise<Change[]> {
  const { objects } = heads;
  return changing(heads, options, async (head) => {
    const [commit, ...later] = (await commitsFrom(objects, head, id)) as [CommitRecord, ...CommitRecord[]];
    const paths = await inTheWay(objects, head, commit, later);
    if (paths.length > 0) {
      const shown = quoteSome(paths);
      const message = `${quote(id)} was not reverted, because later commits have changed ${shown}`;
      throw new ExactFsError('EXACTFS_CHANGED', message, { path: paths[0], paths });
    }
    // Both sides name only objects that the kept commit names, and the head reaches those.
    const delta = reversed(commit);
    const label = newLabel(options.name ?? revertName(commit));
    const prepare: Prepare = async (_, batch) =>
      withCommit(head, await prepareCommit(label, delta, batch, options.history), options.history);
    return { result: changesIn(delta, objects.url()), prepare };
  });
}
