// Undoing an interrupted transaction or a commit, or telling what that would do.
import { filesOf } from '../draft/changes.js';
import { ExactFsError, markCommitted, messageOf, quote } from '../errors/errors.js';
import { warn } from '../errors/report.js';
import { lookAt } from '../paths/spelling.js';
import { attempt, settle, type Task, unwrap } from '../tasks/task.js';
import { maskRemoved } from './apply/masking.js';
import { maintain } from './apply/sweep.js';
import { removeTree } from './apply/transfer.js';
import { Findings } from './apply/undo/examine.js';
import { Saved, savedIn, savedPaths } from './apply/undo/saved.js';
import { type SurveyOptions, survey } from './apply/undo/survey.js';
import { Undo } from './apply/undo/undo.js';
import type { StorePaths, Workspace } from './apply/workspace.js';
import { ContentStore } from './content/content-store.js';
import { aftermathOf } from './external/interrupted.js';
import { recordForUndo } from './external/record.js';
import { changesIn } from './history/net-changes.js';
import { advising, damaged, type Journal } from './journal/lines.js';
import { readJournal } from './journal/reader.js';
import type { Committed, Unfinished } from './journal/state.js';
import { namesOf } from './journal/steps.js';
import { lostTo, salvage, scopeOf } from './salvage.js';
import { findStore, withSession } from './session.js';
import type { Recovery, StoreSettings, Unrestored, WaitOptions } from './settings.js';

/** How a rollback or a recovery is run. */
export interface RestoreOptions extends WaitOptions {
  /** Go on past other programs' changes and past damage. What is displaced is saved, and what is lost is reported. */
  force?: boolean;
}

/** How a rollback is run. */
export interface RollbackOptions extends RestoreOptions {
  /** Refuse, with `EXACTFS_CHANGED`, unless this is the id of the newest commit. */
  id?: string;
}

/** What a rollback did. */
export interface RollbackReport {
  /** An interrupted transaction that was undone. Without `id`, the rollback stops after that. */
  readonly recovered?: Recovery;
  /** The commit that was undone, if there was one. */
  readonly rolledBack?: Recovery;
}

const ADVICE =
  'This stops the recovery of an interrupted transaction: remove the cause, or go on with `force` ' +
  '(exactfs recover --force), which restores what it can and keeps the rest';

function describe(
  { state }: StorePaths,
  undone: Committed & Partial<Unfinished>,
  saved: string[],
  unrestored: Unrestored[],
): Recovery {
  const { id, name, isRollback } = undone;
  const changes = changesIn(undone);
  return {
    ...{ kind: isRollback ? 'rollback' : 'recovery', id, name, files: filesOf(changes), changes },
    ...(saved.length > 0 && {
      saved,
      savedIn: savedIn(state, id, saved),
    }),
    ...(unrestored.length > 0 && { unrestored: unrestored.toSorted((a, b) => (a.path < b.path ? -1 : 1)) }),
  };
}

/** One call of `recover` or `rollback`. It makes the same decisions whether it acts or, without a workspace, only looks. */
class Restoration {
  /** Whether what was asked for has been done for good. */
  isDone = false;
  readonly #paths: StorePaths;
  readonly #space: Workspace | undefined;
  readonly #found: Journal;
  readonly #settings: Pick<StoreSettings, 'onConflict' | 'onRecover'>;
  readonly #force: boolean;

  constructor(
    paths: StorePaths,
    found: Journal,
    settings: Pick<StoreSettings, 'onConflict' | 'onRecover'>,
    force: boolean,
    space?: Workspace,
  ) {
    this.#paths = paths;
    this.#space = space;
    this.#found = found;
    this.#settings = settings;
    this.#force = force;
  }

  /** Gives `undefined` if no transaction was interrupted. `isAll` is whether the call asks for no more. */
  *recover(isAll: boolean): Task<Recovery | undefined> {
    const [space, force] = [this.#space, this.#force];
    const { damage, state } = this.#found;
    let { unfinished } = state;
    if (damage && !force && !damage.isHistoryOnly) throw damage.error;
    const [doubtful, lost = []] = damage && force ? lostTo(damage) : [];
    const first = unfinished ?? doubtful;
    if (!first) return undefined;
    const saved = space && new Saved(space, first);
    // Before any record is added, since that writes the journal anew.
    if (saved && doubtful) yield* salvage(space, saved, doubtful);
    const findings = new Findings();
    const options = {
      force: force || unfinished?.isForced,
      maySave: this.#settings.onConflict === 'save' || undefined,
      findings,
    };
    if (unfinished?.protection) {
      const foreseen = yield* advising(this.#closeScope(unfinished, options, lost), ADVICE);
      if (!space) return foreseen;
      unfinished = space.journal.state.unfinished;
    }
    const subject = unfinished ?? first;
    const mustLook = !(space && options.force);
    const foreseen = unfinished && mustLook && (yield* advising(this.#foresee(unfinished, options, lost), ADVICE));
    if (!space) return foreseen || describe(this.#paths, subject, [], lost);
    const undo = new Undo(space, subject, { force, mustFinish: force, findings, saved });
    // Its packs may be all that is left of what could not be restored.
    if (lost.length > 0 && (yield* lookAt(space.state.content))) yield* undo.saved.take('content', space.state.content);
    if (unfinished) {
      // On a full disk, its temp files are the room that the repairs need.
      for (const { kind, path } of yield* space.state.list()) if (kind === 'tmp') yield* attempt(removeTree(path));
      const outcome = yield* attempt(force ? undo.run(unfinished.at) : advising(undo.run(unfinished.at), ADVICE));
      space.publish({ name: unfinished.name, outcome: 'recover' });
      unwrap(outcome);
    }
    this.isDone = isAll;
    yield* attempt(ContentStore.tidyAfterCrash(space));
    yield* attempt(maintain(space));
    const recovery = describe(space, subject, yield* undo.saved.close(), [...lost, ...undo.unrestored]);
    yield* settle(this.#settings.onRecover?.(recovery), 'onRecover');
    return recovery;
  }

  *rollBack(id: string | undefined): Task<RollbackReport> {
    const space = this.#space;
    const { unfinished, history } = this.#found.state;
    // Who rolls back after a crash means the transaction that crashed, and must not lose a good commit with it.
    const isAll = id === undefined || (id === unfinished?.id && unfinished.isRollback === true);
    const recovered = yield* this.recover(isAll);
    if (recovered && isAll) return recovered.kind === 'rollback' ? { rolledBack: recovered } : { recovered };
    const report = recovered ? { recovered } : {};
    if (this.#found.damage && !this.#force) throw this.#found.damage.error;
    const newest = (space?.journal.state.history ?? history).at(-1);
    if (id !== undefined && id !== newest?.id) throw notNewest(id, newest);
    if (!newest) return report;
    const subject = { ...newest, at: newest.waves.length, isRollback: true };
    // Until it is recovered, the files of an interrupted transaction cannot be judged.
    const except = space ? [] : recovered?.files;
    const findings = new Findings();
    const foreseen = yield* this.#foresee(subject, { force: this.#force, findings, except }, []);
    if (!space) return { ...report, rolledBack: foreseen };
    const undo = new Undo(space, newest, { isRollback: true, force: this.#force, findings });
    const outcome = yield* attempt(undo.run(newest.waves.length - 1));
    space.publish({ name: newest.name, outcome: 'rollback' });
    if (!outcome.ok && !space.journal.state.unfinished) yield* maskRemoved(space, [newest]);
    unwrap(outcome);
    this.isDone = true;
    yield* attempt(maintain(space));
    const rolledBack = describe(space, subject, yield* undo.saved.close(), undo.unrestored);
    if (rolledBack.saved || rolledBack.unrestored) yield* settle(this.#settings.onRecover?.(rolledBack), 'onRecover');
    return { ...report, rolledBack };
  }

  /** Makes steps of what other code did to the open scope, and adds to `lost`. Gives what undoing them would report. */
  *#closeScope(transaction: Unfinished, options: SurveyOptions, lost: Unrestored[]): Task<Recovery> {
    const [paths, space] = [this.#paths, this.#space];
    const found = yield* aftermathOf(paths, this.#found.state, !space);
    if (!found) {
      const reason = 'the listing of what it held before is missing or has been altered';
      const scope = scopeOf(transaction);
      if (!options.force)
        throw damaged(paths.state.content, `another program had ${scope.map(quote).join(', ')}, and ${reason}`, scope);
      lost.push(...scope.map((path) => ({ path, reason })));
    }
    const { waves = [], late = [] } = found ?? {};
    const steps = waves.flat();
    // Until these steps are undone, the files of earlier ones cannot be judged.
    const earlier = yield* this.#foresee(
      transaction,
      { ...options, except: steps.flatMap(namesOf), changed: late },
      lost,
    );
    if (space) lost.push(...(yield* recordForUndo(space, found, options.force === true)));
    const made = steps.filter((step) => step.do === 'write' || step.do === 'symlink');
    const whole = { ...transaction, waves: [...transaction.waves, ...waves, []] };
    const saved = made.map(({ path }) => path).map(savedPaths(paths.state, whole));
    return describe(paths, whole, [...(earlier.saved ?? []), ...saved].sort(), [...(earlier.unrestored ?? [])]);
  }

  /** Throws the refusal, or gives the report that undoing `transaction` would. */
  *#foresee(transaction: Unfinished, options: SurveyOptions, lost: readonly Unrestored[]): Task<Recovery> {
    const { refusal, displaced, unrestored } = yield* survey(this.#paths, transaction, options);
    if (refusal) throw refusal;
    const saved = displaced.map(savedPaths(this.#paths.state, transaction));
    return describe(this.#paths, transaction, saved, [...lost, ...unrestored]);
  }
}

function notNewest(id: string, newest: Committed | undefined): ExactFsError {
  const found = newest
    ? `the newest is ${quote(newest.id)}${newest.name ? ` (${quote(newest.name)})` : ''}`
    : 'the history is empty';
  return new ExactFsError(
    'EXACTFS_CHANGED',
    `${quote(id)} is not the newest commit, so nothing was rolled back; ${found}`,
  );
}

/** A bare `true` must not be all that a caller hears of files that are not as they were. */
export function warnOfLosses({ root, onRecover }: StoreSettings, ...undone: (Recovery | undefined)[]): void {
  const [first, ...others] = undone.flatMap((each) => each?.unrestored ?? []);
  if (!first || onRecover) return;
  const more = others.length > 0 ? ` and ${others.length} more` : '';
  warn(`in ${quote(root)}, ${quote(first.path)}${more} could not be restored: ${first.reason}`);
}

/** What a transaction does first. */
export function* recoverFirst(space: Workspace): Task<void> {
  const { journal, settings } = space;
  warnOfLosses(settings, yield* new Restoration(space, journal.journal, settings, false, space).recover(false));
}

/** What a rollback would report or throw. It takes no lock, so it takes a running transaction for an interrupted one. */
export function* foreseeRollback(settings: StoreSettings, { force, id }: RollbackOptions = {}): Task<RollbackReport> {
  const paths = yield* findStore(settings);
  return yield* new Restoration(paths, yield* readJournal(paths.state, true), settings, force === true).rollBack(id);
}

/** Runs `work` under the locks. `afterwards` makes the error for a failure that comes when its work is done. */
function* restoring<T>(
  settings: StoreSettings,
  options: RestoreOptions & { dryRun?: boolean },
  work: (restoration: Restoration) => Task<T>,
  afterwards: (cause: unknown) => unknown,
): Task<T> {
  const { timeout, signal, force, dryRun } = options;
  let restoration: Restoration | undefined;
  // Taking the lease would tell caches of a change.
  const holding = dryRun ? { ...settings, lease: undefined } : settings;
  try {
    return yield* withSession(holding, { timeout, signal, dryRun, isWhole: true }, (space) => {
      restoration = new Restoration(space, space.journal.journal, settings, force === true, dryRun ? undefined : space);
      return work(restoration);
    });
  } catch (error) {
    throw restoration?.isDone ? markCommitted(afterwards(error)) : error;
  }
}

export function* recover(
  settings: StoreSettings,
  options: RestoreOptions & { dryRun?: boolean },
): Task<Recovery | undefined> {
  // With nothing to undo, there is no reason to lock or to create anything.
  const { state, damage } = yield* readJournal((yield* findStore(settings)).state, true);
  if (!state.unfinished && !(damage && (options.force === true || !damage.isHistoryOnly))) return undefined;
  return yield* restoring(
    settings,
    options,
    (restoration) => restoration.recover(true),
    (error) => error,
  );
}

export function* rollback(
  settings: StoreSettings,
  options: RollbackOptions & { dryRun?: boolean },
): Task<RollbackReport> {
  if (!(yield* lookAt(settings.state.path))) {
    if (options.id !== undefined) throw notNewest(options.id, undefined);
    return {};
  }
  return yield* restoring(
    settings,
    options,
    (restoration) => restoration.rollBack(options.id),
    (cause) => {
      const message = `the rollback is done, and another try would undo one more commit; but afterwards: ${messageOf(cause)}`;
      return new ExactFsError('EXACTFS_AFTER_COMMIT', message, { path: settings.root, cause, errors: [cause] });
    },
  );
}
