// Running a callback against one committed state, again if need be.
import { checkFunction, ExactFsError, quote } from '../../errors/errors.js';
import { checkReadOptions } from '../../errors/options.js';
import { tolerate } from '../../io/call.js';
import { type ReadOptions, type ReadTextOptions, readAs } from '../../io/fs-options.js';
import { clock } from '../../io/system.js';
import { HeldLock } from '../../lock/lock.js';
import { nameText } from '../../paths/inside.js';
import { throttled } from '../../tasks/concurrent.js';
import { attempt, isSync, runAsync, runSync, settle, type Task, unwrap, withCleanUp } from '../../tasks/task.js';
import { findStore } from '../session.js';
import { type StoreSettings, WAIT_OPTIONS, type WaitOptions } from '../settings.js';
import { type Captured, Capturer, carriesOver, type Moment } from './capture.js';

const DEFAULT_TIMEOUT = 30_000;
/** After so many rounds the lock is asked for. */
const RUNS_WITHOUT_LOCK = 4;
const LOCK_PATIENCE = 250;
const NO_LOCK = [
  'ENOENT',
  'EACCES',
  'EPERM',
  'EROFS',
  'ENOSPC',
  'EDQUOT',
  'EXACTFS_LOCK_TIMEOUT',
  'EXACTFS_LOCK_DEADLOCK',
];
/** To capture known files. After half of them, the thread pool's round trips are taken to be what lets writers in. */
const TRIES = 16;
const MOST_BLOCKING = 64;

/** A store's files as one transaction left them. */
export interface SnapshotView {
  /** The file's bytes or text, or `undefined` if there was none. It throws if the callback must start again; let that pass. */
  read(name: string | Buffer, options: ReadTextOptions | BufferEncoding): Promise<string | undefined>;
  read(name: string | Buffer, options: (ReadOptions & { encoding?: null }) | null): Promise<Buffer | undefined>;
  read(name: string | Buffer, options: ReadOptions | BufferEncoding | undefined): Promise<string | Buffer | undefined>;
  read(name: string | Buffer): Promise<Buffer | undefined>;
  /** The sync twin of {@link SnapshotView.read}. */
  readSync(name: string | Buffer, options: ReadTextOptions | BufferEncoding): string | undefined;
  readSync(name: string | Buffer, options: (ReadOptions & { encoding?: null }) | null): Buffer | undefined;
  readSync(name: string | Buffer, options: ReadOptions | BufferEncoding | undefined): string | Buffer | undefined;
  readSync(name: string | Buffer): Buffer | undefined;
}

/** What has been learnt, and captured, over the runs of one snapshot. */
class Reader {
  readonly #capturer: Capturer;
  readonly #wanted = new Set<string>();
  readonly #captured = new Map<string, Captured>();

  constructor(capturer: Capturer) {
    this.#capturer = capturer;
  }

  /** Looks for a moment at which every file that earlier runs asked for has been captured. */
  *catchUp(): Task<Moment | undefined> {
    let names: string[] = [];
    // Those that were outdated again after this had captured them. They are taken at once, while the moment is new.
    const busy = new Set<string>();
    for (let tries = 0; tries < TRIES; tries++) {
      const grabbing = this.#grab([...new Set([...names, ...busy])]);
      // These files were read a moment ago, so they are in memory and the blocking calls are brief.
      const [moment, grabbed] = tries >= TRIES / 2 && busy.size <= MOST_BLOCKING ? runSync(grabbing) : yield* grabbing;
      yield* this.#keep(grabbed);
      names = this.#outdated(moment);
      if (names.length === 0) return moment;
      if (tries > 0) for (const name of names) busy.add(name);
    }
    return undefined;
  }

  /** Gives `undefined` if the file has changed since `moment`. */
  *read(name: string, moment: Moment): Task<Captured | undefined> {
    this.#wanted.add(name);
    const known = this.#captured.get(name);
    if (known && carriesOver(known, moment)) return known;
    const grabbed = yield* this.#capturer.grab([name], moment);
    yield* this.#keep(grabbed);
    return grabbed.get(name);
  }

  *#grab(names: readonly string[]): Task<[Moment, Map<string, Captured>]> {
    const moment = yield* this.#capturer.now();
    return [moment, names.length > 0 ? yield* this.#capturer.grab(names, moment) : new Map()];
  }

  *#keep(grabbed: Map<string, Captured>): Task<void> {
    yield* this.#capturer.finish(grabbed);
    for (const [name, captured] of grabbed) this.#captured.set(name, captured);
  }

  #outdated(moment: Moment): string[] {
    return [...this.#wanted].filter((name) => {
      const captured = this.#captured.get(name);
      return !captured || !carriesOver(captured, moment);
    });
  }
}

type Callback<T> = (view: SnapshotView) => T | PromiseLike<T>;

/** Gives `undefined` if the run met a change, whatever the callback made of that. */
function* runOnce<T>(reader: Reader, moment: Moment, callback: Callback<T>): Task<{ value: T } | undefined> {
  let state: 'running' | 'spoiled' | 'ended' = 'running';
  const reads: Promise<unknown>[] = [];
  function* read(given: string | Buffer): Task<Buffer | undefined> {
    const name = nameText(given);
    if (state === 'ended')
      throw new ExactFsError('EXACTFS_CLOSED', 'this snapshot has finished; use `view` only inside its callback');
    const captured = yield* throttled(reader.read(name, moment));
    if (!captured) {
      if (state === 'running') state = 'spoiled';
      throw new ExactFsError('EXACTFS_BUSY', `${quote(name)} changed during the snapshot, which will start again`, {
        path: name,
      });
    }
    // A copy, since the next run must not see what this one did to it.
    const bytes = unwrap(captured.content);
    return bytes && Buffer.from(bytes);
  }
  const view = {
    read(name: string | Buffer, options?: ReadOptions) {
      const reading = runAsync(readAs('view.read', options, read(name)));
      // Reads that were started together may all be spoiled, and only the first be awaited.
      reads.push(reading.catch(() => {}));
      return reading;
    },
    readSync: (name: string | Buffer, options?: ReadOptions) => runSync(readAs('view.read', options, read(name))),
  } as SnapshotView;
  function* run(): Task<T> {
    return yield* settle(callback(view));
  }
  const outcome = yield* attempt(run());
  const wasSpoiled = state !== 'running';
  state = 'ended';
  if (reads.length > 0 && !(yield* isSync())) yield* settle(Promise.all(reads));
  return wasSpoiled ? undefined : { value: unwrap(outcome) };
}

export function* snapshot<T>(settings: StoreSettings, callback: Callback<T>, given?: WaitOptions): Task<T> {
  checkFunction('the callback', callback);
  const options = checkReadOptions('store.snapshot', given, WAIT_OPTIONS);
  const { root, state, protocol, staleAfter } = settings;
  const { signal, timeout = settings.timeout ?? DEFAULT_TIMEOUT } = options;
  const began = clock.monotonic();
  const checkPatience = (): void => {
    signal?.throwIfAborted();
    if (clock.monotonic() - began <= timeout) return;
    const message = `writers kept changing the files of a snapshot of ${quote(root)}; read them together at the callback's start, or raise \`timeout\``;
    throw new ExactFsError('EXACTFS_BUSY', message, { path: root });
  };
  signal?.throwIfAborted();
  const paths = yield* findStore(settings);
  const reader = new Reader(new Capturer(paths.state, paths.root));
  function* run(): Task<{ value: T } | undefined> {
    const moment = yield* throttled(reader.catchUp());
    return moment && (yield* runOnce(reader, moment, callback));
  }
  for (let runs = 0; ; runs++) {
    const asking = HeldLock.acquire(state.lock, { protocol, staleAfter, signal, timeout: LOCK_PATIENCE });
    const lock = runs < RUNS_WITHOUT_LOCK ? undefined : yield* tolerate(NO_LOCK, asking);
    const result = yield* lock ? withCleanUp(run(), () => lock.releasing()) : run();
    if (result) return result.value;
    checkPatience();
  }
}
