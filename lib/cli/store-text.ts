// How the store's commands put a transaction into words.
import { quote } from '../errors/errors.js';
import type { Change, Recovery } from '../store/index.js';
import type { Summary } from '../store/inspect.js';

const MOST_LISTED = 200;

/** What a transaction did to a path, and what undoing it does. */
const VERBS = {
  did: { added: 'added', modified: 'changed', removed: 'removed', renamed: 'moved' },
  willUndo: { added: 'remove', modified: 'restore', removed: 'bring back', renamed: 'move back' },
  undid: { added: 'removed', modified: 'restored', removed: 'brought back', renamed: 'moved back' },
} as const;

const REPLACED = {
  did: 'replaced a file',
  willUndo: 'and bring back the file that it replaced',
  undid: 'and brought back the file that it replaced',
} as const;

export function listChanges(changes: readonly Change[], tense: keyof typeof VERBS): string[] {
  const lines = changes.slice(0, MOST_LISTED).map(({ type, path, from, replaces }) => {
    const paths = from === undefined ? [path] : tense === 'did' ? [from, path] : [path, from];
    return `  ${VERBS[tense][type].padEnd(12)} ${paths.join(' -> ')}${replaces ? ` (${REPLACED[tense]})` : ''}`;
  });
  const more = changes.length - lines.length;
  return more > 0 ? [...lines, `  and ${more} more; --json lists them all`] : lines;
}

export function titleOf({ id, name, time }: { id?: string; name?: string; time?: number }): string {
  const facts = [id && `id ${id}`, time !== undefined && `begun ${new Date(time).toISOString()}`].filter(Boolean);
  return `${name === undefined ? 'unnamed' : quote(name)}${facts.length > 0 ? ` (${facts.join(', ')})` : ''}`;
}

export function summaryJson(summary: Summary): object {
  return { ...summary, time: summary.time === undefined ? undefined : new Date(summary.time).toISOString() };
}

export function describeRecovery(label: string, recovery: Recovery, isDone: boolean, caveat = ''): string[] {
  const { changes, saved = [], savedIn, unrestored = [] } = recovery;
  const left = new Set(unrestored.map(({ path }) => path));
  const undone = changes.filter(({ path, from }) => !left.has(path) && !left.has(from ?? path));
  const savedTitle = `What ${isDone ? 'was in the way is' : 'is in the way would be'} saved in ${savedIn}:`;
  return [
    `${label}: ${titleOf(recovery)}${undone.length > 0 ? caveat : ''}`,
    ...listChanges(undone, isDone ? 'undid' : 'willUndo'),
    ...unrestored.map(({ path, reason }) => `${isDone ? 'Could not' : 'Cannot'} restore ${path}: ${reason}`),
    ...(saved.length > 0 ? [savedTitle, ...saved.map((path) => `  ${path}`)] : []),
  ];
}

export function describeInterrupted(recovery: Recovery, isDone: boolean): string[] {
  const label =
    recovery.kind === 'rollback'
      ? `${isDone ? 'Finished' : 'Would finish'} an interrupted rollback of`
      : `${isDone ? 'Recovered' : 'Would recover'} an interrupted transaction`;
  // The journal has its whole plan, and not which of the steps were made.
  return describeRecovery(label, recovery, isDone, '. As far as it had got:');
}
