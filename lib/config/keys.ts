// Setting and removing one key. What is not on the way to it is shared with the old value.
import { invalidArgument } from '../errors/errors.js';
import {
  DEEPEST,
  invalidValue,
  isIndex,
  isPlain,
  type KeyPath,
  keyName,
  kindOf,
  type PlainObject,
  put,
  valueAt,
} from './values.js';

/** One name, or the names and array indexes that lead from the top to a value. A dot in a name is only a dot. */
export type ConfigKey = string | readonly (string | number)[];

export function toKeys(key: unknown, name = 'key'): KeyPath {
  const keys: unknown[] = Array.isArray(key) ? [...key] : [key];
  const isValid = keys.every((each) => typeof each === 'string' || (Number.isSafeInteger(each) && Number(each) >= 0));
  if (isValid && keys.length > 0 && keys.length <= DEEPEST) return keys as KeyPath;
  throw invalidArgument(name, 'a name, or a list of names and indexes', key);
}

/**
 * `stored`, with `value` at `keys`, or with nothing there if it is `undefined`. An array that only `defaults` have is
 * copied, since arrays are stored whole. `origins` learns what each new object and array was made from.
 */
export function withKey(
  path: string,
  { stored, defaults, origins }: { stored: unknown; defaults?: unknown; origins?: Map<unknown, unknown> },
  keys: KeyPath,
  value: unknown,
): unknown {
  function change(old: unknown, fallback: unknown, depth: number): unknown {
    if (depth === keys.length) return value;
    const key = `${keys[depth]}`;
    const base = old ?? (Array.isArray(fallback) ? fallback : {});
    const isArray = Array.isArray(base);
    if (isArray ? !isIndex(key) || Number(key) > base.length : !isPlain(base)) {
      const problem = `${keyName(keys.slice(0, depth))} is ${kindOf(base)}${isArray ? ` of ${base.length}` : ''}`;
      throw invalidValue(path, `${keyName(keys)} cannot be set, since ${problem}`);
    }
    const member = change(valueAt(base, [key]), isArray ? undefined : valueAt(fallback, [key]), depth + 1);
    const made = isArray ? [...base] : { ...(base as PlainObject) };
    if (member !== undefined) put(made as PlainObject, key, member);
    else if (Array.isArray(made)) made.splice(Number(key), 1);
    else delete made[key];
    origins?.set(made, old);
    return made;
  }
  return value === undefined && valueAt(stored, keys) === undefined ? stored : change(stored, defaults, 0);
}
