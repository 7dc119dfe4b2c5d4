// What this thread knows of the files that it has committed itself, so that it need not read or sync them again.
import type { BigIntStats } from 'node:fs';
import type { BaseStats } from '../draft/base.js';
import { ABSENT, tolerate } from '../io/call.js';
import { digestOf } from '../io/compare.js';
import { READ, readInto, withFile } from '../io/files.js';
import { sha256 } from '../io/hash.js';
import { BoundedMap } from '../tasks/bounded-map.js';
import { perProcess } from '../tasks/runtime.js';
import type { Task } from '../tasks/task.js';

export const SMALL_FILE = 64 * 1024;
const MOST_REMEMBERED = 20_000;

export interface KnownVersion {
  /** From `stampOf`. */
  readonly stamp: string;
  /** Of the whole file, if all of it was written. */
  readonly digest: string | undefined;
  readonly isDurable: boolean;
  /** When it was committed, by this host's clock. */
  readonly time: number;
}

const known = perProcess(() => new BoundedMap<string, KnownVersion>(MOST_REMEMBERED));

export function stampOf(stats: BaseStats, mtimeNs: bigint = stats.mtimeNs): string {
  return `${stats.ino} ${stats.size} ${mtimeNs / 1_000_000n}`;
}

export function rememberVersion(path: string, version: KnownVersion): void {
  known().set(path, version);
}

/** A stat can hide a change, so this may only save work. It must not decide what happens to a file's bytes. */
export function knownVersion(path: string, stats: BaseStats): KnownVersion | undefined {
  const version = known().peek(path);
  return version?.stamp === stampOf(stats) ? version : undefined;
}

/**
 * The hash that a file got from us, if nothing shows a later write. A write sets both times alike, and setting the
 * mtime back moves the ctime on. A wrong answer would make a rollback ask first, and no more.
 */
export function untouchedDigest(path: string, stats: BigIntStats): string | undefined {
  const version = knownVersion(path, stats);
  return version && stats.mtimeNs < stats.ctimeNs && stats.ctimeMs <= version.time ? version.digest : undefined;
}

/** A small file needs no large buffer. */
function* digestFrom(fd: number, start: number, size: number): Task<string> {
  const bytes = size <= SMALL_FILE ? yield* readInto(fd, Buffer.allocUnsafe(size + 1), start) : undefined;
  return bytes && bytes.length <= size ? sha256(bytes) : yield* digestOf(fd, start);
}

/** The hash of a file from byte `start`, or `undefined` if it is gone or closed to us. `size` is a guess at how much that is. */
export function digestAt(path: string, size: number | bigint = SMALL_FILE, start = 0): Task<string | undefined> {
  const reading = withFile(path, READ, (fd) => digestFrom(fd, start, Number(size)));
  return tolerate([...ABSENT, 'EACCES', 'EISDIR'], reading);
}
