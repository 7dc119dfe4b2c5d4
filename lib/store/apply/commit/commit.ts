// A commit: turning a draft's edits into the files of the store, all or none.
//
// The journal's last record says which state a transaction is in. Only the holder of the locks adds one.
//
//                               scope  +-----------+
//                             +------> | PROTECTED | <------+
//                             |  +---- +-----------+        | scope
//                             |  v done                     |
//                 begin      +----+  plan           wave    |       commit
//        (none) ---------->  |OPEN| -----> WAVE 1 ------> WAVE n ---------> COMMITTED
//           ^                +----+           |             |                  |
//           |                  +--------------+-------------+------------------+
//           |     end                         | an error, a crash, a rollback
//           +--------------------------- UNDOING (undo/undo.ts)
//
// OPEN       The body runs. All waves so far are wholly done. From here too a `commit` may follow, if there are any.
// PROTECTED  The same, but other code may change a scope, whose content is in the listing (external/guard.ts). Whoever
//            is to undo the transaction first writes `done`.
// WAVE n     Earlier waves are wholly done, and later ones not at all. Of this one, any steps may be.
// COMMITTED  The waves and their backups are in the history.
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
// h. Mask the removed folders, copy the new content, and clear away what has left the history.
//
// Steps a to f also put the draft on disk before other code runs.

import type { Change } from '../../../draft/changes.js';
import { changedMeanwhile, digestSegments } from '../../../draft/content.js';
import type { Edits } from '../../../draft/edits.js';
import type { DraftNode } from '../../../draft/overlay.js';
import { type ExactFsError, hasCode } from '../../../errors/errors.js';
import { ABSENT, call, naming, tolerate } from '../../../io/call.js';
import { removeFile } from '../../../io/files.js';
import { clock } from '../../../io/system.js';
import { nameIn, withParents } from '../../../paths/names.js';
import { lookAt } from '../../../paths/spelling.js';
import { mapTasks, together } from '../../../tasks/concurrent.js';
import { attempt, type Task, unwrap } from '../../../tasks/task.js';
import { copyNewContent } from '../../history/new-content.js';
import { type Committed, newest, nextStepOf, type Unfinished, undoneAfter } from '../../journal/state.js';
import { looksLike, type Step, versionOf, type Wave } from '../../journal/steps.js';
import { rememberVersion } from '../../versions.js';
import { Locator } from '../locator.js';
import { maskRemoved } from '../masking.js';
import { backupsOf, clear, isTidy, listWaste } from '../sweep.js';
import type { Workspace } from '../workspace.js';
import { Backups } from './backups.js';
import { each, Forward } from './forward.js';
import { type Job, Planner, wavesOf } from './plan.js';

/** So few renames follow the check of their files within a moment. */
const MOST_PROMPT = 8;

export class Commit {
  readonly forward: Forward;
  readonly #space: Workspace;
  /** Whether the state folder held nothing but what the journal needs when the transaction began. */
  readonly #wasTidy: boolean;
  /** The names that other programs have changed. */
  readonly #conflicts = new Set<string>();
  /** Of the plan that is under way: the names that other code was expected to change, its first wave, and its present one. */
  #expected: ReadonlySet<string> = new Set();
  #first = 1;
  #wave: readonly Job[] = [];

  constructor(space: Workspace, id: string) {
    this.#space = space;
    this.forward = new Forward(space, id);
    this.#wasTidy = isTidy(space);
  }

  /** Steps a to f. */
  *apply(edits: Edits, expected: ReadonlySet<string>): Task<void> {
    [this.#expected, this.#first] = [expected, this.#transaction.waves.length];
    // Other code may since have changed what an earlier plan wrote.
    this.forward.stamps.clear();
    const outcome = yield* attempt(this.#noting('.', this.#apply(edits)));
    // A conflict comes first, as it may be why a call beside it failed: what was a folder may now lead anywhere.
    if (this.#conflicts.size > 0) throw yield* this.#allConflicts(edits.readSet);
    unwrap(outcome);
  }

  /** Steps g and h. `mayHaveLitter` is whether anything but the plans has made files in the state folder. */
  *conclude(mayHaveLitter: boolean, changes: readonly Change[] | undefined): Task<void> {
    const space = this.#space;
    const { journal } = space;
    const { history, undone } = journal.state;
    const all = [...history, this.#transaction];
    // A history that an earlier release wrote may not say how long it was meant to be.
    const keep = space.settings.history ?? Math.max(1, journal.state.keep ?? history.length);
    const kept = newest(all, keep);
    const waste =
      this.#wasTidy && !mayHaveLitter && undone.length === 0
        ? backupsOf(space, all.slice(0, all.length - kept.length))
        : yield* listWaste(space, kept, undoneAfter(journal.state));
    yield* space.verifyLocks();
    yield* journal.append({ is: 'commit', keep, changes });
    yield* maskRemoved(space, this.#wasTidy ? kept.slice(-1) : kept);
    if (keep > 0) yield* this.#copy(all.at(-1) as Committed, undone.length > 0);
    yield* space.meanwhile(clear(space, waste));
    const [isDurable, time] = [space.settings.fsync === true, clock.wall()];
    for (const [{ step }, stamp] of this.forward.stamps) {
      const digest = step.do === 'write' ? step.new?.sha256 : undefined;
      rememberVersion(space.pathOf(step.path), { stamp, digest, isDurable, time });
    }
  }

  get #transaction(): Unfinished {
    return this.#space.journal.state.unfinished as Unfinished;
  }

  *#copy(commit: Committed, mayBeRedo: boolean): Task<void> {
    if (mayBeRedo) yield* attempt(removeFile(this.#space.state.copy(commit.id)));
    yield* copyNewContent(this.#space, commit, (step) => {
      const segments = this.forward.begun.get(step)?.segments;
      return segments?.every(({ from }) => from === 'memory') ? segments : undefined;
    });
  }

  *#apply({ edits, readSet, unchanged }: Edits): Task<void> {
    const space = this.#space;
    const backups = new Backups(space, this.#transaction.id);
    const planner = new Planner(space, backups, this.#expected, edits);
    const first = nextStepOf(this.#transaction);
    const planned = yield* mapTasks(edits, (edit, index) =>
      this.#noting(edit.now ?? edit.path, planner.jobFor(edit, first + index)),
    );
    yield* mapTasks(unchanged, ([old, node]) =>
      this.#noting(old.origin as string, this.#checkUnchanged(old, node, backups)),
    );
    if (this.#conflicts.size > 0) return;
    const jobs = new Map(planned.flatMap((job) => (job ? [[job.step, job]] : [])));
    // The files take longest to sync, so they go first, and the plan is written meanwhile.
    const [, waves] = yield* together(
      this.forward.stage([...jobs.values()].filter(({ isMadeEarly }) => isMadeEarly)),
      this.#writePlan([...jobs.keys()], planner, backups),
    );
    for (const [index, wave] of waves.entries()) {
      if (index > 0) {
        yield* space.verifyLocks();
        yield* space.journal.append({ is: 'wave', at: this.#first + index });
      }
      this.#wave = wave.map((step) => jobs.get(step) as Job);
      yield* this.#runWave(this.#wave, index === 0 ? readSet : undefined);
    }
    // What was removed can be looked at once more, now that no one can reach it by its name.
    if ([...jobs.keys()].some((step) => step.do === 'remove')) yield* this.#checkWherever(readSet, true);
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
  *#writePlan(steps: readonly Step[], planner: Planner, backups: Backups): Task<Wave[]> {
    const space = this.#space;
    const { journal } = space;
    // A power cut must not keep the plan and lose the name of a file that it builds on.
    yield* space.syncFolders(backups.unsyncedFolders);
    if (steps.length === 0) return [];
    const waves = wavesOf(steps);
    // A record goes where this process believes the journal to end, which is true only while it has the locks.
    yield* space.verifyLocks();
    yield* journal.prepare();
    yield* together(
      journal.append({ is: 'plan', waves: [[], ...waves], removed: planner.removals() }),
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
  *#checkUnchanged(old: DraftNode, { content = [] }: DraftNode, backups: Backups): Task<void> {
    const path = this.#space.pathOf(old.origin as string);
    const stats = yield* lookAt(path);
    if (!stats || (yield* this.#space.digestOf(path, stats)) !== (yield* digestSegments(content)))
      throw changedMeanwhile(old.origin as string);
    yield* backups.secure(path, stats);
  }

  /** Checks what the body read where the plan has put it by now, or `onlyMoved`. */
  *#checkWherever(readSet: readonly DraftNode[], onlyMoved: boolean): Task<void> {
    if (readSet.length === 0) return;
    const locator = new Locator(this.#space.root, this.#space.state, this.#transaction, false);
    for (const node of readSet) {
      const { path, isMoving, backup } = yield* locator.locate(node.origin as string, this.#first);
      if (path !== undefined && (!onlyMoved || (isMoving && !backup)))
        yield* this.#noting(node.origin as string, this.#checkAsRead(node, path));
    }
  }

  /** By content, since a stat can miss an edit that falls into the same tick of the clock. */
  *#checkAsRead({ origin, stats, seenDigest, seenStats, seenNames }: DraftNode, path: string): Task<void> {
    const name = origin as string;
    const names = this.#expected;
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
