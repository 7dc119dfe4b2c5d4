// The journal's records, and the state of the store that they add up to.
import type { Change } from '../../draft/changes.js';
import { shortTag } from '../../io/hash.js';
import { folded, parentOf, withParents } from '../../paths/names.js';
import { namesOf, type RemovalFingerprint, type Wave } from './steps.js';

/** How a store is locked, so that the command can do the same. */
export interface Locking {
  readonly locks: readonly string[];
  readonly protocol: 'owner' | 'heartbeat';
  readonly staleAfter?: number;
  readonly leased?: true;
}

/** The checkout whose transactions a journal holds. Both paths are without symlinks. */
export interface Home {
  readonly root: string;
  /** The state folder that the store was opened with. */
  readonly state: string;
  /** What stays the same when the root is renamed. */
  readonly inode: string;
}

export interface Header {
  /** 16 hex digits, with which the transaction's files in the state folder begin. */
  readonly id: string;
  readonly name?: string;
  readonly time: number;
}

export interface Committed extends Header {
  readonly waves: readonly Wave[];
  /** Its net effect, if its steps are from several plans and so do not tell. */
  readonly changes?: readonly Change[];
}

/** What a rollback has put back, so that a redo can tell whether that has changed. */
export interface Restored {
  /** By step: the hash of a replaced file, where the step has none. */
  readonly digests: Readonly<Record<number, string>>;
  /** What the commit had removed. */
  readonly entries: readonly (readonly [name: string, fingerprint: RemovalFingerprint])[];
}

/** A commit that has been rolled back, and can be redone. */
export interface Undone extends Committed {
  readonly restored: Restored;
}

/** A scope that other code may be changing. The listing has what it held before. */
export interface Protection {
  readonly names: readonly string[];
  readonly gitignore?: boolean;
  /** It was opened by `tr.external`, not by `tr.backup`. */
  readonly isProgram?: true;
  readonly ignore?: readonly string[];
}

/** The waves before `at` are wholly done, those after it not at all, and of wave `at` any steps may be. */
export interface Unfinished extends Committed {
  readonly at: number;
  readonly isRollback?: boolean;
  readonly isForced?: boolean;
  /** Then wave `at` is the last, and is empty. */
  readonly protection?: Protection;
}

/** Name, ctime and mtime of a file that was removed so lately that a successor could have the same stat. */
export type Removal = readonly [string, string, string];

interface Counters {
  /** Random, and new whenever counting starts again. */
  readonly epoch: string;
  /** Grows with every record. */
  readonly serial: number;
  /** The serial of the last record after which bytes could change in place, other than by appending. */
  readonly rewritten: number;
  /** Any name may have changed up to this serial. */
  readonly forgotten: number;
  readonly removed: readonly Removal[];
  readonly locking?: Locking;
  readonly home?: Home;
  /** The length of the history that was last asked for. */
  readonly keep?: number;
  /** The newest file of the listing. */
  readonly listing?: string;
}

export interface State extends Counters {
  /** By `tagOf` a name: the serial of the last record that announced a change to it. Later states share this map. */
  readonly changed: Map<string, number>;
  /** Oldest first. */
  readonly history: readonly Committed[];
  /** The next to be redone is the last. */
  readonly undone: readonly Undone[];
  readonly unfinished?: Unfinished;
}

export type JournalRecord =
  | ({ readonly is: 'head'; readonly changed: readonly (readonly [string, number])[] } & Counters)
  /** A transaction that was carried over from the journal before. It is unfinished with `at`, and undone with `restored`. */
  | ({ readonly is: 'kept' } & Committed & Partial<Unfinished & Undone>)
  | ({ readonly is: 'begin'; readonly locking: Locking; readonly home?: Home } & Header)
  /** Before format 3: more steps for wave 0. */
  | { readonly is: 'backup'; readonly steps: Wave }
  /** Opens a scope, or adds to the one that is open. All waves so far are done. */
  | ({ readonly is: 'scope'; readonly listing: string } & Protection)
  /** What other code has done in the scope. That closes, but for `names`. */
  | {
      readonly is: 'done';
      readonly waves: readonly Wave[];
      readonly listing?: string;
      readonly names?: readonly string[];
    }
  /** Its first wave takes the place of the last so far, and its second is under way. */
  | { readonly is: 'plan'; readonly waves: readonly Wave[]; readonly removed?: readonly Removal[] }
  /** With no transaction unfinished, this starts the rollback of the newest commit. */
  | { readonly is: 'wave'; readonly at: number; readonly force?: boolean }
  /** `keep` is how many commits stay in the history. A rollback that ends with `restored` can be redone. */
  | ({ readonly is: 'commit' | 'end'; readonly keep?: number; readonly removed?: readonly Removal[] } & Pick<
      Partial<Undone>,
      'changes' | 'restored'
    >);

/** Unless the last record has more. */
const MOST_CARRIED_TAGS = 256;

export function emptyState(epoch: string): State {
  return { epoch, serial: 0, rewritten: 0, forgotten: 0, removed: [], changed: new Map(), history: [], undone: [] };
}

/** What can still be trusted of a journal that is damaged further on. */
export function withoutTransactions({ locking, home, keep }: State): State {
  return { ...emptyState(''), locking, home, keep };
}

export function tagOf(name: string): string {
  return shortTag(folded(name));
}

/** Whether the names with these tags are known not to have changed between two states. */
export function isUnchanged(tags: readonly string[], since: State, now: State): boolean {
  if (since.epoch !== now.epoch || now.forgotten > since.serial) return false;
  // A record that failed may have left its serial in the shared map.
  return now.serial === since.serial || tags.every((tag) => (now.changed.get(tag) ?? 0) <= since.serial);
}

/** What stands in `changed` for the list of a folder's names. */
export const namesIn = (folder: string): string => `${folder}/`;

function namesChangedBy(waves: readonly Wave[]): string[] {
  return waves.flat().flatMap((step) => {
    const keepsName = step.do === 'append' || step.do === 'chmod' || (step.do === 'write' && step.old && step.new);
    return keepsName ? step.path : namesOf(step).flatMap((name) => [name, namesIn(parentOf(name))]);
  });
}

/** It counts two, so that a reader who saw a record that failed and was wiped still notices the one in its place. */
function announcing(state: State, names: readonly string[], unfinished: Unfinished, more: Partial<State>): State {
  const serial = state.serial + 2;
  for (const tag of names.map(tagOf)) state.changed.set(tag, Math.max(serial, state.changed.get(tag) ?? 0));
  return { ...state, ...more, serial, unfinished };
}

/** The transaction with `more` waves, all done, and then an empty one that is under way. */
function atRest(unfinished: Unfinished, more: readonly Wave[], protection: Protection | undefined): Unfinished {
  const all = [...unfinished.waves, ...more];
  const waves = all.at(-1)?.length === 0 ? all : [...all, []];
  return { ...unfinished, waves, at: waves.length - 1, protection };
}

/** The number for the transaction's next step. */
export function nextStepOf({ waves }: Committed): number {
  return waves.flat().reduce((next, { n }) => Math.max(next, n + 1), 0);
}

/** What can still be redone once `unfinished` has committed. */
export function undoneAfter({ undone, unfinished }: State): readonly Undone[] {
  if (unfinished?.isRollback) return undone;
  return undone.at(-1)?.id === unfinished?.id ? undone.slice(0, -1) : [];
}

/** The last `count` of `commits`; the same list, if that is all of them. */
export function newest(commits: readonly Committed[], count: number = commits.length): readonly Committed[] {
  return count < commits.length ? commits.slice(commits.length - count) : commits;
}

/** Gives `undefined` if the record cannot follow `state`. */
export function after(state: State, record: JournalRecord): State | undefined {
  const { unfinished, history } = state;
  const serial = state.serial + 1;
  switch (record.is) {
    case 'head': {
      const { epoch, serial, rewritten, forgotten, removed, locking, home, keep, listing } = record;
      const changed = new Map(record.changed);
      return { ...emptyState(epoch), serial, rewritten, forgotten, removed, locking, home, keep, listing, changed };
    }
    case 'kept': {
      const { is, ...kept } = record;
      if (unfinished || (kept.at ?? 0) >= kept.waves.length) return undefined;
      if (kept.restored) return { ...state, undone: [...state.undone, kept as Undone] };
      return kept.at === undefined
        ? { ...state, history: [...history, kept] }
        : { ...state, unfinished: kept as Unfinished };
    }
    case 'begin': {
      const { id, name, time, locking, home = state.home } = record;
      if (unfinished) return undefined;
      return { ...state, serial, locking, home, unfinished: { id, name, time, waves: [[]], at: 0 } };
    }
    case 'backup': {
      if (unfinished?.waves.length !== 1) return undefined;
      const waves = [[...(unfinished.waves[0] as Wave), ...record.steps]];
      return announcing(state, namesChangedBy([record.steps]), { ...unfinished, waves }, { rewritten: serial + 1 });
    }
    case 'scope': {
      const { is, listing, ...added } = record;
      if (!unfinished || unfinished.at !== unfinished.waves.length - 1) return undefined;
      const protection = { ...added, names: [...(unfinished.protection?.names ?? []), ...added.names] };
      const names = added.names.flatMap(withParents).flatMap((name) => [name, namesIn(parentOf(name))]);
      const forgotten = added.names.includes('') ? serial + 1 : state.forgotten;
      return announcing(state, names, atRest(unfinished, [], protection), {
        listing,
        forgotten,
        rewritten: serial + 1,
      });
    }
    case 'done': {
      const { waves, listing = state.listing, names } = record;
      if (!unfinished?.protection) return undefined;
      return announcing(state, namesChangedBy(waves), atRest(unfinished, waves, names && { names }), { listing });
    }
    case 'plan': {
      const { waves: planned, removed = [] } = record;
      if (!unfinished || unfinished.protection || planned.length < 2) return undefined;
      const at = unfinished.waves.length;
      if (unfinished.at !== at - 1 || (at > 1 && unfinished.waves.at(-1)?.length !== 0)) return undefined;
      const waves = [...unfinished.waves.slice(0, -1), ...planned];
      return announcing(state, namesChangedBy(planned), { ...unfinished, waves, at }, { removed });
    }
    case 'wave': {
      const last = history.at(-1);
      const subject = unfinished ?? (last && { ...last, isRollback: true });
      if (!subject || record.at >= subject.waves.length || unfinished?.protection) return undefined;
      const isForced = record.force ?? unfinished?.isForced;
      return announcing(
        state,
        namesChangedBy(subject.waves),
        { ...subject, at: record.at, isForced },
        {
          rewritten: serial + 1,
          history: unfinished ? history : history.slice(0, -1),
        },
      );
    }
    default: {
      if (!unfinished) return undefined;
      const { id, name, time, waves } = unfinished;
      const { keep = state.keep, removed = state.removed, changes = unfinished.changes, restored } = record;
      const ended = { id, name, time, waves, changes };
      const all = record.is === 'commit' ? [...history, ended] : history;
      let undone = record.is === 'commit' ? undoneAfter(state) : record.keep === 0 ? [] : state.undone;
      if (restored) undone = [...undone, { ...ended, restored }];
      return { ...state, serial, keep, removed, history: newest(all, record.keep), undone, unfinished: undefined };
    }
  }
}

/** The shortest list of records that gives `state`, but that old changes are forgotten. */
export function recordsOf(state: State): JournalRecord[] {
  const { history, undone, unfinished, changed, ...counters } = state;
  const newestFirst = [...changed].sort((a, b) => b[1] - a[1]);
  const cut = newestFirst.find(([, serial], index) => index >= MOST_CARRIED_TAGS && serial !== newestFirst[0]?.[1]);
  const forgotten = cut?.[1] ?? state.forgotten;
  return [
    { is: 'head', ...counters, forgotten, changed: newestFirst.filter(([, serial]) => serial > forgotten) },
    ...[...history, ...undone, ...(unfinished ? [unfinished] : [])].map((each) => ({ is: 'kept' as const, ...each })),
  ];
}
