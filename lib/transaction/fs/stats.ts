// `Stats` and `Dirent` for what a draft holds. Tools take a file for unchanged while its times and inode number are.
import type { BigIntStats, Dirent, Stats } from 'node:fs';
import type { Base } from '../../draft/base.js';
import { modeOfNode, sizeOfNode } from '../../draft/nodes.js';
import type { DraftNode } from '../../draft/overlay.js';
import { encodeName } from '../../io/raw-names.js';
import { clock, host, nodeFs } from '../../io/system.js';
import type { Task } from '../../tasks/task.js';
import type { FsOptions } from './arguments.js';
import type { Item } from './mount.js';

const TYPES = { file: 0o100000, folder: 0o040000, symlink: 0o120000, other: 0o010000 };
const TYPE_BITS = 0o170000;
const QUESTIONS = {
  isFile: TYPES.file,
  isDirectory: TYPES.folder,
  isSymbolicLink: TYPES.symlink,
  isFIFO: TYPES.other,
  isCharacterDevice: 0o020000,
  isBlockDevice: 0o060000,
  isSocket: 0o140000,
};
const COUNTS = ['dev', 'mode', 'nlink', 'uid', 'gid', 'rdev', 'blksize', 'ino', 'size', 'blocks'] as const;
const TIMES = ['atime', 'mtime', 'ctime', 'birthtime'] as const;
const MILLISECOND = 1_000_000n;
const TYPE = Symbol('type');

type StatFields = Pick<BigIntStats, (typeof COUNTS)[number] | `${(typeof TIMES)[number]}Ns`>;

const prototypes = new Map<object, object>();

/** Node's constructors are private or deprecated, so its classes get objects that answer the questions themselves. */
function instanceOf<T extends object>(Class: { prototype: T }, fields: object, mode: number): T {
  if (!prototypes.has(Class)) {
    const prototype = Object.create(Class.prototype);
    for (const [question, type] of Object.entries(QUESTIONS)) {
      prototype[question] = function (this: { [TYPE]: number }): boolean {
        return this[TYPE] === type;
      };
    }
    prototypes.set(Class, prototype);
  }
  Object.defineProperty(fields, TYPE, { value: mode & TYPE_BITS });
  return Object.setPrototypeOf(fields, prototypes.get(Class) as object);
}

/** What has been shown of a node since its `change`. */
interface Stamp {
  readonly change: DraftNode['change'];
  readonly fields: Partial<StatFields>;
}

const stamps = new WeakMap<DraftNode, Stamp>();
let lastInode = 0n;

/** Far above real ones, and different in its low 32 bits, which are all that git's index keeps. */
function newInode(): bigint {
  const now = BigInt(Math.floor(clock.wall())) * 1000n;
  lastInode = lastInode < now ? now : lastInode + 1n;
  return lastInode;
}

/** Made when it is asked for, so that a thousand writes in a row do not put a file's time a second ahead. */
function stampOf(node: DraftNode, stats: DraftNode['stats'] = node.stats): Partial<StatFields> {
  const { change, kind } = node;
  const last = stamps.get(node);
  if (last && last.change === change) return last.fields;
  if (stats && !change) return {};
  const earlier = { ...stats, ...last?.fields };
  const [now, least] = [BigInt(Math.floor(change?.time ?? clock.wall())), (earlier.ctimeNs ?? 0n) / MILLISECOND + 1n];
  const time = (now > least ? now : least) * MILLISECOND;
  const ino = (kind === 'folder' && earlier.ino) || newInode();
  const fields = { ino, atimeNs: time, mtimeNs: time, ctimeNs: time, birthtimeNs: earlier.birthtimeNs ?? time };
  stamps.set(node, { change, fields });
  return fields;
}

/** For `utimes`. They are shown until the node next changes. */
export function showTimes(node: DraftNode, atimeMs: number, mtimeMs: number): void {
  const [atimeNs, mtimeNs] = [atimeMs, mtimeMs].map((time) => BigInt(Math.round(time * 1000)) * 1000n);
  stamps.set(node, { change: node.change, fields: { ...stampOf(node), atimeNs, mtimeNs } });
}

function* fieldsOf(base: Base, node: DraftNode): Task<StatFields> {
  const { kind, target, origin } = node;
  // A file's stat is as fresh as the look that found it, but a folder keeps its first.
  const stats = (kind === 'folder' && origin !== undefined && (yield* base.lookUp(origin, true))?.stats) || node.stats;
  const own = kind === 'file' ? sizeOfNode(node) : target === undefined ? stats?.size : encodeName(target).length;
  const size = BigInt(own ?? 0);
  const type = (kind === 'other' && Number(stats?.mode) & TYPE_BITS) || TYPES[kind];
  // A new file is on the device of its folder.
  let near: DraftNode | undefined = node;
  while (near && !near.stats && near.origin !== '') near = near.entry?.folder;
  const around: Partial<StatFields> | undefined = near && (near.stats ?? (yield* base.lookUp('', true))?.stats);
  const user = stats && 'uid' in stats ? undefined : host.user();
  return {
    dev: around?.dev ?? 0n,
    nlink: 1n,
    uid: BigInt(user?.uid ?? around?.uid ?? 0),
    gid: BigInt(user?.gid ?? around?.gid ?? 0),
    rdev: 0n,
    blksize: 4096n,
    atimeNs: stats?.mtimeNs,
    birthtimeNs: stats?.ctimeNs,
    ...stats,
    ...stampOf(node, stats),
    ...((node.change || !(stats && 'blocks' in stats)) && { blocks: ((size + 4095n) / 4096n) * 8n }),
    size,
    mode: BigInt(type | (yield* modeOfNode(base, node))),
  } as StatFields;
}

export function* statsOf(base: Base, item: Item, { bigint }: FsOptions): Task<Stats> {
  const fields = item.node ? yield* fieldsOf(base, item.node) : item.stats;
  const shown: Record<string, unknown> = {};
  for (const key of COUNTS) shown[key] = bigint ? fields[key] : Number(fields[key]);
  for (const key of TIMES) {
    const time = fields[`${key}Ns`];
    // In the order in which Node adds them up, for the same rounding.
    const ms = bigint ? time / MILLISECOND : Number(time / 1_000_000_000n) * 1000 + Number(time % 1_000_000_000n) / 1e6;
    shown[`${key}Ms`] = ms;
    shown[key] = new Date(Math.round(Number(ms)));
    if (bigint) shown[`${key}Ns`] = time;
  }
  return instanceOf(nodeFs.Stats, shown, Number(fields.mode));
}

export function direntOf(name: string | Buffer, parentPath: string, { kind, node, stats }: Item): Dirent {
  const mode = kind === 'other' ? Number((stats ?? node?.stats)?.mode) : TYPES[kind];
  return instanceOf(nodeFs.Dirent, { name, parentPath, path: parentPath }, mode);
}
