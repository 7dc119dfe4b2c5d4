import { WRITE_OPTIONS, type WriteOptions, writeSettings } from '../../atomic/options.js';
import { awaitedByStream, lastCall, streamsAhead } from '../../atomic/write-order.js';
import { checkFunction } from '../../errors/errors.js';
import { checkOptions, type OptionRules } from '../../errors/options.js';
import { absolute, type PathLike, toPath } from '../../io/paths.js';
import { clock } from '../../io/system.js';
import { isAwaitedBy } from '../../tasks/awaiters.js';
import { waitFor } from '../../tasks/concurrent.js';
import type { Data, SyncData } from '../../tasks/data.js';
import { inSyncTask, type Outcome, runAsync, runSync, settle, type Task, unwrap } from '../../tasks/task.js';
import { LOCK_RULES, type LockOptions } from '../lock.js';
import { settleBehindLock } from '../wait/deadlock.js';
import { UpdateBatch } from './batch.js';
import type { Update, UpdateCallback, UpdateSettings } from './round.js';

/** How {@link updateFile} locks and writes. */
export interface UpdateOptions extends WriteOptions, LockOptions {
  /** The lock to hold. Default: the file's path (after symlinks) plus `.lock`, as with proper-lockfile. */
  lockPath?: PathLike;
}

export const UPDATE_OPTIONS: OptionRules<UpdateOptions> = { ...WRITE_OPTIONS, ...LOCK_RULES, lockPath: true };

function isPlain(value: unknown): value is Record<string, unknown> {
  return value?.constructor === Object;
}

/** For settings, where the same code has made both, so that they have the same keys. */
function hasSameValues(a: unknown, b: unknown): boolean {
  if (a === b) return true;
  if (!isPlain(a) || !isPlain(b)) return false;
  for (const key in a) if (!hasSameValues(a[key], b[key])) return false;
  return true;
}

/** Joins the updates that were called just before, if they are still waiting and have the same options. */
function enqueue(job: UpdateSettings, update: Update): UpdateBatch {
  const last = lastCall(job.path)?.updater;
  if (
    last instanceof UpdateBatch &&
    !job.settings.tmpfileCreated &&
    !job.settings.flag &&
    hasSameValues(last.job, job)
  ) {
    // The callback must see its own caller's AsyncLocalStorage, and not that of the batch's first.
    const context = new (process.getBuiltinModule('node:async_hooks').AsyncResource)('exactfs');
    const { change } = update;
    update.change = (current) => context.runInAsyncScope(change, undefined, current);
    if (last.add(update)) return last;
  }
  const batch = new UpdateBatch(job, update, true);
  void runAsync(batch.run());
  return batch;
}

function* hasEnded(ended: Promise<Outcome<void>>, milliseconds: number): Task<boolean> {
  return (yield* settle(waitFor(ended, undefined, milliseconds))) !== undefined;
}

/** {@link updateFile} as a task, for options that have been checked. */
export function* updating(given: PathLike, change: UpdateCallback, options: UpdateOptions = {}): Task<void> {
  checkFunction('change', change);
  const settings = writeSettings(options);
  const shown = toPath(given);
  const { protocol, timeout, signal, staleAfter } = options;
  const lockPath =
    options.lockPath === undefined || options.lockPath === null ? undefined : toPath(options.lockPath, 'lockPath');
  const job = { path: absolute(shown), shown, settings, locking: { protocol, timeout, signal, staleAfter }, lockPath };
  const update: Update = { change, called: clock.monotonic(), end: unwrap };
  if (inSyncTask()) return yield* new UpdateBatch(job, update, false).run();
  const ended = new Promise<Outcome<void>>((end) => {
    update.end = end;
  });
  const streams = streamsAhead(job.path);
  const batch = enqueue(job, update);
  const withdraw = (): boolean => batch.withdraw(update);
  if (streams && (yield* isAwaitedBy(streams, (pause) => hasEnded(ended, pause))) && withdraw())
    throw awaitedByStream(shown);
  unwrap(yield* settleBehindLock(ended, () => batch.lockPath(), withdraw));
}

function* updateChecked(path: PathLike, change: UpdateCallback, options: UpdateOptions | undefined): Task<void> {
  yield* updating(path, change, checkOptions('updateFile', options, UPDATE_OPTIONS));
}

/**
 * Locks a file, reads it, and atomically writes what `change` returns, so that no process's update is lost. `change`
 * gets `undefined` if there is no file yet. If it returns `undefined` or throws, nothing is written. If someone saves the
 * file meanwhile without taking the lock, their bytes stay, and the call fails with `EXACTFS_CHANGED`.
 */
export function updateFile(
  path: PathLike,
  change: (current: Buffer | undefined) => Data | undefined | PromiseLike<Data | undefined>,
  options?: UpdateOptions,
): Promise<void> {
  return runAsync(updateChecked(path, change, options));
}

/** The sync twin of {@link updateFile}. */
export function updateFileSync(
  path: PathLike,
  change: (current: Buffer | undefined) => SyncData | undefined,
  options?: UpdateOptions,
): void {
  runSync(updateChecked(path, change, options));
}
