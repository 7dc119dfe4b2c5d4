// Where the rows of one folder's files are.

export class FolderRows {
  /** The names as they were loaded, whose rows follow each other. A scan that meets them in this order needs no map. */
  #loaded: readonly string[];
  #map: Map<string, number> | undefined;
  readonly #firstRow: number;
  readonly #rowBytes: number;

  constructor(names: readonly string[], firstRow: number, rowBytes: number) {
    this.#loaded = names;
    this.#firstRow = firstRow;
    this.#rowBytes = rowBytes;
  }

  get size(): number {
    return this.#map?.size ?? this.#loaded.length;
  }

  /** In no order. */
  names(): readonly string[] {
    return this.#map && this.#loaded.length === 0 ? [...this.#map.keys()] : this.#loaded;
  }

  each(visit: (row: number, name: string) => void): void {
    if (this.#map) this.#map.forEach(visit);
    else
      for (let at = 0; at < this.#loaded.length; at++)
        visit(this.#firstRow + at * this.#rowBytes, this.#loaded[at] as string);
  }

  /** `hint` is where `name` may be in `names()`. */
  rowOf(name: string, hint = 0): number | undefined {
    return this.#loaded[hint] === name ? this.#firstRow + hint * this.#rowBytes : this.#mapped().get(name);
  }

  /** Without a row, the name is removed. */
  set(name: string, row: number | undefined): void {
    if (row === undefined) this.#mapped().delete(name);
    else this.#mapped().set(name, row);
    this.#loaded = [];
  }

  #mapped(): Map<string, number> {
    this.#map ??= new Map(this.#loaded.map((name, at) => [name, this.#firstRow + at * this.#rowBytes]));
    return this.#map;
  }
}
