// Adding, removing and moving members in brackets, with the commas, the space and the comments that go with them.
import { lastIndent, print, printKey, type Style } from './bracket-style.js';
import { type Member, type Span, spansLines } from './document.js';
import type { Match } from './match-members.js';

const STARTS_LINE = /^[\r\n]/;

/** The space and comments between two members, or between a member and a bracket, after any comma. */
interface Gap {
  /** The rest of the line of what comes before, to which it belongs. */
  readonly beside: string;
  /** Up to the last blank line. It belongs to neither member, and stays where it is. */
  readonly loose: string;
  /** What leads up to the next member, to which it belongs. */
  readonly above: string;
}

/** Without the indentation and the line end at its end. Space at the end of the line before stays. */
export function withoutLastLine(gap: string): string {
  const content = gap.trimEnd();
  const space = gap.slice(content.length);
  return content + space.slice(0, Math.max(space.search(/(\r\n?|\n)[ \t]*$/), 0));
}

/** The line end and the indentation alone. */
function withoutComments(above: string): string {
  return (/^(\r\n?|\n)/.exec(above)?.[0] ?? '') + lastIndent(above);
}

/** One object or array whose members are being changed. `indent` is that of the line on which it starts. */
export class Rearrangement {
  readonly #text: string;
  readonly #style: Style;
  readonly #span: Span;
  readonly #members: readonly Member[];
  readonly #indent: string;

  constructor(text: string, style: Style, span: Span, members: readonly Member[], indent: string) {
    this.#text = text;
    this.#style = style;
    this.#span = span;
    this.#members = members;
    this.#indent = indent;
  }

  /** The text between the brackets. `textOf` gives that of an old member, from its key to the end of its value. */
  inside(matches: readonly Match[], textOf: (match: Match) => string): string {
    const count = this.#members.length;
    const isKept = new Uint8Array(count);
    for (const { was } of matches) if (was !== undefined) isKept[was] = 1;
    let text = '';
    // The kept members fill the old places in turn. A new one stands as the old one before it does.
    let [place, model] = [-1, 0];
    for (let index = 0; index <= matches.length; index++) {
      const [previous, match] = [matches[index - 1], matches[index]];
      const [from, to] = [previous ? previous.was : -1, match ? match.was : count];
      const lastPlace = place;
      if (to !== undefined) for (place++; isKept[place] === 0; ) place++;
      if (from === lastPlace && to === place && to === from + 1) text += this.#between(to);
      else {
        const lead = to === undefined ? this.#separator(model) : this.#lead(lastPlace + 1, place, to);
        text += this.#joint(from, lead, index === 0, to);
      }
      model = match?.was ?? model;
      if (match) text += match.was === undefined ? this.#print(match, model) : textOf(match);
    }
    return text.trim() === '' ? '' : text;
  }

  /** The old text from the value before member `index` up to that member. */
  #between(index: number): string {
    const start = this.#members[index - 1]?.value.end ?? this.#span.start + 1;
    return this.#text.slice(start, this.#members[index]?.start ?? this.#span.end - 1);
  }

  /** What stands between a member's value and its comma. */
  #beforeComma(index: number | undefined): string | undefined {
    const member = this.#members[index ?? -1];
    return member?.comma === undefined ? undefined : this.#text.slice(member.value.end, member.comma);
  }

  /** The gap ahead of member `index`, or of the closing bracket. */
  #gap(index: number): Gap {
    const gap = this.#between(index).slice((this.#beforeComma(index - 1)?.length ?? -1) + 1);
    const masked = gap.replace(this.#style.notation.comment, (comment) => '#'.repeat(comment.length));
    const isClosing = index === this.#members.length;
    let lineEnd = masked.search(/[\r\n]/);
    if (lineEnd < 0) lineEnd = isClosing ? gap.trimEnd().length : index === 0 ? masked.search(/[^ \t]|$/) : 0;
    const [blank = ''] = /^.*(\n|\r(?!\n))[ \t]*(?=[\r\n])/s.exec(masked) ?? [];
    const above = Math.max(blank.length, lineEnd);
    return { beside: gap.slice(0, lineEnd), loose: gap.slice(lineEnd, above), above: gap.slice(above) };
  }

  /** What goes ahead of member `was` at `place`. The members from `first` up to that place have been removed. */
  #lead(first: number, place: number, was: number): string {
    const isClosing = place === this.#members.length;
    let { above } = this.#gap(was);
    let [loose, lineHead] = ['', ''];
    for (let index = first; index <= place; index++) {
      const gap = this.#gap(index);
      // Blank lines that come together count once, and none is left against a bracket.
      if (loose.trim() !== '') loose += gap.loose.trim() && gap.loose.replace(/^(\r\n?|\n)/, '');
      else if (gap.loose.trim() !== '' || (first === 0 ? index === 0 : isClosing || gap.loose)) loose = gap.loose;
      if (index < place && STARTS_LINE.test(gap.above)) lineHead = gap.above;
    }
    // A member that shared a line with removed ones moves up to the head of that line.
    if (lineHead && !isClosing && !STARTS_LINE.test(above)) above = withoutComments(lineHead) + above.trimStart();
    return loose && !STARTS_LINE.test(above)
      ? loose + this.#style.lineEnd + this.#indent + above.trimStart()
      : loose + above;
  }

  #ownIndent(index: number): string | undefined {
    return lastIndent(this.#gap(index).above);
  }

  /** The indentation of the commas, in a file that puts them first on a line. */
  #commaIndent(): string | undefined {
    return lastIndent(this.#beforeComma(0) ?? '');
  }

  #separator(model: number): string {
    const indent = this.#ownIndent(model);
    return indent === undefined ? this.#style.space : this.#style.lineEnd + indent;
  }

  /** The text between two members that were not neighbours. `from` and `to` are `undefined` for new ones. */
  #joint(from: number | undefined, given: string, isFirst: boolean, to: number | undefined): string {
    const count = this.#members.length;
    const beside = from === undefined ? '' : this.#gap(from + 1).beside;
    // On one line, the first member has the bracket's padding before it, and the others a space.
    let lead = isFirst && to !== count ? given.replace(/^[ \t]+/, '') : given;
    if (!isFirst && to === 0 && !STARTS_LINE.test(lead)) lead = this.#style.space + lead;
    const indent = to === count ? this.#indent : this.#indent + this.#style.indent;
    if (isFirst) return this.#join(beside, lead, indent);

    const beforeComma = this.#beforeComma(from);
    const commaIndent = this.#commaIndent();
    if (to === count && this.#beforeComma(count - 1) === undefined) {
      return this.#join(this.#join(withoutLastLine(beforeComma ?? ''), beside, indent), lead, indent);
    }
    if (beforeComma === undefined && commaIndent !== undefined) {
      return `${beside}${this.#style.lineEnd}${commaIndent},${lead}`;
    }
    // After the comma, a comment within a line would be taken for the next member's.
    if (!STARTS_LINE.test(lead) && !this.#endsInLineComment(beside) && to !== count) {
      return `${beforeComma ?? ''}${beside.trimEnd()},${lead}`;
    }
    return `${beforeComma ?? ''},${this.#join(beside, lead, indent)}`;
  }

  #print({ key, value }: Match, model: number): string {
    const member = this.#members[model] as Member;
    const indent = this.#ownIndent(model) ?? (this.#commaIndent() === undefined ? undefined : this.#indent);
    const followsItem = key === undefined && member.value.members?.length;
    const isInline = followsItem ? !spansLines(this.#text, member.value) : indent === undefined;
    const like = this.#text.slice(member.start, member.key?.end ?? member.value.end);
    const printed = print(
      value,
      this.#style,
      isInline ? undefined : (indent ?? this.#indent),
      member.key ? undefined : like,
    );
    return printKey(key, this.#style, like) + printed;
  }

  #endsInLineComment(gap: string): boolean {
    const last = [...gap.matchAll(this.#style.notation.comment)].at(-1);
    return last !== undefined && !last[0].startsWith('/*') && last.index + last[0].length === gap.length;
  }

  /** Joins two runs of space and comments, so that nothing of the second, or after it, ends up in a comment. */
  #join(first: string, second: string, indent: string): string {
    if (STARTS_LINE.test(second) || !this.#endsInLineComment(first)) return first + second;
    return first + this.#style.lineEnd + indent + second.trimStart();
  }
}
