// The sweeps can fail: with any one of the store's syncs taken out, one of them does.
import assert from 'node:assert/strict';
import { FileStore } from 'exactfs';
import { describe, expect, test } from 'vitest';
import { override } from '../support/seam.js';
import { fillFiles } from './support/changes.js';
import { Disk } from './support/disk.js';
import { scenarios } from './support/scenarios.js';
import { Simulation } from './support/simulation.js';
import { isCaught, rehearse, sweep, sweepRecoveries, sweepSuccessors } from './support/sweep.js';
import { watchSyncs } from './support/sync-sites.js';
import { refusal } from './support/tree.js';

/** The scenarios' root has a parent that is there already. */
function keepsFoldersAboveRoot(simulation) {
  simulation.use(new Disk());
  new FileStore('/new/folders/root').transactionSync((tr) => tr.writeSync('a', ''));
  assert.ok(simulation.disk.afterPowerCut(() => 0).lstat('/new/folders/root/a'));
}

/** Someone edits a file by hand, and the power is cut. Gives the disk. */
function cutAfterEdit(simulation) {
  simulation.put('config', 'an edit by hand', { isSynced: true });
  return simulation.disk.afterPowerCut(() => 0);
}

function recoveryKeepsEdit(simulation, disk) {
  simulation.use(disk).store.recoverSync();
  assert.deepEqual(simulation.textsOf('config'), ['an edit by hand']);
}

function keepsEditAfterProgram(simulation) {
  fillFiles(simulation.use(new Disk()));
  const disk = simulation.store.transactionSync((tr) => {
    tr.externalSync('.', () => simulation.put('log', 'changed by the program'));
    return cutAfterEdit(simulation);
  });
  recoveryKeepsEdit(simulation, disk);
}

function keepsEditAfterIdleFailure(simulation) {
  fillFiles(simulation.use(new Disk()));
  const fail = () => {
    throw refusal;
  };
  expect(() => simulation.store.transactionSync((tr) => tr.externalSync('.', fail))).toThrow(refusal);
  recoveryKeepsEdit(simulation, cutAfterEdit(simulation));
}

/** What no sweep of a scenario can show. */
const checks = {
  'the folders above a new root': keepsFoldersAboveRoot,
  'an edit that was made after a program had ended': keepsEditAfterProgram,
  'an edit that was made after a program had failed with nothing changed': keepsEditAfterIdleFailure,
};

test.each(Object.entries(checks))('a power cut leaves %s', (_, check) => check(new Simulation()));

// On a loaded machine this takes minutes, and each needless line adds a full sweep of every scenario that has it.
test('every line that syncs in a commit, an abort or a rollback is needed', { timeout: 900_000 }, async () => {
  const simulation = new Simulation();
  let [takenOut, seen] = [undefined, new Set()];
  watchSyncs((site) => seen.add(site) && site === takenOut);
  const runs = [];
  for (const scenario of Object.values(scenarios)) {
    let sites;
    const act = async (...args) => {
      seen = new Set();
      await scenario.act(...args);
      sites = [...seen];
    };
    const { moments } = await rehearse(simulation, { ...scenario, act });
    runs.push({ scenario, sites, cost: moments.length });
  }
  runs.sort((a, b) => a.cost - b.cost);
  const needless = new Set(runs.flatMap(({ sites }) => sites));
  expect(needless.size).toBeGreaterThan(35);
  for (const check of Object.values(checks)) {
    takenOut = undefined;
    check(simulation);
    for (takenOut of needless) if (await isCaught((async () => check(simulation))())) needless.delete(takenOut);
  }
  // Most show as soon as the work has returned, so the quick look comes first.
  for (const cuts of [undefined, 12]) {
    for (const { scenario, sites } of runs) {
      for (takenOut of sites.filter((site) => needless.has(site))) {
        const sweeping = cuts
          ? sweep(simulation, scenario, { cuts })
          : sweep(simulation, { ...scenario, counts: () => false });
        if (await isCaught(sweeping)) needless.delete(takenOut);
      }
    }
  }
  expect([...needless].join('\n')).toBe('');
});

/** For the running test, the syncs of the paths that match `pattern` do nothing. */
function takeOut(pattern) {
  for (const name of ['fsync', 'fdatasync']) {
    const real = Disk.prototype[name];
    override(Disk.prototype, {
      [name](fd) {
        if (!pattern.test(this.descriptors.get(fd).path)) real.call(this, fd);
      },
    });
  }
}

describe.each([
  ['the journal', /journal$/],
  ['temp files and backups', /\.(tmp|old)$/],
  ["the tree's folders", /^\/repo(\/(sub|moved|made|made\/deep|theirs))?$/],
])('without the syncs of %s', (_, pattern) => {
  const scenario = scenarios['a commit of files'];

  test.each([true, false])('the sweep of an async commit fails (direct calls: %s)', async (isLocal) => {
    const simulation = new Simulation({ isLocal });
    const act = (...args) => {
      takeOut(pattern);
      return scenario.act(...args);
    };
    expect(await isCaught(sweep(simulation, { ...scenario, act }, { sync: false, cuts: 3 }))).toBe(true);
  });

  test.each([
    ['recoveries', sweepRecoveries],
    ['the commits that follow a kill', sweepSuccessors],
  ])('the sweep of %s fails', async (_, sweepAfter) => {
    const simulation = new Simulation({ isLocal: true });
    const rehearsal = await rehearse(simulation, scenario);
    takeOut(pattern);
    expect(await isCaught((async () => sweepAfter(simulation, rehearsal))())).toBe(true);
  });
});
