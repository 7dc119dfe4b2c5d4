// The two kinds of INI that repository tools use. No package gives positions and reads them as their programs do.
import type { Statement } from '../edit/document.js';
import type { KeyPath } from '../values.js';

export interface IniStatement extends Statement {
  /** For a key: its value, and the key as it is written, with the `=` and the space around that. */
  readonly text?: string;
  readonly head?: string;
  /** For `%unset`. */
  readonly unsets?: boolean;
}

export interface Dialect {
  /** Calls `fail` for the first fault. */
  read(text: string, fail: (offset: number, problem: string) => never): IniStatement[];
  /** Why a value, or the last name of `path`, cannot be written, if it cannot. */
  objection(path: KeyPath, value: unknown): string | undefined;
  printHeader(path: KeyPath): string;
  /** `indent` is for any further lines. */
  printValue(text: string, indent: string): string;
}

/** Only ASCII space counts, since these programs read bytes. */
const trim = (text: string): string => text.replace(/^[ \t\r\f\v]+|(?<![ \t\r\f\v])[ \t\r\f\v]+$/g, '');

/** Mercurial's, which most programs come close to. A value is the rest of its line, and the indented lines after it. */
export const mercurial: Dialect = {
  read(text, fail) {
    const list: IniStatement[] = [];
    let section: KeyPath = [];
    /** The key that an indented line would continue. */
    let open: { depth: number; blanks: string } | undefined;
    for (const { 0: whole, index } of text.matchAll(/[^\n]*\n|[^\n]+/g)) {
      const line = trim(whole.replace('\n', ''));
      const depth = whole.search(/[^ \t\f\v]|$/);
      const span = { start: index + depth, end: index + depth + line.length };
      const isComment = /^[#;]/.test(line);
      if (line === '') {
        if (open) open.blanks += '\n';
      } else if (open && depth > open.depth && !(isComment && open.blanks)) {
        const key = list.pop() as IniStatement;
        list.push({ ...key, end: span.end, text: `${key.text}${open.blanks}\n${line}` });
        open.blanks = '';
      } else if (!isComment) {
        open = undefined;
        const [header, name] = /^\[([^[]+?)\](?=[^\]]*$|\s*[#;])/.exec(line) ?? [];
        const [, directive, argument = ''] = /^%(include|unset)\s+(\S+)/.exec(line) ?? [];
        // Python's files have `key: value` too, but to Mercurial a colon is part of a key such as `default:pushurl`.
        const [head] = /^[^=]+?:(\s+|$)/.exec(line) ?? /^[^=]+=[ \t]*/.exec(line) ?? /^[^=:]+:/.exec(line) ?? [];
        if (header) {
          section = [name as string];
          list.push({ path: section, start: span.start, end: span.start + header.length, header: 'section' });
        } else if (directive === 'include') list.push({ ...span, path: [...section, '%include'], isFixed: true });
        else if (directive) list.push({ ...span, path: [...section, argument], unsets: true });
        else if (head) {
          list.push({
            ...span,
            path: [...section, trim(trim(head).slice(0, -1))],
            head,
            text: line.slice(head.length),
          });
          open = { depth, blanks: '' };
        } else fail(span.start, 'expected [section], key = value, %include or %unset');
      }
    }
    return list;
  },
  objection(path, value) {
    const name = `${path.at(-1)}`;
    if (Array.isArray(value)) return 'is an array';
    if (typeof value !== 'string') {
      if (path.length > 1) return 'is a section within a section';
      return /^$|[[\]\r\n\0]/.test(name) ? 'has a name that is empty, or has a bracket or a line break' : undefined;
    }
    if (/^$|^[\s#;[%]|\s$|[=\r\n\0]|:\s|:$/.test(name))
      return "has a name with '=', ': ', a line break, outer space or a first character of #;[%";
    if (/[\r\0]/.test(value)) return 'has a carriage return or a NUL';
    if (/\n(\n|$)/.test(value)) return 'has an empty line, or a line break at its end';
    return value.split('\n').some((line) => line !== trim(line))
      ? 'has space at the start or the end of a line'
      : undefined;
  },
  printHeader: ([name]) => `[${name}]`,
  printValue: (text, indent) => text.replaceAll('\n', `\n${indent}`),
};

const ESCAPES: Readonly<Record<string, string>> = { n: '\n', t: '\t', b: '\b', '"': '"', '\\': '\\' };
const GIT_TOKEN =
  /(?<gap>\s+|[#;][^\n]*)|\[(?<section>[a-z\d.-]+)(?:[ \t]+"(?<subsection>(?:[^"\\\n]|\\[^\n])*)")?\]|(?<key>[a-z][a-z\d-]*)(?:(?<equals>[ \t]*=[ \t]*)|(?=[ \t]*(?:[\r\n]|$)))/iy;
const GIT_VALUE_PART = /\\\r?\n|\\[^\n]|"|[ \t\r]+|[#;]|[^\\"\n \t\r#;]+/y;

function readGitValue(text: string, start: number, fail: (offset: number, problem: string) => never): [string, number] {
  let [value, space, end, isQuoted] = ['', '', start, false];
  GIT_VALUE_PART.lastIndex = start;
  for (let found = GIT_VALUE_PART.exec(text); found; found = GIT_VALUE_PART.exec(text)) {
    const [part] = found;
    if (!isQuoted && /^[#;]/.test(part)) break;
    if (!isQuoted && /^[ \t\r]/.test(part)) {
      space += value && part;
      continue;
    }
    value += space;
    [space, end] = ['', found.index + part.length];
    if (part === '"') isQuoted = !isQuoted;
    else if (part[0] !== '\\') value += part;
    else if (!part.endsWith('\n'))
      value += ESCAPES[part.slice(1)] ?? fail(found.index, 'this escape is unknown; write a backslash as \\\\');
  }
  return isQuoted ? fail(start, 'this quote is not closed on its line') : [value, end];
}

/** git's. Indentation means nothing, and a value has quotes, escapes and perhaps a comment beside it. */
export const git: Dialect = {
  read(text, fail) {
    const list: IniStatement[] = [];
    let path: KeyPath = [];
    for (let start = 0, end = 0; start < text.length; start = end) {
      GIT_TOKEN.lastIndex = start;
      const found = GIT_TOKEN.exec(text) ?? fail(start, 'expected [section], [section "name"] or key = value');
      const { section, subsection, key, equals } = found.groups as Record<string, string | undefined>;
      end = start + found[0].length;
      if (section) {
        const [name = '', ...dotted] = section.split('.');
        const parts = [
          ...dotted.map((part) => part.toLowerCase()),
          ...(subsection === undefined ? [] : [subsection.replace(/\\(.)/gs, '$1')]),
        ];
        path = parts.length > 0 ? [name, parts.join('.')] : [name];
        list.push({ path, start, end, header: 'section' });
      } else if (key) {
        // A key alone means true.
        const [value, valueEnd] = equals ? readGitValue(text, end, fail) : ['true', end];
        end = valueEnd;
        list.push({ path: [...path, key], start, end, head: key + (equals ?? ' = '), text: value });
      }
    }
    return list;
  },
  objection(path, value) {
    const name = `${path.at(-1)}`;
    if (typeof value !== 'string' && !Array.isArray(value)) {
      if (path.length > 2) return 'is a section within a subsection';
      if (path.length === 2) return /[\n\0]/.test(name) ? 'has a line break or a NUL in its name' : undefined;
      return /^[a-z\d-]+( ".*")?$/i.test(name) ? undefined : "has a name with more than letters, digits and '-'";
    }
    if (path.length === 1) return 'is outside any section';
    if (!/^[a-z][a-z\d-]*$/i.test(name)) return "has a name that is not a letter followed by letters, digits and '-'";
    return `${value}`.includes('\0') ? 'has a NUL' : undefined;
  },
  printHeader: ([name, subsection]) =>
    subsection === undefined ? `[${name}]` : `[${name} "${`${subsection}`.replace(/["\\]/g, '\\$&')}"]`,
  printValue(text) {
    const escaped = text.replace(/[\n\t"\\\b]/g, (character) => JSON.stringify(character).slice(1, -1));
    return /^ | $|[#;\r\f\v]/.test(text) ? `"${escaped}"` : escaped;
  },
};
