import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { needs } from '../support/needs.js';
import { projectRoot, start } from '../support/processes.js';
import { scratch } from '../support/scratch.js';
import { treeOnDisk } from '../support/tree-on-disk.js';

const env = {
  PATH: `${join(projectRoot, 'node_modules/.bin')}:${process.env.PATH}`,
  GIT_CONFIG_GLOBAL: '/dev/null',
  npm_config_update_notifier: 'false',
};

test('a release that fails after its commit and tag leaves no trace, and the next one goes through', async (context) => {
  needs(context, 'git', 'npm');
  const scripts = { format: 'biome format --write index.js', test: 'node index.js' };
  const root = scratch({
    'package.json': `${JSON.stringify({ name: 'p', version: '1.0.0', scripts }, null, 2)}\n`,
    'index.js': 'process.exit(   process.env.BROKEN?1:0 )',
  });
  const git = (...args) => execFileSync('git', args, { cwd: root, encoding: 'utf8', env });
  git('init', '--quiet', '--template=', '--initial-branch=main');
  git('config', 'user.name', 'test');
  git('config', 'user.email', 'test@example.com');
  git('add', '.');
  git('commit', '--quiet', '--message', 'Start');
  const before = treeOnDisk(root);
  const release = (more) =>
    start([process.execPath, 'build/examples/release/main.js', root, '1.1.0'], { env: { ...env, ...more } }).ended;

  const failed = await release({ BROKEN: '1' });
  expect(failed).toMatchObject({ code: 1, stderr: expect.stringContaining('Not released: Command failed: npm test') });
  expect(treeOnDisk(root)).toEqual(before);
  const savedIn = /written is in (.*)/.exec(failed.stderr)[1];
  expect(fs.readdirSync(savedIn, { recursive: true }).join()).toContain('v1.1.0');

  const { code, stdout } = await release();
  expect([code, stdout]).toEqual([0, expect.stringContaining('+process.exit(process.env.BROKEN ? 1 : 0);')]);
  expect(git('log', '--format=%s%d') + git('status', '--porcelain')).toBe(
    'Release 1.1.0 (HEAD -> main, tag: v1.1.0)\nStart\n',
  );
});
