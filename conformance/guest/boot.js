// Runs a command in an emulated Linux machine, whose kernel has the NFS and SMB code that the host's may lack.
// The guest has no network device. It sees the host's files, and can change only those in one folder.
import fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { attempt, run } from '../runner/commands.js';
import { cached } from '../runner/install.js';

export const guestFile = (name) => fileURLToPath(new URL(name, import.meta.url));

export const GUEST_NEEDS = ['linux-x64', 'root', 'qemu-system-x86_64', 'apt-get', 'busybox', 'cpio', 'modprobe'];

/** Gives a folder with Debian's kernel, its modules and a first root filesystem. Nothing is installed. */
async function fetchKernel() {
  const [name] = /(?<=Depends: )linux-image\S+/.exec(await run(['apt-cache', 'depends', 'linux-image-amd64']));
  const scripts = ['unpack-kernel.sh', 'init.sh'].map((script) => fs.readFileSync(guestFile(script)));
  return cached('kernel', [name, ...scripts].join(), (draft) =>
    run(['bash', guestFile('unpack-kernel.sh'), name], { cwd: draft }),
  );
}

const quoted = (word) => `'${word.replaceAll("'", "'\\''")}'`;
/** In an option of QEMU's, a comma is written twice. */
const escaped = (path) => path.replaceAll(',', ',,');

/** `command` runs as root, and must succeed within `timeout` milliseconds. It finds `shared` at /shared. */
export async function runInGuest(command, shared, timeout) {
  const kernel = await fetchKernel();
  const [disk, log] = ['disk', 'console'].map((name) => join(shared, name));
  const settings = `export PATH=${quoted(process.env.PATH)}; kernel=${quoted(kernel)}`;
  fs.writeFileSync(join(shared, 'start'), `${settings}; set -- ${command.map(quoted).join(' ')}\n`);
  fs.copyFileSync(guestFile('start.sh'), join(shared, 'start.sh'));
  await run(['mkfs.ext4', '-q', disk, '1G']);
  const { output } = await attempt(
    [
      ...['qemu-system-x86_64', '-nodefaults', '-nic', 'none', '-display', 'none', '-no-reboot'],
      ...['-accel', 'tcg', '-cpu', 'Nehalem', '-m', '2G'],
      ...['-kernel', join(kernel, 'vmlinuz'), '-initrd', join(kernel, 'initrd')],
      // With `norandmaps`, code that QEMU has translated for one process serves the next.
      ...['-append', 'console=ttyS0 quiet panic=-1 mitigations=off norandmaps no_timer_check cryptomgr.notests'],
      ...['-virtfs', 'local,mount_tag=host,path=/,readonly=on,security_model=none,multidevs=remap'],
      ...['-virtfs', `local,mount_tag=shared,path=${escaped(shared)},security_model=none`],
      ...['-drive', `file=${escaped(disk)},if=virtio,format=raw,cache=unsafe`, '-serial', `file:${log}`],
    ],
    { timeout, killSignal: 'SIGKILL' },
  );
  if (fs.existsSync(join(shared, 'succeeded'))) return;
  const lastWords = fs.existsSync(log) ? fs.readFileSync(log, 'utf8').split('\n').slice(-25).join('\n') : '';
  throw new Error(`The guest failed, or ran out of time.\n${output}${lastWords}`);
}
