// A report that is kept up to date by scanning only the paths that may have changed.
//
// A path is left alone only if it was scanned after its watch began, has had no event since, and was scanned lately.

import { child } from '../../io/paths.js';
import { clock } from '../../io/system.js';
import type { Stat } from '../../io/threads/bulk-stat.js';
import { WatchThread } from '../../io/threads/watch-thread.js';
import { isSideFile } from '../../lock/side-files.js';
import { isCovered, lastPartOf, nameIn, outermost, parentOf } from '../../paths/names.js';
import { kindOf, type SeenStat } from '../../scan/content.js';
import type { Folder } from '../../scan/folders.js';
import { RuleFiles } from '../../scan/ignore/rule-files.js';
import type { ScannedTree } from '../../scan/tree.js';
import type { StatVerdict } from '../../scan/walk.js';
import { runSync, type Task } from '../../tasks/task.js';
import { PathWatcher } from '../../watch/path-watcher.js';
import { type Observer, Scan, sortedReport } from '../compare/scan.js';
import type { Entries } from '../storage/entries.js';
import type { IndexChanges, ScanOptions } from '../types.js';

type ChangeList = 'added' | 'modified' | 'removed';

/** Names whose change can alter what is ignored in the whole of their folder. */
const RULE_NAMES = ['.gitignore', '.git'];

/** A write through `mmap` gives no event, so all is scanned again after this time, or this many times a scan's own. */
const RESCAN_AFTER = 10_000;
const RESCAN_RESTRAINT = 50;

const FEW_EDITS = 8;
const SMALL_FILE = 128 * 1024;

/** What one scan met. */
class ScanNotes implements Observer {
  readonly ruleFiles: RuleFiles;
  readonly isBrief: boolean;
  readonly folders = new Map<string, Folder>();
  readonly files: string[] = [];
  /** Paths whose changes may give no event. */
  readonly silent = new Set<string>();
  /** For files that may be reported, a text that a further change is likely to alter. */
  readonly stamps = new Map<string, string>();
  /** Files and folders by their device. */
  readonly #byDevice = new Map<number, string[]>();

  constructor(ruleFiles: RuleFiles, isBrief: boolean) {
    this.isBrief = isBrief;
    this.ruleFiles = ruleFiles;
  }

  folder(folder: Folder): void {
    this.folders.set(folder.path, folder);
    if (!folder.filesystem.reportsChanges) this.silent.add(folder.path);
  }

  unheard(path: string): void {
    this.silent.add(path);
  }

  /** Rules count even if their file is ignored, and can be edited through a hard link like any other file. */
  leftOut(folder: string, name: string, stat: Stat): void {
    if (name === '.gitignore' && (kindOf(stat) ?? 'symlink') !== 'symlink') this.files.push(nameIn(folder, name));
  }

  file(folder: string, name: string, stat: SeenStat, verdict: StatVerdict): void {
    const path = nameIn(folder, name);
    if (verdict !== 'clean') this.stamps.set(path, `${stat.size} ${stat.ctimeMs} ${stat.mtimeMs} ${stat.ino}`);
    // The text of a link cannot change, and a watch would go to its target.
    if (stat.kind === 'symlink') return;
    this.files.push(path);
    if (!this.#byDevice.get(stat.dev)?.push(path)) this.#byDevice.set(stat.dev, [path]);
  }

  /** A single file can be mounted from another filesystem too. */
  *checkDevices(tree: ScannedTree): Task<void> {
    for (const [dev, paths] of this.#byDevice) {
      const { reportsChanges } = yield* tree.filesystem(dev, child(tree.root, paths[0] as string));
      if (!reportsChanges) for (const path of paths) this.silent.add(path);
    }
  }
}

export class LiveReport {
  /** Goes up when the report, or a file in it, is found to have changed on disk. */
  revision = 0;
  readonly #tree: ScannedTree;
  readonly #file: { readonly entries: Entries };
  readonly #thread: WatchThread | undefined;
  /** Without the thread's exact account, events still tell when a scan is likely to find a change. */
  readonly #hints: PathWatcher;
  readonly #report = new Map<string, { readonly change: ChangeList; readonly stamp: string | undefined }>();
  /** Kept apart, since a file that an unreadable folder has replaced is removed too. Each refresh scans them all. */
  #unreadable = new Set<string>();
  /** The entries that the report is about. A save that merges replaces them. */
  #entries: Entries | undefined;
  #ruleFiles: RuleFiles;
  #silent = new Set<string>();
  // The paths to scan, by the reason.
  readonly #hadEvent = new Set<string>();
  readonly #unchecked = new Set<string>();
  readonly #recorded = new Set<string>();
  /** Counts what makes a refresh that is under way out of date. */
  #interruptions = 0;
  #rescanAt = 0;
  #isClosed = false;

  /** `onWake` is called when a refresh may find something. */
  constructor(tree: ScannedTree, file: { readonly entries: Entries }, onWake: () => void) {
    this.#tree = tree;
    this.#file = file;
    this.#ruleFiles = new RuleFiles(tree.parsedFiles);
    this.#hints = new PathWatcher((folder, name) => {
      // A scan's own probe must not call for the next scan.
      if (name === undefined || !tree.isOwn(folder, name)) onWake();
    });
    this.#thread = WatchThread.start(tree.root, {
      onWake,
      onPaths: (changed, unchecked) => {
        for (const path of changed) if (!isSideFile(lastPartOf(path))) this.#hadEvent.add(path);
        for (const path of unchecked) this.#unchecked.add(path);
      },
    });
  }

  /** Whether a refresh costs less than a scan. */
  get isLive(): boolean {
    return this.#thread?.hasEnded === false && !this.#silent.has('');
  }

  /** Whether the last refresh left nothing that only a further one can notice. */
  get hearsEverything(): boolean {
    return this.isLive && this.#silent.size === 0;
  }

  /**
   * Brings the report up to date with every change that has finished. It gives `false`, and leaves that to the next
   * call, if the records change or another refresh begins meanwhile.
   */
  *refresh(options: ScanOptions): Task<boolean> {
    const ticket = ++this.#interruptions;
    const { entries } = this.#file;
    const hasEvents = this.isLive && (yield* (this.#thread as WatchThread).flush());
    const hasNewRules = !hasEvents || (yield* this.#ruleFiles.haveChanged());
    if (ticket !== this.#interruptions) return false;
    if (hasNewRules) this.#ruleFiles = new RuleFiles(this.#tree.parsedFiles);
    const began = clock.monotonic();
    if (hasNewRules || entries !== this.#entries || began >= this.#rescanAt) this.#unchecked.add('');
    this.#follow(entries);
    const scope = this.#scope();
    options.signal?.throwIfAborted();
    if (scope.size === 0) return true;

    const found = new ScanNotes(this.#ruleFiles, this.#isBrief(scope, entries));
    const scan = new Scan(this.#tree, entries, 'status', options).run(scope, found);
    // Such files are on a local disk, where these few calls take less time than their trips through the thread pool would.
    const changes = found.isBrief ? runSync(scan) : yield* scan;
    yield* found.checkDevices(this.#tree);
    if (ticket !== this.#interruptions || entries !== this.#file.entries) return false;
    // Only its folder's listing tells whether a name that cannot be reached is there at all.
    const doubtful = changes.unreadable?.filter((path) => scope.has(path) && !this.#silent.has(path)) ?? [];
    for (const path of doubtful) this.#unchecked.add(parentOf(path));
    if (doubtful.length > 0) return yield* this.refresh(options);
    this.#update(scope, changes, found);
    this.#watch(scope, found, hasEvents);
    if (scope.has('')) this.#rescanAt = began + Math.max(RESCAN_AFTER, RESCAN_RESTRAINT * (clock.monotonic() - began));
    return true;
  }

  /** The part of the report that is in `scope`. */
  changes(scope: ReadonlySet<string> = new Set([''])): Task<IndexChanges> {
    const lists: Record<ChangeList, string[]> = { added: [], modified: [], removed: [] };
    const unreadable = [...this.#unreadable].filter((path) => isCovered(path, scope));
    const isWhole = scope.has('');
    for (const [path, { change }] of this.#report) if (isWhole || isCovered(path, scope)) lists[change].push(path);
    // A path in a folder that cannot be read must not pass for clean.
    for (const path of scope) if (isCovered(parentOf(path), this.#unreadable)) unreadable.push(path);
    return sortedReport({ ...lists, unreadable, unsettled: [] });
  }

  close(): void {
    this.#isClosed = true;
    this.#thread?.close();
    this.#hints.close();
    if (this.#entries) this.#entries.onRecord = undefined;
  }

  #follow(entries: Entries): void {
    if (this.#isClosed || entries === this.#entries) return;
    this.#entries = entries;
    entries.onRecord = (path) => {
      this.#recorded.add(path);
      this.#interruptions++;
    };
  }

  #scope(): Set<string> {
    const paths = [...this.#hadEvent, ...this.#unchecked, ...this.#recorded, ...this.#silent];
    const widened = (path: string): string => (RULE_NAMES.includes(lastPartOf(path)) ? parentOf(path) : path);
    return outermost(this.#tree.gitignore ? paths.map(widened) : paths);
  }

  /** Whether `scope` is a few small recorded files that have just had an event. */
  #isBrief(scope: ReadonlySet<string>, entries: Entries): boolean {
    const isSmallEdit = (path: string): boolean =>
      this.#hadEvent.has(path) && (entries.get(path)?.size ?? SMALL_FILE) < SMALL_FILE;
    return this.hearsEverything && scope.size <= FEW_EDITS && [...scope].every(isSmallEdit);
  }

  #update(
    scope: ReadonlySet<string>,
    { added, modified, removed, unreadable = [] }: IndexChanges,
    found: ScanNotes,
  ): void {
    const before = new Map([...this.#report].filter(([path]) => isCovered(path, scope)));
    let isNews = unreadable.length !== this.#unreadable.size || unreadable.some((path) => !this.#unreadable.has(path));
    this.#unreadable = new Set(unreadable);
    for (const [change, paths] of Object.entries({ added, modified, removed }) as [ChangeList, string[]][]) {
      for (const path of paths) {
        const [old, stamp] = [before.get(path), found.stamps.get(path)];
        isNews ||= old?.change !== change || old.stamp !== stamp || this.#hadEvent.has(path);
        before.delete(path);
        this.#report.set(path, { change, stamp });
      }
    }
    for (const path of before.keys()) {
      // That a file leaves the report since it was accepted is no news to the caller.
      isNews ||= !this.#recorded.has(path);
      this.#report.delete(path);
    }
    if (isNews) this.revision++;
    for (const paths of [this.#hadEvent, this.#unchecked, this.#recorded]) paths.clear();
    // What could not be read has no watch, or its fault may pass.
    this.#silent = outermost([...found.silent, ...unreadable]);
  }

  #watch(scope: ReadonlySet<string>, { folders, files }: ScanNotes, hasEvents: boolean): void {
    const root = folders.get('');
    if (root && hasEvents && root.stat.ino !== this.#thread?.rootInode) this.#thread?.close();
    if (!this.isLive) {
      // The thread or the hints hold watches, never both.
      this.#thread?.close();
      if (scope.has('')) this.#hints.followFolders([...folders.values()]);
      return;
    }
    const isHeard = (path: string): boolean => this.#silent.size === 0 || !isCovered(path, this.#silent);
    this.#thread?.add([...folders.keys()].filter(isHeard), files.filter(isHeard));
  }
}
