import fs from 'node:fs';
import { join } from 'node:path';
import * as exactfs from 'exactfs';
import { describe, expect, test } from 'vitest';
import { holdCall, list, oneFile, read } from '../io/support.js';
import { modes } from '../support/modes.js';
import { needs } from '../support/needs.js';
import { inChild } from '../support/processes.js';
import { runsOn } from '../support/runs-on.js';
import { coarseClock, failCalls, recordCalls } from '../support/seam.js';

const inPlace = 'fallback';

describe.each(modes)('$name', ({ call, sync }) => {
  const write = (...args) => call(exactfs, 'writeFileAtomic', ...args);
  const suffix = sync ? 'Sync' : '';

  /** Writes without the option, then with it: shorter, longer, and in pieces. */
  const tryAll = async ({ exactfs, fs }, file, suffix, uid) => {
    if (uid) process.setuid(uid);
    const write = async (...args) => exactfs[`writeFileAtomic${suffix}`](file, ...args);
    const { code, path, message } = await write('refused').catch((error) => error);
    const seen = [fs.readFileSync(file, 'utf8')];
    for (const data of ['a', 'much longer', ['in ', 'pieces'], '']) {
      await write(data, { inPlace: 'fallback' });
      seen.push(fs.readFileSync(file, 'utf8'));
    }
    return { code, path, message, seen };
  };
  const seen = ['old', 'a', 'much longer', 'in pieces', ''];

  test('a bind-mounted file is written, and updated', async (context) => {
    needs(context, 'mounts');
    const { root, file } = oneFile();
    fs.writeFileSync(join(root, 'outside'), 'old');
    const mounted = { mount: ['ramfs', join(root, 'unused')], shell: `mount --bind "${root}/outside" "${file}"` };
    const message = expect.stringMatching(/mount point.*inPlace: 'fallback'/);
    expect(await inChild(tryAll, [file, suffix], mounted)).toEqual({ code: 'EBUSY', path: file, message, seen });
    fs.rmdirSync(join(root, 'unused'));
    const update = ({ exactfs }, file, suffix) =>
      exactfs[`updateFile${suffix}`](file, () => 'x', { inPlace: 'fallback' });
    await inChild(update, [file, suffix], mounted);
    expect([read(join(root, 'outside')), list(root)]).toEqual(['x', ['file', 'outside', 'unused']]);
  });

  test.for([
    ['closed', 0o755, 'EACCES', (root) => `the folder '${root}' is not writable`],
    ['sticky', 0o1777, 'EPERM', () => 'sticky folder'],
  ])("another user's writable file in a %s folder is written", async ([, mode, code, cause], context) => {
    needs(context, 'root');
    const { root, file } = oneFile();
    fs.chmodSync(root, mode);
    fs.chmodSync(file, 0o666);
    const result = await inChild(tryAll, [file, suffix, 5001]);
    expect(result).toEqual({ code, path: file, message: expect.stringContaining(cause(root)), seen });
    expect([result.message, list(root), fs.statSync(file).uid]).toEqual([
      expect.stringContaining('inPlace'),
      ['file'],
      0,
    ]);
  });

  test('the option is not suggested where the file is closed too', async (context) => {
    needs(context, 'root');
    const { root, file } = oneFile();
    fs.chmodSync(root, 0o755);
    const job = ({ exactfs }, file, suffix) => {
      process.setuid(5001);
      const write = async (options) => exactfs[`writeFileAtomic${suffix}`](file, 'new', options);
      return Promise.all(
        [{}, { inPlace: 'fallback' }].map((options) => write(options).catch(({ message }) => message)),
      );
    };
    const messages = await inChild(job, [file, suffix]);
    expect(messages).toEqual([
      expect.stringMatching(/folder .* is not writable[^`]*$/),
      expect.stringMatching(/^EACCES/),
    ]);
  });

  test('where a rename works, it is used', async () => {
    const { root, file } = oneFile();
    fs.linkSync(file, join(root, 'link'));
    await write(file, 'new', { inPlace });
    expect([read(file), read(join(root, 'link'))]).toEqual(['new', 'old']);
  });

  test('after EXDEV the file is synced last, and checkAmbig and mode apply', async () => {
    runsOn('posix');
    const { file } = oneFile();
    const before = fs.statSync(file);
    coarseClock({ tick: 1e12 });
    failCalls('rename', 'EXDEV');
    const made = recordCalls();
    await write(file, 'new', { inPlace, checkAmbig: true, mode: 0o600 });
    const after = fs.statSync(file);
    expect([read(file), after.ino, after.mode & 0o777]).toEqual(['new', before.ino, 0o600]);
    expect(made.slice(made.lastIndexOf('futimes'))).toEqual(['futimes', 'fsync', 'close', 'unlink']);
  });

  test.for([
    ['tmpfs', 'grows', 'small tmpfs'],
    ['tmpfs', 'has holes', 'small tmpfs'],
    ['ext4', 'grows', 'whole-second ext4'],
    ['btrfs', 'keeps its size', 'btrfs'],
  ])('a full %s leaves the old bytes of a file that %s', async ([, how, kind], context) => {
    needs(context, 'images', ...(kind === 'btrfs' ? ['mkfs.btrfs'] : []));
    const job = async ({ exactfs, fs }, folder, how, size, suffix) => {
      const file = `${folder}/file`;
      fs.writeFileSync(file, Buffer.alloc(how === 'has holes' ? 1 : size, 'o'), { mode: 0o666, flush: true });
      fs.truncateSync(file, size);
      fs.chmodSync(file, 0o666);
      fs.chmodSync(folder, 0o755);
      const old = fs.readFileSync(file);
      const filler = fs.openSync(`${folder}/filler`, 'w');
      try {
        for (;;) fs.writeSync(filler, Buffer.alloc(size / 4, 'f'));
      } catch {
        fs.ftruncateSync(filler, fs.fstatSync(filler).size - size / 4);
        fs.fsyncSync(filler);
      }
      process.setuid(5001);
      const data = Buffer.alloc(how === 'grows' ? 2 * size : size, 'n');
      const write = async () => exactfs[`writeFileAtomic${suffix}`](file, data, { inPlace: 'fallback' });
      return [await write().catch(({ code }) => code), fs.readFileSync(file).equals(old)];
    };
    const { root } = oneFile();
    fs.chmodSync(root, 0o755);
    const args = [join(root, 'mnt'), how, kind === 'small tmpfs' ? 2 ** 14 : 2 ** 23, suffix];
    expect(await inChild(job, args, { mount: [kind, args[0]] })).toEqual(['ENOSPC', true]);
  });

  test('any other value is refused', async () => {
    await expect(write(oneFile().file, 'new', { inPlace: true })).rejects.toThrow(/inPlace must be 'fallback'/);
  });
});

test('a sync write that passes an async one in place is the one that stays', async () => {
  const { root, file } = oneFile();
  failCalls('rename', 'EBUSY');
  const held = holdCall('open', { when: (_path, how) => how === 'r+', made: true });
  const first = exactfs.writeFileAtomic(file, 'first, and longer', { inPlace });
  await held.reached;
  exactfs.writeFileAtomicSync(file, 'second', { inPlace });
  held.resume();
  await first;
  expect([read(file), list(root)]).toEqual(['second', ['file']]);
});
