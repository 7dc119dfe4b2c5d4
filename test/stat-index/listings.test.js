// Folders are not listed again while their stat is unchanged. filesystems.deep.test.js has the racy case.
import fs from 'node:fs';
import { join, relative } from 'node:path';
import { describe, expect, test } from 'vitest';
import { host } from '../../lib/io/system.ts';
import { modes } from '../support/modes.js';
import { runsOn } from '../support/runs-on.js';
import { intercept, override } from '../support/seam.js';
import { CLEAN, changes, nextTick, put, recorded } from './support.js';

const FUSE = 0x65735546;

describe.each(modes)('$name', ({ call }) => {
  async function listedBy(index, root, filesystem) {
    const listed = [];
    const restore = intercept((name, [path], proceed) => {
      if (name === 'readdir') listed.push(relative(root, path));
      return name === 'statfs' && filesystem ? { type: filesystem } : proceed();
    });
    const report = await call(index, 'status');
    restore();
    return [report, listed.sort()];
  }

  test('only changed folders are listed, and after a save not even those', async () => {
    const { root, index, reopen } = await recorded(call, { 'a/f': '1', 'a/deep/f': '1', 'b/f': '1' });
    put(root, 'a/deep/new', '1');
    nextTick();
    expect(await listedBy(index, root)).toEqual([changes({ added: ['a/deep/new'] }), ['', 'a/deep']]);
    await call(index, 'forget', 'b/f');
    await call(index, 'save');
    expect(await listedBy(await reopen(), root)).toEqual([changes({ added: ['a/deep/new', 'b/f'] }), ['']]);
  });

  test('what was ignored when a folder was listed is found when it no longer is', async () => {
    const { root, reopen } = await recorded(call, { 'd/a.log': '1', 'd/out/b': '1' }, { ignore: ['*.log', 'out'] });
    const all = changes({ added: ['d/a.log', 'd/out/b'] });
    expect(await listedBy(await reopen({ ignore: [] }), root)).toEqual([all, ['', 'd/out']]);
  });

  test('a folder that is swapped for another, or whose mtime is put back, is listed', async () => {
    const { root, index } = await recorded(call, { 'a/f': '1', 'b/g': '1', 'c/h': '1' });
    const { mtime } = fs.statSync(join(root, 'c'));
    put(root, 'c/new', '1');
    fs.utimesSync(join(root, 'c'), mtime, mtime);
    fs.rmSync(join(root, 'a'), { recursive: true });
    fs.renameSync(join(root, 'b'), join(root, 'a'));
    expect(await call(index, 'status')).toStrictEqual(changes({ added: ['a/g', 'c/new'], removed: ['a/f', 'b/g'] }));
  });

  test('on a filesystem that is not known to keep the times of folders, all are listed', async () => {
    const { root, index } = await recorded(call, { 'a/f': '1' });
    expect(await listedBy(index, root, FUSE)).toEqual([CLEAN, ['', 'a']]);
  });

  test("a virtual machine's share, which claims to be ext4, is believed neither in its times nor in its events", async () => {
    runsOn('linux');
    const { root, index } = await recorded(call, { 'a/f': '1' });
    const { procText } = host;
    override(host, {
      procText: (name) => (name === 'self/mountinfo' ? '9 1 0:77 / /m rw - 9p share rw' : procText(name)),
    });
    intercept((name, _args, proceed) => {
      const result = proceed();
      return /^[lf]?stat$/.test(name) && result ? Object.assign(result, { dev: 77 }) : result;
    });
    const watcher = await index.watch();
    expect([watcher.isLive, await listedBy(index, root)]).toEqual([false, [CLEAN, ['', 'a']]]);
    watcher.close();
  });
});
