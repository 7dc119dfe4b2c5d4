// The owner protocol under seeded interleavings, with a kill at every call: never two writers, and always progress.
import { beforeAll, describe, expect, test } from 'vitest';
import { override } from '../../support/seam.js';
import { DISKS } from './disk.js';
import { loadCopy, Machine } from './machine.js';

const copies = [];
let runs = 0;

beforeAll(async () => {
  while (copies.length < 5) copies.push(await loadCopy());
});

/** A program that knows only the lock's text, its pid and `NAME.break`, as Mercurial and release 0.1 do. */
async function takeByText(process, path) {
  const here = `host/${process.namespace.toString(16)}`;
  const isDead = () => {
    const [host, pid] = process.machine.disk.entries.get(path)?.text.split(':') ?? [];
    return host === here && !process.sees(Number(pid));
  };
  if (!(await process.call('symlink', `${here}:${process.pid}`, path))) return true;
  if (!isDead() || !(await takeByText(process, `${path}.break`))) return false;
  if (isDead()) await process.call('unlink', path);
  await process.call('unlink', `${path}.break`);
  return false;
}

/** In a container it is the lock of a killed one, without its text: only the witness shows that it is a lock. */
async function leaveDeadLock(machine, path, containers) {
  if (!containers) {
    machine.disk.entries.set(path, { kind: 'file', ino: 2, time: 0, text: 'host/effffffc:99' });
    return;
  }
  const copy = copies[4];
  copy.process = machine.spawn(true);
  await Promise.all([copy.library.acquireLock(path), machine.run()]);
  copy.process.kill();
  machine.disk.entries.get(path).text = '';
}

/** Each of `roles` (`w`riter, `r`eader, `m` for Mercurial's way) takes the lock twice. The first may be killed. */
async function simulate({ seed, disk, roles, containers, killAt, sabotage }) {
  const machine = new Machine(seed, DISKS[disk]);
  // Names have a random part, which breaks ties between tickets.
  const restore = override(Math, { random: machine.random });
  const path = `/lock${runs++}`;
  const inside = new Map();
  const outcome = { faults: [], mostReaders: 0 };
  async function work(process, role) {
    const others = [...inside].filter(([other]) => other.isAlive).map(([, theirs]) => theirs);
    if (others.some((theirs) => theirs !== 'r' || role !== 'r')) outcome.faults.push(`${role} joined ${others}`);
    outcome.mostReaders = Math.max(outcome.mostReaders, others.length + 1);
    inside.set(process, role);
    // Some stay for longer than it takes to judge and break a lock, or a wrong judgement would seldom show as an overlap.
    const longest = machine.random() < 0.25 ? 500 : role === 'r' ? 100 : 10;
    await process.sleep(longest * machine.random());
    await process.call('lstat', path);
    inside.delete(process);
  }
  async function live(process, role, { library }) {
    for (let round = 0; round < 2; round++) {
      if (role === 'm') {
        // It cannot break the lock of dead readers, and gives up in the end.
        let tries = 0;
        while (tries < 200 && !(await takeByText(process, path))) await process.sleep(tries++);
        if (tries === 200) break;
        await work(process, role);
        await process.call('unlink', path);
      } else {
        const lock = await library.acquireLock(path, { shared: role === 'r', timeout: 60_000 });
        await work(process, role);
        await lock.release();
        lock.signal.throwIfAborted();
      }
    }
    process.isDone = true;
    // Ending right after a release is what makes a slow judge's knowledge stale.
    process.kill();
  }
  const start = (role, copy) => {
    copy.process = machine.spawn(containers);
    sabotage?.(copy.process);
    live(copy.process, role, copy).catch((error) => outcome.faults.push(error.message));
    return copy.process;
  };
  // Every other run begins with a dead lock, so that the kill also comes in the middle of breaking one.
  if (seed % 2) await leaveDeadLock(machine, path, containers);
  const [victim, ...others] = [...roles].map((role, index) => start(role, copies[index]));
  victim.killAt = killAt;
  await machine.run();
  others.push(start('w', copies[3]));
  await machine.run();
  restore();
  if (!others.every(({ isDone }) => isDone) || machine.disk.entries.has(path)) outcome.faults.push('stuck');
  return { ...outcome, wasKilled: !victim.isDone, left: machine.disk.readdir('/') };
}

describe.each([
  ['ext4', false, ['wwm', 'rrw', 'rwm']],
  ['ext4', true, ['www', 'rrw']],
  ['exFAT', false, ['www', 'rrw']],
  ['sshfs', false, ['wrw']],
  ['NFS', false, ['wrw']],
])('on %s, containers: %s', (disk, containers, casts) => {
  test.each(casts)('%s, with the first killed at each of its calls', async (roles) => {
    // Past so many calls it is only waiting in a loop.
    for (let killAt = 1; killAt <= 130; killAt++) {
      const run = { seed: killAt + 131 * (process.env.SEED ?? 0), disk, roles, containers, killAt };
      expect((await simulate(run)).faults, JSON.stringify(run)).toEqual([]);
    }
  });

  test.each(casts)('%s, with no kill, leaves nothing', async (roles) => {
    let mostReaders = 0;
    for (let seed = 0; seed < 16; seed++) {
      const outcome = await simulate({ seed, disk, roles, containers });
      expect([outcome.faults, outcome.left], `seed ${seed}`).toEqual([[], []]);
      mostReaders = Math.max(mostReaders, outcome.mostReaders);
    }
    expect(mostReaders).toBe(roles.startsWith('rr') ? 2 : 1);
  });
});

test('the model does find two writers if the living are taken for dead (the control)', async () => {
  const faults = [];
  const sabotage = (process) => Object.assign(process, { sees: () => false });
  for (let seed = 0; seed < 10; seed++)
    faults.push(...(await simulate({ seed, disk: 'ext4', roles: 'www', sabotage })).faults);
  expect(faults).toContain('w joined w');
});
