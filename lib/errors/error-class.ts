/** The stable `code` of an {@link ExactFsError}. docs/errors.md lists the cause and remedy of each. */
export type ExactFsErrorCode =
  | 'EXACTFS_INVALID_ARGUMENT'
  | 'EXACTFS_LIMIT'
  | 'EXACTFS_CLOSED'
  | 'EXACTFS_NOT_SYNC'
  | 'EXACTFS_NOT_A_FILE'
  | 'EXACTFS_NOT_TEXT'
  | 'EXACTFS_OUTSIDE_ROOT'
  | 'EXACTFS_LOCK_TIMEOUT'
  | 'EXACTFS_LOCK_DEADLOCK'
  | 'EXACTFS_LOCK_LOST'
  | 'EXACTFS_VETOED'
  | 'EXACTFS_ABORTED'
  | 'EXACTFS_ABORT_FAILED'
  | 'EXACTFS_AFTER_COMMIT'
  | 'EXACTFS_CHANGED'
  | 'EXACTFS_CORRUPT'
  | 'EXACTFS_UNKNOWN_VERSION'
  | 'EXACTFS_BUSY'
  | 'EXACTFS_LEASE_LOST'
  | 'EXACTFS_UNSUPPORTED'
  | 'EXACTFS_SYNTAX'
  | 'EXACTFS_INVALID_VALUE'
  | 'EXACTFS_CYCLE'
  | 'EXACTFS_OUTCOME_UNKNOWN';

/** Every error that exactfs itself raises. Errors of the OS keep their own class and `code`. */
export class ExactFsError extends Error {
  override readonly name = 'ExactFsError';
  /** What went wrong. Codes are kept across releases; messages are not. */
  readonly code: ExactFsErrorCode;
  /** The path concerned, if there is one. */
  readonly path: string | undefined;
  /** Where several things failed, all of them, earliest first. */
  readonly errors: readonly unknown[] | undefined;
  /** Where several paths are in conflict, all of them. `path` is the first. */
  declare readonly paths?: readonly string[];
  /** Set if the failure came after the commit point, so that the change is in place. Errors of the OS get it too. */
  declare readonly committed?: true;
  /** For `EXACTFS_SYNTAX`, the line at which the file stops making sense. The first is 1. */
  declare readonly line?: number;
  /** The place in that line. The first is 1. */
  declare readonly column?: number;
  /** For `EXACTFS_INVALID_VALUE`, all that a schema found wrong, in the shape of Standard Schema. */
  declare readonly issues?: readonly {
    readonly message: string;
    readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined;
  }[];

  /** `instanceof` also knows the errors of another copy of exactfs in the same process. */
  static override [Symbol.hasInstance](value: unknown): boolean {
    // biome-ignore lint/complexity/noThisInStatic: `this` is the class that was asked for, which may be a user's subclass
    if (this !== ExactFsError) return Function.prototype[Symbol.hasInstance].call(this, value);
    const { name, code } = Object(value) as Partial<ExactFsError>;
    const isOwn = Function.prototype[Symbol.hasInstance].call(ExactFsError, value);
    return isOwn || (name === 'ExactFsError' && String(code).startsWith('EXACTFS_'));
  }

  constructor(
    code: ExactFsErrorCode,
    message: string,
    details: { path?: string; paths?: readonly string[]; cause?: unknown; errors?: readonly unknown[] } = {},
  ) {
    super(message, 'cause' in details ? { cause: details.cause } : undefined);
    this.code = code;
    this.path = details.path ?? details.paths?.[0];
    if (details.paths) this.paths = details.paths;
    this.errors = details.errors;
  }
}
