// Invariants 1 and 2, Whole and Durable, when the disk, the source or the power fails.
import { getEventListeners } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import { PassThrough } from 'node:stream';
import * as exactfs from 'exactfs';
import { describe, expect, test } from 'vitest';
import { host } from '../../lib/io/system.ts';
import { failureOf, list, oneFile, read, trackDescriptors, until } from '../io/support.js';
import { modes } from '../support/modes.js';
import { needs } from '../support/needs.js';
import { inChild } from '../support/processes.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { failCalls, intercept, osFailure, override, recordCalls } from '../support/seam.js';

const isFolder = (fd) => fs.fstatSync(fd).isDirectory();

describe.each(modes)('$name', ({ call, sync }) => {
  const write = (...args) => call(exactfs, 'writeFileAtomic', ...args);
  const method = sync ? 'writeFileAtomicSync' : 'writeFileAtomic';

  test.for([
    ['ENOSPC', 'mounts', (folder) => ({ mount: ['small tmpfs', folder] })],
    ['EFBIG', 'bash', (folder) => ({ shell: `mkdir "${folder}"; ulimit -f 4` })],
  ])(
    'a real short write gives %s, names the path and leaves the old file alone',
    async ([code, need, setUp], context) => {
      needs(context, need);
      const folder = join(scratch(), 'disk');
      const result = await inChild(
        async ({ exactfs, fs }, method, folder) => {
          process.chdir(folder);
          fs.writeFileSync('file', 'old');
          const { code, path, message } = await (async () => exactfs[method]('file', Buffer.alloc(100_000)))().catch(
            (it) => it,
          );
          return { code, path, message, names: fs.readdirSync('.'), content: fs.readFileSync('file', 'utf8') };
        },
        [method, folder],
        setUp(folder),
      );
      expect(result).toEqual({
        code,
        path: 'file',
        message: expect.stringMatching(/, write 'file'$/),
        names: ['file'],
        content: 'old',
      });
    },
  );

  test.each([
    ['bytes', 'new'],
    ['an iterable', ['ne', 'w']],
  ])('EIO at any one call, writing %s, is reported and leaves a whole file and nothing else', async (_name, data) => {
    runsOn('posix');
    const failed = [];
    for (let nth = 1; failed.length === nth - 1; nth++) {
      const { root, file } = oneFile();
      // The first write to a folder also sweeps it, and a failure of that is not the write's.
      await write(file, 'old', { mode: 0o640, fsync: false });
      const open = trackDescriptors();
      const made = [];
      const restore = intercept((name, _args, proceed) => {
        // The old version seems to be from the future, so that every run has a stamp.
        if (made.push(name) !== nth)
          return name === 'lstatExact' ? Object.assign(proceed(), { ctimeNs: 2n ** 62n }) : proceed();
        failed.push(name);
        if (name === 'close') proceed();
        throw osFailure('EIO', name);
      });
      const error = await write(file, data, { checkAmbig: true }).catch((thrown) => thrown);
      restore();
      if (failed.length === nth) expect(error).toMatchObject({ code: 'EIO', path: file });
      expect([read(file), list(root), open.size]).toEqual([
        made.slice(0, nth - 1).includes('rename') ? 'new' : 'old',
        ['file'],
        0,
      ]);
    }
    expect(failed).toEqual(expect.arrayContaining(['open', 'write', 'fchmod', 'futimes', 'fsync', 'close', 'rename']));
  });

  test.each(['fsync', 'close'])('a failed %s is never tried again', async (name) => {
    const { file } = oneFile();
    let tries = 0;
    failCalls(name, 'EIO', () => ++tries === 1);
    await expect(write(file, 'new')).rejects.toMatchObject({ code: 'EIO', syscall: name, path: file });
    expect([read(file), tries]).toEqual(['old', 1]);
  });

  test('a filesystem that takes no bytes gives an error, not an endless loop', async () => {
    const { file } = oneFile();
    intercept((name, _args, proceed) => (name === 'write' ? 0 : proceed()));
    await expect(write(file, 'new')).rejects.toMatchObject({ code: 'EIO' });
    expect(read(file)).toBe('old');
  });

  test.each(['EINVAL', 'ENOTSUP'])('a folder that cannot be synced (%s) does not fail the write', async (code) => {
    const { file } = oneFile();
    const open = trackDescriptors();
    failCalls('fsync', code, isFolder);
    await write(file, 'new');
    expect([read(file), open.size]).toEqual(['new', 0]);
  });

  test('on simulated Windows the folder is not synced', async () => {
    const { file } = oneFile();
    override(host, { platform: 'win32' });
    const made = recordCalls();
    await write(file, 'new');
    expect([read(file), made.at(-1)]).toEqual(['new', 'rename']);
  });

  test('an abort at any call before the rename leaves the old file, and one after it changes nothing', async () => {
    const outcomes = [];
    for (let nth = 0; outcomes.at(-1) !== 'new'; nth++) {
      const { root, file } = oneFile();
      const open = trackDescriptors();
      const controller = new AbortController();
      const made = [];
      if (nth === 0) controller.abort('stop');
      const restore = intercept((name, _args, proceed) => {
        if (made.push(name) === nth) controller.abort('stop');
        return proceed();
      });
      const error = await write(file, 'new', { signal: controller.signal }).catch((thrown) => thrown);
      restore();
      outcomes.push(read(file));
      expect([error, read(file)]).toEqual(made[nth - 1] === 'rename' ? [undefined, 'new'] : ['stop', 'old']);
      expect([list(root), open.size]).toEqual([['file'], 0]);
    }
    expect(outcomes.length).toBeGreaterThan(6);
  });

  test('the error of an iterable or of tmpfileCreated comes back as it is, even one that names another file', async () => {
    const { root, file } = oneFile();
    const open = trackDescriptors();
    const fail = () => fs.readFileSync(join(root, 'other'));
    function* source() {
      yield Buffer.alloc(100_000);
      fail();
    }
    await expect(write(file, source())).rejects.toMatchObject({ path: join(root, 'other') });
    await expect(write(file, 'new', { tmpfileCreated: fail })).rejects.toMatchObject({ path: join(root, 'other') });
    expect([read(file), list(root), open.size]).toEqual(['old', ['file'], 0]);
  });

  test('Durable: what was acknowledged survives a power cut, and without fsync it does not', async (context) => {
    needs(context, 'images');
    const root = scratch();
    const found = await inChild(
      async ({ exactfs, fs, load }, method, root) => {
        const { execSync } = await load('node:child_process');
        const run = (command) => execSync(command, { cwd: root, stdio: 'pipe' });
        run('truncate -s 16M disk.img; mkfs.ext4 -q -F disk.img; mkdir disk');
        run('mount -o loop,commit=600,data=writeback,noauto_da_alloc disk.img disk');
        run('printf old > disk/file; printf old > disk/control; sync -f disk');
        const cut = (copy, name) =>
          String(run(`cp disk.img ${copy}.img; mkdir ${copy}; mount -o loop ${copy}.img ${copy}; cat ${copy}/${name}`));
        await exactfs[method](`${root}/disk/file`, 'new');
        const replaced = cut('first', 'file');
        await exactfs[method](`${root}/disk/a/b/file`, 'new', { mkdir: true });
        const created = cut('second', 'a/b/file');
        await exactfs[method](`${root}/disk/control`, 'new', { fsync: false });
        return {
          replaced,
          created,
          control: cut('third', 'control'),
          live: fs.readFileSync(`${root}/disk/control`, 'utf8'),
        };
      },
      [method, root],
      { mount: ['ramfs', join(root, 'unused')] },
    );
    expect(found).toEqual({
      replaced: 'new',
      created: 'new',
      control: expect.not.stringContaining('new'),
      live: 'new',
    });
  });
});

describe('a stream', () => {
  test.each([
    ['fails', (source) => source.destroy(new Error('broken')), /broken/],
    ['is closed before its end', (source) => source.destroy(), /Premature close/],
    ['stalls, and the signal aborts', (_source, controller) => controller.abort(), /aborted/],
  ])('that %s leaves the old file, no temp file and no descriptor', async (_name, upset, message) => {
    const { root, file } = oneFile();
    const open = trackDescriptors();
    const controller = new AbortController();
    const source = new PassThrough();
    source.write(Buffer.alloc(100_000));
    const failure = failureOf(exactfs.writeFileAtomic(file, source, { signal: controller.signal }));
    await until(() => list(root).some((name) => fs.statSync(join(root, name)).size === 100_000));
    upset(source, controller);
    expect((await failure).message).toMatch(message);
    expect([read(file), list(root), open.size, source.destroyed]).toEqual(['old', ['file'], 0, true]);
    expect(getEventListeners(controller.signal, 'abort')).toEqual([]);
  });

  test('that fails before its turn rejects the write, and does not crash the process', async () => {
    const { root, file } = oneFile();
    const first = exactfs.writeFileAtomic(file, 'first');
    const failure = failureOf(exactfs.writeFileAtomic(file, fs.createReadStream(join(root, 'missing'))));
    await first;
    expect(await failure).toMatchObject({ code: 'ENOENT', path: join(root, 'missing') });
    expect(read(file)).toBe('first');
  });

  test('is closed if the write fails before reading it', async () => {
    const { root } = oneFile();
    const source = new PassThrough();
    let cancelled = false;
    await failureOf(exactfs.writeFileAtomic(root, source));
    await failureOf(exactfs.writeFileAtomic(root, new ReadableStream({ cancel: () => (cancelled = true) })));
    expect([source.destroyed, cancelled]).toEqual([true, true]);
  });
});

test('when a shared folder sync fails, each writer is told, under its own path', async () => {
  const root = scratch();
  failCalls('fsync', 'EIO', isFolder);
  const paths = ['a', 'b', 'c', 'd'].map((name) => join(root, name));
  const errors = await Promise.all(paths.map((path) => failureOf(exactfs.writeFileAtomic(path, 'new'))));
  expect(errors.map(({ code, path }) => [code, path])).toEqual(paths.map((path) => ['EIO', path]));
});
