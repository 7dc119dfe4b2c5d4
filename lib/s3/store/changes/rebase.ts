// From a draft to the changes of entries that commit it, over the state that it was made on or over a later one.
//
// Over a later one, the result must be what the body would have made of that. It is, if all that the draft has looked up
// is still the same. Two kinds of difference are let pass as well, since the body cannot have noticed them: in a file
// that it only wrote or appended to, and where a folder has appeared that it only needed on the way to other names.
import { sizeOf } from '../../../draft/content.js';
import { type DraftEntry, type DraftNode, entriesOf, type Overlay } from '../../../draft/overlay.js';
import { runAsync } from '../../../tasks/task.js';
import { FILE_MODE, FOLDER_MODE, type ManifestBase } from '../manifest-base.js';
import {
  type Delta,
  type EntryChange,
  entryKey,
  folderIdOf,
  isAlike,
  isSame,
  ROOT,
  type StoredEntry,
  type StoredFile,
  shortId,
} from '../stored/format.js';
import { inParallel } from '../stored/objects.js';
import type { StateReader } from '../stored/state-reader.js';
import { cutSegments, placeContent, segmentOf } from './pieces.js';
import type { UploadBatch } from './uploads.js';

/** Another commit has changed what the body has seen, so the body must run again. */
export class Conflict extends Error {}

/** Each may hold a piece or two in memory. */
const FILES_AT_ONCE = 16;

/** One name that the draft has touched. `old` is the entry that `node` grows out of, and `from` is its key if it moves. */
interface TouchedName {
  readonly key: string;
  readonly before: StoredEntry | undefined;
  readonly node?: DraftNode;
  readonly old?: StoredEntry;
  readonly from?: string;
  /** For a folder: its id. */
  readonly id?: string;
  readonly parent?: TouchedName;
}

class Rebase {
  readonly #targets: TouchedName[] = [];
  /** The keys that the body has looked up, that have changed since, and that have yet to be let pass. */
  readonly #changed = new Set<string>();

  constructor(
    private readonly overlay: Overlay,
    private readonly base: ManifestBase,
    private readonly now: StateReader,
    private readonly batch: UploadBatch,
  ) {}

  async delta(): Promise<Delta> {
    const { reader } = this.base;
    await inParallel(reader.seen, async ([key, entry]) => {
      if (!isSame(entry, await this.now.entry(key))) this.#changed.add(key);
    });
    if (!(await reader.listsAgreeWith(this.now))) throw new Conflict();
    await this.#visit(this.overlay.top.node as DraftNode, ROOT, false);
    if (this.#changed.size > 0) throw new Conflict();
    // What is removed comes first, since content that it holds need not be sent again.
    const emptied = await this.#emptyRemovedFolders();
    const afters = await inParallel(this.#targets, (target) => this.#entryFor(target), FILES_AT_ONCE);

    const sources = new Set(this.#targets.map(({ from }) => from));
    const changes = new Map<TouchedName, EntryChange>();
    for (const [index, target] of this.#targets.entries()) {
      const { key, before, from } = target;
      const after = afters[index];
      if (from || sources.has(key) || !isAlike(before, after)) changes.set(target, { key, before, after, from });
    }
    const folders = new Map<string, string>();
    for (let { parent } of changes.keys()) {
      for (; parent && !changes.has(parent); parent = parent.parent) folders.set(parent.key, parent.id as string);
    }
    return { changes: [...changes.values(), ...emptied], folders: [...folders] };
  }

  /** `isNew`: whether the folder `id` is yet to be made, and so holds nothing. */
  async #visit(folder: DraftNode, id: string, isNew: boolean, parent?: TouchedName): Promise<void> {
    for (const entry of entriesOf(folder)) {
      const { node, original } = entry;
      const key = entryKey(id, entry.name);
      const before = isNew ? undefined : this.now.seen.has(key) ? this.now.seen.get(key) : await this.now.entry(key);
      const hasChanged = original ? this.#changed.has(key) : before !== undefined;
      if (hasChanged && !(await this.#isUnnoticed(entry, before))) throw new Conflict();
      this.#changed.delete(key);
      if (!node) {
        if (original) this.#targets.push({ key, before, parent });
        continue;
      }
      const source = node.origin === undefined || hasChanged ? undefined : this.base.foundAt(node.origin);
      const old = hasChanged ? before : source?.entry;
      const from = source && source.key !== key ? source.key : undefined;
      const folderId = node.kind === 'folder' ? (folderIdOf(old) ?? shortId()) : undefined;
      const target = { key, before, node, old, from, id: folderId, parent };
      this.#targets.push(target);
      if (folderId !== undefined) await this.#visit(node, folderId, !old, target);
    }
  }

  /** Whether the body would have done the same with `present` under this name. */
  async #isUnnoticed({ node, original, looks }: DraftEntry, present: StoredEntry | undefined): Promise<boolean> {
    if (this.overlay.isSurveyed) return false;
    if (node?.kind === 'file') {
      const wasOnlyWritten = !looks && node.content !== undefined && (!original || original === node);
      return wasOnlyWritten && (!present || present.kind === 'file');
    }
    if (original || present?.kind !== 'folder' || (node && node.kind !== 'folder')) return false;
    return (await inParallel(looks ?? [], (rest) => this.#isMissing(present, rest))).every(Boolean);
  }

  /** Whether a walk from `folder` along `rest` ends, as the body's did, at a name that holds nothing. */
  async #isMissing(folder: StoredEntry, rest: string): Promise<boolean> {
    let entry: StoredEntry | undefined = folder;
    for (const part of rest.split('/')) {
      if (entry.kind !== 'folder' || /^\.{0,2}$/.test(part)) return false;
      entry = await this.now.entry(entryKey(entry.id, part));
      if (!entry) return true;
    }
    return false;
  }

  async #emptyRemovedFolders(): Promise<EntryChange[]> {
    const handled = new Set(this.#targets.map(({ id }) => id));
    const emptied: EntryChange[] = [];
    const isGone = (id: string | undefined): id is string => id !== undefined && !handled.has(id) && !!handled.add(id);
    let level = this.#targets.map(({ before }) => folderIdOf(before)).filter(isGone);
    while (level.length > 0) {
      const entries = (await inParallel(level, (id) => this.now.entries(id))).flatMap((each) => [...each]);
      for (const [key, before] of entries) emptied.push({ key, before });
      level = entries.map(([, entry]) => folderIdOf(entry)).filter(isGone);
    }
    return emptied;
  }

  async #entryFor({ node, old, id }: TouchedName): Promise<StoredEntry | undefined> {
    if (!node) return undefined;
    if (node.kind === 'symlink') return { kind: 'symlink', target: node.target as string };
    const oldMode = old && 'mode' in old ? old.mode : undefined;
    // The mode of a `mkdir` is for a folder that it makes, and another commit may have made this one first.
    const isMadeAlready = old?.kind === 'folder' && node.origin === undefined;
    const mode = (isMadeAlready ? oldMode : node.mode) ?? oldMode;
    if (id !== undefined) return { kind: 'folder', mode: mode ?? FOLDER_MODE, id };

    const unchanged = node.sameAs && this.base.foundAt(node.sameAs.origin as string);
    if (unchanged && isSame(unchanged.entry, this.now.seen.get(unchanged.key))) {
      const entry = unchanged.entry as StoredFile;
      return { ...entry, mode: mode ?? entry.mode };
    }
    const { content = [] } = node;
    const kept = node.isAppend || !node.content ? (old as StoredFile | undefined) : undefined;
    if (kept && sizeOf(content) === 0) return { ...kept, mode: mode ?? kept.mode };
    const { uploads } = this.batch;
    const segments = kept ? [segmentOf(kept, (piece) => uploads.read(piece)), ...content] : content;
    const cut = await runAsync(cutSegments(uploads, segments));
    return { kind: 'file', mode: mode ?? FILE_MODE, ...placeContent(this.batch, cut) };
  }
}

/** Reads what it needs of the later state through `now`, and places new content in `batch`. Throws {@link Conflict}. */
export function rebase(overlay: Overlay, base: ManifestBase, now: StateReader, batch: UploadBatch): Promise<Delta> {
  return new Rebase(overlay, base, now, batch).delta();
}
