// A few short sweeps, so that a missing sync or a wrong recovery shows in the quick tests. crash.deep.test.js has them all.
import { expect, test } from 'vitest';
import { runsOn } from '../support/runs-on.js';
import { runSteps } from './support/changes.js';
import { Simulation, STATE } from './support/simulation.js';
import { sweep, sweepRecoveries } from './support/sweep.js';

function fill(simulation) {
  for (const name of ['config', 'log', 'old', 'sub/gone', 'far/other']) simulation.put(name, `${name} 0`);
  simulation.put('far/same', 'old 0');
  simulation.disk.chmod('/repo/sub', 0o700);
  simulation.store.transactionSync((tr) => tr.writeSync('config', 'config 1'));
  simulation.disk.syncAll();
}

const change =
  (steps) =>
  ({ store }, sync) =>
    runSteps(store, sync, function* (act) {
      for (const step of steps) yield act(...step);
    });

test.each([
  ['replaces a file and appends to another', {}, ['write', 'config', 'config 2'], ['append', 'log', '!']],
  ['makes a folder and changes a mode', {}, ['write', 'moved/new', 'new'], ['chmod', 'old', 0o600]],
  ['removes a file of a private folder', {}, ['remove', 'sub/gone']],
  ['removes a folder to another filesystem', { mounted: STATE }, ['remove', 'sub', { recursive: true }]],
  ['moves a file to another filesystem', { mounted: '/repo/far' }, ['rename', 'old', 'far/new']],
  ['moves a file over one on another filesystem', { mounted: '/repo/far' }, ['rename', 'old', 'far/other']],
  ['moves a file over its like on another filesystem', { mounted: '/repo/far' }, ['rename', 'old', 'far/same']],
])('a commit that %s, and its rollback, survive a power cut at any call', async (_, disk, ...steps) => {
  runsOn('posix');
  const simulation = new Simulation({ isLocal: true });
  const commit = { disk, prepare: fill, act: change(steps) };
  const rollback = {
    disk,
    prepare() {
      fill(simulation);
      commit.act(simulation, true);
      simulation.disk.syncAll();
    },
    act: ({ store }) => store.rollback(),
  };
  for (const scenario of [commit, rollback]) {
    const { before, after, outcomes } = await sweep(simulation, scenario, { sync: false, cuts: 2 });
    expect([outcomes, before === after]).toEqual([new Set([before, after]), false]);
  }
});

test('a recovery survives a power cut at any call', async () => {
  const simulation = new Simulation();
  const act = change([
    ['write', 'config', 'config 2'],
    ['remove', 'old'],
  ]);
  const swept = await sweep(simulation, { prepare: fill, act }, { cuts: 0 });
  expect((await sweepRecoveries(simulation, swept, { cuts: 0 })).size).toBeGreaterThan(1);
});
