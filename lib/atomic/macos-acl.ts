// On macOS a file's ACL is not among its extended attributes. Only `ls` and `chmod` reach it without native code.
import { ExactFsError, quote } from '../errors/errors.js';
import { call } from '../io/call.js';
import { outputOf } from '../io/programs.js';
import type { Task } from '../tasks/task.js';

/** One entry a line, as `chmod` reads them, or `undefined` if they cannot be listed. `path` is absolute. */
function* aclOf(path: string): Task<string | undefined> {
  const listing = yield* outputOf('/bin/ls', ['-ldeq', '--', path]);
  return listing && [...listing.matchAll(/^ *\d+: (.+\n)/gm)].map(([, entry]) => entry).join('');
}

/** Gives `to` the ACL of `from`, and checks that it has, or else throws. Errors name `shown`. */
export function* copyMacosAcl(from: string, to: string, shown: string): Task<void> {
  const wanted = yield* aclOf(from);
  if (wanted === undefined ? !(yield* call('lstat', from)) : wanted === (yield* aclOf(to))) return;
  // With such an entry, the new file could be neither renamed nor removed.
  if (wanted !== undefined && !/ deny .*\bdelete\b/.test(wanted)) {
    yield* outputOf('/bin/chmod', [wanted ? '-E' : '-N', to], wanted);
    if (wanted === (yield* aclOf(to))) return;
  }
  const message = `the ACL of ${quote(shown)} cannot be given to a new file, so it was left as it is; see \`ls -le\``;
  throw new ExactFsError('EXACTFS_UNSUPPORTED', message, { path: shown });
}
