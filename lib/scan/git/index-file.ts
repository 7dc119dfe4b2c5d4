// The names in git's index, in its versions 2 to 4, split or sparse. gitformat-index(5) gives the layout.
import { dirname } from 'node:path';
import { ExactFsError, quote } from '../../errors/errors.js';
import { readFile } from '../../io/files.js';
import { child } from '../../io/paths.js';
import { forEachYielding } from '../../tasks/long-loops.js';
import type { Task } from '../../tasks/task.js';
import { ByteReader } from './bytes.js';

/** A path that git tracks. In a sparse index, a name that ends in a slash stands for a whole tree. */
export interface TrackedEntry {
  readonly name: string;
  readonly mode: number;
  /** The object that stands in for a .gitignore or a folder which is not checked out. */
  readonly standIn: string | undefined;
}

const EXTENDED = 0x4000;
const SKIP_WORKTREE = 0x4000;
/** A split index leaves out the name of an entry that replaces another. */
export const MAY_STAND_IN: RegExp = /(?:^|\/)(?:\.gitignore)?$/;

export const byName = (a: TrackedEntry, b: TrackedEntry): number => (a.name < b.name ? -1 : Number(a.name > b.name));

function unknown(path: string, what: string): ExactFsError {
  const message = `git's index ${quote(path)} has ${what}, which this release cannot read; upgrade exactfs, or go without \`gitignore\``;
  return new ExactFsError('EXACTFS_UNKNOWN_VERSION', message, { path });
}

function* entriesOf(file: ByteReader, idBytes: number): Iterable<TrackedEntry> {
  if (file.text(4) !== 'DIRC') throw file.damaged();
  const version = file.number(4);
  if (version < 2 || version > 4) throw unknown(file.path, `version ${version}`);
  let name = '';
  for (let left = file.number(4); left > 0; left--) {
    // Two times, the device and the inode; after the mode, the owner, the group and the size.
    const start = file.skip(24);
    const mode = file.number(4);
    file.skip(12);
    const idAt = file.skip(idBytes);
    const isSkipped = file.number(2) & EXTENDED && file.number(2) & SKIP_WORKTREE;
    // Version 4 says how much to drop from the end of the name before. The others pad an entry to eight bytes.
    name = (version === 4 ? name.slice(0, name.length - file.varint()) : '') + file.textUntil(0);
    if (version < 4) file.skip(-(file.at - start) & 7);
    const standsIn = isSkipped && MAY_STAND_IN.test(name);
    yield { name, mode, standIn: standsIn ? file.bytes.toString('hex', idAt, idAt + idBytes) : undefined };
  }
}

/** The places of the ones in an EWAH bitmap: runs of equal words, each followed by some words as they are. */
function onesOf(file: ByteReader, limit: number): number[] {
  const ones: number[] = [];
  const word = (): bigint => file.bytes.readBigUInt64BE(file.skip(8));
  const mark = (place: number): void => {
    if (place >= limit) throw file.damaged();
    ones.push(place);
  };
  file.skip(4);
  const end = 8 * file.number(4) + file.at;
  for (let place = 0; file.at < end; ) {
    const head = word();
    const runEnd = place + 64 * Number((head >> 1n) & 0xffffffffn);
    while (head & 1n && place < runEnd) mark(place++);
    place = runEnd;
    for (let left = head >> 33n; left > 0n; left--, place += 64) {
      for (let bits = word(), at = place; bits > 0n; bits >>= 1n, at++) if (bits & 1n) mark(at);
    }
  }
  file.skip(4);
  return ones;
}

/** A split index holds only its `changes` to a shared one: first the entries that replace others, then new ones. */
function* joinShared(link: ByteReader, changes: TrackedEntry[], idBytes: number): Task<TrackedEntry[]> {
  const id = link.text(idBytes, 'hex');
  if (/^0+$/.test(id)) return changes;
  const path = child(dirname(link.path), `sharedindex.${id}`);
  const entries: TrackedEntry[] = [];
  const shared = new ByteReader((yield* readFile(path)) ?? Buffer.alloc(0), path);
  yield* forEachYielding(entriesOf(shared, idBytes), (entry) => void entries.push(entry));
  const bitmap = (): number[] => (link.at < link.bytes.length ? onesOf(link, entries.length) : []);
  const [deleted, replaced] = [new Set(bitmap()), bitmap()];
  if (replaced.length > changes.length) throw link.damaged();
  for (const [at, place] of replaced.entries()) {
    entries[place] = { ...(changes[at] as TrackedEntry), name: (entries[place] as TrackedEntry).name };
  }
  return [...entries.filter((_, place) => !deleted.has(place)), ...changes.slice(replaced.length)].sort(byName);
}

/** The entries of the index at `path`, sorted by name. `idBytes` is the length of the repository's hashes. */
export function* parseIndex(bytes: Buffer, path: string, idBytes: number): Task<TrackedEntry[]> {
  const file = new ByteReader(bytes.subarray(0, -idBytes), path);
  let entries: TrackedEntry[] = [];
  yield* forEachYielding(entriesOf(file, idBytes), (entry) => void entries.push(entry));
  while (file.at < file.bytes.length) {
    const extension = file.text(4);
    const data = file.bytes.subarray(file.skip(file.number(4)), file.at);
    if (extension === 'link') entries = yield* joinShared(new ByteReader(data, path), entries, idBytes);
    // One that begins with a capital may be passed over.
    else if (!/^[A-Z]|^sdir$/.test(extension)) throw unknown(path, `the extension ${quote(extension)}`);
  }
  return entries;
}
