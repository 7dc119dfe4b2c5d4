// From a settings file's bytes to its value, and from a change to its new bytes.
import { checkSize } from '../cache/dependency.js';
import { checkEncoding, type Decoded, decode } from '../cache/text.js';
import { ExactFsError, hasCode, printable } from '../errors/errors.js';
import { settle, type Task } from '../tasks/task.js';
import { fill, SettingsDraft, Storing, type WantedValue } from './draft.js';
import { encode } from './encode.js';
import { syntaxError } from './formats/format.js';
import { withKey } from './keys.js';
import { Migrations } from './migrations.js';
import { andThen, Schema, type Validation } from './schema.js';
import { type FileText, type Syntax, syntaxOf } from './syntax.js';
import type { ConfigOptions } from './types.js';
import {
  changesBetween,
  dropUndefined,
  freeze,
  invalidValue,
  isIdentical,
  isPlain,
  isSame,
  isSameKind,
  type KeyPath,
  keyName,
  kindOf,
  valueAt,
  withDefaults,
} from './values.js';

export const LARGEST_FILE = 16 * 2 ** 20;
/** The last text of a file up to this size is kept, since the next call mostly finds the same bytes. */
const LARGEST_REMEMBERED = 2 ** 20;

/** One state of a file. */
export interface FileState {
  readonly bytes: Buffer;
  readonly decoded: Decoded;
  readonly content: FileText;
}

/** What a file gives. */
export interface LayerValue {
  /** Frozen. */
  readonly value: unknown;
  /** The file alone, and with its defaults. */
  readonly stored: unknown;
  readonly input: unknown;
  readonly spell: FileText['spell'];
}

/** What an update does: change a draft, or store one value (`undefined` removes its key). */
export type Revision = ((draft: never) => unknown) | { readonly keys: KeyPath; readonly value: unknown };

export class Settings {
  readonly #path: string;
  readonly #schema: Schema;
  readonly #syntax: Syntax;
  readonly #migrations: Migrations | undefined;
  readonly #encoding: string;
  #last: FileState | undefined;

  constructor(path: string, options: ConfigOptions<unknown>) {
    this.#path = path;
    this.#schema = new Schema(path, options.schema);
    this.#syntax = syntaxOf(path, options.format);
    this.#encoding = checkEncoding(options.encoding);
    this.#migrations = options.migrations === undefined ? undefined : new Migrations(path, options);
    if (this.#migrations) this.checkWritable();
  }

  checkWritable(): void {
    if (!this.#syntax.isReadOnly) return;
    const message = `${printable(this.#path)} can only be read, since its format has no stringify`;
    throw new ExactFsError('EXACTFS_INVALID_ARGUMENT', message, { path: this.#path });
  }

  open(bytes: Buffer = Buffer.alloc(0)): FileState {
    const version = this.#last?.bytes.equals(bytes) ? this.#last : this.#remember(this.#parse(bytes));
    if (!Object.isFrozen(version.content.value)) freeze(version.content.value, this.#path, true);
    return version;
  }

  #parse(bytes: Buffer): FileState {
    const decoded = this.#decode(bytes);
    const zeros = decoded.text.indexOf('\0');
    if (zeros >= 0 && /^\0(\0|$)/.test(decoded.text.slice(zeros, zeros + 2)) && !this.#syntax.isCustom) {
      const problem =
        'NUL bytes stand in place of the text, as when the power fails during a save; restore the file, or start again with reset()';
      throw syntaxError(this.#path, decoded.text, zeros, problem);
    }
    return { bytes, decoded, content: this.#syntax.open(decoded.text) };
  }

  isOutdated({ content }: FileState): boolean {
    return (this.#migrations?.pendingFor(content).length ?? 0) > 0;
  }

  /** What a file that this one is the defaults of gets. A schema must not be given what another has transformed. */
  defaultsFrom(below: LayerValue): unknown {
    return this.#schema.isGiven ? fill(below.input, below.value) : below.value;
  }

  /** It is a promise if the schema is async. */
  read(
    { value: stored, spell }: Pick<FileText, 'value' | 'spell'>,
    defaults: unknown,
  ): LayerValue | PromiseLike<LayerValue> {
    const input = this.#inputOf(stored, defaults);
    return andThen(this.#schema.validate(input), (result) => ({
      value: this.#schema.accept(result),
      stored,
      input,
      spell,
    }));
  }

  /** Runs any migrations and then `edit`, if there is one. Gives the new value, and the new bytes if there are any. */
  *change(old: FileState, defaults: unknown, edit: Revision | undefined): Task<{ value: unknown; bytes?: Buffer }> {
    if (edit) this.#migrations?.checkNotLater(old.content);
    let { content } = old;
    // A value that fails the schema can still be changed, so that the program can repair it. A plain value cannot.
    this.#inputOf(content.value, defaults);
    for (const [version, migrate] of this.#migrations?.pendingFor(content) ?? []) {
      const draft = new SettingsDraft(this.#path, this.#syntax, content.value, content.value);
      yield* this.#apply(migrate, draft);
      dropUndefined(draft.value);
      const { value, origins } = draft.toStored(false);
      content = this.#rewrite(content, { value: this.#migrations?.stamp(value, version), origins }, true);
      freeze(content.value, this.#path);
    }
    let next: WantedValue = { value: content.value, origins: new Map() };
    if (typeof edit === 'function') next = yield* this.#editDraft(content, defaults, edit);
    else if (edit) next = this.#editKey(content, defaults, edit.keys, edit.value);
    const isChanged = !isIdentical(content.value ?? (isPlain(next.value) ? {} : undefined), next.value);
    if (isChanged) next = { ...next, value: this.#migrations?.stamp(next.value) ?? next.value };
    const stored = isChanged && content.toText ? content.toText(next.value) : next.value;
    const value = this.#schema.accept(yield* this.#judge(stored, defaults));
    if (isChanged) content = this.#rewrite(content, next, false);
    return { value, bytes: content.text === old.content.text ? undefined : this.#encode(content, old) };
  }

  /** The bytes of a file with no settings, to take the place of `old`, which may be broken. */
  blank(old: Buffer, defaults: unknown): Buffer {
    try {
      this.#migrations?.checkNotLater(this.open(old).content);
    } catch (error) {
      if (hasCode(error, 'EXACTFS_UNKNOWN_VERSION')) throw error;
    }
    // Not empty, since that is how a file looks in the middle of a save. It holds nothing, so it needs no migration.
    const empty = this.#syntax.open('');
    if (empty.text === '') return Buffer.from('\n');
    const value = Array.isArray(defaults) ? defaults : (this.#migrations?.stamp({}) ?? {});
    return Buffer.from(empty.rewrite({ value, origins: new Map() }, false).text);
  }

  *#apply(change: (draft: never) => unknown, draft: SettingsDraft): Task<void> {
    if (!draft.isReplacedBy(yield* settle(change(draft.value as never)))) return;
    const message = 'the callback of update returned a new object, which would be ignored; change the draft itself';
    throw new ExactFsError('EXACTFS_INVALID_ARGUMENT', message, { path: this.#path });
  }

  *#editDraft({ value: stored }: FileText, defaults: unknown, change: (draft: never) => unknown): Task<WantedValue> {
    const before = this.#schema.isGiven ? yield* this.#judge(stored, defaults) : undefined;
    const input = this.#inputOf(stored, defaults, true);
    const draft = new SettingsDraft(
      this.#path,
      this.#syntax,
      stored,
      input,
      before?.issues ? undefined : before?.value,
    );
    yield* this.#apply(change, draft);
    const whole = draft.toStored(true);
    if (!before) return whole;
    // A schema's default for a whole object no longer applies once the file has a part of it. Then all of it is stored.
    const least = draft.toStored(false);
    if (isIdentical(least.value, whole.value)) return whole;
    const [wanted, other] = [yield* this.#judge(whole.value, defaults), yield* this.#judge(least.value, defaults)];
    return !wanted.issues && !other.issues && isSame(other.value, wanted.value) ? least : whole;
  }

  #editKey(content: FileText, defaults: unknown, given: KeyPath, value: unknown): WantedValue {
    const keys = content.spell?.(given) ?? given;
    const storing = new Storing(this.#path, this.#syntax);
    const { origins } = storing;
    const checked = value === undefined ? undefined : storing.store(keys, value, {});
    let stored = withKey(this.#path, { stored: content.value, defaults, origins }, keys, checked);
    // An object that the removal has left empty goes too, if that changes no setting and loses no comment.
    for (let outer = keys.slice(0, -1); stored !== content.value && outer.length > 0; outer = outer.slice(0, -1)) {
      const isNeedless = value === undefined && (content.toText || isPlain(valueAt(defaults, outer)));
      if (!isNeedless || !isIdentical(valueAt(stored, outer), {}) || content.hasComments(outer)) break;
      stored = withKey(this.#path, { stored, origins }, outer, undefined);
    }
    return { value: stored, origins };
  }

  #rewrite(content: FileText, { value, origins }: WantedValue, isRenaming: boolean): FileText {
    const stored = content.toText?.(value) ?? value;
    return content.toText && isIdentical(stored, content.value ?? {})
      ? content
      : content.rewrite({ value: stored, origins }, isRenaming);
  }

  #inputOf(stored: unknown, defaults: unknown, isInFileOrder = false): unknown {
    if (stored !== undefined && !isSameKind(stored, defaults ?? stored)) {
      const wanted = Array.isArray(defaults) ? 'an array, as the defaults are' : 'an object of settings';
      throw invalidValue(this.#path, `the top level must be ${wanted}, not ${kindOf(stored)}`);
    }
    return withDefaults(defaults ?? {}, this.#syntax.fromText?.(stored, defaults) ?? stored, isInFileOrder);
  }

  #judge(stored: unknown, defaults: unknown): Task<Validation> {
    return settle(this.#schema.validate(this.#inputOf(stored, defaults)), 'the schema');
  }

  #decode(bytes: Buffer): Decoded {
    checkSize(this.#path, bytes.length, LARGEST_FILE);
    const remedy = "save it as UTF-8, or name its code page in the option 'encoding'";
    return decode(bytes, this.#path, this.#encoding, remedy);
  }

  /** Nothing is written that would not be read as it was meant. */
  #encode(content: FileText, old: FileState): Buffer {
    const bytes = encode(content.text, old.decoded, old.bytes, this.#path, this.#syntax.name === 'JSON');
    checkSize(this.#path, bytes.length, LARGEST_FILE);
    if (old.decoded.encoding === 'utf-8' && isWellFormed(content.text)) {
      return this.#remember({ bytes, decoded: { ...old.decoded, text: content.text }, content }).bytes;
    }
    const [lost] = changesBetween(content.value, this.open(bytes).content.value);
    if (!lost) return bytes;
    throw invalidValue(this.#path, `${keyName(lost.path)} would be read back as another value, so nothing was written`);
  }

  #remember(version: FileState): FileState {
    this.#last = version.bytes.length <= LARGEST_REMEMBERED ? version : undefined;
    return version;
  }
}

/** Half of a surrogate pair has no bytes in UTF-8. */
function isWellFormed(text: string): boolean {
  return (text as string & { isWellFormed(): boolean }).isWellFormed();
}
