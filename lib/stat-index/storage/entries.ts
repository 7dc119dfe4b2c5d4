// The entries of an index. They stay packed as in the file, so that opening makes no object for any of them.

import { isCovered, lastPartOf, nameIn, parentOf } from '../../paths/names.js';
import {
  type FileKind,
  type HashName,
  needsRead,
  type PlacedStat,
  type SeenStat,
  sameStat,
} from '../../scan/content.js';
import type { StatVerdict } from '../../scan/walk.js';
import { FolderRows } from './folder-rows.js';
import {
  DATE,
  DIFFERS,
  emptyStat,
  type FileRecord,
  FLAGS,
  HASH,
  KIND_BITS,
  KINDS,
  META_AT,
  META_BYTES,
  RACY,
  readStat,
  rowBytes,
  SIZE,
  sameEntry,
  sameVersion,
  viewOf,
  writeStat,
} from './row.js';

/** Every name in a folder. It holds for as long as the folder has this stat, which was not racy. */
export interface RecordedFolder {
  stat: PlacedStat;
  readonly names: readonly string[];
}

const NOT_SEEN = 0;

export class Entries {
  readonly hash: HashName;
  /** No folder is empty. */
  readonly folders: Map<string, FolderRows> = new Map();
  readonly listings: Map<string, RecordedFolder> = new Map();
  /** The folders that scans had to list, and whose listing is worth remembering. */
  readonly listed: Map<string, { readonly real: string; readonly dev: number; readonly origin: number }> = new Map();
  /** Whether anything was set or deleted since this was last cleared. */
  changed = false;
  /** Paths whose record was replaced, dropped or accepted since then, though it may now be what it was. */
  readonly redone: Set<string> = new Set();
  /** Called when a path's record is replaced, dropped or accepted. */
  onRecord: ((path: string) => void) | undefined;
  readonly #width: number;
  #rows: Buffer;
  #view: DataView;
  #end: number;
  #isBorrowed = true;
  readonly #stat = emptyStat();
  readonly #free: number[] = [];
  /** For each row, 1 more than the device on which this process has seen it. A remount renumbers it, so it is not stored. */
  #devices: Float64Array;
  readonly #loadedMeta: Buffer;
  /** By row. A row that has none here may point into `#loadedMeta`. */
  readonly #newMeta = new Map<number, Buffer>();

  /** The caller must put the names of `rows` in `folders`. The bytes are copied before any is changed. */
  constructor(hash: HashName, rows: Buffer = Buffer.alloc(0), meta: Buffer = Buffer.alloc(0)) {
    this.hash = hash;
    this.#width = rowBytes(hash);
    this.#rows = rows;
    this.#view = viewOf(rows);
    this.#end = rows.length;
    this.#devices = new Float64Array(rows.length / this.#width);
    this.#loadedMeta = meta;
  }

  get count(): number {
    return this.#end / this.#width - this.#free.length;
  }

  /** A set of rows that costs one byte for each. */
  newRowSet(): { add(row: number): void; has(row: number): boolean } {
    const marks = new Uint8Array(this.#end / this.#width);
    return {
      add: (row) => {
        marks[row / this.#width] = 1;
      },
      has: (row) => marks[row / this.#width] === 1,
    };
  }

  rowOf(path: string): number | undefined {
    return this.folders.get(parentOf(path))?.rowOf(lastPartOf(path));
  }

  judge(row: number | undefined, stat: Omit<SeenStat, 'mode'>): StatVerdict {
    if (row === undefined) return 'added';
    const flags = this.#view.getUint8(row + FLAGS);
    const known = this.#statAt(row);
    if (KINDS[flags & KIND_BITS] !== stat.kind || known.size !== stat.size) return 'modified';
    if (!needsRead(stat)) return 'clean';
    if (flags & RACY || !sameStat(known, stat)) return 'unknown';
    this.#devices[row / this.#width] = stat.dev + 1;
    return flags & DIFFERS ? 'modified' : 'clean';
  }

  get(path: string): FileRecord | undefined {
    const row = this.rowOf(path);
    if (row === undefined) return undefined;
    const flags = this.#view.getUint8(row + FLAGS);
    const { size, ctimeMs, mtimeMs, ino, dev, origin } = this.#statAt(row);
    return {
      size,
      ctimeMs,
      mtimeMs,
      ino,
      dev,
      origin,
      kind: KINDS[flags & KIND_BITS] as FileKind,
      hash: this.#rows.toString('hex', row + HASH, row + this.#width),
      racy: (flags & RACY) !== 0,
      differs: (flags & DIFFERS) !== 0,
      date: this.#view.getFloat64(row + DATE, true),
      meta: this.metaAt(row),
    };
  }

  /** Makes room for `count` more entries in one step, which needs far less memory than growing does. */
  reserve(count: number): void {
    const size = this.#end + count * this.#width;
    if (size > this.#rows.length) this.#reallocate(Math.max(size, Math.ceil(1.5 * this.#end)));
  }

  /** Records a version. Unless it brings meta of its own, it keeps that of the same version, and drops any other's. */
  record(path: string, entry: FileRecord): void {
    const old = this.get(path);
    const isSame = sameVersion(entry, old);
    if (old && !isSame) this.redone.add(path);
    this.set(path, isSame && !entry.meta ? { ...entry, meta: old?.meta } : entry);
    this.onRecord?.(path);
  }

  set(path: string, entry: FileRecord): void {
    if (sameEntry(entry, this.get(path))) return;
    const row = this.rowOf(path) ?? this.#addRow(path);
    if (this.#isBorrowed) this.#reallocate(this.#end);
    const view = this.#view;
    writeStat(view, row, entry);
    view.setFloat64(row + DATE, entry.date, true);
    view.setUint32(row + META_BYTES, 0, true);
    view.setUint8(row + FLAGS, KINDS.indexOf(entry.kind) | (entry.racy ? RACY : 0) | (entry.differs ? DIFFERS : 0));
    this.#rows.write(entry.hash, row + HASH, 'hex');
    this.#devices[row / this.#width] = entry.dev === undefined ? NOT_SEEN : entry.dev + 1;
    if (entry.meta) this.#newMeta.set(row, entry.meta);
    else this.#newMeta.delete(row);
    this.changed = true;
  }

  delete(path: string): void {
    const rows = this.folders.get(parentOf(path));
    const row = rows?.rowOf(lastPartOf(path));
    if (!rows || row === undefined) return;
    rows.set(lastPartOf(path), undefined);
    if (rows.size === 0) this.folders.delete(parentOf(path));
    this.#free.push(row);
    this.#newMeta.delete(row);
    this.redone.add(path);
    this.changed = true;
    this.onRecord?.(path);
  }

  /** The recorded paths: all, or those that `scope` names or holds. In no order. */
  *paths(scope?: ReadonlySet<string>): Iterable<string> {
    for (const path of scope ?? []) if (this.rowOf(path) !== undefined) yield path;
    for (const [folder, rows] of this.folders) {
      if (!scope || isCovered(folder, scope)) for (const name of rows.names()) yield nameIn(folder, name);
    }
  }

  metaAt(row: number): Buffer | undefined {
    const bytes = this.#view.getUint32(row + META_BYTES, true);
    const start = this.#view.getUint32(row + META_AT, true);
    return bytes === 0 ? this.#newMeta.get(row) : this.#loadedMeta.subarray(start, start + bytes);
  }

  copyRow(row: number, target: Buffer, at: number): void {
    this.#rows.copy(target, at, row, row + this.#width);
  }

  /** Whether a row that came from a file is one that could have been written. */
  isValid(row: number): boolean {
    const view = this.#view;
    const flags = view.getUint8(row + FLAGS);
    const size = view.getFloat64(row + SIZE, true);
    const metaEnd = view.getUint32(row + META_AT, true) + view.getUint32(row + META_BYTES, true);
    const hasValidFlags = flags <= (KIND_BITS | RACY | DIFFERS) && (flags & KIND_BITS) < KINDS.length;
    return hasValidFlags && Number.isInteger(size) && size >= 0 && metaEnd <= this.#loadedMeta.length;
  }

  /** The object is used again by the next call. */
  #statAt(row: number): PlacedStat {
    const seen = this.#devices[row / this.#width] as number;
    this.#stat.dev = seen === NOT_SEEN ? undefined : seen - 1;
    return readStat(this.#view, row, this.#stat);
  }

  #addRow(path: string): number {
    const row = this.#free.pop() ?? this.#extend();
    const folder = parentOf(path);
    const rows = this.folders.get(folder) ?? new FolderRows([], 0, this.#width);
    rows.set(lastPartOf(path), row);
    this.folders.set(folder, rows);
    return row;
  }

  #extend(): number {
    this.reserve(1);
    this.#end += this.#width;
    return this.#end - this.#width;
  }

  #reallocate(size: number): void {
    const rows = Buffer.alloc(size);
    this.#rows.copy(rows);
    this.#rows = rows;
    this.#view = viewOf(rows);
    const devices = new Float64Array(Math.floor(size / this.#width));
    devices.set(this.#devices);
    this.#devices = devices;
    this.#isBorrowed = false;
  }
}
