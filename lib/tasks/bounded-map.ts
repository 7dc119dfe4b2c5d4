/**
 * A map for what can be found out again. Once its entries weigh more than `capacity`, those that were used least
 * recently are dropped, and `onEvict` is told of each.
 */
export class BoundedMap<Key, Value> {
  readonly #entries = new Map<Key, { readonly value: Value; readonly weight: number }>();
  readonly #capacity: number;
  readonly #onEvict: ((key: Key, value: Value) => void) | undefined;
  #weight = 0;
  #newest: Key | undefined;

  constructor(capacity = 1000, onEvict?: (key: Key, value: Value) => void) {
    this.#capacity = capacity;
    this.#onEvict = onEvict;
  }

  /** The value, without counting as a use. */
  peek(key: Key): Value | undefined {
    return this.#entries.get(key)?.value;
  }

  get(key: Key): Value | undefined {
    const entry = this.#entries.get(key);
    // A Map keeps the order of insertion.
    if (entry && key !== this.#newest) {
      this.#entries.delete(key);
      this.#entries.set(key, entry);
      this.#newest = key;
    }
    return entry?.value;
  }

  /** Gives `value`. One that alone weighs too much is evicted at once, and displaces no other. */
  set(key: Key, value: Value, weight = 1): Value {
    this.delete(key);
    if (weight > this.#capacity) {
      this.#onEvict?.(key, value);
      return value;
    }
    this.#entries.set(key, { value, weight });
    this.#newest = key;
    this.#weight += weight;
    if (this.#weight > this.#capacity) this.#evict();
    return value;
  }

  delete(key: Key): void {
    this.#weight -= this.#entries.get(key)?.weight ?? 0;
    this.#entries.delete(key);
  }

  clear(): void {
    this.#entries.clear();
    this.#weight = 0;
  }

  #evict(): void {
    for (const [key, { value }] of this.#entries) {
      this.delete(key);
      this.#onEvict?.(key, value);
      if (this.#weight <= this.#capacity) return;
    }
  }
}
