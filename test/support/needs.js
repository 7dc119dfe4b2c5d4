import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';

const works = (command, ...args) => spawnSync(command, args, { stdio: 'ignore' }).status === 0;
const installed = (command) => works('sh', '-c', 'command -v "$0"', command);

/** conda-forge's git, which is newer than Debian's. .ci/run puts it there. */
export const CURRENT_GIT = join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'exactfs/git/bin/git');

const checks = {
  currentGit: () => existsSync(CURRENT_GIT),
  linux: () => process.platform === 'linux',
  posix: () => process.platform !== 'win32',
  root: () => process.getuid?.() === 0,
  mounts: () => has('root') && works('unshare', '-m', 'true'),
  images: () => has('mounts') && installed('mkfs.ext4') && existsSync('/dev/loop-control'),
  ceph: () => ['radosgw', 'ceph-mon', 'ceph-osd'].every(installed),
};
const known = new Map();

/** Whether this machine has `thing`: a key of `checks`, or the name of a command. */
export function has(thing) {
  if (!known.has(thing)) known.set(thing, checks[thing]?.() ?? installed(thing));
  return known.get(thing);
}

/** Skips the running test, with the reason, unless this machine has all of `things`. */
export function needs(context, ...things) {
  const missing = things.filter((thing) => !has(thing));
  if (missing.length > 0) context.skip(`needs ${missing.join(', ')}`);
}
