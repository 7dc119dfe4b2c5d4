// Bytes on their way from a producer or a file to a caller, a chunk at a time.

import type { Readable } from 'node:stream';
import { ExactFsError, invalidArgument } from '../../errors/errors.js';
import { type Chunk, closeSource, type Data, deferErrors, toBytes } from '../../tasks/data.js';
import { isArrayBuffer } from '../../tasks/runtime.js';

/** Makes a value: text, bytes, or a stream or iterable of them. */
export type Produce = () => Data | PromiseLike<Data>;

export interface ChunkReader {
  /** The next chunk, which is the caller's to keep, or `undefined` at the end. */
  next(): Promise<Uint8Array | undefined>;
  /** Lets go of the source, read or not. It never fails. */
  close(): void;
}

/** A stream can be read once. Read again it would seem to be empty, or to begin in the middle. */
const used = new WeakSet<object>();

/** A copy, since the producer may go on to change its bytes. */
const copyOf = (chunk: unknown): Buffer => Buffer.from(toBytes(chunk, undefined, 'a chunk from produce'));

/** Calls `produce`, and reads its value if that has at most `limit` bytes or is in memory anyway. */
export async function produceUpTo(produce: Produce, limit: number): Promise<Buffer | ChunkReader> {
  const data = await produce();
  const isChunk = typeof data === 'string' || ArrayBuffer.isView(data) || isArrayBuffer(data);
  return isChunk ? copyOf(data) : gather(readerOf(data), limit);
}

function readerOf(data: Iterable<Chunk> | AsyncIterable<Chunk>): ChunkReader {
  if (typeof data !== 'object' || data === null || !(Symbol.asyncIterator in data || Symbol.iterator in data)) {
    throw invalidArgument('the result of produce', 'a string, bytes, a stream or an iterable', data);
  }
  if (used.has(data)) {
    throw new ExactFsError('EXACTFS_INVALID_ARGUMENT', 'produce gave a stream that was read before; make a new one');
  }
  deferErrors(data);
  const source = Symbol.asyncIterator in data ? data[Symbol.asyncIterator]() : data[Symbol.iterator]();
  if ((source as object) === data || 'pipe' in data || 'getReader' in data) used.add(data);
  let isDone = false;
  return {
    async next() {
      const { done, value } = await source.next();
      isDone = done === true;
      return isDone ? undefined : copyOf(value);
    },
    close() {
      if (isDone) return;
      closeSource(data);
      // Not awaited: a stalled source may never answer, and nobody wants what it has to say.
      void Promise.allSettled([(async () => source.return?.())()]);
    },
  };
}

/** All of `reader` if it has at most `limit` bytes. Otherwise a reader that starts again from the first of them. */
export async function gather(reader: ChunkReader, limit: number): Promise<Buffer | ChunkReader> {
  const head: Uint8Array[] = [];
  try {
    for (let size = 0; size <= limit; ) {
      const chunk = await reader.next();
      if (!chunk) {
        reader.close();
        return Buffer.concat(head);
      }
      head.push(chunk);
      size += chunk.length;
    }
  } catch (error) {
    reader.close();
    throw error;
  }
  head.reverse();
  return { next: async () => head.pop() ?? reader.next(), close: () => reader.close() };
}

export function toReadable(source: Buffer | ChunkReader): Readable {
  const { Readable } = process.getBuiltinModule('node:stream');
  if (Buffer.isBuffer(source)) return Readable.from([source], { objectMode: false });
  const pull = (): Promise<Uint8Array | undefined> =>
    source.next().then((chunk) => (chunk?.length === 0 ? pull() : chunk));
  return new Readable({
    read() {
      pull().then(
        (chunk) => this.push(chunk ?? null),
        (error: unknown) => this.destroy((error as Error) ?? new Error('produce failed')),
      );
    },
    destroy(error, done) {
      source.close();
      done(error);
    },
  });
}
