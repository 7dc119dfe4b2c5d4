import { onTestFinished, vi } from 'vitest';

/** Collects the process warnings of this test, in place of printing them. */
export function warnings() {
  const seen = [];
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation((warning) => seen.push(String(warning)));
  onTestFinished(() => warn.mockRestore());
  return seen;
}
