// YAML, read by the `yaml` package. Block style gives statements, and flow style brackets.
import type * as Yaml from 'yaml';
import { ExactFsError, printable } from '../../errors/errors.js';
import {
  bracketed,
  type Document,
  indentAt,
  type Notation,
  type Statement,
  type Statements,
  type Surroundings,
  type ValueSpan,
} from '../edit/document.js';
import {
  copy,
  DEEPEST,
  exactInteger,
  isPlain,
  isSameKind,
  type KeyPath,
  type PlainObject,
  put,
  tooDeep,
} from '../values.js';
import { doubleQuoted, type Format, peer, syntaxError, UNPRINTABLE } from './format.js';

const load = peer<typeof Yaml>('yaml', 'yaml');

/** A few lines of aliases that name each other can stand for billions of values. */
const MOST_REPEATED = 1_000_000;

interface YamlStatement extends Statement {
  /** The key and its colon, or the dash, with the value's anchor. */
  readonly head: string;
  /** The comment after the `|` of a block scalar. */
  readonly comment?: string;
}

type Node = Yaml.ParsedNode | null;
type Pair = Yaml.Pair<Node, Node>;
type YamlToken = Yaml.CST.SourceToken;

/** Readers of YAML 1.1 are still common, and take `no` and `1:30` for other things than text. */
function canBePlain(text: string, isInFlow: boolean): boolean {
  if (UNPRINTABLE.test(text) || text === '=' || text === '<<' || (isInFlow && /[,[\]{}?:]/.test(text))) return false;
  return (['1.1', '1.2'] as const).every(
    (version) => load().stringify(text, { version, lineWidth: 0 }) === `${text}\n`,
  );
}

/** `quote` is the file's usual one. */
function printLeaf(value: unknown, like: string | undefined, quote: string, isInFlow: boolean): string {
  if (typeof value !== 'string') {
    if (typeof value === 'number' && !Number.isFinite(value))
      return `${value}`.replace('Infinity', '.inf').replace('NaN', '.nan');
    return Object.is(value, -0) ? '-0.0' : `${value}`.replace(/^(-?\d)e/, '$1.0e');
  }
  const [own] = /^['"]/.exec(like ?? '') ?? [];
  if (!own && canBePlain(value, isInFlow)) return value;
  return (own ?? quote) === "'" && !UNPRINTABLE.test(value) ? `'${value.replaceAll("'", "''")}'` : doubleQuoted(value);
}

/** Whether `value` is text of several lines that `|` can hold as it is. */
function isBlockText(value: unknown): value is string {
  return (
    typeof value === 'string' &&
    /^\S.*\n/.test(value) &&
    !/ $|\n\n(?![\s\S])/m.test(value) &&
    !UNPRINTABLE.test(value.replaceAll('\n', ''))
  );
}

const hasMembers = (value: unknown): value is object =>
  isSameKind(value, value) && Object.keys(value as object).length > 0;

class Reader implements Statements<YamlStatement> {
  readonly list: YamlStatement[] = [];
  readonly aliases: KeyPath[] = [];
  readonly #text: string;
  readonly #path: string;
  readonly #anchors = new Map<string, unknown>();
  #repeated = 0;
  /** The file's style: its usual quote, and how far keys and dashes stand in from the key above them. */
  #quote: string | undefined;
  readonly #steps: { key?: number; dash?: number } = {};

  readonly notation: Notation = {
    comment: /#[^\r\n]*/g,
    colon: ': ',
    hasOneLineObjects: true,
    hasFlatArrays: true,
    printKey: (name, like) => printLeaf(name, like, this.#quote ?? '"', true),
    printLeaf: (value, like) => printLeaf(value, like, this.#quote ?? '"', true),
  };

  constructor(text: string, path: string) {
    this.#text = text;
    this.#path = path;
  }

  #fault(node: Node, problem: string): Error {
    return syntaxError(this.#path, this.#text, node?.range[0] ?? 0, `not valid YAML: ${problem}`);
  }

  /** A key such as `1.10` or `null` is the text that it is written as. */
  #nameOf(key: Node): string {
    const { isAlias, isScalar } = load();
    if (isAlias(key)) return String(this.valueOf(key, []));
    if (key?.anchor) this.valueOf(key, []);
    return isScalar(key) ? key.source : this.#text.slice(key?.range[0] ?? 0, key?.range[1] ?? 0);
  }

  valueOf(node: Node, path: KeyPath): unknown {
    const { isAlias, isMap, isPair, isSeq } = load();
    if (path.length > DEEPEST) throw tooDeep(this.#path);
    if (!node) return null;
    if (isAlias(node)) return this.#repeat(node, path);
    if (node.anchor) this.#anchors.delete(node.anchor);
    let value: unknown;
    if (isMap(node)) value = this.#objectOf(node.items, path);
    else if (isSeq(node)) {
      value = node.items.map((item, index) =>
        isPair(item) ? this.#objectOf([item as Pair], [...path, index]) : this.valueOf(item, [...path, index]),
      );
    } else {
      value = typeof node.value === 'bigint' ? exactInteger(node.value) : node.value;
      if (node.type?.startsWith('QUOTE')) this.#quote ??= this.#text[node.range[0]];
    }
    if (node.anchor) this.#anchors.set(node.anchor, value);
    return value;
  }

  #repeat(alias: Yaml.Alias.Parsed, path: KeyPath): unknown {
    if (!this.#anchors.has(alias.source)) throw this.#fault(alias, 'this alias names no anchor that ends before it');
    this.aliases.push(path);
    return copy(this.#anchors.get(alias.source), this.#path, (made) => {
      this.#repeated += Object.keys(made).length + 1;
      if (this.#repeated <= MOST_REPEATED) return;
      const message = `${printable(this.#path)}: its aliases stand for more than ${MOST_REPEATED} values`;
      throw new ExactFsError('EXACTFS_LIMIT', message, { path: this.#path });
    });
  }

  #objectOf(pairs: readonly Pair[], path: KeyPath): PlainObject {
    const object: PlainObject = {};
    const names = new Set<string>();
    const merged: PlainObject[] = [];
    for (const { key, value } of pairs) {
      const name = this.#nameOf(key);
      const member = this.valueOf(value, [...path, name]);
      if (name === '<<' && this.#text[key?.range[0] ?? 0] === '<' && [member].flat().every(isPlain)) {
        merged.push(...([member].flat() as PlainObject[]));
        continue;
      }
      if (names.size === names.add(name).size) throw this.#fault(key, 'this key is there twice');
      put(object, name, member);
    }
    for (const [name, member] of merged.flatMap(Object.entries)) {
      if (Object.hasOwn(object, name)) continue;
      put(object, name, member);
      this.aliases.push([...path, name]);
    }
    return object;
  }

  /** For anything but a block. */
  spanOf(node: Yaml.ParsedNode): ValueSpan {
    const { isCollection, isPair } = load();
    const span = { start: node.range[0], end: node.range[1] };
    if (!isCollection(node)) return span;
    const parts = node.items.map((item) => {
      const { key, value } = isPair(item) ? (item as Pair) : { key: undefined, value: item };
      if (key === null || !value || value.range[0] === value.range[1]) return undefined;
      return { key: key && { name: this.#nameOf(key), end: key.range[1] }, value: this.spanOf(value) };
    });
    // One with a key that lacks its value, as in `{ a, b }`, can only be replaced whole.
    if (!parts.every((part) => part !== undefined)) return span;
    if (node.srcToken) return bracketed(this.#text, span, parts);
    return { ...span, lacksBrackets: true, members: parts.map((part) => ({ ...part, start: span.start })) };
  }

  /** Lists the statements of a block, and gives whether `node` is one. */
  addBlock(node: Node, path: KeyPath, outer?: number): boolean {
    const token = node?.srcToken;
    if (token?.type !== 'block-map' && token?.type !== 'block-seq') return false;
    const dashes = token.items.filter(({ start }) => start.some(({ type }) => type === 'seq-item-ind'));
    for (const [index, item] of (node as Yaml.YAMLSeq<Pair | Node>).items.entries()) {
      const pair = token.type === 'block-map' ? (item as Pair) : undefined;
      const source = pair ? pair.srcToken : dashes[index];
      const tokens = [source?.start ?? [], source?.key ?? [], source?.sep ?? []]
        .flat()
        .filter(({ type }) => !/space|newline|comment/.test(type));
      const start = tokens[0]?.offset ?? 0;
      const column = indentAt(this.#text, start).length;
      if (outer !== undefined) this.#steps[pair ? 'key' : 'dash'] ??= column - outer;
      this.#add(
        [...path, pair ? this.#nameOf(pair.key) : index],
        tokens as YamlToken[],
        pair ? pair.value : (item as Node),
        pair && column,
      );
    }
    return true;
  }

  #add(path: KeyPath, tokens: readonly YamlToken[], node: Node, column: number | undefined): void {
    const text = this.#text;
    const start = tokens[0]?.offset ?? 0;
    const mark = tokens.find(({ type }) => type === 'map-value-ind' || type === 'seq-item-ind') ?? tokens.at(-1);
    const endOf = (token: YamlToken | undefined): number => (token?.offset ?? 0) + (token?.source?.length ?? 0);
    const head = text.slice(start, endOf(mark)) + (node?.anchor ? ` &${node.anchor}` : '');
    const statement = { path, start, head, end: endOf(tokens.at(-1)) };
    const index = this.list.push({ ...statement, header: 'indented' }) - 1;
    if (this.addBlock(node, path, column)) return;
    if (!node || node.range[0] === node.range[1]) this.list[index] = statement;
    else if (node.srcToken?.type !== 'block-scalar')
      this.list[index] = { ...statement, end: node.range[1], value: this.spanOf(node) };
    else {
      const block = text.slice(...(node.range.slice(0, 2) as [number, number]));
      const [, keeps, comment] = /^.\d?(\+?)\S*([ \t]+#.*)?/.exec(block) ?? [];
      this.list[index] = { ...statement, comment, end: node.range[0] + (keeps ? block : block.trimEnd()).length };
    }
  }

  #valueText(statement: YamlStatement | undefined): string | undefined {
    return statement?.value && this.#text.slice(statement.value.start, statement.value.end);
  }

  printValue(value: unknown, { old, inBrackets }: Surroundings<YamlStatement>): string | undefined {
    if (hasMembers(value) || isBlockText(value)) return undefined;
    return isSameKind(value, value)
      ? inBrackets(value)
      : printLeaf(value, this.#valueText(old), this.#quote ?? '"', false);
  }

  print(path: KeyPath, value: unknown, place: Surroundings<YamlStatement>): { text: string } {
    const { old, siblings } = place;
    const model = old ?? siblings.at(-1);
    const indent = model ? indentAt(this.#text, model.start) : '';
    const key = path.at(-1) as string | number;
    const head = old?.head ?? this.#head(key);
    const like = this.#valueText(model) ?? '';
    // An item is written as the one before it is, and so is a list.
    const isFlat = Array.isArray(value) && !value.some(hasMembers);
    if (
      hasMembers(value) &&
      model?.value?.members?.length &&
      (isFlat ? like[0] === '[' : typeof key === 'number' && like[0] === '{')
    ) {
      return { text: `${indent}${head} ${place.inBrackets(value).replace(/\n/g, `\n${indent} `)}` };
    }
    const lines = this.#lines(head, value, indent, typeof key === 'number' ? like : undefined);
    return { text: lines.replace(/$/m, () => old?.comment ?? '') };
  }

  #head(key: string | number): string {
    return typeof key === 'number' ? '-' : `${printLeaf(key, undefined, this.#quote ?? '"', false)}:`;
  }

  #lines(head: string, value: unknown, indent: string, like?: string): string {
    const { key = 2, dash = key } = this.#steps;
    const inner = indent + ' '.repeat(head[0] === '-' && !head.includes(':') ? 2 : Array.isArray(value) ? dash : key);
    if (isBlockText(value)) {
      return `${indent}${head} ${value.endsWith('\n') ? '|' : '|-'}\n${value.replace(/\n$/, '').replace(/^(?=.)/gm, inner)}`;
    }
    if (!hasMembers(value)) {
      return `${indent}${head} ${isSameKind(value, value) ? JSON.stringify(value) : printLeaf(value, like, this.#quote ?? '"', false)}`;
    }
    const members = Object.entries(value).map(([name, member], index) =>
      this.#lines(this.#head(Array.isArray(value) ? index : name), member, inner),
    );
    return head === '-' ? `${indent}- ${members.join('\n').trimStart()}` : `${indent}${head}\n${members.join('\n')}`;
  }
}

function parse(text: string, path: string): Document {
  const options = { keepSourceTokens: true, intAsBigInt: true, resolveKnownTags: false, prettyErrors: false };
  // Its own search for equal keys takes quadratic time.
  const { contents, errors } = load().parseDocument(text, { ...options, uniqueKeys: false, logLevel: 'error' });
  for (const { code, message, pos } of errors) {
    if (code === 'RESOURCE_EXHAUSTION') throw tooDeep(path);
    const problem =
      code === 'MULTIPLE_DOCS' ? 'a second YAML document starts here; settings are one' : `not valid YAML: ${message}`;
    throw syntaxError(path, text, pos[0], problem);
  }
  const reader = new Reader(text, path);
  const isEmpty = !contents || contents.range[0] === contents.range[1];
  const value = isEmpty ? undefined : reader.valueOf(contents, []);
  const body = isEmpty || reader.addBlock(contents, []) ? reader : reader.spanOf(contents);
  return { text, value, body, notation: reader.notation, aliases: reader.aliases, mayHaveComments: text.includes('#') };
}

export const yaml: Format = { name: 'YAML', parse, holds: (leaf) => leaf === null || typeof leaf === 'number' };
