// Taking one version of one file, for a tool to process and then accept.
import { ExactFsError, quote } from '../../errors/errors.js';
import { ABSENT, call, naming, tolerate } from '../../io/call.js';
import { checkReadable, checkRegular } from '../../io/files.js';
import { child } from '../../io/paths.js';
import { clock } from '../../io/system.js';
import { lastPartOf, parentOf } from '../../paths/names.js';
import { type FileKind, kindOf, needsRead, type SeenFile, seenStat } from '../../scan/content.js';
import { Folders } from '../../scan/folders.js';
import type { ScannedTree } from '../../scan/tree.js';
import type { Task } from '../../tasks/task.js';
import type { Entries } from '../storage/entries.js';
import { type FileRecord, recordOf } from '../storage/row.js';

const TRIES = 3;

export interface Taken {
  readonly entry: FileRecord;
  readonly content?: Buffer;
}

function* statFile(tree: ScannedTree, path: string): Task<SeenFile | undefined> {
  const folders = new Folders(tree);
  const folder = yield* tolerate(ABSENT, folders.reach(parentOf(path)));
  const own = folder && (yield* tolerate(ABSENT, call('lstat', child(tree.root, path))));
  if (!own) return undefined;
  const target = own.isSymbolicLink() ? yield* folders.follow(folder, lastPartOf(path)) : undefined;
  const stats = target?.stats ?? own;
  if (!kindOf(stats)) checkRegular(child(tree.root, path), stats);
  return { ...seenStat(stats, kindOf(stats) as FileKind, (target ?? folder).origin, clock.monotonic()), path };
}

/** The present version of `path`, or `undefined` if nothing is there. */
export function* takeVersion(
  tree: ScannedTree,
  entries: Entries,
  path: string,
  withContent: boolean,
): Task<Taken | undefined> {
  const shown = child(tree.root, path);
  for (let tries = 0; tries < TRIES; tries++) {
    const file = yield* naming(shown, statFile(tree, path));
    if (!file) return undefined;
    if (withContent) checkReadable(shown, file.size);
    else if (entries.judge(entries.rowOf(path), file) === 'clean') {
      return { entry: recordOf(file, (entries.get(path) as FileRecord).hash, false) };
    }
    if (needsRead(file)) yield* tree.racyTest.prepare([file]);
    let content: Buffer | undefined = withContent ? Buffer.allocUnsafe(file.size) : undefined;
    let filled = 0;
    const reading = yield* tree.read(file, entries.hash, (chunk): undefined => {
      // The size of a link is not the length of its target on every filesystem.
      if (content && file.kind === 'symlink') content = chunk;
      else if (content) filled += chunk.copy(content, filled);
    });
    if (typeof reading !== 'string') return { entry: recordOf(file, reading.hash, reading.racy), content };
  }
  const message = `${quote(shown)} changed each of the ${TRIES} times that it was read; try again when it is at rest`;
  throw new ExactFsError('EXACTFS_CHANGED', message, { path: shown });
}
