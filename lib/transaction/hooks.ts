// What a transaction runs before it commits: file generators, and then validators.
import { checkFunction, ExactFsError, invalidArgument } from '../errors/errors.js';
import { type Chunk, type Data, toBytes } from '../tasks/data.js';
import { settle, type Task } from '../tasks/task.js';
import type { Operations } from './operations.js';

/** One of the files of a file generator. */
export interface GeneratedFile {
  /** Adds to the file's new content. */
  write(chunk: Chunk): void;
}

/** It writes to `files`, or returns the content: for several names, an array in their order. */
export type FileGenerator = (...files: GeneratedFile[]) => unknown;

/** What undoing a transaction has taken out of the tree, since another program or a person wrote it. */
export interface Displaced {
  /** The absolute paths that the files have now. */
  readonly saved: readonly string[];
  /** The folder that holds them. It stays until you remove it. */
  readonly savedIn: string;
}

interface GeneratorJob {
  readonly names: readonly string[];
  readonly generate: FileGenerator;
  readonly encoding: BufferEncoding | undefined;
  readonly write: (name: string, data: Data) => Task<void>;
}

export class Hooks {
  readonly afterCommit: (() => unknown)[] = [];
  readonly afterAbort: ((displaced?: Displaced) => unknown)[] = [];
  readonly validators: (() => unknown)[] = [];
  readonly #generators = new Map<string, GeneratorJob>();
  readonly #operations: Operations;

  constructor(operations: Operations) {
    this.#operations = operations;
  }

  add(list: (() => unknown)[], given: unknown, callback = given as () => unknown): void {
    this.#operations.checkOpen();
    checkFunction('the callback', given);
    list.push(callback);
  }

  addGenerator(id: string, generator: GeneratorJob): void {
    checkFunction('the generator', generator.generate);
    this.#generators.set(id, generator);
  }

  /** Runs the generators and then the validators, each after all that was started before it. */
  *conclude(): Task<void> {
    for (;;) {
      yield* this.#operations.drain();
      const [generator] = this.#generators;
      if (generator) {
        this.#generators.delete(generator[0]);
        yield* this.#generate(generator[1]);
        continue;
      }
      const validate = this.validators.shift();
      if (!validate) return;
      if ((yield* settle(this.#operations.inside(validate), 'a validator')) === false) {
        throw new ExactFsError('EXACTFS_VETOED', 'a validator refused the transaction; nothing was changed');
      }
    }
  }

  *#generate({ names, generate, encoding, write }: GeneratorJob): Task<void> {
    const written = names.map((): Uint8Array[] => []);
    const files = written.map((chunks) => ({
      write: (chunk: Chunk): void => void chunks.push(Buffer.from(toBytes(chunk, encoding))),
    }));
    const result = yield* settle(
      this.#operations.inside(() => generate(...files)),
      'a file generator',
    );
    const returned = names.length === 1 && !(Array.isArray(result) && result.length === 1) ? [result] : result;
    const usesReturn =
      result !== undefined &&
      result !== null &&
      typeof result !== 'boolean' &&
      written.every((chunks) => chunks.length === 0);
    if (usesReturn && !(Array.isArray(returned) && returned.length === names.length)) {
      throw invalidArgument("a file generator's result", `an array of ${names.length} contents`, result);
    }
    for (const [index, name] of names.entries()) {
      yield* write(name, usesReturn ? ((returned as Data[])[index] as Data) : Buffer.concat(written[index] ?? []));
    }
  }
}
