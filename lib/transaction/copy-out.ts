// Copying a folder of a snapshot to a local one. Whoever could write the store has chosen its names and symlinks, so no
// name is trusted, and no symlink below the local folder is followed.
//
// All that differs is first made in a temp folder, as a tree of the same shape, and only then moved into place. So a
// refusal, a failed download or a snapshot that starts again leaves the local folder as it was.
import type { BigIntStats } from 'node:fs';
import { sep } from 'node:path';
import { modeOf } from '../atomic/attributes.js';
import { digestSegments, inMemory, pumpSegments, type Segment, type TakeBytes } from '../draft/content.js';
import type { Draft } from '../draft/draft.js';
import type { TreeEntry } from '../draft/tree-reader.js';
import { osError } from '../errors/errors.js';
import { NO_MODES } from '../io/abilities.js';
import { ABSENT, call, naming, tolerate } from '../io/call.js';
import { digestOf } from '../io/compare.js';
import { checkRegular, READ, withFile } from '../io/files.js';
import { makeFolders, syncFolder } from '../io/folders.js';
import { child } from '../io/paths.js';
import { tempPathBeside } from '../io/temp-names.js';
import { notAFolder, outsideRoot } from '../paths/inside.js';
import { lastPartOf, nameIn, parentOf, pathOf } from '../paths/names.js';
import { mapTasks } from '../tasks/concurrent.js';
import { type Task, withCleanUp } from '../tasks/task.js';
import { stage } from '../vfs/stage.js';

const FILES_AT_ONCE = 8;
/** Set-id bits do not travel: the copy has another owner. */
const PERMISSIONS = 0o777;
/** Without these, the next copy could not get into a folder. */
const OWNER = 0o700;
/** Windows reads more into a name: separators, drives, streams, and dots or spaces that it drops. */
const NOT_A_NAME = sep === '/' ? /^\.{0,2}$|[/\0]/ : /^$|[/\\:\0]|[. ]$/;

/** One committed state. A draft without edits is one. */
export interface ViewSource extends Pick<Draft, 'read' | 'list' | 'stat'> {
  /** A file's content, from a store that can give it in parts, or knows its hash. */
  segments?(name: string): Task<Segment[]>;
}

/** `name` starts at the folder that is copied. `listed` has the names in its local folder, if that exists. */
interface Pending {
  readonly name: string;
  readonly listed: ReadonlySet<string> | undefined;
}

const missing = (name: string): Error => osError('ENOENT', 'no such file or directory', 'open', name);

class Copy {
  readonly #temp: string;
  /** What has been made in the temp folder, parents first, and the names in it that are to be moved. */
  readonly #made: { readonly name: string; readonly isFolder: boolean }[] = [];
  readonly #moves: string[] = [];
  readonly #modes = new Map<string, number>();

  constructor(
    private readonly source: ViewSource,
    private readonly from: string,
    private readonly root: string,
    private readonly signal: AbortSignal | undefined,
  ) {
    this.#temp = tempPathBeside(child(root, 'copy'));
  }

  *run(): Task<void> {
    yield* this.#makeFolder('', OWNER);
    for (let level = yield* this.#entriesOf('', true); level.length > 0; ) {
      const prepare = (pending: Pending) => naming(pathOf(this.root, pending.name), this.#prepare(pending));
      level = (yield* mapTasks(level, prepare, FILES_AT_ONCE)).flat();
    }
    this.signal?.throwIfAborted();
    yield* mapTasks(this.#moves, (name) => call('rename', pathOf(this.#temp, name), pathOf(this.root, name)));
    yield* mapTasks([...this.#modes], ([name, mode]) =>
      tolerate(NO_MODES, call('chmod', pathOf(this.root, name), mode)),
    );
    // A power cut must not take away what was reported as copied.
    const folders = new Set([...this.#moves, ...this.#modes.keys()].map(parentOf));
    for (const { name, isFolder } of this.#made) if (isFolder && this.#modes.has(name)) folders.add(name);
    yield* mapTasks([...folders], (name) => syncFolder(pathOf(this.root, name)));
  }

  *cleanUp(): Task<void> {
    for (const { name, isFolder } of this.#made.toReversed()) {
      yield* tolerate(ABSENT, call(isFolder ? 'rmdir' : 'unlink', pathOf(this.#temp, name)));
    }
  }

  *#entriesOf(folder: string, isLocal: boolean): Task<Pending[]> {
    const names = yield* this.source.list(this.#inSource(folder));
    const bad = names.find((name) => NOT_A_NAME.test(name));
    if (bad !== undefined) throw outsideRoot(nameIn(folder, bad), 'is no name that a file on this system can have');
    const local = isLocal ? yield* call('readdir', pathOf(this.root, folder)) : undefined;
    const listed = local && new Set(local.map((name) => name.normalize()));
    return names.map((name) => ({ name: nameIn(folder, name), listed }));
  }

  /** Gives what is inside, if it is a folder. */
  *#prepare({ name, listed }: Pending): Task<Pending[]> {
    this.signal?.throwIfAborted();
    const path = pathOf(this.root, name);
    const entry = yield* this.source.stat(this.#inSource(name), false);
    if (!entry) throw missing(this.#inSource(name));
    const local = listed && (yield* call('lstatExact', path));
    if (local && !listed.has(lastPartOf(name).normalize())) {
      throw osError('EEXIST', 'this disk takes another name for the same one', 'open', path);
    }
    if (entry.type === 'folder') {
      if (local?.isSymbolicLink()) throw outsideRoot(path, 'is a symlink, which a copy does not follow');
      if (local && !local.isDirectory()) throw notAFolder(path, 'mkdir');
      yield* this.#makeFolder(name, (entry.mode & PERMISSIONS) | OWNER);
      if (!local) this.#modes.set(name, (entry.mode & PERMISSIONS) | OWNER);
      if (listed && !local) this.#moves.push(name);
      return yield* this.#entriesOf(name, local !== undefined);
    }
    if (local && !local.isSymbolicLink()) checkRegular(path, local);
    if (local && (yield* this.#isSame(name, entry, local))) return [];
    yield* this.#makeLeaf(name, entry);
    if (listed) this.#moves.push(name);
    return [];
  }

  *#isSame(name: string, entry: TreeEntry, local: BigIntStats): Task<boolean> {
    const path = pathOf(this.root, name);
    if (local.isSymbolicLink()) return entry.target === (yield* call('readlink', path));
    if (entry.type !== 'file' || entry.size !== Number(local.size)) return false;
    const mode = entry.mode & PERMISSIONS;
    // A new mode would reach a file's other names too.
    if (mode !== modeOf(local) && local.nlink > 1n) return false;
    const digest = yield* tolerate(
      ['EACCES'],
      withFile(path, READ, (fd) => digestOf(fd, 0)),
    );
    if (!digest || digest !== (yield* digestSegments(yield* this.#contentOf(name)))) return false;
    if (mode !== modeOf(local)) this.#modes.set(name, mode);
    return true;
  }

  /** Nothing in the temp folder is made over what is there. So two names that this disk takes for one end in EEXIST. */
  *#makeFolder(name: string, mode: number): Task<void> {
    yield* call('mkdir', pathOf(this.#temp, name), mode);
    this.#made.push({ name, isFolder: true });
  }

  *#makeLeaf(name: string, { target, mode }: TreeEntry): Task<void> {
    const path = pathOf(this.#temp, name);
    const note = () => this.#made.push({ name, isFolder: false });
    if (target !== undefined) {
      yield* call('symlink', target, path);
      note();
      return;
    }
    const content = yield* this.#contentOf(name);
    const fill = (sink: TakeBytes): Task<void> => {
      note();
      return pumpSegments(content, (bytes) => {
        this.signal?.throwIfAborted();
        return sink(bytes);
      });
    };
    yield* stage(path, fill, { attributes: { mode: mode & PERMISSIONS }, fsync: true });
  }

  *#contentOf(name: string): Task<Segment[]> {
    const { source } = this;
    if (source.segments) return yield* source.segments(this.#inSource(name));
    const bytes = yield* source.read(this.#inSource(name));
    if (!bytes) throw missing(this.#inSource(name));
    return [inMemory(bytes)];
  }

  #inSource(name: string): string {
    return name === '' ? this.from : `${this.from}/${name}`;
  }
}

/** Copies the folder `name` of `source` into the local folder at the absolute path `root`. */
export function* copyOut(source: ViewSource, name: string, root: string, signal?: AbortSignal): Task<void> {
  signal?.throwIfAborted();
  const top = yield* source.stat(name, true);
  if (!top) throw missing(name);
  if (top.type !== 'folder') throw notAFolder(name, 'scandir');
  yield* makeFolders(root, true);
  const copy = new Copy(source, name || '.', root, signal);
  yield* withCleanUp(naming(root, copy.run()), () => copy.cleanUp());
}
