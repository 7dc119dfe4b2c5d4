// The listing and its packs as one whole: checking them, adding to them, and freeing what they no longer need.
import type { Stats } from 'node:fs';
import { readSegments } from '../../draft/content.js';
import { ABSENT, call, succeeds, tolerate } from '../../io/call.js';
import { READ, removeFile, withFile } from '../../io/files.js';
import { child } from '../../io/paths.js';
import { nameIn } from '../../paths/names.js';
import { NOTHING_THERE } from '../../paths/spelling.js';
import { sameFingerprint } from '../../stat/trust.js';
import { BoundedMap } from '../../tasks/bounded-map.js';
import { mapTasks } from '../../tasks/concurrent.js';
import { perProcess } from '../../tasks/runtime.js';
import type { Task } from '../../tasks/task.js';
import { stage } from '../../vfs/stage.js';
import type { Workspace } from '../apply/workspace.js';
import { type Coverage, knowledgeOf } from './coverage.js';
import { type ChainLink, IGNORED, Listing, type PackStamp, type Row, type Updates } from './listing.js';
import { bytesOf, LARGEST_SHARED, PackWriter, readersOfPack } from './packs.js';
import { type ScanPlan, scanScope } from './scan.js';

/** A longer chain is written anew as one file, and its small packs are put together. */
const LONGEST_CHAIN = 32;
const OWN_NAME = /^[0-9a-f]{12,32}\.([-\w]+\.(pack|one)|list|life)$/;

/** By state folder, so that a thread reads only the listings that others have written. */
const listings = perProcess(() => new BoundedMap<string, Listing>(4));

function lookIn({ state, directly }: Workspace, name: string): Task<Stats | undefined> {
  return directly(tolerate(ABSENT, call('lstat', child(state.content, name))));
}

function* isUsable(space: Workspace, pack: string, [size, mtimeMs]: PackStamp): Task<boolean> {
  const stats = yield* lookIn(space, pack);
  if (stats?.size !== size || Math.abs(stats.mtimeMs - mtimeMs) > 1) return false;
  if (stats.mode & 0o004) return true;
  // Another user may have stored a file that we can read in a pack that we cannot.
  const opening = withFile(child(space.state.content, pack), READ, (fd) => call('fstat', fd));
  return yield* succeeds(['EACCES'], opening);
}

export class ContentStore {
  readonly listing: Listing;
  readonly #space: Workspace;
  readonly #packs: PackWriter;
  /** The packs that are missing, have been altered, or are closed to us. */
  readonly #lost = new Set<string>();
  readonly #isIntact = (pack: string): boolean =>
    pack === '' || (this.listing.packs.has(pack) && !this.#lost.has(pack));

  private constructor(space: Workspace, listing: Listing) {
    this.#space = space;
    this.listing = listings().set(space.state.path, listing);
    this.#packs = new PackWriter(space, listing, this.#isIntact);
  }

  /** Whatever is missing counts as never stored, so that it is read from the tree again. */
  static *open(space: Workspace): Task<ContentStore> {
    const { state, journal, quickWidth } = space;
    const look = (name: string): Task<Stats | undefined> => lookIn(space, name);
    const newest = journal.state.listing;
    let listing = listings().get(state.path);
    if (listing?.newest !== newest || (yield* mapTasks(listing?.chain ?? [], look, quickWidth)).includes(undefined))
      listing = newest === undefined ? undefined : yield* Listing.read(state, newest);
    const store = new ContentStore(space, listing ?? new Listing());
    yield* store.#findLost();
    return store;
  }

  /** Removes what a scan that was cut off has written. */
  static *tidyAfterCrash(space: Workspace): Task<void> {
    if (yield* lookIn(space, '.')) yield* (yield* ContentStore.open(space)).tidy();
  }

  /** Makes its folder, and gives whether that was needed. */
  *prepare(): Task<boolean> {
    const { state, directly } = this.#space;
    const isNew = yield* succeeds(['EEXIST'], directly(call('mkdir', state.content)));
    if (isNew) yield* state.share(state.content);
    return isNew;
  }

  /** Gives the rows that differ, and stores the content that is new. */
  scan(coverage: Coverage, plan: ScanPlan): Task<Updates> {
    return scanScope(this.#space, this.listing, coverage, { ...plan, packs: this.#packs, isIntact: this.#isIntact });
  }

  /**
   * Writes and syncs the packs and the next file of the listing, but not their names. Gives nothing if the listing is
   * good as it is. `tidyAround` are all the names that are protected, if this is a good time to free what is needless.
   */
  *write(found: Updates, tidyAround?: readonly string[]): Task<ChainLink | undefined> {
    const { listing } = this;
    if (found.size === 0 && listing.newest !== undefined) return undefined;
    const updates = new Map(found);
    const isWhole = tidyAround !== undefined && listing.chain.length >= LONGEST_CHAIN;
    if (isWhole) yield* this.#forgetStale(updates, tidyAround);
    const unused = tidyAround ? yield* this.#repack(updates, isWhole) : [];
    yield* this.#packs.finish();
    const packs = {
      ...Object.fromEntries(this.#packs.made),
      ...Object.fromEntries(unused.map((name) => [name, null])),
    };
    this.#packs.made.clear();
    return yield* this.#stage(listing.next(updates, packs, isWhole));
  }

  /** Like `write`, for the listing as it is, after its files have been deleted. */
  *writeAnew(): Task<ChainLink> {
    yield* this.#findLost();
    return yield* this.#stage(this.listing.next(new Map(), {}, true));
  }

  /** Removes every file that the listing does not need. */
  *tidy(): Task<void> {
    const { state, directly } = this.#space;
    const { chain, packs } = this.listing;
    const names = (yield* tolerate(ABSENT, directly(call('readdir', state.content)))) ?? [];
    const waste = names.filter((name) => OWN_NAME.test(name) && !packs.has(name) && !chain.includes(name));
    yield* this.#space.verifyLocks();
    yield* mapTasks(waste, (name) => removeFile(child(state.content, name)));
  }

  *#findLost(): Task<void> {
    const packs = [...this.listing.packs];
    const usable = yield* mapTasks(packs, (pack) => isUsable(this.#space, ...pack), this.#space.quickWidth);
    for (const [at, [name]] of packs.entries()) if (!usable[at]) this.#lost.add(name);
  }

  *#stage(link: ChainLink): Task<ChainLink> {
    const path = child(this.#space.state.content, link.name);
    // A name stands for its bytes, so a file that the journal relies on is good as it is.
    if (this.listing.chain.includes(link.name) && (yield* lookIn(this.#space, link.name))) return link;
    yield* this.#space.directly(removeFile(path));
    yield* stage(path, (sink) => sink(link.bytes), { attributes: { mode: 0o644 }, fsync: this.#space.syncsFiles });
    return link;
  }

  /** Visits every row as it is with `updates`. */
  #visitAll(updates: Updates, visit: (row: Row, name: () => string) => void): void {
    const replaced = new Set([...updates.keys()].map((name) => this.listing.get(name)));
    this.listing.visitAll((row, folder, last) => replaced.has(row) || visit(row, () => nameIn(folder, last)));
    for (const [name, row] of [...updates]) if (row) visit(row, () => name);
  }

  /** What is outside the scope may never be scanned again, so its content goes once its stat has changed. */
  *#forgetStale(updates: Updates, names: readonly string[]): Task<void> {
    const [space, knownOf] = [this.#space, knowledgeOf(this.listing, names)];
    const outside: [string, Row][] = [];
    this.listing.visitAll((row, folder, last) => {
      const name = nameIn(folder, last);
      if (!updates.has(name) && (row.kind === 'ignored' || !knownOf(name))) outside.push([name, row]);
    });
    function* check([name, row]: [string, Row]): Task<void> {
      const stats = yield* space.directly(tolerate(NOTHING_THERE, call('lstat', space.pathOf(name))));
      if (!stats) updates.set(name, undefined);
      else if (row.kind === 'file' && !sameFingerprint(row, stats)) updates.set(name, { ...IGNORED });
    }
    // A name that is closed to us stays, since its folder's row vouches for the list of names.
    yield* mapTasks(outside, (each) => tolerate(['EACCES'], check(each)), space.quickWidth);
  }

  /** Moves what is still needed out of the packs that are mostly waste, or else small. Gives the packs that can go. */
  *#repack(updates: Updates, withSmall: boolean): Task<string[]> {
    const packs = this.#packs;
    const stamps = new Map([...this.listing.packs, ...packs.made]);
    const used = new Map<string, number>();
    this.#visitAll(updates, ({ pack, size }) => used.set(pack, (used.get(pack) ?? 0) + size));
    const isWasteful = ([name, [size]]: [string, PackStamp]): boolean =>
      2 * (used.get(name) ?? 0) < size || (withSmall && name.endsWith('.pack') && size < LARGEST_SHARED);
    const going = [...stamps].filter((pack) => !this.#lost.has(pack[0]) && isWasteful(pack));
    const rows = new Map(going.map(([name]) => [name, [] as [string, Row][]]));
    if (going.some(([name]) => used.has(name)))
      this.#visitAll(updates, (row, name) => rows.get(row.pack)?.push([name(), row]));
    for (const [pack, inside] of rows) {
      const whole = { content: '', pack, offset: 0, size: inside.length > 0 ? (stamps.get(pack)?.[0] as number) : 0 };
      const bytes = yield* tolerate(['EACCES'], readSegments(pack, bytesOf(this.#space.state, pack, whole)));
      const moved = new Map<number, Pick<Row, 'pack' | 'offset'>>();
      if (!bytes) rows.delete(pack);
      for (const [name, row] of bytes ? inside : []) {
        const part = Buffer.from((bytes as Buffer).subarray(row.offset, row.offset + row.size));
        const place = moved.get(row.offset) ?? (yield* packs.add(part, row.content, readersOfPack(pack)));
        moved.set(row.offset, place);
        updates.set(name, { ...row, pack: place.pack, offset: place.offset });
      }
    }
    return [...rows.keys(), ...[...this.#lost].filter((name) => stamps.has(name) && !used.has(name))];
  }
}
