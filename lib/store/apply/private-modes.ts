// What is kept in the state folder must be as private there as its own folders kept it.
import { dirname } from 'node:path';
import { call } from '../../io/call.js';
import type { Task } from '../../tasks/task.js';
import type { StorePaths } from './workspace.js';

export class PrivateModes {
  readonly #paths: StorePaths;
  readonly #masks = new Map<string, number>();

  constructor(paths: StorePaths) {
    this.#paths = paths;
    this.#masks.set(paths.root, 0o7777);
  }

  /** The mode to keep the entry at `path` with, whose own is `mode`. */
  *aside(path: string, mode: number | bigint): Task<number> {
    return Number(mode) & (yield* this.#maskIn(dirname(path)));
  }

  /** The mode bits that count for a file in `folder`: none of the group's or others' if they cannot enter it. */
  *#maskIn(folder: string): Task<number> {
    let mask = this.#masks.get(folder);
    if (mask !== undefined) return mask;
    const mode = (yield* this.#paths.directly(call('lstat', folder)))?.mode ?? 0;
    mask = (yield* this.#maskIn(dirname(folder))) & narrowedBy(mode);
    this.#masks.set(folder, mask);
    return mask;
  }
}

/** The mask of one folder, whose mode this is. */
export function narrowedBy(mode: number): number {
  return (mode & 0o010 ? 0o7777 : 0o7707) & (mode & 0o001 ? 0o7777 : 0o7770);
}
