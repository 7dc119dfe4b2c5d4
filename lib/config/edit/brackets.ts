// Changing a value in brackets as a person would. What has not changed is copied, never printed again.
//
// jsonc-parser's own `modify` will not do, even for JSON: it edits the first of two equal keys, and drops or moves the
// comments beside a member that it adds or removes.
import { isIdentical, isSameKind } from '../values.js';
import { lastIndent, print, type Style, styleOf } from './bracket-style.js';
import type { Document, Member, Span, ValueSpan } from './document.js';
import { type Match, matchMembers, type Origins } from './match-members.js';
import { Rearrangement, withoutLastLine } from './rearrangement.js';

export class BracketEditor {
  /** The new text of each value that was more than copied in part, with what it is to hold. */
  readonly parts: [text: string, value: unknown][] = [];
  readonly #document: Document;
  readonly #origins: Origins;
  #knownStyle: Style | undefined;

  constructor(document: Document, origins: Origins) {
    this.#document = document;
    this.#origins = origins;
  }

  /** Found only when it is needed, since most changes replace one plain value. */
  get #style(): Style {
    this.#knownStyle ??= styleOf(this.#document);
    return this.#knownStyle;
  }

  /** `indent` is that of the line on which the value starts. Without it, the value stays on that line. */
  print(value: unknown, indent: string | undefined, like?: string): string {
    if (typeof value !== 'object' || value === null) return this.#document.notation.printLeaf(value, like);
    return print(value, this.#style, indent, like);
  }

  /** The new text of `span`, whose line has `indent`. With `isInline`, what is printed anew takes no more lines. */
  edit(span: ValueSpan, old: unknown, value: unknown, indent: string, isInline: boolean): string {
    const { text } = this.#document;
    const members = isSameKind(old, value) ? span.members : undefined;
    if (!members)
      return this.#note(this.print(value, isInline ? undefined : indent, text.slice(span.start, span.end)), value);
    if (members.length === 0) return this.#note(this.#fill(span, value, indent, isInline), value);

    const keys = (): string[] => members.map(({ key }) => key?.name as string);
    const matches = matchMembers(keys, span.flatten?.(old) ?? old, span.flatten?.(value) ?? value, this.#origins);
    const textOf = (match: Match): string => {
      const index = match.was as number;
      const member = members[index] as Member;
      if (isIdentical(match.old, match.value)) return text.slice(member.start, member.value.end);
      const own = lastIndent(text.slice(members[index - 1]?.value.end ?? span.start, member.start));
      const edited = this.edit(member.value, match.old, match.value, own ?? indent, own === undefined);
      return text.slice(member.start, member.value.start) + edited;
    };
    if (matches.length !== members.length || matches.some(({ was }, index) => was !== index)) {
      if (span.lacksBrackets) return this.print(value, undefined);
      const inside = new Rearrangement(text, this.#style, span, members, indent).inside(matches, textOf);
      return this.#note(text[span.start] + inside + text[span.end - 1], value);
    }
    let [made, copied] = ['', span.start];
    for (const match of matches) {
      if (match.old === match.value && match.old !== 0) continue;
      const member = members[match.was as number] as Member;
      made += text.slice(copied, member.start) + textOf(match);
      copied = member.value.end;
    }
    return made + text.slice(copied, span.end);
  }

  #note(text: string, value: unknown): string {
    this.parts.push([text, value]);
    return text;
  }

  /** The first members of an empty object or array go ahead of any comments on the lines in it, which are not theirs. */
  #fill(span: Span, value: unknown, indent: string, isInline: boolean): string {
    const { text, notation } = this.#document;
    const gap = text.slice(span.start + 1, span.end - 1);
    const lineEnd = gap.replace(notation.comment, (comment) => '#'.repeat(comment.length)).search(/[\r\n]/);
    if (lineEnd < 0) {
      const printed = print(value, this.#style, isInline ? undefined : indent);
      return printed[0] + gap.trimEnd() + printed.slice(1);
    }
    const printed = print(value, { ...this.#style, hasFlatArrays: false }, indent);
    return (
      printed[0] +
      gap.slice(0, lineEnd) +
      withoutLastLine(printed.slice(1, -1)) +
      text.slice(span.start + 1 + lineEnd, span.end)
    );
  }
}
