// JSON with comments and trailing commas.
import { printParseErrorCode, visit } from 'jsonc-parser';
import { quote } from '../../errors/errors.js';
import { type Document, lineEndOf, type Member, type Notation, type ValueSpan } from '../edit/document.js';
import { DEEPEST, exactInteger, type PlainObject, put, tooDeep } from '../values.js';
import { type Format, syntaxError } from './format.js';

const CAUSES: Readonly<Record<string, string>> = {
  InvalidNumberFormat: 'this number is not valid',
  PropertyNameExpected: 'expected a key in double quotes',
  ValueExpected: 'expected a value',
  ColonExpected: 'expected a colon',
  CommaExpected: 'expected a comma before this',
  CloseBraceExpected: "expected a closing '}'",
  CloseBracketExpected: "expected a closing ']'",
  EndOfFileExpected: 'expected the end of the file',
  UnexpectedEndOfComment: 'this comment is never closed',
  UnexpectedEndOfString: 'this string is not closed on its line',
  UnexpectedEndOfNumber: 'this number is cut short',
  InvalidUnicode: 'this string has a \\u without four hex digits',
  InvalidEscapeCharacter: 'this string has an unknown escape; write a backslash as \\\\',
  InvalidCharacter: 'this string has a control character; write a tab as \\t',
};

/** Only the first character is shown, since the rest may be a secret. One that is not ASCII may look like another. */
function unexpected(text: string, offset: number): string {
  const [word] = /^(NaN|-?Infinity|undefined|True|False|None)\b/.exec(text.slice(offset, offset + 10)) ?? [];
  if (word) return `JSON has no ${word}`;
  const code = text.codePointAt(offset) ?? 0;
  const character = String.fromCodePoint(code);
  const number = code > 126 ? ` (U+${code.toString(16).toUpperCase().padStart(4, '0')})` : '';
  let hint = 'keys and text go in straight double quotes';
  if (character === '#') hint = 'a comment starts with //';
  else if (character.trim() === '') hint = 'use a plain space';
  return `unexpected ${quote(character)}${number}; ${hint}`;
}

/** The files that are surely meant for another format. */
export function formatByName(path: string): string | undefined {
  if (/\.ya?ml$/i.test(path)) return 'yaml';
  return /\.toml$/i.test(path) ? 'toml' : /(\.ini|hgrc|gitconfig)$/i.test(path) ? 'ini' : undefined;
}

/** Gives `undefined` if the text has only comments and space. Of two equal keys the last counts, as in `JSON.parse`. */
function parseWithComments(text: string, path: string): unknown {
  const open: unknown[] = [];
  let root: unknown;
  let key = '';
  function add(value: unknown): void {
    const parent = open.at(-1);
    if (!parent) root = value;
    else if (Array.isArray(parent)) parent.push(value);
    else put(parent as PlainObject, key, value);
  }
  function begin(value: object): void {
    add(value);
    if (open.push(value) > DEEPEST) throw tooDeep(path);
  }
  visit(
    text,
    {
      onObjectBegin: () => begin({}),
      onArrayBegin: () => begin([]),
      onObjectEnd: () => open.pop(),
      onArrayEnd: () => open.pop(),
      onLiteralValue(value, start, length) {
        const digits = typeof value === 'number' && length > 15 ? text.slice(start, start + length) : '';
        add(/^-?\d+$/.test(digits) ? exactInteger(BigInt(digits)) : value);
      },
      onObjectProperty(name) {
        key = name;
      },
      onError(code, offset) {
        const cause = CAUSES[printParseErrorCode(code)] ?? unexpected(text, offset);
        const other = formatByName(path);
        const hint = other ? `; to read it as ${other.toUpperCase()}, give the option format: '${other}'` : '';
        throw syntaxError(path, text, offset, `not valid JSON: ${cause}${hint}`);
      },
    },
    { allowTrailingComma: true, allowEmptyContent: true },
  );
  return root;
}

const COMMENT = /\/\/[^\r\n]*|\/\*.*?\*\//gs;
const GAP = /(?:\s+|\/\/[^\r\n]*|\/\*.*?\*\/)*/sy;
const WORD = /[^\s,\]}/]*/y;
/** With its digits spelled out, the engine can skip most of a text. */
const MANY_DIGITS = new RegExp(`${'\\d'.repeat(16)}+`, 'g');

/** It may be mistaken about what is in a string. */
function hasLongInteger(text: string): boolean {
  for (const { 0: digits, index } of text.matchAll(MANY_DIGITS)) {
    if (/^[\s:,[-]?$/.test(text.charAt(index - 1)) && !/[.eE"]/.test(text.charAt(index + digits.length))) return true;
  }
  return false;
}

function skip(pattern: RegExp, text: string, offset: number): number {
  pattern.lastIndex = offset;
  pattern.test(text);
  return pattern.lastIndex;
}

function skipGap(text: string, offset: number): number {
  let at = offset;
  while (text.charCodeAt(at) <= 32) at++;
  return text[at] === '/' ? skip(GAP, text, at) : at;
}

function endOfString(text: string, start: number): number {
  for (let end = text.indexOf('"', start + 1); ; end = text.indexOf('"', end + 1)) {
    let escapes = 0;
    while (text[end - escapes - 1] === '\\') escapes++;
    if (escapes % 2 === 0) return end + 1;
  }
}

function endOfValue(text: string, start: number): number {
  if (text[start] === '"') return endOfString(text, start);
  if (text[start] !== '{' && text[start] !== '[') return skip(WORD, text, start);
  for (let at = start, depth = 0; ; ) {
    const character = text[at];
    if (character === '"') at = endOfString(text, at);
    else if (character === '/') at = skip(GAP, text, at);
    else {
      at++;
      if (character === '{' || character === '[') depth++;
      else if ((character === '}' || character === ']') && --depth === 0) return at;
    }
  }
}

/** A value in a text that is known to be valid. Its members are found when they are asked for, as few ever are. */
class JsonSpan implements ValueSpan {
  readonly start: number;
  readonly end: number;
  readonly #text: string;
  #members: Member[] | undefined;

  constructor(text: string, start: number, end: number = endOfValue(text, start)) {
    this.#text = text;
    this.start = start;
    this.end = end;
  }

  get members(): readonly Member[] | undefined {
    const text = this.#text;
    const isObject = text[this.start] === '{';
    if (this.#members || (!isObject && text[this.start] !== '[')) return this.#members;
    this.#members = [];
    for (let at = skipGap(text, this.start + 1); at < this.end - 1; ) {
      const start = at;
      let key: Member['key'];
      if (isObject) {
        const end = endOfString(text, start);
        const name = text.slice(start + 1, end - 1);
        key = { name: name.includes('\\') ? JSON.parse(text.slice(start, end)) : name, end };
        at = skipGap(text, skipGap(text, end) + 1);
      }
      const value = new JsonSpan(text, at);
      at = skipGap(text, value.end);
      const comma = text[at] === ',' ? at : undefined;
      if (comma !== undefined) at = skipGap(text, at + 1);
      this.#members.push({ key, start, value, comma });
    }
    return this.#members;
  }
}

const notation: Notation = {
  comment: COMMENT,
  colon: ': ',
  printKey: (name) => JSON.stringify(name),
  printLeaf(value) {
    if (typeof value === 'bigint') return `${value}`;
    return Object.is(value, -0) ? '-0' : JSON.stringify(value);
  },
};

function withoutComments(text: string, value: unknown): Document {
  const body = new JsonSpan(text, skipGap(text, 0), text.trimEnd().length);
  return { text, value, notation, body, mayHaveComments: false };
}

function parse(text: string, path: string): Document {
  // Most files are plain JSON, which the engine's own parser reads many times faster. But it rounds long integers.
  let value: unknown;
  try {
    if (!hasLongInteger(text)) value = JSON.parse(text);
  } catch {
    // The other parser reads it, or names the fault.
  }
  if (value !== undefined) return withoutComments(text, value);
  value = parseWithComments(text, path);
  if (value !== undefined)
    return { text, value, notation, body: new JsonSpan(text, skipGap(text, 0)), mayHaveComments: true };
  // The first value goes after any comments.
  const lineEnd = lineEndOf(text);
  const comments = text.trim() === '' ? '' : text + (/[\r\n]/.test(text.slice(-1)) ? '' : lineEnd);
  return { ...parse(`${comments}{}${lineEnd}`, path), value: undefined };
}

export const json: Format = { name: 'JSON', parse, fromParts: withoutComments, holds: (leaf) => leaf === null };
