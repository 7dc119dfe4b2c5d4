#!/usr/bin/env node
import { parseArgs } from 'node:util';
import { ExactFsError, hasCode, messageOf, osError, printable, quote } from '../errors/errors.js';
import { nearest } from '../errors/options.js';
import { call } from '../io/call.js';
import { readFile } from '../io/files.js';
import { toPath } from '../io/paths.js';
import { runSync } from '../tasks/task.js';
import { type Command, EXIT, type Flag, type Output } from './command.js';
import { historyCommands } from './history-commands.js';
import { indexCommands } from './index-commands.js';
import { inspectCommand } from './inspect-command.js';
import { probeCommand } from './probe-command.js';
import { runCommand } from './run-command.js';
import { storeCommands } from './store-commands.js';
import { unlockCommand } from './unlock-command.js';

const commands: readonly Command[] = [
  runCommand,
  inspectCommand,
  ...storeCommands,
  ...historyCommands,
  unlockCommand,
  probeCommand,
  ...indexCommands,
];

const COMMON: Record<string, Flag> = {
  json: { type: 'boolean', help: 'print the result, or the error, as JSON' },
  help: { type: 'boolean', help: 'print this help' },
  version: { type: 'boolean', help: 'print the version of exactfs' },
};

function table(rows: (readonly [string, string])[]): string[] {
  const width = Math.max(...rows.map(([left]) => left.length));
  return rows.map(([left, right]) => `  ${left.padEnd(width)}  ${right}`);
}

function help(command?: Command): Output {
  const flags = Object.entries({ ...command?.flags, ...COMMON });
  const rest = command?.operands ? [command.operands, '[options]'] : ['[options]'];
  if (command?.operands?.startsWith('--')) rest.reverse();
  const lines = [
    `Usage: exactfs ${command?.name ?? 'COMMAND'} ${command?.target ?? 'DIR'} ${rest.join(' ')}`,
    '',
    ...(command ? [`  ${command.summary}`] : table(commands.map(({ name, summary }) => [name, summary]))),
    '',
    command ? 'Options:' : 'Options (exactfs help COMMAND lists more):',
    ...table(flags.map(([name, flag]) => [`--${name} ${flag.value ?? ''}`, flag.help])),
    '',
    'Exit codes: 0 done, 1 failed, 2 bad usage, 3 needs attention, 4 locked, 5 damaged state.',
  ];
  return { lines, json: { help: lines.join('\n') } };
}

function usageError(problem: string, page = '--help'): ExactFsError {
  return new ExactFsError('EXACTFS_INVALID_ARGUMENT', `${problem}; see exactfs ${page}`);
}

function version(): Output {
  const { version } = JSON.parse(String(runSync(readFile(toPath(new URL('../../package.json', import.meta.url))))));
  return { lines: [version], json: { version } };
}

function findCommand(name: string | undefined): Command {
  const command = commands.find((candidate) => candidate.name === name);
  if (command) return command;
  if (name === undefined) throw usageError('name a command');
  const names = commands.map((each) => each.name);
  const meant = name === 'undo' ? 'rollback' : nearest(name, names);
  throw usageError(`there is no command ${quote(name)} (the nearest is ${meant})`);
}

/** The library's errors name its options, such as `force: true`. Here the user has flags. */
function inTermsOfFlags(message: string, command: Command | undefined): string {
  const flagFor = (option: string): string | undefined => {
    const name = option.replace(/[A-Z]/g, (capital) => `-${capital.toLowerCase()}`);
    return Object.hasOwn(command?.flags ?? {}, name) ? `--${name}` : undefined;
  };
  // Quoted text is the user's own, and stays as it is.
  const mention = /(?<=^|\s)'[^']*'|`(?:\{ )?(\w+)(?:: true)?(?: \})?`|^(\w+)(?= must be )/g;
  return message.replace(mention, (text, marked, leading) => flagFor(marked ?? leading ?? '') ?? text);
}

/** What follows `--` is not ours to read. */
const ownArguments = (args: string[]): string[] => args.slice(0, args.includes('--') ? args.indexOf('--') : undefined);

let running: Command | undefined;

async function* run(args: string[]): AsyncIterable<Output> {
  const position = args.findIndex((argument) => !argument.startsWith('-'));
  const [name, topic] = args.filter((argument) => !argument.startsWith('-'));
  const has = (flag: string): boolean => ownArguments(args).includes(flag);
  if (has('--version')) return yield version();
  if (name === 'help') return yield help(topic === undefined ? undefined : findCommand(topic));
  if (has('--help') || has('-h')) return yield help(commands.find((candidate) => candidate.name === name));
  const command = findCommand(name);
  running = command;
  const options = { ...command.flags, ...COMMON };
  const rest = args.toSpliced(position, 1);
  for (const token of parseArgs({ args: rest, options, strict: false, tokens: true }).tokens) {
    if (token.kind !== 'option' || Object.hasOwn(options, token.name)) continue;
    throw usageError(`${name} has no flag ${quote(token.rawName)}`, `help ${name}`);
  }
  const { values, positionals } = parseArgs({ args: rest, options, allowPositionals: true });
  const [target, ...operands] = positionals;
  const takesFolder = command.target !== 'PATH';
  if (!target || (operands.length > 0 && !command.operands)) {
    throw usageError(`${name} takes one ${takesFolder ? 'folder' : 'path'}`);
  }
  // Without it, a flag that is meant for the program, such as --dry-run, could be taken for one of ours.
  if (command.operands?.startsWith('--') && (operands.length === 0 || args.at(-operands.length - 1) !== '--')) {
    throw usageError(`${name} takes a folder, then --, and then the command to run`, `help ${name}`);
  }
  if (takesFolder && !runSync(call('stat', target))?.isDirectory()) {
    throw osError('ENOENT', 'no such folder', 'stat', target);
  }
  const result = command.run(takesFolder ? target : target.replace(/(?<=.)\/+$/, ''), values, operands);
  yield* Symbol.asyncIterator in result ? result : [await result];
}

function exitCodeFor(error: unknown): number {
  const code = String((error as { code?: unknown })?.code);
  if (code === 'EXACTFS_INVALID_ARGUMENT' || code.startsWith('ERR_PARSE_ARGS')) return EXIT.usage;
  if (hasCode(error, 'EXACTFS_CHANGED')) return EXIT.attention;
  if (hasCode(error, 'EXACTFS_LOCK_TIMEOUT')) return EXIT.locked;
  return hasCode(error, 'EXACTFS_CORRUPT', 'EXACTFS_UNKNOWN_VERSION') ? EXIT.damaged : EXIT.failed;
}

const args = process.argv.slice(2);
const asJson = ownArguments(args).includes('--json');
const print = (lines: readonly string[]): void =>
  void process.stdout.write(lines.map((line) => `${printable(line)}\n`).join(''));
/** A patch quotes its file names, but a file's content may hold anything. */
const printPatch = (patch: string): void =>
  void process.stdout.write(process.stdout.isTTY ? patch.replace(/[^\t\n]+/g, printable) : patch);

process.stdout.on('error', (error) => {
  // The reader (`head`, say) has seen enough.
  if (!hasCode(error, 'EPIPE')) throw error;
});
try {
  for await (const report of run(args)) {
    print(asJson ? [JSON.stringify(report.json)] : report.lines);
    if (report.patch && !asJson) printPatch(report.patch);
    process.exitCode = report.exit ?? EXIT.ok;
    // A shell ends its loop or script only if the program that was interrupted has died of the signal.
    const { signal } = report;
    if (signal && process.platform !== 'win32') process.once('beforeExit', () => process.kill(process.pid, signal));
    if (process.stdout.destroyed) break;
  }
} catch (error) {
  const { code, path, paths } = (error ?? {}) as Partial<ExactFsError>;
  const message = inTermsOfFlags(messageOf(error), running);
  if (asJson) print([JSON.stringify({ error: { code, message, path, paths } })]);
  else process.stderr.write(`exactfs: ${printable(message)}\n`);
  process.exitCode = exitCodeFor(error);
}
