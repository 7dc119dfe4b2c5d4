// Running work in the order of its calls.
import { ExactFsError } from '../errors/errors.js';
import { waitFor } from './concurrent.js';
import { runAsync, runSync, settle, type Task } from './task.js';

/** One call's place in a {@link KeyedQueue}. */
export class Turn {
  #ahead: number;
  readonly #behind: Turn[] = [];
  readonly #forget: () => void;
  #hasLeft = false;
  #hasSkipped = false;
  #come: Promise<void> | undefined;
  #wake: (() => void) | undefined;

  constructor(earlier: readonly Turn[], forget: () => void) {
    this.#ahead = earlier.length;
    this.#forget = forget;
    for (const other of earlier) other.#behind.push(this);
  }

  get hasCome(): boolean {
    return this.#ahead === 0 || this.#hasSkipped;
  }

  /** Waits for the calls ahead to leave. Gives `false` after `milliseconds`, and throws if `signal` aborts first. */
  *wait(signal?: AbortSignal, milliseconds?: number): Task<boolean> {
    if (this.hasCome) return true;
    this.#come ??= new Promise((resolve) => {
      this.#wake = resolve;
    });
    yield* settle(waitFor(this.#come, signal, milliseconds));
    return this.hasCome;
  }

  /** Lets it go without waiting any longer. Later calls still wait for it, and for those that it has passed. */
  skip(): void {
    this.#hasSkipped = true;
    this.#wake?.();
  }

  /** Ends the turn, or gives up the wait for it. Later calls still wait for those that this one was waiting for. */
  leave(): void {
    if (this.#hasLeft) return;
    this.#hasLeft = true;
    // A loop, since one signal can make thousands give up in a row.
    const ended: Turn[] = this.#ahead === 0 ? [this] : [];
    for (const turn of ended) {
      turn.#forget();
      for (const next of turn.#behind.splice(0)) {
        if (--next.#ahead > 0) continue;
        next.#wake?.();
        if (next.#hasLeft) ended.push(next);
      }
    }
  }
}

function* inTurn<T>(turn: Turn, task: Task<T>, signal: AbortSignal | undefined): Task<T> {
  yield* turn.wait(signal);
  return yield* task;
}

/** Lets calls run side by side, but in the order in which they came where one's key is, or is a parent of, another's. */
export class KeyedQueue {
  readonly #parentsOf: (key: string) => string[];
  /** By key: the last turn on it, and those that have been taken below it since. */
  readonly #last = new Map<string, Turn>();
  readonly #below = new Map<string, Set<Turn>>();

  constructor(parentsOf: (key: string) => string[] = () => []) {
    this.#parentsOf = parentsOf;
  }

  /** The turns that a call on `keys` has to wait for. */
  before(keys: readonly string[]): Turn[] {
    const turns: Turn[] = [];
    if (this.#last.size === 0) return turns;
    for (const key of keys) {
      for (const each of [key, ...this.#parentsOf(key)]) {
        const last = this.#last.get(each);
        if (last) turns.push(last);
      }
      for (const turn of this.#below.get(key) ?? []) turns.push(turn);
    }
    return turns;
  }

  /** Takes a place at the back. The caller must `leave` it, whatever happens. */
  join(keys: readonly string[]): Turn {
    const parents: string[] = [];
    for (const key of keys) parents.push(...this.#parentsOf(key));
    const turn: Turn = new Turn(this.before(keys), () => {
      for (const key of keys) if (this.#last.get(key) === turn) this.#last.delete(key);
      for (const parent of parents) {
        const below = this.#below.get(parent);
        if (below?.delete(turn) && below.size === 0) this.#below.delete(parent);
      }
    });
    for (const key of keys) {
      this.#last.set(key, turn);
      this.#below.delete(key);
    }
    for (const parent of parents) this.#below.set(parent, (this.#below.get(parent) ?? new Set()).add(turn));
    return turn;
  }

  /** Runs `task` in its turn. `signal` ends only the wait. */
  run<T>(keys: readonly string[], task: Task<T>, signal?: AbortSignal): Promise<T> {
    const turn = this.join(keys);
    return runAsync(inTurn(turn, task, signal)).finally(() => turn.leave());
  }
}

const ONE_KEY = [''];

/** Runs the calls on one handle in the order in which they were made, awaited or not. */
export class Sequence {
  readonly #queue = new KeyedQueue();

  get isIdle(): boolean {
    return this.#queue.before(ONE_KEY).length === 0;
  }

  run<T>(task: Task<T>): Promise<T> {
    return this.#queue.run(ONE_KEY, task);
  }

  runSync<T>(task: Task<T>): T {
    if (this.isIdle) return runSync(task);
    const message = 'a Sync call cannot wait for an async call on the same handle; await it first';
    throw new ExactFsError('EXACTFS_NOT_SYNC', message);
  }
}
