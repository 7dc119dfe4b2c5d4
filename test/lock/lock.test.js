// What both protocols do: holding, waiting and releasing (invariant 7, One holder).
import { getEventListeners } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import * as exactfs from 'exactfs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { timers } from '../../lib/tasks/runtime.ts';
import { failureOf, holdCall, list, until } from '../io/support.js';
import { modes } from '../support/modes.js';
import { nodeCommand } from '../support/processes.js';
import { failCalls, intercept, manualClock, override } from '../support/seam.js';
import { lockIn, onNetworkDisk, started, TIMEOUT } from './support.js';

const DEADLOCK = { code: 'EXACTFS_LOCK_DEADLOCK' };

/** A lock that is not ours, and that no one will break. */
function foreignLock() {
  const place = lockIn();
  fs.symlinkSync('far-away:42', place.path);
  return place;
}

describe.each(['owner', 'heartbeat'])('%s', (protocol) => {
  describe.each(modes)('$name', ({ call, sync }) => {
    const acquire = (path, options) => call(exactfs, 'acquireLock', path, { protocol, ...options });

    test('a lock is on disk until it is released, by either twin or by disposal, and leaves nothing', async () => {
      const { root, path } = lockIn();
      for (const release of ['release', 'releaseSync', Symbol.asyncDispose, Symbol.dispose]) {
        const lock = await acquire(path, { timeout: 0 });
        expect(list(root)).toContain('lock');
        await lock[release]();
        expect([list(root), lock.path, lock.signal.aborted]).toEqual([[], path, false]);
      }
    });

    test("withLock gives the callback's result or its error, and releases either way", async () => {
      const { root, path } = lockIn();
      const locked = (fn) => call(exactfs, 'withLock', path, fn, { protocol });
      expect(await locked((lock) => [lock.path, list(root).includes('lock')])).toEqual([path, true]);
      await expect(locked(() => JSON.parse('{'))).rejects.toThrow(SyntaxError);
      expect(list(root)).toEqual([]);
    });

    test('a waiter times out while another process holds the lock, and gets it once that lets go', async () => {
      const { path } = lockIn();
      const holder = await started(
        nodeCommand(
          async ({ exactfs }, path, protocol) => {
            const lock = await exactfs.acquireLock(path, { protocol });
            console.log('held');
            process.stdin.once('data', () => setTimeout(() => lock.release(), 100));
          },
          path,
          protocol,
        ),
      );
      await expect(acquire(path, { timeout: 50 })).rejects.toMatchObject({ ...TIMEOUT, path });
      await new Promise((resolve) => holder.child.stdin.write('go', resolve));
      await call(await acquire(path), 'release');
    });

    test("release never removes another's lock, and reports the loss on the signal", async () => {
      const { root, path } = lockIn();
      const first = await acquire(path);
      fs.rmSync(path, { recursive: true });
      const second = await acquire(path, { timeout: 0 });
      await call(first, 'release');
      await call(first, 'release');
      expect(list(root)).toContain('lock');
      expect(first.signal.reason).toMatchObject({ code: 'EXACTFS_LOCK_LOST', path });
      await call(second, 'release');
      expect([list(root), second.signal.aborted]).toEqual([[], false]);
    });

    test('release leaves a lock that another host has put in its place', async () => {
      const { root, path } = lockIn();
      const lock = await acquire(path);
      fs.rmSync(path, { recursive: true });
      fs.symlinkSync('far-away:42', path);
      await call(lock, 'release');
      expect([list(root), fs.readlinkSync(path)]).toEqual([['lock'], 'far-away:42']);
    });

    test('a release that failed can be tried again', async () => {
      const { root, path } = lockIn();
      const lock = await acquire(path);
      const restore = failCalls(protocol === 'owner' ? 'unlink' : 'rmdir', 'EIO');
      await expect(call(lock, 'release')).rejects.toMatchObject({ code: 'EIO', path });
      restore();
      await call(lock, 'release');
      expect(list(root)).toEqual([]);
    });

    test('a failure while taking the lock names it, leaves nothing and blocks no later call', async () => {
      const { root, path } = lockIn();
      const restore = failCalls(protocol === 'owner' ? 'link' : 'utimes', 'ENOSPC');
      await expect(acquire(path)).rejects.toMatchObject({ code: 'ENOSPC', path });
      restore();
      expect(list(root)).toEqual([]);
      await call(await acquire(path, { timeout: 0 }), 'release');
      await expect(acquire(`${path}/below`)).rejects.toMatchObject({ code: 'ENOENT', path: `${path}/below` });
    });

    test('a signal that has aborted takes nothing', async () => {
      const { root, path } = lockIn();
      await expect(acquire(path, { signal: AbortSignal.abort('stop') })).rejects.toBe('stop');
      expect(list(root)).toEqual([]);
    });

    test('a waiter looks often at first and less often later, and gives up after 30 s by default', async () => {
      const { root, path } = foreignLock();
      const advance = manualClock();
      const pauses = [];
      const pass = (milliseconds) => advance(20 * pauses[pauses.push(milliseconds) - 1]);
      if (sync) override(Atomics, { wait: (...args) => pass(args[3]) });
      else override(timers, { setTimeout: (wake, milliseconds) => void setImmediate(wake, pass(milliseconds)) });
      await expect(acquire(path)).rejects.toThrow(/waited 30(\.\d)? s/);
      expect(pauses[0]).toBeLessThanOrEqual(1);
      expect([Math.max(...pauses), list(root)]).toEqual([25, ['lock']]);
    });

    test('a release that failed once is made up for by the next caller, or else by a timer', async () => {
      const { root, path } = lockIn();
      for (const next of [
        () => call(exactfs, 'withLock', path, () => {}, { protocol, timeout: 0 }),
        () => until(() => list(root).length === 0),
      ]) {
        const lock = await acquire(path);
        const restore = failCalls(protocol === 'owner' ? 'unlink' : 'rmdir', 'EIO');
        await expect(call(lock, 'release')).rejects.toMatchObject({ code: 'EIO' });
        restore();
        await next();
        expect([list(root), lock.signal.aborted]).toEqual([[], false]);
      }
    });

    test('a missing folder is named', async () => {
      const { root } = lockIn();
      const error = await failureOf(acquire(join(root, 'no/lock')));
      expect([error.code, error.message]).toEqual([
        'ENOENT',
        expect.stringContaining(`folder '${root}/no' does not exist`),
      ]);
    });

    test('a sync wait for a lock of this same thread fails at once, under any name for it', async () => {
      const { root, path } = lockIn();
      fs.symlinkSync('.', join(root, 'alias'));
      const lock = await acquire(path);
      for (const name of [path, join(root, 'alias/lock')]) {
        const wait = () => exactfs.acquireLockSync(name, { protocol, timeout: 1000 });
        expect(wait).toThrow(expect.objectContaining({ ...DEADLOCK, path: name }));
      }
      exactfs.acquireLockSync(lockIn().path, { protocol }).releaseSync();
      await call(lock, 'release');
    });
  });

  test('a sync wait fails at once too while an async call has the lock but does not know yet', async () => {
    const { path } = lockIn();
    onNetworkDisk();
    const held = holdCall(protocol === 'owner' ? 'link' : 'mkdir', { made: true });
    const taking = exactfs.acquireLock(path, { protocol });
    await held.reached;
    expect(() => exactfs.acquireLockSync(path, { protocol, timeout: 1000 })).toThrow(expect.objectContaining(DEADLOCK));
    held.resume();
    await (await taking).release();
  });

  test('callers in one thread get the lock one at a time, in the order of their calls, under fake timers too', async () => {
    const { root, path } = lockIn();
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());
    const log = [];
    const work = (index) => async () => {
      log.push(index);
      await fs.promises.stat(root);
      log.push(index);
    };
    await Promise.all(Array.from({ length: 50 }, (_, index) => exactfs.withLock(path, work(index), { protocol })));
    expect(log).toEqual(Array.from({ length: 100 }, (_, index) => index >> 1));
    expect([list(root), vi.getTimerCount()]).toEqual([[], 0]);
  });

  test('they keep that order if the first is the last to hear what filesystem the folder is on', async () => {
    const { path } = lockIn();
    let asked = 0;
    intercept(
      (_name, _args, proceed) => proceed(),
      (name) => (name === 'statfs' && asked++ === 0 ? 20 : 1),
    );
    const log = [];
    await Promise.all([0, 1].map((index) => exactfs.withLock(path, () => log.push(index), { protocol })));
    expect(log).toEqual([0, 1]);
  });

  test('callers that time out or abort leave the line, and the rest go on', async () => {
    const { path } = lockIn();
    const controller = new AbortController();
    const lock = await exactfs.acquireLock(path, { protocol });
    const giveUp = (options) => failureOf(exactfs.acquireLock(path, { protocol, ...options }));
    const quitters = [giveUp({ signal: controller.signal }), giveUp({ timeout: 10 }), giveUp({ timeout: 0 })];
    const patient = exactfs.withLock(path, () => 'done', { protocol });
    expect(await Promise.all(quitters.slice(1))).toMatchObject([TIMEOUT, TIMEOUT]);
    controller.abort('stop');
    expect(await quitters[0]).toBe('stop');
    await lock.release();
    expect(await patient).toBe('done');
  });

  test('an abort ends a pause between two tries, without waiting for its timer', async () => {
    const { path } = foreignLock();
    const controller = new AbortController();
    let started = 0;
    override(timers, { setTimeout: () => void started++ });
    const failure = failureOf(exactfs.acquireLock(path, { protocol, signal: controller.signal }));
    while (started === 0) await new Promise(setImmediate);
    controller.abort('stop');
    expect([await failure, getEventListeners(controller.signal, 'abort')]).toEqual(['stop', []]);
  });
});

test('the default patience starts again whenever the line moves, and a given timeout does not', async () => {
  const { path } = lockIn();
  const advance = manualClock();
  const slowly = async () => {
    advance(20_000);
    await new Promise((resolve) => setTimeout(resolve, 10));
  };
  const calls = [{}, {}, {}, { timeout: 30_000 }, {}].map((options) => exactfs.withLock(path, slowly, options));
  const outcomes = await Promise.allSettled(calls);
  expect(outcomes.map(({ reason }) => reason?.code)).toEqual([
    undefined,
    undefined,
    undefined,
    TIMEOUT.code,
    undefined,
  ]);
});

test("an async waiter does not make a sync one take another host's lock for this thread's", async () => {
  const { path } = lockIn();
  fs.symlinkSync(`far-away:${process.pid}`, path);
  onNetworkDisk();
  const held = holdCall('link');
  const waiting = exactfs.withLock(path, () => 'done');
  await held.reached;
  expect(() => exactfs.acquireLockSync(path, { timeout: 0 })).toThrow(expect.objectContaining(TIMEOUT));
  fs.unlinkSync(path);
  held.resume();
  expect(await waiting).toBe('done');
});

test('a waiter gets in once the lock of a holder in its own thread has been removed', async () => {
  const { root, path } = lockIn();
  const lost = await exactfs.acquireLock(path);
  let done = false;
  const waiting = exactfs.withLock(path, () => {
    done = true;
  });
  await fs.promises.unlink(path);
  await until(() => done);
  await Promise.all([waiting, lost.release()]);
  expect(list(root)).toEqual([]);
});

test('a single try at a lock that this thread holds says so', async () => {
  const { path } = lockIn();
  const nested = exactfs.withLock(path, () => exactfs.withLock(path, () => {}, { timeout: 0 }));
  expect(await failureOf(nested)).toMatchObject({ ...TIMEOUT, message: expect.stringContaining('this same thread') });
});

test('a loop of async locks lets the event loop run', async () => {
  const { path } = lockIn();
  await exactfs.withLock(path, () => {});
  let hasRun = false;
  setImmediate(() => {
    hasRun = true;
  });
  await exactfs.withLock(path, () => {});
  expect(hasRun).toBe(true);
});

test.each(['acquireLock', 'withLock', 'updateFile', 'inspectLock'])('%s warns of an unknown option', async (name) => {
  const warnings = [];
  override(process, { emitWarning: (message) => warnings.push(message) });
  const callback = /^(with|update)/.test(name) ? [() => {}] : [];
  await (await Reflect.get(exactfs, name)(lockIn().path, ...callback, { staleAftr: 1 }))?.release();
  expect(warnings).toEqual([expect.stringMatching(new RegExp(`${name} .*'staleAftr'.*'staleAfter'`))]);
});

test('withLockSync refuses an async callback, and releases', () => {
  const { root, path } = lockIn();
  expect(() => exactfs.withLockSync(path, async () => {})).toThrow(/use the async form/);
  expect(list(root)).toEqual([]);
});

test.each([
  5,
  { protocol: 'flock' },
  { timeout: -1 },
  { timeout: '5' },
  { staleAfter: 100 },
  { signal: true },
  { shared: 1 },
  { shared: true, protocol: 'heartbeat' },
])('the options %j are refused', async (options) => {
  await expect(exactfs.acquireLock(lockIn().path, options)).rejects.toMatchObject({
    code: 'EXACTFS_INVALID_ARGUMENT',
  });
});
