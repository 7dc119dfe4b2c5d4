// probe: what a filesystem can do, found by trying it.
import { NO_HARD_LINKS, NO_SYMLINKS } from '../io/abilities.js';
import { call, naming, succeeds } from '../io/call.js';
import { removeFile, withFile, writeAll } from '../io/files.js';
import { syncFolder } from '../io/folders.js';
import { absolute, child } from '../io/paths.js';
import { clock } from '../io/system.js';
import { tempPathBeside } from '../io/temp-names.js';
import { mapTasks } from '../tasks/concurrent.js';
import { runSync, type Task, withCleanUp } from '../tasks/task.js';
import type { Command, Output } from './command.js';
import { type Promises, promisesOf, TITLES } from './promises.js';

/** Long enough to see FAT's clock tick. */
const LONGEST_WATCH = 4500;
const TICKS = 20;

/** Rewrites a file again and again. Gives the smallest step of its mtime, and whether two writes ever shared one. */
function* watchClock(fd: number): Task<{ stepNs: bigint | undefined; repeats: boolean }> {
  const began = clock.monotonic();
  const steps: bigint[] = [];
  let repeats = false;
  let last: bigint | undefined;
  const isEnough = (): boolean => steps.length >= TICKS || (steps[0] ?? 0n) >= 500_000_000n;
  while (!isEnough() && clock.monotonic() - began < LONGEST_WATCH) {
    yield* writeAll(fd, Buffer.from('x'), 0);
    const { mtimeNs } = yield* call('fstatExact', fd);
    if (mtimeNs === last) repeats = true;
    else if (last !== undefined && mtimeNs > last) steps.push(mtimeNs - last);
    last = mtimeNs;
  }
  return { stepNs: steps.sort((a, b) => Number(a - b))[0], repeats };
}

function* probe(folder: string): Task<Output> {
  const [file, link, symlink] = [0, 1, 2].map(() => tempPathBeside(child(absolute(folder), 'probe'))) as [
    string,
    string,
    string,
  ];
  function* tryAll(): Task<Output> {
    const { stepNs, repeats } = yield* withFile(file, 'wx', watchClock);
    const hardLinks = yield* succeeds(NO_HARD_LINKS, call('link', file, link));
    const symlinks = yield* succeeds(NO_SYMLINKS, call('symlink', 'probe', symlink));
    const directoryFsync = yield* syncFolder(folder);
    const granularity = stepNs === undefined ? null : Number(stepNs) / 1e6;
    const step =
      granularity === null
        ? 'the clock did not move'
        : `${repeats ? '' : 'at most '}${Number(granularity.toPrecision(3))} ms`;
    const works = (value: boolean): string => (value ? 'yes' : 'no');
    const promises = yield* promisesOf(absolute(folder), directoryFsync);
    const lines = [
      `Timestamp granularity: ${step}`,
      `Two writes can share a timestamp: ${repeats ? 'yes' : 'not seen'}`,
      `Hard links: ${works(hardLinks)}`,
      `Symlinks: ${works(symlinks)}`,
      `Directory fsync: ${works(directoryFsync)}`,
      ...Object.entries(promises).map(
        ([name, { holds, note }]) => `${TITLES[name as keyof Promises]}: ${holds}${note ? ` (${note})` : ''}`,
      ),
    ];
    return {
      lines,
      json: { granularityMs: granularity, timestampsRepeat: repeats, hardLinks, symlinks, directoryFsync, promises },
    };
  }
  return yield* withCleanUp(tryAll(), () => mapTasks([file, link, symlink], removeFile));
}

export const probeCommand: Command = {
  name: 'probe',
  summary: 'report what a filesystem can do (times, links and syncs), and which promises hold on it',
  flags: {},
  run: async (folder) => runSync(naming(folder, probe(folder))),
};
