// The options of a transaction, in every store.
import { ExactFsError, quote } from '../errors/errors.js';
import { aDuration, aSignal, rule, type ValueRule } from '../errors/options.js';
import type { Scope } from './nesting.js';

const LONGEST_NAME = 1000;

/** With either of these, a call gives a report in place of a boolean. */
export type Detailed<Options> = Options & { details?: boolean; dryRun?: boolean };

export const aCommitName: ValueRule = rule(
  `a string of at most ${LONGEST_NAME} characters`,
  (name) => typeof name === 'string' && name.length <= LONGEST_NAME,
);

export const aCommitId: ValueRule = rule('the id of an entry of history()', (id) => typeof id === 'string');

export const TRANSACTION_OPTIONS = {
  timeout: aDuration,
  signal: aSignal,
  name: aCommitName,
  dryRun: true,
  join: true,
} as const;

/** What a revert is called that was given no name. */
export function revertName({ id, name }: { id: string; name?: string }): string {
  return `revert ${name ?? id}`.slice(0, LONGEST_NAME);
}

export function checkDryRunJoins({ isDryRun }: Scope, root: string, { dryRun }: { dryRun?: boolean }): void {
  if (!dryRun || isDryRun) return;
  const message = `a dry run of ${quote(root)} cannot join the transaction around it, which would commit its changes`;
  throw new ExactFsError('EXACTFS_INVALID_ARGUMENT', message, { path: root });
}
