// Making, removing and renaming. What these destroy is decided on live answers, never on cached ones.
import { ExactFsError, markCommitted, quote } from '../../errors/errors.js';
import { mapTasks } from '../../tasks/concurrent.js';
import { runAsync, settle } from '../../tasks/task.js';
import type { ListedObject } from '../bucket/answers.js';
import type { Bucket } from '../bucket/bucket.js';
import { Failure, isFailure, refusal, unless } from '../bucket/failure.js';
import { checkLength, isProbe, KEEPER, keyOf, parentOf, prefixOf, type S3Path } from '../bucket/keys.js';
import { FOLDER, find, liveView, lookUp, missingFolders } from '../listing/view.js';
import { grantsOf } from './properties.js';
import { checkWritable, type S3Mount } from './writes.js';

/** What one CopyObject can take. */
export const LARGEST_COPY: number = 5 * 1024 ** 3;
const MOST_RENAMED = 50_000;

async function each<T>(items: readonly T[], work: (item: T) => Promise<void>): Promise<void> {
  await runAsync(mapTasks(items, (item) => settle(work(item))));
}

/** Makes the folder `prefix` last while it is empty. */
async function mark(bucket: Bucket, prefix: string): Promise<void> {
  await bucket.put(bucket.server === 'rclone' ? prefix + KEEPER : prefix, new Uint8Array());
}

/** Gives the key of the first folder that it made, if any. */
export async function mkdir(bucket: Bucket, target: S3Path, recursive: boolean): Promise<string | undefined> {
  const view = liveView(bucket);
  checkLength(prefixOf(target.key));
  const found = await lookUp(view, target);
  if (found === FOLDER && recursive) return undefined;
  if (found) throw refusal('EEXIST');
  const missing = await missingFolders(view, target);
  if (missing.length > 0 && !recursive) throw refusal('ENOENT');
  // Each gets a marker of its own, so that it outlives its children.
  const markers = [...missing.reverse(), prefixOf(target.key)];
  for (const marker of markers) await mark(bucket, marker);
  return keyOf(markers[0] as string);
}

export async function unlink(bucket: Bucket, target: S3Path): Promise<void> {
  const found = await find(liveView(bucket), target);
  if (found === FOLDER) throw refusal('EISDIR');
  await bucket.delete(target.key, found);
}

/** Fails unless the folder holds at most a marker and probes, which it gives. A marker with content is somebody's data. */
async function checkEmpty(bucket: Bucket, prefix: string): Promise<ListedObject[]> {
  const found: ListedObject[] = [];
  const isNoData = ({ key, size }: ListedObject) =>
    key === prefix || key === prefix + KEEPER ? size === 0 : isProbe(key) && parentOf(key) === prefix;
  for await (const { objects } of bucket.pages(prefix, { deep: true, size: 2 })) {
    if (!objects.every(isNoData)) throw refusal('ENOTEMPTY');
    found.push(...objects);
  }
  if (bucket.hasRealFolders && (await liveView(bucket).list(prefix)).folders.size > 0) throw refusal('ENOTEMPTY');
  return found;
}

function deleteAll(bucket: Bucket, objects: readonly ListedObject[]): Promise<void> {
  return each(objects, (object) => bucket.delete(object.key, object));
}

/** Real folders outlast their files. This removes `prefix` and those under it, but none that holds a file by now. */
async function removeRealFolders(bucket: Bucket, prefix: string): Promise<void> {
  if (!bucket.hasRealFolders) return;
  const { files, folders, isMissing } = await liveView(bucket).list(prefix);
  for (const name of folders) await removeRealFolders(bucket, `${prefix}${name}/`);
  // These servers would delete a file of the folder's name, so a folder that is not there is left alone.
  if (!isMissing && files.size === 0) await bucket.delete(prefix);
}

/** As in POSIX. Otherwise removing `a/${name}` with a name of `..` or `.` would take far more than one child of `a`. */
function checkRemovable(target: S3Path): void {
  if (target.isRoot) throw refusal('EBUSY');
  if (target.endsInDots) throw new Failure('EINVAL', "a path that ends in '.' or '..' cannot be moved or removed");
}

export async function rmdir(bucket: Bucket, target: S3Path): Promise<void> {
  checkRemovable(target);
  if ((await find(liveView(bucket), target)) !== FOLDER) throw refusal('ENOTDIR');
  await deleteAll(bucket, await checkEmpty(bucket, prefixOf(target.key)));
  await removeRealFolders(bucket, prefixOf(target.key));
}

/** A proxy on the way may resolve `..` in a URL, and so turn the request against a key outside the folder. */
function checkAddressable({ key }: ListedObject): void {
  if (/\/\.\.?(\/|$)/.test(key)) throw new Failure('EINVAL', `the key ${quote(key)} has a '.' or '..' component`);
}

export async function rm(bucket: Bucket, target: S3Path, recursive: boolean, force: boolean): Promise<void> {
  checkRemovable(target);
  const finding = find(liveView(bucket), target);
  const found = await (force ? unless('ENOENT', finding) : finding);
  if (!found) return;
  if (found !== FOLDER) return bucket.delete(target.key, found);
  if (!recursive) throw refusal('ERR_FS_EISDIR');
  for await (const { objects } of bucket.pages(prefixOf(target.key), { deep: true })) {
    objects.forEach(checkAddressable);
    await deleteAll(bucket, objects);
  }
  await removeRealFolders(bucket, prefixOf(target.key));
}

async function contentsToMove(bucket: Bucket, from: S3Path, to: S3Path): Promise<ListedObject[]> {
  const view = liveView(bucket);
  if (to.key.startsWith(prefixOf(from.key))) throw refusal('EINVAL');
  const replaced = await lookUp(view, to);
  if (!replaced) await missingFolders(view, to);
  else if (replaced === FOLDER) await checkEmpty(bucket, prefixOf(to.key));
  else throw refusal('ENOTDIR');
  const objects = await bucket.first(prefixOf(from.key), MOST_RENAMED + 1);
  if (objects.length > MOST_RENAMED) {
    const message = `${quote(from.key)} holds more than 50,000 objects, too many for one rename; move it in parts`;
    throw new ExactFsError('EXACTFS_LIMIT', message);
  }
  objects.forEach(checkAddressable);
  return objects;
}

/** Copies one object inside the server, with its properties. */
export async function copy(bucket: Bucket, from: ListedObject, to: string): Promise<void> {
  if (to.endsWith('/') && bucket.hasRealFolders) return mark(bucket, to);
  const grants = await grantsOf(bucket, from.key);
  await bucket.copy(from, to, grants).catch((error) => {
    // Setting an access list takes a right of its own, and a bucket may forbid new public ones. The copy is then private.
    if (!isFailure(error, 'EACCES') || Object.keys(grants).length === 0) throw error;
    return bucket.copy(from, to);
  });
}

export async function rename(mount: S3Mount, from: S3Path, to: S3Path): Promise<void> {
  const { bucket } = mount;
  checkRemovable(from);
  checkRemovable(to);
  const source = await find(liveView(bucket), from);
  if (source !== FOLDER && to.folderOnly) throw refusal('ENOTDIR');
  // A copy onto itself and a delete would lose the file.
  if (from.key === to.key) return;
  if (from.key.startsWith(prefixOf(to.key))) throw refusal('ENOTEMPTY');
  if (source !== FOLDER) {
    if (to.key.startsWith(prefixOf(from.key))) throw refusal('ENOTDIR');
    await checkWritable(mount, to);
  }
  const objects = source === FOLDER ? await contentsToMove(bucket, from, to) : [{ ...source, key: from.key }];
  const moved = (key: string) => to.key + key.slice(from.key.length);
  for (const { key, size } of objects) {
    checkLength(moved(key));
    if (size > LARGEST_COPY) {
      const message = `${quote(key)} is over 5 GiB, which S3 cannot copy at once; stream it to its new name`;
      throw new ExactFsError('EXACTFS_LIMIT', message);
    }
  }
  // Nothing is deleted until all is copied. Nor are copies taken back after a failure: if another host has been making
  // the same move, they are the only ones left.
  const files = source === FOLDER ? objects.filter(({ key }) => !isProbe(key)) : objects;
  await each(files, (file) => copy(bucket, file, moved(file.key)));
  if (objects.length === 0 && bucket.hasRealFolders) await mark(bucket, prefixOf(to.key));
  try {
    await deleteAll(bucket, objects);
    if (source === FOLDER) await removeRealFolders(bucket, prefixOf(from.key));
  } catch (error) {
    throw markCommitted(error);
  }
}
