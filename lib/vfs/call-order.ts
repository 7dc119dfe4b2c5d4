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
interface StreamCall {
  readonly name: unknown;
  readonly turn: Turn;
  /** The later calls on its name, up to the next stream's, until they end. */
  readonly behind: Map<Turn, VfsCall>;
  mayBeRunning: boolean;
  /** Its task, once its turn has come. */
  run?: Run;
  /** It has its place among this thread's writes of the file. */
  isWriting?: boolean;
}

function letWritePass({ name, behind, isWriting }: StreamCall): void {
  const [[turn, call] = []] = behind;
  // Under another spelling, the order of writes could not tell that the file is the same.
  if (!isWriting || !call?.replaces || call.changes?.[0] !== name) return;
  if (typeof call.source === 'string' || isBytes(call.source)) turn?.skip();
}

export class CallOrder {
  readonly #queue = new KeyedQueue();
  /** By key, earliest first. */
  readonly #streams = new Map<string | undefined, StreamCall[]>();

  /** `begin` gives the call's task. A write of a stream calls `onWriting` once it has its place among the file's writes. */
  run<T>(call: VfsCall, begin: (onWriting?: () => void) => Task<T>): Promise<T> {
    deferErrors(call.source);
    const isStream = Symbol.asyncIterator in Object(call.source);
    const onWriting = (): void => letWritePass(Object.assign(own as StreamCall, { isWriting: true }));
    const task = begin(isStream ? onWriting : undefined);
    const keys = (call.changes ?? []).map(keyOf);
    const read = 'reads' in call ? keyOf(call.reads) : undefined;
    const passed = this.#streams.get(read)?.find(({ mayBeRunning }) => mayBeRunning);
    if (read !== undefined && !passed) keys.push(read);
    const turn = this.#queue.join(keys);
    const ahead = this.#streams.size === 0 ? [] : keys.flatMap((key) => this.#streams.get(key)?.at(-1) ?? []);
    const first = ahead.length === 0 ? [] : keys.flatMap((key) => this.#streams.get(key)?.[0] ?? []);
    const running = first.flatMap(({ run, mayBeRunning }) => (mayBeRunning && run) || []);
    const own = isStream ? this.#addStream(call, keys[0], turn) : undefined;
    for (const stream of ahead) {
      stream.behind.set(turn, call);
      letWritePass(stream);
    }
    return runAsync(inTurn({ call, turn, own, passed, running }, task)).finally(() => {
      if (own) this.#dropStream(keys[0], own);
      turn.leave();
      for (const stream of ahead) {
        stream.behind.delete(turn);
        letWritePass(stream);
      }
    });
  }

  #addStream({ changes, source }: VfsCall, key: string | undefined, turn: Turn): StreamCall {
    const stream = { name: changes?.[0], turn, behind: new Map(), mayBeRunning: isRunning(source as object) };
    this.#streams.set(key, [...(this.#streams.get(key) ?? []), stream]);
    // Calls that are made together with the write cannot come from a stream that has yet to be read.
    void Promise.resolve().then(() => Object.assign(stream, { mayBeRunning: true }));
    return stream;
  }

  #dropStream(key: string | undefined, stream: StreamCall): void {
    const streams = this.#streams.get(key) ?? [];
    // One that has failed without its turn leaves calls behind it that the stream before does not know of. None may pass them.
    const before = streams[streams.indexOf(stream) - 1];
    if (before && stream.behind.size > 0) before.isWriting = false;
    streams.splice(streams.indexOf(stream), 1);
    if (streams.length === 0) this.#streams.delete(key);
  }
}

interface WaitingCall {
  readonly call: VfsCall;
  readonly turn: Turn;
  readonly own: StreamCall | undefined;
  /** The stream that its read passes, and the tasks of those that may have made the call. */
  readonly passed: StreamCall | undefined;
  readonly running: Run[];
}

function* inTurn<T>({ call, turn, own, passed, running }: WaitingCall, task: Task<T>): Task<T> {
  if (passed) yield* passed.turn.wait();
  const wait = (milliseconds: number): Task<boolean> => turn.wait(undefined, milliseconds);
  if (running.length > 0 && (yield* isAwaitedBy(() => running, wait))) {
    closeSource(call.source);
    throw awaitedByStream(String(call.changes?.[0] ?? call.reads));
  }
  yield* turn.wait();
  if (own) own.run = nameRun();
  return yield* task;
}
