// Adding records to the journal, with the store's locks held. Making it, migrating it from format 1 and compacting it
// are one operation: write the state to a new file, and rename that. So is replacing a journal that is another user's,
// or has a second hard link.

import { dirname } from 'node:path';
import { NO_SPACE, SANDBOXED, UNSUPPORTED } from '../../io/abilities.js';
import { ABSENT, call, succeeds, tolerate } from '../../io/call.js';
import type { Directly } from '../../io/direct-calls.js';
import { close, open, removeFile, withFile, writeAll } from '../../io/files.js';
import { type FsyncMode, syncFolder } from '../../io/folders.js';
import { randomId } from '../../io/hash.js';
import { mapTasks, together } from '../../tasks/concurrent.js';
import { attempt, type Task, unwrap, withCleanUp } from '../../tasks/task.js';
import type { StoreSettings } from '../settings.js';
import { Generation, openOwn } from './generation.js';
import { advisingRoom, blankJournal, CHECKSUM, encode, FORMAT, type Journal, MAGIC, weightOf } from './lines.js';
import { interpret, type JournalFile, readClosed, readOpen, remember } from './reader.js';
import { after, type JournalRecord, recordsOf, type State } from './state.js';
import type { StateFolder } from './state-folder.js';

/** Records overwrite zeros. That needs no free space, and a sync that changes no file size is quicker. */
const MOST_ROOM = 64 * 1024;
/** Half of it is whole blocks enough for a compacted journal. */
const LEAST_ROOM = 16 * 1024;
/** What a plan must leave for the records that commit or undo it. */
const ROOM_PER_WAVE = 256;

export class JournalWriter {
  readonly generation: Generation;
  readonly directly: Directly;
  readonly #folder: StateFolder;
  readonly #fsync: FsyncMode;
  readonly #keepsNothing: boolean;
  #file: JournalFile = { journal: blankJournal(), head: '', size: 0 };
  /** Missing until the journal is a file that we may change in place. */
  #fd: number | undefined;
  /** What this session has written since its last sync. After a failed sync, the kernel may have dropped it. */
  #unsynced: Buffer[] = [];
  /** Up to here, the bytes after the last record may not be zeros. */
  #dirtyEnd = 0;
  /** A `begin` that is in memory only, and the journal without it. */
  #held: { readonly record: JournalRecord; readonly before: Journal } | undefined;

  constructor({ state: folder, fsync, history }: StoreSettings, directly: Directly) {
    this.#keepsNothing = history === 0;
    this.directly = directly;
    this.#folder = folder;
    this.#fsync = fsync;
    this.generation = new Generation(folder);
  }

  get journal(): Journal {
    return this.#file.journal;
  }

  get state(): State {
    return this.#file.journal.state;
  }

  *open(isWhole: boolean): Task<void> {
    // An earlier try may have run out of descriptors halfway.
    if (this.#fd !== undefined || this.generation.isInPlace) yield* this.close();
    const [generation, found] = yield* together(this.generation.open(), this.#read(isWhole));
    this.#file = yield* interpret(this.#folder, found, generation);
    const { format, damage, isTorn } = this.journal;
    if (isTorn) this.#dirtyEnd = this.#file.size;
    if (format === undefined || format === 1 || damage || this.#file.isLinked) yield* this.#closeFile();
  }

  *#read(isWhole: boolean): Task<JournalFile | Buffer | undefined> {
    const path = this.#folder.journal;
    this.#fd = yield* openOwn(path);
    return yield* this.#fd === undefined ? readClosed(path, isWhole) : readOpen(this.#fd, path, isWhole);
  }

  /**
   * Begins a transaction, with a record that a power cut may lose. For a dry run, and in a store of an earlier format, it
   * waits in memory until another record needs it: so a transaction that changes nothing leaves no trace there.
   */
  *begin(record: JournalRecord, isDryRun: boolean): Task<void> {
    const before = this.journal;
    if (!isDryRun && (before.format ?? FORMAT) === FORMAT) return yield* this.#write(record, false);
    this.#held = { record, before };
    this.#setState(after(before.state, record) as State);
  }

  /** Ends a transaction that has touched no file. That needs no sync either. */
  *dismiss(keep?: number): Task<void> {
    if (!this.#takeHeld()) yield* this.#write({ is: 'end', keep }, false);
  }

  #takeHeld(): JournalRecord | undefined {
    const held = this.#held;
    this.#held = undefined;
    if (held) this.#file = { ...this.#file, journal: held.before };
    return held?.record;
  }

  #setState(state: State): void {
    this.#file = { ...this.#file, journal: { ...this.journal, state } };
  }

  /** Adds a record, and syncs it. */
  append(record: JournalRecord): Task<void> {
    return this.#write(record, this.#fsync !== false);
  }

  /** Tells readers that the files which the last record names are about to change. */
  announce(): Task<void> {
    return this.directly(this.generation.advance(this.journal, this.#file.head));
  }

  /** Afterwards `append` does not replace the file, so a sync of the state folder may run beside it. */
  *prepare(): Task<void> {
    // A new file has the transaction that has begun among its first records.
    if (this.#fd === undefined) return yield* this.#replace();
    if (this.#dirtyEnd > 0) yield* this.#wipe(this.#fd);
    if (this.journal.format === 2) yield* this.#relabel(this.#fd);
    const [held, begun] = [this.#held, this.#file];
    if (!held) return;
    const outcome = yield* attempt(this.#write(this.#takeHeld() as JournalRecord, false));
    if (!outcome.ok) [this.#held, this.#file] = [held, begun];
    unwrap(outcome);
  }

  /** Whether the file that takes the records has lost its name, if only to a copy of itself. */
  *wasDeleted(): Task<boolean> {
    const named = yield* tolerate(ABSENT, call('lstat', this.#folder.journal));
    const own = this.#fd === undefined ? undefined : yield* tolerate(['ESTALE', ...ABSENT], call('fstat', this.#fd));
    return !named || (own?.nlink === 0 && own.ino !== named.ino);
  }

  /** Writes a new journal in the place of one that has been deleted. Its name has yet to be synced. */
  *restart(survivors: Partial<State>): Task<void> {
    yield* withCleanUp(this.#closeFile(), () => this.generation.close());
    this.#file = { ...this.#file, journal: { ...blankJournal(), state: { ...this.state, ...survivors } } };
    yield* this.#replace();
  }

  /** Migrates from format 2, whose records are all valid still. No checksum covers the digit, and it needs no free space. */
  *#relabel(fd: number): Task<void> {
    yield* writeAll(fd, Buffer.from(MAGIC), 0);
    // A power cut must not leave a record of this format for an earlier release to misread.
    if (this.#fsync) yield* call('fdatasync', fd);
    this.#file = { ...this.#file, journal: { ...this.journal, format: FORMAT } };
    this.#held &&= { ...this.#held, before: { ...this.#held.before, format: FORMAT } };
  }

  /** Makes a journal that we may change in place. On a full disk it goes without room, and takes what blocks it can. */
  *#replace(): Task<void> {
    const folder = this.#folder;
    // A power cut must not take away the state folder, nor a root whose maker was killed before it synced it.
    if (this.#isFirst && this.#fsync === true) yield* mapTasks([folder.path, folder.root].map(dirname), syncFolder);
    yield* folder.adopt();
    const room = yield* this.#room();
    const isIgnored = yield* succeeds(NO_SPACE, folder.addGitignore(this.#fsync !== false));
    if (isIgnored && (yield* succeeds(NO_SPACE, this.#rewrite(room)))) return;
    // With `history: 0`, the commit that format 1 keeps is about to go anyway.
    if (this.#keepsNothing && this.journal.format === 1 && this.state.unfinished) {
      yield* removeFile(folder.undo);
      this.#setState({ ...this.state, history: [] });
    }
    yield* this.#orWithSpareBlock(() => this.#rewrite(0));
  }

  /** On a full disk, the journal needs a block more than the generation file does. */
  *#orWithSpareBlock(work: () => Task<void>): Task<void> {
    if (yield* succeeds(NO_SPACE, work())) return;
    yield* this.generation.blank();
    yield* advisingRoom(work());
  }

  get #isFirst(): boolean {
    return (this.journal.format ?? 1) === 1 || this.journal.damage !== undefined;
  }

  *#write(record: JournalRecord, mustSync: boolean): Task<void> {
    yield* this.prepare();
    const fd = this.#fd as number;
    const { end } = this.journal;
    const [bytes, journal] = encode(this.journal, record);
    const opens = ['plan', 'scope', 'done'].includes(record.is) || (record.is === 'wave' && !this.state.unfinished);
    const size = journal.end + (opens ? ROOM_PER_WAVE * ((journal.state.unfinished?.waves.length ?? 0) + 1) : 0);
    if (size > this.#file.size) yield* this.#orWithSpareBlock(() => this.#grow(fd, size));
    try {
      yield* bytes.length <= MOST_ROOM ? this.directly(writeAll(fd, bytes, end)) : writeAll(fd, bytes, end);
      // A power cut must not keep a change and lose the record that undoes it, nor lose a commit that was acknowledged.
      if (mustSync) yield* call('fdatasync', fd);
    } catch (error) {
      this.#dirtyEnd = journal.end;
      // If this fails too, the next record tries again.
      yield* attempt(this.#wipe(fd));
      throw error;
    }
    this.#unsynced = mustSync ? [] : [...this.#unsynced, bytes].slice(-2);
    this.#file = { ...this.#file, journal };
  }

  *#wipe(fd: number): Task<void> {
    const { end } = this.journal;
    const good = Buffer.concat(this.#unsynced);
    yield* writeAll(fd, Buffer.concat([good], good.length + this.#dirtyEnd - end), end - good.length);
    // A power cut must not mix the sectors of the old bytes with those of the next record.
    if (this.#fsync) yield* call('fdatasync', fd);
    this.#dirtyEnd = 0;
  }

  *#grow(fd: number, size: number): Task<void> {
    if (size <= this.#file.size) return;
    yield* writeAll(fd, Buffer.alloc(size - this.#file.size), this.#file.size);
    this.#file = { ...this.#file, size };
  }

  *#room(): Task<number> {
    const disk = yield* tolerate([...UNSUPPORTED, ...SANDBOXED], call('statfs', this.#folder.path));
    const share = disk ? Math.floor((disk.bavail * disk.bsize) / 16) : MOST_ROOM;
    return share < MOST_ROOM ? Math.max(LEAST_ROOM, share) : MOST_ROOM;
  }

  get isShortOfRoom(): boolean {
    const isOurs = this.#fd !== undefined && this.journal.format === FORMAT;
    return isOurs && this.#file.size - this.journal.end < MOST_ROOM / 2;
  }

  /** Between transactions: once half of the room is used, drops the records that are of no more use, or adds room. */
  *maintain(): Task<void> {
    const { end, weight } = this.journal;
    const left = this.#file.size - end;
    const room = yield* this.#room();
    if (this.#fd === undefined || left >= room / 2) return;
    // The disk may have been full when the journal was made.
    if (end + left < LEAST_ROOM) yield* succeeds(NO_SPACE, this.#folder.addGitignore(this.#fsync !== false));
    const live = [...this.state.history, ...this.state.undone].reduce((sum, commit) => sum + weightOf(commit) + 2, 1);
    if (weight <= 2 * live) return yield* this.#grow(this.#fd, end + room);
    if (yield* succeeds(NO_SPACE, this.#rewrite(room))) return;
    // On a full disk, the old journal's room holds the new journal, and then the old journal's blocks are its room.
    const size = end + left;
    yield* call('ftruncate', this.#fd, end);
    this.#file = { ...this.#file, size: end };
    this.#setState({ ...this.state, changed: new Map(), forgotten: this.state.serial });
    yield* withCleanUp(this.#rewrite(0), () => this.#grow(this.#fd as number, size));
  }

  *#rewrite(room: number): Task<void> {
    const folder = this.#folder;
    const isFirst = this.#isFirst;
    let journal = blankJournal(FORMAT);
    const lines: Buffer[] = [Buffer.from(MAGIC)];
    for (const record of recordsOf(isFirst ? { ...this.state, epoch: randomId() } : this.state)) {
      [lines[lines.length], journal] = encode(journal, record);
    }
    const size = journal.end + room;
    const temp = folder.temp();
    try {
      yield* withFile(temp, 'wx', (fd) => this.#fill(fd, Buffer.concat(lines, size)));
      yield* folder.share(temp);
      // Windows replaces no file that is open.
      yield* this.#closeFile();
      yield* call('rename', temp, folder.journal);
    } catch (error) {
      yield* attempt(removeFile(temp));
      throw error;
    }
    this.#file = { journal, size, head: (lines[1] as Buffer).toString('latin1', 0, CHECKSUM) };
    [this.#unsynced, this.#dirtyEnd, this.#held] = [[], 0, undefined];
    this.#fd = yield* open(folder.journal, 'r+');
    // Made now, since the disk may be full when it is first needed.
    if (isFirst && !this.generation.isInPlace)
      yield* succeeds(NO_SPACE, this.generation.advance({ ...journal, end: 0 }, ''));
  }

  *#fill(fd: number, bytes: Buffer): Task<void> {
    yield* writeAll(fd, bytes);
    // A power cut must not keep the journal's name and lose what is in it.
    if (this.#fsync) yield* call('fsync', fd);
  }

  *#closeFile(): Task<void> {
    const fd = this.#fd;
    this.#fd = undefined;
    if (fd !== undefined) yield* close(fd);
  }

  close(): Task<void> {
    remember(this.#folder.journal, this.#file);
    return withCleanUp(this.#closeFile(), () => this.generation.close());
  }
}
