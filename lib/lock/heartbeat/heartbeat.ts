// The heartbeat protocol, which is proper-lockfile's: the lock is a folder whose mtime its holder keeps fresh.
//
// There, all who see a stale lock may remove it, and so a later one the lock that an earlier one has taken since. Ours
// first take a second lock of the same kind, `NAME.stale`.
//
// On a network folder, `staleAfter` must exceed the time for which stats are cached. proper-lockfile reports ENOTDIR,
// not ELOCKED, for an `owner` lock that is older than its `stale`.

import { osError } from '../../errors/errors.js';
import { call, succeeds, tolerate } from '../../io/call.js';
import { clock } from '../../io/system.js';
import { withSuffix } from '../../io/temp-names.js';
import { Sequence } from '../../tasks/keyed-queue.js';
import { timers } from '../../tasks/runtime.js';
import { attempt, isSync, settle, type Task, withCleanUp } from '../../tasks/task.js';
import type { Hold, Protocol } from '../protocol.js';
import { unchangedFor } from '../unchanged.js';
import { unlockCommand } from '../wait/messages.js';
import { BeatingFolder } from './beating-folder.js';

export interface Terms {
  /** How long a lock may go without a beat before others take it. */
  readonly staleAfter: number;
  /** Called if a beat finds that the lock is gone, or beats have failed for so long that it may be. */
  readonly onLost: (cause: unknown) => void;
}

const AFTER_FAILURE = 500;

/** An mtime in the future comes from a clock that was wrong. Such a lock is stale once we have seen no beat for as long. */
export function isStale(path: string, mtimeMs: number, staleAfter: number): boolean {
  return unchangedFor(path, `${Math.floor(mtimeMs)}`) > staleAfter || mtimeMs < clock.wall() - staleAfter;
}

function* findsStale(path: string, staleAfter: number): Task<boolean> {
  const stats = yield* call('lstatExact', path);
  if (!stats?.isDirectory() || !isStale(path, Number(stats.mtimeMs), staleAfter)) return false;
  // A folder with something in it is a user's.
  return !(yield* tolerate(['ENOENT', 'EACCES'], call('readdir', path)))?.length;
}

class HeartbeatHold implements Hold {
  readonly #folder: BeatingFolder;
  readonly #terms: Terms;
  /** A beat that overlapped the release could land on the next holder's lock. */
  readonly #calls = new Sequence();
  #timer: NodeJS.Timeout | undefined;

  constructor(folder: BeatingFolder, terms: Terms) {
    this.#folder = folder;
    this.#terms = terms;
    this.#beatIn(terms.staleAfter / 2);
  }

  #beatIn(milliseconds: number): void {
    this.#timer = timers.setTimeout(() => this.#calls.run(this.#beat()), milliseconds).unref();
  }

  *#beat(): Task<void> {
    const beat = yield* attempt(this.#folder.beat());
    if (!this.#timer) return;
    if (beat.ok && beat.value) this.#beatIn(this.#terms.staleAfter / 2);
    else if (!beat.ok && !this.#folder.isStale()) this.#beatIn(AFTER_FAILURE);
    else this.#terms.onLost(beat.ok ? undefined : beat.error);
  }

  isOurs(): Task<boolean> {
    return this.#folder.isOurs();
  }

  renew(): Task<boolean> {
    return this.#inSequence(this.#folder.renew());
  }

  release(): Task<boolean> {
    timers.clearTimeout(this.#timer);
    this.#timer = undefined;
    return this.#inSequence(this.#folder.remove());
  }

  *#inSequence<T>(task: Task<T>): Task<T> {
    return yield* (yield* isSync()) ? task : settle(this.#calls.run(task));
  }
}

function* make(folder: BeatingFolder, terms: Terms): Task<Hold | undefined> {
  return (yield* folder.make()) ? new HeartbeatHold(folder, terms) : undefined;
}

/** proper-lockfile takes no break lock, so in a sticky folder there is no safe way past another user's lock. */
function* removeStale(path: string): Task<void> {
  if (yield* succeeds(['EPERM'], tolerate(['ENOENT'], call('rmdir', path)))) return;
  const user = (yield* call('lstat', path))?.uid;
  throw osError(
    'EPERM',
    `the lock is stale, but only user ${user} or root may remove it, with ${unlockCommand(path, 'heartbeat')}`,
    'rmdir',
    path,
  );
}

function* replaceIfStale(path: string, folder: BeatingFolder, terms: Terms): Task<Hold | undefined> {
  if (yield* findsStale(path, terms.staleAfter)) yield* removeStale(path);
  return yield* make(folder, terms);
}

/** Runs `work` as the only one of ours who may break the lock; gives `undefined` if there is another. */
function* asBreaker<T>(path: string, staleAfter: number, work: Task<T>): Task<T | undefined> {
  const breakPath = withSuffix(path, '.stale');
  const folder = new BeatingFolder(breakPath, staleAfter, (unshielded) => unshielded);
  const hold = yield* replaceIfStale(breakPath, folder, { staleAfter, onLost: () => {} });
  // One that cannot be given back goes stale. Failing for it would leave a lock that `work` has taken beating for ever.
  return hold && (yield* withCleanUp(work, () => attempt(hold.release())));
}

function* take(path: string, terms: Terms): Task<Hold | undefined> {
  const { staleAfter } = terms;
  const folder = new BeatingFolder(path, staleAfter, (work) => asBreaker(path, staleAfter, work));
  const hold = yield* make(folder, terms);
  if (hold || !(yield* findsStale(path, staleAfter))) return hold;
  return yield* asBreaker(path, staleAfter, replaceIfStale(path, folder, terms));
}

function* isFree(path: string, staleAfter: number, judge: boolean): Task<boolean> {
  return !(yield* call('lstat', path)) || (judge && (yield* findsStale(path, staleAfter)));
}

export function heartbeatProtocol(path: string, terms: Terms): Protocol {
  return { take: () => take(path, terms), isFree: (judge) => isFree(path, terms.staleAfter, judge) };
}
