// Telling of faults that fail no call: those of a watch, of a cache, or of a clean-up.
import { messageOf, printable } from './errors.js';

export type Report = (error: unknown) => void;

/** Gives a process warning. Text of the user's in `message` must have been made printable. */
export function warn(message: string, code?: string): void {
  process.emitWarning(message, { type: 'ExactFsWarning', code });
}

/**
 * Tells `onError` of each fault. Without one, or if it throws or rejects, the fault becomes a process warning that
 * begins with `subject`. Where faults come at every call, `oncePerCode` keeps to one warning of each kind.
 */
export function reporter(
  subject: string,
  onError: ((error: Error) => unknown) | undefined,
  { oncePerCode = false } = {},
): Report {
  const warned = new Set<unknown>();
  const giveWarning: Report = (error) => {
    const code = (error as { code?: unknown } | null | undefined)?.code;
    if (warned.has(code)) return;
    if (oncePerCode) warned.add(code);
    warn(`${subject}: ${printable(messageOf(error))}`);
  };
  if (!onError) return giveWarning;
  return (error) =>
    void new Promise((resolve) => resolve(onError(error as Error))).catch((failure) => {
      giveWarning(error);
      if (failure !== error) giveWarning(failure);
    });
}
