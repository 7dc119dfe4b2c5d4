// One watch for each folder, however many callers care about names in it. An event goes only to those of its name.
// Events are only hints: Linux drops them without a word when its queue is full, and a network filesystem gives none for
// changes that are made elsewhere.
import type { FSWatcher } from 'node:fs';
import { basename, dirname, isAbsolute, join } from 'node:path';
import { calls, host } from '../io/system.js';
import { perProcess } from '../tasks/runtime.js';

/** As the filesystem may fold a name. */
export const fold = (name: string): string => name.normalize().toLowerCase();

/** In the place of a name: every name of the folder. */
export const ANY_NAME = '*/';
/** The same, and every name below. Only macOS and Windows do that with one watch. */
export const ANY_DEPTH = '**/';

const keyOf = (folder: string, name: string): string => (name === ANY_DEPTH ? `${folder}\0` : folder);

/** Given an 8.3 name such as `RUNNER~1` anywhere in the path, libuv 1.52 aborts the process at the first event. */
function withLongNames(folder: string): string | undefined {
  const path = host.platform === 'win32' ? calls.realpath.sync(folder) : folder;
  return host.platform === 'win32' && /~\d/.test(path) ? undefined : path;
}

/** Without a `name`, anything may have happened in the folder, or to it. */
export type FolderListener = (folder: string, name?: string) => void;

interface Watched {
  /** Which folder was at the path. `undefined` once another may have taken its place, and even its inode number. */
  identity?: string;
  /** Changes whenever the watch is set anew, and so may have missed events. */
  serial: number;
  handle?: FSWatcher;
  readonly listeners: Map<string, Set<FolderListener>>;
}

class SharedWatches {
  readonly #folders = new Map<string, Watched>();
  #serial = 0;

  /** Calls `listener` for events of the folded `name` in the folder with this `identity`. Gives the serial of that folder's watch. */
  add(folder: string, identity: string, name: string, listener: FolderListener): number {
    const watched: Watched = this.#folders.get(keyOf(folder, name)) ?? { serial: 0, listeners: new Map() };
    this.#folders.set(keyOf(folder, name), watched);
    watched.listeners.set(name, (watched.listeners.get(name) ?? new Set()).add(listener));
    if (watched.identity === identity) return watched.serial;
    const before = watched.handle;
    watched.identity = identity;
    watched.serial = ++this.#serial;
    watched.handle = this.#open(folder, watched, name === ANY_DEPTH);
    // Only now, so that a folder which is still the same is never without a watch.
    before?.close();
    return watched.serial;
  }

  remove(folder: string, name: string, listener: FolderListener): void {
    const { listeners, handle } = this.#folders.get(keyOf(folder, name)) ?? {};
    listeners?.get(name)?.delete(listener);
    if (listeners?.get(name)?.size === 0) listeners.delete(name);
    if (listeners?.size !== 0) return;
    this.#folders.delete(keyOf(folder, name));
    handle?.close();
  }

  #open(folder: string, watched: Watched, isRecursive: boolean): FSWatcher | undefined {
    /** Once is enough until someone has looked again, since each who is told will. */
    const tellAll = (): void => {
      if (watched.identity === undefined) return;
      watched.identity = undefined;
      for (const listeners of watched.listeners.values()) for (const listener of listeners) listener(folder);
    };
    try {
      const path = withLongNames(folder);
      if (path === undefined) return undefined;
      const handle: FSWatcher = host.watch(path, isRecursive, (_, name) => {
        // Windows gives the whole path of a watched folder that was removed, over and over until the watch is closed.
        if (name !== undefined && isAbsolute(name)) handle.close();
        // Elsewhere, what happens to the folder itself comes under its own last name.
        if (name === undefined || isAbsolute(name) || name === basename(folder)) return tellAll();
        const where = isRecursive ? join(folder, dirname(name)) : folder;
        for (const key of [fold(name), ANY_NAME, ANY_DEPTH]) {
          for (const listener of watched.listeners.get(key) ?? []) listener(where, basename(name));
        }
      });
      return handle.on('error', tellAll);
    } catch {
      // It is missing or closed to us, watches have run out, or there are none here: polling has to do.
      return undefined;
    }
  }
}

export const sharedWatches: () => SharedWatches = perProcess(() => new SharedWatches());
