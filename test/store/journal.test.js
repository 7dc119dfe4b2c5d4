// What recovery makes of journals that are torn, damaged, hostile or old.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { FileStore } from 'exactfs';
import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { blankJournal, decode, MAGIC } from '../../lib/store/journal/lines.ts';
import { modes } from '../support/modes.js';
import { projectRoot } from '../support/processes.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { stateFiles, tree } from './support/tree.js';

const FIRST = { config: 'zero', log: 'first\n', theirs: 'mine', 'src/main': 'main', 'junk/file': 'junk' };
const BEFORE = { ...FIRST, config: 'one' };
const AFTER = { config: 'two', log: 'first\nsecond\n', theirs: 'theirs', 'new/file': 'new', 'lib/main': 'main' };

/** Changes the journal's records, and leaves the zeros after them. */
function edit(path, change) {
  const bytes = fs.readFileSync(path);
  const changed = Buffer.from(change(bytes.toString('latin1').replace(/\0+$/, '')), 'latin1');
  fs.writeFileSync(path, Buffer.concat([changed], bytes.length));
  // The process that recovers is not the one that wrote.
  process.execArgv = [...process.execArgv];
}

const withoutLastLine = (text) => text.replace(/[^\n]*\n$/, '');

/** A store with one commit, and a second that lacks only its commit record. */
function interrupted() {
  const root = scratch(FIRST);
  const store = new FileStore(root, { fsync: false, history: 2 });
  store.transactionSync((tr) => tr.writeSync('config', 'one'));
  const body = (tr) => {
    tr.backupSync('theirs');
    fs.writeFileSync(join(root, 'theirs'), 'theirs');
    tr.writeSync('config', 'two');
    tr.appendSync('log', 'second\n');
    tr.writeSync('new/file', 'new');
    tr.renameSync('src', 'lib');
    tr.removeSync('junk', { recursive: true });
  };
  store.transactionSync(body, { name: 'the change' });
  const journal = join(root, '.exactfs/journal');
  edit(journal, withoutLastLine);
  return { root, store, journal };
}

/** Writes a journal with good checksums, in which a transaction has begun and these records follow. */
function forge(root, ...records) {
  const head = { is: 'head', epoch: '', serial: 0, rewritten: 0, forgotten: 0, removed: [], changed: [] };
  const begin = { is: 'begin', id: '0'.repeat(16), time: 0, locking: { locks: [], protocol: 'owner' } };
  const lines = [MAGIC];
  for (const json of [head, begin, ...records].map((record) => JSON.stringify(record))) {
    lines.push(
      `${createHash('sha256')
        .update(lines.at(-1).slice(0, 16) + json)
        .digest('hex')
        .slice(0, 16)} ${json}\n`,
    );
  }
  fs.rmSync(join(root, '.exactfs'), { recursive: true, force: true });
  fs.mkdirSync(join(root, '.exactfs'));
  fs.writeFileSync(join(root, '.exactfs/journal'), lines.join(''));
  process.execArgv = [...process.execArgv];
}

const everyText = (root) => [...Object.values(tree(root)), ...Object.values(tree(join(root, '.exactfs')))];

/** The store commits and rolls back, and none of `texts` has been destroyed on the way. */
function expectUsable({ root, store }, texts) {
  const found = tree(root);
  for (const text of ['1', '2', '3']) store.transactionSync((tr) => tr.writeSync('fresh', text));
  expect([store.rollbackSync(), tree(root)]).toEqual([true, { ...found, fresh: '2' }]);
  expect(everyText(root)).toEqual(expect.arrayContaining(texts));
}

describe.each(modes)('$name', ({ call }) => {
  test('the next transaction recovers by itself, and says so', async () => {
    const { root } = interrupted();
    const onRecover = vi.fn();
    const read = await call(new FileStore(root, { onRecover }), 'transaction', (tr) => tr.readSync('config', 'utf8'));
    const files = ['config', 'junk', 'lib', 'log', 'new', 'new/file', 'src', 'theirs'];
    expect(onRecover.mock.calls).toMatchObject([[{ name: 'the change', files }]]);
    expect([read, tree(root)]).toEqual(['one', BEFORE]);
  });

  test.each([
    ['cut short', '0123456789abcdef {"is":"wave","a'],
    ['written only at its end', `${'\0'.repeat(700)}"at":1}\n`],
  ])('a last record that was %s is left out, and spoils no later one', async (_, tail) => {
    const found = interrupted();
    edit(found.journal, (text) => text + tail);
    expect([await call(found.store, 'recover'), tree(found.root)]).toEqual([true, BEFORE]);
    edit(found.journal, (text) => text);
    expect([await call(found.store, 'rollback'), tree(found.root)]).toEqual([true, FIRST]);
  });

  const backupOf = (root, isIt) => {
    const paths = stateFiles(root).map((name) => join(root, '.exactfs', name));
    return paths.find(
      (path) => path.endsWith('.old') && isIt(fs.statSync(path).isFile() && fs.readFileSync(path, 'utf8')),
    );
  };
  const editing =
    (change) =>
    ({ journal }) =>
      edit(journal, change);
  test.each([
    ['a changed byte', /fails its checksum/, editing((text) => text.replace('"theirs"', '"thairs"'))],
    ['a changed offset', /fails its checksum/, editing((text) => text.replace('"size":6', '"size":1'))],
    ['a lost record', /fails its checksum/, editing((text) => text.split('\n').toSpliced(2, 1).join('\n'))],
    ['a synced record cut short', /had been synced/, editing((text) => text.slice(0, -20))],
    ['a journal emptied', /had been synced|does not begin/, ({ journal }) => fs.truncateSync(journal)],
    ['a journal removed', /missing/, ({ journal }) => fs.rmSync(journal)],
    ["another program's file", /does not begin as a journal/, editing(() => 'data/a.i\x000\n')],
    [
      'a missing backup',
      /'config'.* is missing/,
      ({ root }) => fs.rmSync(backupOf(root, (text) => text === 'one')),
      'one',
    ],
    [
      'a shortened backup',
      /'config'/,
      ({ root }) =>
        fs.truncateSync(
          backupOf(root, (text) => text === 'one'),
          1,
        ),
      'one',
    ],
    ['another log in its place', /'log'/, ({ root }) => fs.writeFileSync(join(root, 'log'), 'another log')],
    ['a log shorter than its offset', /'log'/, ({ root }) => fs.truncateSync(join(root, 'log'), 2)],
  ])('%s stops recovery with every file untouched, but not a forced one', async (_, message, damage, destroyed) => {
    const found = interrupted();
    damage(found);
    const { root, store } = found;
    const [files, state] = [tree(root), tree(join(root, '.exactfs'))];
    for (const [method, argument] of [['recover'], ['rollback'], ['transaction', () => {}]]) {
      await expect(call(store, method, argument)).rejects.toMatchObject({
        code: 'EXACTFS_CORRUPT',
        message: expect.stringMatching(message),
      });
    }
    expect([tree(root), tree(join(root, '.exactfs'))]).toEqual([files, state]);
    await call(store, 'recover', { force: true });
    expectUsable(
      found,
      ['one', 'mine', 'main', 'junk'].filter((text) => text !== destroyed),
    );
  });

  test('a journal from a later release is left alone, even with force', async () => {
    const { root, store, journal } = interrupted();
    edit(journal, (text) => text.replace('journal 3', 'journal 4'));
    const state = tree(join(root, '.exactfs'));
    await expect(call(store, 'recover', { force: true })).rejects.toMatchObject({ code: 'EXACTFS_UNKNOWN_VERSION' });
    expect([tree(root), tree(join(root, '.exactfs'))]).toEqual([AFTER, state]);
  });

  test.each([
    ['config', 'written after the kill'],
    ['log', 'first\nsecond\nand a third\n'],
    ['new/file', 'not ours'],
    ['junk', 'where a folder must go back'],
    ['src', 'where a folder must move back'],
  ])('what another program wrote to %s after the kill needs force, and is then saved', async (name, content) => {
    const { root, store } = interrupted();
    fs.writeFileSync(join(root, name), content);
    await expect(call(store, 'recover')).rejects.toMatchObject({ code: 'EXACTFS_CHANGED', path: name });
    expect(tree(root)).toEqual({ ...AFTER, [name]: content });
    const { saved } = await call(store, 'recover', { force: true, details: true });
    expect(tree(root)).toEqual(BEFORE);
    expect(saved.map((path) => fs.readFileSync(path, 'utf8')).join()).toContain(content.slice(6));
  });

  test("the end of a log that may be another program's is cut, but kept and reported", async () => {
    const { root } = interrupted();
    fs.writeFileSync(join(root, 'log'), 'first\nother\n');
    const onRecover = vi.fn();
    await call(new FileStore(root, { onRecover }), 'transaction', (tr) => tr.writeSync('config', 'one'));
    expect(tree(root)).toEqual(BEFORE);
    expect(onRecover.mock.calls[0][0].saved.map((path) => fs.readFileSync(path, 'utf8')).join()).toContain('other\n');
  });

  test('no path in a journal reaches outside the root, or into the state folder', async () => {
    runsOn('posix');
    const base = scratch({ 'outside/victim': 'safe', 'root/file': '' });
    const root = join(base, 'root');
    fs.mkdirSync(join(base, 'outside/empty'));
    const look = () => [tree(join(base, 'outside')), fs.statSync(join(base, 'outside/victim')).mode];
    const outside = look();
    const empty = createHash('sha256').digest('hex');
    const paths = [
      '../outside/victim',
      join(base, 'outside/victim'),
      'door/victim',
      'door/empty',
      'link',
      '.exactfs/journal',
    ];
    const steps = paths.flatMap((path) => [
      ...[
        { do: 'write' },
        { do: 'append', size: 0, tail: empty },
        { do: 'mkdir' },
        { do: 'chmod', old: 0o777, new: 0o644 },
      ].map((step) => ({ ...step, path })),
      { do: 'move', path, from: 'taken', ino: '1' },
      { do: 'move', path: 'file', from: `${path}-2`, ino: '1' },
    ]);
    for (const step of steps) {
      fs.rmSync(root, { recursive: true });
      fs.mkdirSync(root);
      fs.writeFileSync(join(root, 'file'), '');
      fs.symlinkSync('../outside', join(root, 'door'));
      fs.symlinkSync('../outside/victim', join(root, 'link'));
      forge(root, { is: 'plan', waves: [[], [{ ...step, n: 0 }]] });
      const store = new FileStore(root, { fsync: false });
      expect(await call(store, 'recover', { force: true, details: true })).toBeDefined();
      expect([step, look(), await call(store, 'recover')]).toEqual([step, outside, false]);
    }
  });

  test.each([
    ['interrupted', 'recover'],
    ['committed', 'rollback'],
  ])('a store left %s in format 1 opens whole', async (fixture, method) => {
    runsOn('posix');
    const root = scratch();
    fs.cpSync(join(projectRoot, 'test/fixtures/store-v1', fixture), root, { recursive: true });
    fs.chmodSync(join(root, 'config'), 0o644);
    expect(tree(root)).toEqual({ config: 'two', log: 'first\nsecond\n', theirs: 'theirs', 'new/file': 'new' });
    expect(await call(new FileStore(root), method)).toBe(true);
    expect(tree(root)).toEqual({ config: 'one', log: 'first\n', theirs: 'mine' });
  });

  test('an interrupted store can be copied, with new inodes and times, and recovered there', async () => {
    const copy = scratch();
    fs.cpSync(interrupted().root, copy, { recursive: true });
    const store = new FileStore(copy);
    expect([await call(store, 'recover'), tree(copy)]).toEqual([true, BEFORE]);
    expect([await call(store, 'rollback'), tree(copy)]).toEqual([true, FIRST]);
  });
});

const mutation = fc.oneof(
  fc.tuple(fc.nat(), fc.nat(255)).map(
    ([at, byte]) =>
      (bytes) =>
        Buffer.from(bytes).fill(byte, at % bytes.length, (at % bytes.length) + 1),
  ),
  fc.nat().map((at) => (bytes) => bytes.subarray(0, at % bytes.length)),
  fc.tuple(fc.nat(), fc.nat(600)).map(
    ([at, length]) =>
      (bytes) =>
        Buffer.from(bytes).fill(0, at % bytes.length, Math.min(bytes.length, (at % bytes.length) + length)),
  ),
  fc.tuple(fc.nat(), fc.nat(300), fc.uint8Array()).map(
    ([at, length, added]) =>
      (bytes) =>
        Buffer.concat([bytes.subarray(0, at % bytes.length), added, bytes.subarray((at % bytes.length) + length)]),
  ),
  fc.uint8Array().map((added) => (bytes) => Buffer.concat([bytes, added])),
);
const mutate = (bytes, mutations) =>
  mutations.reduce((current, change) => (current.length > 0 ? change(current) : current), bytes);
const mutating = (mutations) => (text) => mutate(Buffer.from(text, 'latin1'), mutations).toString('latin1');

test('a fuzzed journal reads as a leading part of the true one, or as damaged', () => {
  const text = fs.readFileSync(interrupted().journal, 'latin1').replace(/\0+$/, '').slice(MAGIC.length);
  const read = (records) => decode(blankJournal(), Buffer.from(`${records}${'\0'.repeat(600)}`, 'latin1'), 'journal');
  const outcomes = new Set();
  const property = fc.property(fc.array(mutation, { minLength: 1, maxLength: 3 }), (mutations) => {
    const { damage, end, state } = read(mutating(mutations)(text));
    outcomes.add(damage ? 'damaged' : end);
    if (!damage) expect(state).toEqual(read(text.slice(0, end - MAGIC.length)).state);
  });
  fc.assert(property, { seed: 7, numRuns: 2000 });
  expect([outcomes.has('damaged'), outcomes.size > 5]).toEqual([true, true]);
});

test('a damaged journal that ends in an open scope is put aside, with its backups, before the scope is closed', () => {
  const found = interrupted();
  edit(found.journal, (text) => text.replace('"is":"plan"', '"is":"pl#n"').replace(/"is":"done".*/s, ''));
  const { saved } = found.store.recoverSync({ force: true, details: true });
  const aside = saved.find((path) => path.includes('journal.damaged'));
  expect(fs.readFileSync(aside, 'latin1')).toContain('"is":"pl#n"');
  expectUsable(found, ['one', 'mine', 'main', 'junk']);
});

test('a recovery from a fuzzed journal restores everything or touches nothing, and force always gets past it', () => {
  const outcomes = new Set();
  const property = fc.property(fc.array(mutation, { minLength: 1, maxLength: 2 }), (mutations) => {
    const found = interrupted();
    const { root, store, journal } = found;
    edit(journal, mutating(mutations));
    try {
      store.recoverSync();
    } catch (error) {
      expect([error.code, tree(root)]).toEqual([expect.stringMatching(/^EXACTFS_(CORRUPT|UNKNOWN_VERSION)$/), AFTER]);
      outcomes.add('refused');
      if (error.code === 'EXACTFS_UNKNOWN_VERSION') return;
      store.recoverSync({ force: true, details: true });
      return expectUsable(found, ['one', 'mine', 'main', 'junk']);
    }
    outcomes.add('restored');
    expect(tree(root)).toEqual(BEFORE);
  });
  fc.assert(property, { seed: 8, numRuns: 60 });
  expect(outcomes.size).toBe(2);
});

test('records with a good checksum and any content destroy nothing, and force gets past them', () => {
  runsOn('posix');
  const any = (...likely) =>
    fc.oneof({ weight: 12, arbitrary: fc.constantFrom(...likely) }, fc.jsonValue({ maxDepth: 1 }));
  const path = any('file', 'dir', 'dir/file', 'none', 'none/deep', 'file/under');
  const version = any({ size: 4, mode: 0o644, ino: '1', ctimeNs: '1', mtimeNs: '1' }, 0o644, undefined);
  const step = fc.record({
    do: any('write', 'append', 'move', 'remove', 'mkdir', 'symlink', 'chmod'),
    ...{ path, from: path, target: path, n: any(0, 1), ino: any('1'), size: any(0, 2, 9), tail: any('') },
    ...{ old: version, new: any({ size: 4, from: 0, sha256: '' }, 0o644, undefined), over: any(true, undefined) },
  });
  const wave = fc.array(step, { maxLength: 2 });
  const plan = fc.record({ is: fc.constant('plan'), waves: fc.array(wave, { minLength: 2, maxLength: 3 }) });
  const record = fc.record({
    is: any('wave', 'commit', 'end', 'kept', 'backup'),
    at: any(0, 1, 2),
    keep: any(0, 1),
    steps: wave,
  });
  const property = fc.property(plan, fc.array(record, { maxLength: 1 }), (first, more) => {
    const root = scratch({ file: 'kept', 'dir/file': 'kept too' });
    forge(root, first, ...more);
    const store = new FileStore(root, { fsync: false });
    store.recoverSync({ force: true, details: true });
    expectUsable({ root, store }, ['kept', 'kept too']);
  });
  fc.assert(property, { seed: 9, numRuns: 80 });
});
