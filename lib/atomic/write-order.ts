// Within one thread, writes and updates of a path take effect in the order in which they were called.
//
// Each async call waits for its turn. But a sync call cannot wait, and an update may be waiting for the caller's code
// (its callback, its stream, or a holder of its lock), which may in turn be waiting for a later write. So a write can
// pass earlier calls, in one of two ways. It *overtakes* them: they publish nothing, and the result is that of the
// order of the calls. Or it is a *save*, like another program's: it overtakes only writes, an update that has read the
// file fails, and one that has not builds on it.
import { removeFile } from '../io/files.js';
import { clock } from '../io/system.js';
import { awaiters } from '../tasks/awaiters.js';
import { KeyedQueue, type Turn } from '../tasks/keyed-queue.js';
import { attempt, inSyncTask, type Outcome, type Run, settle, type Task, unwrap } from '../tasks/task.js';

/** One write's place among the others to its path. */
export interface Slot {
  /** Runs `rename`, which publishes `tempPath`, unless a later write has landed already. */
  publish(tempPath: string, rename: () => Task<void>): Task<void>;
}

export interface Writer {
  write(slot: Slot): Task<void>;
  /** Two writes with the same one differ in their bytes alone. One that cannot be made twice, or early, has none. */
  readonly likeness?: string | symbol;
  /** It has to wait for the caller's code, such as a stream. */
  readonly mayStall?: boolean;
}

export interface Updater {
  /** The task that is waiting for a callback, if one is. */
  readonly inCallback: Run | undefined;
  /** Whether it still has to get its lock, which other code of this thread holds. */
  isBehindOwnHolder(): boolean;
  /** Writes the results that it has so far, ahead of a save. */
  writeEarly(): void;
}

/** The async calls on one path that have not ended. */
class PathQueue extends Set<QueuedCall> {
  readonly updates = new Set<QueuedCall>();
  last: QueuedCall | undefined;
  movedAt = 0;
}

const turns = new KeyedQueue();
/** Whether it has passed others or not, one async call at a time works on the file. */
const access = new KeyedQueue();
const queues = new Map<string, PathQueue>();

/** For a write that waits for no other, and overtakes none. */
export const ALONE: Slot = { publish: (_tempPath, rename) => rename() };

/** One async write or update of a path, from its call to its end. */
export class QueuedCall implements Slot {
  writer: Writer | undefined;
  readonly updater: Updater | undefined;
  readonly turn: Turn;
  /** A later write has landed. */
  isOvertaken = false;
  hasPublished = false;
  /** For an update: it is waiting for a promise or a stream of the caller's. */
  isStalled = false;
  /** For a write that has not begun: those whose place it has taken over. They share its outcome. */
  replaced: ((outcome: Outcome<void>) => void)[] | undefined;
  readonly #path: string;
  readonly #queue: PathQueue;
  /** Set while its rename may be in the thread pool. `helped` is how that went when a sync write made it instead. */
  #renaming: { readonly tempPath: string; readonly rename: () => Task<void>; helped?: Outcome<void> } | undefined;

  constructor(path: string, { writer, updater }: { writer?: Writer; updater?: Updater }) {
    this.writer = writer;
    this.updater = updater;
    this.turn = turns.join([path]);
    this.#path = path;
    this.#queue = (queues.get(path) ?? new PathQueue()).add(this);
    queues.set(path, this.#queue);
    this.#queue.last = this;
    if (updater) this.#queue.updates.add(this);
  }

  /** The calls that came before this one, and have not ended. */
  get earlier(): QueuedCall[] {
    const earlier = [];
    for (const call of this.#queue) {
      if (call === this) break;
      earlier.push(call);
    }
    return earlier;
  }

  /** Whether a write that has begun is waiting for the caller's code, or may come to. */
  get isBehindStream(): boolean {
    return [...this.#queue].some(({ writer, replaced }) => writer?.mayStall && !replaced);
  }

  /** When a call on this path last got on with its work, by the monotonic clock. */
  get movedAt(): number {
    return this.#queue.movedAt;
  }

  noteMove(): void {
    this.#queue.movedAt = clock.monotonic();
  }

  /** Asks for the file to itself. The caller must leave that turn, whatever happens. */
  askForAccess(): Turn {
    return access.join([this.#path]);
  }

  leave(): void {
    this.turn.leave();
    this.#queue.delete(this);
    this.#queue.updates.delete(this);
    if (this.#queue.last === this) this.#queue.last = undefined;
    if (this.#queue.size === 0) queues.delete(this.#path);
    else letWritesPass(this.#path);
  }

  *publish(tempPath: string, rename: () => Task<void>): Task<void> {
    if (this.isOvertaken) return;
    this.#renaming = { tempPath, rename };
    const outcome = yield* attempt(rename());
    const { helped } = this.#renaming;
    this.#renaming = undefined;
    this.hasPublished = true;
    unwrap(outcome.ok ? outcome : (helped ?? outcome));
  }

  /**
   * A rename in the thread pool cannot be called back, but a sync caller can make it first. Only one of the two finds
   * the temp file, and from then on the target stands still.
   */
  *finishRename(): Task<void> {
    const renaming = this.#renaming;
    if (!renaming || renaming.helped) return;
    renaming.helped = yield* attempt(renaming.rename());
    if (!renaming.helped.ok) yield* removeFile(renaming.tempPath);
  }
}

/** The call that is last in the queue of `path`, unless a sync write has come after it. */
export function lastCall(path: string): QueuedCall | undefined {
  const last = queues.get(path)?.last;
  return last?.isOvertaken ? undefined : last;
}

/** The earliest update in the queue of `path`. */
export function firstUpdate(path: string): QueuedCall | undefined {
  return queues.get(path)?.updates.values().next().value;
}

/** A write of bytes that is next behind a stalled update overtakes it. No callback can tell, since that one has read. */
export function letWritesPass(path: string): void {
  const [first, next] = queues.get(path) ?? [];
  if (first?.isStalled && next?.writer?.likeness) next.turn.skip();
}

/** Runs a write ahead of the `earlier` calls. */
function* pass(earlier: readonly QueuedCall[], { write }: Writer, isSave: boolean, slot: Slot = ALONE): Task<void> {
  if (earlier.length === 0) return yield* write(slot);
  for (const call of earlier) yield* call.finishRename();
  const land = (): void => {
    for (const call of earlier) call.isOvertaken ||= !isSave || !call.updater;
  };
  yield* write({
    *publish(tempPath, rename) {
      yield* slot.publish(tempPath, rename);
      land();
    },
  });
  // With `skipUnchanged`, a write can land without a rename.
  land();
}

/** Whether an async write is a save. One that cannot overtake is, if the update could be waiting for it. */
function* isSave({ likeness }: Writer, update: QueuedCall): Task<boolean> {
  const updater = update.updater as Updater;
  if (updater.isBehindOwnHolder()) return true;
  const runs = updater.inCallback ? yield* awaiters() : [];
  return update.isStalled && (!likeness || runs.includes(updater.inCallback as Run));
}

function* runInTurn(path: string, call: QueuedCall, signal: AbortSignal | undefined): Task<void> {
  const update = firstUpdate(path);
  const saves = update !== undefined && (yield* isSave(call.writer as Writer, update));
  if (saves) update.updater?.writeEarly();
  else {
    letWritesPass(path);
    yield* call.turn.wait(signal);
  }
  call.replaced = undefined;
  const access = call.askForAccess();
  try {
    yield* access.wait(signal);
    yield* pass(call.earlier, call.writer as Writer, saves, call);
    call.noteMove();
  } finally {
    access.leave();
  }
}

/** Runs a write after those called earlier on `path`. A waiting write that is like it is replaced by it. */
export function* inOrder(path: string, writer: Writer, signal: AbortSignal | undefined): Task<void> {
  const updater = firstUpdate(path)?.updater;
  const mayBeSave = updater !== undefined && (updater.inCallback !== undefined || updater.isBehindOwnHolder());
  if (inSyncTask()) return yield* pass([...(queues.get(path) ?? [])], writer, mayBeSave);
  const last = lastCall(path);
  if (!mayBeSave && writer.likeness && last?.replaced && last.writer?.likeness === writer.likeness) {
    last.writer = writer;
    return unwrap(yield* settle(new Promise<Outcome<void>>((end) => last.replaced?.push(end))));
  }
  const call = new QueuedCall(path, { writer });
  const replaced: QueuedCall['replaced'] = [];
  call.replaced = replaced;
  const outcome = yield* attempt(runInTurn(path, call, signal));
  call.leave();
  for (const end of replaced) end(outcome);
  unwrap(outcome);
}

/**
 * A sync update cannot wait for the async writes that were called before it, so it makes the last of them itself. One
 * that it cannot make, such as a stream's, lands after the update.
 */
export function* landPendingWrites(path: string): Task<void> {
  const calls = [...(queues.get(path) ?? [])];
  for (const call of calls) yield* call.finishRename();
  for (const [index, { writer, hasPublished, isOvertaken }] of [...calls.entries()].reverse()) {
    if (writer && (hasPublished || isOvertaken)) return;
    // If it fails, its own caller will hear of that.
    if (writer?.likeness && (yield* attempt(pass(calls.slice(0, index + 1), writer, false))).ok) return;
  }
}
