// Commits and rolls back until it is killed, saying before each step which version it is making, and after it.
// Usage: writer.js ROOT sync|async durable|unsynced|plain
import fs from 'node:fs';
import { dirname } from 'node:path';
import { FileStore } from 'exactfs';
import { stepsTo } from './versions.js';

const [root, mode, care] = process.argv.slice(2);
const store = new FileStore(root, { fsync: care === 'durable', history: 3 });
const suffix = mode === 'sync' ? 'Sync' : '';

const plain = {
  write(name, text) {
    fs.mkdirSync(dirname(name), { recursive: true });
    fs.writeFileSync(name, text);
  },
  ...{
    append: fs.appendFileSync,
    rename: fs.renameSync,
    remove: fs.rmSync,
    symlink: fs.symlinkSync,
    chmod: fs.chmodSync,
  },
};

async function commit(version) {
  const steps = stepsTo(version);
  const run = (list) => {
    for (const [method, ...args] of list) plain[method](...args);
  };
  // In every other commit, code that knows nothing of the store does most of the work.
  if (version % 2 && care !== 'plain') steps.push(['external', '.', run.bind(null, steps.splice(version % 4))]);
  if (care === 'plain') run(steps);
  else if (suffix) store.transactionSync((tr) => steps.map(([method, ...args]) => tr[`${method}Sync`](...args)));
  else {
    await store.transaction(async (tr) => {
      for (const [method, ...args] of steps) await tr[method](...args);
    });
  }
}

async function step(version, work) {
  fs.writeSync(1, `making ${version}\n`);
  await work();
  fs.writeSync(1, `made ${version}\n`);
}

process.chdir(root);
const first = Number.parseInt(fs.readFileSync('a', 'utf8'), 10) + 1;
for (let version = first; version < first + 1e5; version++) {
  await step(version, () => commit(version));
  if ((version - first) % 3 !== 1 || care === 'plain') continue;
  for (const earlier of [version - 1, version - 2]) await step(earlier, () => store[`rollback${suffix}`]());
  await step(version - 1, () => store[`redo${suffix}`]());
  await step(version, () => commit(version));
}
