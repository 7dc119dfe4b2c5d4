// One state of a store in a bucket, as the base of a draft.
import type { Base, BaseEntry, BaseStats, PumpOptions } from '../../draft/base.js';
import { digestSegments, inMemory, readSegments, type Segment } from '../../draft/content.js';
import { ExactFsError } from '../../errors/errors.js';
import { sha256 } from '../../io/hash.js';
import { outsideRoot } from '../../paths/inside.js';
import { lastPartOf, parentOf } from '../../paths/names.js';
import type { Reenter } from '../../paths/walk.js';
import type { Content } from '../../tasks/data.js';
import { immediately, settle, type Task } from '../../tasks/task.js';
import { keepingLast, segmentOf, sizeOfContent } from './changes/pieces.js';
import { entryKey, folderIdOf, type ObjectRef, ROOT, type StoredEntry } from './stored/format.js';
import type { StateReader } from './stored/state-reader.js';

/** A bucket has no umask. */
export const FOLDER_MODE = 0o755;
export const FILE_MODE = 0o644;

const TYPE_BITS = { file: 0o100000, folder: 0o040000, symlink: 0o120000 };

export type Spool = (content: Content, options: PumpOptions) => Task<Segment>;

/** An entry, and where it is stored. */
export interface KeyedEntry {
  readonly key: string;
  readonly entry: StoredEntry;
}

/** A base that has to wait for its bucket cannot serve one. */
export function refuseSync(): never {
  throw new ExactFsError('EXACTFS_UNSUPPORTED', 'a Sync call needs a store on a local disk; use the async form');
}

const numberFor = (text: string): bigint => BigInt(`0x${sha256(text).slice(0, 10)}`);

/** No times are stored, so they are made from the content. */
function statsOf({ key, entry }: KeyedEntry): BaseStats {
  const time = numberFor(JSON.stringify(entry)) * 1_000_000n;
  const size =
    entry.kind === 'file' ? sizeOfContent(entry) : entry.kind === 'symlink' ? Buffer.byteLength(entry.target) : 0;
  const mode = TYPE_BITS[entry.kind] | (entry.kind === 'symlink' ? 0o777 : entry.mode);
  return { size: BigInt(size), mode: BigInt(mode), ino: numberFor(key), nlink: 1n, mtimeNs: time, ctimeNs: time };
}

export class ManifestBase implements Base {
  /** Nothing is kept under this name. It is set aside so that any tree fits a `FileStore` too. */
  readonly reserved: readonly string[] = ['.exactfs'];
  /** By name. The state does not change, or only where nothing has been found. */
  readonly #found = new Map<string, KeyedEntry | undefined>([
    ['', { key: '', entry: { kind: 'folder', mode: FOLDER_MODE, id: ROOT } }],
  ]);

  readonly #readPiece = keepingLast((piece) => this.reader.chunk(piece as ObjectRef));

  /** Without `spooling` it can only be read. */
  constructor(
    readonly reader: StateReader,
    private readonly spooling?: Spool,
  ) {}

  readonly reenter: Reenter = (_start, _parts, name) => {
    throw outsideRoot(name, 'leaves the store through a symlink');
  };

  /** What `lookUp` has found at `name`. */
  foundAt(name: string): KeyedEntry {
    return this.#found.get(name) as KeyedEntry;
  }

  *lookUp(origin: string): Task<BaseEntry | undefined> {
    const found = yield* this.#find(origin);
    if (!found) return undefined;
    const { entry } = found;
    return { origin, kind: entry.kind, stats: statsOf(found), target: 'target' in entry ? entry.target : undefined };
  }

  *list(folder: string): Task<string[]> {
    const id = folderIdOf((yield* this.#find(folder))?.entry);
    const names = id === undefined ? [] : yield* settle(this.reader.names(id));
    return id === ROOT ? names.filter((name) => !this.reserved.includes(name)) : names;
  }

  areOneName(): Task<boolean> {
    return immediately(() => false);
  }

  *read(name: string): Task<Buffer | undefined> {
    const found = yield* this.#find(name);
    return found?.entry.kind === 'file' ? yield* readSegments(name, [this.segment(name)]) : undefined;
  }

  segment(name: string): Segment {
    const entry = this.#found.get(name)?.entry;
    if (entry?.kind !== 'file') return inMemory(Buffer.alloc(0));
    return segmentOf(entry, this.#readPiece);
  }

  *holds(name: string, _stats: BaseStats, digest: string): Task<boolean> {
    return (yield* digestSegments([this.segment(name)])) === digest;
  }

  spool(content: Content, options: PumpOptions): Task<Segment> {
    return (this.spooling as Spool)(content, options);
  }

  newFolderMode(): Task<number> {
    return immediately(() => FOLDER_MODE);
  }

  *#find(name: string): Task<KeyedEntry | undefined> {
    if (this.#found.has(name)) return this.#found.get(name);
    const folderId = folderIdOf((yield* this.#find(parentOf(name)))?.entry);
    if (folderId === undefined) return undefined;
    const key = entryKey(folderId, lastPartOf(name));
    const entry = yield* settle(this.reader.entry(key));
    this.#found.set(name, entry && { key, entry });
    return this.#found.get(name);
  }
}
