// From paths to keys. A key is canonical and has no outer slash. A prefix is a folder's key and a slash, or ''.
import { invalidArgument } from '../../errors/errors.js';
import { partsInside } from '../../paths/inside.js';
import { refusal } from './failure.js';

/** How the name of an object begins that exists for a moment, to test the bucket. The digit is its format. */
export const PROBE = '.exactfs-probe-1-';

/** Whether `key` is such an object. It is nobody's file, so it is not listed or moved, and a folder is empty despite it. */
export function isProbe(key: string): boolean {
  return /(^|\/)\.exactfs-probe-1-[0-9a-f]{12}$/.test(key);
}

/** The empty object that keeps a folder on a server that cannot store its marker. It is not listed either. */
export const KEEPER = '.exactfs-folder-1';

export interface S3Path {
  readonly key: string;
  /** The prefix of the chroot, which always exists and above which nothing is asked. */
  readonly root: string;
  readonly isRoot: boolean;
  /** The path ended in `/`, `.` or `..`, so it cannot name a file. */
  readonly folderOnly: boolean;
  /** Its last component is `.` or `..`, so it reaches a folder without naming it. */
  readonly endsInDots: boolean;
}

/** Where `path` leads from the prefix `root`. */
export function locate(root: string, path: string, name = 'path'): S3Path {
  // A lone surrogate has no UTF-8 form, so two such paths would meet in one key.
  if (typeof path !== 'string' || /[\0\p{Cs}]/u.test(path)) {
    throw invalidArgument(name, 'a well-formed string without NUL', path);
  }
  const names = partsInside(path);
  const key = names.length === 0 ? keyOf(root) : root + names.join('/');
  return {
    key,
    root,
    isRoot: names.length === 0,
    folderOnly: !isName(nameOf(path)),
    endsInDots: /(^|\/)\.\.?\/*$/.test(path),
  };
}

/** Whether a path can reach this component of a key. Other tools may write `a//b` or `a/../b`. */
export function isName(part: string): boolean {
  return part !== '' && part !== '.' && part !== '..';
}

export function fits(key: string): boolean {
  return Buffer.byteLength(key) <= 1024;
}

export function checkLength(key: string): void {
  if (!fits(key)) throw refusal('ENAMETOOLONG');
}

export function prefixOf(key: string): string {
  return key === '' ? '' : `${key}/`;
}

export function keyOf(prefix: string): string {
  return prefix.slice(0, -1);
}

/** The prefix that `key` lies directly in. For a marker such as `a/`, that is the marker itself. */
export function parentOf(key: string): string {
  return key.slice(0, key.lastIndexOf('/') + 1);
}

export function nameOf(key: string): string {
  return key.slice(key.lastIndexOf('/') + 1);
}

/** Every prefix that holds `key`, nearest first and `''` last. A prefix is its own first. */
export function prefixesOver(key: string): string[] {
  const prefixes = [parentOf(key)];
  for (let last = prefixes[0] as string; last !== ''; prefixes.push(last)) last = parentOf(keyOf(last));
  return prefixes;
}
