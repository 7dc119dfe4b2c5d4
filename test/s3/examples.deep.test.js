import fs from 'node:fs';
import { expect, test, vi } from 'vitest';
import { obstacleTo } from '../../scripts/s3-server.js';
import { needs } from '../support/needs.js';
import { projectRoot, start } from '../support/processes.js';
import { scratch } from '../support/scratch.js';

const run = (example, options) =>
  start([process.execPath, 'scripts/s3-server.js', `build/examples/${example}/main.js`], options).ended;

test('the git example starts its own server, and leaves nothing behind', async (context) => {
  needs(context, 'ceph', 'git');
  const TMPDIR = scratch();
  const { code, stdout, stderr } = await run('s3-git', { env: { TMPDIR } });
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  const [, uncached, cached] = /(\d+) requests without the cache, (\d+) with it/.exec(stdout);
  expect(cached * 10).toBeLessThanOrEqual(Number(uncached));
  expect(stdout).toContain('4 processes made 20 commits at once.\ngit fsck passes, and main has all 70 commits.');
  expect(fs.readdirSync(TMPDIR)).toEqual([]);
});

test('on a server without conditional writes, the git example reads, and says why it does not commit', async (context) => {
  needs(context, 'git');
  if (obstacleTo('garage')) context.skip('needs garage');
  const { code, stdout, stderr } = await run('s3-git', { env: { EXACTFS_S3_SERVER: 'garage' } });
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  expect(stdout).toMatch(/does not honour conditions.*\ngit fsck passes, and main has all 50 commits/);
});

test('the metrics example prints a scrape', async (context) => {
  needs(context, 'ceph');
  const { code, stdout } = await run('s3-metrics');
  expect(code).toBe(0);
  expect(stdout).toContain('s3_listing_cache_hits_total 99');
});

test('without a server, the example says what to install and the benchmark yields nothing', async (context) => {
  needs(context, 'linux');
  const env = { PATH: scratch(), XDG_CACHE_HOME: scratch() };
  expect(await run('s3-git', { env })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('radosgw'),
  });
  const { code, stdout, stderr } = await start([process.execPath, 'benchmarks/run.js', '--json', 's3'], { env }).ended;
  expect([code, JSON.parse(stdout).rows]).toEqual([0, []]);
  expect(stderr).toContain('The s3 suite is skipped');
});

test('the server ends with the process that started it, even one that is killed', async (context) => {
  needs(context, 'ceph');
  const source = `
    const { startS3Server } = await import(${JSON.stringify(`${projectRoot}scripts/s3-server.js`)});
    console.log((await startS3Server()).endpoint);`;
  const owner = start([process.execPath, '--input-type=module', '-e', source], { env: { TMPDIR: scratch() } });
  const endpoint = await owner.line();
  expect((await fetch(endpoint)).status).toBe(200);
  await owner.kill();
  await vi.waitFor(() => expect(fetch(endpoint)).rejects.toThrow(), { timeout: 60_000 });
});
