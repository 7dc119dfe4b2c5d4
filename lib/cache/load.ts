// One run of a loader: the files that it is given, and those that it turns out to need, itself or through other caches.
import { dirname } from 'node:path';
import { ExactFsError, osError, quote } from '../errors/errors.js';
import { absolute, type PathLike, toPath } from '../io/paths.js';
import { AsyncContext } from '../tasks/async-context.js';
import { mapTasks } from '../tasks/concurrent.js';
import { isThenable, runSync, type Task } from '../tasks/task.js';
import { Dependency, firstDifference, type Miss } from './dependency.js';
import { decodeText, type TextOptions } from './text.js';

const DEEPEST_INCLUDE = 100;
const DEEPEST_LOAD = 256;

/** A file as a loader sees it. What it gives is exactly what the cached value is later checked against. */
export interface SourceFile {
  /** The absolute path. */
  readonly path: string;
  readonly exists: boolean;
  /** The content. It throws ENOENT if there is no file. */
  bytes(): Buffer;
  /** The content as {@link decodeText} reads it. A string stands for `{ encoding }`. */
  text(options?: TextOptions | string): string;
  /** Reads another file, relative to this one's folder, and makes the value depend on it too, present or not. */
  include(path: PathLike): SourceFile;
}

/** The cache that a load is for. */
export interface LoadOwner {
  readonly paths: readonly string[];
  /** A file of more bytes is refused unread. */
  readonly sizeLimit?: number;
}

interface LoadedFile {
  readonly dependency: Dependency;
  bytes: Buffer | undefined;
  /** Whether the loader has had the very bytes of the digest. If not, it may have read the file by itself. */
  isHandedOver: boolean;
}

const context = new AsyncContext<Load>();

/** The load whose loader has, directly or not, started the running code. */
export function currentLoad(): Load | undefined {
  return context.current;
}

export class Load {
  /** By path, every file that the result depends on. It is `undefined` for one that could not be read. */
  readonly files = new Map<string, Dependency | undefined>();
  /** Why the result must not be used again, whatever the files hold. */
  expiry: Miss | undefined;
  /** Until the loader has finished, and the files that it may have read by itself have been checked. */
  isRunning = true;
  readonly #owner: LoadOwner;
  readonly #depth: number;
  readonly #sources = new Map<string, LoadedFile>();
  /** The loads that used this one while it could still gain files. They gain them too. */
  readonly #users = new Set<Load>();
  /** How many loads can still add files: this one, and those that it uses. */
  #unfinished = 1;
  #hasReturned = false;
  readonly #onReturn: (() => void)[] = [];

  constructor(owner: LoadOwner, user: Load | undefined) {
    this.#owner = owner;
    this.#depth = user ? user.#depth + 1 : 0;
    user?.use(this);
  }

  *observe(paths: readonly string[]): Task<void> {
    try {
      for (const [dependency, bytes] of yield* mapTasks(paths, (path) => Dependency.observe(path, this.#owner))) {
        this.#sources.set(dependency.path, { dependency, bytes, isHandedOver: false });
        this.#add(dependency.path, dependency);
      }
    } catch (error) {
      // The loader may go on without the file, and nothing would tell when that can be read again.
      for (const path of paths) this.#add(path, undefined);
      this.expire({ reason: 'raced' });
      throw error;
    }
  }

  run<T>(loader: (load: Load) => T): T {
    return context.enter(this, () => {
      const result = loader(this);
      // A lazy thenable starts its work when it is asked for its result, which must happen in here.
      return isThenable(result) ? (Promise.resolve(result) as T) : result;
    });
  }

  /** Makes this load depend on all that `inner` depends on, now or later. */
  use(inner: Load): void {
    for (const [path, dependency] of inner.files) this.#add(path, dependency);
    if (inner.expiry) this.expire({ reason: 'raced', path: inner.expiry.path });
    if (inner.#unfinished === 0 || inner.#users.has(this)) return;
    inner.#users.add(this);
    this.#unfinished++;
  }

  /** If a load of `owner` is waiting for this one, the way from it to here. */
  routeFrom(owner: LoadOwner): Load[] | undefined {
    const routes = new Map<Load, Load[]>([[this, [this]]]);
    for (const [load, route] of routes) {
      if (load.#owner === owner) return route;
      for (const user of load.#users) if (user.isRunning && !routes.has(user)) routes.set(user, [user, ...route]);
    }
    return undefined;
  }

  /** Throws if this load cannot wait for the value of `owner`. */
  checkMayUse(owner: LoadOwner): void {
    const route = this.routeFrom(owner);
    if (!route && this.#depth < DEEPEST_LOAD) return;
    this.expire({ reason: 'raced' });
    const names = [...(route ?? [this]).map((load) => load.#owner), owner].map(({ paths }) => quote(paths[0] ?? ''));
    const problem = route ? 'depends on its own value' : `is nested ${DEEPEST_LOAD} caches deep`;
    throw new ExactFsError('EXACTFS_CYCLE', `a loader ${problem}: ${names.join(' needs ')}`, { path: owner.paths[0] });
  }

  whenReturned(): Promise<void> {
    return new Promise((resolve) => this.#onReturn.push(resolve));
  }

  expire(why: Miss): void {
    if (this.expiry && (this.expiry.path || !why.path)) return;
    this.expiry = why;
    for (const user of this.#users) user.expire({ reason: 'raced', path: why.path });
  }

  file(path: string, depth = 0): SourceFile {
    this.#checkNotReturned(path);
    if (depth > DEEPEST_INCLUDE) {
      const message = `${quote(path)} is included ${DEEPEST_INCLUDE} levels deep; look for files that include each other`;
      throw new ExactFsError('EXACTFS_LIMIT', message, { path });
    }
    if (!this.#sources.has(path)) runSync(this.observe([path]));
    const bytes = (): Buffer => this.#bytesOf(path);
    return {
      path,
      exists: this.#sources.get(path)?.dependency.digest !== undefined,
      bytes,
      text: (options) => decodeText(bytes(), path, options),
      include: (other) => this.file(absolute(toPath(other), dirname(path)), depth + 1),
    };
  }

  /** A loader that reads a file by itself saw what we did only if the file is still the same afterwards. */
  *finish(hasFailed: boolean): Task<void> {
    context.leave(this);
    this.#hasReturned = true;
    for (const resolve of this.#onReturn.splice(0)) resolve();
    const unseen = [...this.#sources.values()].filter((source) => !source.isHandedOver);
    this.#sources.clear();
    if (hasFailed) this.expire({ reason: 'empty' });
    const miss = yield* firstDifference(
      unseen.map(({ dependency }) => dependency),
      true,
    );
    if (miss) this.expire({ reason: 'raced', path: miss.path });
    this.isRunning = false;
    this.#countFinished();
  }

  #countFinished(): void {
    if (--this.#unfinished > 0) return;
    for (const user of this.#users) user.#countFinished();
    this.#users.clear();
  }

  #add(path: string, dependency: Dependency | undefined): void {
    const known = this.files.get(path);
    // The result was made from two versions of one file.
    if (known && dependency && known.digest !== dependency.digest) this.expire({ reason: 'raced', path });
    if (known || (!dependency && this.files.has(path))) return;
    this.files.set(path, dependency);
    for (const user of this.#users) user.#add(path, dependency);
  }

  #bytesOf(path: string): Buffer {
    this.#checkNotReturned(path);
    const source = this.#sources.get(path) as LoadedFile;
    if (!source.bytes && source.dependency.digest) {
      const [dependency, bytes] = runSync(Dependency.observe(path, { whole: true }));
      this.#add(path, dependency);
      source.bytes = bytes;
    }
    source.isHandedOver = true;
    if (!source.bytes) throw osError('ENOENT', 'no such file or directory', 'open', path);
    return source.bytes;
  }

  #checkNotReturned(path: string): void {
    if (!this.#hasReturned) return;
    const message = `${quote(path)} was asked for after its loader had finished; read it in the loader`;
    throw new ExactFsError('EXACTFS_CLOSED', message, { path });
  }
}
