// Copying one file: inside the server where it can do that, else through this process.
import { invalidArgument } from '../../errors/errors.js';
import { Download, WHOLE } from '../bucket/download.js';
import { refusal } from '../bucket/failure.js';
import type { S3Path } from '../bucket/keys.js';
import { FOLDER, find, liveView } from '../listing/view.js';
import { copy, LARGEST_COPY } from './changes.js';
import { grantsOf, keepingProperties } from './properties.js';
import { openFile } from './reads.js';
import { checkWritable, type S3Mount, writeFile } from './writes.js';

/** The bits of `mode`, as in `fs.constants`. The third, `COPYFILE_FICLONE_FORCE`, asks for what S3 cannot do. */
const [COPYFILE_EXCL, COPYFILE_FICLONE] = [1, 2];

/** Gives `false`, and does nothing, if the file is too large for that. */
async function copyInServer(mount: S3Mount, from: S3Path, to: S3Path): Promise<boolean> {
  const source = await find(liveView(mount.bucket), from);
  if (source === FOLDER || to.folderOnly) throw refusal('EISDIR');
  if (from.key === to.key) return true;
  if (source.size > LARGEST_COPY) return false;
  await checkWritable(mount, to);
  await copy(mount.bucket, { ...source, key: from.key }, to.key);
  return true;
}

export async function copyFile(mount: S3Mount, from: S3Path, to: S3Path, path: string, mode: number): Promise<void> {
  if (![0, COPYFILE_EXCL, COPYFILE_FICLONE, COPYFILE_EXCL | COPYFILE_FICLONE].includes(mode)) {
    throw invalidArgument('mode', '0, COPYFILE_EXCL or COPYFILE_FICLONE', mode);
  }
  const { bucket } = mount;
  // Most servers ignore a condition on a copy, so an exclusive one is a download and a write with `'wx'`.
  const exclusive = (mode & COPYFILE_EXCL) !== 0;
  if (!exclusive && (await bucket.inOrder([from.key, to.key], () => copyInServer(mount, from, to)))) return;
  const open = () => openFile(liveView(bucket), from, () => Download.open(bucket, from.key, WHOLE));
  const download = await bucket.inOrder([from.key], open);
  try {
    const details = await keepingProperties(bucket, from.key, download.answer, await grantsOf(bucket, from.key));
    // The source's metadata has its Unix attributes. An upload takes at most 10,000 parts.
    const partSize = Math.max(mount.partSize, Math.ceil((download.answer.ContentLength ?? 0) / 10_000));
    await writeFile({ ...mount, partSize, unixMetadata: false }, { path, target: to, exclusive, details }, download);
  } finally {
    download.close();
  }
}
