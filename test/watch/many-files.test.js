import fs from 'node:fs';
import { join } from 'node:path';
import { cachedFile } from 'exactfs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { host } from '../../lib/io/system.ts';
import { runSync } from '../../lib/tasks/task.ts';
import { PathWatcher } from '../../lib/watch/path-watcher.ts';
import { scratch } from '../support/scratch.js';
import { override } from '../support/seam.js';

const until = (check) => vi.waitFor(check, { timeout: 60_000, interval: 5 });

/** Counts the system's watches, and the events that they hand over. */
function countWatches() {
  const counts = { open: 0, events: 0 };
  const { watch } = host;
  override(host, {
    watch(path, persistent, listener) {
      counts.open++;
      return watch(path, persistent, (...event) => [counts.events++, listener(...event)]).on(
        'close',
        () => counts.open--,
      );
    },
  });
  return counts;
}

test('the files of one folder share one watch, so each event is handled once', async () => {
  const names = Array.from({ length: 200 }, (_, index) => `file-${index}`);
  const root = scratch(Object.fromEntries(names.map((name) => [name, 'old'])));
  const counts = countWatches();
  const values = {};
  const stops = names.map((name) =>
    cachedFile(join(root, name), (file) => file.text()).watch((text) => Object.assign(values, { [name]: text }), {
      pollInterval: Infinity,
    }),
  );
  onTestFinished(() => stops.map((stop) => stop()));
  await until(() => expect(Object.values(values)).toEqual(names.map(() => 'old')));
  for (const name of names) fs.writeFileSync(join(root, name), 'new');
  await until(() => expect(Object.values(values)).toEqual(names.map(() => 'new')));
  expect(counts.open).toBe(1);
  expect(counts.events).toBeLessThanOrEqual(3 * names.length);
  for (const stop of stops) stop();
  await until(() => expect(counts.open).toBe(0));
});

test('a watcher hears of its own name only, also after another has closed and the folder was replaced', async () => {
  const folder = join(scratch({ 'd/a': '', 'd/b': '' }), 'd');
  const [a, b, gone] = ['a', 'b', 'a'].map((name) => {
    const onHint = vi.fn();
    const watcher = new PathWatcher(onHint);
    onTestFinished(() => watcher.close());
    const follow = () => runSync(watcher.follow([join(folder, name)]));
    expect([follow(), follow()]).toEqual([true, false]);
    return { onHint, watcher, follow };
  });
  gone.watcher.close();
  fs.writeFileSync(join(folder, 'a'), 'new');
  await until(() => expect(a.onHint).toHaveBeenCalled());
  expect([b.onHint.mock.calls, gone.onHint.mock.calls]).toEqual([[], []]);

  fs.renameSync(folder, `${folder}-old`);
  fs.mkdirSync(folder);
  await until(() => expect(b.onHint).toHaveBeenCalled());
  expect([a.follow(), b.follow()]).toEqual([true, true]);
  b.onHint.mockClear();
  fs.writeFileSync(join(folder, 'b'), 'new');
  await until(() => expect(b.onHint).toHaveBeenCalled());
});
