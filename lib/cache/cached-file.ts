import { checkFunction, invalidArgument } from '../errors/errors.js';
import { absolute, type PathLike, toPath } from '../io/paths.js';
import { CachedValue, type CacheOptions, checkCacheOptions } from './cached-value.js';
import type { SourceFile } from './load.js';
import { type WatchOptions, watchValue } from './watch.js';

/** A value made from files, and made again whenever their content changes. */
export interface CachedFile<T> {
  /** The value, never older than a write that finished before this call. Calls made together share one load. */
  get(): Promise<Awaited<T>>;
  /** The sync twin of {@link CachedFile.get}. With an async loader it gives the loader's promise. */
  getSync(): T;
  /** With `validate: 'manual'`, has the next access check the files. */
  invalidate(): void;
}

/** What {@link cachedFile} gives: a {@link CachedFile} that can also be watched. */
export interface WatchableFile<T> extends CachedFile<T> {
  /**
   * Calls `listener` soon with the present value, and again when the content of one of its files changes. It may skip
   * versions, but always ends on the newest. Gives a function that stops the watch.
   */
  watch(listener: (value: Awaited<T>) => unknown, options?: WatchOptions): () => void;
}

/**
 * Caches what `load` makes of one file or several. While their content is the same, the same value comes back; a file
 * at rest costs one stat. A load that fails caches nothing.
 */
export function cachedFile<T>(
  paths: PathLike | readonly PathLike[],
  load: (file: SourceFile, ...others: SourceFile[]) => T,
  options: CacheOptions = {},
): WatchableFile<T> {
  checkFunction('the loader', load);
  const chosen = checkCacheOptions('cachedFile', options);
  const list = [paths].flat().map((path) => absolute(toPath(path)));
  if (list.length === 0) throw invalidArgument('paths', 'at least one path', paths);
  const value = new CachedValue(list, (run) => load(...(list.map((path) => run.file(path)) as [SourceFile])), chosen);
  return {
    get: () => value.get(),
    getSync: () => value.getSync(),
    invalidate: () => value.invalidate(),
    watch: (listener, watchOptions) => watchValue(value, listener, watchOptions),
  };
}
