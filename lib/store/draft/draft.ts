// What a transaction has asked for so far. No file of the store changes until the commit.
import { modeOf } from '../../atomic/attributes.js';
import { osError } from '../../errors/errors.js';
import { call } from '../../io/call.js';
import { checkRegular, readFile } from '../../io/files.js';
import { sha256 } from '../../io/hash.js';
import { notAFolder, wantsFolder } from '../../paths/inside.js';
import { throttled } from '../../tasks/concurrent.js';
import type { Content } from '../../tasks/data.js';
import { type Task, withCleanUp } from '../../tasks/task.js';
import type { Kind, Reached } from '../walk.js';
import { digestSegments, fromFile, readSegments, resized, type Segment, sizeOf } from './content.js';
import { Spool } from './spool.js';
import { type Entry, type Node, newNode, type Surroundings, Tree, type Visit } from './tree.js';
import { digestAt, knownVersion } from './versions.js';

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

export interface EditOptions {
  readonly checkAmbig: boolean;
  readonly encoding?: BufferEncoding;
  readonly mode?: number;
}

type Found = Reached<Entry>;

const asking = (type: Kind) => ({
  isFile: () => type === 'file',
  isDirectory: () => type === 'folder',
  isSymbolicLink: () => type === 'symlink',
});
const missing = (name: string, syscall = 'open'): Error =>
  osError('ENOENT', 'no such file or directory', syscall, name);
const isBlocked = ({ end, rest, wantsFolder }: Found): boolean =>
  end.node !== undefined && end.node.kind !== 'folder' && (rest.length > 0 || wantsFolder);
const nodeAt = (found: Found): Node | undefined => (isBlocked(found) ? undefined : found.end.node);

function existing(found: Found, name: string, syscall: string): Node {
  if (!found.end.node) throw missing(name, syscall);
  if (isBlocked(found)) throw notAFolder(name, syscall);
  return found.end.node;
}

/** Throws unless something of this kind can be made where `found` ends. */
function checkPlace(found: Found, kind: Kind, name: string, syscall: string): void {
  if (isBlocked(found)) throw notAFolder(name, syscall);
  if (found.rest.includes('..')) throw missing(name, syscall);
  if (found.wantsFolder && kind !== 'folder' && !found.end.node) {
    throw syscall === 'open'
      ? osError('EISDIR', 'only a folder can have this name', syscall, name)
      : notAFolder(name, syscall);
  }
}

function checkNamed({ spelling, rest }: Found, name: string, syscall: string): void {
  if (/^\.\.?$/.test(rest.at(-1) ?? spelling)) throw osError('EINVAL', 'the path must end in a name', syscall, name);
}

export class Draft {
  readonly tree: Tree;
  readonly #around: Surroundings;
  readonly #spool: Spool;
  #newFolderMode: number | undefined;

  constructor(around: Surroundings, signal: () => AbortSignal) {
    this.tree = new Tree(around);
    this.#around = around;
    this.#spool = new Spool(around.temp, signal);
  }

  *read(name: string): Task<Buffer | undefined> {
    const node = this.#observe(yield* this.#find(name, true));
    if (!node) return undefined;
    checkRegular(name, asking(node.kind));
    const segments = [...(node.content ?? [])];
    if (node.origin === undefined || (node.content && !node.isAppend))
      return yield* throttled(readSegments(name, segments));
    const bytes = yield* throttled(readFile(this.tree.pathOf(node)));
    if (bytes) node.seenDigest ??= sha256(bytes);
    return bytes && segments.length > 0
      ? Buffer.concat([bytes, yield* throttled(readSegments(name, segments))])
      : bytes;
  }

  *stat(name: string, follow: boolean): Task<EntryStats | undefined> {
    const node = this.#observe(yield* this.#find(name, follow || wantsFolder(name)));
    if (!node) return undefined;
    const { kind: type, target } = node;
    const size = type === 'file' ? sizeOf(this.#segmentsOf(node)) : 0;
    return { type, size, mode: yield* this.#modeOf(node), ...(target !== undefined && { target }), ...asking(type) };
  }

  *list(name: string): Task<string[]> {
    return (yield* this.tree.steady((visit) => this.#list(visit, name))).sort();
  }

  *write(name: string, content: Content, options: EditOptions, isAppend: boolean): Task<void> {
    let found = yield* this.#findFile(name);
    const last = isAppend ? found.end.node?.content?.at(-1) : undefined;
    const segment = yield* this.#spool.receive(content, options.encoding, last);
    // Only data that went to a temp file was waited for.
    if (segment.from === 'spool') found = yield* this.#findFile(name);
    const node = found.end.node ?? this.#put(found, newNode('file'));
    if (isAppend) {
      node.isAppend ??= !node.content;
      node.content ??= [];
      const grown = segment.from === 'spool' && last?.from === 'spool' && last.path === segment.path;
      if (grown && node.content.at(-1) !== last) return yield* this.write(name, content, options, true);
      node.content[node.content.length - Number(grown)] = segment;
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
    const segments = this.#segmentsOf(node);
    if (size === sizeOf(segments)) return;
    if (size > 0 && segments[0]?.from === 'file') node.seenStats ??= node.stats;
    Object.assign(node, { content: resized(segments, size), isAppend: false });
    yield* this.#edited(node, options);
  }

  *chmod(name: string, mode: number): Task<void> {
    const node = existing(yield* this.#find(name, true), name, 'chmod');
    if (node.kind !== 'folder') checkRegular(name, asking(node.kind));
    this.tree.checkMovable(node, name);
    if (node.origin === '') throw osError('EINVAL', "a transaction cannot change the root's own mode", 'chmod', name);
    node.mode = mode;
    yield* this.#edited(node, { checkAmbig: false });
  }

  *mkdir(name: string, mode: number | undefined): Task<void> {
    const found = yield* this.#find(name, true);
    if (found.end.node?.kind === 'folder') return;
    if (found.end.node && found.rest.length === 0) throw osError('EEXIST', 'file already exists', 'mkdir', name);
    checkPlace(found, 'folder', name, 'mkdir');
    this.#put(found, newNode('folder', { mode }));
  }

  *symlink(target: string, name: string): Task<void> {
    const found = yield* this.#find(name, false);
    if (found.end.node && found.rest.length === 0) throw osError('EEXIST', 'file already exists', 'symlink', name);
    checkPlace(found, 'symlink', name, 'symlink');
    this.#put(found, newNode('symlink', { target }));
  }

  *remove(name: string, recursive: boolean, options: EditOptions): Task<void> {
    const [found, isFull] = yield* this.tree.steady((visit) => this.#findWithFill(visit, name, !recursive));
    const { node } = found.end;
    if (node && found.rest.length === 0 && isBlocked(found)) throw notAFolder(name, 'unlink');
    if (!node || isBlocked(found)) return;
    checkNamed(found, name, 'unlink');
    this.tree.checkMovable(node, name);
    if (isFull) throw osError('EISDIR', 'the folder is not empty; pass `recursive: true`', 'unlink', name);
    node.checkAmbig ||= options.checkAmbig;
    node.entry = found.end.node = undefined;
    this.tree.version++;
  }

  *rename(from: string, to: string, options: EditOptions): Task<void> {
    const [source, target, isFull] = yield* this.tree.steady((visit) => this.#findBoth(visit, from, to));
    const node = existing(source, from, 'rename');
    checkNamed(source, from, 'rename');
    checkNamed(target, to, 'rename');
    checkPlace(target, node.kind, to, 'rename');
    const old = target.end.node;
    if (old !== node && target.trail.includes(source.end)) {
      throw osError('EINVAL', 'a folder cannot be moved into itself', 'rename', to);
    }
    if (old && old !== node) {
      if (old.kind !== 'folder' && node.kind === 'folder') throw notAFolder(to, 'rename');
      if (old.kind === 'folder' && node.kind !== 'folder') throw osError('EISDIR', 'a folder is there', 'rename', to);
      if (isFull) throw osError('ENOTEMPTY', 'directory not empty', 'rename', to);
      this.tree.checkMovable(old, to);
    }
    this.tree.checkMovable(node, from);
    if (old) old.entry = undefined;
    source.end.node = undefined;
    this.#put(target, node);
    yield* this.#edited(node, options);
  }

  #find(name: string, follow: boolean): Task<Found> {
    return this.tree.steady((visit) => this.tree.find(visit, name, follow));
  }

  *#findFile(name: string): Task<Found> {
    const found = yield* this.#find(name, true);
    checkPlace(found, 'file', name, 'open');
    if (found.end.node) checkRegular(name, asking(found.end.node.kind));
    return found;
  }

  /** With `mustList`, also gives whether a folder with something in it is there. */
  *#findWithFill(visit: Visit, name: string, mustList: boolean): Task<[Found, boolean]> {
    const found = yield* this.tree.find(visit, name, false);
    const { node } = found.end;
    return [found, mustList && node?.kind === 'folder' && (yield* this.tree.list(visit, node)).length > 0];
  }

  *#findBoth(visit: Visit, from: string, to: string): Task<[Found, Found, boolean]> {
    const source = yield* this.tree.find(visit, from, false);
    return [source, ...(yield* this.#findWithFill(visit, to, source.end.node?.kind === 'folder'))];
  }

  *#list(visit: Visit, name: string): Task<string[]> {
    const { node } = (yield* this.tree.find(visit, name, true)).end;
    if (node && node.kind !== 'folder') throw notAFolder(name, 'scandir');
    return node ? yield* this.tree.list(visit, node) : [];
  }

  /** The body may act on finding nothing, so the commit must not replace what turns up there. */
  #observe(found: Found): Node | undefined {
    if (!found.end.node && !found.end.original) found.end.wasSeenEmpty = true;
    return nodeAt(found);
  }

  /** Puts `node` where `found` ends, and makes the folders that are missing on the way. */
  #put({ end, rest, spelling }: Found, node: Node): Node {
    this.tree.version++;
    let entry = end;
    entry.name = spelling;
    for (const part of rest.filter((each) => each !== '.')) {
      entry.node = newNode('folder', { entry });
      entry = this.tree.addEntry(entry.node, part);
    }
    node.entry = entry;
    entry.node = node;
    return node;
  }

  #segmentsOf(node: Node): Segment[] {
    const { origin, stats, content = [] } = node;
    const keepsAll = origin !== undefined && stats && (!node.content || node.isAppend);
    return keepsAll ? [fromFile(origin, this.tree.pathOf(node), stats.size), ...content] : content;
  }

  *#modeOf({ mode, stats, kind, origin }: Node): Task<number> {
    const known = origin === '' ? yield* call('statExact', this.#around.root) : stats;
    if (mode !== undefined || known) return mode ?? modeOf(known as NonNullable<typeof known>);
    if (kind === 'symlink') return 0o777;
    if (this.#newFolderMode === undefined) {
      // Node can read the umask only by setting it, which would race with files that are being made.
      const temp = this.#around.temp();
      yield* call('mkdir', temp);
      this.#newFolderMode = (yield* withCleanUp(call('lstat', temp), () => call('rmdir', temp)))?.mode ?? 0o755;
    }
    return this.#newFolderMode & (kind === 'folder' ? 0o2777 : 0o666);
  }

  /** Finds out whether the file would come out as it is on disk, for then it is left alone. */
  *#edited(node: Node, { checkAmbig }: EditOptions): Task<void> {
    node.checkAmbig ||= checkAmbig;
    node.sameAs = undefined;
    const { content } = node;
    const old = node.origin === undefined ? node.entry?.original : node;
    if (!content || (old === node && node.isAppend) || old?.kind !== 'file' || !old.stats) return;
    const size = sizeOf(content);
    if (size !== Number(old.stats.size)) return;
    const path = this.tree.pathOf(old);
    const digest = yield* digestSegments(content);
    if ((old.seenDigest ?? knownVersion(path, old.stats)?.digest ?? digest) !== digest) return;
    if (old !== node && (yield* this.#modeOf(node)) !== modeOf(old.stats)) return;
    const isSame = (yield* throttled(digestAt(path, size))) === digest;
    if (isSame && node.content === content && sizeOf(content) === size) node.sameAs = old;
  }
}
