// Loading an index, and saving it without losing what another process saved meanwhile.
import { basename, dirname } from 'node:path';
import { replaceFile } from '../../atomic/write-file.js';
import { ExactFsError, hasCode, quote } from '../../errors/errors.js';
import { call, naming } from '../../io/call.js';
import { readFile } from '../../io/files.js';
import { checkFsync, makeFolders } from '../../io/folders.js';
import { sha256 } from '../../io/hash.js';
import { withSuffix } from '../../io/temp-names.js';
import { expectStats } from '../../io/threads/bulk-stat.js';
import { holding } from '../../lock/lock.js';
import type { HashName } from '../../scan/content.js';
import { hideFromGit } from '../../scan/ignore/git-rules.js';
import { attempt, type Task } from '../../tasks/task.js';
import type { IndexSaveOptions, StatIndexOptions } from '../types.js';
import { Entries } from './entries.js';
import { claimedCount, decode, encode, type IndexContents, NO_KEY, REBUILD_ADVICE } from './format.js';
import { mergeInto } from './merge.js';

/** The default, in the root. */
export const INDEX_NAME = '.exactfs-index';

export function lockOf(path: string): string {
  return withSuffix(path, '.lock');
}

export class IndexFile {
  entries: Entries = new Entries('sha256');
  readonly #path: string;
  readonly #shown: string;
  readonly #rebuild: boolean;
  readonly #key: string;
  /** The file that `entries` started from. */
  #base: Buffer | undefined;
  /** Whether a sound index was found. One of another key is replaced only when there is something to put in its place. */
  #wasFound = false;

  /** `path` must be real, so that two names for one index meet at one lock. */
  constructor(path: string, shown: string, { rebuild, key }: StatIndexOptions) {
    this.#path = path;
    this.#shown = shown;
    this.#rebuild = rebuild === true;
    // As JSON, since UTF-8 would make all lone surrogates alike.
    this.#key = key === undefined ? NO_KEY : sha256(JSON.stringify(key));
  }

  get isOfAnotherKey(): boolean {
    return this.#wasFound && !this.#base;
  }

  *load(hash: HashName | undefined): Task<void> {
    const bytes = yield* this.#read();
    // A scan usually follows, and its threads take as long to start as a large index takes to decode.
    if (bytes) yield* expectStats(claimedCount(bytes));
    const found = bytes && (yield* this.#decode(bytes, hash));
    const isOurs = found?.key === this.#key;
    this.entries = isOurs ? found.entries : new Entries(hash ?? found?.entries.hash ?? 'sha256');
    this.#base = isOurs ? bytes : undefined;
    this.#wasFound = found !== undefined;
  }

  /** `prepare` runs first, once the options are known to be sound. It may change the entries. */
  *save(options: IndexSaveOptions, prepare: (hasNews: boolean) => Task<void>): Task<void> {
    const settings = { fsync: checkFsync(options.fsync), signal: options.signal };
    options.signal?.throwIfAborted();
    const isThere = this.#wasFound && !this.entries.changed && (yield* naming(this.#shown, call('stat', this.#path)));
    if (!isThere) yield* naming(this.#shown, makeFolders(dirname(this.#path), settings.fsync));
    else if (!this.#base) return;
    yield* prepare(!isThere);
    if (isThere && !this.entries.changed) return;
    yield* holding(lockOf(this.#path), options, (lock) =>
      this.#publish((bytes) =>
        replaceFile(this.#path, this.#shown, bytes, { ...settings, beforeRename: () => lock.verify() }),
      ),
    );
  }

  *#publish(write: (bytes: Buffer) => Task<void>): Task<void> {
    const entries = yield* this.#merged();
    const bytes = yield* encode({ entries, key: this.#key }, this.#shown);
    yield* write(bytes);
    // The index is saved whether or not git's folder can be written.
    if (!this.#wasFound && basename(this.#path) === INDEX_NAME)
      yield* attempt(hideFromGit(dirname(this.#path), INDEX_NAME));
    entries.changed = false;
    entries.redone.clear();
    this.entries = entries;
    this.#base = bytes;
    this.#wasFound = true;
  }

  *#merged(): Task<Entries> {
    const { hash } = this.entries;
    const bytes = yield* this.#read();
    const theirs = bytes && !this.#base?.equals(bytes) ? yield* this.#decode(bytes, hash) : undefined;
    if (theirs?.key !== this.#key) return this.entries;
    const base = this.#base ? (yield* decode(this.#base, this.#shown)).entries : new Entries(hash);
    yield* mergeInto(theirs.entries, base, this.entries);
    return theirs.entries;
  }

  #read(): Task<Buffer | undefined> {
    return naming(this.#shown, readFile(this.#path));
  }

  /** `undefined` if the file is of no use, and the caller has asked for such a one to be replaced. */
  *#decode(bytes: Buffer, hash: HashName | undefined): Task<IndexContents | undefined> {
    let stored: IndexContents;
    try {
      stored = yield* decode(bytes, this.#shown);
    } catch (error) {
      if (this.#rebuild && hasCode(error, 'EXACTFS_CORRUPT', 'EXACTFS_UNKNOWN_VERSION')) return undefined;
      throw error;
    }
    if (hash === undefined || hash === stored.entries.hash || stored.key !== this.#key) return stored;
    if (this.#rebuild) return undefined;
    const message = `index ${quote(this.#shown)} holds '${stored.entries.hash}' hashes, not '${hash}'. Ask for those, ${REBUILD_ADVICE}`;
    throw new ExactFsError('EXACTFS_INVALID_ARGUMENT', message, { path: this.#shown });
  }
}
