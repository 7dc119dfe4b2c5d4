// Grouping a plan's steps into waves. A crash may leave any of one wave's steps done, so they must not depend on each
// other; between two waves there is a barrier.
import { dirname } from 'node:path';
import { folded, withParents } from '../../paths/names.js';
import { namesOf, type Step, type Wave } from '../journal/steps.js';
import type { Workspace } from './workspace.js';

/** What is new cannot be lost with the new folder that it is put into, so it need not wait for a barrier. */
function isNew(step: Step): boolean {
  return step.do === 'mkdir' || step.do === 'symlink' || (step.do === 'write' && !step.old);
}

/** `steps` are in an order in which they could be made one by one. Each goes into the first wave that allows it. */
export function wavesOf(steps: readonly Step[]): Step[][] {
  const waves: Step[][] = [];
  /** By folded name: the number of waves up to the last that has a step on it, and on something inside it. */
  const [on, inside] = [new Map<string, number>(), new Map<string, number>()];
  const made = new Set<string>();
  for (const step of steps) {
    const paths = namesOf(step).map((name) => withParents(folded(name)) as [string, ...string[]]);
    let index = 0;
    for (const [name, ...parents] of paths) {
      index = Math.max(index, on.get(name) ?? 0, inside.get(name) ?? 0);
      for (const parent of parents)
        index = Math.max(index, (on.get(parent) ?? 0) - Number(made.has(parent) && isNew(step)));
    }
    waves[index] ??= [];
    waves[index]?.push(step);
    for (const [name, ...parents] of paths) {
      on.set(name, index + 1);
      if (step.do === 'mkdir') made.add(name);
      else made.delete(name);
      for (const parent of parents) inside.set(parent, Math.max(index + 1, inside.get(parent) ?? 0));
    }
  }
  return waves;
}

/** The folders whose entries a wave changes, or its undoing. */
export function foldersOf(space: Workspace, wave: Wave): string[] {
  return wave.flatMap((step) => {
    if (step.do === 'append' || step.do === 'chmod') return [];
    const folders = namesOf(step).map((name) => dirname(space.pathOf(name)));
    return step.do === 'remove' ? [...folders, space.state.path] : folders;
  });
}
