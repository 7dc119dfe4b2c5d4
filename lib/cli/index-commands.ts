// `exactfs record` and `exactfs status`.

import { ExactFsError, hasCode, osError, quote } from '../errors/errors.js';
import { NO_SPACE, NOT_WRITABLE } from '../io/abilities.js';
import { ABSENT, call, naming, tolerate } from '../io/call.js';
import { readFile } from '../io/files.js';
import { child, toPath } from '../io/paths.js';
import { decodeName } from '../io/raw-names.js';
import { CacheStat } from '../stat/cache-stat.js';
import { type IndexChanges, StatIndex, type StatIndexOptions } from '../stat-index/index.js';
import { INDEX_NAME, IndexFile } from '../stat-index/storage/index-file.js';
import { sleep } from '../tasks/concurrent.js';
import { runAsync, runSync } from '../tasks/task.js';
import { type Command, EXIT, type Flag, type Flags, type Output } from './command.js';
import { count, describeScan, withProgress } from './progress.js';

const SHARED: Record<string, Flag> = {
  index: { type: 'string', value: 'FILE', help: `the index file (default: DIR/${INDEX_NAME})` },
  ignore: { type: 'string', multiple: true, value: 'PATTERN', help: 'leave out what this gitignore pattern matches' },
  'ignore-file': { type: 'string', multiple: true, value: 'FILE', help: 'read such patterns from a file' },
  gitignore: { type: 'boolean', help: 'leave out what git ignores' },
  include: { type: 'string', multiple: true, value: 'PATH', help: 'track this path in DIR even if it is ignored' },
  'follow-symlinks': { type: 'boolean', help: 'track the files and folders that links lead to' },
  key: { type: 'string', value: 'TEXT', help: 'treat an index that was saved under another key as empty' },
};

/** `status` has answered by the time that it saves, and saves only to spare the next run some reads. */
const CANNOT_REFRESH = [...NOT_WRITABLE, ...NO_SPACE, 'EXACTFS_LOCK_TIMEOUT'];

/** How often `--watch` prints at most, and looks whether another process has saved the index. */
const WATCH_PACE = 100;

function patternsIn(file: string): string {
  const bytes = runSync(naming(file, readFile(toPath(file, '--ignore-file'))));
  if (!bytes) throw osError('ENOENT', 'no such ignore file', 'open', file);
  if (!bytes.includes(0)) return decodeName(bytes);
  throw new ExactFsError('EXACTFS_NOT_TEXT', `ignore file ${quote(file)} is not UTF-8 text; save it as that`, {
    path: file,
  });
}

function indexPath(folder: string, flags: Flags): string {
  return (flags.index as string | undefined) ?? child(folder, INDEX_NAME);
}

function exists(path: string): boolean {
  return runSync(tolerate(ABSENT, call('lstat', path))) !== undefined;
}

async function openIndex(folder: string, flags: Flags): Promise<StatIndex> {
  const list = (name: string): string[] => (flags[name] as string[] | undefined) ?? [];
  const file = indexPath(folder, flags);
  const options: StatIndexOptions = {
    file,
    ignore: [...list('ignore-file').map(patternsIn), ...list('ignore')],
    gitignore: flags.gitignore === true,
    include: list('include'),
    followSymlinks: flags['follow-symlinks'] === true,
    key: flags.key as string | undefined,
    hash: flags.hash as StatIndexOptions['hash'],
    rebuild: flags.rebuild === true,
  };
  const index = await StatIndex.open(folder, options);
  if (index.paths().length > 0) return index;
  const stored = new IndexFile(file, file, options);
  runSync(stored.load(options.hash));
  if (stored.isOfAnotherKey) {
    process.stderr.write(`exactfs: ${quote(file)} was saved under another --key, so it counts as empty\n`);
  }
  return index;
}

/** A mistyped path must not pass for a clean one. One that is behind an unfollowed link is listed instead. */
function refuseUnknown({ unknown }: IndexChanges, folder: string): void {
  const missing = unknown?.find((path) => !exists(child(folder, path)));
  if (missing) throw osError('ENOENT', `neither in ${quote(folder)} nor in its index`, 'lstat', missing);
}

const scopeOf = (paths: readonly string[]): readonly string[] => (paths.length > 0 ? paths : ['.']);

function scan(index: StatIndex, method: 'record' | 'status', paths: readonly string[]): Promise<IndexChanges> {
  return withProgress((show) =>
    index[method](scopeOf(paths), { onProgress: (progress) => show(() => describeScan(progress)) }),
  );
}

function listed(changes: Partial<IndexChanges>): string[] {
  return Object.entries(changes).flatMap(([what, paths]) => paths.map((path) => `${what.padEnd(10)}  ${path}`));
}

const record: Command = {
  name: 'record',
  summary: 'accept the present contents of DIR, or of PATHs in it, into its index',
  operands: '[PATH...]',
  flags: {
    ...SHARED,
    hash: { type: 'string', value: 'NAME', help: 'for a new index: sha256 (the default) or git' },
    rebuild: { type: 'boolean', help: 'start again if the index cannot be used' },
  },
  async run(folder, flags, paths) {
    const index = await openIndex(folder, flags);
    const changes = await scan(index, 'record', paths);
    refuseUnknown(changes, folder);
    await index.save();
    const { added, modified, removed, ...skipped } = changes;
    const problems = listed(skipped);
    const summary = `recorded ${count(added.length)} added, ${count(modified.length)} modified, ${count(removed.length)} removed`;
    return { json: changes, lines: [...problems, summary], exit: problems.length > 0 ? EXIT.attention : EXIT.ok };
  },
};

function statusReport(changes: IndexChanges, flags: Flags): Output {
  const lines = listed(changes);
  const needsAttention = changes.unreadable || (flags['exit-code'] && lines.length > 0);
  return { json: changes, lines, exit: needsAttention ? EXIT.attention : EXIT.ok };
}

async function statusOnce(folder: string, flags: Flags, paths: readonly string[]): Promise<Output> {
  const index = await openIndex(folder, flags);
  const changes = await scan(index, 'status', paths);
  refuseUnknown(changes, folder);
  try {
    if (exists(indexPath(folder, flags))) await index.save({ timeout: 0 });
  } catch (error) {
    if (!hasCode(error, ...CANNOT_REFRESH)) throw error;
  }
  return statusReport(changes, flags);
}

/** Prints the report whenever it is another than before, also after a `record` in another terminal. */
async function* statusWatching(folder: string, flags: Flags, paths: readonly string[]): AsyncIterable<Output> {
  const statIndex = (): CacheStat => CacheStat.ofSync(indexPath(folder, flags));
  let last: string | undefined;
  for (;;) {
    const opened = statIndex();
    const index = await openIndex(folder, flags);
    let isDue = true;
    const onChange = (): void => {
      isDue = true;
    };
    // An error comes again from the `status` below, and ends the command.
    const watcher = await index.watch({ onChange, onError: onChange, persistent: false });
    for (; statIndex().equals(opened); await runAsync(sleep(WATCH_PACE))) {
      if (!isDue) continue;
      isDue = false;
      const { unknown, ...changes } = await index.status(scopeOf(paths));
      if (last === undefined) refuseUnknown({ unknown, ...changes }, folder);
      if (JSON.stringify(changes) === last) continue;
      last = JSON.stringify(changes);
      const report = statusReport(changes, flags);
      yield { ...report, lines: [...(report.lines.length > 0 ? report.lines : ['no changes']), ''] };
    }
    watcher.close();
  }
}

const status: Command = {
  name: 'status',
  summary: 'list the files added, modified or removed since they were recorded',
  operands: '[PATH...]',
  flags: {
    ...SHARED,
    'exit-code': { type: 'boolean', help: 'exit with 3 if anything has changed' },
    watch: { type: 'boolean', help: 'keep running, and print the list again whenever it changes' },
  },
  run: (folder, flags, paths) => (flags.watch ? statusWatching : statusOnce)(folder, flags, paths),
};

export const indexCommands: readonly Command[] = [record, status];
