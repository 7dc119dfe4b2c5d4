// The wildcards of git's patterns. Git matches bytes, so texts here have one character to a byte.
import { encodeName } from '../../io/raw-names.js';

/** One byte out of a set, given as 256 flags; a run within one name; any run; or any number of whole folders. */
type Token = Uint8Array | 'name' | 'anything' | 'folders';

const SLASH = 47;
const CLASSES: Readonly<Record<string, RegExp>> = {
  alnum: /[a-z\d]/i,
  alpha: /[a-z]/i,
  blank: /[ \t]/,
  cntrl: /[^ -~\x80-\xff]/,
  digit: /\d/,
  graph: /[!-~]/,
  lower: /[a-z]/,
  print: /[ -~]/,
  punct: /[!-/:-@[-`{-~]/,
  space: /[ \t\n\r]/,
  upper: /[A-Z]/,
  xdigit: /[a-f\d]/i,
};

export function toBytes(text: string): string {
  return /[^ -~]/.test(text) ? encodeName(text).toString('latin1') : text;
}

/** Git folds the case of ASCII letters only. */
export function foldCase(bytes: string): string {
  return bytes.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
}

const singleBytes: Uint8Array[] = [];

function only(byte: number): Uint8Array {
  singleBytes[byte] ??= new Uint8Array(256).fill(1, byte, byte + 1);
  return singleBytes[byte];
}

/** Reads the `[...]` whose inside begins at `start`. Gives its set and the place after it, unless it is malformed. */
function readSet(glob: string, start: number, ignoreCase: boolean): [Uint8Array, number] | undefined {
  const isNegated = glob[start] === '!' || glob[start] === '^';
  const first = start + Number(isNegated);
  const set = new Uint8Array(256);
  const addAll = (isMember: (byte: number) => boolean): void => {
    for (let byte = 0; byte < 256; byte++) {
      if (isMember(byte) || (ignoreCase && byte >= 97 && byte <= 122 && isMember(byte - 32))) set[byte] = 1;
    }
  };
  /** The byte that a range could start with. */
  let low: number | undefined;
  let at = first;
  for (; at === first || glob[at] !== ']'; at++) {
    if (at >= glob.length) return undefined;
    const name = glob.startsWith('[:', at) ? /^([^\]]*):\]/.exec(glob.slice(at + 2))?.[1] : undefined;
    if (name !== undefined) {
      if (!Object.hasOwn(CLASSES, name)) return undefined;
      addAll((byte) => (CLASSES[name] as RegExp).test(String.fromCharCode(byte)));
      at += name.length + 3;
      low = undefined;
    } else if (glob[at] === '-' && low !== undefined && glob[at + 1] !== ']') {
      at += glob[at + 1] === '\\' ? 2 : 1;
      addAll((byte) => byte >= (low as number) && byte <= glob.charCodeAt(at));
      low = undefined;
    } else {
      if (glob[at] === '\\') at++;
      low = glob.charCodeAt(at);
      set[low] = 1;
    }
  }
  return [(isNegated ? set.map((flag) => 1 - flag) : set).fill(0, SLASH, SLASH + 1), at + 1];
}

/** `undefined` if `glob` is malformed, and so matches nothing. */
function tokenize(glob: string, from: number, ignoreCase: boolean): Token[] | undefined {
  const tokens: Token[] = [];
  for (let at = from; at < glob.length; ) {
    const start = at;
    const character = glob[at++] as string;
    if (character === '*') {
      while (glob[at] === '*') at++;
      const isDouble = at - start > 1 && (start === 0 || glob[start - 1] === '/');
      if (isDouble && glob[at] === '/') {
        tokens.push('folders');
        at++;
      } else tokens.push(isDouble && (at === glob.length || glob.startsWith('\\/', at)) ? 'anything' : 'name');
    } else if (character === '[') {
      const found = readSet(glob, at, ignoreCase);
      if (!found) return undefined;
      tokens.push(found[0]);
      at = found[1];
    } else if (character === '?') tokens.push(new Uint8Array(256).fill(1).fill(0, SLASH, SLASH + 1));
    else if (character !== '\\') tokens.push(only((ignoreCase ? foldCase(character) : character).charCodeAt(0)));
    else if (at === glob.length) return undefined;
    else tokens.push(only(glob.charCodeAt(at++)));
  }
  return tokens;
}

/** Tracks every place in `text` that the tokens so far can reach, so no pattern makes it backtrack. */
function matchTokens(tokens: readonly Token[], text: string, start: number): boolean {
  let places = [start];
  for (const token of tokens) {
    const next: number[] = [];
    if (typeof token !== 'string') {
      for (const at of places) if (token[text.charCodeAt(at)]) next.push(at + 1);
    } else {
      for (let at = places[0] as number, passed = 0; at <= text.length; at++) {
        const isStart = places[passed] === at;
        if (isStart) passed++;
        const followsSlash = text.charCodeAt(at - 1) === SLASH;
        const isReached = token === 'name' ? next.at(-1) === at - 1 && !followsSlash : followsSlash;
        if (isStart || isReached || token === 'anything') next.push(at);
      }
    }
    if (next.length === 0) return false;
    places = next;
  }
  return places.at(-1) === text.length;
}

/** A test for `glob`. With `ignoreCase`, the text must have been folded. */
export function compileGlob(glob: string, ignoreCase: boolean): (text: string) => boolean {
  const fold = (plain: string): string => (ignoreCase ? foldCase(plain) : plain);
  const wildAt = glob.search(/[*?[\\]/);
  const head = fold(wildAt < 0 ? glob : glob.slice(0, wildAt));
  if (wildAt < 0) return (text) => text === head;
  const tokens = tokenize(glob, wildAt, ignoreCase);
  if (!tokens) return () => false;
  const tail = fold(plainEnd(glob));
  return (text) => text.startsWith(head) && text.endsWith(tail) && matchTokens(tokens, text, head.length);
}

/** Bytes that every match of `glob` ends with. */
function plainEnd(glob: string): string {
  let start = glob.length;
  while (start > 0 && !'*?]\\/'.includes(glob[start - 1] as string)) start--;
  return glob.slice(start);
}
