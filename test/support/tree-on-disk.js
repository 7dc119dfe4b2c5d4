import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { dirname } from 'node:path';

/**
 * All under `root` but the store's state, as `{ name: 'mode content' }`. Names and content are in latin1, so that every
 * byte counts. With `asGitSees`, folders are left out, and a mode is only `x` or `-`.
 */
export function treeOnDisk(root, { asGitSees = false } = {}, folder = '', tree = {}) {
  const pathOf = (name) => Buffer.concat([Buffer.from(`${root}/`), Buffer.from(name, 'latin1')]);
  for (const last of fs.readdirSync(pathOf(folder), 'latin1')) {
    const name = folder + last;
    if (last === '.exactfs') continue;
    const stats = fs.lstatSync(pathOf(name));
    const mode = asGitSees ? (stats.mode & 0o100 ? 'x' : '-') : (stats.mode & 0o7777).toString(8);
    if (stats.isSymbolicLink()) tree[name] = `-> ${fs.readlinkSync(pathOf(name), 'latin1')}`;
    else if (stats.isFile()) tree[name] = `${mode} ${fs.readFileSync(pathOf(name), 'latin1')}`;
    else {
      if (!asGitSees) tree[`${name}/`] = mode;
      treeOnDisk(root, { asGitSees }, `${name}/`, tree);
    }
  }
  return tree;
}

/** Runs `git apply` in `root`, which is taken to be in no repository. An empty patch does nothing. */
export function gitApply(root, patch, ...flags) {
  const env = { PATH: process.env.PATH, GIT_CONFIG_NOSYSTEM: '1', GIT_CEILING_DIRECTORIES: dirname(root) };
  if (patch) execFileSync('git', ['apply', '--whitespace=nowarn', ...flags], { cwd: root, input: patch, env });
}
