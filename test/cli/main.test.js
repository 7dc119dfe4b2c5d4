import fs from 'node:fs';
import { join } from 'node:path';
import { acquireLock, FileStore } from 'exactfs';
import { expect, test } from 'vitest';
import { needs } from '../support/needs.js';
import { cli, projectRoot } from '../support/processes.js';
import { scratch } from '../support/scratch.js';
import { json } from './support.js';

test('help lists the commands and flags, and bad usage exits with 2', async () => {
  expect((await cli(['--help'])).stdout).toMatch(/inspect.*recover.*rollback.*unlock.*probe.*Exit codes/s);
  expect((await cli(['rollback', '--help'])).stdout).toContain('--force');
  for (const args of [
    [],
    ['nonsense', '.'],
    ['inspect'],
    ['inspect', '.', '--what'],
    ['recover', '.', '--timeout', 'soon'],
  ]) {
    expect(await cli(args)).toMatchObject({ code: 2, stdout: '', stderr: expect.stringMatching(/^exactfs: /) });
  }
  expect(await cli(['inspect', join(scratch(), 'none')])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('no such folder'),
  });
});

test('--version prints that of the package, and help COMMAND the flags of one command', async () => {
  const { version } = JSON.parse(fs.readFileSync(join(projectRoot, 'package.json')));
  expect(await cli(['--version'])).toMatchObject({ code: 0, stdout: `${version}\n` });
  expect((await cli(['help', 'rollback'])).stdout).toMatch(/^Usage: exactfs rollback DIR.*--force/s);
  expect(await cli(['help', 'rolback'])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('nearest is rollback'),
  });
});

test('a guessed command or flag is answered with the real one', async () => {
  expect((await cli(['undo', '.'])).stderr).toContain('nearest is rollback');
  expect(await cli(['history', '.', '--dry-run'])).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/has no flag '--dry-run'; see exactfs help history/),
  });
});

test("errors name the command's flags, not the library's options, and leave the user's names alone", async () => {
  const root = join(scratch(), '`timeout`');
  await new FileStore(root).transaction((tr) => tr.write('a', 'ours'));
  fs.writeFileSync(join(root, 'a'), 'theirs');
  expect((await cli(['rollback', root])).stderr).toMatch(/ --force/);
  const lock = await acquireLock(join(root, '.exactfs/lock'));
  const { stderr } = await cli(['rollback', root, '--timeout', '0']);
  await lock.release();
  expect(stderr).toMatch(/`timeout`\/\.exactfs.* --timeout/);
});

test('probe reports what works, and leaves nothing', async () => {
  const root = scratch();
  expect(await json('probe', root)).toMatchObject({
    exit: 0,
    hardLinks: true,
    symlinks: true,
    directoryFsync: process.platform !== 'win32',
    promises: { whole: { holds: 'yes' }, fresh: { holds: process.platform === 'linux' ? 'yes' : 'unknown' } },
    granularityMs: expect.any(Number),
  });
  expect(fs.readdirSync(root)).toEqual([]);
});

test('probe finds whole seconds on a filesystem that has them', async (context) => {
  needs(context, 'images');
  const root = join(scratch(), 'mnt');
  const { stdout } = await cli(['probe', root], { mount: ['whole-second ext4', root] });
  expect(stdout).toMatch(/^Timestamp granularity: 1000 ms\nTwo writes can share a timestamp: yes/);
});
