// Holding a store: its locks, its lease, and its open journal. Between sessions a store holds nothing.
import { dirname, resolve } from 'node:path';
import { ExactFsError, hasCode } from '../errors/errors.js';
import { NO_DESCRIPTORS } from '../io/abilities.js';
import { call, succeeds, tolerate } from '../io/call.js';
import { type Directly, directlyUnder } from '../io/direct-calls.js';
import { removeFile } from '../io/files.js';
import { makeFolders } from '../io/folders.js';
import { noticeNetwork } from '../io/network/network-folders.js';
import { child, isInside, realPath } from '../io/paths.js';
import { HeldLock } from '../lock/lock.js';
import { nameInside } from '../paths/inside.js';
import { lastPartOf, nameIn, nameOf, parentOf, pathOf } from '../paths/names.js';
import { mapTasks, together } from '../tasks/concurrent.js';
import { attempt, inSyncTask, runAsync, settle, type Task, withCleanUp } from '../tasks/task.js';
import { removeTree } from './apply/transfer.js';
import { StorePaths, Workspace } from './apply/workspace.js';
import { stateOfCheckout } from './checkouts.js';
import { advisingRoom } from './journal/lines.js';
import { readJournal } from './journal/reader.js';
import type { Home } from './journal/state.js';
import { JournalWriter } from './journal/writer.js';
import type { StoreSettings, WaitOptions } from './settings.js';

/** A dry run that ends may take away the folders that it made, just as another process has found them. */
const MOST_TRIES = 16;

export interface SessionOptions extends WaitOptions {
  /** Check every record of the journal, also those that this thread has seen before. */
  readonly isWhole?: boolean;
  /** The folders that had to be made go again afterwards. */
  readonly dryRun?: boolean;
}

/** The user's locks in their order, then the store's own, which excludes stores that were opened with other locks. */
export function lockPaths({ root, locks, state }: StoreSettings): string[] {
  return [...locks.map((name) => child(root, name)), state.lock];
}

/** `root` and `state` are the real paths of those in `settings`, and `named` is the checkout that its journal names. */
function* pathsOf(
  settings: StoreSettings,
  root: string,
  state: string,
  named: Home | undefined,
  directly: Directly,
): Task<StorePaths> {
  // The names as they were given may lead there through symlinks, which must stay as well.
  const reserved = [nameInside(root, state), nameInside(resolve(settings.root), resolve(settings.state.path))];
  for (const name of settings.locks) {
    const folder = parentOf(name) && nameOf(root, yield* realPath(pathOf(root, parentOf(name))));
    reserved.push(nameIn(folder, lastPartOf(name)), name);
  }
  const { folder, home } = yield* stateOfCheckout(settings.state, { root, state }, named);
  return new StorePaths(
    home,
    [...new Set(reserved)].filter((name) => name !== undefined),
    folder,
    directly,
  );
}

/** On NFS and SMB, all that follows then sees what other hosts have done. */
function* lookAgainAt({ root, state }: StoreSettings): Task<void> {
  for (const folder of [root, state.path]) yield* noticeNetwork(folder);
}

/** For a reader, who takes no lock and makes nothing. */
export function* findStore(settings: StoreSettings): Task<StorePaths> {
  const { root, state } = settings;
  yield* lookAgainAt(settings);
  const [realRoot, realState, journal] = yield* together(
    realPath(root),
    realPath(state.path),
    readJournal(state, false),
  );
  return yield* pathsOf(settings, realRoot, realState, journal.state.home, (task) => task);
}

class Session<T> {
  readonly #settings: StoreSettings;
  readonly #options: SessionOptions;
  readonly #work: (space: Workspace) => Task<T>;
  readonly #locks: HeldLock[] = [];
  /** The folders that it has made, outermost first. */
  readonly #made: string[] = [];
  #space: Workspace | undefined;

  constructor(settings: StoreSettings, options: SessionOptions, work: (space: Workspace) => Task<T>) {
    this.#settings = settings;
    this.#options = options;
    this.#work = work;
  }

  run(): Task<T> {
    return withCleanUp(this.#holding(lockPaths(this.#settings)), () => this.#leave());
  }

  *#leave(): Task<void> {
    yield* settle(this.#space?.background);
    // One that is not empty has been put to use meanwhile.
    if (this.#options.dryRun) for (const path of this.#made.reverse()) yield* attempt(call('rmdir', path));
  }

  *#holding([path, ...rest]: string[]): Task<T> {
    const { root, state } = this.#settings;
    if (path === undefined)
      return yield* this.#withJournal(new JournalWriter(this.#settings, yield* directlyUnder(root, state.path)));
    const at = this.#locks.push(yield* this.#takeLock(path)) - 1;
    return yield* withCleanUp(this.#holding(rest), () => (this.#locks[at] as HeldLock).releasing());
  }

  *#retakeOwn(): Task<boolean> {
    const own = this.#locks.at(-1) as HeldLock;
    if ((yield* attempt(own.verify())).ok) return false;
    yield* attempt(own.releasing());
    this.#locks[this.#locks.length - 1] = yield* this.#takeLock(this.#settings.state.lock);
    return true;
  }

  *#takeLock(path: string): Task<HeldLock> {
    const { state, protocol, staleAfter } = this.#settings;
    const { timeout = this.#settings.timeout, signal } = this.#options;
    for (let tries = 1; ; tries++) {
      try {
        return yield* HeldLock.acquire(path, { protocol, staleAfter, timeout, signal });
      } catch (error) {
        // Root may have been killed between making the state folder and handing it over. It is empty then.
        const wasAbandoned =
          path === state.lock &&
          tries === 1 &&
          hasCode(error, 'EACCES') &&
          (yield* attempt(call('rmdir', state.path))).ok;
        if (tries === MOST_TRIES || !(wasAbandoned || hasCode(error, 'ENOENT'))) throw error;
      }
      yield* advisingRoom(this.#makeLockFolder(path));
    }
  }

  *#makeLockFolder(lockPath: string): Task<void> {
    const { root, state, fsync } = this.#settings;
    this.#made.push(...(yield* makeFolders(root, fsync)));
    const made = yield* makeFolders(dirname(lockPath === state.lock ? state.path : lockPath), fsync);
    this.#made.push(...made);
    for (const path of made) if (isInside(root, path)) yield* state.share(path, root);
    if (lockPath === state.lock) yield* this.#makeStateFolder(state.path);
  }

  /** Making the journal makes it durable. */
  *#makeStateFolder(path: string): Task<void> {
    if (!(yield* succeeds(['EEXIST'], call('mkdir', path)))) return;
    this.#made.push(path);
    yield* this.#settings.state.share(path, this.#settings.root);
  }

  /** What had to be on disk has been synced, so a failure to close loses nothing. */
  #withJournal(journal: JournalWriter, paths?: StorePaths): Task<T> {
    return withCleanUp(this.#open(journal, paths), () => attempt(journal.directly(journal.close())));
  }

  *#open(journal: JournalWriter, known: StorePaths | undefined): Task<T> {
    const settings = this.#settings;
    const { isWhole = false, dryRun } = this.#options;
    yield* lookAgainAt(settings);
    const opening = () => together(realPath(settings.root), realPath(settings.state.path), journal.open(isWhole));
    // Out of descriptors, only a call through the thread pool can wait for one.
    const found = isWhole ? undefined : yield* tolerate(NO_DESCRIPTORS, journal.directly(opening()));
    const [root, state] = found ?? (yield* opening());
    const paths = known ?? (yield* pathsOf(settings, root, state, journal.state.home, journal.directly));
    if (!known && paths.state !== settings.state) {
      yield* this.#makeStateFolder(paths.state.path);
      return yield* this.#withJournal(new JournalWriter({ ...settings, state: paths.state }, journal.directly), paths);
    }
    const space = new Workspace(paths, settings, { all: this.#locks, retakeOwn: () => this.#retakeOwn() }, journal);
    this.#space = space;
    const isPassing = dryRun && journal.journal.format === undefined && this.#made.includes(paths.state.path);
    const working = isPassing ? withCleanUp(this.#work(space), () => dissolve(space)) : this.#work(space);
    return yield* settings.lease ? settle(settings.lease.withLease(() => runAsync(working))) : working;
  }
}

/** Empties the state folder of a store that only a dry run has used, unless that has saved something, or left it to recover. */
function* dissolve(space: Workspace): Task<void> {
  const { journal, state } = space;
  if (journal.journal.format === undefined || journal.state.unfinished) return;
  yield* space.verifyLocks();
  yield* removeTree(state.content);
  if ((yield* call('readdir', state.path)).some((name) => name.startsWith('saved'))) return;
  yield* journal.close();
  yield* mapTasks([state.generation, state.journal, state.gitignore], removeFile, 1);
}

/** Runs `work` with all of the store's locks held, and its lease if it has one. */
export function* withSession<T>(
  settings: StoreSettings,
  options: SessionOptions,
  work: (space: Workspace) => Task<T>,
): Task<T> {
  if (settings.lease && inSyncTask())
    throw new ExactFsError(
      'EXACTFS_NOT_SYNC',
      'a store with a lease cannot be changed by a Sync call; use the async form',
    );
  return yield* new Session(settings, options, work).run();
}
