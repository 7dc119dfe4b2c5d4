// Following a name on disk, and refusing it if a symlink takes it out of its root.
import { basename, dirname, join, sep } from 'node:path';
import { quote } from '../errors/errors.js';
import { call, tolerate } from '../io/call.js';
import { child, followLinks, realPath, type Target } from '../io/paths.js';
import type { Task } from '../tasks/task.js';
import { checkName, nameInside, notAFolder, outsideRoot } from './inside.js';

/** Where a name leads. `path` is real, and `name` is that path from the root, with forward slashes. */
export interface Confined extends Target {
  readonly name: string;
}

/** The name in the real `root` of the real `path` that `given` has led to. */
function checkInside(root: string, path: string, given: string): string {
  const name = nameInside(root, path);
  if (name === undefined) throw outsideRoot(given, `leaves the root ${quote(root)} through a symlink`);
  return name;
}

/** The name without `..`, which leads to the parent of where a symlink points, not back to the symlink's folder. */
function* climb(root: string, name: string): Task<string> {
  let path = root;
  for (const part of name.split('/')) {
    if (part !== '..') path = join(path, part);
    else {
      if ((yield* call('stat', path))?.isDirectory() === false) throw notAFolder(name);
      path = dirname(yield* realPath(path));
      checkInside(root, path, name);
    }
  }
  return nameInside(root, path) || '.';
}

function* lookAt(path: string): Task<Target> {
  return { path, stats: yield* call('lstatExact', path) };
}

/** Finds `name` under the absolute `folder`. With `follow`, a final symlink stands for its target; without, for itself. */
export function* confine(folder: string, name: string, follow: boolean): Task<Confined> {
  let normal = checkName(name);
  const root = yield* realPath(folder);
  // Windows takes `..` out of the text before it looks at the disk.
  if (sep === '/' && name.split('/').includes('..')) normal = yield* climb(root, name);
  const parent = dirname(normal) === '.' ? root : yield* realPath(child(root, dirname(normal)));
  const start = basename(normal) === '.' ? parent : child(parent, basename(normal));
  checkInside(root, start, name);
  const target = yield* tolerate(['ENOTDIR'], follow ? followLinks(start) : lookAt(start));
  const path = !target || target.path === start ? start : yield* realPath(target.path);
  return { name: checkInside(root, path, name), path, stats: target?.stats };
}
