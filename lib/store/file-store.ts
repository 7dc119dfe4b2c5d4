import { ExactFsError, invalidArgument, messageOf, quote } from '../errors/errors.js';
import { type OptionNames, warnOfUnknownOptions } from '../errors/unknown-options.js';
import { ABSENT, call, tolerate } from '../io/call.js';
import type { PathLike } from '../io/paths.js';
import { runAsync, runSync, type Task } from '../tasks/task.js';
import type { Transaction } from '../transaction/transaction.js';
import { Vfs } from '../vfs/vfs.js';
import { type HistoryEntry, historyOf } from './inspect.js';
import { readJournal } from './journal/reader.js';
import { type RollbackReport, recover, rollback } from './restore.js';
import { type Session, withSession } from './session.js';
import {
  type FileStoreOptions,
  type Recovery,
  type StoreSettings,
  storeSettings,
  WAIT_OPTIONS,
  type WaitOptions,
} from './settings.js';
import { type SnapshotView, snapshot } from './snapshot/snapshot.js';
import { enclosingScope, type TransactionOptions, transact, transactSync } from './transact.js';

/** How a rollback or a recovery is run. */
export interface RestoreOptions extends WaitOptions {
  /** Go on past other programs' changes and past damage. What is displaced is saved, and what is lost is reported. */
  force?: boolean;
}

/** How a rollback is run. */
export interface RollbackOptions extends RestoreOptions {
  /** Refuse, with `EXACTFS_CHANGED`, unless this is the id of the newest commit. */
  id?: string;
}

type Detailed<Options> = Options & { details?: boolean };

type Plain<T> = T extends PromiseLike<unknown> ? never : T;
type AnyOfKeys<T> = { [Key in keyof T]?: unknown };
/** `never` for a promise. A caller's own type parameter fits no conditional type, but it does fit the second member. */
type NotAPromise<T> = Plain<T> | (T & AnyOfKeys<Plain<T>>);

const RECOVER_OPTIONS: OptionNames<Detailed<RestoreOptions>> = { ...WAIT_OPTIONS, force: true, details: true };
const ROLLBACK_OPTIONS: OptionNames<Detailed<RollbackOptions>> = { ...RECOVER_OPTIONS, id: true };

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
    return runAsync(historyOf(this.#settings.state));
  }

  /** The sync twin of {@link FileStore.history}. */
  historySync(): HistoryEntry[] {
    return runSync(historyOf(this.#settings.state));
  }

  /**
   * Undoes the newest commit of the history, without moving any mtime back, and gives whether there was anything to
   * undo; with `details`, a report. It refuses, unless `force`, if one of the commit's files has changed since. If it
   * fails, the files are as it found them.
   */
  rollback(options: RollbackOptions & { details: true }): Promise<RollbackReport>;
  rollback(options?: RollbackOptions): Promise<boolean>;
  rollback(options?: Detailed<RollbackOptions>): Promise<RollbackReport | boolean> {
    return runAsync(this.#rollback(options));
  }

  /** The sync twin of {@link FileStore.rollback}. */
  rollbackSync(options: RollbackOptions & { details: true }): RollbackReport;
  rollbackSync(options?: RollbackOptions): boolean;
  rollbackSync(options?: Detailed<RollbackOptions>): RollbackReport | boolean {
    return runSync(this.#rollback(options));
  }

  /**
   * Undoes an interrupted transaction, and gives whether there was one; with `details`, what it did. Damage, or another
   * program's changes, stop it with no file touched. With `force` it always leaves a store that can be used.
   */
  recover(options: RestoreOptions & { details: true }): Promise<Recovery | undefined>;
  recover(options?: RestoreOptions): Promise<boolean>;
  recover(options?: Detailed<RestoreOptions>): Promise<Recovery | boolean | undefined> {
    return runAsync(this.#recover(options));
  }

  /** The sync twin of {@link FileStore.recover}. */
  recoverSync(options: RestoreOptions & { details: true }): Recovery | undefined;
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

  *#rollback(options: Detailed<RollbackOptions> = {}): Task<RollbackReport | boolean> {
    warnOfUnknownOptions('store.rollback', options, ROLLBACK_OPTIONS);
    const { id } = options;
    if (id !== undefined && typeof id !== 'string') throw invalidArgument('id', 'the id of an entry of history()', id);
    const force = options.force === true;
    this.#checkOutside();
    let isDone = false;
    const work = (session?: Session): Task<RollbackReport> =>
      rollback(session, force, id, () => {
        isDone = true;
      });
    try {
      const exists = yield* tolerate(ABSENT, call('lstat', this.#settings.state.path));
      const report = yield* exists ? withSession(this.#settings, options, true, work) : work();
      if (!options.details) this.#warnOfLosses(report.recovered, report.rolledBack);
      return options.details ? report : (report.rolledBack ?? report.recovered) !== undefined;
    } catch (cause) {
      if (!isDone) throw cause;
      const message = `the commit has been rolled back, and another try would undo one more; but afterwards: ${messageOf(cause)}`;
      throw new ExactFsError('EXACTFS_AFTER_COMMIT', message, { path: this.root, cause, errors: [cause] });
    }
  }

  *#recover(options: Detailed<RestoreOptions> = {}): Task<Recovery | boolean | undefined> {
    warnOfUnknownOptions('store.recover', options, RECOVER_OPTIONS);
    const force = options.force === true;
    this.#checkOutside();
    // With nothing to undo, there is no reason to lock or to create anything.
    const { state, damage } = yield* readJournal(this.#settings.state, true);
    const isNeeded = state.unfinished || (damage && (force || !damage.isHistoryOnly));
    const recovery = isNeeded
      ? yield* withSession(this.#settings, options, true, (session) => recover(session, force))
      : undefined;
    if (!options.details) this.#warnOfLosses(recovery);
    return options.details ? recovery : recovery !== undefined;
  }

  /** A bare `true` must not be all that a caller hears of files that are not as they were. */
  #warnOfLosses(...undone: (Recovery | undefined)[]): void {
    const [first, ...others] = undone.flatMap((each) => each?.unrestored ?? []);
    if (!first || this.#settings.onRecover) return;
    const more = others.length > 0 ? ` and ${others.length} more` : '';
    const message = `in ${quote(this.root)}, ${quote(first.path)}${more} could not be restored: ${first.reason}`;
    process.emitWarning(message, 'ExactFsWarning');
  }

  #checkOutside(): void {
    if (!enclosingScope(this.#settings)) return;
    const message = `a rollback or recovery of ${quote(this.root)} cannot run inside its own transaction; throw to abort that`;
    throw new ExactFsError('EXACTFS_LOCK_DEADLOCK', message, { path: this.root });
  }
}
