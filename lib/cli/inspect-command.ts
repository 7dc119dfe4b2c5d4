// inspect: the state of a store or a lock, read without taking any lock.
import { type ExactFsError, messageOf, osError } from '../errors/errors.js';
import { call } from '../io/call.js';
import { describeHolder, type Holder } from '../lock/holder.js';
import type { Summary } from '../store/inspect.js';
import { foreseeRollback } from '../store/restore.js';
import { storeSettings } from '../store/settings.js';
import { attempt, runAsync, type Task } from '../tasks/task.js';
import { type Command, EXIT, type Flags, type Output } from './command.js';
import { holdersFor, lockJson, mayBeStore } from './held-locks.js';
import { openStore, reportNoStore, STORE_FLAGS } from './open-store.js';
import { listChanges, summaryJson, titleOf } from './store-text.js';

const describeLock = (lock: Holder): string => `Lock ${lock.path}: held by ${describeHolder(lock)} (${lock.state})`;

/** What undoing a transaction will do, unless it would meet the `refusal`. */
function outlook(summary: Summary, undoing: string, refusal: unknown): { lines: string[]; json: object } {
  if (refusal === undefined) {
    const title = titleOf(summary) + (summary.changes.length > 0 ? `. ${undoing} will:` : '');
    return { lines: [title, ...listChanges(summary.changes, 'willUndo')], json: summaryJson(summary) };
  }
  const { code, paths } = refusal as Partial<ExactFsError>;
  const json = { ...summaryJson(summary), refusal: { code, message: messageOf(refusal), paths } };
  return { lines: [`${titleOf(summary)}. Undoing it will be refused: ${messageOf(refusal)}`], json };
}

function* inspectStore(folder: string, flags: Flags): Task<Output> {
  const { damaged, unfinished, history, locks, options } = yield* openStore(folder, flags);
  const held = yield* holdersFor(folder, locks);
  const holder = held.find(({ path }) => path === locks.at(-1));
  // A holder that cannot be checked may well be at work.
  const activity = holder && holder.state !== 'dead' ? 'running' : 'interrupted';
  const state = damaged ? 'damaged' : unfinished ? activity : 'clean';
  const advice = { clean: '', running: '', interrupted: '; run exactfs recover', damaged: `: ${damaged}` }[state];
  const lines = [`State: ${state}${advice}`];

  /** Adds the lines about one transaction, and gives its JSON. */
  function* tell(label: string, summary: Summary | undefined, undoing: string): Task<object | null> {
    if (!summary) {
      lines.push(`${label}: none`);
      return null;
    }
    const id = summary === unfinished ? undefined : summary.id;
    // The files of a running transaction cannot be judged, nor can a commit behind one that is half undone.
    const canTell = state !== 'running' && !(id && unfinished?.isRollback);
    const foreseen = canTell ? yield* attempt(foreseeRollback(storeSettings(folder, options), { id })) : undefined;
    const told = outlook(summary, undoing, foreseen?.ok === false ? foreseen.error : undefined);
    lines.push(`${label}: ${told.lines[0]}`, ...told.lines.slice(1));
    return told.json;
  }
  const kind = unfinished?.isRollback ? 'rollback of' : 'transaction';
  const journal = yield* tell(`Unfinished ${kind}`, unfinished, 'As far as it got, a recovery');
  // An interrupted rollback uses up its commit.
  const [next, ...earlier] = history.filter(({ id }) => id !== unfinished?.id);
  const undo = yield* tell('Transaction to roll back', next, unfinished ? 'After that, a rollback' : 'A rollback');
  if (earlier.length > 0) lines.push(`Earlier ones: ${earlier.length}; exactfs history lists them`);
  lines.push(...held.map(describeLock));
  const exit = { clean: EXIT.ok, running: EXIT.ok, interrupted: EXIT.attention, damaged: EXIT.damaged }[state];
  return { lines, json: { state, journal: damaged ? { damaged } : journal, undo, locks: held.map(lockJson) }, exit };
}

function* inspect(path: string, flags: Flags): Task<Output> {
  const isFolder = yield* mayBeStore(path, flags);
  const json = { state: 'none', journal: null, undo: null, locks: [] };
  const noStore = isFolder ? yield* reportNoStore(path, flags, { json }) : undefined;
  if (isFolder && !noStore) return yield* inspectStore(path, flags);
  const held = (yield* holdersFor(path, isFolder ? [] : [path])).filter((lock) => !lock.isForeign);
  if (held.length > 0) return { lines: held.map(describeLock), json: { ...json, locks: held.map(lockJson) } };
  // A mistyped store must not pass for a lock that is free.
  if (/lock$/i.test(path) || (yield* call('lstat', path))) return noStore ?? { lines: ['No lock is held.'], json };
  throw osError('ENOENT', 'no such folder or lock', 'stat', path);
}

export const inspectCommand: Command = {
  name: 'inspect',
  summary: "show a store's state and what a rollback would undo, or who holds the lock at PATH or PATH.lock",
  target: 'PATH',
  flags: STORE_FLAGS,
  run: (path, flags) => runAsync(inspect(path, flags)),
};
