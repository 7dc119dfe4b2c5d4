// The life of a transaction: lock, recover, run, commit or abort, release, call back.

import type { Draft } from '../draft/draft.js';
import { checkFunction, ExactFsError, hasCode, messageOf, quote } from '../errors/errors.js';
import { checkOptions } from '../errors/options.js';
import { warn } from '../errors/report.js';
import { randomId } from '../io/hash.js';
import { realPath } from '../io/paths.js';
import { clock } from '../io/system.js';
import { attempt, runAsync, runSync, type Task } from '../tasks/task.js';
import type { Displaced } from '../transaction/hooks.js';
import { begin, type Ending, report, runBody } from '../transaction/lifecycle.js';
import { join, openScopes, type Scope, type TransactionBody } from '../transaction/nesting.js';
import { checkDryRunJoins, TRANSACTION_OPTIONS } from '../transaction/options.js';
import type { Transaction } from '../transaction/transaction.js';
import { maintain } from './apply/sweep.js';
import { savedIn } from './apply/undo/saved.js';
import type { Workspace } from './apply/workspace.js';
import type { Header } from './journal/state.js';
import { recoverFirst } from './restore.js';
import { type Leftovers, RunningTransaction } from './running.js';
import { withSession } from './session.js';
import type { StoreSettings, WaitOptions } from './settings.js';

/** How one transaction is run. */
export interface TransactionOptions extends WaitOptions {
  /** What `exactfs inspect` and `onRecover` call it. */
  name?: string;
  /** Run the body, its generators and its validators, and give its result, but commit nothing. */
  dryRun?: boolean;
  /** With `false`, a call from inside another transaction of the store waits for that to end. Default: the store's. */
  join?: boolean;
}

/** The store of each transaction. */
const stores = new WeakMap<Transaction, StoreSettings>();

function abortFailed(space: Workspace, error: unknown, second: unknown): unknown {
  if (hasCode(error, 'EXACTFS_LOCK_LOST')) return error;
  const message =
    `the transaction failed (${messageOf(error)}), and so did undoing it (${messageOf(second)}). What is needed to ` +
    `finish is kept in ${quote(space.state.path)}: remove the cause, then call recover() or run a transaction`;
  return new ExactFsError('EXACTFS_ABORT_FAILED', message, {
    path: space.root,
    cause: error,
    errors: [error, second],
  });
}

/** A transaction that the store fills itself. */
export interface Errand<T> {
  readonly name?: string;
  /** The commit whose id, name and time it takes. */
  readonly again?: Header;
  fill(draft: Draft): Task<T>;
}

/** What a transaction is to do, once the store has been recovered. */
type Work<T> = TransactionBody<T> | { choose(space: Workspace): Task<Errand<T>> };

/** Says where an abort has put what it displaced: on the error, to the callbacks, or else in a warning. */
function tell<T>(
  space: Workspace,
  id: string,
  ending: Ending<T>,
  { saved, unrestored }: Leftovers,
  isExpected: boolean,
): Ending<T> {
  if (ending.is === 'not begun' || saved.length + unrestored.length === 0) return ending;
  const displaced = saved.length > 0 ? { saved, savedIn: savedIn(space.state, id, saved) } : undefined;
  const isOnError = ending.is === 'aborted' && displaced && noteSaved(ending.error, displaced);
  const isTold = isExpected && (isOnError || ending.tr.hooks.afterAbort.some((callback) => callback.length > 0));
  const notes = [
    ...(isTold
      ? []
      : saved.length > 3
        ? [`kept ${saved.length} files in ${quote(displaced?.savedIn as string)}`]
        : saved.map((path) => `kept ${quote(path)}`)),
    ...unrestored.map(({ path, reason }) => `could not restore ${quote(path)}, since ${reason}`),
  ];
  const what = ending.is === 'aborted' ? 'an abort' : 'a dry run';
  if (notes.length > 0) warn(`${what} undid another program's changes, and ${notes.join(', ')}`);
  return { ...ending, displaced };
}

/** Gives whether the error could take it. One that has passed through another store's transaction keeps that one's too. */
function noteSaved(error: unknown, { saved, savedIn }: Displaced): boolean {
  if (typeof error !== 'object' || error === null) return false;
  const earlier = Reflect.get(error, 'saved') ?? [];
  return (
    Array.isArray(earlier) &&
    Reflect.set(error, 'saved', [...earlier, ...saved]) &&
    Reflect.set(error, 'savedIn', savedIn)
  );
}

function* runLocked<T>(
  space: Workspace,
  outer: readonly Scope[],
  work: Work<T>,
  options: TransactionOptions,
): Task<Ending<T>> {
  const { settings, journal } = space;
  const { signal, dryRun = false } = options;
  yield* recoverFirst(space);
  const errand = typeof work === 'function' ? undefined : yield* work.choose(space);
  const fresh = {
    id: randomId().slice(-16),
    name: errand?.name ?? options.name,
    time: Math.max(0, Math.floor(clock.wall())),
  };
  const { id, name, time } = errand?.again ?? fresh;
  const { locks, protocol, staleAfter, lease } = settings;
  const locking = { locks, protocol, staleAfter, leased: lease && (true as const) };
  yield* space.verifyLocksIfDue();
  const home = JSON.stringify(space.home) === JSON.stringify(journal.state.home) ? undefined : space.home;
  yield* journal.begin({ is: 'begin', id, name, time, locking, home }, dryRun);

  const running = new RunningTransaction(space, id);
  const scope = begin(running.base, running, { outer, isDryRun: dryRun, signal });
  const { tr, draft, operations } = scope;
  const body = errand
    ? () => (operations.isSync ? runSync : runAsync)(errand.fill(draft))
    : (work as TransactionBody<T>);
  stores.set(tr, settings);
  let ending: Ending<T>;
  try {
    const value = yield* runBody(scope, body);
    signal?.throwIfAborted();
    if (!dryRun) {
      yield* running.commit(draft, name);
      operations.ending = 'committed';
    }
    ending = { is: dryRun ? 'tried' : 'committed', tr, value };
  } catch (error) {
    operations.ending = 'aborted';
    yield* operations.close();
    ending = { is: 'aborted', tr, error };
  }
  if (ending.is !== 'committed') {
    const undone = yield* attempt(running.abort(ending.is === 'aborted' || running.base.hasTemps));
    space.publish({ name, outcome: 'abort' });
    const cause = ending.is === 'aborted' ? ending.error : 'it was a dry run';
    ending = undone.ok
      ? tell(space, id, ending, undone.value, running.programs.guard.wasUsed)
      : { is: 'aborted', tr, error: abortFailed(space, cause, undone.error) };
  }
  yield* running.leave(dryRun);
  // The journal is good as it is, and the next transaction tries again.
  if (!dryRun && !journal.state.unfinished) yield* attempt(maintain(space));
  return ending;
}

/** A nested call needs its answer before it returns, and asks the disk only if two paths are spelt differently. */
const isSamePath = (a: string, b: string): boolean => a === b || runSync(realPath(a)) === runSync(realPath(b));

/** The open transaction, of this store under any of its names, that the caller is taken to be inside of. */
export function enclosingScope(settings: StoreSettings, mayJoin: boolean = settings.join ?? true): Scope | undefined {
  return (mayJoin ? openScopes() : []).find(({ tr }) => {
    const outer = stores.get(tr);
    return outer && isSamePath(outer.state.path, settings.state.path);
  });
}

/** Throws unless the outer transaction gives all that the inner one's store was opened to have. */
function checkJoinable(scope: Scope, inner: StoreSettings, options: TransactionOptions): void {
  const outer = stores.get(scope.tr) as StoreSettings;
  checkDryRunJoins(scope, inner.root, options);
  const lacks =
    (!isSamePath(outer.root, inner.root) && 'the same root') ||
    (inner.locks.some((lock) => !outer.locks.includes(lock)) && 'its locks') ||
    (inner.xattrs && !outer.xattrs && '`xattrs`') ||
    (inner.lease && inner.lease !== outer.lease && 'its lease');
  if (!lacks) return;
  const message = `a transaction of ${quote(inner.root)} cannot join the one around it, which does not have ${lacks}; open both stores alike`;
  throw new ExactFsError('EXACTFS_INVALID_ARGUMENT', message, { path: inner.root });
}

/** A joined call's `signal` still stops it from beginning. */
function joinTo<T>(
  scope: Scope,
  settings: StoreSettings,
  body: TransactionBody<T>,
  given?: TransactionOptions,
): Task<T> {
  return join(scope, body, () => {
    const options = checkOptions('store.transaction', given, TRANSACTION_OPTIONS);
    checkJoinable(scope, settings, options);
    options.signal?.throwIfAborted();
  });
}

function* transacting<T>(
  settings: StoreSettings,
  outer: readonly Scope[],
  body: TransactionBody<T>,
  given?: TransactionOptions,
): Task<T> {
  checkFunction('the body of a transaction', body);
  return yield* perform(settings, outer, body, checkOptions('store.transaction', given, TRANSACTION_OPTIONS));
}

export function runErrand<T>(
  settings: StoreSettings,
  options: TransactionOptions,
  choose: (space: Workspace) => Task<Errand<T>>,
): Task<T> {
  return perform(settings, [], { choose }, options);
}

function* perform<T>(
  settings: StoreSettings,
  outer: readonly Scope[],
  work: Work<T>,
  options: TransactionOptions,
): Task<T> {
  const progress: { ending: Ending<T> } = { ending: { is: 'not begun' } };
  const { timeout, signal, dryRun } = options;
  const released = yield* attempt(
    withSession(settings, { timeout, signal, dryRun }, (space) =>
      keepEnding(progress, runLocked(space, outer, work, options)),
    ),
  );
  return yield* report(settings.root, progress.ending, released);
}

/** So that it outlives a failure to release the locks. */
function* keepEnding<T>(progress: { ending: Ending<T> }, task: Task<Ending<T>>): Task<void> {
  progress.ending = yield* task;
}

export function transact<T>(
  settings: StoreSettings,
  body: TransactionBody<T>,
  options?: TransactionOptions,
): Promise<T> {
  const scope = enclosingScope(settings, options?.join);
  return scope
    ? scope.operations.start([], joinTo(scope, settings, body, options), true)
    : runAsync(transacting(settings, openScopes(), body, options));
}

export function transactSync<T>(settings: StoreSettings, body: TransactionBody<T>, options?: TransactionOptions): T {
  const scope = enclosingScope(settings, options?.join);
  return runSync(scope ? joinTo(scope, settings, body, options) : transacting(settings, openScopes(), body, options));
}
