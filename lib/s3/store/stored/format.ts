// Format 1 of a store in a bucket: what is stored, and the checks that it must pass when it is read.
// docs/internals/s3-store.md describes it.
import { randomBytes } from 'node:crypto';
import { ExactFsError, quote } from '../../../errors/errors.js';
import { sha256 } from '../../../io/hash.js';

const FORMAT = 'exactfs-s3-store';
const VERSION = 1;

/** Names an immutable object. `epoch` is that of the head under which it was stored. */
export interface ObjectRef {
  readonly hash: string;
  readonly epoch: number;
  readonly size: number;
}

/** Small content is held in place, in base64. `sha256`, of all the chunks together, is given where it was at hand. */
export type StoredContent =
  { readonly bytes: string } | { readonly chunks: readonly ObjectRef[]; readonly sha256?: string };

export type StoredFile = { readonly kind: 'file'; readonly mode: number } & StoredContent;

export type StoredEntry =
  | StoredFile
  | { readonly kind: 'folder'; readonly mode: number; readonly id: string }
  | { readonly kind: 'symlink'; readonly target: string };

/** New entries by key. `null` stands for a removal. */
export type EntryUpdates = ReadonlyMap<string, StoredEntry | null>;

/** Sorted by key. Each page of a branch comes with the first key in it. */
export type ManifestPage =
  | { readonly entries: readonly (readonly [string, StoredEntry])[] }
  | { readonly pages: readonly (readonly [string, ObjectRef])[] };

/** The commits from `start` up to `end` can be rolled back, and `undone` more after them can be brought back. */
export interface HistoryRange {
  readonly start: number;
  readonly end: number;
  readonly undone: number;
  /** How many commits a writer last asked to keep. */
  readonly keep: number;
}

/** One state of a store. Its entries are those of `tree`, with `recent` laid over them. */
export interface StoreHead {
  /** Tells the store from an earlier one in the same place. */
  readonly store: string;
  /** Grows with each write, so that no ETag comes twice. It is 0 where there is no store. */
  readonly serial: number;
  /** What new objects are named with. */
  readonly epoch: number;
  /** An object of an earlier epoch that this state does not reach may be deleted at any time. */
  readonly floor: number;
  readonly history: HistoryRange;
  /** The id and the serial of writes whose senders may not know that they landed. */
  readonly writes: readonly (readonly [string, number])[];
  /** The highest serial that has been dropped from `writes` for lack of room. */
  readonly forgotten: number;
  readonly tree: ObjectRef | null;
  readonly recent: EntryUpdates;
}

/** What a commit did under one key. `from` is the key that the new entry was moved from. */
export interface EntryChange {
  readonly key: string;
  readonly before?: StoredEntry;
  readonly after?: StoredEntry;
  readonly from?: string;
}

/** `folders` gives the key and the id of each unchanged folder on the way to `changes`. */
export interface Delta {
  readonly changes: readonly EntryChange[];
  readonly folders: readonly (readonly [string, string])[];
}

export interface CommitRecord extends Delta {
  readonly id: string;
  readonly name?: string;
  readonly time: number;
}

export const NO_STORE: StoreHead = {
  ...{ store: '', serial: 0, epoch: 0, floor: 0, history: { start: 0, end: 0, undone: 0, keep: 1 } },
  ...{ writes: [], forgotten: 0, tree: null, recent: new Map() },
};

/** The id of the root, and that of a folder that no path leads to, with a file for each kept commit. */
export const ROOT = '';
export const HISTORY = '!';

/** An entry is stored under the id of its folder, and not its path. So a folder is renamed by moving one entry. */
export function entryKey(folderId: string, name: string): string {
  return `${folderId}/${name}`;
}

/** 72 random bits. */
export function shortId(): string {
  return randomBytes(9).toString('base64url');
}

export function splitKey(key: string): [folderId: string, name: string] {
  const slash = key.indexOf('/');
  return [key.slice(0, slash), key.slice(slash + 1)];
}

export function historyKey(index: number): string {
  return entryKey(HISTORY, String(index).padStart(16, '0'));
}

export function objectName({ hash, epoch }: ObjectRef): string {
  return `${hash}-${epoch}`;
}

export function chunksOf(entry: StoredEntry | null | undefined): readonly ObjectRef[] {
  return entry && 'chunks' in entry ? entry.chunks : [];
}

export function folderIdOf(entry: StoredEntry | undefined): string | undefined {
  return entry?.kind === 'folder' ? entry.id : undefined;
}

/** Whether two stored values are the same, down to the objects that they name. */
export function isSame(a: unknown, b: unknown): boolean {
  return a === b || JSON.stringify(a) === JSON.stringify(b);
}

/** Whether two entries are the same to a user. */
export function isAlike(a: StoredEntry | undefined, b: StoredEntry | undefined): boolean {
  const plain = (field: string, value: unknown) => (field === 'epoch' || field === 'sha256' ? undefined : value);
  return a === b || JSON.stringify(a, plain) === JSON.stringify(b, plain);
}

export function damaged(url: string, problem: string): ExactFsError {
  const message = `${quote(url)} ${problem}, so the store is damaged; nothing was changed. Restore it from a copy`;
  return new ExactFsError('EXACTFS_CORRUPT', message, { path: url });
}

// A hash shows that an object is what was written, but not that we wrote it. Whoever can write to the bucket can store
// any name, so nothing is believed until it has the shape that we would have given it.
type Check = (value: unknown) => boolean;

const text = (pattern: RegExp) => (value: unknown) => typeof value === 'string' && pattern.test(value);
const count: Check = (value) => Number.isSafeInteger(value) && Number(value) >= 0;
const exactly = (wanted: unknown) => (value: unknown) => value === wanted;
const either = (a: Check, b: Check) => (value: unknown) => a(value) || b(value);
const optional = (check: Check) => either(exactly(undefined), check);
const listOf = (check: Check) => (value: unknown) => Array.isArray(value) && value.every((item) => check(item));
const pairsOf = (first: Check, second: Check) =>
  listOf((pair) => Array.isArray(pair) && first(pair[0]) && second(pair[1]));

function shape(fields: Record<string, Check>): Check {
  const checks = Object.entries(fields);
  return (value) =>
    typeof value === 'object' &&
    value !== null &&
    Object.keys(value).every((name) => Object.hasOwn(fields, name)) &&
    checks.every(([name, check]) => check(Reflect.get(value, name)));
}

const anyText = text(/^/);
const id = text(/^[\w-]+$/);
const hash = text(/^[0-9a-f]{64}$/);
const key = text(/^([\w-]*|!)\/(?!\.\.?$)[^/\0]+$/);
const mode: Check = (value) => count(value) && Number(value) <= 0o7777;
const ref = shape({ hash, epoch: count, size: count });
const entry = [
  shape({ kind: exactly('file'), mode, bytes: anyText }),
  shape({ kind: exactly('file'), mode, chunks: listOf(ref), sha256: optional(hash) }),
  shape({ kind: exactly('folder'), mode, id }),
  shape({ kind: exactly('symlink'), target: text(/^[^\0]+$/) }),
].reduce(either);
const page = either(shape({ entries: pairsOf(key, entry) }), shape({ pages: pairsOf(key, ref) }));
const record = shape({
  ...{ id, name: optional(anyText), time: count, folders: pairsOf(key, id) },
  changes: listOf(shape({ key, before: optional(entry), after: optional(entry), from: optional(key) })),
});
const head = shape({
  ...{ store: id, serial: count, epoch: count, floor: count, writes: pairsOf(id, count), forgotten: count },
  history: shape({ start: count, end: count, undone: count, keep: count }),
  tree: either(exactly(null), ref),
  recent: pairsOf(key, either(exactly(null), entry)),
});

function parse(bytes: Buffer): unknown {
  try {
    return JSON.parse(bytes.toString());
  } catch {
    // The caller's check of the shape reports it.
    return undefined;
  }
}

export function encodePage(value: ManifestPage): Buffer {
  return Buffer.from(JSON.stringify(value));
}

/** Every new entry passes through here, so none is stored that would be taken for damage. */
export function encodeRecord(value: CommitRecord): Buffer {
  if (!record(value))
    throw new ExactFsError('EXACTFS_UNSUPPORTED', 'the commit has an entry that a bucket cannot store');
  return Buffer.from(JSON.stringify(value));
}

export function decodePage(bytes: Buffer, url: string): ManifestPage {
  const value = parse(bytes);
  if (!page(value)) throw damaged(url, 'is not a page of a manifest');
  return value as ManifestPage;
}

export function decodeRecord(bytes: Buffer, url: string): CommitRecord {
  const value = parse(bytes);
  if (!record(value)) throw damaged(url, 'has a commit in its history that cannot be read');
  return value as CommitRecord;
}

export function encodeHead(given: StoreHead): Buffer {
  const { store, serial, epoch, floor, history, writes, forgotten, tree, recent } = given;
  const state = { store, serial, epoch, floor, history, writes, forgotten, tree, recent: [...recent] };
  return Buffer.from(`${JSON.stringify({ format: FORMAT, version: VERSION, sha256: sumOf(state), state })}\n`);
}

export function decodeHead(bytes: Buffer, url: string): StoreHead {
  const { format, version, sha256: sum, state } = Object(parse(bytes));
  if (format !== FORMAT) throw damaged(url, "is not a store's head: it is another program's file, or it is garbled");
  if (count(version) && version > VERSION) {
    const message = `${quote(url)} is in format ${version}, and this release of exactfs reads up to ${VERSION}; upgrade`;
    throw new ExactFsError('EXACTFS_UNKNOWN_VERSION', message, { path: url });
  }
  if (version !== VERSION || !head(state) || sum !== sumOf(state)) throw damaged(url, 'does not match its checksum');
  return { ...state, recent: new Map(state.recent) };
}

function sumOf(state: object): string {
  return sha256(JSON.stringify(state));
}
