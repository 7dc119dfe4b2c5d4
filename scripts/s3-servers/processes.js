// Finds the programs of a server, and runs them so that none outlives this process.
import { spawn } from 'node:child_process';
import fs from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

const PATIENCE = 120_000;

/** Where `.ci/run` installs the servers that Debian lacks. It is outside the work tree, so that checkouts share it. */
export const INSTALL_FOLDER = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'exactfs', 's3-servers');
const SEARCHED = [join(INSTALL_FOLDER, 'bin'), ...(process.env.PATH ?? '').split(delimiter)].filter(Boolean);

export const isInstalled = (program) => SEARCHED.some((folder) => fs.existsSync(join(folder, program)));

// Runs a daemon until standard input closes, which happens however this process ends, SIGKILL included. The daemon gets
// SIGKILL because some take seconds over SIGTERM, and none holds anything worth keeping.
const TETHER = 'exec 3<&0; "$@" & daemon=$!; (read _ <&3; kill -9 $daemon) >/dev/null 2>&1 & wait $daemon';

/** The means to run programs in `folder`. They see `env`, and nothing of this process's own environment. */
export function processesIn(folder) {
  const env = { PATH: SEARCHED.join(delimiter), HOME: folder, TMPDIR: folder };
  const children = [];
  const failure = new AbortController();

  function launch(name, [program, ...args], options) {
    const child = spawn(program, args, { env, cwd: folder, ...options });
    const output = { stdout: '', stderr: '' };
    for (const stream of Object.keys(output)) {
      child[stream].on('data', (text) => {
        output[stream] = (output[stream] + text).slice(-4000);
      });
    }
    const ended = new Promise((resolve) => {
      child.on('error', resolve);
      child.on('close', (code, signal) => {
        resolve(new Error(`${name} ended with ${signal ?? code}\n${output.stdout}${output.stderr}`));
      });
    });
    children.push({ child, ended });
    return { child, ended, output };
  }

  return {
    env,
    /** Runs a command to its end, and gives what it printed. */
    async run(...command) {
      const { child, ended, output } = launch(command[0], command, { timeout: PATIENCE, signal: failure.signal });
      const error = await ended;
      failure.signal.throwIfAborted();
      if (child.exitCode !== 0) throw error;
      return output.stdout;
    },
    /** Starts a daemon. It is detached, so that Ctrl-C reaches the tether only as the end of its input. */
    serve(...command) {
      const { ended } = launch(command[0], ['sh', '-c', TETHER, 'sh', ...command], { detached: true });
      ended.then((error) => failure.abort(error));
    },
    /** Repeats `attempt` until it succeeds. Fails as soon as a daemon ends. */
    async until(attempt) {
      for (const deadline = Date.now() + PATIENCE; ; await sleep(100)) {
        failure.signal.throwIfAborted();
        try {
          return await attempt();
        } catch (error) {
          if (Date.now() > deadline) throw error;
        }
      }
    },
    async end() {
      for (const { child } of children) child.stdin.destroy();
      await Promise.all(children.map(({ ended }) => ended));
    },
  };
}
