// Which transactions the running code is inside of.

import { AsyncContext } from '../tasks/async-context.js';
import { KeyedQueue } from '../tasks/keyed-queue.js';
import { immediately, inSyncTask, runAsync, settle, type Task } from '../tasks/task.js';
import type { Operations } from './operations.js';
import type { Transaction } from './transaction.js';

export type TransactionBody<T> = (tr: Transaction) => T | PromiseLike<T>;

export interface Scope {
  readonly tr: Transaction;
  readonly operations: Operations;
  readonly isDryRun: boolean;
  /** The keys of the write whose source is running. */
  readonly feeding: readonly string[];
  readonly level: NestingLevel;
  /** The lists of scopes that it has been part of. */
  readonly chains: Set<readonly Scope[]>;
}

/** One body, of a transaction or of one that has joined it. The transactions that it starts run one after another. */
export class NestingLevel extends KeyedQueue {
  hasEnded = false;
}

const IN_ORDER = [''];
const context = new AsyncContext<readonly Scope[]>();

/** The innermost comes first. */
export function openScopes(): readonly Scope[] {
  return context.current?.filter(({ operations, level }) => operations.isOpen && !level.hasEnded) ?? [];
}

export function inScopes<T>(scopes: readonly Scope[], callback: () => T): T {
  for (const { chains } of scopes) chains.add(scopes);
  return context.enter(scopes, callback);
}

/** For a transaction that has closed. What it started may still be inside another, which is open. */
export function leaveScopes({ chains }: Scope): void {
  for (const chain of chains) if (!chain.some(({ operations }) => operations.isOpen)) context.leave(chain);
}

function runJoined<T>(scope: Scope, outer: readonly Scope[], body: TransactionBody<T>): Task<T> {
  scope.operations.checkOpen();
  return settle(inScopes([scope, ...outer], () => body(scope.tr)));
}

function* end(level: NestingLevel): Task<void> {
  while (level.before(IN_ORDER).length > 0) yield* settle(level.run(IN_ORDER, immediately(Boolean)));
  level.hasEnded = true;
}

/**
 * Runs `body` as part of the transaction of `scope`, once the transactions that were started before it by the same body
 * have ended. Otherwise two that read a file and write it back would lose one change. A sync one cannot wait.
 */
function* joining<T>(scope: Scope, outer: readonly Scope[], body: TransactionBody<T>, check: () => void): Task<T> {
  check();
  if (scope.operations.isSync || inSyncTask()) return yield* runJoined(scope, outer, body);
  const [turn, level] = [scope.level.join(IN_ORDER), new NestingLevel()];
  try {
    yield* turn.wait();
    return yield* runJoined({ ...scope, level }, outer, body);
  } finally {
    // What it has started and not awaited still comes before its next sibling.
    void runAsync(end(level)).then(() => turn.leave());
  }
}

/** Joins the transaction of `scope`, unless `check` throws. Any failure aborts that transaction too. */
export function join<T>(scope: Scope, body: TransactionBody<T>, check: () => void): Task<T> {
  return scope.operations.vital('a transaction nested in it', joining(scope, openScopes(), body, check));
}
