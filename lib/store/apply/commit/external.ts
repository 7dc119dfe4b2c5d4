// Files that other code changes during a transaction, after `tr.backup`. Their steps are wave 0 of the plan.
import type { BigIntStats } from 'node:fs';
import { modeOf } from '../../../atomic/attributes.js';
import { Overlay } from '../../../draft/overlay.js';
import { osError } from '../../../errors/errors.js';
import { naming } from '../../../io/call.js';
import { sameContent } from '../../../io/compare.js';
import { checkRegular } from '../../../io/files.js';
import { notAFolder } from '../../../paths/inside.js';
import { nameIn, withParents } from '../../../paths/names.js';
import { lookAt } from '../../../paths/spelling.js';
import { mapTasks } from '../../../tasks/concurrent.js';
import type { Task } from '../../../tasks/task.js';
import { DiskBase } from '../../disk-base.js';
import { type Step, versionOf } from '../../journal/steps.js';
import { digestAt } from '../../versions.js';
import type { Workspace } from '../workspace.js';
import type { Backups } from './backups.js';

export interface ExternalFile {
  readonly name: string;
  readonly stats: BigIntStats | undefined;
  /** Its folders that do not exist, outermost first. */
  readonly missing: readonly string[];
}

export class ExternalFiles {
  /** The files, and their folders that were missing. Its size is the number of steps so far. */
  readonly names = new Set<string>();
  readonly #space: Workspace;
  readonly #id: string;
  readonly #backups: Backups;

  constructor(space: Workspace, id: string, backups: Backups) {
    this.#space = space;
    this.#id = id;
    this.#backups = backups;
  }

  /** Other code sees the disk, not the draft, so the names are looked up in a tree without changes. */
  find(given: readonly string[]): Task<ExternalFile[]> {
    const tree = new Overlay(new DiskBase(this.#space, this.#id));
    return mapTasks(given, (name) => naming(name, findIn(tree, name)));
  }

  /** Copies the files, since other code may change them in place. Gives the steps for those that are not yet known. */
  *backUp(files: readonly ExternalFile[]): Task<Step[]> {
    const steps: Step[] = [];
    const copies: Task<void>[] = [];
    for (const { name: path, stats, missing } of files) {
      for (const folder of missing) if (!this.names.has(folder)) steps.push({ do: 'mkdir', ...this.#claim(folder) });
      if (this.names.has(path)) continue;
      const step = { ...this.#claim(path), old: stats && versionOf(stats) };
      steps.push({ do: 'write', ...step, type: stats ? 'modified' : 'added', external: true });
      if (stats) copies.push(naming(path, this.#backups.copy(this.#space.pathOf(path), stats, step.n)));
    }
    yield* mapTasks(copies, (copying) => copying);
    return yield* mapTasks(steps, (step) => this.#withDigest(step));
  }

  *#withDigest(step: Step): Task<Step> {
    if (step.do !== 'write' || !step.old) return step;
    return { ...step, old: { ...step.old, sha256: yield* digestAt(this.#space.state.backup(this.#id, step.n)) } };
  }

  #claim(path: string): { path: string; n: number } {
    return { path, n: this.names.add(path).size - 1 };
  }

  /** Completes a step with what other code has made of the file. Gives nothing if that is no change. */
  *conclude(step: Step): Task<Step | undefined> {
    const path = this.#space.pathOf(step.path);
    const stats = yield* lookAt(path);
    if (step.do !== 'write') return stats?.isDirectory() ? { ...step, type: 'added' } : undefined;
    if (!stats) return step.old && { ...step, type: 'removed' };
    checkRegular(step.path, stats);
    // The code that wrote it may not have synced it.
    yield* this.#space.syncFile(path);
    const looksSame = step.old?.size === Number(stats.size) && step.old.mode === modeOf(stats);
    if (looksSame && (yield* sameContent(path, this.#space.state.backup(this.#id, step.n)))) return undefined;
    return { ...step, new: { size: Number(stats.size), from: 0, sha256: (yield* digestAt(path, stats.size)) ?? '' } };
  }
}

function* findIn(tree: Overlay, given: string): Task<ExternalFile> {
  const { trail, end, rest, wantsFolder } = yield* tree.find(new Map(), given, true);
  if (end.node && rest.length > 0) throw notAFolder(given);
  if (wantsFolder || end.node?.kind === 'folder') throw osError('EISDIR', 'only files can be backed up', 'open', given);
  if (rest.includes('..')) throw osError('ENOENT', 'no such file or directory', 'open', given);
  const stats = end.node?.stats as BigIntStats | undefined;
  if (stats) checkRegular(given, stats);
  const name = [...trail.map((entry) => entry.name), ...rest.filter((part) => part !== '.')].reduce(nameIn);
  return {
    name,
    stats,
    missing: withParents(name)
      .slice(1)
      .reverse()
      .slice(trail.length - 2),
  };
}
