// Settings as trees of plain objects and arrays. Anything else, such as a Date, is a leaf.
import { ExactFsError, printable } from '../errors/errors.js';
import { hasTag } from '../tasks/runtime.js';

export type PlainObject = Record<string, unknown>;
export type KeyPath = readonly (string | number)[];

export const DEEPEST = 256;

/** Also of another realm, and without a prototype. */
export function isPlain(value: unknown): value is PlainObject {
  if (typeof value !== 'object' || value === null) return false;
  const prototype = Object.getPrototypeOf(value);
  return prototype === Object.prototype || prototype === null || Object.getPrototypeOf(prototype) === null;
}

/** Not `object[key]`, which finds a `constructor` in every object. */
export function own(object: unknown, key: string): unknown {
  return isPlain(object) && Object.hasOwn(object, key) ? object[key] : undefined;
}

/** Not `object[key] = value`, which makes no key named `__proto__`. */
export function put(object: PlainObject, key: string, value: unknown): void {
  if (key !== '__proto__') object[key] = value;
  else Object.defineProperty(object, key, { value, enumerable: true, writable: true, configurable: true });
}

/** Makes the objects and arrays on the way. An object that is there already stays. */
export function putAt(top: PlainObject, keys: KeyPath, value: unknown): void {
  let object = top;
  for (const [index, key] of keys.entries()) {
    const next = keys[index + 1];
    const made = next === undefined ? value : typeof next === 'number' ? [] : {};
    if (!Object.hasOwn(object, key) || typeof made !== 'object') put(object, `${key}`, made);
    object = object[key] as PlainObject;
  }
}

/** What `keys` lead to, or `undefined`. */
export function valueAt(top: unknown, keys: KeyPath): unknown {
  return keys.reduce(
    (value, key) => (Array.isArray(value) && isIndex(`${key}`) ? value[Number(key)] : own(value, `${key}`)),
    top,
  );
}

/** Whether JavaScript takes `key` for an array's index, and so lists it ahead of an object's other keys. */
export function isIndex(key: string): boolean {
  return key.charCodeAt(0) <= 57 && /^(0|[1-9]\d{0,9})$/.test(key);
}

/** Whether both are arrays, or both are plain objects. */
export function isSameKind(a: unknown, b: unknown): boolean {
  return Array.isArray(a) ? Array.isArray(b) : isPlain(a) && isPlain(b);
}

/** A number if that prints as the same digits, so that no two integers are ever read as one. */
export function exactInteger(integer: bigint): number | bigint {
  return `${Number(integer)}` === `${integer}` ? Number(integer) : integer;
}

/** As one would write it in code: `servers[0].port`, or `["a.b"]`. */
export function keyName(keys: KeyPath): string {
  const parts = keys.map((key) => (/^[A-Z_$][\w$]*$/i.test(`${key}`) ? `.${key}` : `[${JSON.stringify(key)}]`));
  return printable(parts.join('').replace(/^\./, '')) || 'the top level';
}

/** Names what a value is without showing it, since settings hold secrets. */
export function kindOf(value: unknown): string {
  if (value === undefined || value === null || (typeof value === 'number' && !Number.isFinite(value)))
    return `${value}`;
  const kind = typeof value === 'object' ? (value.constructor?.name ?? 'object') : typeof value;
  return Array.isArray(value) ? 'an array' : `${/^[aeio]/i.test(kind) ? 'an' : 'a'} ${printable(`${kind}`)}`;
}

export function invalidValue(path: string, problem: string, cause?: unknown): ExactFsError {
  return new ExactFsError(
    'EXACTFS_INVALID_VALUE',
    `${printable(path)}: ${problem}`,
    cause ? { path, cause } : { path },
  );
}

export function tooDeep(path: string): ExactFsError {
  return new ExactFsError('EXACTFS_LIMIT', `${printable(path)}: values are nested more than ${DEEPEST} levels deep`, {
    path,
  });
}

/** To list the keys of a large object, the engine has to sort them. So the list is kept, once the object is frozen. */
const knownKeys = new WeakMap<object, readonly string[]>();
const MANY_KEYS = 128;

export function keysOf(object: PlainObject): readonly string[] {
  return knownKeys.get(object) ?? Object.keys(object);
}

/** Freezes an object whose members are frozen, and which has `keys`. */
export function freezeWith(object: PlainObject, keys: readonly string[]): PlainObject {
  if (keys.length >= MANY_KEYS) knownKeys.set(object, keys);
  return Object.freeze(object);
}

/** For each object or array on the way to the first difference: how many members at its head are those of the other. */
export type SameHeads = Map<unknown, { readonly other: unknown; readonly count: number }>;

function compare(a: unknown, b: unknown, isInOrder: boolean, heads?: SameHeads): boolean {
  if (Object.is(a, b)) return true;
  if (typeof a !== 'object' || typeof b !== 'object') return false;
  let index = 0;
  if (Array.isArray(a)) {
    if (!Array.isArray(b) || a.length !== b.length) return false;
    while (index < a.length && compare(a[index], b[index], isInOrder, heads)) index++;
    if (index === a.length) return true;
  } else if (isPlain(a) && isPlain(b)) {
    const keys = keysOf(a);
    const others = keysOf(b);
    if (keys.length !== others.length) return false;
    for (; index < keys.length; index++) {
      const key = keys[index] as string;
      if (key !== others[index] && (isInOrder || !Object.hasOwn(b, key))) break;
      if (!compare(a[key], b[key], isInOrder, heads)) break;
    }
    if (index === keys.length) return true;
  } else return process.getBuiltinModule('node:util').isDeepStrictEqual(a, b);
  heads?.set(a, { other: b, count: index });
  return false;
}

/** The order of keys does not count. */
export function isSame(a: unknown, b: unknown): boolean {
  return compare(a, b, false);
}

/** The order of keys counts too. `heads` learns what need not be compared again. */
export function isIdentical(a: unknown, b: unknown, heads?: SameHeads): boolean {
  return compare(a, b, true, heads);
}

/** A deep copy. `finish` gets each new object and array with its original. `path` is the file to name if it is too deep. */
export function copy<T>(value: T, path: string, finish?: (made: object, from: object) => unknown, depth = 1): T {
  let made: PlainObject | unknown[];
  if (typeof value !== 'object' || value === null) return value;
  if (depth > DEEPEST) throw tooDeep(path);
  if (Array.isArray(value)) made = value.map((item) => copy(item, path, finish, depth + 1));
  else if (isPlain(value)) {
    made = {};
    for (const key of keysOf(value)) put(made, key, copy(value[key], path, finish, depth + 1));
  } else return hasTag(value, 'Date') && value.constructor.name === 'Date' ? (new Date(Number(value)) as T) : value;
  finish?.(made, value);
  return made as T;
}

/** Removes the keys that hold `undefined`, at every level. */
export function dropUndefined(value: unknown, depth = 1): void {
  for (const [key, member] of isSameKind(value, value) && depth <= DEEPEST
    ? Object.entries(value as PlainObject)
    : []) {
    if (member === undefined && isPlain(value)) delete value[key];
    else dropUndefined(member, depth + 1);
  }
}

/** Freezes a value that nobody else has, at every level. A part that is frozen already is so throughout. */
export function freeze<T>(value: T, path: string, isAllNew = false, depth = 1): T {
  if (typeof value !== 'object' || value === null || (!isAllNew && Object.isFrozen(value))) return value;
  if (depth > DEEPEST) throw tooDeep(path);
  if (Array.isArray(value)) {
    for (let index = 0; index < value.length; index++) freeze(value[index], path, isAllNew, depth + 1);
    return Object.freeze(value);
  }
  if (!isPlain(value)) return value;
  const keys = Object.keys(value);
  for (const key of keys) if (typeof value[key] === 'object') freeze(value[key], path, isAllNew, depth + 1);
  return freezeWith(value, keys) as T;
}

/**
 * Objects are merged key by key. Anything else that is stored, an array too, takes the default's place. The keys of
 * the defaults come first, unless the order is to be the file's.
 */
export function withDefaults(defaults: unknown, stored: unknown, isInFileOrder = false): unknown {
  if (!isPlain(defaults) || !isPlain(stored)) return stored === undefined ? defaults : stored;
  const keys = Object.keys(defaults);
  if (keys.length === 0) return stored;
  const merged: PlainObject = {};
  if (!isInFileOrder) for (const key of keys) put(merged, key, undefined);
  for (const key of keysOf(stored)) put(merged, key, stored[key]);
  for (const key of keys) put(merged, key, withDefaults(defaults[key], own(stored, key), isInFileOrder));
  return merged;
}

/** One difference between what a file held and what it is to hold. */
export interface ConfigChange {
  /** The keys and array indexes that lead to the value. */
  readonly path: readonly (string | number)[];
  /** The new value, or `undefined` if it is to be removed. */
  readonly value: unknown;
}

/** The changes that, made in this order, turn `before` into `after`. */
export function changesBetween(before: unknown, after: unknown, path: KeyPath = []): ConfigChange[] {
  if (isSame(before, after)) return [];
  if (isPlain(before) && isPlain(after)) {
    const keys = new Set([...Object.keys(before), ...Object.keys(after)]);
    return [...keys].flatMap((key) => changesBetween(own(before, key), own(after, key), [...path, key]));
  }
  if (!Array.isArray(before) || !Array.isArray(after)) return [{ path, value: after }];
  const changes: ConfigChange[] = [];
  let from = 0;
  after.forEach((item, index) => {
    // While the array has to shrink, an item that differs is taken to be one that was removed.
    for (; before.length - from > after.length - index && !isSame(before[from], item); from++) {
      changes.push({ path: [...path, index], value: undefined });
    }
    for (const change of changesBetween(before[from++], item, [...path, index])) changes.push(change);
  });
  for (; from < before.length; from++) changes.push({ path: [...path, after.length], value: undefined });
  return changes;
}
