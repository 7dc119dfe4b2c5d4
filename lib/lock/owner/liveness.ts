// Whether the maker of a witness still holds what it stands for. `dead` is said only on proof.
import type { BigIntStats } from 'node:fs';
import { dirname } from 'node:path';
import { ABSENT, call, tolerate } from '../../io/call.js';
import type { Filesystem } from '../../io/filesystems.js';
import { hasEnded, self, uptime } from '../../io/identity.js';
import { host } from '../../io/system.js';
import { isFileLocked, isListening } from '../../process/signs-of-life.js';
import type { Task } from '../../tasks/task.js';
import { diskOf, isOnBlockDevice, lockFolder } from '../disk.js';
import { isAnotherOrZombie, predatesBoot } from './pid-owner.js';
import { birthTimesAreReal, bornOf, folderTagOf, type Origin, socketOf, type Witness } from './witness.js';

export type Liveness = 'alive' | 'dead' | 'unknown';

/** A witness as we see it now. */
interface WitnessView {
  readonly witness: Witness;
  readonly origin: Origin;
  readonly stats: BigIntStats;
  readonly folder: BigIntStats;
  readonly disk: Filesystem | undefined;
}

function* isCopy({ witness, origin, stats, folder, disk }: WitnessView): Task<boolean> {
  const hasNewInode = stats.ino.toString(36) !== origin.ino;
  const born = bornOf(stats);
  const hasNewBirth = born !== origin.born && born !== '0' && origin.born !== '0' && (yield* birthTimesAreReal());
  // Elsewhere either of the two can change by itself: inode numbers on FAT and over a network, birth times on Windows.
  if (!origin.flags.includes('l')) return hasNewInode && hasNewBirth && witness.place === self().place;
  // Through a network filesystem, the original itself may look different.
  if (!disk?.isLocal && !(origin.boot === self().boot && isOnBlockDevice(stats))) return false;
  if (hasNewInode || hasNewBirth) return true;
  // A snapshot, or a copy made of hard links.
  const isComparable = origin.boot === self().boot && !disk?.isOverlay && !origin.flags.includes('o');
  return isComparable && folderTagOf(folder) !== origin.folderTag;
}

/** A Mac takes a new name from each network. But a file that its maker saw on a disk of its own, as we do, was made here. */
function isFromThisMac({ origin }: Witness, stats: BigIntStats): boolean {
  if (host.platform !== 'darwin' || !origin?.boot.startsWith('u') || !origin.flags.includes('b')) return false;
  // Deno's sandbox hides pids, and has its own sign of life.
  if (origin.flags.includes('f')) return false;
  return isOnBlockDevice(stats) && stats.ino.toString(36) === origin.ino && bornOf(stats) === origin.born;
}

/** For a maker whose pid means nothing here. */
function* judgeStranger({ witness, origin, stats, folder, disk }: WitnessView): Task<Liveness> {
  if (origin.flags.includes('f')) {
    const isLocked = isFileLocked(witness.path);
    // A network filesystem may keep its locks on each client. The maker must have seen the very device that we see.
    const isSameDisk = isOnBlockDevice(stats)
      ? origin.flags.includes('b')
      : folderTagOf(folder) === origin.folderTag && bornOf(stats) !== '0';
    return isLocked ? 'alive' : isLocked === false && isSameDisk ? 'dead' : 'unknown';
  }
  if (!disk?.isLocal || !origin.flags.includes('l') || disk.isOverlay !== origin.flags.includes('o')) return 'unknown';
  const isSameBoot = origin.boot === self().boot;
  if (isSameBoot) lockFolder(dirname(witness.path)).hasContainers = true;
  // A container may be given a boot id and an uptime of its own, so it needs the socket to be sure of a reboot.
  if (!origin.flags.includes('s'))
    return !isSameBoot && !self().inContainer && predatesBoot(stats) ? 'dead' : 'unknown';
  const answers = yield* isListening(socketOf(witness.path));
  return answers ? 'alive' : answers === false && (isSameBoot || predatesBoot(stats)) ? 'dead' : 'unknown';
}

/** `stats` are the witness's own. */
export function* livenessOf(witness: Witness, stats: BigIntStats): Task<Liveness> {
  const { origin } = witness;
  const { place, boot, namespaces } = self();
  const isNeighbour =
    witness.place === place ||
    (boot !== '0' && origin?.boot === boot && origin.namespaces === namespaces) ||
    isFromThisMac(witness, stats);
  const state = !isNeighbour ? 'unknown' : hasEnded({ ...witness, place }) ? 'dead' : 'alive';
  if (!origin || state === 'dead') return state;
  // A machine's uptime runs backwards only at a reboot, after which the pid may be anyone's.
  if (isNeighbour && origin.boot.startsWith('u') && Number(origin.boot.slice(1)) > 5 + (uptime() ?? Number.NaN))
    return 'dead';
  if (isNeighbour && (yield* isAnotherOrZombie(witness.pid, witness.birth, stats))) return 'dead';
  const folder = yield* tolerate(ABSENT, call('statExact', dirname(witness.path)));
  if (!folder) return state;
  const view = { witness, origin, stats, folder, disk: yield* diskOf(dirname(witness.path), folder) };
  if (yield* isCopy(view)) return 'dead';
  if (!isNeighbour) return yield* judgeStranger(view);
  // Either the machine has been restarted, or its clock has been set forward.
  if (origin.boot.startsWith('u') && predatesBoot(stats)) return 'unknown';
  // On exFAT or over a network, a copy looks like this, and so may the original under another name or mount.
  return stats.ino.toString(36) !== origin.ino && folderTagOf(folder) !== origin.folderTag ? 'unknown' : state;
}
