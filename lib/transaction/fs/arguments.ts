// The arguments of `node:fs`, in all their forms.
import { checkMode } from '../../atomic/options.js';
import { isPathLike, toPath } from '../../io/paths.js';
import { decodeName, encodeName, hasEscapedBytes } from '../../io/raw-names.js';
import { isBytes } from '../../tasks/runtime.js';
import { nodeError } from './failures.js';

/** Every option that some call reads. As in `fs`, others are ignored. */
export interface FsOptions {
  readonly encoding?: BufferEncoding | 'buffer' | null;
  readonly flag?: string | number;
  readonly mode?: number | string;
  readonly signal?: AbortSignal;
  readonly bigint?: boolean;
  readonly throwIfNoEntry?: boolean;
  readonly withFileTypes?: boolean;
  readonly recursive?: boolean;
  readonly force?: boolean;
}

export function wrongType(name: string, expected: string): Error {
  return nodeError('ERR_INVALID_ARG_TYPE', `The "${name}" argument must be ${expected}`);
}

/** A bare string is an encoding. */
export function optionsOf(given: unknown): FsOptions {
  const options: FsOptions = typeof given === 'string' ? { encoding: given as BufferEncoding } : Object(given);
  const { encoding, signal } = options;
  if (encoding && encoding !== 'buffer' && !Buffer.isEncoding(encoding))
    throw nodeError('ERR_INVALID_ARG_VALUE', `'${encoding}' is not an encoding`);
  if (signal?.aborted) {
    const error = new Error('The operation was aborted', { cause: signal.reason });
    throw Object.assign(error, { name: 'AbortError', code: 'ABORT_ERR' });
  }
  return options;
}

export function pathText(given: unknown): string {
  if (!isPathLike(given)) throw wrongType('path', 'a string, a Buffer or a URL');
  const text = typeof given === 'string' ? given : isBytes(given) ? decodeName(Buffer.from(given)) : toPath(given);
  if (text.includes('\0')) throw nodeError('ERR_INVALID_ARG_VALUE', 'A path must not hold a NUL');
  return text;
}

/** A name as a call gives it back. */
export function encoded(name: string, { encoding }: FsOptions): string | Buffer {
  if (!encoding && !hasEscapedBytes(name)) return name;
  return encoding === 'buffer' ? encodeName(name) : encodeName(name).toString(encoding ?? 'utf8');
}

export function modeArgument(given: unknown): number {
  const mode = checkMode(given as number);
  if (typeof mode !== 'number') throw wrongType('mode', 'a number');
  return mode;
}

export function wholeNumber(name: string, given: unknown, most: number = Number.MAX_SAFE_INTEGER): number {
  if (typeof given !== 'number' && typeof given !== 'bigint') throw wrongType(name, 'a number');
  if (Number.isInteger(Number(given)) && given >= 0 && given <= most) return Number(given);
  throw nodeError('ERR_OUT_OF_RANGE', `The value of "${name}" must be a whole number from 0 to ${most}`);
}

export function bytesArgument(name: string, given: unknown): Uint8Array {
  if (!ArrayBuffer.isView(given)) throw wrongType(name, 'a Buffer, a TypedArray or a DataView');
  return new Uint8Array(given.buffer, given.byteOffset, given.byteLength);
}

/** Nothing stands for the descriptor's own position. */
export function positionArgument(given: unknown): number | undefined {
  return given === undefined || given === null || Number(given) === -1 ? undefined : wholeNumber('position', given);
}

/** The part of `buffer` that a `read` or a `write` means, from `offset, length, position` or an object of those. */
export function spanOf(buffer: unknown, rest: readonly unknown[]): readonly [Uint8Array, number | undefined] {
  const bytes = bytesArgument('buffer', buffer);
  const [first, second, third] = rest;
  const given = first && typeof first === 'object' ? first : { offset: first, length: second, position: third };
  const { offset, length, position } = given as Record<string, unknown>;
  const start = wholeNumber('offset', offset ?? 0, bytes.length);
  const count = wholeNumber('length', length ?? bytes.length - start, bytes.length - start);
  return [bytes.subarray(start, start + count), positionArgument(position)];
}

/** Milliseconds, from a `Date` or from seconds. */
export function timeArgument(given: unknown): number {
  const time = typeof given === 'object' ? Number(given ?? Number.NaN) : Number(given) * 1000;
  if (!Number.isFinite(time)) throw wrongType('time', 'a Date or a number of seconds');
  return time;
}
