// An option that asks a call to hold back is honoured or refused, and the spellings of node:fs work.
import fs from 'node:fs';
import { join } from 'node:path';
import { PassThrough } from 'node:stream';
import { describe, expect, test } from 'vitest';
import { open } from '../store/support/open.js';
import { refusal, transact, tree } from '../store/support/tree.js';
import { modes } from '../support/modes.js';
import { runsOn } from '../support/runs-on.js';

const { O_WRONLY, O_CREAT, O_EXCL, O_APPEND, O_TRUNC } = fs.constants;
const FILES = { a: 'old', 'folder/b': 'b' };

describe.each(modes)('$name', ({ sync, call }) => {
  const run = (store, ...steps) => transact(store, sync, steps);

  describe.each([
    ['write', 'writeFileSync'],
    ['append', 'appendFileSync'],
  ])('%s', (method, twin) => {
    const creating = O_WRONLY | O_CREAT;
    const flags = ['w', 'w+', 'wx', 'wx+', 'xw', 'a', 'a+', 'as', 'ax', 'ax+'];
    test.each([...flags, creating | O_EXCL, creating | O_APPEND, creating | O_TRUNC])(
      'the flag %s does what it does in fs',
      async (flag) => {
        const [{ root, store }, real] = [open(FILES), open(FILES).root];
        for (const each of [root, real]) fs.symlinkSync('nowhere', join(each, 'dangling'));
        for (const name of ['a', 'new', 'folder', 'dangling']) {
          const outcomes = await Promise.allSettled([
            run(store, [method, name, 'x', { flag }]),
            (async () => fs[twin](join(real, name), 'x', { flag }))(),
          ]);
          expect(outcomes[0].reason?.code).toBe(outcomes[1].reason?.code);
        }
        expect(tree(root)).toEqual(tree(real));
      },
    );
  });

  test.each([
    [['write', 'new', 'ours', { flag: 'wx' }], 'new', 'theirs'],
    [['write', 'new', 'theirs', { flag: 'wx' }], 'new', 'theirs'],
    [['append', 'sub/new', 'ours', { flag: 'ax' }], 'sub/new', 'theirs'],
    [['mkdir', 'sub', { recursive: false }], 'sub/new', 'theirs'],
  ])('%j fails the commit with EEXIST if the name is taken meanwhile', async (step, name, text) => {
    const { root, store } = open(FILES);
    const meddle = () => {
      fs.mkdirSync(join(root, name, '..'), { recursive: true });
      fs.writeFileSync(join(root, name), text);
    };
    await expect(run(store, step, ['write', 'a', 'new'], meddle)).rejects.toMatchObject({ code: 'EEXIST' });
    expect(tree(root)).toEqual({ ...FILES, [name]: text });
  });

  test("'wx' goes by the transaction's own changes", async () => {
    const { root, store } = open(FILES);
    await expect(run(store, ['write', 'c', '1'], ['write', 'c', '2', { flag: 'wx' }])).rejects.toThrow('EEXIST');
    await run(store, ['remove', 'a'], ['write', 'a', 'new', { flag: 'wx' }]);
    expect(tree(root)).toEqual({ ...FILES, a: 'new' });
  });

  const REFUSED = 'EXACTFS_INVALID_ARGUMENT';
  const changes = [
    ['write', 'a', 'x'],
    ['append', 'a', 'x'],
    ['truncate', 'a', 1],
    ['remove', 'a'],
    ['rename', 'folder/b', 'a'],
    ['mkdir', 'c'],
    ['symlink', 'a', 'c'],
    ['chmod', 'a', 0o600],
  ];
  test.each([
    ...changes.map((step) => [[...step, { dryRun: true }], REFUSED]),
    ...changes.map((step) => [[...step, { signal: AbortSignal.abort({ code: 'stopped' }) }], 'stopped']),
    ...['r', 'r+', 'q', O_WRONLY].map((flag) => [['write', 'a', 'x', { flag }], REFUSED]),
    ...[{ overwrite: false }, { errorOnExist: true }, { force: false }, { mkdir: false }].flatMap((options) => [
      [['write', 'a', 'x', options], REFUSED],
      [['rename', 'folder/b', 'a', options], REFUSED],
    ]),
    [['remove', 'none', { force: false }], 'ENOENT'],
    [['remove', 'folder', { recursive: false, force: true }], 'EISDIR'],
    [['mkdir', 'folder', { recursive: false }], 'EEXIST'],
    [['mkdir', 'c/d', { recursive: false }], 'ENOENT'],
    [['read', 'a', { signal: AbortSignal.abort({ code: 'stopped' }) }], 'stopped'],
    [['read', 'none', { flag: 'a+' }], REFUSED],
    [['read', 'a', { encoding: 'utf9' }], REFUSED],
  ])('%j fails with %s, and changes nothing even if that is caught', async (step, code) => {
    const { store } = open(FILES);
    await store.transaction(async (tr) => {
      await expect(call(tr, ...step)).rejects.toMatchObject({ code });
      expect(tr.changes()).toEqual([]);
    });
  });

  test('a bare encoding or mode means what it does in fs, and append gives its mode to a new file only', async () => {
    runsOn('posix');
    const { root, store } = open(FILES);
    fs.chmodSync(join(root, 'a'), 0o644);
    await run(
      store,
      ['write', 'hex', '6869', 'hex'],
      ['append', 'hex', 'IQ==', 'base64'],
      ['mkdir', 'private', 0o700],
      ['append', 'secret', 'x', { mode: 0o600 }],
      ['append', 'a', '!', { mode: 0o600 }],
    );
    expect(tree(root).hex).toBe('hi!');
    const modeOf = (name) => fs.statSync(join(root, name)).mode & 0o777;
    expect(['private', 'secret', 'a'].map(modeOf)).toEqual([0o700, 0o600, 0o644]);
  });

  test.each([['utf8'], ['hex'], [{ encoding: 'latin1', flag: 'r' }], [{ encoding: null }], [{}], [null], [undefined]])(
    'tr.read and view.read with %j give what readFile does',
    async (options) => {
      const { root, store } = open({ a: 'é' });
      const read = (reader) => ['a', 'none'].map((name) => reader[sync ? 'readSync' : 'read'](name, options));
      const body = sync ? read : (reader) => Promise.all(read(reader));
      const expected = [fs.readFileSync(join(root, 'a'), options), undefined];
      expect([await call(store, 'transaction', body), await call(store, 'snapshot', body)]).toEqual([
        expected,
        expected,
      ]);
    },
  );
});

test('a call may be given to map, whose index is no option', async () => {
  const { root, store } = open(FILES);
  const read = await store.transaction(async (tr) => {
    await Promise.all(['x', 'y'].map(tr.mkdir, tr));
    return Promise.all(['a', 'folder/b'].map(tr.read, tr));
  });
  expect(read).toEqual([Buffer.from('old'), Buffer.from('b')]);
  expect(fs.statSync(join(root, 'y')).mode).toBe(fs.statSync(join(root, 'folder')).mode);
});

test("a write's own signal ends its stalled stream, and the transaction may go on", async () => {
  const { root, store } = open(FILES);
  await store.transaction(async (tr) => {
    const [stopper, stream] = [new AbortController(), new PassThrough()];
    const writing = tr.write('a', stream, { signal: stopper.signal });
    stream.write('half', () => stopper.abort(refusal));
    await expect(writing).rejects.toBe(refusal);
    await tr.write('c', 'c');
  });
  expect(tree(root)).toEqual({ ...FILES, c: 'c' });
});

test('appends past the limit of memory land whole and in order', async () => {
  const { root, store } = open({ log: '0' }, { fsync: false });
  await store.transaction(async (tr) => {
    await tr.write('large', Buffer.alloc(64 * 2 ** 20));
    for (const name of ['log', 'new']) for (const digit of '1234') await tr.append(name, digit);
    await tr.truncate('new', 1);
    await tr.append('new', '5');
    await tr.remove('large');
  });
  expect(tree(root)).toEqual({ log: '01234', new: '15' });
});
