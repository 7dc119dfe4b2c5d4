// Holding one step against the disk: whether it has to be undone, and what stands in the way.
//
// It goes by content and by which names exist. A stat cannot tell on a coarse clock, and changes when a store is copied.

import type { BigIntStats } from 'node:fs';
import { sep } from 'node:path';
import { modeOf } from '../../../atomic/attributes.js';
import { digestSegments } from '../../../draft/content.js';
import { quote } from '../../../errors/errors.js';
import { call, tolerate } from '../../../io/call.js';
import { sameContent } from '../../../io/compare.js';
import { host } from '../../../io/system.js';
import { folded } from '../../../paths/names.js';
import { lookAt } from '../../../paths/spelling.js';
import type { Task } from '../../../tasks/task.js';
import { isSameFile } from '../../../vfs/stage.js';
import { fromFile } from '../../disk-base.js';
import { LOG_CONTEXT, looksLike, type Step, type StepOf, type Version, type Written } from '../../journal/steps.js';
import type { Unrestored } from '../../settings.js';
import { digestAt } from '../../versions.js';
import { compareWith } from '../fingerprint.js';
import { isContained } from '../transfer.js';
import type { StorePaths } from '../workspace.js';

/** Where a name leads, by its real folder. It has no path if it is known to be empty. */
export interface Located {
  readonly path?: string;
  readonly stats?: BigIntStats;
  /** Whether a file, or a symlink that leaves the root, has taken the place of one of its folders. */
  readonly isBlocked?: boolean;
  /** A later step has appended to it, and `stats` has the size from before. */
  readonly isLonger?: boolean;
}

export interface Diagnosis {
  /** What is at the step's path or, for a move or a removal, at the name that the entry left. */
  readonly stats?: BigIntStats;
  /** Whether there is anything to undo. */
  readonly isNeeded?: boolean;
  /** What is in the way is not the transaction's, so it must be saved. */
  readonly isForeign?: boolean;
  /** It is the transaction's, but may be a person's work all the same, so it must be saved too. */
  readonly mustKeep?: boolean;
  /** A copying move was cut off, and this end of it holds nothing that the other lacks. */
  readonly remnant?: 'source' | 'target';
  /** Why undoing should ask first: others have `changed` a file or `shortened` a log, or the store is `damaged`. */
  readonly doubt?: 'changed' | 'shortened' | 'damaged';
  /** Why the step cannot be undone. */
  readonly loss?: string;
  /** Its backup is not as it was made. It is put back all the same, since there is no other. */
  readonly isAltered?: boolean;
}

/** What need not be read twice: a step is examined once before anything is touched, and again in its turn. */
export class Findings {
  /** By path and stat. */
  readonly digests = new Map<string, string | undefined>();
  /** How each removed entry compares with its fingerprint. Unmasking it wipes the traces, so the first answer stands. */
  readonly removed = new Map<Step, 'same' | 'edited' | 'torn'>();
}

export interface StepContext {
  readonly paths: StorePaths;
  /** The transaction's. */
  readonly id: string;
  /** `committed`: all must be as the commit left it. `done`: the step was made. `unsure`: it may be, or be undone. */
  readonly progress: 'committed' | 'done' | 'unsure';
  readonly backup: string;
  look(name: string): Task<Located>;
  readonly findings: Findings;
}

/** Windows keeps only whether a file is read-only. */
export function isMode(stats: { readonly mode: number | bigint }, mode: number): boolean {
  return ((Number(stats.mode) ^ mode) & (host.platform === 'win32' ? 0o200 : 0o7777)) === 0;
}

function* holds({ path, stats, isLonger }: Located, written: Written | undefined, context: StepContext): Task<boolean> {
  const { digests } = context.findings;
  if (!written || !path || !stats) return !written && !stats;
  if (!stats.isFile() || Number(stats.size) !== written.size) return false;
  if (isLonger) return (yield* digestSegments([fromFile(path, path, written.size, written.from)])) === written.sha256;
  const key = `${path} ${written.from} ${stats.ino} ${stats.ctimeNs} ${stats.mtimeNs}`;
  // A small file is read again, which also finds an edit within one tick of the clock.
  const isKnown = digests.has(key) && written.size - written.from > 2 ** 20;
  if (!isKnown) digests.set(key, yield* digestAt(path, written.size - written.from, written.from));
  return digests.get(key) === written.sha256;
}

/**
 * For a backup whose hash is not known. A descriptor from before the commit leads to one that is a link. In a store that was restored from a copy, a backup may
 * have the old inode number by chance; but then it was born later, or has only lost its mtime's fraction.
 */
function isWrittenTo(backup: BigIntStats, old: Version): boolean {
  return !looksLike(old, backup) && backup.mtimeNs > BigInt(old.mtimeNs) && !(backup.birthtimeNs > BigInt(old.ctimeNs));
}

function* isBackupAltered(backup: BigIntStats, old: Version, context: StepContext): Task<boolean> {
  if (Number(backup.size) !== old.size) return true;
  // An undo that was cut off may have given it its new mtime.
  if (!old.sha256) return context.progress !== 'unsure' && `${backup.ino}` === old.ino && isWrittenTo(backup, old);
  const digest = yield* context.paths.digestOf(context.backup, backup);
  return digest !== undefined && digest !== old.sha256;
}

/** Whether someone has already made the file what undoing would make it. */
function* isRestored(
  { path, stats, isBlocked }: Located,
  old: Pick<Version, 'mode'> | undefined,
  { backup }: StepContext,
): Task<boolean> {
  if (!old || !path || !stats) return !old && !stats && !isBlocked;
  if (stats.isDirectory() || !(stats.isSymbolicLink() || isMode(stats, old.mode))) return false;
  return (yield* tolerate(['EACCES'], isContained(path, backup))) === true;
}

function* examineWrite(step: StepOf<'write'>, context: StepContext): Task<Diagnosis> {
  const { old, external } = step;
  const found = yield* context.look(step.path);
  const { stats } = found;
  const isCommitted = context.progress === 'committed';
  const backup = old && (yield* lookAt(context.backup));
  if (backup && isSameFile(backup, stats)) return {};
  const isOurs = yield* holds(found, step.new, context);
  const isLinked = old && !external && `${backup?.ino}` === old.ino;
  const mode = step.new?.mode;
  const hasOtherMode = stats !== undefined && mode !== undefined && !isMode(stats, mode);
  if (isCommitted && (!isOurs || hasOtherMode))
    return (yield* isRestored(found, old, context)) ? { stats } : { doubt: 'changed' };
  let isAltered = false;
  if (old) {
    // A power cut inside the first barrier can keep a record and lose its backup. The file has not changed then.
    if (!backup && context.progress === 'unsure' && looksLike(old, stats) && !isOurs) return {};
    if (!backup?.isFile() || (isLinked ? backup.size < old.size : Number(backup.size) !== old.size)) {
      return {
        doubt: 'damaged',
        loss: `its backup ${quote(context.backup)} is ${backup ? 'not the size that it had' : 'missing'}`,
      };
    }
    isAltered = yield* isBackupAltered(backup, old, context);
    if (
      !(isAltered && isOurs) &&
      stats?.isFile() &&
      stats.size === backup.size &&
      (yield* tolerate(['EACCES'], sameContent(found.path as string, context.backup)))
    ) {
      return { stats, isNeeded: !isMode(stats, old.mode) };
    }
  } else if (!stats) return {};
  const isForeign = stats !== undefined && !isOurs;
  const isDoubtful = isAltered || ((isForeign || found.isBlocked) && !external);
  return { stats, isNeeded: true, isForeign, isAltered, doubt: isDoubtful ? 'changed' : undefined };
}

function* examineAppend(step: StepOf<'append'>, context: StepContext): Task<Diagnosis> {
  const found = yield* context.look(step.path);
  const { path, stats } = found;
  if (!path || !stats?.isFile() || stats.size < step.size) {
    return { doubt: 'shortened', loss: `the log is missing, or shorter than the ${step.size} bytes that it had` };
  }
  const isOurs = yield* holds(found, step.new, context);
  const tail = fromFile(step.path, path, step.size, Math.max(0, step.size - LOG_CONTEXT));
  const [isCut, hasTail] = [Number(stats.size) === step.size, isOurs || (yield* digestSegments([tail])) === step.tail];
  if (context.progress === 'committed' && !isOurs && !(isCut && hasTail)) return { doubt: 'changed' };
  if (isCut) return { stats };
  if (!hasTail) {
    return { doubt: 'shortened', loss: 'the log has been rewritten, so cutting it would not restore it' };
  }
  // A cut-off append can leave any bytes, but no more of them than were to be written.
  return {
    stats,
    isNeeded: true,
    isForeign: !isOurs,
    doubt: stats.size > (step.new?.size ?? 0) ? 'changed' : undefined,
  };
}

function* examineMove(step: StepOf<'move' | 'remove'>, context: StepContext): Task<Diagnosis> {
  const isRemoval = step.do === 'remove';
  const source = yield* context.look(isRemoval ? step.path : step.from);
  const target = isRemoval
    ? { path: context.backup, stats: yield* lookAt(context.backup) }
    : yield* context.look(step.path);
  const { stats } = source;
  if (!target.stats) {
    if (stats && (context.progress === 'unsure' || (context.progress === 'done' && !isRemoval))) return { stats };
    const loss = isRemoval
      ? `its backup ${quote(context.backup)} is missing`
      : `it is no longer at ${quote(step.path)}`;
    return { doubt: isRemoval ? 'damaged' : 'changed', loss };
  }
  if (!stats) return { isNeeded: true, doubt: source.isBlocked ? 'changed' : undefined };
  const isOneEntry =
    source.path === target.path ||
    (stats.ino === target.stats.ino && stats.dev === target.stats.dev && (stats.nlink === 1n || stats.isDirectory()));
  if (isOneEntry && stats.ino !== 0n) return { stats };
  const old = isRemoval && context.progress !== 'unsure' && { mode: step.mode ?? modeOf(target.stats) };
  if (old && (yield* isRestored(source, old, context))) return { stats };
  // FUSE gives each spelling of one entry its own inode number.
  const mayBeOneEntry = step.do === 'move' && folded(step.from) === folded(step.path);
  if (context.progress === 'unsure' && !mayBeOneEntry) {
    const [from, to] = [source.path as string, target.path as string];
    const isAt = (found: Located): boolean => !isRemoval && `${found.stats?.ino}` === step.ino;
    if (isRemoval || !isAt(target) || isAt(source)) {
      if (!(step.do === 'move' && step.over) && (yield* isContained(to, from))) return { stats, remnant: 'target' };
      if (yield* isContained(from, to)) return { stats, isNeeded: true, remnant: 'source' };
      if (isAt(source) || (step.do === 'move' && step.over)) return { stats };
    }
  }
  return { stats, isNeeded: true, isForeign: true, doubt: 'changed' };
}

function* examineRemoval(step: StepOf<'remove'>, context: StepContext): Task<Diagnosis> {
  const { paths, id, backup: path, progress, findings } = context;
  const diagnosis = yield* examineMove(step, context);
  const stats = diagnosis.isNeeded ? yield* lookAt(path) : undefined;
  if (!stats || !step.fingerprint) return diagnosis;
  const state =
    findings.removed.get(step) ??
    (yield* compareWith(paths, id, { path, stats }, step.fingerprint, progress === 'unsure'));
  findings.removed.set(step, state);
  if (state === 'same') return diagnosis;
  // What a power cut has done to it would have happened without us, and must not stop the recovery.
  return {
    ...diagnosis,
    isAltered: true,
    doubt: state === 'edited' || progress === 'committed' ? 'changed' : diagnosis.doubt,
  };
}

export function* examine(step: Step, context: StepContext): Task<Diagnosis> {
  const diagnosis = yield* examineStep(step, context);
  const isMade = step.byOthers && (step.do === 'write' || step.do === 'symlink');
  if (!isMade || !diagnosis.isNeeded || !diagnosis.stats || diagnosis.isForeign) return diagnosis;
  // A file that gets its old content back keeps its name meanwhile.
  return { ...diagnosis, [step.do === 'write' && step.old ? 'mustKeep' : 'isForeign']: true };
}

function* examineStep(step: Step, context: StepContext): Task<Diagnosis> {
  if (step.do === 'write') return yield* examineWrite(step, context);
  if (step.do === 'append') return yield* examineAppend(step, context);
  if (step.do === 'move') return yield* examineMove(step, context);
  if (step.do === 'remove') return yield* examineRemoval(step, context);
  const { path, stats } = yield* context.look(step.path);
  // A folder that has been put to another use stays.
  if (step.do === 'mkdir') return { stats, isNeeded: stats?.isDirectory() };
  const doubt = context.progress === 'committed' && step.type ? 'changed' : undefined;
  if (!path || !stats) return { doubt: step.do === 'chmod' ? doubt : undefined };
  if (step.do === 'chmod') {
    if (stats.isSymbolicLink()) return { doubt };
    return { stats, isNeeded: true, doubt: isMode(stats, step.new) || isMode(stats, step.old) ? undefined : doubt };
  }
  // sshfs will not read some links, and Windows changes their slashes.
  const target = stats.isSymbolicLink() ? yield* tolerate(['EPERM'], call('readlink', path)) : undefined;
  const isForeign = target?.replaceAll(sep, '/') !== step.target.replaceAll(sep, '/');
  return { stats, isNeeded: true, isForeign, doubt: isForeign ? 'changed' : undefined };
}

/** What a report says of a step that does not leave its file as it was. */
export function unrestoredBy(step: Step, { loss, isAltered }: Diagnosis): Unrestored[] {
  const reason = loss ?? (isAltered && 'its backup was changed by another program, and is put back as it is now');
  return reason ? [{ path: (step.do === 'move' && (step.origin ?? step.from)) || step.path, reason }] : [];
}
