// A filesystem in memory for the model of the locks. It gives each new file the lowest free inode number, as ext4 does.
import { dirname } from 'node:path';
import { osFailure } from '../../support/seam.js';

/** What each kind of disk does differently. */
export const DISKS = {
  ext4: { type: 0xef53 },
  exFAT: { type: 0x65735546, noLinks: true },
  sshfs: { type: 0x65735546, linksLookApart: true },
  // Only the lost answers of NFS. Its own type would have the library deal with them before the protocol does.
  NFS: { type: 0x65735546, linkReportsFailure: true },
};

export class Disk {
  entries = new Map([['/', { kind: 'folder', ino: 1, time: 0 }]]);
  #open = new Map();
  #nextFd = 3;
  #nextLook = 1000;

  constructor(traits, now) {
    this.traits = traits;
    this.now = now;
  }

  #get(path, call) {
    if (!this.entries.has(path)) throw osFailure('ENOENT', call);
    return this.entries.get(path);
  }

  #add(path, node, call) {
    this.#get(dirname(path), call);
    if (this.entries.has(path)) throw osFailure('EEXIST', call);
    this.entries.set(path, node);
    return node;
  }

  #make(path, kind, text, call) {
    const used = new Set([...this.entries.values(), ...this.#open.values()].map(({ ino }) => ino));
    let ino = 2;
    while (used.has(ino)) ino++;
    // A clock tick of 4 ms, so that times do not tell two locks apart either.
    return this.#add(path, { kind, text, ino, time: 4 * Math.floor(this.now() / 4) }, call);
  }

  #describe(node) {
    const links = [...this.entries.values()].filter((other) => other === node).length;
    return {
      ino: BigInt(node.ino),
      nlink: BigInt(this.traits.linksLookApart ? 1 : links),
      dev: BigInt(this.traits.type & 0xff),
      size: BigInt(node.text?.length ?? 0),
      mode: 0o644n,
      mtimeMs: BigInt(node.time),
      birthtimeMs: 0n,
      isFile: () => node.kind === 'file',
      isDirectory: () => node.kind === 'folder',
      isSymbolicLink: () => node.kind === 'symlink',
    };
  }

  lstatExact(path) {
    const node = this.entries.get(path);
    return node && { ...this.#describe(node), ...(node.looks?.[path] && { ino: node.looks[path] }) };
  }
  statExact(path) {
    return this.lstatExact(path);
  }
  lstat(path) {
    const stats = this.lstatExact(path);
    return stats && { ...stats, mode: 0o755, size: Number(stats.size), nlink: Number(stats.nlink) };
  }
  stat(path) {
    return this.lstat(path);
  }
  fstatExact(fd) {
    return this.#describe(this.#open.get(fd));
  }
  statfs() {
    return { type: this.traits.type };
  }
  realpath(path) {
    return path;
  }
  open(path, how) {
    const node = how === 'wx' ? this.#make(path, 'file', '', 'open') : this.#get(path, 'open');
    if (node.kind === 'symlink') throw osFailure('ENOENT', 'open');
    this.#open.set(this.#nextFd, node);
    return this.#nextFd++;
  }
  close(fd) {
    this.#open.delete(fd);
  }
  read(fd, into) {
    return into.write(this.#open.get(fd).text);
  }
  write(fd, bytes) {
    this.#open.get(fd).text += bytes;
    return bytes.length;
  }
  symlink(text, path) {
    this.#make(path, 'symlink', text, 'symlink');
  }
  readlink(path) {
    if (this.#get(path, 'readlink').kind !== 'symlink') throw osFailure('EINVAL', 'readlink');
    return this.entries.get(path).text;
  }
  link(from, to) {
    if (this.traits.noLinks) throw osFailure('EPERM', 'link');
    const node = this.#add(to, this.#get(from, 'link'), 'link');
    if (this.traits.linksLookApart) node.looks = { [to]: BigInt(this.#nextLook++ % 2) + 1000n };
    if (this.traits.linkReportsFailure) throw osFailure('EEXIST', 'link');
  }
  rename(from, to) {
    const node = this.#get(from, 'rename');
    this.entries.delete(from);
    this.entries.set(to, node);
  }
  unlink(path) {
    this.#get(path, 'unlink');
    this.entries.delete(path);
  }
  mkdir(path) {
    this.#make(path, 'folder', undefined, 'mkdir');
  }
  readdir(path) {
    this.#get(path, 'readdir');
    const inside = [...this.entries.keys()].filter((each) => each !== path && dirname(each) === path);
    return inside.map((each) => each.slice(each.lastIndexOf('/') + 1));
  }
  rmdir(path) {
    if (this.readdir(path).length > 0) throw osFailure('ENOTEMPTY', 'rmdir');
    this.entries.delete(path);
  }
}
