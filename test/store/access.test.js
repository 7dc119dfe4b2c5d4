// Who may reach a file after a commit, and what a user who is not root can commit.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { modes } from '../support/modes.js';
import { needs } from '../support/needs.js';
import { inChild } from '../support/processes.js';
import { open } from './support/open.js';
import { transact } from './support/tree.js';

describe.each(modes)('$name', ({ sync }) => {
  test("a replaced file is not opened up by the state folder's default ACL", async (context) => {
    needs(context, 'setfacl', 'setpriv', 'root');
    const { root, store } = open({ 'd/secret': 'old', 'd/streamed': 'old' });
    const user = ['--reuid=1234', '--regid=1234', '--clear-groups'];
    const read = (name) => execFileSync('setpriv', [...user, 'cat', join(root, name)], { stdio: 'pipe' }).toString();
    fs.chmodSync(root, 0o755);
    for (const name of ['d/secret', 'd/streamed']) fs.chmodSync(join(root, name), 0o640);
    execFileSync('setfacl', ['-d', '-m', 'u:1234:rwx', root]);
    const writes = [
      ['write', 'd/secret', 'new'],
      ['write', 'd/streamed', ['n', 'ew'].values()],
      ['write', 'shared', 'new', { mode: 0o640 }],
    ];
    await transact(store, sync, writes);
    expect([read('shared'), fs.readFileSync(join(root, 'd/streamed'), 'utf8')]).toEqual(['new', 'new']);
    for (const name of ['d/secret', 'd/streamed']) expect(() => read(name)).toThrow('Permission denied');
  });
});

function moveReadOnly({ exactfs, fs }, root) {
  if (process.getuid() === 0) {
    fs.chownSync(root, 1234, 1234);
    process.setuid(1234);
  }
  const at = (name) => `${root}/${name}`;
  for (const name of ['moved', 'removed']) {
    fs.mkdirSync(at(name));
    fs.writeFileSync(at(`${name}/f`), name);
    fs.chmodSync(at(name), 0o555);
  }
  const modesOf = (...names) => names.map((name) => fs.statSync(at(name), { throwIfNoEntry: false })?.mode & 0o777);
  const store = new exactfs.FileStore(root);
  const changes = store.transactionSync((tr) => {
    tr.renameSync('moved', 'into/here');
    tr.removeSync('removed', { recursive: true });
    return tr.changes().filter(({ type }) => type === 'modified');
  });
  const committed = modesOf('moved', 'removed', 'into/here');
  store.rollbackSync();
  const undone = modesOf('moved', 'removed', 'into/here');
  for (const name of ['moved', 'removed']) fs.chmodSync(at(name), 0o755);
  return { changes, committed, undone };
}

test('a read-only folder is moved and removed, and keeps its mode', async (context) => {
  needs(context, 'posix');
  const expected = { changes: [], committed: [0, 0, 0o555], undone: [0o555, 0o555, 0] };
  expect(await inChild(moveReadOnly, [open({}).root])).toEqual(expected);
});
