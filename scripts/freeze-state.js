// Has a release write each kind of state, and freezes that in test/fixtures/COMMIT. Run it once for each new release.
// Usage: freeze-state.js COMMIT
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { CreateBucketCommand, GetObjectCommand } from '@aws-sdk/client-s3';
import { MemoryClient } from '../test/s3/support/memory-client.js';
import { freeze, picture } from '../test/support/frozen.js';
import { released } from '../test/support/released.js';

const [commit] = process.argv.slice(2);
const { url, s3Url } = released(commit);
const { FileStore, StatIndex } = await import(url);
const { S3Fs } = await import(s3Url);
const project = fileURLToPath(new URL('..', import.meta.url));
const top = fs.mkdtempSync(join(tmpdir(), 'exactfs-freeze-'));
const newFolder = () => fs.mkdtempSync(join(top, 'state-'));
process.umask(0o022);

/** `undefined` if the work ended before call `killAt`. */
function writeStore(work, commits, killAt = -1) {
  const root = newFolder();
  fs.writeFileSync(join(root, 'config'), 'config 0', { mode: 0o600 });
  const writer = join(project, 'test/store/support/released-writer.js');
  const { signal, status } = spawnSync(process.execPath, [writer, url, root, work, killAt, commits], {
    stdio: 'inherit',
  });
  if (status) throw new Error('the writer failed');
  return signal || killAt < 0 ? root : undefined;
}

/** With what the release itself makes of it. */
function freezeStore(root) {
  const entries = freeze(root);
  const store = new FileStore(root, { history: 5 });
  return { isInterrupted: store.recoverSync(), history: store.historySync(), entries };
}

/** `trees[n]` is the tree after n commits. */
function stores() {
  const trees = [0, 1, 2, 3].map((commits) => picture(writeStore('commit', commits)));
  const states = {
    'three commits': freezeStore(writeStore('commit', 3)),
    'a compacted journal': freezeStore(writeStore('compact', 3)),
    'a finished rollback': freezeStore(writeStore('rollback', 3)),
  };
  for (const work of ['commit', 'rollback']) {
    for (const commits of [2, 3]) {
      const halfDone = [];
      for (let killAt = 0, root; ; killAt++) {
        root = writeStore(work, commits, killAt);
        if (!root) break;
        const isTouched =
          JSON.stringify(picture(root)) !== JSON.stringify(trees[commits - (work === 'commit' ? 1 : 0)]);
        const state = freezeStore(root);
        if (isTouched && state.isInterrupted) halfDone.push(state);
      }
      for (const [when, at] of Object.entries({ early: 0, halfway: halfDone.length >> 1, late: -1 }))
        states[`a ${work} of ${commits === 2 ? 'files' : 'a tree'}, killed ${when}`] = halfDone.at(at);
    }
  }
  return { trees, states };
}

async function indexes() {
  const states = {};
  for (const [name, options] of Object.entries({ plain: {}, full: { hash: 'git', key: 'v1', gitignore: true } })) {
    const root = newFolder();
    fs.mkdirSync(join(root, 'docs'));
    const files = { '.gitignore': '*.log\n', 'a.log': 'log', 'docs/a.txt': 'hello\n', 'docs/é\n.txt': 'x', empty: '' };
    for (const [path, text] of Object.entries(files)) fs.writeFileSync(join(root, path), text);
    fs.writeFileSync(join(root, 'run'), '#!/bin/sh\n', { mode: 0o755 });
    fs.symlinkSync('docs/a.txt', join(root, 'link'));
    // The index stores a stat that it can trust in another way than one that it cannot.
    await delay(3000);
    fs.writeFileSync(join(root, 'recent'), 'just written');
    const index = await StatIndex.open(root, options);
    await index.record();
    await index.accept(await index.inspect('docs/a.txt'), { meta: { warnings: [1, 'two'] } });
    await index.save();
    states[name] = { options, recorded: index.paths().map((path) => index.entry(path)), entries: freeze(root) };
  }
  return states;
}

/** Each process of `callers` asks for the lock, and all are killed once they hold it or wait. */
async function leaveLock(name, ...callers) {
  const root = newFolder();
  fs.mkdirSync(join(root, name, '..'), { recursive: true });
  const children = [];
  for (const options of callers) {
    const source = `import { acquireLock } from '${url}';
      setTimeout(console.log, 500); setInterval(() => {}, 1000);
      await acquireLock(${JSON.stringify(join(root, name))}, ${JSON.stringify(options)});`;
    children.push(spawn(process.execPath, ['--input-type=module', '-e', source]));
    await once(children.at(-1).stdout, 'data');
  }
  for (const child of children.toReversed()) if (child.kill('SIGKILL')) await once(child, 'close');
  const { protocol = 'owner', shared = false } = callers[0];
  return { name, protocol, shared, pids: children.map(({ pid }) => pid), entries: freeze(root) };
}

const locks = async () => ({
  'an exclusive lock': await leaveLock('lock', {}),
  "a lock in Mercurial's folder": await leaveLock('.hg/wlock', {}),
  'a lock with waiters': await leaveLock('lock', {}, {}, { shared: true }),
  'a lock of two readers': await leaveLock('lock', { shared: true }, { shared: true }),
  'a heartbeat lock': await leaveLock('lock', { protocol: 'heartbeat' }),
});

async function s3Objects() {
  const client = new MemoryClient();
  await client.send(new CreateBucketCommand({ Bucket: 'bucket' }));
  const s3 = new S3Fs({ client, bucket: 'bucket' });
  const get = async (Key) => {
    const { Body, Metadata } = await client.send(new GetObjectCommand({ Bucket: 'bucket', Key }));
    return { Body: Buffer.concat(await Body.toArray()).toString(), Metadata };
  };
  const held = await s3.withLock('lock', () => get('lock'), { staleAfter: 1000 });
  for (const text of ['one', 'two']) await s3.updateFile('updated', () => text);
  return { held, free: await get('lock'), updated: await get('updated') };
}

const folder = join(project, 'test/fixtures', commit);
fs.mkdirSync(folder);
for (const [name, make] of Object.entries({ stores, indexes, locks, s3: s3Objects }))
  fs.writeFileSync(join(folder, `${name}.json`), `${JSON.stringify(await make(), null, 1)}\n`);
fs.rmSync(top, { recursive: true });
