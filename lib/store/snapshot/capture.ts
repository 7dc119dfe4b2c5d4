// Reading committed content without a lock, as a seqlock does.
//
// A writer names files in the journal, then changes the generation file, and only then changes them. So a reader takes
// the generation, then the journal; reads each file from where the journal says that its committed content is; and
// takes the generation again. What the journal has not named since is from one committed state.
import { asking, type EntryStats } from '../../draft/draft.js';
import { hasCode } from '../../errors/errors.js';
import { NO_DESCRIPTORS } from '../../io/abilities.js';
import { ABSENT, call, naming, tolerate } from '../../io/call.js';
import type { Directly } from '../../io/direct-calls.js';
import { checkReadable, checkRegular, close, open, READ, readInto, readToEnd } from '../../io/files.js';
import { notAFolder } from '../../paths/inside.js';
import { nameIn } from '../../paths/names.js';
import { reenterOnDisk, walk } from '../../paths/walk.js';
import { mapTasks } from '../../tasks/concurrent.js';
import { attempt, type Outcome, type Task } from '../../tasks/task.js';
import type { StorePaths } from '../apply/workspace.js';
import { readMark } from '../journal/generation.js';
import { damaged } from '../journal/lines.js';
import { readJournal } from '../journal/reader.js';
import { isUnchanged, namesIn, type State, tagOf } from '../journal/state.js';
import { type CommittedName, CommittedTree } from './committed-tree.js';

/** A larger file is only opened while writers could interfere, and read afterwards. */
const LARGEST_READ_AT_ONCE = 128 * 1024;
const MOST_HELD_OPEN = 16;

export type Call = 'read' | 'list' | 'stat' | 'lstat';
/** A call of a view, with its name. */
export type Question = `${Call} ${string}`;
export type Answer = Buffer | string[] | EntryStats | undefined;

export interface Moment {
  readonly mark: string;
  readonly state: State;
  readonly tree: CommittedTree;
}

export interface Captured {
  /** Of every name on the way to the file. */
  readonly tags: string[];
  readonly moment: Moment;
  cover?: CommittedName['cover'];
  /** A failure is part of the state too, so it is kept until it is known not to come from a writer's interference. */
  content: Outcome<Answer>;
  /** Set until the content has been read. */
  held?: { readonly fd: number; readonly offset: number; readonly size: number };
}

const nameOf = (question: Question): string => question.slice(question.indexOf(' ') + 1);

/** Whether what was captured at an earlier moment is the content at `moment` too. */
export function carriesOver({ tags, cover, moment: earlier }: Captured, moment: Moment): boolean {
  return earlier === moment || (!cover && isUnchanged(tags, earlier.state, moment.state));
}

export class Capturer {
  readonly #paths: StorePaths;
  readonly #directly: Directly;
  #latest: Pick<Moment, 'mark' | 'state'> | undefined;
  #heldOpen = 0;

  constructor(paths: StorePaths, directly: Directly) {
    this.#directly = directly;
    this.#paths = paths;
  }

  *now(): Task<Moment> {
    for (let failed: number | undefined; ; ) {
      const { mark, state } = yield* this.#poll(true);
      const tree = yield* CommittedTree.of(this.#paths, state);
      if (tree) return { mark, state, tree };
      // A writer may have replaced the listing just now.
      if (failed === state.serial)
        throw damaged(this.#paths.state.content, 'its listing is missing or has been altered');
      failed = state.serial;
    }
  }

  /** The short part, which a writer can spoil. Gives those of `names` that it did not. `finish` must follow. */
  *grab(names: readonly Question[], moment: Moment): Task<Map<Question, Captured>> {
    const all = yield* mapTasks(names, (name) => this.#grabOne(name, moment));
    // Backups and moved entries also go when their transaction ends, which changes no generation.
    const isUnstable = ({ cover, content }: Captured): boolean => cover === 'moving' || !content.ok;
    const now = yield* attempt(this.#poll(all.some(isUnstable)));
    const good = new Map<Question, Captured>();
    for (const [index, captured] of all.entries()) {
      const state = now.ok ? now.value.state : undefined;
      const hasEnded = moment.tree.isInFlux && isUnstable(captured) && state?.serial !== moment.state.serial;
      if (state && !hasEnded && isUnchanged(captured.tags, moment.state, state))
        good.set(names[index] as Question, captured);
      else yield* this.#letGo(captured);
    }
    if (!now.ok) throw now.error;
    return good;
  }

  /** `grab` for one name, without a trip to the thread pool for each call if the disk is local. */
  *grabQuickly(name: Question, moment: Moment): Task<Map<Question, Captured>> {
    const grabbed = yield* tolerate(NO_DESCRIPTORS, this.#directly(this.grab([name], moment)));
    const content = grabbed?.get(name)?.content;
    // Out of descriptors, only a call through the thread pool can wait for one.
    const isStarved = content && !content.ok && hasCode(content.error, ...NO_DESCRIPTORS);
    return grabbed && !isStarved ? grabbed : yield* this.grab([name], moment);
  }

  /** Reads the files that `grab` held open. A replaced file keeps its bytes, and so does the start of a log. */
  *finish(grabbed: Map<Question, Captured>): Task<void> {
    if (this.#heldOpen === 0) return;
    const held = [...grabbed].filter(([, captured]) => captured.held);
    if (held.length === 0) return;
    yield* mapTasks(held, ([name, captured]) => this.#readHeld(nameOf(name), captured));
    const { state } = yield* this.#poll(false);
    for (const [name, { tags, moment, content }] of held) {
      const wasRewritten = moment.state.epoch !== state.epoch || state.rewritten > moment.state.serial;
      // Over NFS, a file that another host has removed cannot be read any more.
      if (!content.ok && hasCode(content.error, 'ESTALE')) grabbed.delete(name);
      if (wasRewritten && !isUnchanged(tags, moment.state, state)) grabbed.delete(name);
    }
  }

  *#poll(mustRead: boolean): Task<Pick<Moment, 'mark' | 'state'>> {
    const mark = yield* readMark(this.#paths.state.generation);
    if (!mustRead && mark === this.#latest?.mark) return this.#latest;
    const { state, damage } = yield* readJournal(this.#paths.state, false);
    if (damage && !damage.isHistoryOnly) throw damage.error;
    this.#latest = { mark, state };
    return this.#latest;
  }

  *#grabOne(question: Question, moment: Moment): Task<Captured> {
    const given = nameOf(question);
    const captured: Captured = { tags: [], moment, content: { ok: true, value: undefined } };
    try {
      // An entry that moves between being found and being opened has moved for good, within this moment.
      if (!(yield* naming(given, this.#answer(question, captured))))
        yield* naming(given, this.#answer(question, captured));
    } catch (error) {
      captured.content = { ok: false, error };
    }
    const { held } = captured;
    if (held && (held.size <= LARGEST_READ_AT_ONCE || this.#heldOpen > MOST_HELD_OPEN))
      yield* this.#readHeld(given, captured);
    return captured;
  }

  /** Gives `false` if the entry was not where it should be. A file is only opened. */
  *#answer(question: Question, captured: Captured): Task<boolean> {
    const [given, { root }] = [nameOf(question), this.#paths];
    const top: CommittedName = { name: '', tag: '', node: { kind: 'folder', mode: 0, path: root, offset: 0, size: 0 } };
    const lookUp = (folder: CommittedName, part: string): Task<CommittedName> =>
      this.#lookUp(nameIn(folder.name, part), captured);
    const follow = !question.startsWith('lstat');
    const { end, rest, wantsFolder } = yield* walk(reenterOnDisk.bind(null, root), top, lookUp, given, follow);
    const { node } = end;
    if (question.startsWith('list')) return yield* this.#list(given, end, captured);
    if (!node) return captured.cover !== 'moving';
    const { kind: type, path, offset, size, target } = node;
    if (type !== 'folder' && (rest.length > 0 || wantsFolder)) return true;
    if (/^l?stat/.test(question)) {
      const mode = end === top ? (yield* call('stat', root))?.mode : node.mode;
      const value =
        mode === undefined
          ? undefined
          : { type, size: type === 'file' ? size : 0, mode: mode & 0o7777, ...(target && { target }), ...asking(type) };
      captured.content = { ok: true, value };
      return true;
    }
    checkRegular(given, asking(type));
    checkReadable(given, size);
    if (size === 0 && captured.cover) {
      captured.content = { ok: true, value: Buffer.alloc(0) };
      return true;
    }
    const fd = yield* tolerate(ABSENT, open(path, READ));
    if (fd === undefined) return false;
    this.#heldOpen++;
    captured.held = { fd, offset, size };
    return true;
  }

  *#list(given: string, folder: CommittedName, captured: Captured): Task<boolean> {
    const { tree } = captured.moment;
    if (folder.node && folder.node.kind !== 'folder') throw notAFolder(given, 'scandir');
    captured.tags.push(tagOf(namesIn(folder.name)));
    const candidates = folder.node && (yield* tree.candidatesIn(folder));
    const names: string[] = [];
    for (const last of candidates ?? [])
      if (!tree.isInFlux || (yield* this.#lookUp(nameIn(folder.name, last), captured)).node) names.push(last);
    captured.content = { ok: true, value: names.sort() };
    // What is listed may be in a backup, which goes with its transaction.
    if (tree.isInFlux) captured.cover = 'moving';
    return candidates !== undefined || captured.cover !== 'moving';
  }

  *#lookUp(name: string, captured: Captured): Task<CommittedName> {
    const looking = yield* attempt(captured.moment.tree.lookUp(name));
    captured.tags.push(looking.ok ? looking.value.tag : tagOf(name));
    if (!looking.ok) throw looking.error;
    if (captured.cover !== 'moving') captured.cover = looking.value.cover ?? captured.cover;
    return looking.value;
  }

  *#readHeld(given: string, captured: Captured): Task<void> {
    const { fd, offset, size } = captured.held as NonNullable<Captured['held']>;
    // Where no transaction is at work, other code may have replaced the file since its size was taken.
    const isExact = captured.cover !== undefined || size > LARGEST_READ_AT_ONCE;
    captured.content = yield* attempt(
      naming(given, isExact ? readInto(fd, Buffer.alloc(size), offset) : readToEnd(fd, given, size)),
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
