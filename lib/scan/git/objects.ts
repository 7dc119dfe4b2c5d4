// Reading one small object of a repository, loose or packed. gitformat-pack(5) gives the layouts.
import { resolve } from 'node:path';
import { ABSENT, call, tolerate } from '../../io/call.js';
import { READ, readFile, readInto, withFile } from '../../io/files.js';
import { child } from '../../io/paths.js';
import { decodeName } from '../../io/raw-names.js';
import type { Task } from '../../tasks/task.js';
import { ByteReader } from './bytes.js';

/** Git passes over a larger ignore file, and no tree comes near it. */
const LARGEST = 100 * 1024 * 1024;
/** Git's own limits. */
const [DEEPEST_ALTERNATE, LONGEST_CHAIN] = [5, 4095];
const [DELTA_BY_OFFSET, DELTA_BY_ID] = [6, 7];
const INDEX_HEAD = 8 + 256 * 4;

function* readAt(fd: number, path: string, position: number, length: number): Task<ByteReader> {
  return new ByteReader(yield* readInto(fd, Buffer.allocUnsafe(length), position), path);
}

function inflate(file: ByteReader): Buffer {
  try {
    return process
      .getBuiltinModule('node:zlib')
      .inflateSync(file.bytes.subarray(file.at), { maxOutputLength: LARGEST });
  } catch {
    throw file.damaged();
  }
}

/** Seven bits to a byte, the lowest first. */
function sizeIn(file: ByteReader): number {
  for (let size = 0, scale = 1; ; scale *= 128) {
    const byte = file.number(1);
    size += (byte & 127) * scale;
    if (byte < 128) return size;
  }
}

/** Each instruction brings bytes of its own, or names a run of `base`. */
function applyDelta(base: Buffer, delta: ByteReader): Buffer {
  const [baseSize, size] = [sizeIn(delta), sizeIn(delta)];
  if (baseSize !== base.length || size > LARGEST) throw delta.damaged();
  /** Of a number's bytes, the lowest first, only those that have a bit in `present` are written. */
  const sparse = (present: number): number =>
    [0, 1, 2, 3].reduce((sum, at) => (present & (1 << at) ? sum + delta.number(1) * 256 ** at : sum), 0);
  const parts: Buffer[] = [];
  while (delta.at < delta.bytes.length) {
    const code = delta.number(1);
    if (code < 128) parts.push(delta.bytes.subarray(delta.skip(code), delta.at));
    else parts.push(base.subarray(sparse(code & 15)).subarray(0, sparse((code >> 4) & 7) || 0x10000));
  }
  return Buffer.concat(parts, size);
}

/** Where the object is in a pack, by a binary search in the pack's index. */
function* offsetIn(fd: number, path: string, id: string): Task<number | undefined> {
  const head = yield* readAt(fd, path, 0, INDEX_HEAD);
  if (head.text(8) !== '\xfftOc\0\0\0\x02') return undefined;
  head.skip(255 * 4);
  const [count, idBytes] = [head.number(4), id.length / 2];
  const offsets = INDEX_HEAD + count * (idBytes + 4);
  for (let [low, high] = [0, count]; low < high; ) {
    const middle = Math.floor((low + high) / 2);
    const found = (yield* readAt(fd, path, INDEX_HEAD + middle * idBytes, idBytes)).text(idBytes, 'hex');
    if (found < id) low = middle + 1;
    else if (found > id) high = middle;
    else {
      const offset = (yield* readAt(fd, path, offsets + middle * 4, 4)).number(4);
      // A larger one is the place in a table of eight bytes each.
      return offset < 2 ** 31
        ? offset
        : (yield* readAt(fd, path, offsets + count * 4 + (offset - 2 ** 31) * 8 + 2, 6)).number(6);
    }
  }
  return undefined;
}

/** `stem` is the path of a pack, less its ending. */
function* readPacked(stem: string, id: string): Task<Buffer | undefined> {
  const [index, pack] = [`${stem}.idx`, `${stem}.pack`];
  const find = (wanted: string): Task<number | undefined> => withFile(index, READ, (fd) => offsetIn(fd, index, wanted));
  function* unpack(fd: number, start: number): Task<Buffer> {
    const deltas: ByteReader[] = [];
    for (let offset: number | undefined = start; ; ) {
      const head: ByteReader = yield* readAt(fd, pack, offset ?? 0, 64);
      const first = head.number(1);
      const [type, size] = [(first >> 4) & 7, (first & 15) + (first < 128 ? 0 : 16 * sizeIn(head))];
      if (offset === undefined || offset < 0 || size > LARGEST || deltas.length > LONGEST_CHAIN) throw head.damaged();
      let base: number | undefined;
      if (type === DELTA_BY_OFFSET) base = offset - head.varint();
      if (type === DELTA_BY_ID) base = yield* find(head.text(id.length / 2, 'hex'));
      // Its packed length is not stored, and deflating adds less than this.
      const content = inflate(yield* readAt(fd, pack, offset + head.at, size + (size >> 3) + 128));
      if (type < DELTA_BY_OFFSET) return deltas.reduceRight(applyDelta, content);
      deltas.push(new ByteReader(content, pack));
      offset = base;
    }
  }
  const offset = yield* find(id);
  return offset === undefined ? undefined : yield* withFile(pack, READ, (fd) => unpack(fd, offset));
}

/** The content of an object in the folder `objects`; `undefined` if it is not here, as in a partial clone. */
export function* readObject(objects: string, id: string, depth = 0): Task<Buffer | undefined> {
  const path = resolve(objects, id.slice(0, 2), id.slice(2));
  const loose = yield* readFile(path);
  if (loose) {
    const content = inflate(new ByteReader(loose, path));
    return content.subarray(content.indexOf(0) + 1);
  }
  const packs = child(objects, 'pack');
  for (const name of (yield* tolerate(ABSENT, call('readdir', packs))) ?? []) {
    const found = name.endsWith('.idx') && (yield* tolerate(ABSENT, readPacked(child(packs, name.slice(0, -4)), id)));
    if (found) return found;
  }
  const alternates = depth < DEEPEST_ALTERNATE ? yield* readFile(resolve(objects, 'info', 'alternates')) : undefined;
  for (const other of (alternates && decodeName(alternates).match(/^[^#\n].*/gm)) ?? []) {
    const found = yield* readObject(resolve(objects, other), id, depth + 1);
    if (found) return found;
  }
  return undefined;
}
