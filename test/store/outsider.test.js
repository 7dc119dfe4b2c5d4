// Invariant 9 (Never clobbered), against random sequences of store calls, kills, and another program's edits.
// EXACTFS_MODEL_RUNS and EXACTFS_SEED draw more sequences, or others.
import fc from 'fast-check';
import { beforeAll, expect, test, vi } from 'vitest';
import { override } from '../support/seam.js';
import { Disk } from './support/disk.js';
import { model, UNDEFINED } from './support/model.js';
import { EDIT_KINDS, marksOn, Outsider } from './support/outsider.js';
import { Simulation, STATE } from './support/simulation.js';
import { refusal, refuse, transact } from './support/tree.js';

// An abort that meets an edit says so in a warning.
beforeAll(() => void vi.spyOn(process, 'emitWarning').mockImplementation(() => {}));

const FILES = ['a', 'b', 'd/a', 'd/e/a'];
const FOLDERS = ['d', 'd/e', 'n'];
const NAMES = [...FILES, ...FOLDERS, 'd/new', 'n/a', 'n/e/a'];
const CHANGES_DISK = /^(write|rename|link|symlink|unlink|mkdir|rmdir|f?chmod|ftruncate)$/;

const just = fc.constant;
const name = fc.constantFrom(...NAMES);
const sometimes = (arbitrary) => fc.oneof(just(undefined), arbitrary);
/** A number stands for one of the names that the latest transaction touches, where an edit is most in danger. */
const edit = fc.tuple(fc.constantFrom(...EDIT_KINDS), fc.oneof(name, { weight: 3, arbitrary: fc.nat(9) }));
const namesIn = (operations) => operations.flatMap(([, ...args]) => args.filter((arg) => NAMES.includes(arg)));
const isUnderOneOf = (names, name) => names.some((each) => `${name}/`.startsWith(`${each}/`));

function aimed([kind, name], touched) {
  const names = NAMES.filter((each) => isUnderOneOf(touched, each));
  return [kind, typeof name === 'string' ? name : (names[name % names.length] ?? 'a')];
}

const operation = fc.oneof(
  fc.tuple(fc.constantFrom('write', 'append'), name, just('ours!')),
  fc.tuple(just('remove'), name, just({ recursive: true })),
  fc.tuple(just('rename'), name, name),
  fc.oneof(
    fc.tuple(just('truncate'), name, fc.constantFrom(0, 5)),
    fc.tuple(just('mkdir'), name),
    fc.tuple(just('symlink'), fc.constantFrom('a', 'd', 'e'), name),
    fc.tuple(just('chmod'), name, just(0o700)),
  ),
);

/** Ignores what the system, the store or the model refuses. Gives whether `work` succeeded. */
function succeeds(work) {
  const refused = (error) => {
    if (error !== refusal && error !== UNDEFINED && !/^E[A-Z_]+$/.test(error.code)) throw error;
    return false;
  };
  try {
    const result = work();
    return result instanceof Promise ? result.then(() => true, refused) : true;
  } catch (error) {
    return refused(error);
  }
}

const andThen = (result, next) => (result instanceof Promise ? result.then(next) : next(result));

/** Gives `tr` its operations, and notes in `commit.asked` the marks that they ask it to destroy. */
function transaction({ simulation, commit, reach }, { operations, readsFirst, backup, ending, sync }) {
  const on = (tr, method, ...args) => tr[sync ? `${method}Sync` : method](...args);
  const looks = readsFirst ? ['.', ...NAMES].flatMap((each) => ['list', 'read'].map((look) => [look, each])) : [];
  let [before, expected] = [];
  const steps = [
    (tr) => {
      before = marksOn(simulation.disk);
      return backup && andThen(on(tr, 'backup', backup), () => simulation.put(backup, 'ours!'));
    },
    ...looks.map((look) => (tr) => succeeds(() => on(tr, ...look))),
    () => {
      expected = simulation.disk.afterKill();
      before = [...before, ...marksOn(expected)];
    },
    ...operations.map(([method, ...args]) => (tr) => {
      const asking = succeeds(() => on(tr, method, ...args));
      return andThen(asking, (isTaken) => isTaken && succeeds(() => model[method](expected, ...args)));
    }),
    () => {
      const left = marksOn(expected);
      for (const mark of before) if (!left.has(mark)) commit.asked.add(mark);
      // With nothing read, it asks for whatever comes to be at its names. Through a symlink, that may be any name.
      const hasLinks = [expected, simulation.disk].some((disk) =>
        disk.walk().some(([, { kind }]) => kind === 'symlink'),
      );
      commit.asksFor = (name) => !readsFirst && (hasLinks || isUnderOneOf(namesIn(operations), name));
      reach();
    },
    ...(ending === 'abort' ? [refuse] : []),
  ];
  return transact(simulation.store, sync, steps, { name: commit.name, dryRun: ending === 'dry run' });
}

const storeCall =
  (method) =>
  ({ simulation: { store } }, { sync, force }) =>
    store[sync ? `${method}Sync` : method]({ force });

/**
 * The store's calls: how often each is drawn, with what, and how it is made. One that is asked to destroy marks adds them
 * to `commit.asked`, and commits as `commit.name`. They may be gone for as long as that is in the history.
 */
const CALLS = {
  transaction: {
    weight: 5,
    run: transaction,
    fields: {
      operations: fc.array(operation, { minLength: 1, maxLength: 4 }),
      readsFirst: fc.boolean(),
      backup: fc.oneof({ weight: 4, arbitrary: just(undefined) }, fc.constantFrom('a', 'd/a', 'd/new')),
      ending: fc.constantFrom('commit', 'commit', 'commit', 'commit', 'abort', 'dry run'),
    },
  },
  rollback: { weight: 4, run: storeCall('rollback'), fields: { force: fc.boolean() } },
  recover: { weight: 1, run: storeCall('recover'), fields: { force: fc.boolean() } },
};

const action = fc.oneof(
  { weight: 5, arbitrary: fc.record({ edit }) },
  ...Object.entries(CALLS).map(([call, { weight, fields }]) => ({
    weight,
    arbitrary: fc.record({
      call: just(call),
      ...fields,
      sync: fc.boolean(),
      edit,
      editAt: sometimes(fc.integer({ min: 1, max: 8 })),
      killAt: sometimes(fc.integer({ min: 1, max: 25 })),
    }),
  })),
);

/** Makes one call. The outsider edits at the `editAt`th point where that waits, and a kill keeps the disk of its moment. */
async function makeCall(simulation, outsider, commit, drawn, seen) {
  const { call, sync, edit, editAt, killAt, backup } = drawn;
  let [waits, changes, killed] = [0, 0, undefined];
  const reach = () => {
    if (killed || ++waits !== editAt) return;
    const mark = outsider.edit(simulation.disk, edit);
    if (mark) seen.add(`an edit during a ${call}`);
    if (commit.asksFor?.(edit[1])) commit.asked.add(mark);
    // In a file given to `backup`, it cannot be told from what the transaction's own code writes.
    if (backup && outsider.marksAt(simulation.disk, backup).includes(mark)) outsider.marks.delete(mark);
  };
  simulation.around = (name, _args, proceed) => {
    // While one step of an async call syncs, another may be between its last look and its rename, which nothing guards.
    if (sync && name.endsWith('sync')) reach();
    if (CHANGES_DISK.test(name) && ++changes === killAt) killed = simulation.disk.afterKill();
    return proceed();
  };
  const isDone = await succeeds(() => CALLS[call].run({ simulation, commit, reach }, drawn));
  simulation.around = undefined;
  if (killed) simulation.use(killed);
  seen.add(`a ${call} that ${killed ? 'was killed' : isDone ? 'succeeded' : 'failed'}`);
}

/** Gives what happened in the sequences. Throws if one loses a mark. */
async function check(disk, parameters) {
  const simulation = new Simulation({ isLocal: true });
  simulation.options = { history: 100 };
  const seen = new Set();
  const property = fc.asyncProperty(fc.array(action, { minLength: 1, maxLength: 12, size: 'max' }), async (actions) => {
    const [outsider, commits] = [new Outsider(), []];
    let touched = [];
    simulation.use(new Disk(disk));
    for (const file of FILES) outsider.edit(simulation.disk, ['in place', file]);
    for (const [at, drawn] of actions.entries()) {
      commits.push({ name: `commit ${at}`, asked: new Set() });
      if (drawn.operations) touched = [drawn.backup, ...namesIn(drawn.operations)];
      const edit = drawn.edit && aimed(drawn.edit, touched);
      if (drawn.call) await makeCall(simulation, outsider, commits.at(-1), { ...drawn, edit }, seen);
      else outsider.edit(simulation.disk, edit);
    }
    // What a commit was asked to destroy must come back when that is undone.
    const { store } = simulation;
    store.recoverSync({ force: true });
    do {
      const standing = store.historySync().flatMap(({ name }) => [...commits.find((each) => each.name === name).asked]);
      const found = marksOn(simulation.disk);
      expect([...outsider.marks].filter((mark) => !found.has(mark) && !standing.includes(mark))).toEqual([]);
    } while (store.rollbackSync({ force: true }));
    if (marksOn(simulation.disk).size > marksOn(simulation.disk, { savedToo: false }).size) seen.add('a saved mark');
  });
  await fc.assert(property, { includeErrorInReport: true, unbiased: true, ...parameters });
  return [...seen];
}

const numRuns = Number(process.env.EXACTFS_MODEL_RUNS ?? 100);
const seed = Number(process.env.EXACTFS_SEED ?? 1);

test.each([
  ['like ext4', {}],
  ['with no hard links', { hasLinks: false }],
  ['with the state on another filesystem', { mounted: STATE }],
])('on a disk %s, no byte of an outsider is lost unless a commit asked for that', async (_, disk) => {
  const outcomes = ['succeeded', 'failed', 'was killed'];
  expect(await check(disk, { seed, numRuns })).toEqual(
    expect.arrayContaining([
      ...['transaction', 'rollback'].flatMap((call) => [
        `an edit during a ${call}`,
        ...outcomes.map((outcome) => `a ${call} that ${outcome}`),
      ]),
      'a saved mark',
    ]),
  );
});

test('a store that threw away what it is to save would be found out', async () => {
  const { rename } = Disk.prototype;
  override(Disk.prototype, {
    rename(from, to) {
      rename.call(this, from, to);
      if (to.startsWith(`${STATE}/saved`) && this.lstat(to).isFile()) this.unlink(to);
    },
  });
  await expect(check({}, { seed: 1, numRuns: 100, endOnFailure: true })).rejects.toThrow(/expected \[ '<\d+>'/);
});
