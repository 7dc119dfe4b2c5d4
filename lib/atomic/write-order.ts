// Within one thread, writes and updates of a path take effect in the order in which they were called.
//
// Each async call waits for its turn. But a sync call cannot wait, and an earlier call may be *stalled*: waiting for the
// caller's code (a callback, a stream, or a holder of its lock), which may in turn be waiting for a later write. So a
// write can pass earlier calls, in one of two ways. It *overtakes* them: they publish nothing, and the result is that of
// the order of the calls. Or it is a *save*, like another program's: it overtakes writes and finished callbacks, the
// update whose callback is running fails, and one that has not begun builds on it.
import { ExactFsError, quote } from '../errors/errors.js';
import { removeFile } from '../io/files.js';
import { clock } from '../io/system.js';
import { awaiters, isAwaitedBy, nameRun } from '../tasks/awaiters.js';
import { KeyedQueue, type Turn } from '../tasks/keyed-queue.js';
import { attempt, inSyncTask, type Outcome, type Run, settle, type Task, unwrap } from '../tasks/task.js';

/** One write's place among the others to its path. */
export interface Slot {
  /** Runs `rename`, which publishes `tempPath`, unless a later write has landed already. */
  publish(tempPath: string, rename: () => Task<void>): Task<void>;
  /** Runs `task`, which waits for the caller's code, and leaves the file to others meanwhile. */
  stall<T>(task: Task<T>, mayBeOvertaken: boolean, signal?: AbortSignal): Task<T>;
}

export interface Writer {
  write(slot: Slot): Task<void>;
  /** The path as it was given. */
  readonly shown: string;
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
  /** A save has landed. */
  noteSave(): void;
}

/** The async calls on one path that have not ended. */
class PathQueue extends Set<QueuedCall> {
  /** Those among them that are updates, and the tasks of the writes that are stalled. Most queues never have either. */
  updates: Set<QueuedCall> | undefined;
  streams: Set<Run | undefined> | undefined;
  last: QueuedCall | undefined;
  movedAt = 0;
}

const turns = new KeyedQueue();
/** Whether it has passed others or not, one async call at a time works on the file. */
const access = new KeyedQueue();
const queues = new Map<string, PathQueue>();

/** For a write that waits for no other, and overtakes none. */
export const ALONE: Slot = { publish: (_tempPath, rename) => rename(), stall: (task) => task };

/** One async write or update of a path, from its call to its end. */
export class QueuedCall implements Slot {
  writer: Writer | undefined;
  readonly updater: Updater | undefined;
  readonly turn: Turn;
  /** A later write has landed. */
  isOvertaken = false;
  hasPublished = false;
  /** It is waiting for a promise or a stream of the caller's, and may be overtaken. */
  isStalled = false;
  /** For a write that has not begun: those whose place it has taken over. They share its outcome. */
  replaced: ((outcome: Outcome<void>) => void)[] | undefined;
  readonly #path: string;
  readonly #queue: PathQueue;
  #access: Turn | undefined;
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
    if (updater) this.#queue.updates = (this.#queue.updates ?? new Set()).add(this);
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

  /** Whether an earlier write is waiting for the caller's code, or may come to. */
  get isBehindStream(): boolean {
    return this.earlier.some(({ writer, replaced }) => writer?.mayStall && !replaced);
  }

  /** When a call on this path last got on with its work, by the monotonic clock. */
  get movedAt(): number {
    return this.#queue.movedAt;
  }

  noteMove(): void {
    this.#queue.movedAt = clock.monotonic();
  }

  /** Waits until it has the file to itself. No one keeps it while stalled, so the wait ends. */
  *takeFile(signal?: AbortSignal): Task<void> {
    this.#access ??= access.join([this.#path]);
    if (!this.#access.hasCome) yield* this.#access.wait(signal);
  }

  leaveFile(): void {
    this.#access?.leave();
    this.#access = undefined;
  }

  setStalled(isStalled: boolean): void {
    this.isStalled = isStalled;
    letWritesPass(this.#path);
  }

  *stall<T>(task: Task<T>, mayBeOvertaken: boolean, signal?: AbortSignal): Task<T> {
    this.leaveFile();
    this.setStalled(mayBeOvertaken);
    const run = nameRun();
    if (this.writer) this.#queue.streams = (this.#queue.streams ?? new Set()).add(run);
    const outcome = yield* attempt(task);
    this.#queue.streams?.delete(run);
    this.setStalled(false);
    if (outcome.ok) yield* this.takeFile(signal);
    return unwrap(outcome);
  }

  leave(): void {
    this.leaveFile();
    this.turn.leave();
    this.#queue.delete(this);
    this.#queue.updates?.delete(this);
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
  return queues.get(path)?.updates?.values().next().value;
}

/** A write of bytes that is next behind a stalled call overtakes it. No callback can tell, since an update has read by then. */
function letWritesPass(path: string): void {
  const [first, next] = queues.get(path) ?? [];
  if (first?.isStalled && next?.writer?.likeness) next.turn.skip();
}

export function awaitedByStream(shown: string): ExactFsError {
  const message = `this call on ${quote(shown)} comes after a write of the same file, whose stream awaits it, so the wait could never end; make it before that write, or after`;
  return new ExactFsError('EXACTFS_LOCK_DEADLOCK', message, { path: shown });
}

/** For `isAwaitedBy`: gives the tasks of the writes to `path` that are stalled now, for as long as they are. */
export function streamsAhead(path: string): (() => (Run | undefined)[]) | undefined {
  const streams = queues.get(path)?.streams;
  if (!streams?.size) return undefined;
  const ahead = [...streams];
  return () => ahead.filter((run) => streams.has(run));
}

/** Runs a write ahead of the `earlier` calls. */
function* pass(earlier: readonly QueuedCall[], { write }: Writer, isSave: boolean, slot: Slot): Task<void> {
  for (const call of earlier) yield* call.finishRename();
  let hasLanded = false;
  const land = (): void => {
    for (const call of hasLanded ? [] : earlier) {
      if (isSave && call.updater) call.updater.noteSave();
      else call.isOvertaken = true;
    }
    hasLanded = true;
  };
  yield* write({
    stall: (...args) => slot.stall(...args),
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

function* runInTurn(path: string, writer: Writer, signal: AbortSignal | undefined): Task<void> {
  const streams = streamsAhead(path);
  const call = new QueuedCall(path, { writer });
  const replaced: QueuedCall['replaced'] = [];
  call.replaced = replaced;
  let outcome: Outcome<void> = { ok: true, value: undefined };
  try {
    const update = firstUpdate(path);
    const saves = update !== undefined && (yield* isSave(writer, update));
    if (saves) update.updater?.writeEarly();
    else if (!call.turn.hasCome) {
      letWritesPass(path);
      if (streams && (yield* isAwaitedBy(streams, (pause) => call.turn.wait(signal, pause)))) {
        throw awaitedByStream(writer.shown);
      }
      yield* call.turn.wait(signal);
    }
    call.replaced = undefined;
    yield* call.takeFile(signal);
    const { earlier, writer: latest = writer } = call;
    yield* earlier.length === 0 ? latest.write(call) : pass(earlier, latest, saves, call);
    call.noteMove();
  } catch (error) {
    outcome = { ok: false, error };
  }
  call.leave();
  for (const end of replaced) end(outcome);
  unwrap(outcome);
}

function* share(outcome: Promise<Outcome<void>>): Task<void> {
  unwrap(yield* settle(outcome));
}

/** The task of a write, which must be run at once. It comes after those called earlier, and replaces a waiting one that is like it. */
export function inOrder(path: string, writer: Writer, signal: AbortSignal | undefined): Task<void> {
  const queue = queues.get(path);
  if (!queue) return inSyncTask() ? writer.write(ALONE) : runInTurn(path, writer, signal);
  const updater = firstUpdate(path)?.updater;
  const mayBeSave = updater !== undefined && (updater.inCallback !== undefined || updater.isBehindOwnHolder());
  if (inSyncTask()) return pass([...queue], writer, mayBeSave, ALONE);
  const last = lastCall(path);
  // A write that a stream may be awaiting has to find that out for itself.
  const mayReplace = !mayBeSave && !queue.streams?.size && writer.likeness !== undefined;
  const isAlike = last?.replaced && last.writer?.likeness === writer.likeness;
  if (!mayReplace || !isAlike) return runInTurn(path, writer, signal);
  last.writer = writer;
  return share(new Promise((end) => last.replaced?.push(end)));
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
    if (writer?.likeness && (yield* attempt(pass(calls.slice(0, index + 1), writer, false, ALONE))).ok) return;
  }
}
