// Making an `owner` lock where there is none, and removing it again.
//
// The lock is a hard link to its witness, so it appears with its text, and the witness keeps its inode in use.
import { basename, dirname } from 'node:path';
import { hasCode } from '../../errors/errors.js';
import { NO_HARD_LINKS } from '../../io/abilities.js';
import { ABSENT, call, succeeds, tolerate } from '../../io/call.js';
import { removeFile } from '../../io/files.js';
import { self } from '../../io/identity.js';
import { together } from '../../tasks/concurrent.js';
import { attempt, type Task } from '../../tasks/task.js';
import { directly } from '../disk.js';
import { type Hold, Release } from '../hold.js';
import { readLockText } from '../side-files.js';
import { canLinkSymlinks, createMarker, OwnWitness } from './witness.js';

/** Mercurial reads a plain file too, but cannot break one that a power cut has left empty. A symlink never is. */
const MERCURIAL_LOCK = /\/\.hg\/(store\/)?[^/]+$/;

export function ownText(): string {
  return `${self().hostName}:${self().pid}`;
}

/** By path. Where inodes do not tell, only this tells a lock that we have lost from one that we have taken since. */
const newest = new Map<string, Hold>();

export class OwnerHold implements Hold {
  readonly #path: string;
  readonly #text: string;
  readonly #witness: OwnWitness;
  #isLinked = true;
  #wasOurs: boolean | undefined;

  constructor(path: string, text: string, witness: OwnWitness) {
    this.#path = path;
    this.#text = text;
    this.#witness = witness;
  }

  /** Gives `false` if the name is taken. */
  *publish(asLink: boolean): Task<boolean> {
    const linked = yield* attempt(call('link', this.#witness.path, this.#path));
    // NFS may report a failure for a link that it has made.
    if (linked.ok || (yield* this.#isSameFile())) return true;
    // ENOENT: someone has tidied the witness away.
    if (hasCode(linked.error, 'EEXIST', 'ENOENT')) return false;
    if (!hasCode(linked.error, ...NO_HARD_LINKS)) throw linked.error;
    this.#isLinked = false;
    // The lock will be empty for an instant. Only the claim tells it from an empty file of someone else's.
    if ((yield* call('lstat', this.#path)) || !(yield* this.#witness.claim(true))) return false;
    // EPERM is sshfs's word for EEXIST. The folder itself is open to us, since the witness is there.
    return yield* succeeds(['EEXIST', 'EPERM'], createMarker(this.#path, this.#text, asLink));
  }

  *#isSameFile(): Task<boolean> {
    const own = yield* call('lstatExact', this.#witness.path);
    return Number(own?.nlink) > 1 && (yield* call('lstatExact', this.#path))?.ino === own?.ino;
  }

  isOurs(): Task<boolean> {
    return directly(dirname(this.#path), this.#isOurs());
  }

  *#isOurs(): Task<boolean> {
    const both = together(call('lstatExact', this.#path), call('lstatExact', this.#witness.path));
    const [lock, own] = (yield* tolerate(ABSENT, both)) ?? [];
    if (!lock || lock.isDirectory()) return false;
    if (this.#isLinked && lock.ino === own?.ino) return true;
    // A lock that has a second name, while our witness has none, is another's.
    if (lock.nlink > 1 && !(own && own.nlink > 1)) return false;
    // The witness was tidied away, or shares no inode number with the lock (exFAT, sshfs).
    return newest.get(this.#path) === this && (yield* readLockText(this.#path, lock.isSymbolicLink())) === this.#text;
  }

  release(): Task<boolean> {
    return directly(dirname(this.#path), this.#release());
  }

  *#release(): Task<boolean> {
    // In this order: a kill in between must not leave a lock without its witness.
    if (this.#wasOurs === undefined) {
      const isOurs = yield* this.#isOurs();
      yield* this.dropClaim();
      if (isOurs) yield* removeFile(this.#path);
      this.#wasOurs = isOurs;
    }
    yield* this.leave();
    return this.#wasOurs;
  }

  /** Before the lock goes: a claim that outlived it would pass the next empty file off as ours. */
  *dropClaim(): Task<void> {
    if (!this.#isLinked) yield* attempt(this.#witness.claim(false));
  }

  /** Removes the witness, and leaves the lock as it is. */
  *leave(): Task<void> {
    if (newest.get(this.#path) === this) newest.delete(this.#path);
    yield* this.#witness.remove();
  }
}

function* makeLock(path: string, text: string): Task<OwnerHold | undefined> {
  const asLink = canLinkSymlinks() && MERCURIAL_LOCK.test(path);
  const witness = yield* OwnWitness.make(path, basename(path), text, asLink);
  if (!witness) return undefined;
  const hold = new OwnerHold(path, text, witness);
  const published = yield* attempt(hold.publish(asLink));
  if (published.ok && published.value) {
    newest.set(path, hold);
    return hold;
  }
  // After an error the link may have been made all the same.
  yield* attempt<unknown>(published.ok ? witness.remove() : new Release(hold).run());
  if (!published.ok) throw published.error;
  return undefined;
}

/** Takes the lock if nothing is at `path`. */
export function create(path: string, text: string = ownText()): Task<OwnerHold | undefined> {
  return directly(dirname(path), makeLock(path, text));
}
