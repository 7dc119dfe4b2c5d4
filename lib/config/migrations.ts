// Bringing a file that an earlier version of the program wrote up to date.
import { checkFunction, ExactFsError, invalidArgument, printable } from '../errors/errors.js';
import { toKeys, withKey } from './keys.js';
import type { FileText } from './syntax.js';
import type { ConfigOptions } from './types.js';
import { invalidValue, isPlain, type KeyPath, keyName, valueAt } from './values.js';

export type Migration = readonly [version: number, change: (draft: never) => unknown];

export class Migrations {
  readonly #path: string;
  readonly #keys: KeyPath;
  /** In rising order. */
  readonly #all: Migration[];
  readonly #latest: number;

  constructor(path: string, { migrations, versionKey = 'version' }: ConfigOptions<unknown>) {
    if (!isPlain(migrations))
      throw invalidArgument('migrations', 'an object of functions by their numbers', migrations);
    this.#path = path;
    this.#keys = toKeys(versionKey, 'versionKey');
    this.#all = Object.entries(migrations).map(([name, change]): Migration => {
      if (!/^[1-9]\d{0,14}$/.test(name)) throw invalidArgument("a migration's number", 'a whole number from 1', name);
      checkFunction(`migration ${name}`, change);
      return [Number(name), change];
    });
    this.#all.sort(([a], [b]) => a - b);
    this.#latest = this.#all.at(-1)?.[0] ?? 0;
  }

  /** Those that `stored` has not had. A file that holds nothing needs none. */
  pendingFor(content: FileText): Migration[] {
    const version = this.#versionOf(content);
    return content.value === undefined ? [] : this.#all.filter(([number]) => number > version);
  }

  checkNotLater(content: FileText): void {
    const version = this.#versionOf(content);
    if (version <= this.#latest) return;
    const problem = `is at version ${version}, and this program knows only up to ${this.#latest}`;
    const message = `${printable(this.#path)} ${problem}, so nothing was written; upgrade the program`;
    throw new ExactFsError('EXACTFS_UNKNOWN_VERSION', message, { path: this.#path });
  }

  /** `stored`, marked as having had the migrations up to `version`. */
  stamp(stored: unknown, version: number = this.#latest): unknown {
    const isMarked = version === 0 || `${valueAt(stored, this.#keys)}` === `${version}`;
    return isMarked ? stored : withKey(this.#path, { stored }, this.#keys, version);
  }

  #versionOf({ value, spell }: FileText): number {
    const version = valueAt(value, spell?.(this.#keys) ?? this.#keys) ?? 0;
    if (typeof version !== 'object' && /^\d+$/.test(`${version}`)) return Number(version);
    const problem = "is not a whole number; if it is not for migrations, name another key in the option 'versionKey'";
    throw invalidValue(this.#path, `${keyName(this.#keys)} ${problem}`);
  }
}
