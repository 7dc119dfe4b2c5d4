// Which locks a path on the command line stands for, and who holds them.
import { dirname } from 'node:path';
import { osError } from '../errors/errors.js';
import { ABSENT, call, tolerate } from '../io/call.js';
import { followLinks } from '../io/paths.js';
import { withSuffix } from '../io/temp-names.js';
import { type Holder, readHolder } from '../lock/holder.js';
import { mapTasks } from '../tasks/concurrent.js';
import type { Task } from '../tasks/task.js';
import type { Flags } from './command.js';

export function* heldLocks(paths: readonly string[]): Task<Holder[]> {
  return (yield* mapTasks(paths, readHolder)).filter((holder) => holder !== undefined);
}

export function lockJson({ path, protocol, state, hostName, pid }: Holder): object {
  return { path, protocol, state, host: hostName, pid };
}

/** A folder is taken for a store, unless it is empty and its name or `--stale-after` says that it is a heartbeat lock. */
export function* mayBeStore(path: string, flags: Flags): Task<boolean> {
  if (!(yield* tolerate([...ABSENT, 'ELOOP'], call('stat', path)))?.isDirectory()) {
    if (yield* call('stat', dirname(path))) return false;
    throw osError('ENOENT', 'no such folder', 'stat', dirname(path));
  }
  if (flags['state-dir'] || flags.lock || !(/lock$/i.test(path) || flags['stale-after'])) return true;
  return (yield* call('readdir', path)).length > 0;
}

/** The locks at `named`, and the one that `updateFile` and proper-lockfile take for `path` if that is no lock itself. */
export function* holdersFor(path: string, named: readonly string[]): Task<Holder[]> {
  const held = yield* heldLocks(named);
  if (held.some((lock) => lock.path === path && lock.state !== 'unknown')) return held;
  const real = (yield* tolerate(['ELOOP'], followLinks(path)))?.path ?? path;
  const candidates = yield* heldLocks([...new Set([path, real])].map((file) => withSuffix(file, '.lock')));
  // An empty file beside a store must not stand in the way of clearing the store's own locks.
  const beside = candidates.filter(
    (lock) => !lock.isForeign && (!lock.isBlank || lock.witness || held.every((other) => other.path === path)),
  );
  return beside.length > 0 ? [...beside, ...held.filter((lock) => lock.path !== path)] : held;
}
