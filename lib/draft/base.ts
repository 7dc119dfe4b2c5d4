// All that a draft knows of the tree that it is laid over: a folder on disk, a manifest, or memory.
import type { BigIntStats } from 'node:fs';
import type { Kind, Reenter } from '../paths/walk.js';
import type { Content } from '../tasks/data.js';
import type { Task } from '../tasks/task.js';
import type { Segment } from './content.js';

/** A base without inodes or times makes them up, so that they differ whenever the content does. */
export type BaseStats = Pick<BigIntStats, 'size' | 'mode' | 'ino' | 'nlink' | 'mtimeNs' | 'ctimeNs'>;

export interface BaseEntry {
  /** Its name from the root, in the spelling under which its folder lists it. */
  readonly origin: string;
  readonly kind: Kind;
  readonly stats: BaseStats;
  readonly target?: string;
}

/** How a source is read. */
export interface PumpOptions {
  readonly encoding?: BufferEncoding;
  readonly signal?: AbortSignal;
}

/** Names are as in paths/names.ts, and hold no symlink. Others may change the base at any time; the draft never does. */
export interface Base {
  /** The names that belong to the store itself. A draft refuses to touch them, and `list` leaves them out. */
  readonly reserved: readonly string[];
  /** Follows a path that has left the root, as a symlink may, until it leads back in. */
  readonly reenter: Reenter;
  /** What is at `name`. With `isAsListed` the spelling is known to be the stored one. */
  lookUp(name: string, isAsListed: boolean): Task<BaseEntry | undefined>;
  /** A folder's names, in any order. */
  list(folder: string): Task<string[]>;
  /** Whether two spellings, of which neither exists, would be one entry of `folder`. */
  areOneName(folder: string, a: string, b: string): Task<boolean>;
  read(name: string): Task<Buffer | undefined>;
  /** The first `size` bytes of a file, to be read when they are needed. */
  segment(name: string, size: number): Segment;
  /** Whether a file's content has this SHA-256. */
  holds(name: string, stats: BaseStats, digest: string): Task<boolean>;
  /** Puts new content by until the commit, outside memory and outside the tree. It will follow `previous`. */
  spool(content: Content, options: PumpOptions, previous?: Segment): Task<Segment>;
  /** The mode of a new folder. */
  newFolderMode(): Task<number>;
  /** The mode of a new file, if it may be other than that of a folder without the execute bits. */
  newFileMode?(): Task<number>;
}
