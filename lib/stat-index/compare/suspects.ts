// The files that a scan must read, and what it found in them. A first record puts the whole tree here, so they are kept
// as plain numbers and bytes: objects would take three times the memory.

import { nameIn } from '../../paths/names.js';
import { type FileKind, needsRead, type Reading, type SeenFile, type SeenStat } from '../../scan/content.js';

type Numbers = [
  size: number,
  ctimeMs: number,
  mtimeMs: number,
  ino: number,
  dev: number,
  origin: number,
  seenAt: number,
];
type Texts = [folder: string, name: string, kind: FileKind];

export type Finding = Reading | 'unreadable';

/** Suspects in one page. Pages spare the copying that one growing array would need. */
const PAGE = 1024;
const NUMBERS = 7;
const TEXTS = 3;
const LONGEST_HASH = 32;

interface Page {
  /** Holds `numbers` and `hashes`. It can be shrunk, which frees it without waiting for the garbage collector. */
  readonly memory: ArrayBuffer;
  readonly numbers: Float64Array;
  readonly texts: string[];
  readonly hashes: Buffer;
  /** Why a suspect has no hash, or else whether it is racy. */
  readonly outcomes: (Extract<Finding, string> | boolean)[];
}

function newPage(): Page {
  const hashesAt = PAGE * NUMBERS * Float64Array.BYTES_PER_ELEMENT;
  const bytes = hashesAt + PAGE * LONGEST_HASH;
  const memory = new ArrayBuffer(bytes, { maxByteLength: bytes });
  return {
    memory,
    numbers: new Float64Array(memory, 0, PAGE * NUMBERS),
    texts: new Array(PAGE * TEXTS),
    hashes: Buffer.from(memory, hashesAt, PAGE * LONGEST_HASH),
    outcomes: new Array(PAGE),
  };
}

export class Suspects {
  count = 0;
  readonly #pages: (Page | undefined)[] = [];
  #hashBytes = 0;

  add(folder: string, name: string, { kind, size, ctimeMs, mtimeMs, ino, dev, origin, seenAt }: SeenStat): void {
    if (this.count % PAGE === 0) this.#pages.push(newPage());
    const inPage = this.count % PAGE;
    const { numbers, texts } = this.#pageOf(this.count++);
    numbers.set([size, ctimeMs, mtimeMs, ino, dev, origin, seenAt], inPage * NUMBERS);
    texts.splice(inPage * TEXTS, TEXTS, folder, name, kind);
  }

  file(at: number): SeenFile {
    const { numbers, texts } = this.#pageOf(at);
    const inPage = at % PAGE;
    const [size, ctimeMs, mtimeMs, ino, dev, origin, seenAt] = [
      ...numbers.subarray(inPage * NUMBERS, (inPage + 1) * NUMBERS),
    ] as Numbers;
    const [folder, name, kind] = texts.slice(inPage * TEXTS, (inPage + 1) * TEXTS) as Texts;
    return { path: nameIn(folder, name), kind, size, ctimeMs, mtimeMs, ino, dev, origin, seenAt };
  }

  *withContent(): Iterable<SeenFile> {
    for (let at = 0; at < this.count; at++) {
      const file = this.file(at);
      if (needsRead(file)) yield file;
    }
  }

  setFinding(at: number, finding: Finding): void {
    const { hashes, outcomes } = this.#pageOf(at);
    outcomes[at % PAGE] = typeof finding === 'string' ? finding : finding.racy;
    if (typeof finding !== 'string') this.#hashBytes = hashes.write(finding.hash, (at % PAGE) * LONGEST_HASH, 'hex');
  }

  finding(at: number): Finding {
    const { hashes, outcomes } = this.#pageOf(at);
    const outcome = outcomes[at % PAGE];
    if (typeof outcome === 'string') return outcome;
    const start = (at % PAGE) * LONGEST_HASH;
    return { hash: hashes.toString('hex', start, start + this.#hashBytes), racy: outcome !== false };
  }

  /** Gives each position for the last time, and frees the pages on the way. */
  *drain(): Iterable<number> {
    for (let at = 0; at < this.count; at++) {
      yield at;
      if (at % PAGE < PAGE - 1) continue;
      this.#pageOf(at).memory.resize(0);
      this.#pages[Math.floor(at / PAGE)] = undefined;
    }
  }

  #pageOf(at: number): Page {
    return this.#pages[Math.floor(at / PAGE)] as Page;
  }
}
