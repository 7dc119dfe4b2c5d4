// One file that a cached value was made from, and the test of whether it still is the same (invariant 4, Fresh).

import { dirname } from 'node:path';
import { ExactFsError, hasCode, quote } from '../errors/errors.js';
import { ABSENT, call, naming, tolerate } from '../io/call.js';
import { digestOf } from '../io/compare.js';
import { checkRegular, readFrom, readToEnd } from '../io/files.js';
import { filesystemOf } from '../io/filesystems.js';
import { sha256 } from '../io/hash.js';
import { networkFolderOf, noticeNetwork } from '../io/network/network-folders.js';
import { realPath } from '../io/paths.js';
import { calls, clock } from '../io/system.js';
import { earnsTrust, type StatFingerprint, sameFingerprint, statFollowsContent } from '../stat/trust.js';
import { throttled } from '../tasks/concurrent.js';
import { attempt, type Task } from '../tasks/task.js';

/** A larger file is hashed as a stream, and read whole only if the loader asks for its bytes. */
const LARGEST_PRELOADED = 32 * 2 ** 20;

/** How a file differs. `content`: its stat is the same, so a plain stat cache would have missed it. */
export type Difference = 'created' | 'removed' | 'modified' | 'content';

/** Why a value has to be loaded again. */
export interface Miss {
  readonly reason: Difference | 'empty' | 'raced' | 'transaction';
  readonly path?: string;
}

export function checkSize(path: string, size: number, limit: number = Number.POSITIVE_INFINITY): void {
  if (size <= limit) return;
  throw new ExactFsError('EXACTFS_LIMIT', `${quote(path)}: ${size} bytes is over the limit of ${limit / 2 ** 20} MiB`, {
    path,
  });
}

interface FileRead {
  readonly stat: StatFingerprint & { readonly blocks: number };
  /** Monotonic times: before the file was opened, and after its stat had returned. */
  readonly began: number;
  readonly seen: number;
  readonly digest: string;
  readonly bytes?: Buffer;
}

/** The stat comes from the descriptor, so it is that of the file whose bytes are read, and no newer than they are. */
function* readOpen(fd: number, path: string, keepUpTo: number, began: number, sizeLimit?: number): Task<FileRead> {
  const stats = yield* call('fstat', fd);
  checkRegular(path, stats);
  checkSize(path, stats.size, sizeLimit);
  const { size, ctimeMs, mtimeMs, ino, dev, blocks } = stats;
  const seen = clock.monotonic();
  const bytes = size > keepUpTo ? undefined : yield* readToEnd(fd, path, size);
  return {
    stat: { size, ctimeMs, mtimeMs, ino, dev, blocks },
    began,
    seen,
    bytes,
    digest: bytes ? sha256(bytes) : yield* digestOf(fd),
  };
}

function read(path: string, keepUpTo: number, sizeLimit?: number): Task<FileRead | undefined> {
  const began = clock.monotonic();
  return naming(path, throttled(readFrom(path, (fd) => readOpen(fd, path, keepUpTo, began, sizeLimit))));
}

/** Whether the file, or a link to it, is on a network filesystem. `real` is where `path` last led. */
function* lookAgainAt(path: string, real: string, dev?: number): Task<boolean> {
  const [folder, realFolder] = [dirname(path), dirname(real)];
  const link = folder === realFolder ? undefined : yield* noticeNetwork(folder);
  return (yield* noticeNetwork(realFolder, dev)) !== undefined || link !== undefined;
}

export class Dependency {
  readonly path: string;
  /** Where `path` led when it was read. Stores report their changes by real paths. */
  realPath: string;
  /** `undefined` if there was no file. */
  readonly digest: string | undefined;
  #stat: StatFingerprint | undefined;
  #firstSeen: number;
  #isTrusted: boolean;
  #isLocal = false;
  /** Then a stat says nothing until the client has been made to look again. */
  #isOnNetwork: boolean;

  private constructor(path: string, real: string, reading: FileRead | undefined, isOnNetwork: boolean) {
    this.#isOnNetwork = isOnNetwork;
    this.path = path;
    this.realPath = real;
    this.digest = reading?.digest;
    this.#stat = reading?.stat;
    this.#firstSeen = reading?.seen ?? 0;
    this.#isTrusted = !reading;
  }

  /** Gives the file's bytes as well, unless it is large and `whole` is not set. The dependency does not keep them. */
  static *observe(
    path: string,
    { whole, sizeLimit }: { whole?: boolean; sizeLimit?: number },
  ): Task<[Dependency, Buffer | undefined]> {
    function* look(): Task<[FileRead | undefined, string]> {
      const reading = yield* read(path, whole ? Number.POSITIVE_INFINITY : LARGEST_PRELOADED, sizeLimit);
      return [reading, yield* naming(path, realPath(path))];
    }
    let [reading, real] = yield* look();
    const isOnNetwork = yield* lookAgainAt(path, real, reading?.stat.dev);
    if (isOnNetwork) [reading, real] = yield* look();
    return [new Dependency(path, real, reading, isOnNetwork), reading?.bytes];
  }

  /** Whether one stat will do, and that cannot have to wait for a server. */
  get isQuick(): boolean {
    return this.#isTrusted && this.#isLocal && !this.#isOnNetwork;
  }

  /** The hot path: one stat, straight through the seam. `false` means only that `difference` must be asked. */
  isAtRestSync(): boolean {
    try {
      return this.#isTrusted && !this.#isOnNetwork && this.#matches(calls.stat.sync(this.path));
    } catch (error) {
      return hasCode(error, 'ENOTDIR') && this.#matches(undefined);
    }
  }

  /** How the file differs from what was read, if it does. With `strictly`, so does one that was rewritten unchanged. */
  *difference(strictly = false): Task<Difference | undefined> {
    if (this.#isOnNetwork) yield* lookAgainAt(this.path, this.realPath);
    const stat = yield* naming(this.path, tolerate(ABSENT, call('stat', this.path)));
    // An SMB client can keep the stat of a file whose folder has been replaced, so there only the content tells.
    const isOnSmb = this.#isOnNetwork && stat && networkFolderOf(this.realPath)?.protocol === 'smb';
    if (this.#isTrusted && !isOnSmb && this.#matches(stat)) return undefined;
    if (!this.#stat) return 'created';
    if (!stat) return 'removed';
    if (stat.size !== this.#stat.size || (strictly && !this.#matches(stat))) return 'modified';
    const now = yield* read(this.path, 64 * 1024);
    if (!now) return 'removed';
    const hasSameStat = this.#matches(now.stat);
    if (now.digest !== this.digest) return hasSameStat ? 'content' : 'modified';
    if (!hasSameStat) {
      this.#stat = now.stat;
      this.#firstSeen = now.seen;
      this.#isTrusted = false;
      this.realPath = yield* naming(this.path, realPath(this.path));
      this.#isOnNetwork ||= yield* lookAgainAt(this.path, this.realPath, now.stat.dev);
    } else if (earnsTrust(now.stat, this.#firstSeen, now.began)) {
      const follows = yield* statFollowsContent(this.path, now.stat, now.bytes?.length ?? now.stat.size);
      this.#isLocal = follows && (yield* filesystemOf(this.path, now.stat.dev)).isLocal;
      // Another check may have moved on to a newer stat meanwhile.
      if (follows && this.#matches(now.stat)) this.#isTrusted = true;
    }
    return undefined;
  }

  #matches(stat: StatFingerprint | undefined): boolean {
    return stat && this.#stat ? sameFingerprint(stat, this.#stat) : stat === this.#stat;
  }
}

/** A file that cannot be checked counts as changed. The load that follows meets the error, if it still needs the file. */
export function* firstDifference(
  dependencies: Iterable<Dependency | undefined>,
  strictly: boolean,
): Task<Miss | undefined> {
  for (const dependency of dependencies) {
    if (!dependency) return { reason: 'raced' };
    const found = yield* attempt(dependency.difference(strictly));
    const reason = found.ok ? found.value : 'modified';
    if (reason) return { reason, path: dependency.path };
  }
  return undefined;
}
