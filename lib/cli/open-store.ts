// Finding a store, and the locks that it has recorded, for the commands that work on one.
import { dirname } from 'node:path';
import { ABSENT, call, tolerate } from '../io/call.js';
import { realPath } from '../io/paths.js';
import { confine } from '../paths/confine.js';
import { type Inspection, inspect } from '../store/inspect.js';
import { lockPaths } from '../store/session.js';
import { type FileStoreOptions, storeSettings } from '../store/settings.js';
import type { Task } from '../tasks/task.js';
import type { Flag, Flags } from './command.js';

export const STORE_FLAGS: Record<string, Flag> = {
  'state-dir': {
    type: 'string',
    value: 'PATH',
    help: 'the state folder, absolute or relative to DIR (default: .exactfs)',
  },
  lock: {
    type: 'string',
    multiple: true,
    value: 'PATH',
    help: 'a lock in DIR, besides those that the store has recorded',
  },
};

interface Opened extends Inspection {
  readonly options: FileStoreOptions;
  readonly locks: readonly string[];
}

export function* openStore(folder: string, flags: Flags): Task<Opened> {
  const stateDir = flags['state-dir'] as string | undefined;
  const found = yield* inspect(storeSettings(folder, { stateDir }));
  const names = [...(found.locking?.locks ?? []), ...((flags.lock as string[] | undefined) ?? [])];
  // They come from a file, so they get no more trust than its other paths.
  for (const name of names) yield* confine(storeSettings(folder, {}).root, name, false);
  const options = { stateDir, locks: names, protocol: found.locking?.protocol, staleAfter: found.locking?.staleAfter };
  return { ...found, options, locks: lockPaths(storeSettings(folder, options)) };
}

/** The root of the store that `folder` is or lies in, if there is one. */
export function* nearestStore(folder: string, flags: Flags): Task<{ root: string; isHere: boolean } | undefined> {
  const stateDir = flags['state-dir'] as string | undefined;
  const start = yield* realPath(storeSettings(folder, {}).root);
  for (let root = start; ; root = dirname(root)) {
    const state = yield* tolerate(ABSENT, call('stat', storeSettings(root, { stateDir }).state.path));
    if (state) return { root, isHere: root === start };
    if (dirname(root) === root) return undefined;
  }
}
