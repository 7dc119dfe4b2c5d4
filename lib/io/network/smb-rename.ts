// Renaming over a file on SMB, whose servers refuse that while the file is open.
//
// Linux then removes the file, and tries once more. The removal waits for the last reader to close it, so that try fails
// too: the caller gets EACCES, and a moment later the old file is gone.

import { hasCode, osError } from '../../errors/errors.js';
import { sleep } from '../../tasks/concurrent.js';
import { attempt, type Task } from '../../tasks/task.js';
import { NO_HARD_LINKS } from '../abilities.js';
import { plainCall, succeeds } from '../call.js';
import { tempPathBeside } from '../temp-names.js';
import { lookAgain } from './look-again.js';

const READER_PATIENCE = 2000;
/** Once the old file is doomed, giving up would leave no file at all. */
const DOOMED_PATIENCE = 60_000;
const LONGEST_PAUSE = 500;

/** Whether `step` gave `true` before the pauses between its tries came to `patience` milliseconds. */
function* keepTrying(patience: number, step: () => Task<boolean>): Task<boolean> {
  for (let waited = 0, pause = 5; !(yield* step()); pause = Math.min(2 * pause, LONGEST_PAUSE)) {
    if (waited >= patience) return false;
    yield* sleep(pause);
    waited += pause;
  }
  return true;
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

/** Renames `from` over the file `to`. While that stays open it fails, and leaves both as they are. */
export function* replaceOnSmb(from: string, to: string): Task<void> {
  if (!(yield* keepTrying(READER_PATIENCE, () => canBeReplaced(to)))) {
    const why = 'a program has the file open, and SMB cannot replace an open file; close it, and try again';
    throw osError('EBUSY', why, 'rename', to);
  }
  const first = yield* attempt(plainCall('rename', from, to));
  if (first.ok) return;
  // A reader may have come in since. Then the server has the file no longer.
  const isDoomed = hasCode(first.error, 'EACCES', 'ENOENT') && typeof (yield* lookAgain('smb', to, to)) !== 'object';
  const again = (): Task<boolean> => succeeds(['EACCES', 'ENOENT'], plainCall('rename', from, to));
  if (!isDoomed || !(yield* keepTrying(DOOMED_PATIENCE, again))) throw first.error;
}
