// A blob's file. Format 1: the content, then one line with its length and CRC-32. The line comes last so that content
// of unknown length can be streamed, and so that a file cut short anywhere is known by its end.

import { ExactFsError, invalidArgument, quote } from '../../errors/errors.js';
import { sha256 } from '../../io/hash.js';
import { isBytes } from '../../tasks/runtime.js';
import { pathIn, type Storage } from '../storage/storage.js';

/** What tells one value from another under the same state. */
export type Parts = readonly (string | number | Uint8Array)[];

export const BLOB_NAME: RegExp = /^[0-9a-f]{64}\.exactfs-blob$/;
const FORMAT = 'exactfs-blob 1';

export const TRAILER_LENGTH: number = trailer(0, 0).length;

/** JSON keeps `['ab', 'c']` from `['a', 'bc']`, 1 from '1', and one lone surrogate from another. */
export function encodeParts(parts: Parts): string {
  if (!Array.isArray(parts)) throw invalidArgument('parts', "an array, such as ['info/refs', 'v1']", parts);
  return JSON.stringify(
    Array.from(parts, (part: unknown, index) => {
      if (isBytes(part)) return [Buffer.from(part).toString('hex')];
      if (typeof part === 'string' || Number.isFinite(part)) return part;
      throw invalidArgument(`parts[${index}]`, 'a string, a finite number or bytes', part);
    }),
  );
}

/** The format is hashed too, so releases with different formats can share a folder and never meet. */
export function blobName(key: string, encodedParts: string): string {
  return `${sha256(`${FORMAT}\n${key}\n${encodedParts}`)}.exactfs-blob`;
}

export function checksum(bytes: Uint8Array, before = 0): number {
  // For an empty buffer with no memory behind it, zlib answers 0 in place of the running value.
  return bytes.length === 0 ? before : process.getBuiltinModule('node:zlib').crc32(bytes, before);
}

export function trailer(length: number, crc: number): Buffer {
  return Buffer.from(`\n${FORMAT} ${length.toString(16).padStart(14, '0')} ${crc.toString(16).padStart(8, '0')}\n`);
}

/** The checksum that a file of `size` bytes claims, or `undefined` if it does not end as such a file must. */
export function claimedChecksum(end: Buffer, size: number): number | undefined {
  const found = end.subarray(-TRAILER_LENGTH);
  const crc = Number.parseInt(found.toString('latin1', TRAILER_LENGTH - 9), 16);
  return crc >= 0 && found.equals(trailer(size - TRAILER_LENGTH, crc)) ? crc : undefined;
}

export function damaged(storage: Storage, name: string): ExactFsError {
  const path = pathIn(storage, name);
  const message = `the cached blob ${quote(path)} is cut short or damaged; it will be produced again`;
  return new ExactFsError('EXACTFS_CORRUPT', message, { path });
}
