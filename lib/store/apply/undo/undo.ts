// Running a plan backwards, wave by wave. An abort, a recovery and a rollback differ only in what they put up with.
import { hasCode } from '../../../errors/errors.js';
import { NO_SPACE } from '../../../io/abilities.js';
import { naming, succeeds, tolerate } from '../../../io/call.js';
import { lookAt } from '../../../paths/spelling.js';
import type { Times } from '../../../stat/ambiguity.js';
import { mapTasks, together } from '../../../tasks/concurrent.js';
import { attempt, type Task } from '../../../tasks/task.js';
import { describeRestored } from '../../history/restored.js';
import { problemOf } from '../../journal/lines.js';
import { type Committed, newest, type Restored } from '../../journal/state.js';
import { namesOf, type Step, type Wave } from '../../journal/steps.js';
import type { Unrestored } from '../../settings.js';
import type { Forward } from '../commit/forward.js';
import { maskRemoved, unmaskRemoved } from '../masking.js';
import { clear, isTidy, listWaste } from '../sweep.js';
import type { Workspace } from '../workspace.js';
import { Backward } from './backward.js';
import { type Diagnosis, examine, Findings, type StepContext, unrestoredBy } from './examine.js';
import { Saved } from './saved.js';
import { NameResolver } from './survey.js';

export interface UndoOptions {
  readonly isRollback?: boolean;
  /** An abort knows which steps have begun, and what they wrote. */
  readonly forward?: Forward;
  /** Recorded, so that whoever finishes the work does not stop at what it was told to pass. */
  readonly force?: boolean;
  /** A step that fails is reported, and the others go on. */
  readonly mustFinish?: boolean;
  readonly findings?: Findings;
  /** What has been saved of the transaction so far. */
  readonly saved?: Saved;
}

export class Undo {
  readonly saved: Saved;
  readonly unrestored: Unrestored[] = [];
  readonly #space: Workspace;
  readonly #transaction: Committed;
  readonly #options: UndoOptions;
  readonly #backward: Backward;

  constructor(space: Workspace, transaction: Committed, options: UndoOptions) {
    this.#space = space;
    this.#transaction = transaction;
    this.#options = options;
    this.saved = options.saved ?? new Saved(space, transaction);
    this.#backward = new Backward(space, transaction.id, this.saved);
  }

  /** Undoes wave `top` and those before it, and ends the transaction. */
  *run(top: number): Task<void> {
    const space = this.#space;
    const { waves } = this.#transaction;
    const done: [number, NonNullable<Backward['takeBack']>][] = [];
    const unmasking = unmaskRemoved(space, this.#transaction);
    if (!this.#options.forward) yield* this.#options.mustFinish ? attempt(unmasking) : unmasking;
    try {
      for (let at = top; at >= 0; at--) {
        // It takes a `wave` record to begin a rollback.
        if (waves[at]?.length === 0 && (at > 0 || space.journal.state.unfinished)) continue;
        yield* this.#mark(at);
        if (this.#options.isRollback) {
          this.#backward.takeBack = [];
          done.unshift([at, this.#backward.takeBack]);
        }
        yield* this.#announce();
        yield* this.#undoWave(waves[at] as Wave, at === top && !this.#options.isRollback ? 'unsure' : 'done');
      }
      const isRollback = space.journal.state.unfinished?.isRollback;
      yield* finish(
        space,
        this.#backward.displaced,
        undefined,
        isRollback ? yield* describeRestored(space, this.#transaction) : undefined,
      );
    } catch (error) {
      // If this fails too, the rollback stays unfinished, and a recovery completes it.
      if (done.length > 0 && !this.#backward.isFinal) yield* attempt(this.#takeBack(done));
      throw error;
    }
  }

  /** Also what a killed process wrote must be on disk before it is acted on: the journal, its name, the backups. */
  *#mark(at: number): Task<void> {
    const space = this.#space;
    yield* space.verifyLocks();
    yield* space.journal.prepare();
    yield* space.syncFolders([space.state.path]);
    yield* space.verifyLocksIfDue();
    yield* space.journal.append({ is: 'wave', at, force: this.#options.force || undefined });
  }

  *#announce(): Task<void> {
    // A full disk must not stop an undo.
    yield* tolerate(NO_SPACE, this.#space.journal.announce());
    yield* this.#backward.readClock();
  }

  *#undoWave(wave: Wave, progress: StepContext['progress']): Task<void> {
    const { forward } = this.#options;
    const resolver = new NameResolver(this.#space, this.#transaction.waves);
    const steps = forward ? wave.filter((step) => step.byOthers || forward.begun.has(step)) : wave;
    const undo = (step: Step): Task<void> => this.#undoStep(step, progress, resolver);
    const free: Step[] = [];
    for (const step of steps) {
      if (step.do === 'mkdir') continue;
      // Several steps may meet one obstacle, and only the first is to save it.
      if (yield* resolver.isBlocked(namesOf(step)[0] as string)) yield* undo(step);
      else free.push(step);
    }
    yield* mapTasks(free, undo);
    for (const step of steps.toReversed()) if (step.do === 'mkdir') yield* undo(step);
    // A power cut must not keep the next record and lose a repair, even one that an earlier try made.
    yield* this.#space.syncFolders(this.#space.foldersOf(steps));
  }

  *#undoStep(step: Step, progress: StepContext['progress'], resolver: NameResolver): Task<void> {
    const space = this.#space;
    const { id } = this.#transaction;
    const { findings = new Findings(), mustFinish, force } = this.#options;
    const backup = space.state.backup(id, step.n);
    const look: StepContext['look'] = (name) => resolver.at(name, space.pathOf(name));
    yield* space.verifyLocksIfDue();
    let diagnosis: Diagnosis;
    try {
      diagnosis = yield* naming(
        step.path,
        this.#examineAndUndo(step, { paths: space, id, progress, backup, look, findings }),
      );
    } catch (error) {
      // A name that has come to lead out of the root is beyond any later try as well.
      const mayPass = mustFinish || (force && hasCode(error, 'EXACTFS_CORRUPT'));
      if (!mayPass || hasCode(error, 'EXACTFS_LOCK_LOST')) throw error;
      diagnosis = { loss: problemOf(error) };
    }
    const [unrestored] = unrestoredBy(step, diagnosis);
    if (unrestored) this.unrestored.push(unrestored);
    if (!unrestored || diagnosis.loss === undefined || !(yield* lookAt(backup))) return;
    // It cannot be taken back, since the commit would then lack this backup.
    this.#backward.isFinal = true;
    yield* this.saved.take(unrestored.path, backup);
  }

  *#examineAndUndo(step: Step, context: StepContext): Task<Diagnosis> {
    const diagnosis = yield* examine(step, context);
    const { isForeign, stats, loss } = diagnosis;
    const isOwn = isForeign && stats?.isFile() && (yield* this.#options.forward?.hasWritten(step, stats) ?? []);
    if (loss === undefined) yield* this.#backward.undo(step, isOwn ? { ...diagnosis, isForeign: false } : diagnosis);
    return diagnosis;
  }

  /** Takes back a rollback that has met an obstacle. The transaction is then committed as before. */
  *#takeBack(done: readonly [number, NonNullable<Backward['takeBack']>][]): Task<void> {
    const space = this.#space;
    const { journal } = space;
    for (const [at, actions] of done) {
      yield* space.verifyLocks();
      yield* journal.append({ is: 'wave', at });
      yield* this.#announce();
      for (const action of actions.toReversed()) yield* action();
      yield* space.syncFolders(space.foldersOf(this.#transaction.waves[at] as Wave));
    }
    const waste = yield* listWaste(space, [...journal.state.history, this.#transaction]);
    yield* space.verifyLocks();
    yield* journal.append({ is: 'commit' });
    yield* clear(space, waste);
  }
}

/** Ends the unfinished transaction, whose files are as they were, and clears away what is then waste. A rollback gives `restored`. */
export function* finish(
  space: Workspace,
  displaced: ReadonlyMap<string, Times>,
  keep?: number,
  restored?: Restored,
): Task<void> {
  const { journal, state } = space;
  const { history, undone, unfinished } = journal.state;
  const redoable = keep === 0 ? [] : restored ? [...undone, unfinished as Committed] : undone;
  yield* space.verifyLocks();
  yield* journal.prepare();
  const wasTidy = isTidy(space);
  const [waste] = yield* together(listWaste(space, newest(history, keep), redoable), space.syncFolders([state.path]));
  const removed = space.recordRemovals(displaced);
  yield* space.verifyLocks();
  // Synced, or a power cut could bring the transaction back, to find its backups gone or to undo later changes.
  if (!(yield* succeeds(NO_SPACE, journal.append({ is: 'end', keep, removed, restored }))))
    yield* journal.append({ is: 'end', keep });
  if (!wasTidy) yield* maskRemoved(space, journal.state.history);
  yield* clear(space, waste);
}
