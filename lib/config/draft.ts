// The object that an update changes, and the way back from it to what the file should hold.
//
// A value has three layers. `stored` is what the file holds. `input` is that with the defaults merged in, which the
// schema gets. `shown` is that with the keys that the schema fills in, which the draft starts as. Only what differs
// from `shown` is carried over to `stored`. So defaults stay out of the file, keys that the schema drops stay in it,
// and a value that the schema transforms is never written in its transformed form.
import {
  copy,
  DEEPEST,
  invalidValue,
  isPlain,
  isSame,
  keyName,
  kindOf,
  own,
  type Plain,
  put,
  tooDeep,
} from './values.js';

interface Layers {
  readonly stored?: unknown;
  readonly input?: unknown;
  readonly shown?: unknown;
}

/** What a file should hold. */
export interface Stored {
  readonly value: Plain;
  /** For each object or array in it that was changed, the one in the old value that it was made from. */
  readonly origins: ReadonlyMap<unknown, unknown>;
}

function fill(input: unknown, output: unknown): unknown {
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

export class SettingsDraft {
  /** Its objects have no prototype, so that `__proto__` and `constructor` are keys like any other. */
  readonly value: Plain;
  readonly #path: string;
  readonly #isJson: boolean;
  readonly #layers: Layers;
  /** For each object and array of the draft, the one in `shown` that it is a copy of. */
  readonly #originals = new Map<unknown, unknown>();
  #origins = new Map<unknown, unknown>();
  #spellsOut = false;
  /** The way from the top to the value in hand. */
  readonly #keys: (string | number)[] = [];
  readonly #ancestors = new Set<unknown>();

  /** `output` is what the schema made of `input`, if it accepted it. */
  constructor(path: string, isJson: boolean, stored: Plain, input: unknown, output: unknown) {
    this.#path = path;
    this.#isJson = isJson;
    this.#layers = { stored, input, shown: fill(input, output) };
    this.value = copy(this.#layers.shown as Plain, path, (made, from) => {
      this.#originals.set(Array.isArray(made) ? made : Object.setPrototypeOf(made, null), from);
    });
  }

  /** Whether the callback's `result` looks like `{ ...draft, port }`, a change that would otherwise be lost. */
  isReplacedBy(result: unknown): boolean {
    if (!isPlain(result) || this.#originals.has(result) || !isSame(this.value, this.#layers.shown)) return false;
    return Object.keys(this.value).every((key) => Object.hasOwn(result, key)) && !isSame(result, this.value);
  }

  /** With `spellsOut`, an object that came from the schema alone is stored whole if any of it has changed. */
  toStored(spellsOut: boolean): Stored {
    this.#spellsOut = spellsOut;
    this.#origins = new Map();
    return { value: this.#store(this.value, this.#layers) as Plain, origins: this.#origins };
  }

  /** Gives `undefined` if the file need not hold anything for this value. */
  #store(value: unknown, layers: Layers): unknown {
    if (layers.shown !== undefined && isSame(layers.shown, value)) return layers.stored;
    if (!Array.isArray(value) && !isPlain(value)) return this.#checkLeaf(value);
    if (this.#ancestors.has(value)) throw invalidValue(this.#path, `${keyName(this.#keys)} contains itself`);
    if (this.#ancestors.size >= DEEPEST) throw tooDeep(this.#path);
    this.#ancestors.add(value);
    const made = Array.isArray(value) ? this.#storeArray(value, layers) : this.#storeObject(value, layers);
    this.#ancestors.delete(value);
    this.#origins.set(made, layers.stored);
    return made;
  }

  #storeMember(key: string | number, value: unknown, layers: Layers): unknown {
    this.#keys.push(key);
    const stored = this.#store(value, layers);
    this.#keys.pop();
    return stored;
  }

  #storeObject(value: Plain, layers: Layers): Plain | undefined {
    const isNew = !isPlain(layers.shown) || (this.#spellsOut && layers.input === undefined);
    const { stored, input, shown }: Layers = isNew ? {} : layers;
    const made: Plain = {};
    // In the file's order, for a format that prints the whole value.
    for (const key of new Set([...Object.keys(isPlain(stored) ? stored : {}), ...Object.keys(value)])) {
      if (!Object.hasOwn(value, key)) continue;
      const below = { stored: own(stored, key), input: own(input, key), shown: own(shown, key) };
      const member = this.#storeMember(key, value[key], below);
      if (member !== undefined) put(made, key, member);
    }
    return isNew || stored !== undefined || Object.keys(made).length > 0 ? made : undefined;
  }

  /** An array is stored whole, but an item that was there before is stored as it was, wherever it has moved. */
  #storeArray(value: unknown[], layers: Layers): unknown[] {
    const shown = Array.isArray(layers.shown) && Array.isArray(layers.input) ? layers.shown : [];
    const indexes = new Map(shown.map((item, index) => [item, index]));
    return Array.from(value, (item, index) => {
      const isInPlace = index < shown.length && isSame(shown[index], item);
      const was = isInPlace && !this.#originals.has(item) ? index : indexes.get(this.#originals.get(item) ?? item);
      const old = was === undefined ? undefined : (layers.input as unknown[])[was];
      return this.#storeMember(index, item, was === undefined ? {} : { stored: old, input: old, shown: shown[was] });
    });
  }

  #checkLeaf(value: unknown): unknown {
    const fitsJson = value === null || ['string', 'boolean'].includes(typeof value) || Number.isFinite(value);
    if (fitsJson || (!this.#isJson && ['number', 'bigint', 'object'].includes(typeof value))) return value;
    const hint = value === undefined ? '; to remove a key, use `delete`' : '';
    const problem = `is ${kindOf(value)}, which ${this.#isJson ? 'JSON' : 'a file'} cannot hold${hint}`;
    throw invalidValue(this.#path, `${keyName(this.#keys)} ${problem}`);
  }
}
