// Crashes a piece of work at each of its calls, and checks what a recovery makes of the disk.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { osFailure } from '../../support/seam.js';
import { NAMES } from './changes.js';
import { Disk } from './disk.js';
import { seeded } from './random.js';

/** After the other calls the disk is as it was, so a crash there is one that has been tried. */
const CHANGES_DISK = /^(open|write|ftruncate|f(data)?sync|f?chmod|f?utimes|mkdir|rmdir|(sym|un)?link|rename)$/;

/**
 * Runs `act`, keeping the disk as it was after each call. The sync called `failing` is made, and said to have failed.
 * `direct` has the paths of the calls that did not go through the thread pool.
 */
export async function record(simulation, act, failing) {
  const [moments, syncs, direct] = [[], [], new Set()];
  simulation.around = (name, args, proceed, isDirect) => {
    if (isDirect) direct.add(args[0]);
    if (name.endsWith('sync')) {
      const { path } = simulation.disk.descriptors.get(args[0]);
      const target = path.replace(/[0-9a-f]{12,}([-.][0-9a-f]+)?/g, '*');
      syncs.push(`${target} #${syncs.filter((other) => other.startsWith(`${target} `)).length + 1}`);
      if (syncs.at(-1) === failing) {
        moments.length = 0;
        proceed();
        throw osFailure('EIO', name);
      }
    }
    const { now } = simulation.disk;
    const result = proceed();
    if (CHANGES_DISK.test(name) && (name !== 'open' || simulation.disk.now > now))
      moments.push(simulation.disk.afterKill());
    return result;
  };
  await act();
  simulation.around = undefined;
  return { moments, syncs, direct, end: simulation.disk.afterKill() };
}

/** A kill, a cut that loses all that is unsynced, and `count` that lose about half, very little or nearly all. */
export function* crashes(disk, random, count, options) {
  yield disk.afterKill();
  yield disk.afterPowerCut(() => 0, options);
  for (let index = 0; index < count; index++) {
    const pick = (limit) => (index % 3 === 0 || random(5) === 0 ? random(limit) : Math.min(limit - 1, (index % 3) - 1));
    yield disk.afterPowerCut(pick, options);
  }
}

/** About `count` moments, evenly spread. `EXACTFS_SWEEP=all` takes every one, which needs several minutes. */
function sample(moments, count) {
  const step = process.env.EXACTFS_SWEEP === 'all' ? 1 : Math.ceil(moments.length / count);
  return moments.filter((_, index) => (index + 1) % step === 0);
}

const bufferIds = new WeakMap();
let buffersSeen = 0;

/** Gives a test of whether a disk differs from all that it was shown before. Most cuts repeat another. */
function novelty() {
  const seen = new Set();
  const idOf = (data) => bufferIds.get(data) ?? bufferIds.set(data, ++buffersSeen).get(data);
  return (disk) => {
    const key = disk
      .walk()
      .map(([path, { ino, mode, data }]) => `${path} ${ino} ${mode} ${idOf(data)}`)
      .join();
    return !seen.has(key) && seen.add(key);
  };
}

/** Locks, which `use` removes, and the generation file, which only hints at how much of the journal was synced. */
const INCIDENTAL = /\.exactfs\/(lock|generation|.*exactfs-tmp|.*\.copy)$/;

/** Like `novelty`, but for disks of separate runs: it goes by content, and leaves out what is random or incidental. */
function noveltyOfContent() {
  const seen = new Set();
  const hashes = new WeakMap();
  const hashOf = (data) => hashes.get(data) ?? hashes.set(data, createHash('md5').update(data).digest('hex')).get(data);
  return (disk) => {
    const lines = disk
      .walk()
      .filter(([path]) => !INCIDENTAL.test(path))
      .map(([path, { mode, links, data }]) => `${path.replace(/\.\w+\.tmp/, '.tmp')} ${mode} ${links} ${hashOf(data)}`);
    const key = lines.sort().join();
    return !seen.has(key) && seen.add(key);
  };
}

const knownOutcomes = new Map();

/** The tree, the commits that are listed, and the trees that undoing them leads to. It may use up the disk. */
export function outcomeOf(simulation) {
  const history = simulation.store.historySync();
  // Most recoveries end with the same files, backups and commits as an earlier one.
  const files = simulation.disk
    .walk()
    .filter(([path]) => !/\.exactfs\/(journal|generation|content|.*\.(tmp|copy))/.test(path));
  const key = [
    history.map(({ id }) => id),
    ...files.map(([path, { mode, data }]) => `${path} ${mode} ${data}`).sort(),
  ].join();
  if (!knownOutcomes.has(key)) {
    const states = simulation.rollBackAll({ force: simulation.hasForeignEdits });
    knownOutcomes.set(key, [`history: ${history.map(({ name }) => name)}`, ...states].join('\n--- rolled back\n'));
  }
  return knownOutcomes.get(key);
}

function readOrNothing(view, name) {
  try {
    return view.readSync(name)?.toString();
  } catch (error) {
    if (error.code !== 'EISDIR') throw error;
  }
}

/** Recovers `disk`, which must then have one of the `allowed` outcomes, and hold what a snapshot showed beforehand. */
export function checkRecovery(simulation, disk, { allowed, precious = [] }) {
  const { store } = simulation.use(disk);
  const seen = store.snapshotSync((view) => NAMES.map((name) => readOrNothing(view, name)), { timeout: 3000 });
  store.recoverSync();
  assert.deepEqual(seen, simulation.textsOf(...NAMES));
  assert.equal(store.recoverSync(), false);
  for (const text of precious) assert.ok(simulation.holds(text), `lost: ${text}`);
  const outcome = outcomeOf(simulation);
  if (!allowed.includes(outcome))
    assert.equal(outcome, allowed.find((one) => one.slice(0, 30) === outcome.slice(0, 30)) ?? allowed[0]);
  return outcome;
}

const mtimes = (simulation) =>
  new Map([...simulation.entries()].flatMap(([name, { kind, mtimeNs }]) => (kind === 'file' ? [[name, mtimeNs]] : [])));

/** Once the work has returned, neither the tree nor its times nor its history may depend on what is unsynced. */
function checkAcknowledged(simulation, end, { precious = [] }, random, cuts, splitRenames = true) {
  const times = mtimes(simulation.use(end.afterKill()));
  const state = simulation.state();
  const ignored = simulation.textsOf('.exactfs/.gitignore');
  const outcome = outcomeOf(simulation);
  const isNew = novelty();
  for (const disk of [...crashes(end, random, 2 * cuts), ...crashes(end, random, cuts, { splitRenames })]) {
    assert.equal(simulation.use(disk).state(), state);
    for (const [name, time] of mtimes(simulation)) assert.ok(time >= times.get(name), `the mtime of ${name} went back`);
    assert.deepEqual(simulation.textsOf('.exactfs/.gitignore'), ignored);
    if (!isNew(disk)) continue;
    for (const text of precious) assert.ok(simulation.holds(text), `lost: ${text}`);
    simulation.store.recoverSync();
    assert.equal(outcomeOf(simulation), outcome);
  }
}

/**
 * Runs a scenario once, and gives its disk at each moment and its outcome `before` and `after`.
 *
 * A scenario has `prepare(simulation)` and `act(simulation, sync)`. It may have `disk` and `options` for its disk and
 * store, `precious` texts that must be somewhere on the disk whatever happens, and `counts(disk)` to leave out moments.
 * If a crash may end in a third way, `otherwise` is the act that leads there.
 */
export async function rehearse(simulation, scenario, { sync = true } = {}) {
  const { prepare, act, precious } = scenario;
  simulation.options = { history: 3, ...scenario.options };
  simulation.hasForeignEdits = scenario.hasForeignEdits ?? precious !== undefined;
  prepare(simulation.use(new Disk(scenario.disk)));
  const start = simulation.disk.afterKill();
  const { moments, syncs, direct, end } = await record(simulation, () => act(simulation, sync));
  const [before, after] = [start, end].map((disk) => {
    simulation.use(disk.afterKill()).store.recoverSync();
    return outcomeOf(simulation);
  });
  const allowed = [before, after];
  if (scenario.otherwise) {
    scenario.otherwise(simulation.use(start.afterKill()), true);
    allowed.push(outcomeOf(simulation));
  }
  return {
    start,
    end,
    before,
    after,
    syncs,
    direct,
    moments: moments.filter(scenario.counts ?? Boolean),
    rules: { allowed, precious },
  };
}

/** Crashes a scenario at each call. Gives what `rehearse` does, and the `outcomes` that the recoveries led to. */
export async function sweep(simulation, scenario, { cuts = 9, ...options } = {}) {
  const rehearsal = await rehearse(simulation, scenario, options);
  const { end, moments, rules } = rehearsal;
  const [random, isNew, outcomes] = [seeded(1), novelty(), new Set()];
  checkAcknowledged(simulation, end, rules, random, cuts);
  for (const moment of moments) {
    for (const disk of crashes(moment, random, cuts))
      if (isNew(disk)) outcomes.add(checkRecovery(simulation, disk, rules));
  }
  return { ...rehearsal, outcomes };
}

/**
 * Kills the work at each call, and crashes each recovery at each of its own. Recoveries are sync and async in turn,
 * unless `sync` says which. Gives their syncs.
 */
export async function sweepRecoveries(simulation, { moments, rules }, { sync, cuts = 1 } = {}) {
  const [random, isNewStart, isNew, syncs] = [seeded(2), noveltyOfContent(), noveltyOfContent(), new Set()];
  // Of the kills that leave the same files, the first leaves the most unsynced.
  for (const [at, killed] of moments.filter(isNewStart).entries()) {
    const { store } = simulation.use(killed.afterKill());
    const recovery = await record(simulation, () => ((sync ?? at % 2) ? store.recoverSync() : store.recover()));
    if (recovery.syncs.length === 0) continue;
    for (const name of recovery.syncs) syncs.add(name);
    checkAcknowledged(simulation, recovery.end, rules, random, cuts, false);
    for (const moment of recovery.moments) {
      for (const disk of crashes(moment, random, cuts)) if (isNew(disk)) checkRecovery(simulation, disk, rules);
    }
  }
  return syncs;
}

/** Whether a sweep found a fault. */
export function isCaught(sweeping) {
  const isFinding = (error) => error instanceof assert.AssertionError || /^EXACTFS_(CORRUPT|CHANGED)$/.test(error.code);
  return sweeping.then(
    () => false,
    (error) => isFinding(error) || Promise.reject(error),
  );
}

/** Kills the work here and there, and has another process commit. That commit must not rest on anything unsynced. */
export function sweepSuccessors(simulation, { moments, rules }) {
  const random = seeded(3);
  for (const killed of sample(moments, 30)) {
    simulation.use(killed.afterKill()).store.transactionSync((tr) => tr.writeSync('fresh', 'x'), { name: 'next' });
    const litter = simulation
      .stateFolder()
      .filter((name) => !/^(journal|generation|\.gitignore|saved|content|.*\.(old|copy))$/.test(name));
    assert.deepEqual(litter, []);
    checkAcknowledged(simulation, simulation.disk, rules, random, 0, false);
  }
}
