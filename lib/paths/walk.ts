// Following a name as the kernel would, through a tree that need not be the one on disk.
import { isAbsolute, parse, resolve, sep } from 'node:path';
import { osError, quote } from '../errors/errors.js';
import { isInside, MOST_LINKS, realPath } from '../io/paths.js';
import type { Task } from '../tasks/task.js';
import { checkName, outsideRoot, wantsFolder } from './inside.js';
import { nameOf } from './names.js';

export type Kind = 'file' | 'folder' | 'symlink' | 'other';

export function kindOf(stats: { isFile(): boolean; isDirectory(): boolean; isSymbolicLink(): boolean }): Kind {
  return stats.isFile() ? 'file' : stats.isDirectory() ? 'folder' : stats.isSymbolicLink() ? 'symlink' : 'other';
}

/** A name in a folder, and what it holds, if anything. */
interface Position {
  readonly node?: { readonly kind: Kind; readonly target?: string };
}

export interface Reached<P> {
  /** The root, the folders on the way, and `end`. */
  readonly trail: readonly P[];
  readonly end: P;
  /** What is left of the name, if `end` is missing or is not a folder. */
  readonly rest: readonly string[];
  /** How the name spelt `end`. */
  readonly spelling: string;
  readonly wantsFolder: boolean;
}

/** The last part comes first. */
export function partsOf(name: string): string[] {
  return name
    .split(sep === '/' ? '/' : /[\\/]/)
    .filter((part) => part !== '')
    .reverse();
}

/** Takes from `parts` until, followed from `start`, they lead back into the root, and puts there where they lead. */
export type Reenter = (start: string, parts: string[], name: string) => Task<void>;

/** A `Reenter` for a root on disk, which is a real path. */
export function* reenterOnDisk(root: string, start: string, parts: string[], name: string): Task<void> {
  let path = resolve(root, start);
  while (!isInside(root, path)) {
    const part = parts.pop();
    if (part === undefined) throw outsideRoot(name, `leaves the root ${quote(root)} through a symlink`);
    path = yield* realPath(resolve(path, part));
  }
  parts.push(...partsOf(nameOf(root, path)));
}

/** `top` stands for the root. With `follow`, a final symlink stands for its target. */
export function* walk<P extends Position>(
  reenter: Reenter,
  top: P,
  lookUp: (folder: P, part: string) => Task<P>,
  name: string,
  follow: boolean,
): Task<Reached<P>> {
  const normal = checkName(name);
  // Windows drops `a/..` from a path before it looks at the disk.
  const parts = partsOf(sep === '/' ? name : normal);
  const trail = [top];
  let [end, spelling, links, isFolder] = [top, '.', 0, wantsFolder(name)];
  while (parts.length > 0 && end.node?.kind === 'folder') {
    spelling = parts.pop() as string;
    let outside: string | undefined;
    if (spelling === '..') {
      if (trail.length > 1) trail.pop();
      else outside = '..';
    } else if (spelling !== '.') {
      const next = yield* lookUp(end, spelling);
      const target = follow || parts.length > 0 ? next.node?.target : undefined;
      if (target === undefined) trail.push(next);
      else {
        if (++links > MOST_LINKS) throw osError('ELOOP', 'too many symbolic links encountered', 'open', name);
        isFolder ||= parts.length === 0 && wantsFolder(target);
        if (isAbsolute(target)) outside = parse(target).root;
        parts.push(...partsOf(target.slice(outside?.length)));
      }
    }
    if (outside !== undefined) {
      yield* reenter(outside, parts, name);
      trail.length = 1;
    }
    end = trail[trail.length - 1] as P;
  }
  return { trail, end, rest: parts.reverse(), spelling, wantsFolder: isFolder };
}
