// Making errors and their messages.
import { ExactFsError } from './error-class.js';

export { ExactFsError };

export function hasCode(error: unknown, ...codes: readonly string[]): boolean {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' && codes.includes(code);
}

export function messageOf(error: unknown): string {
  const message = (error as { message?: unknown } | null | undefined)?.message;
  return typeof message === 'string' ? message : String(error);
}

/** Escapes what a terminal would act on or reorder, and the lone surrogates that it cannot show. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Cs}\u2028-\u202e\u2066-\u2069]/gu, (character) =>
    character === '\n' ? '\\n' : `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

export function quote(text: string): string {
  return `'${printable(text)}'`;
}

/** The first few of many names, for a message. */
export function quoteSome(names: readonly string[]): string {
  return names.slice(0, 10).map(quote).join(', ') + (names.length > 10 ? ` and ${names.length - 10} more` : '');
}

function describeValue(value: unknown): string {
  if (typeof value === 'string') return quote(value.slice(0, 200));
  if (value === null || ['number', 'boolean', 'undefined'].includes(typeof value)) return String(value);
  if (typeof (value as { then?: unknown }).then === 'function') return 'a promise (is an `await` missing?)';
  return `a value of type ${typeof value}`;
}

export function invalidArgument(name: string, expected: string, value: unknown): ExactFsError {
  const shown = describeValue(value);
  return new ExactFsError('EXACTFS_INVALID_ARGUMENT', `${name} must be ${expected}; got ${shown}`);
}

export function checkFunction(name: string, value: unknown): void {
  if (typeof value !== 'function') throw invalidArgument(name, 'a function', value);
}

/** An error shaped like one from `node:fs`, for a refusal that the OS would have made. */
export function osError(code: string, description: string, syscall: string, path: string): NodeJS.ErrnoException {
  return Object.assign(new Error(`${code}: ${description}, ${syscall} ${quote(path)}`), { code, syscall, path });
}

/** Gives `error` another message, in its stack too, which is what Node prints. */
export function reword<E extends Error>(error: E, message: string): E {
  // V8 makes the stack when it is first read, so it must be read while it would still hold the old message.
  const { stack, message: before } = error;
  error.message = message;
  error.stack = stack?.replace(before, () => message);
  return error;
}

export function isCommitted(error: unknown): boolean {
  return (error as ExactFsError | null | undefined)?.committed === true;
}

/** Says on an error that it came after the commit point: the change is in place, and must not be made again. */
export function markCommitted<E>(error: E): E {
  if (typeof error === 'object' && error !== null) Reflect.set(error, 'committed', true);
  return error;
}
