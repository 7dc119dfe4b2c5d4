// Holding a scope against the listing. Only the files whose stats cannot vouch for them are read.
import type { Stats } from 'node:fs';
import { hasCode, osError, quote } from '../../errors/errors.js';
import { NO_DESCRIPTORS, NO_MODES } from '../../io/abilities.js';
import { ABSENT, call, naming, succeeds, tolerate } from '../../io/call.js';
import { READ, readInto, withFile } from '../../io/files.js';
import { sha256 } from '../../io/hash.js';
import { clock, flags } from '../../io/system.js';
import { expectStats } from '../../io/threads/bulk-stat.js';
import { lastPartOf, nameIn, outermost, parentOf, withParents } from '../../paths/names.js';
import { NOTHING_THERE } from '../../paths/spelling.js';
import { kindOf, type SeenFile, type SeenStat, seenStat } from '../../scan/content.js';
import type { Folder } from '../../scan/folders.js';
import { ScannedTree, type ScanProgress } from '../../scan/tree.js';
import { Walk } from '../../scan/walk.js';
import { sameFingerprint } from '../../stat/trust.js';
import { mapTasks } from '../../tasks/concurrent.js';
import { type Task, withCleanUp } from '../../tasks/task.js';
import { PrivateModes } from '../apply/private-modes.js';
import type { StorePaths } from '../apply/workspace.js';
import { digestAt, SMALL_FILE } from '../versions.js';
import { type Coverage, CoverageRules } from './coverage.js';
import { IGNORED, type Listing, type Row, type Updates } from './listing.js';
import { LARGEST_SHARED, type Packed, type PackWriter, readersOf, readersOfPack } from './packs.js';

export interface ScanPlan {
  /** Whether other code has had the scope since the listing was made. Then what was protected, or not, stays so. */
  readonly isAfter: boolean;
  /** Keeps what is read. Without it, files are only hashed. */
  readonly packs?: PackWriter;
  /** Whether a pack is as it was written. By default all are. */
  readonly isIntact?: (pack: string) => boolean;
  /** It holds no lock, and so must change nothing. */
  readonly isLookOnly?: boolean;
  readonly signal?: AbortSignal;
  readonly onProgress?: (progress: ScanProgress) => void;
}

function rowOf(kind: Row['kind'], stats: Stats, isRacy: boolean, packed?: Partial<Packed>): Row {
  const { uid, gid, ctimeMs, mtimeMs, ino } = stats;
  const { content = '', size = stats.size, pack = '', offset = 0 } = packed ?? {};
  const [mode, bornMs, foundBy] = [stats.mode & 0o7777, stats.birthtimeMs || mtimeMs, undefined];
  return { kind, mode, uid, gid, size, ctimeMs, mtimeMs, ino, bornMs, isRacy, content, pack, offset, foundBy };
}

function* readSmall(fd: number): Task<[Stats, Buffer | undefined]> {
  const stats = yield* call('fstat', fd);
  const isSmall = stats.isFile() && stats.size <= LARGEST_SHARED;
  return [stats, isSmall ? yield* readInto(fd, Buffer.allocUnsafe(stats.size), 0) : undefined];
}

class ScopeScan {
  readonly updates: Updates = new Map();
  /** The real modes of what had to be opened up to be read, outermost first. */
  readonly opened = new Map<string, number>();
  readonly #paths: StorePaths;
  readonly #listing: Listing;
  readonly #plan: ScanPlan;
  readonly #rules: CoverageRules;
  readonly #tree: ScannedTree;
  readonly #modes: PrivateModes;
  readonly #progress = { filesSeen: 0, filesToRead: 0, filesRead: 0, bytesRead: 0 };
  readonly #suspects = new Map<string, SeenFile>();

  constructor(paths: StorePaths, listing: Listing, coverage: Coverage, plan: ScanPlan) {
    this.#paths = paths;
    this.#listing = listing;
    this.#plan = plan;
    this.#modes = new PrivateModes(paths);
    this.#rules = new CoverageRules(coverage, plan.isAfter ? listing : undefined);
    this.#tree = new ScannedTree(paths.root, {
      filter: this.#rules.filter,
      gitignore: coverage.gitignore,
      own: paths.reserved.map((name) => paths.pathOf(name)),
      probeBeside: plan.isLookOnly ? [] : [paths.state.journal],
    });
  }

  *run(): Task<void> {
    const scope = outermost(this.#rules.names);
    const isSettled = yield* this.#tree.racyTest.probeNow([]);
    const reached = new Set<string>();
    for (const name of new Set([...scope].flatMap((each) => withParents(each).slice(1).reverse())))
      if ((parentOf(name) === '' || reached.has(parentOf(name))) && (yield* this.#lookAbove(name))) reached.add(name);
    const walked = [...scope].filter((name) => parentOf(name) === '' || reached.has(parentOf(name)));
    if (scope.has('')) yield* expectStats(this.#listing.size);
    let walk: Walk;
    do {
      walk = yield* this.#walk(new Set(walked), isSettled);
      // To pass over what a failing disk hides would leave a change to it out of the transaction.
      const fault = walk.errors.find((error) => !hasCode(error, 'EACCES', 'EPERM', 'ENAMETOOLONG', 'ELOOP'));
      if (fault) throw fault;
    } while ((yield* mapTasks([...walk.unreadable], (name) => this.#openUp(name))).includes(true));

    const suspects = [...this.#suspects.values()];
    this.#progress.filesToRead = suspects.length;
    if (!this.#plan.isLookOnly) yield* this.#tree.racyTest.prepareAndWait(suspects);
    yield* mapTasks(suspects, (file) => naming(file.path, this.#take(file)), this.#paths.quickWidth);

    const isHidden = (name: string): boolean => withParents(name).some((each) => walk.unreadable.has(each));
    const check = (row: Row | undefined, folder: string, last: string): void => {
      if (!row || row.foundBy === this || this.updates.has(nameIn(folder, last))) return;
      if (!isHidden(nameIn(folder, last))) this.updates.set(nameIn(folder, last), undefined);
    };
    for (const name of scope) {
      for (const each of withParents(name)) check(this.#listing.get(each), parentOf(each), lastPartOf(each));
      this.#listing.visitAll(check, name);
    }
    // The rows in these folders are not all of their names.
    for (const name of [...walk.unreadable].flatMap((each) => [each, parentOf(each)])) {
      const row = this.updates.get(name);
      if (row) row.isRacy = true;
    }
    for (const [name, mode] of this.opened) {
      const row = this.updates.get(name);
      if (row) this.updates.set(name, { ...row, mode, isRacy: true });
    }
  }

  #suspect(path: string, { kind, size, ctimeMs, mtimeMs, ino, dev, origin, seenAt }: SeenStat): void {
    this.#suspects.set(path, { path, kind, size, ctimeMs, mtimeMs, ino, dev, origin, seenAt });
  }

  /** For a folder that the scope is in, of which only its own kind and mode are protected. Gives whether it is one. */
  *#lookAbove(name: string): Task<boolean> {
    const stats = yield* naming(name, tolerate(NOTHING_THERE, call('lstat', this.#paths.pathOf(name))));
    const [known, kind] = [this.#listing.get(name), stats && kindOf(stats)];
    if (stats && kind) this.#suspect(name, seenStat(stats, kind, 0, clock.monotonic()));
    if (!stats?.isDirectory()) return false;
    if (known?.kind === 'folder' && sameFingerprint(known, stats)) known.foundBy = this;
    else this.updates.set(name, rowOf('folder', stats, true));
    return true;
  }

  *#walk(scope: ReadonlySet<string>, isSettled: (stat: Folder['stat']) => boolean): Task<Walk> {
    const [listing, { isIntact, isAfter }] = [this.#listing, this.#plan];
    const isClean = (row: Row | undefined, stat: SeenStat): boolean =>
      row !== undefined &&
      !row.isRacy &&
      row.kind === (stat.kind === 'symlink' ? 'symlink' : 'file') &&
      sameFingerprint(row, stat) &&
      isIntact?.(row.pack) !== false;
    // A walk spares itself git's rules for a clean file, but the listing may have been made under other rules.
    const mayTell = isAfter || !this.#tree.gitignore;
    const walk = new Walk(this.#tree, {
      overrule: (name) => this.#rules.overrule(name),
      judge: (folder, last, stat) => {
        const row = listing.rowsIn(folder).get(last);
        return !row ? 'added' : mayTell && isClean(row, stat) ? 'clean' : 'unknown';
      },
      file: (folder, last, stat, verdict) => {
        const row = verdict === 'added' ? undefined : listing.rowsIn(folder).get(last);
        this.#progress.filesSeen++;
        if (row && (verdict === 'clean' || isClean(row, stat))) row.foundBy = this;
        else this.#suspect(nameIn(folder, last), stat);
      },
      leftOut: (folder, last) => {
        const row = listing.rowsIn(folder).get(last);
        if (row?.kind === 'ignored') row.foundBy = this;
        else this.updates.set(nameIn(folder, last), { ...IGNORED });
      },
      folder: (folder) => this.#rules.enter(folder),
      list: (folder) => this.#list(folder, isSettled(folder.stat)),
      advance: () => this.#advance(),
    });
    yield* walk.run(scope);
    return walk;
  }

  *#list({ path: name, real, stat, filesystem }: Folder, isSettled: boolean): Task<readonly string[]> {
    const { directly } = this.#paths;
    const known = this.#listing.get(name);
    const isSame = known?.kind === 'folder' && !known.isRacy && sameFingerprint(known, stat);
    if (isSame) known.foundBy = this;
    if (isSame && filesystem.keepsFolderTimes) return [...this.#listing.rowsIn(name).keys()];
    const stats = isSame || name === '' ? undefined : yield* directly(call('lstat', real));
    // Its names are read after its stat, which must be the one that was found to be settled.
    if (stats) this.updates.set(name, rowOf('folder', stats, !isSettled || !sameFingerprint(stats, stat)));
    return (yield* tolerate(NO_DESCRIPTORS, directly(call('readdir', real)))) ?? (yield* call('readdir', real));
  }

  /** What cannot be read beforehand cannot be protected. What other code has closed to us is opened for a moment. */
  *#openUp(name: string): Task<boolean> {
    const path = this.#paths.pathOf(name);
    if (!this.#plan.isAfter) {
      const advice = `it cannot be read, so it cannot be protected; leave ${quote(name)} out with \`ignore\``;
      throw osError('EACCES', advice, 'open', name);
    }
    const stats = yield* tolerate(['EACCES', 'ENAMETOOLONG', ...ABSENT], call('lstat', path));
    if (!stats) return parentOf(name) !== '' && (yield* this.#openUp(parentOf(name)));
    const mode = stats.mode | (stats.isDirectory() ? 0o500 : 0o400);
    if (this.#plan.isLookOnly || mode === stats.mode || this.opened.has(name)) return false;
    this.opened.set(name, stats.mode & 0o7777);
    return (yield* succeeds(NO_MODES, call('chmod', path, mode & 0o7777))) || !this.opened.delete(name);
  }

  *#take(file: SeenFile): Task<void> {
    const { path: name } = file;
    const path = this.#paths.pathOf(name);
    const isRacy = this.#tree.racyTest.isRacy(file);
    // It has gone since the walk, or something of another kind has its name.
    const reading = (): Task<Row | undefined> =>
      tolerate([...ABSENT, 'ELOOP', 'EINVAL'], file.kind === 'symlink' ? this.#readLink(path) : this.#read(file, path));
    let row: Row | undefined;
    try {
      row = yield* reading();
    } catch (error) {
      if (!hasCode(error, 'EACCES') || (error as NodeJS.ErrnoException).path !== path) throw error;
      // Without a hash it differs from whatever was there.
      const stats = (yield* this.#openUp(name)) ? undefined : yield* call('lstat', path);
      row = stats ? rowOf('file', stats, true) : yield* reading();
    }
    if (row) row.isRacy = isRacy || row.content === '' || !sameFingerprint(row, file);
    this.updates.set(name, row);
    this.#progress.filesRead++;
    this.#progress.bytesRead += file.size;
    this.#advance();
  }

  *#readLink(path: string): Task<Row | undefined> {
    const stats = yield* call('lstat', path);
    // sshfs will not read some links.
    return stats && rowOf('symlink', stats, true, { content: yield* tolerate(['EPERM'], call('readlink', path)) });
  }

  *#read(file: SeenFile, path: string): Task<Row | undefined> {
    const reading = (): Task<[Stats, Buffer | undefined]> => withFile(path, READ | (flags.O_NOFOLLOW ?? 0), readSmall);
    const quick = file.size <= SMALL_FILE && (yield* tolerate(NO_DESCRIPTORS, this.#paths.directly(reading())));
    const [stats, bytes] = quick || (yield* reading());
    return stats.isFile() ? rowOf('file', stats, true, yield* this.#keep(file.path, stats, bytes)) : undefined;
  }

  /** `bytes` are those of a file that is small. */
  *#keep(name: string, stats: Stats, bytes: Buffer | undefined): Task<Partial<Packed>> {
    const [path, { packs }, { size }] = [this.#paths.pathOf(name), this.#plan, stats];
    // A large file that may have been touched and no more is hashed before it is copied.
    const known = this.#listing.get(name);
    const mustHash = !packs || known?.size === size;
    const content = bytes ? sha256(bytes) : mustHash ? yield* digestAt(path, size) : undefined;
    if (!packs || bytes?.length === 0) return { content, size: bytes?.length };
    const readers = readersOf(yield* this.#modes.aside(path, stats.mode), stats.uid, stats.gid);
    const isKept = known && known.content === content && this.#plan.isIntact?.(known.pack);
    if (isKept && readersOfPack(known.pack) === readers && !packs.keepsXattrs) return known;
    const same = content === undefined ? undefined : packs.find(content, readers);
    if (same) return same;
    if (bytes && !packs.keepsXattrs) return yield* packs.add(bytes, content as string, readers);
    return yield* packs.addWhole(path, size, readers);
  }

  #advance(): void {
    this.#plan.onProgress?.({ ...this.#progress });
    this.#plan.signal?.throwIfAborted();
  }
}

/** Gives the rows that differ from the listing, which it leaves as it is. */
export function* scanScope(paths: StorePaths, listing: Listing, coverage: Coverage, plan: ScanPlan): Task<Updates> {
  const scan = new ScopeScan(paths, listing, coverage, plan);
  const closeAgain = ([name, mode]: [string, number]): Task<void> => call('chmod', paths.pathOf(name), mode);
  const running = withCleanUp(scan.run(), () => mapTasks([...scan.opened].reverse(), closeAgain, 1));
  // The program may have left git's index unreadable. That must not stop an undo, and matters only to new files.
  const passing = plan.isAfter && coverage.gitignore ? ['EXACTFS_CORRUPT', 'EXACTFS_UNKNOWN_VERSION'] : [];
  if (yield* succeeds(passing, running)) return scan.updates;
  return yield* scanScope(paths, listing, { ...coverage, gitignore: false }, plan);
}
