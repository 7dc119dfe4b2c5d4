// Names of temp files. Each says who made it, so that a sweep can tell the abandoned from the unfinished.

import { basename, dirname } from 'node:path';
import { perProcess } from '../tasks/runtime.js';
import { shortTag } from './hash.js';
import { type Identity, self } from './identity.js';
import { child } from './paths.js';

const LONGEST_NAME = 255;
const PATTERN = /^\..*\.([0-9a-f]{8})-(\d{1,9})-(\d{1,9})-([0-9a-f]{1,8})-[0-9a-z]+\.exactfs-tmp$/s;

// The random start separates worker threads where the kernel's thread id is not known.
// It is in two parts, since only a small number is quick to spell.
const counter = perProcess(() => ({
  high: Math.floor(Math.random() * 2 ** 20).toString(36),
  low: Math.floor(Math.random() * 2 ** 28),
}));

function shorten(name: string, bytes: number): string {
  if (name.length * 3 <= bytes) return name;
  return name.slice(
    0,
    new (process.getBuiltinModule('node:util').TextEncoder)().encodeInto(name, new Uint8Array(bytes)).read,
  );
}

/** A new hidden name in the folder of `path`. */
export function tempPathBeside(path: string): string {
  const { place, pid, thread, birth } = self();
  const count = counter();
  const owner = `${place}-${pid}-${thread}-${birth}-${count.high}${(count.low++).toString(36)}`;
  const name = shorten(basename(path), 72);
  return child(dirname(path), `.${name.isWellFormed() ? name : name.replace(/\p{Cs}/gu, '_')}.${owner}.exactfs-tmp`);
}

/** The fixed name of one of a folder's markers (see atomic/sweep.ts). It reads as a temp file of no known host. */
export function markerName(index: number): string {
  return `.marker.00000000-1-0-0-${index}.exactfs-tmp`;
}

/** Who made the temp file of this name, or `undefined` if it is not one of ours. */
export function tempOwner(name: string): Identity | undefined {
  const [, place, pid, thread, birth] = PATTERN.exec(name) ?? [];
  return place && birth && Number(pid) > 0 ? { place, pid: Number(pid), thread: Number(thread), birth } : undefined;
}

/** Stands for a lock in its witness's name. It is the same for all spellings that a disk may take for one name. */
export function lockTagOf(name: string): string {
  return shortTag(name.normalize().toLowerCase());
}

/** The tag of the lock whose witness has this name (see lock/owner/witness.ts), if it is a witness. */
export function witnessedTag(name: string): string | undefined {
  return /^\.lock1-(\w{8})-/.exec(name)?.[1];
}

/** `path` with `suffix`, shortened in a repeatable way if the name would be too long. */
export function withSuffix(path: string, suffix: string): string {
  const name = basename(path);
  if (Buffer.byteLength(name + suffix) <= LONGEST_NAME) return path + suffix;
  return child(dirname(path), `${shorten(name, 200)}~${shortTag(name)}${suffix}`);
}
