// The folders that one scan passes through: where each really is, and which rules hold in it.
import type { Stats } from 'node:fs';
import { basename, dirname, relative } from 'node:path';
import { ABSENT, call, tolerate } from '../io/call.js';
import type { Filesystem } from '../io/filesystems.js';
import { shortTag } from '../io/hash.js';
import { child, isInside } from '../io/paths.js';
import type { Stat } from '../io/threads/bulk-stat.js';
import { lastPartOf, nameIn, parentOf } from '../paths/names.js';
import type { Task } from '../tasks/task.js';
import { isFolder } from './content.js';
import { type GitRules, rulesAbove, rulesOfNestedRepository, withGitignore } from './ignore/git-rules.js';
import { RuleFiles } from './ignore/rule-files.js';
import { type ScannedTree, statRoot } from './tree.js';

/** A folder as far as it decides what is left out. It need not exist. */
interface RuleScope {
  /** Relative to the root. */
  readonly path: string;
  /** Absolute, and without symlinks. */
  readonly real: string;
  git: GitRules | undefined;
  /** The `ignore` option leaves it out, and it is entered only for what `include` names. */
  readonly isFiltered: boolean;
}

/** Where something is on disk. */
interface RealPlace {
  readonly real: string;
  readonly filesystem: Filesystem;
  /** See `PlacedStat`. */
  readonly origin: number;
}

export interface Folder extends RuleScope, RealPlace {
  readonly stat: Stat;
  /** The real folders that hold the links which were followed on the way here. */
  readonly linkHolders: readonly string[];
}

/** What a followed link leads to. */
export interface LinkTarget extends RealPlace {
  readonly stats: Stats;
}

/** What one scan leaves out, besides what its tree says. */
export interface IgnoreRules {
  /** Git's rules from outside the tree, as an earlier scan read them. Default: they are read afresh. */
  readonly ruleFiles?: RuleFiles;
  /** Whether to leave out `path` whatever the ignore rules say, or `undefined` to go by them. */
  overrule?(path: string): boolean | undefined;
}

const NOWHERE = [...ABSENT, 'ELOOP'];

function* isThere(path: string): Task<boolean> {
  return (yield* tolerate([...NOWHERE, 'EACCES'], call('lstat', path))) !== undefined;
}

export class Folders {
  /** The repository around the root, if that ignores the root and tracks nothing in it. */
  hiddenBy: string | undefined;
  readonly #tree: ScannedTree;
  readonly #rules: IgnoreRules | undefined;
  readonly #ruleFiles: RuleFiles;
  /** `undefined` for one that is missing or left out. */
  readonly #known = new Map<string, Folder | undefined>();

  /** Without `rules`, nothing is left out. */
  constructor(tree: ScannedTree, rules?: IgnoreRules) {
    this.#tree = tree;
    this.#rules = rules;
    this.#ruleFiles = rules?.ruleFiles ?? new RuleFiles(tree.parsedFiles);
  }

  /** Its own .gitignore has yet to be read. */
  *root(): Task<Folder> {
    const { root, gitignore } = this.#tree;
    const stat = yield* statRoot(root);
    const above = gitignore && this.#rules ? yield* rulesAbove(root, this.#ruleFiles) : undefined;
    this.hiddenBy = above?.hiddenBy;
    const place = yield* this.#locate(root, stat.dev, false);
    const folder = { ...place, path: '', stat, git: above?.rules, isFiltered: false, linkHolders: [] };
    this.#known.set('', folder);
    return folder;
  }

  /** The folder `name`, which is `target` if it is a link. Its own .gitignore has yet to be read. */
  *enter(parent: Folder, name: string, stat: Stat, target?: LinkTarget): Task<Folder> {
    const linkHolders = target ? [...parent.linkHolders, parent.real] : parent.linkHolders;
    const { real, filesystem, origin } =
      target ?? (yield* this.#locate(child(parent.real, name), stat.dev, linkHolders.length > 0));
    const { path, git, isFiltered } = this.#scopeIn(parent, name);
    const folder = { path, real, filesystem, origin, stat, git, isFiltered, linkHolders };
    this.#known.set(path, folder);
    return folder;
  }

  /** Call this once for each folder. Given its `names`, it spares the search for files that are not there. */
  *readRules(folder: Folder, names?: readonly string[]): Task<void> {
    if (!folder.git) return;
    const mayBeNested = folder.path !== '' && !folder.git.isIgnored;
    if (mayBeNested && (names?.includes('.git') ?? (yield* isThere(child(folder.real, '.git'))))) {
      folder.git = (yield* rulesOfNestedRepository(folder.real, this.#ruleFiles)) ?? folder.git;
    }
    // Where case is folded, git would open a file of any spelling.
    const hasFile = names?.some((name) => name[0] === '.' && name.toLowerCase() === '.gitignore') ?? true;
    folder.git = yield* withGitignore(folder.git, folder.real, hasFile);
  }

  /** What the link `name` leads to. `undefined` if it stays a link: none is followed, it dangles, or it leads back up. */
  *follow(folder: Folder, name: string): Task<LinkTarget | undefined> {
    if (!this.#tree.followSymlinks) return undefined;
    const real = yield* tolerate(NOWHERE, call('realpath', child(folder.real, name)));
    const stats = real === undefined ? undefined : yield* tolerate(NOWHERE, call('stat', real));
    if (!real || !stats || this.#tree.isOwn(dirname(real), basename(real))) return undefined;
    if ([folder.real, ...folder.linkHolders].some((holder) => isInside(real, holder))) return undefined;
    return { ...(yield* this.#locate(real, stats.dev, true)), stats };
  }

  /** The folder at `path` with its rules, if a walk would reach it. Calls must not overlap. */
  *reach(path: string): Task<Folder | undefined> {
    const missing: string[] = [];
    for (let rest = path; !this.#known.has(rest); rest = parentOf(rest)) {
      missing.push(rest);
      if (rest === '') break;
    }
    for (const next of missing.reverse()) {
      const parent = this.#known.get(parentOf(next));
      const folder = next === '' ? yield* this.root() : parent && (yield* this.#step(parent, lastPartOf(next)));
      if (folder) yield* this.readRules(folder);
      this.#known.set(next, folder);
    }
    return this.#known.get(path);
  }

  /** Whether `name` is left out of a folder that is itself kept. If it `wasKept`, git's costly rules are not asked. */
  isLeftOut(folder: RuleScope, name: string, asFolder: boolean, wasKept = false): boolean {
    if (!this.#rules) return false;
    if (!wasKept && this.#tree.isOwn(folder.real, name)) return true;
    const overruled = this.#rules.overrule?.(nameIn(folder.path, name));
    if (overruled !== undefined) return overruled;
    const isIgnored =
      folder.isFiltered ||
      (!wasKept && folder.git?.ignores(name, asFolder)) ||
      this.#tree.filter(folder.path, name, asFolder);
    return isIgnored && !this.#tree.included?.keeps(nameIn(folder.path, name), asFolder);
  }

  /** Whether neither `path` nor a folder above it is left out, by the rules that have been read. It may be gone. */
  isKept(path: string, asFolder: boolean): boolean {
    const folder = this.#rulesOf(parentOf(path));
    return folder !== undefined && !this.isLeftOut(folder, lastPartOf(path), asFolder);
  }

  /** `undefined` if the folder is left out. Nothing below such a one is asked about. */
  #rulesOf(path: string): RuleScope | undefined {
    let rules: RuleScope | undefined = this.#known.get(path);
    if (rules) return rules;
    rules = this.#known.get('');
    for (const name of path === '' ? [] : path.split('/')) {
      if (!rules) break;
      const next: string = nameIn(rules.path, name);
      rules = this.#known.get(next) ?? (this.isLeftOut(rules, name, true) ? undefined : this.#scopeIn(rules, name));
    }
    return rules;
  }

  /** For a folder that is not left out. Its own .gitignore has yet to be read. */
  #scopeIn(parent: RuleScope, name: string): RuleScope {
    const { included, filter } = this.#tree;
    const path = nameIn(parent.path, name);
    const isWanted = !this.#rules || this.#rules.overrule?.(path) === false;
    const isFiltered = !isWanted && included !== undefined && (parent.isFiltered || filter(parent.path, name, true));
    return { path, real: child(parent.real, name), git: parent.git?.below(name, isWanted), isFiltered };
  }

  *#step(parent: Folder, name: string): Task<Folder | undefined> {
    if (this.isLeftOut(parent, name, true)) return undefined;
    const own = yield* tolerate(NOWHERE, call('lstat', child(parent.real, name)));
    const target = own?.isSymbolicLink() ? yield* this.follow(parent, name) : undefined;
    const stat = target?.stats ?? own;
    return stat && isFolder(stat) ? yield* this.enter(parent, name, stat, target) : undefined;
  }

  /** A link can be moved to another mount, whose file may have the very same stat. So may that of another image. */
  *#locate(real: string, dev: number, isLinked: boolean): Task<RealPlace> {
    const filesystem = yield* this.#tree.filesystem(dev, real);
    const linked = isLinked ? relative(this.#tree.root, real) : undefined;
    const where = filesystem.image ? `${real} ${filesystem.image}` : linked;
    return { real, filesystem, origin: where === undefined ? 0 : Number.parseInt(shortTag(where), 16) };
  }
}
