// Telling whether what a commit has put aside is still as it was. Another program can reach it by its path in the state
// folder, through another hard link, or through a descriptor from before.
//
// Only the bytes can tell for certain, also in a copy of the store. But a removal must not take as long as reading a
// whole archive. So a commit has an allowance for reading, and knows the files beyond that by their stats.
import type { BigIntStats } from 'node:fs';
import { call, succeeds, tolerate } from '../../io/call.js';
import { createHash } from '../../io/hash.js';
import { child } from '../../io/paths.js';
import { lookAt } from '../../paths/spelling.js';
import { mapTasks } from '../../tasks/concurrent.js';
import type { Task } from '../../tasks/task.js';
import { inodeOf, type RemovalFingerprint } from '../journal/steps.js';
import { SMALL_FILE } from '../versions.js';
import { unmasked } from './masking.js';
import type { StorePaths } from './workspace.js';

/** Opening a file takes about as long as hashing so many bytes. */
const LEAST_COST = 32 * 1024;

/** How many bytes a commit may still read for this. */
export class Allowance {
  #left: number;

  constructor(bytes: number = 128 * 2 ** 20) {
    this.#left = bytes;
  }

  /** Gives what reading the file costs, or `undefined` if that is too much. A small one with a step of its own is free. */
  take({ size }: BigIntStats, hasOwnStep: boolean): number | undefined {
    const cost = hasOwnStep && size <= SMALL_FILE ? 0 : Math.max(LEAST_COST, Number(size));
    if (cost > this.#left) return undefined;
    this.#left -= cost;
    return cost;
  }
}

interface Listed {
  /** From the top, as it was in the tree. */
  readonly name: string;
  readonly path: string;
  readonly stats: BigIntStats;
}

/** Goes through an entry in an order that its names fix, so that the same allowance reads the same files again. */
class Digesting {
  spent = 0;
  newestNs = 0n;
  /** The latest ctime of an unread file that has changed later than its folder. Masking leaves none such. */
  touchedNs = 0n;
  /** Another user may be able to read a file that we cannot, and would then get another hash. */
  wasRefused = false;
  readonly content = createHash();
  readonly stamps = createHash();
  readonly #paths: StorePaths;
  readonly #id: string;
  readonly #allowance: Allowance;
  readonly #leftOut: ReadonlySet<string>;

  constructor(paths: StorePaths, id: string, allowance: Allowance, leftOut: ReadonlySet<string> = new Set()) {
    this.#paths = paths;
    this.#id = id;
    this.#allowance = allowance;
    this.#leftOut = leftOut;
  }

  *add(entries: readonly Listed[], folder?: BigIntStats): Task<void> {
    const costs = entries.map(({ stats }) => (stats.isFile() ? this.#allowance.take(stats, !folder) : undefined));
    for (const [at, { stats }] of entries.entries()) this.#note(stats, costs[at], folder);
    const texts = yield* mapTasks(
      entries,
      (entry, at) => this.#describe(entry, costs[at] !== undefined),
      this.#paths.quickWidth,
    );
    this.content.update(texts.join(''));
    for (const entry of entries) {
      const { stats } = entry;
      // What is mounted inside is not ours to keep.
      if (stats.isDirectory() && stats.dev === (folder ?? stats).dev) yield* this.add(yield* this.#list(entry), stats);
    }
  }

  *#list(folder: Listed): Task<Listed[]> {
    const { directly, quickWidth } = this.#paths;
    const names = yield* directly(call('readdir', folder.path));
    const all = yield* mapTasks(names, (name) => directly(lookAt(child(folder.path, name))), quickWidth);
    return names
      .map((name, at) => ({
        name: `${folder.name}/${unmasked(name, this.#id)}`,
        path: child(folder.path, name),
        stats: all[at],
      }))
      .filter((entry): entry is Listed => entry.stats !== undefined && !this.#leftOut.has(entry.path))
      .sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  #note(stats: BigIntStats, cost: number | undefined, folder: BigIntStats | undefined): void {
    this.spent += cost ?? 0;
    // The top's ctime is that of its move.
    const changedNs = folder ? stats.ctimeNs : stats.mtimeNs;
    if (changedNs > this.newestNs) this.newestNs = changedNs;
    if (cost !== undefined || !stats.isFile()) return;
    this.stamps.update(`${stats.ino} ${stats.mtimeNs / 1_000_000n} `);
    // A link that is made or removed elsewhere moves the ctime too.
    const isTouched = folder && stats.nlink === 1n && stats.ctimeNs > folder.ctimeNs;
    if (isTouched && stats.ctimeNs > this.touchedNs) this.touchedNs = stats.ctimeNs;
  }

  *#describe({ name, path, stats }: Listed, mayRead: boolean): Task<string> {
    if (stats.isDirectory()) return `${name}/\0`;
    // sshfs will not read some links.
    if (stats.isSymbolicLink()) return `${name}\0${yield* tolerate(['EPERM'], call('readlink', path))}\0`;
    // A copy of the store may lack its sockets and FIFOs.
    if (!stats.isFile()) return '';
    const digest = mayRead ? yield* this.#paths.digestOf(path, stats) : '';
    this.wasRefused ||= digest === undefined;
    return `${name}\0${stats.size} ${digest}\0`;
  }
}

/** Gives `undefined` if a folder is closed to us. `leftOut` are the paths inside that move elsewhere first. */
export function* fingerprintOf(
  paths: StorePaths,
  id: string,
  top: Omit<Listed, 'name'>,
  allowance: Allowance,
  leftOut?: ReadonlySet<string>,
): Task<RemovalFingerprint | undefined> {
  for (const each of [allowance, new Allowance(-1)]) {
    const digesting = new Digesting(paths, id, each, leftOut);
    if (!(yield* succeeds(['EACCES'], digesting.add([{ ...top, name: '' }])))) break;
    if (digesting.wasRefused) continue;
    const [sha256, stamps] = [digesting.content.digest('hex'), digesting.stamps.digest('hex').slice(0, 16)];
    const spent = each === allowance ? digesting.spent : -1;
    return { sha256, spent, stamps, inode: inodeOf(top.stats), newestNs: `${digesting.newestNs}` };
  }
  return undefined;
}

/**
 * Holds an entry against its fingerprint. It is `torn` if it differs though nothing in it has been written since, as
 * when a power cut has taken what was never synced. `mayBeStamped`: an undo may have given a lone file its new mtime.
 */
export function* compareWith(
  paths: StorePaths,
  id: string,
  top: Omit<Listed, 'name'>,
  before: RemovalFingerprint,
  mayBeStamped: boolean,
): Task<'same' | 'edited' | 'torn'> {
  const now = new Digesting(paths, id, new Allowance(before.spent));
  if (!(yield* succeeds(['EACCES'], now.add([{ ...top, name: '' }]))) || now.wasRefused) return 'same';
  const newestNs = BigInt(before.newestNs);
  const hasStamps = inodeOf(top.stats) === before.inode && !(mayBeStamped && top.stats.isFile());
  const isRestamped = hasStamps && (!now.stamps.digest('hex').startsWith(before.stamps) || now.touchedNs > newestNs);
  if (!isRestamped && now.content.digest('hex') === before.sha256) return 'same';
  return now.newestNs > newestNs ? 'edited' : 'torn';
}
