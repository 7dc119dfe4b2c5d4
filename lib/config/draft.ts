// The object that an update changes, and the way back from it to what the file should hold.
//
// A value has three forms. `stored` is what the file holds. `input` is that with the defaults merged in, which the
// schema gets. `shown` is that with the keys that the schema fills in, which the draft starts as. Only what differs
// from `shown` is carried over to `stored`. So defaults stay out of the file, keys that the schema drops stay in it,
// and a value that the schema transforms is never written in its transformed form.
import type { Origins } from './edit/match-members.js';
import type { Format } from './formats/format.js';
import {
  copy,
  DEEPEST,
  exactInteger,
  freeze,
  freezeWith,
  invalidValue,
  isIdentical,
  isPlain,
  isSame,
  type KeyPath,
  keyName,
  keysOf,
  kindOf,
  own,
  type PlainObject,
  put,
  type SameHeads,
  tooDeep,
} from './values.js';

interface Forms {
  readonly stored?: unknown;
  readonly input?: unknown;
  readonly shown?: unknown;
}

/** What a file should hold. */
export interface WantedValue {
  readonly value: unknown;
  readonly origins: Origins;
}

/** `input`, with what the schema has filled in to make `output`. */
export function fill(input: unknown, output: unknown): unknown {
  if (input === output || output === undefined) return input;
  if (Array.isArray(input) && Array.isArray(output) && input.length === output.length) {
    return input.map((item, index) => fill(item, output[index]));
  }
  // A schema that coerces "80" types it as a number, so `draft.port += 1` must not give "801".
  const isCoerced = ['number', 'boolean'].includes(typeof output) && `${output}` === input;
  if (!isPlain(input) || !isPlain(output)) return input === undefined || isCoerced ? output : input;
  const shown = { ...input };
  for (const key of Object.keys(output)) {
    if (output[key] !== undefined) put(shown, key, fill(own(input, key), output[key]));
  }
  return shown;
}

function contains(value: unknown, part: object): boolean {
  return (
    value === part || (typeof value === 'object' && Object.values(value ?? {}).some((member) => contains(member, part)))
  );
}

/** Makes values fit to be stored: checks them, and makes frozen copies of those that are new. The old ones must be frozen. */
export class Storing {
  readonly origins = new Map<unknown, unknown>();
  readonly #path: string;
  readonly #format: Pick<Format, 'name' | 'holds'>;
  readonly #items: ReadonlyMap<unknown, readonly unknown[]> | undefined;
  readonly #spellsOut: boolean;
  /** The way from the top to the value in hand. */
  readonly #keys: (string | number)[] = [];
  readonly #ancestors = new Set<unknown>();
  readonly #heads: SameHeads = new Map();

  /** With `spellsOut`, an object that came from the schema alone is stored whole if any of it has changed. */
  constructor(
    path: string,
    format: Pick<Format, 'name' | 'holds'>,
    items?: ReadonlyMap<unknown, readonly unknown[]>,
    spellsOut = false,
  ) {
    this.#path = path;
    this.#format = format;
    this.#items = items;
    this.#spellsOut = spellsOut;
  }

  /** Gives `undefined` if the file need not hold anything for this value, which is at `keys` below the one in hand. */
  store(keys: KeyPath, value: unknown, forms: Forms): unknown {
    this.#keys.push(...keys);
    const made = Array.isArray(value) || isPlain(value) ? this.#storeMembers(value, forms) : this.#checkLeaf(value);
    this.#keys.length -= keys.length;
    return made;
  }

  #storeMembers(value: unknown[] | PlainObject, forms: Forms): unknown {
    if (this.#ancestors.has(value)) throw invalidValue(this.#path, `${keyName(this.#keys)} contains itself`);
    if (this.#keys.length >= DEEPEST) throw tooDeep(this.#path);
    this.#ancestors.add(value);
    const made = Array.isArray(value) ? this.#storeArray(value, forms) : this.#storeObject(value, forms);
    this.#ancestors.delete(value);
    this.origins.set(made, forms.stored);
    return made;
  }

  #storeObject(value: PlainObject, forms: Forms): PlainObject | undefined {
    const isNew = !isPlain(forms.shown) || (this.#spellsOut && forms.input === undefined);
    const { stored, input, shown }: Forms = isNew ? {} : forms;
    const made: PlainObject = {};
    const keys: string[] = [];
    const head = this.#sameHead(value, shown) ?? 0;
    const shownKeys = isPlain(shown) ? keysOf(shown) : [];
    let index = -1;
    for (const key of Object.keys(value)) {
      const before = key === shownKeys[++index] ? (shown as PlainObject)[key] : own(shown, key);
      const old = stored === shown ? before : own(stored, key);
      const isUnchanged = index < head || (before !== undefined && this.#isUnchanged(value[key], before));
      const next = isUnchanged
        ? old
        : this.store([key], value[key], { stored: old, input: own(input, key), shown: before });
      if (next === undefined) continue;
      put(made, key, next);
      keys.push(key);
    }
    return isNew || stored !== undefined || keys.length > 0 ? freezeWith(made, keys) : undefined;
  }

  #sameHead(value: unknown, shown: unknown): number | undefined {
    const known = this.#heads.get(value);
    return known && known.other === shown ? known.count : undefined;
  }

  /** No part of a large value is compared twice, however deep in it the change lies. */
  #isUnchanged(value: unknown, shown: unknown): boolean {
    return (
      Object.is(value, shown) || (this.#sameHead(value, shown) === undefined && isIdentical(value, shown, this.#heads))
    );
  }

  /** An array is stored whole, but an item that was there before is stored as it was, wherever it has moved. */
  #storeArray(value: unknown[], forms: Forms): unknown[] {
    const shown = Array.isArray(forms.shown) && Array.isArray(forms.input) ? forms.shown : [];
    const copies = this.#items?.get(shown) ?? shown;
    let indexes: Map<unknown, number> | undefined;
    const indexOf = (item: unknown): number | undefined => {
      indexes ??= new Map(copies.map((each, index) => [each, index]));
      return indexes.get(item);
    };
    const head = this.#sameHead(value, shown) ?? 0;
    const made = Array.from(value, (item, index) => {
      let was = index < copies.length && copies[index] === item ? index : indexOf(item);
      if (was === undefined && index < shown.length && isSame(shown[index], item)) was = index;
      if (was === undefined) return this.store([index], item, {});
      const old = (forms.input as unknown[])[was];
      const isUnchanged = (was === index && index < head) || this.#isUnchanged(item, shown[was]);
      return isUnchanged ? old : this.store([index], item, { stored: old, input: old, shown: shown[was] });
    });
    return freeze(made, this.#path);
  }

  #checkLeaf(value: unknown): unknown {
    if (typeof value === 'string' || typeof value === 'boolean' || Number.isFinite(value)) return value;
    if (this.#format.holds(value)) return copy(value, this.#path);
    const isBigint = typeof value === 'bigint';
    if (isBigint && !Number.isSafeInteger(Number(value))) return exactInteger(value);
    let problem = `is ${kindOf(value)}, which ${this.#format.name} cannot hold`;
    if (value === undefined) problem += '; to remove a key, use `delete`';
    if (isBigint) problem = 'is a bigint so small that it would be read back as a number; give a number';
    throw invalidValue(this.#path, `${keyName(this.#keys)} ${problem}`);
  }
}

export class SettingsDraft {
  /** Its objects have no prototype, so that `__proto__` and `constructor` are keys like any other. */
  readonly value: unknown;
  readonly #path: string;
  readonly #format: Pick<Format, 'name' | 'holds'>;
  readonly #forms: Forms;
  /** For each array of objects in `shown`, the copies that the draft began with, by which they are known once moved. */
  readonly #items = new Map<unknown, unknown[]>();

  /** `output` is what the schema made of `input`, if it accepted it. */
  constructor(path: string, format: Pick<Format, 'name' | 'holds'>, stored: unknown, input: unknown, output?: unknown) {
    this.#path = path;
    this.#format = format;
    this.#forms = { stored, input, shown: fill(input, output) };
    this.value = copy(this.#forms.shown, path, (made, from) => {
      if (!Array.isArray(made)) Object.setPrototypeOf(made, null);
      else if (made.some((item) => typeof item === 'object')) this.#items.set(from, made.slice());
    });
  }

  /** Whether the callback's `result` looks like `{ ...draft, port }`, a change that would otherwise be lost. */
  isReplacedBy(result: unknown): boolean {
    const { value } = this;
    if (!isPlain(result) || !isPlain(value) || result === value) return false;
    if (!Object.keys(value).every((key) => Object.hasOwn(result, key)) || !isSame(value, this.#forms.shown))
      return false;
    return !isSame(result, value) && !contains(value, result);
  }

  toStored(spellsOut: boolean): WantedValue {
    const storing = new Storing(this.#path, this.#format, this.#items, spellsOut);
    const isUntouched = Array.isArray(this.value) && isIdentical(this.value, this.#forms.shown);
    return {
      value: isUntouched ? this.#forms.stored : storing.store([], this.value, this.#forms),
      origins: storing.origins,
    };
  }
}
