// Reading committed content without a lock, as a seqlock does.
//
// A writer names files in the journal, then changes the generation file, and only then changes them. So a reader takes
// the generation, then the journal; reads each file from where the journal says that its committed content is; and
// takes the generation again. What the journal has not named since is from one committed state.
import { hasCode, quote } from '../../errors/errors.js';
import { ABSENT, call, naming, tolerate } from '../../io/call.js';
import { checkReadable, checkRegular, close, open, READ, readInto, readToEnd } from '../../io/files.js';
import { nameIn, pathOf } from '../../paths/names.js';
import { lookAt } from '../../paths/spelling.js';
import { type Kind, kindOf, reenterOnDisk, walk } from '../../paths/walk.js';
import { mapTasks } from '../../tasks/concurrent.js';
import { attempt, type Outcome, type Task } from '../../tasks/task.js';
import { foldsCase, Locator } from '../apply/locator.js';
import { readMark } from '../journal/generation.js';
import { damaged } from '../journal/lines.js';
import { readJournal } from '../journal/reader.js';
import { isUnchanged, type State, tagOf } from '../journal/state.js';
import type { StateFolder } from '../journal/state-folder.js';
import { looksLike } from '../journal/steps.js';

/** A larger file is only opened while writers could interfere, and read afterwards. */
const LARGEST_READ_AT_ONCE = 128 * 1024;
const MOST_HELD_OPEN = 16;

/** A name in the committed tree. */
interface CommittedName {
  readonly name: string;
  readonly tag: string;
  readonly node?: { readonly kind: Kind; readonly target?: string; readonly path: string; readonly size: number };
  /** `kept`: the unfinished transaction has put its content by. `moving`: it may move it at any time. */
  readonly cover?: 'kept' | 'moving';
}

export interface Moment {
  readonly mark: string;
  readonly state: State;
  readonly locator: Locator | undefined;
  /** The folders that have been looked up. */
  readonly folders: Map<string, CommittedName>;
}

export interface Captured {
  /** Of every name on the way to the file. */
  readonly tags: string[];
  readonly moment: Moment;
  cover?: CommittedName['cover'];
  /** A failure is part of the state too, so it is kept until it is known not to come from a writer's interference. */
  content: Outcome<Buffer | undefined>;
  /** Set until the content has been read. */
  held?: { readonly fd: number; readonly size: number };
}

const TOP: CommittedName = { name: '', tag: '', node: { kind: 'folder', path: '', size: 0 } };

/** Whether what was captured at an earlier moment is the content at `moment` too. */
export function carriesOver({ tags, cover, moment: earlier }: Captured, moment: Moment): boolean {
  return earlier === moment || (!cover && isUnchanged(tags, earlier.state, moment.state));
}

export class Capturer {
  readonly #folder: StateFolder;
  readonly #root: string;
  #latest: Pick<Moment, 'mark' | 'state'> | undefined;
  #foldsCase: boolean | undefined;
  #heldOpen = 0;

  constructor(folder: StateFolder, realRoot: string) {
    this.#folder = folder;
    this.#root = realRoot;
  }

  *now(): Task<Moment> {
    const { mark, state } = yield* this.#poll(true);
    const { unfinished } = state;
    const hasSteps = unfinished?.waves.some((wave) => wave.length > 0);
    this.#foldsCase ??= hasSteps ? yield* foldsCase(this.#root, this.#folder) : undefined;
    const locator =
      unfinished && hasSteps ? new Locator(this.#root, this.#folder, unfinished, this.#foldsCase === true) : undefined;
    return { mark, state, locator, folders: new Map() };
  }

  /** The short part, which a writer can spoil. Gives those of `names` that it did not. `finish` must follow. */
  *grab(names: readonly string[], moment: Moment): Task<Map<string, Captured>> {
    const all = yield* mapTasks(names, (name) => this.#grabOne(name, moment));
    // Backups and moved entries also go when their transaction ends, which changes no generation.
    const isUnstable = ({ cover, content }: Captured): boolean => cover === 'moving' || !content.ok;
    const now = yield* attempt(this.#poll(all.some(isUnstable)));
    const good = new Map<string, Captured>();
    for (const [index, captured] of all.entries()) {
      const state = now.ok ? now.value.state : undefined;
      const hasEnded = moment.locator && isUnstable(captured) && state?.serial !== moment.state.serial;
      if (state && !hasEnded && isUnchanged(captured.tags, moment.state, state))
        good.set(names[index] as string, captured);
      else yield* this.#letGo(captured);
    }
    if (!now.ok) throw now.error;
    return good;
  }

  /** Reads the files that `grab` held open. A replaced file keeps its bytes, and so does the start of a log. */
  *finish(grabbed: Map<string, Captured>): Task<void> {
    if (this.#heldOpen === 0) return;
    const held = [...grabbed].filter(([, captured]) => captured.held);
    if (held.length === 0) return;
    yield* mapTasks(held, ([name, captured]) => this.#readHeld(name, captured));
    const { state } = yield* this.#poll(false);
    for (const [name, { tags, moment, content }] of held) {
      const wasRewritten = moment.state.epoch !== state.epoch || state.rewritten > moment.state.serial;
      // Over NFS, a file that another host has removed cannot be read any more.
      if (!content.ok && hasCode(content.error, 'ESTALE')) grabbed.delete(name);
      if (wasRewritten && !isUnchanged(tags, moment.state, state)) grabbed.delete(name);
    }
  }

  *#poll(mustRead: boolean): Task<Pick<Moment, 'mark' | 'state'>> {
    const mark = yield* readMark(this.#folder.generation);
    if (!mustRead && mark === this.#latest?.mark) return this.#latest;
    const { state, damage } = yield* readJournal(this.#folder, false);
    if (damage && !damage.isHistoryOnly) throw damage.error;
    this.#latest = { mark, state };
    return this.#latest;
  }

  *#grabOne(given: string, moment: Moment): Task<Captured> {
    const captured: Captured = { tags: [], moment, content: { ok: true, value: undefined } };
    try {
      // An entry that moves between being found and being opened has moved for good, within this moment.
      if (!(yield* naming(given, this.#open(given, captured)))) yield* naming(given, this.#open(given, captured));
    } catch (error) {
      captured.content = { ok: false, error };
    }
    const { held } = captured;
    if (held && (held.size <= LARGEST_READ_AT_ONCE || this.#heldOpen > MOST_HELD_OPEN))
      yield* this.#readHeld(given, captured);
    return captured;
  }

  /** Gives `false` if the file was not where it should be. */
  *#open(given: string, captured: Captured): Task<boolean> {
    const lookUp = (folder: CommittedName, part: string): Task<CommittedName> =>
      this.#lookUp(nameIn(folder.name, part), captured);
    const { end, rest, wantsFolder } = yield* walk(reenterOnDisk.bind(null, this.#root), TOP, lookUp, given, true);
    const { node } = end;
    if (!node) return captured.cover !== 'moving';
    if (node.kind !== 'folder' && (rest.length > 0 || wantsFolder)) return true;
    checkRegular(given, { isFile: () => node.kind === 'file', isDirectory: () => node.kind === 'folder' });
    checkReadable(given, node.size);
    const fd = yield* tolerate(ABSENT, open(node.path, READ));
    if (fd === undefined) return false;
    this.#heldOpen++;
    captured.held = { fd, size: node.size };
    return true;
  }

  *#lookUp(name: string, captured: Captured): Task<CommittedName> {
    const { locator, folders } = captured.moment;
    let found = folders.get(name);
    captured.tags.push(found?.tag ?? tagOf(name));
    if (found) return found;
    const livePath = pathOf(this.#root, name);
    const location = locator ? yield* locator.locate(name) : { path: livePath };
    const { backup, isMoving } = location;
    let { path } = location;
    const size = location.size ?? backup?.old.size;
    const cover = isMoving ? 'moving' : path !== livePath || size !== undefined ? 'kept' : undefined;
    if (captured.cover !== 'moving') captured.cover = cover ?? captured.cover;
    let stats = path === undefined ? undefined : yield* tolerate(ABSENT, call('lstat', path));
    // A power cut inside the first barrier can keep a record and lose its backup. The file has not changed then.
    if (backup && !stats && looksLike(backup.old, yield* lookAt(backup.livePath))) {
      path = backup.livePath;
      stats = yield* call('lstat', path);
      captured.cover = 'moving';
    }
    if (size !== undefined && (stats ? stats.size < size : !isMoving)) {
      throw damaged(this.#folder.journal, `the old content of ${quote(name)} is missing, or shorter than it was`);
    }
    const target = stats?.isSymbolicLink() ? yield* call('readlink', path as string) : undefined;
    const node = stats && { kind: kindOf(stats), target, path: path as string, size: size ?? stats.size };
    found = { name, tag: captured.tags.at(-1) as string, node };
    if (node?.kind === 'folder' && !cover) folders.set(name, found);
    return found;
  }

  *#readHeld(given: string, captured: Captured): Task<void> {
    const { fd, size } = captured.held as NonNullable<Captured['held']>;
    // Where no transaction is at work, other code may have replaced the file since its size was taken.
    const isExact = captured.cover !== undefined || size > LARGEST_READ_AT_ONCE;
    captured.content = yield* attempt(
      naming(given, isExact ? readInto(fd, Buffer.alloc(size), 0) : readToEnd(fd, given, size)),
    );
    yield* this.#letGo(captured);
  }

  *#letGo(captured: Captured): Task<void> {
    const { held } = captured;
    captured.held = undefined;
    if (!held) return;
    this.#heldOpen--;
    // It was only read, so a failure to close it loses nothing.
    yield* attempt(close(held.fd));
  }
}
