// Keeping a file's old content, so that it is whole and on disk before the journal refers to it.

import type { BigIntStats } from 'node:fs';
import { dirname } from 'node:path';
import { attributesOf, modeOf } from '../../../atomic/attributes.js';
import { NO_HARD_LINKS } from '../../../io/abilities.js';
import { call, succeeds } from '../../../io/call.js';
import { clock } from '../../../io/system.js';
import { isAhead, wholeSeconds } from '../../../stat/ambiguity.js';
import type { Task } from '../../../tasks/task.js';
import { type RemovalFingerprint, type Version, versionOf } from '../../journal/steps.js';
import { knownVersion, untouchedDigest } from '../../versions.js';
import { Allowance, fingerprintOf } from '../fingerprint.js';
import { PrivateModes } from '../private-modes.js';
import { copyFile, mayBeLinked } from '../transfer.js';
import type { Workspace } from '../workspace.js';

export class Backups {
  /** The folders of files that other code may have made without syncing them. */
  readonly unsyncedFolders = new Set<string>();
  readonly #space: Workspace;
  readonly #id: string;
  readonly #allowance = new Allowance();
  readonly #modes: PrivateModes;

  constructor(space: Workspace, id: string) {
    this.#space = space;
    this.#id = id;
    this.#modes = new PrivateModes(space);
  }

  /** For a file whose own bytes are to be the old content. A power cut must not keep the record and lose them. */
  *secure(path: string, stats: BigIntStats): Task<void> {
    if (knownVersion(path, stats)?.isDurable) return;
    this.unsyncedFolders.add(dirname(path));
    yield* this.#space.syncFile(path);
  }

  /** For a file that is about to be replaced. Gives the stat that readers may have seen last. */
  *keep(path: string, stats: BigIntStats, n: number, checkAmbig: boolean): Task<BigIntStats> {
    // A link moves the ctime into the present second, and an advanced mtime would then have to be advanced further.
    // This host's clock only guesses whether that will happen, which saves a copy; the stat below decides.
    const isRisky = checkAmbig && isAhead(stats);
    const wouldRunOn = isRisky && Number(wholeSeconds(stats.ctimeNs)) !== Math.floor(clock.wall() / 1000);
    // Through another name, the old file could still be written.
    const mayLink =
      stats.nlink === 1n && mayBeLinked(stats) && !wouldRunOn && (yield* this.modeAside(path, stats)) === modeOf(stats);
    if (
      !mayLink ||
      !(yield* succeeds(NO_HARD_LINKS, this.#space.directly(call('link', path, this.#space.state.backup(this.#id, n)))))
    ) {
      yield* this.#copy(path, stats, n);
      return stats;
    }
    yield* this.secure(path, stats);
    const linked = isRisky ? yield* call('lstatExact', path) : undefined;
    return linked && wholeSeconds(linked.mtimeNs) >= wholeSeconds(linked.ctimeNs) ? linked : stats;
  }

  /** Synced before its record is written, so a recorded backup that exists is whole. */
  *#copy(path: string, stats: BigIntStats, n: number): Task<void> {
    const attributes = { ...attributesOf(stats), mode: yield* this.modeAside(path, stats) };
    yield* copyFile(
      this.#space,
      path,
      this.#space.state.backup(this.#id, n),
      attributes,
      stats.mtimeNs,
      Number(stats.size),
    );
  }

  /** What step `n` records of the backup that has been made for it. `seen` is its hash, if the body has read the file. */
  *describe(
    path: string,
    stats: BigIntStats,
    n: number,
    seen: string | undefined = untouchedDigest(path, stats),
  ): Task<Version> {
    const backup = this.#space.state.backup(this.#id, n);
    const mayRead = !seen && this.#allowance.take(stats, true) !== undefined;
    return { ...versionOf(stats), sha256: mayRead ? yield* this.#space.digestOf(backup, stats) : seen };
  }

  /** For an entry that is about to be removed, but for the paths in it that are `leaving`. */
  fingerprint(path: string, stats: BigIntStats, leaving: ReadonlySet<string>): Task<RemovalFingerprint | undefined> {
    return fingerprintOf(this.#space, this.#id, { path, stats }, this.#allowance, leaving);
  }

  modeAside(path: string, { mode }: BigIntStats): Task<number> {
    return this.#modes.aside(path, mode);
  }
}
