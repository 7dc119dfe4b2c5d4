// A text of statements, cut into slots whose contents can be replaced, moved and added to, and then joined again.
import type { KeyPath } from '../values.js';
import { indentAt, lineStart, type Statement } from './document.js';

/** Whole lines. The blank ones belong to the place, and stay when a piece moves. */
export interface LineBlock {
  blank: string;
  /** The comments right above a statement, which belong to it. */
  above: string;
  text: string;
  readonly kind: 'key' | 'section' | 'comment';
}

/** The place of one statement, or of comments that stand apart. Those have the path of what they are inside of. */
export interface StatementSlot {
  readonly index: number;
  readonly path: KeyPath;
  readonly statement?: Statement;
  /** Its piece, as it was read. */
  readonly own: LineBlock;
  pieces: LineBlock[];
}

const LINE = /[^\n]*\n/g;
const COMMENT = /^[ \t]*[#;]/;
/** At the top of a file, these are about the file and not about its first key. */
const ABOUT_FILE = /^#!|^#:schema|\$schema=|-\*-|\bvim?:|copyright|\bSPDX-|licensed under|do not edit/i;

const isBlank = (line: string): boolean => line.trim() === '';
const depthOf = (line: string): number => line.search(/[^ \t]/);

export function startsWith(path: KeyPath, prefix: KeyPath): boolean {
  return prefix.every((key, index) => key === path[index]);
}

/** Where the line that a statement ends on is over. */
export function endOfLine(text: string, { end }: Statement): number {
  return text.indexOf('\n', end - 1) + 1;
}

/** `text` ends with a line end. Also gives the blank lines at its end. */
export function cut(text: string, statements: readonly Statement[]): { slots: StatementSlot[]; rest: string } {
  const slots: StatementSlot[] = [];
  let [blank, position] = ['', 0];
  let headers: Statement[] = [];
  function add(path: KeyPath, piece: Omit<LineBlock, 'blank'>, statement?: Statement): void {
    const own = { ...piece, blank };
    slots.push({ index: slots.length, path, statement, own, pieces: [own] });
    blank = '';
  }
  /** A comment is inside of what goes on after it, of what it is indented under, and of a section that it touches. */
  function addLoose(line: string, next: Statement | undefined): void {
    const previous = slots.at(-1)?.path ?? [];
    const shared = previous.findIndex((key, index) => key !== next?.path[index]);
    const isInside = ({ header, start, path }: Statement): boolean =>
      startsWith(previous, path) && (header === 'section' ? !blank : depthOf(line) > indentAt(text, start).length);
    const depth = Math.max(shared < 0 ? previous.length : shared, headers.findLast(isInside)?.path.length ?? 0);
    add(previous.slice(0, depth), { above: '', text: line, kind: 'comment' });
  }

  for (let index = 0; index <= statements.length; index++) {
    const [statement, next] = [statements[index], statements[index + 1]];
    const start = statement ? Math.max(lineStart(text, statement.start), position) : text.length;
    const lines = text.slice(position, start).match(LINE) ?? [];
    const indent = statement ? indentAt(text, statement.start) : '';
    const isAbove = (line: string): boolean => COMMENT.test(line) && depthOf(line) <= indent.length;
    let apart = statement ? lines.findLastIndex((line) => !isAbove(line)) + 1 : lines.length;
    if (index === 0 && apart === 0) {
      const last = lines.findLastIndex((line) => ABOUT_FILE.test(line));
      apart = /copyright|licensed/i.test(lines[last] ?? '') ? lines.length : last + 1;
    }
    for (const line of lines.slice(0, apart)) {
      if (isBlank(line)) blank += line;
      else addLoose(line, statement);
    }
    if (!statement) break;
    // In YAML's `- key: value`, two statements share a line. The second gets the indentation that it would have alone.
    position = Math.min(endOfLine(text, statement), next?.start ?? text.length);
    const own = indent + text.slice(statement.start, position);
    const kind = statement.header === 'section' ? 'section' : 'key';
    add(statement.path, { above: lines.slice(apart).join(''), text: own, kind }, statement);
    headers = [
      ...headers.filter(({ path }) => startsWith(statement.path, path)),
      ...(statement.header ? [statement] : []),
    ];
  }
  return { slots, rest: blank };
}

export function join(slots: readonly StatementSlot[]): string {
  let [text, isMidLine] = ['', false];
  for (const { pieces } of slots) {
    for (const piece of pieces) {
      const lines = piece.blank + piece.above + piece.text;
      text += isMidLine ? lines.trimStart() : lines;
      isMidLine = !piece.text.endsWith('\n');
    }
  }
  return text;
}
