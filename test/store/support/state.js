// What tests know of the state folder's format.
import fs from 'node:fs';
import { join } from 'node:path';
import { intercept } from '../../support/seam.js';
import { stateFiles } from './tree.js';

/** What a state folder holds when it keeps nothing to undo. */
export const OWN_FILES = ['.gitignore', 'generation', 'journal'];

/** The state folder's names, less the new content that is kept for patches and for a redo. */
export const forUndo = (root) => stateFiles(root).filter((name) => !/\.(copy|new)$/.test(name));

/** The backups, relative to the root. */
export const backups = (root) => stateFiles(root).flatMap((name) => (name.endsWith('.old') ? `.exactfs/${name}` : []));

/** Makes the last commit look as if it had been killed just before its commit mark. */
export function dropCommitMark(root) {
  const path = join(root, '.exactfs/journal');
  const bytes = fs.readFileSync(path);
  fs.writeFileSync(path, bytes.fill(0, bytes.lastIndexOf('\n', bytes.lastIndexOf('"is":"commit"')) + 1));
}

/** Calls `interrupt` when a record of this kind is about to be written. */
export function interruptAt(kind, interrupt) {
  return intercept((name, args, proceed) => {
    if (name === 'write' && Buffer.from(args[1]).includes(`{"is":"${kind}"`)) interrupt();
    return proceed();
  });
}
