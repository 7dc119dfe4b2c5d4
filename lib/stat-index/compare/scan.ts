// A scan: walk the tree, read the files that their stats do not settle, and only then touch the index.

import { expectStats } from '../../io/threads/bulk-stat.js';
import { isCovered, nameIn } from '../../paths/names.js';
import { needsRead, type SeenFile, type SeenStat } from '../../scan/content.js';
import { isUnreadable, type ScannedTree } from '../../scan/tree.js';
import { type StatVerdict, type Visitor, Walk } from '../../scan/walk.js';
import { mapTasks } from '../../tasks/concurrent.js';
import { forEachYielding, sortYielding, yieldToEventLoop } from '../../tasks/long-loops.js';
import type { Task } from '../../tasks/task.js';
import type { Entries } from '../storage/entries.js';
import { recordOf, sameVersion } from '../storage/row.js';
import type { IndexChanges, ScanOptions } from '../types.js';
import { BlindSpots } from './blind-spots.js';
import { namesIn } from './listings.js';
import { absentAmong } from './out-of-reach.js';
import { type Finding, Suspects } from './suspects.js';

/** What a live index learns from a scan, beside its report. */
export interface Observer extends Pick<Visitor, 'ruleFiles' | 'file' | 'folder' | 'leftOut'> {
  /** Only a few paths that have just had an event are scanned. A probe would cost more than trusting their stats saves. */
  readonly isBrief: boolean;
  /** A path whose changes may give no event: a followed link, or a recorded file that git now ignores. */
  unheard(path: string): void;
}

/** `status` refreshes stats and flags. `record` also accepts what it finds. */
export type ScanPurpose = 'status' | 'record';

export class Scan {
  readonly #tree: ScannedTree;
  readonly #entries: Entries;
  readonly #purpose: ScanPurpose;
  readonly #options: ScanOptions;
  readonly #progress = { filesSeen: 0, filesToRead: 0, filesRead: 0, bytesRead: 0 };
  readonly #suspects = new Suspects();
  readonly #changes: Required<Omit<IndexChanges, 'unknown'>> = {
    added: [],
    modified: [],
    removed: [],
    unreadable: [],
    unsettled: [],
  };
  #toRead = 0;

  constructor(tree: ScannedTree, entries: Entries, purpose: ScanPurpose, options: ScanOptions) {
    this.#tree = tree;
    this.#entries = entries;
    this.#purpose = purpose;
    this.#options = options;
  }

  *run(scope: ReadonlySet<string>, observer?: Observer): Task<IndexChanges> {
    this.#options.signal?.throwIfAborted();
    // After a mount, a live index scans everything.
    if (!observer?.isBrief) this.#tree.filesystems.clear();
    yield* this.#walk(scope, observer);

    const suspects = this.#suspects;
    const positions = Array.from({ length: suspects.count }, (_, at) => at);
    const { racyTest } = this.#tree;
    this.#progress.filesToRead = this.#toRead;
    if (!observer) yield* racyTest.prepareAndWait(suspects.withContent());
    // A live index hears of the next change, so it gains nothing by waiting until a stat can be trusted.
    else if (!observer.isBrief) yield* racyTest.prepare(suspects.withContent());
    yield* mapTasks(positions, (at) => this.#read(at, !observer?.isBrief));
    this.#advance();

    // Nothing below can fail, so a scan that throws has changed nothing.
    if (this.#purpose === 'record') this.#entries.reserve(suspects.count - this.#entries.count);
    yield* forEachYielding(suspects.drain(), (at) => this.#settle(suspects.file(at), suspects.finding(at)));
    if (this.#purpose === 'record') yield* forEachYielding(this.#changes.removed, (path) => this.#entries.delete(path));
    return yield* sortedReport(this.#changes);
  }

  *#walk(scope: ReadonlySet<string>, observer: Observer | undefined): Task<void> {
    const entries = this.#entries;
    const isWhole = scope.has('');
    const found = entries.newRowSet();
    const listed = new Set<string>();
    // A live index scans the paths of events, which no caller has named.
    const blindSpots = new BlindSpots(this.#tree, observer && !isWhole ? new Set() : scope);
    const walk = new Walk(this.#tree, {
      ruleFiles: observer?.ruleFiles,
      judge: (folder, name, stat, at) => {
        const row = entries.folders.get(folder)?.rowOf(name, at);
        const verdict = entries.judge(row, stat);
        if (verdict === 'clean') found.add(row as number);
        return verdict;
      },
      file: (folder, name, stat, verdict) => {
        this.#progress.filesSeen++;
        blindSpots.file(folder, name, stat);
        observer?.file(folder, name, stat, verdict);
        if (verdict === 'clean') return;
        if (verdict !== 'added') found.add(entries.folders.get(folder)?.rowOf(name) as number);
        this.#takeChanged(folder, name, stat, verdict);
      },
      folder: (folder) => {
        listed.add(folder.path);
        observer?.folder?.(folder);
      },
      link: (path) => observer?.unheard(path),
      leftOut: (folder, name, stat) => {
        blindSpots.leftOut(folder, name);
        observer?.leftOut?.(folder, name, stat);
      },
      list: (folder) => namesIn(entries, folder),
      advance: () => this.#advance(),
    });
    if (isWhole) yield* expectStats(entries.count);
    yield* walk.run(scope);
    blindSpots.finish(walk);
    this.#changes.unreadable = [...walk.unreadable];

    const hidden: string[] = [];
    const check = (row: number | undefined, folder: string, name: string): void => {
      if (row === undefined || found.has(row)) return;
      const path = nameIn(folder, name);
      if (walk.isGone(path)) this.#changes.removed.push(path);
      else if (walk.isHiddenByGit(path)) hidden.push(path);
    };
    for (const path of scope) check(entries.rowOf(path), '', path);
    yield* forEachYielding(entries.folders, ([folder, rows]) => {
      if (!isCovered(folder, scope)) return 1;
      rows.each((row, name) => check(row, folder, name));
      return rows.size;
    });
    for (const path of yield* absentAmong(this.#tree, hidden)) this.#changes.removed.push(path);
    for (const path of hidden) observer?.unheard(path);
    if (isWhole) for (const folder of entries.listings.keys()) if (!listed.has(folder)) entries.listings.delete(folder);
  }

  #takeChanged(folder: string, name: string, stat: SeenStat, verdict: Exclude<StatVerdict, 'clean'>): void {
    if (verdict !== 'unknown' && this.#purpose === 'status') this.#changes[verdict].push(nameIn(folder, name));
    else {
      this.#suspects.add(folder, name, stat);
      if (needsRead(stat)) this.#toRead++;
    }
  }

  #advance(): void {
    this.#options.onProgress?.({ ...this.#progress });
    this.#options.signal?.throwIfAborted();
  }

  *#read(at: number, isPrepared: boolean): Task<void> {
    const file = this.#suspects.file(at);
    const count = (chunk: Buffer): undefined => {
      this.#progress.bytesRead += chunk.length;
      if (chunk.length < file.size) this.#advance();
    };
    let reading: Finding;
    try {
      reading = yield* this.#tree.read(file, this.#entries.hash, count, isPrepared);
    } catch (error) {
      if (!isUnreadable(error)) throw error;
      reading = 'unreadable';
    }
    if (needsRead(file)) this.#progress.filesRead++;
    // An empty file takes no system call, so a long run of them would hold up the event loop.
    else yield* yieldToEventLoop();
    this.#suspects.setFinding(at, reading);
    this.#advance();
  }

  #settle(file: SeenFile, reading: Finding): void {
    const { path } = file;
    const changes = this.#changes;
    const recorded = this.#entries.get(path);
    if (reading === 'gone') {
      if (recorded) changes.removed.push(path);
    } else if (reading === 'unreadable') changes.unreadable.push(path);
    else if (reading === 'unsettled') (this.#purpose === 'record' ? changes.unsettled : changes.modified).push(path);
    else {
      const found = recordOf(file, reading.hash, reading.racy);
      const differs = !sameVersion(found, recorded);
      if (differs) (recorded ? changes.modified : changes.added).push(path);
      if (this.#purpose === 'record') this.#entries.record(path, found);
      else if (recorded?.kind === file.kind && recorded.size === file.size) {
        this.#entries.set(path, { ...found, hash: recorded.hash, date: recorded.date, meta: recorded.meta, differs });
      }
    }
  }
}

/** Sorts the lists, and leaves out the optional ones that are empty. */
export function* sortedReport(changes: Required<Omit<IndexChanges, 'unknown'>>): Task<IndexChanges> {
  for (const paths of Object.values(changes)) yield* sortYielding(paths);
  const { unreadable, unsettled, ...report } = changes;
  return { ...report, ...(unreadable.length > 0 && { unreadable }), ...(unsettled.length > 0 && { unsettled }) };
}
