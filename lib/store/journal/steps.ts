// The steps of a plan, as the journal keeps them (docs/internals/store-format.md). Each says enough to be undone.

import type { BigIntStats } from 'node:fs';
import { modeOf } from '../../atomic/attributes.js';
import type { BaseStats } from '../../draft/base.js';
import type { Effect } from '../../draft/changes.js';
import { withParents } from '../../paths/names.js';

/** So much of a log's end is hashed, to recognise the log later. */
export const LOG_CONTEXT = 4096;

/** A file as it was when its backup was made. */
export interface Version {
  readonly size: number;
  readonly mode: number;
  readonly ino: string;
  readonly ctimeNs: string;
  readonly mtimeNs: string;
  /** Of the backup, unless that was too large to read. */
  readonly sha256?: string;
}

/** Tells whether a removed entry is still as it was. See apply/fingerprint.ts. */
export interface RemovalFingerprint {
  /** Of all names, sizes and link targets, and of the bytes of those files that were read. */
  readonly sha256: string;
  /** How much of the commit's allowance for reading went on it; -1 if nothing could be read. */
  readonly spent: number;
  /** A hash of the inode numbers and mtimes of the other files. It counts only while the entry has this `inode`. */
  readonly stamps: string;
  readonly inode: string;
  /** The latest ctime of anything inside. */
  readonly newestNs: string;
}

/** A file as the step leaves it. `sha256` covers the bytes from `from` to the end. */
export interface Written {
  readonly size: number;
  readonly from: number;
  readonly sha256: string;
  readonly mode?: number;
}

interface AnyStep extends Effect {
  /** Unique in the transaction. It names the step's backup and temp file. */
  readonly n: number;
  /** Undoing it restores the mtime. */
  readonly keepsTime?: true;
  /** It was found done, by a program or by a person. So undoing it saves what it has made. */
  readonly byOthers?: true;
  /** The same, and it was during `tr.external`. */
  readonly byProgram?: true;
}

export type Step = AnyStep &
  (
    | {
        /** Without `old` the file is new. Without `new` the step leaves no file, or lets a move replace it. */
        readonly do: 'write';
        readonly old?: Version;
        readonly new?: Written;
        /** Where `new` has no mode: the one that the file was given, which the filesystem may not have kept. */
        readonly mode?: number | 'usual';
        /** Before format 3: other code makes the change, so the file may hold anything until the commit. */
        readonly external?: true;
      }
    /** The log had `size` bytes, and `tail` is the hash of the last `LOG_CONTEXT` of them. */
    | { readonly do: 'append'; readonly size: number; readonly tail: string; readonly new?: Written }
    /** From `from` to `path`. With `over`, it replaces a file that an earlier step has backed up. */
    | { readonly do: 'move'; readonly from: string; readonly ino: string; readonly over?: true }
    /** A move into the state folder. `mode` is the entry's own, if it is given a narrower one there. */
    | { readonly do: 'remove'; readonly mode?: number; readonly fingerprint?: RemovalFingerprint }
    /** `mode` is given only for a folder that other code has made. */
    | { readonly do: 'mkdir'; readonly mode?: number }
    | { readonly do: 'symlink'; readonly target: string }
    | { readonly do: 'chmod'; readonly old: number; readonly new: number }
  );

export type StepOf<K extends Step['do']> = Extract<Step, { do: K }>;

/** Steps that do not depend on each other, but that folders are made first. */
export type Wave = readonly Step[];

export function versionOf(stats: BaseStats): Version {
  const { size, ino, ctimeNs, mtimeNs } = stats;
  return { size: Number(size), mode: modeOf(stats), ino: `${ino}`, ctimeNs: `${ctimeNs}`, mtimeNs: `${mtimeNs}` };
}

/** Whether the file has the size and the mtime of `version`. A time that was set again may be a microsecond off. */
export function looksLike(version: Version, stats: BigIntStats | undefined): boolean {
  return (
    Number(stats?.size) === version.size && Math.abs(Number((stats?.mtimeNs ?? 0n) - BigInt(version.mtimeNs))) < 3000
  );
}

/** What a rename leaves the same and a copy does not. An inode's number alone may be used again. */
export function inodeOf({ ino, dev, birthtimeNs }: BigIntStats): string {
  return birthtimeNs ? `${ino} born ${birthtimeNs}` : `${ino} on ${dev}`;
}

export function hasBackup(step: Step): boolean {
  return step.do === 'remove' || (step.do === 'write' && step.old !== undefined);
}

export function namesOf(step: Step): string[] {
  return step.do === 'move' ? [step.from, step.path] : [step.path];
}

/** Gives a test of whether a name is one of `names`, is inside one, or holds one. */
export function overlapping(names: readonly string[]): (name: string) => boolean {
  const [own, around] = [new Set(names), new Set(names.flatMap(withParents))];
  return (name) => own.size > 0 && (around.has(name) || withParents(name).some((each) => own.has(each)));
}
