// A store's entries, sorted by key: a tree of immutable pages, under the few recent changes that the head carries.
import {
  type EntryUpdates,
  encodePage,
  entryKey,
  type ManifestPage,
  type ObjectRef,
  type StoredEntry,
  type StoreHead,
} from './format.js';
import { inParallel, type StoreObjects } from './objects.js';

const PAGE_BYTES = 64 * 1024;
/** Pages are read a few at a time where all of them are wanted. */
const SCAN_WIDTH = 16;

type Keyed<T> = readonly [key: string, value: T];
type KeyedUpdate = Keyed<StoredEntry | null>;

/** Gives the name under which a new page will be stored. */
export type PlacePage = (bytes: Buffer) => ObjectRef;

const byKey = ([a]: Keyed<unknown>, [b]: Keyed<unknown>): number => (a < b ? -1 : a > b ? 1 : 0);

/** The index of the last row whose key is not after `key`, or 0. */
function indexFor(rows: readonly Keyed<unknown>[], key: string): number {
  let [low, high] = [0, rows.length - 1];
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if ((rows[middle] as Keyed<unknown>)[0] <= key) low = middle;
    else high = middle - 1;
  }
  return low;
}

export async function entryAt(objects: StoreObjects, head: StoreHead, key: string): Promise<StoredEntry | undefined> {
  if (head.recent.has(key)) return head.recent.get(key) ?? undefined;
  for (let ref = head.tree ?? undefined; ref; ) {
    const page = await objects.page(ref);
    if ('entries' in page) {
      const row = page.entries[indexFor(page.entries, key)];
      return row?.[0] === key ? row[1] : undefined;
    }
    ref = page.pages[indexFor(page.pages, key)]?.[1];
  }
  return undefined;
}

/** Hands over each entry whose key starts with `prefix`, in no order, and each page that is read for that. */
export async function scan(
  objects: StoreObjects,
  { tree, recent }: StoreHead,
  prefix: string,
  onEntry: (key: string, entry: StoredEntry) => void,
  onPage?: (ref: ObjectRef) => void,
): Promise<void> {
  for (const [key, entry] of recent) if (entry && key.startsWith(prefix)) onEntry(key, entry);
  async function visit(ref: ObjectRef): Promise<ObjectRef[]> {
    onPage?.(ref);
    const page = await objects.page(ref);
    if ('pages' in page) {
      const first = indexFor(page.pages, prefix);
      return page.pages.filter(([key], index) => index === first || key.startsWith(prefix)).map(([, child]) => child);
    }
    for (const [key, entry] of page.entries) if (key.startsWith(prefix) && !recent.has(key)) onEntry(key, entry);
    return [];
  }
  for (let level = tree ? [tree] : []; level.length > 0; ) level = (await inParallel(level, visit, SCAN_WIDTH)).flat();
}

/** A folder's entries, by key. */
export async function entriesIn(objects: StoreObjects, head: StoreHead, id: string): Promise<Map<string, StoredEntry>> {
  const found = new Map<string, StoredEntry>();
  await scan(objects, head, entryKey(id, ''), (key, entry) => found.set(key, entry));
  return found;
}

/** The rows of each page. If one page cannot hold them all, each is left half empty, so that it does not split again soon. */
function split<T>(rows: readonly T[]): (readonly T[])[] {
  const total = JSON.stringify(rows).length;
  if (total <= PAGE_BYTES) return rows.length > 0 ? [rows] : [];
  const share = total / Math.floor(total / (PAGE_BYTES / 2));
  const runs: T[][] = [];
  let filled = share;
  for (const row of rows) {
    if (filled >= share) {
      runs.push([]);
      filled = 0;
    }
    runs.at(-1)?.push(row);
    filled += JSON.stringify(row).length + 1;
  }
  return runs;
}

/** Gives the root of `tree` with `updates` made in it. Only the pages on the way to them are new. */
export async function fold(
  objects: StoreObjects,
  tree: ObjectRef | null,
  updates: EntryUpdates,
  place: PlacePage,
): Promise<ObjectRef | null> {
  function store(page: ManifestPage, [first]: readonly Keyed<unknown>[]): Keyed<ObjectRef> {
    const ref = place(encodePage(page));
    objects.remember(ref, page);
    return [(first as Keyed<unknown>)[0], ref];
  }

  /** A single page needs no branch over it. */
  function branchesOver(children: readonly Keyed<ObjectRef>[]): Keyed<ObjectRef>[] {
    return split(children).map((pages) =>
      pages.length > 1 ? store({ pages }, pages) : (pages[0] as Keyed<ObjectRef>),
    );
  }

  /** Gives the pages, of which there may be none, that take the place of `ref`. */
  async function rewrite(ref: ObjectRef | null, sorted: readonly KeyedUpdate[]): Promise<Keyed<ObjectRef>[]> {
    const page = ref ? await objects.page(ref) : { entries: [] };
    if ('entries' in page) {
      const merged = [...new Map<string, StoredEntry | null>([...page.entries, ...sorted])];
      const kept = merged.filter((row): row is [string, StoredEntry] => row[1] !== null).sort(byKey);
      return split(kept).map((entries) => store({ entries }, entries));
    }
    const shares = page.pages.map((child) => ({ child, updates: [] as KeyedUpdate[] }));
    for (const update of sorted) shares[indexFor(page.pages, update[0])]?.updates.push(update);
    const children = await inParallel(shares, async ({ child, updates }) =>
      updates.length > 0 ? rewrite(child[1], updates) : [child],
    );
    return branchesOver(children.flat());
  }

  let level = await rewrite(tree, [...updates].sort(byKey));
  while (level.length > 1) level = branchesOver(level);
  return level[0]?.[1] ?? null;
}
