// The patterns of one ignore file, or of the `ignore` option. Texts have one character to a byte, as in glob.ts.
import { invalidArgument } from '../../errors/errors.js';
import { lastPartOf, nameIn } from '../../paths/names.js';
import { isThenable } from '../../tasks/task.js';
import { compileGlob, toBytes } from './glob.js';

interface Pattern {
  readonly ignores: boolean;
  readonly foldersOnly: boolean;
  /** It has a slash, so it is compared with the whole path, and not with the last name. */
  readonly isAnchored: boolean;
  readonly matches: (text: string) => boolean;
}

/** Spaces at the end do not count, unless a backslash protects one. */
function trimSpaces(line: string): string {
  let end = 0;
  for (let at = 0; at < line.length; at++) {
    if (line[at] === '\\') end = ++at + 1;
    else if (line[at] !== ' ') end = at + 1;
  }
  return line.slice(0, end);
}

/** The lines of an ignore file that hold a pattern. */
export function patternLines(bytes: string): string[] {
  return bytes
    .replace(/^\xef\xbb\xbf/, '')
    .split('\n')
    .map((line) => trimSpaces(line.replace(/\r$|\0.*/s, '')))
    .filter((line) => line !== '' && line[0] !== '#');
}

export class Patterns {
  readonly #patterns: readonly Pattern[];

  constructor(lines: readonly string[], ignoreCase = false) {
    this.#patterns = lines.map((text) => {
      const ignores = text[0] !== '!';
      const foldersOnly = text.endsWith('/');
      const glob = text.slice(Number(!ignores), text.length - Number(foldersOnly));
      const matches = compileGlob(glob.replace(/^\//, ''), ignoreCase);
      return { ignores, foldersOnly, isAnchored: glob.includes('/'), matches };
    });
  }

  /** Whether the last pattern that matches ignores `name`; `undefined` if none does. `prefix` is its folder, with a slash. */
  ignores(prefix: string, name: string, isFolder: boolean): boolean | undefined {
    const path = prefix + name;
    return this.#patterns.findLast(
      ({ foldersOnly, isAnchored, matches }) => (isFolder || !foldersOnly) && matches(isAnchored ? path : name),
    )?.ignores;
  }
}

/** Whether to leave out one name in a folder that is itself kept. */
export type Filter = (folder: string, name: string, isFolder: boolean) => boolean;

export const STATE_FOLDERS: readonly string[] = ['.git', '.hg', '.exactfs'];

function namesStateFolder(pattern: string): boolean {
  return STATE_FOLDERS.includes(lastPartOf(pattern.replace(/^!|\/$/g, '')));
}

function byPatterns(texts: readonly string[]): Filter {
  const lines = texts.flatMap((text) => patternLines(toBytes(text)));
  // The defaults come first, so that `!.hg` takes one back.
  const all = new Patterns([...STATE_FOLDERS, ...lines]);
  // Only its name does that: the `!*/` or `!.*` of a .gitignore was not written with `.git` in mind.
  const byName = new Patterns([...STATE_FOLDERS, ...lines.filter(namesStateFolder)]);
  return (folder, name, isFolder) => {
    const prefix = toBytes(nameIn(folder, ''));
    if (all.ignores(prefix, toBytes(name), isFolder)) return true;
    return STATE_FOLDERS.includes(name) && byName.ignores(prefix, name, isFolder) === true;
  };
}

function byFunction(ignore: (path: string, isFolder: boolean) => unknown): Filter {
  return (folder, name, isFolder) => {
    if (STATE_FOLDERS.includes(name)) return true;
    const answer = ignore(nameIn(folder, name), isFolder);
    // A promise is truthy, and would hide the whole tree.
    if (isThenable(answer)) throw invalidArgument('the result of ignore', 'true or false, not a promise', answer);
    return Boolean(answer);
  };
}

/** Checks an `ignore` option. The filter also leaves out `.git`, `.hg` and `.exactfs`, at every depth. */
export function userFilter(ignore: string | readonly string[] | Parameters<typeof byFunction>[0] = []): Filter {
  if (typeof ignore === 'function') return byFunction(ignore);
  const patterns = typeof ignore === 'string' ? [ignore] : ignore;
  if (!Array.isArray(patterns) || patterns.some((pattern) => typeof pattern !== 'string')) {
    throw invalidArgument('ignore', 'gitignore patterns (a string or an array of strings) or a function', ignore);
  }
  return patterns.length > 0
    ? byPatterns(patterns)
    : (_folder, name) => name[0] === '.' && STATE_FOLDERS.includes(name);
}
