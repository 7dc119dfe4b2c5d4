import { invalidArgument } from '../errors/errors.js';
import { checkOptions } from '../errors/options.js';
import { naming } from '../io/call.js';
import { absolute, type PathLike, toPath } from '../io/paths.js';
import { throttled } from '../tasks/concurrent.js';
import { type Content, closeSource, type Data, pump, type SyncData, toContent } from '../tasks/data.js';
import { isBytes } from '../tasks/runtime.js';
import { afterCommit, attempt, inSyncTask, runAsync, runSync, type Task } from '../tasks/task.js';
import { WRITE_OPTIONS, type WriteOptions, type WriteSettings, writeSettings } from './options.js';
import { alreadyHolds, findTargetFor, Replacement } from './replacement.js';
import { inOrder, type Slot, type Writer } from './write-order.js';

/** Content, or a task that writes it to the sink that it is given. */
export type Filling = Content | ((sink: (bytes: Uint8Array) => Task<void>) => Task<unknown>);

function mayStall(content: Filling, { tmpfileCreated }: WriteSettings): boolean {
  return Symbol.asyncIterator in content || Boolean(tmpfileCreated);
}

function* fill(file: Replacement, content: Filling, settings: WriteSettings): Task<void> {
  const sink = (chunk: Uint8Array): Task<void> => file.write(chunk);
  yield* file.announce();
  yield* typeof content === 'function' ? content(sink) : pump(content, sink, settings);
}

function* replace(path: string, shown: string, content: Filling, settings: WriteSettings, slot: Slot): Task<void> {
  const target = yield* findTargetFor(path, shown, settings);
  const bytes = isBytes(content) && !settings.tmpfileCreated ? content : undefined;
  if (bytes && settings.skipUnchanged && (yield* alreadyHolds(target, bytes, bytes.length, settings))) return;
  const file = new Replacement(target, shown, settings);
  try {
    yield* file.create();
    if (!bytes) {
      // A later write would not keep a mode or an owner that had never landed, nor may it beat 'wx' to the name.
      const mayBeOvertaken = !settings.asked?.mode && !settings.asked?.owner && !settings.flag;
      const filling = fill(file, content, settings);
      yield* mayStall(content, settings) ? slot.stall(filling, mayBeOvertaken, settings.signal) : filling;
    }
    yield* file.commit(slot, bytes);
  } catch (error) {
    yield* attempt(file.discard());
    throw error;
  }
  // A write that was skipped or overtaken still has its temp file.
  if (file.hasLeftovers) yield* afterCommit(file.discard());
}

/** For a write of bytes. One that can be aborted is like no other. */
function likenessOf(settings: WriteSettings): Writer['likeness'] {
  const { checkAmbig, fsync, mode, chown, mkdir, skipUnchanged, inPlace, xattrs } = settings;
  if (settings.beforeRename || settings.flag) return undefined;
  if (settings.signal) return Symbol();
  const owner = chown ? `${chown.uid}:${chown.gid}` : chown;
  return `${checkAmbig} ${fsync} ${mode} ${owner} ${mkdir} ${skipUnchanged} ${inPlace} ${xattrs}`;
}

/** Replaces the file at the absolute `path`, in the order of its call. Errors name `shown`. */
export function* replaceFile(path: string, shown: string, content: Filling, settings: WriteSettings): Task<void> {
  const isPlain = isBytes(content) && !settings.tmpfileCreated;
  const write = (slot: Slot): Task<void> => {
    const task = naming(shown, replace(path, shown, content, settings, slot));
    return isPlain && !inSyncTask() ? throttled(task) : task;
  };
  if (settings.slot) return yield* write(settings.slot);
  const likeness = isPlain && !inSyncTask() ? likenessOf(settings) : undefined;
  yield* inOrder(path, { shown, write, likeness, mayStall: mayStall(content, settings) }, settings.signal);
}

/** {@link writeFileAtomic} as a task. */
export function* writeFile(
  path: PathLike,
  data: Data,
  options?: WriteOptions | BufferEncoding | null,
  caller = 'writeFileAtomic',
): Task<void> {
  try {
    const settings = writeSettings(checkOptions(caller, options, WRITE_OPTIONS));
    const content = toContent(data, settings.encoding);
    const shown = toPath(path);
    yield* replaceFile(absolute(shown), shown, content, settings);
  } catch (error) {
    closeSource(data);
    throw error;
  }
}

/**
 * Replaces a file's content. A reader sees the old bytes or the new, a failure leaves the old file and no litter, and
 * by default the new content survives a power cut. A symlink stays, and its target is written. Of calls on one path in
 * one thread, the last wins.
 */
export function writeFileAtomic(
  path: PathLike,
  data: Data,
  options?: WriteOptions | BufferEncoding | null,
): Promise<void>;
export function writeFileAtomic(
  path: PathLike,
  data: Data,
  options?: WriteOptions | BufferEncoding | null,
  callback?: unknown,
): Promise<void> {
  // Thrown, not rejected: a caller who passes a callback is not looking at the promise.
  if (typeof options === 'function' || typeof callback === 'function') {
    throw invalidArgument('the last argument', 'options, since writeFileAtomic returns a promise', callback ?? options);
  }
  return runAsync(writeFile(path, data, options));
}

/** The sync twin of {@link writeFileAtomic}. */
export function writeFileAtomicSync(
  path: PathLike,
  data: SyncData,
  options?: WriteOptions | BufferEncoding | null,
): void {
  runSync(writeFile(path, data, options));
}

/** {@link writeFileAtomicSync} under the name that write-file-atomic gives it. */
writeFileAtomic.sync = writeFileAtomicSync;
