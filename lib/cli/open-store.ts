// Finding a store, and the locks that it has recorded, for the commands that work on one.
import { dirname } from 'node:path';
import { ExactFsError, invalidArgument } from '../errors/errors.js';
import { ABSENT, call, tolerate } from '../io/call.js';
import { realPath } from '../io/paths.js';
import { LeaseState } from '../lease/index.js';
import { confine } from '../paths/confine.js';
import { FileStore, type Recovery } from '../store/index.js';
import { type Inspection, inspect } from '../store/inspect.js';
import { lockPaths } from '../store/session.js';
import { type FileStoreOptions, storeSettings } from '../store/settings.js';
import { runAsync, type Task } from '../tasks/task.js';
import { type Command, EXIT, type Flag, type Flags, type Output } from './command.js';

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

/** For a command that takes the store's locks. */
export const CHANGE_FLAGS: Record<string, Flag> = {
  ...STORE_FLAGS,
  'dry-run': { type: 'boolean', help: 'change nothing, and say what would be done' },
  lease: { type: 'string', value: 'FOLDER', help: "the place of the store's LeaseState, if it has one" },
  'no-lease': { type: 'boolean', help: "go on without the store's lease; clear that afterwards" },
  timeout: { type: 'string', value: 'MS', help: 'how long to wait for the locks (default: 30000)' },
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

function wholeFlag(flags: Flags, name: string, unit: string): number | undefined {
  if (flags[name] === undefined) return undefined;
  if (!/^\d+$/.test(String(flags[name]))) throw invalidArgument(`--${name}`, `a number of ${unit}`, flags[name]);
  return Number(flags[name]);
}

/** The store, with the locks and the lease that its own program uses. */
export async function storeToChange(
  folder: string,
  flags: Flags,
  onRecover?: (found: Recovery) => void,
  isLookOnly: boolean = flags['dry-run'] === true,
): Promise<FileStore> {
  const { options, locking } = await runAsync(openStore(folder, flags));
  const lease = flags.lease === undefined ? undefined : new LeaseState(flags.lease as string);
  if (locking?.leased && !lease && !flags['no-lease'] && !isLookOnly) {
    const message = 'this store is changed under a lease, so that caches notice; give --lease FOLDER, or --no-lease';
    throw new ExactFsError('EXACTFS_INVALID_ARGUMENT', message, { path: folder });
  }
  const [timeout, history] = [wholeFlag(flags, 'timeout', 'milliseconds'), wholeFlag(flags, 'history', 'commits')];
  return new FileStore(folder, { ...options, lease, timeout, history, onRecover });
}

/** Runs a command on a folder that is a store. In any other it makes no state folder. */
export function onStore(
  nothing: Omit<Output, 'lines'>,
  run: (folder: string, flags: Flags) => ReturnType<Command['run']>,
): Command['run'] {
  return async function* (folder, flags) {
    wholeFlag(flags, 'timeout', 'milliseconds');
    const result = (await runAsync(reportNoStore(folder, flags, nothing))) ?? run(folder, flags);
    yield* Symbol.asyncIterator in result ? result : [await result];
  };
}
