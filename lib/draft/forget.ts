// Laying a draft afresh over a base that has changed under it. What the body has seen elsewhere is kept, so that the
// commit still notices another program's edit there.
import { isCovered, nameIn } from '../paths/names.js';
import { type DraftEntry, type DraftNode, entriesOf, isInPlace, type Overlay } from './overlay.js';

const isEdited = (entry: DraftEntry): boolean =>
  !isInPlace(entry) || entry.node?.content !== undefined || entry.node?.mode !== undefined;

const holdsEdits = (entry: DraftEntry): boolean =>
  isEdited(entry) || (entry.node !== undefined && entriesOf(entry.node).some(holdsEdits));

type Choice = (entry: DraftEntry, name: string) => boolean;

function forgetIn(folder: DraftNode, name: string, mustGo: Choice, mayHaveGrown: (folder: string) => boolean): void {
  const going = new Set(entriesOf(folder).filter((entry) => mustGo(entry, nameIn(name, entry.name))));
  if (going.size > 0 || mayHaveGrown(name)) Object.assign(folder, { seenNames: undefined, change: undefined });
  for (const [key, entries] of going.size > 0 ? folder.entries : []) {
    const kept = entries.filter((entry) => !going.has(entry));
    if (kept.length > 0) folder.entries.set(key, kept);
    else folder.entries.delete(key);
  }
  for (const { node, name: last } of entriesOf(folder))
    if (node?.kind === 'folder') forgetIn(node, nameIn(name, last), mustGo, mayHaveGrown);
}

/** For a draft whose edits have all been made in the base. */
export function forgetApplied(overlay: Overlay): void {
  overlay.version++;
  overlay.layings++;
  forgetIn(overlay.top.node as DraftNode, '', isEdited, () => false);
}

/** For a base in which other code has had `scope`, and has changed the names that are stale. Edits stay. */
export function forgetStale(overlay: Overlay, isStale: (name: string) => boolean, scope: ReadonlySet<string>): void {
  const mayHaveGrown = (folder: string): boolean =>
    isCovered(folder, scope) || [...scope].some((name) => isCovered(name, new Set([folder])));
  overlay.version++;
  overlay.layings++;
  forgetIn(overlay.top.node as DraftNode, '', (entry, name) => isStale(name) && !holdsEdits(entry), mayHaveGrown);
}
