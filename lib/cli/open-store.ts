// Finding a store, and the locks that it has recorded, for the commands that work on one.
import { dirname } from 'node:path';
import { ABSENT, call, tolerate } from '../io/call.js';
import { realPath } from '../io/paths.js';
import { confine } from '../paths/confine.js';
import { type Inspection, inspect } from '../store/inspect.js';
import { lockPaths } from '../store/session.js';
import { type FileStoreOptions, storeSettings } from '../store/settings.js';
import type { Task } from '../tasks/task.js';
import { EXIT, type Flag, type Flags, type Output } from './command.js';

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

interface OpenedStore extends Inspection {
  readonly options: FileStoreOptions;
  readonly locks: readonly string[];
}

export function* openStore(folder: string, flags: Flags): Task<OpenedStore> {
  const stateDir = flags['state-dir'] as string | undefined;
  const found = yield* inspect(storeSettings(folder, { stateDir }));
  const names = [...(found.locking?.locks ?? []), ...((flags.lock as string[] | undefined) ?? [])];
  // They come from a file, so they get no more trust than its other paths.
  for (const name of names) yield* confine(storeSettings(folder, {}).root, name, false);
  const options = { stateDir, locks: names, protocol: found.locking?.protocol, staleAfter: found.locking?.staleAfter };
  return { ...found, options, locks: lockPaths(storeSettings(folder, options)) };
}

/**
 * Unless `folder` is a store, the `nothing` that an empty store would report. Inside a store that is a failure, since
 * the user has surely meant the store.
 */
export function* reportNoStore(folder: string, flags: Flags, nothing: Omit<Output, 'lines'>): Task<Output | undefined> {
  const stateDir = flags['state-dir'] as string | undefined;
  const start = yield* realPath(storeSettings(folder, {}).root);
  let nearest: string | null = start;
  while (nearest && !(yield* tolerate(ABSENT, call('stat', storeSettings(nearest, { stateDir }).state.path)))) {
    nearest = dirname(nearest) === nearest ? null : dirname(nearest);
  }
  if (nearest === start) return undefined;
  const hint = nearest ? `the nearest is ${nearest}` : 'nor is there one in a folder above it';
  const json = { ...nothing.json, state: 'none', nearest };
  return { lines: [`There is no store at ${folder}; ${hint}`], json, exit: nearest ? EXIT.failed : nothing.exit };
}
