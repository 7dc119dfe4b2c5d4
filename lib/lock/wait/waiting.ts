// Waiting for a lock: behind this thread's other callers, and then behind the tickets of other threads and processes.
import { dirname } from 'node:path';
import { noticeNetwork } from '../../io/network/network-folders.js';
import { clock } from '../../io/system.js';
import { sleep } from '../../tasks/concurrent.js';
import { yieldToEventLoop } from '../../tasks/long-loops.js';
import { inSyncTask, type Task } from '../../tasks/task.js';
import { isKnownLocal } from '../disk.js';
import { type Hold, type Protocol, retryReleases } from '../hold.js';
import { Contender, LONGEST_PAUSE, type Wait } from './contender.js';
import { DeadlockWatch, deadlock, ownPurpose } from './deadlock.js';
import { timedOut } from './messages.js';
import { ThreadQueue } from './thread-queue.js';

function* timeOut(wait: Wait): Task<never> {
  throw yield* timedOut(wait, clock.monotonic() - wait.began, (yield* ownPurpose(wait.path, false)) !== undefined);
}

/** While sync code waits, nothing else in this thread runs. So it goes ahead of this thread's async callers. */
function* waitSync(wait: Wait, protocol: Protocol, contender: Contender): Task<Hold> {
  yield* noticeNetwork(dirname(wait.path));
  for (;;) {
    yield* retryReleases();
    const timeLeft = contender.timeLeft();
    let hold = yield* contender.try(timeLeft <= 0);
    const own = hold ? undefined : yield* ownPurpose(wait.path, true);
    // A writer that is ahead is waiting for this thread.
    if (own === 'reading' && wait.purpose === 'reading') hold = yield* protocol.take();
    if (hold) return yield* contender.enter(hold);
    if (own) throw deadlock(wait.shown, true);
    if (timeLeft <= 0) return yield* timeOut(wait);
    if (!contender.isNew) yield* sleep(Math.min(timeLeft, contender.pause));
  }
}

function* waitAsync(wait: Wait, protocol: Protocol, contender: Contender): Task<Hold> {
  const queue = ThreadQueue.of(wait.path);
  const watch = new DeadlockWatch(wait.path, clock.monotonic());
  const caller = queue.join(wait.purpose === 'reading');
  try {
    // Only now, or the order of the answers would become that of the callers.
    yield* noticeNetwork(dirname(wait.path));
    for (let hasYielded = false; ; ) {
      const isFirst = queue.isFirst(caller);
      // Direct calls never reach the event loop, and a loop of locks must not starve it.
      if (isFirst && !hasYielded && isKnownLocal(dirname(wait.path))) yield* yieldToEventLoop();
      hasYielded ||= isFirst;
      wait.signal?.throwIfAborted();
      if (isFirst) yield* retryReleases();
      const timeLeft = contender.timeLeft(queue.handedOver);
      const own = isFirst ? yield* queue.heldFor() : undefined;
      const mayTry = isFirst && (!own || own === 'reading');
      if (isFirst && !mayTry) caller.isBlocked = true;
      if (mayTry) {
        queue.isTrying = true;
        const hold = yield* contender.try(timeLeft <= 0);
        if (hold) return yield* contender.enter(hold);
        queue.isTrying = false;
        caller.isBlocked = true;
      }
      // A reader gets its one try even with no time left, if those ahead of it in this thread may be letting it in.
      const isOwedATry = timeLeft <= 0 && !isFirst && queue.isBehindBusyReaders(caller);
      if (timeLeft <= 0 && !isOwedATry) return yield* timeOut(wait);
      if (mayTry && contender.isNew) continue;
      const pause = mayTry ? contender.pause : isFirst ? LONGEST_PAUSE : timeLeft;
      yield* caller.sleep(isOwedATry ? 1 : Math.min(timeLeft, pause, watch.pause), wait.signal);
      const outer = yield* watch.look();
      // A writer that is ahead is waiting for the reader around this one.
      const hold = outer === 'reading' && wait.purpose === 'reading' ? yield* protocol.take() : undefined;
      if (hold) return yield* contender.enter(hold);
      if (outer) throw deadlock(wait.shown, false);
    }
  } finally {
    queue.leave(caller);
  }
}

/** Waits until `protocol` gives the lock. The hold that this returns wakes the next caller when it is released. */
export function* waitForLock(wait: Wait, protocol: Protocol): Task<Hold> {
  wait.signal?.throwIfAborted();
  const contender = new Contender(wait, protocol);
  try {
    return yield* inSyncTask() ? waitSync(wait, protocol, contender) : waitAsync(wait, protocol, contender);
  } catch (error) {
    yield* contender.giveUp();
    throw error;
  }
}
