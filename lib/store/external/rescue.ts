// Surviving a program that deletes the state folder, as `git clean -xfd` does. A file that is open outlives its name,
// so the files that matter most are held open while the program runs, and can be copied back.
import { attributesOf } from '../../atomic/attributes.js';
import { ExactFsError, quote } from '../../errors/errors.js';
import { warn } from '../../errors/report.js';
import { call } from '../../io/call.js';
import { close, READ, readChunks } from '../../io/files.js';
import { makeFolders } from '../../io/folders.js';
import { child } from '../../io/paths.js';
import { flags } from '../../io/system.js';
import { lookAt } from '../../paths/spelling.js';
import { attempt, type Task } from '../../tasks/task.js';
import { stage } from '../../vfs/stage.js';
import type { Workspace } from '../apply/workspace.js';
import type { Listing } from '../content/listing.js';
import type { Committed } from '../journal/state.js';
import { hasBackup } from '../journal/steps.js';

const NO_LINK = flags.O_NOFOLLOW ?? 0;
/** The program needs descriptors too. */
const MOST_HELD = 96;

export class Rescue {
  readonly #space: Workspace;
  /** By path. Missing for one that cannot be held. */
  readonly #held = new Map<string, number | undefined>();
  /** Whether another transaction has had the store meanwhile. */
  #isOvertaken = false;

  constructor(space: Workspace) {
    this.#space = space;
  }

  /** First what undoing this transaction needs, and then what the history does, newest first. */
  *hold(listing: Listing): Task<void> {
    const { state, journal, directly } = this.#space;
    if (this.#held.size >= MOST_HELD) return;
    const [own, ...earlier] = [...journal.state.history, journal.state.unfinished as Committed].reverse();
    const packs = [...listing.packs.keys()].sort((a, b) => Number(a.endsWith('.one')) - Number(b.endsWith('.one')));
    const content = packs.map((name) => child(state.content, name));
    for (const path of [...content, ...[own as Committed, ...earlier].flatMap((each) => this.#backupsOf(each))]) {
      if (this.#held.size >= MOST_HELD) return;
      if (this.#held.has(path)) continue;
      const opening = yield* attempt(directly(call('open', path, READ | NO_LINK, 0)));
      this.#held.set(path, opening.ok ? opening.value : undefined);
    }
  }

  *letGo(): Task<void> {
    // They were only read, so a failure to close one loses nothing.
    for (const fd of this.#held.values()) if (fd !== undefined) yield* attempt(this.#space.directly(close(fd)));
    this.#held.clear();
  }

  /** Takes the lock again, and puts back what is held. The caller must write the listing anew, and then `conclude`. */
  *restore(): Task<void> {
    const space = this.#space;
    const { state } = space;
    // The abort that follows has the lock again, and must not take that for having had it throughout.
    this.#isOvertaken ||= (yield* space.locks.retakeOwn()) && (yield* lookAt(state.journal)) !== undefined;
    if (this.#isOvertaken) {
      const message = `the lock in ${quote(state.path)} was deleted or taken over while another program ran, and the store has been used again since. This transaction has neither committed nor undone anything`;
      throw new ExactFsError('EXACTFS_LOCK_LOST', message, { path: state.path });
    }
    for (const made of yield* makeFolders(state.content, space.settings.fsync)) yield* state.share(made);
    for (const [path, fd] of this.#held) {
      const stats = fd === undefined || (yield* lookAt(path)) ? undefined : yield* call('fstatExact', fd);
      if (fd === undefined || !stats?.isFile()) continue;
      const finish = { attributes: attributesOf(stats), mtime: () => stats.mtimeNs, fsync: space.syncsFiles };
      yield* stage(path, (sink) => readChunks(fd, sink), finish);
    }
  }

  /** Writes a journal of what has survived, and says what has not. */
  *conclude(listing: string): Task<void> {
    const space = this.#space;
    const { state, journal } = space;
    const { history, undone } = journal.state;
    let first = history.length;
    while (first > 0 && (yield* this.#isWhole(history[first - 1] as Committed))) first--;
    yield* space.syncFolders([state.content, state.path]);
    yield* space.verifyLocks();
    yield* journal.restart({ history: history.slice(first), undone: [], listing });
    yield* space.syncFolders([state.path]);
    const losses = [
      first > 0 && `the oldest ${first} of the ${history.length} commits in the history`,
      undone.length > 0 && 'what `redo` could have brought back',
      !(yield* this.#isWhole(journal.state.unfinished as Committed)) && 'the means to undo all of this transaction',
      'anything that was under `saved`',
    ];
    const lost = losses.filter(Boolean).join('; ');
    warn(`another program deleted the state folder ${quote(state.path)}, which has been made again. Lost: ${lost}`);
  }

  #backupsOf({ id, waves }: Committed): string[] {
    return waves.flatMap((wave) => wave.filter(hasBackup).map(({ n }) => this.#space.state.backup(id, n)));
  }

  *#isWhole(commit: Committed): Task<boolean> {
    for (const path of this.#backupsOf(commit)) if (!(yield* lookAt(path))) return false;
    return true;
  }
}
