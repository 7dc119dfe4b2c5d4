// Which member of an old object or array each member of the new one is, so that it keeps its text and its comments.
import { isIndex, isPlain, isSame, keysOf, type PlainObject } from '../values.js';

/** For each object or array that was changed, the one in the old value that it was made from. */
export type Origins = ReadonlyMap<unknown, unknown>;

/** A member of the new value. `was` is its index among the old members. */
export interface Match {
  readonly key?: string;
  was?: number;
  /** Both are `undefined` for a member that gives no value, such as the first of two equal keys. */
  old?: unknown;
  readonly value?: unknown;
}

/** `keys` are those of the old members, as the text has them. */
function matchKeys(keys: readonly string[], old: PlainObject, object: PlainObject): Match[] {
  const wanted = keysOf(object);
  // Mostly the keys stay as they are, and any new ones follow.
  if (keysOf(old).length === keys.length && keys.every((key, index) => key === wanted[index])) {
    return wanted.map((key, was) =>
      was < keys.length ? { key, was, old: old[key], value: object[key] } : { key, value: object[key] },
    );
  }
  const last = new Map(keys.map((key, index) => [key, index]));
  const kept: Match[] = [];
  for (const [was, key] of keys.entries()) {
    const isRead = Object.hasOwn(old, key);
    if (isRead && !Object.hasOwn(object, key)) continue;
    kept.push(isRead && last.get(key) === was ? { key, was, old: old[key], value: object[key] } : { key, was });
  }

  // JavaScript puts keys that look like numbers first, so their place in the new value says nothing.
  const hasOrder = (key: string): boolean => !isIndex(key) && Object.hasOwn(old, key) && last.has(key);
  const order = wanted.filter(hasOrder);
  const isMoved = [...last.keys()]
    .filter((key) => hasOrder(key) && Object.hasOwn(object, key))
    .some((key, index) => key !== order[index]);
  if (isMoved) {
    const ranks = new Map<unknown, number>(order.map((key, rank) => [key, rank]));
    const sorted = kept.filter(({ key }) => ranks.has(key));
    sorted.sort((a, b) => (ranks.get(a.key) as number) - (ranks.get(b.key) as number));
    let next = 0;
    for (const [index, { key }] of kept.entries()) if (ranks.has(key)) kept[index] = sorted[next++] as Match;
  }

  // A new key goes ahead of the old one that follows it. One that YAML merged in is new only if it has changed.
  const ahead = new Map<unknown, Match[]>();
  const numbered: Match[] = [];
  let added: Match[] = [];
  for (const key of wanted) {
    if (!Object.hasOwn(old, key) || (!last.has(key) && !isSame(old[key], object[key]))) {
      (isIndex(key) || Object.hasOwn(old, key) ? numbered : added).push({ key, value: object[key] });
    } else if (added.length > 0 && hasOrder(key)) {
      ahead.set(key, added);
      added = [];
    }
  }
  const matches: Match[] = [];
  for (const match of kept) {
    for (const other of ahead.get(match.key) ?? []) matches.push(other);
    ahead.delete(match.key);
    matches.push(match);
  }
  return matches.concat(numbered, added);
}

/** Equal for equal values, as a rule. */
function signature(value: unknown): string {
  return JSON.stringify(value, (_, part) => (typeof part === 'bigint' ? `${part}n` : part));
}

/** The keys of an object with their plain values, such as a name or an id. */
function traitsOf(item: unknown): string[] {
  return Object.entries(isPlain(item) ? item : {}).flatMap(([key, value]) =>
    typeof value === 'object' ? [] : `${key}\0${value}`,
  );
}

/**
 * The surest evidence comes first: being the same object, being equal in place, being equal, having a
 * member that no other has, and last the place alone.
 */
function matchItems(old: readonly unknown[], items: readonly unknown[], origins: Origins): Match[] {
  const matches: Match[] = items.map((value) => ({ value, was: undefined, old: undefined }));
  const isTaken = new Uint8Array(old.length);
  const pair = (index: number, was: number | undefined): void => {
    const match = matches[index] as Match;
    if (match.was !== undefined || was === undefined || isTaken[was] !== 0) return;
    isTaken[was] = 1;
    match.was = was;
    match.old = old[was];
  };
  const pairIfEqual = (index: number, was: number): boolean => {
    const isEqual = index in items && was in old && isSame(items[index], old[was]);
    if (isEqual) pair(index, was);
    return isEqual;
  };

  let objects: Map<unknown, number> | undefined;
  items.forEach((item, index) => {
    if (typeof item !== 'object' || item === null) return;
    const origin = origins.get(item) ?? item;
    if (origin === old[index]) pair(index, index);
    else {
      objects ??= new Map(old.map((value, was) => [value, was]));
      pair(index, objects.get(origin));
    }
  });

  if (old.length === items.length) for (let index = 0; index < items.length; index++) pairIfEqual(index, index);
  for (let index = 0; pairIfEqual(index, index); ) index++;
  for (let back = 1; pairIfEqual(items.length - back, old.length - back); ) back++;

  const equals = new Map<string, number[]>();
  for (let was = old.length - 1; was >= 0; was--) {
    if (isTaken[was]) continue;
    const text = signature(old[was]);
    if (!equals.get(text)?.push(was)) equals.set(text, [was]);
  }
  matches.forEach(({ value, was }, index) => {
    if (was === undefined && equals.size > 0) pair(index, equals.get(signature(value))?.pop());
  });

  const owners = new Map<string, number | undefined>();
  for (let was = 0; was < old.length; was++) {
    if (!isTaken[was]) for (const trait of traitsOf(old[was])) owners.set(trait, owners.has(trait) ? undefined : was);
  }
  for (let index = 0; index < items.length && owners.size > 0; index++) {
    if (matches[index]?.was === undefined) for (const trait of traitsOf(items[index])) pair(index, owners.get(trait));
  }

  for (let index = 0; index < items.length; index++) {
    const before = index === 0 ? -1 : matches[index - 1]?.was;
    if (before !== undefined) pair(index, before + 1);
  }
  return matches;
}

/** The members of `value`, in the order that they are to have. `old` is of the same kind, and its text has `keys`. */
export function matchMembers(keys: () => string[], old: unknown, value: unknown, origins: Origins): Match[] {
  if (Array.isArray(value)) return matchItems(old as unknown[], value, origins);
  return matchKeys(keys(), old as PlainObject, value as PlainObject);
}
