import type { Change } from '../draft/changes.js';
import { ExactFsError, quote } from '../errors/errors.js';
import { checkOptions, checkValue, type OptionRules } from '../errors/options.js';
import type { PathLike } from '../io/paths.js';
import { runAsync, runSync, type Task } from '../tasks/task.js';
import { aCommitId, aCommitName, type Detailed } from '../transaction/options.js';
import type { Transaction } from '../transaction/transaction.js';
import type { SnapshotView } from '../transaction/view.js';
import { Vfs } from '../vfs/vfs.js';
import { redo, revert } from './history/again.js';
import { patchOfCommit } from './history/patch.js';
import { type HistoryEntry, historyOf } from './inspect.js';
import {
  type RestoreOptions,
  type RollbackOptions,
  type RollbackReport,
  recover,
  rollback,
  warnOfLosses,
} from './restore.js';
import {
  type FileStoreOptions,
  type Recovery,
  type StoreSettings,
  storeSettings,
  WAIT_OPTIONS,
  type WaitOptions,
} from './settings.js';
import { snapshot } from './snapshot/snapshot.js';
import { enclosingScope, type TransactionOptions, transact, transactSync } from './transact.js';

type Plain<T> = T extends PromiseLike<unknown> ? never : T;
type AnyOfKeys<T> = { [Key in keyof T]?: unknown };
/** `never` for a promise. A caller's own type parameter fits no conditional type, but it does fit the second member. */
type NotAPromise<T> = Plain<T> | (T & AnyOfKeys<Plain<T>>);

const RECOVER_OPTIONS: OptionRules<Detailed<RestoreOptions>> = {
  ...WAIT_OPTIONS,
  force: true,
  details: true,
  dryRun: true,
};
const ROLLBACK_OPTIONS: OptionRules<Detailed<RollbackOptions>> = { ...RECOVER_OPTIONS, id: aCommitId };
const REDO_OPTIONS: OptionRules<Detailed<WaitOptions>> = { ...WAIT_OPTIONS, details: true, dryRun: true };
const REVERT_OPTIONS: OptionRules<Omit<TransactionOptions, 'join'>> = {
  ...WAIT_OPTIONS,
  name: aCommitName,
  dryRun: true,
};

/** A folder whose files change together or not at all, through throws, kills and power cuts. */
export class FileStore {
  /** The root, as an absolute path. */
  readonly root: string;
  /** Operations on single files of the root, outside any transaction and without its locks. */
  readonly vfs: Vfs;
  readonly #settings: StoreSettings;

  /** Touches no file. The root and the state folder are made by the first transaction. */
  constructor(root: PathLike, options: FileStoreOptions = {}) {
    this.#settings = storeSettings(root, options);
    this.root = this.#settings.root;
    const { checkAmbig, fsync, xattrs } = options;
    this.vfs = new Vfs(this.root, { checkAmbig, fsync, xattrs });
  }

  /**
   * Runs `body` under the store's locks, commits its changes, and gives its result. If `body` throws, nothing changes
   * and its error is thrown again. An interrupted transaction is recovered first. Called inside another transaction of
   * this store, it joins that one: it then resolves when its body has ended, before anything is committed, and its
   * changes are lost if the outer one aborts. See the option `join`.
   */
  transaction<T>(body: (tr: Transaction) => T | PromiseLike<T>, options?: TransactionOptions): Promise<T> {
    return transact(this.#settings, body, options);
  }

  /** The sync twin of {@link FileStore.transaction}. `body` must not be async. */
  transactionSync<T>(body: (tr: Transaction) => NotAPromise<T>, options?: TransactionOptions): T {
    return transactSync(this.#settings, body as (tr: Transaction) => T, options);
  }

  /** The commits that can be rolled back, newest first. It takes no lock, and needs no write permission. */
  history(): Promise<HistoryEntry[]> {
    return runAsync(historyOf(this.#settings));
  }

  /** The sync twin of {@link FileStore.history}. */
  historySync(): HistoryEntry[] {
    return runSync(historyOf(this.#settings));
  }

  /**
   * Undoes the newest commit of the history, without moving any mtime back, and gives whether there was anything to
   * undo; with `details`, a report. It refuses, unless `force`, if one of the commit's files has changed since. If it
   * fails, the files are as it found them. After a crash it undoes the interrupted transaction, and without `id` no more.
   */
  rollback(options: RollbackOptions & { details: true; dryRun?: boolean }): Promise<RollbackReport>;
  /** Changes nothing, and gives the report of what it would do, or throws what it would. */
  rollback(options: RollbackOptions & { dryRun: true }): Promise<RollbackReport>;
  rollback(options?: RollbackOptions): Promise<boolean>;
  rollback(options?: Detailed<RollbackOptions>): Promise<RollbackReport | boolean> {
    return runAsync(this.#rollback(options));
  }

  /** The sync twin of {@link FileStore.rollback}. */
  rollbackSync(options: RollbackOptions & { details: true; dryRun?: boolean }): RollbackReport;
  /** Changes nothing, and gives the report of what it would do, or throws what it would. */
  rollbackSync(options: RollbackOptions & { dryRun: true }): RollbackReport;
  rollbackSync(options?: RollbackOptions): boolean;
  rollbackSync(options?: Detailed<RollbackOptions>): RollbackReport | boolean {
    return runSync(this.#rollback(options));
  }

  /**
   * Brings back the commit that the last rollback undid, with its id and name, and gives whether there was one; with
   * `details`, the report of that rollback. The next commit ends this. It refuses if one of the files has changed since.
   */
  redo(options: WaitOptions & { details: true; dryRun?: boolean }): Promise<Recovery | undefined>;
  /** Changes nothing, and gives the report, or throws what it would. */
  redo(options: WaitOptions & { dryRun: true }): Promise<Recovery | undefined>;
  redo(options?: WaitOptions): Promise<boolean>;
  redo(options?: Detailed<WaitOptions>): Promise<Recovery | boolean | undefined> {
    return runAsync(this.#redo(options));
  }

  /** The sync twin of {@link FileStore.redo}. */
  redoSync(options: WaitOptions & { details: true; dryRun?: boolean }): Recovery | undefined;
  /** Changes nothing, and gives the report, or throws what it would. */
  redoSync(options: WaitOptions & { dryRun: true }): Recovery | undefined;
  redoSync(options?: WaitOptions): boolean;
  redoSync(options?: Detailed<WaitOptions>): Recovery | boolean | undefined {
    return runSync(this.#redo(options));
  }

  /**
   * Undoes any commit of the history as a new commit, and gives that one's changes. If later work has touched its files,
   * it changes nothing, and fails with `EXACTFS_CHANGED`, whose `paths` has them all.
   */
  revert(id: string, options?: Omit<TransactionOptions, 'join'>): Promise<Change[]> {
    return runAsync(this.#revert(id, options));
  }

  /** The sync twin of {@link FileStore.revert}. */
  revertSync(id: string, options?: Omit<TransactionOptions, 'join'>): Change[] {
    return runSync(this.#revert(id, options));
  }

  /**
   * What a commit of the history changed, as a patch that `git apply` accepts. With no id it is the newest, or `''` if
   * there is none. It takes no lock, and needs no write permission.
   */
  diff(id?: string): Promise<string> {
    return runAsync(this.#diff(id));
  }

  /** The sync twin of {@link FileStore.diff}. */
  diffSync(id?: string): string {
    return runSync(this.#diff(id));
  }

  /**
   * Undoes an interrupted transaction, and gives whether there was one; with `details`, what it did. Damage, or another
   * program's changes, stop it with no file touched. With `force` it always leaves a store that can be used.
   */
  recover(options: RestoreOptions & { details: true; dryRun?: boolean }): Promise<Recovery | undefined>;
  /** Changes nothing, and gives the report of what it would do, or throws what it would. */
  recover(options: RestoreOptions & { dryRun: true }): Promise<Recovery | undefined>;
  recover(options?: RestoreOptions): Promise<boolean>;
  recover(options?: Detailed<RestoreOptions>): Promise<Recovery | boolean | undefined> {
    return runAsync(this.#recover(options));
  }

  /** The sync twin of {@link FileStore.recover}. */
  recoverSync(options: RestoreOptions & { details: true; dryRun?: boolean }): Recovery | undefined;
  /** Changes nothing, and gives the report of what it would do, or throws what it would. */
  recoverSync(options: RestoreOptions & { dryRun: true }): Recovery | undefined;
  recoverSync(options?: RestoreOptions): boolean;
  recoverSync(options?: Detailed<RestoreOptions>): Recovery | boolean | undefined {
    return runSync(this.#recover(options));
  }

  /**
   * Runs `callback` with a view in which all files are from one committed state, and gives its result. It needs no
   * write permission. If a writer gets in the way, `callback` is run again, so it should do nothing but read.
   */
  snapshot<T>(callback: (view: SnapshotView) => T | PromiseLike<T>, options?: WaitOptions): Promise<T> {
    return runAsync(snapshot(this.#settings, callback, options));
  }

  /** The sync twin of {@link FileStore.snapshot}. */
  snapshotSync<T>(callback: (view: SnapshotView) => T, options?: WaitOptions): T {
    return runSync(snapshot(this.#settings, callback, options));
  }

  *#rollback(given: Detailed<RollbackOptions> | undefined): Task<RollbackReport | boolean> {
    const options = checkOptions('store.rollback', given, ROLLBACK_OPTIONS);
    this.#checkOutside();
    const report = yield* rollback(this.#settings, options);
    if (options.details || options.dryRun) return report;
    warnOfLosses(this.#settings, report.recovered, report.rolledBack);
    return (report.rolledBack ?? report.recovered) !== undefined;
  }

  *#recover(given: Detailed<RestoreOptions> | undefined): Task<Recovery | boolean | undefined> {
    const options = checkOptions('store.recover', given, RECOVER_OPTIONS);
    this.#checkOutside();
    const recovery = yield* recover(this.#settings, options);
    if (options.details || options.dryRun) return recovery;
    warnOfLosses(this.#settings, recovery);
    return recovery !== undefined;
  }

  *#redo(given: Detailed<WaitOptions> | undefined): Task<Recovery | boolean | undefined> {
    const options = checkOptions('store.redo', given, REDO_OPTIONS);
    this.#checkOutside();
    const report = yield* redo(this.#settings, options);
    return options.details || options.dryRun ? report : report !== undefined;
  }

  *#revert(id: string, given: Omit<TransactionOptions, 'join'> | undefined): Task<Change[]> {
    checkValue('id', id ?? null, aCommitId);
    const options = checkOptions('store.revert', given, REVERT_OPTIONS);
    this.#checkOutside();
    return yield* revert(this.#settings, id, options);
  }

  *#diff(id: string | undefined): Task<string> {
    checkValue('id', id, aCommitId);
    return yield* patchOfCommit(this.#settings, id);
  }

  #checkOutside(): void {
    if (!enclosingScope(this.#settings)) return;
    const message = `a rollback, redo, revert or recovery of ${quote(this.root)} cannot run inside its own transaction; throw to abort that`;
    throw new ExactFsError('EXACTFS_LOCK_DEADLOCK', message, { path: this.root });
  }
}
