import type { Writable } from 'node:stream';
import type { WritableStreamDefaultWriter } from 'node:stream/web';
import { ExactFsError, quote } from '../errors/errors.js';
import { checkOptions } from '../errors/options.js';
import { naming } from '../io/call.js';
import { absolute, type PathLike, toPath } from '../io/paths.js';
import { whenAborted } from '../tasks/concurrent.js';
import { type Chunk, closeSource, type Data, deferErrors, pump, type SyncData, toContent } from '../tasks/data.js';
import { Sequence } from '../tasks/keyed-queue.js';
import { afterCommit, attempt, inSyncTask, runAsync, runSync, type Task } from '../tasks/task.js';
import { WRITE_OPTIONS, type WriteOptions, type WriteSettings, writeSettings } from './options.js';
import { findTargetFor, Replacement } from './replacement.js';
import { inOrder } from './write-order.js';

type HandleState = { is: 'open' | 'committed' | 'discarded' } | { is: 'failed'; error: unknown };

/**
 * A file's next version, written piece by piece. Nothing of it shows until `commit`; a failed write, an aborted signal
 * or disposal discards it. Calls take effect in the order in which they were made.
 */
export class AtomicTempFile implements AsyncDisposable, Disposable {
  /** The file that `commit` replaces, as it was given. */
  readonly path: string;
  readonly #absolute: string;
  readonly #file: Replacement;
  readonly #settings: WriteSettings;
  readonly #calls = new Sequence();
  #state: HandleState = { is: 'open' };
  /** Streams that may hold bytes which have not reached us. */
  readonly #streams = new Set<Writable>();
  /** Pipelines into the handle itself that have not ended. A failed one can reject before it has told us. */
  #pipelines = 0;
  #stopListening: (() => void) | undefined;

  private constructor(path: string, shown: string, file: Replacement, settings: WriteSettings) {
    this.path = shown;
    this.#absolute = path;
    this.#file = file;
    this.#settings = settings;
  }

  /** Creates the temp file beside `path`. */
  static open(path: PathLike, options?: WriteOptions): Promise<AtomicTempFile> {
    return runAsync(AtomicTempFile.#open(path, options));
  }

  /** The sync twin of {@link AtomicTempFile.open}. */
  static openSync(path: PathLike, options?: WriteOptions): AtomicTempFile {
    return runSync(AtomicTempFile.#open(path, options));
  }

  static *#open(path: PathLike, options: WriteOptions | undefined): Task<AtomicTempFile> {
    const settings = writeSettings(checkOptions('AtomicTempFile.open', options, WRITE_OPTIONS));
    return yield* AtomicTempFile.opening(toPath(path), settings);
  }

  /** @internal */
  static *opening(shown: string, settings: WriteSettings): Task<AtomicTempFile> {
    const path = absolute(shown);
    const file = new Replacement(yield* naming(shown, findTargetFor(path, shown, settings)), shown, settings);
    try {
      yield* naming(shown, file.create());
      yield* file.announce();
      settings.signal?.throwIfAborted();
    } catch (error) {
      yield* attempt(file.discard());
      throw error;
    }
    const handle = new AtomicTempFile(path, shown, file, settings);
    if (settings.signal) handle.#obey(settings.signal, inSyncTask());
    return handle;
  }

  /** Adds to the new content. If it fails, the file is discarded and `commit` throws the same error. */
  write(data: Data): Promise<void> {
    return this.#calls.run(this.#write(data));
  }

  /** The sync twin of {@link AtomicTempFile.write}. */
  writeSync(data: SyncData): void {
    this.#calls.runSync(this.#write(data));
  }

  /** Replaces the file with what was written. A second call does nothing. */
  commit(): Promise<void> {
    const draining = [...this.#streams].find((stream) => stream.writableEnded);
    if (draining) return new Promise((resolve) => draining.once('close', () => resolve(this.commit())));
    return this.#calls.run(this.#commit());
  }

  /** The sync twin of {@link AtomicTempFile.commit}. */
  commitSync(): void {
    this.#calls.runSync(this.#commit());
  }

  /** Removes the temp file. Always safe: after `commit` it does nothing. */
  discard(): Promise<void> {
    return this.#calls.run(this.#end({ is: 'discarded' }));
  }

  /** The sync twin of {@link AtomicTempFile.discard}. */
  discardSync(): void {
    this.#calls.runSync(this.#end({ is: 'discarded' }));
  }

  /** A Node stream that writes here. End it before `commit`; ending does not commit, and destroying it early discards. */
  createWriteStream(): Writable {
    const stream: Writable = new (process.getBuiltinModule('node:stream').Writable)({
      defaultEncoding: this.#settings.encoding ?? undefined,
      write: (chunk: Buffer, _encoding, done) => void this.write(chunk).then(() => done(), done),
      writev: (chunks, done) => void this.write(chunks.map(({ chunk }) => chunk)).then(() => done(), done),
      final: (done) => {
        this.#streams.delete(stream);
        done();
      },
      destroy: (error, done) => {
        if (!this.#streams.delete(stream)) return done(error);
        (error ? this.abort(error) : this.discard()).then(() => done(error), done);
      },
    });
    this.#streams.add(stream);
    return stream;
  }

  /** @internal With `abort`, this is how `pipeline` knows a web stream, so the handle itself can end one. */
  getWriter(): WritableStreamDefaultWriter<Chunk> {
    this.#pipelines++;
    return new (process.getBuiltinModule('node:stream/web').WritableStream)<Chunk>({
      write: (chunk) => this.write(chunk),
      close: () => void this.#pipelines--,
      abort: (reason) => this.abort(reason),
    }).getWriter();
  }

  /** @internal */
  abort(reason: unknown): Promise<void> {
    return this.#calls.run(this.#fail(reason));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.discard();
  }

  [Symbol.dispose](): void {
    this.discardSync();
  }

  #obey(signal: AbortSignal, sync: boolean): void {
    this.#stopListening = whenAborted(signal, () => {
      // An async discard would make the next Sync call fail for the wrong reason.
      if (sync && this.#calls.isIdle) this.#calls.runSync(this.#fail(signal.reason));
      else void this.abort(signal.reason);
    });
  }

  #write(data: Data): Task<void> {
    deferErrors(data);
    const sink = (bytes: Uint8Array): Task<void> => this.#file.write(bytes);
    return this.#whileOpen(() => pump(toContent(data, this.#settings.encoding), sink, this.#settings), data);
  }

  *#commit(): Task<void> {
    if (this.#state.is === 'committed') return;
    yield* this.#whileOpen(() => {
      if (this.#streams.size + this.#pipelines > 0) {
        const message = `a stream into ${quote(this.path)} has not ended, so the old version was kept; end it first`;
        throw new ExactFsError('EXACTFS_BUSY', message, { path: this.path });
      }
      return inOrder(
        this.#absolute,
        { shown: this.path, write: (slot) => this.#file.commit(slot) },
        this.#settings.signal,
      );
    });
    yield* afterCommit(this.#end({ is: 'committed' }));
  }

  *#whileOpen(work: () => Task<void>, source?: Data): Task<void> {
    try {
      if (this.#state.is === 'failed') throw this.#state.error;
      if (this.#state.is !== 'open') {
        const message = `the new version of ${quote(this.path)} was already ${this.#state.is}; open it again`;
        throw new ExactFsError('EXACTFS_CLOSED', message, { path: this.path });
      }
      yield* naming(this.path, work());
    } catch (error) {
      closeSource(source);
      yield* this.#fail(error);
      throw error;
    }
  }

  *#fail(error: unknown): Task<void> {
    yield* attempt(this.#end({ is: 'failed', error }));
  }

  *#end(state: HandleState): Task<void> {
    if (this.#state.is !== 'open') return;
    this.#state = state;
    this.#stopListening?.();
    yield* naming(this.path, this.#file.discard());
  }
}
