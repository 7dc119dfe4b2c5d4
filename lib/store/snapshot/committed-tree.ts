// The tree as the last commit left it, at one moment: on disk, in a backup, or in the listing of an open scope.
import { quote } from '../../errors/errors.js';
import { ABSENT, call, tolerate } from '../../io/call.js';
import { child, isInside } from '../../io/paths.js';
import { isSideFile } from '../../lock/side-files.js';
import { folded, nameIn, nameOf, parentOf } from '../../paths/names.js';
import { lookAt } from '../../paths/spelling.js';
import { type Kind, kindOf } from '../../paths/walk.js';
import { BoundedMap } from '../../tasks/bounded-map.js';
import { perProcess } from '../../tasks/runtime.js';
import type { Task } from '../../tasks/task.js';
import { foldsCase, type Location, Locator } from '../apply/locator.js';
import { unmasked } from '../apply/masking.js';
import type { StorePaths } from '../apply/workspace.js';
import { knowledgeOf } from '../content/coverage.js';
import { Listing, type Row } from '../content/listing.js';
import { damaged } from '../journal/lines.js';
import { type State, tagOf, type Unfinished } from '../journal/state.js';
import { looksLike } from '../journal/steps.js';

export interface CommittedNode {
  readonly kind: Kind;
  readonly target?: string;
  readonly mode: number;
  /** Its bytes are `size` from `offset` in the file at `path`. */
  readonly path: string;
  readonly offset: number;
  readonly size: number;
}

/** A name in the committed tree. */
export interface CommittedName {
  readonly name: string;
  readonly tag: string;
  readonly node?: CommittedNode;
  /** `kept`: the unfinished transaction has put its content by. `moving`: it may move it at any time. */
  readonly cover?: 'kept' | 'moving';
}

/** A writer adds to its own, so readers have theirs. */
const listings = perProcess(() => new BoundedMap<string, Listing>(1));
/** What a commit keeps in the tree for a moment. */
const PASSING = /^\.exactfs-[0-9a-f]{16}-\d+\.(tmp|via)$/;

export class CommittedTree {
  /** Whether a transaction has begun to change the disk. */
  readonly isInFlux: boolean;
  readonly #paths: StorePaths;
  readonly #unfinished: Unfinished | undefined;
  readonly #locator: Locator | undefined;
  readonly #isFolding: boolean;
  readonly #listing: Listing | undefined;
  readonly #knownOf: ReturnType<typeof knowledgeOf> | undefined;
  /** The folders that have been looked up. */
  readonly #folders = new Map<string, CommittedName>();

  private constructor(paths: StorePaths, unfinished?: Unfinished, isFolding = false, listing?: Listing) {
    this.isInFlux = unfinished !== undefined;
    this.#paths = paths;
    this.#unfinished = unfinished;
    this.#locator = unfinished && new Locator(paths.root, paths.state, unfinished, isFolding);
    this.#isFolding = isFolding;
    this.#listing = listing;
    this.#knownOf = listing && knowledgeOf(listing, unfinished?.protection?.names ?? []);
  }

  /** Gives nothing if the listing that `state` names is not there. */
  static *of(paths: StorePaths, { unfinished, listing: newest = '' }: State): Task<CommittedTree | undefined> {
    if (!unfinished?.protection && !unfinished?.waves.some((wave) => wave.length > 0)) return new CommittedTree(paths);
    const isFolding = yield* foldsCase(paths.root, paths.state);
    if (!unfinished.protection) return new CommittedTree(paths, unfinished, isFolding);
    const listing = listings().get(newest) ?? (yield* Listing.read(paths.state, newest));
    return listing && new CommittedTree(paths, unfinished, isFolding, listings().set(newest, listing));
  }

  *lookUp(name: string): Task<CommittedName> {
    const known = this.#folders.get(name);
    if (known) return known;
    const livePath = this.#paths.pathOf(name);
    const location = this.#locator ? yield* this.#locator.locate(name) : { path: livePath };
    const row = this.#rowAt(location.path);
    const isKept = row !== undefined || location.path !== livePath || location.size !== undefined;
    const listed = row === undefined || row === 'absent' ? undefined : yield* this.#fromRow(name, row, location);
    const onDisk = row ? undefined : yield* this.#fromDisk(name, location);
    const cover = onDisk?.cover ?? (location.isMoving ? 'moving' : isKept ? 'kept' : undefined);
    const result = { name, tag: tagOf(name), node: listed ?? onDisk?.node, cover };
    if (result.node?.kind === 'folder' && !result.cover) this.#folders.set(name, result);
    return result;
  }

  /** The names that `folder` may hold. If the disk `isInFlux`, each has yet to be looked up. Gives nothing if it has moved. */
  *candidatesIn({ name: folder, node }: CommittedName): Task<string[] | undefined> {
    const { root, reserved } = this.#paths;
    const path = (node as CommittedNode).path;
    const row = this.#rowAt(path);
    const listed = yield* tolerate(ABSENT, call('readdir', path));
    if (!listed && !row) return undefined;
    const now = isInside(root, path) ? nameOf(root, path) : folder;
    const { trail = [] } = this.#locator ? yield* this.#locator.locate(folder) : {};
    const stored = [...(this.#listing?.rowsIn(now).keys() ?? [])].filter((last) => this.#knownOf?.(nameIn(now, last)));
    const id = this.#unfinished?.id;
    const all = [
      ...(this.#locator?.leaving([folder, ...trail, now]) ?? []),
      ...stored,
      ...(listed ?? []).map((last) => (id ? unmasked(last, id) : last)),
    ];
    const hasOwn = reserved.some((name) => parentOf(name) === folder);
    const isOurs = (last: string): boolean =>
      PASSING.test(last) || (hasOwn && (reserved.includes(nameIn(folder, last)) || isSideFile(last)));
    // Of two spellings of one name, the earlier comes first.
    const byKey = new Map(all.toReversed().map((last) => [this.#isFolding ? folded(last) : last, last]));
    return [...byKey.values()].filter((last) => !isOurs(last));
  }

  #rowAt(path: string | undefined): Row | 'absent' | undefined {
    const { root, state } = this.#paths;
    if (!this.#knownOf || path === undefined || isInside(state.path, path)) return undefined;
    const name = nameOf(root, path);
    const row = this.#knownOf(name);
    return row === 'absent' && this.#isFolding ? this.#knownOf(this.#asListed(name)) : row;
  }

  #asListed(name: string): string {
    return name.split('/').reduce((folder, part) => {
      const names = [...(this.#listing as Listing).rowsIn(folder).keys()];
      return nameIn(folder, names.find((last) => folded(last) === folded(part)) ?? part);
    }, '');
  }

  *#fromRow(name: string, row: Row, { path, size = row.size, mode = row.mode }: Location): Task<CommittedNode> {
    const kind = row.kind as Kind;
    if (kind !== 'file') return { kind, target: row.content || undefined, mode, path: path as string, offset: 0, size };
    const pack = child(this.#paths.state.content, row.pack);
    if (size > 0 && ((yield* call('lstat', pack))?.size ?? 0) < row.offset + size) throw this.#lost(name);
    return { kind, mode, path: pack, offset: row.offset, size };
  }

  *#fromDisk(name: string, location: Location): Task<Pick<CommittedName, 'node' | 'cover'>> {
    const { backup, isMoving } = location;
    let { path } = location;
    const size = location.size ?? backup?.old.size;
    let stats = path === undefined ? undefined : yield* tolerate(ABSENT, call('lstat', path));
    // A power cut inside the first barrier can keep a record and lose its backup. The file has not changed then.
    const isUnmade = backup && !stats && looksLike(backup.old, yield* lookAt(backup.livePath));
    if (isUnmade) {
      path = backup.livePath;
      stats = yield* call('lstat', path);
    }
    if (size !== undefined && (stats ? stats.size < size : !isMoving)) throw this.#lost(name);
    if (!stats || path === undefined) return {};
    const target = stats.isSymbolicLink() ? yield* call('readlink', path) : undefined;
    const mode = location.mode ?? stats.mode & 0o7777;
    const node = { kind: kindOf(stats), target, mode, path, offset: 0, size: size ?? stats.size };
    return isUnmade ? { node, cover: 'moving' } : { node };
  }

  #lost(name: string): Error {
    return damaged(this.#paths.state.journal, `the old content of ${quote(name)} is missing, or shorter than it was`);
  }
}
