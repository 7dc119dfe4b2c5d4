// The history: one record for each kept commit, stored like a file in a folder that no path leads to. So a long history
// does not make the head large, and the newest records travel with it.
import { inMemory, readSegments } from '../../../draft/content.js';
import { randomId } from '../../../io/hash.js';
import { clock } from '../../../io/system.js';
import { runAsync } from '../../../tasks/task.js';
import {
  type CommitRecord,
  type Delta,
  damaged,
  decodeRecord,
  encodeRecord,
  historyKey,
  type ObjectRef,
  type StoredEntry,
  type StoredFile,
  type StoreHead,
} from '../stored/format.js';
import { entryAt } from '../stored/manifest.js';
import type { StoreObjects } from '../stored/objects.js';
import { updatesOf } from './delta.js';
import { cutSegments, placeContent, segmentOf } from './pieces.js';
import type { UploadBatch } from './uploads.js';
import type { HeadUpdate } from './writer.js';

const INLINE_RECORD_BYTES = 8 * 1024;

/** All that a record says of a commit, but for what it changed. */
export type CommitLabel = Omit<CommitRecord, keyof Delta>;

/** A commit that is ready to follow any head under which its delta and its objects hold. */
export interface PreparedCommit {
  readonly delta: Delta;
  /** Left out where no history is kept. */
  readonly record?: StoredFile;
}

export function newLabel(name: string | undefined): CommitLabel {
  return { id: randomId().slice(-16), name, time: Math.max(0, Math.floor(clock.wall())) };
}

/** `wanted` is the option `history`. Gives `undefined` for a delta that changes nothing. */
export async function prepareCommit(
  label: CommitLabel,
  delta: Delta,
  batch: UploadBatch,
  wanted: number | undefined,
): Promise<PreparedCommit | undefined> {
  if (delta.changes.length === 0) return undefined;
  const segment = inMemory(encodeRecord({ ...label, ...delta }));
  if (wanted === 0) return { delta };
  const cut = await runAsync(cutSegments(batch.uploads, [segment], INLINE_RECORD_BYTES));
  return { delta, record: { kind: 'file', mode: 0, ...placeContent(batch, cut) } };
}

/** Adds `commit`, if there is one, and drops what then leaves the history. */
export function withCommit(
  head: StoreHead,
  commit: PreparedCommit | undefined,
  wanted: number | undefined,
): HeadUpdate {
  const { start, end, undone } = head.history;
  const keep = wanted ?? Math.max(1, head.history.keep);
  const newEnd = commit ? end + 1 : end;
  const history = { start: Math.max(start, newEnd - keep), end: newEnd, undone: commit ? 0 : undone, keep };
  const entries = new Map<string, StoredEntry | null>(commit && updatesOf(commit.delta));
  for (let index = start; index < Math.min(history.start, end); index++) entries.set(historyKey(index), null);
  if (!commit) return { entries, history };
  for (let index = end; index < end + undone; index++) entries.set(historyKey(index), null);
  if (commit.record) entries.set(historyKey(end), commit.record);
  return { entries, history };
}

export async function readRecord(objects: StoreObjects, entry: StoredEntry | undefined): Promise<CommitRecord> {
  if (entry?.kind !== 'file') throw damaged(objects.url(), 'lacks a commit of its history');
  const segment = segmentOf(entry, (piece) => objects.get(piece as ObjectRef));
  return decodeRecord(await runAsync(readSegments(objects.url(), [segment])), objects.url());
}

export async function recordAt(objects: StoreObjects, head: StoreHead, index: number): Promise<CommitRecord> {
  return readRecord(objects, await entryAt(objects, head, historyKey(index)));
}
