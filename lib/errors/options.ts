// The one check of the options that a caller passes: their names, and their values.
import { ExactFsError, invalidArgument, quote } from './errors.js';
import { warn } from './report.js';

/** What a value must be, in words and as a test. `undefined` is never put to it. */
export interface ValueRule {
  readonly expected: string;
  accepts(value: unknown): boolean;
}

/** A rule for each key of `Options`, or `true` for any value. The type checker keeps such a table complete. */
export type OptionRules<Options> = { readonly [Name in keyof Options]-?: ValueRule | true };

type AnyRules = Readonly<Record<string, ValueRule | true>>;

export function rule(expected: string, accepts: (value: unknown) => boolean): ValueRule {
  return { expected, accepts };
}

export const aBoolean: ValueRule = rule('true or false', (value) => typeof value === 'boolean');
export const aFunction: ValueRule = rule('a function', (value) => typeof value === 'function');
export const aDuration: ValueRule = rule(
  'a number of milliseconds, 0 or more',
  (value) => typeof value === 'number' && value >= 0,
);
export const aSignal: ValueRule = rule(
  'an AbortSignal',
  (value) => value === null || typeof (value as AbortSignal).throwIfAborted === 'function',
);
export const anEncoding: ValueRule = rule(
  'one that Buffer knows',
  (value) => !value || value === 'buffer' || Buffer.isEncoding(value as string),
);

export function anInteger(least: number, most: number = Number.MAX_SAFE_INTEGER): ValueRule {
  const range = most === Number.MAX_SAFE_INTEGER ? `, ${least} or more` : ` from ${least} to ${most}`;
  return rule(
    `a whole number${range}`,
    (value) => Number.isInteger(value) && least <= Number(value) && Number(value) <= most,
  );
}

export function oneOf(...values: readonly unknown[]): ValueRule {
  const names = values.map((value) => (typeof value === 'string' ? quote(value) : String(value)));
  return rule(`${names.slice(0, -1).join(', ')} or ${names.at(-1)}`, (value) => values.includes(value));
}

export function checkValue(name: string, value: unknown, wanted: ValueRule): void {
  if (value !== undefined && !wanted.accepts(value)) throw invalidArgument(name, wanted.expected, value);
}

/** The number of characters to add, drop, change or swap to make one word into the other. */
function editDistance(a: string, b: string): number {
  const rows: number[][] = [];
  const at = (i: number, j: number): number => rows[i]?.[j] ?? Number.POSITIVE_INFINITY;
  for (let i = 0; i <= a.length; i++) {
    const row: number[] = [];
    rows.push(row);
    for (let j = 0; j <= b.length; j++) {
      const changed = at(i - 1, j - 1) + (a[i - 1] === b[j - 1] ? 0 : 1);
      const swapped = a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1] ? at(i - 2, j - 2) + 1 : changed;
      row.push(i * j === 0 ? i + j : Math.min(at(i - 1, j) + 1, at(i, j - 1) + 1, changed, swapped));
    }
  }
  return at(a.length, b.length);
}

/** The word of `known` that is most like `word`. */
export function nearest(word: string, known: readonly string[]): string | undefined {
  const distances = known.map((other) => editDistance(word.slice(0, 64).toLowerCase(), other.toLowerCase()));
  return known[distances.indexOf(Math.min(...distances))];
}

/** How other libraries spell "only if", "change nothing" and "keep what is there". Names are in lower case, letters only. */
const CONDITION = /^if(none|not|un)?(match|exists?|modified|absent|missing|present)/;
const FORBIDS = /^(dry|dryrun|readonly|noclobber|nooverwrite|exclusive|erroronexist|createonly|append)$/;
const ALLOWS = /^(overwrite|clobber|replace|create|truncate|write)$/;

/** Whether ignoring the option would do what the caller asked us not to. A read has only conditions to ignore. */
function holdsBack(option: string, value: unknown, isRead: boolean): boolean {
  const name = option.toLowerCase().replace(/[-_]/g, '');
  if (value === undefined || value === null) return false;
  if (CONDITION.test(name)) return value !== false;
  if (isRead) return false;
  if (/^flags?$/.test(name)) return value !== 'w' && value !== 'w+';
  return value ? FORBIDS.test(name) : ALLOWS.test(name);
}

const MOST_WARNINGS = 100;
const warned = new Set<string>();

/** An unknown option is mostly a typing mistake. If it is harmless, a program that has passed it so far keeps running. */
function meetUnknown(caller: string, name: string, value: unknown, rules: AnyRules, isRead: boolean): void {
  const isRefused = holdsBack(name, value, isRead);
  if (name === 'signal') (value as Partial<AbortSignal> | null | undefined)?.throwIfAborted?.();
  if (!isRefused && (warned.size >= MOST_WARNINGS || warned.has(`${caller} ${name}`))) return;
  const near = nearest(name, Object.keys(rules));
  const option = `option ${quote(name.slice(0, 64))}`;
  const hint = near === undefined ? 'it takes none' : `the nearest that it knows is ${quote(near)}`;
  if (isRefused) {
    throw new ExactFsError(
      'EXACTFS_INVALID_ARGUMENT',
      `${caller} cannot honour the ${option}, so it did nothing; ${hint}`,
    );
  }
  warned.add(`${caller} ${name}`);
  warn(`${caller} ignores the unknown ${option}; ${hint}`, 'EXACTFS_UNKNOWN_OPTION');
}

function check(caller: string, given: unknown, rules: AnyRules, isRead: boolean): object {
  const options = typeof given === 'string' && rules.encoding ? { encoding: given } : (given ?? {});
  if (typeof options !== 'object') {
    throw invalidArgument('options', rules.encoding ? 'an object or an encoding' : 'an object', given);
  }
  for (const name in options) {
    const value = (options as Record<string, unknown>)[name];
    const wanted = Object.hasOwn(rules, name) ? rules[name] : undefined;
    if (!wanted) meetUnknown(caller, name, value, rules, isRead);
    else if (wanted !== true) checkValue(name, value, wanted);
  }
  return options;
}

/**
 * Checks the options of a call that may change files, or of an object whose calls may. As in `node:fs`, they may be left
 * out, and a string stands for `{ encoding }`. An unknown option is refused if it asks us to hold back, and any other
 * gives one process warning.
 */
export function checkOptions<Options extends object>(
  caller: string,
  given: Options | string | null | undefined,
  rules: AnyRules,
): Partial<Options> {
  return check(caller, given, rules, false);
}

/** The same for a call that only reads, and so honours `dryRun` and its like as it is. */
export function checkReadOptions<Options extends object>(
  caller: string,
  given: Options | string | null | undefined,
  rules: AnyRules,
): Partial<Options> {
  return check(caller, given, rules, true);
}
