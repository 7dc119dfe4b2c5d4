// Whether a name stays inside a root, as far as its text can tell. Nothing here looks at a disk.
import { basename, isAbsolute, normalize, sep } from 'node:path';
import { ExactFsError, invalidArgument, osError, quote } from '../errors/errors.js';
import { isInside } from '../io/paths.js';
import { decodeName, encodeName, hasEscapedBytes } from '../io/raw-names.js';
import { isBytes } from '../tasks/runtime.js';

/** In UTF-16 units, as exFAT and Windows count. A filesystem that counts bytes refuses by itself. */
const LONGEST_NAME = 255;
const LONGEST_PATH = 4096;

/** A path relative to a root, as text or as bytes. */
export type Name = string | Buffer;

/** The error for a name that is refused. `why` goes on from the name. */
export function outsideRoot(name: string, why: string): ExactFsError {
  return new ExactFsError('EXACTFS_OUTSIDE_ROOT', `${quote(name)} ${why}`, { path: name });
}

export function notAFolder(name: string, syscall = 'open'): Error {
  return osError('ENOTDIR', 'not a directory', syscall, name);
}

/** The components that lead from a root to `name`, without empty ones, `.` and `..`. Throws if it climbs out. */
export function partsInside(name: string, separator: string | RegExp = '/'): string[] {
  const parts: string[] = [];
  for (const part of name.split(separator)) {
    if (part === '..' && parts.pop() === undefined) throw outsideRoot(name, "leaves the root through '..'");
    if (part !== '' && part !== '.' && part !== '..') parts.push(part);
  }
  return parts;
}

/** The name, with forward slashes, that the normal absolute `path` has in `root`; `undefined` if it is outside. */
export function nameInside(root: string, path: string): string | undefined {
  if (!isInside(root, path)) return undefined;
  return path.slice(root.length + (root.endsWith(sep) ? 0 : 1)).replaceAll(sep, '/');
}

/** The one string that stands for a name. The only lone surrogates allowed are those that stand for raw bytes. */
export function nameText(name: Name): string {
  if (isBytes(name)) return decodeName(Buffer.from(name));
  if (typeof name !== 'string' || /[\ud800-\udc7f\udd00-\udfff]/u.test(name)) {
    throw invalidArgument('a path in a root', 'a relative path', name);
  }
  return hasEscapedBytes(name) ? decodeName(encodeName(name)) : name;
}

/** Whether only a folder can have this name, as with `a/`, `a/.` and `a/..`. */
export function wantsFolder(name: string): boolean {
  return name.endsWith('/') || name.endsWith(sep) || /^\.\.?$/.test(basename(name));
}

/** Checks a name by the rules of this system's paths, and gives it in its normal form. */
export function checkName(given: Name): string {
  const name = nameText(given);
  if (name.includes('\0')) throw outsideRoot(name, 'has a NUL in it, which no path may have');
  if (isAbsolute(name)) throw outsideRoot(name, 'is absolute; give a path relative to the root');
  const parts = partsInside(name, sep === '/' ? '/' : /[\\/]/);
  const normal = normalize(name);
  if (normal.length > LONGEST_PATH || parts.some((part) => part.length > LONGEST_NAME)) {
    throw osError('ENAMETOOLONG', 'name too long', 'open', name.slice(0, LONGEST_PATH));
  }
  return normal;
}
