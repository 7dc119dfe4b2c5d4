// The fewest system calls that give our guarantees. They keep no mode or owner, follow no link and handle no failure.
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';

const [open, write, fsync, close, rename] = ['open', 'write', 'fsync', 'close', 'rename'].map((name) =>
  promisify(fs[name]),
);

/** Makes a file of `bytes`, or without them opens a folder. */
async function put(path, bytes, mustSync = true) {
  const fd = await open(path, bytes ? 'wx' : 'r');
  if (bytes) await write(fd, bytes);
  if (mustSync) await fsync(fd);
  await close(fd);
}

/** `level` is as our option `fsync`. */
export async function bareWrite(path, bytes, level = true) {
  await put(`${path}.tmp`, bytes, level !== false);
  await rename(`${path}.tmp`, path);
  if (level === true) await put(dirname(path));
}

export function bareWriteSync(path, bytes, level) {
  const fd = fs.openSync(`${path}.tmp`, 'wx');
  fs.writeSync(fd, bytes);
  if (level) fs.fsyncSync(fd);
  fs.closeSync(fd);
  fs.renameSync(`${path}.tmp`, path);
  if (level !== true) return;
  const folder = fs.openSync(dirname(path), 'r');
  fs.fsyncSync(folder);
  fs.closeSync(folder);
}

export async function bareUpdate(path, change) {
  await fs.promises.symlink('holder', `${path}.lock`);
  await bareWrite(path, change(await fs.promises.readFile(path)));
  await fs.promises.unlink(`${path}.lock`);
}

/** A plain undo journal, in three barriers. It checks nothing and tells no reader. */
export async function bareCommit(root, names, bytes) {
  const { link, symlink, unlink } = fs.promises;
  const each = (work) => Promise.all(names.map((name) => work(join(root, name))));
  await symlink('holder', join(root, 'lock'));
  await each((path) => link(path, `${path}.old`));
  await Promise.all([each((path) => put(`${path}.new`, bytes)), put(join(root, 'journal'), names.join()), put(root)]);
  await each((path) => rename(`${path}.new`, path));
  await put(root);
  await rename(join(root, 'journal'), join(root, 'undo'));
  await put(root);
  await each((path) => unlink(`${path}.old`));
  await unlink(join(root, 'lock'));
}
