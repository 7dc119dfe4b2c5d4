// One line of progress, kept up to date on a terminal and absent elsewhere.
import { clock } from '../io/system.js';
import type { ScanProgress } from '../scan/tree.js';

const REDRAW_EVERY = 100;
/** Work that takes less is not worth a line. */
const LONG = 500;
const CLEAR_LINE = '\r\x1b[K';

/** Sets the line. With nothing, it is wiped and stays so, for another program to have the terminal. */
export type Show = (text?: () => string) => void;

/** Runs `work`, which calls `show` as often as it likes. The line is wiped when it ends. */
export async function withProgress<T>(work: (show: Show) => Promise<T>): Promise<T> {
  const { stderr } = process;
  if (!stderr.isTTY || process.env.TERM === 'dumb') return work(() => {});
  let [current, drawnAt]: [Parameters<Show>[0], number | undefined] = [undefined, undefined];
  const show: Show = (text) => {
    current = text;
    if (text && drawnAt !== undefined && clock.monotonic() - drawnAt < REDRAW_EVERY) return;
    const line = text?.();
    // A line that wrapped could not be drawn over.
    if (line || drawnAt !== undefined) stderr.write(CLEAR_LINE + (line ?? '').slice(0, (stderr.columns || 80) - 1));
    drawnAt = line ? clock.monotonic() : undefined;
  };
  const timer = setInterval(() => show(current), LONG);
  try {
    return await work(show);
  } finally {
    clearInterval(timer);
    show();
  }
}

/** A line that appears once the work has taken long, and counts its seconds. */
export function ticking(label: () => string): () => string {
  const start = clock.monotonic();
  return () => {
    const taken = clock.monotonic() - start;
    return taken < LONG ? '' : `${label()} (${Math.round(taken / 1000)} s)`;
  };
}

/** For work that cannot say how far it has come. */
export function withTicker<T>(label: string, work: () => Promise<T>): Promise<T> {
  return withProgress((show) => {
    show(ticking(() => label));
    return work();
  });
}

export const count = (number: number): string => number.toLocaleString('en-US');

export function describeScan({ filesSeen, filesToRead, filesRead, bytesRead }: ScanProgress): string {
  if (filesToRead === 0) return `found ${count(filesSeen)} files`;
  return `read ${count(filesRead)} of ${count(filesToRead)} files (${count(Math.round(bytesRead / 1e6))} MB)`;
}
