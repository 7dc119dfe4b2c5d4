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
import { RenewalTimer } from '../../tasks/renewal-timer.js';
import { attempt, immediately, inSyncTask, settle, type Task, withCleanUp } from '../../tasks/task.js';
import { unchangedFor } from '../disk.js';
import type { Hold, Protocol } from '../hold.js';
import { unlockCommand } from '../wait/messages.js';
import { BeatingFolder } from './beating-folder.js';

export interface BeatTerms {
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
  /** A beat that overlapped the release could land on the next holder's lock. */
  readonly #calls = new Sequence();
  readonly #timer: RenewalTimer;
  #isReleased = false;

  constructor(folder: BeatingFolder, terms: BeatTerms) {
    this.#folder = folder;
    this.#timer = new RenewalTimer(terms.staleAfter / 2, () => this.#calls.run(this.#beat(terms)));
  }

  *#beat({ onLost }: BeatTerms): Task<void> {
    const beat = yield* attempt(this.#folder.beat());
    if (this.#isReleased || (beat.ok && beat.value)) return;
    if (!beat.ok && !this.#folder.isStale()) return this.#timer.renewIn(AFTER_FAILURE);
    this.#timer.stop();
    onLost(beat.ok ? undefined : beat.error);
  }

  isOurs(): Task<boolean> {
    return this.#folder.isOurs();
  }

  renew(): Task<boolean> {
    return this.#inSequence(this.#folder.renew());
  }

  release(): Task<boolean> {
    this.#timer.stop();
    this.#isReleased = true;
    return this.#inSequence(this.#folder.remove());
  }

  *#inSequence<T>(task: Task<T>): Task<T> {
    return yield* inSyncTask() ? task : settle(this.#calls.run(task));
  }
}

function* make(folder: BeatingFolder, terms: BeatTerms): Task<Hold | undefined> {
  return (yield* folder.make()) ? new HeartbeatHold(folder, terms) : undefined;
}

/** proper-lockfile takes no break lock, so in a sticky folder there is no safe way past another user's lock. */
function* removeStale(path: string): Task<void> {
  if (yield* succeeds(['EPERM'], tolerate(['ENOENT', 'ENOTEMPTY'], call('rmdir', path)))) return;
  const user = (yield* call('lstat', path))?.uid;
  throw osError(
    'EPERM',
    `the lock is stale, but only user ${user} or root may remove it, with ${unlockCommand(path, 'heartbeat')}`,
    'rmdir',
    path,
  );
}

function* replaceIfStale(path: string, folder: BeatingFolder, terms: BeatTerms): Task<Hold | undefined> {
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

/** Removes the `NAME.stale` of a breaker that was killed once the lock had gone, so that no later one comes for it. */
export function* clearStaleBreaker(path: string, staleAfter: number): Task<void> {
  const breakPath = withSuffix(path, '.stale');
  const stats = yield* call('lstatExact', breakPath);
  // Our beats set the mtime ahead of the clock, which tells the folder from an empty one of a user's.
  if (stats && stats.mtimeNs > stats.ctimeNs)
    yield* asBreaker(
      path,
      staleAfter,
      immediately(() => {}),
    );
}

function* take(path: string, terms: BeatTerms): Task<Hold | undefined> {
  const { staleAfter } = terms;
  const folder = new BeatingFolder(path, staleAfter, (work) => asBreaker(path, staleAfter, work));
  const hold = yield* make(folder, terms);
  if (hold || !(yield* findsStale(path, staleAfter))) return hold;
  return yield* asBreaker(path, staleAfter, replaceIfStale(path, folder, terms));
}

function* isFree(path: string, staleAfter: number, judge: boolean): Task<boolean> {
  return !(yield* call('lstat', path)) || (judge && (yield* findsStale(path, staleAfter)));
}

export function heartbeatProtocol(path: string, terms: BeatTerms): Protocol {
  return { take: () => take(path, terms), isFree: (judge) => isFree(path, terms.staleAfter, judge) };
}
