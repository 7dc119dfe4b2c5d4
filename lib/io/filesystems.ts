// What kind of filesystem holds a path, by the `type` that Linux's statfs gives. Other systems' numbers match none.

import { attempt, immediately, type Task } from '../tasks/task.js';
import { call } from './call.js';
import { withDescriptor } from './files.js';
import { mountTable } from './identity.js';

const OVERLAY = 0x794c7630;

/** ext2 to 4, xfs, btrfs, tmpfs, ramfs, f2fs, zfs and bcachefs. */
const DISKS = [0xef53, 0x58465342, 0x9123683e, 0x01021994, 0x858458f6, 0xf2f52010, 0x2fc12fc1, 0xca451a4e];

/** proc, sysfs, cgroup 1 and 2, debugfs, tracefs, configfs, securityfs, selinuxfs, efivarfs, binfmt_misc, mqueue and FUSE. */
const SYNTHETIC = [
  0x9fa0, 0x62656572, 0x27e0eb, 0x63677270, 0x64626720, 0x74726163, 0x62656570, 0x73636673, 0xf97cff8c, 0xde5e81e4,
  0x42494e4d, 0x19800202, 0x65735546,
];

/** squashfs, erofs, cramfs and ISO 9660. */
const IMAGES = [0x73717368, 0xe0f5e1e2, 0x28cd3d45, 0x9660];

export type NetworkProtocol = 'nfs' | 'smb';

/** The network filesystems whose clients can be made to look again. */
const NETWORKS: Readonly<Record<number, NetworkProtocol>> = { 26985: 'nfs', 4266872130: 'smb', 4283649346: 'smb' };

export function networkProtocolOf(type = 0): NetworkProtocol | undefined {
  return NETWORKS[type >>> 0];
}

/** How far the stats and events of one filesystem can be believed. */
export interface Filesystem {
  /** Only this kernel changes it, and no call has to ask a server. */
  readonly isLocal: boolean;
  readonly network: NetworkProtocol | undefined;
  readonly isOverlay: boolean;
  /** It may make a file's content up at each read. */
  readonly isSynthetic: boolean;
  /** A change to a folder's entries moves its times. Not so on exFAT, nor when an overlay gets another lower layer. */
  readonly keepsFolderTimes: boolean;
  /** Every change gives an event. */
  readonly reportsChanges: boolean;
  /** For a read-only image, its size. The tool that built it chose its times and inodes, so another may have the same. */
  readonly image: string | undefined;
}

/** Whether a device number is that of a disk. Network and virtual filesystems have the major number 0, on Linux. */
export function isBlockDevice(dev: number | bigint): boolean {
  return (BigInt(dev) & 0xfff00n) !== 0n;
}

/** The type, the source and the options of the filesystem on a device that is no disk, or nothing. */
export function* mountOf(dev: number | bigint): Task<string> {
  const minor = (BigInt(dev) & 0xffn) | ((BigInt(dev) >> 12n) & 0xffffff00n);
  const mounts = yield* withDescriptor(() => immediately(mountTable));
  return new RegExp(`^\\d+ \\d+ 0:${minor} .* - (.*)`, 'm').exec(mounts)?.[1] ?? '';
}

/** A virtual machine's share passes on the type of the disk behind it. Only the table of mounts tells. */
function* mayBeShare(path: string, known: number | bigint | undefined): Task<boolean> {
  const stats = known === undefined ? yield* attempt(call('statExact', path)) : undefined;
  const device = stats?.ok ? stats.value?.dev : known;
  if (device === undefined) return true;
  return !isBlockDevice(device) && /^(9p|virtiofs|fuse\S*) /.test(yield* mountOf(device));
}

/** The filesystem that holds `path`, whose device is `dev` if the caller knows it. One that cannot be told is believed in nothing. */
export function* filesystemOf(path: string, dev?: number | bigint): Task<Filesystem> {
  const found = yield* attempt(call('statfs', path));
  const stats = found.ok ? found.value : undefined;
  const type = (stats?.type ?? 0) >>> 0;
  const isOverlay = type === OVERLAY;
  const image = IMAGES.includes(type) ? `${stats?.blocks} ${stats?.files}` : undefined;
  const isLocal = (isOverlay || DISKS.includes(type)) && !(yield* mayBeShare(path, dev));
  return {
    isLocal,
    network: networkProtocolOf(type),
    isOverlay,
    isSynthetic: SYNTHETIC.includes(type),
    keepsFolderTimes: isLocal && !isOverlay,
    reportsChanges: isLocal || image !== undefined,
    image,
  };
}
