// Invariants 5 (All or nothing) and 10 (Never stuck), against an error at every call.
import assert from 'node:assert/strict';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { osFailure } from '../support/seam.js';
import { seeded } from './support/random.js';
import { commits, rollbacks } from './support/scenarios.js';
import { Simulation } from './support/simulation.js';
import { checkRecovery, crashes, record, rehearse } from './support/sweep.js';

// A lock that cannot be released after an abort is warned of, hundreds of times here.
beforeAll(() => void vi.spyOn(process, 'emitWarning').mockImplementation(() => {}));

const NEEDS_ROOM = /^(write|mkdir|link|symlink|f(data)?sync)$/;

const ONLY_LOOKS = /stat|^(read|realpath|open|close)/;

const faults = {
  'one EIO': (count, at) => count === at && 'EIO',
  // A fault that would begin at a mere look leaves the disk as one that begins at the next change does.
  'EIO from then on': (count, at, name, hasBegun) => count >= at && (hasBegun || !ONLY_LOOKS.test(name)) && 'EIO',
  'a disk that stays full': (count, at, name) => count >= at && NEEDS_ROOM.test(name) && 'ENOSPC',
};

const errorOf = (act) =>
  (async () => act())().then(
    () => undefined,
    (error) => error,
  );

/** Runs `act` once for each of its calls, with `fault` starting there. Yields what it threw, on the disk that it left. */
async function* everyFailure(simulation, start, fault, act) {
  for (let at = 1, count = 0, last; at <= count + 1; at++) {
    simulation.use(start.afterKill());
    let first;
    count = 0;
    simulation.around = (name, args, proceed) => {
      const code = fault(++count, at, name, first !== undefined);
      if (!code) return proceed();
      first ??= count;
      if (name === 'close') simulation.disk.close(...args);
      throw osFailure(code, name);
    };
    // Every other run is async.
    const error = await errorOf(() => act(at % 2 === 0));
    simulation.around = undefined;
    expect(simulation.disk.descriptors.size, `descriptors left open by call ${at}`).toBe(0);
    if (first !== last) yield { error, at };
    // A fault that spares some calls would begin at the same one again.
    [last, at] = [first, first ?? at];
  }
}

const pick = (all, ...words) => Object.entries(all).filter(([name]) => words.some((word) => name.endsWith(word)));

describe.each(Object.entries(faults))('with %s at every call', (kind, fault) => {
  const swept = [
    ...pick(commits, 'of files', 'of a tree', 'journal'),
    ...pick(rollbacks, 'of files', 'of a tree', 'forced rollback'),
  ];

  test.each(swept)('%s tells the truth about what it left', async (name, scenario) => {
    const simulation = new Simulation({ isLocal: true });
    const { start, before, after, rules } = await rehearse(simulation, scenario);
    const treeBefore = simulation.use(start.afterKill()).state();
    const codes = new Set();
    for await (const { error, at } of everyFailure(simulation, start, fault, (sync) =>
      scenario.act(simulation, sync),
    )) {
      codes.add(error?.code);
      const { disk } = simulation;
      const note = `call ${at}: ${error?.stack}`;
      if (!error || error.code === 'EXACTFS_AFTER_COMMIT') {
        assert.equal(
          checkRecovery(
            simulation,
            disk.afterPowerCut(() => 0),
            rules,
          ),
          after,
          note,
        );
      } else if (error.code === 'EXACTFS_ABORT_FAILED') {
        for (const { code } of error.errors) assert.match(code, /^(EIO|ENOSPC)$/, note);
        checkRecovery(simulation, disk, rules);
      } else {
        assert.match(error.code, /^(EIO|ENOSPC)$/, note);
        // A rollback that can go neither on nor back is finished by the next recovery.
        if (kind !== 'one EIO' && name in rollbacks && checkRecovery(simulation, disk.afterKill(), rules) === after)
          continue;
        assert.equal(simulation.use(disk).state(), treeBefore, note);
        assert.equal(checkRecovery(simulation, disk, rules), before, note);
      }
    }
    if (name in commits) expect(codes.has('EXACTFS_ABORT_FAILED')).toBe(kind !== 'one EIO');
    expect(codes.size).toBeGreaterThan(1);
  });

  test.each(pick(commits, 'of files', 'of a tree'))('the recovery of %s can be run again', async (_, scenario) => {
    const simulation = new Simulation();
    const { moments, before, rules } = await rehearse(simulation, scenario);
    const killed = moments.findLast((disk) => checkRecovery(simulation, disk.afterKill(), rules) === before);
    const recover = (sync) => (sync ? simulation.store.recoverSync() : simulation.store.recover());
    let failures = 0;
    for await (const { error, at } of everyFailure(simulation, killed, fault, recover)) {
      if (error) failures++;
      assert.equal(checkRecovery(simulation, simulation.disk, rules), before, `call ${at}`);
    }
    expect(failures).toBeGreaterThan(5);
  });
});

test.each([...pick(commits, 'of files', 'on each other', 'journal'), ...pick(rollbacks, 'on each other')])(
  '%s that meets a failed sync can lose power at any later call',
  async (_, scenario) => {
    const simulation = new Simulation();
    const { start, syncs, rules } = await rehearse(simulation, scenario);
    const random = seeded(4);
    for (const failing of syncs.filter((name) => /exactfs(\/journal)? /.test(name))) {
      simulation.use(start.afterKill());
      const { moments } = await record(simulation, () => errorOf(() => scenario.act(simulation, true)), failing);
      for (const moment of moments)
        for (const disk of crashes(moment, random, 1)) checkRecovery(simulation, disk, rules);
    }
    expect(syncs.length).toBeGreaterThan(2);
  },
);
