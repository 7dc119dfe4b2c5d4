import fs from 'node:fs';
import { join } from 'node:path';
import { BlobCache, LeaseState } from 'exactfs';
import { describe, expect, test } from 'vitest';
import { clock } from '../../lib/io/system.ts';
import { inChild } from '../support/processes.js';
import { coarseClock, failCalls, manualClock, override, recordCalls } from '../support/seam.js';
import { leasesOn, memoryDisk, memoryPlace } from './support/memory-storage.js';
import {
  backdate,
  gate,
  HOUR,
  hold,
  leaseName,
  namesIn,
  nextTurn,
  setUp,
  simulatedTime,
  until,
} from './support/set-up.js';

describe('in a folder', () => {
  test('a lease is reaped after one hour by default, and not before', async () => {
    const { state, stateDir, abandonLease, leases } = setUp();
    const before = await state.key();
    abandonLease(0.9 * HOUR);
    expect(await state.key()).toBeUndefined();
    abandonLease(1.1 * HOUR);
    expect([undefined, before]).not.toContain(await state.key());
    expect([leases(), namesIn(stateDir)]).toEqual([[], ['key', 'pending']]);
  });

  test('a stale lease goes while a live one stays', async () => {
    const { state, abandonLease, leases } = setUp();
    abandonLease(0, 'live');
    abandonLease(2 * HOUR, 'dead');
    expect([await state.key(), leases()]).toEqual([undefined, [leaseName('live')]]);
  });

  test('an empty file that exactfs did not make counts as a lease, and when stale is named, never removed', async () => {
    const { state, stateDir, abandonLease, leases, faults } = setUp();
    const path = join(stateDir, 'pending', 'job-42');
    abandonLease(2 * HOUR);
    fs.writeFileSync(path, '');
    expect([await state.key(), faults]).toEqual([undefined, []]);
    backdate(path, 2 * HOUR);
    abandonLease(2 * HOUR);
    expect([await state.key(), leases(), faults]).toMatchObject([
      undefined,
      ['job-42'],
      [{ code: 'EXACTFS_CORRUPT', path }],
    ]);
    await state.clear();
    fs.renameSync(path, join(stateDir, 'job-42'));
    expect(await state.key()).toBeTypeOf('string');
  });

  test('a process that asks once can reap', async () => {
    const { stateDir, abandonLease } = setUp();
    abandonLease(2 * HOUR);
    expect(await inChild(({ exactfs }, folder) => new exactfs.LeaseState(folder).key(), [stateDir])).toMatch(
      /^\w{32}$/,
    );
  });

  test('a reader that cannot change the key leaves the lease, gives no key, and reports it', async () => {
    const { state, abandonLease, leases, faults } = setUp();
    abandonLease(2 * HOUR);
    failCalls('rename', 'EROFS');
    expect([await state.key(), leases().length]).toEqual([undefined, 1]);
    expect(faults).toMatchObject([{ code: 'EROFS' }]);
  });

  test.each([-48, 48])('a host whose clock is %d hours off judges ages rightly', async (hours) => {
    const { state, abandonLease, leases } = setUp();
    abandonLease(0, 'live');
    abandonLease(2 * HOUR, 'dead');
    const stat = coarseClock({ tick: 1, skew: hours * HOUR });
    override(clock, { wall: () => 0 });
    // The control: by this host's clock, any file made now is two days off.
    expect(Math.abs(Date.now() - stat(setUp().root).mtimeMs)).toBeGreaterThan(47 * HOUR);
    await state.key();
    expect(leases()).toEqual([leaseName('live')]);
  });

  test('a lease stamped in the future is reaped once it has been seen to stand still', async () => {
    const { state, abandonLease } = setUp({ staleAfter: 60_000 });
    const pass = manualClock();
    abandonLease(-24 * HOUR);
    expect(await state.key()).toBeUndefined();
    pass(50_000);
    abandonLease(-25 * HOUR);
    expect(await state.key()).toBeUndefined();
    pass(50_000);
    expect(await state.key()).toBeUndefined();
    pass(13_000);
    expect(await state.key()).toBeTypeOf('string');
  });

  test('a renewal moves the stamp of the lease to the present', async () => {
    const { state, stateDir, leases } = setUp({ staleAfter: 100 });
    manualClock();
    const end = await hold(state);
    const path = join(stateDir, 'pending', leases()[0]);
    backdate(path, HOUR);
    await until(() => Date.now() - fs.statSync(path).mtimeMs < HOUR / 2);
    expect(leases()).toHaveLength(1);
    await end();
    expect(leases()).toEqual([]);
  });

  test('asking again during a write costs one listing and no write', async () => {
    const { state, abandonLease } = setUp();
    abandonLease();
    manualClock();
    await state.key();
    const calls = recordCalls();
    expect(await state.key()).toBeUndefined();
    expect(calls).toEqual(['readdir', 'lstat']);
  });
});

/** A writer and a reader on two hosts. `pause(host, method, pattern)` holds up that host's next such call. */
function twoHosts(traits) {
  const disk = memoryDisk();
  const [faults, log, traps] = [[], [], []];
  const host = (who) => {
    async function around(method, name, effect) {
      const trap = traps.find((each) => each.who === who && each.method === method && each.pattern.test(name));
      if (trap) {
        traps.splice(traps.indexOf(trap), 1);
        await trap.resume;
      }
      log.push(`${who} ${method} ${name.replace(/\/.*/, '/')}`.trim());
      return effect();
    }
    const onError = (error) => void faults.push(error.code);
    return new LeaseState(memoryPlace(disk, { ...traits, around }), { staleAfter: 10_000, onError });
  };
  const pause = (who, method, pattern = /^/) => {
    traps.push({ who, method, pattern, resume: gate() });
    return traps.at(-1).resume.open;
  };
  return { disk, faults, log, pause, writer: host('writer'), reader: host('reader'), ...simulatedTime() };
}

describe('between hosts', () => {
  test('a writer that renews keeps its lease for many times staleAfter', async () => {
    const { disk, writer, reader, faults, pass, fire } = twoHosts();
    const end = await hold(writer);
    for (let count = 0; count < 40; count++) {
      pass(disk, 2500);
      await fire();
      expect([await reader.key(), leasesOn(disk).length]).toEqual([undefined, 1]);
    }
    await end();
    expect([faults, leasesOn(disk)]).toEqual([[], []]);
  });

  test('a reaper changes the key before it removes the lease', async () => {
    const { disk, writer, reader, log, pass } = twoHosts();
    await hold(writer);
    pass(disk, 10_001);
    await reader.key();
    expect(log.filter((line) => /reader (write|remove)/.test(line))).toEqual([
      'reader write key',
      'reader remove pending/',
    ]);
  });

  test('stamps in whole seconds never make a lease look older than it is', async () => {
    const { disk, writer, reader, pass } = twoHosts();
    disk.time += 800;
    disk.stamp = (time) => Math.floor(time / 1000) * 1000;
    await hold(writer);
    disk.stamp = (time) => time;
    pass(disk, 9990);
    expect(await reader.key()).toBeUndefined();
    pass(disk, 2000);
    expect(await reader.key()).toBeTypeOf('string');
  });

  test('a reader that stalls in the middle of judging does not reap a lease that was renewed', async () => {
    const { disk, writer, reader, pause, pass, fire } = twoHosts();
    await hold(writer);
    const resume = pause('reader', 'now');
    const key = reader.key();
    await nextTurn();
    for (let count = 0; count < 10; count++) {
      pass(disk, 2500);
      await fire();
    }
    resume();
    expect([await key, leasesOn(disk).length]).toEqual([undefined, 1]);
  });

  test.each([
    ['reaped', ({ disk, pass }) => pass(disk, 10_001)],
    ['cleared', ({ reader }) => reader.clear()],
  ])('a writer whose lease was %s takes a new one, and its end outdates what was cached', async (_name, lose) => {
    const hosts = twoHosts();
    const { disk, writer, reader, faults, fire } = hosts;
    const cache = new BlobCache(memoryPlace(memoryDisk()));
    const read = async (now) => String(await cache.fetch(reader, [], () => now));
    const end = await hold(writer);
    await lose(hosts);
    expect([await read('half'), await read('more')]).toEqual(['half', 'half']);
    await fire();
    expect([await read('more'), faults]).toEqual(['more', ['EXACTFS_LEASE_LOST']]);
    await end();
    expect([await read('whole'), leasesOn(disk)]).toEqual(['whole', []]);
  });

  test('a renewal that crosses a reaper leaves the writer with a lease', async () => {
    const { disk, writer, reader, pause, pass, fire } = twoHosts();
    const end = await hold(writer);
    pass(disk, 10_001);
    const resume = pause('reader', 'remove');
    const key = reader.key();
    await nextTurn();
    await fire();
    resume();
    expect([await key, leasesOn(disk).length]).toEqual([undefined, 1]);
    await end();
    expect(leasesOn(disk)).toEqual([]);
  });

  test('a renewal under way at the end does not bring the lease back', async () => {
    const { disk, writer, pause, fire } = twoHosts();
    const end = await hold(writer);
    const resume = pause('writer', 'write', /^pending/);
    await fire();
    const ended = end();
    await nextTurn();
    resume();
    await ended;
    await fire();
    expect(leasesOn(disk)).toEqual([]);
  });

  test('where writes can repeat, a reader changes the key only under a lease of its own', async () => {
    const { reader, log } = twoHosts({ repeatsWrites: true, conditional: false });
    expect(await reader.key()).toBeTypeOf('string');
    expect(log.filter((line) => /write|remove/.test(line))).toEqual([
      'reader write pending/',
      'reader write key',
      'reader remove pending/',
    ]);
  });
});
