// Opening a file and reading a folder, through any view.
import { Readable } from 'node:stream';
import { whenAborted } from '../../tasks/concurrent.js';
import type { Download } from '../bucket/download.js';
import { hasStatus, naming, refusal } from '../bucket/failure.js';
import { isName, isProbe, prefixOf, type S3Path } from '../bucket/keys.js';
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

/** The children of a folder in sorted order, and with `recursive` theirs after them. */
export async function readFolder(view: BucketView, target: S3Path, recursive: boolean): Promise<FolderChild[]> {
  const children: FolderChild[] = [];
  const queue = [''];
  for (const within of queue) {
    const listing = await view.list(prefixOf(target.key) + within);
    if (listing.isMissing && within === '' && !target.isRoot) {
      throw (await view.file(target.key)) ? refusal('ENOTDIR') : await absence(view, target);
    }
    for (const name of [...new Set([...listing.files.keys(), ...listing.folders])].filter(isName).sort()) {
      if (isProbe(name)) continue;
      const isFolder = !listing.files.has(name);
      children.push({ within, name, isFolder });
      if (isFolder && recursive) queue.push(`${within}${name}/`);
    }
  }
  return children;
}
