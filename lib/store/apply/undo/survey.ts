// Examining a whole transaction before any file is touched, so that undoing it either refuses or goes through.

import { basename, dirname } from 'node:path';
import { modeOf } from '../../../atomic/attributes.js';
import { ExactFsError, quote } from '../../../errors/errors.js';
import { call, naming, tolerate } from '../../../io/call.js';
import { isInside, realPath } from '../../../io/paths.js';
import { folded, isWithin, nameIn, nameOf, parentOf, withParents } from '../../../paths/names.js';
import { lookAfresh, lookAt, NOTHING_THERE } from '../../../paths/spelling.js';
import { mapTasks } from '../../../tasks/concurrent.js';
import type { Task } from '../../../tasks/task.js';
import { damaged, problemOf } from '../../journal/lines.js';
import type { Unfinished } from '../../journal/state.js';
import { namesOf, overlapping, type Step, type Wave } from '../../journal/steps.js';
import type { Unrestored } from '../../settings.js';
import { foldsCase, type Location, Locator } from '../locator.js';
import type { StorePaths } from '../workspace.js';
import { type Diagnosis, examine, Findings, type Located, type StepContext, unrestoredBy } from './examine.js';

/** The outermost folder of `name` that is now a file, or a symlink to anything but a folder inside the root. */
export function* obstacleTo(space: StorePaths, name: string): Task<string | undefined> {
  for (const folder of withParents(parentOf(name)).reverse()) {
    const path = space.pathOf(folder);
    const stats = yield* tolerate(['EACCES'], lookAt(path));
    if (!stats) return undefined;
    if (stats.isDirectory()) continue;
    const real = yield* tolerate([...NOTHING_THERE, 'EACCES'], call('realpath', path));
    if (real === undefined || !isInside(space.root, real) || !(yield* lookAt(real))?.isDirectory()) return folder;
  }
  return undefined;
}

/** Looks at the names of a journal, which get no more trust than any other file's content. */
export class NameResolver {
  readonly #space: StorePaths;
  readonly #folders = new Map<string, string>();
  readonly #blocked = new Map<string, boolean>();
  /** The folded names that the plan spells in more than one way. */
  readonly #respelt = new Set<string>();

  constructor(space: StorePaths, waves: readonly Wave[]) {
    this.#space = space;
    const spellings = new Map<string, string>();
    for (const name of waves.flat().flatMap(namesOf)) {
      if ((spellings.get(folded(name)) ?? name) !== name) this.#respelt.add(folded(name));
      spellings.set(folded(name), name);
    }
  }

  *at(name: string, path: string | undefined): Task<Located> {
    const { root, reserved, state } = this.#space;
    if (path === undefined) return {};
    if (path !== this.#space.pathOf(name) && isInside(state.path, path)) return { path, stats: yield* lookAt(path) };
    if (yield* this.isBlocked(nameOf(root, path))) return { isBlocked: true };
    const folder = this.#folders.get(dirname(path)) ?? (yield* tolerate(NOTHING_THERE, realPath(dirname(path))));
    if (folder === undefined) return {};
    this.#folders.set(dirname(path), folder);
    const real = nameIn(nameOf(root, folder), basename(path));
    if (!isInside(root, folder) || reserved.some((each) => isWithin(each, real))) {
      throw damaged(state.journal, `${quote(name)} leads out of the root, or to the store's own state`);
    }
    const stats = yield* (this.#respelt.has(folded(name)) ? lookAfresh : lookAt)(path);
    return { path: this.#space.pathOf(real), stats };
  }

  /** Whether there is an `obstacleTo` the name. */
  *isBlocked(name: string): Task<boolean> {
    const folder = parentOf(name);
    const answer = this.#blocked.get(folder) ?? (yield* obstacleTo(this.#space, name)) !== undefined;
    this.#blocked.set(folder, answer);
    return answer;
  }
}

/** An entry as it was before later steps changed its mode or appended to it. Those steps answer for that. */
function asThen(found: Located, { mode, size }: Location): Located {
  const { stats } = found;
  const isLonger = stats !== undefined && size !== undefined && stats.size > size;
  if (!stats || (mode === undefined && !isLonger)) return found;
  const then = {
    mode: (stats.mode & ~0o7777n) | BigInt(mode ?? modeOf(stats)),
    size: isLonger ? BigInt(size) : stats.size,
  };
  return { ...found, isLonger, stats: Object.assign(Object.create(stats), then) };
}

/** A new folder that holds other things can stay, unless something else has to get its name back. */
function* examineRoom(step: Step, context: StepContext, ours: Set<string>): Task<Diagnosis> {
  const { path, stats } = yield* context.look(step.path);
  const names = path && stats?.isDirectory() ? yield* call('readdir', path) : [];
  const isFree = (name: string): boolean => ours.has(nameIn(step.path, name)) || /^\.exactfs-.*\.tmp$/.test(name);
  return stats && !(stats.isDirectory() && names.every(isFree)) ? { doubt: 'changed' } : {};
}

/** What undoing a transaction would meet. */
export interface Outlook {
  /** The names at which others' work is in the way, and would be saved. */
  readonly displaced: string[];
  readonly unrestored: Unrestored[];
  /** Why it must not go on unasked, if so. */
  readonly refusal?: Error;
}

function changed(paths: string[], altered: readonly string[], isCommitted: boolean): ExactFsError {
  const [since, action, command] = isCommitted
    ? ['the last transaction', 'Roll back', 'rollback']
    : ['a transaction was interrupted', 'Recover', 'recover'];
  const list = (names: readonly string[]): string => names.map(quote).join(', ');
  const edited = paths.filter((name) => !altered.includes(name));
  const causes = [
    edited.length > 0 && `${list(edited)} changed after ${since}, and undoing that would displace the change`,
    altered.length > 0 && `the backup of ${list(altered)} changed after ${since}, and would come back with that change`,
  ];
  const advice = `${action} with \`force\` (exactfs ${command} --force), which saves what it displaces`;
  return new ExactFsError('EXACTFS_CHANGED', `${causes.filter(Boolean).join('; ')}. No file was touched. ${advice}`, {
    paths,
  });
}

export interface SurveyOptions {
  /** Others' changes are no reason to refuse. */
  readonly maySave?: boolean;
  /** Nor is anything else. */
  readonly force?: boolean;
  readonly findings?: Findings;
  /** The steps on these names, or around them, are passed over. */
  readonly except?: readonly string[];
  /** Further names that others have changed. */
  readonly changed?: readonly string[];
}

function* diagnose(step: Step, examining: Task<Diagnosis>, force: boolean): Task<Diagnosis> {
  try {
    // A later step may have closed a folder to us. Undoing that opens it, and then this step is examined again.
    return (yield* naming(step.path, tolerate(['EACCES'], examining))) ?? {};
  } catch (error) {
    if (!force) throw error;
    return { loss: problemOf(error) };
  }
}

/** A transaction whose `at` is past its last wave is committed. */
export function* survey(paths: StorePaths, transaction: Unfinished, options: SurveyOptions): Task<Outlook> {
  const { force = false, maySave = force, findings = new Findings(), except = [] } = options;
  const { id, waves, at } = transaction;
  const isCommitted = at === waves.length;
  const isFolding = waves.filter((wave) => wave.length > 0).length > 1 && (yield* foldsCase(paths.root, paths.state));
  const locator = new Locator(paths.root, paths.state, transaction, isFolding);
  const resolver = new NameResolver(paths, waves);
  const ours = new Set(waves.flat().flatMap(namesOf));
  const isPassed = overlapping(except);
  const [vacated, conflicts, altered, displaced] = [
    new Set<string>(),
    new Set(maySave ? [] : options.changed),
    new Set<string>(),
    new Set<string>(),
  ];
  const [unrestored, losses]: [Unrestored[], Unrestored[]] = [[], []];
  for (const [index, all] of waves.slice(0, at + 1).entries()) {
    function* look(name: string): Task<Located> {
      const location = yield* locator.locate(name, index + 1);
      const found = yield* resolver.at(name, location.path);
      return location.backup && !found.stats
        ? yield* resolver.at(name, location.backup.livePath)
        : asThen(found, location);
    }
    const wave = all.filter((step) => !namesOf(step).some(isPassed));
    const progress = isCommitted && !maySave ? 'committed' : index === at ? 'unsure' : 'done';
    const diagnoses = yield* mapTasks(wave, (step) => {
      const context: StepContext = { paths, id, progress, backup: paths.state.backup(id, step.n), look, findings };
      const isInTheWay = step.do === 'mkdir' && withParents(folded(step.path)).some((name) => vacated.has(name));
      return diagnose(step, isInTheWay ? examineRoom(step, context, ours) : examine(step, context), force);
    });
    for (const [position, step] of wave.entries()) {
      const diagnosis = diagnoses[position] as Diagnosis;
      const { doubt, loss, isForeign, isAltered } = diagnosis;
      const [source] = namesOf(step) as [string];
      unrestored.push(...unrestoredBy(step, diagnosis));
      if (isForeign || diagnosis.mustKeep) displaced.add(source);
      if (isAltered) altered.add(step.path);
      if (doubt === 'damaged' || (doubt === 'shortened' && !maySave))
        losses.push({ path: step.path, reason: `${loss}` });
      if (doubt === 'changed' && !maySave) conflicts.add(isForeign || !step.type ? source : step.path);
      if (step.do === 'remove' || step.do === 'move') vacated.add(folded(source));
    }
  }
  const outlook = { displaced: [...displaced].sort(), unrestored };
  if (force || losses.length + conflicts.size === 0) return outlook;
  if (losses.length === 0)
    return { ...outlook, refusal: changed([...conflicts].sort(), [...altered].sort(), isCommitted) };
  const problem = losses.map(({ path, reason }) => `${quote(path)} cannot be restored, since ${reason}`).join('; ');
  return { ...outlook, refusal: damaged(paths.state.journal, problem, losses.map(({ path }) => path).sort()) };
}
