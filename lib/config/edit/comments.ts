// The comments of a key, looked up by its path: for a key that moves to another name or another object.
import { isPlain, isSame, isSameKind, type KeyPath, own } from '../values.js';
import { type Document, indentAt, lineEndOf, lineStart, type Span, spansLines, type ValueSpan } from './document.js';
import { cut, startsWith } from './slots.js';

interface CommentPlace extends Span {
  readonly path: KeyPath;
  /** The lines above it, with their line ends. */
  readonly above: string;
}

/** Every key and item that begins a line. */
function placesIn({ text, body, notation }: Document): CommentPlace[] {
  const places: CommentPlace[] = [];
  function addMembers({ start, members = [] }: ValueSpan, outer: KeyPath): void {
    for (const [index, member] of members.entries()) {
      const path = [...outer, member.key?.name ?? index];
      const gap = text.slice(members[index - 1]?.value.end ?? start, member.start);
      const masked = gap.replace(notation.comment, (comment) => '#'.repeat(comment.length));
      const at = masked.search(/\n([ \t]*#[# \t]*\r?\n)*[ \t]*$/);
      const end = member.comma === member.value.end ? member.comma + 1 : member.value.end;
      if (at >= 0) places.push({ path, start: member.start, end, above: gap.slice(at + 1, gap.lastIndexOf('\n') + 1) });
      addMembers(member.value, path);
    }
  }
  if (!('list' in body)) addMembers(body, []);
  else {
    for (const { statement, own: piece } of cut(`${text}\n`, body.list).slots) {
      if (statement && piece.text.endsWith('\n')) places.push({ ...statement, above: piece.above });
      if (statement?.value) addMembers(statement.value, statement.path);
    }
  }
  return places;
}

/** The comment that ends the line of `place`, with the space before it. */
function beside({ text }: Document, { end }: Span): string {
  return /^[ \t]*(\/\/|[#;]|\/\*.*\*\/[ \t]*$).*/m.exec(text.slice(end, text.indexOf('\n', end) >>> 0))?.[0] ?? '';
}

/** Whether the object at `keys` has any comment above it, in it, or right below it. */
export function hasComments(document: Document, keys: KeyPath): boolean {
  const { text, notation, mayHaveComments } = document;
  const inside = mayHaveComments ? placesIn(document).filter(({ path }) => startsWith(path, keys)) : undefined;
  if (!inside?.length) return mayHaveComments;
  return inside.some(({ start, end, above }) => {
    const [rest = ''] = /^.*(\r?\n[ \t]*[#;])?/.exec(text.slice(end)) ?? [];
    return above !== '' || (text.slice(start, end) + rest).search(notation.comment) >= 0;
  });
}

/** The keys that `from` has and `to` lacks, outermost first, with their values. */
function keysLost(from: unknown, to: unknown, outer: KeyPath = []): [KeyPath, unknown][] {
  return Object.entries(isPlain(from) ? from : {}).flatMap(([key, value]) => {
    const [path, other] = [[...outer, key], own(to, key)];
    const inner = keysLost(value, other, path);
    return other === undefined ? [[path, value] as [KeyPath, unknown], ...inner] : inner;
  });
}

/**
 * The text of `now`, in which each key that has moved since `before` has its comments again. A key has moved if one
 * other has come with its value. Unless that value is an object or `isRenaming` is set, it must have the same name.
 */
export function withMovedComments(before: Document, now: Document, isRenaming: boolean): string {
  const added = keysLost(now.value, before.value);
  const moves: [from: KeyPath, to: KeyPath][] = [];
  for (const [from, value] of added.length > 0 ? keysLost(before.value, now.value) : []) {
    const equal = added.filter(([, other]) => isSame(other, value)).map(([path]) => path);
    const named = equal.filter((path) => path.at(-1) === from.at(-1));
    const [to, other] = named.length > 0 || !(isRenaming || isSameKind(value, value)) ? named : equal;
    if (to && !other) moves.push([from, to]);
  }
  if (moves.length === 0) return now.text;

  const { text } = now;
  const targets = new Map(placesIn(now).map((place) => [JSON.stringify(place.path), place]));
  const insertions: [offset: number, text: string][] = [];
  for (const source of placesIn(before)) {
    const [from, to] = moves.find(([path]) => startsWith(source.path, path)) ?? [];
    const id = from && to ? JSON.stringify([...to, ...source.path.slice(from.length)]) : '';
    const target = targets.get(id);
    if (!target || target.above || beside(now, target)) continue;
    targets.delete(id);
    const [start, indent, comment] = [
      lineStart(text, target.start),
      indentAt(text, target.start),
      beside(before, source),
    ];
    insertions.push([start, source.above.replace(/^[ \t]*(?=\S)/gm, indent)]);
    // The comment stays beside a key that has one line to itself. Elsewhere it might become a part of the value.
    if (!spansLines(text, target) && /^[\r\n]?$/.test(text.charAt(target.end))) insertions.push([target.end, comment]);
    else if (comment) insertions.push([start, indent + comment.trim() + lineEndOf(text)]);
  }
  insertions.reverse().sort(([a], [b]) => b - a);
  return insertions.reduce((made, [offset, more]) => made.slice(0, offset) + more + made.slice(offset), text);
}
