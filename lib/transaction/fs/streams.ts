// The streams of `tr.fs`. They are Node's own, which make their calls on whatever `fs` they are given.
import type { ReadStream, WriteStream } from 'node:fs';
import { ExactFsError, quote } from '../../errors/errors.js';
import { nodeFs } from '../../io/system.js';
import { waitFor } from '../../tasks/concurrent.js';
import { settle, type Task } from '../../tasks/task.js';
import type { Operations } from '../operations.js';
import { descriptorOf } from './open-files.js';

function optionsOver(fs: object, given: unknown): object {
  const options = typeof given === 'string' ? { encoding: given } : Object(given);
  // A `FileHandle` must know that it has been closed.
  const close = (_: number, done: (error?: unknown) => void): void => options.fd.close().then(() => done(), done);
  return { ...options, fd: descriptorOf(options.fd), fs: options.fd?.close ? { ...fs, close } : fs };
}

/** Calls `onError` for a failure that no one else listens for, which would otherwise end the process. */
function whenUnheard(stream: NodeJS.EventEmitter, onError: (error: Error) => void): void {
  stream.on('error', (error: Error) => stream.listenerCount('error') === 1 && onError(error));
}

export function readStream(fs: object, operations: Operations, path: unknown, options: unknown): ReadStream {
  const stream = nodeFs.createReadStream(path as string, optionsOver(fs, options));
  whenUnheard(stream, (error) => {
    // An abort cuts streams off, and has an error of its own.
    if (operations.isOpen || operations.ending !== 'aborted') throw error;
  });
  return stream;
}

/** What was written to a stream that has been ended gets there by itself. No one can say when another is complete. */
function* awaitEnd(stream: WriteStream, operations: Operations): Task<void> {
  if (stream.closed || stream.writableFinished) return;
  if (operations.isSync || !(stream.writableEnded || stream.destroyed)) {
    const remedy = operations.isSync ? 'a Sync transaction cannot wait for it' : 'end it, or await what feeds it';
    const message = `nothing was committed, because the stream to ${quote(`${stream.path ?? 'a descriptor'}`)} is still open; ${remedy}`;
    throw new ExactFsError('EXACTFS_ABORTED', message);
  }
  const ended = new Promise((resolve) => process.getBuiltinModule('node:stream').finished(stream, resolve));
  yield* settle(waitFor(ended, operations.signalWith(undefined)));
}

/** Half a file is committed only if the body has been told that the stream failed. */
export function writeStream(fs: object, operations: Operations, path: unknown, options: unknown): WriteStream {
  const stream = nodeFs.createWriteStream(path as string, optionsOver(fs, options));
  let isUnheard = false;
  function* finish(hadFailed: boolean): Task<void> {
    yield* awaitEnd(stream, operations);
    if (stream.errored && (isUnheard || !hadFailed)) throw stream.errored;
  }
  const forget = operations.beforeCommit(() => finish(stream.destroyed));
  whenUnheard(stream, () => {
    isUnheard = true;
  });
  return stream.once('close', () => isUnheard || forget());
}
