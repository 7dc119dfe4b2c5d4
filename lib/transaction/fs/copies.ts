// `copyFile` and `cp`. The bytes are taken at once, since the source may have moved or gone by the commit.
import { dirname, isAbsolute, join, resolve } from 'node:path';
import { child, isInside } from '../../io/paths.js';
import { flags } from '../../io/system.js';
import { settle, type Task } from '../../tasks/task.js';
import { pathText, wholeNumber } from './arguments.js';
import { failure, labelling, nodeError } from './failures.js';
import { type FsState, openFile } from './open-files.js';
import { namesIn, targetOf } from './reads.js';
import { statsOf } from './stats.js';
import { WRITES } from './writes.js';

const CHUNK = 2 ** 20;

interface CopyOptions {
  readonly recursive?: boolean;
  readonly force?: boolean;
  readonly errorOnExist?: boolean;
  readonly dereference?: boolean;
  readonly verbatimSymlinks?: boolean;
  readonly mode?: number;
  readonly filter?: (from: string, to: string) => unknown;
}

function* copyFile(state: FsState, from: unknown, to: unknown, how?: unknown): Task<void> {
  const { mount } = state;
  const isExclusive = wholeNumber('mode', how ?? 0, 7) & flags.COPYFILE_EXCL;
  const source = yield* openFile(state, from, 'r');
  const item = yield* source.item();
  if (!isExclusive && item.kind === 'file' && item.node && item.node === (yield* mount.find(to, true)).item?.node)
    return;
  if (item.kind === 'folder') throw failure('EISDIR');
  const { mode, size } = yield* statsOf(mount.draft.base, item, {});
  const target = yield* openFile(state, to, isExclusive ? 'wx' : 'w');
  const buffer = Buffer.allocUnsafe(Math.min(size + 1, CHUNK));
  for (let count = -1; count !== 0; ) {
    count = yield* source.read(buffer, undefined);
    yield* target.write(buffer.subarray(0, count));
  }
  // This also finds out whether the copy has changed anything.
  yield* WRITES.chmod(state, to, mode);
}

function* copyEntry(state: FsState, from: string, to: string, options: CopyOptions, above: string[]): Task<void> {
  const { mount } = state;
  const { force = true, dereference = false, filter } = options;
  if (filter && !(yield* settle(filter(from, to), 'the filter'))) return;
  const source = yield* labelling(dereference ? 'stat' : 'lstat', [from], mount.get(from, dereference));
  const found = yield* mount.find(to, dereference);
  const old = found.item;
  const refusal = (code: string, why: string): Error => nodeError(code, `Cannot copy ${from} to ${to}: ${why}`, to);
  if (old?.path === source.path) throw refusal('ERR_FS_CP_EINVAL', 'they are the same');
  if (old && (old.kind === 'folder') !== (source.kind === 'folder')) {
    const code = old.kind === 'folder' ? 'ERR_FS_CP_NON_DIR_TO_DIR' : 'ERR_FS_CP_DIR_TO_NON_DIR';
    throw refusal(code, 'only one of them is a directory');
  }
  if (source.kind === 'folder') {
    if (isInside(source.path, resolve(mount.root, found.name ?? '')) && found.name !== undefined)
      throw refusal('ERR_FS_CP_EINVAL', 'the copy would be inside its source');
    if (!options.recursive) throw refusal('ERR_FS_EISDIR', 'it is a directory, and `recursive` is not set');
    if (above.includes(source.path)) throw failure('ELOOP');
  }
  if (above.length === 0) yield* WRITES.mkdir(state, dirname(to), { recursive: true });
  if (source.kind === 'folder') {
    if (!old) yield* WRITES.mkdir(state, to);
    for (const name of yield* namesIn(mount, source))
      yield* copyEntry(state, join(from, name), child(to, name), options, [...above, source.path]);
    if (!old) yield* WRITES.chmod(state, to, (yield* statsOf(mount.draft.base, source, {})).mode);
  } else if (source.kind === 'symlink') {
    const text = yield* targetOf(source);
    const target = options.verbatimSymlinks || isAbsolute(text) ? text : resolve(mount.absolute(dirname(from)), text);
    if (old?.kind === 'symlink') yield* WRITES.unlink(state, to);
    yield* labelling('symlink', [target, to], WRITES.symlink(state, target, to));
  } else if (source.kind === 'other') throw refusal('ERR_FS_CP_UNKNOWN', 'it is a FIFO, a socket or a device');
  else if (!old || force) {
    if (old) yield* WRITES.unlink(state, to);
    yield* labelling('copyfile', [from, to], copyFile(state, from, to, options.mode));
  } else if (options.errorOnExist) throw refusal('ERR_FS_CP_EEXIST', 'it exists');
}

export const COPIES = {
  copyFile,
  cp: (state: FsState, from: unknown, to: unknown, options?: unknown) =>
    copyEntry(state, pathText(from), pathText(to), Object(options), []),
};
