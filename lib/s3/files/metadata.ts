// Unix attributes as the user metadata of an object: `x-amz-meta-mode`, `-uid`, `-gid` and `-mtime`, all in decimal.
import { invalidArgument } from '../../errors/errors.js';
import { anInteger, checkValue } from '../../errors/options.js';
import type { ObjectMetadata } from '../bucket/answers.js';

export const REGULAR = 0o100000;
const PERMISSIONS = 0o7777;
export const LARGEST_ID: number = 2 ** 32 - 1;
/** The last moment that a Date can hold. */
const LAST_TIME = 8.64e15;

/** Attributes that an `S3Fs` with `unixMetadata` stores with a file. */
export interface UnixAttributes {
  /** Permission bits. Default: those of the file replaced, else `0o644`. Ignored without `unixMetadata`. */
  mode?: number;
  /** Default: that of the file replaced, else this process's. */
  uid?: number;
  /** Default: that of the file replaced, else this process's. */
  gid?: number;
  /** Default: the server's time of the write. */
  mtime?: Date;
}

/** The attributes to store. As in node:fs, a mode may be octal text. */
export function checkAttributes({ mode, uid, gid, mtime }: UnixAttributes, areStored: boolean): UnixAttributes {
  if (!areStored) {
    // Programs pass a mode as a matter of course, and filesystems without one ignore it.
    const [name, value] = Object.entries({ uid, gid, mtime }).find(([, each]) => each !== undefined) ?? [];
    if (name) throw invalidArgument(name, 'left out unless the S3Fs has unixMetadata', value);
    return {};
  }
  const bits = typeof mode === 'string' && /^[0-7]+$/.test(mode) ? Number.parseInt(mode, 8) : mode;
  checkValue('mode', bits, anInteger(0, LARGEST_ID));
  return { mode: bits, uid, gid, mtime };
}

/** Any program may have written the metadata, so what does not parse counts as missing. */
export function fromMetadata(metadata: ObjectMetadata = {}): UnixAttributes {
  const number = (name: string, form: RegExp, most: number) => {
    const text = metadata[name] ?? '';
    return form.test(text) && Number(text) <= most ? Number(text) : undefined;
  };
  const [decimal, uid, gid] = ['mode', 'uid', 'gid'].map((name) => number(name, /^\d+$/, LARGEST_ID));
  // rclone writes octal. With its type bits that has six digits, which no mode has in decimal.
  const mode = /^(0[0-7]{3,6}|1[0-7]{5})$/.test(metadata.mode ?? '') ? Number.parseInt(`${metadata.mode}`, 8) : decimal;
  const seconds = number('mtime', /^\d+(\.\d+)?$/, LAST_TIME / 1000);
  const mtime = seconds === undefined ? undefined : new Date(Math.round(seconds * 1000));
  return { mode: mode === undefined ? undefined : mode & PERMISSIONS, uid, gid, mtime };
}

export function toMetadata(given: UnixAttributes, replaced: ObjectMetadata | undefined): ObjectMetadata {
  const old = fromMetadata(replaced);
  return {
    mode: String(REGULAR | ((given.mode ?? old.mode ?? 0o644) & PERMISSIONS)),
    uid: String(given.uid ?? old.uid ?? process.getuid?.() ?? 0),
    gid: String(given.gid ?? old.gid ?? process.getgid?.() ?? 0),
    ...(given.mtime && { mtime: String(given.mtime.getTime() / 1000) }),
  };
}
