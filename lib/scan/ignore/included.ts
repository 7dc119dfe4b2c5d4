// The `include` option: paths that belong to a tree whatever the ignore rules say.
import { withParents } from '../../paths/names.js';
import { compileGlob, toBytes } from './glob.js';
import { STATE_FOLDERS } from './patterns.js';

type NameTest = (bytes: string) => boolean;

/** `app/[id].tsx` is a file's name more often than a pattern, so either reading counts. */
function testFor(text: string): NameTest {
  const [bytes, matches] = [toBytes(text), compileGlob(toBytes(text), false)];
  return (other) => other === bytes || matches(other);
}

export class Included {
  readonly #paths: readonly NameTest[];
  /** For each path, a test of each of its names. `undefined` is a double star. */
  readonly #ways: readonly (readonly (NameTest | undefined)[])[];
  /** The paths as they were given. */
  readonly #named: ReadonlySet<string>;
  /** The folders above those. */
  readonly parents: ReadonlySet<string>;

  /** `paths` are relative to the root, and may hold git's wildcards. A folder stands for all that is in it. */
  constructor(paths: ReadonlySet<string>) {
    this.#named = paths;
    this.parents = new Set([...paths].flatMap((path) => withParents(path).slice(1)));
    this.#paths = Array.from(paths, (path) => testFor(path || '*'));
    this.#ways = Array.from(paths, (path) =>
      path.split('/').map((name) => (name === '**' ? undefined : testFor(name))),
    );
  }

  /** Whether `path` is included, or is a folder that must be entered on the way to what is. */
  keeps(path: string, isFolder: boolean): boolean {
    if (this.#named.has(path) || this.parents.has(path)) return true;
    const bytes = toBytes(path);
    const names = bytes.split('/');
    // A repository's history is an input only where it is named.
    if (STATE_FOLDERS.includes(names.at(-1) as string)) return false;
    if (withParents(bytes).some((each) => this.#paths.some((matches) => matches(each)))) return true;
    return isFolder && this.#ways.some((way) => leadsThrough(way, names));
  }
}

function leadsThrough(way: readonly (NameTest | undefined)[], folders: readonly string[]): boolean {
  for (const [at, name] of folders.entries()) {
    if (at >= way.length || way[at]?.(name) === false) return false;
    if (!way[at]) return true;
  }
  return folders.length < way.length;
}
