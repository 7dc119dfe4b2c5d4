// Undoing one step (invariants 5, 6 and 9). Each way can be run again from any point, and none moves an mtime back unasked.
import type { BigIntStats } from 'node:fs';
import { dirname } from 'node:path';
import { attributesOf, modeOf } from '../../../atomic/attributes.js';
import { pumpSegments } from '../../../draft/content.js';
import { ExactFsError, quote } from '../../../errors/errors.js';
import { NO_HARD_LINKS, NO_MODES, NO_SPACE } from '../../../io/abilities.js';
import { call, succeeds, tolerate } from '../../../io/call.js';
import { removeFile, withFile, writeAll } from '../../../io/files.js';
import { makeFolders } from '../../../io/folders.js';
import { clock, host } from '../../../io/system.js';
import { nameOf } from '../../../paths/names.js';
import { lookAfresh, lookAt } from '../../../paths/spelling.js';
import { restoredMtime, setMtime, type Times } from '../../../stat/ambiguity.js';
import { attempt, type Task } from '../../../tasks/task.js';
import { contentOf, finishFile, stage } from '../../../vfs/stage.js';
import { fromFile } from '../../disk-base.js';
import { looksLike, namesOf, type Step, type StepOf, versionOf } from '../../journal/steps.js';
import { changeMode } from '../commit/forward.js';
import { copyFile, mayBeLinked, removeTree, transfer } from '../transfer.js';
import type { Workspace } from '../workspace.js';
import type { Diagnosis } from './examine.js';
import type { Saved } from './saved.js';
import { obstacleTo } from './survey.js';

/** Another user's log is copied up to this size, so that its mtime can be set. Past it, the generation file must do. */
const LARGEST_COPIED_LOG = 64 * 1024;

function stillGrowing(path: string): ExactFsError {
  const message = `another program wrote to ${quote(path)} as it was about to be cut; stop that program, and try again`;
  return new ExactFsError('EXACTFS_CHANGED', message, { path });
}

export class Backward {
  /** For a rollback: how to take back each thing that it has done, in the order in which they were done. */
  takeBack: (() => Task<unknown>)[] | undefined;
  /** Whether something was done that cannot be taken back, for lack of space. */
  isFinal = false;
  /** The files that have lost their names. What gets such a name back must not look older. */
  readonly displaced = new Map<string, Times>();
  readonly #space: Workspace;
  readonly #id: string;
  readonly #saved: Saved;
  #now: Times | undefined;

  constructor(space: Workspace, id: string, saved: Saved) {
    this.#space = space;
    this.#id = id;
    this.#saved = saved;
  }

  /** Reads the filesystem's clock off the generation file, which has just been written. */
  *readClock(): Task<void> {
    const wall = BigInt(Math.floor(clock.wall())) * 1_000_000n;
    this.#now = (yield* lookAt(this.#space.state.generation)) ?? { ctimeNs: wall, mtimeNs: wall };
  }

  *undo(step: Step, diagnosis: Diagnosis): Task<void> {
    const space = this.#space;
    const name = step.do === 'move' ? step.from : step.path;
    const path = space.pathOf(name);
    const { stats, isNeeded, mustKeep } = diagnosis;
    const isForeign = diagnosis.isForeign || (mustKeep && !(yield* this.#saved.copy(name, path, stats as BigIntStats)));
    for (const end of new Set([path, space.pathOf(step.path)]))
      yield* removeTree(space.tempBeside(end, this.#id, step.n));
    if (stats?.isFile() && isNeeded && step.do !== 'chmod') this.displaced.set(name, stats);
    if (step.do === 'append') return yield* isNeeded ? this.#cut(step, path, diagnosis) : this.#settle(path, stats);
    if (isForeign) yield* this.#save(step, path);
    if (step.do === 'move' || step.do === 'remove') return yield* this.#moveBack(step, name, diagnosis);
    const ours = isForeign ? undefined : stats;
    if (!isNeeded) return yield* this.#settle(path, step.do === 'write' && step.external ? stats : undefined);
    if (step.do === 'write' && step.old) return yield* this.#putBack(step, path, ours);
    if (!ours) return;
    if (step.do === 'chmod') {
      yield* modeOf(ours) === step.old ? changeMode(space, path, undefined) : this.#changeMode(path, ours, step.old);
    } else if (step.do === 'mkdir') {
      if (!(yield* succeeds(['ENOTEMPTY', 'EEXIST'], call('rmdir', path)))) return;
      this.takeBack?.push(function* () {
        yield* call('mkdir', path);
        yield* succeeds(NO_MODES, call('chmod', path, modeOf(ours)));
      });
    } else if (this.takeBack) {
      const aside = yield* this.#aside(step);
      yield* this.#move(step, path, aside);
      this.takeBack.push(() => this.#move(step, aside, path));
    } else yield* removeFile(path);
  }

  /** It reads as it did, but perhaps only in memory: other code, or an undo that was killed, changed it in place. */
  *#settle(path: string, stats: BigIntStats | undefined): Task<void> {
    if (stats?.isFile()) yield* this.#space.syncFile(path);
  }

  /** Where a rollback keeps what a step wrote, to take itself back and for a redo. */
  *#aside({ n }: Step): Task<string> {
    if (!this.takeBack) return this.#space.state.temp(this.#id);
    const path = this.#space.state.displaced(this.#id, n);
    yield* this.#space.directly(removeFile(path));
    return path;
  }

  *#save(step: Step, path: string): Task<void> {
    const name = nameOf(this.#space.root, path);
    yield* this.#saved.take(name, path, (place) => this.takeBack?.push(() => this.#move(step, place, path)));
  }

  /** Makes the folders of the name that `step` gives back. Others may have removed them, or put a file in their place. */
  *#makeFolders(step: Step): Task<void> {
    const space = this.#space;
    const [name] = namesOf(step) as [string];
    const obstacle = yield* obstacleTo(space, name);
    if (obstacle !== undefined) yield* this.#save(step, space.pathOf(obstacle));
    for (const made of yield* makeFolders(dirname(space.pathOf(name)), space.settings.fsync))
      this.takeBack?.push(() => attempt(call('rmdir', made)));
  }

  /** The last look before a rename. Anything but the file that was examined is saved. Gives what is still there. */
  *#makeWay(step: Step, path: string, examined: BigIntStats | undefined): Task<BigIntStats | undefined> {
    const now = yield* lookAt(path);
    if (!now || (examined?.ino === now.ino && looksLike(versionOf(examined), now))) return now;
    if (yield* lookAfresh(path)) yield* this.#save(step, path);
    return undefined;
  }

  #move({ n }: Step, from: string, to: string): Task<void> {
    return transfer(this.#space, from, to, this.#id, n);
  }

  #mtimeFor(name: string, own: Times, keepsTime = false): bigint {
    return keepsTime ? own.mtimeNs : restoredMtime(this.#now as Times, this.displaced.get(name) ?? own);
  }

  /** Gives a file that is about to get `name` its mtime. Gives `false` if it is another user's. */
  *#stamp(path: string, name: string, stats: BigIntStats, own: Times = stats): Task<boolean> {
    if (!(yield* setMtime(path, this.#mtimeFor(name, own), stats.atimeNs))) return false;
    this.takeBack?.push(() => setMtime(path, stats.mtimeNs, stats.atimeNs));
    // A power cut must not keep the name and lose the time.
    yield* this.#space.syncFile(path);
    return true;
  }

  *#restoreMode(path: string, stats: BigIntStats, mode: number | undefined): Task<void> {
    if (mode !== undefined && mode !== modeOf(stats)) yield* succeeds(NO_MODES, this.#changeMode(path, stats, mode));
  }

  #changeMode(path: string, stats: BigIntStats, mode: number): Task<void> {
    this.takeBack?.push(() => succeeds(NO_MODES, changeMode(this.#space, path, modeOf(stats))));
    return changeMode(this.#space, path, mode);
  }

  /** Renames `staged` over `path`. A rollback keeps what is there. */
  *#replace(step: Step, staged: string, path: string, stats: BigIntStats | undefined, given?: string): Task<void> {
    const space = this.#space;
    const aside = given ?? (yield* this.#aside(step));
    if (!stats) yield* this.#makeFolders(step);
    else if (this.takeBack && !(yield* succeeds([...NO_HARD_LINKS, ...NO_SPACE], call('link', path, aside)))) {
      if (!(yield* succeeds(NO_SPACE, copyFile(space, path, aside, attributesOf(stats), stats.mtimeNs))))
        this.isFinal = true;
    }
    const replaced = yield* this.#makeWay(step, path, stats);
    yield* this.#move(step, staged, path);
    this.takeBack?.push(() => (replaced ? this.#move(step, aside, path) : removeFile(path)));
  }

  /** By a new link or a copy, so that the backup stays for another try. */
  *#putBack(step: StepOf<'write'>, path: string, stats: BigIntStats | undefined): Task<void> {
    const space = this.#space;
    const { mode, ctimeNs, mtimeNs } = step.old as NonNullable<typeof step.old>;
    const own = { ctimeNs: BigInt(ctimeNs), mtimeNs: BigInt(mtimeNs) };
    const backup = space.state.backup(this.#id, step.n);
    const kept = (yield* call('lstatExact', backup)) as BigIntStats;
    let staged = space.state.temp(this.#id);
    const mayLink = mayBeLinked(kept) && (host.platform !== 'win32' || mode === modeOf(kept));
    const isLinked = mayLink && (yield* succeeds(NO_HARD_LINKS, call('link', backup, staged)));
    if (isLinked && (step.keepsTime || (yield* this.#stamp(backup, step.path, kept, own))))
      yield* this.#restoreMode(backup, kept, mode);
    else {
      // Another user's backup cannot be stamped, and would rewind the mtime. A copy is ours.
      staged = space.state.temp(this.#id);
      yield* copyFile(
        space,
        backup,
        staged,
        { ...attributesOf(kept), mode },
        this.#mtimeFor(step.path, own, step.keepsTime),
      );
    }
    yield* this.#replace(step, staged, path, stats);
  }

  *#moveBack(
    step: StepOf<'move' | 'remove'>,
    name: string,
    { isNeeded, remnant, stats: found }: Diagnosis,
  ): Task<void> {
    const space = this.#space;
    const path = space.pathOf(name);
    const held = step.do === 'move' ? space.pathOf(step.path) : space.state.backup(this.#id, step.n);
    if (remnant === 'target') yield* space.syncFolders([dirname(path)]);
    if (remnant) yield* removeTree(remnant === 'source' ? path : held);
    const stats = isNeeded ? yield* lookAt(held) : undefined;
    const mode = step.do === 'remove' ? step.mode : undefined;
    if (!stats) {
      // A power cut can keep the narrower mode that was meant for the state folder, and lose the move.
      if (mode === undefined || !found || found.isSymbolicLink() || modeOf(found) & ~mode) return;
      yield* succeeds(NO_MODES, changeMode(space, path, modeOf(found) === mode ? undefined : mode));
      return;
    }
    if (stats.isFile() && step.do === 'move') this.displaced.set(step.path, stats);
    if (stats.isFile() && !step.keepsTime && !(yield* this.#stamp(held, name, stats)) && step.do === 'remove') {
      const staged = space.state.temp(this.#id);
      const attributes = { ...attributesOf(stats), mode: mode ?? modeOf(stats) };
      const copying = copyFile(space, held, staged, attributes, this.#mtimeFor(name, stats));
      if (yield* succeeds(['EACCES', ...NO_SPACE], copying)) return yield* this.#replace(step, staged, path, undefined);
    }
    yield* this.#restoreMode(held, stats, mode);
    yield* this.#makeFolders(step);
    yield* this.#makeWay(step, path, undefined);
    yield* this.#move(step, held, path);
    this.takeBack?.push(() => this.#move(step, path, held));
  }

  *#cut(step: StepOf<'append'>, path: string, diagnosis: Diagnosis): Task<void> {
    const space = this.#space;
    const stats = diagnosis.stats as BigIntStats;
    const { size } = step;
    const tail = [fromFile(step.path, path, stats.size, size)];
    let aside = yield* this.#aside(step);
    const keeping = (fsync: boolean): Task<void> =>
      stage(aside, (sink) => pumpSegments(tail, sink), { attributes: { mode: 0o600 }, fsync });
    if (diagnosis.isForeign) {
      yield* keeping(space.syncsFiles);
      yield* space.state.share(aside, aside);
      aside = yield* this.#saved.take(step.path, aside);
    } else if (this.takeBack && !(yield* succeeds(NO_SPACE, keeping(false)))) this.isFinal = true;
    const mtime = this.#mtimeFor(step.path, stats);
    const cutting = withFile(path, 'r+', (fd) => this.#cutInPlace(fd, path, size, stats, aside));
    if (stats.nlink === 1n && (yield* tolerate(['EACCES', 'EPERM'], cutting))) return;
    const staged = space.state.temp(this.#id);
    yield* copyFile(space, path, staged, attributesOf(stats), mtime, size);
    yield* this.#replace(step, staged, path, stats, space.state.temp(this.#id));
  }

  *#cutInPlace(fd: number, path: string, size: number, stats: BigIntStats, tail: string): Task<boolean> {
    if ((yield* call('fstatExact', fd)).size !== stats.size) throw stillGrowing(path);
    // Setting the mtime that it has is the way to ask whether we may.
    if (size <= LARGEST_COPIED_LOG && !(yield* setMtime(fd, stats.mtimeNs, stats.atimeNs, path))) return false;
    const finish = { attributes: {}, fsync: this.#space.syncsFiles, path };
    yield* call('ftruncate', fd, size);
    this.takeBack?.push(() =>
      withFile(path, 'a', function* (again) {
        yield* contentOf(tail)((bytes) => writeAll(again, bytes));
        yield* finishFile(again, { ...finish, mtime: () => stats.mtimeNs });
      }),
    );
    return yield* finishFile(fd, { ...finish, mtime: (fresh) => restoredMtime(fresh, stats) });
  }
}
