// The options that `node:fs` has taught its users to pass: the flags of `open`, and the encoding of a read.
import { invalidArgument } from '../errors/errors.js';
import { anEncoding, aSignal, checkReadOptions, type OptionRules, rule } from '../errors/options.js';
import type { Task } from '../tasks/task.js';
import { flags } from './system.js';

/** How a file is read. */
export interface ReadOptions {
  /** Gives text in place of bytes. */
  encoding?: BufferEncoding | null;
  /** Only a flag that reads and changes nothing, such as `'r'`, is taken. */
  flag?: string | number;
  /** If it has aborted, nothing is read. */
  signal?: AbortSignal;
}

/** The options of a read that gives text. */
export type ReadTextOptions = ReadOptions & { encoding: BufferEncoding };

/** What the flags of `open` ask for. */
export type OpenFlags = Readonly<
  Record<'reads' | 'writes' | 'creates' | 'truncates' | 'appends' | 'isExclusive', boolean>
>;

export function parseFlag(flag: unknown): OpenFlags {
  const isText = typeof flag === 'string' && /^(r|rs|sr|[wa]|[wa]x|x[wa]|as|sa)\+?$/.test(flag);
  if (!isText && !Number.isInteger(flag)) throw invalidArgument('flag', "one that fs.open takes, such as 'wx'", flag);
  const has = (letters: RegExp, bits: number): boolean => (isText ? letters.test(flag) : (Number(flag) & bits) !== 0);
  return {
    reads: !has(/^[^r+]+$/, flags.O_WRONLY),
    writes: has(/[wa+]/, flags.O_WRONLY | flags.O_RDWR),
    creates: has(/[wa]/, flags.O_CREAT),
    truncates: has(/w/, flags.O_TRUNC),
    appends: has(/a/, flags.O_APPEND),
    isExclusive: has(/x/, flags.O_EXCL),
  };
}

const READ_OPTIONS: OptionRules<ReadOptions> = {
  encoding: anEncoding,
  flag: rule("one that changes nothing, such as 'r'", (flag) => !parseFlag(flag ?? 'r').creates),
  signal: aSignal,
};

/** The result of `reading`, as the options ask for it. `names.map(tr.read, tr)` passes an index, which asks for nothing. */
export function* readAs(
  caller: string,
  given: ReadOptions | string | number | null | undefined,
  reading: Task<Buffer | undefined>,
): Task<string | Buffer | undefined> {
  const { encoding, signal } = checkReadOptions(caller, typeof given === 'number' ? null : given, READ_OPTIONS);
  signal?.throwIfAborted();
  const bytes = yield* reading;
  return encoding && Buffer.isEncoding(encoding) ? bytes?.toString(encoding) : bytes;
}
