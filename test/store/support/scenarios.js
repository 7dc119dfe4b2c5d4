// The pieces of work that the sweeps crash and fail. sweep.js says what a scenario is.
import assert from 'node:assert/strict';
import { FileStore } from 'exactfs';
import { osFailure } from '../../support/seam.js';
import { fileChanges, fillFiles, fillTree, programChanges, runSteps, tangledChanges, treeChanges } from './changes.js';
import { Disk } from './disk.js';
import { ROOT, STATE } from './simulation.js';
import { refusal } from './tree.js';

const commit = (changes) => (simulation, sync) =>
  runSteps(simulation.store, sync, (act) => changes(act, simulation), { name: 'the change' });

const rollBack =
  (options) =>
  ({ store }, sync) =>
    sync ? store.rollbackSync(options) : store.rollback(options);

function committed(fill, ...all) {
  return (simulation) => {
    fill(simulation);
    for (const changes of all) commit(changes)(simulation, true);
    simulation.disk.syncAll();
  };
}

const edit = (text) =>
  function* (act) {
    yield act('write', 'config', text);
    yield act('append', 'log', text);
  };

/** Commits until the next commit is one that puts a new journal in the old one's place. */
function fillJournal(simulation) {
  fillFiles(simulation);
  for (let count = 0; count < 100; count++) {
    const before = simulation.disk.afterKill();
    commit(edit(`edit ${count}`))(simulation, true);
    const isCompacted = before.lstat(`${STATE}/journal`).ino !== simulation.disk.lstat(`${STATE}/journal`).ino;
    if (isCompacted && count > 2) return simulation.use(before).disk.syncAll();
  }
  assert.fail('the journal is never compacted');
}

/** Leaves unsynced whatever the store does. */
function compact(simulation) {
  fillJournal(simulation);
  commit(edit('edit n'))(simulation, true);
  simulation.use(simulation.disk);
}

/** A record whose first sector a power cut has lost. */
function tearJournal(simulation) {
  fillFiles(simulation);
  const { disk } = simulation;
  const [, { data }] = disk.walk().find(([path]) => path === `${STATE}/journal`);
  const fd = disk.open(`${STATE}/journal`, 'r+');
  disk.write(fd, Buffer.from(`${'x'.repeat(40)}\n`), 512 * Math.ceil((data.indexOf(0) + 1) / 512));
  disk.close(fd);
  simulation.use(disk).disk.syncAll();
}

const LIKE_EXFAT = { foldsCase: true, hasLinks: false };

export const commits = {
  'the first commit of a store': {
    prepare() {},
    act: commit(function* (act) {
      yield act('write', 'config', 'one');
      yield act('write', 'sub/cut', 'two');
    }),
  },
  'a commit of files': { prepare: fillFiles, act: commit(fileChanges) },
  'a commit of a tree': { prepare: fillTree, act: commit(treeChanges) },
  'a commit of a tree, with folded case and no hard links': {
    disk: LIKE_EXFAT,
    prepare: fillTree,
    act: commit(treeChanges),
  },
  'a commit of a tree, with the state on another filesystem': {
    disk: { mounted: STATE },
    prepare: fillTree,
    act: commit(treeChanges),
  },
  'a commit of what a program has done': { prepare: fillTree, act: commit(programChanges) },
  'a commit of what a program has done, with folded case and no hard links': {
    disk: LIKE_EXFAT,
    prepare: committed(fillTree, function* (act) {
      yield act('external', '.', () => {});
    }),
    act: commit(programChanges),
  },
  'a redo': {
    prepare(simulation) {
      committed(fillFiles, edit('one'))(simulation);
      simulation.store.rollbackSync();
    },
    act: ({ store }, sync) => (sync ? store.redoSync() : store.redo()),
  },
  'a commit after a torn record': { prepare: tearJournal, act: commit(edit('next')) },
  'a commit of moves that depend on each other': {
    options: { checkAmbig: true },
    prepare: fillTree,
    act: commit(tangledChanges),
  },
  'a commit that pushes the oldest out of the history': {
    options: { history: 2 },
    prepare: committed(fillFiles, fileChanges),
    act: commit(edit('last')),
  },
  'a commit that keeps no history': { options: { history: 0 }, prepare: fillFiles, act: commit(fileChanges) },
  'a commit that compacts the journal': { prepare: fillJournal, act: commit(edit('edit n')) },
  'a commit just after a compaction': { prepare: compact, act: commit(edit('last')) },
  'an empty commit that drops the history just after a compaction': {
    prepare: compact,
    act: (_, sync) => runSteps(new FileStore(ROOT, { history: 0 }), sync, () => []),
  },
  'a commit on files that their writer never synced': {
    hasForeignEdits: true,
    prepare(simulation) {
      fillFiles(simulation);
      simulation.disk.unlink('/repo/sub/cut');
      for (const name of ['log', 'sub/cut']) simulation.put(name, `the unsynced ${name}`);
      simulation.put('new-log', 'unsynced');
    },
    act: commit(function* (act) {
      yield act('append', 'log', '!');
      yield act('append', 'new-log', '!');
      yield act('write', 'sub/cut', 'new');
    }),
    // Until the journal names them, a power cut does to these files what it would have done without us.
    counts: (disk) => disk.walk().some(([path, { data }]) => path.endsWith('journal') && data.includes('new-log')),
  },
};

export const rollbacks = {
  'a rollback of files': { prepare: committed(fillFiles, fileChanges), act: rollBack() },
  'a rollback of a tree': { prepare: committed(fillTree, treeChanges), act: rollBack() },
  'a rollback of a tree, with folded case and no hard links': {
    disk: LIKE_EXFAT,
    prepare: committed(fillTree, treeChanges),
    act: rollBack(),
  },
  'a rollback of moves that depend on each other': { prepare: committed(fillTree, tangledChanges), act: rollBack() },
  'a rollback of a tree, with the state on another filesystem': {
    disk: { mounted: STATE },
    prepare: committed(fillTree, treeChanges),
    act: rollBack(),
  },
  'a rollback of what a program has done': {
    prepare: committed(fillTree, programChanges),
    act: rollBack(),
  },
  'a second rollback': {
    prepare(simulation) {
      committed(fillFiles, edit('one'), edit('two'))(simulation);
      simulation.store.rollbackSync();
    },
    act: rollBack(),
  },
  'a rollback just after a compaction': { prepare: compact, act: rollBack() },
  'a forced rollback': {
    prepare(simulation) {
      committed(fillFiles, fileChanges)(simulation);
      simulation.put('config', 'an edit by hand');
      simulation.put('sub/gone', 'a new file by hand');
      simulation.put('made/deep/file', 'another edit');
      simulation.disk.syncAll();
    },
    act: rollBack({ force: true }),
    precious: ['an edit by hand', 'a new file by hand', 'another edit'],
  },
};

const abort = {
  prepare: fillFiles,
  async act(simulation, sync) {
    const aborting = commit(function* (act) {
      yield* fileChanges(act, simulation);
      throw refusal;
    });
    await assert.rejects(async () => aborting(simulation, sync), refusal);
  },
};

const failedProgram = {
  prepare: fillTree,
  async act(simulation, sync) {
    const aborting = commit(function* (act) {
      yield* programChanges(act, simulation);
      yield act('external', ['right', 'out/new'], () => {
        for (const name of ['right', 'out/new']) simulation.put(name, 'half done');
        throw refusal;
      });
    });
    await assert.rejects(async () => aborting(simulation, sync), refusal);
  },
};

const blockedRollback = {
  disk: LIKE_EXFAT,
  prepare: committed(fillTree, treeChanges),
  async act(simulation, sync) {
    const { disk } = simulation;
    disk.rename = (from, to) => {
      if (to === '/repo/junk') throw osFailure('EACCES', 'rename');
      Disk.prototype.rename.call(disk, from, to);
    };
    await assert.rejects(async () => rollBack()(simulation, sync), { code: 'EACCES' });
  },
  otherwise: rollBack(),
};

/** These leave the store as they found it. */
export const failures = {
  'an abort': abort,
  'a program that fails': failedProgram,
  'a rollback that meets an obstacle': blockedRollback,
};

export const scenarios = { ...commits, ...rollbacks, ...failures };
