// On a local disk, a stat, a link or a rename takes a few microseconds, and a trip through the thread pool takes ten
// times that. So async callers make such calls directly too, in short bursts. Syncs and bulk data go to the pool.

import { BoundedMap } from '../tasks/bounded-map.js';
import { wakeFirst } from '../tasks/concurrent.js';
import { perProcess, timers } from '../tasks/runtime.js';
import { immediately, inSyncTask, runSync, settle, type Task } from '../tasks/task.js';
import { withDescriptor } from './files.js';
import { filesystemOf } from './filesystems.js';
import { mountTable } from './identity.js';
import { isInside, realPath } from './paths.js';
import { clock } from './system.js';

/** Milliseconds of direct calls after which the event loop gets a turn. */
const LONGEST_BURST = 2;
/** Milliseconds after which a folder is asked about again, since something may have been mounted there. */
const ASK_EVERY = 10_000;

/** Runs a task that makes a few quick calls, and waits for nothing else. */
export type Directly = <T>(task: Task<T>) => Task<T>;

const answers = perProcess(() => new BoundedMap<string, { readonly isLocal: boolean; readonly asked: number }>());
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

/** For a folder that is known to be on a local disk. The event loop gets its turn however many callers there are. */
export function* inBurst<T>(task: Task<T>): Task<T> {
  if (inSyncTask()) return yield* task;
  if (isBurstSpent()) {
    yield* settle(new Promise<void>((resolve) => waiting.add(resolve)));
    if (!isBurstSpent()) wakeFirst(waiting);
  }
  return runSync(task);
}

export const throughPool: Directly = (task) => task;
const atOnce: Directly = (task) => immediately(() => runSync(task));
const localDevices = perProcess(() => new BoundedMap<bigint, boolean>());

/** For an async task that also goes to the pool, and so needs no bursts: how to make quick calls on the device of `path`. */
export function* directlyOn(path: string, dev: bigint): Task<Directly> {
  const isLocal = localDevices().peek(dev) ?? localDevices().set(dev, (yield* filesystemOf(path, dev)).isLocal);
  return isLocal ? atOnce : throughPool;
}

/** For `mapTasks`: direct calls gain nothing from running side by side. */
export function widthFor(directly: Directly): number | undefined {
  return directly === inBurst ? 1 : undefined;
}

/** A mount inside is not asked what it is: its server may be down, and the caller may never need it. */
function* isWhollyLocal(folder: string): Task<boolean> {
  if (!(yield* filesystemOf(folder)).isLocal) return false;
  const real = yield* realPath(folder);
  const mounts = yield* withDescriptor(() => immediately(mountTable));
  return !mounts.split('\n').some((line) => {
    const escaped = line.split(' ')[4] ?? real;
    const bytes = escaped.replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(Number.parseInt(octal, 8)));
    const point = Buffer.from(bytes, 'latin1').toString();
    return point !== real && isInside(real, point);
  });
}

/** How to make quick calls anywhere in or under `folders`. A stale answer costs time only. */
export function* directlyUnder(...folders: string[]): Task<Directly> {
  if (inSyncTask()) return throughPool;
  for (const folder of folders) {
    const [known, asked] = [answers().get(folder), clock.monotonic()];
    const isFresh = known && asked - known.asked < ASK_EVERY;
    const { isLocal } = isFresh ? known : answers().set(folder, { isLocal: yield* isWhollyLocal(folder), asked });
    if (!isLocal) return throughPool;
  }
  return inBurst;
}
