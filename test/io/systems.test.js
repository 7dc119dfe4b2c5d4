// What other systems, filesystems and sandboxes answer. Those that cannot be had here are injected.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import vm from 'node:vm';
import * as exactfs from 'exactfs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { host } from '../../lib/io/system.ts';
import { modes } from '../support/modes.js';
import { needs } from '../support/needs.js';
import { inChild, nodeCommand, projectRoot, start } from '../support/processes.js';
import { released } from '../support/released.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { failCalls, intercept, osFailure, override } from '../support/seam.js';
import { list, modeOf, oneFile, read } from './support.js';

describe.each(modes)('$name', ({ call, sync }) => {
  const write = (...args) => call(exactfs, 'writeFileAtomic', ...args);
  const suffix = sync ? 'Sync' : '';

  test.each([
    ['link', 'EACCES'],
    ['link', 'EISDIR'],
    ['symlink', 'EPROTO'],
  ])('where %s gives %s, updates, transactions and exclusive writes do without it', async (name, code) => {
    const { root, file } = oneFile();
    failCalls(name, code);
    await call(exactfs, 'updateFile', file, (old) => `${old}er`);
    await write(join(root, 'only'), 'one', { flag: 'wx' });
    const store = new exactfs.FileStore(root);
    await call(store, 'transaction', (tr) => tr[`write${suffix}`]('file', 'newest'));
    await call(store, 'rollback');
    expect([read(file), read(join(root, 'only'))]).toEqual(['older', 'one']);
  });

  test('where the native realpath gives EISDIR, caches and stores work', async () => {
    const { root, file } = oneFile();
    const failure = osFailure('EISDIR', 'realpath');
    override(fs.realpath, { native: (...args) => setImmediate(args.at(-1), failure) });
    override(fs.realpathSync, {
      native() {
        throw failure;
      },
    });
    await call(new exactfs.FileStore(root), 'transaction', (tr) => tr[`write${suffix}`]('file', 'new'));
    const cached = exactfs.cachedFile(file, (it) => it.text());
    expect(await call(cached, 'get')).toBe('new');
  });

  test('a quota error, for which Node 20 has no name, is EDQUOT', async (context) => {
    needs(context, 'linux');
    const { file } = oneFile();
    intercept((name, _args, proceed) => {
      if (name === 'write') throw Object.assign(osFailure('Unknown system error -122', name), { errno: -122 });
      return proceed();
    });
    const message = `EDQUOT: disk quota exceeded, write '${file}'`;
    await expect(write(file, 'new')).rejects.toMatchObject({ code: 'EDQUOT', message });
  });

  test.each(['lstatExact', 'mkdir', 'open', 'unlink'])('on simulated Windows, %s is tried again', async (name) => {
    const root = scratch();
    override(host, { platform: 'win32' });
    let tries = 0;
    failCalls(name, 'EPERM', () => ++tries <= 2);
    await call(await call(exactfs.AtomicTempFile, 'open', join(root, 'a/file'), { mkdir: true }), 'discard');
    expect([list(join(root, 'a')), tries > 2]).toEqual([[], true]);
  });

  test("a read waits for another program's lease on the file", async (context) => {
    needs(context, 'linux', 'perl');
    const { file } = oneFile();
    // 1024 is F_SETLEASE; 1 takes a write lease, and 2 gives it up.
    const script = `$| = 1; open F, '+<', $ARGV[0]; $SIG{IO} = sub { select undef, undef, undef, 0.1; fcntl F, 1024, 2 };
      fcntl F, 1024, 1 or die $!; print 'leased'; sleep 1 for 1..60`;
    const holder = spawn('perl', ['-e', script, file]);
    onTestFinished(() => holder.kill());
    await once(holder.stdout, 'data');
    const cached = exactfs.cachedFile(file, (it) => it.text());
    expect(await call(cached, 'get')).toBe('old');
  });

  test("another realm's bytes are written, and its plain objects and promises refused", async () => {
    const { file } = oneFile();
    for (const source of ['new Uint8Array([97])', 'new Uint8Array([97]).buffer', '[new Uint8Array([97]).buffer]']) {
      await write(file, vm.runInNewContext(source));
      expect(read(file)).toBe('a');
    }
    for (const source of ['({})', 'Object.create(null)', 'new WeakMap()']) {
      await expect(write(file, vm.runInNewContext(source))).rejects.toMatchObject({ code: 'EXACTFS_INVALID_ARGUMENT' });
    }
    await expect(write(file, Promise.resolve('x'))).rejects.toThrow(/got a promise/);
    expect(read(file)).toBe('a');
  });

  test("under Node's permission model the mode and the stamp are set by path, and a sync names the option", async () => {
    runsOn('posix');
    const { root, file } = oneFile();
    fs.chmodSync(file, 0o664);
    const job = async ({ exactfs }, file, suffix) => {
      const write = async (options) => exactfs[`writeFileAtomic${suffix}`](file, 'new', options);
      await write({ fsync: false });
      for (let count = 0; count < 2; count++) await write({ fsync: false, checkAmbig: true });
      let isAdvanced = false;
      // An update in a later second than the write before it needs no stamp.
      for (let tries = 0; tries < 20 && !isAdvanced; tries++) {
        await exactfs[`updateFile${suffix}`](file, (old) => `${old}er`, { fsync: false, checkAmbig: true });
        const { mtimeNs, ctimeNs } = exactfs.CacheStat.ofSync(file);
        isAdvanced = mtimeNs > ctimeNs;
      }
      return { isAdvanced, refusal: await write().catch(({ message }) => message) };
    };
    const flag = process.allowedNodeEnvironmentFlags.has('--permission') ? '--permission' : '--experimental-permission';
    const [node, ...rest] = nodeCommand(job, file, suffix);
    const { stdout, stderr } = await start([node, flag, '--allow-fs-read=*', `--allow-fs-write=${root}/*`, ...rest])
      .ended;
    expect(stdout, stderr).not.toBe('');
    const { isAdvanced, refusal } = JSON.parse(stdout);
    expect([isAdvanced, refusal, modeOf(file), list(root)]).toEqual([
      true,
      expect.stringContaining('`fsync: false`'),
      0o664,
      ['file'],
    ]);
  });
});

test('instanceof ExactFsError holds across copies, and not for other errors or subclasses', async () => {
  const across = async ({ exactfs, load }, ...urls) => {
    const errors = [];
    for (const url of urls) errors.push(await (await load(url)).writeFileAtomic('', '').catch((error) => error));
    class Own extends exactfs.ExactFsError {}
    const others = [new Error('x'), null, 'EXACTFS_LIMIT'].map((it) => it instanceof exactfs.ExactFsError);
    return [
      errors.map((it) => it instanceof exactfs.ExactFsError),
      others,
      errors[0] instanceof Own,
      new Own('') instanceof Own,
    ];
  };
  const result = await inChild(across, [join(projectRoot, 'dist/index.cjs'), released().url]);
  expect(result).toEqual([[true, true], [false, false, false], false, true]);
});
