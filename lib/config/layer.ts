// One settings file, on disk or in a transaction, above the files that are its defaults.
import { writeFile } from '../atomic/write-file.js';
import { CachedValue } from '../cache/cached-value.js';
import { checkSize } from '../cache/dependency.js';
import { BEING_SAVED, emptinessOf } from '../cache/empty-files.js';
import type { Load } from '../cache/load.js';
import { ExactFsError, hasCode, quote } from '../errors/errors.js';
import { warn } from '../errors/report.js';
import { call } from '../io/call.js';
import { absolute } from '../io/paths.js';
import { clock } from '../io/system.js';
import { READ_AGAIN, UNWRITABLE } from '../lock/update/round.js';
import { updating } from '../lock/update/update-file.js';
import { DEFAULT_TIMEOUT } from '../lock/wait/contender.js';
import { outsideRoot } from '../paths/inside.js';
import { sleep } from '../tasks/concurrent.js';
import { attempt, inSyncTask, runAsync, runSync, settle, type Task, unwrap } from '../tasks/task.js';
import { formatByName } from './formats/json.js';
import { TransactionFile } from './in-transaction.js';
import { andThen } from './schema.js';
import { type FileState, LARGEST_FILE, type LayerValue, type Revision, Settings } from './settings.js';
import type { ConfigOptions, ConfigTransaction, ConfigUpdateOptions } from './types.js';

/** What a file gives, with where it is and what the files below it give. */
export interface Stack extends LayerValue {
  readonly path: string;
  readonly below: Stack | undefined;
}

/** What a load throws for a file that needs migrating, which takes its lock. The caller does that, and asks again. */
export interface Outdated {
  migrate(): Task<void>;
}

export function isOutdated(thrown: unknown): thrown is Outdated {
  return typeof (thrown as Partial<Outdated> | undefined)?.migrate === 'function';
}

/** Milliseconds between looks at a file that is being saved. */
const SAVE_POLL = 20;

/** Throws the error of a load, unless it only says what to do before looking again. */
export function prepareRetry(thrown: unknown): Task<void> {
  if (isOutdated(thrown)) return thrown.migrate();
  if (thrown !== BEING_SAVED) throw thrown;
  return sleep(SAVE_POLL);
}

/** Waits while an empty file may be another program's save. Gives whether it has stayed empty. */
function* staysEmpty(path: string, { timeout = DEFAULT_TIMEOUT, signal }: ConfigUpdateOptions): Task<boolean> {
  const deadline = clock.monotonic() + timeout;
  for (;;) {
    const emptiness = yield* emptinessOf(path, true);
    if (emptiness !== 'saving') return emptiness === 'lasting';
    signal?.throwIfAborted();
    if (clock.monotonic() >= deadline) {
      const message = `${quote(path)} is empty, and another program may still be saving it; nothing was written, so try again`;
      throw new ExactFsError('EXACTFS_BUSY', message, { path });
    }
    yield* sleep(SAVE_POLL);
  }
}

export class Layer {
  readonly path: string;
  readonly cache: CachedValue<Stack | PromiseLike<Stack>>;
  readonly #given: string;
  readonly #settings: Settings;
  readonly #below: Layer | undefined;
  readonly #defaults: unknown;
  readonly #usual: ConfigUpdateOptions;
  /** The format that the file's name suggests, if none was given. */
  readonly #meant: string | undefined;
  /** For a file that we may not write: its bytes, and what its migrations made of them. */
  #migrated: { readonly from: Buffer; readonly to: Buffer } | undefined;

  constructor(
    given: string,
    options: ConfigOptions<unknown>,
    usual: ConfigUpdateOptions,
    below: Layer | undefined,
    defaults: unknown,
  ) {
    this.path = absolute(given);
    this.#given = given;
    this.#settings = new Settings(this.path, options);
    this.#below = below;
    this.#defaults = defaults;
    this.#usual = usual;
    this.#meant = options.format === undefined ? formatByName(given) : undefined;
    this.cache = new CachedValue([this.path], (load) => this.#load(load), { sizeLimit: LARGEST_FILE });
  }

  /** A load that uses the cache below depends on its files too, so one check covers all the layers. */
  #load(load: Load): Stack | PromiseLike<Stack> {
    const file = load.file(this.path);
    const bytes = file.exists ? file.bytes() : undefined;
    if (bytes?.length === 0 && runSync(emptinessOf(this.path, false)) !== 'lasting') throw BEING_SAVED;
    const version = this.#settings.open(bytes && this.#migrated?.from.equals(bytes) ? this.#migrated.to : bytes);
    if (this.#settings.isOutdated(version)) throw { migrate: () => this.#migrate() } satisfies Outdated;
    return andThen(this.#below?.cache.getSync(), (below) => this.#stack(version.content, below, this.path));
  }

  #stack(content: Parameters<Settings['read']>[0], below: Stack | undefined, path: string): Stack | PromiseLike<Stack> {
    return andThen(this.#settings.read(content, this.#defaultsFrom(below)), (reading) => ({ ...reading, path, below }));
  }

  #defaultsFrom(below: Stack | undefined): unknown {
    return below ? this.#settings.defaultsFrom(below) : this.#defaults;
  }

  /** With `tr`, the files that are in its store are read as it has them, and the others from the disk. */
  *read(tr?: ConfigTransaction, isBelow = false): Task<Stack> {
    const file = tr === undefined ? undefined : TransactionFile.find(tr, this.#given, this.path);
    if (file) {
      // The file above may be this same one, whose turn it is.
      let version = isBelow ? this.#settings.open(yield* file.read()) : undefined;
      if (!version || this.#settings.isOutdated(version))
        version = yield* file.inTurn(this.#openIn(file, tr), this.#usual);
      const below = this.#below && (yield* this.#below.read(tr, true));
      return yield* settle(this.#stack(version.content, below, file.shown), 'the schema');
    }
    const stack = yield* this.#readFromDisk();
    if (tr === undefined || !this.#below) return stack;
    const content = { value: stack.stored, spell: stack.spell };
    return yield* settle(this.#stack(content, yield* this.#below.read(tr, true), this.path), 'the schema');
  }

  *#readFromDisk(): Task<Stack> {
    for (;;) {
      try {
        return yield* settle(unwrap((yield* this.cache.freshEntry()).outcome), 'the schema');
      } catch (thrown) {
        yield* prepareRetry(thrown);
      }
    }
  }

  *#openIn(file: TransactionFile, tr: ConfigTransaction | undefined): Task<FileState> {
    const version = this.#settings.open(yield* file.read());
    if (!this.#settings.isOutdated(version)) return version;
    yield* this.#changeIn(file, undefined, this.#usual, tr);
    return this.#settings.open(yield* file.read());
  }

  /** Gives the new value. */
  *change(edit: Revision, own: ConfigUpdateOptions, tr: ConfigTransaction | undefined): Task<unknown> {
    this.#settings.checkWritable();
    const options = { ...this.#usual, ...own };
    if (tr === undefined) return yield* this.#changeOnDisk(edit, options);
    const file = TransactionFile.find(tr, this.#given, this.path);
    if (!file)
      throw outsideRoot(
        this.path,
        "is outside the transaction's store; give a path inside its root (on S3, a relative one)",
      );
    return yield* file.inTurn(this.#changeIn(file, edit, options, tr), options);
  }

  *#changed(
    old: Buffer | undefined,
    edit: Revision | undefined,
    tr?: ConfigTransaction,
  ): Task<{ value: unknown; bytes?: Buffer }> {
    const below = this.#below && (yield* this.#below.read(tr, true));
    const changed = yield* this.#settings.change(this.#settings.open(old), this.#defaultsFrom(below), edit);
    if (this.#meant && changed.bytes && !old?.length) {
      warn(
        `${quote(this.path)} is written as JSON; to write it as its name says, give the option format: '${this.#meant}'`,
      );
    }
    return changed;
  }

  *#changeIn(
    file: TransactionFile,
    edit: Revision | undefined,
    options: ConfigUpdateOptions,
    tr?: ConfigTransaction,
  ): Task<unknown> {
    const old = yield* file.read();
    const { value, bytes } = yield* this.#changed(old, edit, tr);
    if (bytes) yield* file.replace(old, bytes, options);
    return value;
  }

  /** `seen` hears of the old and the new bytes before they are written. */
  *#changeOnDisk(
    edit: Revision | undefined,
    options: ConfigUpdateOptions,
    seen?: (from: Buffer, to: Buffer) => void,
  ): Task<unknown> {
    // Not awaited, so that updates keep the order of their calls. Any error is met again below.
    const stat = runSync(attempt(call('stat', this.path)));
    checkSize(this.path, (stat.ok && stat.value?.size) || 0, LARGEST_FILE);
    const result: { value?: unknown } = {};
    const run = inSyncTask() ? runSync : runAsync;
    const change = (old: Buffer | undefined): unknown => run(this.#underLock(old, edit, options, result, seen));
    const mkdir = !(stat.ok && stat.value) || options.lockPath !== undefined;
    while (!('value' in result)) yield* updating(this.path, change, { ...options, mkdir });
    return result.value;
  }

  *#underLock(
    old: Buffer | undefined,
    edit: Revision | undefined,
    options: ConfigUpdateOptions,
    result: { value?: unknown },
    seen?: (from: Buffer, to: Buffer) => void,
  ): Task<Buffer | undefined> {
    // Here, so that the updates behind this one keep their order.
    if (old?.length === 0 && !(yield* staysEmpty(this.path, options))) throw READ_AGAIN;
    const { value, bytes } = yield* this.#changed(old, edit);
    if (old && bytes) seen?.(old, bytes);
    result.value = value;
    return bytes;
  }

  /** A file that we may not write, such as the system's, is migrated in memory. */
  *#migrate(): Task<void> {
    let migrated: { from: Buffer; to: Buffer } | undefined;
    const outcome = yield* attempt(this.#changeOnDisk(undefined, this.#usual, (from, to) => (migrated = { from, to })));
    if (outcome.ok) return;
    if (!migrated || !hasCode(outcome.error, ...UNWRITABLE)) throw outcome.error;
    this.#migrated = migrated;
  }

  /** Gives the path of the copy, if there was a file. */
  *reset(own: ConfigUpdateOptions): Task<string | undefined> {
    this.#settings.checkWritable();
    const options = { ...this.#usual, ...own };
    const saved: { path?: string } = {};
    const run = inSyncTask() ? runSync : runAsync;
    yield* updating(this.path, (old) => old && run(this.#setAside(old, options, saved)), { ...options, mkdir: true });
    return saved.path;
  }

  /** The copy is durable before the file is replaced, replaces no earlier one, and is as private as the file. */
  *#setAside(old: Buffer, { fsync }: ConfigUpdateOptions, saved: { path?: string }): Task<Buffer> {
    const blank = this.#settings.blank(old, this.#defaults);
    const { mode = 0o600, uid, gid } = (yield* call('stat', this.path)) ?? {};
    const chown = uid === undefined || gid === undefined ? undefined : { uid, gid };
    for (let number = 1; saved.path === undefined; number++) {
      const path = `${this.path}.${number}.bak`;
      const outcome = yield* attempt(writeFile(path, old, { flag: 'wx', fsync, mode: mode & 0o777, chown }));
      if (outcome.ok) saved.path = path;
      else if (!hasCode(outcome.error, 'EEXIST')) throw outcome.error;
    }
    return blank;
  }
}
