// One entry, and the row of bytes that holds it, in memory as in the file. docs/internals/stat-index.md has the layout.
import { type FileKind, type HashName, type PlacedStat, type SeenFile, sameStat } from '../../scan/content.js';

/** A recorded version (`kind`, `size`, `hash`), and the stat that the file had when it was last read. */
export interface FileRecord extends PlacedStat {
  readonly kind: FileKind;
  readonly hash: string;
  /** The file may have changed since that read and kept its stat. */
  readonly racy: boolean;
  /** That read found other content than the recorded. */
  readonly differs: boolean;
  /** The file's ctime when this version was recorded, or 0 if that is not known. */
  readonly date: number;
  /** JSON that belongs to this version. */
  readonly meta?: Buffer;
}

export const KINDS: readonly FileKind[] = ['file', 'executable', 'symlink'];
export const HASH_BYTES = { sha256: 32, git: 20 } as const;

// Offsets in a row. A folder's listing starts with the first five too.
export const SIZE = 0;
export const CTIME = 8;
export const MTIME = 16;
export const INODE = 24;
export const ORIGIN = 32;
export const DATE = 36;
export const META_AT = 44;
export const META_BYTES = 48;
export const FLAGS = 52;
export const HASH = 53;

export const KIND_BITS = 3;
export const RACY = 4;
export const DIFFERS = 8;

export function rowBytes(hash: HashName): number {
  return HASH + HASH_BYTES[hash];
}

export function viewOf(bytes: Buffer): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

type Writable<T> = { -readonly [Key in keyof T]: T[Key] };

export function emptyStat(): Writable<PlacedStat> {
  return { size: 0, ctimeMs: 0, mtimeMs: 0, ino: 0, origin: 0, dev: undefined };
}

/** A scan passes one object `into` which all rows are read, since garbage would cost it more than comparing does. */
export function readStat(view: DataView, at: number, into = emptyStat()): Writable<PlacedStat> {
  into.size = view.getFloat64(at + SIZE, true);
  into.ctimeMs = view.getFloat64(at + CTIME, true);
  into.mtimeMs = view.getFloat64(at + MTIME, true);
  into.ino = view.getFloat64(at + INODE, true);
  into.origin = view.getUint32(at + ORIGIN, true);
  return into;
}

export function writeStat(view: DataView, at: number, stat: PlacedStat): void {
  view.setFloat64(at + SIZE, stat.size, true);
  view.setFloat64(at + CTIME, stat.ctimeMs, true);
  view.setFloat64(at + MTIME, stat.mtimeMs, true);
  view.setFloat64(at + INODE, stat.ino, true);
  view.setUint32(at + ORIGIN, stat.origin, true);
}

/** The record of what was read. */
export function recordOf(file: SeenFile, hash: string, racy: boolean): FileRecord {
  const { kind, size, ctimeMs, mtimeMs, ino, dev, origin } = file;
  return { size, ctimeMs, mtimeMs, ino, dev, origin, kind, hash, racy, differs: false, date: ctimeMs };
}

export function sameVersion(a: FileRecord | undefined, b: FileRecord | undefined): boolean {
  return a?.hash === b?.hash && a?.kind === b?.kind && a?.size === b?.size;
}

export function sameMeta(a: FileRecord | undefined, b: FileRecord | undefined): boolean {
  return a?.meta && b?.meta ? a.meta.equals(b.meta) : a?.meta === b?.meta;
}

/** Whether both stand for one act of recording, whatever a later `status` did to their stats. */
export function sameRecord(a: FileRecord | undefined, b: FileRecord | undefined): boolean {
  return sameVersion(a, b) && a?.date === b?.date && sameMeta(a, b);
}

export function sameEntry(a: FileRecord, b: FileRecord | undefined): boolean {
  return b !== undefined && sameRecord(a, b) && sameStat(a, b) && a.racy === b.racy && a.differs === b.differs;
}
