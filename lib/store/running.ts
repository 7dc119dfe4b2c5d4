// One transaction on disk, from its `begin` to its commit or its undoing.
import { type Change, changesOf } from '../draft/changes.js';
import type { Draft } from '../draft/draft.js';
import { type Edit, editsOf } from '../draft/edits.js';
import { baseReader, type TreeReader } from '../draft/tree-reader.js';
import { channel } from '../stat/channels.js';
import { mapTasks } from '../tasks/concurrent.js';
import { attempt, type Task } from '../tasks/task.js';
import type { TransactionHost } from '../transaction/transaction.js';
import { Commit } from './apply/commit/commit.js';
import { removeTree } from './apply/transfer.js';
import { finish, Undo } from './apply/undo/undo.js';
import type { Workspace } from './apply/workspace.js';
import { DiskBase } from './disk-base.js';
import { DiskPrograms } from './external/programs.js';
import { hasSeveralPlans, netChanges } from './history/net-changes.js';
import { treeBefore } from './history/patch.js';
import type { Unfinished } from './journal/state.js';
import type { Unrestored } from './settings.js';

/** What an abort has left behind. */
export interface Leftovers {
  readonly saved: readonly string[];
  readonly unrestored: readonly Unrestored[];
}

export class RunningTransaction implements TransactionHost {
  readonly checkAmbig: boolean;
  readonly root: string;
  readonly base: DiskBase;
  readonly programs: DiskPrograms;
  readonly #space: Workspace;
  readonly #id: string;
  readonly #commit: Commit;

  constructor(space: Workspace, id: string) {
    this.checkAmbig = space.settings.checkAmbig ?? false;
    this.root = space.root;
    this.base = new DiskBase(space, id);
    this.#space = space;
    this.#id = id;
    this.#commit = new Commit(space, id);
    this.programs = new DiskPrograms(space, id, this.#commit, this.base);
  }

  get #transaction(): Unfinished {
    return this.#space.journal.state.unfinished as Unfinished;
  }

  get #hasSteps(): boolean {
    return this.#transaction.waves.some((wave) => wave.length > 0);
  }

  *before(): Task<TreeReader> {
    return this.#hasSteps ? yield* treeBefore(this.#space, this.#transaction) : this.#disk();
  }

  *changes(draft: Draft): Task<Change[]> {
    yield* this.programs.catchUp();
    const { edits } = editsOf(draft.overlay.top, this.#id);
    return this.#hasSteps ? yield* this.#net(edits, draft.reader()) : changesOf(edits);
  }

  *commit(draft: Draft, name: string | undefined): Task<void> {
    const space = this.#space;
    const edits = editsOf(draft.overlay.top, this.#id);
    yield* this.programs.apply(edits);
    const transaction = this.#transaction;
    const changes = this.#hasSteps && hasSeveralPlans(transaction) ? yield* this.#net([], this.#disk()) : undefined;
    const { history } = space.settings;
    // With nothing to undo, it takes no place in the history.
    if (!this.#hasSteps) yield* this.#dismiss(this.base.hasTemps, history);
    else if (changes?.length === 0) yield* finish(space, new Map(), history);
    else yield* this.#commit.conclude(this.base.hasTemps || this.programs.guard.wasUsed, changes);
    if (!channel('exactfs:transaction').hasSubscribers) return;
    // A folder, a symlink or a program stands for files that no list could name.
    const isListed =
      !this.programs.hasRun &&
      edits.edits.every(({ node, do: what }) => node.kind === 'file' || what === 'mkdir' || what === 'enter');
    space.publish({ name, outcome: 'commit', files: isListed ? this.#filesOf(transaction) : undefined });
  }

  *abort(mayHaveTemps: boolean): Task<Leftovers> {
    const space = this.#space;
    const lost = yield* this.programs.guard.closeForUndo();
    if (!this.#hasSteps) {
      yield* this.#dismiss(mayHaveTemps);
      return { saved: [], unrestored: [] };
    }
    // Without its locks, the journal and the files may be another transaction's by now. The next holder recovers.
    yield* space.verifyLocks();
    const undo = new Undo(space, this.#transaction, { forward: this.#commit.forward });
    yield* undo.run(this.#transaction.at);
    const others = undo.unrestored.filter(({ path }) => !lost.some((each) => each.path === path));
    return { saved: yield* undo.saved.close(), unrestored: [...lost, ...others] };
  }

  /** Whatever has become of it. The store is whole without this, so it cannot fail. */
  *leave(isDryRun: boolean): Task<void> {
    const { journal, state, settings } = this.#space;
    yield* attempt(this.programs.guard.end());
    // Who keeps no history, and runs no program, wants the space back.
    const isWanted = settings.history !== 0 || this.programs.hasRun || isDryRun;
    if (!isWanted && journal.state.listing && !journal.state.unfinished)
      yield* attempt(this.#removeLocked(state.content));
  }

  *#removeLocked(path: string): Task<void> {
    yield* this.#space.verifyLocks();
    yield* removeTree(path);
  }

  /** Ends a transaction that has touched no file. With `keep`, it also sets the length of the history. */
  *#dismiss(mayHaveTemps: boolean, keep?: number): Task<void> {
    const space = this.#space;
    const { journal, state } = space;
    yield* space.verifyLocks();
    const { history, undone } = journal.state;
    if (keep !== undefined && (keep < history.length || (keep === 0 && undone.length > 0)))
      return yield* finish(space, new Map(), keep);
    const own = (mayHaveTemps ? yield* state.list() : []).filter(
      ({ id, kind }) => id === this.#id && /tmp|old/.test(kind),
    );
    yield* attempt(mapTasks(own, ({ path }) => removeTree(path)));
    yield* journal.dismiss(keep);
  }

  /** Through a base of its own, so that nothing counts as seen by the body. */
  #disk(): TreeReader {
    return baseReader(new DiskBase(this.#space, this.#id));
  }

  #net(edits: readonly Edit[], after: TreeReader): Task<Change[]> {
    return netChanges([...this.#transaction.waves.flat(), ...edits], () => this.before(), after);
  }

  /** By path, the hash of each file that was written whole, for this thread's caches. */
  #filesOf({ waves }: Unfinished): Map<string, string | undefined> {
    const files = new Map<string, string | undefined>();
    for (const step of waves.flat()) {
      if (step.do === 'move') files.set(this.#space.pathOf(step.from), undefined);
      if (step.do !== 'chmod')
        files.set(this.#space.pathOf(step.path), step.do === 'write' ? step.new?.sha256 : undefined);
    }
    return files;
  }
}
