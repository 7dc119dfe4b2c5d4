// The released versions, built from this repository's history, for tests of what they stored and of running beside them.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { RELEASES } from '../../scripts/released-api.js';

export { RELEASES };

// They need ignore, jsonc-parser, lru-cache, proper-lockfile with its types, and signal-exit, which must stay installed.
const project = fileURLToPath(new URL('../..', import.meta.url));

function build(commit, folder) {
  fs.mkdirSync(join(project, 'build'), { recursive: true });
  const draft = fs.mkdtempSync(`${folder}-`);
  const wanted = ['lib', 'scripts', 'package.json', 'tsconfig.json'];
  const input = execFileSync('git', ['archive', commit, ...wanted], { cwd: project, maxBuffer: 2 ** 26 });
  execFileSync('tar', ['-x'], { cwd: draft, input });
  fs.symlinkSync(join(project, 'node_modules'), join(draft, 'node_modules'), 'junction');
  execFileSync(process.execPath, ['scripts/build.js'], { cwd: draft, stdio: 'inherit' });
  fs.unlinkSync(join(draft, 'node_modules'));
  // Tests run it as other users too.
  fs.chmodSync(draft, 0o755);
  try {
    fs.renameSync(draft, folder);
  } catch (error) {
    // Another test has built it meanwhile.
    if (error.code !== 'ENOTEMPTY') throw error;
    fs.rmSync(draft, { recursive: true });
  }
}

/**
 * Builds one of `RELEASES` on first use; by default the oldest. `url` and `s3Url` are for `import()`, in a child process
 * too; `cli` is its command.
 */
export function released(commit = RELEASES[0]) {
  const folder = join(project, 'build', `release-${commit}`);
  if (!fs.existsSync(folder)) build(commit, folder);
  const { exports, bin } = JSON.parse(fs.readFileSync(join(folder, 'package.json'), 'utf8'));
  const url = (entry) => pathToFileURL(join(folder, (exports[entry].import ?? exports[entry]).default)).href;
  return { folder, url: url('.'), s3Url: url('./s3'), cli: join(folder, bin.exactfs) };
}
