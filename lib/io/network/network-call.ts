// A system call under a network folder, made to act as it would on a local disk: on what the server has now.

import type { Stats } from 'node:fs';
import { osError } from '../../errors/errors.js';
import { attempt, type Task } from '../../tasks/task.js';
import { type CallName, plainCall } from '../call.js';
import type { NetworkProtocol } from '../filesystems.js';
import { isInside } from '../paths.js';
import { flags } from '../system.js';
import { type Look, lookAgain, type Sighting } from './look-again.js';
import { outlastGhost, replaceOnSmb } from './smb.js';

export interface NetworkFolder {
  readonly path: string;
  readonly protocol: NetworkProtocol;
  /** The device of its files, unless that is a disk's. */
  readonly dev: number | undefined;
  /** A mount option with which the client cannot be made to look again here. */
  readonly badOption?: string;
}

const STATS = /^l?stat(Exact)?$/;
const KEEPS_TO_THE_LINK = /^(lstat|readlink|lchown|unlink|rmdir|mkdir|symlink)/;
/** These send the server a name, whatever the client takes it for. */
const GOES_BY_NAME = /^(unlink|rmdir)$/;
/** What a client calls a file that it has removed, for as long as a program has it open. */
const REMOVED_BUT_OPEN = /^\.(nfs[0-9a-f]{24}|__smb[0-9A-F]{4,})$/;

const anyCall = plainCall as (name: CallName, ...args: unknown[]) => Task<unknown>;

function lookIn(folder: NetworkFolder, path: string, look: Look): Task<Sighting> {
  return lookAgain(folder.protocol, isInside(folder.path, path) ? folder.path : '/', path, look);
}

function* lookBeforeChange(folder: NetworkFolder, path: string, look: Look): Task<Stats | undefined> {
  const found = yield* lookIn(folder, path, look);
  if (found !== 'ghost') return found;
  yield* outlastGhost(path);
  return undefined;
}

/**
 * An NFS client holds back what is written, and believes the bytes that it has for as long as the file's size and times
 * stand, which two writes in one tick may share. An SMB client can take a new file for the one that had its path. With
 * O_DIRECT they go to the server.
 */
function flagsFor({ protocol, dev }: NetworkFolder, found: Sighting, how: unknown): unknown {
  const bits = how === 'r+' ? flags.O_RDWR : how;
  if (typeof bits !== 'number' || typeof found !== 'object' || !found.isFile() || found.dev !== dev) return how;
  return bits & (protocol === 'nfs' ? flags.O_APPEND : flags.O_WRONLY | flags.O_RDWR) ? how : bits | flags.O_DIRECT;
}

/** If the server's answer is lost, the client asks again, and is told that the work which it has done cannot be done. */
function* renameOrLink(folder: NetworkFolder, name: 'rename' | 'link', from: string, to: string): Task<void> {
  const isSmb = folder.protocol === 'smb';
  // The client cannot open a file by one name for a while after it has by another.
  if (isSmb && name === 'link') throw osError('ENOTSUP', 'hard links are not used on SMB', 'link', to);
  const source = yield* lookBeforeChange(folder, from, { at: name === 'link' ? 'entry' : 'name' });
  const old = yield* lookBeforeChange(folder, to, { at: 'entry' });
  const isNew = source !== undefined && source.ino !== old?.ino;
  const replacesOnSmb = isSmb && isNew && old?.isFile() && from.toLowerCase() !== to.toLowerCase();
  const outcome = yield* attempt(replacesOnSmb ? replaceOnSmb(from, to) : plainCall(name, from, to));
  if (outcome.ok) return;
  const now = isNew ? yield* lookIn(folder, to, { at: 'entry' }) : undefined;
  if (typeof now !== 'object' || now.ino !== source?.ino || now.dev !== source.dev) throw outcome.error;
}

/** Where among its arguments a call has the path that it works on. */
export function pathArgument(name: CallName): number {
  return name === 'rename' || name === 'link' || name === 'symlink' ? 1 : 0;
}

/** Makes a call whose path is in `folder`. */
export function* networkCall(folder: NetworkFolder, name: CallName, args: readonly unknown[]): Task<unknown> {
  const path = args[pathArgument(name)] as string;
  if (name === 'rename' || name === 'link') return yield* renameOrLink(folder, name, args[0] as string, path);
  const follows = !KEEPS_TO_THE_LINK.test(name);
  if (STATS.test(name))
    return (yield* lookIn(folder, path, { at: 'stat', follows })) === 'ghost' ? undefined : yield* anyCall(name, path);
  if (name === 'open' && typeof args[1] === 'number' && !(args[1] & flags.O_CREAT)) {
    const found = yield* lookIn(folder, path, { at: 'entry', follows });
    if (found === 'ghost') throw osError('ENOENT', 'no such file or directory', 'open', path);
    return yield* anyCall(name, path, flagsFor(folder, found, args[1]), args[2]);
  }
  const found = yield* lookBeforeChange(folder, path, { at: GOES_BY_NAME.test(name) ? 'name' : 'entry', follows });
  if (name === 'open') return yield* anyCall(name, path, flagsFor(folder, found, args[1]), args[2]);
  const result = yield* anyCall(name, ...args);
  return name.startsWith('readdir') ? (result as string[]).filter((each) => !REMOVED_BUT_OPEN.test(each)) : result;
}
