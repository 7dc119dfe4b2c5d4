// A folder as JSON. Git would lose its modes, times, hard links and empty folders, and tools would take its files for ours.
import { isUtf8 } from 'node:buffer';
import fs from 'node:fs';
import { join } from 'node:path';

const namesIn = (root, folder = '') =>
  fs
    .readdirSync(join(root, folder), { withFileTypes: true })
    .flatMap((entry) => [folder + entry.name, ...(entry.isDirectory() ? namesIn(root, `${folder + entry.name}/`) : [])])
    .sort();

/** `{ path: entry }` of all that is in `root`. A file's content is padded with zeros to its `size`. */
export function freeze(root) {
  const firstNames = new Map();
  const entryOf = (name) => {
    const stats = fs.lstatSync(join(root, name));
    if (firstNames.has(stats.ino)) return { sameAs: firstNames.get(stats.ino) };
    firstNames.set(stats.ino, name);
    if (stats.isSymbolicLink()) return { target: fs.readlinkSync(join(root, name)) };
    const common = { mode: (stats.mode & 0o7777).toString(8), mtime: stats.mtimeMs / 1000 };
    if (stats.isDirectory()) return common;
    const padded = fs.readFileSync(join(root, name));
    const bytes = padded.subarray(0, padded.findLastIndex((byte) => byte !== 0) + 1);
    const content = isUtf8(bytes) ? { text: bytes.toString() } : { base64: bytes.toString('base64') };
    return { ...common, size: stats.size, ...content };
  };
  return Object.fromEntries(namesIn(root).map((name) => [name, entryOf(name)]));
}

/** Makes in `root` what `freeze` described. As after any copy, its inode numbers and ctimes are new. */
export function thaw(entries, root) {
  for (const [name, { sameAs, target, size, text, base64 }] of Object.entries(entries)) {
    const path = join(root, name);
    if (sameAs) fs.linkSync(join(root, sameAs), path);
    else if (target) fs.symlinkSync(target, path);
    else if (size === undefined) fs.mkdirSync(path);
    else fs.writeFileSync(path, Buffer.concat([Buffer.from(text ?? base64, base64 ? 'base64' : 'utf8')], size));
  }
  for (const [name, { mode, mtime }] of Object.entries(entries)) {
    if (!mode) continue;
    fs.chmodSync(join(root, name), mode);
    fs.utimesSync(join(root, name), mtime, mtime);
  }
  return root;
}

/** `{ path: 'mode content' }` of the user's entries in a store: what a rollback must restore. */
export function picture(root) {
  const entries = namesIn(root).filter((name) => !/^\.exactfs(\/|$)/.test(name));
  const describe = (path) => {
    const stats = fs.lstatSync(path);
    if (stats.isSymbolicLink()) return `-> ${fs.readlinkSync(path)}`;
    return `${(stats.mode & 0o7777).toString(8)} ${stats.isFile() ? fs.readFileSync(path) : '(folder)'}`;
  };
  return Object.fromEntries(entries.map((name) => [name, describe(join(root, name))]));
}
