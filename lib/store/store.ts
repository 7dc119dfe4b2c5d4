// What every store can do. Only types are here, so that `exactfs/s3` loads nothing of the local store for them.
import type { Change } from '../draft/changes.js';
import type { Transaction } from '../transaction/transaction.js';
import type { SnapshotView } from '../transaction/view.js';
import type { HistoryEntry } from './inspect.js';
import type { RollbackOptions, RollbackReport } from './restore.js';
import type { Recovery, WaitOptions } from './settings.js';
import type { TransactionOptions } from './transact.js';

/** The calls that only a store on a local disk has. */
type NeedsDisk = `${string}Sync` | 'backup' | 'external';

/** A {@link Transaction}, less what needs a store on a local disk: the Sync calls, `backup` and `external`. */
export interface StoreTransaction
  extends Pick<Transaction, Exclude<keyof Transaction, NeedsDisk | 'addValidator' | 'hooks' | 'root'>> {
  /** Has `validate` run after the generators. If it throws or returns `false`, the transaction aborts. */
  addValidator(validate: (tr: StoreTransaction) => unknown): void;
}

/** A {@link SnapshotView}, less its Sync calls. */
export type StoreView = Pick<SnapshotView, Exclude<keyof SnapshotView, NeedsDisk>>;

/** Files that change together or not at all: a `FileStore` or an `S3Store`. Code that is written for it runs on both. */
export interface Store {
  /**
   * Runs `body`, commits its changes as if no other writer had run meanwhile, and gives its result. If it throws, nothing
   * changes. `body` may be run more than once, so it should act only through `tr`.
   */
  transaction<T>(body: (tr: StoreTransaction) => T | PromiseLike<T>, options?: TransactionOptions): Promise<T>;
  /** Runs `callback`, more than once if need be, with a view in which all files are from one committed state. */
  snapshot<T>(callback: (view: StoreView) => T | PromiseLike<T>, options?: WaitOptions): Promise<T>;
  /** The commits that can be rolled back, newest first. */
  history(): Promise<HistoryEntry[]>;
  /** Undoes the newest commit, and gives whether there was one; with `details`, a report. */
  rollback(options: RollbackOptions & { details: true; dryRun?: boolean }): Promise<RollbackReport>;
  /** Changes nothing, and gives the report of what it would do. */
  rollback(options: RollbackOptions & { dryRun: true }): Promise<RollbackReport>;
  rollback(options?: RollbackOptions): Promise<boolean>;
  /** Brings back the commit that was last rolled back, and gives whether there was one; with `details`, a report. */
  redo(options: WaitOptions & { details: true; dryRun?: boolean }): Promise<Recovery | undefined>;
  /** Changes nothing, and gives the report of what it would do. */
  redo(options: WaitOptions & { dryRun: true }): Promise<Recovery | undefined>;
  redo(options?: WaitOptions): Promise<boolean>;
  /** Undoes a kept commit by a new one, and gives its changes. It fails with `EXACTFS_CHANGED` if later work is in the way. */
  revert(id: string, options?: Omit<TransactionOptions, 'join'>): Promise<Change[]>;
  /** The patch of the kept commit `id`, or of the newest. It is `''` if the history is empty. */
  diff(id?: string): Promise<string>;
}
