import type { BigIntStats } from 'node:fs';
import { invalidArgument } from '../errors/errors.js';
import { aSignal, type OptionRules, oneOf, rule } from '../errors/options.js';
import type { FsyncMode } from '../io/folders.js';
import { parseFlag } from '../io/fs-options.js';
import type { Task } from '../tasks/task.js';
import { type Attributes, attributesOf } from './attributes.js';
import type { Slot } from './write-order.js';
import { checkXattrs } from './xattrs.js';

/** How one file is replaced. */
export interface WriteOptions {
  /** On a ctime collision, make mtime the old mtime plus one second, so that any stat cache sees the change. */
  checkAmbig?: boolean;
  /** `true` (the default) syncs the file and then its folder, `'file'` the file alone, `false` nothing. */
  fsync?: FsyncMode;
  /** The exact mode. By default the old file's is kept; a new file, or `false`, follows the umask. */
  mode?: number | string | false | null;
  /** The owner, where allowed; root gets an error where not. By default the old file's is kept; `false` leaves it to the process. */
  chown?: { uid: number; gid: number } | false | null;
  /** The encoding of strings. Default: UTF-8. */
  encoding?: BufferEncoding | null;
  /** Create missing parent folders. */
  mkdir?: boolean;
  /** Leave the file and its times alone if it already has this content, mode and owner. */
  skipUnchanged?: boolean;
  /** Aborting it before the rename leaves the old file. */
  signal?: AbortSignal;
  /** Called with the temp file's path once it exists. Async calls await its result. */
  tmpfileCreated?: (path: string) => unknown;
  /** `'wx'` fails with EEXIST if anything is at the path. A flag that would append or keep old bytes is refused. */
  flag?: string | number | null;
  /** `'fallback'`: where no rename can replace the file, write over its bytes. That is not atomic. */
  inPlace?: 'fallback' | false;
  /** Keep the old file's ACL and extended attributes. It needs the package `@napi-rs/xattr`. */
  xattrs?: boolean;
}

export const WRITE_OPTIONS: OptionRules<WriteOptions> = {
  checkAmbig: true,
  fsync: { ...oneOf(true, false, 'file', null), expected: "true, false or 'file'" },
  mode: true,
  chown: rule('{ uid, gid } with whole numbers, or false', (owner) => {
    return !owner || ['uid', 'gid'].every((id) => Number.isInteger(Object(owner)[id]));
  }),
  encoding: true,
  mkdir: true,
  skipUnchanged: true,
  signal: aSignal,
  tmpfileCreated: rule('a function', (callback) => !callback || typeof callback === 'function'),
  flag: true,
  inPlace: rule("'fallback' or false", (how) => !how || how === 'fallback'),
  xattrs: true,
};

export interface WriteSettings extends WriteOptions {
  fsync: FsyncMode;
  mode?: number | false;
  flag?: 'wx';
  /** What the caller asked for by name, as against what is only kept or copied. */
  asked?: Attributes['asked'];
  /** The last chance to refuse: a holder checks here that it still has its lock. */
  beforeRename?: () => Task<void>;
  /** Set by a caller that already has its place among this thread's writes to the path. */
  slot?: Slot;
}

export function checkMode(mode: WriteOptions['mode']): number | false | undefined {
  if (mode === undefined || mode === null || mode === false) return mode ?? undefined;
  const number = typeof mode === 'string' && /^[0-7]+$/.test(mode) ? Number.parseInt(mode, 8) : mode;
  if (typeof number !== 'number' || !Number.isInteger(number) || number < 0) {
    throw invalidArgument('mode', 'a file mode such as 0o644', mode);
  }
  return number & 0o7777;
}

/** Only the flags that start from an empty file can be honoured by replacing it. */
function checkFlag(flag: WriteOptions['flag']): 'wx' | undefined {
  if (flag === undefined || flag === null) return undefined;
  const { creates, truncates, isExclusive } = parseFlag(flag);
  if (creates && (isExclusive || truncates)) return isExclusive ? 'wx' : undefined;
  throw invalidArgument('flag', "'w' or 'wx', since the whole file is replaced; to append, use updateFile", flag);
}

/** Copies options that have been checked against `WRITE_OPTIONS`, so that the caller may change theirs. */
export function writeSettings(options: WriteOptions): WriteSettings {
  const { checkAmbig, chown, encoding, mkdir, skipUnchanged, signal, tmpfileCreated, inPlace, xattrs } = options;
  const mode = checkMode(options.mode);
  if (xattrs) checkXattrs();
  return {
    checkAmbig,
    fsync: options.fsync ?? true,
    mode,
    chown: chown && { uid: chown.uid, gid: chown.gid },
    asked: { mode: typeof mode === 'number', owner: Boolean(chown) },
    encoding,
    mkdir,
    skipUnchanged,
    signal,
    tmpfileCreated,
    flag: checkFlag(options.flag),
    inPlace,
    xattrs,
  };
}

export function wantedAttributes({ mode, chown, asked }: WriteSettings, old: BigIntStats | undefined): Attributes {
  const kept = attributesOf(old);
  const owner = chown === false ? undefined : (chown ?? kept);
  return { mode: mode === false ? undefined : (mode ?? kept.mode), uid: owner?.uid, gid: owner?.gid, asked };
}
