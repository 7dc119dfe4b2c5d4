// Hints that a path may lead to other content than before: its file changed, or a link or a folder on the way did.
import { dirname, isAbsolute, parse, sep } from 'node:path';
import { call } from '../io/call.js';
import { child, MOST_LINKS } from '../io/paths.js';
import { attempt, type Task } from '../tasks/task.js';
import { ANY_NAME, type FolderListener, fold, sharedWatches } from './shared-watches.js';

/** A folded name that matters in a real folder, and which folder that was. */
interface Waypoint {
  readonly folder: string;
  readonly identity: string;
  readonly name: string;
  /** That of the watch which reports it. */
  serial?: number;
}

type FolderId = { readonly dev: number; readonly ino: number };

const identityOf = ({ dev, ino }: FolderId): string => `${dev} ${ino}`;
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
    waypoints.set(child(folder, fold(name)), { folder, identity: identities.get(folder) ?? 'root', name: fold(name) });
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
  #isClosed = false;

  /** It never keeps the process alive. */
  constructor(onHint: FolderListener) {
    this.#onHint = onHint;
  }

  /** Moves the watches to where the absolute `paths` lead now. Gives `true` if any is new, and so has missed events. */
  *follow(paths: Iterable<string>): Task<boolean> {
    const waypoints = new Map<string, Waypoint>();
    for (const path of paths) yield* trace(path, waypoints);
    return !this.#isClosed && this.#moveTo(waypoints);
  }

  /** Moves the watches to every name in these real folders. */
  followFolders(folders: readonly { readonly real: string; readonly stat: FolderId }[]): void {
    const points = folders.map(({ real, stat }) => ({ folder: real, identity: identityOf(stat), name: ANY_NAME }));
    if (!this.#isClosed) this.#moveTo(new Map(points.map((point) => [point.folder, point])));
  }

  close(): void {
    this.#isClosed = true;
    this.#moveTo(new Map());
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
