// Where there is no exact account of changes, events still tell when a scan is likely to find one.
import { child } from '../../io/paths.js';
import { host } from '../../io/system.js';
import type { ScannedTree } from '../../scan/tree.js';
import { FolderWatcher } from '../../watch/folder-watcher.js';

/** Watches may be what has run out, so the folders beyond these are left to the next poll. */
const MOST_FOLDERS = 1000;

export class Hints {
  readonly #watcher: FolderWatcher;

  constructor(tree: ScannedTree, onHint: () => void) {
    this.#watcher = new FolderWatcher({
      persistent: false,
      onLoss: onHint,
      onEvent: (folder, name) => {
        // A scan's own probe must not call for the next scan.
        if (tree.isOwn(folder, name)) return;
        // Another folder may be at this name now.
        this.#watcher.remove(child(folder, name));
        onHint();
      },
    });
  }

  /** Watches these real folders, the root first, and no others. */
  follow(folders: readonly string[]): void {
    // On Windows, a watched folder keeps those above it from being renamed.
    const wanted = new Set(folders.slice(0, host.platform === 'win32' ? 1 : MOST_FOLDERS));
    for (const folder of this.#watcher.folders) if (!wanted.delete(folder)) this.#watcher.remove(folder);
    for (const folder of wanted) this.#watcher.add(folder);
  }

  close(): void {
    this.#watcher.close();
  }
}
