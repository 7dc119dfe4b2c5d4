// The names in a store's state folder, and who owns what is made there.
import { dirname } from 'node:path';
import { NO_MODES } from '../../io/abilities.js';
import { ABSENT, call, succeeds, tolerate } from '../../io/call.js';
import { readFile, removeFile } from '../../io/files.js';
import { randomId } from '../../io/hash.js';
import { child, isInside } from '../../io/paths.js';
import { host } from '../../io/system.js';
import type { Task } from '../../tasks/task.js';
import { stage } from '../../vfs/stage.js';
import { isZeros } from './lines.js';

const IGNORE_ALL = '*\n';
const WORK_FILE = /^([0-9a-f]{16})\.[0-9a-f]+\.(old|new|copy|tmp|force)$/;

export interface WorkFile {
  readonly name: string;
  readonly path: string;
  /** The transaction that made it. */
  readonly id: string;
  readonly kind: string;
}

export class StateFolder {
  readonly root: string;
  readonly path: string;
  readonly lock: string;
  readonly journal: string;
  readonly generation: string;
  readonly gitignore: string;
  /** The folder of the listing and its packs. */
  readonly content: string;
  /** Format 1's record of its last commit. */
  readonly undo: string;
  /** Whether the store's root was seen to belong to the user root. */
  #isRoots = false;

  constructor(root: string, path: string, lock: string = child(path, 'lock')) {
    this.root = root;
    this.path = path;
    this.lock = lock;
    this.journal = child(path, 'journal');
    this.generation = child(path, 'generation');
    this.gitignore = child(path, '.gitignore');
    this.content = child(path, 'content');
    this.undo = child(path, 'undo');
  }

  /** The state of the `n`th checkout that has come to share this folder. One lock guards them all. */
  guest(n: number): StateFolder {
    return new StateFolder(this.root, child(this.path, `checkout-${n}`), this.lock);
  }

  backup(id: string, n: number): string {
    return child(this.path, `${id}.${n}.old`);
  }

  /** What a rollback has taken from the place of step `n`. */
  displaced(id: string, n: number): string {
    return child(this.path, `${id}.${n}.new`);
  }

  /** See history/new-content.ts. */
  copy(id: string): string {
    return child(this.path, `${id}.0.copy`);
  }

  temp(id = '0'.repeat(16)): string {
    return child(this.path, `${id}.${randomId().slice(-12)}.tmp`);
  }

  /** Backups and temp files, and format 1's `undo`. */
  *list(): Task<WorkFile[]> {
    return ((yield* tolerate(ABSENT, call('readdir', this.path))) ?? []).flatMap((name) => {
      const [, id = '', kind = name] = WORK_FILE.exec(name) ?? [];
      return id !== '' || name === 'undo' ? { name, path: child(this.path, name), id, kind } : [];
    });
  }

  /**
   * Leaves something that we have just made usable for all who use the store. What root makes goes to the owner of the
   * store's root. Where a group shares the folder `like`, it shares this too, whatever our umask.
   */
  *share(path: string, like: string = dirname(path)): Task<void> {
    const [made, model] = [yield* call('lstat', path), yield* call('stat', like)];
    if (!made || !model) return;
    const mode = model.mode & (made.isDirectory() ? 0o7777 : 0o664);
    if ((model.mode & 0o1020) === 0o020 && mode !== (made.mode & 0o7777))
      yield* succeeds(NO_MODES, call('chmod', path, mode));
    if (made.uid === 0) yield* this.#handOver(path);
  }

  /** Under `sudo`, gives a private copy of `files` to the owner of the store's root, if that user owns them all. */
  *shareCopy(path: string, files: readonly string[]): Task<void> {
    if (this.#isRoots || host.user()?.uid !== 0) return;
    const owner = (yield* call('stat', this.root))?.uid;
    this.#isRoots = owner === 0;
    if (!owner) return;
    for (const file of files) if ((yield* tolerate(ABSENT, call('lstat', file)))?.uid !== owner) return;
    yield* this.#handOver(path);
  }

  /** Takes over from format 1, which under `sudo` left the folder to root. */
  *adopt(): Task<void> {
    if (isInside(this.root, this.path) && (yield* call('lstat', this.path))?.uid === 0)
      yield* this.#handOver(this.path);
  }

  /** It can be repeated, and it keeps a `.gitignore` of the user's own. */
  *addGitignore(fsync: boolean): Task<void> {
    const path = this.gitignore;
    const stats = yield* call('lstat', path);
    if (stats && (!stats.isFile() || stats.size > IGNORE_ALL.length)) return;
    // A crash or a full disk may have left ours without its bytes.
    const bytes = stats && (yield* tolerate(['EACCES'], readFile(path)));
    if (bytes && !isZeros(bytes)) return;
    yield* removeFile(path);
    yield* stage(path, (sink) => sink(Buffer.from(IGNORE_ALL)), { attributes: {}, fsync });
    yield* this.share(path);
  }

  *#handOver(path: string): Task<void> {
    const root = yield* call('stat', this.root);
    if (root && root.uid !== 0) yield* succeeds(NO_MODES, call('lchown', path, root.uid, root.gid));
  }
}
