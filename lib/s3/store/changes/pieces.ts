// A file's content as a list of pieces, each of which is one object. So content of any size is checked and passed on in
// bounded memory, and an append or a cut leaves most of it where it is.
import { digests, inMemory, pumpSegments, type Segment, sizeOf, type TakeBytes } from '../../../draft/content.js';
import { createHash } from '../../../io/hash.js';
import { BoundedMap } from '../../../tasks/bounded-map.js';
import { settle, type Task } from '../../../tasks/task.js';
import type { StoredContent } from '../stored/format.js';
import type { Piece, UploadBatch, Uploads } from './uploads.js';

const PIECE_BYTES = 4 * 2 ** 20;
/** A last piece up to this size is always joined with what is appended. */
const SHORT_TAIL = 64 * 1024;
/** A file up to this size is no object of its own, and costs no request. */
const INLINE_BYTES = 1024;
const READ_AHEAD = 3;

/** `digest` is the SHA-256 of all the pieces, unless some were never read. */
export type CutContent = { readonly bytes: Buffer } | { readonly pieces: readonly Piece[]; readonly digest?: string };

export type ReadPiece = (piece: Piece) => Promise<Uint8Array>;

/** By `pump`, which a segment keeps when it is cut short. */
const piecesBehind = new WeakMap<object, readonly Piece[]>();

const totalOf = (parts: readonly { size: number }[]): number => parts.reduce((sum, { size }) => sum + size, 0);

function* pumpPieces(
  pieces: readonly Piece[],
  read: ReadPiece,
  take: TakeBytes,
  start: number,
  end: number,
): Task<void> {
  const ahead: Promise<Uint8Array>[] = [];
  function* takeFirst(): Task<void> {
    yield* take(yield* settle(ahead.shift() as Promise<Uint8Array>)) ?? [];
  }
  let offset = 0;
  for (const piece of pieces) {
    const [from, to] = [Math.max(0, start - offset), Math.min(piece.size, end - offset)];
    offset += piece.size;
    if (from >= to) continue;
    const reading = read(piece).then((bytes) => bytes.subarray(from, to));
    // Its failure is thrown in its turn, if that comes.
    reading.catch(() => {});
    if (ahead.push(reading) === READ_AHEAD) yield* takeFirst();
  }
  while (ahead.length > 0) yield* takeFirst();
}

/** The bytes of `pieces` from `start` on. */
export function segmentOver(pieces: readonly Piece[], read: ReadPiece, start = 0): Segment {
  const pump = (take: TakeBytes, size: number) => pumpPieces(pieces, read, take, start, start + size);
  if (start === 0) piecesBehind.set(pump, pieces);
  const skip = (count: number) => segmentOver(pieces, read, start + count);
  return { from: 'base', size: totalOf(pieces) - start, pump, skip };
}

/** `read`, with the last few pieces kept, since a file may be read in much smaller steps. */
export function keepingLast(read: ReadPiece): ReadPiece {
  const kept = new BoundedMap<string, Uint8Array>(2 * PIECE_BYTES);
  return async (piece) => kept.get(piece.hash) ?? kept.set(piece.hash, await read(piece), Math.max(piece.size, 1024));
}

export function piecesOf(segment: Segment): readonly Piece[] | undefined {
  return segment.from === 'base' ? piecesBehind.get(segment.pump) : undefined;
}

export function segmentOf(content: StoredContent, read: ReadPiece): Segment {
  if ('bytes' in content) return inMemory(Buffer.from(content.bytes, 'base64'));
  const segment = segmentOver(content.chunks, read);
  const digest = content.chunks.length === 1 ? content.chunks[0]?.hash : content.sha256;
  if (digest) digests.set(segment, digest);
  return segment;
}

export function sizeOfContent(content: StoredContent): number {
  return 'bytes' in content ? Buffer.byteLength(content.bytes, 'base64') : totalOf(content.chunks);
}

/** Turns bytes into pieces, which it gives to `uploads` to hold. Past `limit` bytes there, it waits for them to be sent. */
export class Cutter {
  readonly #pieces: Piece[] = [];
  readonly #hash = createHash();
  #buffered: Buffer[] = [];
  #size = 0;
  #isHashWhole = true;

  constructor(
    private readonly uploads: Uploads,
    private readonly limit: number,
  ) {}

  /** Does not keep `bytes`. */
  *take(bytes: Uint8Array): Task<void> {
    this.#hash.update(bytes);
    for (let start = 0; start < bytes.length; ) {
      const slice = Buffer.from(bytes.subarray(start, start + PIECE_BYTES - this.#size));
      this.#buffered.push(slice);
      this.#size += slice.length;
      start += slice.length;
      if (this.#size === PIECE_BYTES) yield* this.#cut();
    }
  }

  /**
   * Adds the first `size` bytes of `pieces`, which `following` more will follow. Pieces stay as they are, but for those
   * at the end that are not much longer than all that comes after them. So a file that grows by small appends has few
   * pieces, and each of its bytes is sent again only a few times.
   */
  *reuse(pieces: readonly Piece[], size: number, following: number): Task<void> {
    const lastFull = pieces.findLastIndex((piece) => piece.size === PIECE_BYTES);
    let left = size;
    for (const [index, piece] of pieces.entries()) {
      if (left <= 0) break;
      left -= piece.size;
      const after = left + following;
      const standsAlone = this.#size === 0 && (after === 0 || piece.size > Math.max(SHORT_TAIL, 2 * after));
      if (left >= 0 && (index <= lastFull || standsAlone)) {
        yield* this.#cut();
        this.#pieces.push(piece);
        this.#isHashWhole = false;
      } else yield* this.take((yield* settle(this.uploads.read(piece))).subarray(0, piece.size + Math.min(left, 0)));
    }
  }

  /** Content of up to `inline` bytes is given back as it is. */
  *end(inline: number = INLINE_BYTES): Task<CutContent> {
    if (this.#pieces.length === 0 && this.#size <= inline) return { bytes: Buffer.concat(this.#buffered) };
    yield* this.#cut();
    return { pieces: this.#pieces, digest: this.#isHashWhole ? this.#hash.digest('hex') : undefined };
  }

  *#cut(): Task<void> {
    if (this.#size === 0) return;
    const [first, second] = this.#buffered;
    this.#pieces.push(this.uploads.hold(second ? Buffer.concat(this.#buffered) : (first as Buffer)));
    [this.#buffered, this.#size] = [[], 0];
    yield* settle(this.uploads.spill(this.limit));
  }
}

/** While a commit is prepared, what it has to send stays in memory up to this size, in case it must be sent again. */
const HELD_FOR_COMMIT = 128 * 2 ** 20;

export function* cutSegments(uploads: Uploads, segments: readonly Segment[], inline?: number): Task<CutContent> {
  const cutter = new Cutter(uploads, HELD_FOR_COMMIT);
  let following = sizeOf(segments);
  for (const segment of segments) {
    following -= segment.size;
    const pieces = piecesOf(segment);
    if (pieces) yield* cutter.reuse(pieces, segment.size, following);
    else yield* pumpSegments([segment], (bytes) => cutter.take(bytes));
  }
  const cut = yield* cutter.end(inline);
  const known = segments.length === 1 ? digests.get(segments[0] as Segment) : undefined;
  return 'pieces' in cut ? { ...cut, digest: cut.digest ?? known } : cut;
}

export function placeContent(batch: UploadBatch, cut: CutContent): StoredContent {
  if ('bytes' in cut) return { bytes: cut.bytes.toString('base64') };
  const chunks = cut.pieces.map((piece) => batch.place(piece));
  return chunks.length > 1 && cut.digest ? { chunks, sha256: cut.digest } : { chunks };
}
