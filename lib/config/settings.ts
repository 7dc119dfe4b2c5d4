// From a settings file's bytes to its value, and from a change to its new bytes.
import type { StandardSchemaV1 } from '@standard-schema/spec';
import { checkSize } from '../cache/dependency.js';
import { checkEncoding, type Decoded, decode } from '../cache/text.js';
import { ExactFsError, invalidArgument, printable } from '../errors/errors.js';
import { isThenable, settle, type Task } from '../tasks/task.js';
import { SettingsDraft, type Stored } from './draft.js';
import { encode } from './encode.js';
import { customSyntax, jsonSyntax, type Syntax } from './syntax.js';
import type { ConfigOptions } from './types.js';
import { changesBetween, copy, invalidValue, isPlain, isSame, keyName, type Plain, withDefaults } from './values.js';

export const LARGEST_FILE = 16 * 2 ** 20;
const MOST_ISSUES_SHOWN = 5;

type Validation = StandardSchemaV1.Result<unknown>;

function describe({ path = [], message }: StandardSchemaV1.Issue): string {
  const keys = path.map((step) => (typeof step === 'object' ? step.key : step));
  return `${keyName(keys.map((key) => (typeof key === 'number' ? key : String(key))))}: ${printable(message.slice(0, 300))}`;
}

function withoutUndefined(made: object): void {
  if (isPlain(made)) for (const key of Object.keys(made)) if (made[key] === undefined) delete made[key];
}

export class Settings {
  readonly #path: string;
  readonly #defaults: Plain;
  readonly #schema: StandardSchemaV1 | undefined;
  readonly #syntax: Syntax;
  readonly #isJson: boolean;
  readonly #encoding: string;

  constructor(path: string, { defaults = {}, schema, format, encoding }: ConfigOptions<unknown>) {
    if (!isPlain(defaults)) throw invalidArgument('defaults', 'a plain object', defaults);
    if (schema !== undefined && typeof schema?.['~standard']?.validate !== 'function') {
      throw invalidArgument('schema', 'a Standard Schema, such as one of zod or valibot', schema);
    }
    if (format !== undefined && (typeof format?.parse !== 'function' || typeof format.stringify !== 'function')) {
      throw invalidArgument('format', 'an object with the functions parse and stringify', format);
    }
    this.#path = path;
    this.#defaults = copy(defaults, path, withoutUndefined);
    this.#schema = schema;
    this.#syntax = format ? customSyntax(path, format) : jsonSyntax(path);
    this.#isJson = !format;
    this.#encoding = checkEncoding(encoding);
  }

  /** The frozen value. It is a promise if the schema is async. */
  read(bytes: Buffer = Buffer.alloc(0)): unknown {
    const validation = this.#validate(this.#syntax.read(this.#decode(bytes).text));
    return isThenable(validation) ? validation.then((later) => this.#accept(later)) : this.#accept(validation);
  }

  /** Gives the new value, and the new bytes if there is anything to write. */
  *change(old: Buffer | undefined, edit: (draft: Plain) => unknown): Task<{ value: unknown; bytes?: Buffer }> {
    const oldBytes = old ?? Buffer.alloc(0);
    const decoded = this.#decode(oldBytes);
    const { value: stored, rewrite } = this.#syntax.open(decoded.text);
    // A value that fails the schema can still be changed, so that the program can repair it.
    const before = yield* this.#judge(stored);
    const input = withDefaults(this.#defaults, stored);
    const draft = new SettingsDraft(this.#path, this.#isJson, stored, input, before.issues ? undefined : before.value);
    if (draft.isReplacedBy(yield* settle(edit(draft.value)))) {
      const message = 'the callback of update returned a new object, which would be ignored; change the draft itself';
      throw new ExactFsError('EXACTFS_INVALID_ARGUMENT', message, { path: this.#path });
    }
    const [next, validation] = yield* this.#leastToStore(draft);
    const value = this.#accept(validation);
    if (isSame(stored, next.value)) return { value };

    const bytes = encode(rewrite(next), decoded, oldBytes, this.#path, this.#isJson);
    // Nothing is written that would not be read as it was meant, whatever the format does.
    const [lost] = changesBetween(next.value, this.#syntax.read(this.#decode(bytes).text));
    if (lost)
      throw invalidValue(
        this.#path,
        `${keyName(lost.path)} would be read back as another value, so nothing was written`,
      );
    return { value, bytes };
  }

  /** A schema's default for a whole object no longer applies once the file has a part of it. Then all of it is stored. */
  *#leastToStore(draft: SettingsDraft): Task<[Stored, Validation]> {
    const whole = draft.toStored(true);
    const validation = yield* this.#judge(whole.value);
    const least = this.#schema ? draft.toStored(false) : whole;
    if (validation.issues || isSame(least.value, whole.value)) return [whole, validation];
    const other = yield* this.#judge(least.value);
    return [!other.issues && isSame(other.value, validation.value) ? least : whole, validation];
  }

  #decode(bytes: Buffer): Decoded {
    checkSize(this.#path, bytes.length, LARGEST_FILE);
    return decode(
      bytes,
      this.#path,
      this.#encoding,
      "save it as UTF-8, or name its code page in the option 'encoding'",
    );
  }

  /** The schema gets a copy, since some change what they are given. */
  #validate(stored: Plain): Validation | Promise<Validation> {
    const value = copy(withDefaults(this.#defaults, stored), this.#path);
    return this.#schema ? this.#schema['~standard'].validate(value) : { value };
  }

  #judge(stored: Plain): Task<Validation> {
    return settle(this.#validate(stored), 'the schema');
  }

  #accept(validation: Validation): unknown {
    const { issues } = validation;
    if (!issues) return copy(validation.value, this.#path, Object.freeze);
    const more = issues.length > MOST_ISSUES_SHOWN ? `; and ${issues.length - MOST_ISSUES_SHOWN} more` : '';
    const problems = issues.slice(0, MOST_ISSUES_SHOWN).map(describe).join('; ');
    throw Object.assign(invalidValue(this.#path, problems + more), { issues });
  }
}
