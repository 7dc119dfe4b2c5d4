import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { cachedFile, StatIndex } from 'exactfs';
import { expect, test } from 'vitest';
import { needs } from '../support/needs.js';
import { scratch } from '../support/scratch.js';

test('an option that asks to hold back is refused, and nothing is recorded or written', async () => {
  const root = scratch({ a: '1' });
  const index = await StatIndex.open(root);
  const version = await index.inspect('a');
  for (const refused of [
    () => StatIndex.open(root, { readOnly: true }),
    () => index.record({ dryRun: true }),
    () => index.record('a', { dryRun: true }),
    () => index.accept(version, { ifMatch: 'x' }),
    () => index.save({ dryRun: true }),
    () => index.save({ overwrite: false }),
    async () => cachedFile(join(root, 'a'), () => 1, { ifModifiedSince: 1 }),
  ]) {
    await expect(refused()).rejects.toMatchObject({ code: 'EXACTFS_INVALID_ARGUMENT' });
  }
  expect([index.paths(), fs.readdirSync(root)]).toEqual([[], ['a']]);
  await index.record();
  await expect(index.forget('a', { dryRun: true })).rejects.toThrow(/dryRun/);
  await expect(index.forgetIgnored({ dryRun: true })).rejects.toThrow(/dryRun/);
  expect(index.paths()).toEqual(['a']);
});

test("the index stays out of git status, and no file that holds the user's rules is edited", async (context) => {
  needs(context, 'git');
  const env = { PATH: process.env.PATH, GIT_CONFIG_NOSYSTEM: '1' };
  async function saved(files) {
    const top = scratch({ 'site/a': '1', ...files });
    execFileSync('git', ['init', '-q'], { cwd: top, env });
    const exclude = () => fs.readFileSync(join(top, '.git/info/exclude'), 'utf8');
    const before = exclude();
    await (await StatIndex.open(join(top, 'site'))).save();
    const status = String(execFileSync('git', ['status', '--porcelain', '-uall'], { cwd: top, env }));
    return { isShown: status.includes('exactfs'), isEdited: exclude() !== before };
  }
  expect(await saved({})).toEqual({ isShown: false, isEdited: true });
  expect(await saved({ '.gitignore': '.exactfs-*\n' })).toEqual({ isShown: false, isEdited: false });
  expect(await saved({ '.git/info/exclude': 'mine\n' })).toEqual({ isShown: true, isEdited: false });
});
