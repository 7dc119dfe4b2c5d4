// `xattrs` on macOS, against a model of its `ls -le` and `chmod -E`.
import fs from 'node:fs';
import { writeFileAtomicSync } from 'exactfs';
import { expect, test } from 'vitest';
import { host } from '../../lib/io/system.ts';
import { list, oneFile, read } from '../io/support.js';
import { needs } from '../support/needs.js';
import { override } from '../support/seam.js';

/** Gives `file` the ACL `own`, and new files `inherited`. Gives a function that tells the ACL of a path. */
function pretendMac(context, file, own, { inherited = [], canSet = true } = {}) {
  needs(context, 'posix');
  const acls = new Map([[fs.statSync(file).ino, own]]);
  const aclOf = (path) => acls.get(fs.statSync(path).ino) ?? inherited;
  function execFileSync(program, args, { input }) {
    const path = args.at(-1);
    if (program === '/bin/ls') {
      const entries = aclOf(path).map((entry, n) => ` ${n}: ${entry}\n`);
      return `-rw-r--r--+ 1 me staff 3 Jan  1 10:00 ${path}\n${entries.join('')}`;
    }
    if (!canSet) throw new Error('chmod failed');
    acls.set(fs.statSync(path).ino, args[0] === '-N' ? [] : input.trimEnd().split('\n'));
    return '';
  }
  override(host, { platform: 'darwin', programs: () => ({ execFileSync }) });
  return aclOf;
}

const DENY = ['user:guest deny read', 'group:admin allow write'];

test.for([
  ['is kept', DENY, []],
  ["of the file's folder is not taken on", [], ['group:staff inherited allow read']],
])('an ACL %s', ([, own, inherited], context) => {
  const { file } = oneFile();
  const aclOf = pretendMac(context, file, own, { inherited });
  writeFileAtomicSync(file, 'new', { xattrs: true });
  expect([read(file), aclOf(file)]).toEqual(['new', own]);
});

test.for([
  ['cannot be set', DENY, false],
  ['forbids the rename', ['group:everyone deny write,delete'], true],
])('an ACL that %s is refused, and the old file stays', ([, own, canSet], context) => {
  const { root, file } = oneFile();
  pretendMac(context, file, own, { canSet });
  expect(() => writeFileAtomicSync(file, 'new', { xattrs: true })).toThrow(/ACL of .* cannot be given/);
  expect([read(file), list(root)]).toEqual(['old', ['file']]);
});
