// Events of many folders, by name. They are only hints: Linux drops them without a word when its queue is full, and a
// network filesystem gives none for changes that are made elsewhere.
import type { FSWatcher } from 'node:fs';
import { basename, isAbsolute } from 'node:path';
import { host } from '../io/system.js';

/** What a {@link FolderWatcher} tells its owner. */
export interface FolderEvents {
  /** Something happened to `name` in `folder`. What happens to the folder itself comes under its own last name. */
  onEvent(folder: string, name: string): void;
  /** Something happened, but the system did not say what, or a watch has failed. */
  onLoss(folder: string): void;
  /** Whether the watches keep the process alive. Default: `true`. */
  persistent?: boolean;
}

/** Watches folders, each without its subfolders. */
export class FolderWatcher {
  readonly #events: FolderEvents;
  readonly #handles = new Map<string, FSWatcher>();
  #isClosed = false;

  constructor(events: FolderEvents) {
    this.#events = events;
  }

  get folders(): Iterable<string> {
    return this.#handles.keys();
  }

  /** Watches the folder that is at this path now, in place of any that was there before. Gives `false` if it cannot. */
  add(folder: string): boolean {
    if (this.#isClosed) return false;
    let handle: FSWatcher;
    try {
      handle = host.watch(folder, this.#events.persistent ?? true, (_, name) => this.#receive(folder, name));
    } catch {
      // It is missing or closed to us, watches have run out, or there are none here: the owner has to look for itself.
      this.remove(folder);
      return false;
    }
    handle.on('error', () => {
      if (this.#handles.get(folder) !== handle) return;
      this.remove(folder);
      this.#events.onLoss(folder);
    });
    // Only now, so that a folder which is still the same is never without a watch.
    this.#handles.get(folder)?.close();
    this.#handles.set(folder, handle);
    return true;
  }

  remove(folder: string): void {
    this.#handles.get(folder)?.close();
    this.#handles.delete(folder);
  }

  close(): void {
    this.#isClosed = true;
    for (const folder of this.folders) this.remove(folder);
  }

  #receive(folder: string, name: string | undefined): void {
    if (this.#isClosed) return;
    // Windows gives the whole path of a watched folder that was removed, over and over until the watch is closed.
    if (name !== undefined && isAbsolute(name)) this.remove(folder);
    if (name === undefined) this.#events.onLoss(folder);
    else this.#events.onEvent(folder, basename(name));
  }
}
