// How a file lays out its brackets, and new values written in the same way.
import { isPlain } from '../values.js';
import { type Document, lineEndOf, type Member, type Notation, spansLines, type ValueSpan } from './document.js';

export interface Style {
  readonly notation: Notation;
  readonly lineEnd: string;
  /** One level of indentation. */
  readonly indent: string;
  /** Between a key and its value. */
  readonly colon: string;
  /** On one line: after a comma, and inside braces. */
  readonly space: string;
  readonly padding: string;
  /** Whether a last member that has a line of its own gets a comma. */
  readonly hasTrailingCommas: boolean;
  /** Whether an array of plain values goes on one line. */
  readonly hasFlatArrays: boolean;
}

/** So many objects and arrays show a file's style, however large it is. */
const MOST_INSPECTED = 1000;

/** The indentation of the last line of `text`, or `undefined` if it has only one. */
export function lastIndent(text: string): string | undefined {
  const start = Math.max(text.lastIndexOf('\n'), text.lastIndexOf('\r')) + 1;
  return start === 0 ? undefined : /^[ \t]*/.exec(text.slice(start))?.[0];
}

export function styleOf({ text, notation, body }: Document): Style {
  const found: { -readonly [Key in keyof Style]?: Style[Key] } = {};
  let inspected = 0;
  function inspect(span: ValueSpan, outer: string): void {
    const { members = [] } = span;
    const [first, second] = members;
    if (!first || span.lacksBrackets) return;
    inspected++;
    const opening = text.slice(span.start + 1, first.start);
    const inner = lastIndent(opening);
    if (inner !== undefined) {
      if (inner.startsWith(outer)) found.indent ??= inner.slice(outer.length);
      found.hasTrailingCommas ??= (members.at(-1) as Member).comma !== undefined;
    } else {
      if (first.key && found.padding === undefined && !spansLines(text, span)) found.padding = opening && ' ';
      if (second) found.space ??= text[second.start - 1] === ',' ? '' : ' ';
    }
    if (first.key) {
      const [, before, sign, after] = /^(\s?)\s*([:=])(\s?)/.exec(text.slice(first.key.end, first.value.start)) ?? [];
      if (after !== undefined) found.colon ??= `${before === ' ' ? ' ' : ''}${sign}${after && ' '}`;
    } else if (!first.value.members) found.hasFlatArrays ??= inner === undefined;
    for (const member of members) if (inspected < MOST_INSPECTED) inspect(member.value, inner ?? outer);
  }
  if ('list' in body) for (const { value } of body.list) value && inspect(value, '');
  else inspect(body, lastIndent(`\n${text.slice(0, body.start)}`) ?? '');
  const space = found.space ?? (found.colon === ':' ? '' : ' ');
  const { colon, hasFlatArrays = false } = notation;
  const usual = { indent: '  ', colon, space, padding: space, hasTrailingCommas: false, hasFlatArrays };
  return { ...usual, ...found, notation, lineEnd: lineEndOf(text) };
}

export function printKey(key: string | undefined, style: Style, like?: string): string {
  if (key === undefined) return '';
  const name = style.notation.printKey(key, like);
  // In YAML, only a key in quotes can do without a space after its colon.
  return name + style.colon + (style.colon.endsWith(':') && !name.endsWith('"') ? ' ' : '');
}

/** `indent` is that of the line on which the value starts. Without it, the value stays on that line. */
export function print(value: unknown, style: Style, indent: string | undefined, like?: string): string {
  const isArray = Array.isArray(value);
  if (!isArray && !isPlain(value)) return style.notation.printLeaf(value, like);
  const isFlat = isArray
    ? style.hasFlatArrays && value.every((item) => !isPlain(item) && !Array.isArray(item))
    : style.notation.hasOneLineObjects;
  const inner = indent === undefined || isFlat ? undefined : indent + style.indent;
  const members = Object.entries(value).map(
    ([key, item]) => (isArray ? '' : printKey(key, style)) + print(item, style, inner),
  );
  let inside = '';
  if (members.length > 0 && inner === undefined) {
    const padding = isArray ? '' : style.padding;
    inside = padding + members.join(`,${style.space}`) + padding;
  } else if (members.length > 0) {
    const lines = members.map((member) => style.lineEnd + inner + member).join(',');
    inside = lines + (style.hasTrailingCommas ? ',' : '') + style.lineEnd + indent;
  }
  return isArray ? `[${inside}]` : `{${inside}}`;
}
