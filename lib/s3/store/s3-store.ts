import type { Change } from '../../draft/changes.js';
import { checkFunction, ExactFsError, invalidArgument, quote } from '../../errors/errors.js';
import {
  aDuration,
  anInteger,
  aSignal,
  checkOptions,
  checkReadOptions,
  type OptionRules,
} from '../../errors/options.js';
import type { HistoryEntry } from '../../store/inspect.js';
import type { RollbackOptions, RollbackReport } from '../../store/restore.js';
import type { Recovery, WaitOptions } from '../../store/settings.js';
import type { Store, StoreTransaction, StoreView } from '../../store/store.js';
import type { TransactionOptions } from '../../store/transact.js';
import { aCommitId, aCommitName, type Detailed } from '../../transaction/options.js';
import type { S3Fs } from '../s3-fs.js';
import { collectGarbage, type GcOptions, type GcReport } from './gc.js';
import { diffOf, historyOf, redo, revert, rollBack } from './history.js';
import { STORE_PLACE } from './place.js';
import { snapshot } from './snapshot.js';
import { HeadObject } from './stored/head.js';
import { StoreObjects } from './stored/objects.js';
import { enclosingScope, type S3StoreSettings, transact } from './transact.js';

/** How an {@link S3Store} is opened. */
export interface S3StoreOptions {
  /** How many commits are kept to be rolled back. Default: the number that a writer last gave, and at least 1. */
  history?: number;
  /** How long a call keeps trying while others commit first, in milliseconds. Default: 30 s. */
  timeout?: number;
  /** With `false`, every transaction commits by itself, also one that starts inside another. Default: `true`. */
  join?: boolean;
}

const STORE_OPTIONS: OptionRules<S3StoreOptions> = { history: anInteger(0), timeout: aDuration, join: true };
const WAIT_OPTIONS = { timeout: aDuration, signal: aSignal } as const;
const GC_OPTIONS = { ...WAIT_OPTIONS, dryRun: true } as const;
/** No other program can change a store's files, so `force` has nothing to go past. */
const REDO_OPTIONS = { ...GC_OPTIONS, details: true, force: true } as const;

/**
 * Files in a bucket that change together or not at all, for any number of hosts. There is no lock and nothing to
 * recover: a commit is one conditional write. The server must honour conditions, or the first write is refused.
 */
export class S3Store implements Store {
  readonly #settings: S3StoreSettings;

  /** The store is kept at the root of `s3`, as `head`, `objects/` and `claims/`. Makes no request. */
  constructor(s3: S3Fs, options?: S3StoreOptions) {
    if (typeof s3?.[STORE_PLACE] !== 'function') throw invalidArgument('the place of an S3Store', 'an S3Fs', s3);
    const { bucket, prefix } = s3[STORE_PLACE]();
    const { history, timeout, join } = checkOptions('new S3Store', options, STORE_OPTIONS);
    this.#settings = { heads: new HeadObject(new StoreObjects(bucket, prefix)), history, timeout, join };
  }

  /**
   * Runs `body`, commits its changes at most once, and gives its result. If `body` throws, nothing changes. If another
   * commit comes first and has changed what `body` read or listed, `body` runs again, so it should act only through `tr`.
   * Called inside another transaction of this store, through the same client, it joins that one.
   */
  transaction<T>(body: (tr: StoreTransaction) => T | PromiseLike<T>, options?: TransactionOptions): Promise<T> {
    return transact(this.#settings, body, options);
  }

  /**
   * Runs `callback` with a view in which all files are from one committed state, and gives its result. It needs no
   * write permission. If `gc` frees a file that it still needs, `callback` is run again on the present state.
   */
  async snapshot<T>(callback: (view: StoreView) => T | PromiseLike<T>, options?: WaitOptions): Promise<T> {
    checkFunction('the callback', callback);
    const given = checkReadOptions('store.snapshot', options, WAIT_OPTIONS);
    return snapshot(this.#settings.heads, callback, this.#waiting(given));
  }

  /** The commits that can be rolled back, newest first. Each has the time of its own host's clock. */
  history(): Promise<HistoryEntry[]> {
    return historyOf(this.#settings.heads);
  }

  /** The patch of the kept commit `id`, or of the newest. It is `''` if the history is empty. */
  async diff(id?: string): Promise<string> {
    return diffOf(this.#settings.heads, id === undefined ? id : checkId(id));
  }

  /**
   * Undoes the newest commit of the history, and gives whether there was one; with `details`, a report. Give its `id`,
   * or what is undone may be another host's later commit.
   */
  rollback(options: RollbackOptions & { details: true; dryRun?: boolean }): Promise<RollbackReport>;
  /** Changes nothing, and gives the report of what it would do, or throws what it would. */
  rollback(options: RollbackOptions & { dryRun: true }): Promise<RollbackReport>;
  rollback(options?: RollbackOptions): Promise<boolean>;
  async rollback(given?: Detailed<RollbackOptions>): Promise<RollbackReport | boolean> {
    const options = this.#outside('rollback', given, { ...REDO_OPTIONS, id: aCommitId });
    const rolledBack = await rollBack(this.#settings.heads, options);
    if (!options.details && !options.dryRun) return rolledBack !== undefined;
    return rolledBack ? { rolledBack } : {};
  }

  /** Brings back the commit that was last rolled back, and gives whether there was one. A new commit ends that chance. */
  redo(options: WaitOptions & { details: true; dryRun?: boolean }): Promise<Recovery | undefined>;
  /** Changes nothing, and gives the report of what it would do. */
  redo(options: WaitOptions & { dryRun: true }): Promise<Recovery | undefined>;
  redo(options?: WaitOptions): Promise<boolean>;
  async redo(given?: Detailed<WaitOptions>): Promise<Recovery | boolean | undefined> {
    const options = this.#outside('redo', given, REDO_OPTIONS);
    const report = await redo(this.#settings.heads, options);
    return options.details || options.dryRun ? report : report !== undefined;
  }

  /**
   * Undoes the kept commit `id` by a new commit, and gives that one's changes. If later commits have changed its files,
   * it fails with `EXACTFS_CHANGED`, whose `paths` has them all.
   */
  async revert(id: string, given?: Omit<TransactionOptions, 'join'>): Promise<Change[]> {
    const { heads, history } = this.#settings;
    const options = this.#outside('revert', given, { ...GC_OPTIONS, name: aCommitName });
    return revert(heads, checkId(id), { ...options, history });
  }

  /**
   * Deletes the objects that neither the files nor the history need, with those that killed hosts have left. It is safe
   * beside writers, readers and another `gc`, whatever their clocks say, and it may be killed at any point.
   */
  async gc(options?: GcOptions): Promise<GcReport> {
    return collectGarbage(this.#settings.heads, this.#waiting(checkOptions('store.gc', options, GC_OPTIONS)));
  }

  #waiting<Options extends WaitOptions>(options: Options): Options {
    return { ...options, timeout: options.timeout ?? this.#settings.timeout };
  }

  /** The checked options of a call that must not be part of a transaction. */
  #outside<Options extends WaitOptions>(
    call: string,
    given: Options | undefined,
    rules: OptionRules<Options>,
  ): Partial<Options> {
    const options = this.#waiting(checkOptions(`store.${call}`, given, rules));
    if (!enclosingScope(this.#settings)) return options;
    const path = this.#settings.heads.objects.url();
    const message = `a ${call} of ${quote(path)} cannot run inside its own transaction; throw to abort that`;
    throw new ExactFsError('EXACTFS_LOCK_DEADLOCK', message, { path });
  }
}

function checkId(id: unknown): string {
  if (!aCommitId.accepts(id)) throw invalidArgument('id', aCommitId.expected, id);
  return id as string;
}
