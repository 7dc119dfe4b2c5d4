// Writing over a file's own bytes, for `inPlace: 'fallback'`. It is not atomic, so it is the last resort.
import { markCommitted } from '../errors/errors.js';
import { SANDBOXED, UNSUPPORTED } from '../io/abilities.js';
import { call, tolerate } from '../io/call.js';
import { readChunks, withFile, writeAll } from '../io/files.js';
import { disambiguate, type Times } from '../stat/ambiguity.js';
import { afterCommit, attempt, type Outcome, runSync, type Task, unwrap } from '../tasks/task.js';
import { type Attributes, applyAttributes } from './attributes.js';
import { type WriteSettings, wantedAttributes } from './options.js';

/** Hands a part of the new content to `take`, piece by piece. */
export type ReadRange = (start: number, end: number, take: (bytes: Uint8Array) => Task<void>) => Task<unknown>;

/** The `statfs` types of btrfs, ZFS and bcachefs, where overwriting a byte needs free space too. */
const COPY_ON_WRITE = [0x9123683e, 0x2fc12fc1, 0xca451a4e];

function writerAt(fd: number, start: number): (bytes: Uint8Array) => Task<void> {
  let position = start;
  return (bytes) => {
    position += bytes.length;
    return writeAll(fd, bytes, position - bytes.length);
  };
}

/**
 * Takes all the space that the new content needs, without changing an old byte; Node has no `fallocate`. The part past
 * the old end is written for good.
 */
function* reserve(fd: number, path: string, oldSize: number, size: number, read: ReadRange): Task<void> {
  const overlap = Math.min(oldSize, size);
  const end = Math.max(oldSize, size);
  // Writing the old bytes again fills holes, and unshares blocks that a copy has too.
  yield* readChunks(fd, writerAt(fd, 0), 0, overlap);
  const type = (yield* tolerate([...UNSUPPORTED, ...SANDBOXED], call('statfs', path)))?.type ?? 0;
  const spare = COPY_ON_WRITE.includes(type >>> 0) ? overlap : 0;
  try {
    yield* read(overlap, size, writerAt(fd, overlap));
    yield* read(0, spare, writerAt(fd, end));
    // A network filesystem reports a full disk only now.
    if (size > oldSize) yield* tolerate(SANDBOXED, call('fsync', fd));
  } catch (error) {
    yield* attempt(call('ftruncate', fd, oldSize));
    throw error;
  }
  if (spare > 0) yield* call('ftruncate', fd, end);
}

function* overwrite(fd: number, path: string, size: number, read: ReadRange, settings: WriteSettings): Task<void> {
  const old = yield* call('fstatExact', fd);
  const oldSize = Number(old.size);
  const wanted = wantedAttributes(settings, old);
  // A refusal must come while the file still has its old bytes.
  if (wanted.asked?.mode || wanted.asked?.owner) yield* applyAttributes(fd, old, wanted, path);
  yield* reserve(fd, path, oldSize, size, read);
  yield* read(0, Math.min(oldSize, size), writerAt(fd, 0));
  if (size < oldSize) yield* call('ftruncate', fd, size);
  yield* afterCommit(stamp(fd, settings.checkAmbig ? old : undefined, wanted, path));
}

function* stamp(fd: number, old: Times | undefined, wanted: Attributes, path: string): Task<void> {
  const fresh = yield* call('fstatExact', fd);
  yield* disambiguate(fd, fresh, old, path);
  yield* applyAttributes(fd, fresh, wanted, path);
}

/**
 * Gives a task that makes the file at `path` hold `size` bytes from `read`. A full disk leaves the old bytes; a crash may
 * leave a mix of old and new. The bytes are written only once, even if a sync write that overtakes this one starts it again.
 */
export function inPlaceWrite(path: string, size: number, read: ReadRange, settings: WriteSettings): () => Task<void> {
  let outcome: Outcome<void> | undefined;
  function* write(fd: number): Task<void> {
    // Blocking, in async calls too: no exit, signal handler or other write of this thread may come in the middle.
    outcome ??= runSync(attempt(overwrite(fd, path, size, read, settings)));
    unwrap(outcome);
    if (settings.fsync) yield* call('fsync', fd);
  }
  return function* () {
    const written = yield* attempt(withFile(path, 'r+', write));
    if (!written.ok) throw outcome?.ok ? markCommitted(written.error) : written.error;
  };
}
