// Reads what format 1 left, as the state that a later format would have. Its backups keep their names.
//
// A record's checksum covers its byte offset, a space and its JSON. A header is followed by records of `before` entries
// (`kept` as `absent`, `backup` or `prefix`) and `folders`; the commit's record also has `after`.
import { hasCode } from '../../errors/errors.js';
import { readFile } from '../../io/files.js';
import { sha256 } from '../../io/hash.js';
import type { Task } from '../../tasks/task.js';
import { beginsTorn, blankJournal, CHECKSUM, damaged, type Journal, parseFields, UNREADABLE } from './lines.js';
import type { Header, Locking, Removal, State } from './state.js';
import type { StateFolder } from './state-folder.js';
import type { Step } from './steps.js';
import { type Fields, isHeader, isListOf, isLocking, isRemovals, isStep } from './validation.js';

const MAGIC = 'exactfs journal 1\n';

interface Batch {
  readonly before: readonly Fields[];
  readonly folders: readonly string[];
  readonly after?: readonly Fields[];
}

interface ParsedJournal {
  readonly header?: Header & { readonly locking: Locking };
  readonly batches: readonly Batch[];
  readonly end: number;
}

/** Whole records may follow a torn one only as far as the one write that held it could reach. */
function isTorn(bytes: Buffer, position: number, recordsInWrite: number): boolean {
  const rest = bytes.subarray(position);
  return beginsTorn(rest, position) && rest.toString('latin1').split('\n').length - 1 <= recordsInWrite;
}

function isBatch({ before, folders, after = [] }: Fields): boolean {
  return [before, folders, after].every((list) => isListOf(list, () => true));
}

function parse(bytes: Buffer, file: string): ParsedJournal {
  if (bytes.toString('latin1', 0, MAGIC.length) !== MAGIC) {
    const start = bytes.toString('latin1', 0, 32).split('\0')[0] as string;
    if (MAGIC.startsWith(start) && isTorn(bytes, 0, 3)) return { batches: [], end: 0 };
    throw damaged(file, 'it does not begin as a journal does');
  }
  let header: ParsedJournal['header'];
  const batches: Batch[] = [];
  let end = MAGIC.length;
  while (end < bytes.length) {
    const lineEnd = bytes.indexOf('\n', end);
    const line = bytes.toString('utf8', end, Math.max(end, lineEnd));
    const json = line.slice(CHECKSUM + 1);
    if (!line.startsWith(`${sha256(`${end} ${json}`).slice(0, CHECKSUM)} `)) {
      if (isTorn(bytes, end, header ? 1 : 2)) break;
      throw damaged(file, `the record at byte ${end} fails its checksum`);
    }
    const fields = parseFields(json);
    if (!(header ? isBatch(fields) : isHeader(fields) && isLocking(fields.locking)) || batches.at(-1)?.after) {
      throw damaged(file, `the record at byte ${end} is malformed`);
    }
    if (header) batches.push(fields as unknown as Batch);
    else header = fields as unknown as ParsedJournal['header'];
    end = lineEnd + 1;
  }
  return { header, batches, end };
}

/** One wave. A file's place among all `before` entries is the number of its backup. */
function stepsOf({ batches }: ParsedJournal, file: string): Step[] {
  const afters = new Map(batches.at(-1)?.after?.map(({ path, ...after }) => [path, after]));
  const files = batches
    .flatMap(({ before }) => before)
    .map(({ path, kept, external, sha256, ...old }, n): Fields => {
      const after = afters.get(path);
      const step = { path, n, new: after?.removed ? undefined : after };
      const type = kept === 'absent' ? 'added' : after?.removed ? 'removed' : 'modified';
      if (kept === 'prefix') return { do: 'append', ...step, type, size: old.size, tail: sha256 };
      return {
        do: kept === 'absent' || kept === 'backup' ? 'write' : kept,
        ...step,
        type,
        external,
        old: kept === 'backup' ? old : undefined,
      };
    });
  const folders = [...new Set(batches.flatMap((batch) => batch.folders))];
  const steps = [...folders.map((path, index) => ({ do: 'mkdir', path, n: files.length + index })), ...files];
  if (!steps.every(isStep)) throw damaged(file, 'a record is malformed, or names a path outside the root');
  return steps as Step[];
}

function* readCommitted(folder: StateFolder): Task<Pick<State, 'history' | 'locking'>> {
  const bytes = yield* readFile(folder.undo);
  if (!bytes) return { history: [] };
  const parsed = parse(bytes, folder.undo);
  if (!parsed.header || !parsed.batches.at(-1)?.after) throw damaged(folder.undo, 'it ends before its commit');
  const { id, name, time, locking } = parsed.header;
  return { history: [{ id, name, time, waves: [[], stepsOf(parsed, folder.undo)] }], locking };
}

function* readUnfinished(
  folder: StateFolder,
  bytes: Buffer,
  generation: Fields,
  newest?: string,
): Task<Partial<State>> {
  const parsed = parse(bytes, folder.journal);
  const last = generation.transaction;
  const work = yield* folder.list();
  // Without a header it cannot say whose it is. It was acted on if the last transaction to change files has backups
  // here, did not commit, and was not undone.
  const isCutShort = parsed.header
    ? parsed.header.id === last && Number(generation.synced) > parsed.end
    : last !== newest &&
      generation.rewritten !== generation.count &&
      work.some((f) => f.id === last && f.kind === 'old');
  if (isCutShort) throw damaged(folder.journal, 'records that had been synced are missing from it');
  const { id = '0'.repeat(16), name, time = 0, locking } = parsed.header ?? {};
  const isForced = work.some((file) => file.id === id && file.kind === 'force');
  const unfinished = { id, name, time, waves: [[], stepsOf(parsed, folder.journal)], at: 1, isForced };
  return { unfinished, ...(locking && { locking }) };
}

/** `bytes` are those of `journal`, if there is one, and `generation` the fields of that file. */
export function* readFormat1(folder: StateFolder, bytes: Buffer | undefined, generation: Fields): Task<Journal> {
  // Format 1 has no serials, so each of its steps starts a new epoch.
  const blank = blankJournal(1, `${generation.epoch} ${generation.count} ${bytes && sha256(bytes)}`);
  const locking = isLocking(generation.locking) ? (generation.locking as Locking) : undefined;
  const removed = isRemovals(generation.removed) ? (generation.removed as Removal[]) : [];
  let state: State = { ...blank.state, removed, locking };
  let damage: Journal['damage'];
  const readers = [
    () => readCommitted(folder),
    () => bytes && readUnfinished(folder, bytes, generation, state.history[0]?.id),
  ];
  for (const read of readers) {
    try {
      const reading = read();
      const found = reading && (yield* reading);
      state = { ...state, ...found, locking: found?.locking ?? state.locking };
      damage &&= { ...damage, isHistoryOnly: true };
    } catch (error) {
      if (!hasCode(error, 'EXACTFS_CORRUPT', ...UNREADABLE)) throw error;
      damage = { error: error as Error };
    }
  }
  const isStore = bytes || damage || state.history.length > 0 || generation.version === 1;
  return { ...blank, format: isStore ? 1 : undefined, state, damage };
}
