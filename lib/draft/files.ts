// The content of a draft's files: reading it, changing it, and finding out whether it has changed at all.
import { modeOf } from '../atomic/attributes.js';
import { sha256 } from '../io/hash.js';
import { throttled } from '../tasks/concurrent.js';
import type { Content } from '../tasks/data.js';
import { isBytes } from '../tasks/runtime.js';
import type { Task } from '../tasks/task.js';
import type { Base, PumpOptions } from './base.js';
import { digestSegments, inMemory, readSegments, resized, type Segment, sizeOf, sliced } from './content.js';
import { keepsAll, markChanged, modeOfNode, segmentsOf, sizeOfNode } from './nodes.js';
import type { DraftNode } from './overlay.js';

/** Past this much, new content is given to the base to keep. */
const MOST_IN_MEMORY = 64 * 2 ** 20;

export class DraftFiles {
  readonly #base: Base;
  #inMemory = 0;

  constructor(base: Base) {
    this.#base = base;
  }

  /** Gives nothing if another program has removed the file. */
  *read(node: DraftNode, name: string): Task<Buffer | undefined> {
    const segments = [...(node.content ?? [])];
    if (!keepsAll(node)) return yield* throttled(readSegments(name, segments));
    const bytes = yield* this.#base.read(node.origin as string);
    if (bytes) node.seenDigest ??= sha256(bytes);
    return bytes && segments.length > 0
      ? Buffer.concat([bytes, yield* throttled(readSegments(name, segments))])
      : bytes;
  }

  /** Up to `length` bytes from `start`. Whoever has read a part of a file builds on all of it. */
  *readPart(node: DraftNode, name: string, start: number, length: number): Task<Buffer> {
    const segments = segmentsOf(this.#base, node);
    const part = sliced(segments, start, start + length);
    if (keepsAll(node)) node.seenDigest ??= yield* throttled(digestSegments(segments.slice(0, 1)));
    return yield* throttled(readSegments(name, part));
  }

  /** Takes new content from the caller. It waits only if the segment that it gives is not in memory. */
  *receive(content: Content, options: PumpOptions, previous: Segment | undefined): Task<Segment> {
    if (!isBytes(content) || this.#inMemory + content.length > MOST_IN_MEMORY)
      return yield* this.#base.spool(content, options, previous);
    this.#inMemory += content.length;
    // A copy, since the caller may reuse the buffer once this call has ended.
    return inMemory(Buffer.from(content));
  }

  replace(node: DraftNode, segment: Segment): void {
    Object.assign(node, { content: [segment], isAppend: false, seenStats: undefined });
    markChanged(node);
  }

  append(node: DraftNode, segment: Segment): void {
    node.isAppend ??= !node.content;
    node.content ??= [];
    node.content.push(segment);
    markChanged(node);
  }

  /** Puts `segment` over the bytes from `start`. A gap before it is filled with zeros. */
  overwrite(node: DraftNode, segment: Segment, start: number): void {
    if (start === sizeOfNode(node)) this.append(node, segment);
    else {
      const old = segmentsOf(this.#base, node);
      this.#rebuild(node, [...resized(old, start), segment, ...sliced(old, start + segment.size)]);
    }
  }

  resize(node: DraftNode, size: number): void {
    if (size !== sizeOfNode(node)) this.#rebuild(node, resized(segmentsOf(this.#base, node), size));
  }

  /** Finds out whether the file would come out as it is in the base, for then it is left alone. */
  *compare(node: DraftNode): Task<void> {
    node.sameAs = undefined;
    const { content } = node;
    const old = node.origin === undefined ? node.entry?.original : node;
    if (!content || (old === node && node.isAppend) || old?.kind !== 'file' || !old.stats) return;
    const size = sizeOf(content);
    if (size !== Number(old.stats.size)) return;
    const digest = yield* digestSegments(content);
    if ((old.seenDigest ?? digest) !== digest) return;
    if (old !== node && (yield* modeOfNode(this.#base, node)) !== modeOf(old.stats)) return;
    const isSame = yield* this.#base.holds(old.origin as string, old.stats, digest);
    if (isSame && node.content === content && sizeOf(content) === size) node.sameAs = old;
  }

  /** For content that may hold parts of the file in the base, which must then stay as it is until the commit. */
  #rebuild(node: DraftNode, content: Segment[]): void {
    if (content.length > 0 && keepsAll(node)) node.seenStats ??= node.stats;
    Object.assign(node, { content, isAppend: false });
    markChanged(node);
  }
}
