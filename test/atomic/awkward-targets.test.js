import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import * as exactfs from 'exactfs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { host } from '../../lib/io/system.ts';
import { failureOf, list, modeOf, oneFile, read } from '../io/support.js';
import { modes } from '../support/modes.js';
import { needs } from '../support/needs.js';
import { inChild } from '../support/processes.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { failCalls, intercept, override } from '../support/seam.js';

function useUmask(mask) {
  const before = process.umask(mask);
  onTestFinished(() => void process.umask(before));
}

describe.each(modes)('$name', ({ call, sync }) => {
  const write = (...args) => call(exactfs, 'writeFileAtomic', ...args);
  const method = sync ? 'writeFileAtomicSync' : 'writeFileAtomic';

  describe('symlinks', () => {
    test('a chain stays, and the file at its end is written from a temp file beside it', async () => {
      const root = scratch({ 'far/file': 'old' });
      fs.symlinkSync('file', join(root, 'far/second'));
      fs.symlinkSync(join(root, 'far/second'), join(root, 'first'));
      let temp;
      await write(join(root, 'first'), 'new', { tmpfileCreated: (path) => (temp = path) });
      expect(read(join(root, 'far/file'))).toBe('new');
      expect(fs.readlinkSync(join(root, 'first'))).toBe(join(root, 'far/second'));
      expect(fs.readlinkSync(join(root, 'far/second'))).toBe('file');
      expect(temp.startsWith(join(root, 'far/.file.'))).toBe(true);
    });

    test('a dangling link stays, and its target is created', async () => {
      const root = scratch();
      fs.symlinkSync('sub/target', join(root, 'link'));
      await write(join(root, 'link'), 'new', { mkdir: true });
      expect([fs.readlinkSync(join(root, 'link')), read(join(root, 'sub/target'))]).toEqual(['sub/target', 'new']);
    });

    test('".." after a linked folder means what it means to the OS', async () => {
      const root = scratch({ 'real/deep/keep': '', target: 'decoy' });
      fs.symlinkSync('real/deep', join(root, 'alias'));
      fs.symlinkSync('../target', join(root, 'real/deep/link'));
      await write(join(root, 'alias/link'), 'by link');
      expect(read(join(root, 'real/target'))).toBe('by link');
      await write(`${root}/alias/../target`, 'by path');
      expect([read(join(root, 'real/target')), read(join(root, 'target'))]).toEqual(['by path', 'decoy']);
    });

    test('a loop gives ELOOP', async () => {
      const root = scratch();
      fs.symlinkSync('b', join(root, 'a'));
      fs.symlinkSync('a', join(root, 'b'));
      await expect(write(join(root, 'a'), 'new')).rejects.toMatchObject({ code: 'ELOOP', path: join(root, 'a') });
      expect(list(root)).toEqual(['a', 'b']);
    });

    test('a link to a name that is not UTF-8 leads to that very file', async () => {
      const root = scratch();
      const name = Buffer.from([0x61, 0xff]);
      fs.symlinkSync(name, join(root, 'link'));
      await write(join(root, 'link'), 'new');
      expect(fs.readdirSync(root, 'buffer').sort(Buffer.compare)).toEqual([name, Buffer.from('link')]);
      expect(read(join(root, 'link'))).toBe('new');
    });
  });

  test.each([
    ['ASCII', 'a'.repeat(255)],
    ['three-byte characters', '語'.repeat(85)],
    ['emoji', `abc${'😀'.repeat(63)}`],
  ])('a name of 255 bytes of %s can be written and updated', async (_kind, name) => {
    const root = scratch();
    await write(join(root, name), 'one');
    for (const protocol of ['owner', 'heartbeat']) {
      await call(exactfs, 'updateFile', join(root, name), (old) => `${old}+`, { protocol });
    }
    expect([Buffer.byteLength(name), read(join(root, name)), list(root)]).toEqual([255, 'one++', [name]]);
  });

  test.for([
    ['a FIFO', 'EXACTFS_NOT_A_FILE', 'mkfifo', (path) => execFileSync('mkfifo', [path])],
    ['a device', 'EXACTFS_NOT_A_FILE', 'mounts', (path) => execFileSync('mknod', [path, 'c', '1', '3'])],
    ['a folder', 'EISDIR', 'sh', (path) => fs.mkdirSync(path)],
  ])('%s is refused and untouched, also behind a link', async ([, code, need, make], context) => {
    runsOn('posix');
    needs(context, need);
    const root = scratch();
    make(join(root, 'thing'));
    fs.symlinkSync('thing', join(root, 'link'));
    const before = fs.lstatSync(join(root, 'thing'));
    for (const path of [join(root, 'thing'), join(root, 'link')]) {
      await expect(write(path, 'new')).rejects.toMatchObject({ code, path });
      await expect(call(exactfs.AtomicTempFile, 'open', path)).rejects.toMatchObject({ code, path });
      await expect(call(exactfs, 'updateFile', path, () => 'new')).rejects.toMatchObject({ code, path });
    }
    expect([fs.lstatSync(join(root, 'thing')), list(root)]).toEqual([before, ['link', 'thing']]);
  });

  test('a path that ends in a slash never makes or replaces a file', async () => {
    const { root, file } = oneFile();
    for (const path of [`${file}/`, `${root}/new/`]) await expect(write(path, 'new')).rejects.toMatchObject({ path });
    expect([read(file), list(root)]).toEqual(['old', ['file']]);
  });

  describe('modes and owners', () => {
    test.each(['600', '640', '444', '666', '4755'])(
      'mode %s is kept, and the temp file never exceeds it',
      async (octal) => {
        const mode = Number.parseInt(octal, 8);
        const { root, file } = oneFile();
        fs.chmodSync(file, mode);
        useUmask(0);
        let widest = 0;
        intercept((_name, _args, proceed) => {
          const result = proceed();
          for (const name of list(root)) widest |= modeOf(join(root, name));
          return result;
        });
        await write(file, 'new');
        process.umask(0o077);
        await write(file, 'newer');
        expect([modeOf(file), widest]).toEqual([mode, mode]);
      },
    );

    test('a new file follows the umask, and an explicit mode does not', async () => {
      runsOn('posix');
      const root = scratch();
      useUmask(0o027);
      await write(join(root, 'plain'), 'new');
      await write(join(root, 'exact'), 'new', { mode: 0o666 });
      expect([modeOf(join(root, 'plain')), modeOf(join(root, 'exact'))]).toEqual([0o640, 0o666]);
    });

    test("root keeps another user's owner and group, and gives its own group no access meanwhile", async (context) => {
      needs(context, 'root');
      const { file } = oneFile();
      fs.chownSync(file, 5001, 5002);
      fs.chmodSync(file, 0o2750);
      let early;
      await write(file, 'new', { tmpfileCreated: (path) => (early = modeOf(path)) });
      expect(fs.statSync(file)).toMatchObject({ uid: 5001, gid: 5002, mode: 0o102750 });
      expect(early).toBe(0o700);
    });

    test('a user who cannot keep the owner keeps group and mode, but no set-id bit', async (context) => {
      needs(context, 'root');
      const { root, file } = oneFile();
      fs.chmodSync(root, 0o777);
      fs.chownSync(file, 5001, 5000);
      fs.chmodSync(file, 0o4770);
      await inChild(
        ({ exactfs }, method, file) => {
          process.setgroups([5000]);
          process.setgid(5002);
          process.setuid(5002);
          return exactfs[method](file, 'new');
        },
        [method, file],
      );
      expect(fs.statSync(file)).toMatchObject({ uid: 5002, gid: 5000, mode: 0o100770 });
    });

    test.each(['EPERM', 'ENOSYS', 'ENOTSUP', 'EINVAL'])('chown and chmod may give %s, as on exFAT', async (code) => {
      runsOn('posix');
      const { file } = oneFile();
      override(process, { geteuid: () => 5002 });
      failCalls('fchown', code);
      failCalls('fchmod', code);
      await write(file, 'new', { chown: { uid: 5001, gid: 5001 }, mode: 0o660 });
      expect(read(file)).toBe('new');
    });
  });

  test('a bind-mounted file gives an error with the cause and the way out', async (context) => {
    needs(context, 'mounts');
    const root = scratch({ outside: 'old', 'inside/file': '' });
    const path = join(root, 'inside/file');
    const error = await inChild(
      async ({ exactfs }, method, path) => {
        const error = await (async () => exactfs[method](path, 'new'))().catch((thrown) => thrown);
        return { ...error, message: error.message };
      },
      [method, path],
      { mount: ['ramfs', join(root, 'unused')], shell: `mount --bind "${root}/outside" "${path}"` },
    );
    expect(error).toMatchObject({
      code: 'EBUSY',
      path,
      message: expect.stringMatching(/mount point.*mount its folder/),
    });
    expect([read(join(root, 'outside')), list(join(root, 'inside'))]).toEqual(['old', ['file']]);
  });

  test('EXDEV gets the same explanation', async () => {
    const { file } = oneFile();
    failCalls('rename', 'EXDEV');
    expect(await failureOf(write(file, 'new'))).toMatchObject({
      code: 'EXDEV',
      message: expect.stringMatching(/mount/),
    });
  });

  describe('a refused rename', () => {
    function refuse(platform, code, times) {
      const tries = { count: 0 };
      override(host, { platform });
      failCalls('rename', code, () => ++tries.count <= times);
      return tries;
    }

    test.each(['EPERM', 'EACCES', 'EBUSY'])('is tried again after %s on simulated Windows', async (code) => {
      const { file } = oneFile();
      const tries = refuse('win32', code, 3);
      await write(file, 'new');
      expect([read(file), tries.count]).toEqual(['new', 4]);
    });

    test.each([
      ['win32', 'EPERM', 12],
      ['win32', 'EIO', 1],
      ['linux', 'EPERM', 1],
    ])('on %s with %s is given up after %i tries', async (platform, code, count) => {
      const { root, file } = oneFile();
      const tries = refuse(platform, code, Number.POSITIVE_INFINITY);
      await expect(write(file, 'new')).rejects.toMatchObject({ code, path: file });
      expect([read(file), list(root), tries.count]).toEqual(['old', ['file'], count]);
    });
  });
});
