// Which folders are on NFS or SMB. Until one is noticed, no call takes the way through network-call.ts.

import { dirname } from 'node:path';
import { ExactFsError, hasCode, quote } from '../../errors/errors.js';
import { BoundedMap } from '../../tasks/bounded-map.js';
import { perProcess } from '../../tasks/runtime.js';
import { attempt, type Task } from '../../tasks/task.js';
import { ABSENT, type CallName, plainCall, setDetour } from '../call.js';
import { isBlockDevice, mountOf, type NetworkProtocol, networkProtocolOf } from '../filesystems.js';
import { host } from '../system.js';
import { lookAgain } from './look-again.js';
import { type NetworkFolder, networkCall, pathArgument } from './network-call.js';

/** By path. */
const networkFolders = new Map<string, NetworkFolder>();
/** The folders that were found to be elsewhere, with the device that was seen in each. */
const otherFolders = perProcess(() => new BoundedMap<string, { readonly dev: number | undefined }>());

/** The outermost of the noticed folders that `path` is in. */
export function networkFolderOf(path: string): NetworkFolder | undefined {
  let found: NetworkFolder | undefined;
  for (let rest = path; networkFolders.size > 0; rest = dirname(rest)) {
    found = networkFolders.get(rest) ?? found;
    if (dirname(rest) === rest) break;
  }
  return found;
}

function detour(name: CallName, args: readonly unknown[]): Task<unknown> | undefined {
  const path = args[pathArgument(name)];
  const folder = typeof path === 'string' && name !== 'statfs' ? networkFolderOf(path) : undefined;
  return folder && networkCall(folder, name, args);
}

/** A folder that is missing, or that the client takes to be, is where its parent is. */
function* nearestFilesystem(path: string): Task<{ path: string; protocol: NetworkProtocol | undefined }> {
  const found = yield* attempt(plainCall('statfs', path));
  if (!found.ok && hasCode(found.error, ...ABSENT, 'ESTALE') && dirname(path) !== path)
    return yield* nearestFilesystem(dirname(path));
  return { path, protocol: found.ok ? networkProtocolOf(found.value?.type) : undefined };
}

/** With `nocto`, to open a file or folder no longer asks an NFS server. `cache=loose` does the like to SMB. */
const BAD_OPTION = /,(nocto|cache=loose)(?=,|$)/;

function* remember(path: string, protocol: NetworkProtocol): Task<NetworkFolder> {
  const stats = yield* attempt(plainCall('stat', path));
  const dev = stats.ok && stats.value && !isBlockDevice(stats.value.dev) ? stats.value.dev : undefined;
  const resolved = yield* attempt(plainCall('realpath', path));
  const real = resolved.ok ? resolved.value : path;
  const known = networkFolders.get(real);
  const isKnown = known !== undefined && known.dev === dev && !known.badOption;
  const badOption = isKnown || dev === undefined ? undefined : BAD_OPTION.exec(yield* mountOf(dev))?.[1];
  // It may be a new mount, which covers some of those.
  if (!networkFolderOf(real)) otherFolders().clear();
  for (const each of [real, path]) networkFolders.set(each, { path: each, protocol, dev, badOption });
  setDetour(detour);
  return networkFolders.get(path) as NetworkFolder;
}

/**
 * If the absolute `folder` is on NFS or SMB, has the client look again at the way there, as each later call inside will
 * from there on. `dev`, from the stat of an entry, spares a disk the question. Any other folder is asked once, and again
 * when its device has changed.
 */
export function* findNetwork(folder: string, dev?: number | bigint): Task<NetworkFolder | undefined> {
  if (host.platform !== 'linux') return undefined;
  const [known, seen] = [otherFolders().get(folder), dev === undefined ? undefined : Number(dev)];
  if (known && (seen ?? known.dev) === known.dev) return undefined;
  const isDisk = seen !== undefined && isBlockDevice(seen);
  const { path, protocol } = isDisk ? { path: folder, protocol: undefined } : yield* nearestFilesystem(folder);
  if (!protocol && path === folder) otherFolders().set(folder, { dev: seen });
  if (!protocol) return undefined;
  const isThere = typeof (yield* lookAgain(protocol, '/', folder, { at: 'stat', follows: true })) === 'object';
  // What is missing may come, so each call must look at its parent.
  return yield* remember(isThere ? folder : (yield* nearestFilesystem(dirname(folder))).path, protocol);
}

/** {@link findNetwork} for work that must see what other hosts have done. It throws where that cannot be had. */
export function* noticeNetwork(folder: string, dev?: number | bigint): Task<NetworkFolder | undefined> {
  const found = yield* findNetwork(folder, dev);
  if (!found?.badOption) return found;
  const message = `${quote(found.path)} is mounted with \`${found.badOption}\`, which hides what other hosts have written; mount it without that option`;
  throw new ExactFsError('EXACTFS_UNSUPPORTED', message, { path: found.path });
}
