// From text back to bytes, in the encoding that the file had. Node only decodes legacy code pages, so their tables are
// found by asking its decoder.
import { type Decoded, tryDecode } from '../cache/text.js';
import { ExactFsError, printable, quote } from '../errors/errors.js';
import { textDecoder } from '../tasks/runtime.js';

/** By character, its bytes as a Latin-1 string. */
type CodePage = Map<string, string>;

const tables = new Map<string, CodePage>();

/** Every character of one or two bytes. */
function tableOf(encoding: string): CodePage {
  const known = tables.get(encoding);
  if (known) return known;
  const table: CodePage = new Map();
  const decoder = textDecoder(encoding);
  const learn = (...bytes: number[]): void => {
    const character = decoder.decode(Uint8Array.from(bytes), { stream: true }) + decoder.decode();
    if (character !== '\ufffd' && !table.has(character)) table.set(character, String.fromCharCode(...bytes));
  };
  for (let first = 0; first < 256; first++) {
    const isLead = tryDecode(Uint8Array.of(first), encoding, true) === '';
    if (!isLead) learn(first);
    else for (let second = 0x40; second < 256; second++) learn(first, second);
  }
  tables.set(encoding, table);
  return table;
}

/** The file's own bytes for each of its characters. Some have two spellings, and some take more than two bytes. */
function spellingsIn(bytes: Buffer, encoding: string): CodePage {
  const table: CodePage = new Map();
  const decoder = textDecoder(encoding);
  for (let start = 0, end = 1; end <= bytes.length; end++) {
    const isAscii = end === start + 1 && (bytes[start] as number) < 0x80;
    const character = isAscii ? undefined : decoder.decode(bytes.subarray(end - 1, end), { stream: true });
    if (character) table.set(character, bytes.toString('latin1', start, end));
    if (character !== '') start = end;
  }
  return table;
}

function jsonEscape(character: string): string {
  return character.replace(/./gs, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** `text`, saved as the file was, whose bytes `oldBytes` were read as `old`. JSON escapes what the code page lacks. */
export function encode(text: string, old: Decoded, oldBytes: Buffer, path: string, isJson: boolean): Buffer {
  const { encoding } = old;
  if (encoding.startsWith('utf-')) {
    const bytes = Buffer.from(old.hasBom ? `\ufeff${text}` : text, encoding === 'utf-8' ? 'utf8' : 'utf16le');
    return encoding === 'utf-16be' ? bytes.swap16() : bytes;
  }
  const refuse = (problem: string): never => {
    const message = `${printable(path)}: ${problem} in ${encoding}; save the file as UTF-8 with a byte-order mark`;
    throw new ExactFsError('EXACTFS_UNSUPPORTED', message, { path });
  };
  const spellings = spellingsIn(oldBytes, encoding);
  const spell = (character: string): string =>
    spellings.get(character) ??
    tableOf(encoding).get(character) ??
    (isJson ? jsonEscape(character) : refuse(`there is no ${quote(character)}`));
  const toBytes = (whole: string): Buffer => Buffer.from(whole.replace(/[^ -~\t\r\n]/gu, spell), 'latin1');
  if (!toBytes(old.text).equals(oldBytes)) refuse('its text cannot be written back unchanged');
  return toBytes(text);
}
