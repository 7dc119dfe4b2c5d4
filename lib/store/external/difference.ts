// From what two scans differ in, to deeds that would turn the first tree into the second if they were done one by one.
//
// The program has done other things, in another order. But these have the same result, so undoing them undoes that.
import { viaName } from '../../draft/edits.js';
import { folded, lastPartOf, nameIn, parentOf, withParents } from '../../paths/names.js';
import type { Listing, Row, Updates } from '../content/listing.js';

/** What a removal took away: a row by its name in the first tree, and all that was still in it. */
export interface RemovedTree {
  readonly origin: string;
  readonly row: Row;
  readonly inside: readonly RemovedTree[];
}

export type Deed = { readonly path: string } & (
  | { readonly do: 'add'; readonly now: Row }
  | { readonly do: 'write'; readonly origin: string; readonly old: Row; readonly now: Row }
  | { readonly do: 'move'; readonly origin?: string; readonly from: string; readonly now: Row }
  | { readonly do: 'remove'; readonly taken: RemovedTree }
  /** One that is not `isShown` only opens a folder for other deeds, or closes it again. */
  | { readonly do: 'chmod'; readonly old: number; readonly now: number; readonly isShown: boolean }
);

const OWNER = 0o700;

const protectedRow = (row: Row | undefined): Row | undefined => (row?.kind === 'ignored' ? undefined : row);
const identityOf = ({ kind, ino, bornMs }: Row): string => `${kind} ${ino} ${bornMs}`;

/** Whether the one can become the other where it is. */
function isAlike(a: Row | undefined, b: Row | undefined): boolean {
  return a !== undefined && a.kind === b?.kind && (a.kind !== 'symlink' || a.content === b.content);
}

class DeedFinder {
  readonly deeds: Deed[] = [];
  readonly #before: Listing;
  readonly #updates: Updates;
  readonly #id: string;
  /** The entries that lose their name: by the name that each has at this point, its first one. And the other way. */
  readonly #originAt = new Map<string, string>();
  readonly #placeOf = new Map<string, string>();
  /** By its name at this point, a folder's mode meanwhile. Undoing needs to write in it, whatever its own mode is. */
  readonly #modes = new Map<string, number>();

  constructor(before: Listing, updates: Updates, id: string) {
    this.#id = id;
    this.#before = before;
    this.#updates = updates;
  }

  run(): void {
    const names = [...this.#updates.keys()].sort();
    const differs = (name: string): boolean => !isAlike(this.#old(name), this.#now(name));
    const gone = names.filter((name) => this.#old(name) && differs(name));
    const come = names.filter((name) => this.#now(name) && differs(name));
    for (const name of gone) this.#place(name, name);
    const byIdentity = new Map(gone.map((name) => [identityOf(this.#old(name) as Row), name]));
    const sources = new Map<string, string>();
    for (const name of come) {
      const row = this.#now(name) as Row;
      const origin = row.ino === 0 ? undefined : byIdentity.get(identityOf(row));
      if (origin !== undefined && isAlike(this.#old(origin), row)) sources.set(name, origin);
    }

    // A removal waits only for what leaves it, and not even for that if another spelling needs its name.
    const moving = new Set(sources.values());
    const [holding, needed] = [new Set([...moving].flatMap(withParents)), new Set(come.map(folded))];
    for (const name of gone)
      if (!holding.has(name) || (!moving.has(name) && needed.has(folded(name)))) this.#removeOutermost(name);
    const carried = new Set<string>();
    for (const name of names) if (this.#now(name)) this.#arrive(name, sources.get(name), carried);
    for (const name of [...this.#originAt.keys()].sort()) this.#removeOutermost(name);
    this.#followIgnored(names);

    for (const name of [...this.#modes.keys()].sort().reverse()) {
      const [old, now] = [this.#modes.get(name) as number, this.#now(name)];
      if (now?.kind === 'folder' && now.mode !== old)
        this.deeds.push({ do: 'chmod', path: name, old, now: now.mode, isShown: false });
    }
  }

  #old(name: string): Row | undefined {
    return protectedRow(this.#before.get(name));
  }

  #now(name: string): Row | undefined {
    return protectedRow(this.#updates.has(name) ? this.#updates.get(name) : this.#before.get(name));
  }

  /** `carried` are the names that were left out under their folder's old name, and have come along with it. */
  #arrive(path: string, source: string | undefined, carried: Set<string>): void {
    if (carried.has(path) || carried.has(parentOf(path))) return void carried.add(path);
    const now = this.#now(path) as Row;
    let origin = isAlike(this.#old(path), now) ? path : this.#originAt.get(path);
    if (origin !== undefined && !isAlike(this.#old(origin), now)) {
      this.#remove(path);
      origin = undefined;
    }
    const from = origin === undefined && source !== undefined ? this.#placeOf.get(source) : undefined;
    if (from !== undefined) {
      origin = source as string;
      this.#openAround(from);
      // Where case is folded, only a name in between tells whether a change of spelling has been undone.
      const via = folded(from) === folded(path) ? viaName(parentOf(path), this.#id, this.deeds.length) : from;
      if (via !== from) this.#push({ do: 'move', path: via, from, now });
      this.#push({ do: 'move', path, origin, from: via, now });
      this.#carry(origin, from, path, carried);
    }
    if (origin === undefined) {
      this.#push({ do: 'add', path, now });
      if (now.kind === 'folder') this.#modes.set(path, now.mode | OWNER);
      return;
    }
    this.#place(origin, undefined);
    const old = this.#old(origin) as Row;
    if (old.content !== now.content) this.#push({ do: 'write', path, origin, old, now });
    else if (old.mode !== now.mode && now.kind !== 'symlink') {
      const mode = now.kind === 'folder' ? now.mode | OWNER : now.mode;
      this.deeds.push({ do: 'chmod', path, old: old.mode, now: mode, isShown: true });
      if (now.kind === 'folder') this.#modes.set(path, mode);
    }
  }

  /** A folder whose name another has taken does not count as moved. But what was left out in it has gone along. */
  #followIgnored(names: readonly string[]): void {
    const folders = names.filter((name) => this.#now(name)?.kind === 'folder');
    const byIdentity = new Map(folders.map((name) => [identityOf(this.#now(name) as Row), name]));
    for (const from of names) {
      const old = this.#old(parentOf(from));
      const isGone = this.#before.get(from)?.kind === 'ignored' && !this.#updates.get(from);
      if (!isGone || !old?.ino || !isAlike(old, this.#now(parentOf(from)))) continue;
      const folder = byIdentity.get(identityOf(old));
      const path = nameIn(folder ?? '', lastPartOf(from));
      const now = folder === undefined || this.#before.get(path) ? undefined : this.#updates.get(path);
      if (now?.kind !== 'ignored') continue;
      this.#openAround(from);
      this.#push({ do: 'move', path, origin: from, from, now });
    }
  }

  /** Takes what is still in a folder along to its new name. */
  #carry(origin: string, from: string, to: string, carried: Set<string>): void {
    for (const [last, { kind }] of this.#before.rowsIn(origin)) {
      const [inner, here, there] = [origin, from, to].map((name) => nameIn(name, last)) as [string, string, string];
      if (kind === 'ignored') carried.add(there);
      if (this.#placeOf.get(inner) !== here) continue;
      this.#place(inner, there);
      this.#carry(inner, here, there, carried);
    }
  }

  #place(origin: string, name: string | undefined): void {
    const last = this.#placeOf.get(origin);
    if (last !== undefined) this.#originAt.delete(last);
    this.#placeOf.delete(origin);
    if (name === undefined) return;
    this.#placeOf.set(origin, name);
    this.#originAt.set(name, origin);
  }

  #removeOutermost(name: string): void {
    if (this.#originAt.has(name) && !this.#originAt.has(parentOf(name))) this.#remove(name);
  }

  #remove(path: string): void {
    const take = (origin: string, name: string): RemovedTree => {
      const inside = [...this.#before.rowsIn(origin).keys()]
        .filter((last) => this.#placeOf.get(nameIn(origin, last)) === nameIn(name, last))
        .map((last) => take(nameIn(origin, last), nameIn(name, last)));
      this.#place(origin, undefined);
      return { origin, row: this.#old(origin) as Row, inside };
    };
    this.#push({ do: 'remove', path, taken: take(this.#originAt.get(path) as string, path) });
  }

  #push(deed: Deed): void {
    this.#openAround(deed.path);
    this.deeds.push(deed);
  }

  /** The program has opened a read-only folder to change what is in it, and may have closed it again. */
  #openAround(name: string): void {
    const folder = parentOf(name);
    const old = lastPartOf(folder) === '' || this.#modes.has(folder) ? undefined : this.#now(folder)?.mode;
    if (old === undefined || (old & OWNER) === OWNER || this.#now(folder)?.kind !== 'folder') return;
    this.#modes.set(folder, old | OWNER);
    this.deeds.push({ do: 'chmod', path: folder, old, now: old | OWNER, isShown: false });
  }
}

/** `id` is the transaction's. */
export function deedsOf(before: Listing, updates: Updates, id: string): Deed[] {
  const difference = new DeedFinder(before, updates, id);
  difference.run();
  return difference.deeds;
}
