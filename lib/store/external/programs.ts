// What `tr.external` and `tr.backup` ask of a store on disk: the draft and other code take turns on the same files.
import { changedMeanwhile } from '../../draft/content.js';
import type { Draft } from '../../draft/draft.js';
import { type Edits, editsOf } from '../../draft/edits.js';
import { forgetApplied, forgetStale } from '../../draft/forget.js';
import { Overlay } from '../../draft/overlay.js';
import { ExactFsError, osError, quote } from '../../errors/errors.js';
import { naming } from '../../io/call.js';
import { checkRegular } from '../../io/files.js';
import { notAFolder } from '../../paths/inside.js';
import { isCovered, nameIn } from '../../paths/names.js';
import { mapTasks } from '../../tasks/concurrent.js';
import type { Task } from '../../tasks/task.js';
import type { ExternalOptions, Programs } from '../../transaction/external.js';
import type { Commit } from '../apply/commit/commit.js';
import type { Workspace } from '../apply/workspace.js';
import { DiskBase } from '../disk-base.js';
import { digestAt } from '../versions.js';
import { Guard } from './guard.js';

const PATTERN = /[*?]|\[.+\]|\{.*,.*\}|^!/;

/** The name that `given` leads to and, if that is by a symlink, the link's own: `sed -i` replaces that. */
function* resolve(tree: Overlay, given: string, isFile: boolean): Task<string[]> {
  const names: string[] = [];
  for (const follow of [false, true]) {
    const { trail, end, rest, wantsFolder } = yield* tree.find(new Map(), given, follow);
    const kind = end.node?.kind;
    if (kind && rest.length > 0) throw notAFolder(given);
    if (rest.includes('..')) throw osError('ENOENT', 'no such file or directory', 'open', given);
    if (isFile && (wantsFolder || kind === 'folder'))
      throw osError('EISDIR', 'only files can be backed up; `tr.external` takes folders', 'open', given);
    if (kind === 'other') checkRegular(given, { isFile: () => false, isDirectory: () => false });
    if (!isFile && !kind && !follow && PATTERN.test(given)) {
      const message = `the scope ${quote(given)} names nothing, and looks like a pattern. Give its folder, and leave out the rest with \`ignore\``;
      throw new ExactFsError('EXACTFS_INVALID_ARGUMENT', message, { path: given });
    }
    names.push([...trail.map((entry) => entry.name), ...rest.filter((part) => part !== '.')].reduce(nameIn));
    if (kind !== 'symlink') break;
  }
  return names;
}

function* resolveAll(tree: Overlay, given: readonly string[], areFiles: boolean): Task<string[]> {
  return [...new Set((yield* mapTasks(given, (name) => naming(name, resolve(tree, name, areFiles)))).flat())];
}

export class DiskPrograms implements Programs {
  readonly guard: Guard;
  /** Whether `external` has been called. */
  hasRun = false;
  readonly #space: Workspace;
  readonly #id: string;
  readonly #commit: Commit;
  readonly #base: DiskBase;
  /** The scope of the `external` that is under way. */
  #running: readonly string[] | undefined;

  constructor(space: Workspace, id: string, commit: Commit, base: DiskBase) {
    this.guard = new Guard(space, id);
    this.#space = space;
    this.#id = id;
    this.#commit = commit;
    this.#base = base;
  }

  /** The names that were given to `backup`. They are protected until the commit. */
  get #backedUp(): string[] {
    return [...this.#base.lastSeen.keys()];
  }

  /** Other code sees the disk, not the draft, so the names are looked up in a tree without changes. */
  *resolveFiles(given: readonly string[]): Task<string[]> {
    const names = yield* resolveAll(new Overlay(new DiskBase(this.#space, this.#id)), given, true);
    return names.filter((name) => !this.#base.lastSeen.has(name));
  }

  resolveScope(draft: Draft, given: readonly string[]): Task<string[]> {
    return resolveAll(draft.overlay, given, false);
  }

  *backUp(names: readonly string[]): Task<void> {
    if (names.length === 0) return;
    yield* this.guard.open({ names }, {});
    this.#takeAsSeen(names);
  }

  *enter(draft: Draft, names: readonly string[], { gitignore, ignore, ...watching }: ExternalOptions): Task<void> {
    this.hasRun = true;
    yield* this.apply(editsOf(draft.overlay.top, this.#id));
    forgetApplied(draft.overlay);
    yield* this.guard.open({ names: [...names, ...this.#backedUp], gitignore, ignore, isProgram: true }, watching);
    this.#takeAsSeen(this.#backedUp);
    this.#running = names;
  }

  *leave(draft: Draft, watching: ExternalOptions): Task<void> {
    const names = this.#running as readonly string[];
    const changed = yield* this.guard.close(this.#backedUp, watching);
    const [scope, knownOf] = [new Set(names), this.guard.knowledgeOf(names)];
    this.#running = undefined;
    // What the body has seen still holds, unless the program has changed it or may have.
    const isUnsure = (name: string): boolean => name !== '' && isCovered(name, scope) && !knownOf(name);
    forgetStale(draft.overlay, (name) => changed.has(name) || isUnsure(name), scope);
  }

  /** Records what other code has done so far to the files that were given to `backup`. */
  *catchUp(): Task<void> {
    if (!this.#running) yield* this.guard.close(this.#backedUp);
  }

  /** Puts the draft's edits on disk, after what other code has done. */
  *apply(edits: Edits): Task<void> {
    const { lastSeen } = this.#base;
    yield* this.guard.close([]);
    // Other code was expected to change these files, but an edit that came after the body's own is not to be lost.
    const destroyed = edits.edits.flatMap(({ do: what, now, node }) => {
      const isDestructive = what === 'remove' || what === 'keep' || (what === 'write' && !node.isAppend);
      return isDestructive && now !== undefined && lastSeen.has(now) && node.kind === 'file' ? now : [];
    });
    const found = yield* mapTasks(destroyed, (name) => digestAt(this.#space.pathOf(name)));
    const conflicts = destroyed.filter((name, at) => found[at] !== undefined && found[at] !== lastSeen.get(name));
    if (conflicts.length > 0) throw changedMeanwhile(...conflicts.sort());
    yield* this.#commit.apply(edits, new Set(lastSeen.keys()));
  }

  #takeAsSeen(names: readonly string[]): void {
    const knownOf = this.guard.knowledgeOf(names);
    for (const name of names) {
      const row = knownOf(name);
      this.#base.lastSeen.set(name, typeof row === 'object' ? row.content : undefined);
    }
  }
}
