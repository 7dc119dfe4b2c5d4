// A store whose locks are held: what commits and undoing share.

import { dirname } from 'node:path';
import { NO_DESCRIPTORS, NO_FOLDER_SYNC } from '../../io/abilities.js';
import { call, tolerate } from '../../io/call.js';
import { type Directly, widthFor } from '../../io/direct-calls.js';
import { close, open } from '../../io/files.js';
import { syncFile } from '../../io/folders.js';
import { child, isInside } from '../../io/paths.js';
import { clock, host } from '../../io/system.js';
import type { HeldLock } from '../../lock/lock.js';
import { pathOf } from '../../paths/names.js';
import { NOTHING_THERE } from '../../paths/spelling.js';
import { type Times, wholeSeconds } from '../../stat/ambiguity.js';
import { channel, type TransactionEvent } from '../../stat/channels.js';
import { addTombstone } from '../../stat/tombstones.js';
import { mapTasks } from '../../tasks/concurrent.js';
import { inSyncTask, runAsync, type Task, withCleanUp } from '../../tasks/task.js';
import type { Home, Removal } from '../journal/state.js';
import type { StateFolder } from '../journal/state-folder.js';
import { namesOf, type Wave } from '../journal/steps.js';
import type { JournalWriter } from '../journal/writer.js';
import type { StoreSettings } from '../settings.js';
import { digestAt, SMALL_FILE } from '../versions.js';

/** Well under the shortest time in which a heartbeat lock can go stale. */
const VERIFY_EVERY = 500;

/** Where a store's files are. Looking at them needs no more. */
export class StorePaths {
  readonly home: Home;
  /** Without symlinks. */
  readonly root: string;
  /** The names in the root that belong to the store: its state folder and its locks. */
  readonly reserved: readonly string[];
  /** This checkout's own. */
  readonly state: StateFolder;
  readonly directly: Directly;
  /** How many tasks of quick calls to run side by side. */
  readonly quickWidth: number | undefined;

  constructor(home: Home, reserved: readonly string[], state: StateFolder, directly: Directly) {
    this.home = home;
    this.root = home.root;
    this.reserved = reserved;
    this.state = state;
    this.directly = directly;
    this.quickWidth = widthFor(directly);
  }

  pathOf(name: string): string {
    return pathOf(this.root, name);
  }

  /** The hash of a file. A small one is most likely in memory, and is read on the spot. */
  *digestOf(path: string, stats: { readonly size: bigint } | undefined): Task<string | undefined> {
    const isSmall = stats && stats.size <= SMALL_FILE;
    // Out of descriptors, only a call through the thread pool can wait for one.
    const digest = isSmall && (yield* tolerate(NO_DESCRIPTORS, this.directly(digestAt(path, stats.size))));
    return digest || (yield* digestAt(path, stats?.size));
  }
}

/** The locks that a session holds. */
export interface HeldLocks {
  readonly all: readonly HeldLock[];
  /** Takes the store's own lock again if that has been deleted, and gives whether it had. */
  retakeOwn(): Task<boolean>;
}

export class Workspace extends StorePaths {
  readonly journal: JournalWriter;
  /** As the store was opened. Their `state` may be shared with other checkouts. */
  readonly settings: StoreSettings;
  /** Work that needs no lock. The session waits for it after it has released them. */
  background: Promise<void> | undefined;
  /** Whether files are synced. Folders are synced only with `fsync: true`. */
  readonly syncsFiles: boolean;
  readonly locks: HeldLocks;
  #verified = clock.monotonic();

  constructor(paths: StorePaths, settings: StoreSettings, locks: HeldLocks, journal: JournalWriter) {
    super(paths.home, paths.reserved, paths.state, paths.directly);
    this.journal = journal;
    this.settings = settings;
    this.syncsFiles = settings.fsync !== false;
    this.locks = locks;
  }

  /** Tells the diagnostics channel, and with it this thread's caches. */
  publish(event: Omit<TransactionEvent, 'root'>): void {
    channel('exactfs:transaction').publish({ root: this.root, ...event });
  }

  /** The folders whose entries a wave changes, or its undoing. */
  foldersOf(wave: Wave): string[] {
    return wave.flatMap((step) => {
      if (step.do === 'append' || step.do === 'chmod') return [];
      const folders = namesOf(step).map((name) => dirname(this.pathOf(name)));
      return step.do === 'remove' ? [...folders, this.state.path] : folders;
    });
  }

  /** Where step `n` makes what is to be renamed to `path`, if that must be in the same folder. Recovery can work it out. */
  tempBeside(path: string, id: string, n: number): string {
    return isInside(this.state.path, path) ? this.state.temp(id) : child(dirname(path), `.exactfs-${id}-${n}.tmp`);
  }

  /** Makes `task`, which cannot fail, the `background`. A Sync call runs it now. */
  *meanwhile(task: Task<void>): Task<void> {
    if (inSyncTask()) yield* task;
    else this.background = runAsync(task);
  }

  /** Out of descriptors, only a call through the thread pool can wait for one. */
  *#open(path: string): Task<number> {
    return (yield* tolerate(NO_DESCRIPTORS, this.directly(open(path, 'r')))) ?? (yield* open(path, 'r'));
  }

  *verifyLocks(): Task<void> {
    const began = clock.monotonic();
    yield* mapTasks(this.locks.all, (lock) => lock.verify());
    this.#verified = began;
  }

  /** Before each change of a file: a process that was stalled may have lost its locks meanwhile. */
  *verifyLocksIfDue(): Task<void> {
    if (clock.monotonic() - this.#verified > VERIFY_EVERY) yield* this.verifyLocks();
  }

  *syncFolders(folders: Iterable<string>): Task<void> {
    // A folder that has been removed has no entries left to sync.
    if (this.settings.fsync === true)
      yield* mapTasks([...new Set(folders)], (path) => tolerate(NOTHING_THERE, this.#syncFolder(path)));
  }

  /** As `syncFolder`, with one trip to the thread pool. */
  *#syncFolder(path: string): Task<void> {
    const fd = host.platform === 'win32' ? undefined : yield* tolerate(NO_FOLDER_SYNC, this.#open(path));
    if (fd !== undefined)
      yield* withCleanUp(tolerate(NO_FOLDER_SYNC, call('fsync', fd)), () => this.directly(close(fd)));
  }

  /** Syncs a file that we have not just written. One that we may replace but not read cannot be synced by us. */
  *syncFile(path: string): Task<void> {
    if (this.syncsFiles) yield* tolerate(['EACCES', 'EPERM'], syncFile(path));
  }

  /** Remembers files that are about to go, for `checkAmbig`. Gives the list for the journal. */
  recordRemovals(going: ReadonlyMap<string, Times>): Removal[] {
    const all = new Map(this.journal.state.removed.map((removal) => [removal[0], removal]));
    for (const [name, times] of going) {
      addTombstone(this.pathOf(name), times);
      all.set(name, [name, `${times.ctimeNs}`, `${times.mtimeNs}`]);
    }
    // A file whose ctime is from an earlier second than the last step's can collide with nothing to come.
    const since = wholeSeconds(this.journal.generation.lastStepNs);
    return [...all.values()].filter(([, ctimeNs]) => wholeSeconds(BigInt(ctimeNs)) >= since);
  }
}
