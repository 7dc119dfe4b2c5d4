// A sign of life: a file that is written again and again while other code may change a scope. After a kill, its mtime
// tells the program's changes from a person's later ones. Both times are by the filesystem's clock.
//
// No byte depends on it. It decides only whether a recovery asks first, since what that displaces is saved either way.
import type { Worker } from 'node:worker_threads';
import { call } from '../../io/call.js';
import { removeFile, withFile, writeAll } from '../../io/files.js';
import { child } from '../../io/paths.js';
import { startThread } from '../../io/threads/worker.js';
import { RenewalTimer } from '../../tasks/renewal-timer.js';
import { perProcess, timers } from '../../tasks/runtime.js';
import { attempt, runAsync, type Task } from '../../tasks/task.js';
import { stage } from '../../vfs/stage.js';
import type { Workspace } from '../apply/workspace.js';
import type { Row } from '../content/listing.js';
import type { StateFolder } from '../journal/state-folder.js';
import source from './life.worker.js?source';

const INTERVAL = 200;
const BEATS_PER_SYNC = 3;
/** Above the time between two syncs, with room for a thread that is kept waiting. */
const SLACK = 1500;
/** FAT counts in twos of seconds. */
const COARSEST = 2000;
const IDLE_LIFE = 5000;
const BEAT = Buffer.from('\n');

interface Beating {
  readonly files: Map<string, boolean>;
  thread?: Worker;
  idle?: NodeJS.Timeout;
}

const beating = perProcess((): Beating => ({ files: new Map() }));

function tellThread(): void {
  const all = beating();
  timers.clearTimeout(all.idle);
  if (all.files.size > 0 && !all.thread) {
    const forget = (): void => void (all.thread === thread && Reflect.deleteProperty(all, 'thread'));
    const thread = startThread(source, forget, { interval: INTERVAL, beatsPerSync: BEATS_PER_SYNC });
    all.thread = thread;
  }
  all.thread?.postMessage([...all.files]);
  if (all.files.size > 0) return;
  all.idle = timers.setTimeout(() => {
    void all.thread?.terminate();
    all.thread = undefined;
  }, IDLE_LIFE);
  all.idle.unref();
}

export const lifePath = (state: StateFolder, id: string): string => child(state.content, `${id}.life`);

export class SignOfLife {
  readonly path: string;
  readonly #space: Workspace;
  #timer: RenewalTimer | undefined;

  constructor(space: Workspace, id: string) {
    this.path = lifePath(space.state, id);
    this.#space = space;
  }

  /** The caller syncs the file's name. Only its mtime counts, and a file that is empty after a power cut has one too. */
  *start(): Task<void> {
    const { path } = this;
    yield* removeFile(path);
    yield* stage(path, (sink) => sink(BEAT), { attributes: {}, fsync: false });
    beating().files.set(path, this.#space.syncsFiles);
    tellThread();
    // Where there are no threads, the event loop does what it can.
    const beat = (): Task<void> => withFile(path, 'r+', (fd) => writeAll(fd, BEAT, 0));
    this.#timer ??= new RenewalTimer(INTERVAL, async () => beating().thread ?? runAsync(attempt(beat())));
  }

  stop(): void {
    void this.#timer?.stop();
    this.#timer = undefined;
    if (beating().files.delete(this.path)) tellThread();
  }
}

/** Gives a test of whether an entry has changed since the transaction's process died. If that cannot be told, it has. */
export function* changedSinceDeath(state: StateFolder, id: string): Task<(row: Row) => boolean> {
  const life = yield* call('lstat', lifePath(state, id));
  if (!life) return () => true;
  // A copy of the store has kept the mtimes at best, and has new ctimes throughout.
  const isCopy = life.ctimeMs - life.mtimeMs > SLACK;
  return ({ ctimeMs, mtimeMs }) => {
    const time = isCopy ? mtimeMs : ctimeMs;
    return time - life.mtimeMs > (time % COARSEST === 0 && life.mtimeMs % COARSEST === 0 ? COARSEST : SLACK);
  };
}
