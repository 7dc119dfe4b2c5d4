// Keeping other tools from taking a removed folder for the project's own: a test runner would run what is in it, and
// a formatter would rewrite it. While its commit is in the history, every name inside is masked, so that `a.test.js`
// is `a,test,js.TAG`. That takes one rename for each entry, copies nothing, and needs no free space and no list.
//
// Names are masked after the commit point, and unmasked before a rollback begins. So no name changes under a snapshot
// of an unfinished transaction, and a crash may leave any mix of the two.

import type { BigIntStats } from 'node:fs';
import { NO_SPACE, NOT_WRITABLE } from '../../io/abilities.js';
import { call, tolerate } from '../../io/call.js';
import { child } from '../../io/paths.js';
import { lookAt } from '../../paths/spelling.js';
import { setMtime } from '../../stat/ambiguity.js';
import { mapTasks } from '../../tasks/concurrent.js';
import { attempt, type Task } from '../../tasks/task.js';
import { FORMAT } from '../journal/lines.js';
import type { Committed } from '../journal/state.js';
import type { Workspace } from './workspace.js';

/** Such an entry keeps its name. Its fingerprint still guards it. */
const CANNOT_MASK = [...NOT_WRITABLE, ...NO_SPACE, 'ENAMETOOLONG', 'EBUSY', 'EXDEV'];

const tagOf = (id: string): string => `.${id.slice(-8)}`;
const swapDots = (name: string): string => name.replace(/[.,]/g, (mark) => (mark === '.' ? ',' : '.'));

const masked = (name: string, id: string): string => swapDots(name) + tagOf(id);

/** The path of what was at `name` inside the removed folder that is now at `backup`. */
export function* pathInside(backup: string, name: string, id: string): Task<string> {
  let path = backup;
  for (const part of name === '' ? [] : name.split('/')) {
    const hidden = child(path, masked(part, id));
    path = (yield* tolerate(['EACCES'], lookAt(hidden))) ? hidden : child(path, part);
  }
  return path;
}

/** The name that an entry had in the tree. `id` is that of the transaction that removed it. */
export function unmasked(name: string, id: string): string {
  return name.endsWith(tagOf(id)) ? swapDots(name.slice(0, -tagOf(id).length)) : name;
}

/** Whether everyone who may move `top` back may also rename what is in this folder. */
function isOpenLike(folder: BigIntStats, top: BigIntStats): boolean {
  const needed = (top.mode & 0o2020n) === 0o2020n ? 0o220n : 0o200n;
  return folder.uid === top.uid && (folder.mode & needed) === needed;
}

function* listFolder(space: Workspace, path: string): Task<string[]> {
  yield* space.verifyLocksIfDue();
  return (yield* tolerate(['EACCES'], space.directly(call('readdir', path)))) ?? [];
}

function* subfolderAt(space: Workspace, path: string, top: BigIntStats): Task<BigIntStats | undefined> {
  const stats = yield* tolerate(['EACCES'], space.directly(lookAt(path)));
  return stats?.isDirectory() && stats.dev === top.dev ? stats : undefined;
}

/** From the inside out, so that a masked folder need not be entered again. */
function* maskIn(space: Workspace, id: string, path: string, stats: BigIntStats, top: BigIntStats): Task<void> {
  const names = new Set(yield* listFolder(space, path));
  const bare = [...names].filter((name) => !name.endsWith(tagOf(id)));
  const folders = yield* mapTasks(bare, (name) => subfolderAt(space, child(path, name), top), space.quickWidth);
  for (const [at, folder] of folders.entries())
    if (folder) yield* maskIn(space, id, child(path, bare[at] as string), folder, top);
  if (bare.length === 0 || !isOpenLike(stats, top)) return;
  const moves = bare.map((name) => [name, masked(name, id)] as const).filter(([, to]) => !names.has(to));
  yield* mapTasks(moves, (move) => tolerate(CANNOT_MASK, renameIn(space, path, move)), space.quickWidth);
  yield* space.directly(setMtime(path, stats.mtimeNs, stats.atimeNs));
}

function renameIn(space: Workspace, folder: string, [from, to]: readonly [string, string]): Task<void> {
  return space.directly(call('rename', child(folder, from), child(folder, to)));
}

/** From the outside in. Gives the folders. */
function* unmaskIn(space: Workspace, id: string, path: string, stats: BigIntStats, top: BigIntStats): Task<string[]> {
  const names = new Set(yield* listFolder(space, path));
  // Where another program has made a file under the bare name, both stay.
  const moves = [...names].map((name) => [name, unmasked(name, id)] as const).filter(([, to]) => !names.has(to));
  yield* mapTasks(moves, (move) => renameIn(space, path, move), space.quickWidth);
  if (moves.length > 0) yield* space.directly(setMtime(path, stats.mtimeNs, stats.atimeNs));
  const folders = [path];
  for (const inner of new Set([...names].map((name) => child(path, unmasked(name, id))))) {
    const folder = yield* subfolderAt(space, inner, top);
    if (folder) for (const each of yield* unmaskIn(space, id, inner, folder, top)) folders.push(each);
  }
  return folders;
}

function removedBy({ state }: Workspace, { id, waves }: Committed): string[] {
  return waves.flat().flatMap((step) => (step.do === 'remove' ? state.backup(id, step.n) : []));
}

function* maskTop(space: Workspace, id: string, path: string): Task<void> {
  const top = yield* space.directly(lookAt(path));
  if (top?.isDirectory()) yield* maskIn(space, id, path, top, top);
}

/** With the locks held. The store is whole without this, so it cannot fail. */
export function* maskRemoved(space: Workspace, commits: readonly Committed[]): Task<void> {
  // An earlier release would put masked names back into the tree.
  if (space.journal.journal.format !== FORMAT) return;
  for (const commit of commits)
    for (const path of removedBy(space, commit)) yield* attempt(maskTop(space, commit.id, path));
}

/** Gives the entries in the backup at `path` their own names back. */
export function* unmask(space: Workspace, id: string, path: string): Task<void> {
  const top = yield* space.directly(lookAt(path));
  // A power cut must not keep the folder's return and lose the names in it, even those that an earlier try restored.
  if (top?.isDirectory()) yield* space.syncFolders(yield* unmaskIn(space, id, path, top, top));
}

export function* unmaskRemoved(space: Workspace, commit: Committed): Task<void> {
  for (const path of removedBy(space, commit)) yield* unmask(space, commit.id, path);
}
