// A settings file's syntax: a built-in format, which is edited in place, or the user's own.
import { withLineFeeds } from '../cache/text.js';
import { ExactFsError, hasCode, invalidArgument, messageOf, printable } from '../errors/errors.js';
import type { WantedValue } from './draft.js';
import { hasComments, withMovedComments } from './edit/comments.js';
import { lineEndOf } from './edit/document.js';
import { editText } from './edit/edit.js';
import type { Format, Parsed } from './formats/format.js';
import { gitconfig, hgrc, ini } from './formats/ini.js';
import { json } from './formats/json.js';
import { toml } from './formats/toml.js';
import { yaml } from './formats/yaml.js';
import { withKey } from './keys.js';
import {
  type ConfigChange,
  changesBetween,
  copy,
  invalidValue,
  isSame,
  type KeyPath,
  keyName,
  valueAt,
} from './values.js';

/** A syntax of your own. Both functions work on text with `\n` line ends; the file keeps its own. */
export interface ConfigFormat {
  /** Gives the file's object, or `null` or `undefined` if it holds nothing. Throws if the text is broken. */
  parse(text: string): unknown;
  /**
   * Gives the new text. To keep comments, make the `changes` in the old `text`, which is empty for a new file. A
   * package's own function, which takes that second argument for options that it does not know, will do too.
   */
  stringify:
    | ((value: Record<string, unknown>, old: { text: string; changes: readonly ConfigChange[] }) => string)
    | CallableFunction;
}

/** One text of a file. */
export interface FileText extends Pick<Parsed, 'text' | 'value' | 'toText' | 'spell'> {
  hasComments(keys: KeyPath): boolean;
  /** The content that holds `next`. Throws unless that is what it reads as. `isRenaming` is set for a migration. */
  rewrite(next: WantedValue, isRenaming: boolean): FileText;
}

export interface Syntax extends Omit<Format, 'parse'> {
  readonly isCustom?: boolean;
  readonly isReadOnly?: boolean;
  open(text: string): FileText;
}

const FORMATS: Readonly<Record<string, Format>> = { json, yaml, toml, ini, hgrc, gitconfig };

const LARGE_TEXT = 2 ** 20;

function builtInSyntax(path: string, format: Format): Syntax {
  /** `undefined` for a text that the editor has broken. */
  function tryParse(text: string): Parsed | undefined {
    try {
      return format.parse(text, path);
    } catch (error) {
      if (hasCode(error, 'EXACTFS_SYNTAX')) return undefined;
      throw error;
    }
  }

  /** Of a large text of JSON, only the values that were printed anew are parsed again. The rest is a copy. */
  function edited(old: Parsed, value: unknown, origins: WantedValue['origins']): Parsed | undefined {
    const { text, parts } = editText(old, value, origins);
    if (!parts || !format.fromParts || old.mayHaveComments || text.length < LARGE_TEXT) return tryParse(text);
    return parts.every(([part, wanted]) => isSame(tryParse(part)?.value, wanted))
      ? format.fromParts(text, value)
      : undefined;
  }

  function rewrite(old: Parsed, { value, origins }: WantedValue, isRenaming: boolean): Parsed {
    const holdsValue = (made: Parsed | undefined): made is Parsed =>
      made !== undefined && isSame(made.value ?? {}, value);
    // An alias that is to change along with its anchor is best left as it is.
    const changedAliases = (old.aliases ?? []).filter(
      (keys) => valueAt(value, keys) !== undefined && !isSame(valueAt(value, keys), valueAt(old.value, keys)),
    );
    const withAliases = changedAliases.reduce(
      (stored, keys) => withKey(path, { stored }, keys, valueAt(old.value, keys)),
      value,
    );
    let made = withAliases === value ? undefined : edited(old, withAliases, origins);
    if (!holdsValue(made)) made = edited(old, value, origins);
    if (!holdsValue(made)) throw refusal(old, value, made);
    const text = old.mayHaveComments ? withMovedComments(old, made, isRenaming) : made.text;
    const commented = text === made.text ? undefined : tryParse(text);
    return holdsValue(commented) ? commented : made;
  }

  function refusal(old: Parsed, value: unknown, made: Parsed | undefined): ExactFsError {
    const asked = changesBetween(old.value ?? {}, value);
    const [wrong] = made ? changesBetween(value, made.value ?? {}) : [];
    const names =
      asked
        .slice(0, 3)
        .map((change) => keyName(change.path))
        .join(', ') || 'the order of the keys';
    let why = wrong
      ? `${keyName(wrong.path)} would be read back as another value`
      : `the text would not be valid ${format.name}`;
    if (old.aliases?.length) why += ' (an alias repeats whatever its anchor holds)';
    return invalidValue(path, `${names} cannot be changed in place: ${why}, so nothing was written`);
  }

  /** `hasCarriageReturns`: the file's lines end in those alone, which only JSON's parser takes. */
  function contentOf(parsed: Parsed, hasCarriageReturns: boolean): FileText {
    return {
      ...parsed,
      text: hasCarriageReturns ? parsed.text.replaceAll('\n', '\r') : parsed.text,
      hasComments: (keys) => hasComments(parsed, keys),
      rewrite: (next, isRenaming) => contentOf(rewrite(parsed, next, isRenaming), hasCarriageReturns),
    };
  }

  return {
    ...format,
    open(text) {
      const hasCarriageReturns = !text.includes('\n') && text.includes('\r');
      return contentOf(format.parse(hasCarriageReturns ? withLineFeeds(text) : text, path), hasCarriageReturns);
    },
  };
}

function customSyntax(path: string, format: Pick<ConfigFormat, 'parse'> & Partial<ConfigFormat>): Syntax {
  function open(text: string): FileText {
    let value: unknown;
    try {
      value = (text.trim() === '' ? undefined : format.parse(withLineFeeds(text))) ?? undefined;
    } catch (cause) {
      const [summary = ''] = messageOf(cause).split('\n');
      throw new ExactFsError('EXACTFS_SYNTAX', printable(`${path}: ${summary.replace(/:$/, '')}`), { path, cause });
    }
    function rewrite(next: WantedValue): FileText {
      const wanted = copy(next.value, path);
      const old = {
        text: withLineFeeds(text),
        changes: changesBetween(value ?? (Array.isArray(wanted) ? [] : {}), wanted),
      };
      const printed: unknown = Reflect.apply(format.stringify as CallableFunction, format, [wanted, old]);
      if (typeof printed !== 'string') throw invalidArgument('the result of format.stringify', 'a string', printed);
      const made = open(withLineFeeds(printed).replaceAll('\n', lineEndOf(text)));
      const [lost] = changesBetween(next.value, made.value ?? {});
      if (!lost) return made;
      throw invalidValue(path, `${keyName(lost.path)} would be read back as another value, so nothing was written`);
    }
    return { text, value: copy(value, path), hasComments: () => true, rewrite };
  }
  const holds = (leaf: unknown): boolean => ['number', 'bigint', 'object'].includes(typeof leaf);
  return { name: 'a file', holds, open, isCustom: true, isReadOnly: !format.stringify };
}

export function syntaxOf(path: string, format: unknown = 'json'): Syntax {
  if (typeof format === 'string' && Object.hasOwn(FORMATS, format))
    return builtInSyntax(path, FORMATS[format] as Format);
  const { parse, stringify } = (format ?? {}) as Partial<ConfigFormat>;
  if (typeof parse === 'function' && ['function', 'undefined'].includes(typeof stringify))
    return customSyntax(path, format as ConfigFormat);
  const names = Object.keys(FORMATS).map((name) => `'${name}'`);
  throw invalidArgument('format', `${names.join(', ')}, or an object with the functions parse and stringify`, format);
}
