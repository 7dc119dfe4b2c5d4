// System calls as steps of a task, and the errors that they raise.

import { hasCode, quote, reword } from '../errors/errors.js';
import { sleep } from '../tasks/concurrent.js';
import { type AsyncStep, inSyncTask, type Task } from '../tasks/task.js';
import { SANDBOXED } from './abilities.js';
import { patienceFor, withKnownCode, withRemedy } from './call-errors.js';
import { sharedPatience } from './patience.js';
import { calls, type SystemCall } from './system.js';

type Calls = typeof calls;
export type CallName = keyof Calls;
type Arguments<N extends keyof Calls> = Parameters<Calls[N]['sync']>;
type Result<N extends keyof Calls> = ReturnType<Calls[N]['sync']>;

/** Errors of our own calls that still name whatever path the call was given. */
const unnamed = new WeakSet<object>();
/** Calls that change no file, whenever they land. */
const HARMLESS = /^([lf]?stat|read|realpath|close|fsync|fdatasync)/;
const LONGEST_PAUSE = 1024;
let running = 0;
let whenHalted: (() => void) | undefined;

/** Whether the thread pool may still be changing files for this thread. */
export function callsAreRunning(): boolean {
  return running > 0;
}

/** For a process that is about to die: starts no more async changes, and calls `then` once the running ones have ended. */
export function haltChanges(then: () => void): void {
  whenHalted = then;
  if (running === 0) then();
}

function inThreadPool(name: keyof Calls, args: unknown[]): AsyncStep<unknown> {
  const target = calls[name] as SystemCall<unknown[], unknown>;
  return {
    async(done) {
      if (HARMLESS.test(name)) return target.async(done, ...args);
      if (whenHalted) return;
      target.async(
        (error, result) => {
          running--;
          done(error, result);
          if (running === 0) whenHalted?.();
        },
        ...args,
      );
      running++;
    },
  };
}

/** Gives a task to run in a call's place, if the call needs one. */
type Detour = (name: CallName, args: readonly unknown[]) => Task<unknown> | undefined;
let detour: Detour | undefined;

/** For network/, which is built on this file. */
export function setDetour(next: Detour): void {
  detour = next;
}

/** Makes one system call, again and again while its refusal is of a kind that passes. */
export function call<N extends CallName>(name: N, ...args: Arguments<N>): Task<Result<N>> {
  return patiently(name, args, true);
}

/** As {@link call}, but that under a network folder the client may answer from memory. */
export function plainCall<N extends CallName>(name: N, ...args: Arguments<N>): Task<Result<N>> {
  return patiently(name, args, false);
}

function* patiently<N extends CallName>(name: N, args: Arguments<N>, mayDetour: boolean): Task<Result<N>> {
  const instead = mayDetour ? detour?.(name, args) : undefined;
  if (instead) return (yield* instead) as Result<N>;
  for (let waited = 0; ; ) {
    try {
      const target = calls[name] as SystemCall<unknown[], unknown>;
      return (inSyncTask() ? target.sync(...args) : yield inThreadPool(name, args)) as Result<N>;
    } catch (error) {
      unnamed.add(withKnownCode(error) as object);
      const shared = sharedPatience() ?? { wasted: 0 };
      if (waited + shared.wasted >= patienceFor(name, args, error)) {
        shared.wasted += waited;
        throw withRemedy(name, error);
      }
    }
    const pause = Math.min(waited + 1, LONGEST_PAUSE);
    yield* sleep(pause);
    waited += pause;
  }
}

/** Gives `undefined` if `task` fails with one of `codes`. */
export function* tolerate<T>(codes: readonly string[], task: Task<T>): Task<T | undefined> {
  try {
    return yield* task;
  } catch (error) {
    if (hasCode(error, ...codes)) return undefined;
    throw error;
  }
}

/** Whether `task` succeeded; `false` if it failed with one of `codes`. */
export function* succeeds(codes: readonly string[], task: Task<unknown>): Task<boolean> {
  try {
    yield* task;
    return true;
  } catch (error) {
    if (hasCode(error, ...codes)) return false;
    throw error;
  }
}

/** Node's permission model denies changes through a descriptor, and allows the same by `path`, if that is known. */
export function* orByPath(
  task: Task<void>,
  path: string | undefined,
  byPath: (path: string) => Task<void>,
): Task<void> {
  if (path === undefined) yield* task;
  else if (!(yield* succeeds(SANDBOXED, task))) yield* byPath(path);
}

/** Nothing is at the path: it is missing, or one of its folders is a file. */
export const ABSENT: readonly string[] = ['ENOENT', 'ENOTDIR'];

/** Makes the errors of `task`'s own system calls name `path`, not a temp file or a bare descriptor. */
export function* naming<T>(path: string, task: Task<T>): Task<T> {
  try {
    return yield* task;
  } catch (thrown) {
    const error = thrown as NodeJS.ErrnoException & { dest?: string };
    if (unnamed.delete(error) && error.syscall) {
      const [cause] = error.message.split(`, ${error.syscall}`);
      reword(error, `${cause}, ${error.syscall} ${quote(path)}`);
      error.path = path;
      // In Bun it cannot be deleted.
      if (!Reflect.deleteProperty(error, 'dest')) Reflect.set(error, 'dest', undefined);
    }
    throw thrown;
  }
}
