// Which of the guarantees hold in a folder, for `probe`.
import { filesystemOf } from '../io/filesystems.js';
import { findNetwork } from '../io/network/network-folders.js';
import { host } from '../io/system.js';
import type { Task } from '../tasks/task.js';

export const TITLES = {
  whole: 'A write lands whole',
  durable: 'A write survives a power cut',
  fresh: 'A cached read is fresh',
  locks: 'A lock has one holder',
} as const;

interface Assurance {
  readonly holds: 'yes' | 'no' | 'unknown';
  readonly note?: string;
}

export type Promises = Record<keyof typeof TITLES, Assurance>;

const YES: Assurance = { holds: 'yes' };
const BUT_A_GAP = 'if a program has the file open meanwhile, a reader can find it missing for an instant';

export function* promisesOf(folder: string, syncsFolders: boolean): Task<Promises> {
  const durable: Assurance = syncsFolders ? YES : { holds: 'unknown', note: 'a folder cannot be synced' };
  const network = yield* findNetwork(folder);
  if (!network) {
    if ((yield* filesystemOf(folder)).reportsChanges) return { whole: YES, durable, fresh: YES, locks: YES };
    const kind = host.platform === 'linux' ? 'this kind of filesystem' : 'a network filesystem on this system';
    const alone: Assurance = { holds: 'unknown', note: `on one host, yes; ${kind} may hide what others write` };
    return { whole: YES, durable, fresh: alone, locks: alone };
  }
  const name = network.protocol.toUpperCase();
  const refused: Assurance | undefined = network.badOption
    ? { holds: 'no', note: `${name} is mounted with ${network.badOption}, so the call is refused` }
    : undefined;
  return {
    whole: { holds: 'yes', note: name === 'SMB' ? `a file that stays open is refused; ${BUT_A_GAP}` : BUT_A_GAP },
    durable: { holds: 'unknown', note: `that is up to the ${name} server` },
    fresh: refused ?? { holds: 'yes', note: `across hosts: each check asks the ${name} server, and a watch polls` },
    locks: refused ?? { holds: 'yes', note: "across hosts; a killed host's lock needs `exactfs unlock --force`" },
  };
}
