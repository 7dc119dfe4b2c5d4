// The trust rule (invariant 4, Fresh): when an unchanged stat proves unchanged content.
//
// Every change in one tick of the filesystem's clock may get the same times. A stat first seen at monotonic time t is
// from a tick that has ended by t plus one tick. So content read after that is the last that the stat can stand for.
// No file's time is compared with this host's, so skew between the two does no harm.
import { filesystemOf } from '../io/filesystems.js';
import { host } from '../io/system.js';
import type { Task } from '../tasks/task.js';

/** The parts of a stat that a change moves. Once a tick has passed, it moves them by far more than a double rounds. */
export interface StatFingerprint {
  readonly size: number;
  readonly ctimeMs: number;
  readonly mtimeMs: number;
  readonly ino: number;
  /** The device. A remount may renumber it, so a stored fingerprint has none. */
  readonly dev?: number;
}

/** FAT counts in twos of seconds. */
const COARSE_TICK = 2100;
/** Above a kernel tick (10 ms at most) and the Windows timer (16 ms). */
const FINE_TICK = 50;

export function sameFingerprint(a: StatFingerprint, b: StatFingerprint): boolean {
  // On Windows, libuv 1.49 and 1.50 give one volume another `dev` by path than by descriptor.
  const isSameDevice = a.dev === b.dev || a.dev === undefined || b.dev === undefined || host.platform === 'win32';
  const isSameFile = a.ino === b.ino && isSameDevice;
  return isSameFile && a.ctimeMs === b.ctimeMs && a.mtimeMs === b.mtimeMs && a.size === b.size;
}

/** How long after a stat is first seen a content check makes it trusted. Never, if the filesystem keeps no times. */
export function tickOf(stat: StatFingerprint): number {
  if (stat.ctimeMs === 0 || stat.mtimeMs === 0) return Number.POSITIVE_INFINITY;
  return stat.ctimeMs % 1000 === 0 || stat.mtimeMs % 1000 === 0 ? COARSE_TICK : FINE_TICK;
}

/** `firstSeen` is read after the stat has returned, and `checkBegan` before the content is opened. */
export function earnsTrust(stat: StatFingerprint, firstSeen: number, checkBegan: number): boolean {
  return checkBegan > firstSeen + tickOf(stat);
}

/**
 * Whether a file's stat moves with its content at all. That of a file whose content is made up at each read does not.
 * Such a file mostly has another `length` than its stat says. If not (it is empty just now, say), it takes no blocks.
 */
export function* statFollowsContent(
  path: string,
  stat: { size: number; blocks: number },
  length: number,
): Task<boolean> {
  return length === stat.size && (stat.blocks !== 0 || !(yield* filesystemOf(path)).isSynthetic);
}
