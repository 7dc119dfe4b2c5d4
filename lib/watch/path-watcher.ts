// Hints that a path may lead to other content than before: its file changed, or a link or a folder on the way did.
import type { Stats } from 'node:fs';
import { dirname, isAbsolute, parse, sep } from 'node:path';
import { call } from '../io/call.js';
import { child, MOST_LINKS } from '../io/paths.js';
import { host } from '../io/system.js';
import { RenewalTimer } from '../tasks/renewal-timer.js';
import { attempt, type Outcome, runAsync, type Task } from '../tasks/task.js';
import { ANY_DEPTH, ANY_NAME, type FolderListener, fold, sharedWatches } from './shared-watches.js';

/** Watches may be what has run out, so the folders beyond these are left to the owner's polling. */
const MOST_FOLDERS = 1000;
/** How often stats are compared where they take the place of events. */
const STAT_INTERVAL = 200;

/** A folded name that matters in a real folder, and which folder that was. */
interface Waypoint {
  readonly folder: string;
  readonly identity: string;
  readonly name: string;
  /** The entry as it is spelled, and its stat as a text. */
  readonly seen?: { readonly path: string; readonly stamp: string };
  /** That of the watch which reports it. */
  serial?: number;
}

type FolderId = { readonly dev: number; readonly ino: number };

const identityOf = ({ dev, ino }: FolderId): string => `${dev} ${ino}`;

function stampOf(found: Outcome<Stats | undefined>): string {
  const stats = found.ok ? found.value : undefined;
  return stats ? `${stats.ino} ${stats.size} ${stats.ctimeMs} ${stats.mtimeMs}` : 'none';
}

const namesIn = (path: string): string[] => path.slice(parse(path).root.length).split(sep);

/** Walks `path` as the kernel does, and notes each symlink and the entry where the walk ends, present or not. */
function* trace(path: string, waypoints: Map<string, Waypoint>): Task<void> {
  let folder = parse(path).root;
  const names = namesIn(path);
  const identities = new Map<string, string>();
  for (let links = 0; names.length > 0 && links <= MOST_LINKS; ) {
    const name = names.shift() as string;
    if (name === '..') folder = dirname(folder);
    if (name === '..' || name === '.' || name === '') continue;
    const next = child(folder, name);
    const found = yield* attempt(call('lstat', next));
    const stats = found.ok ? found.value : undefined;
    if (stats?.isDirectory() && names.length > 0) {
      folder = next;
      identities.set(folder, identityOf(stats));
      continue;
    }
    const [identity, seen] = [identities.get(folder) ?? 'root', { path: next, stamp: stampOf(found) }];
    waypoints.set(child(folder, fold(name)), { folder, identity, name: fold(name), seen });
    const target = stats?.isSymbolicLink() ? yield* attempt(call('readlink', next)) : undefined;
    if (!target?.ok) return;
    links++;
    if (isAbsolute(target.value)) folder = parse(target.value).root;
    names.unshift(...namesIn(target.value));
  }
}

/** Calls `onHint` when one of the paths may have changed. Some changes give no event, so its owner must poll as well. */
export class PathWatcher {
  readonly #onHint: FolderListener;
  #waypoints = new Map<string, Waypoint>();
  /** The real folders whose events count, out of all that a recursive watch gives. */
  #folders: ReadonlySet<string> | undefined;
  #poller: RenewalTimer | undefined;
  #isClosed = false;

  /** It never keeps the process alive. */
  constructor(onHint: FolderListener) {
    this.#onHint = (folder, name) => {
      if (this.#folders?.has(folder) !== false) onHint(folder, name);
    };
  }

  /** Moves the watches to where the absolute `paths` lead now. Gives `true` if any is new, and so has missed events. */
  *follow(paths: Iterable<string>): Task<boolean> {
    const waypoints = new Map<string, Waypoint>();
    for (const path of paths) yield* trace(path, waypoints);
    if (this.#isClosed) return false;
    return host.platform === 'win32' ? this.#pollFrom(waypoints) : this.#moveTo(waypoints);
  }

  /** Moves the watches to every name in these real folders of one tree, of which the first is the root. */
  followFolders(folders: readonly { readonly real: string; readonly stat: FolderId }[]): void {
    // macOS restarts its one stream of events for each watch, and on Windows each keeps a folder from being renamed.
    const isRecursive = host.platform === 'darwin' || host.platform === 'win32';
    const [most, name] = isRecursive ? [1, ANY_DEPTH] : [MOST_FOLDERS, ANY_NAME];
    const points = folders.slice(0, most).map(({ real, stat }) => ({ folder: real, identity: identityOf(stat), name }));
    this.#folders = new Set(folders.map(({ real }) => real));
    if (!this.#isClosed) this.#moveTo(new Map(points.map((point) => [point.folder, point])));
  }

  close(): void {
    this.#isClosed = true;
    this.#poller?.stop();
    this.#moveTo(new Map());
  }

  /** Windows refuses to rename the folders above one that is watched. So there, nothing is held open for a file. */
  #pollFrom(waypoints: Map<string, Waypoint>): boolean {
    const before = this.#waypoints;
    this.#waypoints = waypoints;
    this.#poller ??= new RenewalTimer(STAT_INTERVAL, () => runAsync(this.#compareStats()));
    return [...waypoints].some(([path, { seen }]) => seen?.stamp !== before.get(path)?.seen?.stamp);
  }

  *#compareStats(): Task<void> {
    for (const { folder, seen } of this.#waypoints.values()) {
      if (seen && stampOf(yield* attempt(call('lstat', seen.path))) !== seen.stamp) return this.#onHint(folder);
    }
  }

  /** Adds before it removes, so that a folder which still matters is never without a watch. */
  #moveTo(waypoints: Map<string, Waypoint>): boolean {
    let isAnyNew = false;
    for (const [path, point] of waypoints) {
      point.serial = sharedWatches().add(point.folder, point.identity, point.name, this.#onHint);
      isAnyNew ||= point.serial !== this.#waypoints.get(path)?.serial;
    }
    for (const [path, { folder, name }] of this.#waypoints) {
      if (!waypoints.has(path)) sharedWatches().remove(folder, name, this.#onHint);
    }
    this.#waypoints = waypoints;
    return isAnyNew;
  }
}
