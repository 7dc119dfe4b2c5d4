import fs from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import * as exactfs from 'exactfs';
import { describe, expect, test } from 'vitest';
import { failureOf, list, modeOf, oneFile, read } from '../io/support.js';
import { modes } from '../support/modes.js';
import { nodeCommand } from '../support/processes.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { race } from './support.js';

describe.each(['owner', 'heartbeat'])('%s', (protocol) => {
  describe.each(modes)('updateFile ($name)', ({ call }) => {
    const update = (path, change, options) => call(exactfs, 'updateFile', path, change, { protocol, ...options });

    test('starts from undefined where there is no file yet, and from its bytes after that', async () => {
      runsOn('posix');
      const file = join(scratch(), 'a/b/file');
      const seen = [];
      const change = (current) => String(seen.push(current));
      await update(file, change, { mkdir: true, mode: 0o600 });
      await update(file, change);
      expect([seen, read(file), modeOf(file)]).toEqual([[undefined, Buffer.from('1')], '2', 0o600]);
    });

    test('a callback that throws, or returns undefined or no content, changes nothing', async () => {
      const { root, file } = oneFile();
      const before = fs.statSync(file, { bigint: true });
      await expect(update(file, JSON.parse)).rejects.toThrow(SyntaxError);
      await expect(update(file, () => ({ forgot: 'stringify' }))).rejects.toThrow(/data must be/);
      await update(file, () => undefined);
      await update(join(root, 'missing'), () => undefined);
      expect(fs.statSync(file, { bigint: true })).toMatchObject({ ino: before.ino, ctimeNs: before.ctimeNs });
      expect(list(root)).toEqual(['file']);
    });

    test('holds the lock beside the real file, or at lockPath', async () => {
      const { root, file } = oneFile();
      fs.symlinkSync('file', join(root, 'link'));
      const names = () =>
        list(root)
          .filter((name) => !name.startsWith('.'))
          .join();
      await update(join(root, 'link'), names);
      expect(read(file)).toBe('file,file.lock,link');
      await update(file, names, { lockPath: join(root, 'wlock') });
      expect(read(file)).toBe('file,link,wlock');
    });

    test('does not write once its lock is gone', async () => {
      const { root, file } = oneFile();
      const change = () => fs.rmSync(`${file}.lock`, { recursive: true }) ?? 'new';
      await expect(update(file, change)).rejects.toMatchObject({ code: 'EXACTFS_LOCK_LOST' });
      expect([read(file), list(root)]).toEqual(['old', ['file']]);
    });

    test('does not write once its signal has aborted', async () => {
      const { root, file } = oneFile();
      const controller = new AbortController();
      await expect(update(file, () => controller.abort('stop') ?? 'new', { signal: controller.signal })).rejects.toBe(
        'stop',
      );
      expect([read(file), list(root)]).toEqual(['old', ['file']]);
    });
  });

  test('8 processes that each add 1 forty times end at 320', async () => {
    const root = scratch();
    const adder = async ({ exactfs, fs }, file, protocol, sync) => {
      const update = sync ? exactfs.updateFileSync : exactfs.updateFile;
      console.log('ready');
      fs.readFileSync(0);
      for (let count = 0; count < 40; count++) {
        await update(file, (bytes) => String(Number(bytes ?? 0) + 1), { protocol, fsync: false, timeout: 120_000 });
      }
    };
    const ends = await race(
      Array.from({ length: 8 }, (_, index) => nodeCommand(adder, join(root, 'n'), protocol, index < 4)),
    );
    expect(ends).toEqual(Array(8).fill({ code: 0, stderr: '' }));
    expect([read(join(root, 'n')), list(root)]).toEqual(['320', ['n']]);
  });
});

test('200 async updates at once in one thread lose none, and may return a stream', async () => {
  const { file } = oneFile('0');
  const add = async (bytes) => Readable.from([String(Number(bytes) + 1)]);
  await Promise.all(Array.from({ length: 200 }, () => exactfs.updateFile(file, add, { fsync: false })));
  expect(read(file)).toBe('200');
});

test('updateFileSync refuses an async callback, and one that updates the same file', async () => {
  const { root, file } = oneFile();
  expect(() => exactfs.updateFileSync(file, async () => 'new')).toThrow(/use the async form/);
  const nested = exactfs.updateFile(file, () => exactfs.updateFileSync(file, () => 'new'));
  expect(await failureOf(nested)).toMatchObject({ code: 'EXACTFS_LOCK_DEADLOCK' });
  expect([read(file), list(root)]).toEqual(['old', ['file']]);
});
