// One watch for each folder, however many callers care about names in it. An event goes only to those of its name.
import { basename } from 'node:path';
import { perProcess } from '../tasks/runtime.js';
import { FolderWatcher } from './folder-watcher.js';

/** As the filesystem may fold a name. */
export const fold = (name: string): string => name.normalize().toLowerCase();

interface Watched {
  /** Which folder was at the path. `undefined` once another may have taken its place, and even its inode number. */
  identity: string | undefined;
  /** Changes whenever the watch is set anew, and so may have missed events. */
  serial: number;
  readonly listeners: Map<string, Set<() => void>>;
}

class SharedWatches {
  readonly #folders = new Map<string, Watched>();
  readonly #watcher = new FolderWatcher({
    persistent: false,
    onLoss: (folder) => this.#tellAll(folder),
    onEvent: (folder, name) => {
      if (name === basename(folder)) return this.#tellAll(folder);
      for (const listener of this.#folders.get(folder)?.listeners.get(fold(name)) ?? []) listener();
    },
  });
  #serial = 0;

  /** Calls `listener` for events of the folded `name` in the folder with this `identity`. Gives the serial of that folder's watch. */
  add(folder: string, identity: string, name: string, listener: () => void): number {
    const watched = this.#folders.get(folder) ?? { identity: undefined, serial: 0, listeners: new Map() };
    this.#folders.set(folder, watched);
    watched.listeners.set(name, (watched.listeners.get(name) ?? new Set()).add(listener));
    if (watched.identity !== identity) {
      watched.identity = identity;
      watched.serial = ++this.#serial;
      this.#watcher.add(folder);
    }
    return watched.serial;
  }

  remove(folder: string, name: string, listener: () => void): void {
    const listeners = this.#folders.get(folder)?.listeners;
    listeners?.get(name)?.delete(listener);
    if (listeners?.get(name)?.size === 0) listeners.delete(name);
    if (listeners?.size !== 0) return;
    this.#folders.delete(folder);
    this.#watcher.remove(folder);
  }

  /** Once is enough until someone has looked again, since each who is told will. */
  #tellAll(folder: string): void {
    const watched = this.#folders.get(folder);
    if (watched?.identity === undefined) return;
    watched.identity = undefined;
    for (const listeners of watched.listeners.values()) for (const listener of listeners) listener();
  }
}

export const sharedWatches: () => SharedWatches = perProcess(() => new SharedWatches());
