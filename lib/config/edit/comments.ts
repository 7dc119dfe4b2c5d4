// The comments of a key, looked up by its path: for a key that moves to another name or another object.
import { changesBetween, isPlain, isSame, isSameKind, type KeyPath, valueAt } from '../values.js';
import { type Document, indentAt, lineEndOf, lineStart, type Span, type ValueSpan } from './document.js';
import { cut, startsWith } from './slots.js';

interface Place extends Span {
  readonly path: KeyPath;
  /** The lines above it, with their line ends. */
  readonly above: string;
}

/** Every key and item that begins a line. */
function placesIn({ text, body, notation }: Document): Place[] {
  const places: Place[] = [];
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
    for (const { statement, own } of cut(`${text}\n`, body.list).slots) {
      if (statement && own.text.endsWith('\n')) places.push({ ...statement, above: own.above });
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

/** The paths of `value` at `path`, and of the keys in it. */
function pathsIn(value: unknown, path: KeyPath): KeyPath[] {
  const keys = isPlain(value) ? Object.keys(value) : [];
  return [path, ...keys.flatMap((key) => pathsIn(valueAt(value, [key]), [...path, key]))];
}

/**
 * The text of `now`, in which each key that has moved since `before` has its comments again. A key has moved if one
 * other has come with its value. Unless that value is an object or `isRenaming` is set, it must have the same name.
 */
export function withMovedComments(before: Document, now: Document, isRenaming: boolean): string {
  const changes = changesBetween(before.value, now.value).filter(({ path }) =>
    path.every((key) => typeof key === 'string'),
  );
  const gone = changes
    .flatMap(({ path }) => pathsIn(valueAt(before.value, path), path))
    .filter((path) => valueAt(now.value, path) === undefined);
  const added = changes
    .flatMap(({ path, value }) => (value === undefined ? [] : pathsIn(value, path)))
    .filter((path) => valueAt(before.value, path) === undefined);
  if (gone.length === 0 || added.length === 0) return now.text;

  const places = new Map(placesIn(now).map((place) => [JSON.stringify(place.path), place]));
  const insertions: [offset: number, text: string][] = [];
  const moves = new Map<KeyPath, KeyPath>();
  const old = placesIn(before).filter((place) => place.above || beside(before, place));
  for (const from of gone) {
    const value = valueAt(before.value, from);
    if (!old.some(({ path }) => startsWith(path, from)) || [...moves.keys()].some((path) => startsWith(from, path)))
      continue;
    const equal = added.filter((path) => isSame(valueAt(now.value, path), value));
    const named = equal.filter((path) => path.at(-1) === from.at(-1));
    const [to, other] = named.length > 0 || !(isRenaming || isSameKind(value, value)) ? named : equal;
    if (!to || other) continue;
    moves.set(from, to);
    for (const source of old.filter(({ path }) => startsWith(path, from))) {
      const id = JSON.stringify([...to, ...source.path.slice(from.length)]);
      const target = places.get(id);
      if (!target || target.above || beside(now, target)) continue;
      places.delete(id);
      const above = source.above.replace(/^[ \t]*(?=\S)/gm, indentAt(now.text, target.start));
      const comment = beside(before, source);
      const start = lineStart(now.text, target.start);
      // A comment goes beside only what ends its line, and only where the old one shows that this is allowed.
      insertions.push([start, above]);
      if (
        /^(\r?\n|$)/.test(now.text.slice(target.end, target.end + 2)) &&
        !now.text.slice(start, target.end).match(/\|-?\r?\n/)
      ) {
        insertions.push([target.end, comment]);
      } else if (comment)
        insertions.push([start, indentAt(now.text, target.start) + comment.trim() + lineEndOf(now.text)]);
    }
  }
  insertions.reverse().sort(([a], [b]) => b - a);
  return insertions.reduce((text, [offset, more]) => text.slice(0, offset) + more + text.slice(offset), now.text);
}
