// From a file's bytes to its text, however an editor saved it.
import { ExactFsError, invalidArgument, quote } from '../errors/errors.js';
import { checkReadOptions, type OptionRules } from '../errors/options.js';
import { type PathLike, toPath } from '../io/paths.js';
import { textDecoder } from '../tasks/runtime.js';

/** How bytes are read as text. */
export interface TextOptions {
  /**
   * The legacy code page of a file that is not UTF-8, by a name that `TextDecoder` knows, such as `'windows-1252'` or
   * `'shift_jis'`. A file with a byte-order mark, or in UTF-16, is still read as what it is.
   */
  encoding?: string;
}

/** A file's text with its own line ends, and what it takes to save it in the same way. */
export interface Decoded {
  readonly text: string;
  readonly encoding: string;
  readonly hasBom: boolean;
}

const TEXT_OPTIONS: OptionRules<TextOptions> = { encoding: true };

/** The standard name of `encoding`. */
export function checkEncoding(encoding: string | undefined): string {
  try {
    return encoding === undefined ? 'utf-8' : textDecoder(encoding).encoding;
  } catch {
    throw invalidArgument('encoding', "one that TextDecoder knows, such as 'windows-1252'", encoding);
  }
}

/** By the byte-order mark or, without one, by the zero halves of two ASCII characters at the start. */
function markedEncoding([a, b, c, d]: Uint8Array): string | undefined {
  if ((a === 0xff && b === 0xfe && c === 0 && d === 0) || (a === 0 && b === 0 && c === 0xfe && d === 0xff))
    return 'utf-32';
  if ((a === 0xff && b === 0xfe) || (a && b === 0 && c && d === 0)) return 'utf-16le';
  if ((a === 0xfe && b === 0xff) || (a === 0 && b && c === 0 && d)) return 'utf-16be';
  return a === 0xef && b === 0xbb && c === 0xbf ? 'utf-8' : undefined;
}

/** Only Node gives this error a code. */
function isBadText(error: unknown): boolean {
  return (error as Error).name === 'TypeError';
}

/** The text of `bytes`, or `undefined` if they are not valid. With `isPart`, they may end within a character. */
export function tryDecode(bytes: Uint8Array, encoding: string, isPart = false): string | undefined {
  const decoder = textDecoder(encoding, { fatal: true, ignoreBOM: true });
  try {
    // Some releases of Node read windows-1252 as Latin-1, which has no euro sign, unless they are given a stream.
    const text = decoder.decode(bytes, { stream: isPart || encoding !== 'utf-8' });
    return isPart ? text : text + decoder.decode();
  } catch (error) {
    if (isBadText(error)) return undefined;
    throw error;
  }
}

/** The line of the first bad byte. One pass finds the block that holds it, and a second the byte. */
function lineOfFault(bytes: Uint8Array, encoding: string): number {
  let [valid, text] = [0, ''];
  for (const step of [65_536, 1]) {
    const decoder = textDecoder(encoding, { fatal: true });
    const read = (start: number, end: number): string => decoder.decode(bytes.subarray(start, end), { stream: true });
    text = read(0, valid);
    try {
      for (; valid < bytes.length; valid += step) text += read(valid, valid + step);
    } catch (error) {
      if (!isBadText(error)) throw error;
    }
  }
  return text.split(/\r\n?|\n/).length;
}

/** `unmarked` is the standard name of the encoding of a file that does not show its own. */
export function decode(bytes: Uint8Array, path: string, unmarked: string, remedy = 'save it as UTF-8'): Decoded {
  if (!ArrayBuffer.isView(bytes)) throw invalidArgument('bytes', 'a Buffer or a Uint8Array', bytes);
  const encoding = markedEncoding(bytes) ?? unmarked;
  const text = encoding === 'utf-32' ? undefined : tryDecode(bytes, encoding);
  if (text === undefined) {
    const name = encoding.toUpperCase();
    const problem = encoding === 'utf-32' ? name : `not valid ${name} at line ${lineOfFault(bytes, encoding)}`;
    throw new ExactFsError('EXACTFS_NOT_TEXT', `${quote(path)} is ${problem}; ${remedy}`, { path });
  }
  const hasBom = text.startsWith('\ufeff');
  return { text: hasBom ? text.slice(1) : text, encoding, hasBom };
}

export function withLineFeeds(text: string): string {
  return text.replace(/\r\n?/g, '\n');
}

/**
 * The text of a file's bytes, however an editor saved it: UTF-8, UTF-16 or a code page that you name, without its
 * byte-order mark, and with `\n` for every line end. Bytes that are not valid text throw an error that names `path` and
 * the line.
 */
export function decodeText(bytes: Uint8Array, path: PathLike, options?: TextOptions | string): string {
  const encoding = checkEncoding(checkReadOptions<TextOptions>('text', options, TEXT_OPTIONS).encoding);
  return withLineFeeds(decode(bytes, typeof path === 'string' ? path : toPath(path), encoding).text);
}
