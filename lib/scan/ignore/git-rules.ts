// What git ignores in one folder: the rules of every .gitignore above it, of its repository, and of the user.
// They hide nothing that git tracks.
import { delimiter, dirname, relative, resolve, sep } from 'node:path';
import { call } from '../../io/call.js';
import { withFile, writeAll } from '../../io/files.js';
import { makeFolders } from '../../io/folders.js';
import { child, isInside } from '../../io/paths.js';
import { attempt, type Task } from '../../tasks/task.js';
import { parseIndex, type TrackedEntry } from '../git/index-file.js';
import { respelled, Tracked } from '../git/tracked.js';
import { environment, fromBytes, type GitFolders, type GitSettings, readGitConfig } from './git-config.js';
import { foldCase, toBytes } from './glob.js';
import { Patterns, patternLines } from './patterns.js';
import { RuleFiles, readRuleFile } from './rule-files.js';

/** The patterns of one file, and the way from where they apply down to the folder in question. */
interface RuleSource {
  readonly patterns: Patterns;
  readonly prefix: string;
}

interface FolderRules {
  /** The one that overrules the others comes first. */
  readonly sources: readonly RuleSource[];
  readonly settings: GitSettings;
  readonly tracked: Tracked;
  /** Git ignores the folder itself. No rule takes back what is in it. */
  readonly isIgnored: boolean;
}

export class GitRules {
  readonly #rules: FolderRules;

  constructor(rules: FolderRules) {
    this.#rules = rules;
  }

  /** Whether the folder itself is ignored, so that only what git tracks in it counts. */
  get isIgnored(): boolean {
    return this.#rules.isIgnored;
  }

  ignores(name: string, isFolder: boolean): boolean {
    const bytes = this.#bytesOf(name);
    return this.#isMatched(bytes, isFolder) && !this.#rules.tracked.has(bytes, isFolder);
  }

  /** The rules that the folder `name` inherits. If it `isWanted`, it counts as not ignored. */
  below(name: string, isWanted = false): GitRules {
    const { sources, settings, tracked } = this.#rules;
    const bytes = this.#bytesOf(name);
    return new GitRules({
      sources: sources.map(({ patterns, prefix }) => ({ patterns, prefix: `${prefix}${bytes}/` })),
      settings,
      tracked: tracked.below(bytes),
      isIgnored: !isWanted && this.#isMatched(bytes, true) && !tracked.hasWhole(bytes),
    });
  }

  /** These rules, overruled by those of an ignore file. */
  with(text: string | undefined): GitRules {
    if (!text) return this;
    const patterns = new Patterns(patternLines(text), this.#rules.settings.ignoreCase);
    return new GitRules({ ...this.#rules, sources: [{ patterns, prefix: '' }, ...this.#rules.sources] });
  }

  /** Adds the folder's own .gitignore: the `text` on disk, or else the one that a sparse checkout has left out. */
  *withOwn(text: string | undefined): Task<GitRules> {
    const tracked = yield* this.#rules.tracked.expanded();
    return new GitRules({ ...this.#rules, tracked }).with(text ?? (yield* tracked.skippedGitignore()));
  }

  #isMatched(bytes: string, isFolder: boolean): boolean {
    if (this.#rules.isIgnored) return true;
    for (const { patterns, prefix } of this.#rules.sources) {
      const answer = patterns.ignores(prefix, bytes, isFolder);
      if (answer !== undefined) return answer;
    }
    return false;
  }

  #bytesOf(name: string): string {
    const { ignoreCase, composes } = this.#rules.settings;
    const bytes = toBytes(composes ? name.normalize() : name);
    return ignoreCase ? foldCase(bytes) : bytes;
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
  return { top: dirname(gitPath), own, common: common ? pathIn(common, own) : own };
}

function* trackedBy(
  git: GitFolders | undefined,
  index: string,
  settings: GitSettings,
  files: RuleFiles,
): Task<Tracked> {
  const { idBytes, ignoreCase } = settings;
  const respell = ignoreCase ? foldCase : String;
  function* parse(bytes: Buffer | undefined): Task<TrackedEntry[]> {
    const entries = bytes ? yield* parseIndex(bytes, index, idBytes) : [];
    return ignoreCase ? respelled(entries, respell) : entries;
  }
  const entries = git ? yield* files.readParsed(index, `${idBytes} ${ignoreCase}`, parse) : [];
  return new Tracked({ entries, respell, objects: resolve(git?.common ?? '', 'objects') });
}

/** The rules that hold in a whole working tree. A hook is told of another `index` than the usual one. */
function* baseRules({ top, git }: WorkingTree, files: RuleFiles, index?: string): Task<GitRules> {
  const settings = yield* readGitConfig(files, top, git);
  const tracked = yield* trackedBy(git, resolve(top, index || child(git?.own ?? top, 'index')), settings, files);
  return new GitRules({ sources: [], settings, tracked, isIgnored: false })
    .with(settings.excludesFile && (yield* files.read(resolve(top, settings.excludesFile))))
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
  return top.ok && isInside(top.value, root) ? { top: top.value, git: { ...git, top: top.value } } : nearest;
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

/** The rules that the folder `root` inherits. If they leave nothing in it, `hiddenBy` is the repository that has them. */
export function* rulesAbove(root: string, files: RuleFiles): Task<{ rules: GitRules; hiddenBy: string | undefined }> {
  const tree = yield* findRepository(root, files);
  let rules = yield* baseRules(tree, files, environment('GIT_INDEX_FILE'));
  let folder = tree.top;
  let hiddenBy: string | undefined;
  for (const name of tree.top === root ? [] : relative(tree.top, root).split(sep)) {
    rules = yield* rules.withOwn(yield* files.read(child(folder, '.gitignore'), 'lstat'));
    if (rules.ignores(name, true)) hiddenBy = tree.top;
    rules = rules.below(name);
    folder = child(folder, name);
  }
  return { rules, hiddenBy };
}

/** The rules of a repository of its own at `folder`, which owes nothing to the one around it. */
export function* rulesOfNestedRepository(folder: string, files: RuleFiles): Task<GitRules | undefined> {
  const git = yield* repositoryAt(child(folder, '.git'), files);
  return git && (yield* baseRules({ top: folder, git }, files));
}

/** Adds the .gitignore of `folder`, which `mayBeOnDisk`. Git does not read one that is a symlink. */
export function* withGitignore(rules: GitRules, folder: string, mayBeOnDisk = true): Task<GitRules> {
  return yield* rules.withOwn(mayBeOnDisk ? yield* readRuleFile(child(folder, '.gitignore'), 'lstat') : undefined);
}

/**
 * Keeps files of this `name` out of `git status`, if git would show the one in `folder`. It adds a line to git's own
 * `info/exclude`, which is never committed, but not once that holds a pattern: then the file is the user's.
 */
export function* hideFromGit(folder: string, name: string): Task<void> {
  const files = new RuleFiles();
  const { git } = yield* findRepository(folder, files);
  if (!git) return;
  const { rules } = yield* rulesAbove(folder, files);
  if ((yield* withGitignore(rules, folder)).ignores(name, false)) return;
  const path = resolve(git.common, 'info', 'exclude');
  const text = (yield* call('lstat', path)) ? yield* readRuleFile(path, 'lstat') : '';
  if (text === undefined || patternLines(text).length > 0) return;
  yield* makeFolders(dirname(path), false);
  yield* withFile(path, 'a', (fd) => writeAll(fd, Buffer.from(`\n# Added by exactfs.\n${name}\n`)));
}
