import fs from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { host } from '../../lib/io/system.ts';
import { PathWatcher } from '../../lib/watch/path-watcher.ts';
import { scratch } from '../support/scratch.js';
import { override } from '../support/seam.js';

function setUp() {
  const heard = [];
  const watcher = new PathWatcher((_, name) => heard.push(name ?? 'anything'));
  onTestFinished(() => watcher.close());
  const folder = join(scratch({ 'a/file': '' }), 'a');
  return { heard, folder, follow: () => watcher.followFolders([{ real: folder, stat: fs.statSync(folder) }]) };
}

test('a watch moves to the folder that is at its path now, even under the same inode number', async () => {
  const { heard, follow, folder } = setUp();
  const hears = (name) => vi.waitFor(() => expect(heard).toContain(name), { timeout: 30_000, interval: 2 });
  follow();
  fs.rmSync(folder, { recursive: true });
  fs.mkdirSync(folder);
  await hears('anything');
  follow();
  fs.writeFileSync(join(folder, 'new'), '');
  await hears('new');
});

test("Windows' events for an overflow and for a removed folder are understood", () => {
  const { heard, follow, folder } = setUp();
  const handles = [];
  override(host, {
    watch: (_path, _options, send) => {
      const handle = { send, on: () => handle, close: vi.fn() };
      handles.push(handle);
      return handle;
    },
  });
  for (const name of [undefined, folder]) {
    follow();
    handles.at(-1).send('rename', name);
  }
  expect(heard).toEqual(['anything', 'anything']);
  expect(handles[1].close).toHaveBeenCalled();
});

test('of the events of a recursive watch, only those in the followed folders count', () => {
  const root = scratch({ 'a/b/f': '', 'ignored/f': '' });
  const heard = [];
  const watch = vi.fn(() => ({ on() {}, close() {} }));
  override(host, { platform: 'darwin', watch });
  const watcher = new PathWatcher((...path) => heard.push(path));
  onTestFinished(() => watcher.close());
  watcher.followFolders([root, join(root, 'a/b')].map((real) => ({ real, stat: fs.statSync(real) })));
  for (const name of ['top', 'a/b/f', 'ignored/f']) watch.mock.calls[0][2]('change', name);
  expect(heard).toEqual([
    [root, 'top'],
    [join(root, 'a/b'), 'f'],
  ]);
});
