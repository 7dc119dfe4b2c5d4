// File descriptors. A write goes straight to the draft, so one that is left open loses nothing, and none holds a real one.
import { modeOfNode, sizeOfNode } from '../../draft/nodes.js';
import type { DraftNode } from '../../draft/overlay.js';
import { call } from '../../io/call.js';
import { READ, readInto, readToEnd, withFile } from '../../io/files.js';
import { type OpenFlags, parseFlag } from '../../io/fs-options.js';
import { flags, host } from '../../io/system.js';
import { pathOf } from '../../paths/names.js';
import type { Task } from '../../tasks/task.js';
import { modeArgument, pathText, wrongType } from './arguments.js';
import { failure } from './failures.js';
import { currentName, existing, type Item, type Mount } from './mount.js';

/** Far from real descriptors and never reused, so that one which is given to the wrong `fs` fails. */
let lastDescriptor = 2 ** 30;

export function* readWhole({ draft }: Mount, { node, path, kind }: Item): Task<Buffer> {
  if (kind === 'folder') throw failure('EISDIR', 'read');
  if (!node) return yield* withFile(path, READ, (fd) => readOpen(fd, path));
  if (kind !== 'file') throw failure('ENOTSUP');
  const bytes = yield* draft.files.read(node, path);
  if (!bytes) throw failure('ENOENT');
  return bytes;
}

function* readOpen(fd: number, path: string): Task<Buffer> {
  return yield* readToEnd(fd, path, (yield* call('fstat', fd)).size);
}

/** Makes the checks of `open` for a change. Gives the draft's name, and the options that create a missing file. */
export function* prepareChange(
  mount: Mount,
  path: unknown,
  how: OpenFlags,
  wantedMode: unknown,
): Task<{ name: string; item?: Item; options: { mode?: number; isExclusive: boolean; needsFolder: true } }> {
  const isExclusive = how.isExclusive && how.creates;
  const mode = yield* mount.creationMode(modeArgument(wantedMode ?? 0o666), 'file');
  const isFolderName = how.creates && pathText(path).endsWith('/');
  const found = yield* isFolderName ? mount.findLast(path) : mount.find(path, !isExclusive);
  if (pathText(path) === '') existing(found);
  const [name, { item, obstacle }] = [mount.nameToChange(found, path), found];
  if (obstacle || !how.creates) existing(found);
  if (isFolderName) throw failure('EISDIR');
  if (item && isExclusive) throw failure('EEXIST');
  if (item?.kind === 'folder') throw failure('EISDIR');
  if (item?.kind === 'other') throw failure('ENOTSUP');
  // The commit could replace a read-only file all the same.
  if (item?.node && host.user()?.uid !== 0 && !((yield* modeOfNode(mount.draft.base, item.node)) & 0o222))
    throw failure('EACCES');
  return { name, item, options: { mode: item ? undefined : mode, isExclusive, needsFolder: true } };
}

export class OpenFile {
  readonly how: OpenFlags;
  /** Where it was opened. */
  readonly path: string;
  readonly #mount: Mount;
  #item: Item;
  #layings: number;
  #position = 0;

  constructor(mount: Mount, item: Item, how: OpenFlags) {
    this.how = how;
    this.path = item.path;
    this.#mount = mount;
    this.#item = item;
    this.#layings = mount.draft.overlay.layings;
  }

  /** It stays the same file through renames and removal. After other programs have run, it is found by its name. */
  *item(): Task<Item> {
    const { draft, root } = this.#mount;
    const { node, path } = this.#item;
    if (!node) return yield* this.#mount.get(path, false);
    if (this.#layings === draft.overlay.layings) return this.#item;
    const name = currentName(node);
    const item = name === undefined ? undefined : (yield* this.#mount.find(pathOf(root, name), false)).item;
    if (item?.kind !== node.kind || !item.node) throw failure('ESTALE');
    item.node.checkAmbig ||= node.checkAmbig;
    [this.#item, this.#layings] = [item, draft.overlay.layings];
    return item;
  }

  /** Without `position`, it goes on from the last read or write. */
  *read(into: Uint8Array, position: number | undefined): Task<number> {
    if (into.length === 0) return 0;
    if (!this.how.reads) throw failure('EBADF');
    const start = position ?? this.#position;
    // Taken before the wait, so that reads side by side get different bytes.
    const taken = position === undefined ? into.length : 0;
    this.#position += taken;
    let count = 0;
    try {
      const bytes = yield* this.#readPart(start, into.length);
      into.set(bytes);
      count = bytes.length;
      return count;
    } finally {
      if (taken) this.#position -= taken - count;
    }
  }

  *readRest(): Task<Buffer> {
    if (!this.how.reads) throw failure('EBADF', 'read');
    const rest = (yield* readWhole(this.#mount, yield* this.item())).subarray(this.#position);
    this.#position += rest.length;
    return rest;
  }

  *write(bytes: Uint8Array, position?: number): Task<void> {
    if (!this.how.writes) throw failure('EBADF');
    const node = (yield* this.item()).node as DraftNode;
    if (bytes.length === 0) return;
    const { files } = this.#mount.draft;
    const segment = yield* files.receive(bytes, {}, node.content?.at(-1));
    const start = this.how.appends ? sizeOfNode(node) : (position ?? this.#position);
    files.overwrite(node, segment, start);
    if (position === undefined) this.#position = start + bytes.length;
  }

  *truncate(size: number): Task<void> {
    if (!this.how.writes) throw failure('EINVAL');
    this.#mount.draft.files.resize((yield* this.item()).node as DraftNode, size);
  }

  /** Only now is the file compared with what it was, since that reads all of it. */
  *close(): Task<void> {
    const { node } = this.#item;
    if (node && this.how.writes && this.#layings === this.#mount.draft.overlay.layings)
      yield* this.#mount.draft.files.compare(node);
  }

  *#readPart(start: number, length: number): Task<Buffer> {
    const { node, path, kind } = this.#item.node ? yield* this.item() : this.#item;
    if (kind === 'folder') throw failure('EISDIR');
    if (node) return yield* this.#mount.draft.files.readPart(node, path, start, length);
    return yield* withFile(path, READ, (fd) => readInto(fd, Buffer.allocUnsafe(length), start));
  }
}

export function* openFile(
  { mount, checkAmbig }: FsState,
  path: unknown,
  flag: unknown,
  mode?: unknown,
): Task<OpenFile> {
  const how = parseFlag(flag ?? 'r');
  const has = (bit = 0): boolean => typeof flag === 'number' && (flag & bit) !== 0;
  if (has(flags.O_NOFOLLOW) && (yield* mount.find(path, false)).item?.kind === 'symlink') throw failure('ELOOP');
  if (how.writes || how.creates || how.truncates) {
    const { name, item, options } = yield* prepareChange(mount, path, how, mode);
    // An append of nothing makes a missing file, and spares one that another call has made meanwhile.
    if (!item || how.truncates) yield* mount.draft.write(name, Buffer.alloc(0), options, !how.truncates);
  }
  const item = yield* mount.get(path, true);
  if (item.node && how.writes) item.node.checkAmbig ||= checkAmbig;
  if (has(flags.O_DIRECTORY) && item.kind !== 'folder') throw failure('ENOTDIR');
  if (item.node && item.kind === 'other') throw failure('ENOTSUP');
  return new OpenFile(mount, item, how);
}

/** The number of a descriptor or of a `FileHandle`. */
export function descriptorOf(given: unknown): number | undefined {
  const fd = typeof given === 'object' ? (given as { fd?: unknown } | null)?.fd : given;
  return typeof fd === 'number' ? fd : undefined;
}

export class Descriptors {
  readonly files: Map<number | undefined, OpenFile> = new Map();

  add(file: OpenFile): number {
    this.files.set(++lastDescriptor, file);
    return lastDescriptor;
  }

  get(given: unknown, syscall?: string): OpenFile {
    const fd = descriptorOf(given);
    if (fd === undefined) throw wrongType('fd', 'a number');
    const file = this.files.get(fd);
    if (!file) throw failure('EBADF', syscall);
    return file;
  }
}

/** What every operation works on. */
export interface FsState {
  readonly mount: Mount;
  readonly descriptors: Descriptors;
  /** Aborts with `own`, and when the transaction has failed. */
  signalWith(own: AbortSignal | undefined): AbortSignal;
  /** The store's default. */
  readonly checkAmbig: boolean;
}
