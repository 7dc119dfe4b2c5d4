// A thread that takes lstats for bulk-stat.ts. It leaves names that are not UTF-8, and errors, to the caller.
import { hasEscapedBytes } from '../raw-names.js';
import { GROUPS_DONE, NEXT_GROUP, type Stat, type StatJob, setStat, THREADS_AT_WORK } from './stat-table.js';

const fs = process.getBuiltinModule('node:fs');

function lstat(path: string): Stat | undefined {
  try {
    return fs.lstatSync(path);
  } catch {
    // Whatever the fault, the caller makes this call again, and reports it.
    return undefined;
  }
}

process
  .getBuiltinModule('node:worker_threads')
  .parentPort?.on('message', ({ root, texts, starts, cells, table }: StatJob) => {
    // The caller's `fs` may be patched to show other files.
    const seen = lstat(root.real);
    if (seen?.ino !== root.stat.ino || seen.dev !== root.stat.dev) return;
    Atomics.add(cells, THREADS_AT_WORK, 1);
    for (
      let group = Atomics.add(cells, NEXT_GROUP, 1);
      group < texts.length;
      group = Atomics.add(cells, NEXT_GROUP, 1)
    ) {
      const text = texts[group] as string;
      const names = hasEscapedBytes(text) ? [] : text.split('\0');
      for (let at = 1; at < names.length; at++) {
        const stat = lstat(`${names[0]}${names[at]}`);
        if (stat) setStat(table, (starts[group] as number) + at - 1, stat);
      }
      if (Atomics.add(cells, GROUPS_DONE, 1) === texts.length - 1) Atomics.notify(cells, GROUPS_DONE);
    }
  });
