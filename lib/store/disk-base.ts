// A store's root on disk, as the base of a draft.
import type { Base, BaseEntry, BaseStats, PumpOptions } from '../draft/base.js';
import { changedMeanwhile, digests, type Segment, type TakeBytes } from '../draft/content.js';
import { ABSENT, call, tolerate } from '../io/call.js';
import { READ, readChunks, readFile, removeFile, withFile, writeAll } from '../io/files.js';
import { createHash } from '../io/hash.js';
import { isSideFile } from '../lock/side-files.js';
import { lastPartOf, nameIn, parentOf } from '../paths/names.js';
import { CaseFolding } from '../paths/spelling.js';
import { kindOf, type Reenter, reenterOnDisk } from '../paths/walk.js';
import { throttled } from '../tasks/concurrent.js';
import { type Content, pump } from '../tasks/data.js';
import { isBytes } from '../tasks/runtime.js';
import { type Task, withCleanUp } from '../tasks/task.js';
import { type Sink, stage } from '../vfs/stage.js';
import type { StorePaths } from './apply/workspace.js';
import { digestAt, knownVersion } from './versions.js';

/** The temp files that hold spooled segments. */
const spools = new WeakMap<Segment, { readonly path: string; length: number }>();

function* pumpFile(name: string, path: string, start: number, take: TakeBytes, size: number): Task<void> {
  const reading = withFile(path, READ, (fd) => readChunks(fd, take, start, start + size));
  if ((yield* tolerate(ABSENT, reading)) !== size) throw changedMeanwhile(name);
}

/** The bytes from `start` to `end` of the file at `path`. */
export function fromFile(name: string, path: string, end: number | bigint, start = 0): Segment {
  return {
    from: 'base',
    size: Number(end) - start,
    pump: (take, size) => pumpFile(name, path, start, take, size),
    skip: (count) => fromFile(name, path, end, start + count),
  };
}

/** The temp file that holds `segments` and nothing else, if there is one. */
export function spoolOf([first, second]: readonly Segment[]): string | undefined {
  const file = first && !second ? spools.get(first) : undefined;
  return file?.length === first?.size ? file?.path : undefined;
}

export class DiskBase implements Base {
  readonly reserved: readonly string[];
  readonly reenter: Reenter;
  /** Whether it has made anything in the state folder. */
  hasTemps = false;
  /** For each file that was given to `backup`: its hash when the body last came upon it. */
  readonly lastSeen: Map<string, string | undefined> = new Map();
  readonly #space: StorePaths;
  readonly #id: string;
  readonly #foldings = new Map<string, CaseFolding>();
  #newFolderMode: number | undefined;
  #newFileMode: number | undefined;

  /** `id` is the transaction's. */
  constructor(space: StorePaths, id: string) {
    this.reserved = space.reserved;
    this.reenter = reenterOnDisk.bind(null, space.root);
    this.#space = space;
    this.#id = id;
  }

  *lookUp(name: string, isAsListed: boolean): Task<BaseEntry | undefined> {
    const found = yield* this.#space.directly(this.#load(name, isAsListed));
    const origin = found?.origin ?? name;
    if (this.lastSeen.has(origin))
      this.lastSeen.set(origin, found?.kind === 'file' ? yield* digestAt(this.#space.pathOf(origin)) : undefined);
    return found;
  }

  *list(folder: string): Task<string[]> {
    const names = (yield* tolerate(ABSENT, call('readdir', this.#space.pathOf(folder)))) ?? [];
    if (!this.reserved.some((name) => parentOf(name) === folder)) return names;
    return names.filter((name) => !this.reserved.includes(nameIn(folder, name)) && !isSideFile(name));
  }

  areOneName(folder: string, a: string, b: string): Task<boolean> {
    return this.#foldingOf(folder).areOneName(a, b, this.#temp());
  }

  read(name: string): Task<Buffer | undefined> {
    return throttled(readFile(this.#space.pathOf(name)));
  }

  segment(name: string, size: number): Segment {
    return fromFile(name, this.#space.pathOf(name), size);
  }

  *holds(name: string, stats: BaseStats, digest: string): Task<boolean> {
    const path = this.#space.pathOf(name);
    if ((knownVersion(path, stats)?.digest ?? digest) !== digest) return false;
    return (yield* throttled(digestAt(path, stats.size))) === digest;
  }

  *spool(content: Content, options: PumpOptions, previous?: Segment): Task<Segment> {
    const shared = previous && spools.get(previous);
    const file = shared && isBytes(content) ? shared : { path: this.#temp(), length: 0 };
    const { path, length: start } = file;
    let segment: Segment;
    if (file === shared && isBytes(content)) {
      // Many small appends share one temp file.
      file.length += content.length;
      segment = fromFile(path, path, file.length, start);
      yield* throttled(withFile(path, 'r+', (fd) => writeAll(fd, content, start)));
    } else {
      const hash = createHash();
      const counting = (sink: Sink) => (bytes: Uint8Array) => {
        file.length += bytes.length;
        hash.update(bytes);
        return sink(bytes);
      };
      const finish = { attributes: { mode: 0o600 }, fsync: false };
      const spooling = stage(path, (sink) => pump(content, counting(sink), options), finish);
      yield* isBytes(content) ? throttled(spooling) : spooling;
      segment = fromFile(path, path, file.length);
      digests.set(segment, hash.digest('hex'));
    }
    spools.set(segment, file);
    return segment;
  }

  *newFolderMode(): Task<number> {
    if (this.#newFolderMode !== undefined) return this.#newFolderMode;
    // Node can read the umask only by setting it, which would race with files that are being made.
    const temp = this.#temp();
    yield* call('mkdir', temp);
    const stats = yield* withCleanUp(call('lstat', temp), () => call('rmdir', temp));
    this.#newFolderMode = (stats?.mode ?? 0o755) & 0o2777;
    return this.#newFolderMode;
  }

  /** A filesystem without modes gives every file the same one, which may have execute bits. */
  *newFileMode(): Task<number> {
    if (this.#newFileMode !== undefined) return this.#newFileMode;
    const temp = this.#temp();
    const stats = yield* withCleanUp(
      withFile(temp, 'wx', (fd) => call('fstat', fd)),
      () => removeFile(temp),
    );
    this.#newFileMode = stats.mode & 0o777;
    return this.#newFileMode;
  }

  #temp(): string {
    this.hasTemps = true;
    return this.#space.state.temp(this.#id);
  }

  #foldingOf(folder: string): CaseFolding {
    const folding = this.#foldings.get(folder) ?? new CaseFolding(this.#space.pathOf(folder));
    this.#foldings.set(folder, folding);
    return folding;
  }

  *#load(origin: string, isAsListed: boolean): Task<BaseEntry | undefined> {
    const [path, folder, part] = [this.#space.pathOf(origin), parentOf(origin), lastPartOf(origin)];
    const stats = yield* tolerate(ABSENT, call('lstatExact', path));
    if (!stats) return undefined;
    const stored = isAsListed ? part : yield* this.#foldingOf(folder).storedName(part, stats);
    // Under another spelling, its stat may be an old one.
    if (stored !== part) return stored === undefined ? undefined : yield* this.#load(nameIn(folder, stored), true);
    const target = stats.isSymbolicLink() ? yield* call('readlink', path) : undefined;
    return { origin, kind: kindOf(stats), stats, target };
  }
}
