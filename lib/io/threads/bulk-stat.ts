// Taking very many lstats. They are nearly all the time of a scan, so large jobs are shared with threads.
import type { Worker } from 'node:worker_threads';
import { mapTasks } from '../../tasks/concurrent.js';
import { forEachYielding } from '../../tasks/long-loops.js';
import { perProcess, timers } from '../../tasks/runtime.js';
import { attempt, inSyncTask, perform, type Task } from '../../tasks/task.js';
import { ABSENT, call, tolerate } from '../call.js';
import { networkFolderOf } from '../network/network-folders.js';
import { child } from '../paths.js';
import { calls } from '../system.js';
import source from './bulk-stat.worker.js?source';
import {
  GROUPS_DONE,
  getStat,
  isTaken,
  NEXT_GROUP,
  STAT_BYTES,
  type Stat,
  type StatJob,
  setStat,
  THREADS_AT_WORK,
} from './stat-table.js';
import { startFileThread, waitForThread } from './worker.js';

export type { Stat };

/** A thread takes as long to start as this many stats do. */
const WORTH_A_THREAD = 8000;
/** Fewer are done before a running thread has woken. */
const WORTH_SHARING = 500;
const MOST_THREADS = 4;
const IDLE_LIFE = 5000;
const THREAD_TIMEOUT = 5000;
const NAMES_IN_GROUP = 256;
/** Names between two looks at the signal. Threads need more to keep them busy. */
const NAMES_IN_BATCH = { alone: 2048, withThreads: 8192 };

/** Names in the folder `real`. */
export interface NameList {
  readonly real: string;
  readonly names: readonly string[];
}

/** The names of `list` from `start` on. Once their stats are taken, those are in `table` from `position` on. */
export interface StatGroup<List = NameList> {
  readonly list: List;
  readonly start: number;
  readonly names: readonly string[];
  readonly position: number;
}

/** The stats of one batch of groups. */
export class StatBatch<List extends NameList = NameList> {
  /** Why a stat could not be taken, by its position. */
  readonly errors: Map<number, unknown> = new Map();
  readonly groups: readonly StatGroup<List>[];
  #table: Float64Array;
  readonly #cells: Int32Array | undefined;

  /** Threads begin at once, so the caller can do other work before it calls `complete`. */
  constructor(groups: readonly StatGroup<List>[], root: StatJob['root']) {
    this.groups = groups;
    const count = groups.reduce((sum, { names }) => sum + names.length, 0);
    const isShared =
      count >= WORTH_SHARING && pool().threads.size > 0 && !groups.some(({ list }) => networkFolderOf(list.real));
    this.#table = new Float64Array(new (isShared ? SharedArrayBuffer : ArrayBuffer)(count * STAT_BYTES));
    if (!isShared) return;
    this.#cells = new Int32Array(new SharedArrayBuffer(3 * Int32Array.BYTES_PER_ELEMENT));
    const job: StatJob = {
      root: { real: root.real, stat: { ...root.stat } },
      texts: groups.map(({ list, names }) => `${child(list.real, '')}\0${names.join('\0')}`),
      starts: groups.map(({ position }) => position),
      cells: this.#cells,
      table: this.#table,
    };
    for (const thread of pool().threads) thread.postMessage(job);
    postponeStop();
  }

  /** `undefined` if nothing is there, or there is an error. */
  get(position: number): Stat | undefined {
    return getStat(this.#table, position);
  }

  *complete(): Task<void> {
    if (!this.#cells || !(yield* this.#share(this.#cells))) yield* mapTasks(this.groups, (group) => this.#take(group));
    for (const { list, names, position } of this.groups) {
      for (let at = 0; at < names.length; at++) {
        if (!isTaken(this.#table, position + at)) yield* this.#takeOne(list, names[at] as string, position + at);
      }
    }
  }

  /** Through `call`, which waits out a passing refusal, names the error, and has a network client ask its server. */
  *#takeOne(list: NameList, name: string, position: number): Task<void> {
    const found = yield* attempt(tolerate(ABSENT, call('lstat', child(list.real, name))));
    if (found.ok) setStat(this.#table, position, found.value);
    else this.errors.set(position, found.error);
  }

  /** The caller works too, so the job gets done even if no thread ever starts. `false` if one has stalled. */
  *#share(cells: Int32Array): Task<boolean> {
    const { groups } = this;
    // A stat through the thread pool costs several times what it costs a thread, so an async caller soon steps back.
    for (const mayBlock = inSyncTask(); mayBlock || Atomics.load(cells, THREADS_AT_WORK) === 0; ) {
      const group = groups[Atomics.add(cells, NEXT_GROUP, 1)];
      if (!group) break;
      yield* this.#take(group);
      Atomics.add(cells, GROUPS_DONE, 1);
    }
    for (let done = Atomics.load(cells, GROUPS_DONE); done < groups.length; done = Atomics.load(cells, GROUPS_DONE)) {
      const hasEnded = yield* waitForThread(cells, GROUPS_DONE, done, THREAD_TIMEOUT);
      if (hasEnded || Atomics.load(cells, GROUPS_DONE) !== done) continue;
      stopThreads();
      // The stalled thread may yet write to the old one.
      this.#table = new Float64Array(this.#table.length);
      return false;
    }
    return true;
  }

  /** One step for a whole group: a plain loop, or else every call in the thread pool together. It skips what fails. */
  *#take({ list, names, position }: StatGroup): Task<void> {
    if (networkFolderOf(list.real))
      return void (yield* mapTasks(names, (name, at) => this.#takeOne(list, name, position + at)));
    const [prefix, table] = [child(list.real, ''), this.#table];
    yield* perform<void>({
      sync() {
        for (let at = 0; at < names.length; at++) {
          try {
            setStat(table, position + at, calls.lstat.sync(prefix + names[at]));
          } catch {
            // Whatever the fault, `complete` makes this call again, and reports it.
          }
        }
      },
      async(done) {
        let left = names.length;
        names.forEach((name, at) => {
          calls.lstat.async((error, stats) => {
            if (!error) setStat(table, position + at, stats);
            if (--left === 0) done(null);
          }, prefix + name);
        });
      },
    });
  }
}

const pool = perProcess(() => ({ threads: new Set<Worker>(), idle: undefined as NodeJS.Timeout | undefined }));

function stopThreads(): void {
  for (const thread of pool().threads) void thread.terminate();
  pool().threads.clear();
}

function postponeStop(): void {
  timers.clearTimeout(pool().idle);
  pool().idle = timers.setTimeout(stopThreads, IDLE_LIFE).unref();
}

/** Starts threads, if about `count` stats are to come and that pays. Gives whether there are any. */
export function* expectStats(count: number): Task<boolean> {
  const { threads } = pool();
  if (count < WORTH_A_THREAD) return threads.size > 0;
  const cores = Math.min(process.getBuiltinModule('node:os').availableParallelism?.() ?? 1, MOST_THREADS);
  // A sync caller does its share, and an async one must not block.
  for (const wanted = cores - Number(inSyncTask()); threads.size < wanted; ) {
    const thread: Worker | undefined = startFileThread(source, () => threads.delete(thread as Worker));
    if (!thread) break;
    threads.add(thread);
  }
  if (threads.size > 0) postponeStop();
  return threads.size > 0;
}

function* batchesOf<List extends NameList>(lists: readonly List[], size: number): Generator<StatGroup<List>[], void> {
  let groups: StatGroup<List>[] = [];
  let position = 0;
  for (const list of lists) {
    for (let start = 0; start < list.names.length; start += NAMES_IN_GROUP) {
      const names = list.names.slice(start, start + NAMES_IN_GROUP);
      groups.push({ list, start, names, position });
      position += names.length;
      if (position < size) continue;
      yield groups;
      [groups, position] = [[], 0];
    }
  }
  yield groups;
}

/** Hands the lstat of every name of `lists` to `take`, in order. */
export function* lstatAll<List extends NameList>(
  lists: readonly List[],
  root: StatJob['root'],
  take: (group: StatGroup<List>, batch: StatBatch) => void,
): Task<void> {
  const hasThreads = yield* expectStats(lists.reduce((count, { names }) => count + names.length, 0));
  const batches = batchesOf(lists, hasThreads ? NAMES_IN_BATCH.withThreads : NAMES_IN_BATCH.alone);
  const begin = (): StatBatch<List> => new StatBatch(batches.next().value ?? [], root);
  for (let next = begin(); next.groups.length > 0; ) {
    const batch = next;
    // Threads go on with the next batch while this one is judged.
    next = begin();
    yield* batch.complete();
    yield* forEachYielding(batch.groups, (group) => {
      take(group, batch);
      return group.names.length;
    });
  }
}
