// What a failed system call means: its code under one name everywhere, and whether it is worth another try.

import { hasCode, reword } from '../errors/errors.js';
import { SANDBOXED } from './abilities.js';
import { host } from './system.js';

/** Errors that some or all releases of Node call "Unknown system error", with their numbers on Linux and on the BSDs. */
const NAMELESS = [
  { code: 'EDQUOT', linux: -122, bsd: -69, text: 'disk quota exceeded' },
  { code: 'ESTALE', linux: -116, bsd: -70, text: 'stale file handle (another host has removed or replaced it)' },
  {
    code: 'EDEADLK',
    linux: -35,
    bsd: -11,
    text: 'resource deadlock avoided (it may be a file that is only in the cloud)',
  },
];
const NUMBERING: Readonly<Record<string, 'linux' | 'bsd'>> = {
  linux: 'linux',
  android: 'linux',
  darwin: 'bsd',
  freebsd: 'bsd',
};

/** Gives an error the code that the system has for it. */
export function withKnownCode(thrown: unknown): unknown {
  const error = thrown as NodeJS.ErrnoException;
  const numbering = NUMBERING[host.platform];
  const known = numbering && NAMELESS.find((each) => each[numbering] === error?.errno);
  if (error?.name === 'NotCapable') error.code = 'ERR_ACCESS_DENIED';
  else if (known && !/^E[A-Z]+$/.test(error.code ?? '')) {
    reword(error, error.message.replace(/^[^,]*/, `${known.code}: ${known.text}`));
    error.code = known.code;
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
/** Enough for a few tries. */
const NETWORK_PATIENCE = 10;

/**
 * For how many milliseconds a call that failed so may succeed if it is made again.
 *
 * Windows refuses while a scanner or a reader has the file open, or its removal is pending. Linux refuses to open a
 * file under another program's lease (Samba's, say) until that is given up, since we never open in blocking mode. A
 * path is looked up afresh after ESTALE, though a descriptor stays stale. EDEADLK passes once a file has been fetched.
 */
export function patienceFor(name: string, args: readonly unknown[], error: unknown): number {
  if (hasCode(error, 'ESTALE')) return typeof args[0] === 'number' ? 0 : NETWORK_PATIENCE;
  if (hasCode(error, 'EDEADLK')) return name === 'close' ? 0 : NETWORK_PATIENCE;
  if (host.platform !== 'win32') return name === 'open' && hasCode(error, 'EAGAIN') ? LEASE_PATIENCE : 0;
  if (!/^(rename|unlink|rmdir|mkdir|open|l?stat(Exact)?)$/.test(name)) return 0;
  // EPERM is also the lasting answer to opening a read-only file for writing.
  const mayBeReadOnly =
    name === 'open' && (typeof args[1] === 'number' ? args[1] & 3 : /^(r\+|[aw]\+?)$/.test(`${args[1]}`));
  return hasCode(error, 'EBUSY') || (!mayBeReadOnly && hasCode(error, 'EPERM', 'EACCES')) ? WINDOWS_PATIENCE : 0;
}
