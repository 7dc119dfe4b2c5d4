// Has a released version write a store, and kills it before its Nth call that changes the disk.
// Usage: released-writer.js URL ROOT commit|rollback|compact N [COMMITS]
// It makes the first COMMITS (by default 2) of those below. The third needs a release that has a history.
import fs from 'node:fs';
import { join } from 'node:path';

const [url, root, work, killAt, count = 2] = process.argv.slice(2);
const { FileStore } = await import(url);
const store = new FileStore(root, { fsync: false, ...('history' in FileStore.prototype && { history: 5 }) });
const put = (name, text) => fs.writeFileSync(join(root, name), text);

function arm() {
  let left = Number(killAt);
  for (const name of ['write', 'ftruncate', 'fchmod', 'chmod', 'rename', 'link', 'unlink', 'mkdir', 'rmdir']) {
    const real = fs[`${name}Sync`];
    fs[`${name}Sync`] = (...args) => (left-- === 0 ? process.kill(process.pid, 'SIGKILL') : real(...args));
  }
}

const commits = Object.entries({
  first(tr) {
    for (const name of ['config', 'log', 'old', 'sub/gone', 'sub/cut', 'theirs/file']) tr.writeSync(name, `${name} 1`);
  },
  second(tr) {
    tr.writeSync('config', 'config 2', { mode: 0o640 });
    tr.appendSync('log', ' and more');
    tr.removeSync('sub/gone');
    tr.truncateSync('sub/cut', 3);
    tr.renameSync('old', 'moved/new');
    tr.writeSync('made/deep/file', ['from ', 'a stream']);
    tr.backupSync('theirs/file', 'theirs/new');
    put('theirs/file', 'changed by other code');
    put('theirs/new', 'made by other code');
  },
  third(tr) {
    tr.removeSync('made', { recursive: true });
    tr.renameSync('theirs', 'lib');
    tr.writeSync('lib/file', 'edited after the move');
    tr.renameSync('moved/new', 'sub/cut');
    tr.mkdirSync('out/empty');
    tr.symlinkSync('lib/file', 'current');
    tr.chmodSync('log', 0o600);
  },
}).slice(0, Number(count));

for (const [name, body] of commits) {
  if (work === 'commit' && name === commits.at(-1)[0]) arm();
  store.transactionSync(body, { name });
}
if (work === 'rollback') {
  arm();
  store.rollbackSync();
}
// Transactions that change nothing fill the journal too.
const isCompacted = () => fs.readFileSync(join(root, '.exactfs/journal')).includes('"is":"kept"');
while (work === 'compact' && !isCompacted()) store.transactionSync(() => {});
