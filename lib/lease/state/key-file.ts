// The file `key`. Format 1 is one line: `exactfs-lease 1 `, then 32 random hex digits.
import { ExactFsError, quote } from '../../errors/errors.js';
import { randomId } from '../../io/hash.js';
import { pathIn, type Storage } from '../storage/storage.js';

const NAME = 'key';
/** More than the whole line, so that anything after it is noticed. */
const ENOUGH = 256;
const MAGIC = 'exactfs-lease ';
const WHOLE = /^exactfs-lease 1 ([0-9a-f]{32})\n$/;
const VERSION = /^exactfs-lease (\d{1,9}) /;

function newContent(): Buffer {
  return Buffer.from(`${MAGIC}1 ${randomId()}\n`);
}

/** The key; `undefined` if its file is missing, and `null` if that is damaged. Throws if it is not ours to replace. */
export async function readKey(storage: Storage): Promise<string | undefined | null> {
  const bytes = storage.peek ? await storage.peek(NAME, ENOUGH) : (await storage.read(NAME))?.bytes;
  const text = bytes?.toString('latin1', 0, ENOUGH);
  if (text === undefined) return undefined;
  const key = WHOLE.exec(text)?.[1];
  if (key) return key;
  const path = pathIn(storage, NAME);
  const version = VERSION.exec(text)?.[1] ?? '1';
  if (version !== '1') {
    const message = `${quote(path)} has format ${version}, and this release knows only format 1; upgrade exactfs`;
    throw new ExactFsError('EXACTFS_UNKNOWN_VERSION', message, { path });
  }
  // A disk that ignores syncs can leave the file cut short, or full of zeros.
  const isRemnant = text.length < ENOUGH && MAGIC.startsWith(text.replace(/\0+$/, ''));
  if (isRemnant || text.startsWith(MAGIC)) return null;
  const message =
    `${quote(path)} is not the key of a lease state, and was left untouched; ` +
    'give the state a folder of its own, or move that file away';
  throw new ExactFsError('EXACTFS_CORRUPT', message, { path });
}

/** Any new value will do, so rivals need no order. But an old one must never come back: see `repeatsWrites`. */
export function replaceKey(storage: Storage): Promise<void> {
  return storage.writeOnce ? storage.writeOnce(NAME, newContent) : storage.write(NAME, newContent());
}

/** Makes the first key, unless a rival does. Gives `false` if the storage cannot do that. */
export function createKey(storage: Storage): Promise<boolean> {
  return storage.create(NAME, newContent());
}
