// Reading the files that decide what git ignores.
import { Dependency, firstDifference } from '../../cache/dependency.js';
import { hasCode } from '../../errors/errors.js';
import { SANDBOXED } from '../../io/abilities.js';
import { ABSENT, call } from '../../io/call.js';
import { readFile } from '../../io/files.js';
import { mapTasks } from '../../tasks/concurrent.js';
import type { Task } from '../../tasks/task.js';

/** With `lstat`, a symlink holds no rules. */
type StatCall = 'stat' | 'lstat';

/** Git passes over a larger one too. */
const LARGEST = 100 * 1024 * 1024;

/** The bytes, one to a character. As for git, a file that is missing, closed to us or not regular holds no rules. */
export function* readRuleFile(path: string, stat: StatCall): Task<string | undefined> {
  try {
    const stats = yield* call(stat, path);
    return stats?.isFile() && stats.size <= LARGEST ? (yield* readFile(path))?.toString('latin1') : undefined;
  } catch (error) {
    const isUnusable = hasCode(error, 'EACCES', 'EPERM', 'ELOOP', 'ENAMETOOLONG', 'EISDIR', 'EXACTFS_NOT_A_FILE');
    if (isUnusable || hasCode(error, ...ABSENT, ...SANDBOXED)) return undefined;
    throw error;
  }
}

/** What was made of large files, by their paths. It outlasts a scan. */
export type ParsedFiles = Map<string, { readonly source: Dependency; readonly how: string; readonly value: unknown }>;

/** Rule files outside the watched part of a tree. Each is read once, and remembered so that a change can be noticed. */
export class RuleFiles {
  readonly #known = new Map<string, { path: string; stat: StatCall; text: string | undefined }>();
  readonly #parsed: ParsedFiles;
  readonly #sources = new Set<Dependency>();

  constructor(parsed: ParsedFiles = new Map()) {
    this.#parsed = parsed;
  }

  /** For a file that is too large to read at each scan. `how` names all else that the result of `parse` depends on. */
  *readParsed<T>(path: string, how: string, parse: (bytes: Buffer | undefined) => Task<T>): Task<T> {
    let known = this.#parsed.get(path);
    if (known?.how !== how || (yield* known.source.difference())) {
      const [source, bytes] = yield* Dependency.observe(path, { whole: true });
      known = { source, how, value: yield* parse(bytes) };
      this.#parsed.set(path, known);
    }
    this.#sources.add(known.source);
    return known.value as T;
  }

  *read(path: string, stat: StatCall = 'stat'): Task<string | undefined> {
    const text = this.#known.has(path) ? undefined : yield* readRuleFile(path, stat);
    // If two scans read it at once, the text that is remembered must be the one that both use.
    if (!this.#known.has(path)) this.#known.set(path, { path, stat, text });
    return this.#known.get(path)?.text;
  }

  *haveChanged(): Task<boolean> {
    const known = [...this.#known.values()];
    const texts = yield* mapTasks(known, ({ path, stat }) => readRuleFile(path, stat));
    return (
      known.some(({ text }, at) => text !== texts[at]) || (yield* firstDifference(this.#sources, false)) !== undefined
    );
  }
}
