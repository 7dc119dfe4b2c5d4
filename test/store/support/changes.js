// Transactions that between them take every kind of step. In a body, `act(method, ...args)` calls `tr`; yielding its
// result lets one body serve sync and async.

/** Runs the steps of `body(act)` as one transaction. */
export function runSteps(store, sync, body, options) {
  if (sync) {
    return store.transactionSync((tr) => void [...body((method, ...args) => tr[`${method}Sync`](...args))], options);
  }
  return store.transaction(async (tr) => {
    for (const step of body((method, ...args) => tr[method](...args))) await step;
  }, options);
}

/** The files that a snapshot is asked for. */
export const NAMES = [
  ...['config', 'log', 'old', 'sub/gone', 'sub/cut', 'moved/new', 'made/deep/file', 'theirs/file', 'theirs/new'],
  ...[
    'src/main',
    'src/util/text',
    'lib/main',
    'lib/util/text',
    'junk/deep/file',
    'left',
    'right',
    'grows/leaf',
    'shrinks',
  ],
];

function commitAndSync({ store, disk }, body) {
  runSteps(store, true, body, { name: 'earlier' });
  disk.syncAll();
}

/** Files for `fileChanges`, with one commit behind them, all on disk. */
export function fillFiles(simulation) {
  simulation.put('config', 'config 0', { mode: 0o600 });
  commitAndSync(simulation, function* (act) {
    for (const name of ['log', 'old', 'sub/gone', 'sub/cut', 'theirs/file', 'theirs/back']) {
      yield act('write', name, `${name} 0`);
    }
    yield act('write', 'config', 'config 1');
  });
}

export function* fileChanges(act, simulation) {
  yield act('write', 'config', 'config 2', { mode: 0o640 });
  yield act('append', 'log', ' and more'.repeat(100));
  yield act('remove', 'sub/gone');
  yield act('truncate', 'sub/cut', 3);
  yield act('rename', 'old', 'moved/new');
  yield act('write', 'made/deep/file', ['from ', 'a stream']);
  yield act('backup', 'theirs/file', 'theirs/new', 'theirs/back');
  simulation.put('theirs/file', 'changed by other code');
  simulation.put('theirs/new', 'made by other code');
  simulation.put('theirs/back', 'changed, synced, and then changed back', { isSynced: true });
  simulation.put('theirs/back', 'theirs/back 0');
}

/** A tree for `treeChanges`, with one commit behind it, all on disk. */
export function fillTree(simulation) {
  const files = [
    'src/main',
    'src/util/text',
    'junk/deep/file',
    'left',
    'right',
    'grows',
    'shrinks/leaf',
    'bin/run',
    'readme',
  ];
  for (const name of files) simulation.put(name, `${name} 0`);
  simulation.disk.mkdir('/repo/junk/empty', 0o700);
  simulation.disk.mkdir('/repo/private');
  simulation.disk.mkdir('/repo/vault', 0o700);
  simulation.put('vault/key', 'key');
  simulation.disk.symlink('left', '/repo/current');
  commitAndSync(simulation, function* (act) {
    yield act('write', 'src/main', 'src/main 1');
  });
}

export function* treeChanges(act) {
  yield act('rename', 'src', 'lib');
  yield act('write', 'lib/main', 'edited after the move');
  yield act('remove', 'junk', { recursive: true });
  yield act('mkdir', 'out/empty');
  yield act('remove', 'current');
  yield act('symlink', 'right', 'current');
  yield act('chmod', 'bin/run', 0o755);
  yield act('chmod', 'private', 0o700);
  for (const [from, to] of [
    ['left', 'spare'],
    ['right', 'left'],
    ['spare', 'right'],
  ])
    yield act('rename', from, to);
  yield act('remove', 'grows');
  yield act('write', 'grows/leaf', 'a file became a folder');
  yield act('remove', 'shrinks', { recursive: true });
  yield act('write', 'shrinks', 'a folder became a file');
  yield act('rename', 'readme', 'README');
}

/** Moves that depend on each other: a folder and its parent change places, and a file leaves a folder that then goes. */
export function* tangledChanges(act) {
  yield act('rename', 'src/util', 'util');
  yield act('rename', 'src', 'util/src');
  yield act('rename', 'util', 'src');
  yield act('append', 'src/text', ' and more');
  yield act('rename', 'junk/deep/file', 'left');
  yield act('remove', 'junk', { recursive: true });
  yield act('remove', 'vault/key');
}

/** What a program does to `fillTree`, in place and with no sync. */
export function* programChanges(act, simulation) {
  yield act('write', 'left', 'staged');
  yield act('external', '.', () => {
    const { disk } = simulation;
    simulation.put('left', 'staged, and edited in place');
    simulation.put('right', 'right 0');
    simulation.put('made/deep/file', 'new');
    disk.rename('/repo/src', '/repo/lib');
    for (const name of ['junk/deep/file', 'grows', 'current']) disk.unlink(`/repo/${name}`);
    disk.rmdir('/repo/junk/deep');
    disk.symlink('right', '/repo/current');
    disk.chmod('/repo/bin/run', 0o755);
  });
  yield act('append', 'left', ', and appended to');
}
