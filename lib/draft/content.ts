// A file's content inside a transaction: a list of segments, so that an append or a cut copies nothing until it must.
import { ExactFsError, quoteSome } from '../errors/errors.js';
import { checkReadable } from '../io/files.js';
import { createHash } from '../io/hash.js';
import type { Task } from '../tasks/task.js';

/** It must not keep the bytes that it is given. */
export type TakeBytes = (bytes: Uint8Array) => Task<void> | undefined;

export type Segment = { readonly size: number } & (
  | { readonly from: 'memory'; readonly bytes: Uint8Array }
  | { readonly from: 'zeros' }
  /** The base has it. `pump` hands over its first `size` bytes, or throws. `skip` leaves out the first `count`. */
  | { readonly from: 'base'; pump(take: TakeBytes, size: number): Task<void>; skip?(count: number): Segment }
);

/** The SHA-256 of segments for which it is known. */
export const digests: WeakMap<Segment, string> = new WeakMap();

export function inMemory(bytes: Uint8Array): Segment {
  return { from: 'memory', bytes, size: bytes.length };
}

/** A list of segments only ever grows at its end, so a long one is not added up again at every append. */
const totals = new WeakMap<readonly Segment[], { count: number; size: number }>();

export function sizeOf(segments: readonly Segment[]): number {
  const total = totals.get(segments) ?? { count: 0, size: 0 };
  while (total.count < segments.length) total.size += (segments[total.count++] as Segment).size;
  if (total.count > 16) totals.set(segments, total);
  return total.size;
}

/** `size` bytes of a segment, from `start`. */
function partOf(segment: Segment, start: number, size: number): Segment {
  if (start === 0 || segment.from === 'zeros') return size === segment.size ? segment : { ...segment, size };
  if (segment.from === 'memory') return inMemory(segment.bytes.subarray(start, start + size));
  if (segment.skip) return { ...segment.skip(start), size };
  const pump = (take: TakeBytes, wanted: number): Task<void> => {
    let passed = 0;
    return segment.pump((bytes) => {
      const rest = bytes.subarray(Math.max(0, start - passed));
      passed += bytes.length;
      return rest.length > 0 ? take(rest) : undefined;
    }, start + wanted);
  };
  return { from: 'base', size, pump };
}

/** The bytes from `start` to `end`, as far as there are any. */
export function sliced(segments: readonly Segment[], start: number, end: number = Number.POSITIVE_INFINITY): Segment[] {
  const kept: Segment[] = [];
  let offset = 0;
  for (const segment of segments) {
    if (offset >= end) break;
    const [from, to] = [Math.max(0, start - offset), Math.min(segment.size, end - offset)];
    if (from < to) kept.push(partOf(segment, from, to - from));
    offset += segment.size;
  }
  return kept;
}

/** The first `size` bytes, filled up with zeros. */
export function resized(segments: readonly Segment[], size: number): Segment[] {
  const [kept, left] = [sliced(segments, 0, size), size - sizeOf(segments)];
  return left > 0 ? [...kept, { from: 'zeros', size: left }] : kept;
}

/** The message names only the first few; `paths` has all. */
export function changedMeanwhile(...names: string[]): ExactFsError {
  const subject = `${quoteSome(names)} ${names.length > 1 ? 'were' : 'was'}`;
  const message = `${subject} changed by another program while the transaction was building on ${names.length > 1 ? 'them' : 'it'}, so nothing was committed; run the transaction again`;
  return new ExactFsError('EXACTFS_CHANGED', message, { path: names[0], paths: names });
}

/** Hands over the bytes of `segments`. Neighbours in memory go together, so that many small appends are one write. */
export function* pumpSegments(segments: readonly Segment[], take: TakeBytes): Task<void> {
  let run: Uint8Array[] = [];
  for (const [index, segment] of segments.entries()) {
    const { size } = segment;
    if (segment.from === 'memory') {
      run.push(segment.bytes.subarray(0, size));
      if (segments[index + 1]?.from === 'memory') continue;
      yield* take(run.length === 1 ? (run[0] as Uint8Array) : Buffer.concat(run)) ?? [];
      run = [];
    } else if (segment.from === 'zeros') {
      const zeros = Buffer.alloc(Math.min(size, 2 ** 20));
      for (let left = size; left > 0; left -= zeros.length) yield* take(zeros.subarray(0, left)) ?? [];
    } else yield* segment.pump(take, size);
  }
}

export function* readSegments(name: string, segments: readonly Segment[]): Task<Buffer> {
  checkReadable(name, sizeOf(segments));
  const whole = Buffer.alloc(sizeOf(segments));
  let filled = 0;
  yield* pumpSegments(segments, (bytes) => {
    whole.set(bytes, filled);
    filled += bytes.length;
    return undefined;
  });
  return whole;
}

export function* digestSegments(segments: readonly Segment[]): Task<string> {
  const only = segments.length === 1 ? segments[0] : undefined;
  const known = only && digests.get(only);
  if (known) return known;
  const hash = createHash();
  yield* pumpSegments(segments, (bytes) => void hash.update(bytes));
  const digest = hash.digest('hex');
  if (only?.from === 'memory') digests.set(only, digest);
  return digest;
}
