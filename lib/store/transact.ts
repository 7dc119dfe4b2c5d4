// The life of a transaction: lock, recover, run, commit or abort, release, call back.

import { type Edit, editsOf } from '../draft/edits.js';
import { baseReader } from '../draft/tree-reader.js';
import { checkFunction, ExactFsError, hasCode, messageOf, quote } from '../errors/errors.js';
import { checkOptions, type OptionRules, rule } from '../errors/options.js';
import { randomId } from '../io/hash.js';
import { realPath } from '../io/paths.js';
import { clock } from '../io/system.js';
import { channel } from '../stat/channels.js';
import { attempt, runAsync, runSync, type Task } from '../tasks/task.js';
import { begin, type Ending, report, runBody } from '../transaction/lifecycle.js';
import { join, openScopes, type Scope, type TransactionBody } from '../transaction/nesting.js';
import type { Operations } from '../transaction/operations.js';
import type { Transaction } from '../transaction/transaction.js';
import { Commit } from './apply/commit/commit.js';
import { maintain } from './apply/sweep.js';
import type { Workspace } from './apply/workspace.js';
import { DiskBase } from './disk-base.js';
import type { Step } from './journal/steps.js';
import { abortCommit, recoverFirst } from './restore.js';
import { withSession } from './session.js';
import { type StoreSettings, WAIT_OPTIONS, type WaitOptions } from './settings.js';

const LONGEST_NAME = 1000;

/** How one transaction is run. */
export interface TransactionOptions extends WaitOptions {
  /** What `exactfs inspect` and `onRecover` call it. */
  name?: string;
  /** Run the body, its generators and its validators, and give its result, but commit nothing. */
  dryRun?: boolean;
  /** With `false`, a call from inside another transaction of the store waits for that to end. Default: the store's. */
  join?: boolean;
}

const aName = rule(
  `a string of at most ${LONGEST_NAME} characters`,
  (name) => typeof name === 'string' && name.length <= LONGEST_NAME,
);
const TRANSACTION_OPTIONS: OptionRules<TransactionOptions> = { ...WAIT_OPTIONS, name: aName, dryRun: true, join: true };

/** The store of each transaction. */
const stores = new WeakMap<Transaction, StoreSettings>();

function publishCommit(
  space: Workspace,
  name: string | undefined,
  edits: readonly Edit[],
  steps: readonly Step[],
): void {
  if (!channel('exactfs:transaction').hasSubscribers) return;
  const files = new Map<string, string | undefined>();
  for (const step of steps) {
    if (step.do === 'move') files.set(space.pathOf(step.from), undefined);
    if (step.do !== 'chmod') files.set(space.pathOf(step.path), step.do === 'write' ? step.new?.sha256 : undefined);
  }
  // A folder or a symlink stands for files that no list could name.
  const isListed = edits.every(({ node, do: what }) => node.kind === 'file' || what === 'mkdir' || what === 'enter');
  space.publish({ name, outcome: 'commit', files: isListed ? files : undefined });
}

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

function* backUp(commit: Commit, names: readonly string[], operations: Operations): Task<void> {
  yield* operations.vital('a backup', commit.protect(yield* commit.external.find(names)));
}

function* runLocked<T>(
  space: Workspace,
  outer: readonly Scope[],
  body: TransactionBody<T>,
  { name, signal, dryRun = false }: TransactionOptions,
): Task<Ending<T>> {
  const { settings, journal } = space;
  yield* recoverFirst(space);
  const id = randomId().slice(-16);
  const { locks, protocol, staleAfter, lease, history } = settings;
  const locking = { locks, protocol, staleAfter, leased: lease && (true as const) };
  yield* space.verifyLocksIfDue();
  const home = JSON.stringify(space.home) === JSON.stringify(journal.state.home) ? undefined : space.home;
  yield* journal.begin({ is: 'begin', id, name, time: Math.max(0, Math.floor(clock.wall())), locking, home }, dryRun);

  const base = new DiskBase(space, id);
  const commit = new Commit(space, id);
  const host = {
    root: settings.root,
    checkAmbig: settings.checkAmbig ?? false,
    before: baseReader(base),
    backUp: backUp.bind(null, commit),
  };
  const scope = begin(base, host, { outer, isDryRun: dryRun, signal });
  const { tr, draft, operations } = scope;
  stores.set(tr, settings);
  let state: Ending<T>;
  try {
    const value = yield* runBody(scope, body);
    signal?.throwIfAborted();
    const edits = dryRun ? undefined : editsOf(draft.overlay.top, id);
    const steps = edits ? yield* commit.run(edits, base.hasTemps) : [];
    // With nothing to undo, it takes no place in the history.
    if (steps.length === 0) yield* abortCommit(space, commit, base.hasTemps, edits && history);
    if (edits) {
      operations.ending = 'committed';
      publishCommit(space, name, edits.edits, steps);
    } else space.publish({ name, outcome: 'abort' });
    state = { is: dryRun ? 'tried' : 'committed', tr, value };
  } catch (error) {
    operations.ending = 'aborted';
    yield* operations.close();
    const undone = yield* attempt(abortCommit(space, commit, true));
    space.publish({ name, outcome: 'abort' });
    if (!undone.ok) return { is: 'aborted', tr, error: abortFailed(space, error, undone.error) };
    state = { is: 'aborted', tr, error };
  }
  // The journal is good as it is, and the next transaction tries again.
  if (!dryRun) yield* attempt(maintain(space));
  return state;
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
function checkJoinable({ tr, isDryRun }: Scope, inner: StoreSettings, { dryRun }: TransactionOptions): void {
  const outer = stores.get(tr) as StoreSettings;
  if (dryRun && !isDryRun) {
    const message = `a dry run of ${quote(inner.root)} cannot join the transaction around it, which would commit its changes`;
    throw new ExactFsError('EXACTFS_INVALID_ARGUMENT', message, { path: inner.root });
  }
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
  const options = checkOptions('store.transaction', given, TRANSACTION_OPTIONS);
  const progress: { ending: Ending<T> } = { ending: { is: 'not begun' } };
  const { timeout, signal, dryRun } = options;
  const released = yield* attempt(
    withSession(settings, { timeout, signal, dryRun }, (space) =>
      keepEnding(progress, runLocked(space, outer, body, options)),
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
