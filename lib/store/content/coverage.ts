// Which names a scope covers, and which of those its ignore rules leave out.
import { isCovered, lastPartOf, parentOf, withParents } from '../../paths/names.js';
import type { Folder } from '../../scan/folders.js';
import { type Filter, userFilter } from '../../scan/ignore/patterns.js';
import type { Listing, Row } from './listing.js';

export interface Coverage {
  /** From the root, which is `''`, and without symlinks. They need not exist. */
  readonly names: readonly string[];
  readonly gitignore?: boolean;
  readonly isProgram?: true;
  readonly ignore?: Parameters<typeof userFilter>[0];
}

const isRepository = (name: string): boolean => /(^|\/)\.(git|hg)(\/|$)/.test(name);

/** The ignore rules of one scan. What the scope names is never left out. */
export class CoverageRules {
  readonly names: ReadonlySet<string>;
  readonly filter: Filter;
  readonly #before: Listing | undefined;
  /** The names, and the folders that they are in. */
  readonly #needed: ReadonlySet<string>;
  /** Those in `.git` and `.hg`, where the rules for working files do not hold. */
  readonly #inRepositories: ReadonlySet<string>;
  /** The folders that would be left out, and are entered only on the way to a name. */
  readonly #passages = new Set<string>();
  readonly #entered = new Map<string, Folder>();

  /** With `before`, the names that it has are left out or not as they were then, whatever has become of the rules. */
  constructor({ names, ignore }: Coverage, before?: Listing) {
    this.names = new Set(names);
    this.filter = userFilter(ignore);
    this.#before = before;
    this.#needed = new Set(names.flatMap(withParents));
    this.#inRepositories = new Set(names.filter(isRepository));
  }

  enter(folder: Folder): void {
    const { path } = folder;
    if (path !== '' && !this.#needed.has(path)) return;
    this.#entered.set(path, folder);
    const [parent, last] = [this.#entered.get(parentOf(path)), lastPartOf(path)];
    if (!parent || this.names.has(path)) return;
    if (this.#passages.has(parent.path) || parent.git?.ignores(last, true) || this.filter(parent.path, last, true))
      this.#passages.add(path);
  }

  /** Whether to leave out `name`, or `undefined` to go by the patterns. */
  overrule(name: string): boolean | undefined {
    if (name === '' ? this.#before : this.#needed.size > 0 && this.#needed.has(name)) return false;
    const row = this.#before?.get(name);
    if (row) return row.kind === 'ignored';
    if (this.#inRepositories.size > 0 && isCovered(name, this.#inRepositories)) return false;
    return (this.#passages.size > 0 && this.#passages.has(parentOf(name))) || undefined;
  }
}

/** Tells of any name what a listing that was made for `names` knows: its row, that it was `absent`, or nothing. */
export function knowledgeOf(listing: Listing, names: readonly string[]): (name: string) => Row | 'absent' | undefined {
  const [scope, above] = [new Set(names), new Set(names.flatMap(withParents))];
  return (name) => {
    for (const each of withParents(name).reverse()) {
      if (!above.has(each) && !isCovered(each, scope)) return undefined;
      const row = listing.get(each);
      if (row?.kind === 'ignored') return undefined;
      if (each === name || row?.kind !== 'folder') return each === name ? (row ?? 'absent') : 'absent';
    }
    return undefined;
  };
}
