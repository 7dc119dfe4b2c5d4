// Examining a whole transaction before any file is touched, so that undoing it either refuses or goes through.
import { basename, dirname } from 'node:path';
import { ExactFsError, quote } from '../../../errors/errors.js';
import { call, naming, tolerate } from '../../../io/call.js';
import { isInside, realPath } from '../../../io/paths.js';
import { folded, isWithin, nameIn, nameOf, parentOf, withParents } from '../../../paths/names.js';
import { lookAfresh, lookAt, NOTHING_THERE } from '../../../paths/spelling.js';
import { mapTasks } from '../../../tasks/concurrent.js';
import type { Task } from '../../../tasks/task.js';
import { damaged } from '../../journal/lines.js';
import type { Unfinished } from '../../journal/state.js';
import { namesOf, type Step, type Wave } from '../../journal/steps.js';
import { foldsCase, Locator } from '../locator.js';
import type { Workspace } from '../workspace.js';
import { examine, type Found, type StepContext, type Verdict } from './examine.js';

const MOST_NAMED = 10;

/** The outermost folder of `name` that is now a file, or a symlink to anything but a folder inside the root. */
export function* obstacleTo(space: Workspace, name: string): Task<string | undefined> {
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
  readonly #space: Workspace;
  readonly #folders = new Map<string, string>();
  readonly #blocked = new Map<string, boolean>();
  /** The folded names that the plan spells in more than one way. */
  readonly #respelt = new Set<string>();

  constructor(space: Workspace, waves: readonly Wave[]) {
    this.#space = space;
    const spellings = new Map<string, string>();
    for (const name of waves.flat().flatMap(namesOf)) {
      if ((spellings.get(folded(name)) ?? name) !== name) this.#respelt.add(folded(name));
      spellings.set(folded(name), name);
    }
  }

  *at(name: string, path: string | undefined): Task<Found> {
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

/** A new folder that holds other things can stay, unless something else has to get its name back. */
function* examineRoom(step: Step, context: StepContext, ours: Set<string>): Task<Verdict> {
  const { path, stats } = yield* context.look(step.path);
  const names = path && stats?.isDirectory() ? yield* call('readdir', path) : [];
  const isFree = (name: string): boolean => ours.has(nameIn(step.path, name)) || /^\.exactfs-.*\.tmp$/.test(name);
  return stats && !(stats.isDirectory() && names.every(isFree)) ? { doubt: 'changed' } : {};
}

function changed(names: string[], isCommitted: boolean): ExactFsError {
  const more = names.length > MOST_NAMED ? ` and ${names.length - MOST_NAMED} more` : '';
  const [since, action] = isCommitted
    ? ['the last transaction', 'Roll back']
    : ['a transaction was interrupted', 'Recover'];
  const message =
    `${names.slice(0, MOST_NAMED).map(quote).join(', ')}${more} changed after ${since}, and undoing that would displace ` +
    `the change. No file was touched. ${action} with \`force\` (exactfs ${isCommitted ? 'rollback' : 'recover'} --force), which saves what it displaces`;
  return new ExactFsError('EXACTFS_CHANGED', message, { path: names[0] });
}

/**
 * Throws if undoing `transaction` would meet damage or, unless `maySave`, the changes of others. A transaction whose
 * `at` is past its last wave is committed.
 */
export function* survey(
  space: Workspace,
  transaction: Unfinished,
  maySave: boolean,
  digests: StepContext['digests'],
): Task<void> {
  const { id, waves, at } = transaction;
  const isCommitted = at === waves.length;
  const isFolding = waves.filter((wave) => wave.length > 0).length > 1 && (yield* foldsCase(space.root, space.state));
  const locator = new Locator(space.root, space.state, transaction, isFolding);
  const resolver = new NameResolver(space, waves);
  const ours = new Set(waves.flat().flatMap(namesOf));
  const vacated = new Set<string>();
  const names = new Set<string>();
  for (const [index, wave] of waves.slice(0, at + 1).entries()) {
    function* look(name: string): Task<Found> {
      const { path, backup } = yield* locator.locate(name, index + 1);
      const found = yield* resolver.at(name, path);
      return backup && !found.stats ? yield* resolver.at(name, backup.livePath) : found;
    }
    const progress = isCommitted && !maySave ? 'committed' : index === at ? 'unsure' : 'done';
    const verdicts = yield* mapTasks(wave, (step) => {
      const context: StepContext = { progress, backup: space.state.backup(id, step.n), look, digests };
      const isInTheWay = step.do === 'mkdir' && withParents(folded(step.path)).some((name) => vacated.has(name));
      // A later step may have closed a folder to us. Undoing that opens it, and then this step is examined again.
      return naming(
        step.path,
        tolerate(['EACCES'], isInTheWay ? examineRoom(step, context, ours) : examine(step, context)),
      );
    });
    for (const [position, step] of wave.entries()) {
      const { doubt, loss, isForeign } = verdicts[position] ?? {};
      if (doubt === 'damaged' || (doubt === 'shortened' && !maySave)) {
        throw damaged(space.state.journal, `${quote(step.path)} cannot be restored, since ${loss}`);
      }
      if (doubt === 'changed' && !maySave)
        names.add(step.do === 'move' && (isForeign || !step.type) ? step.from : step.path);
      if (step.do === 'remove' || step.do === 'move') vacated.add(folded(namesOf(step)[0] as string));
    }
  }
  if (names.size > 0) throw changed([...names].sort(), isCommitted);
}
