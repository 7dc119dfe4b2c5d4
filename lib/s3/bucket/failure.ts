// Errors shaped like those of node:fs, and the pause before another try. Inner code knows only keys, so the caller's
// path is added on the way out.
import { hasCode, markCommitted, messageOf, osError, printable, quote, reword } from '../../errors/errors.js';
import { clock } from '../../io/system.js';
import { waitFor } from '../../tasks/concurrent.js';

const DESCRIPTIONS = {
  EBADF: 'the file is closed',
  EBUSY: 'the root cannot be moved or removed',
  EEXIST: 'file already exists',
  EINVAL: 'invalid argument',
  EISDIR: 'illegal operation on a directory',
  ENAMETOOLONG: 'an S3 key is at most 1,024 bytes',
  ENOENT: 'no such file or directory',
  ENOTDIR: 'not a directory',
  ENOTEMPTY: 'directory not empty',
  ENOTSUP: 'S3 has no symbolic links',
  ERR_FS_EISDIR: 'the path is a directory, and recursive is not set',
};

/** Any other code gives way to EIO: a client that cannot find its credentials must not look like a missing file. */
const NETWORK_CODES = ['ECONNREFUSED', 'ECONNRESET', 'ETIMEDOUT', 'EPIPE', 'ENOTFOUND', 'EAI_AGAIN', 'EHOSTUNREACH'];

/** An error that has yet to be told which call and path it belongs to. */
export class Failure extends Error {
  override readonly name = 'S3Failure';

  constructor(
    readonly code: string,
    description: string,
    /** The HTTP status, if the server answered. */
    readonly status?: number,
    cause?: unknown,
  ) {
    super(description, { cause });
  }
}

/** Also knows the failures of another copy of exactfs, whose `ListingCache` an `S3Fs` may use. */
export function isFailure(error: unknown, ...codes: readonly string[]): error is Failure {
  return (error as Error | undefined)?.name === 'S3Failure' && (codes.length === 0 || hasCode(error, ...codes));
}

export function refusal(code: keyof typeof DESCRIPTIONS): Failure {
  return new Failure(code, DESCRIPTIONS[code]);
}

/** Whether the server said that the object is no longer the one that a condition names. */
export function isRefusal({ status, code }: Failure): boolean {
  return status === 412 || code === 'ENOENT';
}

/** Whether the server asked for fewer requests: with a 429, as R2 does, or with S3's own 503. */
export function isTooFrequent(failure: Failure | undefined): boolean {
  return failure?.status === 429 || Object(failure?.cause).name === 'SlowDown';
}

/** Whether the server gave one of these answers. */
export function hasStatus(error: unknown, ...statuses: readonly number[]): boolean {
  return isFailure(error) && statuses.includes(error.status ?? 0);
}

/** What an error of the client means for a file. */
export function requestFailure(operation: string, bucket: string, error: unknown): Failure {
  if (isFailure(error)) return error;
  const { name, code, $metadata } = Object(error);
  const status: number | undefined = $metadata?.httpStatusCode;
  const failure = (as: string, description: string) => new Failure(as, description, status, error);
  if (name === 'NoSuchBucket') return failure('ENODEV', `there is no bucket ${quote(bucket)}`);
  // The answer to a HEAD has no body, so it cannot say whether the key or the bucket is missing.
  const isMissing = name === 'NoSuchKey' || (operation === 'HeadObject' && (status === 404 || name === 'NotFound'));
  if (isMissing && operation !== 'ListObjectsV2') return failure('ENOENT', DESCRIPTIONS.ENOENT);
  if (status === 412 || name === 'PreconditionFailed') return new Failure('EEXIST', DESCRIPTIONS.EEXIST, 412, error);
  const answer = [status, name, messageOf(error)].filter((part) => part && part !== 'UnknownError').join(' ');
  const description = `${operation} on bucket ${quote(bucket)} failed (${printable(answer)})`;
  if (status === 403 || name === 'AccessDenied') return failure('EACCES', description);
  // A server that keeps its objects on a filesystem takes fewer names than S3 does.
  if (name === 'KeyTooLongError') return failure('ENAMETOOLONG', description);
  if (name === 'XMinioInvalidObjectName') return failure('EINVAL', description);
  if (hasCode(error, ...NETWORK_CODES)) return failure(code, description);
  return failure(name === 'TimeoutError' ? 'ETIMEDOUT' : 'EIO', description);
}

/** Gives `undefined` if `work` fails with a {@link Failure} of this code. */
export function unless<T>(code: string, work: Promise<T>): Promise<T | undefined> {
  return work.catch((error) => (isFailure(error, code) ? undefined : Promise.reject(error)));
}

/** Runs a call. Anything but a {@link Failure}, such as an error of the caller's own stream, is passed on as it is. */
export async function naming<T>(syscall: string, path: string, work: () => Promise<T>, dest?: string): Promise<T> {
  try {
    return await work();
  } catch (failure) {
    if (!isFailure(failure)) throw failure;
    const error = osError(failure.code, failure.message, syscall, path);
    if (dest !== undefined) Object.assign(reword(error, `${error.message} -> ${quote(dest)}`), { dest });
    if (failure.cause !== undefined) error.cause = failure.cause;
    throw 'committed' in failure ? markCommitted(error) : error;
  }
}

/** Rejects with the reason if `signal` aborts first. */
export function pause(milliseconds: number, signal?: AbortSignal): Promise<void> {
  return waitFor(new Promise<void>(() => {}), signal, milliseconds);
}

/** A random pause after `failures` tries, so that rivals who failed together do not come back together. */
export function backOff(failures: number, first: number, longest: number, signal?: AbortSignal): Promise<void> {
  return pause(Math.random() * Math.min(first * 2 ** (failures - 1), longest), signal);
}

/** For how long a request is sent again that the server turns away as too frequent. R2 takes one write a second on a key. */
export const BUSY_PATIENCE = 20_000;

/** Gives a function that pauses before the next try at a busy server, or gives `false` once `patience` is used up. */
export function whileBusy(patience: number, signal?: AbortSignal): () => Promise<boolean> {
  let [tries, endsAt] = [0, Infinity];
  return async () => {
    endsAt = Math.min(endsAt, clock.monotonic() + patience);
    if (clock.monotonic() >= endsAt) return false;
    await backOff(++tries, 100, 600, signal);
    return true;
  };
}
