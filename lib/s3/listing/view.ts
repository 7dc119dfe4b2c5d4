// The few questions that every operation asks of a bucket, and the rules that turn their answers into files and folders.
// The cache answers the same questions, so results cannot depend on whether it is on.
import type { Head } from '../bucket/answers.js';
import { type Bucket, PAGE } from '../bucket/bucket.js';
import { type Failure, isFailure, refusal, unless } from '../bucket/failure.js';
import { fits, keyOf, nameOf, parentOf, prefixOf, type S3Path } from '../bucket/keys.js';

/** The children of a folder that exists. A name may be in both collections. */
export interface FolderListing {
  readonly files: Map<string, Head>;
  readonly folders: Set<string>;
  /** An empty folder with a marker exists, so emptiness does not tell. */
  readonly isMissing?: true;
}

/** The listing of every folder that does not exist. */
export const NO_FOLDER: FolderListing = { files: new Map(), folders: new Set(), isMissing: true };

/** The outcome of one scan, which is complete for one folder or for a whole subtree. */
export class PrefixScan {
  readonly #listings = new Map<string, FolderListing>();
  files = 0;
  /** Names and folders held: the unit in which the cache's memory is bounded. */
  size = 0;

  constructor(private readonly top: string) {}

  listing(prefix: string): FolderListing {
    return this.#listings.get(prefix) ?? NO_FOLDER;
  }

  addObject(key: string, head: Head): void {
    const { files } = this.#open(parentOf(key));
    // A marker with content is kept under the name '', so that `readdir` can tell of it.
    if (key.endsWith('/') && head.size === 0) return;
    files.set(nameOf(key), head);
    this.files++;
    this.size++;
  }

  addFolder(prefix: string): void {
    this.#open(parentOf(keyOf(prefix))).folders.add(nameOf(keyOf(prefix)));
    this.size++;
  }

  #open(prefix: string): FolderListing {
    let listing = this.#listings.get(prefix);
    if (!listing) {
      listing = { files: new Map(), folders: new Set() };
      this.#listings.set(prefix, listing);
      if (prefix.length > this.top.length) this.addFolder(prefix);
    }
    return listing;
  }
}

const MARKER: Head = { size: 0, modified: 0, etag: undefined };

/** An empty one shows in no listing under its own prefix. */
async function hasRealFolder(bucket: Bucket, prefix: string): Promise<boolean> {
  if (bucket.server === 'seaweedfs') return fits(prefix) && (await bucket.head(prefix)) !== undefined;
  // rclone's listings are not sorted, so any page may have it.
  for await (const { prefixes } of bucket.pages(keyOf(prefix))) if (prefixes.includes(prefix)) return true;
  return false;
}

async function hasFolder(bucket: Bucket, prefix: string): Promise<boolean> {
  // Credentials may be allowed no more than to list what is inside it.
  const askByName = async () => prefix !== '' && Boolean(await unless('EACCES', hasRealFolder(bucket, prefix)));
  const [keys, isReal] = await Promise.all([bucket.first(prefix, 1), bucket.hasRealFolders ? askByName() : undefined]);
  // That may have been the client's first answer, which tells what server this is.
  return keys.length > 0 || (isReal ?? (bucket.hasRealFolders && askByName()));
}

/** Gives `undefined` if there is nothing to keep: the scan was too large, or the object is gone. */
export type Loader<V> = (signal?: AbortSignal) => Promise<V | undefined>;

/** Lists `prefix`, or with `deep` all below it. Gives up, with `undefined`, once it has `limit` keys and more remain. */
export function scanner(bucket: Bucket, prefix: string, deep = false, limit = Infinity): Loader<PrefixScan> {
  return async (signal) => {
    const scan = new PrefixScan(prefix);
    let count = 0;
    for await (const page of bucket.pages(prefix, { deep, size: Math.min(PAGE, limit + 1), signal })) {
      count += page.objects.length + page.prefixes.length;
      // A deep listing leaves out real folders that are empty.
      if (deep && bucket.hasRealFolders) return undefined;
      if (count > limit || (count === limit && !page.isLast)) return undefined;
      for (const { key, ...head } of page.objects) scan.addObject(key, head);
      for (const folder of page.prefixes) scan.addFolder(folder);
    }
    return scan;
  };
}

/** A {@link scanner} for reads, which must also tell a real folder that is empty from one that is missing. */
export function folderScanner(bucket: Bucket, prefix: string, limit = Infinity): Loader<PrefixScan> {
  return async (signal) => {
    const scan = await scanner(bucket, prefix, false, limit)(signal);
    const isInDoubt = bucket.hasRealFolders && scan?.listing(prefix).isMissing;
    if (isInDoubt && (await hasFolder(bucket, prefix))) scan?.addObject(prefix, MARKER);
    return scan;
  };
}

export interface BucketView {
  file(key: string, needsMetadata?: boolean): Promise<Head | undefined>;
  hasFolder(prefix: string): Promise<boolean>;
  list(prefix: string): Promise<FolderListing>;
  /** Makes `request` for an object, unless it is known to be absent. */
  fetch<T>(key: string, request: () => Promise<T | undefined>): Promise<T | undefined>;
}

export function liveView(bucket: Bucket): BucketView {
  return {
    file: (key) => bucket.head(key),
    hasFolder: (prefix) => hasFolder(bucket, prefix),
    list: async (prefix) => ((await folderScanner(bucket, prefix)()) as PrefixScan).listing(prefix),
    fetch: (_key, request) => request(),
  };
}

export const FOLDER = 'folder';
export type FileOrFolder = Head | typeof FOLDER;

/** What is at `target`. A file wins over a folder of the same name. */
export async function lookUp(
  view: BucketView,
  target: S3Path,
  needsMetadata = false,
): Promise<FileOrFolder | undefined> {
  if (target.isRoot) return FOLDER;
  const file = await view.file(target.key, needsMetadata).catch(async (error) => {
    // Rights may begin inside a folder, and so not reach a file of its name.
    if (!isFailure(error, 'EACCES') || !(await view.hasFolder(prefixOf(target.key)))) throw error;
    return undefined;
  });
  return file ?? ((await view.hasFolder(prefixOf(target.key))) ? FOLDER : undefined);
}

/** Like {@link lookUp}, but fails as `stat` does. */
export async function find(view: BucketView, target: S3Path, needsMetadata = false): Promise<FileOrFolder> {
  const found = await lookUp(view, target, needsMetadata);
  if (!found) throw await absence(view, target);
  if (found !== FOLDER && target.folderOnly) throw refusal('ENOTDIR');
  return found;
}

/** The prefixes over `target` that do not exist, nearest first. Fails with ENOTDIR if a file stands in for one. */
export async function missingFolders(view: BucketView, { key, root }: S3Path): Promise<string[]> {
  const missing: string[] = [];
  for (let prefix = parentOf(key); prefix.length > root.length; prefix = parentOf(keyOf(prefix))) {
    // What lies above the caller's rights is taken to be in order.
    if ((await unless('EACCES', view.hasFolder(prefix))) ?? true) break;
    if (await unless('EACCES', view.file(keyOf(prefix)))) throw refusal('ENOTDIR');
    missing.push(prefix);
  }
  return missing;
}

/**
 * The error for a path at which nothing is. Climbing to the nearest folder that exists tells ENOENT from ENOTDIR, and
 * lets a cache learn of every other missing folder beside this one.
 */
export async function absence(view: BucketView, target: S3Path): Promise<Failure> {
  await missingFolders(view, target);
  return refusal('ENOENT');
}
