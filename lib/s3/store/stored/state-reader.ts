// Reading one state of a store, with a note of all that was found. Where the same would be found in a later state, work
// that was done on this one is as good as if it had been done on that.
import { ExactFsError, quote } from '../../../errors/errors.js';
import { isSame, type ObjectRef, type StoredEntry, type StoreHead, splitKey } from './format.js';
import type { FetchedHead, HeadObject } from './head.js';
import { entriesIn, entryAt } from './manifest.js';
import { inParallel, MissingObject } from './objects.js';

interface StateReaderOptions {
  readonly signal?: AbortSignal;
  /** If gc has taken the state away, go on in the present one where that makes no difference to what was found. */
  readonly movesOn?: boolean;
  readonly onEntry?: (entry: StoredEntry | undefined) => void;
}

const haveSameKeys = (a: ReadonlySet<string>, b: ReadonlyMap<string, unknown>): boolean =>
  a.size === b.size && [...a].every((key) => b.has(key));

export class StateReader {
  /** What was found under each key that was asked for. */
  readonly seen: Map<string, StoredEntry | undefined> = new Map();
  /** The keys in each folder that was listed, by its id. */
  readonly #listed = new Map<string, ReadonlySet<string>>();
  /** Whether it could not move on. Its user must then start again, whatever became of the error that said so. */
  isOutdated = false;
  #moving: Promise<void> | undefined;

  constructor(
    readonly heads: HeadObject,
    public head: FetchedHead,
    private readonly options: StateReaderOptions = {},
  ) {}

  entry(key: string): Promise<StoredEntry | undefined> {
    const look = (head: StoreHead) => entryAt(this.heads.objects, head, key);
    return this.#steadily(look, (entry) => this.#see(key, entry));
  }

  /** Only the names count as found, so a change to one of these files does not outdate the listing. */
  async names(folderId: string): Promise<string[]> {
    return [...(await this.#list(folderId)).keys()].map((key) => splitKey(key)[1]);
  }

  entries(folderId: string): Promise<Map<string, StoredEntry>> {
    return this.#list(folderId, (key, entry) => this.#see(key, entry));
  }

  /** For a chunk of an entry that was found here. */
  chunk(ref: ObjectRef): Promise<Buffer> {
    return this.#steadily(() => this.heads.objects.get(ref, this.options.signal));
  }

  /** Whether `other` finds the same names in each folder that was listed here. */
  async listsAgreeWith(other: StateReader): Promise<boolean> {
    const agree = async ([id, keys]: [string, ReadonlySet<string>]) => haveSameKeys(keys, await other.#list(id));
    return (await inParallel(this.#listed, agree)).every(Boolean);
  }

  /** Whether all that was found would be found in `later` too. */
  async holdsIn(later: FetchedHead): Promise<boolean> {
    const { head, seen } = this;
    const other = new StateReader(this.heads, later);
    const isAsSeen = async (key: string) => !seen.has(key) || isSame(seen.get(key), await other.entry(key));
    if (!isSame(head.tree, later.tree))
      return (await inParallel(seen.keys(), isAsSeen)).every(Boolean) && this.listsAgreeWith(other);
    // Over one tree, only the few recent keys can differ. So even a large commit tries again at once.
    const isAsListed = async (key: string) => {
      const keys = this.#listed.get(splitKey(key)[0]);
      return !keys || keys.has(key) === ((await other.entry(key)) !== undefined);
    };
    const recent = new Set([...head.recent.keys(), ...later.recent.keys()]);
    return (await inParallel(recent, async (key) => (await isAsSeen(key)) && isAsListed(key))).every(Boolean);
  }

  /** The error for a read that cannot be answered from this state. */
  outdate(): ExactFsError {
    this.isOutdated = true;
    const path = this.heads.objects.url();
    const message = `gc has freed the state of ${quote(path)} that was being read, so the callback will start again`;
    return new ExactFsError('EXACTFS_BUSY', message, { path });
  }

  #see(key: string, entry: StoredEntry | undefined): void {
    this.seen.set(key, entry);
    this.options.onEntry?.(entry);
  }

  #list(id: string, see?: (key: string, entry: StoredEntry) => void): Promise<Map<string, StoredEntry>> {
    return this.#steadily(
      (head) => entriesIn(this.heads.objects, head, id),
      (entries) => {
        this.#listed.set(id, new Set(entries.keys()));
        if (see) for (const [key, entry] of entries) see(key, entry);
      },
    );
  }

  /** `note` is called in the same tick as the check that the state has stayed. */
  async #steadily<T>(look: (head: StoreHead) => Promise<T>, note?: (found: T) => void): Promise<T> {
    for (;;) {
      const { head } = this;
      this.options.signal?.throwIfAborted();
      try {
        const found = await look(head);
        if (head !== this.head) continue;
        note?.(found);
        return found;
      } catch (error) {
        if (!this.options.movesOn || !(error instanceof MissingObject)) throw error;
        if (head !== this.head) continue;
        this.#moving ??= this.#moveOn(error).finally(() => {
          this.#moving = undefined;
        });
        await this.#moving;
      }
    }
  }

  async #moveOn(loss: MissingObject): Promise<void> {
    const { heads, options } = this;
    let later = await heads.after(loss, this.head, options.signal);
    for (;;) {
      const count = this.seen.size + this.#listed.size;
      try {
        if (later.store !== this.head.store || !(await this.holdsIn(later))) throw this.outdate();
      } catch (error) {
        later = await heads.after(error, later, options.signal);
        continue;
      }
      // Other reads may have found more meanwhile.
      if (count === this.seen.size + this.#listed.size) break;
    }
    this.head = later;
  }
}
