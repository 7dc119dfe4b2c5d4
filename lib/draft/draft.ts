// What a transaction has asked for so far. No file of the store changes until the commit.
import { modeOf } from '../atomic/attributes.js';
import { osError } from '../errors/errors.js';
import { checkRegular } from '../io/files.js';
import { sha256 } from '../io/hash.js';
import { notAFolder, wantsFolder } from '../paths/inside.js';
import type { Kind, Reached } from '../paths/walk.js';
import { throttled } from '../tasks/concurrent.js';
import type { Content } from '../tasks/data.js';
import { isBytes } from '../tasks/runtime.js';
import type { Task } from '../tasks/task.js';
import type { Base, PumpOptions } from './base.js';
import { digestSegments, inMemory, readSegments, resized, type Segment, sizeOf } from './content.js';
import { keepsAll, modeOfNode, segmentsOf } from './nodes.js';
import { type DraftEntry, type DraftNode, type Looked, newNode, noteLook, Overlay } from './overlay.js';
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

/** Past this much, new content is given to the base to keep. */
const MOST_IN_MEMORY = 64 * 2 ** 20;

type Resolved = Reached<DraftEntry>;

const asking = (type: Kind) => ({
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
  readonly #base: Base;
  #inMemory = 0;

  constructor(base: Base) {
    this.overlay = new Overlay(base);
    this.#base = base;
  }

  /** The draft as it is now. What is read through this does not count as seen by the body. */
  reader(): TreeReader {
    return overlayReader(this.#base, this.overlay);
  }

  *read(name: string): Task<Buffer | undefined> {
    const node = this.#observe(yield* this.#find(name, true));
    if (!node) return undefined;
    checkRegular(name, asking(node.kind));
    const segments = [...(node.content ?? [])];
    if (!keepsAll(node)) return yield* throttled(readSegments(name, segments));
    const bytes = yield* this.#base.read(node.origin as string);
    if (bytes) node.seenDigest ??= sha256(bytes);
    return bytes && segments.length > 0
      ? Buffer.concat([bytes, yield* throttled(readSegments(name, segments))])
      : bytes;
  }

  *stat(name: string, follow: boolean): Task<EntryStats | undefined> {
    const node = this.#observe(yield* this.#find(name, follow || wantsFolder(name)));
    if (!node) return undefined;
    const { kind: type, target } = node;
    const size = type === 'file' ? sizeOf(segmentsOf(this.#base, node)) : 0;
    return {
      type,
      size,
      mode: yield* modeOfNode(this.#base, node),
      ...(target !== undefined && { target }),
      ...asking(type),
    };
  }

  *list(name: string): Task<string[]> {
    return (yield* this.overlay.steady((visit) => this.#list(visit, name))).sort();
  }

  *write(name: string, content: Content, options: EditOptions, isAppend: boolean): Task<void> {
    let found = yield* this.#findFile(name, options);
    const segment = yield* this.#receive(content, options, isAppend ? found.end.node?.content?.at(-1) : undefined);
    // Only data that was spooled was waited for.
    if (segment.from !== 'memory') found = yield* this.#findFile(name, options);
    const node = found.end.node ?? this.#put(found, newNode('file', { mode: options.mode }), options);
    if (isAppend) {
      node.isAppend ??= !node.content;
      node.content ??= [];
      node.content.push(segment);
    } else
      Object.assign(node, {
        content: [segment],
        isAppend: false,
        seenStats: undefined,
        mode: options.mode ?? node.mode,
      });
    yield* this.#edited(node, options);
  }

  *truncate(name: string, size: number, options: EditOptions): Task<void> {
    const node = existing(yield* this.#find(name, true), name, 'open');
    checkRegular(name, asking(node.kind));
    const segments = segmentsOf(this.#base, node);
    if (size === sizeOf(segments)) return;
    if (size > 0 && keepsAll(node)) node.seenStats ??= node.stats;
    Object.assign(node, { content: resized(segments, size), isAppend: false });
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
    const found = yield* this.#find(name, !options.isExclusive, options.isExclusive ? undefined : 'folder');
    if (found.end.node?.kind === 'folder' && !options.isExclusive) return;
    checkMakeable(found, 'folder', name, 'mkdir', { ...options, isExclusive: true });
    this.#put(found, newNode('folder', { mode: options.mode }), options);
  }

  *symlink(target: string, name: string, options: EditOptions = {}): Task<void> {
    const found = yield* this.#find(name, false);
    checkMakeable(found, 'symlink', name, 'symlink', { ...options, isExclusive: true });
    this.#put(found, newNode('symlink', { target }));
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
    node.checkAmbig ||= options.checkAmbig;
    node.entry = found.end.node = undefined;
    this.overlay.version++;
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
    this.#put(target, node);
    yield* this.#edited(node, options);
  }

  #find(name: string, follow: boolean, makes?: Kind): Task<Resolved> {
    return this.overlay.steady((visit) => this.overlay.find(visit, name, follow, makes));
  }

  *#findFile(name: string, options: EditOptions): Task<Resolved> {
    const found = yield* this.#find(name, !options.isExclusive, options.isExclusive ? undefined : 'file');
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

  /** The body may act on finding nothing, so the commit must not replace what turns up there. */
  #observe(found: Resolved): DraftNode | undefined {
    if (!found.end.node && !found.end.original) found.end.wasSeenEmpty = true;
    return nodeAt(found);
  }

  /** Puts `node` where `found` ends, and makes the folders that are missing on the way. */
  #put({ end, rest, spelling }: Resolved, node: DraftNode, { isExclusive }: EditOptions = {}): DraftNode {
    this.overlay.version++;
    let entry = end;
    entry.name = spelling;
    for (const part of rest.filter((each) => each !== '.')) {
      entry.node = newNode('folder', { entry });
      entry = this.overlay.addEntry(entry.node, part);
    }
    node.entry = entry;
    entry.node = node;
    entry.isExclusive ||= isExclusive;
    return node;
  }

  *#receive(content: Content, options: PumpOptions, previous: Segment | undefined): Task<Segment> {
    if (!isBytes(content) || this.#inMemory + content.length > MOST_IN_MEMORY)
      return yield* this.#base.spool(content, options, previous);
    this.#inMemory += content.length;
    // A copy, since the caller may reuse the buffer once this call has ended.
    return inMemory(Buffer.from(content));
  }

  /** Finds out whether the file would come out as it is in the base, for then it is left alone. */
  *#edited(node: DraftNode, { checkAmbig }: EditOptions): Task<void> {
    node.checkAmbig ||= checkAmbig;
    node.sameAs = undefined;
    const { content } = node;
    const old = node.origin === undefined ? node.entry?.original : node;
    if (!content || (old === node && node.isAppend) || old?.kind !== 'file' || !old.stats) return;
    const size = sizeOf(content);
    if (size !== Number(old.stats.size)) return;
    const digest = yield* digestSegments(content);
    if ((old.seenDigest ?? digest) !== digest) return;
    if (old !== node && (yield* modeOfNode(this.#base, node)) !== modeOf(old.stats)) return;
    const isSame = yield* this.#base.holds(old.origin as string, old.stats, digest);
    if (isSame && node.content === content && sizeOf(content) === size) node.sameAs = old;
  }
}
