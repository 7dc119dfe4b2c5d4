// What a rollback has put back. Its backups go with it, so a redo needs another way to tell that nothing has changed.
import { lookAt } from '../../paths/spelling.js';
import { mapTasks } from '../../tasks/concurrent.js';
import { attempt, type Task } from '../../tasks/task.js';
import { Allowance, compareWith, fingerprintOf } from '../apply/fingerprint.js';
import type { StorePaths } from '../apply/workspace.js';
import type { Committed, Restored, Undone } from '../journal/state.js';
import type { RemovalFingerprint } from '../journal/steps.js';
import { digestAt } from '../versions.js';
import { removedBy } from './net-changes.js';

function* describe(paths: StorePaths, commit: Committed): Task<Restored> {
  const steps = commit.waves.flat().filter((step) => step.do === 'write' && step.old && !step.old.sha256);
  const digests = yield* mapTasks(steps, ({ n }) => digestAt(paths.state.backup(commit.id, n)));
  const [allowance, entries] = [new Allowance(), [] as [string, RemovalFingerprint][]];
  for (const name of removedBy(commit)) {
    const path = paths.pathOf(name);
    const stats = yield* paths.directly(lookAt(path));
    const fingerprint = stats && (yield* fingerprintOf(paths, commit.id, { path, stats }, allowance));
    if (fingerprint) entries.push([name, fingerprint]);
  }
  return { digests: Object.fromEntries(steps.map(({ n }, at) => [n, digests[at] ?? ''])), entries };
}

/** The rollback is good without it, so a failure only means that there is no redo. */
export function* describeRestored(paths: StorePaths, commit: Committed): Task<Restored | undefined> {
  const outcome = yield* attempt(describe(paths, commit));
  return outcome.ok ? outcome.value : undefined;
}

/** Those of the entries that a redo would remove which have changed since the rollback. */
export function* changedSinceRollback(paths: StorePaths, { id, restored }: Undone): Task<string[]> {
  const changed: string[] = [];
  for (const [name, fingerprint] of restored.entries) {
    const path = paths.pathOf(name);
    const stats = yield* paths.directly(lookAt(path));
    if (stats && (yield* compareWith(paths, id, { path, stats }, fingerprint, false)) !== 'same') changed.push(name);
  }
  return changed;
}
