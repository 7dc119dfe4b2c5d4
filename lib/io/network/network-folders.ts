// Which folders are on NFS or SMB. Until one is noticed, no call takes the way through network-call.ts.

import { dirname } from 'node:path';
import { BoundedMap } from '../../tasks/bounded-map.js';
import { perProcess } from '../../tasks/runtime.js';
import { attempt, type Task } from '../../tasks/task.js';
import { type CallName, plainCall, setDetour } from '../call.js';
import { isBlockDevice, type NetworkProtocol, networkProtocolOf } from '../filesystems.js';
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
  if (!found.ok && dirname(path) !== path) return yield* nearestFilesystem(dirname(path));
  return { path, protocol: found.ok ? networkProtocolOf(found.value?.type) : undefined };
}

/**
 * Call this before work in the absolute `folder` that must see what other hosts have done. On NFS and SMB it has the
 * client look again at the way there, as each later call inside will from there on. `dev`, from the stat of an entry,
 * spares a disk the question. Any other folder is asked once, and again when its device has changed.
 */
export function* noticeNetwork(folder: string, dev?: number | bigint): Task<NetworkProtocol | undefined> {
  if (host.platform !== 'linux' || (dev !== undefined && isBlockDevice(dev))) return undefined;
  const [known, seen] = [otherFolders().get(folder), dev === undefined ? undefined : Number(dev)];
  if (known && (seen ?? known.dev) === known.dev) return undefined;
  const { path, protocol } = yield* nearestFilesystem(folder);
  if (!protocol) {
    if (path === folder) otherFolders().set(folder, { dev: seen });
    return undefined;
  }
  // It may be a new mount, which covers some of those.
  if (!networkFolderOf(folder)) otherFolders().clear();
  const found = yield* lookAgain(protocol, '/', folder, true);
  // What is missing may come, so its parent must be looked at by each call.
  const top = typeof found === 'object' ? folder : (yield* nearestFilesystem(dirname(folder))).path;
  const [real, stats] = [yield* attempt(plainCall('realpath', top)), yield* attempt(plainCall('stat', top))];
  const device = stats.ok && stats.value && !isBlockDevice(stats.value.dev) ? stats.value.dev : undefined;
  for (const each of [top, real.ok ? real.value : top]) networkFolders.set(each, { path: each, protocol, dev: device });
  setDetour(detour);
  return protocol;
}
