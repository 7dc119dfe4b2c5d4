// What git tracks in one folder. No ignore rule hides that. Names have one character to a byte.
import type { Task } from '../../tasks/task.js';
import { ByteReader } from './bytes.js';
import { byName, MAY_STAND_IN, type TrackedEntry } from './index-file.js';
import { readObject } from './objects.js';

const [TYPE_BITS, TREE, REGULAR] = [0o170000, 0o040000, 0o100000];

/** The entries of an index, or of one tree in it. */
export interface TrackedList {
  /** Sorted, and in the form that `respell` gives. */
  readonly entries: readonly TrackedEntry[];
  readonly objects: string;
  respell(name: string): string;
}

export function respelled(entries: readonly TrackedEntry[], respell: (name: string) => string): TrackedEntry[] {
  return entries.map((entry) => ({ ...entry, name: respell(entry.name) })).sort(byName);
}

export class Tracked {
  readonly #list: TrackedList;
  /** The way from the start of the list to this folder, with a slash. */
  readonly #prefix: string;
  /** This folder lies in a sparse one that has not been read, so any file may be tracked. */
  readonly #isUnknown: boolean;

  constructor(list: TrackedList, prefix = '', isUnknown = false) {
    this.#list = list;
    this.#prefix = prefix;
    this.#isUnknown = isUnknown;
  }

  /** Whether git tracks the file `name`, or anything in the folder `name`. */
  has(name: string, isFolder: boolean): boolean {
    if (this.#isUnknown) return true;
    if (!isFolder) return this.#entry(name) !== undefined;
    const inside = `${this.#prefix}${name}/`;
    return this.hasWhole(name) || this.#firstFrom(inside)?.name.startsWith(inside) === true;
  }

  /** Whether the folder `name` is itself an entry: a submodule, or a link that is followed. */
  hasWhole(name: string): boolean {
    return ((this.#entry(name)?.mode ?? REGULAR) & TYPE_BITS) !== REGULAR;
  }

  below(name: string): Tracked {
    const isSparse = this.#entry(`${name}/`) !== undefined;
    return new Tracked(this.#list, `${this.#prefix}${name}/`, this.#isUnknown || isSparse);
  }

  /** With the entries of this folder, if a sparse index has only its tree. */
  *expanded(): Task<Tracked> {
    const id = this.#isUnknown && this.#entry('')?.standIn;
    const bytes = id && (yield* readObject(this.#list.objects, id));
    if (!bytes) return this;
    const entries: TrackedEntry[] = [];
    for (const tree = new ByteReader(bytes, this.#list.objects); tree.at < bytes.length; ) {
      const mode = Number.parseInt(tree.textUntil(32), 8);
      const name = tree.textUntil(0) + (mode === TREE ? '/' : '');
      const object = tree.text(id.length / 2, 'hex');
      entries.push({ name, mode, standIn: MAY_STAND_IN.test(name) ? object : undefined });
    }
    return new Tracked({ ...this.#list, entries: respelled(entries, this.#list.respell) });
  }

  /** The text of this folder's .gitignore, if git is to take it from the repository when it is not on disk. */
  *skippedGitignore(): Task<string | undefined> {
    const id = this.#entry('.gitignore')?.standIn;
    return id && (yield* readObject(this.#list.objects, id))?.toString('latin1');
  }

  #entry(name: string): TrackedEntry | undefined {
    const found = this.#firstFrom(this.#prefix + name);
    return found?.name === this.#prefix + name ? found : undefined;
  }

  #firstFrom(name: string): TrackedEntry | undefined {
    const { entries } = this.#list;
    let [low, high] = [0, entries.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((entries[middle] as TrackedEntry).name < name) low = middle + 1;
      else high = middle;
    }
    return entries[low];
  }
}
