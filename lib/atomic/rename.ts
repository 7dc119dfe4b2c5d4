// Giving a finished temp file its name, and saying what stands in the way when that cannot be done.
import { dirname } from 'node:path';
import { hasCode, osError, quote } from '../errors/errors.js';
import { NO_HARD_LINKS, NOT_WRITABLE } from '../io/abilities.js';
import { call, succeeds } from '../io/call.js';
import { close, open, removeFile, withFile } from '../io/files.js';
import { networkFolderOf } from '../io/network/network-folders.js';
import { host } from '../io/system.js';
import { afterCommit, attempt, type Task } from '../tasks/task.js';

const IN_PLACE = "pass `inPlace: 'fallback'` to write over it, which is not atomic";

/** Whether a rename failed because the file is mounted, or another user's in a sticky folder. It may still be writable. */
export function cannotBeReplaced(error: unknown): boolean {
  return hasCode(error, 'EBUSY', 'EXDEV', 'EPERM', 'EACCES');
}

/** `error` with its own code, and a description that says more than the system's. */
function explained(error: unknown, description: string, shown: string): Error {
  const { code, errno, syscall } = error as NodeJS.ErrnoException;
  return Object.assign(osError(code as string, description, syscall ?? 'open', shown), { errno, cause: error });
}

/** For a temp file that could not be made beside `path`: the folder is the obstacle, not the file that the user named. */
export function* explainFolder(error: unknown, path: string, shown: string): Task<unknown> {
  const folder = quote(dirname(path));
  if (hasCode(error, 'ENOENT')) {
    return explained(error, `the folder ${folder} does not exist; pass \`mkdir: true\` to create it`, shown);
  }
  if (!hasCode(error, ...NOT_WRITABLE)) return error;
  const isWritable = (yield* attempt(withFile(path, 'r+', (fd) => call('fstat', fd)))).ok;
  const remedy = isWritable ? `. The file itself is writable: open up the folder, or ${IN_PLACE}` : '';
  return explained(error, `the folder ${folder} is not writable, so no temp file can be made in it${remedy}`, shown);
}

/** For a rename over `shown` that failed. */
export function explainRename(error: unknown, path: string, shown: string): unknown {
  if (host.platform === 'win32' && cannotBeReplaced(error)) {
    return explained(
      error,
      `another program has the file open, or we may not replace it; close it, or ${IN_PLACE}`,
      shown,
    );
  }
  if (!hasCode(error, 'EBUSY', 'EXDEV', 'EPERM')) return error;
  if (hasCode(error, 'EBUSY') && networkFolderOf(path)?.protocol === 'smb')
    return explained(error, `a program has the file open, so SMB cannot replace it; close it, or ${IN_PLACE}`, shown);
  const obstacle = hasCode(error, 'EPERM')
    ? "its folder does not let us replace the file (it may be another user's, in a sticky folder);"
    : 'the file is a mount point (such as a single file bind-mounted into a container), and cannot be replaced ' +
      'atomically; mount its folder instead, or';
  return explained(error, `${obstacle} ${IN_PLACE}`, shown);
}

/** Renames a file over `to`. Windows refuses that if `to` is read-only, so there it is made writable first. */
export function* renameOver(from: string, to: string): Task<void> {
  const old = host.platform === 'win32' ? yield* call('lstat', to) : undefined;
  if (!old?.isFile() || old.mode & 0o200) return yield* call('rename', from, to);
  yield* call('chmod', to, old.mode | 0o200);
  try {
    yield* call('rename', from, to);
  } catch (error) {
    yield* attempt(call('chmod', to, old.mode));
    throw error;
  }
}

function* link(from: string, to: string): Task<boolean> {
  try {
    return yield* succeeds(NO_HARD_LINKS, call('link', from, to));
  } catch (error) {
    // NFS can report a failure for a link that it has made.
    const [ours, there] = [yield* call('lstatExact', from), yield* call('lstatExact', to)];
    if (!ours || ours.nlink < 2n || ours.ino !== there?.ino) throw error;
    return true;
  }
}

/** Renames a file to `to`, and throws EEXIST if anything is there, however many are trying at once. */
export function* renameExclusive(from: string, to: string): Task<void> {
  if (yield* link(from, to)) return yield* afterCommit(removeFile(from));
  // Without hard links, only an empty file can claim the name.
  yield* close(yield* open(to, 'wx'));
  try {
    yield* call('rename', from, to);
  } catch (error) {
    yield* attempt(removeFile(to));
    throw error;
  }
}
