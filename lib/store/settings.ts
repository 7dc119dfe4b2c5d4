import { resolve, sep } from 'node:path';
import { checkXattrs } from '../atomic/xattrs.js';
import type { Change } from '../draft/changes.js';
import { checkFunction, invalidArgument } from '../errors/errors.js';
import { aDuration, anInteger, aSignal, checkOptions, type OptionRules, oneOf } from '../errors/options.js';
import { checkFsync, type FsyncMode } from '../io/folders.js';
import { absolute, isInside, type PathLike, toPath } from '../io/paths.js';
import { host } from '../io/system.js';
import { checkLockOptions, type LockOptions } from '../lock/lock.js';
import { checkName } from '../paths/inside.js';
import { StateFolder } from './journal/state-folder.js';

/** How long one call waits for the store. */
export type WaitOptions = Pick<LockOptions, 'timeout' | 'signal'>;

export const WAIT_OPTIONS: OptionRules<WaitOptions> = { timeout: aDuration, signal: aSignal };

/** Something that could not be put back as it was. */
export interface Unrestored {
  /** Relative to the root. */
  readonly path: string;
  /** The cause, in words. */
  readonly reason: string;
}

/** A transaction that was undone. */
export interface Recovery {
  /** `recovery` if it had been interrupted; `rollback` if it had committed, and was rolled back. */
  readonly kind: 'recovery' | 'rollback';
  /** Its id, as in the history. */
  readonly id: string;
  /** The name that it was given. */
  readonly name: string | undefined;
  /** The files that it had begun to change, relative to the root. */
  readonly files: readonly string[];
  /** What it did, or was about to do, to each. */
  readonly changes: readonly Change[];
  /** If anything was in the way that the transaction had not written: the absolute paths that it has now. */
  readonly saved?: readonly string[];
  /** The folder that holds `saved`. It stays until you remove it. */
  readonly savedIn?: string;
  /** What is not as it was, if anything. A backup that could not be put back is among `saved`. */
  readonly unrestored?: readonly Unrestored[];
}

/** How a {@link FileStore} is opened. */
export interface FileStoreOptions extends Omit<LockOptions, 'signal'> {
  /** Locks that other programs honour, relative to the root, in the order to take them. */
  locks?: readonly string[];
  /** `true` (the default) survives a power cut. `'file'` and `false` survive a kill only. */
  fsync?: FsyncMode;
  /** The default for every change. Default: `false`. */
  checkAmbig?: boolean;
  /** A folder for the store alone, absolute or relative to the root. Default: `.exactfs`. */
  stateDir?: PathLike;
  /** A `LeaseState`, held during every transaction, rollback and recovery. The Sync forms of those then refuse. */
  lease?: { withLease<T>(fn: () => Promise<T>): Promise<T> };
  /** How many commits are kept to be rolled back. Default: the number that a writer last gave, and at least 1. */
  history?: number;
  /**
   * With `false`, every transaction commits by itself, also one that starts in the async context of another. Choose it
   * if a job queue may run one caller's work in another's context. Never await such a call inside a body. Default: `true`.
   */
  join?: boolean;
  /** What a recovery does about changes that others have made since the crash: `'refuse'` (the default) or `'save'`. */
  onConflict?: 'refuse' | 'save';
  /** A replaced file keeps its ACL and extended attributes. It needs the package `@napi-rs/xattr`. */
  xattrs?: boolean;
  /**
   * Undoing this object's transactions, whoever does it, gives files their old mtimes back. For photos and the like; a
   * build tool may miss such a change. Default: `false`, which gives them the present time.
   */
  keepTimes?: boolean;
  /** Called, with the locks held, after a recovery, and after a rollback that has saved or left something. */
  onRecover?: (recovery: Recovery) => unknown;
}

const STORE_OPTIONS: OptionRules<FileStoreOptions> = {
  ...{ locks: true, protocol: true, staleAfter: true, timeout: true, fsync: true, checkAmbig: true, stateDir: true },
  ...{
    lease: true,
    history: anInteger(0),
    onConflict: oneOf('refuse', 'save'),
    xattrs: true,
    keepTimes: true,
    onRecover: true,
    join: true,
  },
};

export interface StoreSettings extends Omit<FileStoreOptions, 'stateDir'> {
  readonly root: string;
  readonly state: StateFolder;
  readonly locks: readonly string[];
  readonly fsync: FsyncMode;
  readonly protocol: 'owner' | 'heartbeat';
}

export function storeSettings(given: PathLike, options: FileStoreOptions): StoreSettings {
  const root = absolute(toPath(given, 'root'));
  const stateDir = absolute(toPath(options.stateDir ?? '.exactfs', 'stateDir'), root);
  if (isInside(resolve(stateDir), resolve(root)))
    throw invalidArgument('stateDir', 'a folder that does not hold the root', stateDir);
  checkLockOptions(options);
  checkOptions('new FileStore', options, STORE_OPTIONS);
  if (options.xattrs && host.platform !== 'win32') checkXattrs();
  if (options.lease) checkFunction('lease.withLease', options.lease.withLease);
  if (options.onRecover) checkFunction('onRecover', options.onRecover);
  const state = new StateFolder(root, stateDir);
  const names = options.locks ?? [];
  if (!Array.isArray(names) || names.some((name) => checkName(name) === '.')) {
    throw invalidArgument('locks', 'an array of paths relative to the root', names);
  }
  const locks = [...new Set(names.map((name) => checkName(name).replaceAll(sep, '/').replace(/\/$/, '')))].filter(
    (name) => resolve(root, name) !== resolve(state.lock),
  );
  return { ...options, root, state, locks, fsync: checkFsync(options.fsync), protocol: options.protocol ?? 'owner' };
}
