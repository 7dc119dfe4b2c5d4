// Real gits, in a home of their own, to compare `gitignore: true` with.
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { StatIndex } from 'exactfs';
import { afterEach, beforeEach, vi } from 'vitest';
import { decodeName } from '../../lib/io/raw-names.ts';
import { CURRENT_GIT, needs } from '../support/needs.js';
import { scratch } from '../support/scratch.js';

export const GITS = [
  { name: "the system's git", program: 'git', need: 'git' },
  { name: 'a current git', program: CURRENT_GIT, need: 'currentGit', isCurrent: true },
];

export const open = (root, options) => StatIndex.openSync(root, { gitignore: true, ...options });

/** Call it in a `describe`, with one of GITS. */
export function useGit({ program, need }) {
  beforeEach((context) => {
    needs(context, need, 'linux');
    for (const name of Object.keys(process.env)) if (/^(GIT|XDG)_/.test(name)) vi.stubEnv(name, undefined);
    vi.stubEnv('HOME', scratch());
    vi.stubEnv('GIT_CONFIG_SYSTEM', join(process.env.HOME, 'system'));
  });
  afterEach(() => vi.unstubAllEnvs());
  const identity = ['-c', 'user.name=test', '-c', 'user.email=test@example.com'];
  const git = (cwd, ...args) => execFileSync(program, [...identity, ...args], { cwd, env: process.env, stdio: 'pipe' });
  const listed = (root, ...how) =>
    [
      ...new Set(
        decodeName(git(root, 'ls-files', '-z', ...how))
          .split('\0')
          .slice(0, -1),
      ),
    ].sort();
  function repository(files = {}, ...flags) {
    const root = scratch(files);
    git(root, 'init', '--quiet', '--initial-branch=work/one', ...flags);
    return root;
  }
  return { git, listed, repository };
}
