// Holding a store: its locks, its lease, and its open journal. Between sessions a store holds nothing.
import { dirname, resolve } from 'node:path';
import { ExactFsError, hasCode } from '../errors/errors.js';
import { call, succeeds, tolerate } from '../io/call.js';
import { directlyUnder } from '../io/direct-calls.js';
import { makeFolders } from '../io/folders.js';
import { child, isInside, realPath } from '../io/paths.js';
import { HeldLock, type LockOptions } from '../lock/lock.js';
import { nameIn, nameOf, parentOf, pathOf } from '../paths/names.js';
import { channel, type TransactionEvent } from '../stat/channels.js';
import { together } from '../tasks/concurrent.js';
import { attempt, isSync, runAsync, settle, type Task, withCleanUp } from '../tasks/task.js';
import { advisingRoom } from './advice.js';
import { Workspace } from './apply/workspace.js';
import { JournalWriter } from './journal/writer.js';
import type { StoreSettings, WaitOptions } from './settings.js';

export class Session extends Workspace {
  declare readonly settings: StoreSettings;

  /** Tells the diagnostics channel, and with it this thread's caches. */
  publish(event: Omit<TransactionEvent, 'root'>): void {
    channel('exactfs:transaction').publish({ root: this.root, ...event });
  }
}

interface Job<T> {
  readonly settings: StoreSettings;
  readonly options: LockOptions;
  /** Whether to check every record of the journal, also those that this thread has seen before. */
  readonly isWhole: boolean;
  readonly work: (session: Session) => Task<T>;
}

function* makeLockFolder({ root, state, fsync }: StoreSettings, lockPath: string): Task<void> {
  yield* makeFolders(root, fsync);
  // Making the journal makes the state folder durable.
  const isState = lockPath === state.lock;
  const made = yield* makeFolders(dirname(isState ? state.path : lockPath), fsync);
  if (isState && (yield* succeeds(['EEXIST'], call('mkdir', state.path)))) made.push(state.path);
  for (const path of made) if (path === state.path || isInside(root, path)) yield* state.share(path, root);
}

function* takeLock(settings: StoreSettings, path: string, options: LockOptions): Task<HeldLock> {
  const { state } = settings;
  try {
    return yield* HeldLock.acquire(path, options);
  } catch (error) {
    // Root may have been killed between making the state folder and handing it over. It is empty then.
    const wasAbandoned =
      path === state.lock && hasCode(error, 'EACCES') && (yield* attempt(call('rmdir', state.path))).ok;
    if (!wasAbandoned && !hasCode(error, 'ENOENT')) throw error;
    yield* advisingRoom(makeLockFolder(settings, path));
    return yield* HeldLock.acquire(path, options);
  }
}

/** The user's locks in their order, then the store's own, which excludes stores that were opened with other locks. */
export function lockPaths({ root, locks, state }: StoreSettings): string[] {
  return [...locks.map((name) => child(root, name)), state.lock];
}

/** The real path of a lock, which may itself be a symlink. */
function* realLock(root: string, name: string): Task<string> {
  const folder = parentOf(name);
  return folder === ''
    ? name
    : nameIn(nameOf(root, yield* realPath(pathOf(root, folder))), name.slice(folder.length + 1));
}

function* runSession<T>({ settings, isWhole, work }: Job<T>, locks: HeldLock[], journal: JournalWriter): Task<T> {
  const opening = () => together(realPath(settings.root), realPath(settings.state.path), journal.open(isWhole));
  // Out of descriptors, only a call through the thread pool can wait for one.
  const found = isWhole ? undefined : yield* tolerate(['EMFILE', 'ENFILE'], journal.directly(opening()));
  const [root, state] = found ?? (yield* opening());
  const reserved = isInside(root, state) ? [nameOf(root, state)] : [];
  for (const name of settings.locks) reserved.push(yield* realLock(root, name), name);
  // The names as they were given may lead there through symlinks, which must stay as well.
  const [givenRoot, givenState] = [resolve(settings.root), resolve(settings.state.path)];
  if (isInside(givenRoot, givenState)) reserved.push(nameOf(givenRoot, givenState));
  const working = work(new Session(settings, locks, journal, root, [...new Set(reserved)]));
  return yield* settings.lease ? settle(settings.lease.withLease(() => runAsync(working))) : working;
}

function* holdingRest<T>(job: Job<T>, held: HeldLock[], [path, ...rest]: string[]): Task<T> {
  const { settings } = job;
  if (path !== undefined) {
    const lock = yield* takeLock(settings, path, job.options);
    return yield* withCleanUp(holdingRest(job, [...held, lock], rest), () => lock.releasing());
  }
  const journal = new JournalWriter(settings, yield* directlyUnder(settings.root, settings.state.path));
  // What had to be on disk has been synced, so a failure to close loses nothing.
  return yield* withCleanUp(runSession(job, held, journal), () => attempt(journal.directly(journal.close())));
}

/** Runs `work` with all of the store's locks held, and its lease if it has one. */
export function* withSession<T>(
  settings: StoreSettings,
  wait: WaitOptions,
  isWhole: boolean,
  work: Job<T>['work'],
): Task<T> {
  const { lease, protocol, staleAfter } = settings;
  if (lease && (yield* isSync())) {
    throw new ExactFsError(
      'EXACTFS_NOT_SYNC',
      'a store with a lease cannot be changed by a Sync call; use the async form',
    );
  }
  const options = { protocol, staleAfter, timeout: wait.timeout ?? settings.timeout, signal: wait.signal };
  return yield* holdingRest({ settings, options, isWhole, work }, [], lockPaths(settings));
}
