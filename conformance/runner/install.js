// Installs the package under test, and the tools that run it.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { npm, run } from './commands.js';

export const suite = fileURLToPath(new URL('..', import.meta.url));
const project = join(suite, '..');

/** Programs are run from the cache, so it must be this user's own. */
function cacheFolder() {
  const uid = process.getuid?.() ?? 0;
  const folder = process.env.EXACTFS_TOOLS ?? join(tmpdir(), `exactfs-tools-${uid}`);
  fs.mkdirSync(folder, { recursive: true, mode: 0o755 });
  if (fs.lstatSync(folder).uid !== uid)
    throw new Error(`${folder} is another user's. Set EXACTFS_TOOLS to a folder of yours.`);
  return folder;
}

const pending = new Map();

/** A folder that `fill` makes once for each `key`. It appears whole, so runs that are side by side can share it. */
export function cached(name, key, fill) {
  const folder = join(cacheFolder(), `${name}-${createHash('sha256').update(key).digest('hex').slice(0, 12)}`);
  async function make() {
    const draft = fs.mkdtempSync(`${folder}-draft`);
    try {
      fs.chmodSync(draft, 0o755);
      await fill(draft);
      fs.renameSync(draft, folder);
    } catch (error) {
      if (!fs.existsSync(folder)) throw error;
    } finally {
      fs.rmSync(draft, { recursive: true, force: true });
    }
    return folder;
  }
  if (!pending.has(folder)) pending.set(folder, fs.existsSync(folder) ? Promise.resolve(folder) : make());
  return pending.get(folder);
}

/** Gives the `node_modules` of conformance/tools/NAME. */
export async function installTools(name) {
  const source = join(suite, 'tools', name);
  const folder = await cached(name, fs.readFileSync(join(source, 'package-lock.json')), (draft) => {
    fs.cpSync(source, draft, { recursive: true });
    return npm(draft, 'ci', '--ignore-scripts', '--no-bin-links');
  });
  return join(folder, 'node_modules');
}

/** Gives the program of conda-forge's build of Node, for `linux-64` or `win-64`. */
export async function installNode(version, platform = 'linux-64') {
  const isWindows = platform === 'win-64';
  const folder = await cached('node', `${version} ${platform}`, (draft) =>
    run([
      ...['micromamba', 'create', '--yes', '--quiet', '--override-channels', '--channel', 'conda-forge'],
      ...[
        '--platform',
        platform,
        ...(isWindows ? ['--no-deps'] : []),
        '--prefix',
        join(draft, 'node'),
        `nodejs=${version}`,
      ],
    ]),
  );
  return join(folder, 'node', isWindows ? 'node.exe' : 'bin/node');
}

/** Installs the tarball `packed`, or one of this project, in a new project, as a user would. The cases go beside it. */
export async function installPackage(scratch, packed) {
  const user = join(scratch, 'user');
  fs.mkdirSync(user);
  if (packed) fs.copyFileSync(packed, join(user, 'exactfs.tgz'));
  else await npm(project, 'pack', '--pack-destination', user);
  const [tarball] = fs.readdirSync(user);
  const { packages } = JSON.parse(fs.readFileSync(join(project, 'package-lock.json')));
  const peers = ['@napi-rs/xattr', 'yaml', 'toml-eslint-parser'];
  const manifest = {
    type: 'module',
    dependencies: { exactfs: `file:${tarball}` },
    optionalDependencies: Object.fromEntries(peers.map((name) => [name, packages[`node_modules/${name}`].version])),
  };
  fs.writeFileSync(join(user, 'package.json'), JSON.stringify(manifest));
  await npm(user, 'install', '--prefer-offline', '--ignore-scripts');
  for (const folder of ['cases', 'harness', 'jobs'])
    fs.cpSync(join(suite, folder), join(user, folder), { recursive: true });
  return user;
}
