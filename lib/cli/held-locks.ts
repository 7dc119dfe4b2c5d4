import { type Holder, readHolder } from '../lock/holder.js';
import { mapTasks } from '../tasks/concurrent.js';
import type { Task } from '../tasks/task.js';

export function* heldLocks(paths: readonly string[]): Task<Holder[]> {
  return (yield* mapTasks(paths, readHolder)).filter((holder) => holder !== undefined);
}

export function lockJson({ path, protocol, state, hostName, pid }: Holder): object {
  return { path, protocol, state, host: hostName, pid };
}
