// The listing: what the last scans found in the tree, and where the content of each file is kept.
//
// On disk it is a chain of files, of which each holds the rows that differ from those before it. A file is named by its
// hash, and never changes. The journal names the newest.
import { tolerate } from '../../io/call.js';
import { readFile } from '../../io/files.js';
import { sha256 } from '../../io/hash.js';
import { child } from '../../io/paths.js';
import { lastPartOf, nameIn, parentOf } from '../../paths/names.js';
import type { Task } from '../../tasks/task.js';
import { parseFields, UNREADABLE } from '../journal/lines.js';
import type { StateFolder } from '../journal/state-folder.js';

/** One name. Of one that is `ignored`, only that it exists is known. */
export interface Row {
  readonly kind: 'file' | 'folder' | 'symlink' | 'ignored';
  /** The permission bits. */
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
  readonly size: number;
  readonly ctimeMs: number;
  readonly mtimeMs: number;
  readonly ino: number;
  /** With `ino`, it tells an entry that has moved from a new one. Where no birth time is kept, it is the mtime. */
  readonly bornMs: number;
  /** The stat does not vouch for the content or, for a folder, for its list of names. */
  isRacy: boolean;
  /** A file's SHA-256, or a symlink's target. */
  readonly content: string;
  /** The pack that holds a file's bytes, and where in it they begin. */
  readonly pack: string;
  readonly offset: number;
  /** The last scan that has found it. It is not stored. */
  foundBy?: object;
}

/** By name: the new row, or `undefined` for one that is gone. */
export type Updates = Map<string, Row | undefined>;

/** The size and mtime that a pack was written with. */
export type PackStamp = readonly [size: number, mtimeMs: number];

type StoredRow = readonly [name: string, ...values: unknown[]];

interface ListingFile {
  readonly previous?: string;
  /** Those that are new. `null` stands for one that is no longer used. */
  readonly packs: Record<string, PackStamp | null>;
  readonly rows: readonly StoredRow[];
}

export const IGNORED: Row = rowFrom(['', 'ignored', 0, 0, 0, 0, 0, 0, 0, 0, true, '', '', 0]);

function rowFrom(stored: StoredRow): Row {
  const [, kind, mode, uid, gid, size, ctimeMs, mtimeMs, ino, bornMs, isRacy, content, pack, offset] = stored;
  const foundBy = undefined;
  return { kind, mode, uid, gid, size, ctimeMs, mtimeMs, ino, bornMs, isRacy, content, pack, offset, foundBy } as Row;
}

function storedFrom(name: string, row: Row | undefined): StoredRow {
  if (!row) return [name];
  const { kind, mode, uid, gid, size, ctimeMs, mtimeMs, ino, bornMs, isRacy, content, pack, offset } = row;
  return [name, kind, mode, uid, gid, size, ctimeMs, mtimeMs, ino, bornMs, isRacy, content, pack, offset];
}

const nameFor = (bytes: Buffer): string => `${sha256(bytes).slice(0, 32)}.list`;

/** A file of the chain that has yet to be written. */
export interface ChainLink {
  readonly name: string;
  readonly bytes: Buffer;
  readonly updates: Updates;
  readonly file: Omit<ListingFile, 'rows'>;
}

const NO_ROWS: ReadonlyMap<string, Row> = new Map();

export class Listing {
  /** The names of its files, oldest first. */
  readonly chain: string[] = [];
  readonly packs: Map<string, PackStamp> = new Map();
  readonly #folders = new Map<string, Map<string, Row>>();
  /** By hash. It is filled when it is first needed. */
  #byContent: Map<string, Row> | undefined;

  /** Gives nothing if a file of the chain is missing or has been altered. */
  static *read(state: StateFolder, newest: string): Task<Listing | undefined> {
    const files: (readonly [string, ListingFile])[] = [];
    for (let name: string | undefined = newest; name !== undefined; name = files[0]?.[1].previous) {
      const bytes: Buffer | undefined = yield* tolerate(UNREADABLE, readFile(child(state.content, name)));
      if (!bytes || nameFor(bytes) !== name) return undefined;
      files.unshift([name, parseFields(bytes.toString()) as unknown as ListingFile]);
    }
    const listing = new Listing();
    for (const [name, { packs, rows }] of files) {
      for (const row of rows) listing.#set(row[0], row.length > 1 ? rowFrom(row) : undefined);
      listing.chain.push(name);
      listing.#setPacks(packs);
    }
    return listing;
  }

  get newest(): string | undefined {
    return this.chain.at(-1);
  }

  /** How many rows it has. */
  get size(): number {
    return [...this.#folders.values()].reduce((sum, rows) => sum + rows.size, 0);
  }

  get(name: string): Row | undefined {
    return this.#folders.get(parentOf(name))?.get(lastPartOf(name));
  }

  /** A row that has had this content. Its bytes are still there for as long as its pack is. */
  withContent(content: string): Row | undefined {
    if (!this.#byContent) {
      const all = new Map<string, Row>();
      this.visitAll((row) => row.pack !== '' && all.set(row.content, row));
      this.#byContent = all;
    }
    return this.#byContent.get(content);
  }

  rowsIn(folder: string): ReadonlyMap<string, Row> {
    return this.#folders.get(folder) ?? NO_ROWS;
  }

  /** Visits all that is below `folder`, each folder before what it holds. */
  visitAll(visit: (row: Row, folder: string, last: string) => void, folder = ''): void {
    for (const [last, row] of this.rowsIn(folder)) {
      visit(row, folder, last);
      if (row.kind === 'folder') this.visitAll(visit, nameIn(folder, last));
    }
  }

  /** The file that would add `updates`. One that `isWhole` begins a new chain. */
  next(updates: Updates, packs: ListingFile['packs'], isWhole: boolean): ChainLink {
    const rows: StoredRow[] = [];
    if (isWhole) this.visitAll((row, folder, last) => rows.push(storedFrom(nameIn(folder, last), row)));
    for (const [name, row] of updates) rows.push(storedFrom(name, row));
    const file = isWhole
      ? { packs: { ...Object.fromEntries(this.packs), ...packs } }
      : { previous: this.newest, packs };
    const bytes = Buffer.from(JSON.stringify({ ...file, rows }));
    return { name: nameFor(bytes), bytes, updates, file };
  }

  /** Once the journal names it. */
  add({ name, updates, file }: ChainLink): void {
    if (file.previous === undefined) [this.chain.length, this.#byContent] = [0, undefined];
    for (const [each, row] of updates) this.#set(each, row);
    this.chain.push(name);
    this.#setPacks(file.packs);
  }

  #setPacks(packs: ListingFile['packs']): void {
    for (const [name, stamp] of Object.entries(packs)) {
      if (stamp) this.packs.set(name, stamp);
      else this.packs.delete(name);
    }
  }

  #set(name: string, row: Row | undefined): void {
    const folder = parentOf(name);
    if (row?.pack) this.#byContent?.set(row.content, row);
    // Rows may have been added below a folder that had just gone.
    if (this.#folders.has(name) && (row?.kind !== 'folder' || this.get(name)?.kind !== 'folder')) this.#empty(name);
    if (!row) this.#folders.get(folder)?.delete(lastPartOf(name));
    else if (!this.#folders.get(folder)?.set(lastPartOf(name), row))
      this.#folders.set(folder, new Map([[lastPartOf(name), row]]));
  }

  #empty(folder: string): void {
    for (const [last, { kind }] of this.rowsIn(folder)) if (kind === 'folder') this.#empty(nameIn(folder, last));
    this.#folders.delete(folder);
  }
}
