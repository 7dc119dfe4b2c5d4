// On tmpfs, btrfs and overlays, the first call in a folder also reads the table of mounts.
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { needs } from '../support/needs.js';
import { inChild } from '../support/processes.js';
import { scratch } from '../support/scratch.js';

test.for(['updateFile', 'withLock', 'cachedFile'])(
  "a new process's first 1,000 calls of %s succeed on tmpfs under ulimit -n 256",
  async (kind, context) => {
    needs(context, 'mounts');
    const root = join(scratch(), 'mount');
    const failures = await inChild(
      async ({ exactfs, fs }, root, kind) => {
        const calls = {
          updateFile: (path) => exactfs.updateFile(path, () => 'new'),
          withLock: (path) => exactfs.withLock(`${path}.lock`, () => fs.statSync(path)),
          cachedFile: (path) => exactfs.cachedFile(path, (file) => file.text()).get(),
        };
        const paths = Array.from({ length: 1000 }, (_, index) => `${root}/${index}`);
        for (const path of paths) fs.writeFileSync(path, '');
        const results = await Promise.allSettled(paths.map(calls[kind]));
        return [...new Set(results.flatMap(({ reason }) => reason?.message ?? []))].slice(0, 3);
      },
      [root, kind],
      { mount: ['ramfs', root], shell: 'mount -t tmpfs none "$MNT"; ulimit -n 256' },
    );
    expect(failures).toEqual([]);
  },
);
