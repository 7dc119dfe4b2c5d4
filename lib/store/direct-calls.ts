// On a local disk, a stat, a link or a rename takes a few microseconds, and a trip through the thread pool takes ten
// times that. So async callers make such calls directly too, in short bursts. Syncs and bulk data go to the pool.

import { filesystemOf } from '../io/filesystems.js';
import { clock } from '../io/system.js';
import { wakeFirst } from '../tasks/concurrent.js';
import { perProcess, timers } from '../tasks/runtime.js';
import { inSyncTask, runSync, settle, type Task } from '../tasks/task.js';

/** Milliseconds of direct calls after which the event loop gets a turn. */
const LONGEST_BURST = 2;
const MOST_REMEMBERED = 1000;

/** Runs a task that makes a few quick calls, and waits for nothing else. */
export type Directly = <T>(task: Task<T>) => Task<T>;

const isLocal = perProcess(() => new Map<string, boolean>());
/** When the first direct call was made since the event loop last had a turn. */
let burstBegan: number | undefined;
/** They are woken one by one. Waking all at each turn would cost the square of their number. */
const waiting = new Set<() => void>();

function endBurst(): void {
  burstBegan = undefined;
  wakeFirst(waiting);
}

function isBurstSpent(): boolean {
  const now = clock.monotonic();
  if (burstBegan === undefined) timers.setImmediate(endBurst);
  burstBegan ??= now;
  return now - burstBegan > LONGEST_BURST;
}

function* inBurst<T>(task: Task<T>): Task<T> {
  if (inSyncTask()) return yield* task;
  if (isBurstSpent()) {
    yield* settle(new Promise<void>((resolve) => waiting.add(resolve)));
    if (!isBurstSpent()) wakeFirst(waiting);
  }
  return runSync(task);
}

const throughPool: Directly = (task) => task;

/** For `mapTasks`: direct calls gain nothing from running side by side. */
export function widthFor(directly: Directly): number | undefined {
  return directly === inBurst ? 1 : undefined;
}

/** How to make quick calls in `folder`. A stale answer costs time only. */
export function* directlyIn(folder: string): Task<Directly> {
  if (inSyncTask()) return throughPool;
  const known = isLocal();
  if (known.size >= MOST_REMEMBERED) known.clear();
  const answer = known.get(folder) ?? (yield* filesystemOf(folder)).isLocal;
  known.set(folder, answer);
  return answer ? inBurst : throughPool;
}
