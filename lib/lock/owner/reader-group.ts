// The readers of a shared lock. Each has a witness in one folder, which the lock's text names and which is never made
// twice. `rmdir` succeeds only on an empty folder, so either a reader joins or the group is closed, never both.
import { hasCode } from '../../errors/errors.js';
import { ABSENT, call, succeeds, tolerate } from '../../io/call.js';
import { removeFile } from '../../io/files.js';
import { child } from '../../io/paths.js';
import { isListening } from '../../process/signs-of-life.js';
import { attempt, type Task } from '../../tasks/task.js';
import { GONE, readLockText, sideFolderOf } from '../side-files.js';
import { type Liveness, livenessOf } from './liveness.js';
import { idOf, parseWitness, socketOf, type Witness } from './witness.js';

const GROUP_TEXT = /^exactfs-(readers-[0-9a-z-]{1,80}):1$/;

/** To Mercurial and to release 0.1 this is a holder on another host, which they wait for and never break. */
export function groupText(name: string): string {
  return `exactfs-${name}:1`;
}

/** The folder of the group that a lock with this text stands for, if it is a shared one. */
export function groupOf(path: string, text: string | undefined): string | undefined {
  const name = GROUP_TEXT.exec(text ?? '')?.[1];
  return name && child(sideFolderOf(path), name);
}

/** The groups in a lock's side folder. All but the one that the lock names were left by a kill, or are being opened. */
export function* groupsIn(sideFolder: string): Task<string[]> {
  const names = (yield* tolerate(['EACCES', ...GONE], call('readdir', sideFolder))) ?? [];
  return names.filter((name) => name.startsWith('readers-')).map((name) => child(sideFolder, name));
}

export interface LockReader extends Witness {
  readonly state: Liveness;
}

function* judgeReader(group: string, name: string): Task<LockReader | undefined> {
  const witness = parseWitness(group, name);
  // Opening it makes a network filesystem look again, where a stat would be answered from its cache.
  if (witness?.origin) yield* readLockText(witness.path, false);
  const stats = witness?.origin && (yield* tolerate(GONE, call('lstatExact', witness.path)));
  return witness && stats && { ...witness, state: yield* livenessOf(witness, stats) };
}

/** The readers that have joined, up to the first that is alive. `undefined` if the group has been closed. */
export function* readersOf(group: string): Task<LockReader[] | undefined> {
  const names = yield* tolerate(GONE, call('readdir', group));
  if (!names) return undefined;
  const readers: LockReader[] = [];
  for (const name of names) {
    const reader = yield* judgeReader(group, name);
    if (reader) readers.push(reader);
    if (reader?.state === 'alive') break;
  }
  return readers;
}

/** Removes the readers whose state is among `states`, and then the group if it is empty. Gives whether it is gone. */
export function* closeGroup(group: string, states: readonly Liveness[]): Task<boolean> {
  const names = (yield* tolerate(GONE, call('readdir', group))) ?? [];
  const witnesses = names.flatMap((name) => parseWitness(group, name) ?? []);
  for (const witness of witnesses) {
    const reader = yield* judgeReader(group, witness.path.slice(group.length + 1));
    if (reader && !states.includes(reader.state)) return false;
    if (witness.origin && !reader) continue;
    // One who has not finished joining finds its witness gone, and starts again.
    if (yield* succeeds(GONE, call('unlink', witness.path))) yield* removeFile(socketOf(witness.path));
  }
  for (const name of names) {
    const isStraySocket = name.endsWith('.exactfs-sock') && !witnesses.some(({ path }) => idOf(path) === idOf(name));
    // One that answers is that of a reader who is about to join.
    if (isStraySocket && !(yield* isListening(child(group, name)))) yield* removeFile(child(group, name));
  }
  const removed = yield* attempt(call('rmdir', group));
  if (removed.ok || hasCode(removed.error, ...ABSENT)) return true;
  // Someone has joined. EPERM is sshfs's word for it, and a stale handle proves nothing.
  if (hasCode(removed.error, 'ENOTEMPTY', 'EEXIST', 'EPERM', ...GONE)) return false;
  throw removed.error;
}
