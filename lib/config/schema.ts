// Checking a value against the user's schema, if there is one.
import type { StandardSchemaV1 } from '@standard-schema/spec';
import { invalidArgument, printable } from '../errors/errors.js';
import { isThenable } from '../tasks/task.js';
import { copy, freeze, invalidValue, keyName, type PlainObject, put } from './values.js';

export type Validation = StandardSchemaV1.Result<unknown>;

const MOST_ISSUES_SHOWN = 5;

/** Goes on at once if `value` is no promise, so that only an async schema makes a load async. */
export function andThen<T, U>(value: T | PromiseLike<T>, next: (value: T) => U | PromiseLike<U>): U | PromiseLike<U> {
  return isThenable(value) ? (value as PromiseLike<T>).then(next) : next(value);
}

function describe({ path = [], message }: StandardSchemaV1.Issue): string {
  const keys = path.map((step) => (typeof step === 'object' ? step.key : step));
  return `${keyName(keys.map((key) => (typeof key === 'number' ? key : String(key))))}: ${printable(message.slice(0, 300))}`;
}

export class Schema {
  readonly isGiven: boolean;
  readonly #path: string;
  readonly #schema: StandardSchemaV1 | undefined;

  constructor(path: string, schema: StandardSchemaV1 | undefined) {
    if (schema !== undefined && typeof schema?.['~standard']?.validate !== 'function') {
      throw invalidArgument('schema', 'a Standard Schema, such as one of zod or valibot', schema);
    }
    this.isGiven = schema !== undefined;
    this.#path = path;
    this.#schema = schema;
  }

  /** The schema gets a copy, since some change what they are given. */
  validate(input: unknown): Validation | PromiseLike<Validation> {
    const standard = this.#schema?.['~standard'];
    if (!standard) return { value: input };
    return andThen(standard.validate(copy(input, this.#path)), (exact) => {
      if (!exact.issues) return exact;
      // A schema that wants a number where the file has a long integer gets the nearest. The file keeps its digits.
      let hasLongIntegers = false;
      const rounded = copy(input, this.#path, (made) => {
        for (const [key, value] of Object.entries(made)) {
          if (typeof value !== 'bigint') continue;
          put(made as PlainObject, key, Number(value));
          hasLongIntegers = true;
        }
      });
      return hasLongIntegers ? andThen(standard.validate(rounded), (other) => (other.issues ? exact : other)) : exact;
    });
  }

  /** The frozen value. What a schema gives is copied first, since parts of it may be the program's own. */
  accept(validation: Validation): unknown {
    const { issues } = validation;
    if (!issues)
      return this.isGiven ? copy(validation.value, this.#path, Object.freeze) : freeze(validation.value, this.#path);
    const more = issues.length > MOST_ISSUES_SHOWN ? `; and ${issues.length - MOST_ISSUES_SHOWN} more` : '';
    const problems = issues.slice(0, MOST_ISSUES_SHOWN).map(describe).join('; ');
    throw Object.assign(invalidValue(this.#path, problems + more), { issues });
  }
}
