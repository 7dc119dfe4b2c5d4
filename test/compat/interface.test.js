// The shape of exactfs/write-file-atomic: its module, its callbacks, its defaults and its signals.
import { join } from 'node:path';
import { Readable } from 'node:stream';
import dropIn, { sync } from 'exactfs/write-file-atomic';
import { describe, expect, test } from 'vitest';
import theirs from 'write-file-atomic';
import { list, oneFile, read } from '../io/support.js';
import { nodeCommand, start } from '../support/processes.js';
import { runsOn } from '../support/runs-on.js';
import { recordCalls } from '../support/seam.js';

test.each([[[]], [['--no-experimental-require-module']]])('require gives the function itself %j', async (flags) => {
  const source = `
    const write = require('exactfs/write-file-atomic');
    import('exactfs/write-file-atomic').then((esm) => console.log(typeof write, typeof write.sync, esm.default === write));`;
  const { stdout, stderr } = await start([process.execPath, ...flags, '-e', source]).ended;
  expect([stdout, stderr]).toEqual([`function function ${flags.length === 0}\n`, '']);
});

describe.each([
  ['the drop-in', dropIn],
  ['write-file-atomic, as the reference,', theirs],
])('%s', (_name, write) => {
  const called = (...args) => new Promise((resolve) => write(...args, (...given) => resolve(given)));

  test.each([[[]], [['latin1']], [[{ encoding: 'latin1' }]], [[undefined]]])('calls back after %j', async (options) => {
    const { file } = oneFile();
    expect([await called(file, 'é', ...options), read(file)]).toEqual([[undefined], options[0] ? '\ufffd' : 'é']);
  });

  test('gives an error to the callback, and rejects nothing', async () => {
    const path = join(oneFile().root, 'missing/file');
    const errors = [];
    await write(path, 'new', (error) => void errors.push(error.code));
    expect(errors).toEqual(['ENOENT']);
  });

  test('rejects a bad path, and does not throw', async () => {
    await expect(write(undefined, 'new')).rejects.toThrow();
  });

  test('does not wait for tmpfileCreated in a sync call', () => {
    const { file } = oneFile();
    write.sync(file, 'new', { tmpfileCreated: () => new Promise(() => {}) });
    expect(read(file)).toBe('new');
  });
});

test('a callback that throws is called once', async () => {
  let count = 0;
  const failing = () => {
    throw new Error(`call ${++count}`);
  };
  await expect(dropIn(oneFile().file, 'new', failing)).rejects.toThrow('call 1');
});

test('a stream gives its content', async () => {
  const { file } = oneFile();
  await dropIn(file, Readable.from(['a', 'b']));
  expect(read(file)).toBe('ab');
});

test.each([
  [undefined, 1],
  [{ fsync: true }, 1],
  [{ fsync: false }, 0],
])('with %j it syncs %i times: the file, and never its folder', async (options, count) => {
  const made = recordCalls();
  await dropIn(oneFile().file, 'new', options);
  sync(oneFile().file, 'new', options);
  expect(made.filter((name) => name === 'fsync')).toHaveLength(2 * count);
});

test.each(['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGUSR2'])(
  '%s during a write leaves no temp file, and kills',
  async (signal) => {
    const { root, file } = oneFile();
    const stalled = async ({ load }, file) => {
      process.stdin.resume();
      const tmpfileCreated = () => new Promise(() => console.log('writing'));
      await (await load('exactfs/write-file-atomic')).default(file, 'new', { tmpfileCreated });
    };
    const running = start(nodeCommand(stalled, file));
    await running.line();
    expect(list(root)).toHaveLength(2);
    expect([(await running.kill(signal)).signal, list(root), read(file)]).toEqual([signal, ['file'], 'old']);
  },
);

test('no handler is left once the writes have ended', async () => {
  runsOn('posix');
  const count = () => process.listenerCount('SIGINT');
  const before = count();
  const writes = [dropIn(oneFile().file, 'new'), dropIn(join(oneFile().root, 'no/folder'), 'new')];
  expect(count()).toBe(before + 1);
  await Promise.allSettled(writes);
  expect(count()).toBe(before);
});
