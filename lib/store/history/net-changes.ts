// The net effect of a transaction that has put several plans on disk, one over the other.
import { type Change, changesOf, type Effect } from '../../draft/changes.js';
import type { TreeReader } from '../../draft/tree-reader.js';
import { lastPartOf, nameIn, parentOf } from '../../paths/names.js';
import type { Task } from '../../tasks/task.js';
import type { Committed } from '../journal/state.js';
import { overlapping } from '../journal/steps.js';

/** A larger file that was changed twice counts as changed, unread. */
const LARGEST_COMPARED = 16 * 2 ** 20;

/** A step, or an edit of a draft. */
type Action = Effect & { readonly do: string; readonly from?: string };

/** An entry, followed through the actions. */
interface Trace {
  /** Its name before the transaction, and the folder that it had. A new entry has neither. */
  readonly origin?: string;
  readonly home?: Trace;
  readonly entries: Map<string, Trace | undefined>;
  edits: number;
  wasReplaced?: boolean;
}

/** With `old`, the entry may yet turn out to be as the one that had this name. */
type NetEffect = Effect & { readonly old?: string };

function findingsOf(actions: readonly Action[]): NetEffect[] {
  const root: Trace = { origin: '', entries: new Map(), edits: 0 };
  const originals = new Map<string, Trace>();
  const at = (name: string): Trace => {
    if (name === '') return root;
    const [home, last] = [at(parentOf(name)), lastPartOf(name)];
    const origin = home.entries.has(last) || home.origin === undefined ? undefined : nameIn(home.origin, last);
    const trace = home.entries.get(last) ?? { origin, home, entries: new Map(), edits: 0 };
    if (origin !== undefined) originals.set(origin, trace);
    home.entries.set(last, trace);
    return trace;
  };
  const put = (name: string, trace: Trace | undefined): void =>
    void at(parentOf(name)).entries.set(lastPartOf(name), trace);
  for (const { do: what, path, type, from, over } of actions) {
    if (what === 'move') {
      const moved = at(from as string);
      put(from as string, undefined);
      if (over) at(path).wasReplaced = true;
      put(path, moved);
    } else if (type === 'removed') {
      at(path);
      put(path, undefined);
    } else if (type === 'added') put(path, { entries: new Map(), edits: 0 });
    else if (type === 'modified') at(path).edits++;
  }

  const alive = new Map<Trace, readonly [path: string, natural: string | undefined]>();
  const visit = (folder: Trace, path: string): void => {
    for (const [last, trace] of folder.entries) {
      if (!trace) continue;
      alive.set(trace, [nameIn(path, last), folder.origin === undefined ? undefined : nameIn(folder.origin, last)]);
      visit(trace, nameIn(path, last));
    }
  };
  visit(root, '');
  const isThere = (trace: Trace | undefined): boolean => trace === root || alive.has(trace as Trace);
  const gone = new Map([...originals].filter(([, trace]) => !isThere(trace) && isThere(trace.home)));
  const findings: NetEffect[] = [];
  for (const [{ origin, edits }, [path, natural = '']] of alive) {
    if (origin === undefined) findings.push({ path, type: 'added', old: gone.has(natural) ? natural : undefined });
    else if (origin !== natural) {
      const over = gone.get(natural)?.wasReplaced && gone.delete(natural) ? true : undefined;
      findings.push({ path, type: 'renamed', origin, over });
    }
    if (origin !== undefined && edits > 0)
      findings.push({ path, type: 'modified', old: edits > 1 ? origin : undefined });
  }
  return [...findings, ...[...gone.keys()].map((path) => ({ path, type: 'removed' as const }))];
}

interface Trees {
  readonly before: TreeReader;
  readonly after: TreeReader;
}

/** Adds how what is at `path` differs from what was at `old`. */
function* compare(trees: Trees, old: string | undefined, path: string, isDeep: boolean, effects: Effect[]): Task<void> {
  const { before, after } = trees;
  const [a, b] = [old === undefined ? undefined : yield* before.lstat(old), yield* after.lstat(path)];
  const isKept = a && b && a.type === b.type && a.target === b.target;
  if (!isKept && a) effects.push({ path: old as string, type: 'removed' });
  if (!isKept && b) effects.push({ path, type: 'added' });
  if (isKept && b.type !== 'symlink') {
    let isSame = a.mode === b.mode && (b.type !== 'file' || (a.size === b.size && a.size <= LARGEST_COMPARED));
    if (isSame && b.type === 'file') {
      const [first, second] = [yield* before.read(old as string), yield* after.read(path)];
      isSame = first !== undefined && second?.equals(first) === true;
    }
    if (!isSame) effects.push({ path, type: 'modified' });
  }
  if (b?.type !== 'folder' || !isDeep) return;
  for (const last of new Set([...(isKept ? yield* before.list(old as string) : []), ...(yield* after.list(path))]))
    yield* compare(trees, isKept ? nameIn(old as string, last) : undefined, nameIn(path, last), true, effects);
}

/** The trees are asked only where the actions alone cannot tell, as when a file has been changed and changed back. */
export function* netChanges(
  actions: readonly Action[],
  before: () => Task<TreeReader>,
  after: TreeReader,
): Task<Change[]> {
  const findings = findingsOf(actions);
  const isMoved = overlapping(
    findings.flatMap(({ type, path, origin }) => (type === 'renamed' ? [path, origin as string] : [])),
  );
  const doubtful = new Set(
    findings.filter(
      ({ type, old, path }) => old !== undefined && (type === 'modified' || (old === path && !isMoved(path))),
    ),
  );
  if (doubtful.size === 0) return changesOf(findings);
  const isRemade = overlapping([...doubtful].flatMap(({ type, path }) => (type === 'added' ? path : [])));
  const isSettled = (each: NetEffect): boolean =>
    !doubtful.has(each) && (each.type === 'modified' || !isRemade(each.path));
  const [effects, both] = [findings.filter(isSettled), { before: yield* before(), after }];
  for (const { old, path, type } of doubtful) yield* compare(both, old, path, type === 'added', effects);
  return changesOf(effects);
}

/** Whether other code has had a turn. Before format 3, its steps were in wave 0. */
export function hasSeveralPlans({ waves }: Committed): boolean {
  return waves[0]?.length === 0 && waves.some((wave, index) => index > 0 && wave.length === 0);
}

/** The entries that a transaction took away, by the names that they had before it, even if it made them again. */
export function removedBy(transaction: Committed): string[] {
  return effectsOf(transaction).flatMap(({ type, path }) => (type === 'removed' ? path : []));
}

function effectsOf(transaction: Committed): Effect[] {
  const steps = transaction.waves.flat();
  return hasSeveralPlans(transaction) ? findingsOf(steps) : steps;
}

/** What a transaction did, as far as the journal tells. */
export function changesIn(transaction: Committed): Change[] {
  return [...(transaction.changes ?? changesOf(effectsOf(transaction)))];
}
