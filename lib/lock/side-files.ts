// What a lock keeps beside itself, and telling those and the lock from a user's files.
// docs/internals/locks.md has the formats.
import { basename, dirname } from 'node:path';
import { hasCode, osError } from '../errors/errors.js';
import { ABSENT, call, tolerate } from '../io/call.js';
import { READ, withFile } from '../io/files.js';
import { child } from '../io/paths.js';
import { flags, host } from '../io/system.js';
import { withSuffix } from '../io/temp-names.js';
import { attempt, type Task } from '../tasks/task.js';

/** A host name has at most 255 bytes. */
export const LONGEST_TEXT = 300;

/** `HOST:PID`, which is all that an `owner` lock says. */
export const LOCK_TEXT: RegExp = /^([^\n\0]{1,280}):([1-9]\d{0,8})$/;

/** Nothing is there. Over a network, what another machine has just removed is a stale handle. */
export const GONE: readonly string[] = [...ABSENT, 'ESTALE'];

/** The folder that holds a lock's waiters and readers, while it has any. Whoever may take the lock may change it. */
export function sideFolderOf(path: string): string {
  return withSuffix(child(dirname(path), `.${basename(path)}`), '.exactfs-lock');
}

/** Gives `folder` its parent's owner and mode, but not the sticky bit: others must be able to clear up after us. */
function* openToOthers(folder: string): Task<void> {
  const [parent, own] = [yield* call('stat', dirname(folder)), yield* call('lstat', folder)];
  if (!parent || !own) return;
  if (parent.uid === own.uid && parent.gid === own.gid && (parent.mode & 0o777) === (own.mode & 0o777)) return;
  yield* withFile(folder, flags.O_RDONLY | flags.O_DIRECTORY | flags.O_NOFOLLOW, function* (fd) {
    yield* attempt(call('fchown', fd, own.uid === 0 ? parent.uid : own.uid, parent.gid));
    yield* call('fchmod', fd, (parent.mode & 0o2777) | 0o700);
  });
}

/** Makes `folder` unless it is there. It may be gone again at any moment, so the next call must allow for ENOENT. */
export function* makeSideFolder(folder: string): Task<void> {
  const made = yield* attempt(call('mkdir', folder));
  if (made.ok) {
    if (host.platform !== 'win32') yield* attempt(openToOthers(folder));
    return;
  }
  const found = yield* call('lstat', folder);
  if (found && !found.isDirectory()) throw osError('ENOTDIR', 'not a directory', 'mkdir', folder);
  if (!found && !hasCode(made.error, 'EEXIST')) throw made.error;
}

/** Fails harmlessly while anyone else is in it. */
export function* removeSideFolder(folder: string): Task<void> {
  yield* attempt(call('rmdir', folder));
}

/** What the lock at `path` says, or `undefined` if it is gone or closed to us. */
export function* readLockText(path: string, isLink: boolean): Task<string | undefined> {
  try {
    return yield* isLink ? call('readlink', path) : withFile(path, READ, readStart);
  } catch (error) {
    // The last three: another kind of entry has taken its place meanwhile.
    if (hasCode(error, ...GONE, 'EACCES', 'EPERM', 'EISDIR', 'EINVAL', 'UNKNOWN')) return undefined;
    throw error;
  }
}

function* readStart(fd: number): Task<string> {
  const bytes = Buffer.allocUnsafe(LONGEST_TEXT + 1);
  return bytes.toString('utf8', 0, yield* call('read', fd, bytes, 0));
}

/** Whether the name alone shows an entry to be a temp file or a lock's side file. It may be a folder or a socket. */
export function isSideFile(name: string): boolean {
  return name.startsWith('.') && /\.exactfs-(tmp|lock|sock)$/.test(name);
}

interface LockStats {
  readonly size: number | bigint;
  readonly nlink: number | bigint;
  isFile(): boolean;
  isSymbolicLink(): boolean;
}

const USUAL_NAME = /(lock|\.break)$/;

/** A test that makes no call, and that every `owner` lock passes whose name or links give it away. */
export function mayBeLock(name: string, stats: LockStats): boolean {
  if (stats.size > LONGEST_TEXT || !(stats.isFile() || stats.isSymbolicLink())) return false;
  return Number(stats.nlink) === 2 || USUAL_NAME.test(name);
}

/** Whether the entry at `path`, whose `lstat` is `stats`, is one of exactfs's locks or side files. `yarn.lock` is not. */
export function* isLockEntry(path: string, stats: LockStats): Task<boolean> {
  const name = basename(path);
  if (isSideFile(name)) return true;
  if (!mayBeLock(name, stats)) return false;
  const text = yield* readLockText(path, stats.isSymbolicLink());
  // A lock that was released while we looked must not be reported either.
  if (text === undefined) return !(yield* tolerate(ABSENT, call('lstat', path)));
  // Under another name, the text must be more than a user's `localhost:8080`.
  return (
    LOCK_TEXT.test(text) && (USUAL_NAME.test(name) || /\/[0-9a-f]{8}:|^(exactfs-readers|unnamed-host)-/.test(text))
  );
}
