// Changing a text of statements as a person would. Lines are replaced, added, removed and moved with their comments.
//
// The statements of one object need not stand together: TOML and INI let a table go on further down. So an object is
// the list of slots whose paths begin with its own, and every change is one to the contents of those slots.
import { isIdentical, isPlain, isSameKind, type KeyPath } from '../values.js';
import type { BracketEditor } from './brackets.js';
import { indentAt, lineEndOf, type Statement, type Statements, type Surroundings } from './document.js';
import { matchMembers, type Origins } from './match-members.js';
import { cut, endOfLine, join, type LineBlock, type StatementSlot } from './slots.js';

/** The slots of one key or item. The first is that of a statement. */
type Group = readonly [StatementSlot & { readonly statement: Statement }, ...StatementSlot[]];

/** An object or an array. */
interface Table {
  readonly path: KeyPath;
  readonly slots: readonly StatementSlot[];
  readonly header: StatementSlot | undefined;
  readonly groups: readonly Group[];
  readonly place: Surroundings;
}

/** A member of the new value: an old one, or new lines. */
type NewMember = Group | LineBlock;

const isGroup = (entry: NewMember): entry is Group => Array.isArray(entry);
const kindOf = (entry: NewMember): LineBlock['kind'] => (isGroup(entry) ? entry[0].own.kind : entry.kind);

export class StatementEditor {
  readonly #text: string;
  readonly #lineEnd: string;
  readonly #format: Statements;
  readonly #brackets: BracketEditor;
  readonly #origins: Origins;
  /** What stands between the file's sections. */
  #sectionBlank = '';

  constructor(text: string, format: Statements, brackets: BracketEditor, origins: Origins) {
    this.#text = text;
    this.#lineEnd = lineEndOf(text);
    this.#format = format;
    this.#brackets = brackets;
    this.#origins = origins;
  }

  /** The text must end with a line end, unless it is empty. */
  edit(old: unknown, value: unknown): string {
    const { slots, rest } = cut(this.#text, this.#format.list);
    const nothing: LineBlock = { blank: '', above: '', text: '', kind: 'key' };
    if (slots.length === 0) slots.push({ index: 0, path: [], own: nothing, pieces: [] });
    const sections = slots.filter(({ own }) => own.kind === 'section').slice(1);
    if (2 * sections.filter(({ own }) => own.blank).length >= sections.length) this.#sectionBlank = this.#lineEnd;
    const table = this.#tableAt([], slots);
    this.#editTable(table, old ?? (Array.isArray(value) ? [] : {}), value);
    const emptyArray = Array.isArray(value) && value.length === 0 ? `[]${this.#lineEnd}` : '';
    return join(slots) + emptyArray + rest;
  }

  #tableAt(path: KeyPath, slots: readonly StatementSlot[]): Table {
    const byKey = new Map<unknown, StatementSlot[]>();
    for (const slot of slots) {
      const key = slot.path[path.length];
      if (key !== undefined && !byKey.get(key)?.push(slot)) byKey.set(key, [slot]);
    }
    const groups = [...byKey.values()] as unknown as Group[];
    const header = slots.findLast((slot) => slot.statement?.header && slot.path.length === path.length);
    const place: Surroundings = {
      header: header?.statement,
      siblings: groups.map(([first]) => first.statement),
      inBrackets: (value) => this.#brackets.print(value, ''),
    };
    return { path, slots, header, groups, place };
  }

  #editTable(table: Table, old: unknown, value: unknown): void {
    const { path, groups } = table;
    const keys = (): string[] => groups.map(([first]) => first.path[path.length] as string);
    const entries = matchMembers(keys, old, value, this.#origins).map((match, index): NewMember => {
      const group = groups[match.was ?? -1];
      if (!group) return this.#print([...path, match.key ?? index], match.value, table.place);
      return isIdentical(match.old, match.value) ? group : this.#editGroup(table, group, match.old, match.value);
    });
    const kept = new Set(entries);
    const removed = groups.filter((group) => !kept.has(group)).flat();
    const doomed = new Set(removed.flatMap((slot) => (slot.statement?.isFixed ? [] : slot.pieces)));
    // Plain keys come before sections, whatever their order in the value.
    for (const kind of ['key', 'section'] as const) {
      const isOfKind = (entry: NewMember): boolean => kindOf(entry) === kind;
      this.#arrange(table, groups.filter(isOfKind), entries.filter(isOfKind));
    }
    // A header that was put after its subsections, to hold plain keys, goes with the last of them.
    const { header } = table;
    const isLate = header && header !== table.slots[0] && table.slots.at(-1) !== header && entries.length > 0;
    if (
      isLate &&
      entries.every((entry) => kindOf(entry) === 'section') &&
      !/[#;]/.test(header.own.above + header.own.text)
    ) {
      if (removed.some((slot) => slot.index === header.index + 1 && slot.own.kind === 'key')) doomed.add(header.own);
    }
    if (doomed.size > 0) this.#remove(table, doomed);
  }

  /** Gives the group, or new lines if the member has to stand elsewhere. */
  #editGroup(table: Table, group: Group, old: unknown, value: unknown): NewMember {
    const path = group[0].path.slice(0, table.path.length + 1);
    const inner = this.#tableAt(path, group);
    // Of equal keys, the last is read.
    const last = group.findLast((slot) => slot.statement && slot.path.length === path.length && !slot.statement.header);
    const slot = (last ?? group[0]) as Group[0];
    const { statement, own } = slot;
    const place = { ...table.place, old: statement };

    const span = last && statement.value;
    if (span) {
      const indent = indentAt(this.#text, statement.start);
      const text =
        span.members && isSameKind(old, value)
          ? this.#brackets.edit(span, old, value, indent, false)
          : this.#format.printValue?.(value, place)?.replace(/\r?\n/g, this.#lineEnd);
      if (text !== undefined) {
        const [head, tail] = [
          this.#text.slice(statement.start, span.start),
          this.#text.slice(span.end, endOfLine(this.#text, statement)),
        ];
        own.text = indent + head + text + tail;
        return group;
      }
    } else if (!last && isSameKind(old, value) && this.#canHold(inner, value as object)) {
      this.#editTable(inner, old, value);
      return group;
    }

    // git's key with several values, of which one is left.
    if (Array.isArray(old) && !last && !inner.header && own.kind === 'key' && typeof value === 'string') {
      this.#editTable(inner, old, [value]);
      return group;
    }

    const piece = this.#print(path, value, place);
    const [beside = ''] =
      /^[ \t]*[#;][^\r\n]*/.exec(
        own.text.slice(indentAt(this.#text, statement.start).length + statement.end - statement.start),
      ) ?? [];
    piece.text = piece.text.replace(/(?=\r?\n)/, () => beside.replace(/^\S/, ' $&'));
    piece.above = own.above;
    if (piece.kind !== own.kind) return piece;
    for (const other of last ? [] : group) if (!other.statement?.isFixed) other.pieces = [];
    slot.pieces = [Object.assign(own, { text: piece.text })];
    return group;
  }

  /** Only a section can be empty, and only objects can be sections. */
  #canHold({ header, groups }: Table, value: object): boolean {
    if (Object.keys(value).length === 0) return header?.own.kind === 'section';
    return !Array.isArray(value) || groups[0]?.[0].own.kind !== 'section' || value.every(isPlain);
  }

  #print(path: KeyPath, value: unknown, place: Surroundings): LineBlock {
    const { text, isSection } = this.#format.print(path, value, place);
    return {
      blank: '',
      above: '',
      text: `${text}\n`.replace(/\r?\n/g, this.#lineEnd),
      kind: isSection ? 'section' : 'key',
    };
  }

  /** The kept `entries` fill the places of the kept `groups` in turn, and a new one follows the entry before it. */
  #arrange(table: Table, groups: readonly Group[], entries: readonly NewMember[]): void {
    const contents = new Map(entries.filter(isGroup).map((group) => [group, group.flatMap((slot) => slot.pieces)]));
    const places = groups.filter((group) => contents.has(group));
    const blanks = places.map(([first]) => first.own.blank);
    const isSpaced = groups.length > 2 && groups.slice(1).every(([first]) => first.own.blank);
    const blank = entries[0] && kindOf(entries[0]) === 'section' ? this.#sectionBlank : isSpaced ? this.#lineEnd : '';
    const ahead: LineBlock[] = [];
    let last: StatementSlot | undefined;
    let filled = 0;
    for (const entry of entries) {
      if (!isGroup(entry)) {
        if (last) this.#append(last, entry, blank);
        else ahead.push(Object.assign(entry, { blank }));
        continue;
      }
      const place = places[filled] as Group;
      if (place !== entry) {
        for (const slot of place) slot.pieces = [];
        place[0].pieces = contents.get(entry) as LineBlock[];
        entry[0].own.blank = blanks[filled] as string;
      }
      filled++;
      const end = place.at(-1) as StatementSlot;
      if (!last || end.index > last.index) last = end;
    }
    if (ahead.length > 0) this.#addFirst(table, groups[0], ahead, blank);
  }

  /** Places members that no kept one of their kind comes before. */
  #addFirst(table: Table, first: Group | undefined, pieces: LineBlock[], blank: string): void {
    const { path, slots, header, groups } = table;
    const isKey = pieces[0]?.kind === 'key';
    const before = first?.[0] ?? (isKey && path.length === 0 ? groups[0]?.[0] : undefined);
    const displaced = before?.pieces[0];
    if (before && displaced) {
      (pieces[0] as LineBlock).blank = displaced.blank;
      displaced.blank = first ? blank : this.#sectionBlank;
      before.pieces = [...pieces, ...before.pieces];
      return;
    }
    const last = (isKey && header) || (slots.at(-1) as StatementSlot);
    // TOML's `[a.b]` makes a table `a`, which needs a header of its own to hold plain keys.
    if (isKey && !header && path.length > 0)
      this.#append(last, this.#print(path, {}, { ...table.place, siblings: [] }), this.#sectionBlank);
    for (const piece of pieces) this.#append(last, piece, blank, path.length === 0);
  }

  /** A blank line keeps a comment that stands apart from becoming that of the new statement. */
  #append(slot: StatementSlot, piece: LineBlock, blank: string, isAtTop = false): void {
    const previous = slot.pieces.at(-1);
    const followsComment = previous?.kind === 'comment' && (isAtTop || piece.kind === 'section');
    piece.blank = followsComment ? this.#lineEnd : previous || slot.statement ? blank : '';
    slot.pieces.push(piece);
  }

  /** What comes next takes over the blank lines of what is removed, if it now comes first or has none of its own. */
  #remove({ slots, header }: Table, doomed: ReadonlySet<LineBlock>): void {
    let removed: LineBlock | undefined;
    let [isFirst, index] = [true, -1];
    for (const slot of slots) {
      if (slot.index !== index + 1) removed = undefined;
      index = slot.index;
      slot.pieces = slot.pieces.filter((piece) => {
        if (doomed.has(piece)) {
          removed ??= piece;
          return false;
        }
        const isAlike = piece.kind === removed?.kind;
        if (removed && (isFirst ? isAlike || !header : isAlike && piece.kind === 'key' && !piece.blank))
          piece.blank = removed.blank;
        removed = undefined;
        if (piece.kind !== 'comment' && piece !== header?.own) isFirst = false;
        return true;
      });
    }
  }
}
