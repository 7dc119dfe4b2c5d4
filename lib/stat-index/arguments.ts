// Checking what a caller passes, and turning their paths into the index's.

import { isAbsolute, relative, resolve, sep } from 'node:path';
import { ExactFsError, invalidArgument, quote } from '../errors/errors.js';
import { aFunction, aSignal, checkOptions, type OptionRules } from '../errors/options.js';
import { isInside, isPathLike, type PathLike, toPath } from '../io/paths.js';
import { decodeName, encodeName } from '../io/raw-names.js';
import { LONGEST_PATH } from './storage/format.js';
import type { IndexPaths, ScanOptions } from './types.js';

const SCAN_OPTIONS: OptionRules<ScanOptions> = { signal: aSignal, onProgress: aFunction };

/** As many names as Linux has room for in one path. */
const DEEPEST_PATH = 2048;

/** An empty name, `.` or `..`, what Windows reads as a drive or a separator, or a byte that may have another spelling. */
const NEEDS_RESOLVING = /(?:^|\/)\.{0,2}(?:\/|$)|[\\:\ud800-\udfff]/;

/** The index's name for the absolute `path`, or `undefined` if it is outside `root`. */
function within(root: string, path: string): string | undefined {
  if (!isInside(root, path)) return undefined;
  return decodeName(encodeName(relative(root, path).replaceAll(sep, '/')));
}

/** The root of a tree: without symlinks, and as the caller spelled it. */
export interface Root {
  readonly real: string;
  readonly given: string;
}

function checkPath(given: PathLike): string {
  const path = toPath(given);
  if (path.length < DEEPEST_PATH) return path;
  if (path.length <= LONGEST_PATH && path.split(/[\\/]/).length <= DEEPEST_PATH) return path;
  const message = `a path may have ${LONGEST_PATH} characters and ${DEEPEST_PATH} names; got ${quote(path.slice(0, 80))}...`;
  throw new ExactFsError('EXACTFS_LIMIT', message);
}

export function toRelative(root: Root, given: PathLike): string {
  const path = checkPath(given);
  // A tool passes back every path that it was given, and resolving them all would cost more than the scan.
  if (!NEEDS_RESOLVING.test(path)) return path;
  const full = resolve(root.real, path);
  const found = within(root.real, full) ?? (isAbsolute(path) ? within(root.given, full) : undefined);
  if (found !== undefined) return found;
  const message = `${quote(path)} is outside the indexed tree ${quote(root.given)}`;
  throw new ExactFsError('EXACTFS_OUTSIDE_ROOT', message, { path });
}

export function isPaths(value: unknown): value is IndexPaths {
  return isPathLike(value) || Symbol.iterator in Object(value);
}

/** The paths that a call is about. The whole tree is `''`. */
export function toPaths(root: Root, paths: IndexPaths): Set<string> {
  if (!isPaths(paths)) throw invalidArgument('paths', 'a path or a list of paths', paths);
  return new Set(Array.from(isPathLike(paths) ? [paths] : paths, (path) => toRelative(root, path)));
}

/** Reads `(paths?, options?)` or `(options)`. */
export function scanArguments(
  root: Root,
  first: IndexPaths | ScanOptions | undefined,
  second: ScanOptions | undefined,
): ScanOptions & { paths: Set<string> } {
  const isOptions =
    second === undefined && Object.prototype.toString.call(first) === '[object Object]' && !isPaths(first);
  const options = isOptions ? (first as ScanOptions) : second;
  // Taking `{ paths }` for mere options would make `record` accept the whole tree.
  const stray = typeof options === 'object' && Object.keys(options ?? {}).find((key) => !(key in SCAN_OPTIONS));
  if (stray) throw invalidArgument('an option of a scan', 'signal or onProgress (paths go first, as a list)', stray);
  const { signal, onProgress } = checkOptions('a scan', options, SCAN_OPTIONS);
  return { signal, onProgress, paths: toPaths(root, isOptions || first === undefined ? '.' : (first as IndexPaths)) };
}
