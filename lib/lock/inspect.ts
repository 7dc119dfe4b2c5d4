import { dirname } from 'node:path';
import { ExactFsError } from '../errors/errors.js';
import { checkReadOptions } from '../errors/options.js';
import { naming } from '../io/call.js';
import { noticeNetwork } from '../io/network/network-folders.js';
import { absolute, type PathLike, toPath } from '../io/paths.js';
import { runAsync, runSync, type Task } from '../tasks/task.js';
import { isStale } from './heartbeat/heartbeat.js';
import { DEFAULT_STALE_AFTER, LOCK_RULES, type LockOptions } from './lock.js';
import { actualHolder } from './owner/exclusive.js';
import { notALock } from './wait/messages.js';

/** Who holds a lock. For a shared lock it is one of the readers: a live one, if there is any. */
export interface LockInfo {
  readonly protocol: 'owner' | 'heartbeat';
  readonly shared: boolean;
  /** `'unknown'` for a holder on another machine, an empty file, and a heartbeat lock that is not yet stale. */
  readonly state: 'alive' | 'dead' | 'unknown';
  /** `state` as a boolean, and `undefined` if that is unknown. */
  readonly alive: boolean | undefined;
  /** The holder's pid, as its own container numbers it. A heartbeat lock names no one. */
  readonly pid: number | undefined;
  /** The holder's host name. On Linux, a slash and the number of its pid namespace follow. */
  readonly host: string | undefined;
}

function* inspect(given: PathLike, options: Pick<LockOptions, 'staleAfter'> | undefined): Task<LockInfo | undefined> {
  const { staleAfter } = checkReadOptions('inspectLock', options, { staleAfter: LOCK_RULES.staleAfter });
  const shown = toPath(given);
  yield* noticeNetwork(dirname(absolute(shown)));
  const holder = yield* naming(shown, actualHolder(absolute(shown)));
  if (!holder) return undefined;
  if (holder.isForeign) throw new ExactFsError('EXACTFS_INVALID_ARGUMENT', notALock(holder), { path: shown });
  const { protocol, pid, hostName, path, mtimeMs } = holder;
  const hasStopped = protocol === 'heartbeat' && isStale(path, mtimeMs, staleAfter ?? DEFAULT_STALE_AFTER);
  const state = hasStopped ? 'dead' : holder.state;
  const alive = state === 'unknown' ? undefined : state === 'alive';
  return { protocol, shared: holder.group !== undefined, state, alive, pid, host: hostName };
}

/** Tells who holds the lock at `path` and whether they are alive, or gives `undefined` if it is free. It changes nothing. */
export function inspectLock(path: PathLike, options?: Pick<LockOptions, 'staleAfter'>): Promise<LockInfo | undefined> {
  return runAsync(inspect(path, options));
}

/** The sync twin of {@link inspectLock}. */
export function inspectLockSync(path: PathLike, options?: Pick<LockOptions, 'staleAfter'>): LockInfo | undefined {
  return runSync(inspect(path, options));
}
