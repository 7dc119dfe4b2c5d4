// The tree as a transaction sees it: nodes laid over a base, each loaded when it is first named.

import { outsideRoot } from '../paths/inside.js';
import { folded, isWithin, lastPartOf, nameIn } from '../paths/names.js';
import { type Kind, type Reached, type Reenter, walk } from '../paths/walk.js';
import type { Task } from '../tasks/task.js';
import type { Base, BaseStats } from './base.js';
import type { Segment } from './content.js';

/** A file, folder or symlink. It stays the same object through renames. */
export interface DraftNode {
  readonly kind: Kind;
  /** Its name in the base, with its stat. Both are missing for one that the transaction makes. */
  readonly origin?: string;
  stats?: BaseStats;
  target?: string;
  /** Where it is in the base. */
  readonly home?: DraftEntry;
  /** Where it is now. Missing once it is removed. */
  entry?: DraftEntry;
  /** A folder's entries that have been named, by `folded` name. */
  readonly entries: Map<string, DraftEntry[]>;
  /** A file's new content or, with `isAppend`, what follows the bytes that it has at the commit. */
  content?: Segment[];
  isAppend?: boolean;
  /** The file in the base that already has this content. */
  sameAs?: DraftNode;
  mode?: number;
  /** When its content or its names last changed, in milliseconds. Each change makes a new object. */
  change?: { readonly time: number };
  checkAmbig?: boolean;
  /** What the body has seen of it: the hash of a file that it read, the stat of one that it cut, a folder's names. */
  seenDigest?: string;
  seenStats?: BaseStats;
  seenNames?: ReadonlySet<string>;
}

/** A name in a folder, which may hold nothing. All spellings that the filesystem takes for one share it. */
export interface DraftEntry {
  readonly folder?: DraftNode;
  name: string;
  /** The spellings that are known to lead here. */
  readonly spellings: string[];
  /** What the base has here, and what the transaction has. */
  original?: DraftNode;
  node?: DraftNode;
  wasSeenEmpty?: boolean;
  /** What is here was made on the condition that the name is free, and the commit must find it so. */
  isExclusive?: boolean;
  /** For each walk that ended here and whose result the body may have learnt: what was left of its name. */
  looks?: Set<string>;
}

/** The entries and folders that one operation has looked at in the base, with the folders' names. It looks at each once. */
export type Looked = Map<DraftEntry | DraftNode, string[] | undefined>;

export function newNode(kind: Kind, more?: Partial<DraftNode>): DraftNode {
  return { kind, entries: new Map(), ...more };
}

export function entriesOf(folder: DraftNode): DraftEntry[] {
  return [...new Set([...folder.entries.values()].flat())];
}

/** Whether a node from the base is still where it was, under the spelling that it had. */
export function isInPlace(entry: DraftEntry): boolean {
  return entry.node === entry.original && (!entry.node || entry.name === lastPartOf(entry.node.origin as string));
}

export function isInTree({ entry }: DraftNode): boolean {
  return entry !== undefined && (!entry.folder || isInTree(entry.folder));
}

/** A folder's names as the transaction has made them, given those that the base has for it. */
export function namesOver(folder: DraftNode, stored: readonly string[]): string[] {
  const names = new Set(stored);
  const changed = entriesOf(folder).filter((entry) => !isInPlace(entry));
  for (const { original } of changed) if (original) names.delete(lastPartOf(original.origin as string));
  for (const { name, node } of changed) if (node) names.add(name);
  return [...names];
}

export function noteLook(entry: DraftEntry, rest: readonly string[] = []): void {
  entry.looks ??= new Set();
  entry.looks.add(rest.join('/'));
}

export class Overlay {
  readonly top: DraftEntry;
  /** Grows whenever a name comes to hold another node. */
  version = 0;
  /** Grows whenever it is laid afresh over its base, which leaves some nodes behind. */
  layings = 0;
  /** Whether the body has been shown its changes, and so what was under each name that it wrote. */
  isSurveyed = false;
  readonly #base: Base;

  constructor(base: Base) {
    const root = newNode('folder', { origin: '' });
    this.top = { name: '', spellings: [], original: root, node: root };
    root.entry = this.top;
    this.#base = base;
  }

  /** Runs `look` again if other operations changed the tree while it waited, so that what it found still holds. */
  *steady<T>(look: (visit: Looked) => Task<T>): Task<T> {
    for (const visit: Looked = new Map(); ; ) {
      const { version } = this;
      const found = yield* look(visit);
      if (version === this.version) return found;
    }
  }

  /** `makes` is what a call will leave there whether or not it is there already. If it can, the body learns nothing. */
  *find(visit: Looked, name: string, follow: boolean, reenter?: Reenter, makes?: Kind): Task<Reached<DraftEntry>> {
    const lookUp = (at: DraftEntry, part: string): Task<DraftEntry> =>
      this.lookUp(visit, at.node as DraftNode, part, name);
    const found = yield* walk(reenter ?? this.#base.reenter, this.top, lookUp, name, follow);
    const { end, rest, wantsFolder } = found;
    const fits = end.node ? end.node.kind === makes && rest.length === 0 : makes && !rest.includes('..');
    if (!fits || (wantsFolder && makes !== 'folder')) noteLook(end, rest);
    return found;
  }

  /** A folder's names as the transaction has made them, in no order. */
  *list(visit: Looked, folder: DraftNode): Task<string[]> {
    if (folder.origin !== undefined && !visit.has(folder)) {
      visit.set(folder, yield* this.#base.list(folder.origin));
      folder.seenNames ??= new Set(visit.get(folder));
    }
    return namesOver(folder, visit.get(folder) ?? []);
  }

  /** Gives a folder of the base an entry for each of its names. Unlike `list`, it does not count as seen by the body. */
  *loadAll(visit: Looked, folder: DraftNode): Task<true> {
    if (!visit.has(folder)) visit.set(folder, yield* this.#base.list(folder.origin as string));
    for (const part of visit.get(folder) ?? []) yield* this.lookUp(visit, folder, part);
    return true;
  }

  /** Throws if moving or removing `node` would take the state folder or a lock with it. */
  checkMovable({ origin }: DraftNode, shown: string): void {
    if (origin !== undefined && this.#base.reserved.some((name) => isWithin(origin, name))) {
      throw outsideRoot(shown, "holds the store's own state or lock, which a transaction may not touch");
    }
  }

  /** A new, empty entry. Where the body saw no folder, it saw nothing in that folder either. */
  addEntry(folder: DraftNode, part: string): DraftEntry {
    const wasSeenEmpty = folder.origin === undefined && folder.entry?.wasSeenEmpty;
    const entry = { folder, name: part, spellings: [part], wasSeenEmpty };
    const key = folded(part);
    folder.entries.set(key, [...(folder.entries.get(key) ?? []), entry]);
    return entry;
  }

  *lookUp(visit: Looked, folder: DraftNode, part: string, shown: string = part): Task<DraftEntry> {
    this.#checkFree(folder, part, shown);
    const known = folder.entries.get(folded(part))?.find(({ spellings }) => spellings.includes(part));
    // What the transaction has not changed, it sees as it is now: other code may be changing it.
    if (known && (visit.has(known) || !isUntouched(known))) return known;
    const listed = known?.original?.origin;
    const stored =
      folder.origin === undefined
        ? undefined
        : yield* this.#base.lookUp(listed ?? nameIn(folder.origin, part), listed !== undefined);
    const found = stored && newNode(stored.kind, stored);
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
      entry.original = entry.node = found && { seenDigest: entry.original?.seenDigest, ...found, entry, home: entry };
      if (found) entry.name = lastPartOf(found.origin as string);
    }
    return entry;
  }

  #checkFree({ origin }: DraftNode, part: string, shown: string): void {
    if (origin !== undefined && this.#base.reserved.includes(nameIn(origin, part))) {
      throw outsideRoot(shown, "is the store's own state or lock, which a transaction may not touch");
    }
  }

  /** The entry for a spelling that is new, and under which the base has `found`. */
  *#entryFor(folder: DraftNode, part: string, found: DraftNode | undefined): Task<DraftEntry> {
    const name = found ? lastPartOf(found.origin as string) : part;
    const asked = new Set<DraftEntry>();
    let entry: DraftEntry | undefined;
    while (!entry) {
      // Looked up again after each wait, since another operation may have added one.
      const similar = folder.entries.get(folded(name)) ?? [];
      entry = similar.find(({ spellings }) => spellings.includes(name));
      const other = entry || found ? undefined : similar.find((each) => !each.original && !asked.has(each));
      if (other) {
        asked.add(other);
        if (yield* this.#base.areOneName(modelOf(folder), other.name, name)) entry = other;
      } else entry ??= this.addEntry(folder, name);
    }
    if (!entry.spellings.includes(part)) entry.spellings.push(part);
    // An alias need not look like the name: Windows has short names.
    const listed = folder.entries.get(folded(part)) ?? [];
    if (!listed.includes(entry)) folder.entries.set(folded(part), [...listed, entry]);
    return entry;
  }
}

/** A new folder will treat spellings as does the one that it is made in. */
function modelOf({ origin, entry }: DraftNode): string {
  return origin ?? (entry?.folder ? modelOf(entry.folder) : '');
}

function isUntouched(entry: DraftEntry): boolean {
  const { node } = entry;
  return isInPlace(entry) && (!node || (node.kind !== 'folder' && !node.content && node.mode === undefined));
}
