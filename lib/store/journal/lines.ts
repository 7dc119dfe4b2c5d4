// The journal's bytes: a first line, records with checksums, and then zeros, which are room for more records.

import { ExactFsError, hasCode, messageOf, quote, reword } from '../../errors/errors.js';
import { NO_SPACE } from '../../io/abilities.js';
import { sha256 } from '../../io/hash.js';
import type { Task } from '../../tasks/task.js';
import { after, emptyState, type JournalRecord, type State, withoutTransactions } from './state.js';
import { type Fields, isRecord } from './validation.js';

/** The format that is written. Format 2 has the same layout, and fewer fields in its records. */
export const FORMAT = 3;
export const MAGIC: string = `exactfs journal ${FORMAT}\n`;
/** Some 800,000 files. */
export const LARGEST_JOURNAL = 256 * 2 ** 20;
export const CHECKSUM = 16;
const SECTOR = 512;
/** Root may have left a file of the state closed to us. That counts as damage, so that `force` gets past it. */
export const UNREADABLE: readonly string[] = ['EACCES', 'ELOOP'];

/** A journal as far as it has been read or written. */
export interface Journal {
  /** `undefined` where there is no store yet. */
  readonly format: 1 | 2 | 3 | undefined;
  readonly state: State;
  /** Where the next record goes, and the line before that. */
  readonly end: number;
  readonly lastLine: string;
  /** The number of records and steps in the file, to tell when most of them are of no more use. */
  readonly weight: number;
  /** Whether a crash has left bytes after `end`. */
  readonly isTorn?: boolean;
  /** Then `state` has only what can still be trusted. */
  readonly damage?: Damage;
}

export interface Damage {
  readonly error: Error;
  /** The transaction that was unfinished where the damage begins, if none is known to have followed it. */
  readonly doubtful?: State['unfinished'];
  /** Only format 1's `undo` is damaged, which stops nothing but a rollback. */
  readonly isHistoryOnly?: boolean;
}

export function damaged(file: string, problem: string, paths?: readonly string[]): ExactFsError {
  const message =
    `${quote(file)} cannot be trusted: ${problem}. No file was touched. Put back what is missing from a copy, or ` +
    'go on with `force` (exactfs recover --force), which restores what it can and keeps the rest';
  return new ExactFsError('EXACTFS_CORRUPT', message, { path: file, paths });
}

/** An error's message, without the advice of `damaged`. */
export function problemOf(error: unknown): string {
  return messageOf(error).replace(/\. No file was touched.*/s, '');
}

/** Where a system's bare error would leave the user stuck, it also says how to get on. `codes` limits which errors. */
export function* advising<T>(task: Task<T>, advice: string, codes?: readonly string[]): Task<T> {
  try {
    return yield* task;
  } catch (thrown) {
    const error = thrown as NodeJS.ErrnoException;
    throw error?.syscall && (!codes || hasCode(error, ...codes)) ? reword(error, `${error.message}. ${advice}`) : error;
  }
}

/** For making room for the journal, without which not even a removal can be all or nothing. */
export function advisingRoom(task: Task<void>): Task<void> {
  const advice = "The store's journal needs room: free some first, as `store.vfs.remove()` can without a journal";
  return advising(task, advice, NO_SPACE);
}

export function unknownVersion(file: string, version: unknown): ExactFsError {
  const message = `${quote(file)} has format ${version}, and this release reads formats 1 to ${FORMAT}. No file was touched. Use the exactfs that wrote it, or a later one`;
  return new ExactFsError('EXACTFS_UNKNOWN_VERSION', message, { path: file });
}

export function blankJournal(format?: Journal['format'], epoch = ''): Journal {
  return { format, state: emptyState(epoch), end: MAGIC.length, lastLine: MAGIC, weight: 0 };
}

/** It covers the start of the line before, so a record that is lost, repeated or moved is noticed. */
function checksum(lastLine: string, json: string): string {
  return sha256(lastLine.slice(0, CHECKSUM) + json).slice(0, CHECKSUM);
}

export function weightOf(record: object): number {
  const { waves = [], steps = [] } = record as { waves?: unknown[][]; steps?: unknown[] };
  return waves.reduce((sum, wave) => sum + wave.length, 1 + steps.length);
}

function extended(journal: Journal, record: JournalRecord, line: string, length: number): Journal | undefined {
  const state = (record.is === 'head') === (journal.lastLine === MAGIC) ? after(journal.state, record) : undefined;
  const weight = journal.weight + weightOf(record);
  const { format, damage } = journal;
  return state && { format, state, end: journal.end + length, lastLine: line, weight, damage };
}

/** The bytes that add `record` to `journal`, and the journal with them. */
export function encode(journal: Journal, record: JournalRecord): [Buffer, Journal] {
  const json = JSON.stringify(record);
  const line = `${checksum(journal.lastLine, json)} ${json}\n`;
  const bytes = Buffer.from(line);
  if (journal.end + bytes.length > LARGEST_JOURNAL) {
    const message = 'the journal would pass 256 MiB; split the transaction, or keep less history';
    throw new ExactFsError('EXACTFS_LIMIT', message);
  }
  return [bytes, extended(journal, record, line, bytes.length) as Journal];
}

export function parseFields(json: string): Fields {
  try {
    return Object(JSON.parse(json));
  } catch (error) {
    if (error instanceof SyntaxError) return {};
    throw error;
  }
}

export function isZeros(bytes: Buffer): boolean {
  return bytes.length === 0 || (bytes[0] === 0 && bytes.subarray(1).equals(bytes.subarray(0, -1)));
}

/**
 * Whether `rest`, which starts at `position` in its file, begins with what a crash leaves of a line that was never
 * synced: it stops short of its newline, or the rest of one of its sectors reads as zeros.
 */
export function beginsTorn(rest: Buffer, position: number): boolean {
  const [lineEnd, zero] = [rest.indexOf('\n'), rest.indexOf(0)];
  if (lineEnd < 0) return true;
  return zero >= 0 && zero < lineEnd && isZeros(rest.subarray(zero, zero + SECTOR - ((position + zero) % SECTOR)));
}

/** A head is synced before its file gets its name, and these are written only once all before them is synced. */
const FOLLOWS_A_SYNC = /\n[0-9a-f]{16} \{"is":"(kept|commit)"/;

/** Reads on from `start.end`, where `bytes` begin. A torn end is left out. */
export function decode(start: Journal, bytes: Buffer, file: string): Journal {
  let journal = start;
  for (let rest = bytes; ; rest = bytes.subarray(journal.end - start.end)) {
    const length = rest[0] ? rest.indexOf('\n') + 1 : 0;
    const line = rest.toString('utf8', 0, length);
    const json = line.slice(CHECKSUM + 1, -1);
    const isWhole = line.startsWith(`${checksum(journal.lastLine, json)} `);
    const record = isWhole ? parseFields(json) : {};
    const next = isRecord(record) && extended(journal, record, line, length);
    if (next) {
      journal = next;
      continue;
    }
    const hasHead = journal.lastLine !== MAGIC;
    if (hasHead && isZeros(rest)) return journal;
    if (hasHead && !isWhole && beginsTorn(rest, journal.end) && !FOLLOWS_A_SYNC.test(rest.toString('latin1'))) {
      return { ...journal, isTorn: true };
    }
    const problem = isWhole ? 'is malformed, or names a path outside the root' : 'fails its checksum';
    const error = journal.damage?.error ?? damaged(file, `the record at byte ${journal.end} ${problem}`);
    // A transaction that began after the damage can still be undone.
    const begin = rest.indexOf(' {"is":"begin"', length + CHECKSUM);
    const lineStart = begin - CHECKSUM;
    const state = withoutTransactions(journal.state);
    if (begin < 0) return { ...journal, state, damage: { error, doubtful: journal.state.unfinished } };
    const before = rest.subarray(rest.lastIndexOf('\n', Math.max(0, lineStart - 2)) + 1);
    const lastLine = before.toString('latin1', 0, CHECKSUM);
    journal = { ...journal, state, lastLine, end: journal.end + Math.max(1, lineStart), damage: { error } };
  }
}
