// A commit, in three barriers (docs/internals/store-format.md): the plan, the changes, the commit mark.

import { changedMeanwhile, digestSegments } from '../../../draft/content.js';
import type { Edits } from '../../../draft/edits.js';
import type { DraftNode } from '../../../draft/overlay.js';
import { ABSENT, call, naming, tolerate } from '../../../io/call.js';
import { nameIn } from '../../../paths/names.js';
import { lookAt } from '../../../paths/spelling.js';
import { mapTasks, together } from '../../../tasks/concurrent.js';
import type { Task } from '../../../tasks/task.js';
import type { Unfinished } from '../../journal/state.js';
import { looksLike, type Step, versionOf, type Wave } from '../../journal/steps.js';
import { rememberVersion } from '../../versions.js';
import { Locator } from '../locator.js';
import { backupsOf, clear, isTidy, listWaste } from '../sweep.js';
import { foldersOf, wavesOf } from '../waves.js';
import type { Workspace } from '../workspace.js';
import { Backups } from './backups.js';
import { type ExternalFile, ExternalFiles } from './external.js';
import { each, Forward } from './forward.js';
import { type Job, Planner } from './plan.js';

/** So few renames follow the check of their files within a moment. */
const MOST_PROMPT = 8;

export class Commit {
  readonly external: ExternalFiles;
  readonly forward: Forward;
  readonly #space: Workspace;
  readonly #backups: Backups;
  /** Whether the state folder held nothing but the history's backups when the transaction began. */
  readonly #wasTidy: boolean;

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
   * Gives the steps, or nothing if there were none to make and the transaction is still to be ended. `keep` is the
   * length of the history; `hasTemps`, whether the draft has made temp files.
   */
  *run({ edits, readSet, unchanged }: Edits, keep: number, hasTemps: boolean): Task<Step[]> {
    const space = this.#space;
    const { journal } = space;
    const backedUp = (journal.state.unfinished as Unfinished).waves[0] as Wave;
    const planner = new Planner(space, this.#backups, this.external.names);
    const planned = yield* mapTasks(edits, (edit, index) =>
      naming(edit.now ?? edit.path, planner.jobFor(edit, backedUp.length + index)),
    );
    const concluded = yield* mapTasks(backedUp, (step) => naming(step.path, this.external.conclude(step)));
    yield* mapTasks(unchanged, ([old, node]) => naming(old.origin as string, this.#checkUnchanged(old, node)));
    const jobs = new Map(planned.flatMap((job) => (job ? [[job.step, job]] : [])));
    // The files take longest to sync, so they go first, and the plan is written meanwhile.
    const [, waves] = yield* together(
      this.forward.stage([...jobs.values()].filter(({ isSuccessor }) => isSuccessor)),
      this.#writePlan(
        concluded.filter((step) => step !== undefined),
        [...jobs.keys()],
        planner,
      ),
    );
    if (waves.length === 0) return [];
    for (let at = 1; at < waves.length; at++) {
      if (at > 1) {
        yield* space.verifyLocks();
        yield* journal.append({ is: 'wave', at });
      }
      yield* this.#runWave(
        (waves[at] as Wave).map((step) => jobs.get(step) as Job),
        at === 1 ? readSet : undefined,
      );
    }
    // What was removed can be looked at once more, now that no one can reach it by its name.
    if (readSet.length > 0 && [...jobs.keys()].some((step) => step.do === 'remove')) {
      const locator = new Locator(space.root, space.state, journal.state.unfinished as Unfinished, false);
      yield* mapTasks(readSet, (node) => naming(node.origin as string, this.#checkRemoved(node, locator)));
    }

    const all = [...journal.state.history, journal.state.unfinished as Unfinished];
    const leaving = all.splice(0, Math.max(0, all.length - keep));
    const isPlain = this.#wasTidy && !hasTemps && backedUp.length === 0;
    const waste = isPlain ? backupsOf(space, leaving) : yield* listWaste(space, all);
    yield* space.verifyLocks();
    yield* journal.append({ is: 'commit', keep });
    yield* space.meanwhile(clear(space, waste));
    this.#remember();
    return waves.flat();
  }

  /** Gives the waves, or none if there is nothing to commit. */
  *#writePlan(external: Wave, steps: readonly Step[], planner: Planner): Task<Wave[]> {
    const space = this.#space;
    const { journal } = space;
    const backedUp = (journal.state.unfinished as Unfinished).waves[0] as Wave;
    // Once the plan says that the changes of other code are done, a power cut must not lose them.
    yield* space.syncFolders([...this.#backups.unsyncedFolders, ...foldersOf(space, backedUp)]);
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
    const created = others.filter(({ step, isSuccessor }) => step.do === 'write' && step.new && !isSuccessor);
    if (created.length > 0) yield* forward.stage(created);
    const isPrompt =
      readSet !== undefined &&
      jobs.length <= MOST_PROMPT &&
      jobs.every(({ step, isSuccessor }) => step.do === 'write' && isSuccessor);
    yield* each(others, (job) => forward.run(job, isPrompt), isPrompt ? space.quickWidth : undefined);
    // A power cut must not keep the next record and lose a rename, a removal or a new folder.
    yield* space.syncFolders(
      foldersOf(
        space,
        jobs.map(({ step }) => step),
      ),
    );
  }

  /** A file that is left alone must still hold what was written to it, and be as durable as a write would be. */
  *#checkUnchanged(old: DraftNode, { content = [] }: DraftNode): Task<void> {
    const path = this.#space.pathOf(old.origin as string);
    const stats = yield* lookAt(path);
    if (!stats || (yield* this.#space.digestAgain(path, stats)) !== (yield* digestSegments(content)))
      throw changedMeanwhile(old.origin as string);
    yield* this.#backups.secure(path, stats);
  }

  *#checkRemoved(node: DraftNode, locator: Locator): Task<void> {
    const { path, isMoving, backup } = yield* locator.locate(node.origin as string, 1);
    if (path !== undefined && isMoving && !backup) yield* this.#checkAsRead(node, path);
  }

  /** By content, since a stat can miss an edit that falls into the same tick of the clock. */
  *#checkAsRead({ origin, stats, seenDigest, seenStats, seenNames }: DraftNode, path: string): Task<void> {
    const name = origin as string;
    const { names } = this.external;
    if (names.has(name)) return;
    if (seenNames) {
      const now = (yield* tolerate(ABSENT, call('readdir', path))) ?? [];
      const added = now.find((each) => !seenNames.has(each) && !names.has(nameIn(name, each)));
      if (added !== undefined) throw changedMeanwhile(nameIn(name, added));
    } else if (
      seenDigest
        ? seenDigest !== (yield* this.#space.digestAgain(path, stats))
        : seenStats && !looksLike(versionOf(seenStats), yield* lookAt(path))
    ) {
      throw changedMeanwhile(name);
    }
  }

  #remember(): void {
    const isDurable = this.#space.settings.fsync === true;
    for (const [{ step }, stamp] of this.forward.stamps) {
      const digest = step.do === 'write' ? step.new?.sha256 : undefined;
      rememberVersion(this.#space.pathOf(step.path), { stamp, digest, isDurable });
    }
  }
}
