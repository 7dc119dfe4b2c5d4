// The operations of `node:fs` that change nothing.
import type { Dirent, Stats } from 'node:fs';
import { join } from 'node:path';
import { modeOfNode } from '../../draft/nodes.js';
import { call } from '../../io/call.js';
import { child } from '../../io/paths.js';
import { flags, host } from '../../io/system.js';
import { wantsFolder } from '../../paths/inside.js';
import { pathOf } from '../../paths/names.js';
import { mapTasks } from '../../tasks/concurrent.js';
import { inSyncTask, type Task } from '../../tasks/task.js';
import { bytesArgument, encoded, optionsOf, pathText, positionArgument, spanOf, wholeNumber } from './arguments.js';
import { failure, isOsFailure } from './failures.js';
import { currentName, existing, type Item, type Mount } from './mount.js';
import { descriptorOf, type FsState, readWhole } from './open-files.js';
import { direntOf, statsOf } from './stats.js';

export function* namesIn({ draft }: Mount, { kind, node, path }: Item): Task<string[]> {
  if (kind !== 'folder') throw failure('ENOTDIR');
  return node ? yield* draft.list(currentName(node) || '.') : yield* call('readdir', path);
}

export function* targetOf({ kind, node, path }: Item): Task<string> {
  if (kind !== 'symlink') throw failure('EINVAL');
  return node?.target ?? (yield* call('readlink', path));
}

function* statOf({ mount }: FsState, path: unknown, follow: boolean, given: unknown): Task<Stats | undefined> {
  const options = optionsOf(given);
  const found = yield* mount.find(path, follow || wantsFolder(pathText(path)));
  if (!found.item && found.obstacle !== 'ENOTDIR' && options.throwIfNoEntry === false && inSyncTask()) return undefined;
  return yield* statsOf(mount.draft.base, existing(found), options);
}

/** With `recursive`, symlinks to folders are listed and not entered. */
function* readdir({ mount }: FsState, path: unknown, given?: unknown): Task<(string | Buffer | Dirent)[]> {
  const options = optionsOf(given);
  const top = yield* mount.get(path, true);
  if (!options.withFileTypes && !options.recursive)
    return (yield* namesIn(mount, top)).map((name) => encoded(name, options));
  const listed: (string | Buffer | Dirent)[] = [];
  const folders: [string, Item][] = [['', top]];
  for (const [prefix, folder] of folders) {
    const names = yield* namesIn(mount, folder);
    const found = yield* mapTasks(names, (name) => mount.find(child(folder.path, name), false));
    const parentPath = prefix ? join(pathText(path), prefix) : pathText(path);
    for (const [index, name] of names.entries()) {
      const item = found[index]?.item;
      if (!item) continue;
      const relative = prefix ? child(prefix, name) : name;
      listed.push(
        options.withFileTypes ? direntOf(encoded(name, options), parentPath, item) : encoded(relative, options),
      );
      if (options.recursive && item.kind === 'folder') folders.push([relative, item]);
    }
  }
  return listed;
}

export const READS = {
  stat: (state: FsState, path: unknown, options?: unknown) => statOf(state, path, true, options),
  lstat: (state: FsState, path: unknown, options?: unknown) => statOf(state, path, false, options),
  readdir,
  opendir: (state: FsState, path: unknown, options?: unknown) =>
    readdir(state, path, { ...optionsOf(options), withFileTypes: true }),

  *fstat({ mount, descriptors }: FsState, fd: unknown, options?: unknown): Task<Stats> {
    return yield* statsOf(mount.draft.base, yield* descriptors.get(fd).item(), optionsOf(options));
  },

  *exists({ mount }: FsState, path: unknown): Task<boolean> {
    try {
      return (yield* mount.find(path, true)).item !== undefined;
    } catch (error) {
      if (isOsFailure(error) || error instanceof TypeError) return false;
      throw error;
    }
  },

  *access({ mount }: FsState, path: unknown, given?: unknown): Task<void> {
    const wanted = wholeNumber('mode', given ?? flags.F_OK, 7);
    const { node, kind, path: real } = yield* mount.get(path, true);
    if (wanted === flags.F_OK) return;
    if (!node) return yield* call('access', real, wanted);
    if (mount.isOnDisk && node.origin !== undefined && node.mode === undefined)
      return yield* call('access', pathOf(mount.root, node.origin), wanted);
    // What the transaction has made, or has given a mode, is this user's own.
    const mode = yield* modeOfNode(mount.draft.base, node);
    const granted = host.user()?.uid === 0 ? 6 | Number(kind === 'folder' || (mode & 0o111) !== 0) : mode >> 6;
    if (wanted & ~granted) throw failure('EACCES');
  },

  *realpath({ mount }: FsState, path: unknown, options?: unknown): Task<string | Buffer> {
    return encoded((yield* mount.get(path, true)).path, optionsOf(options));
  },

  *readlink({ mount }: FsState, path: unknown, options?: unknown): Task<string | Buffer> {
    return encoded(yield* targetOf(yield* mount.get(path, false)), optionsOf(options));
  },

  *readFile({ mount, descriptors }: FsState, file: unknown, given?: unknown): Task<string | Buffer> {
    const { encoding } = optionsOf(given);
    const bytes =
      descriptorOf(file) === undefined
        ? yield* readWhole(mount, yield* mount.get(file, true))
        : yield* descriptors.get(file, 'fstat').readRest();
    return encoding && encoding !== 'buffer' ? bytes.toString(encoding) : bytes;
  },

  *read({ descriptors }: FsState, fd: unknown, buffer: unknown, ...rest: unknown[]): Task<number> {
    return yield* descriptors.get(fd).read(...spanOf(buffer, rest));
  },

  *readv({ descriptors }: FsState, fd: unknown, buffers: unknown, position?: unknown): Task<number> {
    const parts = Array.from(buffers as unknown[], (each) => bytesArgument('buffers', each));
    const whole = Buffer.alloc(parts.reduce((sum, { length }) => sum + length, 0));
    const count = yield* descriptors.get(fd).read(whole, positionArgument(position));
    let done = 0;
    for (const part of parts) done += whole.copy(part, 0, done, count);
    return count;
  },
};
