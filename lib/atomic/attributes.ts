// The mode and owner of a file that replaces another.

import type { BigIntStats } from 'node:fs';
import { NO_MODES } from '../io/abilities.js';
import { call, orByPath, succeeds } from '../io/call.js';
import { host } from '../io/system.js';
import type { Task } from '../tasks/task.js';

/** What is left out follows the umask and the process. */
export interface Attributes {
  readonly mode?: number;
  readonly uid?: number;
  readonly gid?: number;
  /** What the caller asked for by name. */
  readonly asked?: { readonly mode: boolean; readonly owner: boolean };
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

/** Others are often refused, and do without. Root means it, unless the system has no such call. So does write-file-atomic. */
function tolerated(isAsked: boolean | undefined): readonly string[] {
  return isAsked && host.user()?.uid === 0 ? ['ENOSYS'] : NO_MODES;
}

/**
 * Gives an open file, whose stat is `now`, what is wanted and allowed. Makes no call that would change nothing. Set its
 * times first: a process that may give a file away (CAP_CHOWN) need not be one that may change it afterwards (CAP_FOWNER).
 */
export function* applyAttributes(fd: number, now: BigIntStats, wanted: Attributes, path?: string): Task<void> {
  const { mode, uid = -1, gid = -1, asked } = wanted;
  const setOwner = (user: number, group: number): Task<boolean> => {
    const byPath = (name: string): Task<void> => call('lchown', name, user, group);
    return succeeds(tolerated(asked?.owner), orByPath(call('fchown', fd, user, group), path, byPath));
  };
  const setMode = (bits: number): Task<boolean> => {
    const byPath = (name: string): Task<void> => call('chmod', name, bits);
    return succeeds(tolerated(asked?.mode), orByPath(call('fchmod', fd, bits), path, byPath));
  };
  const needsOwner = uid !== -1 && uid !== Number(now.uid);
  // The group comes before the mode, or the mode would open the file to the wrong group for a moment.
  const hasGroup = gid === -1 || gid === Number(now.gid) || (yield* setOwner(-1, gid));
  // Set-id bits would lend out our identity in place of the owner's, and a change of owner clears them.
  const first = mode !== undefined && (needsOwner || !hasGroup) ? mode & ~SET_ID : mode;
  if (first !== undefined && (first !== modeOf(now) || first & SET_ID)) yield* setMode(first);
  if (needsOwner && (yield* setOwner(uid, -1)) && hasGroup && mode !== first) yield* setMode(mode as number);
}
