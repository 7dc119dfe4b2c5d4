// For callers that check the values of their options themselves.
import { checkOptions } from './options.js';

/** Every key of `Options`. The type checker keeps such a table complete when an option is added. */
export type OptionNames<Options> = { readonly [Name in keyof Options]-?: true };

export function warnOfUnknownOptions(caller: string, options: unknown, known: Readonly<Record<string, true>>): void {
  if (typeof options === 'object') checkOptions(caller, options, known);
}
