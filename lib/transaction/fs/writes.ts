// The operations of `node:fs` that change files. Each makes the checks that the system would, and leaves the rest to the draft.
import { dirname } from 'node:path';
import type { DraftNode } from '../../draft/overlay.js';
import { hasCode } from '../../errors/errors.js';
import { succeeds } from '../../io/call.js';
import { parseFlag } from '../../io/fs-options.js';
import { randomId } from '../../io/hash.js';
import { wantsFolder } from '../../paths/inside.js';
import { withParents } from '../../paths/names.js';
import { type Content, consuming, pump, toContent } from '../../tasks/data.js';
import { isBytes } from '../../tasks/runtime.js';
import { type Task, withCleanUp } from '../../tasks/task.js';
import {
  bytesArgument,
  encoded,
  modeArgument,
  optionsOf,
  pathText,
  positionArgument,
  spanOf,
  timeArgument,
  wholeNumber,
  wrongType,
} from './arguments.js';
import { failure, labelling, nodeError } from './failures.js';
import { currentName, type Destination, existing, type Item, type Mount } from './mount.js';
import { descriptorOf, type FsState, type OpenFile, openFile, prepareChange } from './open-files.js';
import { showTimes, statsOf } from './stats.js';

/** The draft's name for what is at `found`. */
function nameOfExisting(mount: Mount, found: Destination, path: unknown): string {
  existing(found);
  return mount.nameToChange(found, path);
}

/** The draft's name for a place that must be free. */
function* freeName(mount: Mount, path: unknown): Task<string> {
  const text = pathText(path);
  const found = yield* mount.findLast(text);
  if (found.item) throw failure('EEXIST');
  if (found.obstacle && (found.name !== undefined || text === '')) throw failure(found.obstacle);
  return mount.nameToChange(found, path);
}

function nodeToChange(mount: Mount, { node, path }: Item): DraftNode {
  if (!node) mount.nameToChange({}, path);
  return node as DraftNode;
}

function* put(state: FsState, file: unknown, data: unknown, given: unknown, usualFlag: string): Task<void> {
  const { mount, descriptors, checkAmbig } = state;
  const { flag = usualFlag, mode, signal: own, ...options } = optionsOf(given);
  const encoding = options.encoding as BufferEncoding | undefined;
  const isIterable = typeof data === 'object' && data && (Symbol.iterator in data || Symbol.asyncIterator in data);
  if (typeof data !== 'string' && !ArrayBuffer.isView(data) && !isIterable)
    throw wrongType('data', 'a string, bytes or an iterable');
  const content: Content = toContent(data, encoding);
  const reading = { encoding, signal: isBytes(content) ? undefined : state.signalWith(own) };
  const how = parseFlag(flag ?? usualFlag);
  const writeTo = (open: OpenFile): Task<void> =>
    labelling(
      'write',
      [],
      pump(content, (bytes) => open.write(bytes), reading),
    );
  if (descriptorOf(file) !== undefined) return yield* writeTo(descriptors.get(file, 'write'));
  if (how.writes && (how.truncates || how.appends)) {
    const { name, options } = yield* prepareChange(mount, file, how, mode);
    return yield* mount.draft.write(name, content, { ...options, ...reading, checkAmbig }, !how.truncates);
  }
  const open = yield* openFile(state, file, flag, mode);
  yield* withCleanUp(writeTo(open), () => open.close());
}

/** With `recursive`, gives the first folder that it made. */
function* mkdir({ mount }: FsState, path: unknown, given?: unknown): Task<string | undefined> {
  const options = typeof given === 'object' ? optionsOf(given) : { mode: given };
  const mode = yield* mount.creationMode(modeArgument(options.mode ?? 0o777), 'folder');
  const make = function* (each: string): Task<void> {
    yield* mount.draft.mkdir(yield* freeName(mount, each), { mode, isExclusive: true, needsFolder: true });
  };
  if (!('recursive' in options && options.recursive)) return void (yield* make(pathText(path)));
  let first: string | undefined;
  for (const todo = [pathText(path)]; todo.length > 0; ) {
    const each = todo.at(-1) as string;
    const { obstacle, name } = yield* mount.findLast(each);
    if (obstacle === 'ENOENT' && name !== undefined && !todo.includes(dirname(each))) todo.push(dirname(each));
    else {
      if (yield* succeeds(['EEXIST'], make(each))) first ??= each;
      else if ((yield* mount.get(each, true)).kind !== 'folder') throw failure(todo.length > 1 ? 'ENOTDIR' : 'EEXIST');
      todo.pop();
    }
  }
  return first;
}

function* remove(state: FsState, path: unknown, found: Destination, recursive: boolean): Task<void> {
  const { mount, checkAmbig } = state;
  const name = nameOfExisting(mount, found, path);
  const last = /(?:^|[\\/])(\.\.?)[\\/]*$/.exec(pathText(path))?.[1];
  if (last) throw failure(last === '.' ? 'EINVAL' : 'ENOTEMPTY');
  if (name === '.') throw failure('EBUSY');
  try {
    yield* mount.draft.remove(name, recursive, { mustExist: true, checkAmbig });
  } catch (error) {
    throw hasCode(error, 'EISDIR') ? failure('ENOTEMPTY') : error;
  }
}

function* chmodItem({ mount }: FsState, item: Item, mode: unknown): Task<void> {
  const name = currentName(nodeToChange(mount, item));
  if (name !== undefined) yield* mount.draft.chmod(name || '.', modeArgument(mode));
}

/** A commit keeps each file's owner, so the only owner that can be asked for is the one that it has. */
function* chownItem({ mount }: FsState, item: Item, uid: unknown, gid: unknown): Task<void> {
  nodeToChange(mount, item);
  const stats = yield* statsOf(mount.draft.base, item, {});
  if ((uid !== -1 && uid !== stats.uid) || (gid !== -1 && gid !== stats.gid)) throw failure('EPERM');
}

// biome-ignore lint/correctness/useYield: it stands where a task is expected
function* utimesItem({ mount }: FsState, item: Item, atime: unknown, mtime: unknown): Task<void> {
  showTimes(nodeToChange(mount, item), timeArgument(atime), timeArgument(mtime));
}

type ItemChange = (state: FsState, item: Item, first: unknown, second: unknown) => Task<void>;

/** A change of what is at a path, of a symlink itself, or of an open file. */
function byWayOf(way: 'path' | 'link' | 'descriptor', change: ItemChange) {
  return function* (state: FsState, given: unknown, first?: unknown, second?: unknown): Task<void> {
    const finding = way === 'descriptor' ? state.descriptors.get(given).item() : state.mount.get(given, way === 'path');
    yield* change(state, yield* finding, first, second);
  };
}

/** The commit makes everything durable. */
function* fsync({ descriptors }: FsState, fd: unknown): Task<void> {
  yield* descriptors.get(fd).item();
}

export const WRITES = {
  writeFile: (state: FsState, file: unknown, data: unknown, options?: unknown) =>
    consuming(data, put(state, file, data, options, 'w')),
  appendFile: (state: FsState, file: unknown, data: unknown, options?: unknown) =>
    consuming(data, put(state, file, data, options, 'a')),
  mkdir,
  chmod: byWayOf('path', chmodItem),
  fchmod: byWayOf('descriptor', chmodItem),
  chown: byWayOf('path', chownItem),
  lchown: byWayOf('link', chownItem),
  fchown: byWayOf('descriptor', chownItem),
  utimes: byWayOf('path', utimesItem),
  lutimes: byWayOf('link', utimesItem),
  futimes: byWayOf('descriptor', utimesItem),
  fsync,
  fdatasync: fsync,

  *open(state: FsState, path: unknown, flag?: unknown, mode?: unknown): Task<number> {
    return state.descriptors.add(yield* openFile(state, path, flag, mode));
  },

  *close({ descriptors }: FsState, fd: unknown): Task<void> {
    const file = descriptors.get(fd);
    descriptors.files.delete(descriptorOf(fd));
    yield* file.close();
  },

  *write({ descriptors }: FsState, fd: unknown, data: unknown, ...rest: unknown[]): Task<number> {
    const [bytes, position] =
      typeof data === 'string'
        ? [Buffer.from(data, optionsOf(rest[1]).encoding as BufferEncoding), positionArgument(rest[0])]
        : spanOf(data, rest);
    yield* descriptors.get(fd).write(bytes, position);
    return bytes.length;
  },

  *writev({ descriptors }: FsState, fd: unknown, buffers: unknown, position?: unknown): Task<number> {
    const bytes = Buffer.concat(Array.from(buffers as unknown[], (each) => bytesArgument('buffers', each)));
    yield* descriptors.get(fd).write(bytes, positionArgument(position));
    return bytes.length;
  },

  *ftruncate({ descriptors }: FsState, fd: unknown, size?: unknown): Task<void> {
    yield* descriptors.get(fd).truncate(wholeNumber('len', size ?? 0));
  },

  *truncate({ mount, checkAmbig }: FsState, path: unknown, size?: unknown): Task<void> {
    const { name } = yield* prepareChange(mount, path, parseFlag('r+'), undefined);
    yield* mount.draft.truncate(name, wholeNumber('len', size ?? 0), { checkAmbig });
  },

  *mkdtemp(state: FsState, prefix: unknown, options?: unknown): Task<string | Buffer> {
    for (;;) {
      const path = pathText(prefix) + randomId().slice(0, 6);
      if (yield* succeeds(['EEXIST'], mkdir(state, path, 0o700))) return encoded(path, optionsOf(options));
    }
  },

  *symlink({ mount }: FsState, target: unknown, path: unknown): Task<void> {
    const [text, name] = [pathText(target), yield* freeName(mount, path)];
    if (text === '' || wantsFolder(pathText(path))) throw failure('ENOENT');
    yield* mount.draft.symlink(text, name, { needsFolder: true });
  },

  *unlink(state: FsState, path: unknown): Task<void> {
    const found = yield* state.mount.find(path, false);
    if (found.item?.kind === 'folder') throw failure('EISDIR');
    yield* remove(state, path, found, false);
  },

  *rmdir(state: FsState, path: unknown, options?: unknown): Task<void> {
    const found = yield* state.mount.find(path, false);
    if (existing(found).kind !== 'folder') throw failure('ENOTDIR');
    yield* remove(state, path, found, optionsOf(options).recursive === true);
  },

  *rm(state: FsState, path: unknown, options?: unknown): Task<void> {
    const { force, recursive } = optionsOf(options);
    const found = yield* state.mount.find(path, false);
    if (!found.item && force && found.obstacle !== 'ENOTDIR') return;
    if (existing(found).kind === 'folder' && !recursive)
      throw nodeError('ERR_FS_EISDIR', `Path is a directory: rm returned EISDIR ${pathText(path)}`, pathText(path));
    const removing = remove(state, path, found, true);
    yield* force ? succeeds(['ENOENT'], removing) : removing;
  },

  *rename({ mount, checkAmbig }: FsState, from: unknown, to: unknown): Task<void> {
    const [source, target] = [yield* mount.findLast(from), yield* mount.findLast(to)];
    for (const { obstacle } of [source, target]) if (obstacle) throw failure(obstacle);
    const [old, name] = [nameOfExisting(mount, source, from), mount.nameToChange(target, to)];
    if ([old, name, pathText(from), pathText(to)].some((each) => /(^|[\\/])\.\.?[\\/]*$/.test(each)))
      throw failure('EBUSY');
    if (withParents(old).slice(1).includes(name)) throw failure('ENOTEMPTY');
    if (source.item?.kind !== 'folder' && [from, to].map(pathText).some(wantsFolder)) throw failure('ENOTDIR');
    yield* mount.draft.rename(old, name, { needsFolder: true, checkAmbig });
  },
};
