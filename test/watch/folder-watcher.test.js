import fs from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { host } from '../../lib/io/system.ts';
import { FolderWatcher } from '../../lib/watch/folder-watcher.ts';
import { scratch } from '../support/scratch.js';
import { override } from '../support/seam.js';

function setUp() {
  const heard = [];
  const watcher = new FolderWatcher({
    onEvent: (...path) => heard.push(join(...path)),
    onLoss: () => heard.push('loss'),
  });
  onTestFinished(() => watcher.close());
  return { heard, watcher, folder: join(scratch({ 'a/file': '' }), 'a') };
}

test('adding a path again moves its watch to the folder that is there now', async () => {
  const { heard, watcher, folder } = setUp();
  watcher.add(folder);
  fs.rmSync(folder, { recursive: true });
  fs.mkdirSync(folder);
  expect([watcher.add(folder), watcher.add(join(folder, 'missing'))]).toEqual([true, false]);
  fs.writeFileSync(join(folder, 'new'), '');
  await vi.waitFor(() => expect(heard).toContain(join(folder, 'new')), { timeout: 30_000, interval: 2 });
  watcher.close();
  expect([watcher.add(folder), [...watcher.folders]]).toEqual([false, []]);
});

test("Windows' events for an overflow and for a removed folder are understood", () => {
  const { heard, watcher, folder } = setUp();
  const watch = vi.fn(() => ({ on() {}, close() {} }));
  override(host, { watch });
  watcher.add(folder);
  for (const name of [undefined, folder]) watch.mock.calls[0][2]('rename', name);
  expect([heard, [...watcher.folders]]).toEqual([['loss', join(folder, 'a')], []]);
});
