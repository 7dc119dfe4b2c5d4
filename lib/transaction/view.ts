// The `view` of a snapshot, for any store.
import type { EntryStats } from '../draft/draft.js';
import { aSignal, checkOptions, checkReadOptions } from '../errors/options.js';
import { type ReadOptions, type ReadTextOptions, readAs } from '../io/fs-options.js';
import { absolute, type PathLike, toPath } from '../io/paths.js';
import { type Name, nameText } from '../paths/inside.js';
import type { Task } from '../tasks/task.js';
import { copyOut, type ViewSource } from './copy-out.js';

/** A store's files as one transaction left them. A call throws if the callback must start again; let that pass. */
export interface SnapshotView {
  /** The file's bytes or text, or `undefined` if there was none. */
  read(name: string | Buffer, options: ReadTextOptions | BufferEncoding): Promise<string | undefined>;
  read(name: string | Buffer, options: (ReadOptions & { encoding?: null }) | null): Promise<Buffer | undefined>;
  read(name: string | Buffer, options: ReadOptions | BufferEncoding | undefined): Promise<string | Buffer | undefined>;
  read(name: string | Buffer): Promise<Buffer | undefined>;
  /** The sync twin of {@link SnapshotView.read}. */
  readSync(name: string | Buffer, options: ReadTextOptions | BufferEncoding): string | undefined;
  readSync(name: string | Buffer, options: (ReadOptions & { encoding?: null }) | null): Buffer | undefined;
  readSync(name: string | Buffer, options: ReadOptions | BufferEncoding | undefined): string | Buffer | undefined;
  readSync(name: string | Buffer): Buffer | undefined;
  /** The sorted names in a folder, or none if it was missing. The store's state folder and locks are left out. */
  list(folder?: string | Buffer): Promise<string[]>;
  /** The sync twin of {@link SnapshotView.list}. */
  listSync(folder?: string | Buffer): string[];
  /** What was at `name`, following a symlink, or `undefined` if nothing was. */
  stat(name: string | Buffer): Promise<EntryStats | undefined>;
  /** The sync twin of {@link SnapshotView.stat}. */
  statSync(name: string | Buffer): EntryStats | undefined;
  /**
   * Copies what is in the store's folder `name` into the local `folder`, with modes and symlinks. A local file of the same
   * name is replaced if it differs, and no other is touched. No symlink below `folder` is followed. All is fetched
   * before the first file changes, and each changes whole.
   */
  copyOut(name: string | Buffer, folder: PathLike, options?: { signal?: AbortSignal }): Promise<void>;
  /** The sync twin of {@link SnapshotView.copyOut}. */
  copyOutSync(name: string | Buffer, folder: PathLike, options?: { signal?: AbortSignal }): void;
}

export type { ViewSource };

/** How the calls of a view are carried out. */
export interface ViewRunner {
  start<T>(task: Task<T>): Promise<T>;
  runSync<T>(task: Task<T>): T;
}

export function viewOf(source: ViewSource, { start, runSync }: ViewRunner): SnapshotView {
  function* read(name: Name, options: Parameters<typeof readAs>[1]): Task<string | Buffer | undefined> {
    return yield* readAs('view.read', options, source.read(nameText(name)));
  }
  function* list(folder: Name = '.', options?: unknown): Task<string[]> {
    if (typeof options === 'object') checkReadOptions('view.list', options, {});
    return yield* source.list(nameText(folder));
  }
  function* stat(name: Name): Task<EntryStats | undefined> {
    return yield* source.stat(nameText(name), true);
  }
  function* copy(name: Name, folder: PathLike, given?: { signal?: AbortSignal }): Task<void> {
    const { signal } = checkOptions('view.copyOut', given, { signal: aSignal });
    yield* copyOut(source, nameText(name), absolute(toPath(folder, 'folder')), signal);
  }
  return {
    read: (name: Name, options?: ReadOptions) => start(read(name, options)),
    readSync: (name: Name, options?: ReadOptions) => runSync(read(name, options)),
    list: (folder?: Name, options?: unknown) => start(list(folder, options)),
    listSync: (folder?: Name, options?: unknown) => runSync(list(folder, options)),
    stat: (name: Name) => start(stat(name)),
    statSync: (name: Name) => runSync(stat(name)),
    copyOut: (...args) => start(copy(...args)),
    copyOutSync: (...args) => runSync(copy(...args)),
  } as SnapshotView;
}
