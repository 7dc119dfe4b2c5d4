// The calls of a Vfs on one name take effect in the order in which they were made.
//
// But the stream of a write may use the very file that it is to replace, and mostly nothing tells its calls from others.
// So once a stream may be running, a read of its name waits only for the calls before that write, and a write of bytes
// goes on to overtake it (see atomic/write-order.ts). A change that the stream is seen to await fails.
import { normalize } from 'node:path';
import { awaitedByStream } from '../atomic/write-order.js';
import { isAwaitedBy, nameRun } from '../tasks/awaiters.js';
import { closeSource, deferErrors } from '../tasks/data.js';
import { KeyedQueue, type Turn } from '../tasks/keyed-queue.js';
import { isBytes } from '../tasks/runtime.js';
import { type Run, runAsync, type Task } from '../tasks/task.js';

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

export interface VfsCall {
  readonly reads?: unknown;
  readonly changes?: readonly unknown[];
  /** The data that it writes, and whether that is the file's whole content. */
  readonly source?: unknown;
  readonly replaces?: boolean;
}

/** A call that writes a stream, until it has ended. */
interface Stream {
  readonly key: string | undefined;
  readonly name: unknown;
  readonly turn: Turn;
  /** The changes of its name that were called after it, and have not ended. */
  readonly behind: Map<Turn, VfsCall>;
  run?: Run;
  mayBeRunning: boolean;
  /** It has its place among this thread's writes of the file. */
  isWriting?: boolean;
}

function letWritePass({ name, behind, isWriting }: Stream): void {
  const [[turn, call] = []] = behind;
  // Under another spelling, the order of writes could not tell that the file is the same.
  if (!isWriting || !call?.replaces || call.changes?.[0] !== name) return;
  if (typeof call.source === 'string' || isBytes(call.source)) turn?.skip();
}

export class CallOrder {
  readonly #queue = new KeyedQueue();
  /** Earliest first. */
  readonly #streams = new Set<Stream>();

  /** `begin` gives the call's task. A write of a stream calls `onWriting` once it has its place among the file's writes. */
  run<T>(call: VfsCall, begin: (onWriting?: () => void) => Task<T>): Promise<T> {
    deferErrors(call.source);
    const isStream = Symbol.asyncIterator in Object(call.source);
    const task = begin(isStream ? () => letWritePass(Object.assign(own as Stream, { isWriting: true })) : undefined);
    const keys = (call.changes ?? []).map(keyOf);
    const read = 'reads' in call ? keyOf(call.reads) : undefined;
    const passed = [...this.#streams].find(({ key, mayBeRunning }) => key === read && mayBeRunning);
    const ahead = [...this.#streams].filter(({ key }) => keys.includes(key as string));
    const turn = this.#queue.join(read === undefined || passed ? keys : [...keys, read]);
    const own = isStream ? this.#addStream(call, keys[0], turn) : undefined;
    for (const stream of ahead) {
      stream.behind.set(turn, call);
      letWritePass(stream);
    }
    const streams = this.#streams;
    const suspects = (): (Run | undefined)[] => ahead.filter((stream) => streams.has(stream)).map(({ run }) => run);
    return runAsync(inTurn({ call, turn, own, passed, suspects }, task)).finally(() => {
      if (own) streams.delete(own);
      turn.leave();
      for (const stream of ahead) {
        stream.behind.delete(turn);
        letWritePass(stream);
      }
    });
  }

  #addStream({ changes, source }: VfsCall, key: string | undefined, turn: Turn): Stream {
    const stream = { key, name: changes?.[0], turn, behind: new Map(), mayBeRunning: isRunning(source as object) };
    this.#streams.add(stream);
    // Calls that are made together with the write cannot come from a stream that has yet to be read.
    void Promise.resolve().then(() => Object.assign(stream, { mayBeRunning: true }));
    return stream;
  }
}

interface Waiting {
  readonly call: VfsCall;
  readonly turn: Turn;
  readonly own: Stream | undefined;
  /** The stream that its read passes. */
  readonly passed: Stream | undefined;
  /** The tasks of the streams that it waits for. */
  suspects(): (Run | undefined)[];
}

function* inTurn<T>({ call, turn, own, passed, suspects }: Waiting, task: Task<T>): Task<T> {
  if (own) own.run = nameRun();
  if (passed) yield* passed.turn.wait();
  if (yield* isAwaitedBy(suspects, (pause) => turn.wait(undefined, pause))) {
    closeSource(call.source);
    throw awaitedByStream(String(call.changes?.[0]));
  }
  yield* turn.wait();
  return yield* task;
}
