// As much of git's configuration as decides what is ignored: where it is, its syntax, and its includes.
import { dirname, isAbsolute, join, posix, resolve, sep } from 'node:path';
import { call } from '../../io/call.js';
import { decodeName } from '../../io/raw-names.js';
import { attempt, type Task } from '../../tasks/task.js';
import { compileGlob, foldCase, toBytes } from './glob.js';
import type { RuleFiles } from './rule-files.js';

/** The folders of a repository's own data. They differ in a linked worktree. */
export interface GitFolders {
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
const expandHome = (path: string): string => path.replace(/^~(?=\/|$)/, (tilde) => home() ?? tilde);

const slashed = (path: string): string => path.replaceAll(sep, '/');

/** With `/` between its names. A path that cannot be resolved stays as it is. */
function* withoutLinks(path: string): Task<string> {
  const real = yield* attempt(call('realpath', path));
  return slashed(real.ok ? real.value : path);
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
        yield* this.#read(resolve(dirname(file), expandHome(value)), depth + 1);
      }
    }
  }

  /** Whether the condition of an `includeIf` holds. `file` is the one that has it. */
  *#holds(kind: string, glob: string, file: string): Task<boolean> {
    if (!this.#git) return false;
    if (kind === 'onbranch') {
      const head = fromBytes((yield* this.#files.read(join(this.#git.own, 'HEAD'))) ?? '');
      const branch = /^ref: refs\/heads\/(.*)/.exec(head)?.[1];
      return branch !== undefined && matches(glob, branch);
    }
    if (kind === 'hasconfig' && glob.startsWith('remote.*.url:')) {
      this.needsRemotes = true;
      return this.#remotes.some((url) => matches(glob.slice(glob.indexOf(':') + 1), url));
    }
    if (kind !== 'gitdir' && kind !== 'gitdir/i') return false;
    let full = glob;
    if (glob.startsWith('~/')) full = (yield* withoutLinks(home() ?? '~')) + glob.slice(1);
    if (glob.startsWith('./'))
      full = posix.dirname(yield* withoutLinks(file)).replace(/[*?[\\]/g, '\\$&') + glob.slice(1);
    const places = [yield* withoutLinks(this.#git.own), slashed(this.#git.own)];
    return places.some((place) => matches(isAbsolute(full) ? full : `**/${full}`, place, kind === 'gitdir/i'));
  }
}

/** `excludesFile` is the user's own ignore file; if it is relative, it starts at the top of the working tree. */
export function* readGitConfig(
  files: RuleFiles,
  git: GitFolders | undefined,
): Task<{ excludesFile: string | undefined; ignoreCase: boolean }> {
  let reader = new ConfigReader(files, git, []);
  yield* reader.readAll();
  if (reader.needsRemotes) {
    const remotes = reader.settings.filter(([name]) => /^remote\..*\.url$/i.test(name)).map(([, url]) => url);
    reader = new ConfigReader(files, git, remotes);
    yield* reader.readAll();
  }
  const named = reader.last('core.excludesfile')?.replace(/\0.*/s, '');
  const excludesFile = named === undefined ? inConfigHome('ignore') : expandHome(named);
  return { excludesFile, ignoreCase: isTrue(reader.last('core.ignorecase')) };
}
