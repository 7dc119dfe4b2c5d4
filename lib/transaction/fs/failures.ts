// Errors in the form that `node:fs` gives them, since libraries go by `code`, and some by `syscall` and `path`.
import { printable, quote } from '../../errors/errors.js';
import type { Task } from '../../tasks/task.js';

/** Errors that already say which call failed. */
const labelled = new WeakSet<object>();
/** Each errno, with its code and its description. */
let systemErrors: [number, [string, string]][] | undefined;

/** A refusal by its code alone. `labelling` adds the rest. */
export function failure(code: string, syscall?: string): Error {
  return Object.assign(new Error(code), { code, ownSyscall: syscall });
}

/** Whether it is a refusal of the kind that the OS makes, such as ENOENT. */
export function isOsFailure(error: unknown): error is NodeJS.ErrnoException {
  return /^E(?!XACTFS_|RR_)[A-Z0-9]+$/.test(`${(error as { code?: unknown } | undefined)?.code}`);
}

export function fsError(code: string, syscall: string, [path, dest]: readonly string[], why?: string): Error {
  systemErrors ??= [...process.getBuiltinModule('node:util').getSystemErrorMap()];
  const known = systemErrors.find(([, [name]]) => name === code);
  const where = `${path === undefined ? '' : ` ${quote(path)}`}${dest === undefined ? '' : ` -> ${quote(dest)}`}`;
  const error = new Error(`${code}: ${why ?? known?.[1][1] ?? 'failed'}, ${syscall}${where}`);
  labelled.add(error);
  return Object.assign(error, { errno: known?.[0], code, syscall }, path === undefined || { path }, dest && { dest });
}

/** One of Node's own errors, whose codes start with `ERR_`. */
export function nodeError(code: string, message: string, path?: string): Error {
  const Class = code === 'ERR_OUT_OF_RANGE' ? RangeError : code.startsWith('ERR_INVALID') ? TypeError : Error;
  return Object.assign(new Class(printable(message)), { code }, path && { path });
}

/** Makes the failures of `task` name the call and the paths as the caller gave them. */
export function* labelling<T>(syscall: string, paths: readonly string[], task: Task<T>): Task<T> {
  try {
    return yield* task;
  } catch (error) {
    if (!isOsFailure(error) || labelled.has(error)) throw error;
    const { ownSyscall = syscall } = error as { ownSyscall?: string };
    throw fsError(error.code as string, ownSyscall, ownSyscall === 'read' ? [] : paths);
  }
}
