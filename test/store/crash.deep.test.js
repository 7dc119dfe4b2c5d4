// Invariants 2 (Durable), 5 (All or nothing), 6 (Never rewound) and 9 (Never clobbered), against a crash at every call.
import { describe, expect, test } from 'vitest';
import { failures, scenarios } from './support/scenarios.js';
import { Simulation } from './support/simulation.js';
import { rehearse, sweep, sweepRecoveries, sweepSuccessors } from './support/sweep.js';

// On a loaded machine the longest sweeps take minutes.
describe.each(Object.entries(scenarios))('%s', { timeout: 600_000 }, (name, scenario) => {
  test.each([
    ['with direct calls', true],
    ['through the thread pool', false],
  ])('leaves the tree and its history as before or as after, wherever the power is cut, %s', async (_, isLocal) => {
    const simulation = new Simulation({ isLocal });
    const { before, after, outcomes, rules, direct } = await sweep(simulation, scenario, { sync: false, cuts: 3 });
    if (name === 'a commit of files') expect(direct.has('/repo/config')).toBe(isLocal);
    expect(outcomes).toEqual(new Set(rules.allowed));
    expect(before === after).toBe(name in failures);
  });

  test('is followed, if it is killed, by a commit that is durable and leaves no litter', async () => {
    const simulation = new Simulation();
    sweepSuccessors(simulation, await rehearse(simulation, scenario));
  });

  test('is recovered, wherever it is killed, in steps that can be cut off too', async () => {
    const simulation = new Simulation({ isLocal: true });
    const syncs = await sweepRecoveries(simulation, await rehearse(simulation, scenario));
    expect(syncs.size).toBeGreaterThan(1);
  });
});
