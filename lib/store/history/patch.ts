// The patch of a kept commit. It takes no lock: all content is checked against the hashes in the journal.
import type { Change } from '../../draft/changes.js';
import { Draft } from '../../draft/draft.js';
import type { TreeReader } from '../../draft/tree-reader.js';
import { ExactFsError, quote } from '../../errors/errors.js';
import { attempt, immediately, type Task, unwrap } from '../../tasks/task.js';
import { patchOf } from '../../transaction/diff/patch.js';
import type { StorePaths } from '../apply/workspace.js';
import { DiskBase } from '../disk-base.js';
import { readJournal } from '../journal/reader.js';
import type { Committed, State } from '../journal/state.js';
import { namesOf, overlapping, type Step } from '../journal/steps.js';
import { findStore } from '../session.js';
import type { StoreSettings } from '../settings.js';
import { changesIn } from './net-changes.js';
import { Replay } from './replay.js';

const MOST_TRIES = 16;

/** It makes nothing in the state folder to learn how the disk behaves. */
class ReadOnlyBase extends DiskBase {
  override areOneName(): Task<boolean> {
    return immediately(() => false);
  }

  override newFolderMode(): Task<number> {
    return immediately(() => 0o755);
  }
}

export function notInHistory(id: string): ExactFsError {
  const message = `${quote(id)} is not the id of a commit in the history, which may have dropped it; see history()`;
  return new ExactFsError('EXACTFS_INVALID_ARGUMENT', message);
}

/** For each of the `later` commits, those of its steps that touch what `commit` did, wherever that has been moved. */
export function stepsOver(commit: Committed, later: readonly Committed[]): Step[][] {
  const names = commit.waves.flat().flatMap(namesOf);
  let isTouched = overlapping(names);
  return later.map(({ waves }) =>
    waves.flatMap((wave) => {
      const steps = wave.filter((step) => namesOf(step).some(isTouched));
      const moves = steps.filter((step) => step.do === 'move');
      for (const { path } of moves) names.push(path);
      if (moves.length > 0) isTouched = overlapping(names);
      return steps;
    }),
  );
}

/** A draft of the tree as it was before `commit`, as far as that changed it. */
function* unwound(paths: StorePaths, commit: Committed, later: readonly Committed[]): Task<[Draft, Replay]> {
  const draft = new Draft(new ReadOnlyBase(paths, commit.id));
  const replay = new Replay(paths, draft, true);
  const over = stepsOver(commit, later);
  for (let at = later.length - 1; at >= 0; at--) yield* replay.backward(later[at] as Committed, over[at]);
  replay.conflicts.clear();
  yield* replay.backward(commit);
  return [draft, replay];
}

/** The tree before a transaction whose steps are all done. */
export function* treeBefore(paths: StorePaths, transaction: Committed): Task<TreeReader> {
  return (yield* unwound(paths, transaction, []))[0].reader();
}

function* patchIn(paths: StorePaths, commit: Committed, later: readonly Committed[], changes: Change[]): Task<string> {
  const [before] = yield* unwound(paths, commit, later);
  const [after, replay] = yield* unwound(paths, commit, later);
  yield* replay.forward(commit);
  if (replay.conflicts.size === 0) return yield* patchOf(before.reader(), after.reader(), changes);
  const names = [...replay.conflicts].sort();
  const message = `no patch can be made, since another program has removed or rewritten ${names.map(quote).join(', ')}, of which the commit kept no copy`;
  throw new ExactFsError('EXACTFS_CHANGED', message, { paths: names });
}

function* stateOf(paths: StorePaths): Task<State> {
  const { state, damage } = yield* readJournal(paths.state, false);
  if (damage) throw damage.error;
  return state;
}

/** With no id, that of the newest commit, or `''` if there is none. */
export function* patchOfCommit(settings: StoreSettings, id: string | undefined): Task<string> {
  const paths = yield* findStore(settings);
  for (let tries = 1; ; tries++) {
    const { history, unfinished, serial, epoch } = yield* stateOf(paths);
    const index = id === undefined ? history.length - 1 : history.findIndex((commit) => commit.id === id);
    const commit = history[index];
    if (!commit && id !== undefined) throw notInHistory(id);
    if (!commit) return '';
    const done = unfinished ? [{ ...unfinished, waves: unfinished.waves.slice(0, unfinished.at) }] : [];
    const outcome = yield* attempt(patchIn(paths, commit, [...history.slice(index + 1), ...done], changesIn(commit)));
    const now = yield* stateOf(paths);
    // Only what was moved is listed from the tree itself, which a writer may have been changing.
    const isSure = outcome.ok && now.history.some((each) => each.id === commit.id);
    if (now.serial === serial && now.epoch === epoch) return unwrap(outcome);
    if (isSure && !commit.waves.flat().some((step) => step.do === 'move')) return unwrap(outcome);
    if (tries === MOST_TRIES)
      throw new ExactFsError(
        'EXACTFS_BUSY',
        `writers kept changing ${quote(paths.root)} while a patch was made; try again`,
      );
  }
}
