// The part of a patch that is about one file or symlink.
import { structuredPatch } from 'diff';
import { createHash } from '../../io/hash.js';
import { encodeName } from '../../io/raw-names.js';

/** A file before or after. A symlink's bytes are its target. */
export interface FileSide {
  readonly name: string;
  readonly mode: '100644' | '100755' | '120000';
  readonly bytes: Buffer;
}

const EMPTY = Buffer.alloc(0);
const ESCAPES: Readonly<Record<string, string>> = { '"': '"', '\\': '\\', '\t': 't', '\n': 'n', '\r': 'r' };
const BASE_85 = '0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~';
/** A line of a binary patch starts with the letter that gives its number of bytes. */
const LINE_LENGTHS = BASE_85.slice(10, 62);

/** In the manner of C, if it holds anything but plain ASCII. */
function quoted(name: string): string {
  const bytes = encodeName(name).toString('latin1');
  const escaped = bytes.replace(
    /[^ -~]|["\\]/g,
    (byte) => `\\${ESCAPES[byte] ?? byte.charCodeAt(0).toString(8).padStart(3, '0')}`,
  );
  return escaped === name ? name : `"${escaped}"`;
}

function blobId(side: FileSide | undefined): string {
  if (!side) return '0'.repeat(40);
  return createHash('sha1').update(`blob ${side.bytes.length}\0`).update(side.bytes).digest('hex');
}

function isText(bytes: Buffer): boolean {
  return !bytes.includes(0) && process.getBuiltinModule('node:buffer').isUtf8(bytes);
}

function binaryHunk(bytes: Buffer): string {
  const packed = process.getBuiltinModule('node:zlib').deflateSync(bytes);
  const padded = Buffer.concat([packed, Buffer.alloc(3)]);
  const text = Buffer.alloc(Math.ceil(packed.length / LINE_LENGTHS.length) * 67);
  let length = 0;
  for (let start = 0; start < packed.length; start += LINE_LENGTHS.length) {
    const count = Math.min(LINE_LENGTHS.length, packed.length - start);
    text[length++] = LINE_LENGTHS.charCodeAt(count - 1);
    for (let at = start; at < start + count; at += 4, length += 5) {
      for (let digit = 4, word = padded.readUInt32BE(at); digit >= 0; digit--, word = Math.floor(word / 85))
        text[length + digit] = BASE_85.charCodeAt(word % 85);
    }
    text[length++] = 0x0a;
  }
  return `literal ${bytes.length}\n${text.toString('latin1', 0, length)}\n`;
}

function linesOf(text: string): string[] {
  return text.match(/[^\n]*\n|[^\n]+/g) ?? [];
}

function range(start: number, count: number): string {
  return count === 1 ? `${start}` : `${count === 0 ? start - 1 : start},${count}`;
}

/**
 * How many changed lines to search for before giving up. The search takes time by the square of their number, or at
 * worst by its product with the number of lines. A line that only one side has costs nothing.
 */
function searchLimit(olds: readonly string[], news: readonly string[]): number {
  const [inOld, inNew] = [new Set(olds), new Set(news)];
  const free = olds.filter((line) => !inNew.has(line)).length + news.filter((line) => !inOld.has(line)).length;
  return free + Math.min(3000, Math.ceil(2e8 / (olds.length + news.length)));
}

function textHunks(before: string, after: string): string {
  const [olds, news] = [linesOf(before), linesOf(after)];
  const found = structuredPatch('', '', before, after, '', '', { context: 3, maxEditLength: searchLimit(olds, news) });
  const marked = (sign: string, line: string): string =>
    line.endsWith('\n') ? sign + line.slice(0, -1) : `${sign}${line}\n\\ No newline at end of file`;
  const hunks = found?.hunks ?? [
    {
      oldStart: 1,
      oldLines: olds.length,
      newStart: 1,
      newLines: news.length,
      lines: [...olds.map((line) => marked('-', line)), ...news.map((line) => marked('+', line))],
    },
  ];
  return hunks
    .map(
      ({ oldStart, oldLines, newStart, newLines, lines }) =>
        `@@ -${range(oldStart, oldLines)} +${range(newStart, newLines)} @@\n${lines.join('\n')}\n`,
    )
    .join('');
}

/** A tab marks the end of a name that has a space in it. */
function label(prefix: string, side: FileSide | undefined): string {
  return side ? quoted(prefix + side.name) + (side.name.includes(' ') ? '\t' : '') : '/dev/null';
}

function contentPatch(old: FileSide | undefined, now: FileSide | undefined): string {
  const [before, after] = [old?.bytes ?? EMPTY, now?.bytes ?? EMPTY];
  if (old && now && before.equals(after)) return '';
  const mode = old?.mode === now?.mode ? ` ${old?.mode}` : '';
  const index = (digits: number): string =>
    `index ${blobId(old).slice(0, digits)}..${blobId(now).slice(0, digits)}${mode}\n`;
  // The second hunk lets the patch be applied in reverse.
  if (!isText(before) || !isText(after))
    return `${index(40)}GIT binary patch\n${binaryHunk(after)}${binaryHunk(before)}`;
  if (before.length + after.length === 0) return index(7);
  const hunks = textHunks(before.toString(), after.toString());
  return `${index(7)}--- ${label('a/', old)}\n+++ ${label('b/', now)}\n${hunks}`;
}

/** Gives `''` if a patch can show no difference. At least one side is there. */
export function filePatch(old: FileSide | undefined, now: FileSide | undefined): string {
  const [from, to] = [(old ?? now)?.name ?? '', (now ?? old)?.name ?? ''];
  let text = '';
  if (!old) text += `new file mode ${now?.mode}\n`;
  else if (!now) text += `deleted file mode ${old.mode}\n`;
  else if (old.mode !== now.mode) text += `old mode ${old.mode}\nnew mode ${now.mode}\n`;
  if (from !== to) text += `rename from ${quoted(from)}\nrename to ${quoted(to)}\n`;
  text += contentPatch(old, now);
  return text && `diff --git ${quoted(`a/${from}`)} ${quoted(`b/${to}`)}\n${text}`;
}
