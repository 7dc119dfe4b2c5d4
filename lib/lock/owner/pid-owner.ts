// Whether the process that has a holder's pid is the holder. Off Linux only a program can tell, and that takes time.
import type { BigIntStats } from 'node:fs';
import { uptime } from '../../io/identity.js';
import { askAboutProcess } from '../../io/programs.js';
import { clock, host } from '../../io/system.js';
import { BoundedMap } from '../../tasks/bounded-map.js';
import type { Task } from '../../tasks/task.js';

/** Milliseconds for which a lock must have stood before anyone is asked. Most are gone by then. */
const WORTH_ASKING = { ps: 250, powershell: 3000 };
const RAREST_ASKING = 8000;
/** Seconds by which two ways of telling when a process began may differ. */
const START_ERROR = 3;

/** By pid and start: when to ask again about a process that was not found dead, and the pause before that. */
const asked = new BoundedMap<string, { readonly next: number; readonly pause: number }>();

/** By this host's clock, so it is never the only evidence. */
export function predatesBoot({ mtimeMs }: BigIntStats): boolean {
  return Number(mtimeMs) < clock.wall() - 1000 * (uptime() ?? Number.POSITIVE_INFINITY);
}

/**
 * Whether it is certain that the process which now has `pid` is a zombie, or began after the maker of the file with
 * these `stats` did. `birth` is from the maker's `Identity`, and `'0'` if it is not known.
 */
export function* isAnotherOrZombie(pid: number, birth: string, stats: BigIntStats): Task<boolean> {
  const least = host.platform === 'win32' ? WORTH_ASKING.powershell : WORTH_ASKING.ps;
  if (host.platform === 'linux' || Math.abs(clock.wall() - Number(stats.mtimeMs)) < least) return false;
  const key = `${pid} ${birth}`;
  const last = asked.get(key);
  if (last && clock.monotonic() < last.next) return false;
  const facts = yield* askAboutProcess(pid);
  if (facts && (facts.isZombie || (birth !== '0' && facts.started > Number.parseInt(birth, 16) + START_ERROR)))
    return true;
  const pause = Math.min(RAREST_ASKING, last ? 2 * last.pause : least);
  asked.set(key, { next: clock.monotonic() + pause, pause });
  return false;
}
