import { basename, dirname, resolve } from 'node:path';
import { invalidArgument } from '../errors/errors.js';
import { aBoolean, checkOptions, type OptionRules, oneOf, rule } from '../errors/options.js';
import { call, naming } from '../io/call.js';
import { absolute, child, type PathLike, realPath, toPath } from '../io/paths.js';
import { LOCK_RULES } from '../lock/lock.js';
import { outermost } from '../paths/names.js';
import { userFilter } from '../scan/ignore/patterns.js';
import { ScannedTree, statRoot } from '../scan/tree.js';
import { Sequence } from '../tasks/keyed-queue.js';
import { forEachYielding } from '../tasks/long-loops.js';
import { immediately, runAsync, runSync, type Task } from '../tasks/task.js';
import { isPaths, type Root, scanArguments, toPaths, toRelative } from './arguments.js';
import { rememberListings } from './compare/listings.js';
import { ignoredRecords, withUnknownPaths } from './compare/out-of-reach.js';
import { Scan, type ScanPurpose } from './compare/scan.js';
import { takeVersion } from './compare/version.js';
import { Watchers } from './live/watchers.js';
import { decodeMeta, encodeMeta } from './meta.js';
import { INDEX_NAME, IndexFile, lockOf } from './storage/index-file.js';
import type { FileRecord } from './storage/row.js';
import type {
  AcceptOptions,
  FileVersion,
  IndexChanges,
  IndexEntry,
  IndexPaths,
  IndexSaveOptions,
  IndexWatcher,
  IndexWatchOptions,
  ScanOptions,
  StatIndexOptions,
} from './types.js';

type WithContent = FileVersion & { readonly content: Buffer };

const OPEN_OPTIONS: OptionRules<StatIndexOptions> = {
  file: true,
  ignore: true,
  gitignore: aBoolean,
  include: rule('a path or a list of paths', isPaths),
  followSymlinks: aBoolean,
  key: rule('a string', (value) => typeof value === 'string'),
  hash: oneOf('sha256', 'git'),
  rebuild: aBoolean,
};
const SAVE_OPTIONS: OptionRules<IndexSaveOptions> = { ...LOCK_RULES, fsync: true };

function versionOf(path: string, { kind, size, hash }: FileRecord): FileVersion {
  return { path, kind, size, hash };
}

/**
 * Tells exactly which files of a tree differ from the versions that were recorded, even where an edit left size and
 * times as they were, and reads no file once the tree is at rest. Nothing reaches the disk before {@link save}.
 * `Meta` is the type of what {@link accept} stores with a version.
 */
export class StatIndex<Meta = unknown> {
  /** The content that has been read since `open`. The index file does not count. */
  readonly counters: { readonly filesRead: number; readonly bytesRead: number };
  readonly #root: Root;
  readonly #tree: ScannedTree;
  readonly #file: IndexFile;
  readonly #sequence = new Sequence();
  readonly #watchers: Watchers;
  /** The versions that `inspect` and `read` have handed out. */
  readonly #taken = new WeakMap<FileVersion, FileRecord>();

  private constructor(root: Root, tree: ScannedTree, file: IndexFile) {
    this.counters = tree.counters;
    this.#root = root;
    this.#tree = tree;
    this.#file = file;
    this.#watchers = new Watchers(tree, file, this.#sequence);
  }

  /** Loads the index of the folder `root`, or starts an empty one. It writes nothing, and holds nothing open. */
  static open<Meta = unknown>(root: PathLike, options?: StatIndexOptions): Promise<StatIndex<Meta>> {
    return runAsync(StatIndex.#open<Meta>(root, options));
  }

  /** The sync twin of {@link StatIndex.open}. */
  static openSync<Meta = unknown>(root: PathLike, options?: StatIndexOptions): StatIndex<Meta> {
    return runSync(StatIndex.#open<Meta>(root, options));
  }

  static *#open<Meta>(given: PathLike, options: StatIndexOptions | undefined): Task<StatIndex<Meta>> {
    const checked = checkOptions('StatIndex.open', options, OPEN_OPTIONS);
    const { file, ignore, gitignore, followSymlinks, key, hash, rebuild } = checked;
    const filter = userFilter(ignore);
    const folder = toPath(given, 'root');
    const shown = file === undefined ? child(folder, INDEX_NAME) : toPath(file, 'file');
    const [spelled, named] = [resolve(folder), absolute(shown)];

    const real = yield* naming(folder, call('realpath', absolute(folder)));
    yield* statRoot(real, folder);
    // The index may be reached through a link, and then both are its own files.
    const link = child(yield* naming(shown, realPath(dirname(named))), basename(named));
    const path = yield* naming(shown, realPath(link));
    const indexFile = new IndexFile(path, shown, { rebuild, key });
    yield* indexFile.load(hash);
    const own = [path, link, lockOf(path)];
    const probeBeside = [path, child(real, basename(path))];
    const root = { real, given: spelled };
    const include = toPaths(root, checked.include ?? []);
    const tree = new ScannedTree(real, { filter, gitignore, include, followSymlinks, own, probeBeside });
    return new StatIndex<Meta>(root, tree, indexFile);
  }

  /**
   * How the tree, or only `paths`, differs from what was recorded. It never changes a recorded hash. It does refresh
   * stats, so a {@link save} afterwards spares the next run the same reads.
   */
  status(paths?: IndexPaths, options?: ScanOptions): Promise<IndexChanges>;
  status(options: ScanOptions): Promise<IndexChanges>;
  async status(first?: IndexPaths | ScanOptions, second?: ScanOptions): Promise<IndexChanges> {
    return this.#sequence.run(this.#scan('status', scanArguments(this.#root, first, second)));
  }

  /** The sync twin of {@link StatIndex.status}. */
  statusSync(paths?: IndexPaths, options?: ScanOptions): IndexChanges;
  statusSync(options: ScanOptions): IndexChanges;
  statusSync(first?: IndexPaths | ScanOptions, second?: ScanOptions): IndexChanges {
    return this.#sequence.runSync(this.#scan('status', scanArguments(this.#root, first, second)));
  }

  /**
   * Accepts the present contents of the tree, or only of `paths`, removals included, and gives what it accepted. A file
   * that cannot be read, or that changes as it is read, is reported and keeps the record that it had. A path that is
   * neither on disk nor recorded is reported as `unknown`.
   */
  record(paths?: IndexPaths, options?: ScanOptions): Promise<IndexChanges>;
  record(options: ScanOptions): Promise<IndexChanges>;
  async record(first?: IndexPaths | ScanOptions, second?: ScanOptions): Promise<IndexChanges> {
    return this.#sequence.run(this.#scan('record', scanArguments(this.#root, first, second)));
  }

  /** The sync twin of {@link StatIndex.record}. */
  recordSync(paths?: IndexPaths, options?: ScanOptions): IndexChanges;
  recordSync(options: ScanOptions): IndexChanges;
  recordSync(first?: IndexPaths | ScanOptions, second?: ScanOptions): IndexChanges {
    return this.#sequence.runSync(this.#scan('record', scanArguments(this.#root, first, second)));
  }

  /** Drops the records of `paths`, and of all below them. Those that still exist are then reported as added. */
  forget(paths: IndexPaths): Promise<void>;
  async forget(paths: IndexPaths, options?: unknown): Promise<void> {
    return this.#sequence.run(this.#forget(toPaths(this.#root, paths), options));
  }

  /** The sync twin of {@link StatIndex.forget}. */
  forgetSync(paths: IndexPaths): void;
  forgetSync(paths: IndexPaths, options?: unknown): void {
    this.#sequence.runSync(this.#forget(toPaths(this.#root, paths), options));
  }

  /** Drops the records of files that are now left out, which no scan reports. Gives their paths, sorted. */
  forgetIgnored(): Promise<string[]>;
  forgetIgnored(options?: unknown): Promise<string[]> {
    return this.#sequence.run(this.#forgetIgnored(options));
  }

  /** The sync twin of {@link StatIndex.forgetIgnored}. */
  forgetIgnoredSync(): string[];
  forgetIgnoredSync(options?: unknown): string[] {
    return this.#sequence.runSync(this.#forgetIgnored(options));
  }

  /** A file's present version with exactly its bytes, for {@link accept}; `undefined` if nothing is at `path`. */
  read(path: PathLike): Promise<WithContent | undefined> {
    return runAsync(this.#take(path, true)) as Promise<WithContent | undefined>;
  }

  /** The sync twin of {@link StatIndex.read}. */
  readSync(path: PathLike): WithContent | undefined {
    return runSync(this.#take(path, true)) as WithContent | undefined;
  }

  /** Like {@link read} without the bytes, for a tool that opens the file itself. Call it before the tool runs. */
  inspect(path: PathLike): Promise<FileVersion | undefined> {
    return runAsync(this.#take(path, false));
  }

  /** The sync twin of {@link StatIndex.inspect}. */
  inspectSync(path: PathLike): FileVersion | undefined {
    return runSync(this.#take(path, false));
  }

  /**
   * Records a version from {@link read} or {@link inspect}, and `meta` with it. If the file has changed since, it is
   * still reported.
   */
  async accept(version: FileVersion, options?: AcceptOptions<Meta>): Promise<void> {
    return this.#sequence.run(this.#accept(version, options));
  }

  /** The sync twin of {@link StatIndex.accept}. */
  acceptSync(version: FileVersion, options?: AcceptOptions<Meta>): void {
    this.#sequence.runSync(this.#accept(version, options));
  }

  /** The recorded version of a file, with its hash and a copy of its meta, or `undefined`. It does not look at the disk. */
  entry(path: PathLike): IndexEntry<Meta> | undefined {
    const relative = toRelative(this.#root, path);
    const entry = this.#file.entries.get(relative);
    return (
      entry && { ...versionOf(relative, entry), ...(entry.meta && { meta: decodeMeta(entry.meta, relative) as Meta }) }
    );
  }

  /** Every recorded path, sorted. It does not look at the disk. */
  paths(): string[] {
    return [...this.#file.entries.paths()].sort();
  }

  /**
   * Writes the index atomically, under a lock, if it has changed. What other processes have saved since it was opened
   * is merged in, and kept.
   */
  async save(options?: IndexSaveOptions): Promise<void> {
    return this.#sequence.run(this.#save(options));
  }

  /** The sync twin of {@link StatIndex.save}. */
  saveSync(options?: IndexSaveOptions): void {
    this.#sequence.runSync(this.#save(options));
  }

  /**
   * Watches the tree, so that {@link status} costs only what has changed. It stays as exact as a scan: it reports every
   * write that finished before it was called, and it scans wherever events may be missing.
   */
  async watch(options?: IndexWatchOptions): Promise<IndexWatcher> {
    if (typeof options === 'function') throw invalidArgument('options', 'an object such as `{ onChange }`', options);
    return this.#watchers.add(options);
  }

  *#scan(purpose: ScanPurpose, { paths, ...options }: ScanOptions & { paths: Set<string> }): Task<IndexChanges> {
    const scope = outermost(paths);
    const { entries } = this.#file;
    const known = purpose === 'status' ? yield* this.#watchers.status(scope, options) : undefined;
    const changes = known ?? (yield* new Scan(this.#tree, entries, purpose, options).run(scope));
    return yield* withUnknownPaths(changes, paths, this.#tree, entries);
  }

  #save(options: IndexSaveOptions | undefined): Task<void> {
    const checked = { ...checkOptions('StatIndex.save', options, SAVE_OPTIONS) };
    return this.#file.save(checked, (hasNews) => rememberListings(this.#tree, this.#file.entries, hasNews));
  }

  *#forget(paths: ReadonlySet<string>, options: unknown): Task<void> {
    checkOptions('StatIndex.forget', Object(options), {});
    const { entries } = this.#file;
    yield* forEachYielding(entries.paths(outermost(paths)), (path) => entries.delete(path));
  }

  *#forgetIgnored(options: unknown): Task<string[]> {
    checkOptions('StatIndex.forgetIgnored', Object(options), {});
    const paths = yield* ignoredRecords(this.#tree, this.#file.entries);
    yield* forEachYielding(paths, (path) => this.#file.entries.delete(path));
    return paths.sort();
  }

  *#take(given: PathLike, withContent: boolean): Task<FileVersion | undefined> {
    const path = toRelative(this.#root, given);
    const taken = yield* takeVersion(this.#tree, this.#file.entries, path, withContent);
    if (!taken) return undefined;
    const version = Object.freeze({ ...versionOf(path, taken.entry), ...(withContent && { content: taken.content }) });
    this.#taken.set(version, taken.entry);
    return version;
  }

  /** The meta is taken at once, so that the caller may change it while the call waits for its turn. */
  #accept(version: FileVersion, options: AcceptOptions<Meta> | undefined): Task<void> {
    const entry = this.#taken.get(version);
    if (!entry) throw invalidArgument('version', 'an object that read or inspect of this index gave', version);
    // As in `versions.map(index.accept, index)`, the second argument may be a number that means nothing.
    const given = typeof options === 'number' ? undefined : options;
    const { meta } = checkOptions('StatIndex.accept', given, { meta: true });
    const accepted = { ...entry, meta: encodeMeta(meta) };
    return immediately(() => {
      this.#file.entries.record(version.path, accepted);
      this.#file.entries.redone.add(version.path);
    });
  }
}
