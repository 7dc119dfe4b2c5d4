// From a caller's path to the file that the OS would reach by it.

import type { BigIntStats } from 'node:fs';
import { basename, dirname, isAbsolute, join, resolve, sep } from 'node:path';
import { invalidArgument, osError } from '../errors/errors.js';
import { isBytes } from '../tasks/runtime.js';
import type { Task } from '../tasks/task.js';
import { ABSENT, call, tolerate } from './call.js';
import { decodeName, hasEscapedBytes } from './raw-names.js';
import { host } from './system.js';

/** A path as text or as bytes, or a `file:` URL. */
export type PathLike = string | Buffer | URL;

/** What Linux allows. */
export const MOST_LINKS = 40;
const FOR_THE_OS = /(^|\/)\.\.(\/|$)|\/\.?$/;
const UNTIDY = /\/\.?\//;

/** Whether `value` is one path in any of its forms, and so not a list of them or an object of options. */
export function isPathLike(value: unknown): value is PathLike {
  return typeof value === 'string' || isBytes(value) || typeof (value as URL | null | undefined)?.href === 'string';
}

function textOf(path: PathLike): unknown {
  if (isBytes(path)) return decodeName(Buffer.from(path));
  const isUrl = typeof path === 'string' ? path.startsWith('file://') : path?.protocol === 'file:';
  return isUrl ? process.getBuiltinModule('node:url').fileURLToPath((path as URL).href ?? path) : path;
}

/** Bun's `node:path` and Deno's `node:fs` replace bytes that are not UTF-8, and we would go on to some other file. */
function checkBytes(path: string): string {
  if (!hasEscapedBytes(path) || !(process.versions.bun || process.versions.deno)) return path;
  throw osError('EILSEQ', 'this runtime cannot reach a name that is not valid UTF-8', 'open', path);
}

export function toPath(path: PathLike, name = 'path'): string {
  const text = textOf(path);
  if (typeof text !== 'string' || text === '' || text.includes('\0')) {
    throw invalidArgument(name, 'a non-empty string without NUL, or a file: URL', text);
  }
  return checkBytes(text);
}

export function child(folder: string, name: string): string {
  return folder.endsWith(sep) ? folder + name : folder + sep + name;
}

/** Like `path.resolve`, but `link/..` and a final slash are left for the OS, which reads them differently. */
export function absolute(path: string, from?: string): string {
  if (sep !== '/') return from === undefined || isAbsolute(path) ? resolve(path) : child(from, path);
  if (isAbsolute(path)) return !UNTIDY.test(path) || FOR_THE_OS.test(path) ? path : resolve(path);
  if (from !== undefined || FOR_THE_OS.test(path)) return child(from ?? host.cwd(), path);
  return join(host.cwd(), path);
}

export function isInside(folder: string, path: string): boolean {
  return path === folder || path.startsWith(child(folder, ''));
}

export interface Target {
  readonly path: string;
  /** `undefined` if nothing is there. */
  readonly stats: BigIntStats | undefined;
}

/** Follows symlinks in the last component, dangling ones too. For a plain file this is one lstat. */
export function* followLinks(start: string): Task<Target> {
  let path = start;
  for (let count = 0; count <= MOST_LINKS; count++) {
    const stats = yield* call('lstatExact', path);
    if (!stats?.isSymbolicLink()) return { path, stats };
    // The kernel may refuse to follow it: on a `nosymfollow` mount, or as another user's in a sticky folder.
    if (count === 0) yield* call('stat', path);
    const text = yield* call('readlink', path);
    path = absolute(checkBytes(text), dirname(path));
  }
  throw osError('ELOOP', 'too many symbolic links encountered', 'open', start);
}

/** An absolute path without symlinks, also for a file that does not exist yet. */
export function* realPath(path: string): Task<string> {
  const real = yield* tolerate(ABSENT, call('realpath', path));
  if (real !== undefined || dirname(path) === path) return real ?? path;
  const end = (yield* tolerate(ABSENT, followLinks(path)))?.path ?? path;
  return join(yield* realPath(dirname(end)), basename(end));
}
