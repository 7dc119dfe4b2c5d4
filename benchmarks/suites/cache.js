import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { cachedFile, FileCache } from 'exactfs';
import { compare } from '../compare.js';

export default async function* ({ folder }) {
  const root = await folder();
  const path = join(root, 'config.json');
  const settings = Object.fromEntries(
    Array.from({ length: 1000 }, (_, index) => [`setting-${index}`, `the value of ${index}`]),
  );
  fs.writeFileSync(path, JSON.stringify(settings));
  const parse = () => JSON.parse(fs.readFileSync(path, 'utf8'));
  const cache = cachedFile(path, (file) => JSON.parse(file.text()));
  // What the decorator syntax does, for a file that no compiler sees.
  const owner = Object.defineProperty({ root }, 'config', {
    get: FileCache('config.json')(parse, { kind: 'getter', name: 'config' }),
  });
  assert.deepEqual(cache.getSync(), owner.config);
  await delay(2200);

  const reader = (name, guarantee, run) => ({
    name,
    guarantee,
    run,
    check: (value) => assert.deepEqual(value, settings),
  });
  const stat = (name, run) => ({
    name,
    guarantee: 'no value',
    run,
    check: ({ size }) => assert.equal(size, JSON.stringify(settings).length),
  });
  const statSync = stat('statSync', () => fs.statSync(path));
  const hit = reader('cachedFile getSync', 'never stale', cache.getSync);
  const options = { targets: { statSync: 1.1 }, batch: 10_000, rounds: 21 };
  yield compare({ title: 'cache hit on a file at rest, sync', contenders: [hit, statSync], ...options });
  yield compare({
    title: 'cache hit on a file at rest, decorator',
    contenders: [reader('@FileCache', 'never stale', () => owner.config), statSync],
    ...options,
  });
  yield compare({
    title: 'cache hit on a file at rest, async',
    contenders: [
      reader('cachedFile get', 'never stale', cache.get),
      stat('fs.promises.stat', () => fs.promises.stat(path)),
    ],
    batch: 1000,
  });
  yield compare({
    title: 'cache hit against no cache, 32 KB of JSON',
    contenders: [
      { ...hit, name: 'exactfs' },
      reader('plain fs', 'never stale, since it reads every time', parse),
      { ...statSync, name: 'a bare stat', guarantee: 'can miss an edit' },
    ],
    batch: 500,
  });
}
