// What lasts from one scan of a tree to the next.
import type { Stats } from 'node:fs';
import { basename, dirname } from 'node:path';
import { hasCode, osError } from '../errors/errors.js';
import { SANDBOXED } from '../io/abilities.js';
import { call, naming } from '../io/call.js';
import { type Filesystem, filesystemOf } from '../io/filesystems.js';
import { networkFolderOf, noticeNetwork } from '../io/network/network-folders.js';
import { child } from '../io/paths.js';
import { type SharedPatience, sharingPatience } from '../io/patience.js';
import { isSideFile } from '../lock/side-files.js';
import type { Task } from '../tasks/task.js';
import { type ChunkTaker, digest, type HashName, needsRead, type Reading, type SeenFile } from './content.js';
import { Included } from './ignore/included.js';
import type { Filter } from './ignore/patterns.js';
import type { ParsedFiles } from './ignore/rule-files.js';
import { RacyTest } from './racy.js';

const UNREADABLE = [
  'EACCES',
  'EPERM',
  'EIO',
  'EBUSY',
  'EAGAIN',
  'ELOOP',
  'ENAMETOOLONG',
  'ESTALE',
  'EDEADLK',
  'ENOTCONN',
  'UNKNOWN',
];

/** A fault of one file or folder. Any other (no descriptors, no memory) would spoil the whole scan, and ends it. */
export function isUnreadable(error: unknown): boolean {
  return hasCode(error, ...UNREADABLE, ...SANDBOXED);
}

export function* statRoot(root: string, shown: string = root): Task<Stats> {
  yield* noticeNetwork(root);
  const stats = yield* naming(shown, call('stat', root));
  if (!stats) throw osError('ENOENT', 'no such file or directory', 'scandir', shown);
  if (!stats.isDirectory()) throw osError('ENOTDIR', 'not a directory', 'scandir', shown);
  return stats;
}

/** How far one scan has come. */
export interface ScanProgress {
  /** Files found so far. */
  readonly filesSeen: number;
  /** Files that must be read. It is 0 until all have been found. */
  readonly filesToRead: number;
  readonly filesRead: number;
  readonly bytesRead: number;
}

/** What belongs to a tree. All paths are absolute, and without symlinks. */
export interface TreeSettings {
  /** From `userFilter`. */
  readonly filter: Filter;
  readonly gitignore?: boolean;
  /** Relative paths, with or without wildcards, that `filter` and git's rules do not hide. */
  readonly include?: ReadonlySet<string>;
  readonly followSymlinks?: boolean;
  /** The caller's own files and folders, which are left out. */
  readonly own: readonly string[];
  /** Paths beside which a temp file may come and go, to learn the time. One in the tree wakes its watchers, so put it last. */
  readonly probeBeside: readonly string[];
}

/** A folder that is scanned again and again. `Walk` finds its files, and `read` hashes them. */
export class ScannedTree {
  /** Without symlinks. */
  readonly root: string;
  readonly filter: Filter;
  readonly gitignore: boolean;
  readonly included: Included | undefined;
  /** Git's indexes, as the last scan read them. */
  readonly parsedFiles: ParsedFiles = new Map();
  readonly followSymlinks: boolean;
  readonly racyTest: RacyTest;
  readonly counters = { filesRead: 0, bytesRead: 0 };
  /** By device. Clear it before a scan, since a number may pass to another filesystem. */
  readonly filesystems: Map<number, Filesystem> = new Map();
  /** For files that other programs hold. Each walk renews it. */
  readonly patience: SharedPatience = { wasted: 0 };
  /** Names, by their real folder. */
  readonly #own = new Map<string, string[]>();

  constructor(root: string, settings: TreeSettings) {
    this.root = root;
    this.filter = settings.filter;
    this.gitignore = settings.gitignore === true;
    this.included = settings.include?.size ? new Included(settings.include) : undefined;
    this.followSymlinks = settings.followSymlinks === true;
    this.racyTest = new RacyTest(settings.probeBeside);
    for (const path of settings.own) {
      this.#own.set(dirname(path), [...(this.#own.get(dirname(path)) ?? []), basename(path)]);
    }
  }

  /** Hashes the version that was seen. Unless `racyTest` has been prepared for the file, say so: it is then racy. */
  *read(file: SeenFile, hash: HashName, take: ChunkTaker, isPrepared = true): Task<Reading> {
    const racy = !isPrepared || !needsRead(file) || this.racyTest.isRacy(file);
    const path = child(this.root, file.path);
    let isCounted = false;
    const reading = digest(path, file, hash, this.followSymlinks, (chunk) => {
      if (!isCounted) this.counters.filesRead++;
      isCounted = true;
      this.counters.bytesRead += chunk.length;
      return take(chunk);
    });
    const found = yield* naming(path, sharingPatience(this.patience, reading));
    return typeof found === 'string' ? found : { hash: found.hash, racy };
  }

  /** Whether `name` in the real `folder` is a temp file, one of the caller's own, or a lock that breaks the caller's. */
  isOwn(folder: string, name: string): boolean {
    const stem = name.endsWith('.break') ? name.replace(/(?<=\.lock)(\.break)+$/, '') : name;
    return isSideFile(name) || this.#own.get(folder)?.includes(stem) === true;
  }

  /** `path` is anything on the device `dev`. */
  *filesystem(dev: number, path: string): Task<Filesystem> {
    const found = this.filesystems.get(dev) ?? (yield* filesystemOf(path, dev));
    this.filesystems.set(dev, found);
    if (found.network && !networkFolderOf(path)) yield* noticeNetwork(path, dev);
    return found;
  }
}
