// The calls of a Vfs on one name take effect in the order in which they were made.
//
// There is one exception. The stream of a write may read the very file that it is to replace, and nothing tells that
// read from another. So once a stream may be running, a read of its name waits only for the calls before that write.
import { normalize } from 'node:path';
import { deferErrors } from '../tasks/data.js';
import { KeyedQueue, type Turn } from '../tasks/keyed-queue.js';
import { isBytes } from '../tasks/runtime.js';
import { runAsync, type Task } from '../tasks/task.js';

/** The same for names that may be spellings of one. Where they are not, the wait costs little. */
function keyOf(name: unknown): string {
  const text = normalize(isBytes(name) ? Buffer.from(name).toString() : typeof name === 'string' ? name : '');
  return text
    .replace(/[\\/]$/, '')
    .normalize()
    .toUpperCase();
}

/** Whether a stream fills itself before it is read: a web stream does, and one that is piped into. */
function isRunning(source: Partial<NodeJS.EventEmitter>): boolean {
  return 'getReader' in source || Boolean(source.listenerCount?.('unpipe'));
}

function* after<T>(turns: readonly (Turn | undefined)[], task: Task<T>): Task<T> {
  for (const turn of turns) if (turn) yield* turn.wait();
  return yield* task;
}

export class CallOrder {
  readonly #queue = new KeyedQueue();
  /** The writes of streams that have not ended, earliest first. */
  readonly #streams = new Map<Turn, { readonly key: string | undefined; mayBeRunning: boolean }>();

  run<T>(call: { reads?: unknown; changes?: unknown[]; source?: unknown }, task: Task<T>): Promise<T> {
    const keys = (call.changes ?? []).map(keyOf);
    const read = 'reads' in call ? keyOf(call.reads) : undefined;
    const onName = read === undefined ? [] : [...this.#streams].filter(([, { key }]) => key === read);
    const [passed] = onName.find(([, { mayBeRunning }]) => mayBeRunning) ?? [];
    const turn = this.#queue.join(read === undefined || passed ? keys : [...keys, read]);
    if (Symbol.asyncIterator in Object(call.source)) {
      const stream = { key: keys[0], mayBeRunning: isRunning(call.source as object) };
      deferErrors(call.source);
      this.#streams.set(turn, stream);
      // Calls that are made together with the write cannot come from a stream that has yet to be read.
      void Promise.resolve().then(() => Object.assign(stream, { mayBeRunning: true }));
    }
    return runAsync(after([passed, turn], task)).finally(() => {
      this.#streams.delete(turn);
      turn.leave();
    });
  }
}
