// Names inside a store: paths from its root, with forward slashes. The root itself is ''.
import { sep } from 'node:path';
import { child } from '../io/paths.js';

export function nameIn(folder: string, last: string): string {
  return folder === '' ? last : `${folder}/${last}`;
}

export function parentOf(name: string): string {
  return name.slice(0, Math.max(0, name.lastIndexOf('/')));
}

export function lastPartOf(name: string): string {
  return name.slice(name.lastIndexOf('/') + 1);
}

/** `name` and its folders, innermost first, without the root. */
export function withParents(name: string): string[] {
  const names: string[] = [];
  for (let each = name; each !== ''; each = parentOf(each)) names.push(each);
  return names;
}

export function isWithin(folder: string, name: string): boolean {
  return folder === '' || name === folder || name.startsWith(`${folder}/`);
}

/** Whether `path`, or a folder that holds it, is among `paths`. */
export function isCovered(path: string, paths: ReadonlySet<string>): boolean {
  for (let rest = path; !paths.has(rest); rest = parentOf(rest)) if (rest === '') return false;
  return true;
}

/** Those of `paths` that are not below another. */
export function outermost(paths: Iterable<string>): Set<string> {
  const kept = new Set(paths);
  if (kept.has('')) return new Set(['']);
  for (const path of kept) if (isCovered(parentOf(path), kept)) kept.delete(path);
  return kept;
}

export function pathOf(root: string, name: string): string {
  return name === '' ? root : child(root, sep === '/' ? name : name.replaceAll('/', sep));
}

export function nameOf(root: string, path: string): string {
  return path.slice(child(root, '').length).replaceAll(sep, '/');
}

export function isAscii(name: string): boolean {
  return /^[ -~]*$/.test(name);
}

/** The same for any two spellings that some filesystem takes for one name. Whether this one does, only it can say. */
export function folded(name: string): string {
  return isAscii(name) ? name.toLowerCase() : name.normalize('NFD').toLowerCase().toUpperCase().toLowerCase();
}
