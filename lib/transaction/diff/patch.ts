// The patch between two trees, in the format that `git apply` takes. It has no way to show an empty folder, a FIFO, or
// more of a mode than whether the owner may run the file.
import { type Change, filesOf } from '../../draft/changes.js';
import { changedMeanwhile } from '../../draft/content.js';
import type { TreeEntry, TreeReader } from '../../draft/tree-reader.js';
import { ExactFsError, quote } from '../../errors/errors.js';
import { encodeName } from '../../io/raw-names.js';
import { nameIn, outermost, withParents } from '../../paths/names.js';
import { mapTasks } from '../../tasks/concurrent.js';
import type { Task } from '../../tasks/task.js';
import { type FileSide, filePatch } from './file-patch.js';

const MIB = 2 ** 20;
const LARGEST_FILE = 64 * MIB;
/** A string can be no longer than 512 MiB. */
const LONGEST_PATCH = 500 * MIB;

/** The files and symlinks of a tree, by name. */
type Leaves = Map<string, TreeEntry>;

/** The old and the new name of one file or symlink. One of them is missing if it was added or removed. */
type NamePair = readonly [from: string | undefined, to: string | undefined];

function* leavesUnder(tree: TreeReader, roots: Iterable<string>): Task<Leaves> {
  const leaves: Leaves = new Map();
  for (let names = [...roots]; names.length > 0; ) {
    const inner = yield* mapTasks(names, function* (name) {
      const entry = yield* tree.lstat(name);
      if (entry?.type === 'file' || entry?.type === 'symlink') leaves.set(name, entry);
      return entry?.type === 'folder' ? (yield* tree.list(name)).map((last) => nameIn(name, last)) : [];
    });
    names = inner.flat();
  }
  return leaves;
}

/** The names under which the trees may differ. A folder that has only got another mode is not worth a walk. */
function* rootsOf(before: TreeReader, after: TreeReader, changes: readonly Change[]): Task<Set<string>> {
  const moved = new Set(filesOf(changes.filter(({ type }) => type !== 'modified')));
  const modified = changes.filter(({ path }) => !withParents(path).some((name) => moved.has(name)));
  const kept = yield* mapTasks(modified, function* ({ path }) {
    const isFolder = (yield* before.lstat(path))?.type === 'folder' && (yield* after.lstat(path))?.type === 'folder';
    return isFolder ? [] : [path];
  });
  return outermost([...moved, ...kept.flat()]);
}

/** Every old and every new leaf is in one pair, so a wrong guess about a rename could only make the patch longer. */
function pairUp(olds: Leaves, news: Leaves, changes: readonly Change[]): NamePair[] {
  const arrivals = new Map(
    changes.flatMap((each) => (/added|renamed/.test(each.type) ? [[each.path, each.from]] : [])),
  );
  const unpaired = new Set(olds.keys());
  const sources = new Map<string, string>();
  for (const [name, { type }] of news) {
    const arrived = withParents(name).find((each) => arrivals.has(each));
    const origin = arrived && arrivals.get(arrived);
    if (!origin) continue;
    const from = origin + name.slice(arrived.length);
    // A symlink is shown as removed and added: git refuses a folder in the place of one that is only renamed.
    if (type === 'file' && olds.get(from)?.type === 'file' && unpaired.delete(from)) sources.set(name, from);
  }
  for (const [name, { type }] of news) {
    if (!sources.has(name) && olds.get(name)?.type === type && unpaired.delete(name)) sources.set(name, name);
  }
  // git must be told that a name is vacated before it is filled, and the sort is stable.
  const pairs: NamePair[] = [
    ...[...unpaired].map((name): NamePair => [name, undefined]),
    ...[...news.keys()].map((name): NamePair => [sources.get(name), name]),
  ];
  const keyOf = ([from, to]: NamePair): string => to ?? from ?? '';
  return pairs.sort((a, b) => Number(keyOf(a) > keyOf(b)) - Number(keyOf(a) < keyOf(b)));
}

function* sideOf(tree: TreeReader, leaves: Leaves, name: string | undefined): Task<FileSide | undefined> {
  if (name === undefined) return undefined;
  const { target, mode } = leaves.get(name) as TreeEntry;
  if (target !== undefined) return { name, mode: '120000', bytes: encodeName(target) };
  const bytes = yield* tree.read(name);
  if (!bytes) throw changedMeanwhile(name);
  return { name, mode: mode & 0o100 ? '100755' : '100644', bytes };
}

function tooLarge(name: string, what: string): ExactFsError {
  return new ExactFsError('EXACTFS_LIMIT', `no patch can be made: with ${quote(name)}, ${what}`, { path: name });
}

/** The patch that turns `before` into `after`. They must be the same outside the names that `changes` mention. */
export function* patchOf(before: TreeReader, after: TreeReader, changes: readonly Change[]): Task<string> {
  const roots = yield* rootsOf(before, after, changes);
  const [olds, news] = [yield* leavesUnder(before, roots), yield* leavesUnder(after, roots)];
  let patch = '';
  for (const [from, to] of pairUp(olds, news, changes)) {
    const name = to ?? from ?? '';
    const [oldSize = 0, newSize = 0] = [olds.get(from ?? '')?.size, news.get(to ?? '')?.size];
    const isLarge = Math.max(oldSize, newSize) > LARGEST_FILE;
    const refusal = (): Error => tooLarge(name, `it would hold a file of more than ${LARGEST_FILE / MIB} MiB`);
    if (isLarge && oldSize !== newSize) throw refusal();
    const [old, now] = [yield* sideOf(before, olds, from), yield* sideOf(after, news, to)];
    if (isLarge && !(old && now?.bytes.equals(old.bytes))) throw refusal();
    const part = filePatch(old, now);
    if (patch.length + part.length > LONGEST_PATCH) throw tooLarge(name, `it would exceed ${LONGEST_PATCH / MIB} MiB`);
    patch += part;
  }
  return patch;
}
