// The mode and owner of a file that replaces another.

import type { BigIntStats } from 'node:fs';
import { NO_MODES } from '../io/abilities.js';
import { call, orByPath, succeeds } from '../io/call.js';
import type { Task } from '../tasks/task.js';

/** What is left out follows the umask and the process. */
export interface Attributes {
  readonly mode?: number;
  readonly uid?: number;
  readonly gid?: number;
}

const SET_ID = 0o6000;

export function modeOf(stats: Pick<BigIntStats, 'mode'>): number {
  return Number(stats.mode) & 0o7777;
}

export function attributesOf(stats: BigIntStats | undefined): Attributes {
  return stats ? { mode: modeOf(stats), uid: Number(stats.uid), gid: Number(stats.gid) } : {};
}

/** The mode to create with. The group may be wrong until the chown, so it gets only what group and others both have. */
export function creationMode({ mode }: Attributes): number {
  if (mode === undefined) return 0o666;
  const common = (mode >> 3) & mode & 0o7;
  return (mode & 0o700) | (common << 3) | common;
}

function setOwner(fd: number, uid: number, gid: number, path: string | undefined): Task<boolean> {
  const byPath = (name: string): Task<void> => call('lchown', name, uid, gid);
  return succeeds(NO_MODES, orByPath(call('fchown', fd, uid, gid), path, byPath));
}

function setMode(fd: number, mode: number, path: string | undefined): Task<boolean> {
  const byPath = (name: string): Task<void> => call('chmod', name, mode);
  return succeeds(NO_MODES, orByPath(call('fchmod', fd, mode), path, byPath));
}

/**
 * Gives an open file, whose stat is `now`, what is wanted and allowed. Makes no call that would change nothing. Set its
 * times first: a process that may give a file away (CAP_CHOWN) need not be one that may change it afterwards (CAP_FOWNER).
 */
export function* applyAttributes(fd: number, now: BigIntStats, wanted: Attributes, path?: string): Task<void> {
  const { mode, uid = -1, gid = -1 } = wanted;
  const needsOwner = uid !== -1 && uid !== Number(now.uid);
  // The group comes before the mode, or the mode would open the file to the wrong group for a moment.
  const hasGroup = gid === -1 || gid === Number(now.gid) || (yield* setOwner(fd, -1, gid, path));
  // Set-id bits would lend out our identity in place of the owner's, and a change of owner clears them.
  const first = mode !== undefined && (needsOwner || !hasGroup) ? mode & ~SET_ID : mode;
  if (first !== undefined && (first !== modeOf(now) || first & SET_ID)) yield* setMode(fd, first, path);
  if (needsOwner && (yield* setOwner(fd, uid, -1, path)) && hasGroup && mode !== first) {
    yield* setMode(fd, mode as number, path);
  }
}
