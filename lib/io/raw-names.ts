// File names that are not valid UTF-8. Such a byte is kept as the lone surrogate U+DC00 + byte, which no valid name
// holds. So every name has exactly one string, and the rest of the library needs to know strings only.

const ESCAPED_BYTE = /([\udc80-\udcff])/u;
const ESCAPE_BASE = 0xdc00;

/** Whether Node may have replaced bytes to make this string. */
export function mayBeLossy(text: string): boolean {
  return text.includes('\ufffd');
}

export function hasEscapedBytes(text: string): boolean {
  // The first test is far quicker, and every path of every call comes here.
  return !text.isWellFormed() && ESCAPED_BYTE.test(text);
}

export function decodeName(bytes: Buffer): string {
  const plain = bytes.toString();
  if (!mayBeLossy(plain)) return plain;
  const { isUtf8 } = process.getBuiltinModule('node:buffer');
  let text = '';
  for (let at = 0; at < bytes.length; ) {
    const lead = bytes[at] as number;
    const character = bytes.subarray(at, at + (lead < 0x80 ? 1 : lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4));
    const isValid = isUtf8(character);
    text += isValid ? character.toString() : String.fromCharCode(ESCAPE_BASE + lead);
    at += isValid ? character.length : 1;
  }
  return text;
}

export function encodeName(text: string): Buffer {
  if (!hasEscapedBytes(text)) return Buffer.from(text);
  const parts = text.split(ESCAPED_BYTE);
  return Buffer.concat(
    parts.map((part, at) => (at % 2 ? Buffer.of(part.charCodeAt(0) - ESCAPE_BASE) : Buffer.from(part))),
  );
}
