// Making folders, and making what is in them durable.

import { dirname } from 'node:path';
import { hasCode, invalidArgument } from '../errors/errors.js';
import { mapTasks } from '../tasks/concurrent.js';
import { immediately, runSync, type Task, withCleanUp } from '../tasks/task.js';
import { NO_FOLDER_SYNC, UNSUPPORTED } from './abilities.js';
import { call, succeeds, tolerate } from './call.js';
import { type Directly, throughPool } from './direct-calls.js';
import { close, READ, withDescriptor, withFile } from './files.js';
import { host } from './system.js';

/** `true` syncs a file and then its folder, `'file'` the file alone, `false` nothing. */
export type FsyncMode = boolean | 'file';

export function checkFsync(mode: unknown): FsyncMode {
  if (mode === undefined || mode === null) return true;
  if (typeof mode === 'boolean' || mode === 'file') return mode;
  throw invalidArgument('fsync', "true, false or 'file'", mode);
}

/** Makes the entries that `folder` has now durable. Gives `false` where that cannot be done. */
export function syncFolder(folder: string): Task<boolean> {
  return syncFolderWith(folder, throughPool);
}

/** The same, for a caller who knows how the folder may be opened. */
export function* syncFolderWith(folder: string, directly: Directly): Task<boolean> {
  if (host.platform === 'win32') return false;
  const fd = yield* tolerate(
    NO_FOLDER_SYNC,
    withDescriptor(() => directly(call('open', folder, 'r', 0o666))),
  );
  if (fd === undefined) return false;
  // Closing a folder waits for no disk, so it is not worth a trip to the thread pool.
  return yield* withCleanUp(succeeds(NO_FOLDER_SYNC, call('fsync', fd)), () => immediately(() => runSync(close(fd))));
}

/** Makes `folder` and its missing parents. Gives those that it made, outermost first. */
export function* makeFolders(folder: string, fsync: FsyncMode = false): Task<string[]> {
  const made: string[] = [];
  function* make(path: string, mayClimb: boolean): Task<void> {
    // Windows answers EPERM for the root of a drive, which `call` would wait on.
    if (dirname(path) === path) return;
    try {
      if (yield* succeeds(['EEXIST'], call('mkdir', path))) made.push(path);
    } catch (error) {
      if (hasCode(error, 'ENOENT') && mayClimb) {
        yield* make(dirname(path), true);
        return yield* make(path, false);
      }
      // A read-only or foreign parent may refuse the call before it looks for the name.
      if (!(yield* tolerate(['EACCES', 'ENOTDIR'], call('stat', path)))?.isDirectory()) throw error;
    }
  }
  yield* make(folder, true);
  // A power cut must not take away a new folder, and with it the synced files inside.
  if (fsync === true) yield* mapTasks(made, (path) => syncFolder(dirname(path)));
  return made;
}

/**
 * Syncs a file that we did not write, if that can be done: a read-only filesystem has nothing to sync, and Windows
 * syncs only a handle that is open for writing, which a read-only file, or one that another program guards, denies.
 */
export function* syncFile(path: string): Task<void> {
  const [how, refusals] = host.platform === 'win32' ? ['r+', ['EPERM', 'EACCES', 'EBUSY']] : [READ, []];
  yield* tolerate(
    [...UNSUPPORTED, 'EROFS', ...refusals],
    withFile(path, how, (fd) => call('fsync', fd)),
  );
}
