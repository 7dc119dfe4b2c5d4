// Making one step of a plan.
import type { BigIntStats } from 'node:fs';
import { creationMode } from '../../../atomic/attributes.js';
import { changedMeanwhile, digestSegments, pumpSegments, resized, sizeOf } from '../../../draft/content.js';
import { ExactFsError, quote } from '../../../errors/errors.js';
import { NO_DESCRIPTORS, NO_MODES, UNSUPPORTED } from '../../../io/abilities.js';
import { call, naming, succeeds, tolerate } from '../../../io/call.js';
import { close, withFile, writeAll } from '../../../io/files.js';
import { lookAfresh, lookAt } from '../../../paths/spelling.js';
import { advancedMtime, setMtime } from '../../../stat/ambiguity.js';
import { mapTasks } from '../../../tasks/concurrent.js';
import { attempt, type Task, unwrap, withCleanUp } from '../../../tasks/task.js';
import { type Finish, finishFile } from '../../../vfs/stage.js';
import { spoolOf } from '../../disk-base.js';
import { looksLike, type Step, type StepOf, versionOf } from '../../journal/steps.js';
import { digestAt, SMALL_FILE, stampOf } from '../../versions.js';
import { stageLike, transfer } from '../transfer.js';
import type { Workspace } from '../workspace.js';
import type { Job } from './plan.js';

/** So many small files are synced together. */
const GROUP = 32;
/** Creating a file is the slowest of the quick calls, so the thread pool does it for more than these. */
const MOST_CREATED_DIRECTLY = 8;

/** Works on jobs side by side. An error names its file. */
export function each(jobs: readonly Job[], work: (job: Job) => Task<void>, width?: number): Task<unknown> {
  return mapTasks(jobs, (job) => naming(job.step.origin ?? job.step.path, work(job)), width);
}

function* fill(fd: number, { segments = [] }: Pick<Job, 'segments'>, finish: Finish): Task<void> {
  yield* pumpSegments(segments, (bytes) => writeAll(fd, bytes));
  yield* finishFile(fd, finish);
}

/** Sets a mode where the filesystem has modes, and syncs it. Without `mode` it syncs the one that is there. */
export function* changeMode(space: Workspace, path: string, mode: number | undefined): Task<void> {
  if (mode !== undefined) yield* succeeds(UNSUPPORTED, call('chmod', path, mode));
  if ((yield* call('lstat', path))?.isDirectory()) yield* space.syncFolders([path]);
  else yield* space.syncFile(path);
}

function* makeSymlink({ target, path: name }: StepOf<'symlink'>, path: string): Task<void> {
  // Wine reports success, and makes nothing.
  if ((yield* succeeds([...UNSUPPORTED, 'EPERM'], call('symlink', target, path))) && (yield* lookAt(path))) return;
  const message = `the symlink ${quote(name)} cannot be made: this filesystem has none, or this user may make none`;
  throw new ExactFsError('EXACTFS_UNSUPPORTED', message, { path: name });
}

export class Forward {
  /** The steps that may have changed something. */
  readonly begun = new Map<Step, Job>();
  /** For each file that was written: its stat, for `rememberVersion`. */
  readonly stamps = new Map<Job, string>();
  readonly #space: Workspace;
  readonly #id: string;
  readonly #staged = new Map<Job, string>();
  /** The jobs that have passed their last look. */
  readonly #cleared = new Set<Job>();

  constructor(space: Workspace, id: string) {
    this.#space = space;
    this.#id = id;
  }

  /**
   * Makes the files of `jobs`, and syncs them. One that is not made early, in the state folder, is
   * made beside its place, so that it gets its folder's group and default ACL; the journal must name it by then, or a
   * crash would leave it lying there.
   */
  *stage(jobs: readonly Job[]): Task<void> {
    const isSmall = ({ segments = [] }: Job): boolean =>
      !this.#space.settings.xattrs && segments.every(({ from }) => from === 'memory') && sizeOf(segments) <= SMALL_FILE;
    const small = jobs.filter(isSmall);
    const groups: Job[][] = [];
    for (let start = 0; start < small.length; start += GROUP) groups.push(small.slice(start, start + GROUP));
    const stageGroup = (group: Job[]): Task<void> => {
      const fds = new Map<Job, number>();
      return withCleanUp(this.#stageGroup(group, fds), () => this.#closeAll(fds));
    };
    // One group is written while the other is synced.
    yield* mapTasks(groups, stageGroup, 2);
    const rest = jobs.filter((job) => !this.#staged.has(job));
    if (rest.length > 0) yield* each(rest, (job) => this.#stageAlone(job));
  }

  /** Files that are all written before the first is synced share the disk writes for their folder and their inodes. */
  *#stageGroup(jobs: readonly Job[], fds: Map<Job, number>): Task<void> {
    const isFew = jobs.length <= MOST_CREATED_DIRECTLY;
    yield* each(jobs, (job) => this.#writeSmall(job, fds, isFew), isFew ? this.#space.quickWidth : undefined);
    // A power cut must not keep the name that a file is about to get and lose what is in it.
    if (this.#space.syncsFiles) yield* each([...fds.keys()], (job) => call('fsync', fds.get(job) as number));
  }

  /** Out of descriptors, it leaves the file for later: waiting for one would hold up the group that has them. */
  *#writeSmall(job: Job, fds: Map<Job, number>, isDirect: boolean): Task<void> {
    const temp = this.#tempFor(job);
    const finish = this.#finishOf(job, temp, false);
    const creating = call('open', temp, 'wx', creationMode(finish.attributes));
    const fd = yield* tolerate(NO_DESCRIPTORS, isDirect ? this.#space.directly(creating) : creating);
    if (fd === undefined) return void this.#staged.delete(job);
    fds.set(job, fd);
    yield* this.#space.directly(fill(fd, job, finish));
  }

  /** Closes them all, and then throws the first failure. */
  *#closeAll(fds: Map<Job, number>): Task<void> {
    const closing = mapTasks([...fds], ([{ step }, fd]) => attempt(naming(step.path, close(fd))));
    for (const outcome of yield* this.#space.directly(closing)) unwrap(outcome);
  }

  *#stageAlone(job: Job): Task<void> {
    const { segments = [], source, isSuccessor, isMadeEarly } = job;
    // A spooled stream can serve as it is.
    const spool = isMadeEarly && !this.#space.settings.xattrs ? spoolOf(segments) : undefined;
    if (spool !== undefined) {
      this.#staged.set(job, spool);
      return yield* withFile(spool, 'r+', (fd) => fill(fd, {}, this.#finishOf(job, spool)));
    }
    const temp = this.#tempFor(job);
    const model = isSuccessor ? source : undefined;
    yield* stageLike(this.#space, temp, (sink) => pumpSegments(segments, sink), this.#finishOf(job, temp), model);
  }

  #tempFor(job: Job): string {
    const { step, isMadeEarly } = job;
    const space = this.#space;
    if (!isMadeEarly) this.begun.set(step, job);
    const temp = isMadeEarly ? space.state.temp(this.#id) : space.tempBeside(space.pathOf(step.path), this.#id, step.n);
    this.#staged.set(job, temp);
    return temp;
  }

  #finishOf(job: Job, path: string, fsync = this.#space.syncsFiles): Finish {
    const mtime = (fresh: BigIntStats): bigint | undefined => {
      const time = advancedMtime(fresh, job.ambiguousWith);
      this.stamps.set(job, stampOf(fresh, time));
      return time;
    };
    return { attributes: job.attributes ?? {}, mtime, fsync, path };
  }

  /** `isPrompt`: the files that the body read have just been checked by content. */
  *run(job: Job, isPrompt = false): Task<void> {
    const space = this.#space;
    const { step } = job;
    const path = space.pathOf(step.path);
    if (step.do === 'write' && !step.new) return void this.begun.set(step, job);
    yield* space.verifyLocksIfDue();
    yield* this.checkPlace(job, isPrompt);
    this.begun.set(step, job);
    switch (step.do) {
      case 'write':
        return yield* transfer(space, this.#staged.get(job) as string, path, this.#id, step.n);
      case 'append':
        return yield* withFile(path, 'a', (fd) => fill(fd, job, this.#finishOf(job, path)));
      case 'move':
        if (job.ambiguousWith) yield* this.#tellApart(space.pathOf(step.from), job);
        return yield* transfer(space, space.pathOf(step.from), path, this.#id, step.n);
      case 'remove': {
        const aside = space.state.backup(this.#id, step.n);
        yield* transfer(space, path, aside, this.#id, step.n);
        if (job.attributes?.mode !== undefined) yield* succeeds(NO_MODES, call('chmod', aside, job.attributes.mode));
        return;
      }
      case 'chmod':
        return yield* changeMode(space, path, step.new);
      default: {
        const making = step.do === 'mkdir' ? call('mkdir', path, job.attributes?.mode) : makeSymlink(step, path);
        if (yield* succeeds(['EEXIST'], making)) return;
        this.begun.delete(step);
        throw changedMeanwhile(step.path);
      }
    }
  }

  /** Whether a file that is not as `step` would leave it is the transaction's work all the same, and need not be saved. */
  *hasWritten(step: Step, stats: BigIntStats): Task<boolean> {
    if (step.do !== 'append') return false;
    const start = resized(this.begun.get(step)?.segments ?? [], Number(stats.size) - step.size);
    return (
      (yield* digestSegments(start)) === (yield* digestAt(this.#space.pathOf(step.path), sizeOf(start), step.size))
    );
  }

  /** The last look before a rename: what it replaces must be what has been backed up. */
  *checkPlace(job: Job, isPrompt = false): Task<void> {
    const { step, replaced, stats = replaced?.stats, source, seenDigest } = job;
    if (this.#cleared.has(job) || !(step.do === 'move' || (step.do === 'write' && step.new))) return;
    const path = this.#space.pathOf(step.path);
    if (seenDigest && !isPrompt && seenDigest !== (yield* this.#space.digestOf(path, stats)))
      throw changedMeanwhile(step.path);
    const now = yield* this.#space.directly(lookAt(path));
    // What has been moved may have been copied.
    const isSame = stats
      ? looksLike(versionOf(stats), now) && (source !== path || now?.ino === stats.ino)
      : !(now && (yield* lookAfresh(path)));
    if (!isSame) throw changedMeanwhile(step.path);
    this.#cleared.add(job);
  }

  /** `checkAmbig` for a file that takes the name of another. The rename gives it the ctime of the step just announced. */
  *#tellApart(path: string, { ambiguousWith }: Job): Task<void> {
    const now = yield* call('lstatExact', this.#space.state.generation);
    const mtime = now && advancedMtime(now, ambiguousWith);
    if (mtime !== undefined && (yield* setMtime(path, mtime, mtime))) yield* this.#space.syncFile(path);
  }
}
