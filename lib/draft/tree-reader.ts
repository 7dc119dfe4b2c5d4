// Reading a whole tree, as a patch needs to: a base, or a draft. Nothing that is read here counts as seen by the body.
import { modeOf } from '../atomic/attributes.js';
import { folded, lastPartOf, nameIn } from '../paths/names.js';
import type { Kind } from '../paths/walk.js';
import type { Task } from '../tasks/task.js';
import type { Base } from './base.js';
import { readSegments } from './content.js';
import { modeOfNode, segmentsOf, sizeOfNode } from './nodes.js';
import { type DraftNode, isInPlace, namesOver, newNode, type Overlay } from './overlay.js';

export interface TreeEntry {
  readonly type: Kind;
  /** A file's length in bytes. */
  readonly size: number;
  /** The permission bits. */
  readonly mode: number;
  readonly target?: string;
}

/** A read-only tree. Names are as in paths/names.ts, are spelt as they are listed, and hold no symlink. None is followed. */
export interface TreeReader {
  lstat(name: string): Task<TreeEntry | undefined>;
  /** A folder's names, in any order. */
  list(folder: string): Task<string[]>;
  read(name: string): Task<Buffer | undefined>;
}

function* storedNode(base: Base, name: string): Task<DraftNode | undefined> {
  const found = yield* base.lookUp(name, false);
  return found?.origin === name ? newNode(found.kind, found) : undefined;
}

/** The base as it is now. */
export function baseReader(base: Base): TreeReader {
  return {
    *lstat(name) {
      const { kind: type, stats, target } = (yield* storedNode(base, name)) ?? {};
      return type && stats && { type, size: Number(stats.size), mode: modeOf(stats), target };
    },
    list: (folder) => base.list(folder),
    read: (name) => base.read(name),
  };
}

/** Unlike `overlay.find`, this adds nothing to the overlay. */
function* nodeAt(base: Base, overlay: Overlay, name: string): Task<DraftNode | undefined> {
  let node = overlay.top.node as DraftNode;
  const parts = name === '' ? [] : name.split('/');
  for (const [index, part] of parts.entries()) {
    if (node.kind !== 'folder') return undefined;
    const entries = node.entries.get(folded(part)) ?? [];
    const next = entries.find((entry) => entry.node && entry.name === part)?.node;
    if (next) node = next;
    else {
      const hasLeft = entries.some((entry) => !isInPlace(entry) && lastPartOf(entry.original?.origin ?? '') === part);
      if (hasLeft || node.origin === undefined) return undefined;
      return yield* storedNode(base, nameIn(node.origin, parts.slice(index).join('/')));
    }
  }
  return node;
}

/** The base with the overlay's changes. */
export function overlayReader(base: Base, overlay: Overlay): TreeReader {
  return {
    *lstat(name) {
      const node = yield* nodeAt(base, overlay, name);
      if (!node) return undefined;
      const size = node.kind === 'file' ? sizeOfNode(node) : 0;
      return { type: node.kind, size, mode: yield* modeOfNode(base, node), target: node.target };
    },
    *list(folder) {
      const node = yield* nodeAt(base, overlay, folder);
      return node ? namesOver(node, node.origin === undefined ? [] : yield* base.list(node.origin)) : [];
    },
    *read(name) {
      const node = yield* nodeAt(base, overlay, name);
      if (node?.content) return yield* readSegments(name, segmentsOf(base, node));
      return node && (yield* base.read(node.origin as string));
    },
  };
}
