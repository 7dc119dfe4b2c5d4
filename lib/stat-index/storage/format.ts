// The index file. It is written in format 2, and read in 1 and 2. docs/internals/stat-index.md gives the layouts.

import { ExactFsError, quote } from '../../errors/errors.js';
import { checkReadable } from '../../io/files.js';
import { createHash } from '../../io/hash.js';
import { decodeName, encodeName } from '../../io/raw-names.js';
import type { HashName } from '../../scan/content.js';
import { forEachYielding, yieldToEventLoop } from '../../tasks/long-loops.js';
import type { Task } from '../../tasks/task.js';
import { Entries } from './entries.js';
import { FolderRows } from './folder-rows.js';
import {
  CTIME,
  DATE,
  DIFFERS,
  FLAGS,
  HASH_BYTES,
  META_AT,
  META_BYTES,
  ORIGIN,
  readStat,
  rowBytes,
  viewOf,
  writeStat,
} from './row.js';

const MAGIC = 'EXFSIDX\n';
const VERSION = 2;
const HASHES: readonly HashName[] = ['sha256', 'git'];

// Offsets in the header. That of format 1 ends where the key begins.
const VERSION_AT = 8;
const HASH_AT = 10;
const COUNT_AT = 12;
const KEY_AT = 16;
const META_LENGTH_AT = 48;
const LISTINGS_LENGTH_AT = 52;
const HEADER_BYTES = 56;

const STAT_BYTES = DATE;
const LENGTH_BYTES = 4;
const CHECKSUM_BYTES = 32;
const CHECKSUM_STRIDE = 4 * 1024 * 1024;

/** What Windows allows, and eight times what Linux does. */
export const LONGEST_PATH = 32_767;
/** In the place of the digest of a key. */
export const NO_KEY: string = '0'.repeat(64);
export const REBUILD_ADVICE = 'or start again with `rebuild: true` (`exactfs record --rebuild`)';

/** What a file holds. `key` is a SHA-256 in hex. */
export interface IndexContents {
  readonly entries: Entries;
  readonly key: string;
}

function* checksumOf(body: Buffer): Task<Buffer> {
  const hash = createHash();
  for (let at = 0; at < body.length; at += CHECKSUM_STRIDE) {
    if (at > 0) yield* yieldToEventLoop();
    hash.update(body.subarray(at, at + CHECKSUM_STRIDE));
  }
  return hash.digest();
}

/** A folder and names in it, after `room` bytes that the caller fills. */
function encodeBlock(folder: string, names: readonly string[], room = 0): Buffer {
  const text = encodeName([folder, ...names].join('\0'));
  const block = Buffer.allocUnsafe(room + LENGTH_BYTES + text.length);
  text.copy(block, block.writeUInt32LE(text.length, room));
  return block;
}

const lengthOf = (parts: readonly Buffer[]): number => parts.reduce((sum, part) => sum + part.length, 0);

/** A listing is stored as the names that have no row, so one that lacks a recorded name is left out. */
function* encodeListings({ folders, listings }: Entries): Task<Buffer[]> {
  const blocks: Buffer[] = [];
  yield* forEachYielding(listings, ([folder, { stat, names }]) => {
    const rows = folders.get(folder);
    const others = names.filter((name, at) => rows?.rowOf(name, at) === undefined);
    if (names.length - others.length === (rows?.size ?? 0)) {
      const block = encodeBlock(folder, others, STAT_BYTES);
      writeStat(viewOf(block), 0, stat);
      blocks.push(block);
    }
    return names.length;
  });
  return blocks;
}

export function* encode({ entries, key }: IndexContents, shown: string): Task<Buffer> {
  const rows = new Uint32Array(entries.count);
  let count = 0;
  const blocks: Buffer[] = [];
  let metaLength = 0;
  yield* forEachYielding(entries.folders, ([folder, known]) => {
    const names = known.names().toSorted();
    blocks.push(encodeBlock(folder, names));
    names.forEach((name, at) => {
      const row = known.rowOf(name, at) as number;
      rows[count++] = row;
      metaLength += entries.metaAt(row)?.length ?? 0;
    });
    return names.length;
  });
  const listings = yield* encodeListings(entries);
  const width = rowBytes(entries.hash);
  const metaStart = HEADER_BYTES + rows.length * width;
  const size = metaStart + metaLength + lengthOf(listings) + lengthOf(blocks) + CHECKSUM_BYTES;
  // Never write what could not be read back.
  checkReadable(shown, size);
  const bytes = Buffer.alloc(size);
  bytes.write(MAGIC);
  bytes.writeUInt16LE(VERSION, VERSION_AT);
  bytes.writeUInt16LE(HASHES.indexOf(entries.hash), HASH_AT);
  bytes.writeUInt32LE(rows.length, COUNT_AT);
  bytes.write(key, KEY_AT, 'hex');
  bytes.writeUInt32LE(metaLength, META_LENGTH_AT);
  bytes.writeUInt32LE(lengthOf(listings), LISTINGS_LENGTH_AT);
  let [rowAt, at] = [HEADER_BYTES, metaStart];
  yield* forEachYielding(rows, (row) => {
    const meta = entries.metaAt(row);
    entries.copyRow(row, bytes, rowAt);
    bytes.writeUInt32LE(meta ? at - metaStart : 0, rowAt + META_AT);
    bytes.writeUInt32LE(meta?.length ?? 0, rowAt + META_BYTES);
    at += meta?.copy(bytes, at) ?? 0;
    rowAt += width;
  });
  for (const block of [...listings, ...blocks]) at += block.copy(bytes, at);
  bytes.set(yield* checksumOf(bytes.subarray(0, at)), at);
  return bytes;
}

type Damaged = (problem: string) => ExactFsError;

/** An empty name, `.`, `..` or one with a slash. Callers act on the paths that an index reports, so none may lead out. */
const IMPOSSIBLE_NAME = /\0\.{0,2}(?:\0|$)|\//;
const IMPOSSIBLE_FOLDER = /(?:^|\/)\.{0,2}(?:\/|$)/;

function hasRepeats(names: readonly string[]): boolean {
  const isSorted = names.every((name, at) => at === 0 || (names[at - 1] as string) < name);
  return !isSorted && new Set(names).size < names.length;
}

/** The blocks of `section`, each with the place of the `room` bytes that come before it. */
function* blocksOf(section: Buffer, room: number, damaged: Damaged): Iterable<[string, string[], number]> {
  for (let at = 0; at < section.length; ) {
    const start = at + room + LENGTH_BYTES;
    const end = start > section.length ? start : start + section.readUInt32LE(at + room);
    if (end > section.length) throw damaged('its names do not match its entries');
    const text = decodeName(section.subarray(start, end));
    const names = text.split('\0');
    const folder = names.shift() as string;
    if (folder.length > LONGEST_PATH || (folder !== '' && IMPOSSIBLE_FOLDER.test(folder))) {
      throw damaged('it holds an impossible folder');
    }
    if (IMPOSSIBLE_NAME.test(text.slice(folder.length))) throw damaged('it holds an impossible entry');
    if (hasRepeats(names)) throw damaged('it holds a path twice');
    yield [folder, names, at];
    at = end;
  }
}

/** A row of format 1 is a stat, the flags and the hash. Its ctime dates its version, unless the file differed by then. */
function* widenRows(old: Buffer, count: number, hash: HashName): Task<Buffer> {
  const [oldWidth, width] = [old.length / count, rowBytes(hash)];
  const rows = Buffer.alloc(count * width);
  yield* forEachYielding(new Array(count).keys(), (index) => {
    const [from, to] = [index * oldWidth, index * width];
    old.copy(rows, to, from, from + ORIGIN);
    old.copy(rows, to + FLAGS, from + ORIGIN, from + oldWidth);
    if (!(rows.readUInt8(to + FLAGS) & DIFFERS)) rows.writeDoubleLE(rows.readDoubleLE(to + CTIME), to + DATE);
  });
  return rows;
}

function* decodeNames(entries: Entries, section: Buffer, damaged: Damaged): Task<void> {
  const width = rowBytes(entries.hash);
  const end = entries.count * width;
  let row = 0;
  yield* forEachYielding(blocksOf(section, 0, damaged), ([folder, names]) => {
    const next = row + names.length * width;
    if (names.length === 0 || next > end) throw damaged('its names do not match its entries');
    if (entries.folders.has(folder)) throw damaged('it holds a path twice');
    entries.folders.set(folder, new FolderRows(names, row, width));
    for (; row < next; row += width) if (!entries.isValid(row)) throw damaged('it holds an impossible entry');
    return names.length;
  });
  if (row < end) throw damaged('its names do not match its entries');
}

function decodeListings({ folders, listings }: Entries, section: Buffer, damaged: Damaged): Task<void> {
  const view = viewOf(section);
  return forEachYielding(blocksOf(section, STAT_BYTES, damaged), ([folder, others, at]) => {
    const recorded = folders.get(folder)?.names() ?? [];
    listings.set(folder, { stat: readStat(view, at), names: others.length > 0 ? recorded.concat(others) : recorded });
    return 1 + others.length;
  });
}

/** How many entries a file says that it has, before anything is checked. */
export function claimedCount(bytes: Buffer): number {
  return bytes.length < KEY_AT ? 0 : Math.min(bytes.readUInt32LE(COUNT_AT), bytes.length / rowBytes('git'));
}

export function* decode(bytes: Buffer, shown: string): Task<IndexContents> {
  const damaged: Damaged = (problem) => {
    const message = `index ${quote(shown)} cannot be used: ${problem}. Restore it, name another file, ${REBUILD_ADVICE}`;
    return new ExactFsError('EXACTFS_CORRUPT', message, { path: shown });
  };
  if (!MAGIC.startsWith(bytes.toString('latin1', 0, MAGIC.length)))
    throw damaged('it is not an exactfs index, and rebuilding would overwrite it');
  if (bytes.length < KEY_AT + CHECKSUM_BYTES) throw damaged('it is cut short');
  const body = bytes.subarray(0, -CHECKSUM_BYTES);
  if (!(yield* checksumOf(body)).equals(bytes.subarray(body.length))) throw damaged('its checksum does not match');
  const version = body.readUInt16LE(VERSION_AT);
  if (version !== 1 && version !== VERSION) {
    const message = `index ${quote(shown)} has format ${version}, and this exactfs reads 1 and ${VERSION}. Upgrade exactfs, ${REBUILD_ADVICE}`;
    throw new ExactFsError('EXACTFS_UNKNOWN_VERSION', message, { path: shown });
  }
  const hash = HASHES[body.readUInt16LE(HASH_AT)];
  if (!hash) throw damaged('it names an unknown hash');
  const count = body.readUInt32LE(COUNT_AT);
  let at = KEY_AT;
  const take = (length: number): Buffer => {
    if (at + length > body.length) throw damaged('it has fewer entries than it claims');
    at += length;
    return body.subarray(at - length, at);
  };
  if (version === 1) {
    const entries = new Entries(hash, yield* widenRows(take(count * (ORIGIN + 1 + HASH_BYTES[hash])), count, hash));
    yield* decodeNames(entries, body.subarray(at), damaged);
    return { entries, key: NO_KEY };
  }
  take(HEADER_BYTES - KEY_AT);
  const entries = new Entries(hash, take(count * rowBytes(hash)), take(body.readUInt32LE(META_LENGTH_AT)));
  const listings = take(body.readUInt32LE(LISTINGS_LENGTH_AT));
  yield* decodeNames(entries, body.subarray(at), damaged);
  yield* decodeListings(entries, listings, damaged);
  return { entries, key: body.toString('hex', KEY_AT, META_LENGTH_AT) };
}
