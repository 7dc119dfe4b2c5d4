// TOML, read by `toml-eslint-parser`. It reads version 1.1, and we print what 1.0 allows.
import type * as Toml from 'toml-eslint-parser';
import { hasTag } from '../../tasks/runtime.js';
import {
  bracketed,
  type Document,
  indentAt,
  type Notation,
  type Printed,
  type Statement,
  type Statements,
  type Surroundings,
  type ValueSpan,
} from '../edit/document.js';
import { DEEPEST, exactInteger, isPlain, type KeyPath, type PlainObject, putAt, tooDeep } from '../values.js';
import { doubleQuoted, type Format, peer, syntaxError, UNPRINTABLE } from './format.js';

const load = peer<typeof Toml>('toml-eslint-parser', 'toml');

interface TomlStatement extends Statement {
  /** For a key: how many keys of its path its section gives, and what stands between it and its value. */
  readonly depth?: number;
  readonly equals?: string;
}

/** Marks the name of a member whose key is dotted. No key has it, since TOML has no way to write it. */
const DOTTED = '\ud800.';
const TIME = /^\d\d:\d\d(:\d\d(\.\d+)?)?$/;

function printString(text: string, like: string): string {
  const hasLines = /^("""|''')/.test(like) && text.includes('\n');
  if (like[0] === "'" && !text.includes("'") && !UNPRINTABLE.test(hasLines ? text.replaceAll('\n', '') : text)) {
    return hasLines ? `'''\n${text}'''` : `'${text}'`;
  }
  if (hasLines)
    return `"""\n${text
      .split('\n')
      .map((line) => doubleQuoted(line).slice(1, -1))
      .join('\n')}"""`;
  return TIME.test(like) && TIME.test(text) ? text : doubleQuoted(text);
}

/** A date without a zone stays one, if that loses nothing. */
function printDate(date: Date, like: string): string {
  const exact = date.toISOString().replace('.000Z', 'Z');
  if (/^\d+-\d+-\d+$/.test(like)) return exact.replace('T00:00:00Z', '');
  if (!/^\d+-\d+-\d+[Tt ][\d:.]+$/.test(like)) return exact;
  return new Date(Number(date) - date.getTimezoneOffset() * 60_000).toISOString().replace(/(\.000)?Z/, '');
}

function printNumber(value: number, like: string): string {
  if (!Number.isFinite(value)) return `${value}`.replace('Infinity', 'inf').replace('NaN', 'nan');
  if (Math.abs(value) >= 2 ** 63) return value.toExponential();
  if (Object.is(value, -0)) return '-0.0';
  // Programs that read TOML tell floats from integers.
  return Number.isInteger(value) && /^[-+]?[\d_]+[.eE]/.test(like) ? `${value}.0` : `${value}`;
}

const notation: Notation = {
  comment: /#[^\r\n]*/g,
  colon: ' = ',
  hasOneLineObjects: true,
  hasFlatArrays: true,
  printKey: (name) =>
    name.startsWith(DOTTED) ? name.slice(DOTTED.length) : /^[\w-]+$/.test(name) ? name : doubleQuoted(name),
  printLeaf(value, like = '') {
    if (typeof value === 'string') return printString(value, like);
    if (typeof value === 'number') return printNumber(value, like);
    return hasTag(value, 'Date') ? printDate(value as Date, like) : `${value}`;
  },
};

const dotted = (path: KeyPath): string =>
  path.flatMap((key) => (typeof key === 'string' ? notation.printKey(key) : [])).join('.');
const flatName = (names: string[]): string => (names.length > 1 ? DOTTED + dotted(names) : names.join());
const namesOf = ({ keys }: Toml.AST.TOMLKey): string[] => keys.map((key) => ('name' in key ? key.name : key.value));
const isTables = (value: unknown): value is PlainObject[] =>
  Array.isArray(value) && value.length > 0 && value.every(isPlain);

function valueIn(node: Toml.AST.TOMLContentNode): unknown {
  if (node.type === 'TOMLArray') return node.elements.map(valueIn);
  if (node.type === 'TOMLInlineTable') {
    const table: PlainObject = {};
    for (const { key, value } of node.body) putAt(table, namesOf(key), valueIn(value));
    return table;
  }
  if (node.kind === 'integer') return exactInteger(node.bigint);
  if (node.kind === 'local-time') return node.datetime;
  // As `new Date('2020-01-01')` has it, a day begins at midnight UTC.
  return node.kind === 'local-date' ? new Date(node.datetime) : node.value;
}

function spanOf(node: Toml.AST.TOMLContentNode, text: string): ValueSpan {
  const span = { start: node.range[0], end: node.range[1] };
  if (node.type === 'TOMLArray')
    return bracketed(
      text,
      span,
      node.elements.map((item) => ({ value: spanOf(item, text) })),
    );
  if (node.type !== 'TOMLInlineTable') return span;
  const parts = node.body.map(({ key, value }) => ({
    key: { name: flatName(namesOf(key)), end: key.range[1] },
    value: spanOf(value, text),
  }));
  const flatten = (table: unknown, outer: string[]): [string, unknown][] =>
    Object.entries(table as PlainObject).flatMap(([name, value]): [string, unknown][] => {
      const names = [...outer, name];
      const isDotted =
        isPlain(value) &&
        Object.keys(value).length > 0 &&
        parts.some(({ key }) => key.name.startsWith(`${DOTTED}${dotted(names)}.`));
      return isDotted ? flatten(value, names) : [[flatName(names), value]];
    });
  return { ...bracketed(text, span, parts), flatten: (table) => Object.fromEntries(flatten(table, [])) };
}

function statementsOf(text: string, list: readonly TomlStatement[]): Statements<TomlStatement> {
  const firstKey = list.find(({ depth }) => depth) ?? list.find(({ header }) => !header);
  const line = (name: string, value: unknown, model: TomlStatement | undefined, place: Surroundings): string => {
    const indent = model ? indentAt(text, model.start) : '';
    return indent + name + (model?.equals ?? ' = ') + place.inBrackets(value).replaceAll('\n', `\n${indent}`);
  };

  function sections(path: KeyPath, value: PlainObject | PlainObject[], place: Surroundings, isItem: boolean): string[] {
    if (Array.isArray(value)) return value.flatMap((item) => sections(path, item, place, true));
    const isSection = (member: unknown): member is PlainObject | PlainObject[] => isTables(member) || isPlain(member);
    const members = Object.entries(value);
    const lines = members.flatMap(([key, member]) =>
      isSection(member) ? [] : line(dotted([key]), member, firstKey, place),
    );
    const inner = members.flatMap(([key, member]) =>
      isSection(member) ? sections([...path, key], member, place, false) : [],
    );
    if (!isItem && lines.length === 0 && inner.length > 0) return inner;
    const model = place.siblings.findLast(({ header }) => header);
    const header = (model ? indentAt(text, model.start) : '') + (isItem ? `[[${dotted(path)}]]` : `[${dotted(path)}]`);
    return [[header, ...lines].join('\n'), ...inner];
  }

  function print(path: KeyPath, value: unknown, place: Surroundings<TomlStatement>): Printed {
    const { old, siblings } = place;
    const model = old && !old.header ? old : siblings.findLast(({ header }) => !header);
    const depth = model?.depth ?? path.length - 1;
    const isItem = typeof path.at(-1) === 'number';
    // A table is written as the ones beside it are.
    const isInline =
      (model && model === old) ||
      depth < path.length - 1 ||
      (model?.value && text[model.value.start] === '{') ||
      (path.length > 1 && siblings.some((other) => other.value && text[other.value.start] === '{'));
    if (isItem || (!isInline && (isPlain(value) || isTables(value)))) {
      return { text: sections(path, value as PlainObject, place, isItem).join('\n\n'), isSection: true };
    }
    return { text: line(dotted(path.slice(depth)), value, model ?? (depth > 0 ? firstKey : undefined), place) };
  }

  return {
    list,
    print,
    printValue(value, { old, inBrackets }) {
      const span = old?.value;
      const isLeaf = !isPlain(value) && !Array.isArray(value);
      return isLeaf ? notation.printLeaf(value, text.slice(span?.start, span?.end)) : inBrackets(value);
    },
  };
}

function read(text: string, path: string): Document {
  const value: PlainObject = {};
  const list: TomlStatement[] = [];
  function add(node: Toml.AST.TOMLKeyValue | Toml.AST.TOMLTable, section: KeyPath): void {
    const keys = node.type === 'TOMLTable' ? node.resolvedKey : [...section, ...namesOf(node.key)];
    if (keys.length > DEEPEST) throw tooDeep(path);
    const [start, keyEnd] = [node.range[0], node.key.range[1]];
    if (node.type === 'TOMLTable') {
      putAt(value, keys, {});
      list.push({
        path: keys,
        start,
        end: text.indexOf(']', keyEnd) + (node.kind === 'array' ? 2 : 1),
        header: 'section',
      });
      for (const member of node.body) add(member, keys);
      return;
    }
    putAt(value, keys, valueIn(node.value));
    const span = spanOf(node.value, text);
    const equals = text.slice(keyEnd, span.start).replace(/\s+/g, ' ');
    list.push({ path: keys, start, end: span.end, value: span, depth: section.length, equals });
  }
  for (const node of load().parseTOML(text, { tomlVersion: '1.1' }).body[0].body) add(node, []);
  const body = statementsOf(text, list);
  return { text, value: list.length > 0 ? value : undefined, notation, body, mayHaveComments: text.includes('#') };
}

export const toml: Format = {
  name: 'TOML',
  holds: (leaf) => typeof leaf === 'number' || (hasTag(leaf, 'Date') && !Number.isNaN(Number(leaf))),
  parse(text, path) {
    const { ParseError } = load();
    try {
      return read(text, path);
    } catch (error) {
      if (error instanceof ParseError) throw syntaxError(path, text, error.index, `not valid TOML: ${error.message}`);
      throw hasTag(error, 'Error') && (error as Error).name === 'RangeError' ? tooDeep(path) : error;
    }
  },
};
