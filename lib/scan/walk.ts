// Finding the files and folders of a tree. It goes level by level, so that the stats of many folders can be taken
// together. It reads no content, and knows of earlier scans only what its visitor says.
import { ExactFsError, hasCode, quote } from '../errors/errors.js';
import { ABSENT, call } from '../io/call.js';
import { child } from '../io/paths.js';
import { sharingPatience } from '../io/patience.js';
import { mayBeLossy } from '../io/raw-names.js';
import { clock } from '../io/system.js';
import { lstatAll, type Stat, type StatBatch, type StatGroup } from '../io/threads/bulk-stat.js';
import { isLockEntry, isSideFile, mayBeLock } from '../lock/side-files.js';
import { isCovered, lastPartOf, nameIn, parentOf, withParents } from '../paths/names.js';
import { mapTasks } from '../tasks/concurrent.js';
import { attempt, type Task } from '../tasks/task.js';
import { isFolder, kindOf, type SeenStat, seenStat } from './content.js';
import { type Folder, Folders, type IgnoreRules, type LinkTarget } from './folders.js';
import { isUnreadable, type ScannedTree } from './tree.js';

/** Folders that all link to each other can be reached in more ways than could ever be walked. */
const MOST_NESTED_VISITS = 32;
/** The least that a lock says whose name does not give it away. */
const SHORTEST_LOCK = 'h/01234567:1'.length;

/** What a stat alone says about a file, beside an earlier scan. If it is `unknown`, only the content can tell. */
export type StatVerdict = 'added' | 'clean' | 'modified' | 'unknown';

/** Takes what a walk finds. Paths are relative, and the root is `''`. FIFOs, sockets, devices and our locks are skipped. */
export interface Visitor extends IgnoreRules {
  /** Compares a file or link with an earlier scan. It may yet be left out. `at` is its place among its folder's names. */
  judge(folder: string, name: string, stat: SeenStat, at: number): StatVerdict;
  /** A file or link of the tree. */
  file(folder: string, name: string, stat: SeenStat, verdict: StatVerdict): void;
  /** A folder of the tree, before what is in it. Those above the scope are not reported. */
  folder?(folder: Folder): void;
  /** A link that is followed, or would be if it led somewhere. */
  link?(path: string): void;
  /** A file, link or folder that is left out. Nothing below such a folder is looked at. */
  leftOut?(folder: string, name: string, stat: Stat): void;
  /** Takes the place of `readdir`. */
  list?(folder: Folder): Task<readonly string[]>;
  /** Called between runs of names. It ends the walk by throwing. */
  advance?(): void;
}

/** Names to look at in one folder. */
interface Visit {
  readonly folder: Folder;
  readonly real: string;
  readonly names: readonly string[];
  /** Whether these are all that it holds. */
  readonly isWhole: boolean;
  /** Whether the folder may hold a lock's side file. It is worked out when first needed. */
  mayHaveSideFiles?: boolean;
}

/** A name that its lstat does not settle: a folder, a link to follow, or what may be a lock. */
interface Deferred {
  readonly visit: Visit;
  readonly name: string;
  readonly stat: Stat;
  readonly isNew: boolean;
}

/**
 * A lock of any name is usually given away by its second link. A shared lock has none, and neither has one on exFAT,
 * but those have a side file in their folder. So there, every new file is treated as if it had that link.
 */
function asLockCandidate({ visit, stat, isNew }: Deferred): Parameters<typeof mayBeLock>[1] {
  const isLink = kindOf(stat) === 'symlink';
  visit.mayHaveSideFiles ??= !visit.isWhole || visit.names.some(isSideFile);
  const isSuspect = isNew && visit.mayHaveSideFiles && stat.size >= SHORTEST_LOCK;
  return { size: stat.size, nlink: isSuspect ? 2 : stat.nlink, isFile: () => !isLink, isSymbolicLink: () => isLink };
}

/** One pass over a tree. */
export class Walk {
  /** Files and folders that are there, or may be, and could not be looked at. */
  readonly unreadable: Set<string> = new Set();
  /** Why, where a call failed. */
  readonly errors: unknown[] = [];
  /** Those of them that are known to be folders. */
  readonly #unlisted = new Set<string>();
  readonly #tree: ScannedTree;
  readonly #folders: Folders;
  readonly #visitor: Visitor;
  /** How often each real folder was entered by a link that is itself behind a link. */
  readonly #nestedVisits = new Map<string, number>();

  constructor(tree: ScannedTree, visitor: Visitor) {
    this.#tree = tree;
    this.#folders = new Folders(tree, visitor);
    this.#visitor = visitor;
  }

  /** Visits the files and folders of `scope`, none of which may be below another, and all that is in them. */
  *run(scope: ReadonlySet<string>): Task<void> {
    const isWhole = scope.has('');
    const { patience } = this.#tree;
    patience.wasted = 0;
    // Either way, a root that has gone is an error, and not the removal of every file.
    const root = (yield* isWhole ? this.#folders.root() : this.#folders.reach('')) as Folder;
    this.#refuseBlindness(scope);
    let level = isWhole ? yield* this.#list([root]) : yield* this.#given(scope);
    while (level.length > 0) {
      const deferred: Deferred[] = [];
      const stats = lstatAll(level, root, (group, batch) => this.#take(group, batch, deferred));
      yield* sharingPatience(patience, stats);
      level = yield* this.#list(yield* this.#resolve(deferred));
    }
  }

  /** For a path in the scope that `run` did not report: whether it is gone, and not just left out or unreadable. */
  isGone(path: string, asFolder = false): boolean {
    const isNowFolder = !asFolder && this.#unlisted.has(path);
    return (isNowFolder || !isCovered(path, this.unreadable)) && this.#folders.isKept(path, asFolder);
  }

  /**
   * For a file that `run` did not report and that is not `isGone`: whether only git's rules hide it. Git stops tracking a
   * file as it removes it, and from then on a rule may match it. So its absence must be looked for.
   */
  isHiddenByGit(path: string): boolean {
    const { gitignore, filter } = this.#tree;
    const isFiltered = (each: string): boolean => filter(parentOf(each), lastPartOf(each), each !== path);
    return gitignore && !isCovered(path, this.unreadable) && !withParents(path).reverse().some(isFiltered);
  }

  /** A tree that is empty whatever happens in it would pass for one that never changes. */
  #refuseBlindness(scope: ReadonlySet<string>): void {
    const { root, included } = this.#tree;
    const { hiddenBy } = this.#folders;
    if (hiddenBy === undefined || included || [...scope].some((path) => this.#visitor.overrule?.(path) === false))
      return;
    const message =
      `the git repository at ${quote(hiddenBy)} ignores ${quote(root)} and tracks nothing in it, so no change there ` +
      'could be seen; go without `gitignore`, or make that folder a repository of its own';
    throw new ExactFsError('EXACTFS_INVALID_ARGUMENT', message, { path: root });
  }

  *#given(scope: ReadonlySet<string>): Task<Visit[]> {
    const byFolder = new Map<string, string[]>();
    for (const path of scope) {
      if (!byFolder.get(parentOf(path))?.push(lastPartOf(path))) byFolder.set(parentOf(path), [lastPartOf(path)]);
    }
    const visits: Visit[] = [];
    for (const [path, names] of byFolder) {
      const reached = yield* attempt(this.#folders.reach(path));
      if (!reached.ok) for (const name of names) this.#cannotRead(nameIn(path, name), reached.error);
      else if (reached.value) visits.push({ folder: reached.value, real: reached.value.real, names, isWhole: false });
    }
    return visits;
  }

  *#list(folders: readonly Folder[]): Task<Visit[]> {
    return (yield* mapTasks(folders, (folder) => this.#listOne(folder))).filter((visit) => visit !== undefined);
  }

  *#listOne(folder: Folder): Task<Visit | undefined> {
    try {
      const names = yield* this.#visitor.list?.(folder) ?? call('readdir', folder.real);
      yield* this.#folders.readRules(folder, names);
      this.#visitor.folder?.(folder);
      return { folder, real: folder.real, names, isWhole: true };
    } catch (error) {
      if (folder.path === '' || !(isUnreadable(error) || hasCode(error, ...ABSENT))) throw error;
      if (!isUnreadable(error)) return undefined;
      for (const paths of [this.unreadable, this.#unlisted]) paths.add(folder.path);
      this.errors.push(error);
      return undefined;
    }
  }

  #take({ list: visit, start, names, position }: StatGroup<Visit>, batch: StatBatch, deferred: Deferred[]): void {
    const { folder } = visit;
    const seenAt = clock.monotonic();
    for (let at = 0; at < names.length; at++) {
      const name = names[at] as string;
      const stat = batch.get(position + at);
      const kind = stat && kindOf(stat);
      if (!stat) this.#takeAbsent(visit, name, batch.errors.get(position + at));
      else if (!kind || (kind === 'symlink' && this.#tree.followSymlinks)) {
        deferred.push({ visit, name, stat, isNew: true });
      } else {
        const seen = seenStat(stat, kind, folder.origin, seenAt);
        const verdict = this.#visitor.judge(folder.path, name, seen, start + at);
        const isClean = verdict === 'clean';
        const doubt = isClean ? undefined : { visit, name, stat, isNew: verdict === 'added' };
        if (this.#folders.isLeftOut(folder, name, false, isClean)) this.#visitor.leftOut?.(folder.path, name, stat);
        else if (doubt && mayBeLock(name, asLockCandidate(doubt))) deferred.push(doubt);
        else this.#visitor.file(folder.path, name, seen, verdict);
      }
    }
    this.#visitor.advance?.();
  }

  #takeAbsent({ folder, isWhole }: Visit, name: string, error: unknown): void {
    // Deno cannot spell a name that is not UTF-8: it lists one that it then does not find.
    if (error || (process.versions.deno && isWhole && mayBeLossy(name))) {
      this.#cannotRead(nameIn(folder.path, name), error);
    }
  }

  /** What the name stands for: a lock, the target of a link, or `undefined` for itself. */
  *#identify(deferred: Deferred): Task<'lock' | LinkTarget | undefined> {
    const { visit, name, stat } = deferred;
    const kind = kindOf(stat);
    if (kind && (yield* isLockEntry(child(visit.real, name), asLockCandidate(deferred)))) return 'lock';
    return kind === 'symlink' ? yield* this.#folders.follow(visit.folder, name) : undefined;
  }

  /** Gives the folders of the next level. They are taken in order, so that every scan stops at the same links. */
  *#resolve(deferred: readonly Deferred[]): Task<Folder[]> {
    const identities = yield* mapTasks(deferred, (each) => attempt(this.#identify(each)));
    const seenAt = clock.monotonic();
    const next: Folder[] = [];
    for (const [at, identity] of identities.entries()) {
      const { visit, name, stat: own } = deferred[at] as Deferred;
      const { folder } = visit;
      const path = nameIn(folder.path, name);
      if (!identity.ok) this.#cannotRead(path, identity.error);
      if (!identity.ok || identity.value === 'lock') continue;
      const target = identity.value;
      const stat = target?.stats ?? own;
      const kind = kindOf(stat);
      if (kindOf(own) === 'symlink' && this.#tree.followSymlinks && this.#mayBeKept(path)) this.#visitor.link?.(path);
      if (!kind && !isFolder(stat)) continue;
      if (this.#folders.isLeftOut(folder, name, !kind)) this.#visitor.leftOut?.(folder.path, name, own);
      else if (kind) {
        const seen = seenStat(stat, kind, (target ?? folder).origin, seenAt);
        this.#visitor.file(folder.path, name, seen, this.#visitor.judge(folder.path, name, seen, 0));
      } else if (target && folder.linkHolders.length > 0 && this.#isVisitedTooOften(target)) this.unreadable.add(path);
      else next.push(yield* this.#folders.enter(folder, name, stat, target));
    }
    return next;
  }

  #isVisitedTooOften({ real }: LinkTarget): boolean {
    const visits = (this.#nestedVisits.get(real) ?? 0) + 1;
    this.#nestedVisits.set(real, visits);
    return visits > MOST_NESTED_VISITS;
  }

  #cannotRead(path: string, error: unknown): void {
    if (error && !isUnreadable(error)) throw error;
    if (!this.#mayBeKept(path)) return;
    this.unreadable.add(path);
    if (error) this.errors.push(error);
  }

  /** For what may be a file or a folder. It is left out only if both would be. */
  #mayBeKept(path: string): boolean {
    return this.#folders.isKept(path, false) || this.#folders.isKept(path, true);
  }
}
