// Writes to the files of life.ts, also while the thread that asked for it is blocked.
const fs = process.getBuiltinModule('node:fs');
const { parentPort, workerData } = process.getBuiltinModule('node:worker_threads');
const { interval, beatsPerSync } = workerData as { interval: number; beatsPerSync: number };

let files: readonly (readonly [path: string, mustSync: boolean])[] = [];
let beats = 0;
const syncing = new Set<string>();

function beat(path: string, mustSync: boolean): void {
  const fd = fs.openSync(path, 'r+');
  const end = (): void => fs.close(fd, () => {});
  try {
    fs.writeSync(fd, '\n', 0);
  } finally {
    // A sync can take seconds on a busy disk, and must not hold up the next beat.
    if (!mustSync || syncing.has(path)) end();
    else {
      syncing.add(path);
      fs.fsync(fd, () => syncing.delete(path) && end());
    }
  }
}

parentPort?.on('message', (wanted: typeof files) => {
  files = wanted;
});

setInterval(() => {
  beats++;
  for (const [path, isDurable] of files) {
    try {
      beat(path, isDurable && beats % beatsPerSync === 0);
    } catch {
      // Whatever the fault, a missed beat only makes a recovery ask before it acts.
    }
  }
}, interval);

export {};
