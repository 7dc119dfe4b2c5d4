// Reading a store's journal, in any format. A thread reads only what has been added since it last looked.

import { hasCode } from '../../errors/errors.js';
import { call } from '../../io/call.js';
import { readFrom, readInto } from '../../io/files.js';
import { BoundedMap } from '../../tasks/bounded-map.js';
import { together } from '../../tasks/concurrent.js';
import { perProcess } from '../../tasks/runtime.js';
import type { Task } from '../../tasks/task.js';
import { readFormat1 } from './format-1.js';
import { readGeneration } from './generation.js';
import {
  blankJournal,
  CHECKSUM,
  damaged,
  decode,
  FORMAT,
  type Journal,
  LARGEST_JOURNAL,
  MAGIC,
  UNREADABLE,
  unknownVersion,
} from './lines.js';
import { withoutTransactions } from './state.js';
import type { StateFolder } from './state-folder.js';
import type { Fields } from './validation.js';

/** Enough for the records of a few small transactions, and little enough to come from Node's pool of buffers. */
const WINDOW = 3072;
const MOST_TRIES = 8;

/** A journal, and the file that it is in. */
export interface JournalFile {
  readonly journal: Journal;
  /** The checksum of its first record, which tells this file from those before and after it. */
  readonly head: string;
  readonly size: number;
  /** Whether the file has a second name, as after `cp -al`. */
  readonly isLinked?: boolean;
}

const remembered = perProcess(() => new BoundedMap<string, JournalFile>(16));

/** Only a journal with nothing unfinished is remembered: what is to be undone is always read from the disk. */
export function remember(path: string, file: JournalFile): void {
  const { format, state, isTorn, damage } = file.journal;
  if (format !== FORMAT || state.unfinished || isTorn || damage) remembered().delete(path);
  else remembered().set(path, file);
}

function* readOnce(fd: number, length: number, position: number): Task<Buffer> {
  const bytes = Buffer.allocUnsafe(length);
  return bytes.subarray(0, yield* call('read', fd, bytes, position));
}

/** Gives `undefined` unless the file is `known` with whole records added. Checksums chain, so its last line tells. */
function* readOn(fd: number, path: string, known: JournalFile): Task<JournalFile | undefined> {
  const last = Buffer.from(known.journal.lastLine);
  const [stats, start, window] = yield* together(
    call('fstat', fd),
    readOnce(fd, MAGIC.length + CHECKSUM, 0),
    readOnce(fd, last.length + WINDOW, known.journal.end - last.length),
  );
  if (start.toString('latin1') !== MAGIC + known.head || !last.equals(window.subarray(0, last.length)))
    return undefined;
  let added = window.subarray(last.length);
  if (added.at(-1) !== 0 && stats.size > known.journal.end && stats.size <= LARGEST_JOURNAL) {
    added = yield* readInto(fd, Buffer.allocUnsafe(stats.size - known.journal.end), known.journal.end);
  }
  const journal = decode(known.journal, added, path);
  return journal.isTorn || journal.damage
    ? undefined
    : { ...known, journal, size: stats.size, isLinked: stats.nlink > 1 };
}

/** Gives the bytes, if they are not in format 2 or 3. */
export function* readOpen(fd: number, path: string, isWhole: boolean): Task<JournalFile | Buffer> {
  const known = isWhole ? undefined : remembered().get(path);
  const longer = known && (yield* readOn(fd, path, known));
  if (longer) return longer;
  const stats = yield* call('fstat', fd);
  const file = { head: '', size: stats.size, isLinked: stats.nlink > 1 };
  if (!stats.isFile() || stats.size > 2 * LARGEST_JOURNAL) {
    const damage = { error: damaged(path, 'it is not a file of at most 256 MiB') };
    return { ...file, journal: { ...blankJournal(FORMAT), damage } };
  }
  const bytes = yield* readInto(fd, Buffer.allocUnsafe(stats.size), 0);
  const version = /^exactfs journal (\d{1,9})\n/.exec(bytes.toString('latin1', 0, 32))?.[1];
  if (version === undefined || version === '1') return bytes;
  const format = Number(version);
  if (format !== 2 && format !== FORMAT) throw unknownVersion(path, version);
  const head = bytes.toString('latin1', MAGIC.length, MAGIC.length + CHECKSUM);
  return { ...file, head, journal: decode(blankJournal(format), bytes.subarray(MAGIC.length), path) };
}

export function* readClosed(path: string, isWhole: boolean): Task<JournalFile | Buffer | undefined> {
  try {
    return yield* readFrom(path, (fd) => readOpen(fd, path, isWhole));
  } catch (error) {
    if (!hasCode(error, ...UNREADABLE)) throw error;
    return { head: '', size: 0, journal: { ...blankJournal(FORMAT), damage: { error: error as Error } } };
  }
}

function withDamage(file: JournalFile, error: Error): JournalFile {
  const { state, damage = { error, doubtful: state.unfinished } } = file.journal;
  return { ...file, journal: { ...file.journal, state: withoutTransactions(state), damage } };
}

/** Holds what was found at `journal` against the generation file, which must not have been read later. */
export function* interpret(
  folder: StateFolder,
  found: JournalFile | Buffer | undefined,
  generation: Fields,
): Task<JournalFile> {
  const lost = (): Error => damaged(folder.journal, 'records that had been synced are missing from it');
  if (found && 'journal' in found) {
    const isShort =
      !found.journal.damage && generation.head === found.head && Number(generation.synced) > found.journal.end;
    return isShort ? withDamage(found, lost()) : found;
  }
  const file = { head: '', size: 0, journal: yield* readFormat1(folder, found, generation) };
  if (!(Number(generation.version) >= 2) || generation.synced === 0) return file;
  // A journal of a later format has been here. It may go only with the backups that it names.
  const isMissed = found ?? (yield* folder.list()).some(({ kind }) => kind === 'old');
  return isMissed ? withDamage(file, lost()) : file;
}

/** Reads the journal without a lock. `isWhole` checks every record, also those that this thread has seen before. */
export function* readJournal(folder: StateFolder, isWhole: boolean): Task<Journal> {
  let before: string | undefined;
  for (let tries = 1; ; tries++) {
    const generation = yield* readGeneration(folder.generation);
    const file = yield* interpret(folder, yield* readClosed(folder.journal, isWhole), generation);
    const { journal } = file;
    // A record that is being written, or a migration, can look like damage. Real damage stays where it is.
    const now =
      journal.damage && `${journal.damage.error.message} ${journal.end} ${generation.serial} ${generation.count}`;
    if (now === before || !now || tries === MOST_TRIES) {
      if (!journal.state.unfinished) remember(folder.journal, file);
      return journal;
    }
    before = now;
  }
}
