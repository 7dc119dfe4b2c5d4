// One replacement of a file (invariants 1 to 3): a temp file beside it, filled, stamped, synced and renamed over it.

import { dirname } from 'node:path';
import { hasCode, isCommitted, osError } from '../errors/errors.js';
import { NOT_WRITABLE } from '../io/abilities.js';
import { call, callsAreRunning, succeeds, tolerate } from '../io/call.js';
import { sameContent } from '../io/compare.js';
import { directlyOn, throughPool } from '../io/direct-calls.js';
import {
  checkReadable,
  checkRegular,
  close,
  open,
  READ,
  readChunks,
  removeFile,
  withFile,
  writeAll,
} from '../io/files.js';
import { makeFolders, syncFile, syncFolder, syncFolderWith } from '../io/folders.js';
import { findNetwork } from '../io/network/network-folders.js';
import { followLinks, type Target } from '../io/paths.js';
import { clock } from '../io/system.js';
import { tempPathBeside } from '../io/temp-names.js';
import { atExit } from '../process/exit.js';
import { disambiguate } from '../stat/ambiguity.js';
import { tombstoneOf } from '../stat/tombstones.js';
import { sleep, together } from '../tasks/concurrent.js';
import { afterCommit, attempt, inSyncTask, settle, type Task } from '../tasks/task.js';
import { applyAttributes, attributesOf, creationMode } from './attributes.js';
import { inPlaceWrite, type ReadRange } from './in-place.js';
import { type WriteSettings, wantedAttributes } from './options.js';
import { cannotBeReplaced, explainFolder, explainRename, renameExclusive, renameOver } from './rename.js';
import { afterWrite, beforeWrite, needsSweep } from './sweep.js';
import type { Slot } from './write-order.js';
import { copyXattrs } from './xattrs.js';

let exitDeadline: number | undefined;

/** The file that a write to `path` replaces. Anything but a regular file is refused. */
export function* findTarget(path: string, shown: string): Task<Target> {
  let target = yield* followLinks(path);
  if (yield* findNetwork(dirname(target.path), target.stats?.dev)) target = yield* followLinks(path);
  if (target.stats) checkRegular(shown, target.stats);
  return target;
}

/** For `skipUnchanged`: whether the target already is what is asked for. If so, it is made as durable as was asked. */
export function* alreadyHolds(
  { path, stats }: Target,
  content: Uint8Array | string,
  size: number,
  settings: WriteSettings,
): Task<boolean> {
  if (!stats || Number(stats.size) !== size || settings.flag) return false;
  const has = attributesOf(stats);
  const wants = wantedAttributes(settings, stats);
  if ((['mode', 'uid', 'gid'] as const).some((key) => (wants[key] ?? has[key]) !== has[key])) return false;
  // A file that cannot be read, or has just gone, is simply written.
  if (!(yield* tolerate(['EACCES', 'ENOENT'], sameContent(path, content)))) return false;
  if (settings.fsync) yield* syncFile(path);
  if (settings.fsync === true) yield* syncFolder(dirname(path));
  return true;
}

/** The file that a write with these settings replaces. For `'wx'` there must be none, and no symlink is followed. */
export function findTargetFor(path: string, shown: string, { flag }: WriteSettings): Task<Target> {
  return flag ? findFreeName(path, shown) : findTarget(path, shown);
}

function* findFreeName(path: string, shown: string): Task<Target> {
  yield* findNetwork(dirname(path));
  if (yield* call('lstat', path)) throw osError('EEXIST', 'file already exists', 'open', shown);
  return { path, stats: undefined };
}

export class Replacement {
  readonly tempPath: string;
  readonly #shown: string;
  readonly #settings: WriteSettings;
  #target: Target;
  #fd: number | undefined;
  #size = 0;
  /** For the calls that wait for no disk. */
  #directly = throughPool;
  #cancelAtExit: (() => void) | undefined;
  #marker: string | undefined;
  /** The content so far, if no temp file could be made and it is to be written in place. */
  #inMemory: Uint8Array[] | undefined;
  #inPlace: (() => Task<void>) | undefined;

  constructor(target: Target, shown: string, settings: WriteSettings) {
    this.tempPath = tempPathBeside(target.path);
    this.#target = target;
    this.#shown = shown;
    this.#settings = settings;
  }

  *create(): Task<void> {
    const { mkdir, fsync, signal, inPlace, xattrs } = this.#settings;
    const { path, stats } = this.#target;
    const folder = dirname(path);
    signal?.throwIfAborted();
    if (stats && !inSyncTask()) this.#directly = yield* directlyOn(folder, stats.dev);
    // Setting an extended attribute takes the right to write.
    const mode = creationMode(wantedAttributes(this.#settings, stats)) | (xattrs && stats ? 0o600 : 0);
    let opening = false;
    this.#cancelAtExit = atExit(() => this.#removeAtExit(opening));
    if (needsSweep(folder)) this.#marker = yield* beforeWrite(folder, this.tempPath);
    opening = true;
    try {
      this.#fd = yield* open(this.tempPath, 'wx', mode);
    } catch (error) {
      if (mkdir && hasCode(error, 'ENOENT')) {
        yield* makeFolders(folder, fsync);
        this.#fd = yield* open(this.tempPath, 'wx', mode);
      } else if (inPlace && stats && hasCode(error, ...NOT_WRITABLE)) {
        this.#inMemory = [];
        return this.#forgetTempFile();
      } else throw yield* explainFolder(error, path, this.#shown);
    }
    opening = false;
  }

  /** After `create`: tells the caller of the temp file, if there is one. */
  *announce(): Task<void> {
    const { tmpfileCreated } = this.#settings;
    if (tmpfileCreated && !this.#inMemory) yield* settle(tmpfileCreated(this.tempPath), 'tmpfileCreated');
  }

  *write(bytes: Uint8Array): Task<void> {
    if (this.#inMemory) {
      checkReadable(this.#shown, this.#size + bytes.length);
      this.#inMemory.push(Buffer.from(bytes));
    } else yield* writeAll(this.#fd as number, bytes);
    this.#size += bytes.length;
  }

  /** Publishes what was written, or `whole` if that is all of the content and nothing was waited for since `create`. */
  *commit(slot: Slot, whole?: Uint8Array): Task<void> {
    if (!whole && !(yield* this.#refresh())) return;
    if (!this.#inMemory) yield* this.#finish(whole);
    else if (whole) yield* this.write(whole);
    this.#settings.signal?.throwIfAborted();
    if (this.#settings.beforeRename) yield* this.#settings.beforeRename();
    yield* slot.publish(this.tempPath, () => this.#publish());
    // Without this, a power cut could bring the old version back after the write was acknowledged.
    if (this.#settings.fsync !== true || this.#inPlace) return;
    yield* afterCommit(syncFolderWith(dirname(this.#target.path), this.#directly));
  }

  /** Looks at the target again, after a wait in which it may have been replaced. Gives whether the write is needed. */
  *#refresh(): Task<boolean> {
    if (this.#settings.flag || (!this.#settings.checkAmbig && !this.#settings.skipUnchanged)) return true;
    this.#target = yield* findTarget(this.#target.path, this.#shown);
    if (!this.#settings.skipUnchanged) return true;
    const content = this.#inMemory ? Buffer.concat(this.#inMemory) : this.tempPath;
    return !(yield* alreadyHolds(this.#target, content, this.#size, this.#settings));
  }

  /** Writes `last`, if given, and makes the temp file all that the new version must be. */
  *#finish(last?: Uint8Array): Task<void> {
    const fd = this.#fd as number;
    const { path, stats } = this.#target;
    const wanted = wantedAttributes(this.#settings, stats);
    const old = this.#settings.checkAmbig ? (stats ?? tombstoneOf(path)) : undefined;
    if (old || wanted.mode !== undefined || wanted.uid !== undefined) {
      // A ctime from just before the write can only find more collisions, never fewer.
      let fresh = yield* this.#directly(call('fstatExact', fd));
      if (last) yield* this.write(last);
      // Before the rename: a reader must never see the new content under the natural mtime.
      if (old) yield* disambiguate(fd, fresh, old, this.tempPath);
      if (this.#settings.xattrs && stats) {
        // An ACL opens the file to its group, so that must be the right one by then.
        yield* applyAttributes(fd, fresh, { gid: wanted.gid }, this.tempPath);
        yield* copyXattrs(path, this.tempPath, this.#shown);
        fresh = yield* call('fstatExact', fd);
      }
      yield* applyAttributes(fd, fresh, wanted, this.tempPath);
    } else if (last) yield* this.write(last);
    // Without this, a power cut could keep the rename and lose the data. A failure is final: the kernel has dropped
    // the dirty pages, so a second try would succeed and prove nothing.
    if (this.#settings.fsync) yield* call('fsync', fd);
    this.#fd = undefined;
    yield* this.#directly(close(fd));
  }

  *#publish(): Task<void> {
    if (this.#inMemory) return yield* this.#writeInPlace();
    try {
      yield* (this.#settings.flag ? renameExclusive : renameOver)(this.tempPath, this.#target.path);
    } catch (error) {
      if (isCommitted(error)) throw error;
      if (yield* this.#hasLanded(error)) return this.#forgetTempFile();
      if (!this.#settings.inPlace || !this.#target.stats || !cannotBeReplaced(error)) {
        throw explainRename(error, this.#target.path, this.#shown);
      }
      return yield* this.#writeInPlace();
    }
    this.#forgetTempFile();
  }

  /** Any filesystem with a server may lose the answer to a rename, repeat it, and then not find the temp file. */
  *#hasLanded(error: unknown): Task<boolean> {
    if (this.#settings.flag || !hasCode(error, 'ENOENT', 'ESTALE', 'EIO')) return false;
    const found = yield* attempt(together(call('lstat', this.tempPath), call('lstatExact', this.#target.path)));
    const [temp, now] = found.ok ? found.value : [];
    // If that is someone's later version and not ours, ours would have been replaced all the same.
    return !temp && now?.size === BigInt(this.#size) && now.ino !== this.#target.stats?.ino;
  }

  #writeInPlace(): Task<void> {
    const held = this.#inMemory && Buffer.concat(this.#inMemory);
    const read: ReadRange = (start, end, take) =>
      held ? take(held.subarray(start, end)) : withFile(this.tempPath, READ, (fd) => readChunks(fd, take, start, end));
    this.#inPlace ??= inPlaceWrite(this.#target.path, this.#size, read, this.#settings);
    return this.#inPlace();
  }

  #forgetTempFile(): void {
    this.#cancelAtExit?.();
    this.#cancelAtExit = undefined;
  }

  /** Whether `discard` has anything to do. */
  get hasLeftovers(): boolean {
    return this.#cancelAtExit !== undefined || this.#marker !== undefined;
  }

  /** Safe at any point. After the rename it leaves the new version alone. */
  *discard(): Task<void> {
    const [fd, marker] = [this.#fd, this.#marker];
    this.#fd = this.#marker = undefined;
    // The content is being thrown away, so a failure to flush it is of no interest.
    if (fd !== undefined) yield* attempt(close(fd));
    if (this.#cancelAtExit) {
      this.#forgetTempFile();
      yield* removeFile(this.tempPath);
    }
    if (marker) yield* afterWrite(marker);
  }

  /** An open that is still in the thread pool would make the file after we had looked, so wait a little for it. */
  *#removeAtExit(opening: boolean): Task<void> {
    exitDeadline ??= clock.monotonic() + 500;
    while (!(yield* succeeds(['ENOENT'], call('unlink', this.tempPath)))) {
      if (!opening || !callsAreRunning() || clock.monotonic() > exitDeadline) break;
      yield* sleep(1);
    }
    if (this.#marker) yield* afterWrite(this.#marker);
  }
}
