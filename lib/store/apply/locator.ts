// Where things are while a transaction is half done. Snapshots read by this, and undoing checks by it before it acts.

import { folded, lastPartOf, parentOf, pathOf, withParents } from '../../paths/names.js';
import { CaseFolding, lookAt } from '../../paths/spelling.js';
import type { Task } from '../../tasks/task.js';
import type { Unfinished } from '../journal/state.js';
import type { StateFolder } from '../journal/state-folder.js';
import { hasBackup, type Step, type Version } from '../journal/steps.js';
import { pathInside } from './masking.js';

export interface Location {
  /** Missing if nothing had the name. */
  readonly path?: string;
  /** If `path` is the backup of a file: what that was like, and where it is if the backup was never made. */
  readonly backup?: { readonly old: Version; readonly livePath: string };
  /** If it is a log that has been appended to: the size that it had. */
  readonly size?: number;
  /** The mode that it had, if that may have changed. */
  readonly mode?: number;
  /** The earlier names of what has been moved. */
  readonly trail?: readonly string[];
  /** Whether it is, or is in, something that the transaction moves. Then it may be elsewhere the next moment. */
  readonly isMoving?: boolean;
}

export function* foldsCase(root: string, folder: StateFolder): Task<boolean> {
  return (yield* new CaseFolding(root).foldsCase()) ?? (yield* new CaseFolding(folder.path).foldsCase()) ?? false;
}

export class Locator {
  readonly #root: string;
  readonly #folder: StateFolder;
  readonly #transaction: Unfinished;
  readonly #keyOf: (name: string) => string;
  /** For each wave that has begun, its steps by name. `isLeaving` tells a move's old name from its new one. */
  readonly #waves: Map<string, { step: Step; isLeaving: boolean }>[];
  #byFolder: Map<string, string[]> | undefined;

  constructor(root: string, folder: StateFolder, transaction: Unfinished, isFolding: boolean) {
    const keyOf = isFolding ? folded : (name: string): string => name;
    this.#root = root;
    this.#folder = folder;
    this.#transaction = transaction;
    this.#keyOf = keyOf;
    this.#waves = transaction.waves.slice(0, transaction.at + 1).map((wave) => {
      const steps = new Map(wave.map((step) => [keyOf(step.path), { step, isLeaving: step.do === 'remove' }]));
      for (const step of wave) if (step.do === 'move') steps.set(keyOf(step.from), { step, isLeaving: true });
      return steps;
    });
  }

  /** Where that is now which had the name `given` before wave `first`. */
  *locate(given: string, first = 0): Task<Location> {
    const { id, at } = this.#transaction;
    let name = given;
    let known: Omit<Location, 'path' | 'backup'> = {};
    for (let index = first; index < this.#waves.length; index++) {
      const own = this.#waves[index]?.get(this.#keyOf(name))?.step;
      const mode =
        own?.do === 'chmod'
          ? own.old
          : own?.do === 'write'
            ? own.old?.mode
            : own?.do === 'remove'
              ? own.mode
              : undefined;
      if (mode !== undefined) known = { mode, ...known };
      const names = withParents(name);
      const depth = names.findIndex((each) => this.#stepOn(index, each));
      const found = depth < 0 ? undefined : this.#stepOn(index, names[depth] as string);
      if (!found) continue;
      const { step, isLeaving } = found;
      const rest = name.slice(names[depth]?.length);
      const livePath = pathOf(this.#root, name);
      if (isLeaving) {
        known = { ...known, isMoving: true, trail: [...(known.trail ?? []), name] };
        const held = step.do === 'remove' && (yield* pathInside(this.#folder.backup(id, step.n), rest.slice(1), id));
        if (held && (index < at || (yield* lookAt(held)))) return { ...known, path: held };
        if (step.do === 'move' && (index < at || !(yield* lookAt(livePath)))) name = step.path + rest;
      } else if (step.do === 'append' && rest === '') known = { size: step.size, ...known };
      else if (step.do === 'write' && step.old && rest === '') {
        return { ...known, path: this.#folder.backup(id, step.n), backup: { old: step.old, livePath } };
      } else return {};
    }
    return { ...known, path: pathOf(this.#root, name) };
  }

  /** The names that the steps take away from, or replace in, the folders with these names. */
  leaving(folders: readonly string[]): string[] {
    if (!this.#byFolder) {
      this.#byFolder = new Map();
      for (const step of this.#transaction.waves.flat()) {
        const name = step.do === 'move' ? step.from : hasBackup(step) ? step.path : undefined;
        if (name !== undefined && !this.#byFolder.get(parentOf(name))?.push(lastPartOf(name)))
          this.#byFolder.set(parentOf(name), [lastPartOf(name)]);
      }
    }
    return folders.flatMap((folder) => this.#byFolder?.get(folder) ?? []);
  }

  #stepOn(index: number, name: string): { step: Step; isLeaving: boolean } | undefined {
    const found = this.#waves[index]?.get(this.#keyOf(name));
    return found?.step.do === 'chmod' ? undefined : found;
  }
}
