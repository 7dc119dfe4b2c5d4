// Taking a lock as one of several readers: the first makes a group and a lock that names it, and the others join.

import { dirname } from 'node:path';
import { hasCode } from '../../errors/errors.js';
import { NO_SPACE } from '../../io/abilities.js';
import { call, tolerate } from '../../io/call.js';
import { withFile } from '../../io/files.js';
import { child } from '../../io/paths.js';
import { tempPathBeside } from '../../io/temp-names.js';
import { sleep } from '../../tasks/concurrent.js';
import { attempt, type Task } from '../../tasks/task.js';
import { directly } from '../disk.js';
import { type Hold, type Protocol, Release } from '../hold.js';
import { readHolder } from '../holder.js';
import { GONE, LONGEST_TEXT, makeSideFolder, readLockText, removeSideFolder, sideFolderOf } from '../side-files.js';
import { create, type OwnerHold, ownText } from './create.js';
import { breakLock, clearIfDead, isFree, takeExclusive } from './exclusive.js';
import { closeGroup, groupOf, groupText } from './reader-group.js';
import { idOf, OwnWitness } from './witness.js';

/** Readers who come and go at one moment can each spoil a round for the others, though no one is in their way. */
const ROUNDS = 20;

function* groupAt(path: string): Task<string | undefined> {
  const stats = yield* tolerate(GONE, call('lstat', path));
  const mayBeShared = stats && (stats.isFile() || stats.isSymbolicLink()) && stats.size <= LONGEST_TEXT;
  return mayBeShared ? groupOf(path, yield* readLockText(path, stats.isSymbolicLink())) : undefined;
}

class ReaderHold implements Hold {
  /** For the first reader, the lock that it made. */
  made: OwnerHold | undefined;
  readonly #path: string;
  readonly #group: string;
  readonly #witness: OwnWitness;
  #wasOurs: boolean | undefined;

  constructor(path: string, group: string, witness: OwnWitness) {
    this.#path = path;
    this.#group = group;
    this.#witness = witness;
  }

  *isOurs(): Task<boolean> {
    if ((yield* groupAt(this.#path)) !== this.#group) return false;
    return (yield* tolerate(GONE, call('lstat', this.#witness.path))) !== undefined;
  }

  /** Without readers the lock is a dead one, and the last to leave breaks it as anyone would. */
  *release(): Task<boolean> {
    const [path, folder] = [this.#path, dirname(this.#path)];
    this.#wasOurs ??= yield* directly(folder, this.isOurs());
    yield* directly(folder, this.#witness.remove());
    for (let round = 0; round < ROUNDS; round++) {
      const holder = yield* readHolder(path);
      if (holder?.group !== this.#group) yield* discard(this.#group);
      // The lock is about to outlive its witness, so a power cut must no longer be able to empty it.
      else if (holder.state !== 'dead' && this.made) yield* attempt(withFile(path, 'r+', (fd) => call('fsync', fd)));
      if (holder?.group !== this.#group || holder.state !== 'dead') break;
      if (this.made) yield* this.made.dropClaim();
      if (yield* clearIfDead(path)) break;
      yield* sleep(1);
    }
    if (this.made) yield* directly(folder, this.made.leave());
    return this.#wasOurs;
  }
}

function* discard(group: string): Task<void> {
  yield* attempt(closeGroup(group, ['dead']));
  yield* removeSideFolder(dirname(group));
}

/** Gives `undefined` if the group has been closed. */
function join(group: string): Task<OwnWitness | undefined> {
  return tolerate(GONE, OwnWitness.make(child(group, 'reader'), '', ownText(), false));
}

/** The group comes first, so that the lock never stands without a reader. */
function* open(path: string): Task<Hold | undefined> {
  const name = `readers-${idOf(tempPathBeside(path))}`;
  const group = child(sideFolderOf(path), name);
  yield* makeSideFolder(dirname(group));
  const made = yield* attempt(makeSideFolder(group));
  if (!made.ok && !hasCode(made.error, ...GONE)) throw made.error;
  let hold: ReaderHold | undefined;
  try {
    const witness = yield* join(group);
    hold = witness && new ReaderHold(path, group, witness);
    if (hold) hold.made = yield* create(path, groupText(name));
    return hold?.made && hold;
  } finally {
    if (!hold?.made) yield* attempt<unknown>(hold ? new Release(hold).run() : discard(group));
  }
}

function* joinOrOpen(path: string): Task<Hold | undefined> {
  for (let round = 0; round < ROUNDS; round++) {
    const group = yield* directly(dirname(path), groupAt(path));
    const witness = group && (yield* directly(dirname(path), join(group)));
    if (group && witness) return new ReaderHold(path, group, witness);
    const holder = yield* readHolder(path);
    if (holder && !holder.group && holder.state !== 'dead' && !holder.isBlank) return undefined;
    const outcome = holder ? holder.state === 'dead' && (yield* breakLock(path)) : yield* open(path);
    if (typeof outcome === 'object') return outcome;
    if (outcome === false) yield* sleep(1);
  }
  return undefined;
}

export function sharedProtocol(path: string): Protocol {
  return {
    *take() {
      const outcome = yield* attempt(joinOrOpen(path));
      if (outcome.ok) return outcome.value;
      // No group can be made: the disk is full, or the side folder is closed to us. A reader is as safe alone.
      if (hasCode(outcome.error, 'EACCES', 'ENOTDIR', ...NO_SPACE)) return yield* takeExclusive(path);
      throw outcome.error;
    },
    isFree: (judge) => isFree(path, judge),
    *isShared() {
      return (yield* directly(dirname(path), groupAt(path))) !== undefined;
    },
  };
}
