// Opening a file and reading a folder, through any view.
import { Readable } from 'node:stream';
import { quote } from '../../errors/errors.js';
import { warn } from '../../errors/report.js';
import { BoundedMap } from '../../tasks/bounded-map.js';
import { whenAborted } from '../../tasks/concurrent.js';
import type { Bucket } from '../bucket/bucket.js';
import type { Download } from '../bucket/download.js';
import { perClient } from '../bucket/exchange.js';
import { hasStatus, naming, refusal } from '../bucket/failure.js';
import { isName, isProbe, KEEPER, prefixOf, type S3Path } from '../bucket/keys.js';
import { absence, type BucketView, find } from '../listing/view.js';

/** What `request` gives for the file at `target`. Fails as `open` does if there is none. */
export async function openFile<T>(view: BucketView, target: S3Path, request: () => Promise<T | undefined>): Promise<T> {
  if (target.folderOnly) {
    await find(view, target);
    throw refusal('EISDIR');
  }
  const opened = await view.fetch(target.key, request);
  if (opened) return opened;
  throw (await view.hasFolder(prefixOf(target.key))) ? refusal('EISDIR') : await absence(view, target);
}

/** Gives the stream of `make` a signal of its own. Each stream listens to its signal, and Node warns at eleven. */
export function withOwnSignal<S extends NodeJS.EventEmitter>(
  signal: AbortSignal | undefined,
  make: (own?: AbortSignal) => S,
): S {
  if (!signal || signal.aborted) return make(signal);
  const own = new AbortController();
  return make(own.signal).once(
    'close',
    whenAborted(signal, () => own.abort(signal.reason)),
  );
}

/** A stream of what `open` gives. Destroying it ends the request. */
export function readStream(
  path: string,
  open: (signal: AbortSignal) => Promise<Download>,
  options: { encoding?: BufferEncoding; highWaterMark?: number; signal?: AbortSignal },
): Readable {
  const destroyed = new AbortController();
  let download: Download | undefined;
  async function next(): Promise<Uint8Array | undefined> {
    try {
      download ??= await open(destroyed.signal);
    } catch (error) {
      // A file read from beyond its end is empty.
      if (hasStatus(error, 416)) return undefined;
      throw error;
    }
    if (destroyed.signal.aborted) download.close();
    return download.next();
  }
  const make = (signal?: AbortSignal) =>
    new Readable({
      ...options,
      signal,
      read() {
        naming('open', path, next).then(
          (chunk) => this.push(chunk ?? null),
          (error) => this.destroy(error),
        );
      },
      destroy(error, done) {
        download?.close();
        destroyed.abort();
        done(error);
      },
    });
  return withOwnSignal(options.signal, make);
}

/** `within` is its folder, as a prefix relative to the one that was read. */
type FolderChild = { readonly within: string; readonly name: string; readonly isFolder: boolean };

const warnedOf = perClient(() => new BoundedMap<string, true>());

/** Other tools may write keys such as `a//b`, which no path leads to. Each client is told of them once. */
function warnUnreachable(bucket: Bucket, key: string, isFolder: boolean): void {
  const [warned, url] = [warnedOf(bucket.client), `s3://${bucket.name}/${key}${isFolder ? '/' : ''}`];
  if (warned.get(url)) return;
  warned.set(url, true);
  const what = isFolder ? 'the keys that begin with' : 'the content of';
  const why = "no path leads to a key with an empty, '.' or '..' name in it; rename it with another S3 client";
  warn(`readdir leaves out ${what} ${quote(url)}: ${why}`, 'EXACTFS_UNREACHABLE_KEY');
}

/** The children of a folder in sorted order, and with `recursive` theirs after them. */
export async function readFolder(
  bucket: Bucket,
  view: BucketView,
  target: S3Path,
  recursive: boolean,
): Promise<FolderChild[]> {
  const children: FolderChild[] = [];
  const queue = [''];
  for (const within of queue) {
    const listing = await view.list(prefixOf(target.key) + within);
    if (listing.isMissing && within === '' && !target.isRoot) {
      throw (await view.file(target.key)) ? refusal('ENOTDIR') : await absence(view, target);
    }
    for (const name of [...new Set([...listing.files.keys(), ...listing.folders])].sort()) {
      const isFolder = !listing.files.has(name);
      if (!isName(name)) warnUnreachable(bucket, prefixOf(target.key) + within + name, listing.folders.has(name));
      if (!isName(name) || isProbe(name) || (name === KEEPER && !isFolder)) continue;
      children.push({ within, name, isFolder });
      if (isFolder && recursive) queue.push(`${within}${name}/`);
    }
  }
  return children;
}
