// Packs: files that hold the content of others, end to end and with nothing between. The listing says what is where.
//
// Small files share a pack, so that they cost one write and one sync. A large one has its own, which is a clone where
// the filesystem can make one. A pack never changes, and is as private as the files in it.
import type { Attributes } from '../../atomic/attributes.js';
import { digestSegments, pumpSegments, type Segment } from '../../draft/content.js';
import { hasCode } from '../../errors/errors.js';
import { call } from '../../io/call.js';
import { removeFile, withFile } from '../../io/files.js';
import { createHash, randomId } from '../../io/hash.js';
import { child } from '../../io/paths.js';
import { attempt, type Task } from '../../tasks/task.js';
import { contentOf, type Fill, type Finish, finishFile, stage } from '../../vfs/stage.js';
import { stageLike } from '../apply/transfer.js';
import type { Workspace } from '../apply/workspace.js';
import { fromFile } from '../disk-base.js';
import type { StateFolder } from '../journal/state-folder.js';
import { digestAt } from '../versions.js';
import type { Listing, PackStamp, Row } from './listing.js';

/** A larger file gets a pack of its own. */
export const LARGEST_SHARED: number = 4 * 2 ** 20;
const PACK_SIZE = 16 * 2 ** 20;

/** What a row says of its bytes. */
export type Packed = Pick<Row, 'content' | 'size' | 'pack' | 'offset'>;

/** Who may read a file, as part of a pack's name. `mode` has only the bits that the file's folders let count. */
export function readersOf(mode: number, uid: number, gid: number): string {
  if ((mode & 0o044) === 0o044) return 'all';
  return mode & 0o040 ? `${uid}-${gid}` : `${uid}`;
}

export const readersOfPack = (pack: string): string => pack.slice(pack.indexOf('.') + 1, pack.lastIndexOf('.'));

function attributesFor(readers: string): Attributes {
  if (readers === 'all') return { mode: 0o644 };
  const [uid, gid] = readers.split('-').map(Number);
  return { mode: gid === undefined ? 0o600 : 0o640, uid, gid };
}

export function bytesOf(state: StateFolder, name: string, { pack, offset, size }: Packed): Segment[] {
  return size === 0 ? [] : [fromFile(name, child(state.content, pack), offset + size, offset)];
}

/** Gives the hash of what `fill` wrote. The file gets the extended attributes of `model`, if the store keeps those. */
function* stageHashing(space: Workspace, path: string, fill: Fill, finish: Finish, model?: string): Task<string> {
  const hash = createHash();
  const hashing: Fill = (sink) =>
    fill((bytes) => {
      hash.update(bytes);
      return sink(bytes);
    });
  yield* stageLike(space, path, hashing, finish, model);
  return hash.digest('hex');
}

/** Clones a file, or else copies its first `size` bytes. Gives the hash of the copy. */
function* copyWhole(space: Workspace, from: string, to: string, size: number, finish: Finish): Task<string> {
  // A clone starts with the mode of its source, so one that must be more private is copied.
  const source = size > LARGEST_SHARED && !space.settings.xattrs ? yield* call('lstat', from) : undefined;
  const mayClone = source?.isFile() && (source.mode & 0o044 & ~(finish.attributes.mode ?? 0)) === 0;
  if (mayClone && (yield* attempt(call('clone', from, to))).ok) {
    yield* withFile(to, 'r', (fd) => finishFile(fd, { ...finish, path: to }));
    return (yield* digestAt(to, size)) as string;
  }
  return yield* stageHashing(space, to, contentOf(from, size), finish, from);
}

/** Makes a file of a row's bytes. Gives `false`, and leaves none, if they are missing or have been altered. */
export function* unpack(space: Workspace, row: Row, path: string, finish: Finish): Task<boolean> {
  const pack = child(space.state.content, row.pack);
  const copying = yield* attempt(
    row.pack.endsWith('.one')
      ? copyWhole(space, pack, path, row.size, finish)
      : stageHashing(space, path, (sink) => pumpSegments(bytesOf(space.state, path, row), sink), finish),
  );
  if (copying.ok && copying.value === row.content) return true;
  yield* removeFile(path);
  if (copying.ok || (yield* isUnreadable(space.state, row))) return false;
  throw copying.error;
}

function* isUnreadable(state: StateFolder, row: Row): Task<boolean> {
  const reading = yield* attempt(digestSegments(bytesOf(state, row.pack, row)));
  return !reading.ok && hasCode(reading.error, 'EXACTFS_CHANGED', 'EACCES');
}

interface OpenPack {
  readonly name: string;
  readonly parts: Uint8Array[];
  size: number;
}

/** Adds content. All that it has been given is synced once `finish` has ended, but for the folder's names. */
export class PackWriter {
  /** The packs that it has written, and that the listing has yet to be told of. */
  readonly made: Map<string, PackStamp> = new Map();
  /** Then every file needs a pack of its own, to carry its extended attributes. */
  readonly keepsXattrs: boolean;
  readonly #space: Workspace;
  readonly #listing: Listing;
  readonly #isIntact: (pack: string) => boolean;
  readonly #open = new Map<string, OpenPack>();
  /** By hash: what it has been given since `finish`. */
  readonly #added = new Map<string, Packed>();

  constructor(space: Workspace, listing: Listing, isIntact: (pack: string) => boolean) {
    this.keepsXattrs = space.settings.xattrs === true;
    this.#space = space;
    this.#listing = listing;
    this.#isIntact = isIntact;
  }

  /** Where this content is kept already, if it is, for the same readers. */
  find(content: string, readers: string): Packed | undefined {
    const listed = this.#listing.withContent(content);
    const found = this.#added.get(content) ?? (listed && this.#isIntact(listed.pack) ? listed : undefined);
    return found && readersOfPack(found.pack) === readers && !this.keepsXattrs ? found : undefined;
  }

  *add(bytes: Uint8Array, content: string, readers: string): Task<Packed> {
    const pack = this.#open.get(readers) ?? { name: `${randomId().slice(-12)}.${readers}.pack`, parts: [], size: 0 };
    const packed = { content, size: bytes.length, pack: pack.name, offset: pack.size };
    this.#added.set(content, packed);
    this.#open.set(readers, pack);
    pack.parts.push(bytes);
    pack.size += bytes.length;
    if (pack.size >= PACK_SIZE) yield* this.#write(readers);
    return packed;
  }

  /** Gives a file a pack of its own. */
  *addWhole(path: string, size: number, readers: string): Task<Packed> {
    const space = this.#space;
    const pack = `${randomId().slice(-12)}.${readers}.one`;
    const finish = { attributes: attributesFor(readers), fsync: space.syncsFiles };
    const content = yield* copyWhole(space, path, child(space.state.content, pack), size, finish);
    const packed = { content, size: yield* this.#stamp(pack), pack, offset: 0 };
    const same = this.find(content, readers);
    if (!same) this.#added.set(content, packed);
    return same ?? packed;
  }

  *finish(): Task<void> {
    this.#added.clear();
    for (const readers of [...this.#open.keys()]) yield* this.#write(readers);
  }

  *#write(readers: string): Task<void> {
    const { name, parts } = this.#open.get(readers) as OpenPack;
    this.#open.delete(readers);
    // A power cut must not keep the record that lets a program run, and lose what that program overwrites.
    const finish = { attributes: attributesFor(readers), fsync: this.#space.syncsFiles };
    yield* stage(child(this.#space.state.content, name), (sink) => sink(Buffer.concat(parts)), finish);
    yield* this.#stamp(name);
  }

  /** Gives its size. */
  *#stamp(pack: string): Task<number> {
    const { size = 0, mtimeMs = 0 } = (yield* call('lstat', child(this.#space.state.content, pack))) ?? {};
    this.made.set(pack, [size, mtimeMs]);
    return size;
  }
}
