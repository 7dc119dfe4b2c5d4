// Releases an npm package: a new version, formatted files, a commit and a tag, and then its tests. If any step fails,
// the working files and the git repository are as they were.
import { execFileSync } from 'node:child_process';
import { FileStore, type Transaction } from 'exactfs';

const [root, version = '', flag] = process.argv.slice(2);

function run(program: string, ...args: string[]): void {
  execFileSync(program, args, { cwd: root, stdio: ['inherit', process.stderr, 'inherit'] });
}

async function release(tr: Transaction): Promise<string> {
  const manifest = JSON.parse((await tr.read('package.json', 'utf8')) ?? 'null');
  if (!manifest) throw new Error(`there is no package.json in ${root}`);
  await tr.write('package.json', `${JSON.stringify({ ...manifest, version }, null, 2)}\n`);
  await tr.external('.', () => run('npm', 'run', '--silent', 'format'), { gitignore: true });
  const patch = await tr.diff();
  // `.git` is protected only where the scope names it.
  const commitAndTest = (): void => {
    run('git', 'commit', '--quiet', '--all', '--message', `Release ${version}`);
    run('git', 'tag', `v${version}`);
    run('npm', 'test', '--silent');
  };
  await tr.external(['.', '.git'], commitAndTest, { gitignore: true });
  return patch;
}

if (!root || !/^\d+\.\d+\.\d+$/.test(version) || ![undefined, '--dry-run'].includes(flag)) {
  console.error('Usage: release ROOT VERSION [--dry-run]');
  process.exitCode = 2;
} else {
  try {
    const options = { name: `release ${version}`, dryRun: flag !== undefined };
    process.stdout.write(await new FileStore(root).transaction(release, options));
  } catch (error) {
    const { message, savedIn } = error as Error & { savedIn?: string };
    console.error(`Not released: ${message}${savedIn ? `\nWhat had been written is in ${savedIn}` : ''}`);
    process.exitCode = 1;
  }
}
