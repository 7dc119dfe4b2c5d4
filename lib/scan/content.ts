// What a scan sees of a file, and hashing one version of it while making sure that it was one version.

import type { Stats } from 'node:fs';
import { hasCode } from '../errors/errors.js';
import { ABSENT, call } from '../io/call.js';
import { READ, readChunks, withFile } from '../io/files.js';
import { createHash } from '../io/hash.js';
import { flags } from '../io/system.js';
import type { Stat } from '../io/threads/bulk-stat.js';
import { type StatFingerprint, sameFingerprint } from '../stat/trust.js';
import { throttled } from '../tasks/concurrent.js';
import type { Task } from '../tasks/task.js';

/** What a scan reports. It passes over FIFOs, sockets and devices. */
export type FileKind = 'file' | 'executable' | 'symlink';
/** `'git'` gives git's blob ids. */
export type HashName = 'sha256' | 'git';

/** A stat, with a number for the place that it came from, where two places can give the same stat. Otherwise 0. */
export interface PlacedStat extends StatFingerprint {
  readonly origin: number;
}

/** A file or link as a stat found it. */
export interface SeenStat extends PlacedStat {
  readonly kind: FileKind;
  readonly mode: number;
  readonly dev: number;
  /** The monotonic time just after that stat. */
  readonly seenAt: number;
}

/** `path` is relative to the root. */
export interface SeenFile extends Omit<SeenStat, 'mode'> {
  readonly path: string;
}

/** The hash in hex, or why there is none. */
type Digest = { readonly hash: string } | 'gone' | 'unsettled';

/** A digest, with whether the stat that goes with it is racy: the file may have changed since, and kept that stat. */
export type Reading = { readonly hash: string; readonly racy: boolean } | 'gone' | 'unsettled';

/** Sees content go by, in a buffer that is used again. The next piece waits for the task, if it gives one. */
export type ChunkTaker = (chunk: Buffer) => Task<void> | undefined;

const TYPE_BITS = 0o170000;

/** What opening or reading gives once a link, folder, FIFO or socket has taken a file's place, or a file a link's, or over NFS any other. */
const REPLACED = ['ESTALE', 'ELOOP', 'EMLINK', 'EISDIR', 'ESPIPE', 'ENXIO', 'EINVAL'];

/** `undefined` for a folder, FIFO, socket or device. */
export function kindOf({ mode }: { readonly mode: number }): FileKind | undefined {
  if ((mode & TYPE_BITS) === 0o100000) return mode & 0o100 ? 'executable' : 'file';
  return (mode & TYPE_BITS) === 0o120000 ? 'symlink' : undefined;
}

export function isFolder({ mode }: { readonly mode: number }): boolean {
  return (mode & TYPE_BITS) === 0o040000;
}

export function seenStat(stat: Stat, kind: FileKind, origin: number, seenAt: number): SeenStat {
  const { mode, size, ctimeMs, mtimeMs, ino, dev } = stat;
  return { kind, mode, size, ctimeMs, mtimeMs, ino, dev, origin, seenAt };
}

/** If so, and what was read under the earlier one was not racy, the content is the same too. */
export function sameStat(earlier: PlacedStat, now: PlacedStat): boolean {
  return earlier.origin === now.origin && sameFingerprint(earlier, now);
}

/** There is only one empty file, so it needs neither a trusted stat nor a read. */
export function needsRead({ kind, size }: Pick<SeenFile, 'kind' | 'size'>): boolean {
  return size > 0 || kind === 'symlink';
}

function startHash(name: HashName, size: number): ReturnType<typeof createHash> {
  return name === 'git' ? createHash('sha1').update(`blob ${size}\0`) : createHash();
}

function isStill(file: SeenFile, stats: Stats | undefined): boolean {
  return stats !== undefined && kindOf(stats) === file.kind && sameFingerprint(file, stats);
}

function* digestLink(path: string, file: SeenFile, name: HashName, take: ChunkTaker): Task<Digest> {
  const target = yield* call('readlinkBytes', path);
  yield* take(target) ?? [];
  if (!isStill(file, yield* call('lstat', path))) return 'unsettled';
  return { hash: startHash(name, target.length).update(target).digest('hex') };
}

function* digestFile(fd: number, file: SeenFile, name: HashName, take: ChunkTaker): Task<Digest> {
  const hash = startHash(name, file.size);
  const feed = (chunk: Buffer): ReturnType<ChunkTaker> => {
    hash.update(chunk);
    return take(chunk);
  };
  const count = yield* readChunks(fd, feed, 0, file.size);
  return count === file.size && isStill(file, yield* call('fstat', fd)) ? { hash: hash.digest('hex') } : 'unsettled';
}

/** Hashes the version that was seen at `path`. */
export function* digest(
  path: string,
  file: SeenFile,
  name: HashName,
  followsLinks: boolean,
  take: ChunkTaker,
): Task<Digest> {
  if (!needsRead(file)) return { hash: startHash(name, 0).digest('hex') };
  try {
    if (file.kind === 'symlink') return yield* digestLink(path, file, name, take);
    const how = followsLinks ? READ : READ | (flags.O_NOFOLLOW ?? 0);
    return yield* throttled(withFile(path, how, (fd) => digestFile(fd, file, name, take)));
  } catch (error) {
    if (hasCode(error, ...ABSENT)) return 'gone';
    if (hasCode(error, ...REPLACED)) return 'unsettled';
    throw error;
  }
}
