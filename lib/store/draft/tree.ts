// The tree as a transaction sees it: nodes laid over the disk, each loaded when it is first named.
import type { BigIntStats } from 'node:fs';
import { ABSENT, call, tolerate } from '../../io/call.js';
import type { Directly } from '../../io/direct-calls.js';
import { isSideFile } from '../../lock/side-files.js';
import { outsideRoot } from '../../paths/inside.js';
import type { Task } from '../../tasks/task.js';
import { folded, isWithin, nameIn, parentOf, pathOf } from '../names.js';
import { type Kind, kindOf, type Reached, walk } from '../walk.js';
import type { Segment } from './content.js';
import { Speller } from './spelling.js';

/** A file, folder or symlink. It stays the same object through renames. */
export interface Node {
  readonly kind: Kind;
  /** Its name on disk, with its stat. Both are missing for one that the transaction makes. */
  readonly origin?: string;
  stats?: BigIntStats;
  target?: string;
  /** Where it is now. Missing once it is removed. */
  entry?: Entry;
  /** A folder's entries that have been named, by `folded` name. */
  readonly entries: Map<string, Entry[]>;
  speller?: Speller;
  /** A file's new content or, with `isAppend`, what follows the bytes that it has at the commit. */
  content?: Segment[];
  isAppend?: boolean;
  /** The file on disk that already has this content. */
  sameAs?: Node;
  mode?: number;
  checkAmbig?: boolean;
  /** What the body has seen of it: the hash of a file that it read, the stat of one that it cut, a folder's names. */
  seenDigest?: string;
  seenStats?: BigIntStats;
  seenNames?: ReadonlySet<string>;
}

/** A name in a folder, which may hold nothing. All spellings that the filesystem takes for one share it. */
export interface Entry {
  readonly folder?: Node;
  name: string;
  /** The spellings that are known to lead here. */
  readonly spellings: string[];
  /** What the disk has here, and what the transaction has. */
  original?: Node;
  node?: Node;
  wasSeenEmpty?: boolean;
}

/** The entries and folders that one operation has looked at on disk, with the folders' names. It looks at each once. */
export type Visit = Map<Entry | Node, string[] | undefined>;

export interface Surroundings {
  /** Without symlinks. */
  readonly root: string;
  /** The names of the state folder, if it is in the root, and of the locks. */
  readonly reserved: readonly string[];
  /** A free name in the state folder. */
  temp(): string;
  readonly directly: Directly;
}

export function newNode(kind: Kind, more?: Partial<Node>): Node {
  return { kind, entries: new Map(), ...more };
}

export function entriesOf(folder: Node): Entry[] {
  return [...new Set([...folder.entries.values()].flat())];
}

export function lastPartOf(name: string): string {
  return name.slice(name.lastIndexOf('/') + 1);
}

/** Whether a node from the disk is still where it was, under the spelling that it had. */
export function isInPlace(entry: Entry): boolean {
  return entry.node === entry.original && (!entry.node || entry.name === lastPartOf(entry.node.origin as string));
}

export class Tree {
  readonly top: Entry;
  /** Grows whenever a name comes to hold another node. */
  version = 0;
  readonly #around: Surroundings;

  constructor(around: Surroundings) {
    const root = newNode('folder', { origin: '' });
    this.top = { name: '', spellings: [], original: root, node: root };
    root.entry = this.top;
    this.#around = around;
  }

  /** Runs `look` again if other operations changed the tree while it waited, so that what it found still holds. */
  *steady<T>(look: (visit: Visit) => Task<T>): Task<T> {
    for (const visit: Visit = new Map(); ; ) {
      const { version } = this;
      const found = yield* look(visit);
      if (version === this.version) return found;
    }
  }

  find(visit: Visit, name: string, follow: boolean): Task<Reached<Entry>> {
    const lookUp = (at: Entry, part: string): Task<Entry> => this.#lookUp(visit, at.node as Node, part, name);
    return walk(this.#around.root, this.top, lookUp, name, follow);
  }

  pathOf(node: Node): string {
    return pathOf(this.#around.root, node.origin as string);
  }

  /** A folder's names as the transaction has made them, in no order. */
  *list(visit: Visit, folder: Node): Task<string[]> {
    if (folder.origin !== undefined && !visit.has(folder)) {
      visit.set(folder, yield* tolerate(ABSENT, call('readdir', this.pathOf(folder))));
      folder.seenNames ??= new Set(visit.get(folder));
    }
    const names = new Set(visit.get(folder));
    const changed = entriesOf(folder).filter((entry) => !isInPlace(entry));
    for (const { original } of changed) if (original) names.delete(lastPartOf(original.origin as string));
    for (const { name, node } of changed) if (node) names.add(name);
    const { origin } = folder;
    if (origin === undefined) return [...names];
    const { reserved } = this.#around;
    const hasLock = reserved.some((name) => parentOf(name) === origin);
    return [...names].filter((name) => !reserved.includes(nameIn(origin, name)) && !(hasLock && isSideFile(name)));
  }

  /** Throws if moving or removing `node` would take the state folder or a lock with it. */
  checkMovable({ origin }: Node, shown: string): void {
    if (origin !== undefined && this.#around.reserved.some((name) => isWithin(origin, name))) {
      throw outsideRoot(shown, "holds the store's own state or lock, which a transaction may not touch");
    }
  }

  /** A new, empty entry. Where the body saw no folder, it saw nothing in that folder either. */
  addEntry(folder: Node, part: string): Entry {
    const wasSeenEmpty = folder.origin === undefined && folder.entry?.wasSeenEmpty;
    const entry = { folder, name: part, spellings: [part], wasSeenEmpty };
    const key = folded(part);
    folder.entries.set(key, [...(folder.entries.get(key) ?? []), entry]);
    return entry;
  }

  *#lookUp(visit: Visit, folder: Node, part: string, shown: string): Task<Entry> {
    this.#checkFree(folder, part, shown);
    const known = folder.entries.get(folded(part))?.find(({ spellings }) => spellings.includes(part));
    // What the transaction has not changed, it sees as it is now: other code may be changing it.
    if (known && (visit.has(known) || !isUntouched(known))) return known;
    const found =
      folder.origin === undefined
        ? undefined
        : yield* this.#around.directly(
            this.#load(
              folder,
              known?.original ? lastPartOf(known.original.origin as string) : part,
              known?.original !== undefined,
            ),
          );
    if (found) this.#checkFree(folder, lastPartOf(found.origin as string), shown);
    const entry = known ?? (yield* this.#entryFor(folder, part, found));
    visit.set(entry, undefined);
    if (!isUntouched(entry)) return entry;
    if (!entry.original && folder.seenNames?.has(found ? lastPartOf(found.origin as string) : part) === false)
      entry.wasSeenEmpty = true;
    // What has turned up where the body saw nothing matches nothing that it saw.
    if (found && entry.wasSeenEmpty)
      Object.assign(found, found.kind === 'folder' ? { seenNames: new Set() } : { seenDigest: 'none' });
    if (found && entry.original?.kind === found.kind)
      Object.assign(entry.original, { stats: found.stats, target: found.target });
    else if (found || entry.original?.seenDigest === undefined) {
      if (known && (found || entry.original)) this.version++;
      entry.original = entry.node = found && { seenDigest: entry.original?.seenDigest, ...found, entry };
      if (found) entry.name = lastPartOf(found.origin as string);
    }
    return entry;
  }

  #checkFree({ origin }: Node, part: string, shown: string): void {
    if (origin !== undefined && this.#around.reserved.includes(nameIn(origin, part))) {
      throw outsideRoot(shown, "is the store's own state or lock, which a transaction may not touch");
    }
  }

  #spellerOf(folder: Node): Speller {
    // A new folder will be like the one that it is made in.
    if (folder.origin === undefined) return this.#spellerOf(folder.entry?.folder ?? (this.top.node as Node));
    folder.speller ??= new Speller(this.pathOf(folder));
    return folder.speller;
  }

  *#load(folder: Node, part: string, isAsStored: boolean): Task<Node | undefined> {
    const path = pathOf(this.#around.root, nameIn(folder.origin as string, part));
    const stats = yield* tolerate(ABSENT, call('lstatExact', path));
    if (!stats) return undefined;
    const stored = isAsStored ? part : yield* this.#spellerOf(folder).storedName(part, stats);
    // Under another spelling, its stat may be an old one.
    if (stored !== part) return stored === undefined ? undefined : yield* this.#load(folder, stored, true);
    const origin = nameIn(folder.origin as string, part);
    const target = stats.isSymbolicLink() ? yield* call('readlink', path) : undefined;
    return newNode(kindOf(stats), { origin, stats, target });
  }

  /** The entry for a spelling that is new, and under which the disk has `found`. */
  *#entryFor(folder: Node, part: string, found: Node | undefined): Task<Entry> {
    const name = found ? lastPartOf(found.origin as string) : part;
    const asked = new Set<Entry>();
    let entry: Entry | undefined;
    while (!entry) {
      // Looked up again after each wait, since another operation may have added one.
      const similar = folder.entries.get(folded(name)) ?? [];
      entry = similar.find(({ spellings }) => spellings.includes(name));
      const other = entry || found ? undefined : similar.find((each) => !each.original && !asked.has(each));
      if (other) {
        asked.add(other);
        if (yield* this.#spellerOf(folder).areOneName(other.name, name, this.#around.temp())) entry = other;
      } else entry ??= this.addEntry(folder, name);
    }
    if (!entry.spellings.includes(part)) entry.spellings.push(part);
    // An alias need not look like the name: Windows has short names.
    const listed = folder.entries.get(folded(part)) ?? [];
    if (!listed.includes(entry)) folder.entries.set(folded(part), [...listed, entry]);
    return entry;
  }
}

function isUntouched(entry: Entry): boolean {
  const { node } = entry;
  return isInPlace(entry) && (!node || (node.kind !== 'folder' && !node.content && node.mode === undefined));
}
