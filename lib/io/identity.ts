// Who made a lock or a temp file, and whether they still run.

import { hasCode } from '../errors/errors.js';
import { perProcess } from '../tasks/runtime.js';
import { NO_DESCRIPTORS, SANDBOXED } from './abilities.js';
import { withKnownCode } from './call-errors.js';
import { randomId, shortTag } from './hash.js';
import { host } from './system.js';

export interface Identity {
  /** A tag of the host and its namespaces. The other fields mean something only where it is the same. */
  readonly place: string;
  readonly pid: number;
  /** The kernel's id of the thread, or 0 where /proc does not tell. */
  readonly thread: number;
  /** A tag of the boot and the thread's start time. A later owner of the same ids has another. Off Linux, that time in seconds. */
  readonly birth: string;
}

/** /proc may be missing, hide other users' processes, or lose an entry while it is read. */
export const NOT_IN_PROC: readonly string[] = ['ENOENT', 'ENOTDIR', 'EACCES', 'EPERM', 'ESRCH', 'EINVAL', ...SANDBOXED];

function fromProc(read: (name: string) => string, name: string): string | undefined {
  if (host.platform !== 'linux') return undefined;
  try {
    return read(name);
  } catch (error) {
    if (hasCode(withKnownCode(error), ...NOT_IN_PROC)) return undefined;
    throw error;
  }
}

function describe(entry: string): { isZombie: boolean; birth: string } | undefined {
  const text = fromProc(host.procText, `${entry}/stat`);
  const boot = fromProc(host.procText, 'sys/kernel/random/boot_id');
  if (!text || !boot) return undefined;
  // The command's name, in brackets, may hold anything. After it come state (0), thread count (17) and start (19).
  const fields = text.slice(text.lastIndexOf(')') + 2).split(' ');
  // While a killed process has other threads, one of them may still be finishing a call.
  return { isZombie: fields[0] === 'Z' && fields[17] === '1', birth: shortTag(`${boot}${fields[19]}`) };
}

/** Where the name is withheld, one that nobody else has: then nobody takes our pid for one of their own host's. */
function nameOfHost(): string {
  try {
    return host.name();
  } catch (error) {
    if (!hasCode(withKnownCode(error), ...SANDBOXED)) throw error;
    return `unnamed-host-${randomId()}`;
  }
}

export interface Self extends Identity {
  /** Mercurial's `HOST/NS`. */
  readonly hostName: string;
  /** Tags of the running kernel and of our namespaces in it, or `'0'`. Unlike `place`, they outlast a host's renaming. */
  readonly boot: string;
  readonly namespaces: string;
  /** Whether there may be processes on this machine whose pids we cannot see. */
  readonly inContainer: boolean;
}

/** Linux gives the machine's own pid namespace this fixed number. */
const FIRST_NAMESPACE = '4026531836';

/** This thread. */
export const self: () => Self = perProcess(() => {
  const namespace = fromProc(host.procLink, 'self/ns/pid')?.match(/\d+/)?.[0];
  const hostName = namespace ? `${nameOfHost()}/${Number(namespace).toString(16)}` : nameOfHost();
  // A /proc that was mounted in another pid namespace shows other numbers, and is no use.
  const [pid, , thread] = fromProc(host.procLink, 'thread-self')?.split('/') ?? [];
  const birth = Number(pid) === host.pid() ? describe('thread-self')?.birth : undefined;
  // Start times shift with the reader's time namespace.
  const time = fromProc(host.procLink, 'self/ns/time');
  const boot = namespace && fromProc(host.procText, 'sys/kernel/random/boot_id');
  return {
    hostName,
    place: shortTag(`${hostName} ${time}`),
    pid: host.pid(),
    thread: birth ? Number(thread) : 0,
    birth: birth ?? (host.platform === 'linux' ? '0' : Math.ceil(host.started() / 1000).toString(16)),
    boot: boot ? shortTag(boot) + shortTag(boot.slice(18)) : '0',
    namespaces: boot ? `${Number(namespace).toString(36)}${Number(time?.match(/\d+/)?.[0] ?? 0).toString(36)}` : '0',
    inContainer: namespace !== undefined && namespace !== FIRST_NAMESPACE,
  };
});

/** What Linux lists in `mountinfo`, or nothing. */
export function mountTable(): string {
  return fromProc(host.procText, 'self/mountinfo') ?? '';
}

/** Seconds since the machine was started, or `undefined` where that is withheld. */
export function uptime(): number | undefined {
  try {
    return process.getBuiltinModule('node:os').uptime();
  } catch (error) {
    if (!hasCode(withKnownCode(error), ...SANDBOXED)) throw error;
    return undefined;
  }
}

/** Without a descriptor to read /proc with, nothing is certain. The caller asks again, or leaves the file for later. */
function isCertain(question: () => boolean): boolean {
  try {
    return question();
  } catch (error) {
    if (hasCode(error, ...NO_DESCRIPTORS)) return false;
    throw error;
  }
}

/** Whether it is certain that no process of this host and pid namespace runs as `pid`. */
export function pidIsGone(pid: number): boolean {
  try {
    host.probe(pid);
  } catch (error) {
    // EPERM: it runs, as another user.
    if (!hasCode(error, 'EPERM')) return hasCode(error, 'ESRCH');
  }
  return self().thread !== 0 && isCertain(() => describe(String(pid))?.isZombie === true);
}

/** Whether it is certain that the thread has ended. One that ran elsewhere is never guessed dead. */
export function hasEnded(who: Identity): boolean {
  if (who.place !== self().place) return false;
  if (pidIsGone(who.pid)) return true;
  if (who.thread === 0 || self().thread === 0) return false;
  return isCertain(() => {
    const thread = describe(`${who.pid}/task/${who.thread}`);
    // No such thread in a process that we can see: a worker has ended, or the pid has a new owner.
    return thread ? thread.birth !== who.birth : describe(String(who.pid)) !== undefined;
  });
}
