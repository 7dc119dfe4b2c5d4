// A witness is a hidden file whose name says exactly who holds a lock, since the lock's own text may say no more than
// `HOST:PID`. It is there before the lock is, and until after. docs/internals/locks.md has the format.

import type { BigIntStats } from 'node:fs';
import { basename, dirname } from 'node:path';
import { hasCode, osError } from '../../errors/errors.js';
import { NO_MODES, NO_SPACE, NO_SYMLINKS } from '../../io/abilities.js';
import { ABSENT, call, succeeds, tolerate } from '../../io/call.js';
import { close, open, removeFile, writeAll } from '../../io/files.js';
import { shortTag } from '../../io/hash.js';
import { type Identity, self, uptime } from '../../io/identity.js';
import { child } from '../../io/paths.js';
import { host } from '../../io/system.js';
import { lockTagOf, tempOwner, tempPathBeside } from '../../io/temp-names.js';
import { holdFileLock, openSocket } from '../../process/signs-of-life.js';
import { attempt, type Task, withCleanUp } from '../../tasks/task.js';
import { isOnBlockDevice, visit } from '../disk.js';

/** What a witness says of the machine and of itself. A copy has another inode, birth time or folder. */
export interface Origin {
  /** Tells the witnesses of one lock from those of its neighbours. */
  readonly lockTag: string;
  /** As in `self()`. Off Linux, `u` and the machine's uptime in seconds. */
  readonly boot: string;
  readonly namespaces: string;
  /**
   * `l`: on a local disk. `o`: in an overlay. `b`: on a block device. `s`: has a socket. `f`: is held with `flock`.
   * `n`: there are no hard links, and its maker found the lock's name free and has made a file of its own there.
   */
  readonly flags: string;
  readonly folderTag: string;
  readonly ino: string;
  readonly born: string;
}

export interface Witness extends Identity {
  readonly path: string;
  /** Missing for one of release 0.1, and for one that is not finished. */
  readonly origin?: Origin;
}

const ORIGIN =
  /^\.lock1-(?<lockTag>\w{8})-(?<boot>\w+)-(?<namespaces>\w+)-(?<flags>\w*)-(?<folderTag>\w+)-(?<ino>\w+)-(?<born>\w+)\.[^.]+\.exactfs-tmp$/;

/** Who made the witness, or other temp file, of this name in `folder`. */
export function parseWitness(folder: string, name: string): Witness | undefined {
  const who = tempOwner(name);
  return who && { ...who, path: child(folder, name), origin: ORIGIN.exec(name)?.groups as Origin | undefined };
}

/** The part of a witness's name, or of its socket's, that no other has. */
export function idOf(path: string): string {
  const end = path.lastIndexOf('.');
  return path.slice(path.lastIndexOf('.', end - 1) + 1, end);
}

export function socketOf(witness: string): string {
  return child(dirname(witness), `.${idOf(witness)}.exactfs-sock`);
}

export function* removeWitness(path: string): Task<void> {
  yield* removeFile(path);
  yield* removeFile(socketOf(path));
}

export function folderTagOf({ dev, ino }: BigIntStats): string {
  return shortTag(`${dev} ${ino}`);
}

/** `'0'` where the filesystem keeps no birth time. */
export function bornOf(stats: BigIntStats): string {
  return Math.max(0, Number(stats.birthtimeMs) || 0).toString(36);
}

/**
 * Once Linux has refused one `statx`, Node gives the ctime for every birth time. That shows in /proc, which keeps none.
 * It can begin at any moment and never ends.
 */
export function* birthTimesAreReal(): Task<boolean> {
  if (host.platform !== 'linux') return true;
  const proc = yield* attempt(call('stat', '/proc/self'));
  return proc.ok && proc.value?.birthtimeMs === 0;
}

function* fill(fd: number, text: string): Task<BigIntStats> {
  yield* writeAll(fd, Buffer.from(text));
  const stats = yield* call('fstatExact', fd);
  // Whatever the umask, other users must be able to read who is in their way.
  if ((Number(stats.mode) & 0o044) !== 0o044) yield* tolerate(NO_MODES, call('fchmod', fd, 0o644));
  return stats;
}

/** Off Linux, `link` follows a symlink. */
export function canLinkSymlinks(): boolean {
  return self().boot !== '0';
}

/** Makes a file that holds `text` or, if asked and able, a symlink to it. Throws EEXIST if the name is taken. */
export function* createMarker(path: string, text: string, asLink: boolean): Task<BigIntStats | undefined> {
  if (asLink && (yield* succeeds(NO_SYMLINKS, call('symlink', text, path)))) return undefined;
  const fd = yield* open(path, 'wx', 0o644);
  try {
    return yield* withCleanUp(fill(fd, text), () => close(fd));
  } catch (error) {
    yield* attempt(removeFile(path));
    // A short symlink needs no block, so a full disk can still be locked and cleared up.
    if (asLink || !canLinkSymlinks() || !hasCode(error, ...NO_SPACE)) throw error;
    return yield* createMarker(path, text, true);
  }
}

/** A witness of this thread's. It begins as a plain temp file, since its name must give its inode. */
export class OwnWitness {
  path: string;
  #endSignOfLife: (() => void) | undefined;

  private constructor(path: string) {
    this.path = path;
  }

  /** Makes one beside `lock`. Gives `undefined` if someone tidied it away before it was finished. */
  static *make(lock: string, name: string, text: string, asLink: boolean): Task<OwnWitness | undefined> {
    const witness = new OwnWitness(tempPathBeside(lock));
    const made = yield* attempt(witness.#make(name, text, asLink));
    if (made.ok && made.value) return witness;
    yield* attempt(witness.remove());
    witness.#endSignOfLife?.();
    if (!made.ok) throw made.error;
    return undefined;
  }

  *#make(name: string, text: string, asLink: boolean): Task<boolean> {
    const folder = dirname(this.path);
    const folderStats = yield* call('statExact', folder);
    if (!folderStats) throw osError('ENOENT', 'no such file or directory', 'stat', folder);
    const { disk, hasContainers } = yield* visit(folder, folderStats);
    // Only where a pid will not do, since `fs.cp` refuses a folder that has a socket in it. It comes first, so that the
    // temp file is never there without it.
    const bySocket = disk?.isLocal && (self().inContainer || hasContainers);
    if (bySocket) this.#endSignOfLife = openSocket(socketOf(this.path));
    const stats = (yield* createMarker(this.path, text, asLink)) ?? (yield* call('lstatExact', this.path));
    if (!stats) return false;
    if (self().boot === '0') this.#endSignOfLife = holdFileLock(this.path);
    const sign = this.#endSignOfLife ? (bySocket ? 's' : 'f') : '';
    const flags = `${disk?.isLocal ? 'l' : ''}${disk?.isOverlay ? 'o' : ''}${isOnBlockDevice(stats) ? 'b' : ''}${sign}`;
    const boot = host.platform === 'linux' ? self().boot : `u${Math.floor(uptime() ?? 0)}`;
    const isBirthReal = folderStats.birthtimeNs !== folderStats.ctimeNs || (yield* birthTimesAreReal());
    const file = `${folderTagOf(folderStats)}-${stats.ino.toString(36)}-${isBirthReal ? bornOf(stats) : '0'}`;
    const origin = `.lock1-${lockTagOf(name)}-${boot}-${self().namespaces}-${flags}-${file}`;
    return yield* this.#rename(`${origin}.${idOf(this.path)}.exactfs-tmp`);
  }

  /** Sets or clears the flag `n`. Gives `false` if the witness is gone. */
  claim(isClaimed: boolean): Task<boolean> {
    return this.#rename(basename(this.path).replace(/^((?:[^-]*-){4})n?/, isClaimed ? '$1n' : '$1'));
  }

  *#rename(name: string): Task<boolean> {
    const path = child(dirname(this.path), name);
    if (path !== this.path && !(yield* succeeds(ABSENT, call('rename', this.path, path)))) return false;
    this.path = path;
    return true;
  }

  *remove(): Task<void> {
    yield* removeFile(this.path);
    this.#endSignOfLife?.();
    this.#endSignOfLife = undefined;
  }
}
