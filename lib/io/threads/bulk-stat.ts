// Taking very many lstats. They are nearly all the time of a scan, so large jobs are shared with threads.

import type { Worker } from 'node:worker_threads';
import { hasCode } from '../../errors/errors.js';
import { mapTasks } from '../../tasks/concurrent.js';
import { perProcess, timers } from '../../tasks/runtime.js';
import { attempt, isSync, perform, type Task } from '../../tasks/task.js';
import { ABSENT, call, tolerate } from '../call.js';
import { child } from '../paths.js';
import { calls } from '../system.js';
import { startThread, waitForThread } from './worker.js';

/** The parts of a stat that tell a file's kind and version. */
export interface Stat {
  readonly mode: number;
  readonly size: number;
  readonly ctimeMs: number;
  readonly mtimeMs: number;
  readonly ino: number;
  readonly dev: number;
  readonly nlink: number;
}

/** One to a few hundred names in one folder. `prefix` ends with a separator. */
export interface NameGroup {
  readonly prefix: string;
  readonly names: readonly string[];
}

const FIELDS = 7;
/** In the place of a mode, beside 0 for a stat that has not been taken. */
const MISSING = -1;

// The cells by which threads share a job.
const NEXT_GROUP = 0;
const GROUPS_DONE = 1;
const THREADS_AT_WORK = 2;

/** A thread takes as long to start as this many stats do. */
const WORTH_A_THREAD = 8000;
/** Fewer are done before a running thread has woken. */
const WORTH_SHARING = 500;
const MOST_THREADS = 4;
const IDLE_LIFE = 5000;
const THREAD_TIMEOUT = 5000;

// It takes no job unless it sees the same root as the caller, whose `fs` may be patched to show other files. It leaves
// names that are not UTF-8, and errors, to the caller. Node 20 spends a third of an lstat on making four Dates, so there
// the numbers are taken from the layer below, if that gives the same for the root.
const SOURCE = `
  const quiet = { throwIfNoEntry: false };
  function viaStats(path, into, at) {
    const stats = fs.lstatSync(path, quiet);
    if (!stats) return void (into[at] = ${MISSING});
    into[at] = stats.mode; into[at + 1] = stats.size; into[at + 2] = stats.ctimeMs; into[at + 3] = stats.mtimeMs;
    into[at + 4] = stats.ino; into[at + 5] = stats.dev; into[at + 6] = stats.nlink;
  }
  const binding = process.platform === 'linux' && process.version.startsWith('v20.') && process.binding('fs');
  function viaBinding(path, into, at) {
    const raw = binding.lstat(path, false, undefined, false);
    if (!raw) return void (into[at] = ${MISSING});
    into[at] = raw[1]; into[at + 1] = raw[8]; into[at + 2] = raw[14] * 1e3 + raw[15] / 1e6;
    into[at + 3] = raw[12] * 1e3 + raw[13] / 1e6; into[at + 4] = raw[7]; into[at + 5] = raw[0]; into[at + 6] = raw[2];
  }
  function sample(lstat, path) {
    const numbers = [];
    try { lstat(path, numbers, 0); } catch {}
    return numbers;
  }
  parentPort.on('message', ({ root, texts, starts, cells, numbers }) => {
    const seen = sample(viaStats, root.path);
    if (seen[4] !== root.ino || seen[5] !== root.dev) return;
    const lstat = binding && sample(viaBinding, root.path).join() === seen.join() ? viaBinding : viaStats;
    Atomics.add(cells, ${THREADS_AT_WORK}, 1);
    for (let group; (group = Atomics.add(cells, ${NEXT_GROUP}, 1)) < texts.length; ) {
      const names = texts[group].isWellFormed() ? texts[group].split('\\0') : [];
      for (let name = 1, at = starts[group] * ${FIELDS}; name < names.length; name++, at += ${FIELDS}) {
        try { lstat(names[0] + names[name], numbers, at); } catch {}
      }
      if (Atomics.add(cells, ${GROUPS_DONE}, 1) === texts.length - 1) Atomics.notify(cells, ${GROUPS_DONE});
    }
  });`;

/** The results for some groups, in the order of their names. */
export class StatTable {
  /** Why a stat could not be taken, by its position. */
  readonly errors: Map<number, unknown> = new Map();
  readonly numbers: Float64Array;
  readonly #current = { mode: 0, size: 0, ctimeMs: 0, mtimeMs: 0, ino: 0, dev: 0, nlink: 0 };

  constructor(count: number, Memory: new (bytes: number) => ArrayBufferLike = ArrayBuffer) {
    this.numbers = new Float64Array(new Memory(count * FIELDS * Float64Array.BYTES_PER_ELEMENT));
  }

  /** `undefined` if nothing is there, or there is an error. The object is used again by the next call. */
  get(position: number): Stat | undefined {
    const { numbers } = this;
    const at = position * FIELDS;
    if ((numbers[at] as number) <= 0) return undefined;
    const stat = this.#current;
    stat.mode = numbers[at] as number;
    stat.size = numbers[at + 1] as number;
    stat.ctimeMs = numbers[at + 2] as number;
    stat.mtimeMs = numbers[at + 3] as number;
    stat.ino = numbers[at + 4] as number;
    stat.dev = numbers[at + 5] as number;
    stat.nlink = numbers[at + 6] as number;
    return { ...stat };
  }

  set(position: number, stats: Stat | undefined): void {
    const { numbers } = this;
    const at = position * FIELDS;
    numbers[at] = stats?.mode ?? MISSING;
    if (!stats) return;
    numbers[at + 1] = stats.size;
    numbers[at + 2] = stats.ctimeMs;
    numbers[at + 3] = stats.mtimeMs;
    numbers[at + 4] = stats.ino;
    numbers[at + 5] = stats.dev;
    numbers[at + 6] = stats.nlink;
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
  for (const wanted = cores - Number(yield* isSync()); threads.size < wanted; ) {
    const thread: Worker | undefined = startThread(SOURCE, () => threads.delete(thread as Worker));
    if (!thread) break;
    threads.add(thread);
  }
  if (threads.size > 0) postponeStop();
  return threads.size > 0;
}

/** One step for a whole group: a plain loop, or else every call in the thread pool together. It skips what fails. */
function lstatGroup({ prefix, names }: NameGroup, table: StatTable, start: number): Task<void> {
  const fail = (at: number, error: unknown): void => {
    if (hasCode(error, ...ABSENT)) table.set(start + at, undefined);
  };
  return perform<void>({
    sync() {
      for (let at = 0; at < names.length; at++) {
        try {
          table.set(start + at, calls.lstat.sync(prefix + names[at]));
        } catch (error) {
          fail(at, error);
        }
      }
    },
    async(done) {
      let left = names.length;
      names.forEach((name, at) => {
        calls.lstat.async((error, stats) => {
          if (error) fail(at, error);
          else table.set(start + at, stats);
          if (--left === 0) done(null);
        }, prefix + name);
      });
    },
  });
}

/** A folder above all the groups, as the caller sees it. */
export interface RootFolder {
  readonly real: string;
  readonly stat: Stat;
}

/** Work that has been offered to the threads. */
interface SharedJob {
  readonly table: StatTable;
  readonly cells: Int32Array;
}

function offer(groups: readonly NameGroup[], starts: number[], root: RootFolder): SharedJob {
  const table = new StatTable(starts[groups.length] as number, SharedArrayBuffer);
  const cells = new Int32Array(new SharedArrayBuffer(3 * Int32Array.BYTES_PER_ELEMENT));
  const texts = groups.map(({ prefix, names }) => `${prefix}\0${names.join('\0')}`);
  for (const thread of pool().threads)
    thread.postMessage({
      root: { path: root.real, ino: root.stat.ino, dev: root.stat.dev },
      texts,
      starts,
      cells,
      numbers: table.numbers,
    });
  postponeStop();
  return { table, cells };
}

/** The caller works too, so the job gets done even if no thread ever starts. `undefined` if one has stalled. */
function* complete(
  groups: readonly NameGroup[],
  starts: number[],
  { table, cells }: SharedJob,
): Task<StatTable | undefined> {
  // A stat through the thread pool costs several times what it costs a thread, so an async caller soon steps back.
  for (const mayBlock = yield* isSync(); mayBlock || Atomics.load(cells, THREADS_AT_WORK) === 0; ) {
    const next = Atomics.add(cells, NEXT_GROUP, 1);
    if (next >= groups.length) break;
    yield* lstatGroup(groups[next] as NameGroup, table, starts[next] as number);
    Atomics.add(cells, GROUPS_DONE, 1);
  }
  for (let done = Atomics.load(cells, GROUPS_DONE); done < groups.length; done = Atomics.load(cells, GROUPS_DONE)) {
    const hasEnded = yield* waitForThread(cells, GROUPS_DONE, done, THREAD_TIMEOUT);
    if (!hasEnded && Atomics.load(cells, GROUPS_DONE) === done) return void stopThreads();
  }
  return table;
}

/** The lstat of every name of `groups`. Threads begin at once, so the caller can do other work before it runs the task. */
function lstatBatch(groups: readonly NameGroup[], root: RootFolder): Task<StatTable> {
  const starts = [0];
  for (const { names } of groups) starts.push((starts.at(-1) as number) + names.length);
  const isShared = (starts.at(-1) as number) >= WORTH_SHARING && pool().threads.size > 0;
  return collect(groups, starts, isShared ? offer(groups, starts, root) : undefined);
}

function* collect(groups: readonly NameGroup[], starts: number[], job: SharedJob | undefined): Task<StatTable> {
  const count = starts.at(-1) as number;
  const shared = job && (yield* complete(groups, starts, job));
  const table = shared ?? new StatTable(count);
  if (!shared) yield* mapTasks(groups, (group, at) => lstatGroup(group, table, starts[at] as number));
  // What is left goes through `call`, which waits out a passing refusal and names the error.
  for (let position = 0, group = 0; position < count; position++) {
    if (table.numbers[position * FIELDS] !== 0) continue;
    while ((starts[group + 1] as number) <= position) group++;
    const { prefix, names } = groups[group] as NameGroup;
    const found = yield* attempt(tolerate(ABSENT, call('lstat', prefix + names[position - (starts[group] as number)])));
    if (found.ok) table.set(position, found.value);
    else table.errors.set(position, found.error);
  }
  return table;
}

/** Names in the folder `real`. */
export interface NameList {
  readonly real: string;
  readonly names: readonly string[];
}

/** The stats of the names of `listing` from `start` up to `end`. */
export interface StatRun<L> {
  readonly listing: L;
  readonly start: number;
  readonly end: number;
  stat(at: number): Stat | undefined;
  error(at: number): unknown;
}

/** Hands the lstat of every name to `take`, in order. */
export function* lstatAll<L extends NameList>(
  lists: readonly L[],
  root: RootFolder,
  take: (run: StatRun<L>) => void,
): Task<void> {
  const size = (yield* expectStats(lists.reduce((count, { names }) => count + names.length, 0))) ? 8192 : 2048;
  const batches: (NameGroup & { listing: L; start: number })[][] = [];
  let room = 0;
  for (const listing of lists) {
    for (let start = 0; start < listing.names.length; start += 256) {
      const names = listing.names.slice(start, start + 256);
      if (room <= 0) {
        batches.push([]);
        room = size;
      }
      batches.at(-1)?.push({ prefix: child(listing.real, ''), names, listing, start });
      room -= names.length;
    }
  }
  let next = lstatBatch(batches[0] ?? [], root);
  for (const [at, batch] of batches.entries()) {
    const current = next;
    // Threads go on with the next batch while this one is judged.
    next = lstatBatch(batches[at + 1] ?? [], root);
    const table = yield* current;
    let position = 0;
    for (const { listing, start, names } of batch) {
      const first = position - start;
      take({
        listing,
        start,
        end: start + names.length,
        stat: (at) => table.get(first + at),
        error: (at) => table.errors.get(first + at),
      });
      position += names.length;
    }
  }
}
