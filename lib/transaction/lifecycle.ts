// What every store does with a transaction: run its body over a fresh draft, and at the end call back and answer.
import type { Base } from '../draft/base.js';
import { Draft } from '../draft/draft.js';
import { ExactFsError, markCommitted, messageOf, quote } from '../errors/errors.js';
import { warn } from '../errors/report.js';
import { attempt, inSyncTask, type Outcome, settle, type Task, unwrap } from '../tasks/task.js';
import type { Displaced } from './hooks.js';
import { inScopes, leaveScopes, NestingLevel, openScopes, type Scope, type TransactionBody } from './nesting.js';
import { Operations } from './operations.js';
import { Transaction, type TransactionHost } from './transaction.js';

/** How far a transaction has come. A dry run ends as `tried`. */
export type Ending<T> =
  | { readonly is: 'not begun' }
  | ({ readonly tr: Transaction; readonly displaced?: Displaced } & (
      | { readonly is: 'aborted'; readonly error: unknown }
      | { readonly is: 'committed' | 'tried'; readonly value: T }
    ));

interface Opening {
  /** The transactions that the caller is inside of. */
  readonly outer: readonly Scope[];
  readonly isDryRun: boolean;
  readonly signal: AbortSignal | undefined;
}

/** A new `tr` over `base`. Call it inside the task that will run the body. */
export function begin(
  base: Base,
  host: TransactionHost,
  { outer, isDryRun, signal }: Opening,
): Scope & { draft: Draft } {
  const own = (): Scope | undefined => openScopes().find((each) => each.tr === scope.tr);
  const operations = new Operations(
    inSyncTask(),
    {
      inside: (callback, feeding) =>
        inScopes(feeding ? [{ ...(own() ?? scope), feeding }, ...openScopes()] : [scope, ...outer], callback),
      feeding: () => own()?.feeding ?? [],
      refuseSync: host.refuseSync,
    },
    signal,
  );
  const draft = new Draft(base);
  const scope: Scope = {
    tr: new Transaction(draft, operations, host),
    operations,
    isDryRun,
    feeding: [],
    level: new NestingLevel(),
    chains: new Set(),
  };
  return { ...scope, draft };
}

function* runWithHooks<T>({ tr, operations }: Scope, body: TransactionBody<T>): Task<T> {
  const value = yield* settle(operations.inside(() => body(tr)));
  yield* tr.hooks.conclude();
  return value;
}

/** Runs the body, its generators and its validators. Afterwards the draft changes no more. */
export function* runBody<T>(scope: Scope, body: TransactionBody<T>): Task<T> {
  const outcome = yield* attempt(runWithHooks(scope, body));
  if (outcome.ok) scope.operations.ending = scope.isDryRun ? 'ended its dry run' : 'begun to commit';
  yield* scope.operations.close();
  leaveScopes(scope);
  return unwrap(outcome);
}

function* callAll(callbacks: readonly ((displaced?: Displaced) => unknown)[], displaced?: Displaced): Task<unknown[]> {
  const errors: unknown[] = [];
  for (const callback of callbacks) {
    try {
      yield* settle(displaced ? callback(displaced) : callback());
    } catch (error) {
      errors.push(error);
    }
  }
  return errors;
}

/** Calls back, and gives what the caller is to get. `released` is how giving up the lease and the locks went. */
export function* report<T>(root: string, state: Ending<T>, released: Outcome<void>): Task<T> {
  const errors = released.ok ? [] : [released.error];
  if (state.is === 'not begun') throw errors[0];
  if (state.is !== 'committed') {
    // The caller is owed their own error, so any others can only be warned of.
    for (const error of [...errors, ...(yield* callAll(state.tr.hooks.afterAbort, state.displaced))]) {
      warn(`after a transaction in ${quote(root)} was aborted: ${messageOf(error)}`);
    }
    if (state.is === 'aborted') throw state.error;
    return state.value;
  }
  errors.push(...(yield* callAll(state.tr.hooks.afterCommit)));
  if (errors.length === 0) return state.value;
  const message = `the transaction has committed, and must not be run again; but afterwards: ${messageOf(errors[0])}`;
  throw markCommitted(new ExactFsError('EXACTFS_AFTER_COMMIT', message, { path: root, cause: errors[0], errors }));
}
