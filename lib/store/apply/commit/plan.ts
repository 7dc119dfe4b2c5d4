// From a draft's edits to steps. Each looks at the disk again, since a backup from an old stat would destroy data.

import type { BigIntStats } from 'node:fs';
import { type Attributes, attributesOf, modeOf } from '../../../atomic/attributes.js';
import type { BaseStats } from '../../../draft/base.js';
import {
  changedMeanwhile,
  digestSegments,
  inMemory,
  readSegments,
  type Segment,
  sizeOf,
} from '../../../draft/content.js';
import type { Edit } from '../../../draft/edits.js';
import type { DraftNode } from '../../../draft/overlay.js';
import { osError } from '../../../errors/errors.js';
import { checkRegular } from '../../../io/files.js';
import { sha256 } from '../../../io/hash.js';
import { host } from '../../../io/system.js';
import { folded, withParents } from '../../../paths/names.js';
import { lookAt } from '../../../paths/spelling.js';
import { kindOf } from '../../../paths/walk.js';
import { isAhead, type Times } from '../../../stat/ambiguity.js';
import { tombstoneOf } from '../../../stat/tombstones.js';
import type { Task } from '../../../tasks/task.js';
import { fromFile } from '../../disk-base.js';
import type { Removal } from '../../journal/state.js';
import { LOG_CONTEXT, namesOf, type Step, type StepOf } from '../../journal/steps.js';
import type { Workspace } from '../workspace.js';
import type { Backups } from './backups.js';

/** A step, with what only its commit needs to know. */
export interface Job {
  readonly step: Step;
  /** What the step changes or moves, as it was last seen, and its path then. */
  readonly stats?: BaseStats;
  readonly source?: string;
  /** All of a file's new content or, for an append, what is added. */
  readonly segments?: readonly Segment[];
  readonly attributes?: Attributes;
  /** Whether the file takes over from `source`. Otherwise it is new, and gets what its folder gives to new files. */
  readonly isSuccessor?: boolean;
  /** Whether the file is made in the state folder, while the plan is being written. Otherwise it is made beside its place. */
  readonly isMadeEarly?: boolean;
  /** For a move: the file that it replaces, whose stat is that of its backup once all jobs are made. */
  readonly replaced?: DraftNode;
  /** The hash that the file it replaces had when the body read it. */
  readonly seenDigest?: string;
  /** The version from which the new one's stat must differ, if that was asked for. */
  readonly ambiguousWith?: Times;
}

function later(a: Times | undefined, b: Times | undefined): Times | undefined {
  if (!a || !b) return a ?? b;
  return b.ctimeNs > a.ctimeNs || (b.ctimeNs === a.ctimeNs && b.mtimeNs > a.mtimeNs) ? b : a;
}

/**
 * A file keeps the ACL that it inherits where it is made, and Node can neither see nor remove that. On Linux an ACL
 * gives no one more than the group's bits, so it is harmless where everyone has those.
 */
function aclCouldWiden(mode: number): boolean {
  return host.platform !== 'linux' || ((mode >> 3) & ~mode & 0o7) !== 0;
}

export class Planner {
  /** Files that lose their name, for `checkAmbig`. */
  readonly #going = new Map<string, Times>();
  readonly #space: Workspace;
  readonly #backups: Backups;
  readonly #external: ReadonlySet<string>;
  /** The paths of the entries that move. */
  readonly #moving: ReadonlySet<string>;
  #removed: Map<string, Times> | undefined;

  /** `external` are the names that were given to `backup`, which other code was expected to change. */
  constructor(space: Workspace, backups: Backups, external: ReadonlySet<string>, edits: readonly Edit[]) {
    this.#moving = new Set(edits.flatMap((edit) => (edit.do === 'move' ? space.pathOf(edit.now as string) : [])));
    this.#space = space;
    this.#backups = backups;
    this.#external = external;
  }

  /** Makes the backup that `edit` needs. Gives nothing if others have done its work. */
  *jobFor(edit: Edit, n: number): Task<Job | undefined> {
    const { path, type, node, now, entry } = edit;
    const base = { path, n, type, keepsTime: this.#space.settings.keepTimes ? (true as const) : undefined };
    const source = now === undefined ? undefined : this.#space.pathOf(now);
    const stats = source === undefined ? undefined : yield* this.#space.directly(lookAt(source));
    if (stats && entry?.isExclusive && !entry.original && node.origin === undefined)
      throw osError('EEXIST', 'file already exists', edit.do === 'mkdir' ? 'mkdir' : 'open', path);
    if (edit.do === 'write') return yield* this.#write(edit, base, source, stats);
    if (edit.do === 'mkdir') {
      if (stats?.isDirectory() && !entry?.original) return undefined;
      const mode = node.mode === undefined ? undefined : node.mode | 0o700;
      return { step: { do: 'mkdir', ...base }, attributes: { mode } };
    }
    if (edit.do === 'symlink') return { step: { do: 'symlink', ...base, target: node.target as string } };
    if (stats && kindOf(stats) !== node.kind) throw changedMeanwhile(now as string);
    if (edit.do === 'enter') return stats || !entry ? undefined : { step: { do: 'mkdir', ...base } };
    if (edit.do === 'chmod') {
      const [old, mode] = edit.modes as [number, number];
      return { step: { do: 'chmod', ...base, old, new: mode } };
    }
    if (!stats || source === undefined) {
      if (edit.do === 'remove') return undefined;
      throw changedMeanwhile(now as string);
    }
    if (edit.do === 'keep') {
      node.stats = yield* this.#backups.keep(source, stats, base.n, false);
      return { step: { do: 'write', ...base, old: yield* this.#backups.describe(source, stats, n) }, stats, source };
    }
    if (stats.isFile() && node.checkAmbig) this.#going.set(now as string, stats);
    if (edit.do === 'remove') {
      // A file with other names has its mode in common with them.
      const hasOwnMode = stats.isDirectory() || (stats.isFile() && stats.nlink === 1n);
      const mode = hasOwnMode ? yield* this.#backups.modeAside(source, stats) : modeOf(stats);
      const step = {
        do: 'remove',
        ...base,
        fingerprint: yield* this.#backups.fingerprint(source, stats, this.#moving),
      } as const;
      return mode === modeOf(stats) ? { step } : { step: { ...step, mode: modeOf(stats) }, attributes: { mode } };
    }
    // A power cut must not replace a good file by one whose bytes its writer never synced.
    if (edit.over) yield* this.#backups.secure(source, stats);
    const { from, origin, over } = edit;
    const step: Step = { do: 'move', ...base, from: from as string, origin, ino: `${stats.ino}`, over };
    const mustDiffer = stats.isFile() && node.checkAmbig && entry && (!node.content || node.sameAs);
    const replaced = over && entry?.original;
    const seenDigest = this.#external.has(replaced?.origin as string) ? undefined : replaced?.seenDigest;
    return { step, replaced, seenDigest, ambiguousWith: mustDiffer ? this.#predecessor(edit) : undefined };
  }

  removals(): Removal[] | undefined {
    const all = this.#space.recordRemovals(this.#going);
    return all.length > 0 ? all : undefined;
  }

  /** What last had the name that `edit` fills. */
  #predecessor({ path, entry }: Edit): Times | undefined {
    this.#removed ??= new Map(
      this.#space.journal.state.removed.map(([name, ctime, mtime]) => [
        name,
        { ctimeNs: BigInt(ctime), mtimeNs: BigInt(mtime) },
      ]),
    );
    return entry?.original?.stats ?? later(this.#removed.get(path), tombstoneOf(this.#space.pathOf(path)));
  }

  *#write(
    edit: Edit,
    base: Omit<StepOf<'mkdir'>, 'do'>,
    source: string | undefined,
    stats: BigIntStats | undefined,
  ): Task<Job | undefined> {
    const { path, node, now, entry } = edit;
    const isExternal = this.#external.has(now as string);
    const isMoved = node.origin !== undefined && entry?.original !== node;
    if (stats) checkRegular(path, stats);
    // A file has turned up where the body saw none, or one that it builds on has gone.
    const isSurprise = stats
      ? !entry?.original && !isMoved && entry?.wasSeenEmpty && !node.isAppend
      : node.origin !== undefined && (node.isAppend || isMoved);
    if (isSurprise && !(isExternal && stats)) throw changedMeanwhile(now as string);
    let segments = node.content as Segment[];
    const isSuccessor = stats !== undefined && (node.origin !== undefined || !entry?.original);
    if (isSuccessor && node.isAppend) {
      // Another name for the file rules out a change in place.
      if (stats.nlink === 1n) return yield* this.#append(edit, base, source as string, stats);
      segments = [fromFile(path, source as string, stats.size), ...segments];
    }
    const attributes = {
      ...attributesOf(isSuccessor ? stats : undefined),
      ...(node.mode !== undefined && { mode: node.mode, asked: { mode: true, owner: false } }),
    };
    // An append leaves a new mode to a step of its own.
    if (node.isAppend && node.origin !== undefined && stats) attributes.mode = modeOf(stats);
    const seen = stats && (yield* this.#backups.keep(source as string, stats, base.n, node.checkAmbig === true));
    // Another mode than the old one may be more than the filesystem can keep.
    const mode = stats && attributes.mode === modeOf(stats) && node.mode === undefined ? attributes.mode : undefined;
    const written = { size: sizeOf(segments), from: 0, sha256: yield* digestSegments(segments), mode };
    const ambiguousWith = node.checkAmbig ? (isMoved || !seen ? this.#predecessor(edit) : seen) : undefined;
    // What had a new file's name is not there to be checked if it has been moved away.
    const wasRead = node.origin === undefined ? stats && entry?.original : node.isAppend ? undefined : node;
    const seenDigest = isExternal ? undefined : wasRead?.seenDigest;
    const old = stats && (yield* this.#backups.describe(source as string, stats, base.n, seenDigest));
    const given = mode === undefined ? (attributes.mode ?? 'usual') : undefined;
    const step: Step = { do: 'write', ...base, type: stats ? 'modified' : 'added', old, new: written, mode: given };
    // Content that is copied from a file which is about to move cannot wait.
    const mustBeEarly = this.#space.settings.xattrs || (isMoved && segments.some(({ from }) => from === 'base'));
    const isMadeEarly = isSuccessor && (mustBeEarly || !aclCouldWiden(attributes.mode as number));
    return { step, stats, source, segments, attributes, isSuccessor, isMadeEarly, ambiguousWith, seenDigest };
  }

  *#append(
    { path, node }: Edit,
    base: Omit<StepOf<'mkdir'>, 'do'>,
    source: string,
    stats: BigIntStats,
  ): Task<Job | undefined> {
    const segments = node.content as Segment[];
    if (sizeOf(segments) === 0) return undefined;
    const size = Number(stats.size);
    yield* this.#backups.secure(source, stats);
    const tail = yield* readSegments(path, [fromFile(path, source, size, Math.max(0, size - LOG_CONTEXT))]);
    const written = {
      size: size + sizeOf(segments),
      from: size - tail.length,
      sha256: yield* digestSegments([inMemory(tail), ...segments]),
    };
    // A log whose mtime an undo has advanced must go on advancing, or its next stat could repeat an earlier one.
    const ambiguousWith = node.checkAmbig || isAhead(stats) ? stats : undefined;
    return {
      step: { do: 'append', ...base, type: 'modified', size, tail: sha256(tail), new: written },
      segments,
      ambiguousWith,
    };
  }
}

/** What is new cannot be lost with the new folder that it is put into, so it need not wait for a barrier. */
function isNew(step: Step): boolean {
  return step.do === 'mkdir' || step.do === 'symlink' || (step.do === 'write' && !step.old);
}

/**
 * `steps` are in an order in which they could be made one by one. Each goes into the first wave that allows it. A crash
 * may leave any of one wave's steps done, so they must not depend on each other.
 */
export function wavesOf(steps: readonly Step[]): Step[][] {
  const waves: Step[][] = [];
  /** By folded name: the number of waves up to the last that has a step on it, and on something inside it. */
  const [on, inside] = [new Map<string, number>(), new Map<string, number>()];
  const made = new Set<string>();
  for (const step of steps) {
    const paths = namesOf(step).map((name) => withParents(folded(name)) as [string, ...string[]]);
    let index = 0;
    for (const [name, ...parents] of paths) {
      index = Math.max(index, on.get(name) ?? 0, inside.get(name) ?? 0);
      for (const parent of parents)
        index = Math.max(index, (on.get(parent) ?? 0) - Number(made.has(parent) && isNew(step)));
    }
    waves[index] ??= [];
    waves[index]?.push(step);
    for (const [name, ...parents] of paths) {
      on.set(name, index + 1);
      if (step.do === 'mkdir') made.add(name);
      else made.delete(name);
      for (const parent of parents) inside.set(parent, Math.max(index + 1, inside.get(parent) ?? 0));
    }
  }
  return waves;
}
