// What bulk-stat.ts and its threads share: a job, and the memory that takes its results.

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

export interface StatJob {
  /** A folder above all the names, as the caller sees it. */
  readonly root: { readonly real: string; readonly stat: Stat };
  /** For each group, its folder with a final separator and then its names, joined by NUL. */
  readonly texts: readonly string[];
  /** For each group, the position of its first name in `table`. */
  readonly starts: readonly number[];
  readonly cells: Int32Array;
  readonly table: Float64Array;
}

// The cells of a job.
export const NEXT_GROUP = 0;
export const GROUPS_DONE = 1;
export const THREADS_AT_WORK = 2;

const FIELDS = 7;
export const STAT_BYTES: number = FIELDS * Float64Array.BYTES_PER_ELEMENT;
/** In the place of a mode, beside 0 for a stat that has not been taken. */
const MISSING = -1;

export function isTaken(table: Float64Array, position: number): boolean {
  return table[position * FIELDS] !== 0;
}

/** `undefined` if nothing is there, or the stat was not taken. */
export function getStat(table: Float64Array, position: number): Stat | undefined {
  const at = position * FIELDS;
  if ((table[at] as number) <= 0) return undefined;
  return {
    mode: table[at] as number,
    size: table[at + 1] as number,
    ctimeMs: table[at + 2] as number,
    mtimeMs: table[at + 3] as number,
    ino: table[at + 4] as number,
    dev: table[at + 5] as number,
    nlink: table[at + 6] as number,
  };
}

export function setStat(table: Float64Array, position: number, stat: Stat | undefined): void {
  const at = position * FIELDS;
  table[at] = stat?.mode ?? MISSING;
  if (!stat) return;
  table[at + 1] = stat.size;
  table[at + 2] = stat.ctimeMs;
  table[at + 3] = stat.mtimeMs;
  table[at + 4] = stat.ino;
  table[at + 5] = stat.dev;
  table[at + 6] = stat.nlink;
}
