// Usage: npm run example:s3
// isomorphic-git reads a repository in a bucket, four processes commit to it at once, and real git checks the result.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { ExactFsError } from 'exactfs';
import { ListingCache, S3Fs } from 'exactfs/s3';
import { withDir } from 'tmp-promise';
import { bucketFromEnvironment } from './bucket.js';
import { readLog } from './log.js';
import { download, makePackedRepository, realGit, upload } from './repository.js';

const HOSTS = ['north', 'east', 'south', 'west'];
const COMMITS_EACH = 5;

const place = { ...bucketFromEnvironment(), prefix: `example-${randomUUID()}.git` };

async function runCommitter(name: string): Promise<string[]> {
  const script = fileURLToPath(new URL('committer.js', import.meta.url));
  const { stdout } = await promisify(execFile)(process.execPath, [script, place.prefix, name, String(COMMITS_EACH)]);
  return stdout.trim().split('\n');
}

/** Not every server has the conditional writes that a lock is made of. */
async function hasLocks(): Promise<boolean> {
  try {
    return await new S3Fs(place).withLock('exactfs.lock', () => true);
  } catch (error) {
    if (!(error instanceof ExactFsError && error.code === 'EXACTFS_UNSUPPORTED')) throw error;
    console.log(`This server takes no commits from several hosts: ${error.message}.`);
    return false;
  }
}

async function main({ path: folder }: { path: string }): Promise<void> {
  const history = makePackedRepository(join(folder, 'original.git'));
  await upload(join(folder, 'original.git'), new S3Fs(place));
  console.log(`Uploaded a packed repository of ${history.length} commits.`);

  const uncached = await readLog(place, { ttl: 0 });
  const cached = await readLog(place);
  assert.deepEqual([uncached.ids, cached.ids], [history, history]);
  console.log(
    `The log equals git rev-list: ${uncached.requests} requests without the cache, ${cached.requests} with it.`,
  );

  const hosts = (await hasLocks()) ? HOSTS : [];
  const commits = (await Promise.all(hosts.map(runCommitter))).flat();
  if (hosts.length > 0) console.log(`${hosts.length} processes made ${commits.length} commits at once.`);

  const copy = join(folder, 'downloaded.git');
  await download(new S3Fs({ ...place, cache: new ListingCache() }), copy);
  realGit(copy, ['fsck', '--full', '--strict']);
  const log = realGit(copy, ['rev-list', 'main']).split('\n');
  assert.deepEqual(log.toSorted(), [...commits, ...history].sort());
  console.log(`git fsck passes, and main has all ${log.length} commits.`);
}

await withDir(main, { unsafeCleanup: true });
place.client.destroy();
