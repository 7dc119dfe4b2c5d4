import { join } from 'node:path';
import { expect, test } from 'vitest';
import { list, oneFile, read } from '../io/support.js';
import { needs } from '../support/needs.js';
import { nodeCommand, projectRoot, start } from '../support/processes.js';
import { runsOn } from '../support/runs-on.js';

/** Holds two locks and a temp file, in the way that `variant` says, and waits. */
async function program({ exactfs, fs, load }, file, variant) {
  const say = (text) => void fs.writeSync(1, `${text}\n`);
  if (variant === 'own handler') process.once('SIGTERM', () => say(`handled with ${fs.existsSync(`${file}.b`)}`));
  if (variant === 'signal-exit') (await load('signal-exit')).default(() => say('hook'));
  const stop = exactfs.cleanUpOnSignals();
  if (variant === 'stopped') stop();
  if (variant.endsWith('.cjs')) {
    const copy = await load(variant);
    copy.cleanUpOnSignals();
    await copy.AtomicTempFile.open(file);
  }
  await exactfs.acquireLock(`${file}.a`);
  await exactfs.acquireLock(`${file}.b`, { protocol: 'heartbeat' });
  await exactfs.AtomicTempFile.open(file);
  process.stdin.resume();
  if (variant === 'first process') process.kill(1, 'SIGTERM');
  say('ready');
}

async function signalled(variant, signal = 'SIGTERM') {
  const { root, file } = oneFile();
  const running = start(nodeCommand(program, file, variant));
  await running.line();
  return { ...(await running.kill(signal)), left: list(root) };
}

test.each(['SIGINT', 'SIGTERM', 'SIGHUP'])('%s tidies, and the process dies of it', async (signal) => {
  runsOn('posix');
  expect(await signalled('plain', signal)).toMatchObject({ signal, left: ['file'] });
});

test('once it is stopped, a signal leaves everything (the control)', async () => {
  expect((await signalled('stopped')).left.length).toBeGreaterThan(3);
});

test('beside signal-exit, which also gives way to other listeners, both tidy and the process dies', async () => {
  runsOn('posix');
  expect(await signalled('signal-exit')).toMatchObject({ signal: 'SIGTERM', stdout: 'ready\nhook\n', left: ['file'] });
});

test('two copies of the library both tidy', async () => {
  runsOn('posix');
  expect(await signalled(join(projectRoot, 'dist/index.cjs'))).toMatchObject({ signal: 'SIGTERM', left: ['file'] });
});

test("the program's own handler decides, with its locks still held; without it the next signal kills", async () => {
  runsOn('posix');
  const { root, file } = oneFile();
  const running = start(nodeCommand(program, file, 'own handler'));
  await running.line();
  running.child.kill('SIGTERM');
  expect(await running.line()).toBe('handled with true');
  expect([(await running.kill('SIGTERM')).signal, list(root)]).toEqual(['SIGTERM', ['file']]);
});

test('the first process of a container, which a signal cannot kill, exits', async (context) => {
  needs(context, 'mounts');
  const { root, file } = oneFile();
  const command = ['unshare', '-pf', '--mount-proc', '--kill-child', ...nodeCommand(program, file, 'first process')];
  expect([(await start(command).ended).code, list(root)]).toEqual([143, ['file']]);
});

test('a lock outlasts a rename that is in the thread pool, and is then released', async () => {
  runsOn('posix');
  const { root, file } = oneFile();
  const renaming = async ({ exactfs, fs }, file) => {
    exactfs.cleanUpOnSignals();
    const { rename } = fs;
    fs.rename = (...args) => {
      if (args[1] !== file) return rename(...args);
      process.kill(process.pid, 'SIGTERM');
      setTimeout(() => {
        fs.writeSync(1, `locked: ${fs.lstatSync(`${file}.lock`, { throwIfNoEntry: false }) !== undefined}`);
        rename(...args);
      }, 100);
    };
    await exactfs.updateFile(file, () => 'new');
  };
  expect(await start(nodeCommand(renaming, file)).ended).toMatchObject({ signal: 'SIGTERM', stdout: 'locked: true' });
  expect([list(root), read(file)]).toEqual([['file'], 'new']);
});
