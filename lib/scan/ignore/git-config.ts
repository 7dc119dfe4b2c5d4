// As much of git's configuration as decides what is ignored: where it is, its syntax, and its includes.
import { dirname, isAbsolute, join, posix, resolve, sep } from 'node:path';
import { call } from '../../io/call.js';
import { decodeName } from '../../io/raw-names.js';
import { host } from '../../io/system.js';
import { attempt, immediately, type Task } from '../../tasks/task.js';
import { currentBranch } from '../git/head.js';
import { compileGlob, foldCase, toBytes } from './glob.js';
import type { RuleFiles } from './rule-files.js';

/** The folders of a repository's own data. They differ in a linked worktree. */
export interface GitFolders {
  /** The top of the working tree. */
  readonly top: string;
  readonly own: string;
  readonly common: string;
}

/** A name such as `core.ignorecase`, and its value. A name that stands alone is `'true'`. */
type Setting = readonly [name: string, value: string];

const DEEPEST_INCLUDE = 10;
const ESCAPES: Readonly<Record<string, string>> = { n: '\n', t: '\t', b: '\b', '\n': '' };

/** A variable of the environment, which a sandbox may withhold. */
export function environment(name: string): string | undefined {
  try {
    return process.env[name];
  } catch {
    return undefined;
  }
}

export const fromBytes = (bytes: string): string => decodeName(Buffer.from(bytes, 'latin1'));

const isTrue = (value = ''): boolean => /^(true|yes|on|[-+]?0*[1-9]\d*[kmg]?)$/i.test(value);
const home = (): string | undefined => environment('HOME') ?? environment('USERPROFILE');

const slashed = (path: string): string => path.replaceAll(sep, '/');

/** With `/` between its names. A path that cannot be resolved stays as it is. */
function* withoutLinks(path: string): Task<string> {
  const real = yield* attempt(call('realpath', path));
  return slashed(real.ok ? real.value : path);
}

/** Our own user may be known only to a directory service, and any other is looked up in the system's file. */
function* homeOf(user: string, files: RuleFiles): Task<string | undefined> {
  const own = yield* attempt(immediately(() => process.getBuiltinModule('node:os').userInfo()));
  if (own.ok && own.value.username === user) return own.value.homedir;
  const users = fromBytes((yield* files.read('/etc/passwd')) ?? '').split('\n');
  return users.find((line) => line.startsWith(`${user}:`))?.split(':')[5];
}

/** Replaces `~` or `~user` at the start of a path. */
function* expandHome(path: string, files: RuleFiles, isReal = false): Task<string> {
  const [tilde = '', user] = /^~([^/]*)/.exec(path) ?? [];
  const folder = tilde && (user ? yield* homeOf(user, files) : home());
  return folder ? (isReal ? yield* withoutLinks(folder) : folder) + path.slice(tilde.length) : path;
}

function inConfigHome(name: string): string | undefined {
  const folder = environment('XDG_CONFIG_HOME') || (home() && join(home() as string, '.config'));
  return folder && join(folder, 'git', name);
}

/** The value that starts at `start`, and the place where its line ends. */
function readValue(text: string, start: number): [string, number] {
  let [value, spaces, isQuoted, at] = ['', '', false, start];
  for (; at < text.length && text[at] !== '\n'; at++) {
    const character = text[at] as string;
    if (!isQuoted && '#;'.includes(character)) break;
    if (!isQuoted && ' \t\r'.includes(character)) {
      if (value !== '') spaces += character;
      continue;
    }
    value += spaces;
    spaces = '';
    if (character === '"') isQuoted = !isQuoted;
    else value += character === '\\' ? (ESCAPES[text[++at] ?? '\n'] ?? text[at]) : character;
  }
  return [value, at];
}

/** Git refuses to run with a malformed file. Here the settings before the fault count. */
function* parse(file: string): Iterable<Setting> {
  const text = file.replace(/^\ufeff/, '').replaceAll('\r\n', '\n');
  const item = /\s+|[#;].*|\[([\w.-]+)(?:\s+"((?:[^"\\\n]|\\.)*)")?\]|([a-z][a-z\d-]*)[ \t]*(=?)/iy;
  let section = '';
  for (let found = item.exec(text); found; found = item.exec(text)) {
    const [, heading, subsection, name, equals] = found;
    if (heading) section = heading.toLowerCase() + (subsection ? `.${subsection.replace(/\\(.)/g, '$1')}` : '');
    if (!name) continue;
    const [value, end] = equals ? readValue(text, item.lastIndex) : ['true', item.lastIndex];
    item.lastIndex = end;
    yield [`${section}.${name.toLowerCase()}`, value];
  }
}

/** What GIT_CONFIG_COUNT gives, and what `git -c` hands to its hooks. */
function* settingsOfEnvironment(): Iterable<Setting> {
  for (let at = 0; at < Number(environment('GIT_CONFIG_COUNT')); at++) {
    const name = environment(`GIT_CONFIG_KEY_${at}`);
    if (name === undefined) break;
    yield [name, environment(`GIT_CONFIG_VALUE_${at}`) ?? ''];
  }
  for (const [word] of (environment('GIT_CONFIG_PARAMETERS') ?? '').matchAll(/(?:'[^']*'|\\.|=)+/g)) {
    const [name = '', value = 'true'] = word.replace(/'([^']*)'|\\(.)/g, '$1$2').split(/=(.*)/s);
    yield [name, value];
  }
}

function matches(glob: string, text: string, ignoreCase = false): boolean {
  const bytes = toBytes(text);
  return compileGlob(toBytes(glob.replace(/\/$/, '/**')), ignoreCase)(ignoreCase ? foldCase(bytes) : bytes);
}

class ConfigReader {
  readonly settings: Setting[] = [];
  /** Whether an include depends on the URLs of the remotes, which may be set after it. */
  needsRemotes = false;
  readonly #files: RuleFiles;
  readonly #git: GitFolders | undefined;
  readonly #remotes: readonly string[];

  constructor(files: RuleFiles, git: GitFolders | undefined, remotes: readonly string[]) {
    this.#files = files;
    this.#git = git;
    this.#remotes = remotes;
  }

  last(name: string): string | undefined {
    return this.settings.findLast(([other]) => other.toLowerCase() === name)?.[1];
  }

  *readAll(): Task<void> {
    if (!isTrue(environment('GIT_CONFIG_NOSYSTEM'))) {
      yield* this.#read(environment('GIT_CONFIG_SYSTEM') ?? '/etc/gitconfig');
    }
    const global = environment('GIT_CONFIG_GLOBAL');
    if (global === undefined) yield* this.#read(inConfigHome('config'));
    yield* this.#read(global ?? (home() && join(home() as string, '.gitconfig')));
    if (this.#git) yield* this.#read(join(this.#git.common, 'config'));
    if (this.#git && isTrue(this.last('extensions.worktreeconfig'))) {
      yield* this.#read(join(this.#git.own, 'config.worktree'));
    }
    yield* this.#take(settingsOfEnvironment(), sep, 0);
  }

  *#read(path: string | undefined, depth = 0): Task<void> {
    const text = path && depth <= DEEPEST_INCLUDE && (yield* this.#files.read(path));
    if (text) yield* this.#take(parse(fromBytes(text)), path, depth);
  }

  *#take(settings: Iterable<Setting>, file: string, depth: number): Task<void> {
    for (const [name, value] of settings) {
      this.settings.push([name, value]);
      const include = /^include(?:if\.([^:]+):(.*))?\.path$/is.exec(name);
      if (!include || value.includes('\0')) continue;
      if (include[1] === undefined || (yield* this.#holds(include[1], include[2] as string, file))) {
        yield* this.#read(resolve(dirname(file), yield* expandHome(value, this.#files)), depth + 1);
      }
    }
  }

  /** Whether the condition of an `includeIf` holds. `file` is the one that has it. */
  *#holds(kind: string, glob: string, file: string): Task<boolean> {
    if (!this.#git) return false;
    if (kind === 'onbranch') {
      const branch = yield* currentBranch(this.#git.own, this.#files);
      return branch !== undefined && matches(glob, fromBytes(branch));
    }
    if (kind === 'hasconfig' && glob.startsWith('remote.*.url:')) {
      this.needsRemotes = true;
      return this.#remotes.some((url) => matches(glob.slice(glob.indexOf(':') + 1), url));
    }
    if (!/^(gitdir|worktree)(\/i)?$/.test(kind)) return false;
    let full = yield* expandHome(glob, this.#files, true);
    if (glob.startsWith('./'))
      full = posix.dirname(yield* withoutLinks(file)).replace(/[*?[\\]/g, '\\$&') + glob.slice(1);
    const folder = kind.startsWith('gitdir') ? this.#git.own : this.#git.top;
    const places = [yield* withoutLinks(folder), slashed(folder)];
    return places.some((place) => matches(isAbsolute(full) ? full : `**/${full}`, place, kind.endsWith('/i')));
  }
}

export interface GitSettings {
  /** The user's own ignore file. */
  readonly excludesFile: string | undefined;
  readonly ignoreCase: boolean;
  /** Whether names on disk are composed before they are compared. Only git on macOS does that. */
  readonly composes: boolean;
  /** The length of the repository's hashes. */
  readonly idBytes: number;
}

/** A relative path starts at `top`. An optional file that is missing leaves the default in force. */
function* excludesFileOf(value: string | undefined, top: string, files: RuleFiles): Task<string | undefined> {
  const named = value?.replace(/^:\(optional\)|\0.*/gs, '');
  const path = named && resolve(top, yield* expandHome(named, files));
  const isMissing = path && value?.startsWith(':(optional)') && (yield* files.read(path)) === undefined;
  return path === undefined || isMissing ? inConfigHome('ignore') : path;
}

export function* readGitConfig(files: RuleFiles, top: string, git: GitFolders | undefined): Task<GitSettings> {
  let reader = new ConfigReader(files, git, []);
  yield* reader.readAll();
  if (reader.needsRemotes) {
    const remotes = reader.settings.filter(([name]) => /^remote\..*\.url$/i.test(name)).map(([, url]) => url);
    reader = new ConfigReader(files, git, remotes);
    yield* reader.readAll();
  }
  return {
    excludesFile: yield* excludesFileOf(reader.last('core.excludesfile'), top, files),
    ignoreCase: isTrue(reader.last('core.ignorecase')),
    composes: host.platform === 'darwin' && isTrue(reader.last('core.precomposeunicode')),
    idBytes: reader.last('extensions.objectformat') === 'sha256' ? 32 : 20,
  };
}
