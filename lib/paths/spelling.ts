// Asking a filesystem which spellings it takes for one name. A disk may ignore case, Unicode composition, both or
// neither, and may do so in some folders only.
import type { BigIntStats } from 'node:fs';
import { basename, dirname } from 'node:path';
import { ABSENT, call, tolerate } from '../io/call.js';
import { close, open, removeFile } from '../io/files.js';
import { child } from '../io/paths.js';
import { Sequence } from '../tasks/keyed-queue.js';
import { inSyncTask, settle, type Task, withCleanUp } from '../tasks/task.js';
import { folded, isAscii } from './names.js';

/** Nothing is at the path, or nothing can be, since this filesystem does not allow such a name. */
export const NOTHING_THERE: readonly string[] = [...ABSENT, 'ENAMETOOLONG', 'EINVAL', 'EILSEQ', 'ELOOP'];

export function lookAt(path: string): Task<BigIntStats | undefined> {
  return tolerate(NOTHING_THERE, call('lstatExact', path));
}

/** FUSE goes on answering for an entry's other spellings for a while after it has gone. The folder's listing does not. */
export function* lookAfresh(path: string): Task<BigIntStats | undefined> {
  const stats = yield* lookAt(path);
  const names = stats && (yield* tolerate(['EACCES'], call('readdir', dirname(path))));
  const key = folded(basename(path));
  return !names || names.some((name) => folded(name) === key) ? stats : undefined;
}

function inOtherCase(name: string): string {
  return name === name.toUpperCase() ? name.toLowerCase() : name.toUpperCase();
}

/** How one folder on disk folds case and Unicode composition, as far as that has been learnt. */
export class CaseFolding {
  readonly #path: string;
  #tellsCase = false;
  #listing: { readonly names: Set<string>; readonly byFold: Map<string, string> } | undefined;
  /** Operations that run side by side ask one by one, and so share one listing. */
  readonly #asking = new Sequence();

  constructor(path: string) {
    this.#path = path;
  }

  /** The name under which the folder lists the entry that `name` has reached, unless that has in fact gone. */
  storedName(name: string, stats: BigIntStats): Task<string | undefined> {
    return inSyncTask() ? this.#ask(name, stats) : settle(this.#asking.run(this.#ask(name, stats)));
  }

  *#ask(name: string, stats: BigIntStats): Task<string | undefined> {
    // With a tilde it may be a short name of Windows, and with a final dot or space an alias on FAT.
    const isPlain = isAscii(name) && !/~\d|[. ]$/.test(name);
    if (isPlain && (this.#tellsCase || inOtherCase(name) === name)) return name;
    if (this.#listing?.names.has(name)) return name;
    if (isPlain && !this.#listing) this.#tellsCase = !(yield* lookAt(child(this.#path, inOtherCase(name))));
    if (isPlain && this.#tellsCase) return name;
    const known = this.#listing?.byFold.get(folded(name));
    if (known !== undefined && (yield* this.#isAt(known, stats))) return known;
    const { names, byFold } = yield* this.#list();
    if (names.has(name)) return name;
    const similar = byFold.get(folded(name));
    if (similar !== undefined) return similar;
    if (!isPlain && (stats.nlink === 1n || stats.isDirectory()))
      for (const other of names) if (yield* this.#isAt(other, stats)) return other;
    return isPlain && !(yield* lookAfresh(child(this.#path, name))) ? undefined : name;
  }

  *#isAt(name: string, { ino }: BigIntStats): Task<boolean> {
    return ino !== 0n && (yield* lookAt(child(this.#path, name)))?.ino === ino;
  }

  *#list(): Task<{ names: Set<string>; byFold: Map<string, string> }> {
    const names = (yield* tolerate(['EACCES'], call('readdir', this.#path))) ?? [];
    this.#listing = { names: new Set(names), byFold: new Map(names.map((name) => [folded(name), name])) };
    return this.#listing;
  }

  /** Gives `undefined` if the folder has no entry to try it on. */
  *foldsCase(): Task<boolean | undefined> {
    if (this.#tellsCase) return false;
    const { names } = this.#listing ?? (yield* this.#list());
    const sample = [...names].find((name) => isAscii(name) && inOtherCase(name) !== name);
    if (sample === undefined) return undefined;
    return !names.has(inOtherCase(sample)) && (yield* lookAt(child(this.#path, inOtherCase(sample)))) !== undefined;
  }

  /** Whether two spellings, of which neither exists, would be one entry here. `temp` is a free name in the state folder. */
  *areOneName(a: string, b: string, temp: string): Task<boolean> {
    if (isAscii(a) && isAscii(b)) {
      const folds = yield* this.foldsCase();
      if (folds !== undefined) return folds;
    }
    // Nothing here can tell, so make one of the two and look for the other.
    yield* call('mkdir', temp);
    return yield* withCleanUp(tryBoth(child(temp, a), child(temp, b)), () => call('rmdir', temp));
  }
}

function* tryBoth(made: string, sought: string): Task<boolean> {
  yield* close(yield* open(made, 'wx'));
  return (yield* withCleanUp(lookAt(sought), () => removeFile(made))) !== undefined;
}
