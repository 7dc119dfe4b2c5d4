// The rows of the table: places, in which every case runs, and jobs, which have cases of their own.
import { join } from 'node:path';
import { GUEST_NEEDS, guestFile } from '../guest/boot.js';
import { isInstalled, isolated, run } from './commands.js';
import { cached, installNode, installTools } from './install.js';

const node = (name, title, version) => ({
  name,
  title,
  kind: 'runtime',
  needs: ['linux-x64', 'micromamba'],
  prepare: async () => ({ command: [await installNode(version)] }),
});

const runtime = (name, title, path, ...args) => ({
  name,
  title,
  kind: 'runtime',
  needs: ['linux-x64'],
  prepare: async () => ({ command: [join(await installTools('runtimes'), path), ...args] }),
});

/**
 * `mount` is a shell script that mounts the place on ./work. `can` is what the place is there to show: a mount that
 * turns out otherwise fails.
 */
const filesystem = (name, title, needs, mount, can) => ({
  name,
  title,
  kind: 'filesystem',
  needs: ['root', ...needs],
  prepare: () => ({ mount, can }),
});

const image = (name, title, mkfs, can) =>
  filesystem(
    name,
    title,
    ['/dev/loop-control', mkfs.split(' ')[0]],
    `truncate -s 512M image; ${mkfs} image; mount -o loop image work`,
    can,
  );

/** It runs in a guest machine, where a second client can be had. `secondHost` is the command to run a process on that. */
const network = (name, title, needs, can) => ({
  name,
  title,
  kind: 'network',
  needs: [...GUEST_NEEDS, 'mkfs.ext4', ...needs],
  prepare: (folder) => ({
    inGuest: true,
    env: { SERVE: guestFile('serve.sh') },
    mount: `sh "$SERVE" ${name}`,
    secondHost: ['unshare', '--mount', '--uts', 'sh', guestFile('second-host.sh'), folder],
    can,
  }),
});

const NFS_NEEDS = ['rpc.nfsd', 'rpcbind', 'mount.nfs'];

const WINE = { WINEDEBUG: '-all', WINEDLLOVERRIDES: 'mscoree,mshtml=' };

/** Each run lays an overlay on one cached Wine prefix, and so gets a Wine server of its own. */
async function prepareWine(scratch) {
  const env = { ...WINE, TMPDIR: scratch };
  const prefix = await cached('wine', await run(['wine', '--version'], { env: { ...process.env, ...env } }), (draft) =>
    run(isolated(['sh', '-ec', 'wineboot -i; wine winecfg -v win10; wineserver -w; rm -f "$WINEPREFIX/wineserver"']), {
      env: { ...process.env, ...env, WINEPREFIX: draft },
    }),
  );
  return {
    command: ['wine', await installNode('20.20.0', 'win-64')],
    env: { ...env, WINEPREFIX: join(scratch, 'prefix'), LOWER: prefix, LC_ALL: 'C.UTF-8' },
    mount: `mkdir prefix upper spare; mount -t overlay -o "lowerdir=$LOWER,upperdir=upper,workdir=spare" none prefix
      wineserver -p`,
    drive: 'Z:',
    can: { foldCase: true },
  };
}

const SFTP_SERVER = '/usr/lib/openssh/sftp-server';

/** The Node that runs the suite, in the system's temp folder. It is run where it is named, as on Windows and macOS. */
export const LOCAL = {
  name: 'local',
  title: `This Node, on ${process.platform}`,
  kind: 'runtime',
  needs: [],
  prepare: () => ({}),
};

export const PLACES = [
  node('node20', 'Node 20.19', '20.19.3'),
  node('node22', 'Node 22', '22.22.3'),
  node('node24', 'Node 24', '24.16.0'),
  node('node26', 'Node 26', '26.10.0'),
  {
    name: 'wine',
    title: "Node's Windows build under Wine",
    kind: 'runtime',
    needs: ['linux-x64', 'root', 'micromamba', 'wine', 'wineserver'],
    prepare: prepareWine,
  },
  runtime('bun', 'Bun', '@oven/bun-linux-x64/bin/bun', '--no-install'),
  runtime(
    'deno',
    'Deno with only `--allow-read --allow-write`',
    '@deno/linux-x64-glibc/deno',
    ...['run', '--no-prompt', '--no-lock', '--allow-read', '--allow-write'],
  ),

  image('ext4', 'ext4', 'mkfs.ext4 -q -F', { fineTimes: true }),
  image('ext4-seconds', 'ext4 with whole-second times', 'mkfs.ext4 -q -F -I 128', { fineTimes: false }),
  image('xfs', 'xfs', 'mkfs.xfs -q'),
  image('btrfs', 'btrfs', 'mkfs.btrfs -q'),
  filesystem(
    'overlay',
    'overlay',
    [],
    'mkdir lower upper spare; mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=spare none work',
  ),
  filesystem(
    'exfat',
    'exFAT',
    ['/dev/loop-control', '/dev/fuse', 'mkfs.exfat', 'mount.exfat-fuse'],
    // Detaching a loop device that is in use makes the kernel free it with its last user.
    `truncate -s 512M image; mkfs.exfat -c 4K image; device=$(losetup -f --show image)
      trap 'losetup -d "$device"' EXIT; mount.exfat-fuse "$device" work`,
    { foldCase: true, symlinks: false, hardLinks: false, modes: false },
  ),
  filesystem(
    'sshfs',
    'sshfs',
    ['/dev/fuse', 'sshfs', SFTP_SERVER],
    `mkdir served; mkfifo pipe
      (${SFTP_SERVER} <pipe | sshfs -f -o passive,allow_other ":$PWD/served" work >pipe) >sshfs.log 2>&1 &
      for try in $(seq 600); do mountpoint -q work && exit; sleep 0.05; done; cat sshfs.log; exit 1`,
    { fineTimes: false },
  ),

  network('nfs4', 'NFSv4', NFS_NEEDS, { hardLinks: true }),
  network('nfs3', 'NFSv3', NFS_NEEDS, { hardLinks: true }),
  network('smb', 'SMB 3, served by Samba', ['smbd', 'mount.cifs'], { foldCase: true, symlinks: false, modes: false }),
];

/** Every Node that can be had here, by its name in the table. */
async function nodes() {
  if (`${process.platform}-${process.arch}` !== 'linux-x64' || !isInstalled('micromamba'))
    return { local: process.execPath };
  const places = PLACES.filter(({ name }) => name.startsWith('node'));
  return Object.fromEntries(await Promise.all(places.map(async (one) => [one.name, (await one.prepare()).command[0]])));
}

const job = (kind, name, title) => ({
  name,
  title,
  kind,
  needs: [],
  prepare: async () => ({ files: [`jobs/${name}.js`], tools: await installTools('jobs'), nodes: await nodes() }),
});

export const JOBS = [
  job('test runner', 'jest', 'Jest with its default settings'),
  job('test runner', 'jsdom', 'Jest with jsdom'),
  job('test runner', 'memfs', 'Jest with `fs` mocked by memfs'),
  job('test runner', 'fake-timers', 'Jest with fake timers'),
  job('test runner', 'vitest', 'vitest, also with memfs and with fake timers'),
  job('build', 'typescript', 'TypeScript 5.4 as CommonJS with `module: node16`'),
  job('build', 'esbuild', 'an esbuild bundle in each format'),
  job('build', 'snapshot', 'a Node start-up snapshot'),
  job('loading', 'copies', '`import` beside `require`, and two copies in one process'),
  job('loading', 'permissions', "Node's permission model"),
];
