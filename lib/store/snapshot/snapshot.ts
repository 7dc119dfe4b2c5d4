// Running a callback against one committed state, again if need be.
import { checkFunction, ExactFsError, quote } from '../../errors/errors.js';
import { checkReadOptions } from '../../errors/options.js';
import { tolerate } from '../../io/call.js';
import { directlyUnder } from '../../io/direct-calls.js';
import { clock } from '../../io/system.js';
import { HeldLock } from '../../lock/lock.js';
import { throttled } from '../../tasks/concurrent.js';
import { isBytes } from '../../tasks/runtime.js';
import { attempt, isSync, runAsync, runSync, settle, type Task, unwrap, withCleanUp } from '../../tasks/task.js';
import { type SnapshotView, type ViewSource, viewOf } from '../../transaction/view.js';
import { findStore } from '../session.js';
import { type StoreSettings, WAIT_OPTIONS, type WaitOptions } from '../settings.js';
import { type Answer, type Call, type Captured, Capturer, carriesOver, type Moment, type Question } from './capture.js';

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

/** What has been learnt, and captured, over the runs of one snapshot. */
class Captures {
  readonly #capturer: Capturer;
  readonly #wanted = new Set<Question>();
  readonly #captured = new Map<Question, Captured>();

  constructor(capturer: Capturer) {
    this.#capturer = capturer;
  }

  /** Looks for a moment at which every file that earlier runs asked for has been captured. */
  *catchUp(): Task<Moment | undefined> {
    let questions: Question[] = [];
    // Those that were outdated again after this had captured them. They are taken at once, while the moment is new.
    const busy = new Set<Question>();
    for (let tries = 0; tries < TRIES; tries++) {
      const grabbing = this.#grab([...new Set([...questions, ...busy])]);
      // These files were read a moment ago, so they are in memory and the blocking calls are brief.
      const [moment, grabbed] = tries >= TRIES / 2 && busy.size <= MOST_BLOCKING ? runSync(grabbing) : yield* grabbing;
      yield* this.#keep(grabbed);
      questions = this.#outdated(moment);
      if (questions.length === 0) return moment;
      if (tries > 0) for (const question of questions) busy.add(question);
    }
    return undefined;
  }

  /** Gives `undefined` if the file has changed since `moment`. */
  *read(question: Question, moment: Moment): Task<Captured | undefined> {
    this.#wanted.add(question);
    const known = this.#captured.get(question);
    if (known && carriesOver(known, moment)) return known;
    const grabbed = yield* this.#capturer.grabQuickly(question, moment);
    yield* this.#keep(grabbed);
    return grabbed.get(question);
  }

  *#grab(questions: readonly Question[]): Task<[Moment, Map<Question, Captured>]> {
    const moment = yield* this.#capturer.now();
    return [moment, questions.length > 0 ? yield* this.#capturer.grab(questions, moment) : new Map()];
  }

  *#keep(grabbed: Map<Question, Captured>): Task<void> {
    yield* this.#capturer.finish(grabbed);
    for (const [question, captured] of grabbed) this.#captured.set(question, captured);
  }

  #outdated(moment: Moment): Question[] {
    return [...this.#wanted].filter((question) => {
      const captured = this.#captured.get(question);
      return !captured || !carriesOver(captured, moment);
    });
  }
}

type Looking<T> = (view: SnapshotView) => T | PromiseLike<T>;

/** Gives `undefined` if the run met a change, whatever the callback made of that. */
function* runOnce<T>(reader: Captures, moment: Moment, callback: Looking<T>): Task<{ value: T } | undefined> {
  let state: 'running' | 'spoiled' | 'ended' = 'running';
  const reads: Promise<unknown>[] = [];
  function* ask<A extends Answer>(call: Call, name: string): Task<A> {
    if (state === 'ended')
      throw new ExactFsError('EXACTFS_CLOSED', 'this snapshot has finished; use `view` only inside its callback');
    const captured = yield* throttled(reader.read(`${call} ${name}`, moment));
    if (!captured) {
      if (state === 'running') state = 'spoiled';
      throw new ExactFsError('EXACTFS_BUSY', `${quote(name)} changed during the snapshot, which will start again`, {
        path: name,
      });
    }
    // A copy, since the next run must not see what this one did to it.
    const answer = unwrap(captured.content);
    return (isBytes(answer) ? Buffer.from(answer) : Array.isArray(answer) ? [...answer] : answer && { ...answer }) as A;
  }
  const source: ViewSource = {
    read: (name) => ask('read', name),
    list: (name) => ask('list', name),
    stat: (name, follow) => ask(follow ? 'stat' : 'lstat', name),
  };
  const view = viewOf(source, {
    start(task) {
      const reading = runAsync(task);
      // Reads that were started together may all be spoiled, and only the first be awaited.
      reads.push(reading.catch(() => {}));
      return reading;
    },
    runSync,
  });
  function* run(): Task<T> {
    return yield* settle(callback(view));
  }
  const outcome = yield* attempt(run());
  const wasSpoiled = state !== 'running';
  state = 'ended';
  if (reads.length > 0 && !(yield* isSync())) yield* settle(Promise.all(reads));
  return wasSpoiled ? undefined : { value: unwrap(outcome) };
}

export function* snapshot<T>(settings: StoreSettings, callback: Looking<T>, given?: WaitOptions): Task<T> {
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
  const reader = new Captures(new Capturer(paths, yield* directlyUnder(paths.root, paths.state.path)));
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
