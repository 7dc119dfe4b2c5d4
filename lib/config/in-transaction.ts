// A settings file as a transaction of either store has it.
import { isAbsolute, sep } from 'node:path';
import { ExactFsError, invalidArgument, quote } from '../errors/errors.js';
import { realPath } from '../io/paths.js';
import { DEFAULT_TIMEOUT } from '../lock/wait/contender.js';
import { nameInside } from '../paths/inside.js';
import { KeyedQueue } from '../tasks/keyed-queue.js';
import { inSyncTask, runSync, settle, type Task } from '../tasks/task.js';
import type { Transaction } from '../transaction/transaction.js';
import type { ConfigTransaction, ConfigUpdateOptions } from './types.js';

/** Orders the calls on each file of a transaction. */
const queues = new WeakMap<ConfigTransaction, KeyedQueue>();

export class TransactionFile {
  /** What `origin` calls it. */
  readonly shown: string;
  readonly #tr: Transaction;
  readonly #name: string;
  /** The same for all names of one file. */
  readonly #key: string;

  private constructor(tr: ConfigTransaction, name: string, key: string, shown: string) {
    this.#tr = tr as Transaction;
    this.#name = name;
    this.#key = key;
    this.shown = shown;
  }

  /**
   * `undefined` if the file is not in the store. `path` is the absolute form of `given`. A store on S3 has no folder,
   * so there a relative path is a name from its root, and an absolute one is a local file.
   */
  static find(tr: ConfigTransaction, given: string, path: string): TransactionFile | undefined {
    if (typeof tr?.read !== 'function' || typeof tr.write !== 'function') {
      throw invalidArgument('transaction', 'the `tr` that a transaction gives its body', tr);
    }
    const { root } = tr as Transaction;
    if (root === undefined) {
      const name = given.replaceAll(sep, '/');
      return isAbsolute(given) ? undefined : new TransactionFile(tr, name, path, name);
    }
    // Not awaited, so that calls keep their order.
    const real = runSync(realPath(path));
    const name = nameInside(runSync(realPath(root)), real);
    // The transaction may have changed a symlink on the way, so the name is left as it was given where it can be.
    return name === undefined ? undefined : new TransactionFile(tr, nameInside(root, path) ?? name, real, path);
  }

  *read(): Task<Buffer | undefined> {
    return inSyncTask() ? this.#tr.readSync(this.#name) : yield* settle(this.#tr.read(this.#name));
  }

  /** Runs `work` after the calls on this file that were made before it. */
  *inTurn<T>(work: Task<T>, { timeout = DEFAULT_TIMEOUT, signal }: ConfigUpdateOptions): Task<T> {
    const queue = queues.get(this.#tr) ?? new KeyedQueue();
    queues.set(this.#tr, queue);
    if (inSyncTask() && queue.before([this.#key]).length > 0) {
      const message = `a Sync call cannot wait for an async call on ${quote(this.shown)} in its transaction; await that first`;
      throw new ExactFsError('EXACTFS_NOT_SYNC', message, { path: this.shown });
    }
    const turn = queue.join([this.#key]);
    try {
      if (yield* turn.wait(signal, timeout)) return yield* work;
      const message = `an earlier update of ${quote(this.shown)} in this transaction has not ended; its callback must not wait for another`;
      throw new ExactFsError('EXACTFS_LOCK_TIMEOUT', message, { path: this.shown });
    } finally {
      turn.leave();
    }
  }

  /** Replaces `old`, unless other code has written the file in this transaction meanwhile. */
  *replace(old: Buffer | undefined, bytes: Buffer, { mode, checkAmbig, signal }: ConfigUpdateOptions): Task<void> {
    const now = yield* this.read();
    if (now && old ? !now.equals(old) : now !== old) {
      const message = `${quote(this.shown)} was written by other code in this transaction during the update, so run the update again`;
      throw new ExactFsError('EXACTFS_CHANGED', message, { path: this.shown });
    }
    const options = { mode: (mode ?? undefined) as number | undefined, checkAmbig, signal };
    if (inSyncTask()) this.#tr.writeSync(this.#name, bytes, options);
    else yield* settle(this.#tr.write(this.#name, bytes, options));
  }
}
