// From a draft to the edits that turn the base into it, in an order in which they can be made one by one.
//
// Entries leave their old places first, the deepest first and by their old names. Then entries arrive, folders before
// what they hold and by their new names. A rename is one move, unless its old place is needed or is itself on the
// move: then the entry waits in between under a temporary name.
import { modeOf } from '../atomic/attributes.js';
import { lastPartOf, nameIn, parentOf } from '../paths/names.js';
import type { Effect } from './changes.js';
import { sizeOf } from './content.js';
import { type DraftEntry, type DraftNode, entriesOf, isInPlace, isInTree } from './overlay.js';

export interface Edit extends Effect {
  /** `keep` backs up a file that a move is about to replace. `enter` makes sure of a folder that has edits inside. */
  readonly do: 'enter' | 'write' | 'keep' | 'move' | 'remove' | 'mkdir' | 'symlink' | 'chmod';
  readonly node: DraftNode;
  /** The name in the base, before any edit, of what this one changes, or of the empty place that it fills. */
  readonly now?: string;
  /** For an arrival: the entry that it fills. */
  readonly entry?: DraftEntry;
  readonly from?: string;
  /** For `chmod`. */
  readonly modes?: readonly [number, number];
}

export interface Edits {
  readonly edits: readonly Edit[];
  /** What the body has looked at and the edits destroy. It must still be as the body saw it. */
  readonly readSet: readonly DraftNode[];
  /** Files in the base that already have the bytes that the second node was given. */
  readonly unchanged: readonly (readonly [DraftNode, DraftNode])[];
}

const OWNER = 0o700;
const OWNER_WRITES = 0o200;

/** Where in `folder` an entry waits between two moves. */
export function viaName(folder: string, id: string, count: number): string {
  return nameIn(folder, `.exactfs-${id}-${count}.via`);
}

/** Whether the removed file that was at `entry` is replaced in one step, so that its name is never empty. */
function isReplaced({ original, node, name }: DraftEntry): boolean {
  if (original?.kind !== 'file' || isInTree(original) || node?.kind !== 'file') return false;
  // A rename between two names of one file does nothing.
  const isOneFile = node.stats !== undefined && node.stats.nlink > 1n && node.stats.ino === original.stats?.ino;
  return name === lastPartOf(original.origin as string) && !isOneFile;
}

/**
 * The mode that a node needs for the other edits: one that is opened up must be so before them. A read-only folder
 * cannot be moved to another, as its removal does too, and on macOS cannot even be renamed.
 */
function modeMeanwhile({ stats, mode = 0, kind, isAppend, entry }: DraftNode): number {
  if (!stats) return mode | OWNER;
  const moves = kind === 'folder' && !(entry && isInPlace(entry));
  return modeOf(stats) | (kind === 'folder' || isAppend ? mode & OWNER : 0) | (moves ? OWNER_WRITES : 0);
}

class Differ {
  readonly edits: Edit[] = [];
  /** A new mode may close a folder to the other edits. */
  readonly lastEdits: Edit[] = [];
  readonly readSet: DraftNode[] = [];
  readonly unchanged: [DraftNode, DraftNode][] = [];
  readonly #waiting = new Map<DraftNode, string>();
  readonly #id: string;

  constructor(id: string) {
    this.#id = id;
  }

  /** `anchor` is the innermost folder that stays where it is, if this one does not. */
  leave(folder: DraftNode, anchor: string | undefined, isGone: boolean): void {
    for (const entry of entriesOf(folder)) {
      const node = entry.original;
      if (!node) continue;
      const path = node.origin as string;
      const stays = isInPlace(entry);
      const goes = stays ? isGone : !isInTree(node);
      const [mode, opened] = [modeOf(node.stats as NonNullable<DraftNode['stats']>), modeMeanwhile(node)];
      if (opened !== mode) this.edits.push({ do: 'chmod', path, node, now: path, modes: [mode, opened] });
      this.#inside({ path, node, now: path }, () =>
        this.leave(node, anchor ?? (stays ? undefined : parentOf(path)), goes),
      );
      const isRewritten = node.content && !node.isAppend && node.sameAs !== node;
      if ((goes || isRewritten) && (node.seenDigest ?? node.seenStats ?? node.seenNames)) this.readSet.push(node);
      if (stays) continue;
      if (goes) {
        if (!isGone && !isReplaced(entry)) this.edits.push({ do: 'remove', path, type: 'removed', node, now: path });
      } else if (anchor !== undefined || entry.node) {
        const via = viaName(anchor ?? parentOf(path), this.#id, this.#waiting.size);
        this.#waiting.set(node, via);
        this.edits.push({ do: 'move', path: via, from: path, node, now: path });
      }
    }
  }

  /** `onDisk` is the folder's name before the edits or, for a new one, where other code may have made it meanwhile. */
  arrive(folder: DraftNode, name: string, onDisk: string | undefined): void {
    for (const entry of entriesOf(folder)) {
      const { node, original } = entry;
      if (!node) continue;
      const path = nameIn(name, entry.name);
      const replaced = isReplaced(entry) ? original : undefined;
      const vacant = !original && onDisk !== undefined ? nameIn(onDisk, entry.name) : undefined;
      const arrival = { path, node, entry, now: node.origin ?? replaced?.origin ?? vacant };
      if (node.origin !== undefined && !isInPlace(entry)) {
        if (replaced) this.edits.push({ do: 'keep', path, node: replaced, now: replaced.origin });
        const from = this.#waiting.get(node) ?? node.origin;
        const type = node.origin === path ? undefined : 'renamed';
        this.edits.push({ do: 'move', ...arrival, type, origin: node.origin, from, over: replaced && true });
      }
      const isWritten = node.content !== undefined && this.#write(arrival, replaced);
      if (node.origin === undefined && node.kind !== 'file') {
        this.edits.push({ do: node.kind === 'folder' ? 'mkdir' : 'symlink', ...arrival, type: 'added' });
      }
      this.#inside(arrival, () => this.arrive(node, path, node.origin ?? vacant));
      const { stats } = node;
      const mode = node.mode ?? (stats && modeOf(stats));
      if (mode === undefined || isWritten || (!stats && node.kind === 'file')) continue;
      const type = stats && mode !== modeOf(stats) ? 'modified' : undefined;
      if (type || !stats || mode !== modeMeanwhile(node))
        this.lastEdits.push({ do: 'chmod', ...arrival, type, modes: [modeMeanwhile(node), mode] });
    }
  }

  /** Since the body looked, others may have removed a folder, or put a symlink in its place. */
  #inside(folder: Omit<Edit, 'do'>, visit: () => void): void {
    if (folder.node.kind !== 'folder') return;
    const isOnDisk = folder.node.origin !== undefined;
    if (isOnDisk) this.edits.push({ do: 'enter', ...folder });
    const count = this.edits.length + this.lastEdits.length;
    visit();
    if (isOnDisk && count === this.edits.length + this.lastEdits.length) this.edits.pop();
  }

  /** Gives whether a new file is made, which gets its mode with its content. */
  #write(arrival: Omit<Edit, 'do'>, replaced: DraftNode | undefined): boolean {
    const { node } = arrival;
    const old = node.origin === undefined ? replaced : node;
    if (old && node.sameAs === old) {
      this.unchanged.push([old, node]);
      return false;
    }
    const isAppend = node.isAppend === true && old === node;
    if (!isAppend || sizeOf(node.content ?? []) > 0)
      this.edits.push({ do: 'write', ...arrival, type: old ? 'modified' : 'added' });
    return !isAppend;
  }
}

/** `id` makes the temporary names unique. */
export function editsOf(top: DraftEntry, id: string): Edits {
  const differ = new Differ(id);
  differ.leave(top.node as DraftNode, undefined, false);
  differ.arrive(top.node as DraftNode, '', '');
  return { edits: [...differ.edits, ...differ.lastEdits], readSet: differ.readSet, unchanged: differ.unchanged };
}
