// `tr.external` and `tr.backup`: their arguments, and their order among the other calls. The store does the work.
import type { Draft } from '../draft/draft.js';
import { checkFunction, ExactFsError, invalidArgument } from '../errors/errors.js';
import { aBoolean, aFunction, aSignal, checkOptions, type OptionRules } from '../errors/options.js';
import { type Name, nameText } from '../paths/inside.js';
import { userFilter } from '../scan/ignore/patterns.js';
import type { ScanProgress } from '../scan/tree.js';
import { AsyncContext } from '../tasks/async-context.js';
import { KeyedQueue } from '../tasks/keyed-queue.js';
import { isBytes } from '../tasks/runtime.js';
import { inSyncTask, settle, type Task } from '../tasks/task.js';
import type { Operations } from './operations.js';

/** How {@link Transaction.external} protects its scope. */
export interface ExternalOptions {
  /** Leave out what git's ignore rules match, as `StatIndex` does. What is left out is neither protected nor undone. */
  gitignore?: boolean;
  /** What else to leave out: gitignore patterns (a list, or the text of a file), or a function of the relative path. */
  ignore?: string | readonly string[] | ((path: string, isFolder: boolean) => boolean);
  /** Aborting it ends the scans before and after the work, and with them the transaction. It does not stop the work. */
  signal?: AbortSignal;
  /** Called often during each of the two scans, so keep it cheap. */
  onProgress?: (progress: ScanProgress) => void;
}

/** What a store does for other code. Only the calls that resolve names may fail and leave the transaction fit. */
export interface Programs {
  resolveFiles(given: readonly string[]): Task<string[]>;
  resolveScope(draft: Draft, given: readonly string[]): Task<string[]>;
  /** Protects files until the commit. */
  backUp(names: readonly string[]): Task<void>;
  /** Puts the draft on disk, and protects `names`. */
  enter(draft: Draft, names: readonly string[], options: ExternalOptions): Task<void>;
  /** Takes in what has changed since `enter`. */
  leave(draft: Draft, options: ExternalOptions): Task<void>;
}

const OPTIONS: OptionRules<ExternalOptions> = {
  gitignore: aBoolean,
  ignore: true,
  signal: aSignal,
  onProgress: aFunction,
};

const IN_ORDER = [''];
const working = new AsyncContext<readonly ExternalCalls[]>();

export class ExternalCalls {
  readonly #draft: Draft;
  readonly #operations: Operations;
  readonly #programs: Programs | undefined;
  /** The calls run one after another. */
  readonly #turns = new KeyedQueue();

  constructor(draft: Draft, operations: Operations, programs: Programs | undefined) {
    this.#draft = draft;
    this.#operations = operations;
    this.#programs = programs;
  }

  *backUp(given: readonly Name[]): Task<void> {
    const programs = this.#check('tr.backup');
    yield* this.#inTurn(this.#operations.alone(this.#backUp(programs, given.map(nameText))));
  }

  *run<T>(scope: Name | readonly Name[], work: () => T | PromiseLike<T>, given?: ExternalOptions): Task<T> {
    const programs = this.#check('tr.external');
    const list = typeof scope === 'string' || isBytes(scope) ? [scope as Name] : scope;
    if (!Array.isArray(list)) throw invalidArgument('the scope', 'a name or a list of names', scope);
    checkFunction('the work', work);
    const { gitignore, ignore, signal, onProgress } = checkOptions<ExternalOptions>('tr.external', given, OPTIONS);
    userFilter(ignore);
    signal?.throwIfAborted();
    const options = { gitignore, ignore, onProgress, signal: this.#operations.signalWith(signal ?? undefined) };
    return yield* this.#inTurn(this.#run(programs, list.map(nameText), work, options));
  }

  #check(caller: string): Programs {
    if (!this.#programs) throw new ExactFsError('EXACTFS_UNSUPPORTED', `${caller} needs a store on a local disk`);
    if (!working.current?.includes(this)) return this.#programs;
    const message = `${caller} cannot be called from the work of a tr.external, which it would wait for; add its files to that scope`;
    throw new ExactFsError('EXACTFS_LOCK_DEADLOCK', message);
  }

  *#inTurn<T>(task: Task<T>): Task<T> {
    if (inSyncTask() && this.#turns.before(IN_ORDER).length > 0)
      throw new ExactFsError(
        'EXACTFS_NOT_SYNC',
        'a Sync call cannot wait for a tr.external that is under way; await it first',
      );
    const turn = this.#turns.join(IN_ORDER);
    try {
      yield* turn.wait();
      this.#operations.checkOpen();
      return yield* task;
    } finally {
      turn.leave();
    }
  }

  *#backUp(programs: Programs, given: readonly string[]): Task<void> {
    yield* this.#operations.vital('a backup', programs.backUp(yield* programs.resolveFiles(given)));
  }

  /** Other calls of `tr` wait for the scans, but not for the work, which may be making them. */
  *#run<T>(programs: Programs, given: string[], work: () => T | PromiseLike<T>, options: ExternalOptions): Task<T> {
    const operations = this.#operations;
    yield* operations.alone(this.#enter(programs, given, options));
    const result = yield* operations.vital('the work of tr.external', this.#work(work));
    yield* operations.alone(operations.vital('tr.external', programs.leave(this.#draft, options)));
    return result;
  }

  *#enter(programs: Programs, given: readonly string[], options: ExternalOptions): Task<void> {
    const names = yield* programs.resolveScope(this.#draft, given);
    // A call that has failed unheard would fail the commit, so no program need start.
    this.#operations.checkFit();
    yield* this.#operations.vital('tr.external', programs.enter(this.#draft, names, options));
    options.signal?.throwIfAborted();
  }

  *#work<T>(work: () => T | PromiseLike<T>): Task<T> {
    const owners = [this, ...(working.current ?? [])];
    try {
      return yield* settle(working.enter(owners, work), 'the work');
    } finally {
      working.leave(owners);
    }
  }
}
