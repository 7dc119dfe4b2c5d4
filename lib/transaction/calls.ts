// From the arguments of a call of `tr`, async or Sync, to its work on the draft. They are checked as part of that work.
import { checkMode } from '../atomic/options.js';
import type { Draft, EditOptions } from '../draft/draft.js';
import { invalidArgument } from '../errors/errors.js';
import { anEncoding, anInteger, aSignal, checkOptions, checkValue, rule } from '../errors/options.js';
import { naming } from '../io/call.js';
import { parseFlag } from '../io/fs-options.js';
import { absolute, type PathLike, toPath } from '../io/paths.js';
import { type Name, nameText } from '../paths/inside.js';
import { consuming, type Data, toContent } from '../tasks/data.js';
import { isBytes } from '../tasks/runtime.js';
import type { Task } from '../tasks/task.js';
import { copyIn } from './copy-in.js';
import { keysOf, type Operations } from './operations.js';

/** The keys that order an operation, and its work. */
export type Operation<T> = readonly [readonly string[], Task<T>];

interface AnyOptions extends Partial<EditOptions> {
  readonly flag?: string | number | null;
  readonly recursive?: boolean;
  readonly force?: boolean;
}

const notFalse = rule('left out, since this call makes missing folders and replaces files', (value) => value !== false);
const CHANGE = { checkAmbig: true, encoding: anEncoding, signal: aSignal } as const;
const PLACE = { ...CHANGE, force: notFalse, mkdir: notFalse, recursive: notFalse } as const;
const RULES = {
  write: { ...PLACE, mode: true, flag: true },
  append: { ...PLACE, mode: true, flag: true },
  truncate: CHANGE,
  remove: { ...CHANGE, recursive: true, force: true },
  rename: PLACE,
  mkdir: { signal: aSignal, mode: true, recursive: true },
  symlink: { signal: aSignal },
  chmod: { signal: aSignal },
  copyIn: { signal: aSignal },
} as const;

const USUAL_FLAGS = { write: parseFlag('w'), append: parseFlag('a') };

function* withName<T>(given: Name, work: (name: string) => Task<T>): Task<T> {
  const name = nameText(given);
  return yield* naming(name, work(name));
}

export class TransactionCalls {
  readonly #draft: Draft;
  readonly #operations: Operations;
  readonly #checkAmbig: boolean;

  constructor(draft: Draft, operations: Operations, checkAmbig: boolean) {
    this.#draft = draft;
    this.#operations = operations;
    this.#checkAmbig = checkAmbig;
  }

  /** The source of a write may look at the file that it replaces, and must not wait for that write. */
  look<T>(name: Name, work: (name: string) => Task<T>): Operation<T> {
    return [this.#operations.withoutFed(keysOf(name)), withName(name, work)];
  }

  put(call: 'write' | 'append', name: Name, data: Data, given: unknown): Operation<void> {
    const [keys, task] = this.#edit(call, name, given, (path, options) => {
      const { writes, creates, truncates, appends, isExclusive } =
        options.flag === undefined || options.flag === null ? USUAL_FLAGS[call] : parseFlag(options.flag);
      if (!writes || !creates || !(truncates || appends || isExclusive)) {
        throw invalidArgument('flag', "'w', 'a' or 'wx', or one of their variants", options.flag);
      }
      const { checkAmbig, encoding, mode } = options;
      const content = toContent(data, encoding);
      const signal = isBytes(content) ? undefined : this.#operations.signalWith(options.signal);
      return this.#draft.write(
        path,
        content,
        { checkAmbig, encoding, mode, signal, isExclusive },
        !truncates && !isExclusive,
      );
    });
    return [keys, consuming(data, task)];
  }

  truncate(name: Name, size: number, given: unknown): Operation<void> {
    return this.#edit('truncate', name, given, (path, options) => {
      checkValue('size', size, anInteger(0));
      return this.#draft.truncate(path, size, options);
    });
  }

  remove(name: Name, given: unknown): Operation<void> {
    return this.#edit('remove', name, given, (path, options) =>
      this.#draft.remove(path, options.recursive === true, { ...options, mustExist: options.force === false }),
    );
  }

  rename(from: Name, to: Name, given: unknown): Operation<void> {
    const [, task] = this.#edit('rename', from, given, (path, options) =>
      this.#draft.rename(path, nameText(to), options),
    );
    return [keysOf(from, to), task];
  }

  mkdir(name: Name, [given, third]: readonly unknown[]): Operation<void> {
    // `fs.mkdir` takes a bare mode, but `names.map(tr.mkdir, tr)` passes an index there, and then the array.
    const isMode = (typeof given === 'number' || typeof given === 'string') && !Array.isArray(third);
    return this.#edit('mkdir', name, isMode ? { mode: given } : given, (path, { mode, recursive }) =>
      this.#draft.mkdir(path, { mode, isExclusive: recursive === false, needsFolder: recursive === false }),
    );
  }

  symlink(target: Name, name: Name, given: unknown): Operation<void> {
    return this.#edit('symlink', name, typeof given === 'object' ? given : undefined, (path) => {
      const text = nameText(target);
      if (text === '' || text.includes('\0'))
        throw invalidArgument("a symlink's target", 'a non-empty path without NUL', text);
      return this.#draft.symlink(text, path);
    });
  }

  chmod(name: Name, mode: number, given: unknown): Operation<void> {
    return this.#edit('chmod', name, given, (path) => {
      const checked = checkMode(mode);
      if (typeof checked !== 'number') throw invalidArgument('mode', 'a file mode such as 0o644', mode);
      return this.#draft.chmod(path, checked);
    });
  }

  copyIn(folder: PathLike, name: Name, given: unknown): Operation<void> {
    return this.#edit('copyIn', name, given, (path, { checkAmbig, signal }) => {
      const options = { checkAmbig, signal: this.#operations.signalWith(signal) };
      return copyIn(this.#draft, this.#operations, absolute(toPath(folder, 'folder')), path, options);
    });
  }

  #edit(
    call: keyof typeof RULES,
    name: Name,
    given: unknown,
    work: (name: string, options: AnyOptions & EditOptions) => Task<void>,
  ): Operation<void> {
    const checking = (path: string): Task<void> => {
      // `names.map(tr.remove, tr)` passes an index.
      const options = checkOptions(`tr.${call}`, typeof given === 'number' ? null : (given as AnyOptions), RULES[call]);
      const checkAmbig = options.checkAmbig ?? this.#checkAmbig;
      const { encoding, signal, flag, recursive, force } = options;
      const mode = checkMode(options.mode);
      signal?.throwIfAborted();
      return work(path, {
        checkAmbig,
        encoding,
        signal,
        flag,
        recursive,
        force,
        mode: mode === false ? undefined : mode,
      });
    };
    return [keysOf(name), withName(name, checking)];
  }
}
