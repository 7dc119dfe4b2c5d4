// The cache's answers to one operation. Whatever it cannot answer, the bucket does.
import type { Head } from '../bucket/answers.js';
import type { Bucket } from '../bucket/bucket.js';
import { keyOf, nameOf, parentOf, prefixesOver } from '../bucket/keys.js';
import type { CacheTable } from './cache-table.js';
import { type BucketView, type FolderListing, folderScanner, liveView, NO_FOLDER, scanner } from './view.js';

export interface ListingPolicy {
  readonly seedHeads: boolean;
  /** Full prefixes to scan whole, longest first. */
  readonly subtrees: readonly string[];
  readonly maxSubtreeKeys: number;
  readonly maxFolderKeys: number;
}

export class CachedView implements BucketView {
  /** Whether the operation had to wait for the bucket, other than for a file's content. */
  missed = false;
  /** Whether a fill failed. The rest of the operation then goes without. */
  failed = false;
  /** What this operation has seen, so that it never lists a folder twice even if the cache cannot keep it. */
  readonly #seen = new Map<string, FolderListing>();

  constructor(
    private readonly table: CacheTable,
    private readonly bucket: Bucket,
    private readonly policy: ListingPolicy,
  ) {}

  async file(key: string, needsMetadata = false): Promise<Head | undefined> {
    const listing = await this.#listing(parentOf(key));
    const listed = listing?.files.get(nameOf(key));
    if (listing && (!listed || (this.policy.seedHeads && !needsMetadata))) return listed;
    const held = this.table.peek(this.bucket, 'head', key);
    if (held && (!listed || listed.etag === held.etag)) return held;
    this.missed = true;
    const head = await this.table.fill(this.bucket, 'head', key, headOf(this.bucket, key));
    if (listed && !head) this.#vanished(key);
    return head;
  }

  async hasFolder(prefix: string): Promise<boolean> {
    const own = this.#known(prefix);
    if (own) return !own.isMissing;
    const parent = await this.#listing(parentOf(keyOf(prefix)));
    return parent ? parent.folders.has(nameOf(keyOf(prefix))) : this.#ask().hasFolder(prefix);
  }

  async list(prefix: string): Promise<FolderListing> {
    return (await this.#listing(prefix, Infinity)) ?? this.#ask().list(prefix);
  }

  async fetch<T>(key: string, request: () => Promise<T | undefined>): Promise<T | undefined> {
    const listing = await this.#listing(parentOf(key));
    if (!listing) this.missed = true;
    else if (!listing.files.has(nameOf(key))) return undefined;
    const answer = await request();
    if (listing && answer === undefined) this.#vanished(key);
    return answer;
  }

  #ask(): BucketView {
    this.missed = true;
    return liveView(this.bucket);
  }

  /** Another host has removed a listed file, so the listing is known to be out of date. */
  #vanished(key: string): void {
    this.#seen.clear();
    this.table.outdate(this.bucket.name, key);
  }

  /** The listing of `prefix`, if it is held or follows from one that is. */
  #known(prefix: string): FolderListing | undefined {
    const seen = this.#seen.get(prefix);
    if (seen) return seen;
    let below: string | undefined;
    for (const over of prefixesOver(prefix)) {
      const subtree = this.table.peek(this.bucket, 'subtree', over);
      if (subtree) return subtree.listing(prefix);
      const listing = this.table.peek(this.bucket, 'listing', over)?.listing(over);
      if (listing && below === undefined) return listing;
      if (listing && !listing.folders.has(nameOf(keyOf(below as string)))) return NO_FOLDER;
      below = over;
    }
    return undefined;
  }

  async #listing(prefix: string, limit = this.policy.maxFolderKeys): Promise<FolderListing | undefined> {
    let listing = this.#known(prefix);
    if (!listing && !this.failed) {
      // The live request that follows a failure either does without the listing or reports the fault itself.
      listing = await this.#fill(prefix, limit).catch(() => {
        this.failed = true;
        return undefined;
      });
    }
    if (listing) this.#seen.set(prefix, listing);
    return listing;
  }

  async #fill(prefix: string, limit: number): Promise<FolderListing | undefined> {
    const { table, bucket, policy } = this;
    const top = policy.subtrees.find((each) => prefix.startsWith(each));
    if (top !== undefined && !bucket.hasRealFolders && !table.isTooLarge(bucket, 'subtree', top)) {
      this.missed = true;
      const subtree = await table.fill(bucket, 'subtree', top, scanner(bucket, top, true, policy.maxSubtreeKeys));
      if (subtree) return subtree.listing(prefix);
    }
    if (limit !== Infinity && table.isTooLarge(bucket, 'listing', prefix)) return undefined;
    this.missed = true;
    return (await table.fill(bucket, 'listing', prefix, folderScanner(bucket, prefix, limit)))?.listing(prefix);
  }
}

// An entry keeps its loader. Made out here, a loader cannot keep an operation's view, and all that it has seen, alive.
const headOf = (bucket: Bucket, key: string) => () => bucket.head(key);
