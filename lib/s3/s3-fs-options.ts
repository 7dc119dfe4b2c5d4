// The options of S3Fs and of its methods.
import type { S3Client } from '@aws-sdk/client-s3';
import {
  aBoolean,
  aDuration,
  anEncoding,
  anInteger,
  aSignal,
  type OptionRules,
  rule,
  type ValueRule,
} from '../errors/options.js';
import { flags } from '../io/system.js';
import { hasTag } from '../tasks/runtime.js';
import type { S3WaitOptions } from './conditional/contention.js';
import { LARGEST_ID, type UnixAttributes } from './files/metadata.js';
import type { S3Properties } from './files/properties.js';
import { LISTING_CACHE, type ListingCache } from './listing/listing-cache.js';
import type { S3LockOptions } from './lock/with-lock.js';

/** Where an `S3Fs` keeps its files, and how. */
export interface S3FsOptions {
  /** It stays the caller's to configure and to destroy. */
  client: Pick<S3Client, 'send'>;
  /** The name of a bucket that exists. The ARN of an access point is refused. */
  bucket: string;
  /** The folder of the bucket that serves as the root. Default: the whole bucket. */
  prefix?: string;
  /** Without one, every read asks the bucket. */
  cache?: ListingCache;
  /** Whether mode, owner and mtime are stored with each file. A `stat` of a file then needs a HEAD. Default `false`. */
  unixMetadata?: boolean;
  /** Larger content goes up in parts of this many bytes, at most 10,000 of them. Default 8 MiB; at least 5 MiB. */
  partSize?: number;
  /**
   * For how many milliseconds the server may be silent. The request is then sent once more, with twice the patience,
   * before the call fails with ETIMEDOUT. Default 10,000; `Infinity` leaves it to the client.
   */
  requestTimeout?: number;
}

/** Options of `S3Fs.writeFile`. */
export interface S3WriteOptions extends UnixAttributes, S3Properties {
  /** Of strings. Default `'utf8'`. */
  encoding?: BufferEncoding | null;
  /** `'wx'` fails with EEXIST if the file exists, so that of several hosts one wins. There is no appending. Default `'w'`. */
  flag?: 'w' | 'wx';
  /** Cancels the write. If the last request has already left, the write may land all the same. */
  signal?: AbortSignal;
}

/** Options of `S3Fs.updateFile`. The file keeps each property that is not given. */
export interface S3UpdateOptions extends Omit<S3WriteOptions, 'flag' | 'signal'>, S3WaitOptions {}

/** Options of `S3Fs.createWriteStream`. */
export interface S3WriteStreamOptions extends Omit<S3WriteOptions, 'flag'> {
  /** As `flag` of `writeFile`. */
  flags?: 'w' | 'wx';
  highWaterMark?: number;
}

/** Options of `S3Fs.createReadStream`. */
export interface S3ReadStreamOptions {
  encoding?: BufferEncoding;
  /** The offset of the first byte. */
  start?: number;
  /** The offset of the last byte. */
  end?: number;
  highWaterMark?: number;
  signal?: AbortSignal;
}

/** A flag of node:fs, as text or as a number, in its plainest spelling. Ignoring `'a'` or `'r+'` would destroy content. */
export function plainFlag(flag: unknown): 'w' | 'wx' | undefined {
  if (typeof flag === 'number') {
    const replaces = flag & flags.O_CREAT && flag & (flags.O_TRUNC | flags.O_EXCL) && !(flag & flags.O_APPEND);
    return replaces ? (flag & flags.O_EXCL ? 'wx' : 'w') : undefined;
  }
  if (/^(wx|xw)\+?$/.test(String(flag))) return 'wx';
  return /^w\+?$/.test(String(flag ?? 'w')) ? 'w' : undefined;
}

const matches = (pattern: RegExp) => (value: unknown) => typeof value === 'string' && pattern.test(value);
const isHeader = matches(/^[\x20-\x7e]*$/);
const isTagText = matches(/^\P{Cs}*$/u);
const recordOf = (isName: typeof isHeader, isText: typeof isHeader) => (record: unknown) =>
  hasTag(record, 'Object') && Object.entries(record as object).every(([name, text]) => isName(name) && isText(text));

const aHeader = rule('text in printable ASCII, since it is sent as a header', isHeader);
const aFlag = rule("'w' or 'wx', since S3 can only replace an object whole", (flag) => plainFlag(flag) !== undefined);
export const aReadingFlag: ValueRule = rule("'r', since S3 can only replace an object whole; use writeFile", (flag) =>
  ['r', 'rs', 'sr', flags.O_RDONLY].includes(flag as string),
);
/** In `fs.cp`, `force: false` keeps a file that exists. */
const force = rule("left out; only `flag: 'wx'`, in a write, keeps a file that exists", Boolean);
const READING = { encoding: anEncoding, signal: aSignal };
const WRITING: OptionRules<S3WriteOptions & Record<'flags' | 'flush' | 'force', unknown>> = {
  ...READING,
  flag: aFlag,
  flags: aFlag,
  flush: true,
  force,
  mode: true,
  uid: anInteger(0, LARGEST_ID),
  gid: anInteger(0, LARGEST_ID),
  contentType: aHeader,
  cacheControl: aHeader,
  contentDisposition: aHeader,
  contentEncoding: aHeader,
  contentLanguage: aHeader,
  acl: aHeader,
  mtime: rule('a valid Date, not before 1970', (time) => hasTag(time, 'Date') && Number(time) >= 0),
  tags: rule('an object of well-formed strings', recordOf(isTagText, isTagText)),
  metadata: rule(
    "an object of text in printable ASCII, whose names have letters, digits, '_', '.' and '-', and are not 'exactfs-…'",
    recordOf(matches(/^(?!exactfs-)[\w.-]+$/i), isHeader),
  ),
};
/** Options of node:fs that change nothing here, and so deserve no warning. */
const STREAMING = { highWaterMark: true, autoClose: true, emitClose: true, flush: true } as const;

/** What each call takes. */
export const RULES = {
  S3Fs: {
    client: true,
    bucket: true,
    prefix: true,
    unixMetadata: aBoolean,
    partSize: anInteger(5 * 2 ** 20, 2 ** 30),
    cache: rule('a ListingCache', (cache) => LISTING_CACHE in Object(cache)),
    requestTimeout: rule('a number of milliseconds, more than 0', (time) => typeof time === 'number' && time > 0),
  } satisfies OptionRules<S3FsOptions>,
  writeFile: WRITING,
  updateFile: { ...WRITING, timeout: aDuration },
  withLock: {
    timeout: aDuration,
    signal: aSignal,
    staleAfter: rule(
      'from 100 milliseconds to 24 days',
      (time) => typeof time === 'number' && time >= 100 && time < 2 ** 31,
    ),
  } satisfies OptionRules<S3LockOptions>,
  createWriteStream: {
    ...WRITING,
    ...STREAMING,
    start: rule('left out, since S3 can only replace an object whole', (at) => !at),
  },
  createReadStream: { ...READING, ...STREAMING, start: anInteger(0), end: true, flags: true },
  stat: { bigint: rule('false, as S3 has no finer times to give', (bigint) => !bigint) },
  readdir: {
    encoding: rule("'utf8', as keys are", (encoding) => !encoding || /^utf-?8$/i.test(`${encoding}`)),
    withFileTypes: true,
    recursive: true,
  },
  // isomorphic-git passes on the last two, which are its own.
  readFile: { ...READING, flag: true, autocrlf: true, hasCrlfInIndex: true },
  rename: { force },
  mkdir: { recursive: aBoolean, mode: true },
  rm: { recursive: aBoolean, force: aBoolean, maxRetries: true, retryDelay: true },
} as const;
