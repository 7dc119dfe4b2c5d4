// Reading git's binary files from start to end.
import { ExactFsError, quote } from '../../errors/errors.js';

/** A place in a file's bytes. Texts have one character to a byte. Reading past the end means that the file is damaged. */
export class ByteReader {
  at = 0;
  readonly bytes: Buffer;
  readonly path: string;

  constructor(bytes: Buffer, path: string) {
    this.bytes = bytes;
    this.path = path;
  }

  damaged(): ExactFsError {
    const message = `git's file ${quote(this.path)} is damaged, so what git ignores cannot be told; repair it, or go without \`gitignore\``;
    return new ExactFsError('EXACTFS_CORRUPT', message, { path: this.path });
  }

  /** Gives the place where the bytes began. */
  skip(length: number): number {
    if (!(length >= 0 && this.at + length <= this.bytes.length)) throw this.damaged();
    this.at += length;
    return this.at - length;
  }

  /** With the highest byte first. */
  number(length: number): number {
    return this.bytes.readUIntBE(this.skip(length), length);
  }

  text(length: number, encoding: 'latin1' | 'hex' = 'latin1'): string {
    return this.bytes.toString(encoding, this.skip(length), this.at);
  }

  /** The byte `end` is passed, and is no part of the text. */
  textUntil(end: number): string {
    const text = this.text(this.bytes.indexOf(end, this.at) - this.at);
    this.at++;
    return text;
  }

  /** Seven bits to a byte, the highest first. Each further byte also adds one, so that no number has two forms. */
  varint(): number {
    for (let value = -1; ; ) {
      const byte = this.number(1);
      value = (value + 1) * 128 + (byte & 127);
      if (byte < 128) return value;
    }
  }
}
