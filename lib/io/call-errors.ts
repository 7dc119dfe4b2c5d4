// What a failed system call means: its code under one name everywhere, and whether it is worth another try.

import { hasCode, reword } from '../errors/errors.js';
import { SANDBOXED } from './abilities.js';
import { host } from './system.js';

/** Node 20 has no name for EDQUOT, and calls it "Unknown system error". */
const QUOTA_ERRNO: Readonly<Record<string, number>> = { linux: -122, android: -122, darwin: -69, freebsd: -69 };

/** Gives an error the code that current Node would have. */
export function withKnownCode(thrown: unknown): unknown {
  const error = thrown as NodeJS.ErrnoException;
  if (error?.name === 'NotCapable') error.code = 'ERR_ACCESS_DENIED';
  else if (error?.errno !== undefined && error.errno === QUOTA_ERRNO[host.platform] && error.code !== 'EDQUOT') {
    reword(error, error.message.replace(/^[^,]*/, 'EDQUOT: disk quota exceeded'));
    error.code = 'EDQUOT';
  }
  return error;
}

/** Node's permission model has no flag that allows a sync, so only the caller can decide to do without. */
export function withRemedy(name: string, error: unknown): unknown {
  if (!name.endsWith('sync') || !hasCode(error, ...SANDBOXED)) return error;
  const remedy = 'Pass `fsync: false` to write without it; a power cut may then lose the write.';
  return reword(error as Error, `${(error as Error).message} ${remedy}`);
}

const WINDOWS_PATIENCE = 2000;
/** Linux takes a lease away from a holder who ignores the request for 45 s. */
const LEASE_PATIENCE = 60_000;

/**
 * For how many milliseconds a call that failed so may succeed if it is made again.
 *
 * Windows refuses while a scanner or a reader has the file open, or its removal is pending. Linux refuses to open a
 * file under another program's lease (Samba's, say) until that is given up, since we never open in blocking mode.
 */
export function patienceFor(name: string, args: readonly unknown[], error: unknown): number {
  if (host.platform !== 'win32') return name === 'open' && hasCode(error, 'EAGAIN') ? LEASE_PATIENCE : 0;
  if (!/^(rename|unlink|rmdir|mkdir|open|l?stat(Exact)?)$/.test(name)) return 0;
  // EPERM is also the lasting answer to opening a read-only file for writing.
  const mayBeReadOnly =
    name === 'open' && (typeof args[1] === 'number' ? args[1] & 3 : /^(r\+|[aw]\+?)$/.test(`${args[1]}`));
  return hasCode(error, 'EBUSY') || (!mayBeReadOnly && hasCode(error, 'EPERM', 'EACCES')) ? WINDOWS_PATIENCE : 0;
}
