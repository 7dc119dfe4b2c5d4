// Reading a lock of either protocol: who holds it, and whether they live.
import type { BigIntStats } from 'node:fs';
import { basename, dirname } from 'node:path';
import { printable } from '../errors/errors.js';
import { call, tolerate } from '../io/call.js';
import { pidIsGone, self } from '../io/identity.js';
import { lockTagOf } from '../io/temp-names.js';
import type { Task } from '../tasks/task.js';
import { isKnownLocal, unchangedFor } from './disk.js';
import { type Liveness, livenessOf } from './owner/liveness.js';
import { isAnotherOrZombie, predatesBoot } from './owner/pid-owner.js';
import { groupOf, groupsIn, readersOf } from './owner/reader-group.js';
import { parseWitness, type Witness } from './owner/witness.js';
import { GONE, LOCK_TEXT, LONGEST_TEXT, readLockText, sideFolderOf } from './side-files.js';

export interface Holder {
  readonly path: string;
  readonly protocol: 'owner' | 'heartbeat';
  /** `unknown` for a heartbeat, for another machine, for what may be a copy, and for text that names no one. */
  readonly state: Liveness;
  readonly hostName?: string;
  readonly pid?: number;
  /** The kernel's id of the holding thread, if there is a witness. */
  readonly thread?: number;
  readonly witness?: string;
  /** For a shared lock, the folder of its readers. The fields above are then those of one reader. */
  readonly group?: string;
  /** What is at the path is no lock of ours or Mercurial's: most likely it is a user's file. */
  readonly isForeign?: boolean;
  /** It has no text. Unless a witness shows it to be ours, it may be a live lock of git's, or a user's file. */
  readonly isBlank?: boolean;
  readonly ino: bigint;
  readonly mtimeMs: number;
}

/** Longer than any filesystem's tick, so that a lock which has been made again meanwhile has another mtime. */
const SETTLING_TIME = 2100;
/** What a power cut leaves of a text. */
const BLANK = /^\0*$/;

interface SeenLock {
  readonly path: string;
  readonly stats: BigIntStats;
  readonly text: string | undefined;
  readonly isBlank: boolean;
  readonly hostName?: string;
  readonly pid?: number;
}

interface Judgement {
  readonly state: Liveness;
  readonly witness?: Witness;
}

function nameIn(text: string | undefined): { hostName?: string; pid?: number } {
  const [, hostName, digits] = LOCK_TEXT.exec(text ?? '') ?? [];
  return hostName ? { hostName, pid: Number(digits) } : {};
}

function lookOf({ ino, mtimeMs, size }: BigIntStats): string {
  return `${ino} ${mtimeMs} ${size}`;
}

function* statsOf(path: string): Task<BigIntStats | undefined> {
  return yield* tolerate(GONE, call('lstatExact', path));
}

function* witnessesBeside({ path, pid }: SeenLock): Task<Witness[]> {
  const names = (yield* tolerate(['EACCES', ...GONE], call('readdir', dirname(path)))) ?? [];
  return names.flatMap((name) => parseWitness(dirname(path), name) ?? []).filter((who) => who.pid === (pid ?? who.pid));
}

/** Tried first, so that a waiter does not list the folder at every look. */
let lastWitness = '';

/** The witness that is a second name of the lock itself. */
function* linkedWitness(seen: SeenLock): Task<Witness | undefined> {
  const last = parseWitness(dirname(seen.path), lastWitness);
  if (last && (yield* statsOf(last.path))?.ino === seen.stats.ino) return last;
  for (const witness of yield* witnessesBeside(seen)) {
    if ((yield* statsOf(witness.path))?.ino !== seen.stats.ino) continue;
    lastWitness = basename(witness.path);
    return witness;
  }
  return undefined;
}

/** Whether a witness that is no second name of the lock may be its witness all the same. */
function* mayBelongTo(seen: SeenLock, { path, origin }: Witness, stats: BigIntStats): Task<boolean> {
  const text = yield* readLockText(path, stats.isSymbolicLink());
  if (!seen.isBlank) return text === seen.text;
  // Any other may be that of a waiter who found the empty file in its way.
  if (origin?.flags.includes('n')) return true;
  // A power cut has emptied both. On a local disk they would be one file, unless this is a reader's.
  return BLANK.test(text ?? '?') && (origin?.lockTag === lockTagOf('') || !origin?.flags.includes('l'));
}

/** Without hard links, and in some copies: the best judgement on any witness that may be this lock's. */
function* judgeUnlinked(seen: SeenLock): Task<Judgement | undefined> {
  const tag = lockTagOf(basename(seen.path));
  const witnesses = (yield* witnessesBeside(seen)).filter(({ origin }) => origin?.lockTag === tag);
  // An earlier release leaves a shared lock no witness but its readers.
  for (const group of seen.isBlank ? yield* groupsIn(sideFolderOf(seen.path)) : []) {
    witnesses.push(...((yield* readersOf(group)) ?? []));
  }
  let judgement: Judgement | undefined;
  for (const witness of witnesses) {
    const stats = yield* statsOf(witness.path);
    if (!stats || !(yield* mayBelongTo(seen, witness, stats))) continue;
    const state = yield* livenessOf(witness, stats);
    if (state === 'alive') return { state, witness };
    // One from another time is a leftover, and the lock may be that of a program which makes none.
    const isOfItsTime = Math.abs(Number(stats.mtimeMs) - Number(seen.stats.mtimeMs)) < 10_000;
    if (isOfItsTime && judgement?.state !== 'unknown') judgement = { state, witness };
  }
  return judgement;
}

function* judge(seen: SeenLock): Task<Judgement> {
  const { path, stats, hostName, pid, isBlank } = seen;
  const isHere = hostName === self().hostName && pid !== undefined;
  const witness = stats.nlink > 1 ? yield* linkedWitness(seen) : undefined;
  if (isHere && pidIsGone(pid)) return { state: 'dead', witness: witness ?? (yield* judgeUnlinked(seen))?.witness };
  const byText = isHere ? 'alive' : 'unknown';
  // The text knows better than a witness from other namespaces, but not than one of ours that may be a copy.
  const orByText = ({ state, witness }: Judgement): Liveness =>
    state === 'unknown' && witness?.place !== self().place ? byText : state;
  // A write with the flag `wx` also links a temp file into place, so that alone does not make an empty file a lock.
  if (witness && (witness.origin || !isBlank))
    return { state: orByText({ state: yield* livenessOf(witness, stats), witness }), witness };
  const judgement = pid === undefined && !isBlank ? undefined : yield* judgeUnlinked(seen);
  if (!judgement && isHere && (yield* isAnotherOrZombie(pid, '0', stats))) return { state: 'dead' };
  // The text alone cannot tell its holder from a process that has got the same pid since a restart.
  if (!judgement) return { state: predatesBoot(stats) ? 'unknown' : byText };
  if (judgement.state === 'unknown') return { ...judgement, state: orByText(judgement) };
  // Another thread of a live process may be taking the lock again and again, and a listing miss its witness.
  const mustSettle = judgement.state === 'dead' && isHere && !isKnownLocal(dirname(path));
  return mustSettle && unchangedFor(path, lookOf(stats)) < SETTLING_TIME ? { state: byText } : judgement;
}

/**
 * A holder may have released and ended while we looked, and another taken its place: another thread even with the same
 * text and, once the witness is gone, the same inode number. It is dead in this lock only if the lock is still its own
 * now that it can no longer act.
 */
function* isStillThere({ path, stats, text }: SeenLock, witness: Witness | undefined): Task<boolean> {
  if ((yield* readLockText(path, stats.isSymbolicLink())) !== text) return false;
  const now = yield* statsOf(path);
  return (
    now !== undefined && lookOf(now) === lookOf(stats) && (!witness || (yield* statsOf(witness.path)) !== undefined)
  );
}

/** The witness that a shared lock's first reader keeps until it leaves. No other lock ever has the same text. */
function* witnessOfGroup(seen: SeenLock): Task<string | undefined> {
  const tag = lockTagOf(basename(seen.path));
  for (const witness of yield* witnessesBeside(seen)) {
    const stats = witness.origin?.lockTag === tag && (yield* statsOf(witness.path));
    if (stats && (yield* mayBelongTo(seen, witness, stats))) return witness.path;
  }
  return undefined;
}

function* judgeGroup(
  seen: SeenLock,
  group: string,
): Task<Pick<Holder, 'state' | 'hostName' | 'pid' | 'thread' | 'witness'>> {
  const readers = yield* readersOf(group);
  const reader = readers?.findLast(({ state }) => state !== 'dead');
  // An open group without readers is the end of every ordinary release, which must not cost a listing of the lock's folder.
  if (!reader) return { state: 'dead', witness: readers?.length === 0 ? undefined : yield* witnessOfGroup(seen) };
  const { state, pid, thread } = reader;
  return { state, pid, thread, ...nameIn(yield* readLockText(reader.path, false)) };
}

/** The holder of the lock at `path`, or `undefined` if it is free. It changes nothing. */
export function* readHolder(path: string): Task<Holder | undefined> {
  const stats = yield* statsOf(path);
  if (!stats) return undefined;
  const entry = { path, protocol: 'owner', ino: stats.ino, mtimeMs: Number(stats.mtimeMs) } as const;
  if (stats.isDirectory()) {
    const isForeign = ((yield* tolerate(['EACCES', 'EPERM', ...GONE], call('readdir', path)))?.length ?? 0) > 0;
    return { ...entry, protocol: 'heartbeat', state: 'unknown', isForeign };
  }
  const isSmall = (stats.isFile() || stats.isSymbolicLink()) && stats.size <= LONGEST_TEXT;
  const text = isSmall ? yield* readLockText(path, stats.isSymbolicLink()) : undefined;
  const group = groupOf(path, text);
  if (group) return { ...entry, group, ...(yield* judgeGroup({ path, stats, text, isBlank: false }, group)) };
  const name = nameIn(text);
  const isBlank = text !== undefined && BLANK.test(text);
  if (!isSmall || (text && !name.pid && !isBlank)) return { ...entry, state: 'unknown', isForeign: true };
  if (text === undefined && !(yield* statsOf(path))) return undefined;
  const seen = { path, stats, text, isBlank, ...name };
  const { state, witness } = yield* judge(seen);
  const isSure = state !== 'dead' || (yield* isStillThere(seen, witness));
  const who = { pid: witness?.pid, thread: witness?.thread, witness: witness?.path, ...name };
  return { ...entry, ...who, isBlank, state: isSure ? state : 'alive' };
}

export function describeHolder({ protocol, hostName, pid, group }: Holder): string {
  if (protocol === 'heartbeat') return 'a program that uses the heartbeat protocol (proper-lockfile)';
  if (pid === undefined) return group ? 'readers' : 'a holder that it does not name';
  return `pid ${pid}${hostName ? ` on ${printable(hostName)}` : ''}${group ? ', as a reader' : ''}`;
}
