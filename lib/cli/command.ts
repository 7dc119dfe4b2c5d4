/** 0: done. 1: failed. 2: bad usage. 3: something needs attention. 4: a lock is held. 5: stored state is damaged. */
export const EXIT = { ok: 0, failed: 1, usage: 2, attention: 3, locked: 4, damaged: 5 } as const;

export interface Flag {
  readonly type: 'boolean' | 'string';
  readonly multiple?: boolean;
  /** The name of its value in the help, such as `MS`. */
  readonly value?: string;
  readonly help: string;
}

export type Flags = Readonly<Record<string, string | boolean | (string | boolean)[] | undefined>>;

export interface Output {
  /** Printed with `--json`. */
  readonly json: object;
  /** Printed otherwise. Control characters in each line are escaped on the way out. */
  readonly lines: readonly string[];
  /** Printed after the lines: as it is, except that on a terminal its control characters are escaped too. */
  readonly patch?: string;
  /** One of `EXIT`, or the exit code of the program that was run. */
  readonly exit?: number;
  /** The signal that has interrupted the command, and of which the process is to die when all is printed. */
  readonly signal?: NodeJS.Signals;
}

export interface Command {
  readonly name: string;
  readonly summary: string;
  readonly flags: Readonly<Record<string, Flag>>;
  /** How the help names further arguments after DIR. Without it, there may be none. A leading `--` is required. */
  readonly operands?: string;
  /** What the first argument is. A `DIR`, the default, is known to be a folder; a `PATH` may be anything, or nothing. */
  readonly target?: 'DIR' | 'PATH';
  /** A command that goes on running gives its reports one by one, and each is printed as it comes. */
  run(target: string, flags: Flags, operands: readonly string[]): Promise<Output> | AsyncIterable<Output>;
}
