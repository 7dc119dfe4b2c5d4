// The journal's records, and the state of the store that they add up to.
import { shortTag } from '../../io/hash.js';
import { folded } from '../../paths/names.js';
import {
  type Fields,
  isCount,
  isInteger,
  isListOf,
  isMissingOr,
  isName,
  isStep,
  matches,
  namesOf,
  type Wave,
} from './steps.js';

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
}

/** The waves before `at` are wholly done, those after it not at all, and of wave `at` any steps may be. */
export interface Unfinished extends Committed {
  readonly at: number;
  readonly isRollback?: boolean;
  readonly isForced?: boolean;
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
}

export interface State extends Counters {
  /** By `tagOf` a name: the serial of the last record that announced a change to it. Later states share this map. */
  readonly changed: Map<string, number>;
  /** Oldest first. */
  readonly history: readonly Committed[];
  readonly unfinished?: Unfinished;
}

export type JournalRecord =
  | ({ readonly is: 'head'; readonly changed: readonly (readonly [string, number])[] } & Counters)
  /** A transaction that was carried over from the journal before. It is unfinished if it has `at`. */
  | ({ readonly is: 'kept' } & Committed & Partial<Unfinished>)
  | ({ readonly is: 'begin'; readonly locking: Locking; readonly home?: Home } & Header)
  | { readonly is: 'backup'; readonly steps: Wave }
  | { readonly is: 'plan'; readonly waves: readonly Wave[]; readonly removed?: readonly Removal[] }
  /** With no transaction unfinished, this starts the rollback of the newest commit. */
  | { readonly is: 'wave'; readonly at: number; readonly force?: boolean }
  /** `keep` is how many commits stay in the history. */
  | { readonly is: 'commit' | 'end'; readonly keep?: number; readonly removed?: readonly Removal[] };

/** Unless the last record has more. */
const MOST_CARRIED_TAGS = 256;

export function emptyState(epoch: string): State {
  return { epoch, serial: 0, rewritten: 0, forgotten: 0, removed: [], changed: new Map(), history: [] };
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

/** It counts two, so that a reader who saw a record that failed and was wiped still notices the one in its place. */
function announcing(state: State, waves: readonly Wave[], unfinished: Unfinished, more: Partial<State>): State {
  const serial = state.serial + 2;
  for (const tag of waves.flat().flatMap(namesOf).map(tagOf)) {
    state.changed.set(tag, Math.max(serial, state.changed.get(tag) ?? 0));
  }
  return { ...state, ...more, serial, unfinished };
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
      const { epoch, serial, rewritten, forgotten, removed, locking, home, keep } = record;
      const changed = new Map(record.changed);
      return { epoch, serial, rewritten, forgotten, removed, locking, home, keep, changed, history: [] };
    }
    case 'kept': {
      const { is, ...kept } = record;
      if (unfinished || (kept.at ?? 0) >= kept.waves.length) return undefined;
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
      return announcing(state, [record.steps], { ...unfinished, waves }, { rewritten: serial + 1 });
    }
    case 'plan': {
      const { waves, removed = [] } = record;
      if (unfinished?.waves.length !== 1 || waves.length < 2) return undefined;
      return announcing(state, waves, { ...unfinished, waves, at: 1 }, { removed });
    }
    case 'wave': {
      const last = history.at(-1);
      const subject = unfinished ?? (last && { ...last, isRollback: true });
      if (!subject || record.at >= subject.waves.length) return undefined;
      const isForced = record.force ?? unfinished?.isForced;
      return announcing(
        state,
        subject.waves,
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
      const all = record.is === 'commit' ? [...history, { id, name, time, waves }] : history;
      const { keep = state.keep, removed = state.removed } = record;
      return { ...state, serial, keep, removed, history: newest(all, record.keep), unfinished: undefined };
    }
  }
}

/** The shortest list of records that gives `state`, but that old changes are forgotten. */
export function recordsOf(state: State): JournalRecord[] {
  const { history, unfinished, changed, ...counters } = state;
  const newestFirst = [...changed].sort((a, b) => b[1] - a[1]);
  const cut = newestFirst.find(([, serial], index) => index >= MOST_CARRIED_TAGS && serial !== newestFirst[0]?.[1]);
  const forgotten = cut?.[1] ?? state.forgotten;
  return [
    { is: 'head', ...counters, forgotten, changed: newestFirst.filter(([, serial]) => serial > forgotten) },
    ...[...history, ...(unfinished ? [unfinished] : [])].map((each) => ({ is: 'kept' as const, ...each })),
  ];
}

export function isLocking(value: unknown): boolean {
  const { locks, protocol, staleAfter }: Fields = Object(value);
  return (
    isListOf(locks, (lock) => typeof lock === 'string' && isName((lock as string).replace(/\/$/, ''))) &&
    matches(protocol, /^(owner|heartbeat)$/) &&
    isMissingOr(staleAfter, Number.isFinite)
  );
}

export function isHeader({ id, name, time }: Fields): boolean {
  return matches(id, /^[0-9a-f]{16}$/) && (name === undefined || typeof name === 'string') && isCount(time);
}

export function isRemovals(value: unknown): boolean {
  return isListOf(value, (each: unknown[]) => typeof each[0] === 'string' && isInteger(each[1]) && isInteger(each[2]));
}

const isHome = ({ root, state, inode }: Fields): boolean =>
  [root, state, inode].every((text) => matches(text, /^[^\0]+$/));
const isWave = (value: unknown): boolean => isListOf(value, isStep);

export function isRecord(record: Fields): record is Fields & JournalRecord {
  if (!isMissingOr(record.removed, isRemovals) || !isMissingOr(record.locking, isLocking)) return false;
  if (!isMissingOr(record.home, isHome) || !isMissingOr(record.keep, isCount)) return false;
  switch (record.is) {
    case 'head':
      return (
        typeof record.epoch === 'string' &&
        [record.serial, record.rewritten, record.forgotten].every(isCount) &&
        record.removed !== undefined &&
        isListOf(record.changed, (each: unknown[]) => Array.isArray(each) && isCount(each[1]))
      );
    case 'kept':
      return isHeader(record) && isListOf(record.waves, isWave) && isMissingOr(record.at, isCount);
    case 'begin':
      return isHeader(record);
    case 'backup':
      return isWave(record.steps);
    case 'plan':
      return isListOf(record.waves, isWave);
    case 'wave':
      return isCount(record.at);
    default:
      return record.is === 'commit' || record.is === 'end';
  }
}
