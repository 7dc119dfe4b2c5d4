// Asking the system's own programs what Node has no call for. This is slow, and only done off Linux.

import { attempt, perform, type Task } from '../tasks/task.js';
import { host } from './system.js';

const PROGRAM_TIMEOUT = 10_000;

/** What a program prints, or `undefined` if it fails or cannot be run. `input` is its standard input. */
export function* outputOf(program: string, args: readonly string[], input = ''): Task<string | undefined> {
  const env = { ...process.env, LC_ALL: 'C', TZ: 'UTC' };
  const options = { env, encoding: 'utf8', timeout: PROGRAM_TIMEOUT, windowsHide: true } as const;
  const outcome = yield* attempt(
    perform<string>({
      sync: () => host.programs().execFileSync(program, args, { ...options, input, stdio: 'pipe' }),
      async(done) {
        const { stdin } = host.programs().execFile(program, args, options, done);
        // A program that has ended without reading is judged by how it ended.
        stdin?.on('error', () => {}).end(input);
      },
    }),
  );
  return outcome.ok ? outcome.value : undefined;
}

export interface ProcessFacts {
  readonly isZombie: boolean;
  /** In seconds since 1970, by the clock as it stood then. */
  readonly started: number;
}

function* askWindows(pid: number): Task<ProcessFacts | undefined> {
  const shell = `${process.env.SystemRoot ?? 'C:\\Windows'}\\System32\\WindowsPowerShell\\v1.0\\powershell.exe`;
  const script = `(Get-Process -Id ${pid}).StartTime.ToUniversalTime().ToString('o')`;
  const started = Date.parse(
    (yield* outputOf(shell, ['-NoProfile', '-NonInteractive', '-Command', script]))?.trim() ?? '',
  );
  return Number.isNaN(started) ? undefined : { isZombie: false, started: started / 1000 };
}

/** What /proc would tell of a process, or `undefined` if the system does not say. */
export function* askAboutProcess(pid: number): Task<ProcessFacts | undefined> {
  if (host.platform === 'win32') return yield* askWindows(pid);
  const text = yield* outputOf('/bin/ps', ['-o', 'stat=', '-o', 'lstart=', '-p', `${pid}`]);
  const [, state, time] = /^\s*(\S+)\s+(\w{3} \w{3} +\d+ [\d:]{8} \d{4})\s*$/.exec(text ?? '') ?? [];
  return state ? { isZombie: state.startsWith('Z'), started: Date.parse(`${time} UTC`) / 1000 } : undefined;
}
