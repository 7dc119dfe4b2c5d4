// A write that is asked to hold back does, and an error says whether the change is in place.
import fs from 'node:fs';
import { join } from 'node:path';
import * as exactfs from 'exactfs';
import dropIn from 'exactfs/write-file-atomic';
import { describe, expect, test } from 'vitest';
import { failureOf, list, oneFile, read } from '../io/support.js';
import { modes } from '../support/modes.js';
import { runsOn } from '../support/runs-on.js';
import { failCalls, override } from '../support/seam.js';

const REFUSED = { code: 'EXACTFS_INVALID_ARGUMENT' };
const isFolder = (fd) => fs.fstatSync(fd).isDirectory();

describe.each(modes)('$name', ({ call, sync }) => {
  const vfs = (root, ...args) => call(new exactfs.Vfs(root), ...args);
  const writers = {
    writeFileAtomic: ({ file }, options) => call(exactfs, 'writeFileAtomic', file, 'new', options),
    updateFile: ({ file }, options) => call(exactfs, 'updateFile', file, () => 'new', options),
    'Vfs.write': ({ root }, options) => vfs(root, 'write', 'file', 'new', options),
    async AtomicTempFile({ file }, options) {
      const handle = await call(exactfs.AtomicTempFile, 'open', file, options);
      await call(handle, 'write', 'new');
      await call(handle, 'commit');
    },
  };
  const withDropIn = Object.entries({
    ...writers,
    'the drop-in': async ({ file }, options) => (sync ? dropIn.sync : dropIn)(file, 'new', options),
  });

  test.for(withDropIn)('%s refuses an option that it cannot honour', async ([, write]) => {
    const place = oneFile();
    for (const options of [{ dryRun: true }, { ifMatch: 'x' }, { overwrite: false }, { flag: 'a' }]) {
      await expect(write(place, options)).rejects.toMatchObject(REFUSED);
    }
    await expect(write(place, { flag: 'wx' })).rejects.toMatchObject({ code: 'EEXIST' });
    expect([read(place.file), list(place.root)]).toEqual(['old', ['file']]);
  });

  test('so do the other calls that change files', async () => {
    const { root, file } = oneFile();
    const dry = { dryRun: true };
    for (const step of [
      ['remove', 'file', dry],
      ['rename', 'file', 'other', dry],
      ['truncate', 'file', 0, dry],
      ['append', 'file', 'x', { flag: 'ax' }],
      ['copy', 'file', 'other', { force: false }],
    ]) {
      await expect(vfs(root, ...step)).rejects.toMatchObject(REFUSED);
    }
    await expect(call(exactfs, 'sweepTempFiles', root, dry)).rejects.toMatchObject(REFUSED);
    expect([read(file), list(root)]).toEqual(['old', ['file']]);
  });

  test('a Vfs takes the spellings of node:fs', async () => {
    const { root } = oneFile();
    await vfs(root, 'write', 'a', '6869', 'hex');
    await vfs(root, 'append', 'a', '!', { flag: 'a' });
    await expect(vfs(root, 'copy', 'file', 'a', fs.constants.COPYFILE_EXCL)).rejects.toMatchObject({ code: 'EEXIST' });
    await expect(vfs(root, 'open', 'a', 'wx')).rejects.toMatchObject({ code: 'EEXIST' });
    expect([await vfs(root, 'read', 'a', 'utf8'), await vfs(root, 'read', 'a', { encoding: 'hex' })]).toEqual([
      'hi!',
      '686921',
    ]);
  });

  test.for(withDropIn)("%s publishes nothing if root's chmod or chown is refused", async ([name, write]) => {
    runsOn('posix');
    const place = oneFile();
    fs.chmodSync(place.file, 0o777);
    override(process, { geteuid: () => 0 });
    failCalls('fchmod', 'EPERM');
    failCalls('fchown', 'EINVAL');
    await expect(write(place, { mode: 0o777 })).rejects.toMatchObject({ code: 'EPERM' });
    if (name !== 'Vfs.write') {
      await expect(write(place, { chown: { uid: 5001, gid: 5001 } })).rejects.toMatchObject({ code: 'EINVAL' });
    }
    expect([read(place.file), list(place.root)]).toEqual(['old', ['file']]);
    // A mode that is only kept is no reason to fail.
    await write(place);
    expect(read(place.file)).toBe('new');
  });

  test('nor does a write in place', async () => {
    runsOn('posix');
    const place = oneFile();
    override(process, { geteuid: () => 0 });
    failCalls('open', 'EROFS', (_path, how) => how === 'wx');
    failCalls('fchmod', 'EPERM');
    const options = { mode: 0o777, inPlace: 'fallback' };
    await expect(writers.writeFileAtomic(place, options)).rejects.toMatchObject({ code: 'EPERM' });
    expect(read(place.file)).toBe('old');
  });

  test.for(Object.entries(writers))('%s says whether an EIO came after the rename', async ([, write]) => {
    for (const isAfter of [false, true]) {
      const place = oneFile();
      const restore = failCalls('fsync', 'EIO', (fd) => isFolder(fd) === isAfter);
      const { code, committed } = await failureOf(write(place));
      restore();
      expect([code, committed, read(place.file)]).toEqual(isAfter ? ['EIO', true, 'new'] : ['EIO', undefined, 'old']);
    }
  });

  test('so do the other changes, but not the copy that comes before one', async () => {
    const { root, file } = oneFile();
    fs.linkSync(file, join(root, 'twin'));
    const committed = async (...step) => (await failureOf(vfs(root, ...step))).committed;
    failCalls('fsync', 'EIO', isFolder);
    expect([await committed('append', 'file', '!'), read(file)]).toEqual([undefined, 'old']);
    failCalls('fsync', 'EIO');
    expect([await committed('append', 'file', '!'), read(file)]).toEqual([true, 'old!']);
    expect([await committed('rename', 'file', 'b'), await committed('remove', 'twin'), list(root)]).toEqual([
      true,
      true,
      ['b'],
    ]);
  });

  test("and an update whose lock cannot be released, and 'wx' whose temp file cannot be removed", async () => {
    const place = oneFile();
    const file = join(place.root, 'free');
    const restore = failCalls('unlink', 'EIO');
    const errors = [
      await failureOf(writers.updateFile(place)),
      await failureOf(writers.writeFileAtomic({ file }, { flag: 'wx' })),
    ];
    restore();
    expect([...errors.map(({ committed }) => committed), read(place.file), read(file)]).toEqual([
      true,
      true,
      'new',
      'new',
    ]);
  });
});
