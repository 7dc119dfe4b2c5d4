// Worker threads. The code of one is a `NAME.worker.ts` file, imported as text: `'./NAME.worker.js?source'`. It may import
// what needs no built-in module, and gets those from `process.getBuiltinModule`. Threads go round the seam, so whoever
// starts one must be able to do without it.
import fs from 'node:fs';
import type { MessagePort, Worker } from 'node:worker_threads';
import { timers } from '../../tasks/runtime.js';
import { perform, type Task } from '../../tasks/task.js';

type WaitAsync = (cells: Int32Array, at: number, value: number) => { value: unknown };

/** Whether a thread would see the files that the seam sees, and is known to work as ours expect. */
function seesOurFiles(): boolean {
  // Bun and Deno have their own threads and events, and a thread would not inherit the limits of a sandbox.
  if (process.versions.bun || process.versions.deno || Reflect.has(process, 'permission')) return false;
  if (typeof SharedArrayBuffer !== 'function') return false;
  const isMocked = fs.lstatSync !== process.getBuiltinModule('node:fs').lstatSync || fs.lstatSync?.name !== 'lstatSync';
  return !isMocked && !process.getBuiltinModule('node:v8').startupSnapshot.isBuildingSnapshot();
}

/**
 * Runs `source` in a thread that never keeps the process alive. Gives `undefined` if none can be started. `onEnd` is
 * called when it has ended, for whatever reason.
 */
export function startThread(
  source: string,
  onEnd: () => void,
  workerData?: object,
  transferList?: MessagePort[],
): Worker | undefined {
  try {
    // The program's flags and NODE_OPTIONS may preload code, which is not meant for us.
    const apart = { execArgv: [], env: {}, stdout: true, stderr: true };
    const { Worker } = process.getBuiltinModule('node:worker_threads');
    const thread = new Worker(source, { ...apart, eval: true, workerData, transferList });
    thread.on('error', onEnd).on('exit', onEnd).unref();
    return thread;
  } catch {
    // The system has no thread or descriptor to spare, a sandbox forbids it, or the runtime has no workers.
    return undefined;
  }
}

/** {@link startThread} for one that uses files. There is none in Bun, Deno or a sandbox, or where `fs` is mocked. */
export const startFileThread: typeof startThread = (...args) => (seesOurFiles() ? startThread(...args) : undefined);

/** Waits until a thread has changed `cells[at]` from `value` and said so. Gives `false` after `milliseconds`. */
export function waitForThread(cells: Int32Array, at: number, value: number, milliseconds: number): Task<boolean> {
  return perform({
    sync: () => Atomics.wait(cells, at, value, milliseconds) !== 'timed-out',
    async(done) {
      const waiting = (Atomics as unknown as { waitAsync: WaitAsync }).waitAsync(cells, at, value).value;
      // The timer also keeps the process alive meanwhile, which the wait itself does not.
      const timer = timers.setTimeout(() => Atomics.notify(cells, at), milliseconds);
      void Promise.resolve(waiting).then(() => {
        timers.clearTimeout(timer);
        done(null, Atomics.load(cells, at) !== value);
      });
    },
  });
}
