// Most programs save a file by emptying it and then writing to it. So an empty file may be a save that is under way.
import { ABSENT, call, tolerate } from '../io/call.js';
import { filesystemOf } from '../io/filesystems.js';
import { NOT_IN_PROC } from '../io/identity.js';
import { clock, host } from '../io/system.js';
import { type StatFingerprint, sameFingerprint } from '../stat/trust.js';
import { BoundedMap } from '../tasks/bounded-map.js';
import { perProcess } from '../tasks/runtime.js';
import type { Task } from '../tasks/task.js';

/** For how long a file must have been empty. A time in whole seconds may be up to two seconds early. */
const QUIET = 1000;
const COARSE_ERROR = 2000;
const [READABLE, WRITABLE] = [0o400, 0o200];

/** `filled`: the file is not empty any more, or is gone. */
export type Emptiness = 'lasting' | 'saving' | 'filled';

/** What a loader throws for a file that may be in the middle of a save. Its callers wait, and ask again. */
export const BEING_SAVED: unique symbol = Symbol('being saved');

const sightings = perProcess(() => new BoundedMap<string, { readonly stat: StatFingerprint; readonly at: number }>());

/** Whether another process has the file open for writing alone, as a shell does for `slow-command > file`. Linux tells. */
function* hasWriter(path: string): Task<boolean> {
  const list = (folder: string): Task<string[] | undefined> => tolerate(NOT_IN_PROC, call('readdir', folder));
  const real = host.platform === 'linux' ? yield* tolerate(ABSENT, call('realpath', path)) : undefined;
  for (const pid of (real && (yield* list('/proc'))) || []) {
    for (const fd of (/^\d+$/.test(pid) && Number(pid) !== host.pid() && (yield* list(`/proc/${pid}/fd`))) || []) {
      const link = `/proc/${pid}/fd/${fd}`;
      if ((yield* tolerate(NOT_IN_PROC, call('readlink', link))) !== real) continue;
      // The link's own mode is that of the descriptor.
      const mode = (yield* tolerate(NOT_IN_PROC, call('lstat', link)))?.mode ?? 0;
      if ((mode & (READABLE | WRITABLE)) === WRITABLE) return true;
    }
  }
  return false;
}

/**
 * What to make of a file that was just read as empty. A caller who would replace content on the strength of the answer
 * `isCareful`: then a server's clock is not believed, and a writer who still has the file open is waited for.
 */
export function* emptinessOf(path: string, isCareful: boolean): Task<Emptiness> {
  const stat = yield* tolerate(ABSENT, call('stat', path));
  if (stat?.size !== 0) return 'filled';
  const known = sightings().get(path);
  const seen =
    known && sameFingerprint(known.stat, stat) ? known : sightings().set(path, { stat, at: clock.monotonic() });
  const isOld = clock.wall() - stat.mtimeMs > QUIET + (stat.mtimeMs % 1000 === 0 ? COARSE_ERROR : 0);
  const isQuiet =
    clock.monotonic() - seen.at > QUIET || (isOld && (!isCareful || (yield* filesystemOf(path, stat.dev)).isLocal));
  if (!isQuiet || (isCareful && (yield* hasWriter(path)))) return 'saving';
  // A writer may have finished while we looked for it.
  const after = isCareful ? yield* tolerate(ABSENT, call('stat', path)) : stat;
  return after && sameFingerprint(after, stat) ? 'lasting' : 'saving';
}
