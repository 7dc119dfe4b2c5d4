// The machine's files with a draft in the place of the store's root. A path may cross between the two either way.
import type { BigIntStats } from 'node:fs';
import { dirname, isAbsolute, normalize, parse, resolve, sep } from 'node:path';
import type { Draft } from '../../draft/draft.js';
import { type DraftEntry, type DraftNode, noteLook } from '../../draft/overlay.js';
import { hasCode, quote } from '../../errors/errors.js';
import { call } from '../../io/call.js';
import { child, isInside, MOST_LINKS, realPath } from '../../io/paths.js';
import { outsideRoot, wantsFolder } from '../../paths/inside.js';
import { pathOf } from '../../paths/names.js';
import { type Kind, kindOf, partsOf, type Reached } from '../../paths/walk.js';
import type { Task } from '../../tasks/task.js';
import { pathText } from './arguments.js';
import { failure } from './failures.js';

/** Something that exists: in the draft, or on the disk outside the root. `path` is absolute, and holds no symlink. */
export type Item = { readonly path: string; readonly kind: Kind } & (
  | { readonly node: DraftNode; readonly stats?: undefined }
  | { readonly node?: undefined; readonly stats: BigIntStats }
);

/** Where a path leads. */
export interface Destination {
  /** Its name in the draft. It has none if it is outside the root, or is the store's own. */
  readonly name?: string;
  readonly item?: Item;
  /** Why the path cannot be followed to its last part, or, with a final slash, through it. */
  readonly obstacle?: 'ENOENT' | 'ENOTDIR';
}

/** Thrown through the draft's walk by a symlink that leads out of the root for good. */
class Departure {
  readonly to: Destination;
  constructor(to: Destination) {
    this.to = to;
  }
}

export function existing({ item, obstacle }: Destination): Item {
  if (!item) throw failure(obstacle ?? 'ENOENT');
  return item;
}

/** The name that `node` has in its draft, unless it has been removed. */
export function currentName({ entry }: DraftNode): string | undefined {
  const parts: string[] = [];
  let at: DraftEntry | undefined = entry;
  for (; at?.folder; at = at.folder.entry) parts.unshift(at.name);
  return at && parts.join('/');
}

export class Mount {
  readonly draft: Draft;
  readonly root: string;
  /** A store that is not on a disk is all that there is: it starts at `/`, and so do relative paths. */
  readonly isOnDisk: boolean;
  #rootInode: bigint | undefined;

  constructor(draft: Draft, root: string | undefined) {
    this.draft = draft;
    this.root = root ?? resolve('/');
    this.isOnDisk = root !== undefined;
  }

  /** `link/..` and a final slash are kept, where the system gives them a meaning. */
  absolute(path: string): string {
    if (sep !== '/') return this.isOnDisk ? resolve(path) : resolve(this.root, path);
    return isAbsolute(path) ? path : child(this.isOnDisk ? process.cwd() : this.root, path);
  }

  /** With `follow`, a final symlink stands for its target. */
  *find(given: unknown, follow: boolean): Task<Destination> {
    const text = pathText(given);
    if (text === '') return { obstacle: 'ENOENT' };
    const path = this.absolute(text);
    const { root: start } = parse(path);
    const parts = partsOf(path.slice(start.length));
    const isFolder = wantsFolder(text);
    const outside = yield* this.#approach(start, parts, follow, isFolder);
    if (outside) return outside;
    const name = `${parts.reverse().join('/') || '.'}${isFolder ? '/' : ''}`;
    // The draft takes no name whose text leaves the root.
    if (partsOf(normalize(name)).at(-1) === '..') return yield* this.find(resolve(this.root, name), follow);
    const reenter = this.isOnDisk ? this.#reenter.bind(this, follow, isFolder) : undefined;
    try {
      const found = yield* this.draft.look(name, follow, reenter);
      // Unlike those of `tr`, these calls tell a missing folder from a missing file in it.
      noteLook(found.end);
      return this.#destinationOf(found);
    } catch (error) {
      if (error instanceof Departure) return error.to;
      // The store's state and locks are not listed, so they are not found either.
      if (hasCode(error, 'EXACTFS_OUTSIDE_ROOT')) return {};
      throw error;
    }
  }

  /** The last part itself, whatever slashes follow it. */
  findLast(given: unknown): Task<Destination> {
    return this.find(pathText(given).replace(/(?<=[^/])\/+$/, ''), false);
  }

  /** What is at a path, or the reason why nothing is. */
  *get(given: unknown, follow: boolean): Task<Item> {
    return existing(yield* this.find(given, follow || wantsFolder(pathText(given))));
  }

  /** The draft's name for a place that is to be changed. */
  nameToChange({ name }: Destination, given: unknown): string {
    if (name !== undefined) return name;
    const why = `is outside the root ${quote(this.root)} or is the store's own, so a transaction cannot change it`;
    throw outsideRoot(pathText(given), why);
  }

  /** The mode for something new, less the umask. It is nothing if it is the one that it would get anyway. */
  *creationMode(wanted: number, kind: 'file' | 'folder'): Task<number | undefined> {
    const usual = kind === 'file' ? 0o666 : 0o777;
    if (wanted === usual) return undefined;
    const allowed = yield* this.draft.base.newFolderMode();
    return kind === 'file' ? wanted & (allowed | 0o7000) : (wanted & (allowed | 0o1000)) | (allowed & 0o2000);
  }

  #destinationOf({ trail, end, rest, spelling, wantsFolder }: Reached<DraftEntry>): Destination {
    const { node } = end;
    const parts = trail.slice(1).map(({ name }) => name);
    const path = pathOf(this.root, parts.join('/'));
    // The caller's own spelling is kept, since a rename may change nothing else.
    if (parts.length > 0 && !/^\.\.?$/.test(spelling) && rest.length === 0) parts.splice(-1, 1, spelling);
    const name = [...parts, ...rest].join('/') || '.';
    if (!node) return { name, obstacle: rest.length > 0 ? 'ENOENT' : undefined };
    if (rest.length > 0 || (wantsFolder && node.kind !== 'folder')) return { name, obstacle: 'ENOTDIR' };
    return { name, item: { path, kind: node.kind, node } };
  }

  *#reenter(follow: boolean, isFolder: boolean, start: string, parts: string[]): Task<void> {
    const outside = yield* this.#approach(resolve(this.root, start), parts, follow, isFolder);
    if (outside) throw new Departure(outside);
  }

  /** Takes from `parts`, the last first, until they have led from `start` to the root. Else gives where they end. */
  *#approach(start: string, parts: string[], follow: boolean, isFolder: boolean): Task<Destination | undefined> {
    let path = start;
    for (let links = 0; path !== this.root || (parts.at(-1) === '..' && this.isOnDisk && dirname(path) !== path); ) {
      const part = parts.pop();
      const next = part === '..' ? dirname(path) : part === undefined || part === '.' ? path : child(path, part);
      // The root is a real path, so the folders above it need no look.
      if (next === this.root || (parts.length > 0 && isInside(next, this.root))) {
        path = next;
        continue;
      }
      const stats = yield* call('lstatExact', next);
      if (!stats) return { obstacle: parts.length > 0 ? 'ENOENT' : undefined };
      if (stats.isSymbolicLink() && (follow || parts.length > 0)) {
        if (++links > MOST_LINKS) throw failure('ELOOP');
        const target = yield* call('readlink', next);
        if (isAbsolute(target)) path = parse(target).root;
        parts.push(...partsOf(target.slice(parse(target).root.length)));
      } else if (stats.isDirectory() && (yield* this.#isRoot(next, stats))) path = this.root;
      else if (!stats.isDirectory() && (parts.length > 0 || isFolder)) return { obstacle: 'ENOTDIR' };
      else if (parts.length === 0) return { item: { path: next, kind: kindOf(stats), stats } };
      else path = next;
    }
    return undefined;
  }

  /** The root may have other spellings, where case is folded or there are short names. */
  *#isRoot(path: string, { ino }: BigIntStats): Task<boolean> {
    this.#rootInode ??= (yield* call('lstatExact', this.root))?.ino;
    return ino === this.#rootInode && (yield* realPath(path)) === this.root;
  }
}
