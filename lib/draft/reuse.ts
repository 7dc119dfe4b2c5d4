// A folder that is removed and made again stays the folder that it was, and only what differs inside it is a change.
//
// The old folder comes back into the tree, emptied, and takes over what the new one holds. From there on each file is
// one that was removed and written again, which `DraftFiles.compare` knows how to leave alone.
import { modeOf } from '../atomic/attributes.js';
import { tolerate } from '../io/call.js';
import { lastPartOf } from '../paths/names.js';
import type { Task } from '../tasks/task.js';
import type { Base } from './base.js';
import { markChanged, modeOfNode } from './nodes.js';
import { type DraftEntry, type DraftNode, entriesOf, isInTree, type Looked, type Overlay } from './overlay.js';

/** The old node of `entry` can stand for `fresh`. For a folder, `moves` says where each of its entries goes. */
interface Reuse {
  readonly entry: DraftEntry;
  readonly old: DraftNode;
  readonly fresh: DraftNode;
  readonly mode: number;
  readonly moves: (readonly [from: DraftEntry, to: DraftEntry])[];
}

/** Whether `from` holds a new folder or symlink that could be the removed one of `to`. */
export function mayReuse({ node, name }: DraftEntry, { original }: DraftEntry): boolean {
  return (
    original !== undefined &&
    node?.kind === original.kind &&
    node.kind !== 'file' &&
    node.origin === undefined &&
    node.target === original.target &&
    name === lastPartOf(original.origin as string) &&
    !isInTree(original)
  );
}

/** Loads all that is needed, and changes nothing. Outer folders come first. */
function* plan(base: Base, overlay: Overlay, visit: Looked, start: DraftEntry): Task<Reuse[]> {
  const reuses: Reuse[] = [];
  const pairs: Reuse['moves'] = [[start, start]];
  for (const [from, entry] of pairs) {
    if (!mayReuse(from, entry)) continue;
    const [old, fresh] = [entry.original as DraftNode, from.node as DraftNode];
    const reuse: Reuse = { entry, old, fresh, mode: yield* modeOfNode(base, fresh), moves: [] };
    // A folder that cannot be looked into can still be replaced as a whole.
    if (old.kind === 'folder' && !(yield* tolerate(['EACCES', 'EPERM'], overlay.loadAll(visit, old)))) continue;
    for (const inner of entriesOf(fresh)) {
      if (inner.node) reuse.moves.push([inner, yield* overlay.lookUp(visit, old, inner.name)]);
    }
    reuses.push(reuse);
    for (const move of reuse.moves) pairs.push(move);
  }
  return reuses;
}

function place(entry: DraftEntry, node: DraftNode | undefined): void {
  if (entry.node) entry.node.entry = undefined;
  entry.node = node;
  if (!node) return;
  if (node.entry) node.entry.node = undefined;
  node.entry = entry;
}

/** Brings back what was removed from `start`, if something like it is there now. Gives the nodes that have moved. */
export function* reuseRemoved(base: Base, overlay: Overlay, start: DraftEntry): Task<DraftNode[]> {
  const moved: DraftNode[] = [];
  for (const { entry, old, fresh, mode, moves } of yield* overlay.steady((visit) =>
    plan(base, overlay, visit, start),
  )) {
    overlay.version++;
    for (const inner of entriesOf(old)) place(inner, undefined);
    for (const [from, to] of moves) {
      moved.push(from.node as DraftNode);
      place(to, from.node);
      to.name = from.name;
      to.isExclusive ||= from.isExclusive;
    }
    place(entry, old);
    if (fresh.kind !== 'folder') continue;
    old.mode = old.stats && mode === modeOf(old.stats) ? undefined : mode;
    markChanged(old);
  }
  return moved;
}
