// What git ignores in one folder: the rules of every .gitignore above it, of its repository, and of the user.
import { delimiter, dirname, relative, resolve, sep } from 'node:path';
import { call } from '../../io/call.js';
import { withFile, writeAll } from '../../io/files.js';
import { makeFolders } from '../../io/folders.js';
import { child, isInside } from '../../io/paths.js';
import { attempt, type Task } from '../../tasks/task.js';
import { environment, fromBytes, type GitFolders, readGitConfig } from './git-config.js';
import { foldCase, toBytes } from './glob.js';
import { Patterns, patternLines } from './patterns.js';
import { RuleFiles, readRuleFile } from './rule-files.js';

/** The patterns of one file, and the way from where they apply down to the folder in question. */
interface RuleSource {
  readonly patterns: Patterns;
  readonly prefix: string;
}

export class GitRules {
  /** The one that overrules the others comes first. */
  readonly #sources: readonly RuleSource[];
  readonly #ignoreCase: boolean;

  constructor(sources: readonly RuleSource[], ignoreCase: boolean) {
    this.#sources = sources;
    this.#ignoreCase = ignoreCase;
  }

  ignores(name: string, isFolder: boolean): boolean {
    if (this.#sources.length === 0) return false;
    const bytes = this.#bytesOf(name);
    for (const { patterns, prefix } of this.#sources) {
      const answer = patterns.ignores(prefix, bytes, isFolder);
      if (answer !== undefined) return answer;
    }
    return false;
  }

  /** The rules that the folder `name` inherits. */
  below(name: string): GitRules {
    const step = `${this.#bytesOf(name)}/`;
    const sources = this.#sources.map(({ patterns, prefix }) => ({ patterns, prefix: prefix + step }));
    return new GitRules(sources, this.#ignoreCase);
  }

  /** These rules, overruled by those of an ignore file. */
  with(text: string | undefined): GitRules {
    if (!text) return this;
    const patterns = new Patterns(patternLines(text), this.#ignoreCase);
    return new GitRules([{ patterns, prefix: '' }, ...this.#sources], this.#ignoreCase);
  }

  #bytesOf(name: string): string {
    return this.#ignoreCase ? foldCase(toBytes(name)) : toBytes(name);
  }
}

/** The path that a one-line file of git's names. */
function pathIn(text: string, from: string): string {
  return resolve(from, fromBytes(text).replace(/[\r\n\0].*/s, ''));
}

/** `gitPath` is a repository's folder, or a file that names one, as in a submodule or a linked worktree. */
function* repositoryAt(gitPath: string, files: RuleFiles): Task<GitFolders | undefined> {
  const pointer = yield* files.read(gitPath);
  const own = pointer?.startsWith('gitdir: ') ? pathIn(pointer.slice('gitdir: '.length), dirname(gitPath)) : gitPath;
  if ((yield* files.read(child(own, 'HEAD'))) === undefined) return undefined;
  const common = yield* files.read(child(own, 'commondir'));
  return { own, common: common ? pathIn(common, own) : own };
}

/** The rules that hold in a whole working tree. */
function* baseRules(top: string, git: GitFolders | undefined, files: RuleFiles): Task<GitRules> {
  const { excludesFile, ignoreCase } = yield* readGitConfig(files, git);
  return new GitRules([], ignoreCase)
    .with(excludesFile && (yield* files.read(resolve(top, excludesFile))))
    .with(git && (yield* files.read(resolve(git.common, 'info', 'exclude'))));
}

function* deviceOf(path: string): Task<number | undefined> {
  const stats = yield* attempt(call('stat', path));
  return stats.ok ? stats.value?.dev : undefined;
}

interface WorkingTree {
  readonly top: string;
  readonly git?: GitFolders;
}

/** The working tree that holds `root`: the one that the environment names, or else the nearest. */
function* findRepository(root: string, files: RuleFiles): Task<WorkingTree> {
  const [gitPath, workTree] = [environment('GIT_DIR'), environment('GIT_WORK_TREE')];
  const nearest = yield* nearestRepository(root, files);
  const git = gitPath ? yield* repositoryAt(resolve(gitPath), files) : nearest.git;
  // Git sets GIT_DIR alone for a hook, which may then go to another folder of the same working tree.
  if (!git || (!workTree && git.own === nearest.git?.own)) return nearest;
  const top = yield* attempt(call('realpath', workTree || '.'));
  return top.ok && isInside(top.value, root) ? { top: top.value, git } : nearest;
}

/** Like git, it looks upwards as far as a ceiling or another filesystem. */
function* nearestRepository(root: string, files: RuleFiles): Task<WorkingTree> {
  const ceilings = (environment('GIT_CEILING_DIRECTORIES') ?? '').split(delimiter).map((path) => path && resolve(path));
  for (let top = root; ; top = dirname(top)) {
    const git = yield* repositoryAt(child(top, '.git'), files);
    if (git) {
      const mayCross = top === root || environment('GIT_DISCOVERY_ACROSS_FILESYSTEM');
      return mayCross || (yield* deviceOf(top)) === (yield* deviceOf(root)) ? { top, git } : { top: root };
    }
    if (dirname(top) === top || ceilings.includes(dirname(top))) return { top: root };
  }
}

/** The rules that the folder `root` inherits. If it is itself ignored, they ignore everything. */
export function* rulesAbove(root: string, files: RuleFiles): Task<GitRules | 'everything'> {
  const { top, git } = yield* findRepository(root, files);
  let rules = yield* baseRules(top, git, files);
  let folder = top;
  for (const name of top === root ? [] : relative(top, root).split(sep)) {
    rules = rules.with(yield* files.read(child(folder, '.gitignore'), 'lstat'));
    if (rules.ignores(name, true)) return 'everything';
    rules = rules.below(name);
    folder = child(folder, name);
  }
  return rules;
}

/** The rules of a repository of its own at `folder`, which owes nothing to the one around it. */
export function* rulesOfNestedRepository(folder: string, files: RuleFiles): Task<GitRules | undefined> {
  const git = yield* repositoryAt(child(folder, '.git'), files);
  return git && (yield* baseRules(folder, git, files));
}

/** Adds the .gitignore of `folder`. Git does not read one that is a symlink. */
export function* withGitignore(rules: GitRules, folder: string): Task<GitRules> {
  return rules.with(yield* readRuleFile(child(folder, '.gitignore'), 'lstat'));
}

/**
 * Keeps files of this `name` out of `git status`, if git would show the one in `folder`. It adds a line to git's own
 * `info/exclude`, which is never committed, but not once that holds a pattern: then the file is the user's.
 */
export function* hideFromGit(folder: string, name: string): Task<void> {
  const files = new RuleFiles();
  const { git } = yield* findRepository(folder, files);
  const rules = git && (yield* rulesAbove(folder, files));
  if (!rules || rules === 'everything' || (yield* withGitignore(rules, folder)).ignores(name, false)) return;
  const path = resolve(git.common, 'info', 'exclude');
  const text = (yield* call('lstat', path)) ? yield* readRuleFile(path, 'lstat') : '';
  if (text === undefined || patternLines(text).length > 0) return;
  yield* makeFolders(dirname(path), false);
  yield* withFile(path, 'a', (fd) => writeAll(fd, Buffer.from(`\n# Added by exactfs.\n${name}\n`)));
}
