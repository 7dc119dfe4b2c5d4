// What the built-in formats have in common.
import { ExactFsError, printable } from '../../errors/errors.js';
import type { Document } from '../edit/document.js';
import type { KeyPath } from '../values.js';

export interface Parsed extends Document {
  /** For a format that has only text: `value` as it will be read back. Throws if it has no way to write it. */
  toText?(value: unknown): unknown;
  /** For a format that ignores case: `keys` as the file spells them. */
  spell?(keys: KeyPath): KeyPath;
}

/** A syntax that is edited in place. */
export interface Format {
  /** As messages give it. */
  readonly name: string;
  /** Errors name `path`. */
  parse(text: string, path: string): Parsed;
  /** For a format whose values read the same wherever they stand: a text without comments that is known to hold `value`. */
  fromParts?(text: string, value: unknown): Parsed;
  /** Whether it has a way to write `leaf`, beyond text, booleans, finite numbers and long integers. */
  holds(leaf: unknown): boolean;
  /** For a format that has only text: what was read, with the types that `defaults` have. */
  fromText?(stored: unknown, defaults: unknown): unknown;
}

export function syntaxError(path: string, text: string, offset: number, problem: string): ExactFsError {
  const lines = text.slice(0, offset).split(/\r\n?|\n/);
  const [line, column] = [lines.length, (lines.at(-1) as string).length + 1];
  // Text that was pasted from a web page can look right and not be.
  const [hidden] =
    /[\u00a0\u2000-\u200d\u202f\ufeff]/.exec(lines.at(-1) + (/.*/.exec(text.slice(offset))?.[0] ?? '')) ?? [];
  const hint = hidden && !problem.includes('U+') ? '; this line has a space that is not a plain one' : '';
  const message = printable(`${path}:${line}:${column}: ${problem}${hint}`);
  return Object.assign(new ExactFsError('EXACTFS_SYNTAX', message, { path }), { line, column });
}

/** Gives a function that loads an optional package on first use, by a `require` that no bundler follows. */
export function peer<Package>(name: string, format: string): () => Package {
  let loaded: Package | undefined;
  return () => {
    try {
      // A bundle in CommonJS form has no `import.meta`.
      loaded ??= process.getBuiltinModule('node:module').createRequire(import.meta.url ?? __filename)(name) as Package;
      return loaded;
    } catch (cause) {
      const message = `\`format: '${format}'\` needs a package that could not be loaded; run: npm install ${name}`;
      throw new ExactFsError('EXACTFS_UNSUPPORTED', message, { cause });
    }
  };
}

/** In double quotes, as JSON, YAML and TOML all read it. The last two allow fewer characters to stand as they are. */
export function doubleQuoted(text: string): string {
  const escaped = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return JSON.stringify(text).replace(/[\x7f-\x9f\u2028\u2029\ufeff\ufffe\uffff]/g, escaped);
}

/** What can only be written with an escape. */
export const UNPRINTABLE: RegExp = /[\p{Cc}\p{Cs}\u2028\u2029\ufeff\ufffe\uffff]/u;
