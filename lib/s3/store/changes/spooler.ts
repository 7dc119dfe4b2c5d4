// Taking in the streams of a transaction, and whatever else its draft has no room for.
import type { PumpOptions } from '../../../draft/base.js';
import { digests, type Segment, type TakeBytes } from '../../../draft/content.js';
import { ExactFsError } from '../../../errors/errors.js';
import { type Content, pump } from '../../../tasks/data.js';
import type { Task } from '../../../tasks/task.js';
import { type CutContent, Cutter, keepingLast, piecesOf, segmentOver } from './pieces.js';
import { LostUpload, type Uploads } from './uploads.js';

/** Past this much, content goes to the bucket before the commit. A dry run holds more, so as to write nothing. */
const HELD = 16 * 2 ** 20;
const HELD_IN_DRY_RUN = 256 * 2 ** 20;

/** A stream or an iterator, as against an array. */
const isReadOnce = (content: Content): boolean => ['next', 'pipe', 'getReader'].some((name) => name in content);

export class Spooler {
  /** What each source gave, if it was read to its end: in this run of the body, and in earlier ones. */
  #thisRun = new Map<Content, Segment | undefined>();
  readonly #earlier = new WeakMap<Content, Segment | undefined>();
  #outdate: () => Error = () => new LostUpload();
  readonly #readPiece = keepingLast((piece) =>
    this.uploads.read(piece).catch((error) => Promise.reject(error instanceof LostUpload ? this.#outdate() : error)),
  );

  constructor(
    private readonly uploads: Uploads,
    private readonly isDryRun: boolean,
  ) {}

  /** `outdate` makes the new run start again, and gives the error for the read that has found out why. */
  beginRun(outdate: () => Error): void {
    for (const [source, segment] of this.#thisRun) this.#earlier.set(source, segment);
    this.#thisRun = new Map();
    this.#outdate = outdate;
  }

  *spool(content: Content, options: PumpOptions): Task<Segment> {
    // A stream that was made outside the body would give nothing the second time, and the file would be emptied.
    if (this.#earlier.has(content)) return this.#again(this.#earlier.get(content));
    const isKept = isReadOnce(content) && !this.#thisRun.has(content);
    if (isKept) this.#thisRun.set(content, undefined);
    const cutter = new Cutter(this.uploads, this.isDryRun ? HELD_IN_DRY_RUN : HELD);
    yield* pump(content, (bytes) => cutter.take(bytes), options);
    const segment = this.#segmentOf(yield* cutter.end());
    if (isKept) this.#thisRun.set(content, segment);
    return segment;
  }

  #again(segment: Segment | undefined): Segment {
    if (segment && !piecesOf(segment)?.some((piece) => this.uploads.isLost(piece))) return segment;
    const message =
      'the transaction had to run again, and was given a stream that its last run had used up, so nothing was ' +
      'committed; open streams inside the body';
    throw new ExactFsError('EXACTFS_CLOSED', message);
  }

  #segmentOf(cut: CutContent): Segment {
    if ('bytes' in cut) {
      // A draft takes a segment in memory to mean that nothing was waited for.
      function* pump(take: TakeBytes, size: number): Task<void> {
        yield* take(bytes.subarray(0, size)) ?? [];
      }
      const { bytes } = cut;
      return { from: 'base', size: bytes.length, pump };
    }
    const segment = segmentOver(cut.pieces, this.#readPiece);
    if (cut.digest) digests.set(segment, cut.digest);
    return segment;
  }
}
