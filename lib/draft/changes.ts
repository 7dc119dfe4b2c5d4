/** One difference between the tree before a transaction and the tree after it. */
export interface Change {
  /** Relative to the root, with forward slashes. For a removal, it is the name that the entry had before. */
  readonly path: string;
  /** A folder that is renamed or removed is one change, whatever it holds. `modified` covers content and mode. */
  readonly type: 'added' | 'modified' | 'removed' | 'renamed';
  /** For `renamed`: the name that the entry had before the transaction. */
  readonly from?: string;
  /** For `renamed`: present if another file had this path, and is gone. */
  readonly replaces?: true;
}

/** What a step shows of itself. One that only serves another step has no `type`. */
export interface Effect {
  readonly path: string;
  readonly type?: Change['type'];
  readonly origin?: string;
  readonly over?: true;
}

const ORDER = ['removed', 'renamed', 'added', 'modified'];

export function changesOf(effects: readonly Effect[]): Change[] {
  const changes = new Map<string, Change>();
  for (const { path, type, origin, over } of effects) {
    if (type)
      changes.set(
        `${type} ${path}`,
        type === 'renamed' ? { path, type, from: origin, ...(over && { replaces: true }) } : { path, type },
      );
  }
  return [...changes.values()].sort((a, b) =>
    a.path === b.path ? ORDER.indexOf(a.type) - ORDER.indexOf(b.type) : a.path < b.path ? -1 : 1,
  );
}

/** Every name that `changes` mention, sorted. */
export function filesOf(changes: readonly Change[]): string[] {
  return [...new Set(changes.flatMap(({ path, from }) => (from === undefined ? path : [from, path])))].sort();
}
