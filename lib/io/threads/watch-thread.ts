// An exact account of which paths of a tree may have changed, from Linux's inotify, kept by a thread.
//
// The kernel queues an event before the call that caused it returns. So once the thread has been asked, and has then
// emptied its queue, it knows of every change that had finished. A full queue drops events, and libuv drops the notice
// of that. But a thread has a queue to itself, which libuv empties in one go, so a count of each burst tells.
//
// Files are watched as well as folders, since a write through a hard link in another folder tells only the file.
import type { MessagePort, Worker } from 'node:worker_threads';
import type { Task } from '../../tasks/task.js';
import { decodeName, encodeName } from '../raw-names.js';
import { host } from '../system.js';
import type { WatchAnswer, WatchRequest, WatchSetUp } from './watch-thread.worker.js';
import source from './watch-thread.worker.js?source';
import { startFileThread, waitForThread } from './worker.js';

const THREAD_TIMEOUT = 10_000;
/** In the place of the number of questions answered. */
const ENDED = -1;

const pack = (paths: readonly string[]): string =>
  encodeName(paths.map((path) => path || '.').join('\0')).toString('latin1');

function unpack(text: string): string[] {
  const paths = text === '' ? [] : decodeName(Buffer.from(text, 'latin1')).split('\0');
  return paths.map((path) => (path === '.' ? '' : path));
}

/** Paths are relative to the root, which is `''`. What is said of a folder holds for all that is below it. */
export interface WatchListener {
  /** `changed` had an event. `unchecked` may have changed without one: its watch is new, or events were lost. */
  onPaths(changed: readonly string[], unchecked: readonly string[]): void;
  /** There is something for `flush` to tell. */
  onWake(): void;
}

export class WatchThread {
  readonly #listener: WatchListener;
  readonly #cells = new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT));
  readonly #port: MessagePort;
  readonly #thread: Worker | undefined;
  /** Kept for the next `flush`. One that comes late, in the middle of a scan, may tell of what that scan has missed. */
  readonly #answers: NonNullable<WatchAnswer>[] = [];
  #asked = 0;
  /** The inode of the root as the thread last saw it. A caller that sees another has a patched `fs`. */
  rootInode: number | undefined;

  /** `undefined` on other systems, where nothing says that an event is ready as soon as its change is made. */
  static start(root: string, listener: WatchListener): WatchThread | undefined {
    if (host.platform !== 'linux' || typeof SharedArrayBuffer !== 'function') return undefined;
    const started = new WatchThread(root, listener);
    return started.#thread ? started : void started.close();
  }

  private constructor(root: string, listener: WatchListener) {
    const { port1, port2 } = new (process.getBuiltinModule('node:worker_threads').MessageChannel)();
    this.#listener = listener;
    this.#port = port1.on('message', (answer) => this.#receive(answer));
    port1.unref();
    const data: WatchSetUp = { port: port2, cells: this.#cells, ended: ENDED, root: pack([root]) };
    this.#thread = startFileThread(source, () => this.close(), data, [port2]);
  }

  /** Whether it has been closed, or has given up since the watches ran out. */
  get hasEnded(): boolean {
    return Atomics.load(this.#cells, 0) === ENDED;
  }

  /** Watches those that are not watched yet. A folder must come before those in it. */
  add(folders: readonly string[], files: readonly string[]): void {
    this.#port.postMessage({ folders: pack(folders), files: pack(files) } satisfies WatchRequest);
  }

  /** Tells the listener of every change that has finished. Gives `false` if that could not be done. */
  *flush(): Task<boolean> {
    const question = ++this.#asked;
    this.#port.postMessage({ question } satisfies WatchRequest);
    for (let last = Atomics.load(this.#cells, 0); last < question; last = Atomics.load(this.#cells, 0)) {
      if (last === ENDED || !(yield* waitForThread(this.#cells, 0, last, THREAD_TIMEOUT))) return false;
    }
    const { receiveMessageOnPort } = process.getBuiltinModule('node:worker_threads');
    for (let next = receiveMessageOnPort(this.#port); next; next = receiveMessageOnPort(this.#port)) {
      this.#receive(next.message);
    }
    for (const { changed, unchecked, ino } of this.#answers.splice(0)) {
      this.rootInode = ino;
      this.#listener.onPaths(unpack(changed), unpack(unchecked));
    }
    return !this.hasEnded;
  }

  close(): void {
    Atomics.store(this.#cells, 0, ENDED);
    Atomics.notify(this.#cells, 0);
    this.#port.close();
    void this.#thread?.terminate();
  }

  #receive(answer: WatchAnswer): void {
    if (answer) this.#answers.push(answer);
    else this.#listener.onWake();
  }
}
