// What a commit wrote, for its patch and for `redo`, after the files themselves have been edited again.
//
// A commit leaves a copy of its small files, end to end in the order of its steps. A rollback keeps the files that it
// displaces, whatever their size. Neither is synced or relied on: whoever reads one checks it against the step's hash.
import { pumpSegments, type Segment } from '../../draft/content.js';
import { removeFile, withFile, writeAll } from '../../io/files.js';
import { attempt, type Task } from '../../tasks/task.js';
import { Locator } from '../apply/locator.js';
import { savedPaths } from '../apply/undo/saved.js';
import type { StorePaths, Workspace } from '../apply/workspace.js';
import { fromFile } from '../disk-base.js';
import type { Committed } from '../journal/state.js';
import type { Step } from '../journal/steps.js';
import { SMALL_FILE } from '../versions.js';

const LARGEST_COPIED = 4 * 2 ** 20;
const MOST_COPIED = 64 * 2 ** 20;

/** The bytes of its file that a step wrote. */
function rangeOf(step: Step): readonly [start: number, end: number] {
  if (step.do === 'append') return [step.size, step.new?.size ?? step.size];
  return [0, step.do === 'write' ? (step.new?.size ?? 0) : 0];
}

/** For each step that is in the copy: its wave, and where in the copy its bytes begin and end. */
function layoutOf({ waves }: Committed): Map<Step, readonly [wave: number, start: number, end: number]> {
  const layout = new Map<Step, readonly [number, number, number]>();
  let total = 0;
  for (const [wave, steps] of waves.entries()) {
    for (const step of steps) {
      const [start, end] = rangeOf(step);
      if (end <= start || end - start > LARGEST_COPIED || total + end - start > MOST_COPIED) continue;
      layout.set(step, [wave, total, total + end - start]);
      total += end - start;
    }
  }
  return layout;
}

/** Just after the commit point. The store is whole without this, so it cannot fail. */
export function* copyNewContent(
  space: Workspace,
  commit: Committed,
  inMemory: (step: Step) => readonly Segment[] | undefined,
): Task<void> {
  const path = space.state.copy(commit.id);
  function* copy(): Task<void> {
    const all: Segment[] = [];
    let [locator, size]: [Locator | undefined, number] = [undefined, 0];
    const layout = layoutOf(commit);
    for (const [step, [wave, , total]] of layout) {
      const [segments, [start, end]] = [inMemory(step), rangeOf(step)];
      size = total;
      if (!segments) locator ??= new Locator(space.root, space.state, { ...commit, at: commit.waves.length }, false);
      const source = segments ? undefined : (yield* (locator as Locator).locate(step.path, wave + 1)).path;
      for (const segment of segments ?? [fromFile(step.path, source ?? '', end, start)]) all.push(segment);
    }
    if (size === 0) return;
    // Some of the files may be private.
    const writing = withFile(path, 'wx', (fd) => pumpSegments(all, (bytes) => writeAll(fd, bytes)), 0o600);
    yield* !locator && size <= 16 * SMALL_FILE ? space.directly(writing) : writing;
    const files = [...layout.keys()].map((step) => space.pathOf(step.path));
    yield* space.directly(space.state.shareCopy(path, files));
  }
  if (!(yield* attempt(copy())).ok) yield* attempt(removeFile(path));
}

/** Gives, for a step of `commit`, the places that may hold what it wrote. */
export function keptContentOf({ state }: StorePaths, commit: Committed): (step: Step) => Segment[] {
  const [layout, savedAt] = [layoutOf(commit), savedPaths(state, commit)];
  return (step) => {
    const [[start, end], place] = [rangeOf(step), layout.get(step)];
    const whole = [state.displaced(commit.id, step.n), savedAt(step.path)];
    return [
      ...(place ? [fromFile(step.path, state.copy(commit.id), place[2], place[1])] : []),
      ...whole.map((path) => fromFile(step.path, path, end - start)),
    ];
  };
}
