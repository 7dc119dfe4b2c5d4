import { dirname } from 'node:path';
import { ExactFsError, osError, quote } from '../errors/errors.js';
import { call, tolerate } from '../io/call.js';
import { findNetwork } from '../io/network/network-folders.js';
import { absolute } from '../io/paths.js';
import { isStale } from '../lock/heartbeat/heartbeat.js';
import { describeHolder, type Holder, readHolder } from '../lock/holder.js';
import { tidyBeside } from '../lock/leftovers.js';
import { checkLockOptions, DEFAULT_STALE_AFTER } from '../lock/lock.js';
import { breakLockOf, removeLock, takeExclusive } from '../lock/owner/exclusive.js';
import { notALock } from '../lock/wait/messages.js';
import { mapTasks, sleep } from '../tasks/concurrent.js';
import { attempt, runAsync, type Task, withCleanUp } from '../tasks/task.js';
import type { Command, Flags, Output } from './command.js';
import { heldLocks, holdersFor, lockJson, mayBeStore } from './held-locks.js';
import { openStore, STORE_FLAGS } from './open-store.js';

interface UnlockTerms {
  readonly force: boolean;
  readonly staleAfter: number;
  /** The paths that the user gave, or the store. An empty file at any other is left, even with `force`. */
  readonly named: readonly string[];
}

/** How long another process may take to break a lock, before it is taken for a holder. */
const BREAK_TRIES = 100;

function refusal(lock: Holder, why: string): ExactFsError {
  const message = `lock ${quote(lock.path)} is held by ${describeHolder(lock)}, ${why}. It was not removed`;
  return new ExactFsError('EXACTFS_LOCK_TIMEOUT', message, { path: lock.path });
}

/** A heartbeat names no one, but a live holder moves its mtime twice in `staleAfter`. */
function* isBeating({ path, mtimeMs }: Holder, staleAfter: number): Task<boolean> {
  for (let waited = 0; waited < staleAfter / 2 + 1000; waited += 200) {
    yield* sleep(200);
    if ((yield* readHolder(path))?.mtimeMs !== mtimeMs) return true;
  }
  return false;
}

function* check(lock: Holder, { force, staleAfter, named }: UnlockTerms): Task<void> {
  if (lock.isForeign || (lock.isBlank && !lock.witness && !(force && named.includes(lock.path)))) {
    throw new ExactFsError('EXACTFS_LOCK_TIMEOUT', notALock(lock), { path: lock.path });
  }
  if (lock.state === 'alive' || (lock.protocol === 'heartbeat' && (yield* isBeating(lock, staleAfter)))) {
    throw refusal(lock, 'which is running; end it first');
  }
  const hasStopped = lock.protocol === 'heartbeat' && isStale(lock.path, lock.mtimeMs, staleAfter);
  if (lock.state === 'unknown' && !hasStopped && !force) {
    throw refusal(lock, 'which cannot be checked from here; if it is gone, add --force');
  }
}

function* removeIfSame(seen: Holder, force: boolean): Task<void> {
  const { path } = seen;
  const now = yield* readHolder(path);
  if (!now) return;
  const isSame = now.ino === seen.ino && now.mtimeMs === seen.mtimeMs && now.state !== 'alive';
  const wasRemoved =
    isSame && (yield* tolerate(['EPERM'], removeLock(path, now, force ? ['dead', 'unknown'] : ['dead'])));
  if (wasRemoved === undefined) {
    const user = (yield* call('lstat', path))?.uid;
    const why = `only user ${user} or root may remove another's file from this folder, so one of them must run this command`;
    throw osError('EPERM', why, 'unlink', path);
  }
  if (!wasRemoved)
    throw new ExactFsError('EXACTFS_LOCK_TIMEOUT', `lock ${quote(path)} has a new holder, and was left`, { path });
}

/** A break lock that is in the way gets the same treatment, so that one command is always enough. */
function* remove(lock: Holder, terms: UnlockTerms): Task<void> {
  const path = breakLockOf(lock.path);
  for (let tries = 0; ; tries++) {
    const hold = yield* takeExclusive(path);
    if (hold) return yield* withCleanUp(removeIfSame(lock, terms.force), () => hold.release());
    yield* sleep(10);
    for (const breaker of tries < BREAK_TRIES ? [] : yield* heldLocks([path])) {
      yield* check(breaker, terms);
      yield* remove(breaker, terms);
    }
  }
}

function* unlock(given: string, flags: Flags): Task<Output> {
  // Only an absolute path can be told to lie in a network folder.
  const path = (yield* findNetwork(dirname(absolute(given)))) ? absolute(given) : given;
  const store = (yield* mayBeStore(path, flags)) ? yield* openStore(path, flags) : undefined;
  const [locks, staleAfter] = [store?.locks ?? [path], store?.options.staleAfter ?? DEFAULT_STALE_AFTER];
  const terms = { force: flags.force === true, staleAfter: Number(flags['stale-after'] ?? staleAfter), named: locks };
  checkLockOptions(terms);
  const held = yield* holdersFor(path, locks);
  yield* mapTasks(held, (lock) => check(lock, terms));
  for (const lock of held.toReversed()) yield* remove(lock, terms);
  for (const lock of held) yield* attempt(tidyBeside(lock.path, terms.staleAfter));
  const lines = held.map((lock) => `Removed ${lock.path}, held by ${describeHolder(lock)}.`);
  return { lines: lines.length > 0 ? lines : ['No lock is held.'], json: { removed: held.map(lockJson) } };
}

export const unlockCommand: Command = {
  name: 'unlock',
  summary:
    'remove the lock at PATH or PATH.lock, or the locks of the store there, unless a holder is known to be alive',
  target: 'PATH',
  flags: {
    ...STORE_FLAGS,
    force: { type: 'boolean', help: 'also remove locks whose holder cannot be checked from here' },
    'stale-after': {
      type: 'string',
      value: 'MS',
      help: 'PATH is a heartbeat lock with this staleAfter (default: 10000)',
    },
  },
  run: (target, flags) => runAsync(unlock(target, flags)),
};
