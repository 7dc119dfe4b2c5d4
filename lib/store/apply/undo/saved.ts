// The folder for what undoing a transaction displaces and did not write. Nothing ever removes what is in it.
// In the end source files get a suffix, so that no test runner takes them for the project's own. Where `tr.external`
// has run a program, all do, since it may run again and would find its own output there.

import type { BigIntStats } from 'node:fs';
import { dirname } from 'node:path';
import { attributesOf } from '../../../atomic/attributes.js';
import { NO_HARD_LINKS, NO_SPACE } from '../../../io/abilities.js';
import { call, succeeds, tolerate } from '../../../io/call.js';
import { randomId } from '../../../io/hash.js';
import { child, isInside } from '../../../io/paths.js';
import { isWithin, parentOf, pathOf, withParents } from '../../../paths/names.js';
import { lookAt } from '../../../paths/spelling.js';
import { attempt, type Task } from '../../../tasks/task.js';
import type { Committed, Unfinished } from '../../journal/state.js';
import type { StateFolder } from '../../journal/state-folder.js';
import { copyFile, mayBeLinked, transfer } from '../transfer.js';
import type { Workspace } from '../workspace.js';

/** A full disk has no block for a new folder, and `saved` itself may be closed to us, or no folder. */
const NO_PLACE = [...NO_SPACE, 'EACCES', 'EPERM', 'ENOTDIR', 'ENOENT', 'ENAMETOOLONG'];

const SUFFIX = '.saved';

function suffixTest({ waves, protection }: Committed & Partial<Unfinished>): (name: string) => boolean {
  const hasRunProgram = protection?.isProgram ?? waves.some((wave) => wave.some((step) => step.byProgram));
  return (name) => (hasRunProgram ? !name.endsWith(SUFFIX) : /\.[cm]?[jt]sx?$/.test(name));
}

function savedFolder(state: StateFolder, id: string): string {
  return pathOf(state.path, `saved/${id}`);
}

/** The folder that holds all of `saved`. */
export function savedIn(state: StateFolder, id: string, saved: readonly string[]): string {
  const folder = savedFolder(state, id);
  return saved.every((path) => isInside(folder, path)) ? folder : state.path;
}

/** Gives, for a name, where undoing `transaction` would save that file, if it is the first. */
export function savedPaths(state: StateFolder, transaction: Committed): (name: string) => string {
  const needsSuffix = suffixTest(transaction);
  return (name) => pathOf(savedFolder(state, transaction.id), needsSuffix(name) ? name + SUFFIX : name);
}

/** Gives the path that the file has afterwards. One that cannot be renamed is as safe as it is. */
function* addSuffix(path: string): Task<string> {
  let wanted = path + SUFFIX;
  while (yield* lookAt(wanted)) wanted += SUFFIX;
  return (yield* attempt(call('rename', path, wanted))).ok ? wanted : path;
}

export class Saved {
  /** One for each transaction, so that an undo that was interrupted adds to the same. */
  readonly folder: string;
  readonly id: string;
  readonly #space: Workspace;
  readonly #needsSuffix: (name: string) => boolean;
  readonly #loose: string[] = [];
  /** The folders whose names are known to be on disk. */
  readonly #made = new Set<string>();

  constructor(space: Workspace, transaction: Committed) {
    this.folder = savedFolder(space.state, transaction.id);
    this.#space = space;
    this.id = transaction.id;
    this.#needsSuffix = suffixTest(transaction);
  }

  /** Moves what is at `path` here, under `name` or one like it. Gives its new path. */
  *take(name: string, path: string, onMoved?: (place: string) => unknown): Task<string> {
    const { state } = this.#space;
    let place = (yield* tolerate(NO_PLACE, this.#placeFor(name))) ?? this.#loosePlace();
    const moving = (): Task<void> => transfer(this.#space, path, place, this.id);
    if (dirname(path) !== state.path) yield* moving();
    else if (!(yield* succeeds(NO_PLACE, moving()))) {
      // Another user's folder can be renamed only within the folder that it is in.
      place = this.#loosePlace();
      yield* moving();
    }
    if (dirname(place) === state.path) this.#loose.push(place);
    onMoved?.(place);
    // A power cut must not keep what takes its place and lose it.
    yield* this.#space.syncFolders([dirname(place)]);
    return place;
  }

  /** Keeps a second name for a file that stays where it is, or else a copy. Gives whether there was room. */
  *copy(name: string, path: string, stats: BigIntStats): Task<boolean> {
    const temp = this.#space.state.temp(this.id);
    const isLinked = mayBeLinked(stats) && (yield* succeeds([...NO_HARD_LINKS, ...NO_SPACE], call('link', path, temp)));
    const isKept =
      isLinked || (yield* succeeds([...NO_SPACE, 'EACCES'], copyFile(this.#space, path, temp, attributesOf(stats))));
    if (isKept) yield* this.take(name, temp);
    return isKept;
  }

  /** Once the undo has ended. Gives the files and symlinks that are here, and the folders that are empty or closed to us. */
  *close(): Task<string[]> {
    const found: string[] = [];
    if (yield* tolerate(['EACCES'], lookAt(this.folder))) yield* this.#close(this.folder, found);
    for (const path of this.#loose) yield* this.#close(path, found);
    return found.filter((path) => path !== this.folder);
  }

  *#close(path: string, found: string[]): Task<void> {
    const stats = yield* tolerate(['EACCES'], lookAt(path));
    const names = (stats?.isDirectory() && (yield* tolerate(['EACCES'], call('readdir', path)))) || [];
    for (const name of names.sort()) yield* this.#close(child(path, name), found);
    const isBare = stats && !stats.isDirectory() && this.#needsSuffix(path) && path !== this.folder;
    if (names.length === 0) found.push(isBare ? yield* addSuffix(path) : path);
  }

  *#placeFor(name: string): Task<string> {
    for (let tries = 0; ; tries++) {
      const wanted = `saved/${this.id}/${tries === 0 ? '' : `~${tries}/`}${name}`;
      if (yield* this.#makeRoom(wanted)) return pathOf(this.#space.state.path, wanted);
    }
  }

  #loosePlace(): string {
    return child(this.#space.state.path, `saved-${this.id}-${randomId().slice(-8)}`);
  }

  /** Gives whether the name is free. */
  *#makeRoom(name: string): Task<boolean> {
    const { state } = this.#space;
    for (const folder of withParents(name).slice(1).reverse()) {
      if (this.#made.has(folder)) continue;
      const path = pathOf(state.path, folder);
      // What is saved may have been in a private folder.
      if (yield* succeeds(['EEXIST'], call('mkdir', path, path === this.folder ? 0o700 : 0o777)))
        yield* state.share(path);
      else if (!(yield* lookAt(path))?.isDirectory() && isWithin(`saved/${this.id}`, parentOf(folder))) return false;
      yield* this.#space.syncFolders([dirname(path)]);
      this.#made.add(folder);
    }
    return !(yield* lookAt(pathOf(state.path, name)));
  }
}
