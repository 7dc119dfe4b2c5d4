// What Linux's SMB client does to files that are open, or were a moment ago. docs/internals/network.md has the details.

import type { Stats } from 'node:fs';
import { hasCode, osError } from '../../errors/errors.js';
import { sleep } from '../../tasks/concurrent.js';
import { attempt, type Outcome, type Task } from '../../tasks/task.js';
import { NO_HARD_LINKS } from '../abilities.js';
import { plainCall, succeeds } from '../call.js';
import { READ } from '../files.js';
import { flags } from '../system.js';
import { tempPathBeside } from '../temp-names.js';
import { cachedStat, reopen } from './client-cache.js';

/** By default the client keeps a closed file's handle for one second (five in some releases), and a stat for another. */
const CLIENT_MEMORY = 7000;
const READER_PATIENCE = 2000;
/** Once the old file is doomed, giving up would leave no file at all. */
const DOOMED_PATIENCE = 60_000;
const LONGEST_PAUSE = 250;

/** Whether `step` gave `true` before the pauses between its tries came to `patience` milliseconds. */
function* keepTrying(patience: number, step: () => Task<boolean>): Task<boolean> {
  for (let waited = 0, pause = 10; !(yield* step()); pause = Math.min(2 * pause, LONGEST_PAUSE)) {
    if (waited >= patience) return false;
    yield* sleep(pause);
    waited += pause;
  }
  return true;
}

function stillOpen(what: string, syscall: string, path: string): Error {
  return osError('EBUSY', `a program has the file open, so SMB cannot ${what}; close it, and try again`, syscall, path);
}

/**
 * Whether the entry that the client remembers is still there. If another file has its name, the client learns of that.
 *
 * The client answers an open with its last handle for that path if the flags are the same, so these have flags that no
 * reader uses. The server says EINVAL while that handle is of a file which has lost the name, or else takes the client's
 * lease away, so that the second open finds the change.
 */
export function* isOnSmbServer(path: string, remembered: Stats): Task<boolean> {
  let outcome: Outcome<unknown> | undefined;
  const isAnswer = (code: string): boolean => outcome?.ok === false && hasCode(outcome.error, code);
  // To open a folder asks the server nothing.
  if (remembered.isDirectory()) outcome = yield* attempt(plainCall('readdirUpTo', path, 1));
  for (const how of remembered.isFile() ? [READ | flags.O_SYNC, READ | flags.O_DSYNC] : []) {
    const isReached = yield* keepTrying(CLIENT_MEMORY, function* () {
      outcome = yield* attempt(reopen(path, how));
      return !isAnswer('EINVAL');
    });
    if (!isReached) throw stillOpen('reach the version that has replaced it', 'open', path);
    if (!outcome?.ok) break;
  }
  return !isAnswer('ENOENT');
}

/** Waits until the client has forgotten an entry that is gone, since until then it refuses to make the name. */
export function* outlastGhost(path: string): Task<void> {
  // Or until the name is back. These flags match no handle, and so keep none alive.
  yield* keepTrying(CLIENT_MEMORY, function* () {
    return (
      !(yield* cachedStat(path)) ||
      (yield* succeeds(['ENOENT', 'EINVAL'], reopen(path, READ | flags.O_SYNC | flags.O_DIRECT)))
    );
  });
}

/** Replaces a spare name of the file with another, so that a refusal costs only that name. Without links it cannot tell. */
function* canBeReplaced(path: string): Task<boolean> {
  const [spare, empty] = [tempPathBeside(path), tempPathBeside(path)];
  if (!(yield* succeeds([...NO_HARD_LINKS, 'ENOENT'], plainCall('link', path, spare)))) return true;
  try {
    yield* plainCall('close', yield* plainCall('open', empty, 'wx', 0o666));
    return yield* succeeds(['EACCES', 'EBUSY'], plainCall('rename', empty, spare));
  } finally {
    for (const name of [spare, empty]) yield* attempt(plainCall('unlink', name));
  }
}

/**
 * Renames `from` over the file `to`. While that stays open it fails, and leaves both as they are.
 *
 * The server refuses to replace an open file. The client then removes it and tries once more, but the removal waits for
 * the last reader. So a plain rename gives EACCES, and a moment later the old file is gone.
 */
export function* replaceOnSmb(from: string, to: string): Task<void> {
  if (!(yield* keepTrying(READER_PATIENCE, () => canBeReplaced(to)))) throw stillOpen('replace it', 'rename', to);
  const first = yield* attempt(plainCall('rename', from, to));
  if (first.ok) return;
  // A reader may have come in since. Then the server no longer shows the file.
  const isRefused = hasCode(first.error, 'EACCES', 'ENOENT') && (yield* cachedStat(from)) !== undefined;
  const old = yield* cachedStat(to);
  const again = (): Task<boolean> => succeeds(['EACCES', 'ENOENT'], plainCall('rename', from, to));
  const isDoomed = isRefused && !(old && (yield* isOnSmbServer(to, old)));
  if (!isDoomed || !(yield* keepTrying(DOOMED_PATIENCE, again))) throw first.error;
}
