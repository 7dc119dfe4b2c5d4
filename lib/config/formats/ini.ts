// INI: sections of keys whose values are text.
import { indentAt, type Notation, type Printed, type Surroundings } from '../edit/document.js';
import {
  invalidValue,
  isIdentical,
  isPlain,
  type KeyPath,
  keyName,
  own,
  type PlainObject,
  put,
  putAt,
} from '../values.js';
import { type Format, type Parsed, syntaxError } from './format.js';
import { type Dialect, git, type IniStatement, mercurial } from './ini-dialects.js';

const GIT_NAME = /(gitconfig[^\\/]*|\.gitmodules|config\.worktree|git[\\/]((modules|worktrees)[\\/].*[\\/])?config)$/;
const MERCURIAL_NAME = /(hgrc|\.rc|mercurial\.ini)$/i;
/** A subsection, or a tab before the first key of a section, which Mercurial would refuse. */
const LOOKS_LIKE_GIT = /^[ \t]*\[[\w.-]+ "|^[ \t]*\[.*\].*\r?\n(?:[ \t]*(?:[#;].*)?\r?\n)*\t[a-z]/im;

/** INI has no brackets. */
const notation: Notation = { comment: /[#;][^\r\n]*/g, colon: ' = ', printKey: String, printLeaf: String };

function dialectOf(text: string, path: string): Dialect {
  if (GIT_NAME.test(path)) return git;
  if (MERCURIAL_NAME.test(path) || !LOOKS_LIKE_GIT.test(text)) return mercurial;
  try {
    git.read(text, () => {
      throw new Error('not for git');
    });
    return git;
  } catch {
    return mercurial;
  }
}

/** The first spelling of `name` in `object`, in any case. */
function spelling(object: unknown, name: string): string {
  if (!isPlain(object) || Object.hasOwn(object, name)) return name;
  return Object.keys(object).find((key) => key.toLowerCase() === name.toLowerCase()) ?? name;
}

/**
 * To git, only the case of a subsection counts, and a key that is repeated has several values. Where `[color] diff`
 * and `[color "diff"]` would be the same key, the second is the section `color "diff"`.
 */
function withGitPaths(list: readonly IniStatement[]): IniStatement[] {
  const spellings = new Map<string, string>();
  const first = (scope: KeyPath, name: unknown): string => {
    const id = JSON.stringify([...scope, `${name}`.toLowerCase()]);
    return spellings.get(id) ?? (spellings.set(id, `${name}`).get(id) as string);
  };
  const spelled = list.map(({ path, header }): KeyPath => {
    const section = header ? path : path.slice(0, -1);
    const scope = section.map((name, depth) => (depth === 0 ? first([], name) : name));
    return header ? scope : [...scope, first(scope, path.at(-1))];
  });
  const counts = new Map<string, number>();
  const count = (path: KeyPath): number => counts.get(JSON.stringify(path)) ?? 0;
  const indexes = spelled.map((path, at) =>
    list[at]?.header ? 0 : counts.set(JSON.stringify(path), count(path) + 1) && count(path) - 1,
  );
  return list.map((statement, at) => {
    const path = spelled[at] as KeyPath;
    const [section, subsection, ...rest] = path;
    const clashes = path.length === (statement.header ? 2 : 3) && count(path.slice(0, 2)) > 0;
    const keys = clashes ? [`${section} "${subsection}"`, ...rest] : path;
    return { ...statement, path: !statement.header && count(path) > 1 ? [...keys, indexes[at] as number] : keys };
  });
}

function printer(text: string, list: readonly IniStatement[], dialect: Dialect) {
  const isKey = (statement: IniStatement): boolean => statement.text !== undefined;
  const firstKey = list.find((statement) => statement.text) ?? list.find(isKey);

  function key(name: unknown, value: unknown, model = firstKey, old?: IniStatement): string {
    if (Array.isArray(value)) return value.map((item) => key(name, item, model)).join('\n');
    const indent = model ? indentAt(text, model.start) : dialect === git ? '\t' : '';
    const [, space = ' ', sign = '=', after = space] = /([ \t]?)([=:])([ \t])?[ \t]*$/.exec(model?.head ?? '') ?? [];
    const head =
      old?.text && old.head ? old.head : `${old?.head?.replace(/[=:][ \t]*$/, '') ?? name + space}${sign}${after}`;
    const lines = old ? text.slice(old.start, old.end).split(/\r?\n/).slice(1) : [];
    const inner = lines.map((line) => /^[ \t]+/.exec(line)?.[0]).find(Boolean) ?? `${indent}    `;
    // Comments between the lines of the old value stay, below the new one.
    const comments = dialect === git ? [] : lines.filter((line) => /^[#;]/.test(line));
    return [
      (indent + head + dialect.printValue(value as string, inner)).replace(/[ \t]+(?=\n|$)/, ''),
      ...comments,
    ].join('\n');
  }

  function section(path: KeyPath, value: PlainObject): string[] {
    const members = Object.entries(value);
    const keys = members.flatMap(([name, member]) => (isPlain(member) ? [] : key(name, member)));
    const inner = members.flatMap(([name, member]) => (isPlain(member) ? section([...path, name], member) : []));
    return keys.length === 0 && inner.length > 0 ? inner : [[dialect.printHeader(path), ...keys].join('\n'), ...inner];
  }

  return (path: KeyPath, value: unknown, { old, siblings }: Surroundings<IniStatement>): Printed => {
    if (isPlain(value)) return { text: section(path, value).join(dialect === git ? '\n' : '\n\n'), isSection: true };
    const replaced = old && isKey(old) ? old : undefined;
    const name = path.findLast((each) => typeof each === 'string');
    return { text: key(name, value, replaced ?? siblings.findLast(isKey), replaced) };
  };
}

function parse(text: string, path: string, dialect: Dialect): Parsed {
  const fail = (offset: number, problem: string): never => {
    throw syntaxError(path, text, offset, `not valid INI: ${problem}`);
  };
  const list = dialect === git ? withGitPaths(git.read(text, fail)) : dialect.read(text, fail);
  const stored: PlainObject = {};
  for (const { path: keys, start, header, unsets, text: value } of list) {
    const parent = keys.slice(0, -1).reduce((object, name) => own(object, `${name}`), stored as unknown);
    if (header && typeof own(stored, `${keys[0]}`) === 'string')
      fail(start, 'a key above has the name of this section');
    if (unsets && isPlain(parent)) delete parent[keys.at(-1) as string];
    else if (header || value !== undefined) putAt(stored, keys, value ?? {});
  }

  function toText(value: unknown, old: unknown, keys: KeyPath): unknown {
    if (isIdentical(old, value)) return old;
    const made = isPlain(value) ? {} : Array.isArray(value) ? value.map(String) : `${value}`;
    let problem = keys.length > 0 || !isPlain(value) ? dialect.objection(keys, made) : undefined;
    if (Array.isArray(value) && value.some((item) => typeof item === 'object'))
      problem = 'is an array of more than text';
    if (problem) throw invalidValue(path, `${keyName(keys)} ${problem}, which INI cannot hold`);
    if (!isPlain(value)) return Array.isArray(made) && made.length < 2 ? made[0] : made;
    for (const [given, member] of Object.entries(value)) {
      const name = dialect === git && !(keys.length === 1 && isPlain(member)) ? spelling(old, given) : given;
      const whole = isPlain(member) ? { ...(own(made, name) as PlainObject), ...member } : member;
      const converted = toText(whole, own(old, name), [...keys, name]);
      if (converted !== undefined) put(made as PlainObject, name, converted);
    }
    // `[remote "origin"]` makes a section `remote`, which goes with its last subsection.
    const hasHeader = list.some((statement) => statement.path.length === 1 && statement.path[0] === keys[0]);
    return keys.length === 1 && old && !hasHeader && Object.keys(made).length === 0 ? undefined : made;
  }

  function spell(keys: KeyPath): KeyPath {
    const [section, subsection, ...rest] = keys;
    const whole = `${section} "${subsection}"`;
    let object: unknown = stored;
    return (rest.length > 0 && Object.hasOwn(stored, whole) ? [whole, ...rest] : keys).map((given, depth) => {
      const found = typeof given === 'string' ? spelling(object, given) : given;
      const name = depth === 1 && isPlain(own(object, `${found}`)) ? given : found;
      object = own(object, `${name}`);
      return name;
    });
  }

  return {
    text,
    value: list.length > 0 ? stored : undefined,
    notation,
    body: { list, print: printer(text, list, dialect) },
    mayHaveComments: /[#;]/.test(text),
    toText: (value) => toText(value, stored, []),
    spell: dialect === git ? spell : undefined,
  };
}

/** Text that does not fit the type of its default stays text. */
function fromText(stored: unknown, defaults: unknown): unknown {
  if (isPlain(stored) && isPlain(defaults)) {
    return Object.fromEntries(Object.entries(stored).map(([key, value]) => [key, fromText(value, own(defaults, key))]));
  }
  if (typeof stored !== 'string') return stored;
  if (typeof defaults === 'boolean' && /^(true|yes|on|1|false|no|off|0)$/i.test(stored))
    return /^(t|y|on|1)/i.test(stored);
  if (typeof defaults === 'number' && /^-?(\d{1,15}|\d*\.\d+)(e[-+]?\d+)?$/.test(stored)) return Number(stored);
  return Array.isArray(defaults) ? [stored] : stored;
}

function iniFormat(dialect?: Dialect): Format {
  return {
    name: 'INI',
    holds: () => false,
    fromText,
    parse: (text, path) => parse(text, path, dialect ?? dialectOf(text, path)),
  };
}

export const ini: Format = iniFormat();
export const hgrc: Format = iniFormat(mercurial);
export const gitconfig: Format = iniFormat(git);
