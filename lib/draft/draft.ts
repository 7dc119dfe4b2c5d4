// What a transaction has asked for so far. No file of the store changes until the commit.
import { osError } from '../errors/errors.js';
import { checkRegular } from '../io/files.js';
import { notAFolder, wantsFolder } from '../paths/inside.js';
import type { Kind, Reached, Reenter } from '../paths/walk.js';
import type { Content } from '../tasks/data.js';
import type { Task } from '../tasks/task.js';
import type { Base, PumpOptions } from './base.js';
import { DraftFiles } from './files.js';
import { markChanged, modeOfNode, sizeOfNode } from './nodes.js';
import { type DraftEntry, type DraftNode, type Looked, newNode, noteLook, Overlay } from './overlay.js';
import { mayReuse, reuseRemoved } from './reuse.js';
import { overlayReader, type TreeReader } from './tree-reader.js';

/** An entry as a transaction sees it. */
export interface EntryStats {
  /** `other` is a FIFO, a socket or a device. */
  readonly type: Kind;
  /** A file's length in bytes; 0 for anything else. */
  readonly size: number;
  /** The permission bits, such as `0o644`. */
  readonly mode: number;
  /** What a symlink points to. */
  readonly target?: string;
  /** Whether `type` is `file`. */
  isFile(): boolean;
  /** Whether `type` is `folder`. */
  isDirectory(): boolean;
  /** Whether `type` is `symlink`. */
  isSymbolicLink(): boolean;
}

export interface EditOptions extends PumpOptions {
  readonly checkAmbig?: boolean;
  readonly mode?: number;
  /** Fail with EEXIST if the name is taken, now or at the commit. */
  readonly isExclusive?: boolean;
  /** Fail with ENOENT, in place of making missing folders. */
  readonly needsFolder?: boolean;
  /** Fail if there is nothing to remove. */
  readonly mustExist?: boolean;
}

type Resolved = Reached<DraftEntry>;

export const asking = (type: Kind): Pick<EntryStats, 'isFile' | 'isDirectory' | 'isSymbolicLink'> => ({
  isFile: () => type === 'file',
  isDirectory: () => type === 'folder',
  isSymbolicLink: () => type === 'symlink',
});
const missing = (name: string, syscall = 'open'): Error =>
  osError('ENOENT', 'no such file or directory', syscall, name);
const isBlocked = ({ end, rest, wantsFolder }: Resolved): boolean =>
  end.node !== undefined && end.node.kind !== 'folder' && (rest.length > 0 || wantsFolder);
const nodeAt = (found: Resolved): DraftNode | undefined => (isBlocked(found) ? undefined : found.end.node);

function existing(found: Resolved, name: string, syscall: string): DraftNode {
  if (!found.end.node) throw missing(name, syscall);
  if (isBlocked(found)) throw notAFolder(name, syscall);
  return found.end.node;
}

/** Throws unless something of this kind can be made where `found` ends. */
function checkMakeable(found: Resolved, kind: Kind, name: string, syscall: string, options: EditOptions): void {
  if (options.isExclusive && found.end.node && found.rest.length === 0)
    throw osError('EEXIST', 'file already exists', syscall, name);
  if (isBlocked(found)) throw notAFolder(name, syscall);
  if (options.needsFolder && found.rest.length > 0) noteLook(found.end);
  if (options.needsFolder ? found.rest.length > 0 : found.rest.includes('..')) throw missing(name, syscall);
  if (found.wantsFolder && kind !== 'folder' && !found.end.node) {
    throw syscall === 'open'
      ? osError('EISDIR', 'only a folder can have this name', syscall, name)
      : notAFolder(name, syscall);
  }
}

function checkNamed({ spelling, rest }: Resolved, name: string, syscall: string): void {
  if (/^\.\.?$/.test(rest.at(-1) ?? spelling)) throw osError('EINVAL', 'the path must end in a name', syscall, name);
}

export class Draft {
  readonly overlay: Overlay;
  readonly base: Base;
  readonly files: DraftFiles;

  constructor(base: Base) {
    this.overlay = new Overlay(base);
    this.base = base;
    this.files = new DraftFiles(base);
  }

  /** The draft as it is now. What is read through this does not count as seen by the body. */
  reader(): TreeReader {
    return overlayReader(this.base, this.overlay);
  }

  *read(name: string): Task<Buffer | undefined> {
    const node = nodeAt(yield* this.look(name, true));
    if (!node) return undefined;
    checkRegular(name, asking(node.kind));
    return yield* this.files.read(node, name);
  }

  *stat(name: string, follow: boolean): Task<EntryStats | undefined> {
    const node = nodeAt(yield* this.look(name, follow || wantsFolder(name)));
    if (!node) return undefined;
    const { kind: type, target } = node;
    const size = type === 'file' ? sizeOfNode(node) : 0;
    return {
      type,
      size,
      mode: yield* modeOfNode(this.base, node),
      ...(target !== undefined && { target }),
      ...asking(type),
    };
  }

  /** Where a name leads, for a body that may act on what is there. `reenter` stands in for the base's. */
  *look(name: string, follow: boolean, reenter?: Reenter): Task<Resolved> {
    const found = yield* this.#find(name, follow, reenter);
    // The commit must not replace what turns up where the body saw nothing.
    if (!found.end.node && !found.end.original) found.end.wasSeenEmpty = true;
    return found;
  }

  *list(name: string): Task<string[]> {
    return (yield* this.overlay.steady((visit) => this.#list(visit, name))).sort();
  }

  *write(name: string, content: Content, options: EditOptions, isAppend: boolean): Task<void> {
    let found = yield* this.#findFile(name, options);
    const segment = yield* this.files.receive(content, options, isAppend ? found.end.node?.content?.at(-1) : undefined);
    // Only data that was spooled was waited for.
    if (segment.from !== 'memory') found = yield* this.#findFile(name, options);
    const node = found.end.node ?? this.#put(found, newNode('file', { mode: options.mode }), options);
    // Whether the mode of an append applies depends on what was there.
    if (isAppend && options.mode !== undefined) noteLook(node.entry as DraftEntry);
    if (isAppend) this.files.append(node, segment);
    else {
      this.files.replace(node, segment);
      node.mode = options.mode ?? node.mode;
    }
    yield* this.#edited(node, options, found.end);
  }

  *truncate(name: string, size: number, options: EditOptions): Task<void> {
    const node = existing(yield* this.#find(name, true), name, 'open');
    checkRegular(name, asking(node.kind));
    if (size === sizeOfNode(node)) return;
    this.files.resize(node, size);
    yield* this.#edited(node, options);
  }

  *chmod(name: string, mode: number): Task<void> {
    const node = existing(yield* this.#find(name, true), name, 'chmod');
    if (node.kind !== 'folder') checkRegular(name, asking(node.kind));
    this.overlay.checkMovable(node, name);
    if (node.origin === '') throw osError('EINVAL', "a transaction cannot change the root's own mode", 'chmod', name);
    node.mode = mode;
    yield* this.#edited(node, {});
  }

  *mkdir(name: string, options: EditOptions): Task<void> {
    const found = yield* this.#findPlace(name, 'folder', options);
    if (found.end.node?.kind === 'folder' && !options.isExclusive) return;
    checkMakeable(found, 'folder', name, 'mkdir', { ...options, isExclusive: true });
    yield* this.#edited(this.#put(found, newNode('folder', { mode: options.mode }), options), {}, found.end);
  }

  *symlink(target: string, name: string, options: EditOptions = {}): Task<void> {
    const found = yield* this.#find(name, false);
    checkMakeable(found, 'symlink', name, 'symlink', { ...options, isExclusive: true });
    yield* this.#edited(this.#put(found, newNode('symlink', { target })), {}, found.end);
  }

  *remove(name: string, recursive: boolean, options: EditOptions): Task<void> {
    const [found, isFull] = yield* this.overlay.steady((visit) => this.#findWithFill(visit, name, !recursive));
    const { node } = found.end;
    if (node && found.rest.length === 0 && isBlocked(found)) throw notAFolder(name, 'unlink');
    if (options.mustExist) existing(found, name, 'unlink');
    if (!node || isBlocked(found)) return;
    checkNamed(found, name, 'unlink');
    this.overlay.checkMovable(node, name);
    if (isFull) throw osError('EISDIR', 'the folder is not empty; pass `recursive: true`', 'unlink', name);
    node.entry = found.end.node = undefined;
    this.overlay.version++;
    markChanged(found.end.folder);
    // It may have been moved aside to make room for its successor.
    yield* this.#edited(node, options, node.home);
  }

  *rename(from: string, to: string, options: EditOptions): Task<void> {
    const [source, target, isFull] = yield* this.overlay.steady((visit) => this.#findBoth(visit, from, to));
    const node = existing(source, from, 'rename');
    checkNamed(source, from, 'rename');
    checkNamed(target, to, 'rename');
    checkMakeable(target, node.kind, to, 'rename', options);
    const old = target.end.node;
    if (old !== node && target.trail.includes(source.end)) {
      throw osError('EINVAL', 'a folder cannot be moved into itself', 'rename', to);
    }
    if (old && old !== node) {
      if (old.kind !== 'folder' && node.kind === 'folder') throw notAFolder(to, 'rename');
      if (old.kind === 'folder' && node.kind !== 'folder') throw osError('EISDIR', 'a folder is there', 'rename', to);
      if (isFull) throw osError('ENOTEMPTY', 'directory not empty', 'rename', to);
      this.overlay.checkMovable(old, to);
    }
    this.overlay.checkMovable(node, from);
    if (old) old.entry = undefined;
    source.end.node = undefined;
    markChanged(source.end.folder);
    this.#put(target, node);
    yield* this.#edited(node, options, target.end);
  }

  #find(name: string, follow: boolean, reenter?: Reenter): Task<Resolved> {
    return this.overlay.steady((visit) => this.overlay.find(visit, name, follow, reenter));
  }

  #findPlace(name: string, kind: Kind, { isExclusive }: EditOptions): Task<Resolved> {
    const makes = isExclusive ? undefined : kind;
    return this.overlay.steady((visit) => this.overlay.find(visit, name, !isExclusive, undefined, makes));
  }

  *#findFile(name: string, options: EditOptions): Task<Resolved> {
    const found = yield* this.#findPlace(name, 'file', options);
    checkMakeable(found, 'file', name, 'open', options);
    if (found.end.node) checkRegular(name, asking(found.end.node.kind));
    return found;
  }

  /** With `mustList`, also gives whether a folder with something in it is there. */
  *#findWithFill(visit: Looked, name: string, mustList: boolean): Task<[Resolved, boolean]> {
    const found = yield* this.overlay.find(visit, name, false);
    const { node } = found.end;
    return [found, mustList && node?.kind === 'folder' && (yield* this.overlay.list(visit, node)).length > 0];
  }

  *#findBoth(visit: Looked, from: string, to: string): Task<[Resolved, Resolved, boolean]> {
    const source = yield* this.overlay.find(visit, from, false);
    return [source, ...(yield* this.#findWithFill(visit, to, source.end.node?.kind === 'folder'))];
  }

  *#list(visit: Looked, name: string): Task<string[]> {
    const { node } = (yield* this.overlay.find(visit, name, true)).end;
    if (node && node.kind !== 'folder') throw notAFolder(name, 'scandir');
    return node ? yield* this.overlay.list(visit, node) : [];
  }

  /** Puts `node` where `found` ends, and makes the folders that are missing on the way. */
  #put({ end, rest, spelling }: Resolved, node: DraftNode, { isExclusive }: EditOptions = {}): DraftNode {
    this.overlay.version++;
    let entry = end;
    entry.name = spelling;
    markChanged(entry.folder);
    for (const part of rest.filter((each) => each !== '.')) {
      entry.node = newNode('folder', { entry });
      entry = this.overlay.addEntry(entry.node, part);
    }
    node.entry = entry;
    entry.node = node;
    entry.isExclusive ||= isExclusive;
    return node;
  }

  /** What follows every change of `node`. `entry` is where the change may have put a new folder or symlink. */
  *#edited(node: DraftNode, { checkAmbig }: EditOptions, entry?: DraftEntry): Task<void> {
    node.checkAmbig ||= checkAmbig;
    const moved = entry && mayReuse(entry, entry) ? yield* reuseRemoved(this.base, this.overlay, entry) : [];
    for (const each of new Set([node, ...moved])) yield* this.files.compare(each);
  }
}
