// Why a lock could not be had, and what to do about it.

import { dirname } from 'node:path';
import { ExactFsError, hasCode, printable, quote, reword } from '../../errors/errors.js';
import { NOT_WRITABLE } from '../../io/abilities.js';
import { self } from '../../io/identity.js';
import { host } from '../../io/system.js';
import { attempt, type Task } from '../../tasks/task.js';
import { describeHolder, type Holder } from '../holder.js';
import { actualHolder } from '../owner/exclusive.js';
import type { LockPurpose } from './thread-queue.js';

export interface Subject {
  readonly path: string;
  readonly shown: string;
  readonly purpose: LockPurpose;
}

function shellWord(path: string): string {
  if (/^[\w@%+=:,./-]+$/.test(path)) return path;
  return printable(host.platform === 'win32' ? `"${path}"` : `'${path.replaceAll("'", "'\\''")}'`);
}

/** The command that clears a lock, ready for a shell. */
export function unlockCommand(path: string, kind: 'dead' | 'unknown' | 'heartbeat'): string {
  // Under another name, the command would take a heartbeat lock's folder for a store.
  const isObscure = kind === 'heartbeat' && !/lock$/i.test(path);
  return `\`exactfs unlock ${kind === 'dead' ? '' : '--force '}${isObscure ? '--stale-after 10000 ' : ''}${shellWord(path)}\``;
}

function remedyFor(holder: Holder): string {
  const { path } = holder;
  if (holder.protocol === 'heartbeat') return `If that is no longer running, run ${unlockCommand(path, 'heartbeat')}`;
  if (holder.state === 'alive') return 'That process is running: wait for it, end it, or raise `timeout`';
  if (holder.state === 'dead') return `That process is gone: run ${unlockCommand(path, 'dead')}`;
  if (holder.hostName === self().hostName) {
    return `A process with that pid is running, but this may be a copy of its lock, or one from before a restart: if so, run ${unlockCommand(path, 'unknown')}`;
  }
  const where = holder.hostName ? 'It is on another machine, or in a pid namespace that' : 'It';
  return `${where} cannot be checked from here: if it is no longer running, run ${unlockCommand(path, 'unknown')}`;
}

/** For what is at a lock's path, or at that of its break lock, and names no holder. */
export function notALock({ path, isBlank }: Holder, purpose?: LockPurpose): string {
  const ifYours =
    purpose === 'updateFile'
      ? 'give the lock another name with `lockPath`'
      : 'the path must be that of the lock itself, not of a file to guard';
  const move = `\`${host.platform === 'win32' ? 'move' : 'mv -i'} ${shellWord(path)} ${shellWord(`${path}.old`)}\``;
  return (
    `${quote(path)} is not a lock that exactfs knows: it ${isBlank ? 'is an empty file' : 'has other content'}, and was ` +
    `left alone. If it is the lock of a program that has ended, run ${isBlank ? unlockCommand(path, 'unknown') : move}. ` +
    `If it is a file of yours, ${ifYours}`
  );
}

export function* timedOut({ path, shown, purpose }: Subject, milliseconds: number, isOwn: boolean): Task<ExactFsError> {
  const found = yield* attempt(actualHolder(path));
  const holder = found.ok ? found.value : undefined;
  const [lock, waited] = [`lock ${quote(shown)}`, `waited ${Number((milliseconds / 1000).toFixed(1))} s`];
  let message = `${lock} was held at every try; ${waited}. Raise \`timeout\``;
  if (holder?.isForeign || (holder?.isBlank && !holder.witness)) message = notALock(holder, purpose);
  else if (isOwn) {
    message =
      `${lock} is held by this same thread (pid ${self().pid}); ${waited}. Locks are not reentrant: if the caller ` +
      'itself holds it, release it first; otherwise raise `timeout`';
  } else if (holder) message = `${lock} is held by ${describeHolder(holder)}; ${waited}. ${remedyFor(holder)}`;
  return new ExactFsError('EXACTFS_LOCK_TIMEOUT', message, { path: shown });
}

/** Makes the error of a lock that could not be made name its folder, and the option that helps. */
export function explainFolder(thrown: unknown, { shown, purpose }: Subject): unknown {
  const error = thrown as NodeJS.ErrnoException;
  if (!hasCode(error, 'ENOENT', ...NOT_WRITABLE) || !/^(stat|open|mkdir|symlink)$/.test(error.syscall ?? ''))
    return error;
  const isUpdate = purpose === 'updateFile';
  const folder = `the folder ${quote(dirname(shown))}`;
  const cause =
    error.code === 'ENOENT'
      ? `${folder} does not exist; ${isUpdate ? 'pass `mkdir: true` to make it' : 'make it first, with mkdir'}`
      : `${folder} cannot be written to${isUpdate ? '; put the lock elsewhere with `lockPath`' : ''}`;
  error.path = shown;
  return reword(error, `${error.code}: cannot make the lock ${quote(shown)}: ${cause}`);
}
