// The public shapes of StatIndex.
import type { FsyncMode } from '../io/folders.js';
import type { PathLike } from '../io/paths.js';
import type { LockOptions } from '../lock/lock.js';
import type { ScanProgress } from '../scan/tree.js';

export type { ScanProgress };

/** How an index is opened. */
export interface StatIndexOptions {
  /** Where the index is saved, inside the tree or outside. Default: `.exactfs-index` in the root. */
  file?: PathLike;
  /**
   * What to leave out besides `.git`, `.hg`, `.exactfs` and the index's own files: gitignore patterns (a list, or the text of a
   * file), or a function of the relative path. An ignored folder is not entered.
   */
  ignore?: string | readonly string[] | ((path: string, isFolder: boolean) => boolean);
  /** Also leave out what git does: the files that its ignore rules match, unless it tracks them. Git is not run. */
  gitignore?: boolean;
  /** Files and folders to track whatever `ignore` and `gitignore` say. They start at the root, and may hold git's wildcards. */
  include?: IndexPaths;
  /** Track the files and folders that symlinks lead to, under the links' names. A loop or a dangling link stays a link. */
  followSymlinks?: boolean;
  /** What the records depend on besides content, such as a tool's version and config. An index of another key opens empty. */
  key?: string;
  /** `'git'` gives git's SHA-1 blob ids. Default: what the saved index uses, and `'sha256'` for a new one. */
  hash?: 'sha256' | 'git';
  /** Start empty, and let `save` replace the file, if it is damaged, of a later format or made with the other hash. */
  rebuild?: boolean;
}

/** Files or folders: relative to the index's root, or absolute and inside it. They are not patterns. */
export type IndexPaths = PathLike | Iterable<PathLike>;

/** How a scan is watched and stopped. */
export interface ScanOptions {
  /** Aborting it ends the scan, and leaves the index as it was. */
  signal?: AbortSignal;
  /** Called after each batch of stats and each piece of a file, so keep it cheap. */
  onProgress?: (progress: ScanProgress) => void;
}

/** How an index is locked and written. */
export interface IndexSaveOptions extends LockOptions {
  /** `true` (the default) syncs the file and then its folder, `'file'` the file alone, `false` nothing. */
  fsync?: FsyncMode;
}

/** How a tree differs from its index, as sorted relative paths with `/` between the names. */
export interface IndexChanges {
  added: string[];
  /** The content, the kind or the executable bit differs. */
  modified: string[];
  removed: string[];
  /** Files and folders that could not be read, and whose records are kept. Present only if there are any. */
  unreadable?: string[];
  /** Files that `record` did not accept, since they changed as it read them. Present only if there are any. */
  unsettled?: string[];
  /** Given paths that are not recorded, and not on disk or behind an unfollowed link. Present only if there are any. */
  unknown?: string[];
}

/** One version of a file. The content of a symlink is the text of its target. */
export interface FileVersion {
  /** Relative to the root. */
  readonly path: string;
  readonly kind: 'file' | 'executable' | 'symlink';
  readonly size: number;
  /** In lowercase hex. */
  readonly hash: string;
}

/** A recorded version. */
export interface IndexEntry<Meta = unknown> extends FileVersion {
  /** What `accept` stored with this version. Present only if there is any. */
  readonly meta?: Meta;
}

/** What is recorded with a version. */
export interface AcceptOptions<Meta = unknown> {
  /** Any JSON, such as a tool's results. It is dropped when another version of the file is recorded. */
  meta?: Meta;
}

/** How a tree is watched. */
export interface IndexWatchOptions {
  /** Gets the whole report soon after a change to it, or to a file in it. If it gives a promise, the next call waits. */
  onChange?: (changes: IndexChanges) => unknown;
  /** Gets the errors of `onChange` and of the scans made for it; watching goes on. Default: a process warning. */
  onError?: (error: Error) => unknown;
  /** Aborting it closes the watcher. */
  signal?: AbortSignal;
  /** Whether a watcher that has an `onChange` keeps the process alive. Default: `true`. One without never does. */
  persistent?: boolean;
}

/** A running watch. */
export interface IndexWatcher extends Disposable {
  /** Whether `status` now looks only at what changed. If not, it scans the tree, and is just as exact. */
  readonly isLive: boolean;
  /** Ends the watch. `onChange` is not called again, and a second call does nothing. */
  close(): void;
}
