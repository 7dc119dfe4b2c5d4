// What a format tells the editor: where each value stands in the text, and how to print one.
//
// Settings are laid out in two ways. *Brackets* hold members with commas between them: JSON, YAML's flow style, TOML's
// arrays and inline tables. *Statements* take whole lines: `key: value`, `- item`, `key = value` or `[section]`.
import type { KeyPath } from '../values.js';

export interface Span {
  readonly start: number;
  readonly end: number;
}

/** The text of one value. */
export interface ValueSpan extends Span {
  /** Those of an object or an array in brackets. */
  readonly members?: readonly Member[];
  /** Set for the object of one key in YAML's `[key: value]`. */
  readonly lacksBrackets?: boolean;
  /** For TOML's `{ a.b = 1 }`: gives a value of this place with one key for each member. */
  flatten?(value: unknown): unknown;
}

/** An item, or a key with its value, in brackets. */
export interface Member {
  readonly key?: { readonly name: string; readonly end: number };
  readonly start: number;
  readonly value: ValueSpan;
  /** Where the comma after it is. */
  readonly comma?: number;
}

/** It starts at its key, and ends ahead of any comment beside it. */
export interface Statement extends Span {
  /** The keys that lead from the top to its value. */
  readonly path: KeyPath;
  /** Left out for a header, and for a value that can only be changed by printing the statement again. */
  readonly value?: ValueSpan;
  /** Set if the value is made of the statements that follow: those indented under it, or those up to the next section. */
  readonly header?: 'indented' | 'section';
  /** It stays even if its section goes, as `%include` does. */
  readonly isFixed?: boolean;
}

/** How a format writes values within a line. */
export interface Notation {
  /** Finds any comment. It has the flag `g`. */
  readonly comment: RegExp;
  /** Between a key and its value, unless the file shows another way. */
  readonly colon: string;
  readonly hasOneLineObjects?: boolean;
  readonly hasFlatArrays?: boolean;
  /** `like` is the text of the key or value whose quotes, or kind of number or date, the new one should have. */
  printKey(name: string, like?: string): string;
  printLeaf(value: unknown, like?: string): string;
}

/** Where a new statement is to stand. */
export interface Surroundings<Own extends Statement = Statement> {
  /** The one that it replaces. */
  readonly old?: Own;
  /** The first statement of each member that its object or array had, and the header of those. */
  readonly siblings: readonly Own[];
  readonly header?: Own;
  /** Prints a value in brackets, in the file's style. */
  inBrackets(value: unknown): string;
}

/** Whole lines, with `\n` between them and none at the end. */
export interface Printed {
  readonly text: string;
  readonly isSection?: boolean;
}

/** A text of statements. */
export interface Statements<Own extends Statement = Statement> {
  readonly list: readonly Own[];
  /** The text to put in the place of a statement's value, or `undefined` if the whole statement must be printed. */
  printValue?(value: unknown, place: Surroundings<Own>): string | undefined;
  print(path: KeyPath, value: unknown, place: Surroundings<Own>): Printed;
}

/** A parsed text. It is either one value, as in JSON, or statements. */
export interface Document {
  readonly text: string;
  /** `undefined` if the text has only comments. */
  readonly value: unknown;
  readonly notation: Notation;
  readonly body: ValueSpan | Statements;
  /** False if the text is known to have no comment. */
  readonly mayHaveComments: boolean;
  /** The values that repeat another, as YAML's aliases do. */
  readonly aliases?: readonly KeyPath[];
}

/** The line end that most lines have. */
export function lineEndOf(text: string): string {
  if (!text.includes('\r')) return '\n';
  const counts: Record<string, number> = { '\n': 0, '\r\n': 0, '\r': 0 };
  for (const [end] of text.matchAll(/\r\n?|\n/g)) counts[end] = (counts[end] ?? 0) + 1;
  return Object.keys(counts).reduce((best, end) => ((counts[end] ?? 0) > (counts[best] ?? 0) ? end : best));
}

export function lineStart(text: string, offset: number): number {
  let start = offset;
  while (start > 0 && text[start - 1] !== '\n' && text[start - 1] !== '\r') start--;
  return start;
}

/** The space that brings another line to the column of `offset`. */
export function indentAt(text: string, offset: number): string {
  return text.slice(lineStart(text, offset), offset).replace(/[^\t]/g, ' ');
}

export function spansLines(text: string, { start, end }: Span): boolean {
  return /[\r\n]/.test(text.slice(start, end));
}

/** The offset of the first thing from `offset` on that is neither space nor a `#` comment. */
export function skipGap(text: string, offset: number): number {
  const gap = /(?:\s+|#[^\r\n]*)*/y;
  gap.lastIndex = offset;
  gap.test(text);
  return gap.lastIndex;
}

/** Completes members whose parser does not tell where they start, or where their commas are. */
export function bracketed(text: string, span: Span, parts: readonly Pick<Member, 'key' | 'value'>[]): ValueSpan {
  let from = span.start;
  const members = parts.map((part) => {
    const start = skipGap(text, from + 1);
    from = skipGap(text, part.value.end);
    return { ...part, start, comma: text[from] === ',' ? from : undefined };
  });
  return { ...span, members };
}
