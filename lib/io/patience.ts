// On Windows, a call waits for a file that another program holds. Work on many files must not wait that long for each.
import type { Task } from '../tasks/task.js';
import { host } from './system.js';

/** For how many milliseconds the calls that share it have waited in vain. Each further one waits that much less. */
export interface SharedPatience {
  wasted: number;
}

let current: SharedPatience | undefined;

/** That of the task which is running now. */
export function sharedPatience(): SharedPatience | undefined {
  return current;
}

/** Makes the calls of `task` itself share `patience`. */
export function sharingPatience<T>(patience: SharedPatience, task: Task<T>): Task<T> {
  if (host.platform !== 'win32') return task;
  function within<R>(resume: () => R): R {
    const outer = current;
    current = patience;
    try {
      return resume();
    } finally {
      current = outer;
    }
  }
  const sharing: Task<T> = {
    next: (value) => within(() => task.next(value)),
    throw: (error) => within(() => task.throw(error)),
    return: (value) => task.return(value),
    [Symbol.iterator]: () => sharing,
    [Symbol.dispose]: () => {},
  };
  return sharing;
}
