// Invariant 8, A good guest, and what happens when the process ends.
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { needs } from '../support/needs.js';
import { inChild, nodeCommand, start } from '../support/processes.js';
import { runsOn } from '../support/runs-on.js';
import { list, oneFile, read } from './support.js';

test('importing installs no listener, patches nothing, starts no timer or thread and loads no dependency', async () => {
  const source = `
    import { createHook } from 'node:async_hooks';
    import fs from 'node:fs';
    import { createRequire } from 'node:module';
    const require = createRequire(import.meta.url);
    const parts = (object) => Object.values(Object.getOwnPropertyDescriptors(object)).map((it) => it.value ?? it.get);
    const look = () => [
      ...[fs, fs.promises, process, globalThis, Symbol].flatMap(parts),
      ...process.eventNames().flatMap((name) => process.listeners(name)),
    ];
    await import('node:path');
    // On Node 24 the first look loads lazy globals, and one of those wraps process.chdir.
    look();
    const before = new Set(look());
    const started = [];
    createHook({ init: (id, type) => /Timeout|Immediate|WORKER|SIGNAL/.test(type) && started.push(type) }).enable();
    await import('exactfs');
    const changed = look().filter((part) => !before.has(part)).map(String);
    const loaded = Object.keys(require.cache).filter((name) => name.includes('node_modules'));
    console.log(JSON.stringify({ changed, started, loaded }));`;
  const { stdout, stderr } = await start([process.execPath, '--input-type=module', '-e', source]).ended;
  expect(stderr).toBe('');
  expect(JSON.parse(stdout)).toEqual({ changed: [], started: [], loaded: [] });
});

describe('Ctrl-C in a busy loop', () => {
  async function interrupted(use) {
    const running = start(
      nodeCommand(
        async ({ exactfs, fs, load }, file, use) => {
          if (use === 'control') await load('proper-lockfile');
          else {
            await exactfs.updateFile(file, () => 'async', { protocol: use });
            exactfs.updateFileSync(file, () => 'sync', { protocol: use });
            await exactfs.acquireLock(`${file}.held`, { protocol: use });
            await exactfs.AtomicTempFile.open(file);
          }
          fs.writeSync(1, 'busy\n');
          // The test closes our input after the signal has been sent.
          fs.readSync(0, Buffer.alloc(1));
          fs.writeSync(1, 'survived\n');
        },
        oneFile().file,
        use,
      ),
    );
    await running.line();
    running.child.kill('SIGINT');
    running.child.stdin.end();
    return running.ended;
  }

  test.each(['owner', 'heartbeat'])('kills a process that has written and holds a lock (%s)', async (protocol) => {
    runsOn('posix');
    expect(await interrupted(protocol)).toMatchObject({ signal: 'SIGINT', stdout: 'busy\n' });
  });

  test('does not kill one that has imported proper-lockfile itself (the control)', async () => {
    expect((await interrupted('control')).stdout).toContain('survived');
  });
});

test("a heartbeat lock leaves Node's own signal settings alone, so a size limit is still an error", async () => {
  runsOn('posix');
  const result = await inChild(
    async ({ exactfs }, file) => {
      const { emit, reallyExit } = process;
      const error = await exactfs
        .updateFile(file, () => Buffer.alloc(100_000), { protocol: 'heartbeat' })
        .catch((it) => it);
      return [error.code, process.emit === emit, process.reallyExit === reallyExit];
    },
    [oneFile().file],
    { shell: 'ulimit -f 4' },
  );
  expect(result).toEqual(['EFBIG', true, true]);
});

test.each(['before', 'after'])(
  "the program's own signal-exit hook, added %s a heartbeat lock, still runs",
  async (when) => {
    const hooked = async ({ exactfs, fs, load }, file, when) => {
      const hook = async () => (await load('signal-exit')).default(() => void fs.writeSync(1, 'hook\n'));
      if (when === 'before') await hook();
      await exactfs.withLock(`${file}.lock`, () => {}, { protocol: 'heartbeat' });
      if (when === 'after') await hook();
      process.kill(process.pid, 'SIGTERM');
      process.stdin.resume();
    };
    const ended = await start(nodeCommand(hooked, oneFile().file, when)).ended;
    expect(ended).toMatchObject({ signal: 'SIGTERM', stdout: 'hook\n' });
  },
);

describe('process.exit', () => {
  test('leaves no temp file of an open handle or a stalled stream, and no lock', async () => {
    const { root, file } = oneFile();
    await inChild(
      async ({ exactfs }, file) => {
        await exactfs.acquireLock(`${file}.a`);
        exactfs.acquireLockSync(`${file}.b`, { protocol: 'heartbeat' });
        await exactfs.acquireLock(`${file}.c`, { protocol: 'heartbeat' });
        exactfs.AtomicTempFile.openSync(file).writeSync('half');
        await exactfs.writeFileAtomic(file, { [Symbol.asyncIterator]: () => ({ next: () => process.exit(0) }) });
      },
      [file],
    );
    expect(list(root)).toEqual(['file']);
    expect(read(file)).toBe('old');
  });

  test.each([1, 2, 4, 8])('leaves only whole files with 200 writes in flight, %i turns in', async (turns) => {
    const { root } = oneFile('new');
    await inChild(
      async ({ exactfs }, root, turns) => {
        for (let index = 0; index < 200; index++) exactfs.writeFileAtomic(`${root}/file${index}`, 'new');
        for (let turn = 0; turn < turns; turn++) await exactfs.CacheStat.of(root);
        process.exit(0);
      },
      [root, turns],
    );
    expect(list(root).filter((name) => !name.startsWith('file') || read(join(root, name)) !== 'new')).toEqual([]);
  });

  test('keeps a lock while a change is in the thread pool; it is dead once the process is', async (context) => {
    needs(context, 'linux');
    const { root, file } = oneFile();
    await inChild(
      async ({ exactfs, fs }, file) => {
        const { rename } = fs;
        fs.rename = (...args) => (args[1] === file ? setImmediate(() => process.exit(0)) : rename(...args));
        await exactfs.updateFile(file, () => 'new');
      },
      [file],
    );
    expect(list(root)).toContain('file.lock');
    await inChild(({ exactfs }, file) => exactfs.updateFile(file, (old) => `${old}er`, { timeout: 0 }), [file]);
    expect(list(root)).toEqual(['file']);
    expect(read(file)).toBe('older');
  });

  test("lets the program's own exit listener use its lock and its handle first", async () => {
    const { root, file } = oneFile();
    await inChild(
      async ({ exactfs, fs }, file) => {
        await exactfs.acquireLock(`${file}.lock`);
        const handle = await exactfs.AtomicTempFile.open(file);
        process.on('exit', () => {
          handle.writeSync(`locked: ${fs.lstatSync(`${file}.lock`, { throwIfNoEntry: false }) !== undefined}`);
          handle.commitSync();
        });
      },
      [file],
    );
    expect(read(file)).toBe('locked: true');
    expect(list(root)).toEqual(['file']);
  });

  test.each(['before', 'after'])("removes the locks of the program's proper-lockfile, loaded %s ours", async (when) => {
    const { root, file } = oneFile();
    await inChild(
      async ({ exactfs, load }, file, when) => {
        if (when === 'before') await load('proper-lockfile');
        await exactfs.acquireLock(`${file}.ours`, { protocol: 'heartbeat' });
        await (await load('proper-lockfile')).default.lock(file);
        process.exit(0);
      },
      [file, when],
    );
    expect(list(root)).toEqual(['file']);
  });
});
