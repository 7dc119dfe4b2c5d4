// Which transactions the running code is inside of.

import type { AsyncLocalStorage } from 'node:async_hooks';
import { isSync, runAsync, settle, type Task } from '../tasks/task.js';
import type { Operations } from './operations.js';
import type { Transaction } from './transaction.js';

export type TransactionBody<T> = (tr: Transaction) => T | PromiseLike<T>;

export interface Scope {
  readonly tr: Transaction;
  readonly operations: Operations;
  readonly isDryRun: boolean;
  /** The keys of the write whose source is running. */
  readonly feeding: readonly string[];
  readonly level: Level;
}

/** One body, of a transaction or of one that has joined it. The transactions that it starts run one after another. */
export interface Level {
  /** Settles when the last of them has ended. Missing while none runs. */
  queue?: Promise<void>;
  hasEnded?: boolean;
}

let storage: AsyncLocalStorage<readonly Scope[]> | undefined;
let users = 0;

export function openScopes(): readonly Scope[] {
  return storage?.getStore()?.filter(({ operations, level }) => operations.isOpen && !level.hasEnded) ?? [];
}

export function inScopes<T>(scopes: readonly Scope[], callback: () => T): T {
  storage ??= new (process.getBuiltinModule('node:async_hooks').AsyncLocalStorage)();
  return storage.run(scopes, callback);
}

/** Tracking async context slows every promise in the process, so it is on only while some `task` runs. */
export function* trackingScopes<T>(task: Task<T>): Task<T> {
  users++;
  try {
    return yield* task;
  } finally {
    if (--users === 0) storage?.disable();
  }
}

function* runJoined<T>(
  scope: Scope,
  outer: readonly Scope[],
  earlier: Promise<void> | undefined,
  level: Level,
  body: TransactionBody<T>,
): Task<T> {
  if (earlier) yield* settle(earlier);
  scope.operations.checkOpen();
  return yield* settle(inScopes([{ ...scope, level }, ...outer], () => body(scope.tr)));
}

function* lastOf(level: Level): Task<void> {
  while (level.queue) yield* settle(level.queue);
}

/**
 * Runs `body` as part of the transaction of `scope`, once the transactions that were started before it by the same body
 * have ended. Otherwise two that read a file and write it back would lose one change. A sync one cannot wait.
 */
function* joining<T>(scope: Scope, outer: readonly Scope[], body: TransactionBody<T>, check: () => void): Task<T> {
  check();
  const level: Level = {};
  if (scope.operations.isSync || (yield* isSync())) return yield* runJoined(scope, outer, undefined, scope.level, body);
  const parent = scope.level;
  const earlier = parent.queue;
  let release!: () => void;
  const ended = new Promise<void>((resolve) => {
    release = resolve;
  });
  parent.queue = ended;
  try {
    return yield* runJoined(scope, outer, earlier, level, body);
  } finally {
    // What it has started and not awaited still comes before its next sibling.
    void runAsync(lastOf(level)).then(() => {
      level.hasEnded = true;
      if (parent.queue === ended) parent.queue = undefined;
      release();
    });
  }
}

/** Joins the transaction of `scope`, unless `check` throws. Any failure aborts that transaction too. */
export function join<T>(scope: Scope, body: TransactionBody<T>, check: () => void): Task<T> {
  return scope.operations.vital('a transaction nested in it', joining(scope, openScopes(), body, check));
}
