// What a scan was asked about and can never report. Its caller would take that silence for "unchanged", so we say why.
import { quote } from '../../errors/errors.js';
import { warn } from '../../errors/report.js';
import { isCovered, nameIn, parentOf, pathOf } from '../../paths/names.js';
import type { SeenStat } from '../../scan/content.js';
import { STATE_FOLDERS } from '../../scan/ignore/patterns.js';
import type { ScannedTree } from '../../scan/tree.js';
import type { Walk } from '../../scan/walk.js';

/** Tools scan again and again, so each index warns once of each kind. */
const warned = new WeakMap<ScannedTree, Set<string>>();

/** Follows one walk. `named` are the paths that the caller asked for, and `''` is the whole tree. */
export class BlindSpots {
  readonly #tree: ScannedTree;
  readonly #named: ReadonlySet<string>;
  #hasSeenFile = false;
  #firstLeftOut: string | undefined;

  constructor(tree: ScannedTree, named: ReadonlySet<string>) {
    this.#tree = tree;
    this.#named = named;
  }

  file(folder: string, name: string, { kind }: SeenStat): void {
    this.#hasSeenFile = true;
    if (kind !== 'symlink' || !this.#tree.included?.parents.has(nameIn(folder, name))) return;
    this.#warn('link', `\`include\` leads through the link ${quote(nameIn(folder, name))}; add \`followSymlinks\``);
  }

  leftOut(folder: string, name: string): void {
    if (this.#named.has(nameIn(folder, name))) this.#warnOfIgnored(nameIn(folder, name));
    if (this.#hasSeenFile || STATE_FOLDERS.includes(name)) return;
    if (!this.#tree.isOwn(pathOf(this.#tree.root, folder), name)) this.#firstLeftOut ??= nameIn(folder, name);
  }

  finish(walk: Walk): void {
    if (this.#named.has('') && !this.#hasSeenFile && this.#firstLeftOut !== undefined) {
      const why = `all that is there is ignored, such as ${quote(this.#firstLeftOut)}`;
      this.#warn('all', `no file can be seen, since ${why}; change the rules, or name inputs in \`include\``);
    }
    for (const folder of new Set(Array.from(this.#named, parentOf))) {
      if (folder !== '' && !walk.isGone(folder, true) && !isCovered(folder, walk.unreadable))
        this.#warnOfIgnored(folder);
    }
  }

  #warnOfIgnored(path: string): void {
    this.#warn(
      'named',
      `${quote(path)} is ignored, so no change to it is reported; to track it, name it in \`include\``,
    );
  }

  #warn(kind: string, problem: string): void {
    const kinds = warned.get(this.#tree) ?? new Set();
    if (!kinds.has(kind)) warn(`in the index of ${quote(this.#tree.root)}, ${problem}`);
    warned.set(this.#tree, kinds.add(kind));
  }
}
