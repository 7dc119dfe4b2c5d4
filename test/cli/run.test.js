// `exactfs run`, with real programs, signals and terminals.
import fs from 'node:fs';
import { join } from 'node:path';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { needs } from '../support/needs.js';
import { cli, projectRoot, start } from '../support/processes.js';
import { scratch } from '../support/scratch.js';
import { gitApply, treeOnDisk } from '../support/tree-on-disk.js';
import { json } from './support.js';

beforeEach((context) => needs(context, 'linux'));

const MAIN = `${projectRoot}dist/cli/main.js`;
const FILES = { a: 'old\n', 'd/b': 'b\n' };
const CHANGE = 'echo new > a; rm -r d; echo c > c';
const starting = (root, script, ...flags) =>
  start([process.execPath, MAIN, 'run', root, ...flags, '--', 'sh', '-c', script]);
const run = (...args) => starting(...args).ended;
const text = (root, name) => fs.readFileSync(join(root, name), 'utf8');
const untouched = () => treeOnDisk(scratch(FILES));
const until = (check) => vi.waitFor(() => expect(check()).toBe(true), { timeout: 60_000, interval: 50 });

function isAlive(pid) {
  try {
    return !/\) Z /.test(fs.readFileSync(`/proc/${Number(pid)}/stat`, 'latin1'));
  } catch {
    return false;
  }
}

test('it commits, in DIR, with the input and output of the command and no shell', async () => {
  const root = scratch(FILES);
  const words = ['$HOME', '*', '--json', '--help', '--'];
  const running = start([
    process.execPath,
    MAIN,
    'run',
    root,
    '--',
    'sh',
    '-c',
    'cat > a; echo "$@"; echo err >&2',
    'sh',
    ...words,
  ]);
  running.child.stdin.end('typed');
  expect(await running.ended).toMatchObject({ code: 0, stdout: `${words.join(' ')}\n`, stderr: 'err\n' });
  expect(text(root, 'a')).toBe('typed');
  expect((await json('history', root)).history).toMatchObject([{ name: expect.stringMatching(/^sh -c cat/) }]);
  await cli(['rollback', root]);
  expect(treeOnDisk(root)).toEqual(untouched());
});

test.each([
  ['exit 7', 7, 'failed with exit code 7'],
  ['kill -s KILL $$', 137, 'was ended by SIGKILL'],
])('a command that ends with `%s` is undone, and what it wrote is saved', async (end, code, words) => {
  const root = scratch(FILES);
  const ended = await run(root, `${CHANGE}; ${end}`);
  expect(ended).toMatchObject({
    code,
    stdout: '',
    stderr: expect.stringContaining(`'sh' ${words}. Its changes were undone`),
  });
  expect(treeOnDisk(root)).toEqual(untouched());
  expect(Object.values(treeOnDisk(/saved in (.*)/.exec(ended.stderr)[1])).join()).toContain('new\n');
});

test('a dry run prints the patch alone, and undoes', async (context) => {
  needs(context, 'git');
  const [root, real] = [scratch(FILES), scratch(FILES)];
  const { code, stdout, stderr } = await run(root, `${CHANGE}; printf said`, '--dry-run');
  expect([code, stderr]).toEqual([0, expect.stringMatching(/^saidexactfs: a dry run: 3 changes/)]);
  expect(treeOnDisk(root)).toEqual(untouched());
  expect(JSON.parse((await run(real, `${CHANGE}; echo said`, '--json')).stdout)).toMatchObject({ committed: true });
  gitApply(root, stdout);
  expect(treeOnDisk(root)).toEqual(treeOnDisk(real));
});

test('what is ignored is not undone', async () => {
  const root = scratch({ '.gitignore': 'built\n' });
  await run(root, 'touch built log source; exit 1', '--gitignore', '--ignore', 'log');
  expect(Object.keys(treeOnDisk(root)).sort()).toEqual(['.gitignore', 'built', 'log']);
});

test('mistakes are told apart by their exit codes, and run nothing', async () => {
  const root = scratch(FILES);
  for (const [args, code, words] of [
    [['touch', 'x', '--dry-run'], 2, 'then --'],
    [['touch', '--', 'x'], 2, 'then --'],
    [['--'], 2, 'then --'],
    [['--history', 'many', '--', 'touch', 'x'], 2, '--history must be'],
    [['--', 'touch x'], 127, 'no shell is used. Nothing was run'],
    [['--', './a'], 126, 'EACCES'],
  ]) {
    expect(await cli(['run', root, ...args])).toMatchObject({ code, stderr: expect.stringContaining(words) });
  }
  expect(treeOnDisk(root)).toEqual(untouched());
});

describe('the process group', () => {
  /** It writes its last file only when it is told to end. */
  const STRAGGLER = `sh -c 'trap "sleep 0.3; echo late > late; exit" TERM; echo $$; touch ready; while :; do sleep 0.1; done' &
    until test -e ready; do sleep 0.05; done`;

  test('is waited for after a success', async () => {
    const root = scratch(FILES);
    await run(root, '(sleep 0.3; echo late > late) >/dev/null 2>&1 &');
    expect((await json('history', root)).history[0].changes).toEqual([{ path: 'late', type: 'added' }]);
  });

  test('is ended before a failure is undone', async () => {
    const root = scratch(FILES);
    const { code, stdout } = await run(root, `${STRAGGLER}; exit 3`);
    expect([code, isAlive(stdout), treeOnDisk(root)]).toEqual([3, false, untouched()]);
  });

  test.each(['SIGINT', 'SIGTERM'])('is ended by %s, which undoes even a command that then succeeds', async (signal) => {
    const root = scratch(FILES);
    const running = starting(
      root,
      `trap "exit 0" INT TERM; ${CHANGE}; ${STRAGGLER}; echo; while :; do sleep 0.1; done`,
    );
    const [pid] = [await running.line(), await running.line()];
    expect(await running.kill(signal)).toMatchObject({ signal, stderr: expect.stringContaining('interrupted') });
    expect([isAlive(pid), treeOnDisk(root)]).toEqual([false, untouched()]);
  });

  test('is killed by a second signal if it ignores the first', async () => {
    const root = scratch(FILES);
    const running = starting(root, `trap "echo heard" TERM; ${CHANGE}; echo $$; while :; do sleep 0.1; done`);
    const pid = await running.line();
    running.child.kill('SIGTERM');
    await running.line();
    await running.kill('SIGTERM');
    expect([isAlive(pid), treeOnDisk(root)]).toEqual([false, untouched()]);
  });

  test('does not outlive a killed exactfs, whose next run recovers', async () => {
    const root = scratch(FILES);
    const running = starting(root, `${CHANGE}; sleep 0.3; echo $$; exec sleep 600`);
    const pid = await running.line();
    await running.kill();
    await until(() => !isAlive(pid));
    expect(await run(root, 'cat a')).toMatchObject({
      code: 0,
      stdout: 'old\n',
      stderr: expect.stringContaining('Recovered'),
    });
  });

  describe('on a terminal', () => {
    beforeEach((context) => needs(context, 'script'));

    function onTerminal(root, script, line = 'exec "$NODE" "$MAIN" run "$DIR" -- sh -c "$SCRIPT"') {
      const env = { NODE: process.execPath, MAIN, DIR: root, SCRIPT: script, TERM: 'xterm', SHELL: '/bin/sh' };
      return start(['script', '-qec', line, '/dev/null'], { env });
    }

    test('can ask a question through /dev/tty', async () => {
      const root = scratch(FILES);
      const running = onTerminal(root, 'test -t 0 && test -t 1 && read answer < /dev/tty && echo "$answer" > a');
      running.child.stdin.write('yes\n');
      expect(await running.ended).toMatchObject({ code: 0, stdout: expect.stringContaining('committed 1 change;') });
      expect(text(root, 'a')).toBe('yes\n');
    });

    test('is ended by Ctrl-C, and undone', async () => {
      const root = scratch(FILES);
      const running = onTerminal(root, `${CHANGE}; ${STRAGGLER}; touch waiting; sleep 600`);
      await until(() => fs.existsSync(join(root, 'waiting')));
      running.child.stdin.write('\x03');
      expect(await running.ended).toMatchObject({
        code: 130,
        stdout: expect.stringContaining('interrupted by SIGINT'),
      });
      expect(treeOnDisk(root)).toEqual(untouched());
    });

    test('is undone when the terminal is closed', async () => {
      const root = scratch(FILES);
      const running = onTerminal(root, `${CHANGE}; echo $PPID; sleep 600`);
      const pid = /(\d+)\s*$/.exec(await running.line())[1];
      await running.kill();
      await until(() => !isAlive(pid));
      expect(treeOnDisk(root)).toEqual(untouched());
    });

    test('is told from the processes of its neighbours', async () => {
      const [root, other] = [scratch(FILES), scratch()];
      // The neighbour leaves an orphan in the group while the command runs.
      const neighbour = `(read _; (sleep 600 & echo $! > ${other}/pid); touch ${other}/done; cat >/dev/null)`;
      const line = `"$NODE" "$MAIN" run "$DIR" -- sh -c "$SCRIPT" | ${neighbour}; kill $(cat ${other}/pid) && echo spared`;
      const script = `${STRAGGLER}; until test -e ${other}/done; do sleep 0.05; done; exit 1`;
      expect((await onTerminal(root, script, line).ended).stdout).toContain('spared');
      expect(treeOnDisk(root)).toEqual(untouched());
    });

    test('long work shows progress, and a patch cannot drive the terminal', async () => {
      const root = scratch(FILES);
      const holder = starting(root, 'echo held; read _');
      await holder.line();
      const script = String.raw`printf '\033[2J\tx\n' > "$(printf 'n\033[2J')"`;
      const running = onTerminal(root, script, '"$NODE" "$MAIN" run "$DIR" --dry-run -- sh -c "$SCRIPT"');
      let shown = '';
      running.child.stdout.on('data', (part) => {
        shown += part;
      });
      await until(() => shown.includes('Waiting for the store ('));
      holder.child.stdin.end('\n');
      await Promise.all([holder.ended, running.ended]);
      expect(shown).toContain('+++ "b/n\\033[2J"\r\n@@ -0,0 +1 @@\r\n+\\u001b[2J\tx');
      expect(shown).not.toContain('\x1b[2J');
    });
  });
});
