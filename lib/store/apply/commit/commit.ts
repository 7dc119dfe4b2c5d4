// A commit: turning a draft's edits into the files of the store, all or none.
//
// The journal's last record says which state a transaction is in. Only the holder of the locks adds one.
//
//                 begin           plan            wave            commit
//        (none) ---------> OPEN --------> WAVE 1 ------> WAVE n ---------> COMMITTED
//           ^               |               |              |                   |
//           |               +---------------+--------------+-------------------+
//           |     end                       | an error, a crash, a rollback
//           +------------------------- UNDOING (undo/undo.ts)
//
// OPEN       The body runs. The tree is as it was, but for what other code does to files given to `backup`.
// WAVE n     Earlier waves are wholly done, and later ones not at all. Of this one, any steps may be.
// COMMITTED  The plan and its backups are in the history.
// UNDOING    The same as WAVE n, with n falling.
//
// These hold at every moment, whatever a crash keeps of what was not synced:
//
// 1. No file changes before a synced record names it, and its old content is whole and synced under another name.
// 2. No file gets its name before its own bytes are synced.
// 3. No record is written before all that it calls done is synced.
// 4. The generation file changes after a record names files, and before they change. Snapshots rely on it.
// 5. Nothing is replaced or removed that differs from what the body read, or from what was backed up.
// 6. A backup goes only after a synced record has made it needless.
// 7. The locks are checked before each record, and every half second between them.
//
// So a commit goes in this order. A barrier is a group of syncs that must end before the next thing begins.
//
// a. Look at the disk again, link or copy the backups, and take the fingerprints (plan.ts, backups.ts).
// b. BARRIER: the next versions of existing files, the `plan`, and the state folder.
// c. Advance the generation, and hash again what the body read and the plan destroys.
// d. Make the wave's folders, then its new files, then its other steps (forward.ts).
// e. BARRIER: the changed folders. For a further wave, sync a `wave` record and go to c.
// f. Hash again what the body read and the plan has removed.
// g. BARRIER: the `commit` record. This is the commit point, and nothing after it can fail.
// h. Mask the removed folders, and clear away the backups that have left the history.

import { changedMeanwhile, digestSegments } from '../../../draft/content.js';
import type { Edits } from '../../../draft/edits.js';
import type { DraftNode } from '../../../draft/overlay.js';
import { type ExactFsError, hasCode } from '../../../errors/errors.js';
import { ABSENT, call, naming, tolerate } from '../../../io/call.js';
import { clock } from '../../../io/system.js';
import { nameIn, withParents } from '../../../paths/names.js';
import { lookAt } from '../../../paths/spelling.js';
import { mapTasks, together } from '../../../tasks/concurrent.js';
import { attempt, type Task } from '../../../tasks/task.js';
import { newest, type Unfinished } from '../../journal/state.js';
import { looksLike, type Step, versionOf, type Wave } from '../../journal/steps.js';
import { rememberVersion } from '../../versions.js';
import { Locator } from '../locator.js';
import { maskRemoved } from '../masking.js';
import { backupsOf, clear, isTidy, listWaste } from '../sweep.js';
import type { Workspace } from '../workspace.js';
import { Backups } from './backups.js';
import { type ExternalFile, ExternalFiles } from './external.js';
import { each, Forward } from './forward.js';
import { type Job, Planner, wavesOf } from './plan.js';

/** So few renames follow the check of their files within a moment. */
const MOST_PROMPT = 8;

export class Commit {
  readonly external: ExternalFiles;
  readonly forward: Forward;
  readonly #space: Workspace;
  readonly #backups: Backups;
  /** Whether the state folder held nothing but the history's backups when the transaction began. */
  readonly #wasTidy: boolean;
  /** The names that other programs have changed. */
  readonly #conflicts = new Set<string>();
  /** The wave that is under way. */
  #wave: readonly Job[] = [];

  constructor(space: Workspace, id: string) {
    this.#space = space;
    this.#backups = new Backups(space, id);
    this.forward = new Forward(space, id);
    this.#wasTidy = isTidy(space);
    this.external = new ExternalFiles(space, id, this.#backups);
  }

  /** Afterwards other code may change the files. */
  *protect(files: readonly ExternalFile[]): Task<void> {
    const { journal, state } = this.#space;
    const steps = yield* this.external.backUp(files);
    if (steps.length === 0) return;
    yield* this.#space.verifyLocks();
    yield* journal.prepare();
    yield* together(journal.append({ is: 'backup', steps }), this.#space.syncFolders([state.path]));
    yield* this.#space.verifyLocks();
    yield* journal.announce();
  }

  /**
   * Gives the steps, or nothing if there were none to make and the transaction is still to be ended. `hasTemps` is
   * whether the draft has made temp files.
   */
  *run(edits: Edits, hasTemps: boolean): Task<Step[]> {
    const steps = yield* this.#noting('.', this.#apply(edits));
    if (!steps) throw yield* this.#allConflicts(edits.readSet);
    if (steps.length > 0) yield* this.#conclude(hasTemps);
    return steps;
  }

  get #transaction(): Unfinished {
    return this.#space.journal.state.unfinished as Unfinished;
  }

  /** Steps a to f. Gives nothing after a conflict. */
  *#apply({ edits, readSet, unchanged }: Edits): Task<Step[] | undefined> {
    const space = this.#space;
    const backedUp = this.#transaction.waves[0] as Wave;
    const planner = new Planner(space, this.#backups, this.external.names, edits);
    const planned = yield* mapTasks(edits, (edit, index) =>
      this.#noting(edit.now ?? edit.path, planner.jobFor(edit, backedUp.length + index)),
    );
    const concluded = yield* mapTasks(backedUp, (step) => naming(step.path, this.external.conclude(step)));
    yield* mapTasks(unchanged, ([old, node]) => this.#noting(old.origin as string, this.#checkUnchanged(old, node)));
    if (this.#conflicts.size > 0) return undefined;
    const jobs = new Map(planned.flatMap((job) => (job ? [[job.step, job]] : [])));
    const external = concluded.filter((step) => step !== undefined);
    // The files take longest to sync, so they go first, and the plan is written meanwhile.
    const [, waves] = yield* together(
      this.forward.stage([...jobs.values()].filter(({ isMadeEarly }) => isMadeEarly)),
      this.#writePlan(external, [...jobs.keys()], planner),
    );
    for (let at = 1; at < waves.length; at++) {
      if (at > 1) {
        yield* space.verifyLocks();
        yield* space.journal.append({ is: 'wave', at });
      }
      this.#wave = (waves[at] as Wave).map((step) => jobs.get(step) as Job);
      yield* this.#runWave(this.#wave, at === 1 ? readSet : undefined);
    }
    // What was removed can be looked at once more, now that no one can reach it by its name.
    if ([...jobs.keys()].some((step) => step.do === 'remove')) yield* this.#checkWherever(readSet, true);
    return this.#conflicts.size > 0 ? undefined : waves.flat();
  }

  /** Steps g and h. */
  *#conclude(hasTemps: boolean): Task<void> {
    const space = this.#space;
    const { journal } = space;
    const all = [...journal.state.history, this.#transaction];
    // A history that an earlier release wrote may not say how long it was meant to be.
    const keep = space.settings.history ?? Math.max(1, journal.state.keep ?? journal.state.history.length);
    const kept = newest(all, keep);
    const isPlain = this.#wasTidy && !hasTemps && this.external.names.size === 0;
    const waste = isPlain ? backupsOf(space, all.slice(0, all.length - kept.length)) : yield* listWaste(space, kept);
    yield* space.verifyLocks();
    yield* journal.append({ is: 'commit', keep });
    yield* maskRemoved(space, this.#wasTidy ? kept.slice(-1) : kept);
    yield* space.meanwhile(clear(space, waste));
    const [isDurable, time] = [space.settings.fsync === true, clock.wall()];
    for (const [{ step }, stamp] of this.forward.stamps) {
      const digest = step.do === 'write' ? step.new?.sha256 : undefined;
      rememberVersion(space.pathOf(step.path), { stamp, digest, isDurable, time });
    }
  }

  /** Runs a task for `name`, and notes a conflict so that the others can be found too. */
  *#noting<T>(name: string, task: Task<T>): Task<T | undefined> {
    // What was a folder may now lead anywhere.
    if (this.#conflicts.size > 0 && withParents(name).some((each) => this.#conflicts.has(each))) return undefined;
    try {
      return yield* name === '.' ? task : naming(name, task);
    } catch (error) {
      if (!hasCode(error, 'EXACTFS_CHANGED')) throw error;
      for (const path of (error as ExactFsError).paths ?? [name]) this.#conflicts.add(path);
      return undefined;
    }
  }

  /** Makes the checks that the commit had not come to. Their own failure must not hide the conflict. */
  *#allConflicts(readSet: readonly DraftNode[]): Task<Error> {
    yield* attempt(this.#checkWherever(readSet, false));
    yield* attempt(mapTasks(this.#wave, (job) => this.#noting(job.step.path, this.forward.checkPlace(job))));
    return changedMeanwhile(...[...this.#conflicts].sort());
  }

  /** Gives the waves, or none if there is nothing to commit. */
  *#writePlan(external: Wave, steps: readonly Step[], planner: Planner): Task<Wave[]> {
    const space = this.#space;
    const { journal } = space;
    // Once the plan says that the changes of other code are done, a power cut must not lose them.
    yield* space.syncFolders([
      ...this.#backups.unsyncedFolders,
      ...space.foldersOf(this.#transaction.waves[0] as Wave),
    ]);
    if (steps.length + external.length === 0) return [];
    const waves = [external, ...(steps.length > 0 ? wavesOf(steps) : [[]])];
    // A record goes where this process believes the journal to end, which is true only while it has the locks.
    yield* space.verifyLocks();
    yield* journal.prepare();
    yield* together(
      journal.append({ is: 'plan', waves, removed: planner.removals() }),
      // The names of the backups, and that of a journal which has been replaced.
      space.syncFolders([space.state.path]),
    );
    return waves;
  }

  *#runWave(jobs: readonly Job[], readSet: readonly DraftNode[] | undefined): Task<void> {
    const space = this.#space;
    const forward = this.forward;
    yield* space.verifyLocks();
    yield* space.journal.announce();
    yield* mapTasks(readSet ?? [], (node) =>
      naming(node.origin as string, this.#checkAsRead(node, space.pathOf(node.origin as string))),
    );
    for (const job of jobs) if (job.step.do === 'mkdir') yield* naming(job.step.path, forward.run(job));
    const others = jobs.filter(({ step }) => step.do !== 'mkdir');
    const created = others.filter(({ step, isMadeEarly }) => step.do === 'write' && step.new && !isMadeEarly);
    if (created.length > 0) yield* forward.stage(created);
    const isPrompt =
      readSet !== undefined &&
      jobs.length <= MOST_PROMPT &&
      jobs.every(({ step, isMadeEarly }) => step.do === 'write' && isMadeEarly);
    yield* each(others, (job) => forward.run(job, isPrompt), isPrompt ? space.quickWidth : undefined);
    // A power cut must not keep the next record and lose a rename, a removal or a new folder.
    yield* space.syncFolders(space.foldersOf(jobs.map(({ step }) => step)));
  }

  /** A file that is left alone must still hold what was written to it, and be as durable as a write would be. */
  *#checkUnchanged(old: DraftNode, { content = [] }: DraftNode): Task<void> {
    const path = this.#space.pathOf(old.origin as string);
    const stats = yield* lookAt(path);
    if (!stats || (yield* this.#space.digestOf(path, stats)) !== (yield* digestSegments(content)))
      throw changedMeanwhile(old.origin as string);
    yield* this.#backups.secure(path, stats);
  }

  /** Checks what the body read where the plan has put it by now, or `onlyMoved`. */
  *#checkWherever(readSet: readonly DraftNode[], onlyMoved: boolean): Task<void> {
    if (readSet.length === 0) return;
    const locator = new Locator(this.#space.root, this.#space.state, this.#transaction, false);
    for (const node of readSet) {
      const { path, isMoving, backup } = yield* locator.locate(node.origin as string, 1);
      if (path !== undefined && (!onlyMoved || (isMoving && !backup)))
        yield* this.#noting(node.origin as string, this.#checkAsRead(node, path));
    }
  }

  /** By content, since a stat can miss an edit that falls into the same tick of the clock. */
  *#checkAsRead({ origin, stats, seenDigest, seenStats, seenNames }: DraftNode, path: string): Task<void> {
    const name = origin as string;
    const { names } = this.external;
    if (names.has(name)) return;
    if (seenNames) {
      const now = (yield* tolerate(ABSENT, call('readdir', path))) ?? [];
      const added = now.filter((each) => !seenNames.has(each) && !names.has(nameIn(name, each)));
      if (added.length > 0) throw changedMeanwhile(...added.map((each) => nameIn(name, each)));
    } else if (
      seenDigest
        ? seenDigest !== (yield* this.#space.digestOf(path, stats))
        : seenStats && !looksLike(versionOf(seenStats), yield* lookAt(path))
    ) {
      throw changedMeanwhile(name);
    }
  }
}
